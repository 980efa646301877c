"""Checks, all through a run, that a restored state is the saved one.

The proof sees 20 time steps near the start, and a bond may break much later. A state holds its λ, but has no room for
its energy: replays compare bytes. So each engine remembers the energies of its end points, and of what it restores.
"""

import contextlib
import math
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.engines import proof
from farm.engines.lammps.layout import IMAGES, Snapshot
from farm.engines.lammps.simulation import Simulation
from farm.errors import RunError

Read = Callable[[], list[float]]
"""Gives λ and the watched variables."""
REMEDY = (
    "Something in the script remembers what a state does not hold, such as a compute's first result or a broken bond. "
    "Write λ and the regions from the atoms as they are, or take out fixes and styles one by one to find it."
)
_REMEMBERED = 2**16
"""Energies, which take about 12 MB."""
_SHARE = 0.002
"""Of an engine's time may go into reading λ again, and into restoring the start."""
_FREE = 0.02
"""Seconds that may go into them in any case, so that a new engine's first restores are checked."""
_LUCKY = 3
"""Where a restore is not exact, so many states may differ, and half of all. A count may be off by one there."""
_START_TOLERANCE = 10
"""How much more the start's energy may be off than the proof allowed."""


class Standard(NamedTuple):
    """What the proof found that a faithful restore gives."""

    start: Snapshot
    energy: float  # of the start
    start_slack: float  # how far that may be off
    slack: list[float]  # the same for the energy, λ and the watched variables of any state; infinite if unchecked
    exact: bool


def differing(simulation: Simulation, read: Read, saved: Snapshot, expected: Array, slack: Array) -> list[int]:
    """Find which of λ and the watched variables are further than `slack` from those `expected` of the `saved` atoms.

    LAMMPS puts atoms back into the box when a run begins, and otherwise only now and then. That changes a formula such
    as x > 0. So a difference counts only if it is more than putting the atoms where they were makes.
    """
    found = np.array(read())
    if not (off := abs(found - expected) > slack).any():
        return []
    atoms, rows = simulation.atoms, simulation.atoms.rows()
    if simulation.setup.reads_wrapping and (rows[:, IMAGES] != saved.rows[:, IMAGES]).any():
        return []
    # A shrink-wrapped box, too, is fitted when a run begins.
    if simulation.setup.reads_box and not np.allclose(simulation.box(), saved.box, 1e-12, 0):
        return []
    atoms.put_rows(saved.rows, only=("x", "image"))
    moved = np.array(read())
    atoms.put_rows(rows, only=("x", "image"))
    return np.flatnonzero(off & (abs(found - expected) > slack + 2 * abs(moved - found))).tolist()


def _name_of(snapshot: Snapshot) -> int:
    return hash((snapshot.step, *snapshot.box, snapshot.rows.tobytes()))


