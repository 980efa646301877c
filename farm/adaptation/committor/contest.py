"""Comparing guides by what their ensembles measured, and sizing the next ensembles from that.

A guide's *price* is its steps times the relative variance of its flux into B. That variance is one over the effective
number of families, as in a run's error bar.
"""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from farm.adaptation.committor.ensembles import Ensemble, Outcome
from farm.arrays import Array
from farm.models.fit import Fit

GIVEN, NETWORK = "the given λ", "a neural network"
DISTANCE, SCALED_DISTANCE = "the distance from the basin", "the distance from the basin, in units of its width"
"""The guides of the contest, by the words that a result has for them."""

CLIMB_ATTEMPTS = 5
_CLIMB_WALKERS, _CLIMB_FRAMES, _CLIMB_DEPTH = 64, 72, 20.0  # † about three walkers for each factor of e
_CLIMB_GROWTH = 1.4  # of each of those and of the lag, from one attempt to the next
_MEMORY = 0.7  # a climb's lag lasts until its guide has this much of its correlation left, in the basin
_LONGEST_LAG = 8  # times that of the distance from the basin; a slower feature would take most of the steps
_SPARE_DEPTH = 3  # † factors of e beyond the flux that was found, without which a lesser channel could not arrive
_STEEPER = 4  # times shorter lags, for a climb that stalled; it then costs a half, since it gets twice the frames
_COARSE = 0.8  # † factors of e in the committor between two frames, from which climbs often miss a channel
_SHORT_OF_DEPTH = 1.0  # factors of e, by which the lightest weight of a sound climb wavers
_UNHURRIED = 0.8  # of a climb's span; paths that take longer would have taken longer still, had there been time

_FRAMES_PER_E_FOLDING = 3.5  # with fewer, ln q changes by over 1 between frames, and arrivals get a heavy tail
_PATHS_PER_SPAN = 3.0  # an ensemble lasts as long as so many paths, since none arrives during the first
_LONGER_PATHS = 2.0  # times what the few paths of a climb took, which its channel may need
_MOST_FRAMES = 600  # of one walker; beyond that the lag grows
_FEWEST_EPISODE_FRAMES = 24
_WALKERS_PER_DEPTH = 2, 16  # the fewest in an ensemble, and the usual number
_READINGS_PER_E_FOLDING = 32  # of a learned λ, at least; ln q then changes by a quarter between two
_READING_INTERVALS = 4, 16  # steps; a shorter one saves little, and at the longer the network's time is small
_LEAST_DEPTH = 4  # for an event that is hardly rare

_CREDIBLE_ARRIVALS = 4, 12  # families, however light: so many show a way beside a guide that has so many
_OUTCLASSED = 4.0  # times the best price, at which a guide drops out
_SIMPLER = 1.2  # times the network's price, for which a simple guide is preferred: its steps take less time
_AGREEING_RARITY = 150  # † up to this the network sees no channel that a guide lacks; a perfect guide has about 25
_WORTH_KEEPING = 1.5  # times cheaper than all learned guides, for which the given λ is kept though learning was asked
_NOTICEABLE = 1e-3  # † of the flux; a climb that found so much may have a channel of a few percent
_WORTH_FOLLOWING, _NEGLECTED = 0.01, 0.2  # † of all flux for a way to count, and of its own for a guide to find
_COUNTING_SHARE = 0.05  # † of the flux, for a channel that λ must follow; the loss of less hides in most error bars
_MOST_REVISITED = 3  # climbs, in a round
FAMILIES_TO_BELIEVE = 2  # one family alone may be a heavy walker that got to B by luck, with any weight
FAMILIES_TO_COMPARE = 8  # with fewer, a price is not known to a factor of two

_UNSETTLED = 5  # † times more weight on the way to B than the arrivals bear out
_ASTRAY = 100  # the same, from which a network is no judge of other guides; a side basin explains up to about 30
_BLIND = 30  # times the chance of arriving while a path lasts, as the committor of a usual state in the basin


def lag_for(before: Array, after: Array, lags: Array) -> float:
    """Find the steps in which a guide begins to forget, from its values `before` and (walker, lag) `after`; or NaN."""
    if not (len(lags) and np.ptp(after) > 0):
        return math.nan
    # The mean square change also serves for a guide that is seldom anything but constant.
    memory = 1 - ((after - before[:, None]) ** 2).mean(axis=0) / (2 * after.var())
    if not len(lost := np.flatnonzero(memory < _MEMORY)):
        return float(lags[-1])
    return float(max(1, lags[lost[0]] * math.log(_MEMORY) / math.log(max(memory[lost[0]], 0.2))))


