"""A stage in the store: one group for each batch, and once they are all there, a seal that lists them.

A batch appears by one rename, so it is there whole or not at all, and writing it twice does no harm.
"""

import errno
import json
import shutil
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.store import nodes, ragged
from farm.store.folder import Folder

_DIMENSIONS = {
    "family_tally": ("step_up", "member", "kin", "family_count"),
    "block_tally": ("step_up", "member", "block_count"),
    "edge_tally": ("edge", "edge_count"),
    "root_tally": ("member", "kin"),
    "outcome_tally": ("member", "kin", "outcome_column"),
    "root_outcomes": ("root", "step_up", "outcome"),
}
"""They differ from the result's dimensions, which xarray would make every group below it share."""


class Receipt(NamedTuple):
    """What the driver knows of a finished batch."""

    first: int
    stop: int
    rows: dict[str, int]  # of each table
    checksum: int
    tallies: dict[str, Array]
    repeatable: bool = True  # as far as its worker has seen; this is not stored

    @property
    def name(self) -> str:
        return batch_name(self.first, self.stop)


def batch_name(first: int, stop: int) -> str:
    return f"batch_{first:012d}_{stop:012d}"


def _range_of(name: str) -> tuple[int, int]:
    _, first, stop = name.split("_")
    return int(first), int(stop)


def _checksum(content: Any) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


class Writer:
    """Writes one group of tables and tallies. Used as a context, it leaves nothing behind unless committed."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._draft = folder, folder.temporary()
        self._arrays: dict[str, nodes.ArrayWriter] = {}

    def __enter__(self) -> "Writer":
        self._draft.mkdir()
        return self

    def __exit__(self, *_: object) -> None:
        for array in self._arrays.values():
            array.abandon()
        shutil.rmtree(self._draft, ignore_errors=True)

    def append(self, dimension: str, **columns: Array) -> None:
        for name, rows in columns.items():
            if not rows.size:
                continue
            if rows.dtype.hasobject:
                other = name + ragged.BYTES
                rows, data = ragged.split(rows, len(self._arrays.get(other, ())))
                self.append(f"{name}_byte", **{other: data})
            if name not in self._arrays:
                own = [dimension, *(f"{name}_{axis}" for axis in range(rows.ndim - 1))]
                self._arrays[name] = nodes.ArrayWriter(self._draft / name, _DIMENSIONS.get(name, own), rows)
            self._arrays[name].append(rows)

    def commit(self, tallies: dict[str, Array], along: str = "walker") -> None:
        """If another task has committed the same group, that one stays."""
        numbers = {name: value.item() for name, value in tallies.items() if not value.ndim}
        arrays = {name: value for name, value in tallies.items() if value.ndim}
        self.append(along, **arrays)
        entries = {name: array.finish() for name, array in self._arrays.items()}
        content = {"arrays": entries, "tallies": [name for name in arrays if name in entries], "numbers": numbers}
        (self._draft / nodes.METADATA).write_text(nodes.group_text(content | {"checksum": _checksum(content)}))
        try:
            self._draft.rename(self._folder.path)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise


def contents(folder: Folder) -> dict[str, Any]:
    """What a Writer recorded of its group."""
    content = nodes.read_attributes(folder.path)
    checksum = content.pop("checksum", None)
    if checksum != _checksum(content):
        raise nodes.Damaged(folder.path / nodes.METADATA)
    return content | {"checksum": checksum}


def verify(folder: Folder, hasty: bool = False) -> None:
    for name, entry in contents(folder)["arrays"].items():
        nodes.verify(folder.path / name, entry, hasty)


def read_tallies(folder: Folder, content: dict[str, Any]) -> dict[str, Array]:
    arrays = {name: ragged.read(folder.path, content["arrays"], name) for name in content["tallies"]}
    return arrays | {name: np.array(value) for name, value in content["numbers"].items()}


class StageFolder(NamedTuple):
    """A group of batches that together cover a range of work once."""

    folder: Folder

    def writer(self, first: int, stop: int) -> Writer:
        return Writer(self.folder / batch_name(first, stop))

    def receipt(self, first: int, stop: int) -> Receipt:
        folder = self.folder / batch_name(first, stop)
        content = contents(folder)
        tables = (entry for name, entry in content["arrays"].items() if name not in content["tallies"])
        rows = {entry["along"]: entry["shape"][0] for entry in tables}
        return Receipt(first, stop, rows, content["checksum"], read_tallies(folder, content))

    def sealed(self) -> list[dict[str, Any]] | None:
        attributes = self.folder.attributes() or {}
        batches: list[dict[str, Any]] | None = attributes.get("batches")
        return batches if attributes.get("checksum") == _checksum(batches) else None

    def recover(self) -> tuple[list[Receipt], list[tuple[int, int]]]:
        """The sound batches, and the ranges of those that were damaged. Damaged and overlapping ones are removed."""
        sealed = self.sealed()
        present = {name for name in self.folder.ensure().children() if name.startswith("batch_")}
        wanted = present if sealed is None else {batch["name"] for batch in sealed}
        sound: list[Receipt] = []
        damaged = []
        for name in sorted(present | wanted):
            first, stop = _range_of(name)
            try:
                if name in wanted and (not sound or sound[-1].stop <= first):
                    verify(self.folder / name)
                    sound.append(self.receipt(first, stop))
                    continue
            except nodes.Damaged:
                damaged.append((first, stop))
            (self.folder / name).remove()
        return sound, damaged

    def matches(self, receipts: Sequence[Receipt]) -> bool:
        return self.sealed() == _listing(receipts)

    def seal(self, receipts: Sequence[Receipt]) -> None:
        # A task that outlived its driver may have added a batch since, which the new driver did not count.
        for name in set(self.folder.children()) - {receipt.name for receipt in receipts}:
            (self.folder / name).remove()
        batches = _listing(receipts)
        self.folder.write({"batches": batches, "checksum": _checksum(batches)})

    def intact(self) -> bool:
        """Whether every sealed file is there, and passes a hasty check."""
        try:
            for folder, _ in self.batches():
                verify(folder, hasty=True)
        except nodes.Damaged:
            return False
        return True

    def batches(self) -> list[tuple[Folder, dict[str, int]]]:
        """The sealed batches in order, each with the rows of its tables."""
        sealed = self.sealed()
        if sealed is None:
            raise nodes.Damaged(self.folder.path / nodes.METADATA)
        return [(self.folder / batch_name(*_range_of(batch["name"])), batch["rows"]) for batch in sealed]


def _listing(receipts: Sequence[Receipt]) -> list[dict[str, Any]]:
    return [{"name": each.name, "rows": each.rows, "checksum": each.checksum} for each in receipts]
