"""The survey: it climbs out of the basin along many guides, fits the committor, and lets the guides compete.

Its walks, ensembles and fits are stages of the store, so they are farmed out and resumed like other work.
"""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from farm.adaptation.committor import contest
from farm.adaptation.committor.channels import Channel
from farm.adaptation.committor.contest import DISTANCE, GIVEN, NETWORK, SCALED_DISTANCE, NetworkCheck, Scales
from farm.adaptation.committor.ensembles import (
    ALIVE,
    Ensemble,
    Frames,
    Outcome,
    Setting,
    look_at_basin,
    outcomes_from,
    run_ensembles,
    tolerantly,
)
from farm.adaptation.committor.geometry import (
    INPUT_RANGE,
    MOST_DIRECTIONS,
    Geometry,
    directions,
    network_inputs,
    whitening,
)
from farm.adaptation.committor.order_quality import Weighted, rarity_at_equal_times, rarity_of
from farm.adaptation.committor.training import FitSettings, as_fit, committor_from
from farm.adaptation.effort import effort_of
from farm.arrays import Array, Tallies
from farm.kernels import streams
from farm.methods.common.flux import by_walker
from farm.models.fit import Fit
from farm.records import Calibration, Design
from farm.runtime.scheduler import Routine
from farm.sampling.context import Run
from farm.sampling.preparation.survey_frames import StoredEnsembles, fit_network
from farm.sampling.stages import StageRunner
from farm.store.stages import StageFolder
from farm.store.tables import Table

_LOOK_FRAMES = 16  # of each walker in the basin, over half as long as it took to equilibrate
_LOOK_WALKERS = 12, 48, 256  # for each feature, and the fewest and most; the basin's shape is then known to a tenth
_LAGS_IF_STIFF, _LAGS_IF_QUICK, _LAGS_IF_UNKNOWN = 512, 256, 16
"""Lags in the steps that showed the basin to be settled, which are about 16 relaxation times."""
_MOST_NUMBERS = 2**22  # the features of all frames of one round, which a fit must hold in memory
_MOST_FINER_NUMBERS = 2**26  # the same for a repeat of all climbs, which is half a gigabyte
_MOST_FRAMES = 20_000, 2**18  # the range of the limit for a round, in frames
_FLOOR = 1 / 30  # of the committor, as a share of the chance of arriving during one frame
_USUAL_DEPTH = 14  # factors of e in the committor, beyond which a fit gets more sweeps
_DEEPENING = 20  # times less flux is expected, after a round in which nothing arrived
_REVISITING = 3  # a climb that is revisited gets one part in so many of the steps of a guide
_CATCHING_UP = 3  # times the sweeps, for a fit that has a channel to learn from few of its frames
_FRAMES_PER_PROPOSAL = 12  # at most, in a climb, so that it has time to force several reactions in a row
_FORCING_ATTEMPTS = 4  # † at least, while no climb has got to B through a forced reaction
_STEEP_FROM = 2  # the attempt from which steep climbs join the others, if none has got to B
_STEEPER_ATTEMPTS = 2  # † repeats of a climb that stalls, each with shorter lags
_KNOWN_SHARE = 0.5  # of a round's steps, for a fixed guide that has run before, since its results add up
_STEPS_PER_SWEEP, _MOST_SWEEPS = 1e6, 50  # they take about as long; a costly survey can afford a fit that converges
_CLIMBING_SHARE = 0.6  # of what is left of the survey's budget, for one attempt
_LENGTHENING = 2.0  # at most, of the ensembles from one round to the next, while much weight is still on its way


class SurveyFailed(Exception):
    """The model raised an error in a survey that nobody asked for."""


