"""The largest changes of λ in one step, gathered from all that a task asks of its model."""

import contextlib
import threading
from collections.abc import Iterator

import numpy as np

from farm.arrays import Array
from farm.kernels.buffers import LARGEST_KEPT

_gathering = threading.local()


def largest_of(*parts: Array) -> Array:
    """Pick the largest of several arrays of changes, in rising order."""
    return np.sort(np.concatenate([np.zeros(LARGEST_KEPT), *parts]))[-LARGEST_KEPT:]


@contextlib.contextmanager
def gathered_changes() -> Iterator[Array]:
    """Give an array that holds the largest changes that this thread has noted since."""
    _gathering.largest = largest_of()
    try:
        yield _gathering.largest
    finally:
        _gathering.largest = None


def note_changes(changes: Array) -> None:
    if changes[-1] and (largest := getattr(_gathering, "largest", None)) is not None:
        largest[:] = largest_of(largest, changes)
