"""What the survey says of a given λ.

On each of its interfaces, the survey knows where paths first arrive and how likely each is to go on to B. If much of
the rate comes from points that are very rare there, a run of the usual size sees none of them. It then comes out low,
and nothing in it shows that.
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
"""Of the rate. The survey weighs a channel only to a factor of a few, and before it is refined, to one of dozens."""
_TELLING = 2500
"""A rarity of the sliver. That of a good λ is about 300."""


class Judgement(NamedTuple):
    rarity: float  # at the worst interface, one point in so many belongs to those that carry a tenth of the rate
    where: float  # that interface, as sign times λ
    gain: float  # about how many times fewer steps the committor would need


def _spreads(chain: MarkovStateModel, order: Array, levels: Array, part: float) -> tuple[Array, Array]:
    """At each level of an order parameter: the rarity, and the mean square of the committor over its squared mean."""
    arrived, ends = chain.moves.fate == ARRIVED, chain.ends
    passages = [chain.first_passages(arrived | ((chain.moves.fate == ALIVE) & (order >= level))) for level in levels]
    reach = np.log([max(each.sum(), chain.p_b) for each in passages])
    # A burst overshoots an interface, and would not in a run. This takes off what it gains by that.
    ends = ends * np.exp(np.where(arrived, np.log(chain.p_b), np.interp(order, levels, reach)))
    found = []
    for chance in passages:
        used = np.flatnonzero(chance * ends)
        used = used[np.argsort(-ends[used], kind="stable")]
        share, value = chance[used] / chance.sum(), ends[used] / ends[used[0]]
        flux = np.cumsum(share * value)
        rarity = 1 / np.interp(part * flux[-1], [0, *flux], [0, *np.cumsum(share)])
        found.append((rarity, (share * value**2).sum() / flux[-1] ** 2))
    rarity, spread = np.array(found).T
    return rarity, spread


def _along(chain: MarkovStateModel, order: Array, first: float, part: float = _SHARE) -> tuple[float, float, float]:
    """The greatest rarity, its level, and a measure of the steps that a given error takes."""
    moves, ends = chain.moves, chain.ends
    # Only the way up counts: once the committor is large, any λ will do.
    climbing = (moves.fate == ALIVE) & (ends > 0) & (ends < 0.7)
    weight = np.sqrt(chain.visits[moves.origin] * moves.chance * ends)[climbing]
    if not weight.any():
        return 1.0, first, 1.0
    low, high = np.quantile(order[climbing], [0.02, 0.98], weights=weight, method="inverted_cdf")
    rarity, spread = _spreads(chain, order, levels := np.linspace(max(low, first), max(high, first), _LEVELS), part)
    return float(rarity.max()), float(levels[rarity.argmax()]), float(np.sqrt(spread).mean() ** 2)


def _from_given_a(survey: Survey) -> MarkovStateModel:
    chain, seen = survey.chain, survey.moved
    # A trial ends in A. If A holds states that are well on the way, their rarity falls on the first interface.
    leaving = survey.core | survey.seen.in_a[survey.centres]
    given = (
        MarkovStateModel(chain.moves, chain.visits * leaving, survey.core[chain.moves.target] | seen.in_a)
        if leaving.any()
        else chain
    )
    return given if given.p_b > 0 else chain


def _has_side_way(survey: Survey) -> bool:
    """Whether a climb got to B while λ rose less than half as much as on another."""
    rise = survey.exits - survey.seen.order[survey.basin].mean()
    return bool(len(rise) and rise.min() < rise.max() / 2)


def is_suspect(survey: Survey, first: float) -> bool:
    """Whether a rough survey sees enough against the given λ to be worth refining."""
    return _has_side_way(survey) or _along(_from_given_a(survey), survey.moved.order, first, _SLIVER)[0] > _TELLING


def judge_given(survey: Survey, first: float) -> Judgement:
    """`first` is the first interface, as sign times λ."""
    chain, (rarity, where, price) = survey.chain, _along(_from_given_a(survey), survey.moved.order, first)
    if _has_side_way(survey):
        # There λ helps no more than brute force, and the survey may misjudge the way's share a thousandfold.
        rarity, where = max((rarity, where), (1 / (_SHARE * chain.p_b), first))
    return Judgement(rarity, where, price / _along(chain, np.log(np.maximum(chain.ends, 1e-300)), -np.inf)[2])


def judge_fit(survey: Survey, fit: Fit) -> tuple[float, float]:
    """The rarity, and where."""
    seen = survey.moved
    return _along(survey.chain, fit(np.nan_to_num(seen.features), seen.time), -np.inf)[:2]
