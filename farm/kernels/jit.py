"""Compile a user's plain Python functions, with the helpers they call, and say why when numba cannot."""

import operator
import re
from collections.abc import Callable
from functools import partial
from types import CellType, FunctionType
from typing import Any
from weakref import WeakSet

import numba
from numba.extending import is_jitted

from farm.errors import InputError
from farm.kernels.constants import Freeze, frozen
from farm.kernels.powers import LANES_COMPILER, SERIAL_COMPILER
from farm.usercode.inspection import captured, is_users, names_in, place_of, takes_time

_helpers_met: WeakSet[Any] = WeakSet()


def _copy_of(function: FunctionType, for_numba: Freeze, compiled: Callable[[Any], Any]) -> Any:
    """Copy a function, with what `for_numba` gives for each value that it reads, and return the `compiled` copy.

    `compiled` is called first, so that a function which calls itself can find its own copy.
    """
    scope = dict(function.__globals__)
    cells = tuple(CellType() for _ in function.__closure__ or ())
    defaults = tuple(map(for_numba, function.__defaults__ or ())) or None
    dispatcher = compiled(FunctionType(function.__code__, scope, function.__name__, defaults, cells or None))
    scope.update({name: for_numba(scope[name]) for name in names_in(function.__code__) if name in scope})
    for name, used in captured(function).items():
        cells[function.__code__.co_freevars.index(name)].cell_contents = for_numba(used)
    return dispatcher


def _compiled_afresh(helper: Any, known: dict[Any, Any]) -> Any:
    """Copy a helper that the user gave to numba, with its options. The original may hold outdated values."""

    def compiled(copy: Any) -> Any:
        options = helper.targetoptions | {"locals": helper.locals, "pipeline_class": SERIAL_COMPILER}
        return known.setdefault(helper, numba.jit(**options)(copy))

    _helpers_met.add(helper)
    if helper not in known:
        copy = _copy_of(helper.py_func, partial(_for_numba, helper.py_func, known, {}), compiled)
        if not helper._can_compile:
            for signature in helper.nopython_signatures:
                copy.compile(signature)
            copy.disable_compile()
    return known[helper]


def recompile_helpers() -> bool:
    """Bring up to date the user's own numba functions, which plain Python calls. Return whether there were any."""
    compiled = [helper for helper in _helpers_met if helper.overloads]
    for helper in compiled:
        helper.recompile()
    return bool(compiled)


def _for_numba(reader: Any, known: dict[Any, Any], stand_ins: dict[int, Any], used: Any) -> Any:
    """Give what compiled code gets for a value that the `reader` uses: a stand-in, or a frozen or compiled copy."""
    if id(used) in stand_ins:
        return stand_ins[id(used)]
    if is_jitted(used) and is_users(used.py_func):
        return _compiled_afresh(used, known)
    if not isinstance(used, FunctionType):
        return frozen(used, partial(_for_numba, reader, known, stand_ins))
    module = used.__module__ or ""
    own = is_users(used) or module == getattr(reader, "__module__", None) or module.startswith("farm.")
    return jitted(used, known, stand_ins) if own else used


def jitted(value: Any, seen: dict[Any, Any] | None = None, stand_ins: dict[int, Any] | None = None) -> Any:
    """Compile a copy of a function, with the user's helpers that it calls, and freeze the constants that they read.

    `stand_ins` replace globals, by their identity. `seen` has the copies made so far.
    """
    function, known, stand_ins = getattr(value, "py_func", value), {} if seen is None else seen, stand_ins or {}
    for_numba = partial(_for_numba, function, known, stand_ins)

    def compiled(copy: Any) -> Any:
        pipeline = LANES_COMPILER if id(operator.pow) in stand_ins else SERIAL_COMPILER
        decorator = numba.njit(nogil=True, error_model="numpy", forceinline=True, pipeline_class=pipeline)
        return known.setdefault(function, decorator(copy))

    if not isinstance(function, FunctionType):
        return frozen(value, for_numba)
    return known[function] if function in known else _copy_of(function, for_numba, compiled)


def numba_reason(error: Exception) -> str:
    """Extract the telling line of a numba error, and the line of the user's file that it points to."""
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
    """Make the error for a kernel that failed to compile. Each function is tried alone, to name the one to blame."""
    culprit = "the model"
    for name, function in functions.items():
        if isinstance(getattr(function, "py_func", function), FunctionType) and "<formula>" not in place_of(function):
            try:
                jitted(function).compile((*argument_types, numba.float64) if takes_time(function) else argument_types)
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
