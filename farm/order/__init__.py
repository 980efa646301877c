"""Ready order parameters and features, for every MD engine.

Each function here returns a function of a frame, which serves as `order`, in a list of `features`, or inside your own.
Atoms are numbered from 0, as in the frame, and lengths are in the engine's units.
"""

import itertools
import math
import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError, how_to_install, whole_number
from farm.usercode.fingerprint import Ready

__all__ = ["dihedral", "distance", "largest_cluster", "plumed"]

_NEAR_IMAGES = np.array(list(itertools.product((0, -1, 1), repeat=3)), float)
_JUMP = 0.25
"""The share of the box between two atoms in a row at which a group may have been cut. No bond is so long."""
_TIGHTER = 0.9
"""How much joining must shrink a group's mean square radius. That of a slab across the box stays the same."""


def _indices(name: str, given: Any) -> tuple[int, ...]:
    """Check the user's atom number, or list of them, and return it as a tuple."""
    indices = np.atleast_1d(np.asarray(given, dtype=object if isinstance(given, bool | str) else None))
    if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu" or indices.min() < 0:
        raise InputError(f"{name} must be the number of an atom, counted from 0, or a list of them, not {given!r:.60}.")
    if len(set(indices.tolist())) < len(indices):
        raise InputError(f"{name} names an atom twice. Give each once.")
    return tuple(indices.tolist())


def _positions(frame: Any, atoms: tuple[int, ...]) -> Array:
    if max(atoms) >= len(frame.positions):
        raise InputError(f"there is no atom {max(atoms)}: they count from 0 to {len(frame.positions) - 1}")
    return np.asarray(frame.positions[list(atoms)])


def _periodic_axes(frame: Any) -> Array:
    return np.array([False] * 3 if frame.box is None else frame.periodic)


def _times(rows: Array, matrix: Array) -> Array:
    """Multiply rows by a matrix, without `@`, whose rounding depends on the processor."""
    return np.asarray((rows[..., None] * matrix).sum(axis=-2))


def _fractions(vectors: Array, box: Array) -> Array:
    """Express vectors as multiples of the three box vectors."""
    duals = np.cross(box[[1, 2, 0]], box[[2, 0, 1]])
    return _times(vectors, duals.T / (duals[0] * box[0]).sum())


def _shortest(vectors: Array, frame: Any) -> Array:
    """Find the nearest periodic image of each vector. In a tilted box, it may lie beside the one rounding finds."""
    if not (periodic := _periodic_axes(frame)).any():
        return vectors
    shifts = (np.rint(_fractions(vectors, frame.box))[:, None] + _NEAR_IMAGES) * periodic
    images = vectors[:, None] - _times(shifts, frame.box)
    return np.asarray(images[np.arange(len(vectors)), (images**2).sum(axis=2).argmin(axis=1)])


def _centre(frame: Any, atoms: tuple[int, ...]) -> Array:
    """Find the mean position of a group, with any pieces that lie in other images of the box put back together."""
    positions = _positions(frame, atoms)
    if len(atoms) > 1 and frame.box is not None:
        hops = np.diff(positions, axis=0)
        # The first test spares a small group the cost of the second.
        if abs(hops).max() > _JUMP / 2 * abs(frame.box.diagonal()).min():
            cuts = np.asarray(abs(_fractions(hops, frame.box)).max(axis=1) > _JUMP)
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
    joined = positions + np.repeat(_shortest(apart, frame) - apart, sizes, axis=0)
    return np.asarray(joined if joined.var(axis=0).sum() < _TIGHTER * positions.var(axis=0).sum() else positions)


@dataclass(frozen=True)
class Distance(Ready):
    first: tuple[int, ...]
    second: tuple[int, ...]

    def __call__(self, frame: Any) -> float:
        apart = _centre(frame, self.second) - _centre(frame, self.first)
        return math.hypot(*_shortest(apart[None], frame)[0])


def distance(first: int | Sequence[int], second: int | Sequence[int]) -> Callable[[Any], float]:
    """The distance between two atoms, or between the centres of two groups of atoms.

    In a periodic box it is the distance to the nearest image. A group's centre is the plain mean of its
    positions, once any molecules that the box's edge has parted are put together again. So a group should be one that
    stays together, such as a molecule or a complex.

    Args:
        first: The number of an atom, counted from 0, or a list of them.
        second: The other atom, or list of atoms.

    Returns:
        A function of a frame that gives the distance, in the engine's unit of length.

    Example:
        >>> from types import SimpleNamespace
        >>> frame = SimpleNamespace(positions=np.array([[0.0, 0, 0], [3, 4, 0]]), box=None)  # an engine makes these
        >>> farm.order.distance(0, 1)(frame)
        5.0
    """
    return Distance(_indices("first", first), _indices("second", second))


