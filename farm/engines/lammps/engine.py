"""The LAMMPS engine, in its host process or on each of its ranks."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.engines.kick import Kick
from farm.engines.lammps import data_files, library
from farm.engines.lammps.checking import Checker, Standard
from farm.engines.lammps.following import Follower
from farm.engines.lammps.layout import Snapshot, StateLayout
from farm.engines.lammps.library import explained
from farm.engines.lammps.proof import prove
from farm.engines.lammps.script import Command, words_read
from farm.engines.lammps.setup import Setup, set_up
from farm.engines.lammps.simulation import Simulation
from farm.errors import InputError
from farm.hosting.inputs import Inputs
from farm.hosting.server import HostedEngine

_DURING_A_RUN = "during a run", "If the system blew up, minimise the start or use a smaller timestep."
_ROOM_TO_CLIMB = 8
"""How many folders up from the script a file may lie, if only running the script shows that it is needed."""
_GROWTH = 1024
"""Bytes an atom for restart data that grow, such as the history of its contacts."""


class Start(NamedTuple):
    """Where a script ended."""

    snapshot: Snapshot
    values: list[float]  # λ and the watched variables
    energy: float
    system: dict[str, Any]
    periodic: list[bool]
    fetched: list[str]  # files that only running it showed to be needed
    units: str
    charged: bool
    environment: dict[str, str]  # the values that `getenv` gave, other than for output
    potentials: dict[str, bytes]  # files that LAMMPS found in $LAMMPS_POTENTIALS


class Proven(NamedTuple):
    """All that a worker needs to run trials."""

    setup: Setup
    layout: StateLayout
    written: dict[str, bytes]  # files that the script wrote, and a restart needs; and the potentials
    environment: dict[str, str]
    standard: Standard


def state_of(layout: StateLayout, snapshot: Snapshot, values: list[float]) -> Array:
    """Pack a snapshot into a state. `values` are λ and the watched variables; if any is NaN, so is λ."""
    # A comparison with NaN is false, and would pass for a state outside the region.
    return layout.packed(snapshot, math.nan if any(map(math.isnan, values)) else values[0], values[1:])


class LammpsEngine(HostedEngine):
    """Runs trials on a system that is already `proven`, or else is asked to `follow` the script and `prove` it."""

    def __init__(
        self,
        inputs: Inputs,
        variables: dict[str, str],
        order: str | None,
        every: int,
        watched: list[str],
        kick: Kick | None,
        ranks: int,
        arguments: list[str],
        proven: Proven | None = None,
    ) -> None:
        self._scratch = Path.cwd().resolve()
        os.chdir(inputs.unpack(self._scratch, _ROOM_TO_CLIMB, proven.written if proven else {}))
        os.environ.update(proven.environment if proven else {})
        self._inputs, self._lammps = inputs, library.start(variables, ranks, arguments)
        self.leads = self._lammps.extract_setting("world_rank") == 0
        self._order, self._every, self._watched, self._kick = order, every, watched, kick
        self._names = ["λ"] * bool(order) + [f"v_{name}" for name in watched]
        if proven:
            self._layout, self._simulation = proven.layout, Simulation(self._lammps, proven.setup, kick, self._scratch)
            with explained("to set up the system"):
                # A restart file holds the whole system, so that the script's own runs need not be repeated.
                self._lammps.commands_list(proven.setup.variables if self._layout.capacity else proven.setup.script)
                if not self._layout.capacity:
                    self._simulation.close_script()
            self._name_order()
            if proven.setup.anchored:
                # Their first result must be that of the start, as it was for the proof.
                self._read()
            self._check_by(proven.standard)

    def _check_by(self, standard: Standard) -> None:
        restarting = bool(self._layout.capacity)
        self._checker = Checker(self._simulation, standard, restarting, self._every, self._read, self._names)

    def _name_order(self) -> None:
        """If `order` is the bare name of a variable, turn it into the formula v_name."""
        if self._order and self._lammps.has_id("variable", self._order):
            self._order = f"v_{self._order}"

    def follow(self, script: str, name: str, folder: Path) -> Start:
        """Run the user's script, work out what trials need from it, and return where it ended."""
        lammps, follower = self._lammps, Follower(self._lammps, folder, self._scratch)
        follower.follow(script, name)
        if not lammps.get_natoms():
            raise InputError(f"{name} makes no atoms. It must set up the whole system, as for a `run`.")
        self._name_order()
        for variable in self._watched:
            if not lammps.has_id("variable", variable):
                known = ", ".join(lammps.available_ids("variable"))
                raise InputError(f"A formula uses v_{variable}, which {name} does not define. It has: {known}.")
        formulas = [f"v_{each}" for each in self._watched] + ([self._order] if self._order else [])
        setup = set_up(lammps, follower.ran, formulas, self._every, self._kick)
        self._simulation = simulation = Simulation(lammps, setup, self._kick, self._scratch)
        with explained(f"to set up the system of {name}"):
            simulation.close_script()
            if setup.averages:
                # An average is known only at the end of its window.
                period = math.lcm(setup.period, setup.group_period)
                simulation.advance(period + -simulation.step % period, saving=False, tallying=True)
            snapshot = simulation.snapshot(with_restart=False)
            values = self._order_and_watched()
            energy = simulation.energy
            simulation.save_now()
        periodic = [bool(each) for each in lammps.extract_box()[5]]
        periodic[2] &= lammps.extract_setting("dimension") == 3
        snapshot = snapshot._replace(restart=simulation.saved())
        kind = lammps.extract_global("units"), lammps.extract_setting("q_flag") == 1
        fetched, outside = list(follower.fetched), (follower.environment(formulas), follower.potentials)
        self._start = Start(snapshot, values, energy, simulation.system(), periodic, fetched, *kind, *outside)
        return self._start

    def prove(self) -> Proven:
        """Find a way of restoring that continues the simulation, and return all that workers need for it."""
        simulation, start, written = self._simulation, self._start.snapshot, {}
        with explained(*_DURING_A_RUN):
            restarting, standard = prove(simulation, start, self._start.energy, self._every, self._read, self._names)
        atoms, width = start.rows.shape
        growth = 2**16 + _GROWTH * atoms if simulation.setup.grows else 0
        self._layout = StateLayout(atoms, width, len(start.restart) + 1024 + growth if restarting else 0)
        if restarting:
            lines = [Command(line.text, line.place) for line in simulation.setup.after_restart]
            named = {os.path.normpath(word) for word in words_read(lines) if os.path.isfile(word)}
            named -= {*self._inputs.hashes, *map(os.path.normpath, self._start.fetched)}
            written = {name: Path(name).read_bytes() for name in sorted(named) if not os.path.isabs(name)}
        written |= {name: data for name, data in self._start.potentials.items() if name == os.path.basename(name)}
        self._check_by(standard)
        return Proven(simulation.setup, self._layout, written, self._start.environment, standard)

    def lack_of_fit(self, other: Start) -> str | None:
        """Name what makes another start a different system from this engine's, or return None."""
        simulation, box = self._simulation, np.array(other.snapshot.box)
        for name, own in self._start.system.items():
            if not np.array_equal(own, other.system[name]):
                return name
        with explained(*_DURING_A_RUN):
            simulation.restore(other.snapshot, 0, 0.0, bool(self._layout.capacity))
        # The margin of a shrink-wrapped box, rounding, and the grid of a long-range solver may differ.
        if not np.allclose(simulation.box(), box, 0, 1e-3 * max(box[3:6] - box[:3])):
            return "fixed edges"
        same = math.isclose(simulation.energy, other.energy, rel_tol=1e-5, abs_tol=1e-8)
        return None if same else "bonds or force field"

    def data_text(self, state: Array) -> str:
        """Write a state as the text of a data file."""
        self.begin(state, 0)
        data_files.write_data(self._simulation, file := self._scratch / "farm.data")
        return file.read_text() if self.leads else ""

    def state_from_data(self, like: Array, file: str) -> Array:
        """Read a data file as a state. What it lacks, such as a thermostat's memory, is as in `like`."""
        self.begin(like, 0)
        snapshot = data_files.read_data(self._simulation, file, self._lammps.extract_setting("world_size"))
        return state_of(self._layout, snapshot, self._order_and_watched())

    def begin(self, state: Array, key: int, time: float = 0.0) -> float:
        values = np.concatenate((state[: bool(self._order)], state[len(state) - len(self._watched) :]))
        with explained(*_DURING_A_RUN):
            self._checker.restore(self._layout.unpacked(state), values, key, time)
        self._state = state
        return float(state[0])

    def advance(self) -> tuple[float, float]:
        simulation, saving = self._simulation, bool(self._layout.capacity)
        with explained(*_DURING_A_RUN):
            before = simulation.time
            simulation.advance(self._every, saving, tallying=bool(self._order or self._watched))
            now, snapshot = simulation.time, simulation.snapshot(saving)
            self._checker.saved(snapshot, now)
        self._state = state_of(self._layout, snapshot, self._order_and_watched())
        return float(self._state[0]), now - before

    def _order_and_watched(self) -> list[float]:
        return self._read() if self._order else [0.0, *self._read()]

    def _read(self) -> list[float]:
        """Evaluate λ, if LAMMPS computes it, and the watched variables."""
        evaluate, rule = self._simulation.evaluate, "`order` is an equal-style variable or formula"
        order = [evaluate(self._order, "the order parameter", rule)] if self._order else []
        return [*order, *(evaluate(f"v_{name}", "the variable", "A and B need equal style") for name in self._watched)]
