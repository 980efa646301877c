"""Evaluating a learned order parameter, from the `constants` of its `Fit`.

It is evaluated with fused multiplications in one fixed order, so every processor gets the same bits from it. The
layers are in single precision, which is twice as fast and far finer than any fit.

The work is done in rows of `width` numbers, one for each lane. First come the value, the time and the features. Then
come the inputs, and then the rows of the layers, which are half as long.
"""

import math
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.kernels import maths
from farm.kernels.native import LANES, choose, fma, inline, kernel, weighted_rows

VALUE, TIME, FEATURES = 0, 1, 3
"""The rows that a caller uses. The time has two."""
u64, f32 = np.uint64, np.float32
_ROUND = 1.5 * 2.0**52
_PERIOD, _NUMBERS, _DIAGONAL, _INPUTS, _FIRST, _SECOND, _EXPERTS, _HEAD = range(4, 12)
"""Places in the constants. After the head come the centres, wraps, their inverses, the projection and the weights."""


@inline
def _ramp(x: Any) -> Any:
    """Apply the activation function, a smooth ReLU: 0 below −1 and x above 1, with a parabola in between."""
    zero, two = f32(0), f32(2)
    raised = choose(x + f32(1) > zero, x + f32(1), zero)
    inner = choose(raised < two, raised, two)
    return fma(f32(0.25) * inner, inner, raised - inner)


@inline
def _rough_exp(x: Any) -> Any:
    """Approximate exp(x) for x ≤ 0 as (1 + x/256)^256, which is off by at most 0.002."""
    value = fma(choose(x > f32(-30), x, f32(-30)), f32(1 / 256), f32(1))
    for _ in range(8):
        value = value * value
    return value


@inline
def _layer(rows: Array, width: int, weights: Array, first: int, reads: int, units: int) -> None:
    """Compute the weighted sums of so many `units` from the first `reads` rows, into the rows that follow those."""
    if width == LANES:
        for unit in range(units):
            weighted_rows(rows, reads, weights, first + unit, units, reads + unit)
        return
    sums = rows[reads : reads + units]
    for unit in range(u64(units)):
        sums[unit] = weights[u64(first + reads * units) + unit]
    for row in range(reads):
        value, own = rows[u64(row)], u64(first + row * units)
        for unit in range(u64(units)):
            sums[unit] = fma(weights[own + unit], value, sums[unit])


@inline
def _offsets(constants: Array, rows: Array, width: int) -> None:
    """Turn the rows of the time and the features into their offsets from the centres, the short way round."""
    period, count = constants[_PERIOD], int(constants[_NUMBERS])
    for lane in range(width):
        rows[u64((TIME + 1) * width + lane)] = 0.0
    if period != 0:
        for lane in range(width):
            angle = rows[u64(TIME * width + lane)] * (2 * math.pi / period)
            rows[u64(TIME * width + lane)] = maths.cos(angle)
            rows[u64((TIME + 1) * width + lane)] = maths.sin(angle)
    centres, wraps, turns = constants[_HEAD:], constants[_HEAD + count :], constants[_HEAD + 2 * count :]
    numbers = rows[TIME * width :]
    for number in range(u64(count)):
        centre, wrap, turn = centres[number], wraps[number], turns[number]
        for lane in range(u64(width)):
            offset = numbers[number * u64(width) + lane] - centre
            numbers[number * u64(width) + lane] = fma(_ROUND - fma(offset, turn, _ROUND), wrap, offset)


