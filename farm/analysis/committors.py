"""Committors from the tree of trials: a point's is the mean over its trials of the committor where each ended.

One point's estimate is mostly noise, since it has few trials. The true variance among the points of an interface is
the covariance of two trials from one point, in which that noise cancels.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import betaincinv, ndtri

from farm.analysis.genealogy import Genealogy, Layer, Lineages, StoredUnit
from farm.analysis.weighted import GROUPS, POINTS, Sample, family_mean
from farm.arrays import Array
from farm.configurations.clock import clock_of
from farm.errors import NoPathError
from farm.kernels.score import shown_levels
from farm.notices import notice, warning_attributes
from farm.results.datasets import BOUNDS, described, order_used, state_dimensions

_FEWEST_PAIRS = 20
"""With fewer points from which two trials went on to B, or two did not, the variance's error cannot be told."""


class _CommittorSums:
    """Running sums of the committors at one interface, by group of families, and a sample of its points."""

    def __init__(self, count: int, seed: int) -> None:
        self.sample, self._trials = Sample(count, seed, POINTS), 0
        self._sums, self._pairs = np.zeros((5, GROUPS)), np.zeros(2, np.int64)

    def add(self, group: Array, weight: Array, trials: Array, total: Array, squares: Array) -> None:
        """Add points, given the number of their trials and the sums of those trials' values and squared values."""
        paired, products = weight * (trials > 1), (total**2 - squares) / np.maximum(trials * (trials - 1), 1)
        lost_products = (trials - total) ** 2 - (trials - 2 * total + squares)
        self._pairs += (products > 1e-9 * squares).sum(), (lost_products > 0.5).sum()
        self._trials += int(trials.sum())
        terms = weight, weight * total / trials, paired, paired * total / trials, paired * products
        for sums, term in zip(self._sums, terms, strict=True):
            np.add.at(sums, group, term)

    def mean_and_variance(self) -> tuple[Array | float, ...]:
        """Estimate the mean committor, its error, the variance of the true committors, and its error."""
        weight, total, paired, paired_total, products = self._sums
        mean, error = family_mean(total, weight)
        # If every trial succeeds the families do not scatter at all, yet one failure could have come.
        error = np.maximum(error, mean / max(self._trials, 1))
        if self._pairs.min() < _FEWEST_PAIRS:
            return mean, error, np.nan, np.nan
        return mean, error, *family_mean(products - 2 * mean * paired_total + mean**2 * paired, paired)


def _pass_back(number: int, stored: StoredUnit, lineages: Lineages, typical: Array, sums: list[_CommittorSums]) -> None:
    """Work out the committors of these lineages from B backwards, and add them to each interface's `sums`."""
    design = stored.design
    children = lineages.layer(design.stages)
    values = np.ones(len(children.row))
    for level in reversed(range(design.stages)):
        layer = lineages.layer(level)
        trials, successes = lineages.outcomes(level, layer)
        places = layer.find(stored.parents(level + 1, children.row) if len(children.row) else children.row)
        if design.pruning and len(places):
            # The copies of a point come from one trial, and so make no pair.
            keys = stored.table(level + 1).take("key", children.row)
            firsts = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
            places, values = places[firsts], np.add.reduceat(values, firsts)
        total, squares = (np.bincount(places, values**power, len(trials)).astype(float) for power in (1, 2))
        in_b = level == design.stages - 1 and not design.pruning
        total, squares = stored.method.pass_back(total, squares, successes, certain=in_b)
        tried, chance = trials > 0, lineages.chance_of_trial(level, layer)
        own = Layer(*(column[tried] for column in layer._replace(weight=layer.weight / (chance if level else 1))))
        committor = total[tried] / trials[tried]
        group = stored.family_number(own.family) % GROUPS
        sums[level].add(group, own.weight, trials[tried], total[tried], squares[tried])
        sums[level].sample.offer(number, stored, own, committor=committor, trials=trials[tried])
        # A point without trials passes on the interface's mean, and those with trials make up for that on average.
        children, values = layer, np.full(len(trials), typical[level])
        shortfall = 1 / chance[tried] - 1
        values[tried] = committor + shortfall * (committor - typical[level])


