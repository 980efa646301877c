"""The frame that a user's functions get from every MD engine, and what it converts to."""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import InputError


class Particles(NamedTuple):
    """What other programs need to know besides a frame's arrays."""

    nm: float | None = 1.0  # in the engine's unit of length; None in reduced units
    ps: float = 1.0  # in its unit of time
    masses: Array | None = None  # in daltons, or reduced
    charges: Array | None = None  # in elementary charges, or reduced
    names: Sequence[str] | None = None
    numbered: bool = True  # whether the engine's own numbers for the atoms run from 1 without gaps


class _Arrays(NamedTuple):
    positions: Array  # (atoms, 3), unwrapped
    velocities: Array  # (atoms, 3)
    box: Array | None  # (3, 3), a box vector to a row; None if nothing is periodic


def _import_optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{name} is not installed. Install it with pip install {name}") from None


class Frame(_Arrays):
    """One state of an MD system, as your own functions are given it.

    Its arrays are read-only and in the engine's units, and the atoms are always in the same order.

    Args:
        positions: A row for each atom. They are unwrapped: an atom that leaves the box is not moved back in.
        velocities: A row for each atom.
        box: The three box vectors as rows, or None if nothing is periodic.

    Example:
        >>> from ase import Atoms
        >>> from ase.calculators.emt import EMT
        >>> from ase.md.langevin import Langevin
        >>> def dynamics(atoms, rng):
        ...     return Langevin(atoms, 0.1, temperature_K=300, friction=0.1, fixcm=False, rng=rng)
        >>> model = farm.ASE(Atoms("Cu2", [(0, 0, 0), (2.5, 0, 0)]), calculator=EMT, dynamics=dynamics, every=1)
        >>> frame = model.frame(model.start)
        >>> frame.positions[1].tolist(), frame.box
        ([2.5, 0.0, 0.0], None)
    """

    periodic: Sequence[bool] = (True, True, True)
    """Along each box vector, if there is a box."""
    _describe: Callable[[], Particles] = Particles

    @functools.cached_property
    def _particles(self) -> Particles:
        return self._describe()

    @property
    def names(self) -> Sequence[str]:
        """Each atom's name: its element in ASE and OpenMM, its own name in GROMACS, and its type in LAMMPS."""
        return self._particles.names or ["X"] * len(self.positions)

    def _closed_box(self) -> Array | None:
        """Return a box that is periodic all round. Where ours is not, it is made too long for any image to count."""
        if self.box is None or all(self.periodic):
            return self.box
        spans = np.ptp(np.linalg.solve(self.box.T, self.positions.T), axis=1)
        return np.asarray(self.box * np.where(self.periodic, 1, np.ceil(2 * spans) + 1)[:, None])

    def _upright(self) -> "Frame":
        """Turn the frame so that lengths and angles describe its box: the first vector along x, the second in xy."""
        if (box := self._closed_box()) is None or not np.triu(box, 1).any():
            return Frame(self.positions, self.velocities, box)
        # A mirror image would turn the sign of every dihedral.
        box = box * [[1], [1], [np.sign(np.linalg.det(box))]]
        turn, triangle = np.linalg.qr(box.T)
        turn = turn * np.sign(triangle.diagonal())
        return Frame(self.positions @ turn, self.velocities @ turn, box @ turn)

    def _check_atom_count(self, count: int) -> None:
        if count != len(self.positions):
            raise InputError(
                f"the topology has {count:,} atoms, and the frame {len(self.positions):,}. They must match"
            )

    def to_mdanalysis(self, topology: Any = None) -> Any:
        """This frame for MDAnalysis, which must be installed.

        Args:
            topology: A Universe to take the names, residues and bonds from. It is not changed. Without it, the atoms
                have the engine's names, masses and charges.

        Returns:
            A new Universe, in ångström and ps.

        Example:
            >>> from ase import Atoms
            >>> from ase.calculators.emt import EMT
            >>> from ase.md.langevin import Langevin
            >>> def dynamics(atoms, rng):
            ...     return Langevin(atoms, 0.1, temperature_K=300, friction=0.1, fixcm=False, rng=rng)
            >>> model = farm.ASE(Atoms("Cu2", [(0, 0, 0), (2.5, 0, 0)]), calculator=EMT, dynamics=dynamics, every=1)
            >>> model.frame(model.start).to_mdanalysis().atoms.center_of_geometry().tolist()
            [1.25, 0.0, 0.0]
        """
        package, about, frame = _import_optional("MDAnalysis"), self._particles, self._upright()
        if topology is None:
            universe = package.Universe.empty(len(self.positions))
            known = {"names": about.names, "types": about.names, "masses": about.masses, "charges": about.charges}
            for name, values in known.items():
                if values is not None:
                    universe.add_TopologyAttr(name, np.array(values))
        elif isinstance(topology, package.Universe):
            self._check_atom_count(len(topology.atoms))
            # Worker threads share the user's Universe, so it must not be the one that takes the positions.
            universe = package.Merge(topology.atoms)
        else:
            raise InputError(f'topology must be a Universe, such as MDAnalysis.Universe("a.pdb"), not {topology!r:.60}')
        length = 1.0 if about.nm is None else 10 * about.nm
        return universe.load_new(
            length * frame.positions[None],
            format=package.coordinates.memory.MemoryReader,
            velocities=length / about.ps * frame.velocities[None],
            dimensions=None if frame.box is None else package.lib.mdamath.triclinic_box(*length * frame.box),
        )

    def to_mdtraj(self, topology: Any = None) -> Any:
        """This frame for MDTraj, which must be installed.

        Args:
            topology: An `mdtraj.Topology`. Without it, the atoms have the engine's names, and are in one residue.

        Returns:
            An `mdtraj.Trajectory` of one frame, in nm.

        Example:
            >>> from ase import Atoms
            >>> from ase.calculators.emt import EMT
            >>> from ase.md.langevin import Langevin
            >>> def dynamics(atoms, rng):
            ...     return Langevin(atoms, 0.1, temperature_K=300, friction=0.1, fixcm=False, rng=rng)
            >>> model = farm.ASE(Atoms("Cu2", [(0, 0, 0), (2.5, 0, 0)]), calculator=EMT, dynamics=dynamics, every=1)
            >>> model.frame(model.start).to_mdtraj().xyz[0, 1].tolist()
            [0.25, 0.0, 0.0]
        """
        package, about, frame = _import_optional("mdtraj"), self._particles, self._upright()
        if topology is None:
            topology = package.Topology()
            residue = topology.add_residue("UNK", topology.add_chain())
            for name in about.names or ["X"] * len(self.positions):
                try:
                    element = package.element.get_by_symbol(name)
                except KeyError:
                    element = package.element.virtual
                topology.add_atom(name, element, residue)
        elif not isinstance(topology, package.Topology):
            raise InputError(f'topology must be like mdtraj.load_topology("a.pdb"), not {topology!r:.60}')
        self._check_atom_count(topology.n_atoms)
        length = about.nm or 1.0
        trajectory = package.Trajectory(length * frame.positions[None], topology)
        if frame.box is not None:
            trajectory.unitcell_vectors = (length * frame.box[None]).astype(np.float32)
        return trajectory
