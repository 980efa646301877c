"""The shape of the basin in its features, whatever their units, and the simple guides that follow from it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.kernels.score import FAR
from farm.models.fit import Fit
from farm.records import Design

_MOST_DECORRELATED = 32  # features; undoing the correlations of more would cost a step as much as the network does
MOST_DIRECTIONS = 16  # that are climbed, each both ways; the distance from the basin stands in for the others
_COVERED_BY_DISTANCE = 2  # features; among so few, a climb along the distance from the basin goes every way
_CHANCE_CORRELATION = 4.0  # standard errors
INPUT_RANGE = 3.0  # the largest input of most frames; the units of the network bend between −1 and 1
_USUAL_SHARE = 0.95  # of the frames count as most
_FURTHEST_INPUT = 8.0
"""† Standard deviations in the basin, about as far as a normal variable gets in any rare event. A feature that goes
further, such as a count that is nearly always 0, is shrunk to that. It would leave the network blind to the others."""
_FURTHER_SHARE = 1e-3  # of the variance on the way to B, which is added to that in the basin
_RIDGE = 1e-4  # on the correlations, for features that are sums of others


def rounded(values: Array) -> Array:
    """Round to seven digits, so that no decision hangs on how a processor's linear algebra rounds."""
    return np.asarray(values, np.float32).astype(float)


def _centre_and_period(values: Array) -> tuple[float, float]:
    """Find a feature's centre in the basin, and its period if the basin lies across a jump, as at ±π; else 0."""
    low, span = values.min(), np.ptp(values)
    if span and len(np.unique(values)) > 50:
        centre = low + span * (np.angle(np.exp(2j * np.pi * (values - low) / span).mean()) / (2 * np.pi) % 1)
        spread = ((values - centre + span / 2) % span - span / 2).std()
        # Two humps thin out towards both ends. One that is cut in two is as dense there as anywhere.
        at_ends = min((values < low + 0.15 * spread).mean(), (values > low + span - 0.15 * spread).mean())
        if spread < 0.7 * values.std() and at_ends > 0.004:
            usual = (period for period in (2 * np.pi, 360.0, np.pi, 180.0) if abs(span / period - 1) < 0.02)
            return centre, next(usual, span)
    return values.mean(), 0.0


def offsets_from(centres: Array, wraps: Array, period: float, features: Array, time: Array) -> Array:
    """Turn features and times into offsets from the centres, as a `Fit` does."""
    angle = 2 * np.pi * time / (period or 1)
    clock = np.column_stack([np.cos(angle), np.sin(angle)] if period else [time, 0 * time])
    offsets: Array = np.hstack([clock, features]) - centres
    if (wrapping := wraps > 0).any():
        offsets[:, wrapping] -= np.rint(offsets[:, wrapping] / wraps[wrapping]) * wraps[wrapping]
    return offsets


class Geometry(NamedTuple):
    """Where the basin is, in the two numbers of the time and the features: see `Fit`."""

    centres: Array
    wraps: Array
    design: Design

    @classmethod
    def of(cls, features: Array, design: Design) -> "Geometry":
        time = (design.deadline or 0.0) / 2, 0.0
        centres, wraps = np.array([time, (0.0, 0.0), *map(_centre_and_period, features.T)]).T
        return cls(centres, wraps, design)

    def offsets(self, features: Array, time: Array) -> Array:
        return offsets_from(self.centres, self.wraps, self.design.period or 0.0, features, time)

    def fit(self, projection: Array, hidden: int, experts: int, weights: Array) -> Fit:
        """Make a `Fit` that leaves A as it is. A `projection` of one dimension is a diagonal."""
        design = self.design
        return Fit(
            centres=self.centres.tolist(),
            wraps=self.wraps.tolist(),
            projection=projection.ravel().tolist(),
            layers=(projection.shape[-1], hidden, 0, experts),
            weights=weights.tolist(),
            period=design.period or 0.0,
            sign=design.sign,
            a_edge=design.sign * design.basin,
            b_edge=design.sign * design.interfaces[-1],
            cut=FAR,
        )

    def distance(self, projection: Array) -> Fit:
        """Make the guide that is the square of the distance from the basin's centre."""
        return self.fit(projection, 0, 1, np.append(np.zeros(projection.shape[-1]), [1.0, 0.0]))

    def along(self, direction: Array) -> Fit:
        """Make the guide that rises in one direction."""
        return self.fit(direction[:, None], 0, 1, np.array([1.0, 0.0, 0.0]))


