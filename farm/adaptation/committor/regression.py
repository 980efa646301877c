"""What a run's own trials say of its λ: which features predict success beyond it, and what knowing them would save.

The trials are already paid for, so this takes no steps. It cannot see a channel that no trial entered. See Borrero and
Escobedo (2007), and Peters and Trout (2006).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from farm.arrays import Array

_CHANCE = 0.01  # that any feature is named when none matters
_MOST_NAMED = 4
_FEWEST_POINTS = 30  # at an interface, for it to take part; with fewer, the test's χ² is too rough
_FURTHEST = 2.5  # standard deviations, at which a feature is cut off, so that no one point decides
_RIDGE, _NEWTON_STEPS = 0.5, 12


class Points(NamedTuple):
    """Some configurations at one interface."""

    features: Array
    time: Array
    level: Array  # λ, as the run has it; each is past its interface by a little
    past: Array  # whether it is past the next one too, so that its trials cannot fail


class StageSample(NamedTuple):
    """Some points of one interface, with how their trials fared."""

    points: Points
    trials: Array
    successes: Array
    children: Points  # some of the ends of their successful trials; none in the last stage
    parent: Array  # of each child

    def mean_over_trials(self, of_children: Array | None) -> Array:
        """Average a value of the children over each point's trials, with 0 for a failure. None stands for 1, in B."""
        if of_children is None:
            return np.asarray(self.successes / self.trials)
        total, count = (np.bincount(self.parent, each, len(self.trials)) for each in (of_children, None))
        return np.asarray(total / np.maximum(count, 1) * self.successes / self.trials)


class Costs(NamedTuple):
    """What a run measured of its stages."""

    p: Array
    trial_cost: Array
    point_cost: float

    def saving(self, spreads: Array) -> float:
        """Foresee how many times fewer steps it would take, if these `spreads` were all 1.

        A spread is the mean square of the committor at an interface, over its squared mean.
        """
        p = np.clip(self.p, 1e-9, 1)

        def work(spreads: Array) -> float:
            variances = np.maximum(np.append(spreads[1:], 1) / p - spreads, 1 / p - 1)
            return float(np.sqrt(spreads[0] * self.point_cost) + np.sqrt(variances * self.trial_cost).sum()) ** 2

        return work(spreads) / work(np.ones(len(p)))


def spread_from(predicted: Array, observed: Array, weight: Array) -> float:
    """Find the spread that a prediction explains, of values that it was not fitted to. It is at least 1."""
    scale = np.average(predicted**2, weights=weight) * np.average(observed, weights=weight) ** 2
    return max(1.0, float(np.average(predicted * observed, weights=weight) ** 2 / scale)) if scale > 0 else 1.0


def _terms(values: Array, usual: Array) -> Array:
    """Make two columns for each of some `values`: itself and its square, in units of how much `usual` ones vary."""
    size = np.maximum(abs(usual).max(axis=0), 1e-300)
    values, usual = values / size, usual / size
    varying = np.ptp(usual, axis=0) > 1e-12
    scaled = np.clip(
        (values - usual.mean(axis=0)) * varying / np.where(varying, usual.std(axis=0), 1), -_FURTHEST, _FURTHEST
    )
    return np.hstack([scaled, (scaled**2 - 1) / 2 * varying])


def _columns(points: Points, usual: Points, named: Sequence[int]) -> Array:
    """Make the columns of a regression on λ, the time and the `named` features."""
    own, others = (np.column_stack([each.level, each.time, each.features[:, list(named)]]) for each in (points, usual))
    return np.column_stack([np.ones(len(own)), points.past, _terms(own, others)])


def _chance_of(groups: Sequence[Array]) -> float:
    """Find the chance that the sums of some groups of (point, term) scores are so far from 0 by luck."""
    squares, freedom = 0.0, 0
    for scores in groups:
        fitted, _, rank, _ = np.linalg.lstsq(scores, np.ones(len(scores)), rcond=1e-6)
        squares, freedom = squares + float((scores @ fitted).sum()), freedom + int(rank)
    # Chances too small for a double must still keep their order.
    return max(float(chdtrc(freedom, squares)), 1e-280 / (1 + squares)) if freedom else 1.0


