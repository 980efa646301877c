"""The stationary distribution, after Valeriani, Allen, Morelli, Frenkel and ten Wolde.

Among trajectories that were last in A, the share of time in a bin is the basin run's share up to λ₀, plus for each
stage the flux through its interface times the mean time that a trial spends in the bin. A run from B gives the same
for those last in B, and the two rates give the populations.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from farm.analysis.genealogy import Genealogy, Layer, StoredUnit
from farm.analysis.grid import AXES, Grid
from farm.analysis.visits import Visits
from farm.analysis.weighted import GROUPS, VISITS, Sample, family_variance, groups_for
from farm.arrays import Array
from farm.kernels import streams
from farm.notices import Notice, warning_attributes
from farm.results.datasets import described
from farm.store.tables import Table, column_of


class Starts(NamedTuple):
    """Where the fresh trajectories of the basin, or of one stage, begin. All have the same weight."""

    stored: Array
    row: Array  # in the basin: window × the unit's walkers + walker
    family: Array
    key: Array

    def part(self, rows: slice) -> "Starts":
        return Starts(*(column[rows] for column in self))


def _starts(sample: Sample, count: int, key: Array) -> Starts:
    """`count` trajectories, shared out among the sample by weight."""
    drawn = sample.drawn()
    places = (np.arange(count) + (key >> np.uint64(11)) / 2.0**53) / count
    chosen = np.searchsorted(np.cumsum(drawn["weight"])[:-1], places[: count * bool(len(drawn["row"]))], "right")
    keys = streams.children(key, np.arange(len(chosen)))
    return Starts(drawn["stored"][chosen], drawn["row"][chosen], drawn["family"][chosen], keys)


def _walkers(stored: StoredUnit) -> int:
    return int(stored.summary["walkers"].sum())


class Launches:
    """The starts of the basin and of each stage, and each family's part in the time and the fluxes."""

    def __init__(self, genealogy: Genealogy, trials: int, walkers: int) -> None:
        self.genealogy, design = genealogy, genealogy.design
        samples = [Sample(count, design.seed, VISITS) for count in (walkers, *[trials] * design.stages)]
        self.time, self.amounts = np.zeros(GROUPS), np.zeros((design.stages + 1, GROUPS))
        for number, stored in enumerate(genealogy.units):
            self._add_windows(number, stored, samples[0])
        for number, stored, lineages in genealogy.lineages():
            for level, amounts in enumerate(self.amounts):
                layer = lineages.layer(level)
                np.add.at(amounts, stored.family_number(layer.family) % GROUPS, layer.weight)
                if level < design.stages:
                    samples[level + 1].offer(number, stored, layer)
        keys = streams.key(design.seed, streams.Use.ANALYSIS, VISITS, np.arange(len(samples)))
        self.basin = _starts(samples[0], walkers, keys[0])
        self.stages = [_starts(sample, trials, key) for sample, key in zip(samples[1:], keys[1:], strict=True)]

    def _add_windows(self, number: int, stored: StoredUnit, sample: Sample) -> None:
        everyone, each, segment = np.arange(_walkers(stored)), int(stored.summary["walkers"][0]), 0
        for window in range(stored.windows.stop):
            stage = stored.folder.window(window)
            if len(crossings := Table([stage], "point")):
                segment = int(crossings.take("family", np.zeros(1, int))[0]) % stored.families // each
            family = everyone // each * stored.families + segment * each + everyone % each
            time = column_of(stage, "walker_time")
            np.add.at(self.time, stored.family_number(family) % GROUPS, time)
            # A checkpoint is taken at a fixed step, so it is a fair draw of the states, each counted once a step.
            moved = time > 0
            rows, keys = window * len(everyone) + everyone[moved], column_of(stage, "walker_key")[moved]
            sample.offer(number, stored, Layer(rows, family[moved], keys, np.ones(len(rows))))

    def checkpoints(self, starts: Starts, column: str) -> Array:
        parts = []
        for number in np.unique(starts.stored):
            stored = self.genealogy.units[number]
            table = Table([stored.folder.window(window) for window in range(stored.windows.stop)], "walker")
            parts.append(table.take(column, starts.row[starts.stored == number]))
        return np.concatenate(parts)

    def points(self, level: int, starts: Starts) -> Array:
        return self.genealogy.take(level, "state", starts.stored, starts.row)