def whitening(basin: Array, samples: float, further: Array | None = None) -> Array:
    """Find a projection under which the basin's offsets are uncorrelated, with a variance of 1. It leaves out the time.

    `samples` is about how many of them are independent. Correlations that chance explains are ignored, and the
    projection is then a diagonal. A feature that never moves in the basin gets its scale from offsets `further` out.
    """
    basin = basin[:, 2:] - basin[:, 2:].mean(axis=0)
    covariance = basin.T @ basin / len(basin)
    if further is not None:
        covariance += _FURTHER_SHARE * further[:, 2:].T @ further[:, 2:] / len(further)
    spread = np.sqrt(np.diag(covariance))
    if further is None:
        # Any change in such a feature is news, and so counts as far.
        spread = np.where(spread > 0, spread, 1e-3)
    scale = np.divide(1, spread, out=np.zeros(len(spread)), where=spread > 0)
    correlation = covariance * scale * scale[:, None]
    np.fill_diagonal(correlation, 0.0)
    if len(scale) > _MOST_DECORRELATED or abs(correlation).max() < _CHANCE_CORRELATION / np.sqrt(samples):
        return rounded(np.append([0.0, 0.0], scale))
    values, axes = np.linalg.eigh(correlation + np.eye(len(scale)))
    projection = np.zeros((len(scale) + 2, len(scale)))
    projection[2:] = scale[:, None] * (axes / np.sqrt(np.maximum(values, 0) + _RIDGE)) @ axes.T
    return rounded(projection)


def projected(offsets: Array, projection: Array) -> Array:
    return np.asarray(offsets * projection if projection.ndim == 1 else offsets @ projection)


def network_inputs(projection: Array, further: Array, design: Design, timed: bool) -> Array:
    """Scale a whitening so that offsets `further` out suit the network, and add the time to it if that counts."""
    reach = np.quantile(abs(projected(further, projection)), _USUAL_SHARE, axis=0)
    projection = projection / np.maximum(reach / _FURTHEST_INPUT, 1)
    largest = np.quantile(abs(projected(further, projection)).max(axis=1), _USUAL_SHARE)
    projection = projection * INPUT_RANGE / (largest or 1)
    if timed:
        clock = np.array([1.0, 1.0] if design.period else [4 / (design.deadline or 1), 0.0])
        if projection.ndim == 1:
            return rounded(np.append(clock, projection[2:]))
        projection = np.hstack([np.eye(len(projection), 2) * clock, projection])
    return rounded(projection)


def directions(projection: Array, rng: np.random.Generator) -> Array:
    """Choose directions to climb in, as rows, each up and down: the whitened features or mixtures, and their sum."""
    features = len(projection) - 2
    # Features are often of one kind, such as spins or the forms of a protein, and then their sum is what changes.
    if features > MOST_DIRECTIONS:
        mixing = np.column_stack([np.ones(features), rng.normal(size=(features, MOST_DIRECTIONS - 1))])
    elif features > _COVERED_BY_DISTANCE:
        mixing = np.column_stack([np.eye(features), np.ones(features)])
    else:
        mixing = np.eye(features)
    if projection.ndim == 1:
        chosen = projection * np.vstack([np.zeros((2, mixing.shape[1])), mixing]).T
    else:
        chosen = (projection @ mixing).T
    chosen = chosen[chosen.any(axis=1)]
    return np.vstack([chosen, -chosen])


def rescaled(fit: Fit, slope: float, offset: float) -> Fit:
    """Turn a fit that has no hidden layer and one expert into `slope` times itself plus `offset`."""
    weights = slope * np.array(fit.weights)
    weights[-1] += offset
    return dataclasses.replace(fit, weights=weights.tolist())
