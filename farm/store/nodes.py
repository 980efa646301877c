"""Zarr version 3 groups and arrays, written straight to their files.

zarr-python needs a few milliseconds for each array, all of it under the GIL, and cannot add to a chunk. A batch has
ten arrays and may take a few milliseconds in all, so batches use this instead. Each array is one uncompressed chunk
with a CRC-32C: it can be streamed out, and any rows can be read without the rest.
"""

import ast
import contextlib
import functools
import json
import math
import os
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from farm.arrays import Array
from farm.errors import RunError

METADATA = "zarr.json"
_SMALL_CHUNK = 2**20
_PARSING = threading.Lock()  # Python 3.11's parser is not safe in two threads at once
Entry = dict[str, Any]
"""What a group records of each of its arrays: dtype, shape, first dimension and checksum."""


class Damaged(RunError):
    """A file of the store is missing, cut short or altered."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} is missing or damaged. Delete what is left of that file, and resume the run with the "
            "command that began it: that redoes what was lost."
        )


def group_text(attributes: dict[str, Any], **more: Any) -> str:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes, **more})


def read_attributes(group: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((group / METADATA).read_bytes())["attributes"])
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        raise Damaged(group / METADATA) from None


def _as_stored(dtype: np.dtype[Any], shape: Sequence[int]) -> tuple[str, list[int]]:
    """Types that Zarr has no name for, such as records, appear as their bytes."""
    plain = dtype.kind in "biufc" and dtype.itemsize <= 8 * (1 + (dtype.kind == "c")) and dtype.str[0] != ">"
    return (dtype.name, list(shape)) if plain else ("uint8", [*shape, dtype.itemsize])


def array_text(dtype: np.dtype[Any], shape: Sequence[int], dimensions: Sequence[str], **attributes: Any) -> str:
    name, shape = _as_stored(dtype, shape)
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [max(1, size) for size in shape]}},
        "chunk_key_encoding": {"name": "v2", "configuration": {"separator": "."}},
        "fill_value": False if name == "bool" else [0, 0] if name.startswith("complex") else 0,
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}],
        "dimension_names": [*dimensions, "byte"][: len(shape)],
        "attributes": attributes,
    }
    return json.dumps(metadata)


def _dtype(entry: Entry) -> np.dtype[Any]:
    return _parsed(entry["dtype"])


@functools.cache
def _parsed(description: str) -> np.dtype[Any]:
    with _PARSING:
        dtype = descr_to_dtype(ast.literal_eval(description))
    if dtype.hasobject:
        raise RunError("The store claims to hold Python objects, which no run writes. It cannot be trusted.")
    return dtype


def _chunk(folder: Path, dtype: np.dtype[Any], shape: Sequence[int]) -> Path:
    return folder / ".".join("0" * max(1, len(_as_stored(dtype, shape)[1])))


def write(folder: Path, values: Array, dimensions: Sequence[str], attributes: dict[str, Any]) -> None:
    """A whole array, of any number of dimensions."""
    folder.mkdir()
    if data := values.tobytes():
        _chunk(folder, values.dtype, values.shape).write_bytes(data + google_crc32c.value(data).to_bytes(4, "little"))
    (folder / METADATA).write_text(array_text(values.dtype, values.shape, dimensions, **attributes))


class ArrayWriter:
    """Streams rows into an array."""

    def __init__(self, folder: Path, dimensions: Sequence[str], like: Array) -> None:
        self._folder, self._dimensions = folder, dimensions
        self._dtype, self._shape, self._checksum = like.dtype, [0, *like.shape[1:]], 0
        folder.mkdir()
        self._file = _chunk(folder, like.dtype, like.shape).open("wb")

    def append(self, rows: Array) -> None:
        data = np.ascontiguousarray(rows, self._dtype).reshape(-1).view(np.uint8)
        self._file.write(data.data)
        self._checksum = google_crc32c.extend(self._checksum, data)
        self._shape[0] += len(rows)

    def __len__(self) -> int:
        return self._shape[0]

    def finish(self) -> Entry:
        self._file.write(self._checksum.to_bytes(4, "little"))
        self._file.close()
        text = array_text(self._dtype, self._shape, self._dimensions)
        (self._folder / METADATA).write_bytes(text.encode())
        return {
            "dtype": repr(dtype_to_descr(self._dtype)),
            "shape": self._shape,
            "along": self._dimensions[0],
            "crc32c": self._checksum,
            "metadata_crc32c": google_crc32c.value(text.encode()),
        }

    def abandon(self) -> None:
        try:
            self._file.close()
        except OSError:  # a full disk fails the last flush too, and that error is already on its way
            return


def _sized(folder: Path, entry: Entry) -> Path:
    dtype = _dtype(entry)
    chunk = _chunk(folder, dtype, entry["shape"])
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        if os.stat(chunk).st_size == math.prod(entry["shape"]) * dtype.itemsize + 4:
            return chunk
    raise Damaged(chunk)


def verify(folder: Path, entry: Entry, hasty: bool) -> None:
    """Raise Damaged unless the array's files are there, with their checksums.

    A `hasty` check looks only at the end of a large chunk, which is where a write that was lost shows.
    """
    chunk = _sized(folder, entry)
    metadata = folder / METADATA
    if not metadata.is_file() or google_crc32c.value(metadata.read_bytes()) != entry["metadata_crc32c"]:
        raise Damaged(metadata)
    with chunk.open("rb") as file:
        checksum, left = 0, chunk.stat().st_size - 4
        if hasty and left > _SMALL_CHUNK:
            checksum, left, _ = entry["crc32c"], 0, file.seek(left)
        while left and (data := file.read(min(left, 2**22))):
            checksum, left = google_crc32c.extend(checksum, data), left - len(data)
        if not checksum == entry["crc32c"] == int.from_bytes(file.read(4), "little"):
            raise Damaged(chunk)


def read(folder: Path, entry: Entry) -> Array:
    """A whole array, checked."""
    chunk = _sized(folder, entry)
    data = chunk.read_bytes()[:-4]
    if google_crc32c.value(data) != entry["crc32c"]:
        raise Damaged(chunk)
    return np.frombuffer(data, _dtype(entry)).reshape(entry["shape"]).copy()


def mapped(folder: Path, entry: Entry) -> Array:
    """A whole array, of which only what is used gets read."""
    return np.asarray(np.memmap(_sized(folder, entry), _dtype(entry), "r", shape=tuple(entry["shape"])))


def take(folder: Path, entry: Entry, rows: Array) -> Array:
    """Some rows of an array. Little is read besides them."""
    chunk, dtype, (count, *shape) = _sized(folder, entry), _dtype(entry), entry["shape"]
    first, last, row_bytes = int(rows.min()), int(rows.max()), math.prod(shape) * dtype.itemsize
    if not 0 <= first <= last < count:
        raise IndexError(f"rows {first} to {last} are not all among the {count} of {folder}")
    if (last - first + 1) * row_bytes > 2 * len(rows) * row_bytes + 2**16:
        return mapped(folder, entry).take(rows, axis=0)
    # One read is cheaper than a page fault for every few rows.
    span = np.empty((last - first + 1, *shape), dtype)
    with chunk.open("rb") as file:
        file.seek(first * row_bytes)
        if file.readinto(span.reshape(-1).view(np.uint8).data) != span.nbytes:
            raise Damaged(chunk)
    return span if len(span) == len(rows) and (rows[1:] > rows[:-1]).all() else span.take(rows - first, axis=0)
