"""Configurations of any dtype: reading those that users give, and looking into them."""

import contextlib
import hashlib
import os
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.files import files_among, is_table_file, states_in_table
from farm.errors import InputError

MOST_STARTS = 10_000


def state_bytes(states: Array) -> Array:
    """Give each state as a row of bytes, for comparing bits. A record's padding, which holds anything, is left out."""
    if states.dtype.names:
        return np.hstack([state_bytes(states[name]) for name in states.dtype.names])
    if states.dtype.hasobject:
        digests = b"".join(hashlib.sha256(each).digest() for each in states.flat)
        return np.frombuffer(digests, np.uint8).reshape(len(states), -1)
    return np.ascontiguousarray(states).reshape(len(states), -1).view(np.uint8)


def size_of(state: Array) -> int:
    """Count the bytes of a state. A packed state may grow, so it gets room for that."""
    if not state.dtype.hasobject:
        return state.nbytes
    return max(2**10, 4 * len((state["state"] if state.dtype.names else state).flat[0]))


def float_parts(state: Array) -> tuple[Array, ...]:
    """Give views of the parts of a state that could be NaN."""
    if state.dtype.names:
        return tuple(part for name in state.dtype.names for part in float_parts(state[name]))
    return (state,) if state.dtype.kind in "fc" else ()


def has_nan(state: Array) -> bool:
    return any(np.isnan(part).any() for part in float_parts(state))


def is_array(start: Any) -> bool:
    with contextlib.suppress(ValueError):
        return bool((array := np.asarray(start)).nbytes) and not array.dtype.hasobject
    return False


def start_array(start: Any) -> Array:
    """Convert a user's start, of any shape and dtype, to an array."""
    if not is_array(start):
        raise InputError(
            "start must be an array of numbers or records. For a state of Python objects, use farm.Stepper."
        )
    return np.array(start, order="C", ndmin=1)


def one_or_many(start: Any, starts: Any, name: str = "start") -> list[Any]:
    """The user's `start` or `starts`, as a list. `starts` may be a table of states, or a pattern of files."""
    if (start is None) == (starts is None):
        raise InputError(f"Give the model either {name}, or starts for a list of them.")
    if starts is None:
        return [start]
    if is_table_file(starts):
        starts = states_in_table(starts, counting_alike=True)
    elif isinstance(starts, str | os.PathLike):
        starts = files_among(starts)
    listed = isinstance(starts, list | tuple) or np.ndim(starts) > 0
    if not listed or not 1 <= len(starts) <= MOST_STARTS:
        raise InputError(f"starts must be a list of from 1 to {MOST_STARTS:,} start states, not {starts!r:.60}.")
    return list(starts)


def indexable(state: Array) -> int:
    """Count the entries of a state that a formula can name as state[i]."""
    return len(state) if state.ndim == 1 and state.dtype.kind in "biuf" else 0


def numbers_in(states: Array, most: int) -> tuple[Array, Array]:
    """Give each state as a row of floats, and their places in a flat state. Of more than `most`, keep the two ends."""
    if states.dtype.names:
        rows = np.hstack([numbers_in(states[name], most)[0] for name in states.dtype.names])
    else:
        rows = states.reshape(len(states), -1)[:, : None if states.dtype.kind in "biuf" else 0]
    places = np.arange(rows.shape[1])
    places = places[(places < most // 2) | (places >= len(places) - most // 2)]
    return rows[:, places].real.astype(float), places


def slice_length(state: Array, share: int = 1) -> int:
    """Count the trials to fire at once: enough to fill the lanes, and few enough for the cache and for 32 MB."""
    return max(1, min(2**17, 2**25 // (max(state.nbytes, 16) * share)))
