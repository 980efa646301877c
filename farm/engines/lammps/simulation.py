"""A LAMMPS instance that has been set up: taking time steps, and saving and restoring all that they depend on."""

import ctypes
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.engines.kick import Kick, generator_for, stretches
from farm.engines.lammps import kicking
from farm.engines.lammps.atoms import Atoms
from farm.engines.lammps.kicking import SET_UP
from farm.engines.lammps.layout import Snapshot
from farm.engines.lammps.library import explained
from farm.engines.lammps.script import SEED_MARK
from farm.engines.lammps.setup import Setup
from farm.engines.lammps.styles import Line, style_of
from farm.errors import RunError
from farm.hosting.server import LAMMPS_SEEDS, engine_seed

_STOP = "farm_stop"
_EMPTY = -1e20
"""What LAMMPS gives as the largest of no numbers, such as the sizes of no clusters."""
_SCALAR_READER = ctypes.CFUNCTYPE(
    ctypes.POINTER(ctypes.c_double), ctypes.c_void_p, ctypes.c_char_p, ctypes.c_int, ctypes.c_int
)


class Simulation:
    def __init__(self, lammps: Any, setup: Setup, kick: Kick | None, scratch: Path) -> None:
        self.lammps, self.setup, self.kick = lammps, setup, kick
        self.noise_off = False
        """Whether to leave out all the noise that can be left out."""
        self._file, self._leads = scratch / "farm.restart", lammps.extract_setting("world_rank") == 0
        self._held = {style_of(fix).partition("/")[0] for fix in setup.fixes} & {"rigid", "shake", "rattle"}
        self._free: Array | None = None
        self._extract_scalar = _SCALAR_READER(("lammps_extract_compute", lammps.lib))
        self.atoms: Atoms
        self.seed(0)

    def close_script(self) -> None:
        """After the script, take away its output and unused fixes, and set LAMMPS up for trials."""
        # Unsorted atoms keep their places, and so the order of every sum and of the random forces.
        quiet = ["log none", "thermo 0", "restart 0", "timer timeout off", "atom_modify sort 0 0.0"]
        self.lammps.commands_list([*self.setup.closing, *quiet])
        if steps := -self.step % self.setup.group_period:
            # A restore renews dynamic groups, so readings must come when LAMMPS does that too.
            self.lammps.command(f"run {steps} post no")
        if self.setup.uses_time and self.setup.period == 1:
            self.lammps.command(f"reset_timestep {self.step} time 0.0")
        self.lammps.command(SET_UP)
        self.atoms = Atoms(self.lammps)

    @property
    def step(self) -> int:
        return int(self.lammps.extract_global("ntimestep"))

    @property
    def time(self) -> float:
        return float(self.lammps.get_thermo("time"))

    @property
    def energy(self) -> float:
        # It is read twice in each trial, and the Python wrapper takes several times as long as LAMMPS.
        if found := self._extract_scalar(self.lammps.lmp, b"thermo_pe", 0, 0):
            return float(found[0])
        return float(self.lammps.extract_compute("thermo_pe", 0, 0))  # raises the error

    @property
    def checked_energy(self) -> float:
        """The potential energy without that of fixes, which may change when an atom is put back into the box."""
        if self.setup.fix_energies:
            return float(self.lammps.get_thermo("epair") + self.lammps.get_thermo("emol"))
        return self.energy

    def box(self) -> list[float]:
        lower, upper, *tilts = self.lammps.extract_box()[:5]
        return [*lower, *upper, *tilts]

    def evaluate(self, formula: str, role: str, rule: str) -> float:
        """Evaluate an equal-style formula. `role` and `rule` word the error if that fails."""
        lammps = self.lammps
        try:
            with explained(f"to evaluate {role} `{formula}`"):
                lammps.clearstep_compute()
                value = float(lammps.eval(formula))
        except RunError as error:
            known = ", ".join(name for name in lammps.available_ids("variable") if not name.startswith("farm_"))
            raise RunError(f"{error}\n{rule}. The variables: {known}.") from None
        return 0.0 if value == _EMPTY else value

    def seed(self, key: int) -> None:
        self._seeds: Iterator[str] = (str(engine_seed(key, index, LAMMPS_SEEDS)) for index in itertools.count())
        self._generator = generator_for(key) if self.kick else None

    def _seeded(self, lines: list[Line]) -> list[str]:
        """Turn lines into commands, with the trial's next seed in place of each mark."""
        return [
            re.sub(SEED_MARK, lambda _: next(self._seeds), line.noise_off if self.noise_off else line.text)
            for line in lines
        ]

    def _run_commands(self, commands: list[str]) -> None:
        for command in commands:
            self.lammps.command(command)

    def renew(self, rows: Array, lines: list[Line]) -> None:
        """Give `lines` again with new seeds, so that the noise is fresh from here on, but keep the forces in `rows`."""
        self._run_commands([*self._seeded(lines), SET_UP])
        # Velocity Verlet has applied half of the last random force. A new draw for the other half would cool the
        # system a little at every interface.
        self.atoms.put_rows(rows, only=("f", "torque"))

    def start_saving(self) -> None:
        """Let runs write restart files as they end, from the next set-up on. write_restart would break the run."""
        file = f'"""{self._file}"""'
        if not self.lammps.has_id("variable", _STOP):
            self.lammps.command(f"variable {_STOP} internal 0")
            self.lammps.command(f"variable farm_next equal ternary(step<v_{_STOP},v_{_STOP},step+1000000000)")
        self.lammps.command(f"restart v_farm_next {file} {file}")
        self.lammps.set_internal_variable(_STOP, 0)

    def save_now(self) -> None:
        self.lammps.command(f'write_restart """{self._file}"""')

    def saved(self) -> bytes:
        """Read the latest restart file. Only the leading rank does."""
        return self._file.read_bytes() if self._leads else b""

    def snapshot(self, with_restart: bool) -> Snapshot:
        return Snapshot(self.step, self.box(), self.atoms.rows(), self.saved() if with_restart else b"")

    def advance(self, steps: int, saving: bool, tallying: bool) -> None:
        """Take time steps, with any kicks. The last writes a restart file if `saving`, and energies if `tallying`."""
        end = self.step + steps
        if saving:
            self.lammps.set_internal_variable(_STOP, end)
        for kick, length in stretches(None if self.noise_off else self.kick, end - steps, steps):
            if kick:
                assert self._generator
                kicking.give(self.lammps, self.atoms, kick, self._free_directions(), self._held, self._generator)
            if self.setup.respa:
                self._carry_noise_over()
            if tallying:
                self.lammps.addstep_compute_all(end)
            self.lammps.command(f"run {length} {'' if self.setup.respa else 'pre no '}post no")
        if saving:
            self.lammps.set_internal_variable(_STOP, 0)

    def _free_directions(self) -> Array:
        if self._free is None or self.setup.moving_groups:
            self._free = kicking.degrees_of_freedom(self.lammps, self.atoms, self.setup.fixes)
        return self._free

    def _carry_noise_over(self) -> None:
        """Correct the velocities for the new random forces that r-RESPA draws whenever it sets up a run."""
        if any(line.noise_off != line.text for line in self.setup.renewals):
            lines = [line for line in self.setup.renewals if line.noise_off != line.text or not line.seeded]
            commands, atoms, last = self._seeded(lines), self.atoms, self.atoms.get("f")
            self._run_commands([*commands, SET_UP])
            lack = kicking.along(self._free_directions(), last - atoms.get("f")) * kicking.half_step(self.lammps, atoms)
            atoms.put("v", atoms.get("v") + lack)
            self._run_commands(commands)

    def restore(self, snapshot: Snapshot, key: int, time: float, from_restart: bool) -> None:
        """Put LAMMPS in the state of a snapshot, with its clock at `time` and noise that is seeded from `key`."""
        self.seed(key)
        clock = f"reset_timestep {snapshot.step} time {float(time)!r}"
        if from_restart:
            self._read_restart(snapshot, clock)
        else:
            self.atoms.put_rows(snapshot.rows)
            self._restore_box(snapshot)
            self.lammps.command(clock)
            self.renew(snapshot.rows, self.setup.renewals)

    def take_on(self, snapshot: Snapshot) -> None:
        """Take on atoms and a box that come from elsewhere, and compute their forces. All else stays as it is."""
        self.atoms.put_rows(snapshot.rows)
        self._restore_box(snapshot)
        self._run_commands([*self._seeded(self.setup.renewals), SET_UP])

    def _restore_box(self, snapshot: Snapshot) -> None:
        box, now, periodic = snapshot.box, self.box(), self.lammps.extract_box()[5]
        # An edge that is not periodic is either fixed, or found again from the atoms.
        changes = [
            f"{axis} final {box[i]!r} {box[i + 3]!r}"
            for i, axis in enumerate("xyz")
            if periodic[i] and box[i:6:3] != now[i:6:3]
        ]
        changes += [f"{tilt} final {box[i]!r}" for i, tilt in enumerate(("xy", "yz", "xz"), 6) if box[i] != now[i]]
        if changes:
            self.lammps.command(f"change_box all {' '.join(changes)} units box")
            self.atoms.put_rows(snapshot.rows)

    def _read_restart(self, snapshot: Snapshot, clock: str) -> None:
        """Clear LAMMPS, read the snapshot's restart file, and give again the commands that such a file lacks."""
        lammps, setup = self.lammps, self.setup
        if self._leads:
            self._file.write_bytes(snapshot.restart)
        self._run_commands(["clear", *setup.before_restart, f'read_restart """{self._file}"""', clock])
        for line, command in zip(setup.after_restart, self._seeded(setup.after_restart), strict=True):
            with explained(f"to give {line.place} again after a restart"):
                lammps.command(command)
        self.start_saving()
        if setup.stale:
            # Until a run has begun, LAMMPS hands each new fix its old random state.
            lammps.command(SET_UP)
        self.atoms = Atoms(lammps)
        self.renew(snapshot.rows, setup.stale)

    def system(self) -> dict[str, Any]:
        """Collect what the dynamics depend on and the rows of a state do not hold, so that starts can be compared."""
        lammps, per_atom = self.lammps, self.lammps.extract_setting("rmass_flag") == 1
        return {
            "atoms": self.atoms.get("id"),
            "groups": self.atoms.get("mask") & self._mask_of_static_groups(),
            "masses": self.atoms.masses() if per_atom else np.array(lammps.numpy.extract_atom("mass")[1:]),
            "timestep": lammps.extract_global("dt"),
            "kind of box": [lammps.extract_setting("triclinic"), *lammps.extract_box()[5]],
            "thermostat": [line.text for line in self.setup.renewals],
        }

    def _mask_of_static_groups(self) -> int:
        groups = enumerate(self.lammps.available_ids("group")[:31])
        return sum(1 << at for at, name in groups if not self.lammps.has_id("fix", f"GROUP_{name}"))
