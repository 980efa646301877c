"""Weighted samples, and means whose errors come from families."""

import numpy as np

from farm.analysis.genealogy import Layer, StoredUnit
from farm.arrays import Array
from farm.kernels import streams
from farm.results.pooling import degrees_of_freedom_of

GROUPS = 4096
"""Families are added up in this many groups at most. Groups of independent families are independent too."""

PATHS, POINTS, SHOTS, VISITS, THINNING, USUAL, BARRIER = range(1, 8)
"""What each of the analysis streams is for."""


def groups_for(cells: int) -> int:
    """Choose how many groups of families to keep: fewer for large histograms, to bound the memory."""
    return int(np.clip(2**21 // cells, 32, GROUPS))


def effective_number(shares: Array) -> Array:
    """Compute Kish's effective sample size, (Σw)²/Σw², along the first axis."""
    with np.errstate(all="ignore"):
        return np.asarray(shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0))


def family_variance(influence: Array, shares: Array) -> Array:
    """Estimate a variance from each family's influence on the estimate and share of the data. One family gives NaN."""
    families = effective_number(shares)
    return np.asarray((influence**2).sum(axis=0) * families / degrees_of_freedom_of(families))


def family_mean(top: Array, bottom: Array) -> tuple[Array, Array]:
    """Compute Σtop / Σbottom over the families along the first axis, and its standard error."""
    bottom = bottom.reshape(bottom.shape + (1,) * (top.ndim - bottom.ndim))
    with np.errstate(all="ignore"):
        mean = top.sum(axis=0) / bottom.sum(axis=0)
        return mean, np.sqrt(family_variance((top - mean * bottom) / bottom.sum(axis=0), bottom))


class Sample:
    """At most `count` of the points offered, drawn by weight, without repeats and in one pass.

    This is priority sampling (Duffield, Lund and Thorup): keep the largest values of weight/u, with u uniform, and
    raise each weight to the largest value that was left out. Weighted sums over the sample are then unbiased.
    """

    def __init__(self, count: int, seed: int, use: int) -> None:
        self._count, self._key = count, streams.key(seed, streams.Use.ANALYSIS, use)
        self._columns: dict[str, Array] = {}
        self._threshold = 0.0

    def offer(self, number: int, stored: StoredUnit, layer: Layer, **more: Array) -> None:
        """Let the points of a layer of unit `number` compete for the sample, with any `more` columns."""
        uniform = ((streams.children(self._key, layer.key) >> np.uint64(11)) + 1.0) / 2.0**53
        priority = layer.weight / uniform
        rows = self._raise_threshold(priority)
        family = layer.family[rows]
        new = {
            "stored": np.full(len(rows), number),
            "row": layer.row[rows].astype(np.int64),
            "family": stored.family_number(family),
            "block": stored.unit.first + stored.block(family),
            "weight": layer.weight[rows],
            "priority": priority[rows],
        } | {name: column[rows] for name, column in more.items()}
        both = {name: np.concatenate([self._columns.get(name, column[:0]), column]) for name, column in new.items()}
        rows = self._raise_threshold(both["priority"])
        self._columns = {name: column[rows] for name, column in both.items()}

    def _raise_threshold(self, priority: Array) -> Array:
        """Raise the threshold until at most `count` of these priorities exceed it, and return their indices."""
        if len(priority) > self._count:
            self._threshold = max(self._threshold, float(np.partition(priority, -self._count - 1)[-self._count - 1]))
        return np.flatnonzero(priority > self._threshold)

    def drawn(self) -> dict[str, Array]:
        """Return the sample's columns, in the order offered. The weights add up to 1."""
        weight = np.maximum(self._columns["weight"], self._threshold)
        return self._columns | {"weight": weight / (weight.sum() or 1.0)}
