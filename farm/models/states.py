"""Looking into states of any dtype."""

import numpy as np

from farm.arrays import Array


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
