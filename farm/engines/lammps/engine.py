"""A LAMMPS instance, in its host process.

A state is λ, the timestep, the box (lower and upper corner, xy, yz, xz), and then a row for each atom, by ID: position,
velocity, image flags, type, force, and whatever else its atom style can change. Last come the variables that the
formulas of A and B use.
"""

import contextlib
import ctypes
import importlib.metadata
import itertools
import math
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.engines.host import LAMMPS_SEEDS, MPI_ON_ONE_NODE, engine_seed
from farm.engines.inputs import Inputs
from farm.engines.lammps.script import SEED
from farm.errors import FarmError, RunError, how_to_install

HEADER = 11
_SEED_MARK = "@seed@"
_DURING_A_RUN = "during a run", "If the system blew up, minimise the start or use a smaller timestep."
_OPTIONAL = {"q": "q_flag", "mu": "mu_flag", "omega": "omega_flag", "angmom": "angmom_flag", "torque": "torque_flag"}
_UNSUPPORTED = ("ellipsoid", "line", "tri", "body", "sp", "spin", "peri", "electron", "rho", "dpd")


def _library() -> Any:
    """One rank needs no network, and must not join the MPI job of a surrounding srun."""
    for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_"))]:
        del os.environ[name]
    os.environ.update(MPI_ON_ONE_NODE)
    # The wheel links to the MPI of another wheel, which the loader does not find by itself.
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        for file in importlib.metadata.files("mpich") or ():
            if file.name in ("libmpi.so.12", "libmpi.12.dylib"):
                ctypes.CDLL(str(file.locate()), ctypes.RTLD_GLOBAL)
    import lammps

    os.environ.setdefault("LAMMPS_POTENTIALS", str(Path(lammps.__file__).parent / "share/lammps/potentials"))
    return lammps


@contextlib.contextmanager
def _explained(doing: str, remedy: str = "") -> Iterator[None]:
    try:
        yield
    except FarmError:
        raise
    except Exception as error:
        text = re.sub(r"\s*\(src/[^)]*\)|\s*For more information see \S+", "", str(error)).strip()
        raise RunError(f"LAMMPS failed {doing}: {text}\n{remedy}".strip()) from None


