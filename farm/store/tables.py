"""The rows of sealed stages, read across their batches."""

import bisect
import functools
import itertools
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import Damaged
from farm.store import nodes, packs
from farm.store.batches import Batch
from farm.store.stages import StageFolder


class _Index(NamedTuple):
    batches: list[tuple[StageFolder, str]]  # those that have rows
    starts: list[int]  # the first row of each, and then the total


def _stamp(stage: StageFolder) -> Any:
    """Return a key for caches that changes with the stage's list of batches."""
    if packed := packs.stamp(stage.pack_folder.path):
        return packed
    with nodes.reading(stage.folder.path / nodes.METADATA) as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 128))  # the end of a seal holds its checksum
        return file.read()


@functools.lru_cache(8)
def _read_index(stages: tuple[StageFolder, ...], dimension: str, _stamps: tuple[Any, ...]) -> _Index:
    """List the batches with rows along `dimension`. Cached, or thousands of tasks would each parse a long list."""
    held = [(stage, name, rows[dimension]) for stage in stages for name, rows in stage.listing() if dimension in rows]
    return _Index([batch[:2] for batch in held], [0, *itertools.accumulate(batch[2] for batch in held)])


class Table:
    """The rows along one dimension of some sealed stages, end to end. It reads nothing until it is used."""

    def __init__(self, stages: Sequence[StageFolder], dimension: str) -> None:
        self._stages, self._dimension = list(stages), dimension
        self._batches: dict[int, Batch] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self._stages, self._dimension)

    @functools.cached_property
    def _index(self) -> _Index:
        return _read_index(tuple(self._stages), self._dimension, tuple(map(_stamp, self._stages)))

    def __len__(self) -> int:
        return self._index.starts[-1]

    def _batch(self, number: int) -> Batch:
        """Open a batch by its number, once. Raise Damaged if its tables have been dropped."""
        if (batch := self._batches.get(number)) is None:
            stage, name = self._index.batches[number]
            if not (batch := stage.batch(name)).columns:
                raise Damaged(stage.pack_folder.path)
            self._batches[number] = batch
        return batch

    def _take_from_batch(self, batch: int, column: str, rows: Array) -> Array:
        try:
            return self._batch(batch).take(column, rows)
        except Damaged:
            # The batch may have been packed or redone since this table opened it.
            self._batches.pop(batch, None)
            return self._batch(batch).take(column, rows)

    def take(self, column: str, rows: Array) -> Array:
        """Read a column at one or more rows, in any order."""
        starts = self._index.starts
        low, high = (bisect.bisect_right(starts, int(row)) - 1 for row in (rows.min(), rows.max()))
        if low == high:
            return self._take_from_batch(low, column, rows - starts[low])
        order = np.argsort(rows, kind="stable") if (rows[1:] < rows[:-1]).any() else None
        rising = rows if order is None else rows[order]
        cuts = np.searchsorted(rising, starts[low : high + 2]).tolist()
        parts = [
            self._take_from_batch(batch, column, rising[begin:end] - starts[batch])
            for batch, (begin, end) in enumerate(itertools.pairwise(cuts), low)
            if end > begin
        ]
        values = np.concatenate(parts, dtype=parts[0].dtype)
        if order is not None:
            values[order] = values.copy()
        return values

    def parts(self, column: str) -> Iterator[tuple[int, Array]]:
        """Read a column batch by batch, each part with the number of its first row."""
        for batch, start in enumerate(self._index.starts[:-1]):
            yield start, self._batch(batch)[column]

    def stream(self, column: str, first: int, stop: int) -> Iterator[Array]:
        """Read a range of a column as it is stored, in small parts."""
        starts = self._index.starts
        for batch in range(bisect.bisect_right(starts, first) - 1, bisect.bisect_left(starts, min(stop, starts[-1]))):
            own = max(first - starts[batch], 0), min(stop, starts[batch + 1]) - starts[batch]
            yield from self._batch(batch).columns[column].stream(*own)


def column_of(stage: StageFolder, column: str) -> Array:
    """Read a whole column of numbers from all batches of a stage."""
    parts = [part for batch in stage.batches() if len(part := batch[column])]
    return np.concatenate(parts) if parts else np.zeros(0, np.uint32)
