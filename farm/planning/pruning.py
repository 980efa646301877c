"""Choosing where to prune, and what that does to a stage's cost and variance.

A trial that has fallen to an earlier interface is taken to fare as a fresh one from there would. So the chance that it
still succeeds, and the steps that it has left, follow from the p and the cost of the stages in between.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.methods.problem import Problem
from farm.methods.pruning import Chances, weights_from

_HEAVIEST = 8.0
"""More would gain little, and rare heavy points would make the error bar itself uncertain."""
_WORTHWHILE = 0.95  # of a stage's cost × variance
_DEEPEST = 40  # interfaces
_LEAST_COST = 0.1  # of the stage's, unpruned


class _Falls(NamedTuple):
    """For each earlier interface, going down: what trials do after they have fallen below it, per trial fired."""

    steps: Array
    successes: Array
    own_share: Array  # of `steps`, in units of the stage's own cost

    @classmethod
    def of(cls, p: Array, cost: Array, stage: int, lowest: int, returning: float) -> "_Falls":
        earlier = np.arange(stage - 1, max(lowest, stage - _DEEPEST) - 1, -1)
        back, left, steps = np.cumprod(p[earlier]), cost[stage], np.zeros(len(earlier))
        for place, each in enumerate(earlier):
            left = steps[place] = cost[each] + p[each] * left
        falls = (1 - p[stage]) / np.maximum(1 - back * p[stage], 1e-9)
        return cls(falls * steps, np.minimum(returning * falls * back, 1) * p[stage], falls * back)

    def effect(self, weights: Array) -> tuple[Any, Any, Any]:
        """The steps saved, the same of `own_share`, and the mean of w(w − 1) over trials."""
        weights = np.append(1.0, weights[: len(self.steps)])
        killed, count = -np.diff(1 / weights), len(weights) - 1
        return killed @ self.steps[:count], killed @ self.own_share[:count], np.diff(weights) @ self.successes[:count]


def _falls(problem: Problem, stage: int, basin: float, cost: Array | None = None) -> _Falls:
    cost = np.array(problem.trial_cost) if cost is None else cost
    return _Falls.of(np.array(problem.p), cost, stage, int(problem.interfaces[0] == basin), problem.returning)


def _best_weights(falls: _Falls, p: float, cost: float, variance: float) -> Array:
    """Between two interfaces, the best weight is as the root of the steps taken there over the variance at stake."""
    steps, successes = (np.maximum(-np.diff(each, append=0), 1e-300) for each in (falls.steps, falls.successes))
    weights, saved, heaviness = np.ones(len(steps)), 0.0, 0.0
    for _ in range(3):
        price = (variance + heaviness / p**2) / max(cost - saved, _LEAST_COST * cost)
        weights = np.maximum.accumulate(np.clip(p * np.sqrt(price) * np.sqrt(steps) / np.sqrt(successes), 1, _HEAVIEST))
        saved, _, heaviness = falls.effect(weights)
    gain = max(1 - saved / cost, _LEAST_COST) * (1 + heaviness / p**2 / variance)
    return weights if gain < _WORTHWHILE else weights[:0]


def best_chances(problem: Problem, basin: float) -> Chances:
    found = []
    for stage, (p, cost) in enumerate(zip(problem.p, problem.trial_cost, strict=True)):
        weights = _best_weights(_falls(problem, stage, basin), p, max(cost, 1.0), max(1 - p, 0.02) / p)
        chances = np.trim_zeros((1 - np.append(1.0, weights)[:-1] / weights).round(2), "b")
        found.append(tuple(chances.tolist()))
    return tuple(found) if any(found) else ()


def pruned(problem: Problem, chances: Chances, basin: float) -> Problem:
    """As it is expected to be with this pruning."""
    if not chances:
        return problem
    effects = [_falls(problem, stage, basin).effect(weights_from(own)) for stage, own in enumerate(chances)]
    (saved, _, heaviness), cost = np.array(effects).T, np.array(problem.trial_cost)
    return dataclasses.replace(
        problem, trial_cost=np.maximum(cost - saved, _LEAST_COST * cost).tolist(), heaviness=heaviness.tolist()
    )


def unpruned(measured: Problem, chances: Sequence[Sequence[float]], basin: float, fired: Array) -> Problem:
    """The reverse, from a run that fired so many trials. It also shows how often fallen trials really come back."""
    cost, expected = np.array(measured.trial_cost), np.zeros(len(chances))
    problem = dataclasses.replace(measured, heaviness=[], returning=1.0)
    for stage, own in enumerate(chances):
        saved, share, expected[stage] = _falls(problem, stage, basin, cost).effect(weights_from(own))
        cost[stage] += min(saved / (1 - share), cost[stage] / _LEAST_COST)
    # Some imagined returns keep a small run from deciding this alone.
    returning = (fired @ measured.heaviness + 20 * measured.returning) / (fired @ expected + 20)
    return dataclasses.replace(problem, trial_cost=cost.tolist(), returning=float(returning))
