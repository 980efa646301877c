"""How far apart two states are, in whatever units their features come, and which cell's centre is nearest.

The unit of distance is how far noise moves a state in one burst. So two states are close if bursts from them end in
the same places. A direction counts for less if where a burst ends says little about where it began, as with a fast or
idle coordinate.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from farm.arrays import Array
from farm.kernels.native import kernel

_KEPT_DIRECTIONS = 4
_FINEST = 1e-3  # of the noise's variance over the whole variance
_MEMORY = 0.6
"""A burst lasts until the basin's slowest motion has this much left of its correlation."""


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


class FeatureTransform(NamedTuple):
    """Turns features and the time into plain numbers around 0, as `Fit` does."""

    centres: Array
    wraps: Array
    period: float
    time_noise: float  # stands in for noise in the two numbers of the time; 0 if time plays no part

    @classmethod
    def of(cls, features: Array, period: float, time_noise: float) -> "FeatureTransform":
        centres, wraps = np.array([(0.0, 0.0), (0.0, 0.0), *map(_centre_and_period, features.T)]).T
        return cls(centres, wraps, period, time_noise)

    def __call__(self, features: Array, time: Array) -> Array:
        angle = 2 * np.pi * time / (self.period or 1)
        clock = np.stack([np.cos(angle), np.sin(angle)] if self.period else [time, 0 * time], axis=-1)
        offsets = np.concatenate([clock * bool(self.time_noise), features], axis=-1) - self.centres
        turns = np.rint(np.divide(offsets, self.wraps, out=np.zeros(offsets.shape), where=self.wraps > 0))
        return np.asarray(np.nan_to_num(offsets - turns * self.wraps, posinf=0.0))


def _whitening(covariance: Array) -> Array:
    """Find the directions, as columns, along which the variance is 1. Constant and redundant features get none."""
    scale = np.sqrt(np.diag(covariance))
    scale = np.divide(1, scale, out=np.zeros(len(scale)), where=scale > 0)
    values, vectors = np.linalg.eigh(covariance * scale * scale[:, None])
    kept = values > 1e-9
    return np.asarray(scale[:, None] * vectors[:, kept] / np.sqrt(values[kept]))


def _covariance(rows: Array) -> Array:
    # A constant feature must come out as exactly 0, which its mean's rounding could spoil.
    centred = (rows - rows.mean(axis=0)) * (np.ptp(rows, axis=0) > 1e-12 * abs(rows).max(axis=0))
    return np.asarray(centred.T @ centred / len(rows))


def burst_frames(walks: Array, order: Array) -> float:
    """Find how many frames of the (walker, frame, feature) walks a burst should last; inf if they are too short."""
    # Where walkers differ for good, as by their starts, that is no motion.
    walks = walks - walks.mean(axis=1, keepdims=True)
    white = walks @ _whitening(_covariance(walks.reshape(-1, walks.shape[-1])))
    order = order - order.mean(axis=1)[:, None]
    white, lags = white - white.mean(axis=(0, 1)), np.unique(np.geomspace(1, walks.shape[1] // 6, 12).astype(int))
    if not white.shape[-1]:
        return 1.0

    def decay_time(memory: list[float]) -> float:
        for lag, left in zip(lags, memory, strict=True):
            if left < _MEMORY:
                return float(lag * np.log(_MEMORY) / np.log(max(left, 0.01)))
        return np.inf

    pairs = [
        (white[:, :-lag].reshape(-1, white.shape[-1]), white[:, lag:].reshape(-1, white.shape[-1])) for lag in lags
    ]
    memories = np.array([np.linalg.svd(early.T @ late / len(early), compute_uv=False) for early, late in pairs])
    # The slowest motion may be an idle one, so the next, or λ's own, sets a limit.
    limits = [decay_time(list(memories[:, 1]))] if white.shape[-1] > 1 and not order.any() else []
    if order.any():
        limits = [decay_time([(order[:, :-lag] * order[:, lag:]).mean() / order.var() for lag in lags])]
    return float(rounded(np.array(min([decay_time(list(memories[:, 0])), *(8 * limit for limit in limits)]))))


class Metric(NamedTuple):
    """Columns that turn transformed features into coordinates, with the most telling first."""

    whole: Array  # all directions, each in units of its noise
    weights: Array  # how much each counts

    @classmethod
    def of(cls, transform: FeatureTransform, expected: Array, noise: Array, ways: Array) -> "Metric":
        """Fit the metric to the places where bursts end on average, `expected`, and the `noise` of ends about those.

        The rows of `ways` are known to lead to B, so they count even while few cells lie along them.
        """
        spread = _covariance(noise)
        spread[[0, 1], [0, 1]] += transform.time_noise**2 * np.array([1, bool(transform.period)])
        white = _whitening(_covariance(expected) + ways.T @ ways + spread)
        shares, turn = np.linalg.eigh(white.T @ spread @ white)
        shares = np.clip(shares, _FINEST, 1 - 1e-6)
        whole, signal = white @ turn / np.sqrt(shares), np.sqrt((1 - shares) / shares)
        whole *= np.sign(whole[abs(whole).argmax(axis=0), np.arange(whole.shape[1])])
        full = min(3 if transform.time_noise else 2, len(signal))
        return cls(rounded(whole), rounded(np.minimum(signal / signal[full - 1], 1) ** 2) if full else signal)

    @classmethod
    def of_walks(cls, transform: FeatureTransform, early: Array, late: Array) -> "Metric":
        """Fit the metric to `early` and `late` frames of walks. With no cells yet, a linear fit predicts the ends."""
        white = (early - early.mean(axis=0)) @ _whitening(_covariance(early))
        expected = late.mean(axis=0) + white @ (white.T @ (late - late.mean(axis=0)) / len(early))
        return cls.of(transform, expected, (late - expected) * (np.ptp(late, axis=0) > 0), late[:0])

    @property
    def kept(self) -> Array:
        """The directions in which cells are laid out."""
        count = min(int((self.weights > 0.15).sum()), _KEPT_DIRECTIONS)
        return np.asarray((self.whole * self.weights)[:, :count])


def nearest(points: Array, centres: Array) -> tuple[Array, Array]:
    """Find each point's cell, which is that of the nearest centre, and its distance from that centre."""
    distance, cell = cKDTree(centres).query(points)
    return cell, distance


@kernel
def claim(points: Array, centres: Array, first: int, cell: Array, distance: Array) -> None:
    """Give new centres, numbered from `first`, the points that are nearer to them than to their own."""
    for i in range(len(points)):
        best = distance[i] ** 2
        for j in range(len(centres)):
            square = 0.0
            for axis in range(points.shape[1]):
                square += (points[i, axis] - centres[j, axis]) ** 2
            if square < best:
                best, cell[i], distance[i] = square, first + j, np.sqrt(square)


def farthest(points: Array, distance: Array, radius: float, most: int) -> Array:
    """Pick up to `most` new centres, each the point that is then farthest from all others, and beyond `radius`."""
    chosen: list[int] = []
    cell, distance = np.zeros(len(points), np.int64), distance.copy()
    while len(points) and len(chosen) < most and distance[best := int(distance.argmax())] > radius:
        chosen.append(best)
        claim(points, points[best : best + 1], 0, cell, distance)
    return np.array(chosen, np.int64)
