"""A batch: what one task did. It has tables, whose columns are read as they are needed, and a few tallies.

A task streams its batch into one file: the columns' bytes as they come, then a footer that says where they lie. The
file appears in one step, so it is there whole or not at all, and writing it twice does no harm.
"""

import copy
import json
import os
import shutil
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import Damaged
from farm.store import nodes
from farm.store.columns import BYTES_SUFFIX, ByteRange, Checksums, Column, as_bytes, join_ragged, split_ragged

_TRAILER = 12  # bytes: the footer's length, and its checksum


@dataclass
class Batch:
    columns: dict[str, Column]
    checksum: int  # of all that it holds: a task that repeats its bits repeats this
    rows: dict[str, int]  # of each table
    written: int  # when, in nanoseconds
    counts: dict[str, Array] = field(default_factory=dict)  # the tallies that are in memory
    counted: tuple[str, ...] = ()  # those that are among the columns

    def _joined(self, name: str, rows: Array) -> Array:
        """Return rows of a column as they were written: if they are the places of packed states, those states."""
        data = self.columns.get(name + BYTES_SUFFIX)
        return rows if data is None else join_ragged(rows, data)

    def __getitem__(self, name: str) -> Array:
        """Read a whole column or tally. One that is missing is empty, since a batch leaves those out."""
        if name in self.columns:
            return self._joined(name, self.columns[name].read())
        return self.counts.get(name, np.zeros(0, np.uint32))

    def take(self, name: str, rows: Array) -> Array:
        return self._joined(name, self.columns[name].take(rows))

    def tallies(self) -> dict[str, Array]:
        return {name: self[name] for name in self.counted} | self.counts

    def tables(self) -> Iterator[tuple[str, Column]]:
        return ((name, column) for name, column in self.columns.items() if name not in self.counted)

    def verify(self, largest: float) -> None:
        for column in self.columns.values():
            column.verify(largest)


def rows_of(columns: dict[str, Column], counted: tuple[str, ...]) -> dict[str, int]:
    """Count the rows of each table. The `counted` columns are tallies, and belong to none."""
    return {column.along: column.shape[0] for name, column in columns.items() if name not in counted}


class Writer:
    """Writes one batch file. Used as a context, it leaves nothing behind unless committed."""

    def __init__(self, file: Path, draft: Path) -> None:
        self._target, self._draft, self._size = file, draft, 0
        self._columns: dict[str, tuple[dict[str, Any], Checksums]] = {}

    def __enter__(self) -> "Writer":
        self._file = self._draft.open("ab")
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._file.close()
        except OSError:  # a full disk fails the last flush too, and that error is already on its way
            pass
        finally:
            self._draft.unlink(missing_ok=True)

    def append(self, dimension: str, **columns: Array) -> None:
        for name, rows in columns.items():
            if rows.size and rows.dtype.hasobject:
                other = name + BYTES_SUFFIX
                places, data = split_ragged(rows, self._columns[other][0]["shape"][0] if other in self._columns else 0)
                self._append_column(f"{name}_byte", other, data)
                self._append_column(dimension, name, places)
            elif rows.size:
                self._append_column(dimension, name, rows)

    def _append_column(self, dimension: str, name: str, rows: Array) -> None:
        """Write rows to the file, and note their place and checksums for the footer."""
        if name not in self._columns:
            empty = {"dtype": nodes.dtype_text(rows.dtype), "shape": [0, *rows.shape[1:]], "along": dimension}
            self._columns[name] = empty | {"spans": []}, Checksums(rows)
        entry, sums = self._columns[name]
        data, spans = as_bytes(rows.astype(nodes.parsed_dtype(entry["dtype"]), copy=False)), entry["spans"]
        self._file.write(data.data)
        sums.add(data)
        if spans and sum(spans[-1]) == self._size:
            spans[-1][1] += len(data)
        else:
            spans.append([self._size, len(data)])
        entry["shape"][0] += len(rows)
        self._size += len(data)

    def copy(self, draft: Path) -> "Writer":
        """Make a second writer, with its own `draft`, that has all that was appended so far."""
        self._file.flush()
        shutil.copyfile(self._draft, draft)
        other = Writer(self._target, draft)
        other._size, other._columns = self._size, copy.deepcopy(self._columns)
        return other

    def commit(self, tallies: dict[str, Array], *, like: Batch | None = None, replace: bool = False) -> None:
        """Add the tallies and the footer, and put the file in place.

        A file that another task has committed stays, unless this is to `replace` it. A copy takes its checksum and time
        from the batch that it is `like`.
        """
        self.append("tally", **{name: value for name, value in tallies.items() if value.ndim})
        numbers = {name: value.item() for name, value in tallies.items() if not value.ndim}
        columns = {name: entry | {"piece": own.piece, "sums": own.sums} for name, (entry, own) in self._columns.items()}
        held = numbers, {name: [entry["dtype"], entry["shape"], entry["sums"]] for name, entry in columns.items()}
        checksum, written = (like.checksum, like.written) if like else (nodes.checksum_of(held), time.time_ns())
        footer = json.dumps({"columns": columns, "numbers": numbers, "checksum": checksum, "written": written}).encode()
        self._file.write(footer + len(footer).to_bytes(8, "little") + zlib.crc32(footer).to_bytes(4, "little"))
        self._file.close()
        try:
            self._draft.replace(self._target) if replace else self._target.hardlink_to(self._draft)
        except OSError:
            # Some file systems have no links.
            if replace or not self._target.exists():
                self._draft.replace(self._target)


def _read_footer(path: Path) -> dict[str, Any]:
    with nodes.reading(path) as file:
        end = file.seek(max(0, file.seek(0, os.SEEK_END) - _TRAILER))
        trailer = file.read()
        length = min(int.from_bytes(trailer[:8], "little"), end)
        file.seek(end - length)
        footer = file.read(length)
    if not footer or zlib.crc32(footer) != int.from_bytes(trailer[8:], "little"):
        raise Damaged(path)
    return dict(json.loads(footer))


def read(path: Path) -> Batch:
    footer, columns = _read_footer(path), {}
    for name, entry in footer["columns"].items():
        dtype, spans = nodes.parsed_dtype(entry["dtype"]), [ByteRange(path, *span) for span in entry["spans"]]
        columns[name] = Column(dtype, tuple(entry["shape"]), entry["along"], spans, entry["piece"], entry["sums"])
    counted = tuple(name for name, column in columns.items() if column.along == "tally")
    numbers = {name: np.array(value) for name, value in footer["numbers"].items()}
    return Batch(columns, footer["checksum"], rows_of(columns, counted), footer["written"], numbers, counted)