@dataclass(frozen=True)
class Dihedral(Ready):
    atoms: tuple[int, ...]

    def __call__(self, frame: Any) -> float:
        first, axis, last = _shortest(np.diff(_positions(frame, self.atoms), axis=0), frame)
        before, after = np.cross(first, axis), np.cross(axis, last)
        return math.atan2(math.hypot(*axis) * (first * after).sum(), (before * after).sum())


def dihedral(*four: Any, atoms: Sequence[int] | None = None) -> Callable[[Any], float]:
    """The dihedral angle of four atoms: how far the last bond is turned from the first, about the middle one.

    The angle jumps from π to −π, and a threshold would count each jump as an event. So give A and B as regions.

    Args:
        *four: The numbers of the four atoms, counted from 0.
        atoms: The same four as a list, which is how a workflow file gives them.

    Returns:
        A function of a frame that gives the angle, from −π to π, with the sign that IUPAC gives it.

    Example:
        >>> from types import SimpleNamespace
        >>> frame = SimpleNamespace(positions=np.array([[1.0, 0, 0], [0, 0, 0], [0, 0, 1], [0, 1, 1]]), box=None)
        >>> round(np.degrees(farm.order.dihedral(0, 1, 2, 3)(frame)))
        90
    """
    indices = _indices("atoms", atoms if atoms is not None else four[0] if len(four) == 1 else four)
    if len(indices) != 4 or (atoms is not None and four):
        raise InputError(f"A dihedral needs four atoms, as in dihedral(4, 6, 8, 14); it got {list(indices)}.")
    return Dihedral(indices)


def _freud() -> Any:
    """Import the freud package, and keep it to one thread."""
    try:
        import freud
    except ImportError:
        raise InputError(f"farm.order.largest_cluster needs the freud package. {how_to_install('order')}") from None
    # Each worker has one core, and sums over several threads would not repeat.
    freud.parallel.set_num_threads(1)
    return freud


def _in_a_box(positions: Array, frame: Any, cutoff: float) -> tuple[Any, Array]:
    """Make freud's box and positions: centred, and periodic all round, with room to spare where ours is not."""
    periodic, box = _periodic_axes(frame), np.eye(3) if frame.box is None else np.array(frame.box)
    fractions = _fractions(positions - positions[0], box)
    heights = abs(np.linalg.det(box)) / np.linalg.norm(np.cross(box[[1, 2, 0]], box[[2, 0, 1]]), axis=1)
    if (narrow := heights[periodic & (heights <= 2.001 * cutoff)]).size:
        raise InputError(f"the cutoff, {cutoff:g}, must be under half the width of the box, which is {narrow.min():g}")
    stretch = np.where(periodic, 1.0, np.ptp(fractions, axis=0) + 3 * cutoff / heights)
    cell = _freud().Box.from_matrix((box * stretch[:, None]).T)
    return cell, _times((fractions / stretch) % 1 - 0.5, cell.to_matrix().T)


@dataclass(frozen=True)
class LargestCluster(Ready):
    cutoff: float
    phase: str
    bonds: int
    threshold: float
    degree: int
    atoms: tuple[int, ...] | None

    def __call__(self, frame: Any) -> float:
        return float(self.members(frame).sum()) if np.isfinite(frame.positions).all() else math.nan

    def _alike(self, system: tuple[Any, Array], neighbours: Any) -> Array:
        """Whether each pair of neighbours has surroundings of the same symmetry and orientation."""
        harmonics = _freud().order.Steinhardt(self.degree).compute(system, neighbours).particle_harmonics
        parts = np.nan_to_num(np.array(harmonics, complex)).view(float)
        parts /= np.maximum(np.sqrt((parts**2).sum(axis=1, keepdims=True)), 1e-6)
        return np.asarray(
            (parts[neighbours.query_point_indices] * parts[neighbours.point_indices]).sum(axis=1) > self.threshold
        )

    def members(self, frame: Any) -> Array:
        """Whether each atom of the frame is in the largest cluster."""
        from scipy.sparse import coo_array, csgraph

        positions = frame.positions if self.atoms is None else _positions(frame, self.atoms)
        system, count = _in_a_box(positions, frame, self.cutoff), len(positions)
        query = _freud().locality.AABBQuery(*system).query(system[1], {"r_max": self.cutoff, "exclude_ii": True})
        neighbours, in_cluster = query.toNeighborList(), np.zeros(len(frame.positions), bool)
        if not len(neighbours):
            return in_cluster
        first, second = neighbours.query_point_indices.astype(int), neighbours.point_indices.astype(int)
        bonded = first[self._alike(system, neighbours)] if self.phase == "solid" else first
        if (counted := np.bincount(bonded, minlength=count) >= self.bonds).any():
            linked = counted[first] & counted[second]
            links = coo_array((np.ones(linked.sum()), (first[linked], second[linked])), (count, count))
            labels = csgraph.connected_components(links, directed=False)[1]
            in_cluster[list(self.atoms) if self.atoms else slice(None)] = (
                labels == np.bincount(labels[counted]).argmax()
            )
        return in_cluster


