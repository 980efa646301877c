"""Refining a learned λ from the trials of a run's finished blocks.

Only differences between the points of one interface are learned. The mean of λ on each stays as it was, so the run can
keep its interfaces and its trials.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from farm.adaptation.committor.regression import Costs, Points, StageSample, spread_from
from farm.adaptation.committor.training import BATCH, UPDATES, Network, committor_from, input_rows
from farm.arrays import Array
from farm.models.fit import Fit

_SWEEPS = 16
_RATE = 0.003  # small, since the points lie only on the interfaces, and the ground between must keep its shape
_HELD_OUT = 4  # one point in so many


def _committor(fit: Fit, points: Points) -> Array:
    return committor_from(fit(points.features, points.time))


def _relative_values(stages: Sequence[StageSample], old: Fit, new: Fit) -> list[Array]:
    """Estimate each point's committor from its children, over that by the `old` fit. The mean at an interface is 1."""
    found = []
    for stage in stages:
        children = None if stage is stages[-1] else _committor(new, stage.children)
        values = stage.mean_over_trials(children) / _committor(old, stage.points)
        found.append(values / (values.mean() or 1))
    return found


def refined(fit: Fit, stages: Sequence[StageSample], costs: Costs, key: int) -> tuple[Fit, float]:
    """Train a network further. Return it, and how many times fewer steps it would take by the points held out."""
    rng, network, new = np.random.default_rng(key), Network(fit.layers[0], np.array(fit.weights)), fit
    points = Points(*map(np.concatenate, zip(*(stage.points for stage in stages), strict=True)))
    rows, before = input_rows(fit, points.features, points.time), _committor(fit, points)
    held_out = [np.arange(len(stage.trials)) % _HELD_OUT == 0 for stage in stages]
    taught = np.flatnonzero(~np.concatenate(held_out))
    with threadpool_limits(1):
        for sweep in range(_SWEEPS):
            targets = before * np.concatenate(_relative_values(stages, fit, new))
            for chosen in rng.choice(taught, size=(UPDATES, BATCH)):
                network.update(rows[chosen], targets[chosen], _RATE * (1 - sweep / _SWEEPS), roughly=False)
            new = dataclasses.replace(fit, weights=network.weights.astype(float).tolist())
    spreads = [
        spread_from(
            (_committor(new, stage.points) / _committor(fit, stage.points))[own], values[own], stage.trials[own]
        )
        for stage, values, own in zip(stages, _relative_values(stages, fit, new), held_out, strict=True)
    ]
    return new, costs.saving(np.array(spreads))
