"""Branch-free exp, sin, cos, tanh, log and powers, which replace the C library's in functions that run on the lanes.

One call to the library would keep the whole step from vectorising. These are good to about a unit in the last place,
and give the same bits on every machine.
"""

import math
import operator
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from farm.kernels.native import as_bits, as_float, called, choose, fma, inline, stay_apart
from farm.kernels.streams import polynomial, sine_and_cosine

u64 = np.uint64
_ROUND = 1.5 * 2.0**52  # adding this rounds to a whole number, and leaves it in the low bits
_EXP = tuple(1 / math.factorial(n) for n in range(13, 1, -1))
# Each constant as a sum of doubles.
_LN2 = (0.6931471805599453, 2.3190468138462996e-17)
_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
_ATANH = tuple(2.0 / (2 * n + 1) for n in range(12, 0, -1))
_ROOT_HALF = u64(0x3FE6A09E667F3BCD)
_INLINED = {"forceinline": True, "error_model": "numpy"}


@inline
def _two_to(power: Any) -> Any:
    """Compute 2^power for a whole power, by writing it into the exponent bits of a double."""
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
def tanh(x: Any) -> Any:
    """Compute tanh x from t = e^(−2|x|) − 1, which keeps its digits near 0."""
    twice = choose(abs(x) > 20.0, -40.0, -2.0 * abs(x))
    power = fma(twice, 1 / _LN2[0], _ROUND) - _ROUND
    rest = fma(power, -_LN2[1], fma(power, -_LN2[0], twice))
    t = fma(fma(rest * rest, polynomial(rest, _EXP), rest), _two_to(power), _two_to(power) - 1.0)
    return math.copysign(t / (t + 2.0), x)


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


@inline
def _logarithm(x: Any) -> tuple[Any, Any]:
    """ln x as a sum of two doubles. With x = 2^twos · m and m in [√½, √2), ln m = 2 atanh((m − 1) / (m + 1))."""
    tiny = x < 2.0**-1000
    shifted = as_bits(choose(tiny, x * 2.0**100, x)) + (u64(1023 << 52) - _ROOT_HALF)
    twos = as_float((shifted >> u64(52)) | as_bits(2.0**52)) - choose(tiny, 2.0**52 + 1123.0, 2.0**52 + 1023.0)
    above = as_float((shifted & u64(2**52 - 1)) + _ROOT_HALF) - 1.0
    below = 2.0 + above
    s = above / below
    lost = fma(-s, above - (below - 2.0), fma(-s, below, above)) / below
    whole, square = twos * _LN2[0], s * s
    high = whole + 2.0 * s
    low = (whole - high) + 2.0 * s + fma(twos, _LN2[1], fma(twos, _LN2[0], -whole))
    low += fma(s * square, polynomial(square, _ATANH), 2.0 * fma(lost, square, lost))
    total = high + low
    special = choose(x == 0.0, -math.inf, choose(x > 0.0, x, math.nan))
    return choose((x > 0.0) & (x < math.inf), total, special), (high - total) + low


def _log(x: Any) -> Any:
    return _logarithm(x)[0]


def _power(x: Any, y: Any) -> Any:
    """Compute x^y as exp(y·ln x), with extra digits, so that a power which is a whole number comes out as one."""
    high, low = _logarithm(abs(x))
    exponent = choose((y == 0.0) | (high == 0.0), 0.0, y * high)
    lost = choose((abs(exponent) < 700.0) & (exponent != 0.0), fma(y, low, fma(y, high, -exponent)), 0.0)
    exponent = choose(exponent > 710.0, 710.0, choose(exponent < -746.0, -746.0, exponent))
    twos = fma(exponent, 1 / _LN2[0], _ROUND) - _ROUND
    rest, lost = fma(twos, -_LN2[0], exponent), fma(twos, -_LN2[1], lost)
    first, tail = 1.0 + rest, rest * rest * polynomial(rest, _EXP)
    half = fma(twos, 0.5, _ROUND) - _ROUND
    size = (first + (fma(lost, first + tail, tail) + ((1.0 - first) + rest))) * _two_to(half) * _two_to(twos - half)
    signed = choose(np.floor(0.5 * y) == 0.5 * y, size, -size)
    return choose(as_bits(x) >> u64(63) == 0, size, choose(np.floor(y) == y, signed, choose(_real(x), size, math.nan)))


