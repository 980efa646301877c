"""The first part of a survey: it looks at the basin, and climbs out of it along guides that owe nothing to a fit."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from farm.adaptation.committor import contest
from farm.adaptation.committor.contest import Scales
from farm.adaptation.committor.ensembles import ALIVE, Frames
from farm.adaptation.committor.geometry import MOST_DIRECTIONS, Geometry, directions, whitening
from farm.adaptation.effort import effort_of
from farm.arrays import Array
from farm.models.fit import Fit
from farm.records import Calibration
from farm.runtime.scheduler import Routine
from farm.sampling.preparation.survey_frames import StoredEnsembles
from farm.sampling.preparation.survey_stages import SurveyStages

_LOOK_FRAMES = 16  # of each walker in the basin, over half as long as it took to equilibrate
_LOOK_WALKERS = 12, 48, 256  # for each feature, and the fewest and most; the basin's shape is then known to a tenth
_LAGS_IF_STIFF, _LAGS_IF_QUICK, _LAGS_IF_UNKNOWN = 512, 256, 16
"""Lags in the steps that showed the basin to be settled, which are about 16 relaxation times."""
_MOST_FINER_NUMBERS = 2**26  # the features of all frames in a repeat of all climbs, which is half a gigabyte
_FRAMES_PER_PROPOSAL = 12  # at most, in a climb, so that it has time to force several reactions in a row
_FORCING_ATTEMPTS = 4  # † at least, while no climb has got to B through a forced reaction
_STEEP_FROM = 2  # the attempt from which steep climbs join the others, if none has got to B
_STEEPER_ATTEMPTS = 2  # † repeats of a climb that stalls, each with shorter lags
_CLIMBING_SHARE = 0.6  # of what is left of the survey's budget, for one attempt


class Climbs:
    """Call `until_b`. That gives the basin's frames and geometry, and the `stored` climbs with their `scales`."""

    def __init__(self, stages: SurveyStages, calibration: Calibration) -> None:
        model, setting = stages.run.model, stages.setting
        self._stages, self._model, self._calibration = stages, model, calibration
        self._share = effort_of(model, setting.design).survey_share
        self.episode = calibration.episode if setting.episodes else 0
        if setting.episodes and (forcing := model.question.forcing):
            self.episode += forcing.length * len(forcing.reactions)
        self.features = model.features(model.start[None]).shape[1]
        self._walkers = int(np.clip(_LOOK_WALKERS[0] * self.features, *_LOOK_WALKERS[1:]) * self._share)
        self.stored: list[StoredEnsembles] = []
        self.by_way = np.zeros(2)  # the most flux that was found without a forced reaction, and with one

    def _look_lags(self) -> tuple[list[int], list[int]]:
        """Choose the steps between frames in the basin: those that sample it, and then some that double."""
        if self.episode:
            return [math.ceil(self.episode / _LOOK_FRAMES / 2)] * _LOOK_FRAMES, []
        stride = max(1, self._calibration.equilibration // (2 * _LOOK_FRAMES))
        return [stride * _LOOK_FRAMES // 2, *[stride] * _LOOK_FRAMES], [1, *(2**n for n in range(stride.bit_length()))]

    def least_steps(self) -> float:
        """Estimate the steps of the look at the basin and the first climbs, if its features forget quickly."""
        climb = contest.climb(
            None, self._calibration.decorrelation_steps / _LAGS_IF_QUICK, 0, self.episode, self._share
        )
        climbs = 2 * min(self.features, MOST_DIRECTIONS) + 2
        return self._walkers * sum(map(sum, self._look_lags())) + climbs * climb.steps

    def _look(self) -> Routine[Callable[[Fit | None], float]]:
        """Walk in the basin and find its shape. Return a function that gives the lag for a climb along a guide."""
        sampling, doubling = self._look_lags()
        lags = np.array(sampling + doubling)
        if not self._model.diffuses:
            # Frames at an even pace could all meet the same turn, and the others would then seem far from the basin.
            lags[1 : len(sampling) : 2] += 1
        seen, in_a = yield from self._stages.walk_in_basin(self._walkers, lags, sampling)
        typical = (
            seen.fate == ALIVE if (seen.fate[:, : len(sampling)] == ALIVE).any() else np.ones(seen.fate.shape, bool)
        )
        typical[:, len(sampling) :] = False
        self.basin, self.in_a = Frames(*(column[typical] for column in seen)), in_a[typical]
        self.geometry = Geometry.of(self.basin.features, self._stages.setting.design)
        features, time, order, _ = (column[:, len(sampling) - 1 :] for column in seen)

        def lag_for(guide: Fit | None) -> float:
            values = guide(features.reshape(-1, self.features), time.ravel()).reshape(time.shape) if guide else order
            return contest.lag_for(values[:, 0], values[:, 1:], np.cumsum(doubling))

        return lag_for

    def whitening(self, further: Array | None = None) -> Array:
        """Find the projection that makes the basin round. Offsets `further` out scale what never moves in it."""
        # The frames are about half a relaxation time apart.
        offsets = self.geometry.offsets(self.basin.features, self.basin.time)
        if not self._model.question.forcing:
            return whitening(offsets, len(offsets) / 4, further)
        # The share of a proposal falls to 0 as it fires, so no guide may climb by that. Only the network reads it.
        projection = whitening(offsets[:, :-1], len(offsets) / 4, None if further is None else further[:, :-1])
        return np.pad(projection, (0, 1))

    def until_b(self, budget: float, limit: float) -> Routine[bool]:
        """Climb along guides that owe nothing to a fit, for longer each time. Return whether any got to B.

        They are thinned out to suit the `budget`. Until one gets to B they may overrun that, up to the `limit`.
        """
        lag_for = yield from self._look()
        geometry, projection, rng = self.geometry, self.whitening(), np.random.default_rng(int(self._stages.key))
        guides: list[Fit | None] = [geometry.distance(projection), *map(geometry.along, directions(projection, rng))]
        if self._model.question.has_order:
            guides.append(None)
        # The distance forgets as quickly as its quickest feature, and a path may take far longer.
        settling = self._calibration.decorrelation_steps
        lags = contest.climbing_lags(
            np.array(list(map(lag_for, guides))), settling / _LAGS_IF_UNKNOWN, settling / _LAGS_IF_STIFF
        )
        if forcing := self._model.question.forcing:
            lags = np.maximum(lags, forcing.length / _FRAMES_PER_PROPOSAL)
        for attempt in range(contest.CLIMB_ATTEMPTS):
            pairs = zip(guides, lags.tolist(), strict=True)
            climbs = [contest.climb(guide, lag, attempt, self.episode, self._share) for guide, lag in pairs]
            if attempt >= _STEEP_FROM and not (self.stored or self.episode):
                # The distance from the basin, and the given λ if there is one, lead to most places.
                ends = (0, -1) if self._model.question.has_order else (0,)
                climbs += [contest.steep_climb(guides[end], lags[end], attempt, self._share) for end in ends]
            if forcing and self.stored and not self.by_way[1]:
                # No guide leads through a slow reaction and then on to B, if that reaction only makes B likelier.
                # That way is deep rather than long.
                steep = map(partial(contest.steep_climb, attempt=attempt, share=self._share), guides, lags)
                climbs += [each._replace(forced_first=True) for each in (climbs[:] if self.episode else steep)]
            climbs = contest.within(climbs, _CLIMBING_SHARE * (budget - self._stages.steps))
            if attempt and self._stages.steps + sum(each.steps for each in climbs) > (budget if self.stored else limit):
                break
            stored = yield from self._stages.run_ensembles(climbs)
            if any(each.arrived for each in stored.outcomes):
                self.stored, self.scales = [stored], Scales.of(stored.outcomes, float(lags[0]), self.episode)
                self.by_way = np.maximum(self.by_way, contest.flux_by_way(stored.outcomes))
                # A way through slow reactions is long and deep. That nothing came by it shows little at first.
                if forcing and not self.by_way[1] and attempt + 1 < _FORCING_ATTEMPTS:
                    continue
                if self.episode or contest.were_enough(climbs, stored.outcomes, self.scales.flux):
                    break
        if self.stored:
            yield from self._repeat_on_steep_ways(budget)
        return bool(self.stored)

    def _repeat_on_steep_ways(self, budget: float) -> Routine[None]:
        """Look for steep ways, which climbs at the pace of the basin cannot follow."""
        last = self.stored[-1]
        finer = contest.finer_climbs(last.ensembles, last.outcomes, self.scales.e_folding)
        if sum(each.walkers * each.frames for each in finer) * self.features > _MOST_FINER_NUMBERS:
            finer = []
        for attempt in range(0 if self.episode else _STEEPER_ATTEMPTS):
            if finer and not attempt:
                climbs = finer
            else:
                climbs = contest.steeper_climbs(last.ensembles, last.outcomes, last.depths(), self.scales.flux)
            if not climbs or sum(each.steps for each in climbs) > _CLIMBING_SHARE * (budget - self._stages.steps):
                break
            last = yield from self._stages.run_ensembles(climbs)
            self.scales = self.scales.at_the_pace_of(last.ensembles, last.outcomes)
            # They have very many frames, which slow every fit.
            if any(each.arrived for each in last.outcomes):
                self.stored.append(last._replace(fits_all=False))
