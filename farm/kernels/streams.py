"""Random streams: keys, the generator that a key seeds, and the variates made from its bits.

A key is 64 bits, derived from the seed and a place (`key(seed, Use.TRIAL, block, stage)`, then `child` for each
trial). It seeds a xoshiro256++ generator of the trial's own, so a trial is a pure function of its start and its key.

The logarithm, sine and cosine are our own polynomials. Calls to the C library would not vectorise, and would give
other bits on other machines.
"""

import math
from enum import IntEnum
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.kernels.native import as_bits, as_float, fma, inline, kernel

VERSION = 1
"""Raise this when any key or variate changes: a store can be resumed and replayed only by its own version."""

u64 = np.uint64
_GOLDEN = u64(0x9E3779B97F4A7C15)
_ONE = u64(0x3FF0000000000000)
_MANTISSA = u64(0x000FFFFFFFFFFFFF)
_ROOT_HALF = u64(0x3FE6A09E667F3BCD)
_TWO_TO_52 = u64(0x4330000000000000)
_LN2 = math.log(2.0)
# Taylor series, highest power first. On the reduced ranges their remainders are below 2⁻⁵³.
_ATANH = tuple(2.0 / (2 * n + 1) for n in range(9, -1, -1))
_SINE = tuple((-1.0) ** n / math.factorial(2 * n + 1) for n in range(7, -1, -1))
_COSINE = tuple((-1.0) ** n / math.factorial(2 * n) for n in range(8, -1, -1))


class Use(IntEnum):
    """What a stream is for. Streams for different uses are unrelated."""

    CALIBRATION = 1
    WALK = 2
    ROOTS = 3
    TRIAL = 4
    CHOICE = 5
    TREE = 6
    ACCEPTANCE = 7
    PILOT = 8
    CHECK = 9
    ANALYSIS = 10
    START = 11
    SIMULATION = 12
    SURVEY = 13


@inline
def _mix(z: Any) -> Any:
    """The splitmix64 finaliser: one to one, and every input bit reaches every output bit."""
    z = (z ^ (z >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> u64(27))) * u64(0x94D049BB133111EB)
    return z ^ (z >> u64(31))


@inline
def child(parent: Any, index: Any) -> Any:
    """The key of a parent's child. The children of one parent all differ."""
    return _mix(u64(parent) + _mix((u64(index) + u64(1)) * _GOLDEN))


@kernel
def _children(parents: Array, indices: Array) -> Array:
    keys = np.empty(len(parents), np.uint64)
    for i in range(len(keys)):
        keys[i] = child(parents[i], indices[i])
    return keys


def children(parents: Any, indices: Any) -> Array:
    """`child`, broadcast over arrays."""
    left, right = np.broadcast_arrays(np.asarray(parents, np.uint64), np.asarray(indices, np.uint64))
    return _children(left.flatten(), right.flatten()).reshape(left.shape)


def key(seed: int, use: Use, *place: Any) -> Array:
    """The key of a place. Parts of the place may be arrays, which broadcast."""
    keys = children(0x66667366_61726D00, seed)
    for part in (int(use), *place):
        keys = children(keys, part)
    return keys


@inline
def seeded(key: Any) -> tuple[Any, Any, Any, Any]:
    """The state of the generator that a key names."""
    first = key + _GOLDEN
    second = first + _GOLDEN
    third = second + _GOLDEN
    return _mix(first), _mix(second), _mix(third), _mix(third + _GOLDEN)


@inline
def draw(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any, Any, Any, Any]:
    """One step of xoshiro256++ (Blackman and Vigna): 64 random bits, then the new state."""
    total = a + d
    bits = ((total << u64(23)) | (total >> u64(41))) + a
    c ^= a
    d ^= b
    return bits, a ^ d, b ^ c, c ^ (b << u64(17)), (d << u64(45)) | (d >> u64(19))


@inline
def _one_to_two(bits: Any) -> Any:
    """Make a uniform number in [1, 2) from the top 52 of some random bits."""
    return as_float((bits >> u64(12)) | _ONE)


@inline
def uniform(bits: Any) -> Any:
    """A number in [0, 1)."""
    return _one_to_two(bits) - 1.0


@inline
def polynomial(x: Any, coefficients: Any) -> Any:
    """Horner's rule on the odd and even terms apart, which halves the chain of dependent operations."""
    square = x * x
    last = len(coefficients) - 1
    high, low = coefficients[0], coefficients[1]
    for i in range(2, last, 2):
        high, low = fma(high, square, coefficients[i]), fma(low, square, coefficients[i + 1])
    if last % 2:
        return fma(high, x, low)
    return fma(low, x, fma(high, square, coefficients[last]))


@inline
def reduced(bits: Any) -> tuple[Any, Any]:
    """A uniform u in (0, 1) as 2^power · m, with m in [√½, √2). Returns the power, and (1 − m)/(1 + m)."""
    shifted = as_bits(_one_to_two(bits) - (1 - 2.0**-53)) + (_ONE - _ROOT_HALF)
    power = as_float((shifted >> u64(52)) | _TWO_TO_52) - (2.0**52 + 1023.0)
    m = as_float((shifted & _MANTISSA) + _ROOT_HALF)
    return power, (1.0 - m) / (1.0 + m)


@inline
def minus_log(power: Any, s: Any) -> Any:
    """Compute −ln u from the two numbers that `reduced` gives, since −ln m = 2 atanh s."""
    return fma(power, -_LN2, s * polynomial(s * s, _ATANH))


@inline
def exponential(bits: Any) -> Any:
    """A standard exponential variate."""
    power, s = reduced(bits)
    return minus_log(power, s)


@inline
def sine_and_cosine(angle: Any) -> tuple[Any, Any]:
    """Compute the sine and the cosine of an angle within 45° of 0."""
    square = angle * angle
    return angle * polynomial(square, _SINE), polynomial(square, _COSINE)


@inline
def angle_of(bits: Any) -> Any:
    """A uniform angle within 45° of 0. It leaves the lowest bits unused."""
    return (_one_to_two(bits) - 1.5) * (math.pi / 2)


@inline
def on_circle(radius: Any, angle: Any, bits: Any) -> tuple[Any, Any]:
    """The point at this angle from one of the four axes, which the two lowest bits choose."""
    sine, cosine = sine_and_cosine(angle)
    cosine = as_float(as_bits(cosine) ^ (bits << u64(63)))
    swap = np.int64(bits << u64(62)) < 0
    return radius * (sine if swap else cosine), radius * (cosine if swap else sine)


@inline
def normals(energy: Any, bits: Any) -> tuple[Any, Any]:
    """Two standard normal variates from an exponential one, by Box and Muller's method. The tails reach 8.5σ."""
    return on_circle(math.sqrt(2.0 * energy), angle_of(bits), bits)


@kernel
def fill_normals(first: float, second: float, out: Array) -> None:
    """Fill an array of even length with normal variates, from a stream that two uniform numbers name.

    The bits are splitmix64's, which come from a counter, so both loops vectorise.
    """
    seed, half = child(as_bits(first), as_bits(second)), len(out) // 2
    left, right = out[:half], out[half:]
    for i in range(half):
        left[i] = exponential(_mix(seed + u64(2 * i + 1) * _GOLDEN))
    for i in range(half):
        left[i], right[i] = normals(left[i], _mix(seed + u64(2 * i + 2) * _GOLDEN))
