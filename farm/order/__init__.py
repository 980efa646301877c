"""Ready order parameters and features, for every MD engine.

Each function here returns a function of a frame, which serves as `order`, in a list of `features`, or inside your own.
Atoms are numbered from 0, as in the frame, and lengths are in the engine's units.
"""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError, whole_number
from farm.order.clusters import POLYTYPES, LargestCluster, LargestIce, import_freud
from farm.order.space import centre, positions_of, shortest
from farm.usercode.fingerprint import Ready

__all__ = ["dihedral", "distance", "largest_cluster", "plumed"]


def _indices(name: str, given: Any) -> tuple[int, ...]:
    """Check the user's atom number, or list of them, and return it as a tuple."""
    indices = np.atleast_1d(np.asarray(given, dtype=object if isinstance(given, bool | str) else None))
    if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu" or indices.min() < 0:
        raise InputError(f"{name} must be the number of an atom, counted from 0, or a list of them, not {given!r:.60}.")
    if len(set(indices.tolist())) < len(indices):
        raise InputError(f"{name} names an atom twice. Give each once.")
    return tuple(indices.tolist())


@dataclass(frozen=True)
class Distance(Ready):
    first: tuple[int, ...]
    second: tuple[int, ...]

    def __call__(self, frame: Any) -> float:
        apart = centre(frame, self.second) - centre(frame, self.first)
        return math.hypot(*shortest(apart[None], frame)[0])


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
        first, axis, last = shortest(np.diff(positions_of(frame, self.atoms), axis=0), frame)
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


def largest_cluster(
    cutoff: float,
    *,
    phase: str = "solid",
    bonds: int | None = None,
    threshold: float = 0.5,
    degree: int = 6,
    atoms: Sequence[int] | str | None = None,
    polytype: str | None = None,
) -> Callable[[Any], float]:
    """The size of the largest crystal in a liquid, of the largest piece of ice in water, or of the largest drop.

    An atom counts if it is bonded to enough of its neighbours. Atoms that count and are neighbours are in one cluster.

    Args:
        cutoff: Atoms nearer than this are neighbours. Take the first minimum of the radial distribution function. For
            ice that is 3.5 Å, or 0.35 nm.
        phase: "solid" for a crystal, in which two neighbours are bonded if their surroundings look alike. "liquid" for
            a drop, in which all neighbours are bonded. "ice" for a crystal in which each has four neighbours, by the
            CHILL+ criterion. That has no use for `bonds`, `threshold` and `degree`.
        bonds: How many bonds an atom needs in order to count. By default 8 in a solid and 5 in a liquid.
        threshold: How alike the surroundings must be, from −1 to 1. Each atom's are described by its Steinhardt vector,
            scaled to length 1, and the scalar product of the two must be above this.
        degree: The degree of the spherical harmonics in those vectors. 6 suits fcc, hcp and bcc crystals.
        atoms: The atoms to look at: their numbers, counted from 0, or the name that they share. That is the element in
            ASE and OpenMM, the atom's name in GROMACS, such as "OW", and the type in LAMMPS, such as "1". By default,
            all. For ice, give the oxygens.
        polytype: For ice, count only those molecules of the largest cluster that are "cubic", "hexagonal" or
            "interfacial".

    Returns:
        A function of a frame that gives the number of atoms in the largest cluster, or 0 if there is none.

    Example:
        >>> from types import SimpleNamespace
        >>> frame = SimpleNamespace(positions=np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [5, 5, 5]]), box=None)
        >>> farm.order.largest_cluster(1.5, phase="liquid", bonds=2)(frame)
        3.0
    """
    if phase not in ("solid", "liquid", "ice"):
        raise InputError(f'phase must be "solid", "liquid" or "ice", not {phase!r}.')
    for name, value, low, high in (("cutoff", cutoff, 0, math.inf), ("threshold", threshold, -1, 1)):
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not low < float(value) < high:
            span = "a positive length, as a plain number" if name == "cutoff" else "a number between −1 and 1"
            raise InputError(f"{name} must be {span}, not {value!r}.")
    if polytype is not None and not (phase == "ice" and polytype in POLYTYPES):
        raise InputError(f'polytype is for phase="ice", and must be one of {", ".join(POLYTYPES)}; it is {polytype!r}.')
    import_freud()
    chosen = atoms if atoms is None or isinstance(atoms, str) else _indices("atoms", atoms)
    if isinstance(chosen, tuple) and len(chosen) == 1:
        raise InputError(
            f'atoms names one atom, which makes no cluster. For a LAMMPS type, write "{chosen[0]}" in quotes.'
        )
    if phase == "ice":
        if (bonds, threshold, degree) != (None, 0.5, 6):
            raise InputError('phase="ice" has a fixed criterion. Leave out bonds, threshold and degree.')
        return LargestIce(float(cutoff), chosen, polytype)
    bonds = whole_number("bonds", {"solid": 8, "liquid": 5}[phase] if bonds is None else bonds)
    return LargestCluster(float(cutoff), chosen, phase, bonds, float(threshold), whole_number("degree", degree))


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
