"""Sensitivities from stored paths: ∂ ln k/∂ ln θ is the mean, over the paths, of ∂ ln P(path)/∂ ln θ.

The basin's distribution depends on θ too. So for a steady rate, a path begins with a lead-in: a fixed time before it
last left A, so long before that the basin forgets in between, and that its state is still a usual one.
"""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from farm.analysis.derivatives import Stretches, sum_lead_ins, sum_trials, usual_states
from farm.analysis.ensemble import Ensemble
from farm.analysis.lead_ins import BasinHistory
from farm.analysis.tasks import FarmedModel
from farm.analysis.trajectories import trial_pieces
from farm.analysis.weighted import GROUPS, USUAL, effective_number, family_mean
from farm.arrays import Array
from farm.configurations.clock import at_time
from farm.kernels import streams
from farm.methods.common.sources import Starts
from farm.models.likelihood import Likelihood, Summed
from farm.notices import Notice, notice
from farm.results.pooling import degrees_of_freedom_of

_LEAD_INS = np.array([3 / 16, 1 / 4, 3 / 8, 1 / 2, 3 / 4, 1])
"""Shares of the time in which the basin was seen to settle. Each is half of the one that comes two places later."""
_LONGER = 4  # times as long, if paths are still unusual halfway back through the longest of those
_SPARE_STEPS = 1.5  # where steps differ in length, a time may hold so many more of them than on average
_TOO_SHORT = 0.01  # of the paths, whose lead-in may still have run out of steps
_UNUSUAL = 3.5, 0.1  # † in standard errors, and in standard deviations; over twice the time, the second is squared
_USUAL_STATES = 256
_REMEMBERING = 0.2  # † a correlation in the basin over a third of the lead-in; over all of it, that is under 1%
_TASK_BYTES, _BYTES_PER_STEP = 2**28, 80  # the second is besides its state


class Found(NamedTuple):
    """The sensitivity to each parameter."""

    value: Array
    error: Array
    interval: Array
    lead_in: float
    steps: int
    warnings: list[Notice]


def _have_forgotten(numbers: Array) -> Array:
    """Test whether walkers have forgotten their first numbers, at each later time of (walker, time, number).

    A slow variable matters even if the paths hardly move it, since a parameter may move it far.
    """
    centred = numbers - numbers.mean(axis=0)
    with np.errstate(all="ignore"):
        memory = (
            abs((centred[:, :1] * centred[:, 1:]).mean(axis=0)) / centred[:, 0].std(axis=0) / centred[:, 1:].std(axis=0)
        )
    # Among many numbers, some will seem correlated by chance.
    allowed = max(_REMEMBERING, np.sqrt(2 * np.log(100 * numbers.shape[2]) / len(numbers)))
    forgotten = ~((memory > allowed) & (np.ptp(numbers[:, 0], axis=0) > 0)).any(axis=1)
    # A swinging variable passes through no correlation on its way, so all later times must agree.
    return np.logical_and.accumulate(forgotten[::-1])[::-1]


