"""Stages to which trials were added, and the estimate from them.

Added trials are a further *portion* of their stage. Their successes go on through portions of their own in the later
stages, so no stage that was finished has to be redone. A *chain* is one portion of each stage, each starting from the
successes of the one before. It is an ordinary FFS run from the unit's basin run. The estimate is the mean over the
chains, with weights that follow from the numbers of trials alone.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from farm.arrays import Array, RowReader, Tallies
from farm.methods.base import Method, TrialOrigin
from farm.methods.common.flux import FluxTally
from farm.methods.common.summary import FamilyWeights, outcome_sums, ratio_or_zero, summarise
from farm.methods.common.tally import Tally
from farm.methods.ffs import trials_per_block
from farm.records import Design, Portion, Portions

_ROUNDING = 2  # trials; a chain that lacks no more gets no further portion, as its share was only rounded otherwise

JobName = tuple[int | None, int]
"""The stage of a job, or None if it goes through all, and the place of its portion."""


class Chain(NamedTuple):
    portions: tuple[Portion, ...] = ()
    share: float = 1.0  # of the estimate

    def job(self, stage: int | None) -> JobName:
        return stage, 0 if stage is None else self.portions[stage].place


def chains_of(portions: Portions) -> list[Chain]:
    """List the chains through these stages, in the order of their last portions."""
    chains = [Chain()]
    for stage in portions:
        fired = np.bincount([each.source for each in stage], [each.trials for each in stage]).tolist()
        chains = [
            Chain((*chains[each.source].portions, each), chains[each.source].share * each.trials / fired[each.source])
            for each in stage
        ]
    return chains


def with_trials(portions: Portions, stage: int, trials: int, revision: int, dead: Collection[int] = ()) -> Portions:
    """Add the portions that bring a stage, which may be the next new one, to so many trials in each block.

    Every chain gets its share of them. The chains at the places `dead` have no points, and leave theirs to the others.
    """
    own, chains = list(portions[stage]) if stage < len(portions) else [], chains_of(portions[:stage])
    alive = sum(chain.share for source, chain in enumerate(chains) if source not in dead) or 1.0
    for source, chain in enumerate(chains):
        fired = sum(each.trials for each in own if each.source == source)
        wanted = 1 if source in dead else max(1, round(trials * chain.share / alive))
        if not fired or wanted - fired > (_ROUNDING if len(chains) > 1 else 0):
            own.append(Portion(wanted - fired, len(own), source, revision))
    return *portions[:stage], tuple(own), *portions[stage + 1 :]


def all_portions(design: Design, points: int, recorded: Portions) -> Portions:
    """Complete the `recorded` portions of a block with so many points, by the design's trials for the later stages."""
    if not recorded:
        return tuple((Portion(trials_per_block(design, points, stage)),) for stage in range(design.stages))
    for stage in range(len(recorded), design.stages):
        recorded = with_trials(recorded, stage, trials_per_block(design, points, stage), 0)
    return recorded


def unrelated_to(portions: Portions, stage: int, place: int) -> list[JobName]:
    """Name the portions that do not descend from the one at this stage and place."""
    descendants: set[int] = set()
    names: list[JobName] = []
    for number, own in enumerate(portions):
        descendants = {place} if number == stage else {each.place for each in own if each.source in descendants}
        names += [(number, each.place) for each in own if each.place not in descendants]
    return names


def _tally_of(origin: TrialOrigin, batches: Mapping[JobName, list[Tallies]]) -> Tally:
    tally = Tally(range(origin.unit.blocks), origin.families, origin.design.stages, origin.design)
    for (stage, _), own in batches.items():
        tally.merge(stage, own)
    return tally


class UnitTally(NamedTuple):
    """The counts of all of a unit's trials, and those of each chain."""

    whole: Tally
    chains: list[tuple[float, Tally]]  # each with its share

    @classmethod
    def of(cls, origin: TrialOrigin, chains: list[Chain], batches: Mapping[JobName, list[Tallies]]) -> "UnitTally":
        whole = _tally_of(origin, batches)
        if len(chains) == 1:
            return cls(whole, [(1.0, whole)])
        tallies = []
        for chain in chains:
            own = {name: each for name, each in batches.items() if chain.job(name[0]) == name}
            tallies.append((chain.share, _tally_of(origin, own)))
        return cls(whole, tallies)

    def summary(self, method: Method, origin: TrialOrigin, basin: FluxTally, roots: RowReader) -> Tallies:
        """Reduce the unit to its summary. `roots` has what the tasks wrote about each root."""
        parts = [method.amounts(origin, basin, tally, roots) for _, tally in self.chains]
        found, shares = parts[0], [share for share, _ in self.chains]
        if len(parts) > 1:
            amounts, arrivals = np.tensordot(shares, [(part.amounts, part.arrivals) for part in parts], 1)
            found = FamilyWeights(amounts, arrivals)
        summary = summarise(origin.unit, basin, self.whole, found)
        if self.whole.by_outcome.size:
            summary |= outcome_sums(origin.design, basin, found, self._outcomes(method, origin, basin, roots, parts))
        return summary

    def _outcomes(
        self, method: Method, origin: TrialOrigin, basin: FluxTally, roots: RowReader, parts: list[FamilyWeights]
    ) -> Array:
        """Sum the weight that arrived with each outcome. An arrival weighs differently in each chain."""
        if len(parts) == 1:
            return method.outcomes(origin, basin, self.whole, roots)
        total = np.zeros(self.whole.by_outcome.shape)
        for (share, tally), part in zip(self.chains, parts, strict=True):
            weight = share * ratio_or_zero(part.arrivals[-1].sum(axis=-1), tally.successes(-1))
            total += weight[:, None, None] * tally.by_outcome
        return total
