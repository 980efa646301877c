"""Evaluating a learned order parameter, from the `constants` of its `Fit`.

It is evaluated with fused multiplications in one fixed order, so every processor gets the same bits from it. The
layers are in single precision, which is twice as fast and far finer than any fit.
"""

import math
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.kernels import maths
from farm.kernels.native import LANES, choose, fma, inline, kernel, weighted_rows

INPUTS, FIRST_LAYER, SECOND_LAYER = 6, 16, 8
WORK_ROWS = INPUTS + (INPUTS + FIRST_LAYER + SECOND_LAYER + 2) // 2 + 3
"""The rows that the network needs before those of the features. The last three are its value, and the time twice."""
VALUE, TIME = WORK_ROWS - 3, WORK_ROWS - 2
u64, f32 = np.uint64, np.float32
_ROUND = 1.5 * 2.0**52
_HEAD = 6
_WEIGHTS = FIRST_LAYER * (INPUTS + 1) + SECOND_LAYER * (FIRST_LAYER + 1) + SECOND_LAYER + 1  # an odd number


@inline
def _ramp(x: Any) -> Any:
    """Apply the activation function, a smooth ReLU: 0 below −1 and x above 1, with a parabola in between."""
    zero, two = f32(0), f32(2)
    raised = choose(x + f32(1) > zero, x + f32(1), zero)
    inner = choose(raised < two, raised, two)
    return fma(f32(0.25) * inner, inner, raised - inner)


@inline
def _layer(rows: Array, width: int, weights: Array, first: int, source: int, reads: int, used: int, units: int) -> None:
    """Compute one layer of `units` neurons, from the `reads` rows at `source`, into the rows that follow those.

    Its weights begin at `first`. Only the first `used` inputs can differ from 0. A single unit is the output, and gets
    no activation.
    """
    for unit in range(units):
        own, out = first + unit * (reads + 1), (source + reads + unit) * width
        if width == LANES:
            weighted_rows(rows, source, used, weights, own, source + reads + unit, reads)
        else:
            total = weights[u64(own + reads)]
            for i in range(used):
                total = fma(weights[u64(own + i)], rows[u64(source + i)], total)
            rows[u64(out)] = total
    if units > 1:
        for place in range(u64((source + reads) * width), u64((source + reads + units) * width)):
            rows[place] = _ramp(rows[place])


@inline
def _network(constants: Array, rows: Array, width: int) -> None:
    """Evaluate the network on rows of `width` lanes: centre and wrap the features, project them, and run the layers."""
    period, count, geometry = constants[4], int(constants[5]), _HEAD + (_WEIGHTS + 1) // 2
    for lane in range(width):
        rows[u64((TIME + 1) * width + lane)] = 0.0
    if period != 0:
        for lane in range(width):
            angle = rows[u64(TIME * width + lane)] * (2 * math.pi / period)
            rows[u64(TIME * width + lane)] = maths.cos(angle)
            rows[u64((TIME + 1) * width + lane)] = maths.sin(angle)
    for place in range(INPUTS * width):
        rows[place] = 0.0
    used = 0  # inputs: a model with few features has no more than that
    for number in range(count):
        centre, wrap, row = constants[geometry + number], constants[geometry + count + number], (TIME + number) * width
        turn = 1 / wrap if wrap != 0 else 0.0
        for lane in range(width):
            offset = rows[u64(row + lane)] - centre
            rows[u64(row + lane)] = fma(_ROUND - fma(offset, turn, _ROUND), wrap, offset)
        for i in range(INPUTS):
            factor = constants[u64(geometry + 2 * count + number * INPUTS + i)]
            used = max(used, (i + 1) * (factor != 0))
            for lane in range(width * (factor != 0)):
                rows[u64(i * width + lane)] = fma(factor, rows[u64(row + lane)], rows[u64(i * width + lane)])
    weights, units, first = constants.view(f32), rows.view(f32), 2 * _HEAD
    # The layers' rows, which are half as long, follow those of the inputs.
    for i in range(used):
        for lane in range(width):
            units[u64((2 * INPUTS + i) * width + lane)] = f32(rows[u64(i * width + lane)])
    second, last = first + FIRST_LAYER * (INPUTS + 1), first + _WEIGHTS - SECOND_LAYER - 1
    _layer(units, width, weights, first, 2 * INPUTS, INPUTS, used, FIRST_LAYER)
    _layer(units, width, weights, second, 3 * INPUTS, FIRST_LAYER, FIRST_LAYER, SECOND_LAYER)
    _layer(units, width, weights, last, 3 * INPUTS + FIRST_LAYER, SECOND_LAYER, SECOND_LAYER, 1)
    for lane in range(width):
        rows[u64(VALUE * width + lane)] = units[u64((3 * INPUTS + FIRST_LAYER + SECOND_LAYER) * width + lane)]


@kernel
def on_lanes(constants: Array, rows: Array) -> None:
    """Evaluate the network for all lanes into the row VALUE. The rows of the time and the features are overwritten."""
    _network(constants, rows, LANES)


@kernel
def on_one(constants: Array, rows: Array) -> None:
    """Evaluate the network for one state, as `on_lanes` does, with rows of one number."""
    _network(constants, rows, 1)


@kernel
def on_rows(constants: Array, features: Array, times: Array, values: Array) -> None:
    """Evaluate the network for each row of `features` and its time, into `values`."""
    rows = np.zeros(WORK_ROWS + features.shape[1])
    for i in range(len(values)):
        rows[TIME] = times[i]
        for j in range(features.shape[1]):
            rows[WORK_ROWS + j] = features[i, j]
        on_one(constants, rows)
        values[i] = rows[VALUE]
