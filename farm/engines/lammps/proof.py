"""Proves that trials continue the user's simulation, and finds the cheapest way of restoring that does.

The instance that ran the script goes on, never restored. Then a state from the way is restored, and must lead to the
same end. The thermostats are at a temperature of nearly 0 meanwhile, so that no random number has to agree.
"""

import math
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.engines import proof
from farm.engines.lammps.checking import REMEDY, Read, Standard, differing
from farm.engines.lammps.kicking import SET_UP
from farm.engines.lammps.layout import FORCES, VELOCITIES, Snapshot
from farm.engines.lammps.simulation import Simulation
from farm.errors import InputError

_PIECE = 10
"""Time steps. In many more, chaos would make a difference out of rounding."""
_MARGIN = 100
"""A value that a sound restore changes, as it does the pressure with SHAKE, may later change by so many times that."""
_REMEDY = (
    "Something remembers more than LAMMPS's restart files hold, or depends on where a `run` begins. Take out fixes "
    "one by one to find it"
)


class _Proof:
    """Records a stretch of the unbroken simulation without noise, against which ways of restoring are tried."""

    def __init__(self, simulation: Simulation, every: int, read: Read) -> None:
        self._simulation, self._read = simulation, read
        setup = simulation.setup
        self._tolerance = proof.APPROXIMATE if setup.approximate else proof.EXACT
        self._piece = setup.period * math.ceil(_PIECE / setup.period)
        simulation.start_saving()
        simulation.lammps.command(SET_UP)
        # The stretch begins at a reading, when thermostats have had some time to move.
        lead = every * math.ceil(2 * _PIECE / every + self._piece / every)
        simulation.advance(lead - self._piece, saving=False, tallying=False)
        simulation.noise_off = True
        if lines := [line for line in setup.renewals if line.noise_off != line.text or not line.seeded]:
            simulation.renew(simulation.atoms.rows(), lines)
        simulation.advance(self._piece, saving=True, tallying=True)
        self._middle, self._time = simulation.snapshot(with_restart=True), simulation.time
        self._before, self._saved = self._compared_quantities(), self._values()
        self._share_noise()
        simulation.advance(2 * self._piece, saving=False, tallying=True)
        self._expected, self._last = self._compared_quantities(), self._values()
        self._end = simulation.snapshot(with_restart=False)

    def _values(self) -> Array:
        """Read the energy, and λ and the watched variables if a restore should give them back."""
        simulation = self._simulation
        return np.array([simulation.checked_energy, *(self._read() if simulation.setup.comparable else ())])

    def _share_noise(self) -> None:
        """Give Monte Carlo moves, whose noise cannot be switched off, the same seeds in both stretches."""
        simulation = self._simulation
        if any(line.seeded and line.noise_off == line.text for line in simulation.setup.renewals):
            simulation.seed(1)
            simulation.renew(self._middle.rows, simulation.setup.renewals)

    def _compared_quantities(self) -> dict[str, Any]:
        simulation = self._simulation
        now = simulation.snapshot(with_restart=False)
        quantities = {"positions": now.unwrapped, "velocities": now.rows[:, VELOCITIES], "forces": now.rows[:, FORCES]}
        # The walls of a shrink-wrapped box depend on when they were last looked for.
        quantities["box"] = now.vectors * np.array(simulation.lammps.extract_box()[5])[:, None]
        return quantities | (
            {"values for λ and the regions": np.array(self._read())} if simulation.setup.averages else {}
        )

    def failure(self, start: Snapshot, expected: float, from_restart: bool) -> str | None:
        """Try one way of restoring, and say how it fails, or return None. `expected` is the energy of the start."""
        simulation = self._simulation
        simulation.lammps.command("restart 0")
        simulation.restore(start, 0, 0.0, from_restart)
        scale = abs(expected) + simulation.lammps.get_thermo("temp") * simulation.lammps.extract_global("boltz")
        self._start_slack = 0.01 * self._tolerance * scale + 1e-12
        if not abs(simulation.energy - expected) <= self._start_slack:
            return (
                f"A trial would not continue this simulation. The potential energy is {expected:.9g} when the script "
                f"ends, and {simulation.energy:.9g} when that state is restored."
            )
        simulation.restore(self._middle, 0, self._time, from_restart)
        self._restored = self._values()
        self._share_noise()
        for _ in range(2):
            simulation.advance(self._piece, saving=False, tallying=True)
        phrases = proof.differences(self._before, self._expected, self._compared_quantities(), self._tolerance)
        return proof.failure("LAMMPS", phrases, 2 * self._piece) if phrases else None

    def forgetting(self, names: list[str]) -> str | None:
        """After a stretch that had no `failure`, say which of the values with these `names` differs, or return None."""
        if len(self._last) == 1:
            return None
        before, expected = self._saved[1:], self._last[1:]
        slack = self._tolerance * (abs(expected - before) + abs(expected))
        for at in differing(self._simulation, self._read, self._end, expected, slack):
            found = self._read()[at]
            return proof.failure("LAMMPS", [f"{names[at]}: {found:.9g} for {expected[at]:.9g}"], 2 * self._piece)
        return None

    def standard(self, start: Snapshot, energy: float, from_restart: bool, count: int) -> Standard:
        """Switch the noise on, and find what the restore that passed does to the energy and the `count` values."""
        simulation = self._simulation
        simulation.noise_off = False
        simulation.restore(self._middle, 1, self._time, from_restart)
        # A value that the random forces enter, such as the pressure in DPD, is drawn anew.
        steady = np.isclose(self._values(), self._restored, rtol=self._tolerance, atol=0)
        slack = np.where(steady, _MARGIN * abs(self._restored - self._saved), math.inf)
        exact = not (simulation.setup.approximate or simulation.setup.lazy_lists)
        exact &= bool(slack[0] <= proof.EXACT * abs(self._saved[0]))
        unchecked = [math.inf] * (1 + count - len(slack))
        return Standard(start._replace(restart=b""), energy, self._start_slack, [*slack.tolist(), *unchecked], exact)


def prove(
    simulation: Simulation, start: Snapshot, energy: float, every: int, read: Read, names: list[str]
) -> tuple[bool, Standard]:
    """Find whether trials need restart files, or raise if even those fail. `names` are those of what `read` gives."""
    attempt, setup = _Proof(simulation, every, read), simulation.setup
    fixes = ", ".join(f"{fix.words[1]} ({fix.words[3]})" for fix in setup.fixes)
    in_place = not setup.remembers and simulation.lammps.extract_setting("world_size") == 1
    for from_restart in (False, True) if in_place else (True,):
        if setup.anchored and (from_restart or setup.averages):
            raise InputError(
                f"{setup.anchored[0].place}: compute {setup.anchored[0].words[3]} goes by what it found the first "
                "time, and each trial of this script would start that anew. Use a compute of the atoms as they are, "
                "or static groups."
            )
        if failure := attempt.failure(start, energy, from_restart):
            failure += f" {_REMEDY}. Those in force are: {fixes}."
        elif failure := attempt.forgetting(names):
            failure += f" {REMEDY}"
        else:
            return from_restart, attempt.standard(start, energy, from_restart, len(names))
    raise InputError(failure)
