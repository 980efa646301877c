"""Ratios of the amounts in `summary`, with the family error bar, for each block alone or for all together."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, gammaincinv, stdtrit

from farm.arrays import Array

Summary = dict[str, Array]

TIME, CROSSINGS = 0, 1
_COUNTS = ("undecided", "undecided_amount")
_SUMS = ("total", "squares", "with_time", "with_crossings", "with_previous", "arrival_squares", *_COUNTS)
_FEW_FAMILIES = 9
MANY_BLOCKS = 100
"""From this many blocks on, each block counts as one family: that assumes less, and is as precise as need be."""


def pooled(summary: Summary) -> Summary:
    """Sum the amounts over all blocks. So the rate is Σ(crossings × P_B) / Σ time, with 0 for a block that died."""
    return between_blocks(summary) if len(summary["total"]) >= MANY_BLOCKS else summed(summary)


def summed(summary: Summary) -> Summary:
    """Sum the amounts and their products over all families of all blocks."""
    return {name: summary[name].sum(axis=0) for name in _SUMS}


def between_blocks(summary: Summary) -> Summary:
    """Sum the amounts and their products over all blocks, with each block as one family."""
    total = summary["total"]
    sums = {
        "total": total,
        "squares": total**2,
        "with_time": total * total[:, [TIME]],
        "with_crossings": total * total[:, [CROSSINGS]],
        "with_previous": total * np.roll(total, 1, axis=1),
        "arrival_squares": total**2,
    } | {name: summary[name] for name in _COUNTS}
    return {name: value.sum(axis=0) for name, value in sums.items()}


def effective_families(sums: Summary) -> Array:
    """Compute the effective sample size 1/Σs² of each column, where s is a family's share of the arrivals."""
    return np.asarray(sums["total"] ** 2 / sums["arrival_squares"])


def degrees_of_freedom_of(families: Array) -> Array:
    """The degrees of freedom of an error bar from so many families: NaN for one alone."""
    return np.where(families > 1 + 1e-9, families - 1, np.nan)


class Ratio(NamedTuple):
    """Estimates for each interface: the value, the relative standard error and the degrees of freedom."""

    value: Array
    relative_error: Array
    degrees_of_freedom: Array

    def at(self, interface: int) -> "Ratio":
        return Ratio(*(part[..., interface] for part in self))

    @property
    def error(self) -> Array:
        return np.asarray(self.value * self.relative_error)

    def interval(self) -> Array:
        """The 95% interval, symmetric in the logarithm, along a new last axis."""
        reach = stdtrit(self.degrees_of_freedom, 0.975) * self.relative_error
        return np.stack([self.value * np.exp(-reach), self.value * np.exp(reach)], axis=-1)


def ratio(sums: Summary, over: str) -> Ratio:
    """Divide each interface's amount by that of "time", "crossings" or the "previous" column, with its error."""
    total, squares = sums["total"], sums["squares"]
    below = {"time": slice(TIME, TIME + 1), "crossings": slice(CROSSINGS, CROSSINGS + 1), "previous": slice(-1)}[over]
    top, bottom = total[..., 1:], total[..., below]
    products = sums[f"with_{over}"][..., 1:]
    variance = squares[..., 1:] / top / top - 2 * products / top / bottom + squares[..., below] / bottom / bottom
    # Below this the difference is rounding error, as when every trial of a stage succeeds.
    variance = np.where(variance < 1e-14 * squares[..., below] / bottom / bottom, 0.0, variance)
    families = effective_families(sums)[..., 1:]
    degrees_of_freedom = degrees_of_freedom_of(families)
    # Bessel's correction, for the effective number of families.
    return Ratio(top / bottom, np.sqrt(variance * families / degrees_of_freedom), degrees_of_freedom)


def undecided_factors(sums: Summary) -> Array:
    """The factor on each p_i that leaves undecided trials out. The amounts count them as failures."""
    started, passed, undecided = sums["total"][..., 1:-1], sums["total"][..., 2:], sums["undecided_amount"]
    return np.where((undecided > 0) & (passed > 0), started / np.maximum(started - undecided, passed), 1.0)


def _most_from_undecided(sums: Summary) -> Array:
    """The rate that undecided trials add if all reach B, at the upper end of their own Poisson counts.

    Passing their stage would not be enough: a trial that leaves a trap may fare far better than those that go on.
    """
    count = sums["undecided"]
    most = sums["undecided_amount"] * gammaincinv(count + 1, 0.975) / np.maximum(count, 1)
    return np.asarray(most.sum(axis=-1) / sums["total"][..., TIME])


def rate_and_interval(sums: Summary, widen: float = 1.0) -> tuple[Ratio, Array]:
    """The rate with undecided trials left out, and an interval that covers every way they could have ended."""
    rate = ratio(sums, "time").at(-1)
    # A few families may agree exactly by chance, and that says nothing of the error.
    tied = (rate.relative_error == 0) & (rate.degrees_of_freedom < _FEW_FAMILIES)
    rate = rate._replace(relative_error=np.where(tied, np.nan, rate.relative_error * widen))
    interval, value = rate.interval(), rate.value * undecided_factors(sums).prod(axis=-1)
    interval[..., 1] += _most_from_undecided(sums)
    return rate._replace(value=value), interval


def measured_variance(result: Any) -> tuple[Any, Any, Any]:
    """The V to show for a result's Dataset, its error, and whether it is the one between blocks.

    A few blocks say little about V, so then it is the one that the error bar implies.
    """
    between = result.block_points.count("block") >= MANY_BLOCKS
    value, error = (result[name].where(between, result[f"family_{name}"]) for name in ("variance", "variance_error"))
    return value, error, between


def means_disagree(count: Array, total: Array, squares: Array) -> bool:
    """Test whether the means of some groups differ by a fifth and beyond chance, by an analysis of variance.

    The arguments have each group's number of values, their sum, and the sum of their squares.
    """
    used = count > 0
    means, groups, free = total[used] / count[used], used.sum() - 1, count.sum() - used.sum()
    within, between = squares.sum() - total[used] @ means, total[used] @ means - total.sum() ** 2 / count.sum()
    if not (groups and free and means.max() > 1.2 * means.min()):
        return False
    return bool(within <= 0 or fdtrc(groups, free, between / groups / (within / free)) < 1e-4)
