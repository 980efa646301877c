"""What the survey says of a given λ.

On each of its interfaces, the survey knows where paths first arrive and how likely each is to go on to B. If much of
the rate comes from points that are very rare there, a run of the usual size sees none of them. It then comes out low,
and nothing in it shows that. The *rarity* is n if the best one point in n carries a given part of the rate.
"""

from typing import NamedTuple

import numpy as np

from farm.adaptation.committor.bursts import ALIVE, ARRIVED
from farm.adaptation.committor.markov import MarkovStateModel
from farm.adaptation.committor.survey import Survey
from farm.arrays import Array
from farm.models.fit import Fit

_LEVELS = 12
_SHARE, _SLIVER = 0.1, 0.01
"""Shares of the rate. A refined survey weighs a channel only to a factor of a few, and a rough one to dozens."""
_SUSPECT_RARITY = 2500
"""A λ is suspect if the points that carry `_SLIVER` of the rate are rarer than this. A good λ has about 300."""


class Judgement(NamedTuple):
    rarity: float  # at the worst interface, one point in so many belongs to those that carry a tenth of the rate
    where: float  # that interface, as sign times λ
    gain: float  # about how many times fewer steps the committor would need


def _rarity_and_spread(chain: MarkovStateModel, order: Array, levels: Array, part: float) -> tuple[Array, Array]:
    """Find at each level the rarity for this `part` of the rate, and the committor's mean square over squared mean."""
    arrived, ends = chain.moves.fate == ARRIVED, chain.ends
    passages = [chain.first_passages(arrived | ((chain.moves.fate == ALIVE) & (order >= level))) for level in levels]
    reach = np.log([max(chance.sum(), chain.p_b) for chance in passages])
    # A burst overshoots an interface, and would not in a run. This takes off what it gains by that.
    ends = ends * np.exp(np.where(arrived, np.log(chain.p_b), np.interp(order, levels, reach)))
    by_level = []
    for chance in passages:
        used = np.flatnonzero(chance * ends)
        used = used[np.argsort(-ends[used], kind="stable")]
        share, value = chance[used] / chance.sum(), ends[used] / ends[used[0]]
        flux = np.cumsum(share * value)
        rarity = 1 / np.interp(part * flux[-1], [0, *flux], [0, *np.cumsum(share)])
        by_level.append((rarity, (share * value**2).sum() / flux[-1] ** 2))
    rarity, spread = np.array(by_level).T
    return rarity, spread


def _assess(chain: MarkovStateModel, order: Array, first: float, part: float = _SHARE) -> tuple[float, float, float]:
    """Find an order parameter's greatest rarity from `first` on, its level, and the relative cost of a given error."""
    moves, ends = chain.moves, chain.ends
    # Only the way up counts: once the committor is large, any λ will do.
    climbing = (moves.fate == ALIVE) & (ends > 0) & (ends < 0.7)
    weight = np.sqrt(chain.visits[moves.origin] * moves.chance * ends)[climbing]
    if not weight.any():
        return 1.0, first, 1.0
    low, high = np.quantile(order[climbing], [0.02, 0.98], weights=weight, method="inverted_cdf")
    levels = np.linspace(max(low, first), max(high, first), _LEVELS)
    rarity, spread = _rarity_and_spread(chain, order, levels, part)
    return float(rarity.max()), float(levels[rarity.argmax()]), float(np.sqrt(spread).mean() ** 2)


def _chain_from_given_a(survey: Survey) -> MarkovStateModel:
    """Rebuild the Markov model with excursions that begin and end in the given A, unless those never reach B."""
    chain, seen = survey.chain, survey.moved
    # A trial ends in A. If A holds states that are well on the way, their rarity falls on the first interface.
    leaving = survey.core | survey.seen.in_a[survey.centres]
    if not leaving.any():
        return chain
    given = MarkovStateModel(chain.moves, chain.visits * leaving, survey.core[chain.moves.target] | seen.in_a)
    return given if given.p_b > 0 else chain


def _has_side_way(survey: Survey) -> bool:
    """Whether a climb got to B while λ rose less than half as much as on another."""
    rise = survey.exits - survey.seen.order[survey.basin].mean()
    return bool(len(rise) and rise.min() < rise.max() / 2)


def is_suspect(survey: Survey, first: float) -> bool:
    """Whether a rough survey sees enough against the given λ to be worth refining."""
    if _has_side_way(survey):
        return True
    return _assess(_chain_from_given_a(survey), survey.moved.order, first, _SLIVER)[0] > _SUSPECT_RARITY


def judge_given(survey: Survey, first: float) -> Judgement:
    """Judge the given λ against the committor. `first` is the first interface, as sign times λ."""
    chain, (rarity, where, cost) = survey.chain, _assess(_chain_from_given_a(survey), survey.moved.order, first)
    if _has_side_way(survey):
        # There λ helps no more than brute force, and the survey may misjudge the way's share a thousandfold.
        rarity, where = max((rarity, where), (1 / (_SHARE * chain.p_b), first))
    return Judgement(rarity, where, cost / _assess(chain, np.log(np.maximum(chain.ends, 1e-300)), -np.inf)[2])


def judge_fit(survey: Survey, fit: Fit) -> tuple[float, float]:
    """Find the greatest rarity of a learned λ, and the level at which it is."""
    seen = survey.moved
    return _assess(survey.chain, fit(np.nan_to_num(seen.features), seen.time), -np.inf)[:2]
