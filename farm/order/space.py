"""Positions and vectors in open, periodic and tilted boxes."""

import itertools
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError

_NEAR_IMAGES = np.array(list(itertools.product((0, -1, 1), repeat=3)), float)
_JUMP = 0.25
"""The share of the box between two atoms in a row at which a group may have been cut. No bond is so long."""
_TIGHTER = 0.9
"""How much joining must shrink a group's mean square radius. That of a slab across the box stays the same."""


def positions_of(frame: Any, atoms: tuple[int, ...]) -> Array:
    if max(atoms) >= len(frame.positions):
        raise InputError(f"there is no atom {max(atoms)}: they count from 0 to {len(frame.positions) - 1}")
    return np.asarray(frame.positions[list(atoms)])


def periodic_axes(frame: Any) -> Array:
    return np.array([False] * 3 if frame.box is None else frame.periodic)


def times(rows: Array, matrix: Array) -> Array:
    """Multiply rows by a matrix, without `@`, whose rounding depends on the processor."""
    return np.asarray((rows[..., None] * matrix).sum(axis=-2))


def fractions_of(vectors: Array, box: Array) -> Array:
    """Express vectors as multiples of the three box vectors."""
    duals = np.cross(box[[1, 2, 0]], box[[2, 0, 1]])
    return times(vectors, duals.T / (duals[0] * box[0]).sum())


def shortest(vectors: Array, frame: Any) -> Array:
    """Find the nearest periodic image of each vector. In a tilted box, it may lie beside the one rounding finds."""
    if not (periodic := periodic_axes(frame)).any():
        return vectors
    shifts = (np.rint(fractions_of(vectors, frame.box))[:, None] + _NEAR_IMAGES) * periodic
    images = vectors[:, None] - times(shifts, frame.box)
    return np.asarray(images[np.arange(len(vectors)), (images**2).sum(axis=2).argmin(axis=1)])


def centre(frame: Any, atoms: tuple[int, ...]) -> Array:
    """Find the mean position of a group, with any pieces that lie in other images of the box put back together."""
    positions = positions_of(frame, atoms)
    if len(atoms) > 1 and frame.box is not None:
        hops = np.diff(positions, axis=0)
        # The first test spares a small group the cost of the second.
        if abs(hops).max() > _JUMP / 2 * abs(frame.box.diagonal()).min():
            cuts = np.asarray(abs(fractions_of(hops, frame.box)).max(axis=1) > _JUMP)
            positions = _joined(positions, cuts, frame)
    return np.asarray(positions.mean(axis=0))


def _joined(positions: Array, cuts: Array, frame: Any) -> Array:
    """Move each piece between the `cuts` to its image nearest the largest piece, if that makes the group tighter."""
    if not cuts.any():
        return positions
    firsts = np.flatnonzero(np.append(True, cuts))
    sizes = np.diff(firsts, append=len(positions))
    centres = np.add.reduceat(positions, firsts) / sizes[:, None]
    apart = centres - centres[sizes.argmax()]
    joined = positions + np.repeat(shortest(apart, frame) - apart, sizes, axis=0)
    return np.asarray(joined if joined.var(axis=0).sum() < _TIGHTER * positions.var(axis=0).sum() else positions)
