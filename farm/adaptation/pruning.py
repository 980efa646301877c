"""Choosing where to prune, and what that does to a stage's cost and variance.

A trial that has fallen to an earlier interface is taken to fare as a fresh one from there would. So the chance that it
still succeeds, and the steps that it has left, follow from the p and the cost of the stages in between.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from farm.adaptation import tuning
from farm.arrays import Array
from farm.methods.common.pruning import HEAVIEST_BY_ROULETTE, weights_from
from farm.records import Chances, PilotEstimates


class _Falls(NamedTuple):
    """For each earlier interface, going down: what trials do after they have fallen below it, per trial fired."""

    steps: Array
    successes: Array
    own_share: Array  # of `steps`, in units of the stage's own cost

    @classmethod
    def of(cls, p: Array, cost: Array, stage: int, lowest: int, returning: float) -> "_Falls":
        earlier = np.arange(stage - 1, max(lowest, stage - tuning.DEEPEST_PRUNING) - 1, -1)
        back, left, steps = np.cumprod(p[earlier]), cost[stage], np.zeros(len(earlier))
        for place, each in enumerate(earlier):
            left = steps[place] = cost[each] + p[each] * left
        falls = (1 - p[stage]) / np.maximum(1 - back * p[stage], 1e-9)
        return cls(falls * steps, np.minimum(returning * falls * back, 1) * p[stage], falls * back)

    def effect(self, weights: Array) -> tuple[Any, Any, Any]:
        """Predict what pruning to these weights saves, in steps and in `own_share`, and its mean of w(w − 1)."""
        weights = np.append(1.0, weights[: len(self.steps)])
        killed, count = -np.diff(1 / weights), len(weights) - 1
        return killed @ self.steps[:count], killed @ self.own_share[:count], np.diff(weights) @ self.successes[:count]


def _falls(problem: PilotEstimates, stage: int, basin: float, cost: Array | None = None) -> _Falls:
    cost = np.array(problem.trial_cost) if cost is None else cost
    return _Falls.of(np.array(problem.p), cost, stage, int(problem.interfaces[0] == basin), problem.returning)


def _best_weights(falls: _Falls, p: float, cost: float, variance: float) -> Array:
    """Choose the weight of a spared trial at each earlier interface, or none if pruning gains too little.

    Between two interfaces, the best weight goes as the root of the steps taken there over the variance at stake.
    """
    steps, successes = (np.maximum(-np.diff(each, append=0), 1e-300) for each in (falls.steps, falls.successes))
    weights, saved, excess_weight = np.ones(len(steps)), 0.0, 0.0
    for _ in range(3):
        variance_per_step = (variance + excess_weight / p**2) / max(cost - saved, tuning.LEAST_PRUNED_COST * cost)
        weights = np.maximum.accumulate(
            np.clip(p * np.sqrt(variance_per_step) * np.sqrt(steps) / np.sqrt(successes), 1, tuning.HEAVIEST_PLANNED)
        )
        saved, _, excess_weight = falls.effect(weights)
    gain = max(1 - saved / cost, tuning.LEAST_PRUNED_COST) * (1 + excess_weight / p**2 / variance)
    return weights if gain < tuning.WORTH_PRUNING else weights[:0]


def best_chances(problem: PilotEstimates, basin: float) -> Chances:
    """Choose the chances of pruning for every stage. They are empty if no stage gains."""
    found = []
    for stage, (p, cost) in enumerate(zip(problem.p, problem.trial_cost, strict=True)):
        weights = _best_weights(_falls(problem, stage, basin), p, max(cost, 1.0), max(1 - p, tuning.LEAST_FAILURE) / p)
        chances = np.trim_zeros((1 - np.append(1.0, weights)[:-1] / weights).round(2), "b")
        found.append(tuple(chances.tolist()))
    return tuple(found) if any(found) else ()


def pruned(problem: PilotEstimates, chances: Chances, basin: float) -> PilotEstimates:
    """Predict how the costs and variances of the stages change with this pruning."""
    if not chances:
        return problem
    effects = [_falls(problem, stage, basin).effect(weights_from(own)) for stage, own in enumerate(chances)]
    (saved, _, excess_weight), cost = np.array(effects).T, np.array(problem.trial_cost)
    return dataclasses.replace(
        problem,
        trial_cost=np.maximum(cost - saved, tuning.LEAST_PRUNED_COST * cost).tolist(),
        excess_weight=excess_weight.tolist(),
    )


def unpruned(
    measured: PilotEstimates, chances: Sequence[Sequence[float]], basin: float, fired: Array
) -> PilotEstimates:
    """Undo `pruned` for a run that `fired` so many trials, and measure how often its fallen trials came back."""
    cost, expected = np.array(measured.trial_cost), np.zeros(len(chances))
    problem = dataclasses.replace(measured, excess_weight=[], returning=1.0)
    for stage, own in enumerate(chances):
        saved, share, expected[stage] = _falls(problem, stage, basin, cost).effect(weights_from(own))
        cost[stage] += min(saved / (1 - share), cost[stage] / tuning.LEAST_PRUNED_COST)
    prior = tuning.IMAGINED_RETURNS
    returning = (fired @ measured.excess_weight + prior * measured.returning) / (fired @ expected + prior)
    return dataclasses.replace(problem, trial_cost=cost.tolist(), returning=float(returning))


def roulette_chances(p: Sequence[float], stages: int) -> Chances:
    """Choose the pruning of so many stages for a deadline without an A, from the chances `p` of all but the last.

    A trial's weight rises as its chance falls, so that the product stays about the same. The pilot prunes so too, and
    measures the costs as they will be.
    """
    kills = [round(1 - min(max(each, 1 / HEAVIEST_BY_ROULETTE), 1), 2) for each in p]
    return tuple(tuple(kills[1:stage][::-1][: tuning.DEEPEST_PRUNING]) for stage in range(stages))
