"""The tasks of a sensitivity: they replay stretches of paths, and sum how their likelihood changes."""

from typing import NamedTuple

import numpy as np

from farm.analysis.replay import ranges
from farm.analysis.visits import at_starts
from farm.arrays import Array
from farm.configurations.clock import clock_of
from farm.errors import RunError
from farm.kernels import streams
from farm.kernels.score import WalkerBounds
from farm.models.base import Model
from farm.models.likelihood import Likelihood, Steps, Summed, summed

_CHUNK_BYTES = 2**23  # of the steps that are compared at once, so that they stay near the processor
_MOST_WATCHED = 64  # coordinates, for whether a path has yet to leave the basin's usual states


class Stretches(NamedTuple):
    """Parts of trials or of walkers' windows, each from step `skip` to step `steps`."""

    starts: Array
    keys: Array
    steps: Array
    skip: Array
    bounds: WalkerBounds | None = None

    def part(self, rows: Array) -> "Stretches":
        return Stretches(self.starts[rows], self.keys[rows], self.steps[rows], self.skip[rows], self.bounds)


class LeadIns(NamedTuple):
    """Where some first crossings lie, among all the steps of some stretches laid end to end."""

    earliest: Array  # the step from which the walker's history has been replayed
    last_in_a: Array  # the step on which it left A
    crossing: Array  # the step after its crossing
    states: Array  # as stored there


def watched(model: Model, states: Array) -> Array:
    """Pick some of the numbers of each state."""
    numbers = model.plain(states).reshape(len(states), -1)
    return np.asarray(numbers[:, :: -(-numbers.shape[1] // _MOST_WATCHED)], float)


class _Replayed:
    """The steps of some stretches, end to end."""

    def __init__(self, model: Model, likelihood: Likelihood, stretches: Stretches) -> None:
        self._model, self._likelihood, self._stretches = model, likelihood, stretches
        self._frames = model.trace(*stretches)
        self._piece, self._place = ranges(stretches.steps - stretches.skip)
        self._rows = np.arange(len(self._piece)) + self._piece  # of the frame before each step
        self.dwell = np.diff(self._frames.time)[self._rows]

    def before(self, steps: Array) -> Array:
        return self._frames.state.take(self._rows[steps], axis=0)

    def _after(self, steps: Array) -> Array:
        """Give the plain states after some steps. Where a walker has restarted, find the one in B again."""
        model, stretches = self._model, self._stretches
        after = model.plain(self._frames.state.take(self._rows[steps] + 1, axis=0))
        if stretches.bounds is not None and len(at_start := at_starts(model, after)):
            restarts = at_start[
                ~self._likelihood.could_make(model.plain(self.before(steps[at_start])), after[at_start])
            ]
            own = stretches.part(self._piece[steps[restarts]])
            last = own.skip + self._place[steps[restarts]] + 1
            if len(restarts):
                after[restarts] = model.plain(model.trace(own.starts, own.keys, last, last, own.bounds).state)
        return after

    def check_ends(self, stops: Array, stored: Array) -> None:
        """Raise an error unless the steps before these `stops` end at the `stored` states."""
        if (self._after(stops - 1) != self._model.plain(stored)).any():
            raise RunError(
                "Replay mismatch: a path did not end at its stored point. The model, its libraries or the processor do "
                "not give the bits of the run. Compute the sensitivities where the run was made."
            )

    def _steps(self, chosen: Array) -> Steps:
        model, before = self._model, self.before(chosen)
        clock = np.array(clock_of(before)) if model.question.clocked else np.zeros(len(before))
        seed = int(streams.children(self._stretches.keys[0], chosen[0]))
        return Steps(model.plain(before), self._after(chosen), clock, self.dwell[chosen], seed)

    def sums(self, first: Array, stop: Array) -> tuple[Summed, Array]:
        """Sum the terms from each `first` step up to its `stop`. Also give those of the first per unit of time."""
        likelihood, count = self._likelihood, len(self.dwell) + 1
        is_needed = np.cumsum(np.bincount(first, minlength=count) - np.bincount(stop, minlength=count)) > 0
        needed = np.flatnonzero(is_needed)
        place: Array = np.cumsum(is_needed) - is_needed
        size = max(_CHUNK_BYTES // (self._model.state_size + 8 * likelihood.parameters * (1 + likelihood.hidden)), 1)
        first, stop = place[first], place[stop]
        cuts = np.unique(np.concatenate([first, stop, np.arange(0, len(needed), size)]))
        parts, per_time = [], np.zeros((len(first), likelihood.parameters))
        for begin in range(0, len(needed), size):
            end = min(begin + size, len(needed))
            terms = likelihood.checked_terms(self._steps(needed[begin:end]))
            parts.append(summed(terms, cuts[(begin <= cuts) & (cuts < end)] - begin))
            if terms.per_time is not None:
                own = (begin <= first) & (first < end)
                per_time[own] = terms.per_time[:, first[own] - begin].T
        first, stop = np.searchsorted(cuts, np.stack([first, stop]))
        return Summed.end_to_end(parts).joined(first, stop), per_time


def sum_trials(model: Model, likelihood: Likelihood, stretches: Stretches, ends: Array) -> Summed:
    """Sum the terms of each of some trials, which have taken at least one step."""
    replayed, stops = _Replayed(model, likelihood, stretches), np.cumsum(stretches.steps)
    replayed.check_ends(stops, ends)
    return replayed.sums(stops - stretches.steps, stops)[0]


def sum_lead_ins(
    model: Model, likelihood: Likelihood, stretches: Stretches, lead_ins: LeadIns, times: Array
) -> tuple[Summed, Array, Array]:
    """Sum the terms up to each first crossing, from each of several `times` before its walker left A.

    Also return the `watched` numbers at those times, and whether the history was too short, as (crossing, time, …).
    """
    replayed = _Replayed(model, likelihood, stretches)
    replayed.check_ends(lead_ins.crossing, lead_ins.states)
    clock = np.concatenate([[0.0], np.cumsum(replayed.dwell)])
    wanted = clock[lead_ins.last_in_a + 1, None] - times
    first = np.searchsorted(clock, wanted, "right") - 1
    is_short = first < lead_ins.earliest[:, None]
    first = np.maximum(first, lead_ins.earliest[:, None])
    found, per_time = replayed.sums(first.ravel(), np.repeat(lead_ins.crossing, len(times)))
    # The first state counts only from the time that was asked for.
    found.own[:] -= per_time * np.maximum(wanted - clock[first], 0).reshape(-1, 1)
    return found, watched(model, replayed.before(first.ravel())).reshape(*first.shape, -1), is_short


def usual_states(model: Model, states: Array, keys: Array, steps: int, bounds: WalkerBounds, times: Array) -> Array:
    """Walk on from some checkpoints for so many steps. Give the `watched` numbers as (walker, time, number)."""
    frames = model.trace(states, keys, np.full(len(keys), steps), np.zeros(len(keys)), bounds)
    reached = np.array([np.searchsorted(own, times, "right") - 1 for own in frames.time.reshape(len(keys), -1)])
    rows = np.arange(len(keys))[:, None] * (steps + 1) + reached
    return watched(model, frames.state[rows.ravel()]).reshape(*rows.shape, -1)