def largest_cluster(
    cutoff: float,
    *,
    phase: str = "solid",
    bonds: int | None = None,
    threshold: float = 0.5,
    degree: int = 6,
    atoms: Sequence[int] | None = None,
) -> Callable[[Any], float]:
    """The size of the largest crystal in a liquid, or of the largest drop in a vapour.

    An atom counts if it is bonded to enough of its neighbours. Atoms that count and are neighbours are in one cluster.

    Args:
        cutoff: Atoms nearer than this are neighbours. Take the first minimum of the radial distribution function.
        phase: "solid" for a crystal, in which two neighbours are bonded if their surroundings look alike. "liquid" for
            a drop, in which all neighbours are bonded.
        bonds: How many bonds an atom needs in order to count. By default 8 in a solid and 5 in a liquid.
        threshold: How alike the surroundings must be, from −1 to 1. Each atom's are described by its Steinhardt vector,
            scaled to length 1, and the scalar product of the two must be above this.
        degree: The degree of the spherical harmonics in those vectors. 6 suits fcc, hcp and bcc crystals.
        atoms: The numbers of the atoms to look at, counted from 0. By default, all.

    Returns:
        A function of a frame that gives the number of atoms in the largest cluster, or 0 if there is none.

    Example:
        >>> from types import SimpleNamespace
        >>> frame = SimpleNamespace(positions=np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [5, 5, 5]]), box=None)
        >>> farm.order.largest_cluster(1.5, phase="liquid", bonds=2)(frame)
        3.0
    """
    if phase not in ("solid", "liquid"):
        raise InputError(f'phase must be "solid" or "liquid", not {phase!r}.')
    for name, value, low, high in (("cutoff", cutoff, 0, math.inf), ("threshold", threshold, -1, 1)):
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
            span = "a positive length, as a plain number" if name == "cutoff" else "a number between −1 and 1"
            raise InputError(f"{name} must be {span}, not {value!r}.")
    bonds = whole_number("bonds", {"solid": 8, "liquid": 5}[phase] if bonds is None else bonds)
    _freud()
    chosen = None if atoms is None else _indices("atoms", atoms)
    return LargestCluster(float(cutoff), phase, bonds, float(threshold), whole_number("degree", degree), chosen)


def plumed(file: str | os.PathLike[str], name: str | Sequence[str]) -> Callable[[Any], Any]:
    """A value that a PLUMED input defines. PLUMED must be installed, but the engine need not be built with it.

    Args:
        file: The path of the input, in which atoms count from 1. It may only define variables: a bias, or anything
            that remembers earlier frames, is refused. Its output, such as PRINT, is left out.
        name: The value's label, such as "d", or "d.x" for a component. A list of labels gives an array, for `features`.

    Returns:
        A function of a frame that gives the value in PLUMED's units. Lengths are in nm, unless the file sets UNITS.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("plumed.dat").write_text("d: DISTANCE ATOMS=1,2")
        >>> from ase import Atoms
        >>> from ase.calculators.emt import EMT
        >>> from ase.md.langevin import Langevin
        >>> def dynamics(atoms, rng):
        ...     return Langevin(atoms, 0.1, temperature_K=300, friction=0.1, fixcm=False, rng=rng)
        >>> model = farm.ASE(Atoms("Cu2", [(0, 0, 0), (2.5, 0, 0)]), calculator=EMT, dynamics=dynamics, every=1)
        >>> round(farm.order.plumed("plumed.dat", "d")(model.frame(model.start)), 6)  # 2.5 Å, in nm
        0.25
    """
    from farm.order.plumed_bridge.function import Plumed

    return Plumed(file, name)


@dataclass(frozen=True)
class Several(Ready):
    """A list of features as one function."""

    parts: tuple[Callable[[Any], Any], ...]

    def __call__(self, frame: Any) -> Array:
        return np.concatenate([np.ravel(part(frame)) for part in self.parts])