class Survey:
    """Call `explore`, and then `compete` as often as it is worth it."""

    def __init__(self, run: Run, design: Design, calibration: Calibration, needed: bool) -> None:
        """Unless the survey is `needed`, an error in the model only ends it, with SurveyFailed."""
        self.run, self._needed, self._calibration = run, needed, calibration
        self._share, episodes = effort_of(run.model, design).survey_share, calibration.too_short_for_a_basin
        design = dataclasses.replace(design, seed=int(streams.key(design.seed, streams.Use.SURVEY)))
        self.setting = Setting(design, episodes or (run.model.uses_time and design.clocked), episodes)
        self._episode = calibration.episode if episodes else 0
        if episodes and (forcing := run.model.question.forcing):
            self._episode += forcing.length * len(forcing.reactions)
        self._features = run.model.features(run.model.start[None]).shape[1]
        self._walkers = int(np.clip(_LOOK_WALKERS[0] * self._features, *_LOOK_WALKERS[1:]) * self._share)
        self.steps = self.rounds = self._stages = 0
        self.guides: dict[str, Fit | None] = {}
        self._totals: dict[str, Outcome] = {}  # of all rounds, but the network's only since it was last fitted
        self.outcomes: dict[str, Outcome] = {}  # those, as far as they are credible
        self.latest: dict[str, Weighted] = {}  # each guide's frames from its last round
        self._stored: list[StoredEnsembles] = []
        self._channels: list[Channel] = []
        self._own_shortfall = 1.0  # of the network, on the ways that it does follow
        self._weights: Array | None = None
        self.check = NetworkCheck()
        self._by_way = np.zeros(2)  # the most flux that was found without a forced reaction, and with one
        self._rarities: dict[str, tuple[float, float]] = {}  # since the last round

    @functools.cached_property
    def _runner(self) -> StageRunner:
        return StageRunner(self.run, self.run.store.part("survey"))

    @property
    def _key(self) -> Array:
        """The key of the next stage."""
        return streams.key(self.setting.design.seed, streams.Use.SURVEY, self._stages)

    def _complete(
        self, label: str, given: Any, total: int, task: Callable[..., Tallies], **sizing: Any
    ) -> Routine[tuple[StageFolder, Tallies]]:
        """Do a stage. It is named by the numbers that it is `given`, so that none is ever taken for another."""
        stage = self._runner.folder.stage(
            f"{label}_{self._stages:04d}_{zlib.crc32(repr((given, self.run.model.question.forcing)).encode()):08x}"
        )
        self._stages, weight = self._stages + 1, sizing.get("steps", 1)
        self.run.progress.expect(label, "fits" if label == "fit" else "steps", total * weight, open_ended=True)
        task = task if self._needed else partial(tolerantly, task)
        batches = yield from self._runner.complete(stage, label, total, task, weight, **sizing)
        self.steps += sum(int(batch["spent"]) for batch in batches)
        if any("failed" in batch for batch in batches):
            raise SurveyFailed
        return stage, by_walker(batches)

    def _look_lags(self) -> tuple[list[int], list[int]]:
        """Choose the steps between frames in the basin: those that sample it, and then some that double."""
        if self._episode:
            return [math.ceil(self._episode / _LOOK_FRAMES / 2)] * _LOOK_FRAMES, []
        stride = max(1, self._calibration.equilibration // (2 * _LOOK_FRAMES))
        return [stride * _LOOK_FRAMES // 2, *[stride] * _LOOK_FRAMES], [1, *(2**n for n in range(stride.bit_length()))]

    def least_steps(self) -> float:
        """Estimate the steps of the look at the basin and the first climbs, if its features forget quickly."""
        climb = contest.climb(
            None, self._calibration.decorrelation_steps / _LAGS_IF_QUICK, 0, self._episode, self._share
        )
        climbs = 2 * min(self._features, MOST_DIRECTIONS) + 2
        return self._walkers * sum(map(sum, self._look_lags())) + climbs * climb.steps

    def _look(self) -> Routine[Callable[[Fit | None], float]]:
        """Walk in the basin and find its shape. Return a function that gives the lag for a climb along a guide."""
        sampling, doubling = self._look_lags()
        lags = np.array(sampling + doubling)
        if not self.run.model.diffuses:
            # Frames at an even pace could all meet the same turn, and the others would then seem far from the basin.
            lags[1 : len(sampling) : 2] += 1
        task = partial(look_at_basin, setting=self.setting, lags=lags, key=self._key)
        sizing = {"steps": int(lags.sum()), "grain": self.run.model.lanes}
        stage, found = yield from self._complete("survey", (self._walkers, sampling), self._walkers, task, **sizing)
        seen, self._starts = Frames(*(found[f"walker_{name}"] for name in Frames._fields)), Table([stage], "walker")
        typical = (
            seen.fate == ALIVE if (seen.fate[:, : len(sampling)] == ALIVE).any() else np.ones(seen.fate.shape, bool)
        )
        typical[:, len(sampling) :] = False
        self.basin, self.in_a = Frames(*(column[typical] for column in seen)), found["walker_in_a"][typical]
        self.geometry = Geometry.of(self.basin.features, self.setting.design)
        features, time, order, _ = (column[:, len(sampling) - 1 :] for column in seen)

        def lag_for(guide: Fit | None) -> float:
            values = guide(features.reshape(-1, self._features), time.ravel()).reshape(time.shape) if guide else order
            return contest.lag_for(values[:, 0], values[:, 1:], np.cumsum(doubling))

        return lag_for

    def _run(self, ensembles: list[Ensemble]) -> Routine[StoredEnsembles]:
        if not self.run.model.diffuses:
            ensembles = [each._replace(lag=each.lag | 1) for each in ensembles]  # odd, to meet both turns
        starts: dict[str, Any] = {"basin": self._starts, "basin_size": self._walkers}
        task = partial(run_ensembles, setting=self.setting, ensembles=ensembles, key=self._key, **starts)
        steps = sum(each.steps for each in ensembles) // len(ensembles)
        stage, found = yield from self._complete("survey", ensembles, len(ensembles), task, steps=steps)
        return StoredEnsembles(stage, ensembles, outcomes_from(found))

    def _whitening(self, further: Array | None = None) -> Array:
        # The frames are about half a relaxation time apart.
        offsets = self.geometry.offsets(self.basin.features, self.basin.time)
        if not self.run.model.question.forcing:
            return whitening(offsets, len(offsets) / 4, further)
        # The share of a proposal falls to 0 as it fires, so no guide may climb by that. Only the network reads it.
        projection = whitening(offsets[:, :-1], len(offsets) / 4, None if further is None else further[:, :-1])
        return np.pad(projection, (0, 1))

    def explore(self, budget: float, limit: float) -> Routine[bool]:
        """Climb along guides that owe nothing to a fit, for longer each time. Return whether any got to B.

        They are thinned out to suit the `budget`. Until one gets to B they may overrun that, up to the `limit`.
        """
        lag_for = yield from self._look()
        geometry, projection, rng = self.geometry, self._whitening(), np.random.default_rng(int(self._key))
        guides: list[Fit | None] = [geometry.distance(projection), *map(geometry.along, directions(projection, rng))]
        if self.run.model.question.has_order:
            guides.append(None)
        # The distance forgets as quickly as its quickest feature, and a path may take far longer.
        settling = self._calibration.decorrelation_steps
        lags = contest.climbing_lags(
            np.array(list(map(lag_for, guides))), settling / _LAGS_IF_UNKNOWN, settling / _LAGS_IF_STIFF
        )
        if forcing := self.run.model.question.forcing:
            lags = np.maximum(lags, forcing.length / _FRAMES_PER_PROPOSAL)
        for attempt in range(contest.CLIMB_ATTEMPTS):
            pairs = zip(guides, lags.tolist(), strict=True)
            climbs = [contest.climb(guide, lag, attempt, self._episode, self._share) for guide, lag in pairs]
            if attempt >= _STEEP_FROM and not (self._stored or self._episode):
                # The distance from the basin, and the given λ if there is one, lead to most places.
                ends = (0, -1) if self.run.model.question.has_order else (0,)
                climbs += [contest.steep_climb(guides[end], lags[end], attempt, self._share) for end in ends]
            if forcing and self._stored and not self.forced_share:
                # No guide leads through a slow reaction and then on to B, if that reaction only makes B likelier.
                # That way is deep rather than long.
                steep = map(partial(contest.steep_climb, attempt=attempt, share=self._share), guides, lags)
                climbs += [each._replace(forced_first=True) for each in (climbs[:] if self._episode else steep)]
            climbs = contest.within(climbs, _CLIMBING_SHARE * (budget - self.steps))
            if attempt and self.steps + sum(each.steps for each in climbs) > (budget if self._stored else limit):
                break
            stored = yield from self._run(climbs)
            if any(each.arrived for each in stored.outcomes):
                self._stored, self.scales = [stored], Scales.of(stored.outcomes, float(lags[0]), self._episode)
                self._by_way = np.maximum(self._by_way, contest.flux_by_way(stored.outcomes))
                # A way through slow reactions is long and deep. That nothing came by it shows little at first.
                if forcing and not self.forced_share and attempt + 1 < _FORCING_ATTEMPTS:
                    continue
                if self._episode or contest.were_enough(climbs, stored.outcomes, self.scales.flux):
                    break
        if self._stored:
            yield from self._repeat_on_steep_ways(budget)
            self._choose_guides()
        return bool(self._stored)

    def _repeat_on_steep_ways(self, budget: float) -> Routine[None]:
        """Look for steep ways, which climbs at the pace of the basin cannot follow."""
        last = self._stored[-1]
        finer = contest.finer_climbs(last.ensembles, last.outcomes, self.scales.e_folding)
        if sum(each.walkers * each.frames for each in finer) * self._features > _MOST_FINER_NUMBERS:
            finer = []
        for attempt in range(0 if self._episode else _STEEPER_ATTEMPTS):
            if finer and not attempt:
                climbs = finer
            else:
                climbs = contest.steeper_climbs(last.ensembles, last.outcomes, last.depths(), self.scales.flux)
            if not climbs or sum(each.steps for each in climbs) > _CLIMBING_SHARE * (budget - self.steps):
                break
            last = yield from self._run(climbs)
            self.scales = self.scales.at_the_pace_of(last.ensembles, last.outcomes)
            # They have very many frames, which slow every fit.
            if any(each.arrived for each in last.outcomes):
                self._stored.append(last._replace(fits_all=False))

    def _choose_guides(self) -> None:
        """Make the simple guides, and the projection that gives the network's inputs."""
        geometry = self.geometry
        for stored in self._stored:
            numbers = range(len(stored.ensembles))
            frames, last = stored.alive(numbers), stored.before_arrival(numbers)
            for number, (orders, outcome) in enumerate(zip(stored.ensembles, stored.outcomes, strict=True)):
                if outcome.arrived:
                    self._channels.append(Channel.of(orders, outcome, frames[number], last[number]))
        climbed = (each.frames.frames for each in self._channels)
        further = np.vstack([geometry.offsets(own.features, own.time) for own in climbed])
        projection = self._whitening(further)
        if self.run.model.question.has_order:
            self.guides[GIVEN] = None
        self.guides[SCALED_DISTANCE] = geometry.distance(projection)
        if self._features > 1 and not self.run.model.question.forcing:
            self.guides[DISTANCE] = geometry.distance(np.append([0.0, 0.0], np.ones(self._features)))
        self._projection = network_inputs(projection, further, self.setting.design, self.setting.timed)
        if self.run.model.question.forcing:
            self._projection.flat[-1] = INPUT_RANGE

    def _refit(self, sweeps: int) -> Routine[None]:
        """Fit the network to all frames so far, going on from its last weights."""
        sweeps = max(sweeps, min(round(self.steps / _STEPS_PER_SWEEP), _MOST_SWEEPS))
        # A sweep carries what is known at B back by about one factor of e in the committor.
        sweeps = round(sweeps * max(1, self.scales.duration / self.scales.e_folding / _USUAL_DEPTH))
        floor, basin = _FLOOR * self.scales.flux * self.scales.lag, self.basin
        settings = FitSettings(
            self.geometry,
            self._projection,
            basin.features,
            basin.time,
            floor,
            sweeps,
            self._weights,
            self.setting.episodes,
        )
        task = partial(
            fit_network, stored=list(self._stored), scales=self.scales, settings=settings, key=int(self._key)
        )
        given = sweeps, self.scales, [each.stage.name for each in self._stored]
        _, found = yield from self._complete("fit", given, 1, task)
        self._weights = weights = found["walker_weights"][0]
        self.guides[NETWORK] = self.network = as_fit(settings, weights)
        self._channels = [each.judged(self.network) for each in self._channels]

    def _neglected_climbs(self) -> list[int]:
        """Choose the channels to climb again, so that the next fit has more frames of them."""
        if NETWORK not in self.latest:
            return []
        if (forced := self.neglected_way) is not None:
            ways = (each.outcome.by_way(forced) for each in self._channels)
            return contest.worth_revisiting({number: own for number, own in enumerate(ways) if own.arrived}, 0.0)
        suspects = {number: each.outcome for number, each in enumerate(self._channels) if each.needs_revisit}
        return contest.worth_revisiting(suspects, self.scales.flux)

    def compete(self, names: list[str], steps: float, sweeps: int) -> Routine[None]:
        """Refit the network, and run it and the guides of these names for about so many steps each."""
        yield from self._refit(sweeps * _CATCHING_UP if self.rounds and self.starves_a_channel else sweeps)
        if self.rounds and (forced := self.neglected_way) is not None:
            # The guides that know the way stay in, so that the network gets frames of it.
            names = [*names, *(name for name, own in self._totals.items() if own.by_way(forced).arrived)]
        names, neglected = [*dict.fromkeys([*names, NETWORK])], self._neglected_climbs()
        steps = min(steps, self.scales.lag * np.clip(_MOST_NUMBERS / self._features, *_MOST_FRAMES) / len(names))
        known = self._totals.keys() - {NETWORK}
        orders: dict[str | int, list[Ensemble]] = {
            name: self.scales.ensembles(self.guides[name], steps * _KNOWN_SHARE if name in known else steps)
            for name in names
        }
        for number in neglected:
            channel = self._channels[number]
            orders[number] = self.scales.along(channel.outcome).ensembles(channel.orders.guide, steps / _REVISITING)
        stored = yield from self._run([each for own in orders.values() for each in own])
        owners = [owner for owner, own in orders.items() for _ in own]
        self._stored.append(stored)
        self._totals.pop(NETWORK, None)
        revisited, last = {}, stored.before_arrival(owners)
        for owner, frames in stored.alive(owners).items():
            own = (outcome for each, outcome in zip(owners, stored.outcomes, strict=True) if each == owner)
            if isinstance(owner, int):
                revisited[owner] = functools.reduce(Outcome.joined, own)
                self._take_in_revisit(owner, revisited[owner], frames, last[owner])
            else:
                self._totals[owner] = functools.reduce(Outcome.joined, own, self._totals.get(owner, Outcome()))
                self.latest[owner] = frames
        if (total := self._totals[NETWORK]).arrived:
            followed = Channel.of(orders[NETWORK][0], total, self.latest[NETWORK], last[NETWORK])
            self._own_shortfall = max(1.0, followed.judged(self.network).shortfall)
        self.outcomes, self.rounds = contest.credible(self._totals), self.rounds + 1
        self._rescale()
        self._by_way = np.maximum(self._by_way, contest.flux_by_way([*self._totals.values(), *revisited.values()]))

    def _take_in_revisit(self, number: int, outcome: Outcome, frames: Weighted, last: Weighted) -> None:
        if outcome.arrived:
            channel = self._channels[number].revisited(outcome, frames, last)
        else:
            channel = self._channels[number].unconfirmed(frames, self.scales.flux)
        self._channels[number] = channel.judged(self.network)

    def _rescale(self) -> None:
        """Measure the scales anew, check the network, and allow for paths that take longer than the ensembles did."""
        before, found_b = self.scales.duration, any(each.arrived for each in self.outcomes.values())
        if found_b:
            self.scales = Scales.of(self.outcomes.values(), self.scales.basin_lag, self._episode)
        else:
            # The climbs' scales came from a heavy walker that got to B by luck, and so were too hopeful.
            self.scales = self.scales._replace(flux=self.scales.flux / _DEEPENING, duration=_LENGTHENING * before)
        if self._by_way.all():
            self.scales = self.scales.fine_enough_for(each.by_way(False) for each in self._totals.values())
        _, weight, committor = self.latest[NETWORK] = self.latest[NETWORK].judged(self.network)
        usual = float(committor_from(np.median(self.network(self.basin.features, self.basin.time))))
        overestimate = max(1.0, weight @ committor / self.scales.chance)
        self.check = NetworkCheck(overestimate, usual / self.scales.chance, self.outcomes[NETWORK].arrived, found_b)
        self._rarities = {}
        # The first fit is still hopeful everywhere.
        if found_b and self.rounds > 1 and not self._episode:
            duration = self.scales.duration * min(overestimate, _LENGTHENING)
            self.scales = self.scales._replace(duration=_LENGTHENING**2 * before if self.check.is_waiting else duration)

    @property
    def forced_share(self) -> float:
        """The share of the flux that goes through forced reactions, by the most that was found each way."""
        return float(self._by_way[1] / (self._by_way.sum() or 1))

    @property
    def neglected_way(self) -> bool | None:
        """Whether the way that the network neglects is the forced one. None if it follows all that are known."""
        return contest.neglected_way(self._by_way, self._totals[NETWORK]) if self._by_way.all() else None

    def _largest_share(self, channels: Iterable[Channel]) -> float:
        return max((contest.share_that_counts(each.outcome, self.scales.flux) for each in channels), default=0.0)

    @property
    def starves_a_channel(self) -> bool:
        """Whether the network may be far too low in a channel that counts."""
        return self._largest_share(each for each in self._channels if each.is_starved) > 0

    @property
    def lost_share(self) -> float:
        """The share of the flux in the largest channel that a run along the network would lose, or 0."""
        return self._largest_share(each for each in self._channels if each.is_lost(self._own_shortfall))

    @property
    def reading_interval(self) -> int:
        """The steps after which a run should read the network. That must suit the steepest channel."""
        flux = self.scales.flux
        outcomes = [each.outcome for each in self._channels if contest.share_that_counts(each.outcome, flux)]
        return min(each.reading_interval for each in (self.scales, *map(self.scales.along, outcomes)))

    @property
    def is_untried(self) -> bool:
        """Whether the network has yet to follow a known way, or to show that it can judge a given λ by a deadline.

        So it is too while all that has arrived, by any guide, may have been luck.
        """
        if not any(each.arrived and each.families >= contest.FAMILIES_TO_BELIEVE for each in self.outcomes.values()):
            return True
        own = self.outcomes[NETWORK]
        few = not own.arrived or own.families < contest.FAMILIES_TO_COMPARE
        judging = self.setting.episodes and GIVEN in self.outcomes and not self.given_beats_network
        return self.neglected_way is not None or self.starves_a_channel or (judging and few)

    @property
    def given_beats_network(self) -> bool:
        """Whether the given λ has clearly done better before a near deadline. The network is then no judge of it.

        Without a deadline it might be on a slow way whose end has not been seen.
        """
        given = self.outcomes.get(GIVEN, Outcome())
        measured = given.arrived and given.families >= contest.FAMILIES_TO_COMPARE and not self.check.is_unsettled
        return self.setting.episodes and measured and contest.given_is_better(self.outcomes, NETWORK)

    def rarity(self, name: str) -> tuple[float, float]:
        """Find a guide's greatest rarity as the network sees it, and the guide's value where that is."""
        if name not in self._rarities:
            samples = self.latest[name], self.latest[NETWORK], *(each.frames for each in self._channels)
            usual, on_paths, *climbs = (each.by(self.guides[name]) for each in samples)
            judge = rarity_at_equal_times if self._episode else rarity_of
            self._rarities[name] = judge(usual, on_paths, climbs, self.check.overestimate)
        return self._rarities[name]

    def best_learned(self) -> str:
        """Name the best guide other than the given λ. Where the time counts, only the network knows of it."""
        # A distance cannot weigh a forced way against an ordinary one, and is cheap just when it misses one.
        if self.run.model.question.forcing and self.outcomes[NETWORK].arrived:
            return NETWORK
        simple = self.outcomes.keys() - {GIVEN, NETWORK}
        if self.check.is_astray:
            return contest.best_learned(self.outcomes, dict.fromkeys(simple, 0.0))
        rarities = {name: math.inf if self.setting.timed else self.rarity(name)[0] for name in simple}
        return contest.best_learned(self.outcomes, rarities)
