"""From a trained network to what a run keeps: the fit with its A, and what the report shows of it."""

import dataclasses
import math
from typing import Any

import numpy as np

from farm.adaptation.committor.survey import Survey
from farm.arrays import Array
from farm.kernels.score import FAR
from farm.models.fit import Fit
from farm.records.design import Design
from farm.records.preparation import Picture

_MOST_SHOWN = 700  # cells
_CORE = 0.8  # of the basin's states in the given A, this share stays in A


def _four_digits(values: Array) -> list[Any]:
    return list(np.vectorize(lambda value: float(f"{value:.4g}"))(values).tolist())


def frozen(survey: Survey, design: Design, projection: Array, weights: Array) -> Fit:
    """Make the `Fit`, with an A that leaves out the states of the given A from which B is unusually likely.

    A trial ends in A, so it could never climb through such states. The rate does not depend on what A is.
    """
    transform, sign, seen, basin = survey.transform, design.sign, survey.seen, survey.basin
    parts = (array.ravel().tolist() for array in (transform.centres, transform.wraps, projection, weights))
    centres, wraps, flat, all_weights = parts
    edges = sign * design.basin, sign * design.interfaces[-1]
    fit = Fit(centres, wraps, flat, all_weights, transform.period, sign, *edges, FAR)
    if survey.timed or design.without_a:
        # The learned λ then changes with the time, and a trial could wait for very long to get below any cut.
        return fit
    inside = basin[seen.in_a[basin]] if seen.in_a[basin].any() else basin
    values = np.unique(fit(seen.features[inside], seen.time[inside]), return_counts=True)
    at = int(np.searchsorted(values[1].cumsum(), _CORE * len(inside)))
    # Halfway to the next value, since a discrete model has few.
    return dataclasses.replace(fit, cut=float(values[0][at : at + 2].mean() + 1e-9))


def picture_of(survey: Survey, fit: Fit, names: list[str], has_order: bool) -> Picture:
    """Gather what the report shows of a fit: its λ at some cells, and the importance of each feature.

    A feature's importance is how much λ varies on paths to B when that feature alone moves by its own noise.
    """
    features, time, order = (column[survey.centres] for column in survey.seen[:3])
    weight, values = survey.chain.reactive * (survey.chain.committor < 0.9), fit(features, time)
    weight = weight if weight.any() else np.ones(len(weight))
    noise = np.sqrt((np.linalg.pinv(survey.metric.whole) ** 2).sum(axis=0))[2:]
    moved = (fit(features + step, time) - fit(features - step, time) for step in np.diag(noise))
    importance = np.array([math.sqrt(weight @ change**2) for change in moved]) + 1e-300
    shown = sorted(np.argsort(-importance, kind="stable")[:2].tolist())
    some = np.argsort(-survey.chain.reactive, kind="stable")[: 3 * _MOST_SHOWN]
    some = some[np.linspace(0, len(some) - 1, min(len(some), _MOST_SHOWN)).astype(np.int64)]
    grid = np.linspace(values.min(), values.max(), 40)
    near = survey.chain.reactive * np.exp(-0.5 * ((values - grid[:, None]) / (grid[1] - grid[0] or 1)) ** 2) + 1e-300
    given = np.column_stack([grid, fit.sign * near @ order / near.sum(axis=1)])
    cells = np.column_stack([features[:, shown], values])[some]
    shares, given_order = _four_digits(importance / importance.sum()), _four_digits(given) if has_order else []
    return Picture(names, shares, shown, _four_digits(noise[shown]), _four_digits(cells), given_order)
