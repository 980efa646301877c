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
    """What changes with the stage's list of batches. The end of a seal holds its checksum."""
    if packed := packs.stamp(stage.pack_folder.path):
        return packed
    path = stage.folder.path / nodes.METADATA
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 128))
            return file.read()
    except (FileNotFoundError, NotADirectoryError):
        raise Damaged(path) from None


@functools.lru_cache(8)
def _index(stages: tuple[StageFolder, ...], dimension: str, _stamps: tuple[Any, ...]) -> _Index:
    """Cached, or on a large cluster each of many thousand tasks would parse a list of as many batches."""
    found = [(stage, name, rows[dimension]) for stage in stages for name, rows in stage.listing() if dimension in rows]
    return _Index([each[:2] for each in found], [0, *itertools.accumulate(each[2] for each in found)])


class Table:
    """The rows along one dimension of some sealed stages, end to end. It reads nothing until it is used."""

    def __init__(self, stages: Sequence[StageFolder], dimension: str) -> None:
        self._stages, self._dimension = list(stages), dimension
        self._index: _Index | None = None
        self._batches: dict[int, Batch] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self._stages, self._dimension)

    def _load(self) -> _Index:
        if self._index is None:
            self._index = _index(tuple(self._stages), self._dimension, tuple(map(_stamp, self._stages)))
        return self._index

    def __len__(self) -> int:
        return self._load().starts[-1]

    def _batch(self, number: int) -> Batch:
        if (batch := self._batches.get(number)) is None:
            stage, name = self._load().batches[number]
            if not (batch := stage.batch(name)).columns:
                raise Damaged(stage.pack_folder.path)
            self._batches[number] = batch
        return batch

    def _take(self, batch: int, column: str, rows: Array) -> Array:
        try:
            return self._batch(batch).take(column, rows)
        except Damaged:
            # The batch may have been packed or redone since this table opened it.
            self._batches.pop(batch, None)
            return self._batch(batch).take(column, rows)

    def take(self, column: str, rows: Array) -> Array:
        """A column at one or more rows, in any order."""
        starts = self._load().starts
        low, high = (bisect.bisect_right(starts, int(row)) - 1 for row in (rows.min(), rows.max()))
        if low == high:
            return self._take(low, column, rows - starts[low])
        order = np.argsort(rows, kind="stable") if (rows[1:] < rows[:-1]).any() else None
        rising = rows if order is None else rows[order]
        cuts = np.searchsorted(rising, starts[low : high + 2]).tolist()
        parts = [
            self._take(batch, column, rising[begin:end] - starts[batch])
            for batch, (begin, end) in enumerate(itertools.pairwise(cuts), low)
            if end > begin
        ]
        found = np.concatenate(parts, dtype=parts[0].dtype)
        if order is not None:
            found[order] = found.copy()
        return found

    def parts(self, column: str) -> Iterator[tuple[int, Array]]:
        """A column batch by batch, each part with the number of its first row."""
        for batch, start in enumerate(self._load().starts[:-1]):
            yield start, self._batch(batch)[column]

    def stream(self, column: str, first: int, stop: int) -> Iterator[Array]:
        """A range of a column as it is stored, in small parts."""
        starts = self._load().starts
        for batch in range(bisect.bisect_right(starts, first) - 1, bisect.bisect_left(starts, min(stop, starts[-1]))):
            own = max(first - starts[batch], 0), min(stop, starts[batch + 1]) - starts[batch]
            yield from self._batch(batch).columns[column].stream(*own)


def column_of(stage: StageFolder, column: str) -> Array:
    """A whole column of numbers."""
    parts = [part for batch in stage.batches() if len(part := batch[column])]
    return np.concatenate(parts) if parts else np.zeros(0, np.uint32)
