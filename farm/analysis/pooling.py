"""Ratios of the amounts in `summary`, with the family error bar, for each block alone or for all together."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from farm.arrays import Array

Summary = dict[str, Array]

TIME, CROSSINGS = 0, 1
_SUMS = ("total", "squares", "with_time", "with_crossings", "with_previous", "arrival_squares", "undecided_amount")
MANY_BLOCKS = 100
"""From this many blocks on, each block counts as one family: that assumes less, and is as precise as need be."""


def pooled(summary: Summary) -> Summary:
    """The sums over all blocks. So the rate is Σ(crossings × P_B) / Σ time, with a zero for each block that died."""
    return between_blocks(summary) if len(summary["total"]) >= MANY_BLOCKS else summed(summary)


def summed(summary: Summary) -> Summary:
    """The sums over all families of all blocks."""
    return {name: summary[name].sum(axis=0) for name in _SUMS}


def between_blocks(summary: Summary) -> Summary:
    """The same, with each block as one family."""
    total = summary["total"]
    sums = {
        "total": total,
        "squares": total**2,
        "with_time": total * total[:, [TIME]],
        "with_crossings": total * total[:, [CROSSINGS]],
        "with_previous": total * np.roll(total, 1, axis=1),
        "arrival_squares": total**2,
        "undecided_amount": summary["undecided_amount"],
    }
    return {name: value.sum(axis=0) for name, value in sums.items()}


def effective_families(sums: Summary) -> Array:
    """1/Σs² in each column, where s is a family's share of the arrivals."""
    return np.asarray(sums["total"] ** 2 / sums["arrival_squares"])


class Ratio(NamedTuple):
    """Estimates for each interface: the value, the relative standard error and the degrees of freedom."""

    value: Array
    spread: Array
    freedom: Array

    def at(self, interface: int) -> "Ratio":
        return Ratio(*(part[..., interface] for part in self))

    @property
    def error(self) -> Array:
        return np.asarray(self.value * self.spread)

    def interval(self) -> Array:
        """The 95% interval, symmetric in the logarithm, along a new last axis."""
        reach = stdtrit(self.freedom, 0.975) * self.spread
        return np.stack([self.value * np.exp(-reach), self.value * np.exp(reach)], axis=-1)


def ratio(sums: Summary, over: str) -> Ratio:
    """Each interface's amount over that of "time", "crossings" or the "previous" column."""
    total, squares = sums["total"], sums["squares"]
    below = {"time": slice(TIME, TIME + 1), "crossings": slice(CROSSINGS, CROSSINGS + 1), "previous": slice(-1)}[over]
    top, bottom = total[..., 1:], total[..., below]
    products = sums[f"with_{over}"][..., 1:]
    variance = squares[..., 1:] / top / top - 2 * products / top / bottom + squares[..., below] / bottom / bottom
    # Below this the difference is rounding error, as when every trial of a stage succeeds.
    variance = np.where(variance < 1e-14 * squares[..., below] / bottom / bottom, 0.0, variance)
    families = effective_families(sums)[..., 1:]
    freedom = np.where(families > 1 + 1e-9, families - 1, np.nan)
    return Ratio(top / bottom, np.sqrt(variance * families / freedom), freedom)


class Bounds(NamedTuple):
    """Factors on each p_i, which the amounts give as if every undecided trial had failed."""

    apart: Array  # with those trials left out
    highest: Array  # with all of them successes


def undecided_factors(sums: Summary) -> Bounds:
    started, passed, undecided = sums["total"][..., 1:-1], sums["total"][..., 2:], sums["undecided_amount"]
    some = (undecided > 0) & (passed > 0)
    highest = np.where(some, 1 + undecided / passed, 1.0)
    return Bounds(np.minimum(np.where(some, started / (started - undecided), 1.0), highest), highest)


def rate_and_interval(sums: Summary) -> tuple[Ratio, Array]:
    """The rate with undecided trials left out, and an interval that covers both ways they could have ended."""
    rate, factors = ratio(sums, "time").at(-1), undecided_factors(sums)
    interval = rate.interval()
    interval[..., 1] *= factors.highest.prod(axis=-1)
    return rate._replace(value=rate.value * factors.apart.prod(axis=-1)), interval
