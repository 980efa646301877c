"""A store: the manifest at its root, the driver's record, the units, and the result for plain xarray."""

import json
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.records.design import Unit
from farm.store import groups, legacy, lock, nodes, results
from farm.store.folder import Folder, disk_errors
from farm.store.manifest import Manifest, RunManifest, attributes_from, manifest_from
from farm.store.units import UnitFolder

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 4
"""`legacy` reads the earlier ones."""
_FORMAT_KEY = "ffs_farm_format"
_RESULT_KEY = "result_arrays"
_CHECKED_KEY, _CHECKSUM_KEY = "manifest_keys", "manifest_checksum"
_DRIVER = "driver"
_PILOT = re.compile(r"pilot_(climb\d?|forecast\d|survey|timing|\d)")
OWN_GROUP = re.compile(
    rf"blocks_\d{{6,}}_\d{{6,}}|{_PILOT.pattern}|calibration|warming|survey|runs|broken_trial|{_DRIVER}"
)
"""Matched whole, so that a user's folder with a like name is never removed."""
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini"}


def _checksum(attributes: dict[str, Any]) -> int:
    """Of the manifest alone, so that a user may add attributes."""
    return nodes.checksum_of(json.loads(json.dumps([attributes.get(name) for name in attributes[_CHECKED_KEY]])))


def _is_sound(attributes: dict[str, Any]) -> bool:
    """Whether a manifest matches its checksum. One that has none, as in format 1, is taken to be sound."""
    if not attributes.keys() & {_CHECKED_KEY, _CHECKSUM_KEY}:
        return True
    return attributes.keys() >= {_FORMAT_KEY, _CHECKED_KEY} and attributes.get(_CHECKSUM_KEY) == _checksum(attributes)


def _root_text(attributes: dict[str, Any], **more: Any) -> str:
    return nodes.group_text(attributes | {_CHECKSUM_KEY: _checksum(attributes)}, **more)


