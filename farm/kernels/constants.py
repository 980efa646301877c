"""Stand-ins that numba can compile, for the partials, bound methods, dicts and objects that a function reads.

numba takes a module's attributes for constants. So a dict or an object becomes a module, which cannot be written to:
code that tries does not compile, and runs as plain Python with the real thing.
"""

import functools
import inspect
import operator
from collections.abc import Callable
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import overload

from farm.kernels.native import inline
from farm.usercode.inspection import is_users

Freeze = Callable[[Any], Any]
_LONGEST_LIST = 100


class Constants(ModuleType):
    """A dict or an object dressed as a module, so that numba reads its contents as constants."""

    def __init__(self, original: Any, freeze: Freeze) -> None:
        super().__init__(type(original).__name__)
        self._farm_original, self._farm_freeze = original, freeze

    def entries_for_numba(self) -> tuple[Any, ...] | None:
        """List the entries that compiled code can get from a dict. Return None for an object."""
        if not isinstance(self._farm_original, dict):
            return None
        entries = self._farm_original.items()
        return tuple((key, self._farm_freeze(value)) for key, value in entries if isinstance(key, str))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or isinstance(self._farm_original, dict):
            raise AttributeError(name)
        return vars(self).setdefault(name, self._farm_freeze(getattr(self._farm_original, name)))


@overload(operator.getitem, prefer_literal=True, jit_options={"forceinline": True})  # type: ignore[untyped-decorator]
def _dict_lookup(container: Any, key: Any) -> Any:
    """Teach numba to compile table["key"] on a frozen dict, as the constant that it holds."""
    holder = getattr(container, "pymod", None)
    if not (isinstance(holder, Constants) and isinstance(key, types.StringLiteral)):
        return None
    if not isinstance(holder._farm_original, dict) or key.literal_value not in holder._farm_original:
        return None
    value = holder._farm_freeze(holder._farm_original[key.literal_value])

    def constant(container: Any, key: Any) -> Any:
        return value

    return constant


def _bind(whole: Any, function: Any, leading: tuple[Any, ...], keywords: dict[str, Any], freeze: Freeze) -> Any:
    """Compile `whole`, a partial or a bound method, as a call of `function` with the given arguments fixed.

    If its signature cannot be read, or has *args or **kwargs, `whole` is returned as it is.
    """
    try:
        parameters = [each for each in inspect.signature(whole).parameters.values() if each.name not in keywords]
    except (TypeError, ValueError):
        return whole
    if any(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in parameters):
        return whole
    keywords = {each.name: each.default for each in parameters if each.kind == each.KEYWORD_ONLY} | keywords
    free = [each for each in parameters if each.name not in keywords]
    scope = {f"_farm_{i}": freeze(value) for i, value in enumerate([*leading, *keywords.values()])}
    fixed, names = list(scope), [each.name for each in free]
    named = [f"{name}={value}" for name, value in zip(keywords, fixed[len(leading) :], strict=True)]
    arguments = ", ".join([*fixed[: len(leading)], *names, *named])
    scope["_farm_function"] = freeze(function)
    exec(f"def bound({', '.join(names)}):\n    return _farm_function({arguments})", scope)
    scope["bound"].__defaults__ = tuple(freeze(each.default) for each in free if each.default is not each.empty) or None
    return inline(scope["bound"])


def _is_plain_object(value: Any) -> bool:
    """Whether an object can be frozen: the fingerprint sees all that it holds, and numba has no type for it."""
    kind = type(value)
    if not (kind is SimpleNamespace or is_users(kind)) or any(getattr(each, "__slots__", ()) for each in kind.__mro__):
        return False
    try:
        numba.typeof(value)
    except (ValueError, numba.core.errors.NumbaError):
        return not isinstance(value, type)
    return False


def frozen(value: Any, freeze: Freeze, as_self: bool = False) -> Any:
    """Make what compiled code gets in place of this value. `freeze` does the same for the values within it."""
    if isinstance(value, functools.partial):
        return _bind(value, value.func, value.args, value.keywords, freeze)
    if isinstance(value, MethodType) and isinstance(value.__func__, FunctionType) and is_users(value.__func__):
        return _bind(value, value.__func__, (frozen(value.__self__, freeze, True),), {}, freeze)
    if type(value) is dict:
        return Constants(value, freeze)
    if type(value) is list and 0 < len(value) <= _LONGEST_LIST and set(map(type, value)) <= {int, float}:
        return tuple(map(float, value)) if float in map(type, value) else tuple(value)
    if isinstance(value, np.ndarray):
        # numba keeps only the address of a large or strided array, and would see later changes to it.
        return value.copy(order="K")
    if isinstance(value, tuple) and any(isinstance(item, np.ndarray | tuple) for item in value):
        items = (freeze(item) if isinstance(item, np.ndarray | tuple) else item for item in value)
        return tuple.__new__(type(value), items) if type(value) is tuple or hasattr(value, "_fields") else value
    if isinstance(value, ModuleType):
        return Constants(value, freeze) if not isinstance(value, Constants) and is_users(value) else value
    if not _is_plain_object(value):
        return value
    return frozen(value.__call__, freeze) if callable(value) and not as_self else Constants(value, freeze)
