"""What the OpenMM and LAMMPS models share: the frame that an order function is given, and atoms for export."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.engines.hosted import HostedModel
from farm.errors import RunError
from farm.models.jit import place_of, raised_in


class Frame(NamedTuple):
    """Read-only arrays in the engine's units, with the atoms always in the same order."""

    positions: Array  # (atoms, 3), unwrapped
    velocities: Array  # (atoms, 3)
    box: Array | None  # (3, 3), a box vector to a row; None if nothing is periodic


class MolecularModel(HostedModel):
    _function: Callable[[Frame], Any] | None
    """The order parameter, unless the engine computes it."""

    @abstractmethod
    def _frame(self, state: Array) -> Frame: ...

    @abstractmethod
    def atoms(self, state: Array) -> tuple[list[str], Array, Array | None]:
        """A name for each atom, the unwrapped positions, and the box vectors or None."""

    def _completed(self, reading: Array) -> Array:
        if self._function is None:
            return reading
        locked = reading.view()
        locked.flags.writeable = False
        try:
            value = self._function(self._frame(locked))
        except Exception as error:
            raise RunError(
                f"{raised_in('The order function', error)}. It is given one frame, with the NumPy arrays "
                "frame.positions, frame.velocities and frame.box, which it must not change."
            ) from error
        number = np.asarray(value if isinstance(value, int | float | np.generic | np.ndarray) else None)
        if number.size != 1 or number.dtype.kind not in "biuf":
            raise RunError(
                f"The order function{place_of(self._function)} must return one plain number, not {value!r:.80}."
            )
        reading[0] = number.item()
        return reading
