"""Fitting the network of `kernels/network.py` to a survey's committors, and what a run keeps of the fit."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from farm.adaptation.committor.survey import Survey
from farm.arrays import Array
from farm.kernels.network import FIRST_LAYER, INPUTS, SECOND_LAYER
from farm.kernels.score import FAR
from farm.models.fit import Fit
from farm.records import Design, Picture

_SHAPES = (FIRST_LAYER, INPUTS + 1), (SECOND_LAYER, FIRST_LAYER + 1), (1, SECOND_LAYER + 1)
_ITERATIONS = 500
_DECAY = 0.02  # per cell, on the squares of the weights

CEILING = 1.05
"""A learned λ is ln(q/(1.05 − q)) for the committor q: its logit, but finite in B."""


class Microstates(NamedTuple):
    """The cells, as the fit sees them."""

    inputs: Array
    target: Array
    weight: Array


def cells_of(survey: Survey) -> tuple[Microstates, Array]:
    """Make the training data from a survey's cells, and the projection from transformed features to the inputs."""
    chain, metric = survey.chain, survey.metric
    projection = np.zeros((len(metric.whole), INPUTS))
    directions = (metric.whole * np.sqrt(metric.weights))[:, :INPUTS]
    projection[:, : directions.shape[1]] = directions
    inputs = survey.numbers[survey.centres] @ projection
    scale = 1.5 / inputs.std(axis=0)[: max(1, min(2, directions.shape[1]))].mean()
    known, reactive = chain.committor > 0, chain.reactive
    target = np.log(np.maximum(chain.committor, 1e-300) / (CEILING - np.minimum(chain.committor, 1)))
    weight = np.sqrt(np.clip(reactive / np.quantile(reactive[reactive > 0], 0.8), 0.01, 1))
    # No burst led on from these. Most are dead ends, and a few were unlucky.
    target[~known], weight[~known] = target[known].min(), 0.02
    return Microstates(inputs * scale, target, weight / weight.sum()), projection * scale


def _layers(weights: Array) -> list[Array]:
    """Split the flat weights into a matrix for each layer, as views. The last column is the bias."""
    parts = np.split(weights, np.cumsum([units * reads for units, reads in _SHAPES])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, _SHAPES, strict=True)]


def _loss(weights: Array, cells: Microstates, scale: float) -> tuple[float, Array]:
    """Compute the loss and its gradient. An error of over 1 in λ counts only linearly, since some cells are far off."""
    layers, values, slopes = _layers(weights), [cells.inputs], []
    for layer in layers[:-1]:
        total = values[-1] @ layer[:, :-1].T + layer[:, -1]
        slopes.append((np.clip(total, -1, 1) + 1) / 2)
        values.append(slopes[-1] ** 2 + np.maximum(total - 1, 0))
    miss = (values[-1] @ layers[-1][0, :-1] + layers[-1][0, -1] - cells.target) * scale
    root, decay = np.sqrt(1 + miss**2), _DECAY / len(miss)
    pull, gradients = (cells.weight * scale * miss / root)[:, None], []
    for layer, value, slope in zip(layers[::-1], values[::-1], [*slopes[::-1], None], strict=True):
        gradients.append(np.column_stack([pull.T @ value, pull.sum(axis=0)]).ravel())
        pull = pull if slope is None else (pull @ layer[:, :-1]) * slope
    loss = cells.weight @ (root - 1) + decay * weights @ weights
    return float(loss), np.concatenate(gradients[::-1]) + 2 * decay * weights


def train(cells: Microstates, key: int) -> Array:
    """Fit the network to the cells with L-BFGS, and return its weights in the order of `Fit`."""
    from scipy.optimize import minimize  # it is slow to import, and most surveys end without a fit

    rng, middle, scale = np.random.default_rng(key), cells.target.mean(), max(cells.target.std(), 1.0)
    first = [rng.normal(size=(units, reads)) * math.sqrt(2 / reads) for units, reads in _SHAPES]
    guess, centre = np.concatenate([layer.ravel() for layer in first]), cells.inputs.mean(axis=0)
    scaled = Microstates(cells.inputs - centre, (cells.target - middle) / scale, cells.weight)
    options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "maxcor": 30, "ftol": 1e-12, "gtol": 1e-9}
    # With several threads, sums could be taken in another order.
    with threadpool_limits(1):
        weights = minimize(_loss, guess, (scaled, scale), "L-BFGS-B", True, options=options).x
    layers = _layers(weights)
    layers[0][:, -1] -= layers[0][:, :-1] @ centre
    layers[-1] *= scale
    layers[-1][0, -1] += middle
    return np.asarray(weights)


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