def tree_committors(genealogy: Genealogy, count: int) -> xr.Dataset:
    """Make the Dataset of `farm.committors`, with up to `count` points from each interface."""
    design = genealogy.design
    if not genealogy.reaching[-1] > 0:
        raise NoPathError("No path reached B, so the trials say nothing of committors. `farm show` says more.")
    interfaces = [_CommittorSums(count, design.seed) for _ in range(design.stages)]
    for number, stored, lineages in genealogy.lineages():
        _pass_back(number, stored, lineages, genealogy.reaching[-1] / genealogy.reaching, interfaces)
    mean, error, variance, variance_error = np.array([sums.mean_and_variance() for sums in interfaces]).T
    samples = [sums.sample.drawn() for sums in interfaces]
    points = {name: np.concatenate([drawn[name] for drawn in samples]) for name in samples[0]}
    levels = np.repeat(np.arange(design.stages), [len(drawn["row"]) for drawn in samples])
    states = np.concatenate([genealogy.take(i, "state", own["stored"], own["row"]) for i, own in enumerate(samples)])
    clock = clock_of(states) if design.clocked else None
    proposing, states = design.proposing(states), design.plain(states)
    variables = {
        "interfaces": ("interface", shown_levels(design.interfaces[:-1]), "λ_i, without the edge of B"),
        "committor_mean": ("interface", mean, "The mean committor of all points at λ_i"),
        "committor_mean_error": ("interface", error, "Its standard error"),
        "committor_variance": ("interface", variance, "The variance of their true committors, free of trial noise"),
        "committor_variance_error": ("interface", variance_error, "Its standard error"),
        "level": ("point", levels, "The index of the point's interface"),
        "state": (("point", *state_dimensions(states, 1)), states, "Its configuration"),
        "committor": ("point", points["committor"], "An unbiased estimate of its chance of reaching B before A"),
        "trials": ("point", points["trials"], "The decided trials from it"),
        "weight": ("point", points["weight"], "Its share of its interface"),
        "family": ("point", points["family"], "Points of different families are independent"),
    }
    if design.forced:
        meaning = "Whether a slow reaction was being forced, so that the committor is not that of the counts alone"
        variables["forcing"] = ("point", proposing, meaning)
    if clock is not None:
        variables["time"] = ("point", clock, "The model's time there")
    coordinates = {"interface": np.arange(design.stages), "point": np.arange(len(levels))}
    attributes = {"method": design.method} | warning_attributes(genealogy.warnings) | order_used(design)
    return xr.Dataset(described(variables), coordinates, attributes)


class Halfway(NamedTuple):
    """Where the mean committor passes a half: between two values of λ, and more exactly if both are interfaces."""

    low: float
    high: float
    value: float = np.nan
    error: float = np.nan


def halfway(committors: xr.Dataset, orders: Array, edge: float, sizes: bool = False) -> Halfway | None:
    """Find the λ at which the mean committor is a half, given λ of each sampled point and of B's `edge`.

    The points' own `orders` are used since a point may lie well past its interface. They may be cluster `sizes`.
    """
    mean, error = committors.committor_mean.values, committors.committor_mean_error.values
    level, weight = committors["level"].values, committors["weight"].values
    if not mean[0] < 0.5:
        return None
    places = np.bincount(level, weight * orders) / np.bincount(level, weight)
    spread = np.sqrt(np.bincount(level, (weight * (orders - places[level])) ** 2))
    if not (mean >= 0.5).any():
        return Halfway(places[-1], edge) if np.isfinite(edge) else None
    pair = slice((above := int(np.argmax(mean >= 0.5))) - 1, above + 1)
    (low, high), chances = places[pair], mean[pair]
    if chances[1] > 0.99:
        return Halfway(low, high)
    # Across a parabolic barrier the committor is an error function, and so a straight line after this.
    heights = ndtri(chances)
    shares = np.array([heights[1], -heights[0]]) / np.ptp(heights)
    slopes = np.sqrt(2 * np.pi) * np.exp(heights**2 / 2) * abs(high - low) / np.ptp(heights)
    # The two committors share their later trials, so their errors are added as they are.
    value, noise = shares @ [low, high], np.hypot(shares @ (slopes * error[pair]), shares @ spread[pair])
    if not (sizes and low >= 0):
        return Halfway(low, high, value, noise)
    # A cluster's barrier is lopsided, and nearer to a parabola in its surface. What that changes counts as an error.
    by_surface = (shares @ np.array([low, high]) ** (2 / 3)) ** 1.5
    return Halfway(low, high, by_surface, np.hypot(noise, value - by_surface))


def shot_committors(states: Array, failures: Array, successes: Array, undecided: Array) -> xr.Dataset:
    """Make the Dataset of `farm.shoot` from the counts of each state's outcomes."""
    decided = failures + successes
    with np.errstate(all="ignore"):
        committor = successes / decided
        # Half a success and half a failure more keep the error from being 0 when all trials end alike.
        softened = (successes + 0.5) / (decided + 1)
        error = np.where(decided > 0, np.sqrt(softened * (1 - softened) / decided), np.nan)
        low = np.where(successes > 0, betaincinv(successes, failures + undecided + 1, 0.025), 0.0)
        high = np.where(failures > 0, betaincinv(successes + undecided + 1, failures, 0.975), 1.0)
        noise = (committor * (1 - committor) / (decided - 1)).mean()
        variance = committor.var(ddof=1) - noise if len(states) > 1 else np.nan
    variables = {
        "state": (("point", *state_dimensions(states, 1)), states, "The configuration"),
        "committor": ("point", committor, "The share of its decided trials that reached B before A"),
        "committor_error": ("point", error, "Its standard error"),
        "committor_interval": (("point", "bound"), np.column_stack([low, high]), "Its exact 95% interval"),
        "trials": ("point", decided, "The decided trials"),
        "committor_variance": ((), variance, "The variance of the true committors of these points"),
    }
    left_out = [notice("undecided_shots", count=undecided.sum())] if undecided.any() else []
    coordinates = {"point": np.arange(len(states)), "bound": BOUNDS}
    return xr.Dataset(described(variables), coordinates, warning_attributes(left_out))
