"""A small Zarr group that is written whole, with checksums: a unit's summary, or a batch of formats 1 and 2."""

import errno
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import Damaged
from farm.store import nodes
from farm.store.batches import Batch, rows_of
from farm.store.columns import BYTES_SUFFIX, ByteRange, Column, row_bytes, split_ragged
from farm.store.folder import Folder


def write(folder: Folder, values: dict[str, Array], along: str) -> None:
    """Write `values` as a group that appears in one step. If another task has written it, that one stays."""
    draft, entries = folder.temporary(), {}

    def add(name: str, dimension: str, rows: Array) -> None:
        dimensions = [dimension, *(f"{name}_{axis}" for axis in range(rows.ndim - 1))]
        sums = zip(("crc32c", "metadata_crc32c"), nodes.write(draft / name, rows, dimensions, {}), strict=True)
        entries[name] = {"dtype": nodes.dtype_text(rows.dtype), "shape": rows.shape, "along": dimension} | dict(sums)

    draft.mkdir()
    try:
        arrays = {name: rows for name, rows in values.items() if rows.ndim and rows.size}
        for name, rows in arrays.items():
            if rows.dtype.hasobject:
                rows, data = split_ragged(rows, 0)
                add(name + BYTES_SUFFIX, f"{name}_byte", data)
            add(name, along, rows)
        numbers = {name: value.item() for name, value in values.items() if not value.ndim}
        content = {"arrays": entries, "tallies": list(arrays), "numbers": numbers}
        (draft / nodes.METADATA).write_text(nodes.group_text(content | {"checksum": nodes.checksum_of(content)}))
        draft.rename(folder.path)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _checked_attributes(path: Path) -> dict[str, Any]:
    content = nodes.read_attributes(path)
    if (checksum := content.pop("checksum", None)) != nodes.checksum_of(content):
        raise Damaged(path / nodes.METADATA)
    return content | {"checksum": checksum}


def read(path: Path) -> Batch:
    content, columns = _checked_attributes(path), {}
    for name, entry in content["arrays"].items():
        dtype, shape = nodes.parsed_dtype(entry["dtype"]), tuple(entry["shape"])
        span = ByteRange(nodes.chunk_file(path / name, dtype, shape), 0, shape[0] * row_bytes(dtype, shape))
        columns[name] = Column(dtype, shape, entry["along"], [span], shape[0], [entry["crc32c"]])
    counted, numbers = tuple(content["tallies"]), {name: np.array(n) for name, n in content["numbers"].items()}
    return Batch(columns, content["checksum"], rows_of(columns, counted), path.stat().st_mtime_ns, numbers, counted)


def check_metadata(path: Path) -> None:
    """Raise Damaged if an array's zarr.json is altered. Only other readers need it, so `read` does not check."""
    for name, entry in _checked_attributes(path)["arrays"].items():
        nodes.check_metadata(path / name, entry["metadata_crc32c"])
