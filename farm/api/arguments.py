"""The arguments that `run` shares with its siblings. A test holds their signatures to `Sampling`."""

import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

from farm.config.settings import Sampling, suggestion
from farm.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])
_ARGS = re.compile(r"^Args:\n((?: .*\n)+)", re.M)
_ENTRY = re.compile(r"^ {4}(\w+): .*\n(?: {8}.*\n)*", re.M)


def suggesting(function: Function) -> Function:
    """Make a function refuse an unknown keyword with an InputError that suggests the nearest known one."""
    known = inspect.signature(function).parameters

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        for key in sorted(keywords.keys() - known):
            raise InputError(f"{key} is not a key. {suggestion(key, known)}")
        return function(*arguments, **keywords)

    return cast(Function, checked)


def sampling_keys(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick from a function's `locals()` the sampling settings that are not at their defaults."""
    given = ((key, arguments.get(key), field.default) for key, field in Sampling.model_fields.items())
    return {key: it for key, it, usual in given if it is not None and not (type(it) is type(usual) and it == usual)}


def explained_like(other: Callable[..., Any]) -> Callable[[Function], Function]:
    """Complete the `Args:` of a docstring from those of another function, so that each is written once."""

    def complete(function: Function) -> Function:
        text = inspect.getdoc(function) or ""
        own, theirs = _ARGS.search(text), _ARGS.search(inspect.getdoc(other) or "")
        if own and theirs:  # python -OO drops docstrings
            entries = {entry[1]: entry[0] for entry in _ENTRY.finditer(theirs[1] + own[1])}
            listed = "".join(entries.get(name, "") for name in inspect.signature(function).parameters)
            function.__doc__ = text[: own.start(1)] + listed + text[own.end(1) :]
        return function

    return complete
