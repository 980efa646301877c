"""What the survey's frames say of a given λ, and what a run keeps of a learned one.

If much of the rate comes from points that are very rare at their value of λ, a run of the usual size sees none of
them. It then comes out low, and nothing in it shows that. The *rarity* is n if the best one point in n carries a tenth
of the rate.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from farm.adaptation.committor.ensembles import Frames
from farm.adaptation.committor.geometry import Geometry, rescaled
from farm.adaptation.committor.training import committor_from
from farm.arrays import Array
from farm.models.fit import Fit
from farm.records import Picture

_SHARE = 0.1  # of the rate
_NEARLY_THERE = 0.7  # once the committor is so large, any λ will do
_CLIMBS_SHORTFALL = 10  # † a climb has few walkers, and may well find so many times less than its channel carries
_TIME_SPANS = 16
_CORE = 0.8  # of the basin's states in the given A, this share stays in A
_MOST_SHOWN = 700  # frames


class Weighted(NamedTuple):
    """Frames with weights that add up to 1, so that they sample the steady state."""

    frames: Frames
    weight: Array
    committor: Array = np.zeros(0)  # by the network, once it has `judged` them

    def part(self, rows: Array) -> "Weighted":
        committor = self.committor[rows] if len(self.committor) else self.committor
        return Weighted(
            Frames(*(column[rows] for column in self.frames)), self.weight[rows] / self.weight[rows].sum(), committor
        )

    def judged(self, network: Fit) -> "Weighted":
        return self._replace(committor=committor_from(network(self.frames.features, self.frames.time)))

    def by(self, guide: Fit | None) -> "Weighted":
        """Put a guide's values in the place of the given λ's."""
        if guide is None:
            return self
        return self._replace(frames=self.frames._replace(order=guide(self.frames.features, self.frames.time)))

    @property
    def paths(self) -> Array:
        """The weight of each frame that goes on to B, if that is still in doubt."""
        return np.asarray(self.weight * self.committor * (self.committor < _NEARLY_THERE))


def ranges_of(values: Array, weight: Array) -> Array:
    """Cut the values of a guide into ranges that are each e times rarer than the last. Return their edges."""
    ranked = np.argsort(-values, kind="stable")
    beyond = np.cumsum(weight[ranked])
    places = np.searchsorted(beyond[:-1], np.exp(-np.arange(1, 2 - math.log(beyond[0]))))
    return np.unique(values[ranked[places]])


def _weight_of_best(sample: Weighted, inside: Array, carried: float) -> float:
    """Find the weight of the best frames `inside` a range that carry so much to B; infinite if all carry less."""
    paths = sample.paths
    rows = np.flatnonzero(inside & (paths > 0))
    rows = rows[np.argsort(-sample.committor[rows], kind="stable")]
    so_far, weights = (np.cumsum(np.append(0, column[rows])) for column in (paths, sample.weight))
    return float(np.interp(carried, so_far, weights, right=np.inf))


def rarity_of(
    usual: Weighted, on_paths: Weighted, climbs: Sequence[Weighted], overestimate: float
) -> tuple[float, float]:
    """Find a guide's greatest rarity, and its value where that is. All frames have that value as their `order`.

    The guide's own frames show how `usual` each value is. Those `on_paths` are the network's, and reach ground that
    this guide may never see. If the network has an `overestimate` of the weight on the way to B, a
    smaller share of that stands for a tenth of the rate. The `climbs` may know a channel that the network neglects.
    """
    edges = ranges_of(usual.frames.order, usual.weight)
    own, ranges, *others = (np.searchsorted(edges, each.frames.order, "right") for each in (usual, on_paths, *climbs))
    often, paths = np.bincount(own, usual.weight, len(edges) + 1), np.bincount(ranges, on_paths.paths, len(edges) + 1)
    worst = 1.0, float(edges[0])
    for number in np.flatnonzero(often).tolist():
        carried = _SHARE / overestimate * max(paths[number], paths.mean())
        best = [_weight_of_best(on_paths, ranges == number, carried)]
        for climb, its_ranges in zip(climbs, others, strict=True):
            best.append(_CLIMBS_SHORTFALL * _weight_of_best(climb, its_ranges == number, carried / _CLIMBS_SHORTFALL))
        if min(best) > 0:
            worst = max(worst, (float(often[number] / min(best)), float(edges[max(number - 1, 0)])))
    return worst


def rarity_at_equal_times(
    usual: Weighted, on_paths: Weighted, climbs: Sequence[Weighted], overestimate: float
) -> tuple[float, float]:
    """Find the median of the rarities in some spans of time before a near deadline.

    That the time counts too is no fault of a λ, and the run's moving interfaces allow for it.
    """
    edges, found = np.quantile(on_paths.frames.time, np.linspace(0, 1, _TIME_SPANS + 1)[1:-1]), []
    own, spans, *others = (np.searchsorted(edges, each.frames.time) for each in (usual, on_paths, *climbs))
    for span in np.intersect1d(own, spans):
        then = [climb.part(its == span) for climb, its in zip(climbs, others, strict=True) if span in its]
        found.append(rarity_of(usual.part(own == span), on_paths.part(spans == span), then, overestimate))
    return sorted(found)[len(found) // 2] if found else (1.0, 0.0)


def like_the_network(simple: Fit, network: Fit, frames: Frames) -> Fit:
    """Stretch and shift a simple guide, so that its values are about those of the network at these frames."""
    own, wanted = (fit(frames.features, frames.time) for fit in (simple, network))
    (low, high), (start, end) = (np.quantile(values, [0.05, 0.95]) for values in (own, wanted))
    slope = (end - start) / (high - low) if high > low and end > start else 1.0
    return rescaled(simple, slope, start - slope * low)


def with_smaller_a(fit: Fit, basin: Frames, in_a: Array) -> Fit:
    """Leave out of A the states from which B is unusually likely.

    A trial ends in A, so it could never climb through such states. The rate does not depend on what A is.
    """
    inside = in_a if in_a.any() else ~in_a
    values, counts = np.unique(fit(basin.features[inside], basin.time[inside]), return_counts=True)
    at = int(np.searchsorted(counts.cumsum(), _CORE * inside.sum()))
    # Halfway to the next value, since a discrete model has few.
    return dataclasses.replace(fit, cut=float(values[at : at + 2].mean() + 1e-9))


def _four_digits(values: Array) -> list[Any]:
    return list(np.vectorize(lambda value: float(f"{value:.4g}"))(values).tolist())


def picture_of(
    fit: Fit, geometry: Geometry, basin: Frames, frames: Frames, names: list[str], has_order: bool
) -> Picture:
    """Gather what the report shows of a fit: its λ at some of the `frames` that it guided, and what it depends on.

    A feature's importance is how much λ varies on the way to B when that feature alone moves by its own noise.
    """
    some = np.random.default_rng(0).permutation(len(frames.time))[: 3 * _MOST_SHOWN]
    features, time, order, _ = (column[some] for column in frames)
    values = fit(features, time)
    noise = geometry.offsets(basin.features, basin.time)[:, 2:].std(axis=0)
    noise = np.where(noise > 0, noise, geometry.offsets(features, time)[:, 2:].std(axis=0)) / 2
    moved = (fit(features + step, time) - fit(features - step, time) for step in np.diag(noise))
    importance = np.array([math.sqrt(np.mean(change**2)) for change in moved]) + 1e-300
    shown = sorted(np.argsort(-importance, kind="stable")[:2].tolist())
    grid = np.linspace(values.min(), values.max(), 40)
    near = np.exp(-0.5 * ((values - grid[:, None]) / (grid[1] - grid[0] or 1)) ** 2) + 1e-300
    given = np.column_stack([grid, fit.sign * near @ order / near.sum(axis=1)])
    cells = np.column_stack([features[:, shown], values])[:_MOST_SHOWN]
    shares, given_order = _four_digits(importance / importance.sum()), _four_digits(given) if has_order else []
    return Picture(names, shares, shown, _four_digits(noise[shown]), _four_digits(cells), given_order)
