"""The survey: after its climbs, it fits the committor to their frames, and lets the guides compete."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from functools import partial

import numpy as np

from farm.adaptation.committor import contest
from farm.adaptation.committor.channels import Channel
from farm.adaptation.committor.contest import DISTANCE, GIVEN, NETWORK, SCALED_DISTANCE, NetworkCheck, Scales
from farm.adaptation.committor.ensembles import Ensemble, Outcome, Setting
from farm.adaptation.committor.geometry import INPUT_RANGE, network_inputs
from farm.adaptation.committor.order_quality import Weighted, rarity_at_equal_times, rarity_of
from farm.adaptation.committor.training import FitSettings, as_fit, committor_from
from farm.arrays import Array
from farm.kernels import streams
from farm.models.fit import Fit
from farm.records import Calibration, Design
from farm.runtime.scheduler import Routine
from farm.sampling.context import Run
from farm.sampling.preparation.climbing import Climbs
from farm.sampling.preparation.survey_frames import StoredEnsembles, fit_network
from farm.sampling.preparation.survey_stages import SurveyStages

_MOST_NUMBERS = 2**22  # the features of all frames of one round, which a fit must hold in memory
_MOST_FRAMES = 20_000, 2**18  # the range of the limit for a round, in frames
_FLOOR = 1 / 30  # of the committor, as a share of the chance of arriving during one frame
_USUAL_DEPTH = 14  # factors of e in the committor, beyond which a fit gets more sweeps
_DEEPENING = 20  # times less flux is expected, after a round in which nothing arrived
_REVISITING = 3  # a climb that is revisited gets one part in so many of the steps of a guide
_CATCHING_UP = 3  # times the sweeps, for a fit that has a channel to learn from few of its frames
_KNOWN_SHARE = 0.5  # of a round's steps, for a fixed guide that has run before, since its results add up
_STEPS_PER_SWEEP, _MOST_SWEEPS = 1e6, 50  # they take about as long; a costly survey can afford a fit that converges
_LENGTHENING = 2.0  # at most, of the ensembles from one round to the next, while much weight is still on its way


class Survey:
    """Call `explore`, and then `compete` as often as it is worth it."""

    def __init__(self, run: Run, design: Design, calibration: Calibration, needed: bool) -> None:
        """Unless the survey is `needed`, an error in the model only ends it, with SurveyFailed."""
        design = dataclasses.replace(design, seed=int(streams.key(design.seed, streams.Use.SURVEY)))
        episodes = calibration.too_short_for_a_basin
        self.run, self.rounds = run, 0
        self.setting = Setting(design, episodes or (run.model.uses_time and design.clocked), episodes)
        self._stages = SurveyStages(run, self.setting, needed)
        self.climbs = Climbs(self._stages, calibration)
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

    @property
    def steps(self) -> int:
        return self._stages.steps

    def explore(self, budget: float, limit: float) -> Routine[bool]:
        """Climb as `Climbs.until_b` does, and make ready for the contest. Return whether any climb got to B."""
        climbs = self.climbs
        if not (yield from climbs.until_b(budget, limit)):
            return False
        self._stored, self.scales, self._by_way = list(climbs.stored), climbs.scales, climbs.by_way
        self._choose_guides()
        return True

    def _choose_guides(self) -> None:
        """Make the simple guides, and the projection that gives the network's inputs."""
        geometry = self.climbs.geometry
        for stored in self._stored:
            numbers = range(len(stored.ensembles))
            frames, last = stored.alive(numbers), stored.before_arrival(numbers)
            for number, (orders, outcome) in enumerate(zip(stored.ensembles, stored.outcomes, strict=True)):
                if outcome.arrived:
                    self._channels.append(Channel.of(orders, outcome, frames[number], last[number]))
        climbed = (each.frames.frames for each in self._channels)
        further = np.vstack([geometry.offsets(own.features, own.time) for own in climbed])
        projection = self.climbs.whitening(further)
        if self.run.model.question.has_order:
            self.guides[GIVEN] = None
        self.guides[SCALED_DISTANCE] = geometry.distance(projection)
        if self.climbs.features > 1 and not self.run.model.question.forcing:
            self.guides[DISTANCE] = geometry.distance(np.append([0.0, 0.0], np.ones(self.climbs.features)))
        self._projection = network_inputs(projection, further, self.setting.design, self.setting.timed)
        if self.run.model.question.forcing:
            self._projection.flat[-1] = INPUT_RANGE

    def _refit(self, sweeps: int) -> Routine[None]:
        """Fit the network to all frames so far, going on from its last weights."""
        sweeps = max(sweeps, min(round(self.steps / _STEPS_PER_SWEEP), _MOST_SWEEPS))
        # A sweep carries what is known at B back by about one factor of e in the committor.
        sweeps = round(sweeps * max(1, self.scales.duration / self.scales.e_folding / _USUAL_DEPTH))
        floor, basin = _FLOOR * self.scales.flux * self.scales.lag, self.climbs.basin
        settings = FitSettings(
            self.climbs.geometry,
            self._projection,
            basin.features,
            basin.time,
            floor,
            sweeps,
            self._weights,
            self.setting.episodes,
        )
        task = partial(
            fit_network, stored=list(self._stored), scales=self.scales, settings=settings, key=int(self._stages.key)
        )
        given = sweeps, self.scales, [each.stage.name for each in self._stored]
        _, found = yield from self._stages.complete("fit", given, 1, task)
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
        steps = min(steps, self.scales.lag * np.clip(_MOST_NUMBERS / self.climbs.features, *_MOST_FRAMES) / len(names))
        known = self._totals.keys() - {NETWORK}
        orders: dict[str | int, list[Ensemble]] = {
            name: self.scales.ensembles(self.guides[name], steps * _KNOWN_SHARE if name in known else steps)
            for name in names
        }
        for number in neglected:
            channel = self._channels[number]
            orders[number] = self.scales.along(channel.outcome).ensembles(channel.orders.guide, steps / _REVISITING)
        stored = yield from self._stages.run_ensembles([each for own in orders.values() for each in own])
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
            self.scales = Scales.of(self.outcomes.values(), self.scales.basin_lag, self.climbs.episode)
        else:
            # The climbs' scales came from a heavy walker that got to B by luck, and so were too hopeful.
            self.scales = self.scales._replace(flux=self.scales.flux / _DEEPENING, duration=_LENGTHENING * before)
        if self._by_way.all():
            self.scales = self.scales.fine_enough_for(each.by_way(False) for each in self._totals.values())
        _, weight, committor = self.latest[NETWORK] = self.latest[NETWORK].judged(self.network)
        usual = float(committor_from(np.median(self.network(self.climbs.basin.features, self.climbs.basin.time))))
        overestimate = max(1.0, weight @ committor / self.scales.chance)
        self.check = NetworkCheck(overestimate, usual / self.scales.chance, self.outcomes[NETWORK].arrived, found_b)
        self._rarities = {}
        # The first fit is still hopeful everywhere.
        if found_b and self.rounds > 1 and not self.climbs.episode:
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
        # A network that cannot see a channel is high all along it, but just as high in the basin.
        elsewhere = self._own_shortfall / self.check.excess_in_basin
        return self._largest_share(each for each in self._channels if each.is_lost(elsewhere))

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
            judge = rarity_at_equal_times if self.climbs.episode else rarity_of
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