def _chances(stages: Sequence[StageSample], named: Sequence[int]) -> Array:
    """Test each feature against the `named` ones and λ. Return the chance of so strong a sign by luck alone.

    It is a score test with robust variances, for the feature and its square. It is made twice: for an effect that is
    alike at all interfaces, and for one that differs between them.
    """
    count, scores = stages[0].points.features.shape[1], []
    for stage in stages:
        if len(stage.trials) < _FEWEST_POINTS or not np.ptp(stage.successes / stage.trials):
            continue
        root = np.sqrt(stage.trials)[:, None]
        known, terms = root * _columns(stage.points, stage.points, named), root * _terms(*[stage.points.features] * 2)
        both = np.hstack([stage.successes[:, None] / root, terms])
        left = both - known @ np.linalg.lstsq(known, both, rcond=1e-9)[0]
        # A feature that λ already holds leaves only rounding errors.
        scores.append(left[:, :1] * left[:, 1:] * (left[:, 1:].std(axis=0) > 1e-6 * terms.std(axis=0)))
    chances = np.ones(count)
    for feature in range(count if scores else 0):
        own = [each[:, [feature, count + feature]] for each in scores]
        chances[feature] = min(1.0, 2 * _chance_of(own), 2 * _chance_of([np.vstack(own)]))
    return chances


def _poisson_fit(columns: Array, values: Array, weight: Array) -> Array:
    """Fit the mean of some values as the exponential of a sum of `columns`, relative to their overall mean."""
    factors, values = np.zeros(columns.shape[1]), values / (values.mean() or 1)
    for _ in range(_NEWTON_STEPS):
        fitted = np.exp(columns @ factors)
        curvature = (columns.T * weight * fitted) @ columns + _RIDGE * np.eye(len(factors))
        step = np.linalg.solve(curvature, columns.T @ (weight * (values - fitted)) - _RIDGE * factors)
        factors += step / max(1, abs(columns @ step).max())
    return factors


def _spreads(stages: Sequence[StageSample], named: Sequence[int]) -> Array:
    """Estimate the spread that the `named` features explain at each interface, going back from B."""
    spreads, later = np.ones(len(stages)), None
    for number, stage in reversed(list(enumerate(stages))):
        points, weight = stage.points, stage.trials
        if later is None:
            values = stage.mean_over_trials(None)
        else:
            values = stage.mean_over_trials(np.exp(_columns(stage.children, later[0], named) @ later[1]))
        later = None
        if len(weight) < _FEWEST_POINTS:
            continue
        full, plain = _columns(points, points, named), _columns(points, points, ())
        by_order, predicted = np.exp(plain @ _poisson_fit(plain, values, weight)), np.zeros(len(weight))
        for half in (np.arange(len(weight)) % 2 == each for each in (0, 1)):
            predicted[half] = np.exp(full[half] @ _poisson_fit(full[~half], values[~half], weight[~half]))
        spreads[number] = spread_from(predicted / by_order, values / by_order, weight * by_order)
        later = points, _poisson_fit(full, values, weight)
    return spreads


class Findings(NamedTuple):
    named: list[int]  # the features that predict success beyond λ, the clearest first
    chances: Array  # for each feature alone, of so strong a sign by luck
    spreads: Array
    saving: float


def regress(stages: Sequence[StageSample], costs: Costs) -> Findings:
    """Find the features that predict success beyond λ, one by one, and what a λ that knew them would save."""
    named: list[int] = []
    alone = chances = _chances(stages, named)
    while len(named) < _MOST_NAMED and chances.min() < _CHANCE / len(chances):
        named.append(int(chances.argmin()))
        chances = _chances(stages, named)
        chances[named] = 1.0
    spreads = _spreads(stages, named) if named else np.ones(len(stages))
    return Findings(named, alone, spreads, costs.saving(spreads))
