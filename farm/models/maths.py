"""Branch-free exp, sin and cos, which take the place of the C library's in functions that run on the lanes.

One call to the library would keep the whole step from vectorising. These are good to about a unit in the last place,
and give the same bits on every machine.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from farm.native import as_bits, as_float, choose, fma, inline
from farm.streams import polynomial, sine_and_cosine

u64 = np.uint64
_ROUND = 1.5 * 2.0**52  # adding this rounds to a whole number, and leaves it in the low bits
_EXP = tuple(1 / math.factorial(n) for n in range(13, 1, -1))
# Each constant as a sum of doubles.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)


@inline
def _two_to(power: Any) -> Any:
    return as_float((as_bits(power + _ROUND) + u64(1023)) << u64(52))


@inline
def exp(x: Any) -> Any:
    x = choose(x > 710.0, 710.0, choose(x < -746.0, -746.0, x))
    power = fma(x, 1 / _LN2[0], _ROUND) - _ROUND
    rest = fma(power, -_LN2[1], fma(power, -_LN2[0], x))
    # Two factors, since the power itself may lie outside the range of a double.
    half = fma(power, 0.5, _ROUND) - _ROUND
    return (1.0 + fma(rest * rest, polynomial(rest, _EXP), rest)) * _two_to(half) * _two_to(power - half)


@inline
def _sine(x: Any, quarters: int) -> Any:
    """sin(x + quarters·π/2). NaN beyond 2⁴⁸, where neighbouring doubles are a sixteenth of a radian apart."""
    rounded = fma(x, 1 / _HALF_PI[0], _ROUND)
    turns, quadrant = rounded - _ROUND, as_bits(rounded) + u64(quarters)
    sine, cosine = sine_and_cosine(fma(turns, -_HALF_PI[2], fma(turns, -_HALF_PI[1], fma(turns, -_HALF_PI[0], x))))
    value = as_float(as_bits(choose(quadrant & u64(1) != 0, cosine, sine)) ^ ((quadrant & u64(2)) << u64(62)))
    return choose(abs(x) < 2.0**48, value, math.nan)


@inline
def sin(x: Any) -> Any:
    return _sine(x, 0)


@inline
def cos(x: Any) -> Any:
    return _sine(x, 1)


def _stand_in(ours: Callable[[Any], Any], general: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A function that compiles to ours for a double, and to NumPy's for anything else."""

    def function(x: Any) -> Any:
        return general(x)

    def fast(x: Any) -> Any:
        return ours(x)

    def typed(x: Any) -> Any:
        return fast if x == types.float64 else function

    overload(function, jit_options={"forceinline": True, "error_model": "numpy"})(typed)
    return function


def _with(module: ModuleType, replaced: dict[str, Any]) -> ModuleType:
    copy = ModuleType(module.__name__)
    vars(copy).update(vars(module) | replaced)
    return copy


_OURS = {ours.__name__: _stand_in(ours, getattr(np, ours.__name__)) for ours in (exp, sin, cos)}
STAND_INS: dict[int, Any] = {
    **{id(module): _with(module, _OURS) for module in (math, np)},
    **{id(getattr(module, name)): ours for module in (math, np) for name, ours in _OURS.items()},
}
"""What to use in place of a module or function, by its identity."""
