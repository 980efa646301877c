"""Compile a user's plain Python functions, with the helpers they call, and say why when numba cannot."""

import operator
import re
from types import CellType, FunctionType
from typing import Any

import numba

from farm.errors import InputError
from farm.kernels.constants import frozen
from farm.kernels.native import inline
from farm.kernels.powers import with_our_powers
from farm.usercode.inspection import captured, is_users, names_in, place_of, takes_time


def jitted(value: Any, seen: dict[Any, Any] | None = None, stand_ins: dict[int, Any] | None = None) -> Any:
    """A compiled copy of a function, in which the user's own helpers are compiled too, and their constants frozen.

    `stand_ins` replace globals, by their identity.
    """
    function, known = getattr(value, "py_func", value), {} if seen is None else seen

    def helper(found: Any) -> Any:
        if id(found) in (stand_ins or {}):
            return (stand_ins or {})[id(found)]
        if not isinstance(found, FunctionType):
            return frozen(found, helper)
        module = found.__module__ or ""
        own = is_users(found) or module == getattr(function, "__module__", None) or module.startswith("farm.")
        return jitted(found, known, stand_ins) if own else found

    if not isinstance(function, FunctionType):
        return frozen(value, helper)
    if function not in known:
        scope = dict(function.__globals__)
        cells = tuple(CellType() for _ in function.__closure__ or ())
        defaults = tuple(map(helper, function.__defaults__ or ())) or None
        copy = FunctionType(function.__code__, scope, function.__name__, defaults, cells or None)
        known[function] = with_our_powers(copy) if id(operator.pow) in (stand_ins or {}) else inline(copy)
        scope.update({name: helper(scope[name]) for name in names_in(function.__code__) if name in scope})
        for name, found in captured(function).items():
            cells[function.__code__.co_freevars.index(name)].cell_contents = helper(found)
    return known[function]


def numba_reason(error: Exception) -> str:
    """The telling line of a numba error, and the line of the user's file that it points to."""
    text = re.sub(r"\x1b\[[0-9;]*m", "", str(error))
    lines = [line.strip() for line in text.splitlines() if line.strip() and not line.startswith("Failed in ")]
    place = re.search(r'File "([^"<]+)", line (\d+)', text)
    reason = " ".join(lines[:3]) if lines and lines[0].endswith(":") else lines[0] if lines else type(error).__name__
    reason = reason.removesuffix(" Raised from None")[:300].rstrip(". ")
    return f"{reason} ({place[1]}, line {place[2]})" if place else reason


class Uncompilable(InputError):
    """numba cannot compile a function for the lanes."""

    reason = ""


def compile_failure(functions: dict[str, Any], argument_types: tuple[Any, ...], error: Exception) -> Uncompilable:
    """The error for a kernel that failed to compile: it names the function that is to blame."""
    culprit = "the model"
    for name, function in functions.items():
        if isinstance(getattr(function, "py_func", function), FunctionType) and "<formula>" not in place_of(function):
            try:
                jitted(function).compile((*argument_types, *[numba.float64] * takes_time(function)))
            except Exception as own:
                culprit, error = f"{name.removesuffix('_at')}{place_of(function)}", own
                break
    reason = f"{culprit}: {numba_reason(error)}"
    failure = Uncompilable(
        f"numba cannot compile {reason}. Write it as a plain function of numbers, tuples, `math` and NumPy, or use "
        "farm.Stepper, which also runs plain Python."
    )
    failure.reason = reason
    return failure
