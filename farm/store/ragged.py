"""Columns of packed states, whose rows are bytes of any length. Other columns pass through unchanged.

Such a column is two arrays: NAME says where each row lies in NAME_bytes, and has its time if it has a clock.
"""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from farm.arrays import Array
from farm.models.clock import at_time, clock_of, in_records, without_clock
from farm.store import nodes

BYTES = "_bytes"
_PLACE = [("first", "<i8"), ("length", "<i8")]


def split(rows: Array, written: int) -> tuple[Array, Array]:
    """The two arrays' new rows, when the second has so many already."""
    packed = (without_clock(rows) if rows.dtype.names else rows)[:, 0]
    places = np.zeros(len(rows), _PLACE + [("time", "<f8")] * bool(rows.dtype.names))
    places["length"] = list(map(len, packed))
    places["first"] = written + np.cumsum(places["length"]) - places["length"]
    if rows.dtype.names:
        places["time"] = clock_of(rows)
    return places, np.frombuffer(b"".join(packed), np.uint8)


def _joined(places: Array, data: Array) -> Array:
    spans = zip(places["first"].tolist(), places["length"].tolist(), strict=True)
    rows = np.array([[data[first : first + length].tobytes()] for first, length in spans], object)
    return at_time(in_records(rows), places["time"]) if "time" in (places.dtype.names or ()) else rows


def read(folder: Path, arrays: Mapping[str, nodes.Entry], name: str) -> Array:
    """A whole column of a group, checked."""
    found = nodes.read(folder / name, arrays[name])
    return (
        _joined(found, nodes.read(folder / (name + BYTES), arrays[name + BYTES])) if name + BYTES in arrays else found
    )


def verify(folder: Path, arrays: Mapping[str, nodes.Entry], name: str, hasty: bool) -> None:
    for each in arrays.keys() & {name, name + BYTES}:
        nodes.verify(folder / each, arrays[each], hasty)


def take(folder: Path, arrays: Mapping[str, nodes.Entry], name: str, rows: Array) -> Array:
    found = nodes.take(folder / name, arrays[name], rows)
    return (
        _joined(found, nodes.mapped(folder / (name + BYTES), arrays[name + BYTES])) if name + BYTES in arrays else found
    )
