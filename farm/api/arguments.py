"""The `[sampling]` keys as arguments of `run`, `plan` and `study`. A test holds their signatures to `Sampling`."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from farm.errors import InputError
from farm.workflow.settings import Sampling, suggestion

Function = TypeVar("Function", bound=Callable[..., Any])


def suggesting(function: Function) -> Function:
    """Answer a misspelt keyword as a misspelt key is answered."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for key in sorted(keywords.keys() - known):
            raise InputError(f"{key} is not a key. {suggestion(key, known)}")
        return function(*arguments, **keywords)

    return cast(Function, checked)


def sampling_keys(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those among a function's `locals()` that are not at their defaults."""
    pairs = ((key, arguments[key], field.default) for key, field in Sampling.model_fields.items())
    return {key: it for key, it, usual in pairs if it is not None and not (type(it) is type(usual) and it == usual)}