@inline
def _real(x: Any) -> Any:
    """Whether a number with a minus sign is −0 or −∞, whose fractional powers are not NaN."""
    return (x == 0.0) | (x == -math.inf)


def _compiles_to(ours: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Decorate a function so that it runs as it is written in plain Python, and as `ours` in a kernel."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        overload(function, jit_options=_INLINED, strict=False)(lambda *_: ours)
        return function

    return register


@_compiles_to(_log)
def log(x: Any) -> Any:
    return np.log(x)


@_compiles_to(_power)
def power(x: Any, y: Any) -> Any:
    return np.power(x, y)


@_compiles_to(lambda condition, chosen, otherwise: choose(condition, chosen, otherwise))
def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return np.float64(chosen if condition else otherwise)


@_compiles_to(lambda x: math.gamma(x + 1.0) if x >= 0.0 else math.nan)
def factorial(x: Any) -> Any:
    from scipy.special import gamma

    return np.where(x >= 0, gamma(x + 1.0), math.nan)[()]


def _stand_in(ours: Callable[[Any], Any], general: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Make a function that compiles to `ours` for a double, and to NumPy's `general` one for anything else."""

    def function(x: Any) -> Any:
        return general(x)

    def fast(x: Any) -> Any:
        return ours(x)

    def typed(x: Any) -> Any:
        return fast if x == types.float64 else function

    overload(function, jit_options=_INLINED)(typed)
    return function


def with_members(module: ModuleType, replaced: dict[str, Any]) -> ModuleType:
    """Copy a module, with some of its members replaced."""
    copy = ModuleType(module.__name__)
    vars(copy).update(vars(module) | replaced)
    return copy


def raised(x: Any, y: Any) -> Any:
    """x ** y. It compiles to ours if both are doubles; a whole power is done by multiplying, which vectorises too."""
    return x**y


@overload(raised, jit_options=_INLINED, strict=False)  # type: ignore[untyped-decorator]
def _choose_power(x: Any, y: Any) -> Any:
    """Tell numba what `raised` compiles to, for arguments of these types."""
    return _power if x == y == types.float64 else raised


def _by_identity(ours: dict[str, Any]) -> dict[int, Any]:
    """Map the ids of `math`, NumPy and their functions of these names to versions that use ours."""
    modules = {id(module): with_members(module, ours) for module in (math, np)}
    return modules | {id(getattr(each, name)): ours[name] for each in (math, np) for name in ours.keys() & vars(each)}


_FIRST = {ours.__name__: _stand_in(ours, getattr(np, ours.__name__)) for ours in (exp, sin, cos)}
_LATER = {"tanh": _stand_in(tanh, np.tanh), "log": _stand_in(log, np.log)}
FIRST_STAND_INS = _by_identity(_FIRST)
"""The stand-ins of the first release, with which the paths in its stores are replayed."""
STAND_INS = _by_identity(_FIRST | _LATER) | {id(operator.pow): raised}
"""What to use in place of a module or function, by its identity."""


def _never_inlined(ours: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap one of our functions so that compiled code calls it, and never inlines it."""

    @called
    def function(*arguments: Any) -> Any:
        stay_apart()
        return ours(*arguments)

    return function


SCALAR_SCOPE: dict[str, Any] = {
    "np": with_members(np, {each.__name__: _never_inlined(each) for each in (exp, sin, cos)}),
    "ours": with_members(sys.modules[__name__], {each.__name__: _never_inlined(each) for each in (log, power)}),
}
"""The globals of formulas in code that is not vectorised. Calling these compiles far faster than inlining them."""
