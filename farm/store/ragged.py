"""Columns of packed states, whose rows are bytes of any length.

Such a column is two arrays: NAME says where each row lies in NAME_bytes, and has its time if it has a clock.
"""

import numpy as np

from farm.arrays import Array
from farm.configurations.clock import at_time, clock_of, in_records, without_clock
from farm.store.columns import Column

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


def joined(places: Array, data: Array | Column) -> Array:
    low, high = int(places["first"].min()), int((places["first"] + places["length"]).max())
    found = data.rows(low, high) if isinstance(data, Column) else data[low:high]
    spans = zip((places["first"] - low).tolist(), places["length"].tolist(), strict=True)
    rows = np.array([[found[first : first + length].tobytes()] for first, length in spans], object)
    return at_time(in_records(rows), places["time"]) if "time" in (places.dtype.names or ()) else rows