class Store:
    """The folder of one run, or of a study whose runs are stores inside it."""

    def __init__(self, path: str | os.PathLike[str], scratch: Path | None = None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"A store is given by its folder, the out= of farm.run, not by a {type(path).__name__}.")
        self.path = Path(path).expanduser().absolute()
        self.root = Folder(self.path, scratch or self.files / "scratch")

    @property
    def files(self) -> Path:
        """For what is not Zarr: the lock, job scripts and logs. It is an empty array, which Zarr does not list."""
        return self.path / _DRIVER / "files"

    @property
    def _spare(self) -> Folder:
        """A copy of the manifest, which is the one thing that could not be computed again."""
        return self.root / _DRIVER / "manifest"

    def _attributes(self) -> dict[str, Any]:
        found = (folder.attributes() for folder in (self.root, self._spare))
        return next((each for each in found if each and _is_sound(each)), {})

    def manifest(self) -> Manifest:
        """Raises InputError unless this is a store that this version can read."""
        attributes = self._attributes()
        if _FORMAT_KEY not in attributes:
            if (self.path / nodes.METADATA).exists() and self.files.exists():
                raise InputError(
                    f"{self.path / nodes.METADATA} is damaged, and it held the run's settings. Restore it from a "
                    "backup. To start afresh, choose another --out, or delete the whole folder."
                )
            found = "is not a store of ffs-farm" if self.path.exists() else "does not exist"
            raise InputError(f"{self.path} {found}. Give the folder that `farm run` wrote (its --out).")
        if not isinstance(attributes[_FORMAT_KEY], int) or attributes[_FORMAT_KEY] > FORMAT:
            raise InputError(
                f"{self.path} has store format {attributes[_FORMAT_KEY]}, and this version of ffs-farm reads up to "
                f"{FORMAT}. Upgrade ffs-farm, or choose another folder."
            )
        return manifest_from(attributes if attributes[_FORMAT_KEY] == FORMAT else legacy.upgraded(attributes))

    def run_manifest(self) -> RunManifest:
        if not isinstance(manifest := self.manifest(), RunManifest):
            raise InputError(f"{self.path} holds a study, not one run. Give one of the stores in its folder `runs`.")
        return manifest

    def existing(self) -> Manifest | None:
        """The manifest, or None if a new run may start here. Raises InputError if the folder is someone else's."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file. Give a new or empty folder for the store.")
        names = set(os.listdir(self.path)) - _LITTER if self.path.is_dir() else set()
        ours = self.files.is_dir()
        if _FORMAT_KEY in self._attributes() or (nodes.METADATA in names and ours):
            return self.manifest()
        # Killed while it was being made, a store has nothing but the folders down to its scratch.
        begun = names == {_DRIVER} and not os.listdir(self.path / _DRIVER)
        self._refuse_strangers(names if not (ours or begun) else self._strangers(names))
        return None

    @property
    def _result_arrays(self) -> list[str]:
        """Named before they are written, so that whatever a user has added beside them is never removed."""
        return list(self._attributes().get(_RESULT_KEY, ()))

    def _strangers(self, names: set[str]) -> set[str]:
        def ours(name: str) -> bool:
            group = bool(OWN_GROUP.fullmatch(name)) and (self.path / name).is_dir()
            return name == nodes.METADATA or group or name in self._result_arrays

        return {name for name in names - _LITTER if not ours(name)}

    def _refuse_strangers(self, names: set[str]) -> None:
        if names:
            raise InputError(
                f"{self.path} holds other files ({', '.join(sorted(names)[:3])}), so it is left untouched. "
                "Give a new or empty folder for the store."
            )

    def prepare_files(self) -> None:
        try:
            self.root.scratch.mkdir(parents=True, exist_ok=True)
            nodes.hide(self.files)
            (self.root / _DRIVER).ensure()
        except OSError as error:
            raise InputError(f"Cannot write to {self.path}: {error.strerror}. Choose another --out.") from None

    @contextmanager
    def claim(self, overwrite: bool = False) -> Iterator[lock.Claim]:
        """Become the store's only driver."""
        if self.existing() is not None and overwrite:
            self._refuse_strangers(self._strangers(set(os.listdir(self.path))))
        self.prepare_files()
        with lock.claim(self.root / _DRIVER, self.files / "lock") as held, disk_errors(self.path):
            for leftover in self.root.scratch.iterdir():
                shutil.rmtree(leftover, ignore_errors=True) if leftover.is_dir() else leftover.unlink(missing_ok=True)
            if overwrite or self.existing() is None:
                self._withdraw_result(self._result_arrays)
                self._spare.remove()
                (self.path / nodes.METADATA).unlink(missing_ok=True)
                for name in set(self.root.children()) - {_DRIVER}:
                    (self.root / name).remove()
            yield held

    def lack_of_room(self, size: float) -> str | None:
        """The end of a sentence, if so many more bytes do not fit."""
        free = shutil.disk_usage(next(each for each in (self.path, *self.path.parents) if each.exists())).free
        return f"{size / 1e9:,.3g} GB, and {self.path} has {free / 1e9:,.3g} GB free" if size > free else None

    def driver(self) -> dict[str, Any]:
        """The record of the last driver."""
        return (self.root / _DRIVER).attributes() or {}

    def save(self, manifest: Manifest) -> None:
        self._update(attributes_from(manifest) | {_FORMAT_KEY: FORMAT})

    @contextmanager
    def editing(self) -> Iterator[RunManifest]:
        """A run's manifest, which is saved afterwards."""
        yield (manifest := self.run_manifest())
        self.save(manifest)

    def _update(self, changes: dict[str, Any]) -> None:
        """Change the root's attributes and their spare copy, and withdraw the result, which may no longer hold."""
        attributes: dict[str, Any] = self._attributes() | changes
        attributes[_CHECKED_KEY] = sorted({*attributes.get(_CHECKED_KEY, ()), *changes})
        text = _root_text(attributes)
        self.root.write_text(text, durable=True)
        (self.root / _DRIVER).ensure()
        self._spare.write_text(text)
        self._withdraw_result(attributes.get(_RESULT_KEY, []))

    def _withdraw_result(self, names: list[str]) -> None:
        for name in set(names) & set(self.root.children()) if names else ():
            (self.root / name).remove()

    def part(self, name: str) -> UnitFolder:
        """A group for work that is not in the estimate: "calibration", or one of the pilot's."""
        assert OWN_GROUP.fullmatch(name)
        return UnitFolder(self.root / name)

    def remove_pilot(self) -> None:
        for name in filter(_PILOT.fullmatch, self.root.children()):
            (self.root / name).remove()

    def remove_unfinished_preparation(self, manifest: RunManifest) -> None:
        """Remove the stages of preparation whose conclusion the manifest does not have yet."""
        self.remove_pilot()
        for name in ("calibration", "survey") if manifest.calibration else ("calibration", "survey", "warming"):
            (self.root / name).remove()

    def unit(self, unit: Unit) -> UnitFolder:
        return UnitFolder(self.root / f"blocks_{unit.first:06d}_{unit.first + unit.blocks:06d}")

    def run(self, name: str) -> "Store":
        """One run of a study."""
        return Store((self.root / "runs").path / name, self.root.scratch)

    def finished_units(self, manifest: RunManifest) -> list[Unit]:
        return [unit for unit in manifest.units if self.unit(unit).summarised]

    def summary(self, manifest: RunManifest) -> dict[str, Array]:
        """The summaries of the finished blocks, end to end; empty if there are none."""
        found = [self.unit(unit).summary() for unit in self.finished_units(manifest)]
        return {name: np.concatenate([each[name] for each in found]) for name in found[0]} if found else {}

    def save_broken(self, state: Array, **numbers: int) -> None:
        folder = self.root / "broken_trial"
        folder.remove()
        groups.write(folder, {"state": state[None]} | {name: np.array(n) for name, n in numbers.items()}, "trial")

    def broken(self) -> dict[str, Array] | None:
        folder = self.root / "broken_trial"
        return groups.read(folder.path).tallies() if folder.path.exists() else None

    def write_result(self, result: "xr.Dataset") -> None:
        """Put a Dataset at the root, for readers without ffs-farm."""
        self._update({_RESULT_KEY: sorted({*self._result_arrays, *map(str, result.variables)})})
        results.write_arrays(self.root, result)
        index = results.consolidated(self.root)
        self.root.write_text(_root_text(self._attributes() | result.attrs, **index), durable=True)
