"""A sealed stage, read one batch at a time."""

from collections.abc import Iterator

import numpy as np

from farm.arrays import Array
from farm.store import nodes
from farm.store.batches import Stage, contents
from farm.store.folder import Folder


class Batch:
    """The columns of one batch, each read whole and checked."""

    def __init__(self, folder: Folder, rows: dict[str, int]) -> None:
        self._folder, self._content, self.rows = folder, contents(folder), rows

    def __getitem__(self, column: str) -> Array:
        """A batch leaves out the columns that would be empty."""
        entry = self._content["arrays"].get(column)
        return nodes.read(self._folder.path / column, entry) if entry else np.zeros(0, np.uint32)

    def number(self, name: str) -> int:
        return int(self._content["numbers"][name])


def batches_of(stage: Stage) -> Iterator[Batch]:
    return (Batch(folder, rows) for folder, rows in stage.batches())


def column_of(stage: Stage, column: str) -> Array:
    """A whole column of numbers."""
    parts = [part for batch in batches_of(stage) if len(part := batch[column])]
    return np.concatenate(parts) if parts else np.zeros(0, np.uint32)