class PathDerivatives:
    """Replays a sample of paths on the workers. `farmed` has the likelihood beside its model."""

    def __init__(self, farmed: FarmedModel, likelihood: Likelihood, ensemble: Ensemble) -> None:
        self.farmed, self.likelihood, self.ensemble, self.model = farmed, likelihood, ensemble, farmed.model
        self.genealogy, self.design, self.steps = ensemble.genealogy, ensemble.genealogy.design, 0
        self.weight, self.group = ensemble.sample["weight"], ensemble.sample["family"] % GROUPS
        self._most = max(1, _TASK_BYTES // (self.model.state_size + _BYTES_PER_STEP))

    def _nothing(self, count: int) -> Summed:
        shape = count, self.likelihood.parameters, self.likelihood.hidden
        return Summed(np.zeros(shape[:2]), np.zeros(shape[::2]), np.zeros(shape), np.ones(count))

    def _mean(self, values: Array, weight: Array) -> tuple[Array, Array]:
        """Compute the weighted mean of some values of each path, and its error."""
        sums = np.zeros((GROUPS, *values.shape[1:]))
        np.add.at(sums, self.group, (values.T * weight).T)
        return family_mean(sums, np.bincount(self.group, weight, GROUPS))

    def _sum_trials(self, trials: Sequence[tuple[Stretches, Array]]) -> list[Summed]:
        """Sum the terms of several sets of trials, each with its end points."""
        parcels = []
        for number, (stretches, _) in enumerate(trials):
            # Trials that share the lanes take as long as the longest.
            moved = np.argsort(stretches.steps, kind="stable")[np.count_nonzero(stretches.steps == 0) :]
            cuts = np.flatnonzero(np.diff(np.cumsum(stretches.steps[moved]) // self._most)) + 1
            parcels += [(number, rows) for rows in np.split(moved, cuts) if len(rows)]
            self.steps += int(stretches.steps.sum())
        calls = ((trials[number][0].part(rows), trials[number][1][rows]) for number, rows in parcels)
        found = [self._nothing(len(ends)) for _, ends in trials]
        answers = self.farmed.run("paths", sum_trials, calls, len(parcels), located=True)
        for (number, rows), answer in zip(parcels, answers, strict=True):
            for column, values in zip(found[number], answer, strict=True):
                column[rows] = values
        return found

    def _after_first_crossing(self) -> Summed:
        """Sum the terms of all the trials of each path."""
        parts = []
        for _, stored, paths in self.ensemble.by_unit():
            sources = [
                trial_pieces(stored, paths, self.ensemble.rows[paths], level + 1) for level in range(self.design.stages)
            ]
            whole = slice(None)
            trials = [
                (Stretches(each.starts(whole), each.keys, each.steps, each.skip), each.ends(whole)) for each in sources
            ]
            total = self._nothing(len(paths))
            for source, found in zip(sources, self._sum_trials(trials), strict=True):
                total = total.then(found.part(source.piece))
            parts.append(total)
        return Summed.end_to_end(parts)

    def _out_of_a(self) -> Summed:
        """With `from_start`, sum the terms of the steps that each path took to leave A, if it began there."""
        parts = []
        for _, stored, paths in self.ensemble.by_unit():
            history = BasinHistory(stored, self.model)
            rows, root = np.unique(self.ensemble.rows[paths, 0], return_inverse=True)
            walker, window = stored.table(0).take("walker", rows).astype(np.int64), history.windows_of(rows)
            own = [(each, walker[window == each]) for each in np.unique(window).tolist()]
            starts = np.concatenate([history.states_before(*each) for each in own])
            keys = np.concatenate([history.keys(*each) for each in own])
            steps = Starts(self.model, stored.design).leave_a(starts, keys).steps.astype(np.int64)
            trials = Stretches(starts, keys, steps, 0 * steps), stored.table(0).take("state", rows)
            parts.append(self._sum_trials([trials])[0].part(root))
        return Summed.end_to_end(parts)

    def _lead_ins(self, steps: int, times: Array) -> tuple[Summed, Array, Array, Array]:
        """Do `sum_lead_ins` for every path, with so many steps of history.

        The last two results say, for each path and time, whether those steps ran out, and whether the walker's did.
        """
        plans, places, is_whole, is_warm, count = [], [], [], [], 0
        for _, stored, paths in self.ensemble.by_unit():
            history = BasinHistory(stored, self.model)
            rows, root = np.unique(self.ensemble.rows[paths, 0], return_inverse=True)
            crossings = history.crossings(rows, steps)
            parcels = list(history.parcels(crossings, self._most))
            plans += [(history, crossings, parcel) for parcel in parcels]
            order = np.concatenate([group for parcel in parcels for group in parcel])
            places.append(count + np.argsort(order)[root])
            is_whole.append(crossings.begin[root] == history.first_step)
            is_warm.append(np.full(len(paths), history.first_step > 0))
            count += len(rows)

        def call(history: BasinHistory, *crossings: Any) -> tuple[Any, ...]:
            stretches, lead_ins = history.arguments(*crossings)
            self.steps += int(stretches.steps.sum())
            return stretches, lead_ins, times

        answers = self.farmed.run("lead-ins", sum_lead_ins, itertools.starmap(call, plans), len(plans), located=True)
        sums, numbers, is_short = zip(*answers, strict=True)
        place, whole = np.concatenate(places), np.concatenate(is_whole)[:, None]
        found = Summed.end_to_end(sums).part((place[:, None] * len(times) + np.arange(len(times))).ravel())
        short = np.concatenate(is_short)[place]
        # A history that goes back to the model's own start lacks nothing, since that start does not depend on θ.
        return found, np.concatenate(numbers)[place], short & ~whole, short & whole & np.concatenate(is_warm)[:, None]

    def _usual_states(self, steps: int, times: Array) -> Array:
        """Walk on in the basin, and give some numbers of its states at these times, as (walker, time, number)."""
        stored = max(self.genealogy.units, key=lambda each: each.crossings.sum())
        history = BasinHistory(stored, self.model)
        walkers = np.arange(_USUAL_STATES) % int(stored.summary["walkers"].sum())
        # After the first window that counts, which all walkers took.
        states = history.states_before(1 - stored.windows.start, walkers)
        if self.design.period:
            states = at_time(states, 0.0)  # their phases would never be forgotten
        keys = streams.key(self.design.seed, streams.Use.ANALYSIS, USUAL, np.arange(len(walkers)))
        parts = np.array_split(np.arange(len(keys)), min(len(keys), math.ceil(len(keys) * steps / self._most)))
        calls = ((states[own], keys[own], steps, stored.walker_bounds, times) for own in parts)
        self.steps += len(keys) * steps
        return np.concatenate(self.farmed.run("usual states", usual_states, calls, len(parts)))

    def _are_usual(self, numbers: Array, usual: Array) -> Array:
        """Test, for each time, whether the paths' (path, time, number) array has the usual mean and spread."""
        middle, spread = usual.mean(axis=0), np.where(np.ptp(usual, axis=0) > 0, usual.std(axis=0), 1.0)
        own, theirs = (
            np.concatenate([(each - middle) / spread, abs(each - middle) / spread], axis=-1)
            for each in (numbers, usual)
        )
        mean, error = self._mean(own, self.weight)
        error = np.hypot(np.nan_to_num(error), theirs.std(axis=0) / np.sqrt(len(usual)))
        return np.asarray((abs(mean - theirs.mean(axis=0)) <= np.maximum(_UNUSUAL[0] * error, _UNUSUAL[1])).all(axis=1))

    def _steady_lead_ins(self) -> tuple[Summed, Array, float, bool]:
        """Choose the lead-in. Return its sums, the paths that have one, its time, and whether that sufficed."""
        calibration = self.genealogy.manifest.calibration
        assert calibration
        units = [each for each in self.genealogy.units if each.is_first_chain]
        step = self.genealogy.time / sum(int(each.summary["basin_steps"].sum()) for each in units)
        longest = max(int(units[0].summary["equilibration"].min()), calibration.decorrelation_steps)
        spare = 1 if self.model.diffuses else _SPARE_STEPS
        # Without a λ, the calibration saw only the coordinates relax.
        span = calibration.decorrelation_steps if self.model.question.has_order else calibration.equilibration
        while True:
            # Half a step more keeps a time clear of the ends of equal steps.
            times = step * (np.round(span * _LEAD_INS) + 0.5)
            usual = self._usual_states(math.ceil(spare * span / 3), np.append(0.0, times[2:] / 3))
            suffices = _have_forgotten(usual)
            if not suffices.any() and span < longest:
                span *= _LONGER
                continue
            found, numbers, ran_out, lacking = self._lead_ins(round(spare * span) + 2, times)
            suffices &= self.weight @ ran_out[:, 2:] < _TOO_SHORT
            if not self.design.period:  # there, paths keep to their own phases
                suffices &= self._are_usual(numbers, usual[:, -1])[:-2]
            if suffices.any() or span >= longest:
                chosen = 2 + int(np.argmax(suffices)) if suffices.any() else len(times) - 1
                own = found.part(np.arange(len(self.weight)) * len(times) + chosen)
                return own, ~lacking[:, chosen], float(times[chosen]), bool(suffices.any())
            span *= _LONGER

    def found(self) -> Found:
        """Compute the sensitivities."""
        counts, lead_in, suffices = np.ones(len(self.weight), bool), 0.0, True
        if self.design.from_start:
            before = self._out_of_a()
        elif self.design.deadline:
            before = self._lead_ins(0, np.array([np.inf]))[0]
        else:
            before, counts, lead_in, suffices = self._steady_lead_ins()
        own, weight = before.then(self._after_first_crossing()).own, self.weight * counts
        value, error = self._mean(own, weight)
        families = effective_number(np.bincount(self.group, weight))
        # A reaction that no path has fired shows no scatter, yet the next family might have fired it.
        error = np.hypot(error, own.any(axis=0) / families)
        reach = stdtrit(degrees_of_freedom_of(families), 0.975) * error
        warnings = [] if suffices else [notice("lead_in_short", time=lead_in)]
        return Found(value, error, np.column_stack([value - reach, value + reach]), lead_in, self.steps, warnings)
