"""The part of a store that holds one unit of blocks: its stages in the order they ran, then its summary."""

import math
import shutil
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import Damaged
from farm.store import groups, legacy, nodes, packs
from farm.store.folder import Folder
from farm.store.stages import StageFolder
from farm.store.tables import Table

IDENTITY = "run"
"""The name under which a batch or a summary has the identity of its run."""
SUMMARY = "summary"
_WINDOWS = "equilibration_", "window_"
_BASIN = "interface_0000"


class UnitFolder(NamedTuple):
    folder: Folder

    def stage(self, name: str) -> StageFolder:
        """Locate a stage. The basin run's windows share a pack, so that its points are one array like the others."""
        return StageFolder(self.folder / name, self.folder / _BASIN if name.startswith(_WINDOWS) else None)

    def window(self, index: int) -> StageFolder:
        """Locate a window of the basin run. They count from 0, and those of the equilibration are negative."""
        return self.stage(f"window_{index:05d}" if index >= 0 else f"equilibration_{-index:05d}")

    def interface(self, index: int, place: int = 0) -> StageFolder:
        """Locate FFS's trials to an interface, and the points that they reached. Added portions have a `place`."""
        return self.stage(f"interface_{index:04d}" + (f"_{place}" if place else ""))

    @property
    def trees(self) -> StageFolder:
        """The stage in which BG and RB keep the trials and points of all interfaces."""
        return self.stage("trees")

    def of_job(self, stage: int | None, place: int = 0) -> StageFolder:
        """Locate the batches of a method's job, from its stage or from None for one that goes through all."""
        return self.trees if stage is None else self.interface(stage + 1, place)

    def windows(self) -> range:
        """The indices of the windows that are there."""
        pack = packs.opened(self.window(0).pack_folder.path)
        names = pack.stages if pack else self.folder.children()
        before, after = (sum(name.startswith(prefix) for name in names) for prefix in _WINDOWS)
        return range(-before, after)

    def crossings(self, windows: int) -> Table:
        """Open the points at the first interface, from the first so many windows."""
        return Table([self.window(index) for index in range(windows)], "point")

    def remove_stages(self, keep: list[StageFolder]) -> None:
        kept = {SUMMARY, *(stage.name for stage in keep), *(stage.pack_folder.path.parent.name for stage in keep)}
        for name in set(self.folder.children()) - kept:
            (self.folder / name).remove()

    def list_stages(self, stages: list[StageFolder]) -> None:
        """Record the stages that the finished unit must have to count as intact."""
        self.folder.write({"stages": [stage.name for stage in stages]})

    def write_summary(self, summary: dict[str, Array], stages: list[StageFolder], identity: int) -> None:
        """Write the unit's summary, which marks it as done."""
        self.list_stages(stages)
        groups.write(self.folder / SUMMARY, summary | {IDENTITY: np.array(identity)}, along="member")

    @property
    def summarised(self) -> bool:
        return (self.folder / SUMMARY).path.exists()

    def summary(self) -> dict[str, Array]:
        tallies = groups.read(self.folder.path / SUMMARY).tallies()
        return legacy.completed_summary({name: values for name, values in tallies.items() if name != IDENTITY})

    def is_foreign(self, identity: int) -> bool:
        """Whether the unit's summary was written by another run than that with this identity."""
        with suppress(Damaged):
            return bool(groups.read(self.folder.path / SUMMARY).counts.get(IDENTITY, 0) != identity)
        return False

    def intact(self, thorough: bool) -> bool:
        """Whether the unit is done, with nothing lost since."""
        try:
            groups.read(self.folder.path / SUMMARY).verify(math.inf)
            groups.check_metadata(self.folder.path / SUMMARY)
            return all(self.stage(name).intact(thorough) for name in nodes.read_attributes(self.folder.path)["stages"])
        except (Damaged, KeyError):
            return False

    def make_room(self) -> None:
        """Delete some of the states that `drop_states` would, in a way that needs no free space at all."""
        packed = sorted(self.folder.path.glob("*/all"))
        for pack in packed if self.summarised else packed[:-2]:
            shutil.rmtree(pack / "state", ignore_errors=True)

    def drop_states(self) -> None:
        """Delete the unit's states. An unfinished unit keeps those that it may still need."""
        if self.summarised:
            self.list_stages([])
            self.remove_stages(keep=[])
        else:
            packed = [self.folder / name / "all" for name in self.folder.children() if name.startswith("interface_")]
            for folder in packed[:-2]:
                if folder.path.exists():
                    packs.drop_tables(folder)

    def reopen(self) -> None:
        """Delete the unit's summary, so that it counts as unfinished again."""
        (self.folder.ensure() / SUMMARY).remove()