def climbing_lags(measured: Array, otherwise: float, harmless: float) -> Array:
    """Fill in the lags of guides that never moved in the basin, and limit those that are over `harmless`."""
    known = measured[~np.isnan(measured)]
    lags = np.nan_to_num(measured, nan=float(np.median(known)) if len(known) else max(1, otherwise))
    return np.asarray(np.minimum(lags, max(_LONGEST_LAG * lags[0], harmless)))


def _to_the_deadline(orders: Ensemble, episode: int) -> Ensemble:
    """Spread an ensemble's frames over an episode."""
    lag = math.ceil(episode / orders.frames)
    return orders._replace(lag=lag, frames=math.ceil(episode / lag))


def climb(guide: Fit | None, lag: float, attempt: int, episode: int, share: float) -> Ensemble:
    """Size a climb, with a `share` of the usual walkers. If an `episode` has so many steps, it lasts for that."""
    growth = _CLIMB_GROWTH**attempt
    walkers, frames = round(_CLIMB_WALKERS * share * growth), round(_CLIMB_FRAMES * growth)
    if episode:
        # There is no more time to be had, so the walkers grow instead.
        return _to_the_deadline(Ensemble(guide, round(walkers * growth**2), 1, frames, _CLIMB_DEPTH * growth), episode)
    return Ensemble(guide, walkers, max(1, round(lag * growth)), frames, _CLIMB_DEPTH * growth)


def steep_climb(guide: Fit | None, lag: float, attempt: int, share: float) -> Ensemble:
    """Size a climb for a way that is too steep or too high for the others, whose lags only grow."""
    growth = _CLIMB_GROWTH**attempt
    walkers, frames = round(_CLIMB_WALKERS * share * growth**2), round(_CLIMB_FRAMES * growth)
    return Ensemble(guide, walkers, max(1, round(lag / growth)), frames, _CLIMB_DEPTH * growth**1.5)


def _steeper(climb: Ensemble) -> Ensemble:
    return climb._replace(lag=math.ceil(climb.lag / _STEEPER), frames=2 * climb.frames)


def finer_climbs(climbs: list[Ensemble], outcomes: list[Outcome], e_folding: float) -> list[Ensemble]:
    """Size the repeats of all climbs, if those that arrived show that the ways are too steep for such lags.

    The repeats have twice the walkers, and so cost as much again.
    """
    lags = [each.lag for each, found in zip(climbs, outcomes, strict=True) if found.arrived]
    if not lags or np.median(lags) <= max(1, _COARSE * e_folding):
        return []
    return [_steeper(each)._replace(walkers=2 * each.walkers) for each in climbs]


def steeper_climbs(climbs: list[Ensemble], outcomes: list[Outcome], depths: list[float], flux: float) -> list[Ensemble]:
    """Size the repeats of climbs that stalled at `depths` short of the `flux`, and so could not rule out their ways.

    Where a way is steep, the leaders fall back between frames, and the weights stop falling.
    """
    repeats = []
    for each, outcome, depth in zip(climbs, outcomes, depths, strict=True):
        # No weight is split below what arrives in a frame.
        needed = -math.log(max(flux, outcome.flux if outcome.arrived else 0.0) * each.lag)
        if each.lag > 1 and depth < min(needed, each.depth) - _SHORT_OF_DEPTH:
            repeats.append(_steeper(each))
    return repeats


def within(climbs: list[Ensemble], steps: float) -> list[Ensemble]:
    """Take walkers from climbs until they fit into so many steps, or until there are hardly any left."""
    share = min(1.0, steps / sum(each.steps for each in climbs))
    return [
        each._replace(walkers=max(round(share * each.walkers), min(round(each.depth), each.walkers))) for each in climbs
    ]


def were_enough(climbs: list[Ensemble], outcomes: list[Outcome], flux: float) -> bool:
    """Whether climbs that found this `flux` had time for the paths that matter, and depth for lesser channels."""
    found = [each for each in outcomes if each.arrived]
    haste = np.average([each.duration / each.span for each in found], weights=[each.flux for each in found])
    return bool(haste < _UNHURRIED and climbs[0].depth > _SPARE_DEPTH - math.log(flux * climbs[0].lag))


