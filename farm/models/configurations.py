"""Looking into states of any dtype."""

import contextlib
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError


def state_bytes(states: Array) -> Array:
    """(state, byte), for comparing bits. The padding between a record's fields, which holds anything, is left out."""
    if states.dtype.names:
        return np.hstack([state_bytes(states[name]) for name in states.dtype.names])
    return np.ascontiguousarray(states).reshape(len(states), -1).view(np.uint8)


def float_parts(state: Array) -> tuple[Array, ...]:
    """Views of all in it that could be NaN."""
    if state.dtype.names:
        return tuple(part for name in state.dtype.names for part in float_parts(state[name]))
    return (state,) if state.dtype.kind in "fc" else ()


def has_nan(state: Array) -> bool:
    return any(np.isnan(part).any() for part in float_parts(state))


def start_array(start: Any) -> Array:
    """A user's state of any shape and dtype."""
    with contextlib.suppress(ValueError):
        if (found := np.array(start, order="C", ndmin=1)).nbytes and not found.dtype.hasobject:
            return found
    raise InputError(
        "start must be an array of numbers or records, without Python objects. A generator does not belong in it: "
        "use the `rng` that step is given."
    )
