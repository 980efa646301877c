"""An array whose bytes lie in files. It is read in pieces, and every piece is checked before it is used.

Packed states are *ragged*: their rows are bytes of any length. They take two columns. NAME says where each row lies in
NAME_bytes, and has its time if it has a clock.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import google_crc32c
import numpy as np

from farm.arrays import Array
from farm.configurations.clock import at_time, clock_of, in_records, without_clock
from farm.errors import Damaged
from farm.store import nodes

_PIECE_BYTES = 2**16
_STREAMED_BYTES = 2**22
BYTES_SUFFIX = "_bytes"
_PLACE = [("first", "<i8"), ("length", "<i8")]


class ByteRange(NamedTuple):
    file: Path
    offset: int
    length: int


def row_bytes(dtype: np.dtype[Any], shape: tuple[int, ...]) -> int:
    return math.prod(shape[1:]) * dtype.itemsize


def as_bytes(rows: Array) -> Array:
    return np.ascontiguousarray(rows).reshape(-1).view(np.uint8)


class Checksums:
    """The checksums of a column that is being written, one for each `piece` of so many rows."""

    def __init__(self, like: Array) -> None:
        size = row_bytes(like.dtype, like.shape)
        self.piece = max(1, _PIECE_BYTES // size)
        self._piece_bytes, self._room = self.piece * size, 0  # the room is what the last piece still lacks
        self.sums: list[int] = []

    def add(self, data: Array) -> None:
        if self._room:
            part, data = data[: self._room], data[self._room :]
            self.sums[-1], self._room = google_crc32c.extend(self.sums[-1], part), self._room - len(part)
        if len(data):
            starts = range(0, len(data), self._piece_bytes)
            self.sums += (google_crc32c.extend(0, data[at : at + self._piece_bytes]) for at in starts)
            self._room = -len(data) % self._piece_bytes


@dataclass
class Column:
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    along: str
    spans: list[ByteRange]  # its bytes, in order
    piece: int  # the rows that one checksum covers
    sums: list[int]

    @property
    def size(self) -> int:
        return self.shape[0] * row_bytes(self.dtype, self.shape)

    @functools.cached_property
    def _span_starts(self) -> list[int]:
        return [0, *itertools.accumulate(span.length for span in self.spans)]

    def _span_at(self, byte: int) -> int:
        return bisect.bisect_right(self._span_starts, byte) - 1

    def _fill(self, data: Array, begin: int) -> None:
        """Fill `data` with the column's bytes from `begin` on, without checking them."""
        end = begin + len(data)
        numbers = range(self._span_at(begin), self._span_at(end - 1) + 1)
        for path, own in itertools.groupby(numbers, lambda number: self.spans[number].file):
            with nodes.reading(path) as file:
                for number in own:
                    low, high = max(begin, self._span_starts[number]), min(end, self._span_starts[number + 1])
                    file.seek(self.spans[number].offset + low - self._span_starts[number])
                    if file.readinto(data[low - begin : high - begin].data) != high - low:
                        raise Damaged(path)

    def _checked_pieces(self, first: int, stop: int) -> Array:
        """Read the rows of the pieces from `first` up to `stop`, or raise Damaged if a checksum fails."""
        rows = np.empty((min(stop * self.piece, self.shape[0]) - first * self.piece, *self.shape[1:]), self.dtype)
        data, size = as_bytes(rows), self.piece * row_bytes(self.dtype, self.shape)
        self._fill(data, first * size)
        for at, number in zip(range(0, len(data), size), range(first, stop), strict=True):
            if google_crc32c.extend(0, data[at : at + size]) != self.sums[number]:
                raise Damaged(self.spans[self._span_at(number * size)].file)
        return rows

    def rows(self, first: int, stop: int) -> Array:
        if not 0 <= first < stop <= self.shape[0]:
            raise IndexError(f"rows {first} to {stop} are not all among the {self.shape[0]} in {self.spans[0].file}")
        passed = first // self.piece * self.piece
        return self._checked_pieces(first // self.piece, -(-stop // self.piece))[first - passed : stop - passed]

    def read(self) -> Array:
        return self.rows(0, self.shape[0])

    def stream(self, first: int, stop: int) -> Iterator[Array]:
        """Read a range of rows, a few megabytes at a time."""
        step = self.piece * max(1, _STREAMED_BYTES // (self.piece * row_bytes(self.dtype, self.shape)))
        for begin, end in itertools.pairwise([first, *range((first // step + 1) * step, stop, step), stop]):
            yield self.rows(begin, end)

    def take(self, rows: Array) -> Array:
        """Read some rows, in any order, and little besides them."""
        first, stop = int(rows.min()), int(rows.max()) + 1
        if stop - first <= 2 * len(rows) + 2 * (self.piece - 1):
            span = self.rows(first, stop)
            return span if len(span) == len(rows) and (rows[1:] > rows[:-1]).all() else span.take(rows - first, axis=0)
        rows = rows.astype(np.int64)
        pieces, place = np.unique(rows // self.piece, return_inverse=True)
        runs = np.split(pieces, np.flatnonzero(np.diff(pieces) > 1) + 1)
        joined = np.concatenate([self._checked_pieces(int(run[0]), int(run[-1]) + 1) for run in runs], dtype=self.dtype)
        return np.asarray(joined.take(place * self.piece + rows % self.piece, axis=0))

    def verify(self, largest: float = math.inf) -> None:
        """Raise Damaged if a checksum fails. Above `largest` bytes, check only that the files are long enough."""
        if self.size <= largest:
            for _ in self.stream(0, self.shape[0]):
                pass
        else:
            for end in self._span_starts[1:]:
                self._fill(np.empty(1, np.uint8), end - 1)


def split_ragged(rows: Array, written: int) -> tuple[Array, Array]:
    """Split packed states into their places and their bytes, which will follow the `written` bytes so far."""
    packed = (without_clock(rows) if rows.dtype.names else rows)[:, 0]
    places = np.zeros(len(rows), [*_PLACE, ("time", "<f8")] if rows.dtype.names else _PLACE)
    places["length"] = list(map(len, packed))
    places["first"] = written + np.cumsum(places["length"]) - places["length"]
    if rows.dtype.names:
        places["time"] = clock_of(rows)
    return places, np.frombuffer(b"".join(packed), np.uint8)


def join_ragged(places: Array, data: Column) -> Array:
    """Put packed states together again from their places and the column of their bytes."""
    low, high = int(places["first"].min()), int((places["first"] + places["length"]).max())
    packed = data.rows(low, high)
    spans = zip((places["first"] - low).tolist(), places["length"].tolist(), strict=True)
    rows = np.array([[packed[first : first + length].tobytes()] for first, length in spans], object)
    return at_time(in_records(rows), places["time"]) if "time" in (places.dtype.names or ()) else rows
