"""The tasks of a sensitivity: they replay stretches of paths, and sum how their likelihood changes."""

from typing import NamedTuple

import numpy as np

from farm.analysis.replay import ranges
from farm.arrays import Array
from farm.configurations.clock import clock_of
from farm.errors import RunError
from farm.kernels.score import WalkerBounds
from farm.models.base import Model
from farm.models.likelihood import Likelihood, Steps, Summed, Terms, summed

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

    def __init__(self, model: Model, stretches: Stretches) -> None:
        self._model, self._key = model, int(stretches.keys[0])
        self._frames = model.trace(*stretches)
        piece, _ = ranges(stretches.steps - stretches.skip)
        self.rows = np.arange(len(piece)) + piece  # of the frame before each step
        self.dwell = np.diff(self._frames.time)[self.rows]

    def before(self, steps: Array) -> Array:
        return self._frames.state.take(self.rows[steps], axis=0)

    def check_ends(self, stops: Array, stored: Array) -> None:
        """Raise an error unless the steps before these `stops` end at the `stored` states."""
        model = self._model
        if (model.plain(self._frames.state[self.rows[stops - 1] + 1]) != model.plain(stored)).any():
            raise RunError(
                "Replay mismatch: a path did not end at its stored point. The model, its libraries or the processor do "
                "not give the bits of the run. Compute the sensitivities where the run was made."
            )

    def terms(self, likelihood: Likelihood, chosen: Array, restarting: bool) -> Terms:
        """Compute the terms of the `chosen` steps. If walkers are `restarting`, a step to a start adds none."""
        model, before = self._model, self.before(chosen)
        after = model.plain(self._frames.state.take(self.rows[chosen] + 1, axis=0))
        clock = np.array(clock_of(before)) if model.question.clocked else np.zeros(len(before))
        columns = model.plain(before), after, clock, self.dwell[chosen]
        # A network may come to its start by chance, and a restart that is none of its reactions fires nothing.
        if not (restarting and model.diffuses and len(restarts := _at_starts(model, after))):
            return likelihood.terms(Steps(*columns, self._key))
        before, after, clock, dwell = (np.delete(column, restarts, axis=0) for column in columns)
        found, places = (
            likelihood.terms(Steps(before, after, clock, dwell, self._key)),
            restarts - np.arange(len(restarts)),
        )
        if found.pull is None or found.shift is None:
            return Terms(np.insert(found.own, places, 0.0, 1))
        return Terms(
            np.insert(found.own, places, 0.0, 1),
            None,
            np.insert(found.pull, places, 0.0, 0),
            np.insert(found.shift, places, 0.0, 1),
        )


def _at_starts(model: Model, states: Array) -> Array:
    """Find those of some plain states that are one of the model's starts."""
    numbers, starts = states.reshape(len(states), -1), model.plain(model.starts).reshape(len(model.starts), -1)
    likely = np.flatnonzero(np.isin(numbers[:, 0], starts[:, 0]))
    return np.asarray(likely[(numbers[likely, None] == starts).all(axis=-1).any(axis=-1)])


def sum_trials(model: Model, likelihood: Likelihood, stretches: Stretches, ends: Array) -> Summed:
    """Sum the terms of each of some trials, which have taken at least one step."""
    replayed, stops = _Replayed(model, stretches), np.cumsum(stretches.steps)
    replayed.check_ends(stops, ends)
    terms = replayed.terms(likelihood, np.arange(stops[-1]), restarting=False)
    return summed(terms, stops - stretches.steps, stops)


def sum_lead_ins(
    model: Model, likelihood: Likelihood, stretches: Stretches, lead_ins: LeadIns, times: Array
) -> tuple[Summed, Array, Array]:
    """Sum the terms up to each first crossing, from each of several `times` before its walker left A.

    Also return the `watched` numbers at those times, and whether the history was too short, as (crossing, time, …).
    """
    replayed = _Replayed(model, stretches)
    replayed.check_ends(lead_ins.crossing, lead_ins.states)
    clock = np.concatenate([[0.0], np.cumsum(replayed.dwell)])
    wanted = clock[lead_ins.last_in_a + 1, None] - times
    first = np.searchsorted(clock, wanted, "right") - 1
    is_short = first < lead_ins.earliest[:, None]
    first = np.maximum(first, lead_ins.earliest[:, None])
    edges = np.bincount(first.min(axis=1), minlength=len(clock)) - np.bincount(lead_ins.crossing, minlength=len(clock))
    is_needed = np.cumsum(edges)[:-1] > 0
    place = np.concatenate([[0], np.cumsum(is_needed)])
    terms = replayed.terms(likelihood, np.flatnonzero(is_needed), restarting=True)
    found = summed(terms, place[first].ravel(), np.repeat(place[lead_ins.crossing], len(times)))
    if terms.per_time is not None:
        # The first state counts only from the time that was asked for.
        early = np.maximum(wanted - clock[first], 0).ravel()
        found.own[:] -= (terms.per_time[:, place[first].ravel()] * early).T
    return found, watched(model, replayed.before(first.ravel())).reshape(*first.shape, -1), is_short


def usual_states(
    model: Model, _likelihood: Likelihood, states: Array, keys: Array, steps: int, bounds: WalkerBounds, time: float
) -> Array:
    """Walk on from some checkpoints, and give the `watched` numbers after this time, or else after so many steps."""
    frames = model.trace(states, keys, np.full(len(keys), steps), np.zeros(len(keys)), bounds)
    reached = (frames.time.reshape(len(keys), -1) <= time).sum(axis=1) - 1
    return watched(model, frames.state[np.arange(len(keys)) * (steps + 1) + reached])
