"""An ASE state as one row of numbers: λ, the step count, the cell, the positions and the momenta."""

from typing import Any

import numpy as np

from farm.arrays import Array


def packed(step: int, atoms: Any) -> Array:
    return np.concatenate(([0.0, step], atoms.cell.array, atoms.positions, atoms.get_momenta()), axis=None)


def unpacked(state: Array) -> tuple[int, Array, Array, Array]:
    positions, momenta = state[11:].reshape(2, -1, 3)
    return int(state[1]), state[2:11].reshape(3, 3), positions, momenta