class Scales(NamedTuple):
    """How rare the event is, and how long it takes."""

    flux: float  # into B, per step
    duration: float  # the steps of a path
    basin_lag: float  # that of the climb along the distance from the basin
    episode: int  # the steps until the deadline, if ensembles must last for just that; otherwise 0

    @classmethod
    def of(cls, outcomes: Iterable[Outcome], basin_lag: float, episode: int) -> "Scales":
        """Take the scales from the ensembles that found most, since a poor guide nearly always finds too little."""
        found = [each for each in outcomes if each.arrived]
        weights = np.array([each.flux * each.families for each in found])
        flux, duration = np.average([(each.flux, each.duration) for each in found], axis=0, weights=weights).tolist()
        return cls(flux, duration, basin_lag, episode)

    def fine_enough_for(self, outcomes: Iterable[Outcome]) -> "Scales":
        """Shorten the lag, if the way that these outcomes took is steeper than most."""
        if not (found := [each for each in outcomes if each.arrived]):
            return self
        steep = Scales.of(found, self.basin_lag, self.episode).e_folding / _FRAMES_PER_E_FOLDING
        return self._replace(basin_lag=min(self.basin_lag, steep))

    def along(self, channel: Outcome) -> "Scales":
        """Find the scales for one channel, whose paths may be far steeper and shorter than most."""
        return self.fine_enough_for([channel])._replace(duration=min(self.duration, _LONGER_PATHS * channel.duration))

    def at_the_pace_of(self, climbs: list[Ensemble], outcomes: list[Outcome]) -> "Scales":
        """Shorten the lag to that of any of these steep climbs which found a good share of the flux."""
        pairs = zip(climbs, outcomes, strict=True)
        lags = [each.lag for each, found in pairs if found.arrived and found.flux > _WORTH_FOLLOWING * self.flux]
        return self._replace(basin_lag=min([self.basin_lag, *lags]))

    @property
    def chance(self) -> float:
        """That of arriving while a path lasts. By Little's law it is also the weight that is on its way to B."""
        return self.flux * (self.episode or self.duration)

    @property
    def e_folding(self) -> float:
        """The steps in which the committor grows by a factor of e, along a path to B."""
        return self.duration / max(-math.log(self.flux * self.duration), _LEAST_DEPTH)

    @property
    def lag(self) -> int:
        steep = self.e_folding / _FRAMES_PER_E_FOLDING
        if self.episode:
            return math.ceil(self.episode / min(max(self.episode / steep, _FEWEST_EPISODE_FRAMES), _MOST_FRAMES))
        return max(round(min(steep, self.basin_lag)), math.ceil(_PATHS_PER_SPAN * self.duration / _MOST_FRAMES))

    @property
    def reading_interval(self) -> int:
        """The steps, as a power of 2, after which a run should read a network as its λ."""
        shortest, longest = _READING_INTERVALS
        steps = 2 ** math.floor(math.log2(self.e_folding / _READINGS_PER_E_FOLDING))
        return int(min(steps, longest)) if steps >= shortest else 1

    def ensembles(self, guide: Fit | None, steps: float) -> list[Ensemble]:
        """Size a guide's ensembles, so that they take about so many steps in all."""
        depth, (fewest, usual) = max(-math.log(self.flux * self.lag), _LEAST_DEPTH) + 1, _WALKERS_PER_DEPTH
        orders = Ensemble(
            guide, 0, self.lag, math.ceil((self.episode or _PATHS_PER_SPAN * self.duration) / self.lag), depth
        )
        if self.episode:
            orders = _to_the_deadline(orders, self.episode)
        walkers = max(steps / (orders.lag * orders.frames), fewest * depth)
        count = max(1, round(walkers / (usual * depth)))
        return [orders._replace(walkers=math.ceil(walkers / count))] * count


class NetworkCheck(NamedTuple):
    """The network's committor against what has arrived. Both numbers are in units of `Scales.chance`."""

    overestimate: float = 1.0  # the weight that it expects to arrive; at least 1
    in_basin: float = 0.0  # its committor of a usual state in the basin
    arrived: bool = False  # by its own ensembles
    found_b: bool = False  # by those of any guide

    @property
    def is_blind(self) -> bool:
        """Whether it cannot tell the basin from the way to B, as when the features lack what changes there."""
        return self.in_basin > _BLIND and not self.arrived

    @property
    def excess_in_basin(self) -> float:
        """How many times higher it is in the basin than a sound network may be; at least 1."""
        return max(1.0, self.in_basin / _BLIND)

    @property
    def is_unsettled(self) -> bool:
        """Whether it still hopes for far more than has arrived."""
        return self.overestimate > _UNSETTLED and not self.is_blind

    @property
    def is_astray(self) -> bool:
        """Whether it is too far off to judge other guides."""
        return self.overestimate > _ASTRAY

    @property
    def is_waiting(self) -> bool:
        """Whether nothing has arrived by the way that it hopes for, which may be a far longer one."""
        return not self.found_b or (self.is_unsettled and not self.arrived)


def worth_revisiting(outcomes: Mapping[int, Outcome], flux: float) -> list[int]:
    """Choose, of some climbs by their numbers, those that found most and enough to matter beside this `flux`."""
    ranked = sorted(outcomes, key=lambda number: -outcomes[number].flux)
    return [number for number in ranked[:_MOST_REVISITED] if outcomes[number].flux > _NOTICEABLE * flux]


