"""Where the first points come from: a steady flux out of A, episodes up to a deadline, or the starts themselves.

A source says where basin walkers begin, when they rest, and what their time counts for. Nothing after the basin run
depends on which source it had.
"""

from abc import ABC, abstractmethod

import numpy as np

from farm.arrays import Array, Tallies
from farm.configurations.clock import at_time, clock_of
from farm.errors import NoPathError
from farm.kernels import streams
from farm.kernels.buffers import SUCCESS, Trials, Walkers
from farm.kernels.score import LONGEST_TRIAL
from farm.models.base import Model
from farm.models.checks import check_trials
from farm.records import Design, Schedule

WAITING = -1
"""In place of a walker's steps since A, while it waits for a window in which it may begin."""
_STEPS_TO_LEAVE = 2**26  # a start that takes longer is in a rare event of its own
_NEXT_START = 2**62 + 6  # a child of a walker's key that no step can be


class Source(ABC):
    """How a basin run's walkers begin and end. The defaults are those of walkers that never rest."""

    def __init__(self, model: Model, design: Design) -> None:
        self.model, self.design = model, design

    def _start_keys(self, numbers: Array) -> Array:
        return streams.key(self.design.seed, streams.Use.START, numbers)

    @abstractmethod
    def first_states(self, numbers: Array) -> Array:
        """Return the states in which the walkers with these numbers, counted through the whole run, begin."""

    def first_walkers(self, numbers: Array) -> Walkers:
        return Walkers.at(self.first_states(numbers))

    def end_window(self, walkers: Walkers, keys: Array, steps: int, schedule: Schedule) -> None:  # noqa: B027
        """Change, in place, the walkers that have just taken a window of so many steps with these keys."""

    def counted_time(self, elapsed: Array, began: Array) -> Array:
        """Return the time that each walker adds to the flux's clock, given whether it `began` in this window."""
        return elapsed

    def window_tallies(self, moved: Array, waiting: Array) -> Tallies:
        """Return any further arrays along `walker` that `FluxTally` needs of a window."""
        return {}


class SteadyFlux(Source):
    """Walkers that equilibrate and then never stop. With a period, they begin at random phases."""

    def first_states(self, numbers: Array) -> Array:
        states = self.model.starts[numbers % len(self.model.starts)]
        if not self.design.period:
            return np.asarray(states)
        # Evenly spaced phases would be more precise, but then the families could not show by how much.
        phases = (self._start_keys(numbers) >> np.uint64(11)) / 2.0**53
        return self.model.caught_up(at_phase(self.design, states, phases), self.design.period)


class Episodes(Source):
    """Walkers that run from a start until B or the deadline, and again.

    Each episode counts as a whole deadline of time, so the rate times the deadline is the probability of arriving. A
    walker whose episode has ended is put back at the end of the window, and waits there until a window is open for new
    episodes. Every episode that begins is finished.
    """

    def _drawn_starts(self, keys: Array) -> Array:
        return np.asarray(self.model.starts[(keys % np.uint64(len(self.model.starts))).astype(np.int64)])

    def first_states(self, numbers: Array) -> Array:
        return self._drawn_starts(self._start_keys(numbers))

    def first_walkers(self, numbers: Array) -> Walkers:
        walkers = super().first_walkers(numbers)
        walkers.away[:] = WAITING
        return walkers

    def end_window(self, walkers: Walkers, keys: Array, steps: int, schedule: Schedule) -> None:
        ended = expired(self.design, walkers.state) | schedule.one_step_episodes
        walkers.state[ended] = self._drawn_starts(streams.children(keys[ended], steps + 1))
        walkers.level[ended], walkers.away[ended] = 0, WAITING

    def counted_time(self, elapsed: Array, began: Array) -> Array:
        return np.where(began, self.design.deadline or 0.0, 0.0)

    def window_tallies(self, moved: Array, waiting: Array) -> Tallies:
        return {"walker_moved": moved, "walker_running": (moved > 0) & ~waiting}


class Starts(Episodes):
    """Episodes that end as soon as they are outside A, which is where most begin. Each counts as one unit of time.

    So the rate is the probability of reaching B before A. There is no walk: `leave_a` takes its place.
    """

    def leave_a(self, states: Array, keys: Array) -> Trials:
        """Move on any of the states that are in A, until they have left it."""
        most = min(self.design.max_basin_steps or _STEPS_TO_LEAVE, LONGEST_TRIAL)
        bounds = self.design.thresholds.trial_bounds(self.design.interfaces[0], most)._replace(basin=-np.inf)
        parents = np.arange(len(keys))
        left = self.model.fire(states, parents, keys, bounds)
        check_trials(self.model, left, states, parents, keys, lambda _: "A start in A")
        if (left.outcome != SUCCESS).any():
            raise NoPathError(
                f"A start in A had not left it after {most:,} steps. Give starts outside A, make A smaller, or raise "
                "`max_basin_steps`."
            )
        return left

    def end_window(self, walkers: Walkers, keys: Array, steps: int, schedule: Schedule) -> None:
        walkers.state[:] = self._drawn_starts(streams.children(keys, _NEXT_START))
        walkers.away[:] = WAITING

    def counted_time(self, elapsed: Array, began: Array) -> Array:
        return np.ones(len(began))


def source_of(model: Model, design: Design) -> Source:
    if design.from_start:
        return Starts(model, design)
    return SteadyFlux(model, design) if design.steady else Episodes(model, design)


def at_phase(design: Design, states: Array, phase: Array) -> Array:
    """Set the clocks of states to these shares of the period, in whole steps as in a run from time 0."""
    time, step = phase * (design.period or 0), design.time_step
    return at_time(states, np.floor(time / step) * step if step else time)


def expired(design: Design, states: Array) -> Array:
    """Whether no step from these states can end by the deadline."""
    return np.asarray(clock_of(states) + (design.time_step or 0) > design.thresholds.scoring.deadline)