class LammpsEngine:
    def __init__(
        self,
        script: str,
        name: str,
        inputs: Inputs,
        variables: dict[str, str],
        renewals: list[str],
        order: str | None,
        every: int,
        watched: list[str],
        timed: bool,
    ) -> None:
        os.chdir(inputs.unpack(Path.cwd()))
        Path(name).write_text(script, encoding="utf-8")
        flags = ["-log", "none", "-screen", "none", "-nocite"]
        for pair in variables.items():
            flags += ["-var", *pair]
        with _explained("to start", how_to_install("lammps")):
            self._lammps = lammps = _library().lammps(cmdargs=flags)
        with _explained(f"in {name}", "It runs in a scratch folder: list under `files` any file that it cannot open."):
            lammps.file(name)
        self._check_atoms(name)
        self._every, self._order, self._watched = every, order, watched
        self._count, self._bits = lammps.get_natoms(), lammps.extract_setting("IMGBITS")
        self._views: dict[tuple[str, int], Array] = {}
        self._shifts = self._bits * np.arange(3)
        self._fields = ["x", "v", "image", "type", "f"]
        self._fields += [field for field, flag in _OPTIONAL.items() if lammps.extract_setting(flag) == 1]
        with _explained(f"to set up the system of {name}"):
            # Unsorted atoms keep their places, and so the order of every sum and of the random forces.
            quiet = ["log none", "thermo 0", "restart 0", "atom_modify sort 0 0.0"]
            lammps.commands_list([*(f"undump {dump}" for dump in lammps.available_ids("dump")), *quiet])
            if timed:
                lammps.command(f"reset_timestep {lammps.extract_global('ntimestep')} time 0.0")
            lammps.command("run 0 post no")
            self._renewals = [lammps.expand(each.replace(SEED, _SEED_MARK)) for each in renewals]
        for kind, fix, *_ in map(str.split, self._renewals):
            if kind == "fix" and not lammps.has_id("fix", fix):
                raise RunError(f"{name} jumps over fix {fix}, which each trial would renew. Take that line out.")
        if order is not None and lammps.has_id("variable", order):
            self._order = f"v_{order}"
        for variable in watched:
            if not lammps.has_id("variable", variable):
                known = ", ".join(lammps.available_ids("variable"))
                raise RunError(f"A formula uses v_{variable}, which {name} does not define. It has: {known}.")

    def _check_atoms(self, name: str) -> None:
        lammps = self._lammps
        if not lammps.get_natoms():
            raise RunError(f"{name} makes no atoms. It must set up the whole system, as for a `run`.")
        if any(lammps.extract_setting(f"{kind}_flag") == 1 for kind in _UNSUPPORTED):
            raise RunError(
                f"atom_style {lammps.extract_global('atom_style')} has values that a trial cannot restore. Run LAMMPS "
                "with restart files through farm.Program."
            )

    def first(self) -> tuple[Array, int, bool]:
        """The start, the number of atoms, and whether the box is periodic."""
        return self._read(), self._count, any(self._lammps.extract_box()[5])

    def another_start(self, settings: dict[str, Any]) -> Array:
        """The state in which the script ends with these settings. It must be one of the system that this engine has."""
        with contextlib.chdir(tempfile.mkdtemp(dir=os.getcwd())):
            other = LammpsEngine(**settings)
            with contextlib.closing(other._lammps):
                state, theirs, energy = other._read(), other._system(), other._energy()
        differing = [name for name, own in self._system().items() if not np.array_equal(own, theirs[name])]
        if not differing:
            self.begin(state, 0)
            # The margin of a shrink-wrapped box, rounding, and the grid of a long-range solver may differ.
            if not np.allclose(self._box(), state[2:HEADER], 0, 1e-3 * max(state[5:8] - state[2:5])):
                differing = ["fixed edges"]
            elif not math.isclose(self._energy(), energy, rel_tol=1e-5, abs_tol=1e-8):
                differing = ["bonds or force field"]
        if differing:
            raise RunError(
                f"it differs from the first start in its {differing[0]}. Starts may differ only in positions, "
                "velocities, types, charges and a periodic box. Give other systems runs of their own."
            )
        return state

    def _system(self) -> dict[str, Any]:
        """What the dynamics depend on, and a state does not hold."""
        lammps, ranks = self._lammps, self._ranks()
        per_atom = lammps.extract_setting("rmass_flag") == 1
        return {
            "atoms": self._array("id")[ranks],
            "groups": self._array("mask")[ranks],
            "masses": self._array("rmass")[ranks] if per_atom else np.array(lammps.numpy.extract_atom("mass")[1:]),
            "timestep": lammps.extract_global("dt"),
            "kind of box": [lammps.extract_setting("triclinic"), *lammps.extract_box()[5]],
            "thermostat": self._renewals,
        }

    def _energy(self) -> float:
        return float(self._lammps.extract_compute("thermo_pe", 0, 0))

    def expand(self, command: str) -> str:
        """As it is, if one of its variables is gone."""
        with contextlib.suppress(Exception):
            return str(self._lammps.expand(command))
        return command

    def begin(self, state: Array, key: int, time: float = 0.0) -> float:
        with _explained(*_DURING_A_RUN):
            self._restore(state, key, time)
        self._state = state
        return float(state[0])

    def state(self) -> Array:
        return self._state

    def advance(self) -> tuple[float, float]:
        lammps = self._lammps
        with _explained(*_DURING_A_RUN):
            before = lammps.get_thermo("time")
            if self._order or self._watched:
                # Energies and virials are tallied only on steps that have asked for them.
                lammps.addstep_compute_all(lammps.extract_global("ntimestep") + self._every)
            lammps.command(f"run {self._every} pre no post no")
            passed = lammps.get_thermo("time") - before
        self._state = self._read()
        return float(self._state[0]), passed

    def _box(self) -> list[float]:
        lower, upper, *tilts = self._lammps.extract_box()[:5]
        return [*lower, *upper, *tilts]

    def _array(self, field: str) -> Array:
        """A view of LAMMPS's own memory, which moves when it makes room for more atoms."""
        room = self._lammps.extract_setting("nmax")
        if (field, room) not in self._views:
            array = self._lammps.numpy.extract_atom(field)[: self._count]
            self._views[field, room] = array.reshape(self._count, -1)
        return self._views[field, room]

    def _ranks(self) -> Array:
        return np.argsort(self._array("id")[:, 0])

    def _write(self, rows: Array, only: tuple[str, ...] | None = None) -> None:
        ranks, column = self._ranks(), 0
        for field in self._fields:
            array = self._array(field)
            width = 3 if field == "image" else array.shape[1]
            values, column = rows[:, column : column + width], column + width
            if field == "image":
                values = ((values.astype(np.int64) + 2 ** (self._bits - 1)) << self._shifts).sum(axis=1, keepdims=True)
            if only is None or field in only:
                array[ranks] = values

    def _restore_box(self, box: list[float], rows: Array) -> None:
        now, periodic = self._box(), self._lammps.extract_box()[5]
        # An edge that is not periodic is either fixed, or found again from the atoms.
        changes = [
            f"{axis} final {box[i]!r} {box[i + 3]!r}"
            for i, axis in enumerate("xyz")
            if periodic[i] and box[i:6:3] != now[i:6:3]
        ]
        changes += [f"{tilt} final {box[i]!r}" for i, tilt in enumerate(("xy", "yz", "xz"), 6) if box[i] != now[i]]
        if changes:
            self._lammps.command(f"change_box all {' '.join(changes)} units box")
            self._write(rows)

    def _restore(self, state: Array, key: int, time: float) -> None:
        lammps, rows = self._lammps, state[HEADER : len(state) - len(self._watched)].reshape(self._count, -1)
        self._write(rows)
        self._restore_box(state[2:HEADER].tolist(), rows)
        seeds = (str(engine_seed(key, index, LAMMPS_SEEDS)) for index in itertools.count())
        lammps.command(f"reset_timestep {int(state[1])} time {float(time)!r}")
        for command in self._renewals:
            lammps.command(re.sub(_SEED_MARK, lambda _: next(seeds), command))
        lammps.command("run 0 post no")
        # Velocity Verlet has applied half of the last random force. A new draw for the other half would cool the
        # system a little at every interface.
        self._write(rows, only=("f", "torque"))

    def _read(self) -> Array:
        lammps, order = self._lammps, 0.0
        if (left := lammps.extract_setting("nlocal")) != self._count:
            raise RunError(
                f"LAMMPS now has {left:,} atoms, and began with {self._count:,}. Their number must not change: check "
                "the walls and the timestep."
            )
        if self._order:
            order = self._evaluate(self._order, "the order parameter", "`order` is an equal-style variable or formula")
        watched = [self._evaluate(f"v_{name}", "the variable", "A and B need equal style") for name in self._watched]
        # A comparison with NaN is false, and would pass for a state outside the region.
        order = math.nan if any(map(math.isnan, watched)) else order
        columns = [self._array(field) for field in self._fields]
        columns[2] = (columns[2] >> self._shifts) % 2**self._bits - 2 ** (self._bits - 1)
        rows = np.concatenate(columns, axis=1)[self._ranks()]
        return np.concatenate(([order, lammps.extract_global("ntimestep"), *self._box()], rows, watched), axis=None)

    def _evaluate(self, formula: str, role: str, rule: str) -> float:
        lammps = self._lammps
        try:
            with _explained(f"to evaluate {role} `{formula}`"):
                lammps.clearstep_compute()
                return float(lammps.eval(formula))
        except RunError as error:
            known = ", ".join(lammps.available_ids("variable"))
            raise RunError(f"{error}\n{rule}. The variables: {known}.") from None
