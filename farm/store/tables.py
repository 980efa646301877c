"""The rows of sealed stages, read across their batches."""

import bisect
import functools
import itertools
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.store import nodes, ragged
from farm.store.batches import StageFolder, contents
from farm.store.folder import Folder


class _Index(NamedTuple):
    folders: list[Folder]  # of the batches that have rows
    starts: list[int]  # the first row of each, and then the total


def _end_of_seal(stage: StageFolder) -> bytes:
    """It holds the seal's checksum."""
    path = stage.folder.path / nodes.METADATA
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 128))
            return file.read()
    except (FileNotFoundError, NotADirectoryError):
        raise nodes.Damaged(path) from None


@functools.lru_cache(8)
def _index(stages: tuple[StageFolder, ...], dimension: str, _seals: tuple[bytes, ...]) -> _Index:
    """Cached, or on a large cluster each of many thousand tasks would parse a list of as many batches."""
    found = [batch for stage in stages for batch in stage.batches() if batch[1].get(dimension)]
    return _Index([folder for folder, _ in found], [0, *itertools.accumulate(rows[dimension] for _, rows in found)])


class Table:
    """The rows along one dimension of some sealed stages, end to end. It reads nothing until it is used.

    A chunk is checked when it is first used. A table for tasks is `hasty`, since each takes a few rows of many.
    """

    def __init__(self, stages: Sequence[StageFolder], dimension: str, hasty: bool = False) -> None:
        self._stages, self._dimension, self._hasty = list(stages), dimension, hasty
        self._checked: set[tuple[int, str]] = set()
        self._index: _Index | None = None
        self._entries: dict[int, dict[str, nodes.Entry]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self._stages, self._dimension, self._hasty)

    def _load(self) -> _Index:
        if self._index is None:
            self._index = _index(tuple(self._stages), self._dimension, tuple(map(_end_of_seal, self._stages)))
        return self._index

    def __len__(self) -> int:
        return self._load().starts[-1]

    def _group(self, batch: int) -> tuple[Any, dict[str, nodes.Entry]]:
        folder = self._load().folders[batch]
        if batch not in self._entries:
            self._entries[batch] = contents(folder)["arrays"]
        return folder.path, self._entries[batch]

    def _take(self, batch: int, column: str, rows: Array) -> Array:
        if (batch, column) not in self._checked:
            ragged.verify(*self._group(batch), column, self._hasty)
            self._checked.add((batch, column))
        return ragged.take(*self._group(batch), column, rows)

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
        """A column batch by batch, checked, each part with the number of its first row."""
        for batch, start in enumerate(self._load().starts[:-1]):
            yield start, ragged.read(*self._group(batch), column)


class Batch:
    """The columns of one batch, each read whole and checked."""

    def __init__(self, folder: Folder, rows: dict[str, int]) -> None:
        self._folder, self._content, self.rows = folder, contents(folder), rows

    def __getitem__(self, column: str) -> Array:
        """A batch leaves out the columns that would be empty."""
        arrays = self._content["arrays"]
        return ragged.read(self._folder.path, arrays, column) if column in arrays else np.zeros(0, np.uint32)

    def number(self, name: str) -> int:
        return int(self._content["numbers"][name])


def batches_of(stage: StageFolder) -> Iterator[Batch]:
    return (Batch(folder, rows) for folder, rows in stage.batches())


def column_of(stage: StageFolder, column: str) -> Array:
    """A whole column of numbers."""
    parts = [part for batch in batches_of(stage) if len(part := batch[column])]
    return np.concatenate(parts) if parts else np.zeros(0, np.uint32)
