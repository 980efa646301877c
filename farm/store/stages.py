"""A stage in the store: its batches, and once they are all there, a seal that lists them. Later they are packed."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from farm.arrays import Array
from farm.errors import Damaged
from farm.store import batches, legacy, nodes, packs
from farm.store.batches import Batch, Writer
from farm.store.folder import Folder

SMALL = 2**20
"""Unless it is thorough, a check reads only the columns up to so many bytes. The rest is checked when it is used."""
_TASKS = "tasks"


class Receipt(NamedTuple):
    """What the driver knows of a finished batch."""

    first: int
    stop: int
    rows: dict[str, int]  # of each table
    checksum: int
    tallies: dict[str, Array]
    size: int  # bytes
    repeatable: bool = True  # as far as its worker has seen; this is not stored

    @property
    def name(self) -> str:
        return _file_name("batch", self.first, self.stop)


def _file_name(kind: str, first: int, stop: int) -> str:
    return f"{kind}_{first:012d}_{stop:012d}"


def _range_of(name: str) -> tuple[int, int]:
    """Read the range of work, first and stop, from the name of a batch or a checkpoint."""
    _, first, stop = name.split("_")
    return int(first), int(stop)


def _seal_entries(receipts: Sequence[Receipt]) -> list[dict[str, Any]]:
    return [{"name": receipt.name, "rows": receipt.rows, "checksum": receipt.checksum} for receipt in receipts]


def _receipt(first: int, stop: int, batch: Batch) -> Receipt:
    size = sum(column.size for column in batch.columns.values())
    return Receipt(first, stop, batch.rows, batch.checksum, batch.tallies(), size)


class StageFolder(NamedTuple):
    """A group of batches that together cover a range of work once."""

    folder: Folder
    collection: Folder | None = None  # where its pack goes, if it shares one with other stages

    @property
    def name(self) -> str:
        return self.folder.path.name

    @property
    def pack_folder(self) -> Folder:
        return (self.collection or self.folder) / "all"

    def pack(self) -> packs.Pack | None:
        """Open the pack that holds this stage, if any. It counts, whatever files are left over beside it."""
        pack = packs.opened(self.pack_folder.path)
        return pack if pack and self.name in pack.stages else None

    def holds(self, file: Path) -> bool:
        return file.is_relative_to(self.folder.path) or file.is_relative_to(self.pack_folder.path)

    def _file(self, name: str) -> Path:
        return self.folder.path / _TASKS / name

    def _file_names(self, kind: str) -> list[str]:
        """List, sorted, the files of the stage's folder `tasks` whose names begin with this kind, such as batch."""
        tasks = self.folder.path / _TASKS
        return sorted(name for name in (os.listdir(tasks) if tasks.is_dir() else ()) if name.startswith(f"{kind}_"))

    def _loose_batches(self) -> set[str]:
        """Name the batches that lie in files or groups of their own, outside a pack."""
        return {*self._file_names("batch"), *legacy.batch_groups(self.folder)}

    def _delete(self, name: str) -> None:
        """Delete a batch or a checkpoint, whether it is a file or, as in earlier formats, a group."""
        self._file(name).unlink(missing_ok=True)
        (self.folder / name).remove()

    def _make_folders(self) -> None:
        self.folder.ensure()
        nodes.hide(self.folder.path / _TASKS)

    def writer(self, first: int, stop: int) -> Writer:
        return Writer(self._file(_file_name("batch", first, stop)), self.folder.temporary())

    def checkpoint(self, first: int, stop: int) -> Path:
        """Locate the file in which the task for this range saves its progress."""
        return self._file(_file_name("checkpoint", first, stop))

    def begun(self) -> list[tuple[int, int]]:
        """List the ranges that have a checkpoint."""
        return list(map(_range_of, self._file_names("checkpoint")))

    def _read_loose(self, name: str) -> Batch:
        try:
            return batches.read(self._file(name))
        except Damaged:
            if batch := legacy.batch_group(self.folder, name):
                return batch
            raise

    def batch(self, name: str) -> Batch:
        return pack.batch(self.name, name) if (pack := self.pack()) else self._read_loose(name)

    def has(self, first: int, stop: int) -> bool:
        return self._file(_file_name("batch", first, stop)).exists()

    def receipt(self, first: int, stop: int) -> Receipt:
        return _receipt(first, stop, self._read_loose(_file_name("batch", first, stop)))

    def sealed(self) -> list[dict[str, Any]] | None:
        """Read the seal's list of batches, or return None if the stage has no sound seal."""
        if pack := self.pack():
            entries = pack.stages[self.name].values()
            return [{key: entry[key] for key in ("name", "rows", "checksum")} for entry in entries]
        attributes = self.folder.attributes() or {}
        listing: list[dict[str, Any]] | None = attributes.get("batches")
        return listing if attributes.get("checksum") == nodes.checksum_of(listing) else None

    def listing(self) -> list[tuple[str, dict[str, int]]]:
        """List the sealed batches in order, each with the rows of its tables."""
        if (sealed := self.sealed()) is None:
            raise Damaged(self.folder.path / nodes.METADATA)
        return [(_file_name("batch", *_range_of(batch["name"])), batch["rows"]) for batch in sealed]

    def batches(self) -> Iterator[Batch]:
        return (self.batch(name) for name, _ in self.listing())

    def finished_tallies(self) -> list[dict[str, Array]] | None:
        """Read the tallies of the stage's batches, or return None if it is not finished."""
        return None if self.sealed() is None else [batch.tallies() for batch in self.batches()]

    def steps(self) -> int:
        """Count the steps of the batches that the stage has so far, leaving out any that are damaged."""
        total = 0
        for name in pack.stages[self.name] if (pack := self.pack()) else self._loose_batches():
            with suppress(Damaged):
                total += int(self.batch(name)["spent"])
        return total

    @property
    def is_begun(self) -> bool:
        return bool(self.pack() or self.sealed() is not None or self._loose_batches() or self.begun())

    def _verified(self, name: str, thorough: bool) -> Batch:
        """Open a batch and check it, or raise Damaged. Only a `thorough` check reads its large columns."""
        batch = self.batch(name)
        batch.verify(math.inf if thorough else SMALL)
        if not self.pack():
            legacy.check_batch_group(self.folder, name)
        return batch

    def _recover_packed(self, thorough: bool, with_tables: bool) -> list[Receipt] | None:
        """Return the stage's receipts if it is in a sound pack, or else None. An unsound pack is taken apart."""
        try:
            if (pack := self.pack()) is None:
                return None
            if pack.has_tables or not with_tables:
                if self.name == next(iter(pack.stages)):
                    pack.check_for_zarr(math.inf if thorough else SMALL)
                return [_receipt(*_range_of(name), self._verified(name, thorough)) for name in pack.stages[self.name]]
        except Damaged:
            pass
        with suppress(Damaged):
            if pack := packs.opened(self.pack_folder.path):
                for name in pack.stages:
                    home = Folder(self.folder.path.with_name(name), self.folder.scratch)
                    StageFolder(home, self.collection)._unpack(pack)
        self.pack_folder.remove()
        return None

    def _unpack(self, pack: packs.Pack) -> None:
        """Seal the stage as it was, and give each sound batch its own file again."""
        self._make_folders()
        self._write_seal(self.sealed() or [])
        for name in pack.stages[self.name] if pack.has_tables else ():
            batch = pack.batch(self.name, name)
            with suppress(Damaged), self.writer(*_range_of(name)) as writer:
                for column, data in batch.tables():
                    for rows in data.stream(0, data.shape[0]):
                        writer.append(data.along, **{column: rows})
                writer.commit(batch.tallies(), like=batch, replace=True)

    def recover(self, thorough: bool = False, with_tables: bool = False) -> tuple[list[Receipt], list[tuple[int, int]]]:
        """Return the sound batches, and the ranges of damaged ones. Damaged and overlapping ones are removed.

        `with_tables` counts a batch as damaged if its tables have been dropped.
        """
        if (packed := self._recover_packed(thorough, with_tables)) is not None:
            return packed, []
        self._make_folders()
        sealed, present = self.sealed(), self._loose_batches()
        wanted = present if sealed is None else {batch["name"] for batch in sealed}
        sound: list[Receipt] = []
        damaged = []
        for name in sorted(present | wanted):
            first, stop = _range_of(name)
            try:
                if name in wanted and (not sound or sound[-1].stop <= first):
                    sound.append(_receipt(first, stop, self._verified(name, thorough)))
                    continue
            except Damaged:
                damaged.append((first, stop))
            self._delete(name)
        return sound, damaged

    def matches(self, receipts: Sequence[Receipt]) -> bool:
        return self.sealed() == _seal_entries(receipts)

    def _write_seal(self, listing: list[dict[str, Any]]) -> None:
        self.folder.write({"batches": listing, "checksum": nodes.checksum_of(listing)})

    def seal(self, receipts: Sequence[Receipt]) -> None:
        """Record that these batches make up the stage, and delete all others and the checkpoints."""
        # A task that outlived its driver may have added a batch since, which the new driver did not count.
        for name in (self._loose_batches() - {receipt.name for receipt in receipts}) | set(
            self._file_names("checkpoint")
        ):
            self._delete(name)
        self._write_seal(_seal_entries(receipts))

    def clear_away(self) -> None:
        """Delete the stage's own files, if its pack has made them needless."""
        if not self.pack():
            return
        (self.collection or self.folder).write({})
        if self.collection:
            self.folder.remove()
        for name in set(self.folder.children()) - {self.pack_folder.path.name}:
            (self.folder / name).remove()

    def intact(self, thorough: bool) -> bool:
        try:
            if (pack := self.pack()) and self.name == next(iter(pack.stages)):
                nodes.check_group(self.pack_folder.path.parent, {})
                pack.check_for_zarr(math.inf if thorough else SMALL)
            for name, _ in self.listing():
                self._verified(name, thorough)
        except Damaged:
            return False
        return True
