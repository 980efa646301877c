"""Finding the largest cluster of a frame: a crystal, a drop or a piece of ice."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError, how_to_install
from farm.order.space import fractions_of, periodic_axes, positions_of, times
from farm.usercode.fingerprint import Ready

POLYTYPES = "cubic", "hexagonal", "interfacial"
"""The kinds of ice. They are numbered from 1, and 0 is all else."""
_STAGGERED, _ECLIPSED = -0.8, (-0.35, 0.25)
"""The correlations of each kind of bond in CHILL+: Nguyen and Molinero, J. Phys. Chem. B 119, 9369."""


def import_freud() -> Any:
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
    periodic, box = periodic_axes(frame), np.eye(3) if frame.box is None else np.array(frame.box)
    # freud needs a right-handed cell. One vector turned round gives the same lattice.
    box[2] *= np.sign(volume := np.linalg.det(box))
    fractions = fractions_of(positions - positions[0], box)
    heights = abs(volume) / np.linalg.norm(np.cross(box[[1, 2, 0]], box[[2, 0, 1]]), axis=1)
    if (narrow := heights[periodic & (heights <= 2.001 * cutoff)]).size:
        raise InputError(f"the cutoff, {cutoff:g}, must be under half the width of the box, which is {narrow.min():g}")
    stretch = np.where(periodic, 1.0, np.ptp(fractions, axis=0) + 3 * cutoff / heights)
    cell = import_freud().Box.from_matrix((box * stretch[:, None]).T)
    return cell, times((fractions / stretch) % 1 - 0.5, cell.to_matrix().T)


class _Neighbours:
    """The pairs of atoms that are nearer than a cutoff. Each pair is listed both ways round."""

    def __init__(self, positions: Array, frame: Any, cutoff: float) -> None:
        self._system, self._count = _in_a_box(positions, frame, cutoff), len(positions)
        query = import_freud().locality.AABBQuery(*self._system)
        self._list = query.query(self._system[1], {"r_max": cutoff, "exclude_ii": True}).toNeighborList()
        self.first, self.second = self._list.query_point_indices.astype(int), self._list.point_indices.astype(int)

    def per_atom(self, pairs: Array | slice = slice(None)) -> Array:
        """Count how many of these pairs each atom is in."""
        return np.bincount(self.first[pairs], minlength=self._count)

    def correlations(self, degree: int) -> Array:
        """Compute for each pair the scalar product of its two Steinhardt vectors, scaled to length 1."""
        harmonics = import_freud().order.Steinhardt(degree).compute(self._system, self._list).particle_harmonics
        parts = np.nan_to_num(np.array(harmonics, complex)).view(float)
        parts /= np.maximum(np.sqrt((parts**2).sum(axis=1, keepdims=True)), 1e-6)
        return np.asarray((parts[self.first] * parts[self.second]).sum(axis=1))

    def largest_of(self, counted: Array) -> Array:
        """Mark the atoms of the largest connected group of those that are `counted`."""
        from scipy.sparse import coo_array, csgraph

        if not counted.any():
            return counted
        linked = counted[self.first] & counted[self.second]
        links = coo_array((np.ones(linked.sum()), (self.first[linked], self.second[linked])), (self._count,) * 2)
        labels = csgraph.connected_components(links, directed=False)[1]
        return np.asarray(labels == np.bincount(labels[counted]).argmax())


@dataclass(frozen=True)
class Cluster(Ready, ABC):
    """The size of the largest cluster. A subclass says which atoms count."""

    cutoff: float
    atoms: tuple[int, ...] | str | None

    def __call__(self, frame: Any) -> float:
        return float(np.count_nonzero(self.members(frame))) if np.isfinite(frame.positions).all() else math.nan

    @abstractmethod
    def _kinds(self, neighbours: _Neighbours) -> Array:
        """Give each atom a positive number if it counts, and otherwise 0."""

    def looked_at(self, frame: Any) -> Array:
        """List the numbers of the atoms that may be in a cluster."""
        if self.atoms is None:
            return np.arange(len(frame.positions))
        if not isinstance(self.atoms, str):
            positions_of(frame, self.atoms)
            return np.array(self.atoms)
        names = np.array(frame.names, str)
        if not len(found := np.flatnonzero(names == self.atoms)):
            known = ", ".join(map(repr, list(dict.fromkeys(names.tolist()))[:20]))
            hint = ", since the model has no `topology`" if known == "'X'" else ""
            raise InputError(f"no atom has the name {self.atoms!r}. The names are {known}{hint}")
        return found

    def members(self, frame: Any) -> Array:
        """Give each atom of the frame the number of its kind if it is in the largest cluster, and otherwise 0."""
        chosen, found = self.looked_at(frame), np.zeros(len(frame.positions), int)
        neighbours = _Neighbours(frame.positions[chosen], frame, self.cutoff)
        if len(neighbours.first):
            kinds = self._kinds(neighbours)
            found[chosen] = kinds * neighbours.largest_of(kinds > 0)
        return found


@dataclass(frozen=True)
class LargestCluster(Cluster):
    phase: str
    bonds: int
    threshold: float
    degree: int

    def _kinds(self, neighbours: _Neighbours) -> Array:
        if self.phase == "solid":
            return neighbours.per_atom(neighbours.correlations(self.degree) > self.threshold) >= self.bonds
        return neighbours.per_atom() >= self.bonds


@dataclass(frozen=True)
class LargestIce(Cluster):
    polytype: str | None

    def _kinds(self, neighbours: _Neighbours) -> Array:
        correlations = neighbours.correlations(3)
        staggered = neighbours.per_atom(correlations <= _STAGGERED)
        eclipsed = neighbours.per_atom((_ECLIPSED[0] <= correlations) & (correlations <= _ECLIPSED[1]))

        def has_neighbour_with(bonds: int) -> Array:
            return neighbours.per_atom(staggered[neighbours.second] >= bonds) > 0

        cubic, hexagonal = staggered == 4, (staggered == 3) & (eclipsed == 1)
        interfacial = (staggered == 2) & has_neighbour_with(3)
        interfacial |= (staggered == 3) & (eclipsed == 0) & has_neighbour_with(2)
        return np.asarray(np.select([cubic, hexagonal, interfacial], [1, 2, 3]) * (neighbours.per_atom() == 4))

    def members(self, frame: Any) -> Array:
        kinds = super().members(frame)
        return kinds * (kinds == POLYTYPES.index(self.polytype) + 1) if self.polytype else kinds