class Checker:
    """Restores states, and raises if one is not as it was saved. `names` are those of the values that `read` gives."""

    def __init__(
        self, simulation: Simulation, standard: Standard, from_restart: bool, every: int, read: Read, names: list[str]
    ) -> None:
        self._simulation, self._standard, self._from_restart = simulation, standard, from_restart
        self._every, self._read, self._names = every, read, names
        self._read_at = simulation.step
        """The time step at which λ was last read. `compute chunk/atom` gives the same again there, in any state."""
        self._tolerance = proof.EXACT if standard.exact else proof.APPROXIMATE
        self._reads = any(map(math.isfinite, standard.slack[1:]))
        self._energies: OrderedDict[int, tuple[float, float]] = OrderedDict()
        self._largest_energy, self._largest = abs(standard.energy), np.zeros(len(names))
        self._reached: tuple[Snapshot, float] | None = None
        self._checked: set[int] = set()
        self._missed: set[int] = set()
        self._alone = simulation.lammps.extract_setting("world_size") == 1
        self._readings, self._spent, self._born = 0, 0.0, time.process_time()
        self._not_before = 0.0
        if not simulation.setup.fix_energies:
            self._remember(_name_of(standard.start), standard.energy, 0.0)

    def saved(self, snapshot: Snapshot, now: float) -> None:
        """Note the state that LAMMPS has just reached, at the time `now`."""
        self._readings, self._read_at, self._reached = self._readings + 1, snapshot.step, (snapshot, now)

    def _remember(self, name: int, energy: float, now: float) -> None:
        self._energies[name] = energy, now
        if len(self._energies) > _REMEMBERED:
            self._energies.popitem(last=False)

    def _affordable(self) -> bool:
        # Ranks must agree, so they count readings. Reading λ again costs less than one.
        if not self._alone:
            return self._spent <= _SHARE * self._readings
        # The processor's time is slow to read, so it is left alone until enough of it can have passed.
        if (now := time.monotonic()) < self._not_before:
            return False
        self._not_before = now + (self._spent - _FREE) / _SHARE - (time.process_time() - self._born)
        return self._not_before <= now

    def restore(self, snapshot: Snapshot, values: Array, key: int, now: float) -> None:
        """Restore a state, which was saved with these `values` of λ and the watched variables, and check it."""
        simulation, exact, name = self._simulation, self._standard.exact, _name_of(snapshot)
        if self._reached:
            # Only where a trajectory ends, which is what trials start from. At each reading it would cost up to 6%.
            self._remember(_name_of(self._reached[0]), simulation.checked_energy, self._reached[1])
            self._reached = None
        known, thorough = self._energies.get(name), self._affordable()
        timely = not simulation.setup.uses_time or (known is not None and math.isclose(known[1], now))
        if thorough and not self._from_restart and not (known and timely and exact):
            with self._charged():
                self._check_start()
        simulation.restore(snapshot, key, now, self._from_restart)
        energy, fault = simulation.checked_energy, None
        if known is None:
            self._remember(name, energy, now)
        elif timely:
            fault = self._energy_fault(known[0], energy)
        if thorough and timely and self._reads and (self._from_restart or self._read_at != snapshot.step):
            with self._charged():
                fault = fault or self._value_fault(snapshot, values)
        if not self._from_restart and self._read_at == snapshot.step + self._every:
            self._read()
            self._read_at = snapshot.step
        if not exact and (thorough or fault) and len(self._checked) < _REMEMBERED:
            self._checked.add(name)
        if fault:
            self._missed.add(name)
            if exact or len(self._missed) > _LUCKY + len(self._checked) / 2:
                raise fault

    def _energy_fault(self, saved: float, energy: float) -> RunError | None:
        self._largest_energy = max(self._largest_energy, abs(saved))
        if abs(energy - saved) > self._standard.slack[0] + self._tolerance * self._largest_energy:
            return _unfaithful("the potential energy", saved, energy)
        return None

    def _value_fault(self, snapshot: Snapshot, values: Array) -> RunError | None:
        self._largest, self._read_at = np.fmax(self._largest, abs(values)), snapshot.step
        slack = self._standard.slack[1:] + self._tolerance * self._largest
        for at in differing(self._simulation, self._read, snapshot, values, slack):
            return _unfaithful(self._names[at], values[at], self._read()[at])
        return None

    @contextlib.contextmanager
    def _charged(self) -> Iterator[None]:
        began = time.process_time()
        yield
        self._spent += time.process_time() - began if self._alone else 1

    def _check_start(self) -> None:
        """Restore the start, whose energy every engine knows, to see whether earlier trials have left a trace."""
        standard = self._standard
        self._simulation.restore(standard.start, 0, 0.0, from_restart=False)
        if not abs((energy := self._simulation.energy) - standard.energy) <= _START_TOLERANCE * standard.start_slack:
            raise _unfaithful("the potential energy", standard.energy, energy)


def _unfaithful(what: str, saved: float, restored: float) -> RunError:
    return RunError(
        f"A restored state is not the saved one: {what} was {saved:.9g}, and is {restored:.9g} when LAMMPS is put back "
        f"there. So trials do not continue your simulation. {REMEDY}"
    )
