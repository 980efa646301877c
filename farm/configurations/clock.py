"""The time as a part of the state, for dynamics that use it and for deadlines.

A vector of numbers gets one more coordinate. Any other state goes into a record, beside its time. Users never see
either: their functions and results get the plain state, and the time apart.
"""

import numpy as np

from farm.arrays import Array

LATE = 1 + 1e-9
"""A time counts as past another only beyond this factor, which covers the rounding in a sum of time steps."""


def in_records(states: Array) -> Array:
    """Put each state into a record with a clock, at time 0."""
    records = np.zeros((len(states), 1), np.dtype([("time", float), ("state", states.dtype, states.shape[1:])], True))
    records["state"][:, 0] = states
    return records


def clock_of(states: Array) -> Array:
    """A view of the times of states that have a clock."""
    return states["time"][..., 0] if states.dtype.names else states[..., -1]


def without_clock(states: Array) -> Array:
    return np.ascontiguousarray(states[..., 0]["state"] if states.dtype.names else states[..., :-1])


def at_time(states: Array, time: Array | float) -> Array:
    """Copy states that have a clock, and set it to this time."""
    changed = np.array(states)
    clock_of(changed)[...] = time
    return changed
