"""The atoms, as `gmx dump` gives them; the layout of a state; and periodic images.

A state is λ, the step, the box, its speed, the unwrapped positions and the velocities.
"""

import itertools
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.engines.gromacs.formats import Snapshot
from farm.errors import RunError

_ATOM = re.compile(r"atom\[ *\d+\]=\{type=.*? m= *(\S+), q= *(\S+),.* resind= *(\d+), atomnumber= *(-?\d+)")


class Atom(NamedTuple):
    name: str
    residue: str
    mass: float
    charge: float
    element: int  # its atomic number, or less than 1
    opens_residue: bool
    opens_molecule: bool


def _atoms_of_molecule(text: str) -> list[Atom]:
    names, residues = (re.findall(rf'{each}\[\d+\]=\{{name="(.*?)"', text) for each in ("atom", "residue"))
    atoms, before = [], None
    for name, (mass, charge, residue, element) in zip(names, _ATOM.findall(text), strict=True):
        opens = residue != before, before is None
        atoms.append(Atom(name, residues[int(residue)], float(mass), float(charge), int(element), *opens))
        before = residue
    return atoms


def read_dump(lines: Iterable[str]) -> tuple[dict[str, str], list[Atom]]:
    """Read the output of `gmx dump`: the run parameters as grompp settled them, and the atoms."""
    wanted = re.compile(r" *(moltype|#molecules|atom\[|residue\[)")
    rest = iter(lines)
    head = "".join(itertools.takewhile(lambda line: not line.startswith("topology:"), rest))
    blocks, *kinds = re.split(r"moltype \(\d+\):", "".join(filter(wanted.match, rest)))
    settled, molecules = dict(re.findall(r"^ +([\w-]+) += (.*?) *$", head, re.M)), list(map(_atoms_of_molecule, kinds))
    counts = re.findall(r"moltype += (\d+).*\n *#molecules += (\d+)", blocks)
    atoms = [atom for kind, count in counts for atom in molecules[int(kind)] * int(count)]
    if str(len(atoms)) != settled.get("natoms"):
        raise RunError("farm cannot read what this GROMACS's gmx dump prints. Use a version from 2022 to 2026.")
    return settled, atoms


def as_gro(atoms: list[Atom], snapshot: Snapshot, title: str) -> str:
    residues = itertools.accumulate(atom.opens_residue for atom in atoms)
    rows = zip(atoms, residues, snapshot.positions.tolist(), snapshot.velocities.tolist(), strict=True)
    lines = [
        f"{residue % 10**5:5}{atom.residue:<5.5}{atom.name:>5.5}{number % 10**5:5}"
        + ("{:8.3f}" * 3 + "{:8.4f}" * 3).format(*position, *velocity)
        for number, (atom, residue, position, velocity) in enumerate(rows, 1)
    ]
    edges = snapshot.box.ravel()[[0, 4, 8, 1, 2, 3, 5, 6, 7]]
    box = "".join(f" {edge:9.5f}" for edge in (edges if edges[3:].any() else edges[:3]))
    return "\n".join([" ".join(title.split()), str(len(atoms)), *lines, box, ""])


def state_of(snapshot: Snapshot) -> Array:
    return np.concatenate([[0.0, snapshot.step], *snapshot[1:]], axis=None, dtype=np.float64)


def snapshot_in(state: Array) -> Snapshot:
    rows, atoms = state[2:].reshape(-1, 3), (len(state) - 20) // 6
    return Snapshot(int(state[1]), rows[:3], rows[3:6], rows[6 : 6 + atoms], rows[6 + atoms :])


class Images:
    """Chooses periodic images, so that molecules stay whole and never jump when GROMACS puts atoms back in the box."""

    def __init__(self, atoms: list[Atom], axes: int) -> None:
        """The first `axes` box vectors are periodic."""
        opens = np.array([atom.opens_molecule for atom in atoms])
        self._leader, self.axes = np.flatnonzero(opens)[np.cumsum(opens) - 1], axes

    def _fractions(self, vectors: Array, box: Array) -> Array:
        """Express vectors in the periodic box vectors. Not by a matrix product, which each processor rounds its way."""
        fractions = np.array(vectors[:, : self.axes], float)
        for axis in reversed(range(self.axes)):
            fractions[:, axis] /= box[axis, axis]
            fractions[:, :axis] -= fractions[:, axis, None] * box[axis, :axis]
        return fractions

    def _shifted_by_images(self, positions: Array, images: Array, box: Array) -> Array:
        return np.asarray(sum((images[:, axis, None] * box[axis] for axis in range(self.axes)), positions))

    def near(self, before: Array, positions: Array, box: Array) -> Array:
        """The images of `positions` that follow on from `before`.

        Each atom follows the one before it in its molecule, which so stays whole however far it has flown.
        """
        apart = self._fractions(before - positions, box)
        chained = np.cumsum(np.rint(np.diff(apart, axis=0, prepend=apart[:1])), axis=0)
        return self._shifted_by_images(positions, chained + (np.rint(apart) - chained)[self._leader], box)

    def in_box(self, snapshot: Snapshot) -> Snapshot:
        """Shift each molecule so that its first atom is in the box, where single precision is at its best."""
        images = -np.floor(self._fractions(snapshot.positions, snapshot.box))[self._leader]
        return snapshot._replace(positions=self._shifted_by_images(snapshot.positions, images, snapshot.box))
