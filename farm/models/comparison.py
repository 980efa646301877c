"""Whether two ways to compute something from a state agree, beyond what rounding and outside noise explain."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import float_parts
from farm.errors import RunError

Observer = Callable[[Array], Array]
"""Computes a row of floats from a state."""

COMPILING_ADVICE = (
    "The usual cause is arithmetic on whole numbers, which compiled code keeps to 64 bits: make such numbers floats, "
    "as in 10.0**n or float(n). Others are an index out of range, and a numba function that holds outdated values."
)
TRUSTING = "FARM_TRUST_COMPILED"
"""The environment variable by which a user says that a difference from plain Python is harmless."""
UNORDERED = {"argsort", "argpartition", "partition", "set", "BUILD_SET"}
"""Names and instructions that leave an order open, so that numba's may differ from Python's and still be right."""
_TOLERANCE = 1e-4
"""Of the row's largest value. NumPy and numba round differently, most of all with float32."""
_NUDGE = 1e-7
"""Relative. What a state changed by so little does to the row shows how far rounding errors can grow."""
_REPEATS = 4  # of a difference, to tell it from random numbers that come from outside the key


def widened(state: Array) -> Array:
    """Copy a state. Booleans and small whole numbers get 64 bits, in which they add up as Python's own do."""
    return state.astype(np.int64) if state.dtype.kind in "biu" and state.dtype.itemsize < 8 else state.copy()


def overflows(observer: Callable[[Array], object], state: Array) -> bool:
    """Whether NumPy reports an overflow when the observer is called on a copy of the state."""
    try:
        with np.errstate(all="ignore", over="raise"):
            observer(state.copy())
    except FloatingPointError:
        return True
    except (ValueError, TypeError):
        pass  # as when it does not suit a widened state
    return False


def _nudged(state: Array, direction: int) -> Array:
    copy = state.copy()
    for part in float_parts(copy):
        step = max(_NUDGE, float(np.finfo(part.dtype).eps))
        part += direction * step * (abs(part) + step)
    return copy


def _observed(observer: Observer, state: Array) -> Array | None:
    """Call an observer on a copy of a state. None stands for arithmetic that raised an error."""
    try:
        with np.errstate(all="ignore"):
            return np.asarray(np.nan_to_num(np.asarray(observer(state.copy()), float), posinf=1e300, neginf=-1e300))
    except (ArithmeticError, ValueError, TypeError, RunError):
        return None


def _distance(one: Array | None, other: Array | None) -> float:
    if one is None or other is None or one.shape != other.shape:
        return 0.0 if one is other else math.inf
    return float(abs(one - other).max(initial=0))


def differs(tested: Observer, trusted: Observer, state: Array, floor: float = 0.0) -> bool:
    """Whether the `tested` observer gives something else for a state than the `trusted` one, by more than `floor`.

    Where the trusted one raises, as Python does for 1/0 or exp(1000), compiled code may rightly go on with an infinity.
    But an index out of range is a difference, since compiled code then reads whatever lies there.
    """
    try:
        if (expected := _observed(trusted, state)) is None:
            return False
    except IndexError:
        return True
    got = _observed(tested, state)
    tolerance = max(floor, _TOLERANCE * float(abs(expected).max(initial=0)))
    if _distance(got, expected) <= tolerance or _distance(got, _observed(trusted, widened(state))) <= tolerance:
        return False
    for _ in range(_REPEATS):
        if _distance(got, _observed(tested, state)) or _distance(expected, _observed(trusted, state)):
            return False
    with suppress(IndexError):
        growth = max(_distance(expected, _observed(trusted, _nudged(state, direction))) for direction in (-1, 1))
        return _distance(got, expected) > 10 * growth
    return True
