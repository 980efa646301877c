"""The part of a store that holds one unit of blocks: its stages in the order they ran, then its summary."""

from typing import NamedTuple

from farm.arrays import Array
from farm.store import batches, nodes
from farm.store.batches import StageFolder
from farm.store.folder import Folder
from farm.store.tables import Table

_SUMMARY = "summary"


class UnitFolder(NamedTuple):
    folder: Folder

    def stage(self, name: str) -> StageFolder:
        return StageFolder(self.folder / name)

    def window(self, index: int) -> StageFolder:
        """A window of the basin run. The equilibration's count down to the first, which is 0."""
        return self.stage(f"window_{index:05d}" if index >= 0 else f"equilibration_{-index:05d}")

    def interface(self, index: int) -> StageFolder:
        """FFS: the trials to an interface, and the points that they reached."""
        return self.stage(f"interface_{index:04d}")

    @property
    def trees(self) -> StageFolder:
        """BG and RB: the trials and points of all interfaces."""
        return self.stage("trees")

    def _count(self, prefix: str) -> int:
        return sum(name.startswith(prefix) for name in self.folder.children())

    def windows(self) -> range:
        """The indices of the windows that are there."""
        return range(-self._count("equilibration_"), self._count("window_"))

    def crossings(self, windows: int, hasty: bool = False) -> Table:
        """The collection at the first interface."""
        return Table([self.window(index) for index in range(windows)], "point", hasty)

    def remove_stages(self, keep: list[StageFolder]) -> None:
        kept = {stage.folder.path.name for stage in keep} | {_SUMMARY}
        for name in set(self.folder.children()) - kept:
            (self.folder / name).remove()

    def write_summary(self, summary: dict[str, Array], stages: list[StageFolder]) -> None:
        """Mark the unit done. From then on it is intact only while it has these stages."""
        self.folder.write({"stages": [stage.folder.path.name for stage in stages]})
        with batches.Writer(self.folder / _SUMMARY) as writer:
            writer.commit(summary, along="member")

    @property
    def summarised(self) -> bool:
        return (self.folder / _SUMMARY).path.exists()

    def summary(self) -> dict[str, Array]:
        return batches.read_tallies(self.folder / _SUMMARY, batches.contents(self.folder / _SUMMARY))

    def intact(self) -> bool:
        """Whether the unit is done, with nothing lost since."""
        try:
            batches.verify(self.folder / _SUMMARY)
            return all(self.stage(name).intact() for name in nodes.read_attributes(self.folder.path)["stages"])
        except (nodes.Damaged, KeyError):
            return False

    def reopen(self) -> None:
        (self.folder.ensure() / _SUMMARY).remove()
