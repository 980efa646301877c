"""Proves that trials continue the user's simulation, and finds the cheapest way of restoring that does.

The instance that ran the script goes on, never restored. Then a state from the way is restored, and must lead to the
same end. The thermostats are at a temperature of nearly 0 meanwhile, so that no random number has to agree.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from farm.engines import proof
from farm.engines.lammps.kicking import SET_UP
from farm.engines.lammps.layout import FORCES, VELOCITIES, Snapshot
from farm.engines.lammps.simulation import Simulation
from farm.errors import InputError

_PIECE = 10
"""Time steps. In many more, chaos would make a difference out of rounding."""
_REMEDY = (
    "Something remembers more than LAMMPS's restart files hold, or depends on where a `run` begins. Take out fixes "
    "one by one to find it"
)


class _Proof:
    """Records a stretch of the unbroken simulation without noise, against which ways of restoring are tried."""

    def __init__(self, simulation: Simulation, every: int, read: Callable[[], list[float]]) -> None:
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
        self._before = self._compared_quantities()
        self._share_noise()
        simulation.advance(2 * self._piece, saving=False, tallying=True)
        self._expected = self._compared_quantities()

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
        if not abs(simulation.energy - expected) <= 0.01 * self._tolerance * scale + 1e-12:
            return (
                f"A trial would not continue this simulation. The potential energy is {expected:.9g} when the script "
                f"ends, and {simulation.energy:.9g} when that state is restored."
            )
        simulation.restore(self._middle, 0, self._time, from_restart)
        self._share_noise()
        for _ in range(2):
            simulation.advance(self._piece, saving=False, tallying=True)
        phrases = proof.differences(self._before, self._expected, self._compared_quantities(), self._tolerance)
        return proof.failure("LAMMPS", phrases, 2 * self._piece) if phrases else None


def needs_restart(
    simulation: Simulation, start: Snapshot, energy: float, every: int, read: Callable[[], list[float]]
) -> bool:
    """Find whether trials need restart files, or raise if even those fail. `read` gives λ and the watched values."""
    attempt = _Proof(simulation, every, read)
    in_place = not simulation.setup.remembers and simulation.lammps.extract_setting("world_size") == 1
    for from_restart in (False, True) if in_place else (True,):
        if not (failure := attempt.failure(start, energy, from_restart)):
            simulation.noise_off = False
            return from_restart
    fixes = ", ".join(f"{fix.words[1]} ({fix.words[3]})" for fix in simulation.setup.fixes)
    raise InputError(f"{failure} {_REMEDY}. Those in force are: {fixes}.")
