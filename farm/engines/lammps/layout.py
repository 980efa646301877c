"""A LAMMPS state as one row of numbers.

It is λ, the timestep, the box (lower and upper corner, xy, yz, xz), and then a row for each atom, by ID: position,
velocity, image flags, type, force, and whatever else its atom style can change. Where that is not enough, the length
of a restart file and its bytes follow. Last come the variables that the formulas of A and B use.
"""

from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import RunError

HEADER = 11
POSITIONS, VELOCITIES, IMAGES, TYPE, FORCES = slice(0, 3), slice(3, 6), slice(6, 9), 9, slice(10, 13)
CHARGE = 13
"""If the atom style has one."""
_BYTES = 6
"""Of a restart file go into one whole number. As raw bits, some would read as NaN."""


class Snapshot(NamedTuple):
    step: int
    box: list[float]
    rows: Array
    restart: bytes = b""

    @property
    def vectors(self) -> Array:
        low_x, low_y, low_z, x, y, z, xy, yz, xz = self.box
        return np.array([[x - low_x, 0, 0], [xy, y - low_y, 0], [xz, yz, z - low_z]])

    @property
    def unwrapped(self) -> Array:
        rows, box = self.rows, self.vectors
        # Not a matrix product, whose rounding depends on the processor.
        return np.asarray(rows[:, POSITIONS] + rows[:, 6:7] * box[0] + rows[:, 7:8] * box[1] + rows[:, 8:9] * box[2])


class StateLayout(NamedTuple):
    atoms: int
    width: int
    capacity: int  # bytes for a restart file, or 0 if trials are restored in place

    @property
    def _rows_end(self) -> int:
        return HEADER + self.atoms * self.width

    def _restart_numbers(self, restart: bytes) -> Array:
        """Encode a restart file as whole numbers: its length, and then its bytes, padded to the capacity."""
        if len(restart) > self.capacity:
            raise RunError(
                f"LAMMPS's restart data have grown to {len(restart):,} bytes, and a state has room for "
                f"{self.capacity:,}. Something in the script piles up data, such as a history-dependent bias."
            )
        numbers = np.zeros((-(-self.capacity // _BYTES), 8), np.uint8)
        numbers[:, :_BYTES] = np.frombuffer(restart.ljust(len(numbers) * _BYTES, b"\0"), np.uint8).reshape(-1, _BYTES)
        return np.append(len(restart), numbers.view("<i8"))

    def packed(self, snapshot: Snapshot, order: float, watched: list[float]) -> Array:
        restart = self._restart_numbers(snapshot.restart) if self.capacity else ()
        return np.concatenate(([order, snapshot.step, *snapshot.box], snapshot.rows, restart, watched), axis=None)

    def without_restart(self, state: Array) -> Snapshot:
        """Unpack the step, box and atoms of a state, and skip its restart file."""
        return Snapshot(int(state[1]), state[2:HEADER].tolist(), state[HEADER : self._rows_end].reshape(self.atoms, -1))

    def unpacked(self, state: Array) -> Snapshot:
        if not self.capacity:
            return self.without_restart(state)
        size, numbers = int(state[self._rows_end]), state[self._rows_end + 1 :]
        data = numbers[: -(-size // _BYTES)].astype("<i8").view(np.uint8).reshape(-1, 8)[:, :_BYTES]
        return self.without_restart(state)._replace(restart=data.tobytes()[:size])