@inline
def _project(constants: Array, numbers: Array, inputs: Array, width: int) -> None:
    """Compute the inputs from the offsets of the `numbers`."""
    count, size, lanes = u64(constants[_NUMBERS]), u64(constants[_INPUTS]), u64(width)
    factors = constants[_HEAD + 3 * int(count) :]
    if constants[_DIAGONAL]:
        for number in range(count):
            factor = factors[number]
            for lane in range(lanes):
                inputs[number * lanes + lane] = factor * numbers[number * lanes + lane]
        return
    for place in range(size * lanes):
        inputs[place] = 0.0
    for number in range(count):
        for i in range(size):
            factor = factors[number * size + i]
            if width == 1 or factor != 0:
                for lane in range(lanes):
                    inputs[i * lanes + lane] = fma(factor, numbers[number * lanes + lane], inputs[i * lanes + lane])


@inline
def _join_experts(rows: Array, width: int, first: int, experts: int, values: Array) -> None:
    """Put the logarithm of the sum of the exponentials of the experts' rows into `values`."""
    lanes, own = u64(width), rows[first * width :]
    largest, total = own[experts * width :], own[(experts + 1) * width :]
    for lane in range(lanes):
        largest[lane], total[lane] = own[lane], 0
    for expert in range(u64(1), u64(experts)):
        for lane in range(lanes):
            largest[lane] = choose(
                own[expert * lanes + lane] > largest[lane], own[expert * lanes + lane], largest[lane]
            )
    for lane in range(lanes):
        values[lane] = largest[lane]
    if experts > 1:
        for expert in range(u64(experts)):
            for lane in range(lanes):
                total[lane] += _rough_exp(own[expert * lanes + lane] - largest[lane])
        for lane in range(lanes):
            values[lane] += maths.log(np.float64(total[lane]))


@inline
def _network(constants: Array, rows: Array, width: int) -> None:
    """Evaluate the network on rows of `width` lanes."""
    count, size, lanes = int(constants[_NUMBERS]), int(constants[_INPUTS]), u64(width)
    inputs, units = rows[(TIME + count) * width :], rows[(TIME + count + size) * width :].view(f32)
    _offsets(constants, rows, width)
    _project(constants, rows[TIME * width :], inputs, width)
    for place in range(u64(size * width)):
        units[place] = f32(inputs[place])
    square = units[size * width :]
    for lane in range(lanes):
        square[lane] = 0
    for i in range(u64(size)):
        for lane in range(lanes):
            square[lane] = fma(units[i * lanes + lane], units[i * lanes + lane], square[lane])
    weights = constants[_HEAD + 3 * count + count * (1 if constants[_DIAGONAL] else size) :].view(f32)
    reads, first = size + 1, 0
    for layer in (_FIRST, _SECOND):
        hidden = int(constants[layer])
        _layer(units, width, weights, first, reads if hidden else 0, hidden)
        for place in range(u64(reads * width), u64((reads + hidden) * width)):
            units[place] = _ramp(units[place])
        reads, first = reads + hidden, first + (reads + 1) * hidden
    _layer(units, width, weights, first, reads, int(constants[_EXPERTS]))
    _join_experts(units, width, reads, int(constants[_EXPERTS]), rows)


@kernel
def on_lanes(constants: Array, rows: Array) -> None:
    """Evaluate the network for all lanes into the row VALUE. The rows of the time and the features are overwritten."""
    _network(constants, rows, LANES)


@kernel
def on_one(constants: Array, rows: Array) -> None:
    """Evaluate the network for one state, as `on_lanes` does, with rows of one number."""
    _network(constants, rows, 1)


@kernel
def on_rows(constants: Array, work_rows: int, features: Array, times: Array, values: Array) -> None:
    """Evaluate the network for each row of `features` and its time, into `values`."""
    rows = np.zeros(work_rows * LANES)
    for first in range(0, len(values), LANES):
        count = min(LANES, len(values) - first)
        for lane in range(count):
            rows[TIME * LANES + lane] = times[first + lane]
            for j in range(features.shape[1]):
                rows[(FEATURES + j) * LANES + lane] = features[first + lane, j]
        on_lanes(constants, rows)
        for lane in range(count):
            values[first + lane] = rows[lane]
        rows[: (FEATURES + features.shape[1]) * LANES] = 0.0
