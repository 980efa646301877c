"""What the OpenMM and LAMMPS models share: the frame that the user's functions are given, and atoms for export."""

from abc import abstractmethod
from typing import NamedTuple

from farm.arrays import Array
from farm.engines.hosted import HostedModel


class Frame(NamedTuple):
    """Read-only arrays in the engine's units, with the atoms always in the same order."""

    positions: Array  # (atoms, 3), unwrapped
    velocities: Array  # (atoms, 3)
    box: Array | None  # (3, 3), a box vector to a row; None if nothing is periodic


class MolecularModel(HostedModel):
    _viewed = "one frame, with the read-only NumPy arrays frame.positions, frame.velocities and frame.box"

    @abstractmethod
    def _frame(self, state: Array) -> Frame: ...

    @abstractmethod
    def atoms(self, state: Array) -> tuple[list[str], Array, Array | None]:
        """A name for each atom, the unwrapped positions, and the box vectors or None."""

    def _view(self, state: Array) -> Frame:
        locked = state.view()
        locked.flags.writeable = False
        return self._frame(locked)