def share_that_counts(channel: Outcome, flux: float) -> float:
    """Find the share that a channel would have beside this `flux`, or 0 if that is too small to count."""
    share = channel.flux / (channel.flux + flux)
    return share if share > _COUNTING_SHARE else 0.0


def flux_by_way(outcomes: Iterable[Outcome]) -> Array:
    """Find the most flux that any of some outcomes shows without a forced reaction, and with one.

    Each counts at the low end of its error, or the luckiest would decide.
    """
    found = np.zeros(2)
    for each in outcomes:
        for forced in (False, True):
            if (own := each.by_way(forced)).arrived:
                found[int(forced)] = max(found[int(forced)], own.least_flux)
    return found


def neglected_way(known: Array, own: Outcome) -> bool | None:
    """Say whether the way that a guide neglects is the forced one, given the flux that is `known` each way; or None."""
    for forced, found in enumerate(flux_by_way([own])):
        if known[forced] > _WORTH_FOLLOWING * known.sum() and found < _NEGLECTED * known[forced]:
            return bool(forced)
    return None


def credible(outcomes: Mapping[str, Outcome]) -> dict[str, Outcome]:
    """Drop the arrivals of guides that had very few, if another had many.

    A guide that is blind to the way gets there only by luck, with a heavy walker, and then seems to have found most.
    """
    fewest, many = _CREDIBLE_ARRIVALS
    if all(len(each.arrivals) < many for each in outcomes.values()):
        return dict(outcomes)
    return {
        name: each if len(each.arrivals) >= fewest else Outcome(each.steps, each.span)
        for name, each in outcomes.items()
    }


def prices(outcomes: Mapping[str, Outcome]) -> dict[str, float]:
    """Work out each guide's price. One that found clearly less than another has missed something, and pays for that."""
    found = [each for each in outcomes.values() if each.arrived and each.families >= FAMILIES_TO_BELIEVE]
    least = max((each.least_flux for each in found), default=0.0)
    return {
        name: each.steps / each.families * max(1, least / each.flux) ** 2 if each.arrived else math.inf
        for name, each in outcomes.items()
    }


def survivors(outcomes: Mapping[str, Outcome]) -> list[str]:
    """Name the guides that may yet win. The network always may, since it is refitted."""
    price = prices(outcomes)
    return [name for name in price if name == NETWORK or price[name] <= _OUTCLASSED * min(price.values())]


def _clearly_cheaper(one: str, other: str, outcomes: Mapping[str, Outcome]) -> bool:
    """Whether one guide is cheaper than another beyond chance, and not for having found less."""
    own, others, price = outcomes[one], outcomes[other], prices(outcomes)
    if not (own.arrived and others.arrived):
        return own.arrived
    if others.steps < FAMILIES_TO_COMPARE * price[one]:
        return False  # at the same price it would have had too few arrivals to show that
    chance = math.exp(2 * math.sqrt(1 / own.families + 1 / others.families))
    return price[other] > max(chance, _WORTH_KEEPING) * price[one] and own.flux > others.flux / _WORTH_KEEPING


def _found_more(one: Outcome, other: Outcome) -> bool:
    """Whether one guide found more flux than another, by over a standard error."""
    if not (one.arrived and other.arrived):
        return one.arrived
    if one.families < FAMILIES_TO_BELIEVE:
        return False
    return one.flux > other.flux * math.exp(math.sqrt(1 / one.families + 1 / other.families))


def best_learned(outcomes: Mapping[str, Outcome], rarities: Mapping[str, float]) -> str:
    """Name the best guide other than the given λ. `rarities` are those of the guides, as the network sees them.

    A short contest may not meet a slow channel, and would then favour a guide that ignores it. So a simple guide that
    is about as cheap wins only if the network finds no fault with it, or has itself missed more.
    """
    price = prices(outcomes)

    def wins(name: str) -> bool:
        sound = rarities[name] <= _AGREEING_RARITY or _found_more(outcomes[name], outcomes[NETWORK])
        return (sound and price[name] <= _SIMPLER * price[NETWORK]) or _clearly_cheaper(name, NETWORK, outcomes)

    simple = [name for name in outcomes if name not in (GIVEN, NETWORK) and wins(name)]
    return min(simple, key=price.__getitem__, default=NETWORK)


def given_is_better(outcomes: Mapping[str, Outcome], learned: str) -> bool:
    return GIVEN in outcomes and _clearly_cheaper(GIVEN, learned, outcomes)


def gain(outcomes: Mapping[str, Outcome], learned: str) -> float | None:
    """Measure how many times fewer steps a learned guide takes than the given λ. None if too few paths arrived."""
    if any(not outcomes[name].arrived or outcomes[name].families < FAMILIES_TO_COMPARE for name in (GIVEN, learned)):
        return None
    price = prices(outcomes)
    return price[GIVEN] / price[learned]