def groups_of(grid: Grid) -> int:
    """A power of two, so that it divides GROUPS."""
    return 1 << groups_for(grid.cells + 1).bit_length() - 1


class Side:
    """The distribution among trajectories that were last in one state, with each family's pull on it."""

    def __init__(self, launch: Launches, grid: Grid) -> None:
        self._launch, self._groups = launch, groups_of(grid)
        self._time = self._folded(launch.time)
        self.parts, self._pull = np.zeros((2, self._groups, grid.cells + 1))
        arrivals = self._folded(launch.amounts[-1])
        self.arrivals, self.rate = arrivals, arrivals.sum() / self._time.sum()
        self.rate_pull = (arrivals - self.rate * self._time) / self._time.sum()

    def _folded(self, by_group: Array) -> Array:
        return np.asarray(by_group.reshape(-1, self._groups).sum(axis=0))

    def _table(self, visits: Sequence[Visits]) -> Array:
        place, time, _ = map(np.concatenate, zip(*visits, strict=True))
        return np.bincount(place, time, self.parts.size).reshape(self.parts.shape)

    def add_basin(self, visits: Sequence[Visits]) -> None:
        elapsed = np.concatenate([each.elapsed for each in visits])
        shares = np.bincount(self._launch.basin.family % self._groups, elapsed, self._groups) / elapsed.sum()
        part = self._table(visits) / elapsed.sum()
        self.parts += part
        self._pull += part - np.outer(shares, part.sum(axis=0))

    def add_stage(self, level: int, visits: Sequence[Visits]) -> None:
        family, amounts = self._launch.stages[level].family, self._folded(self._launch.amounts[level])
        part = self._table(visits) / len(family) * amounts.sum() / self._time.sum()
        fired = np.bincount(family % self._groups, minlength=self._groups) / len(family)
        flux_pull = amounts / amounts.sum() - self._time / self._time.sum()
        self.parts += part
        self._pull += part + np.outer(flux_pull - fired, part.sum(axis=0))

    def normalised(self) -> tuple[Array, Array]:
        """The shares add up to 1 by themselves only on average."""
        total = self.parts.sum()
        share = self.parts.sum(axis=0) / total
        return share, (self._pull - np.outer(self._pull.sum(axis=1), share)) / total


def _mixed(sides: Sequence[Side]) -> tuple[Array, Array, dict[str, Any]]:
    """The shares of time and their variances, with each state's population in proportion to the rate into it."""
    shares, pulls = zip(*(side.normalised() for side in sides), strict=True)
    if len(sides) == 1:
        return shares[0], family_variance(pulls[0], sides[0].parts), {}
    populations = np.array([sides[1].rate, sides[0].rate]) / (sides[0].rate + sides[1].rate)
    variance, population_variance = np.zeros(len(shares[0])), 0.0
    for own, side in enumerate(sides):
        leaving = populations.prod() * side.rate_pull / side.rate
        by_time, by_rate = populations[own] * pulls[own], np.outer(leaving, shares[1 - own] - shares[own])
        # Where this run adds little but its rate, its arrivals are the data whose families count.
        mostly_time = (by_time**2).sum(axis=0) > (by_rate**2).sum(axis=0)
        variance += family_variance(by_time + by_rate, np.where(mostly_time, side.parts, side.arrivals[:, None]))
        population_variance += float(family_variance(leaving, side.arrivals))
    more = {
        "population": ((), populations[0], "The share of time for which the system was last in A, not B"),
        "population_error": ((), population_variance**0.5, "Its standard error"),
    }
    return populations @ np.array(shares), variance, more


def profile(sides: Sequence[Side], grid: Grid, warnings: list[Notice]) -> xr.Dataset:
    share, variance, more = _mixed(sides)
    names = AXES[: len(grid.edges)]
    density, error = (each[:-1].reshape(grid.shape) / grid.volumes for each in (share, np.sqrt(variance)))
    seen = np.where(density > 0, density, np.nan)
    variables = {
        "density": (names, density, "ρ, the share of time per unit of the coordinates"),
        "density_error": (names, error * (seen / seen), "Its standard error"),
        "free_energy": (names, -np.log(seen), "−ln ρ"),
        "free_energy_error": (names, error / seen, "Its standard error"),
        "outside": ((), share[-1], "The share of time outside the bins"),
    }
    return xr.Dataset(
        described(variables | more), grid.axes(names), {"whole": len(sides) > 1, **warning_attributes(warnings)}
    )
