"""The stationary distribution, after Valeriani, Allen, Morelli, Frenkel and ten Wolde.

Among trajectories that were last in A, the share of time in a bin is the basin run's share up to λ₀, plus for each
stage the flux through its interface times the mean time that a trial spends in the bin. A run from B gives the same
for those last in B, and the two rates give the populations.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from farm.analysis.genealogy import Genealogy, Layer, StoredUnit
from farm.analysis.grid import AXES, Grid
from farm.analysis.visits import Starts, Visits, groups_of
from farm.analysis.weighted import GROUPS, VISITS, Sample, family_variance
from farm.arrays import Array
from farm.kernels import streams
from farm.notices import Notice, warning_attributes
from farm.results.datasets import described
from farm.store.tables import Table, column_of

_MOST_MET = 512  # states that are kept of each stage


def _systematic_starts(sample: Sample, count: int, key: Array) -> Starts:
    """Share out `count` trajectories among the sample's points by weight, with systematic resampling."""
    drawn = sample.drawn()
    places = (np.arange(count if len(drawn["row"]) else 0) + (key >> np.uint64(11)) / 2.0**53) / count
    chosen = np.searchsorted(np.cumsum(drawn["weight"])[:-1], places, "right")
    keys = streams.children(key, np.arange(len(chosen)))
    return Starts(drawn["stored"][chosen], drawn["row"][chosen], drawn["family"][chosen], keys)


class Launches:
    """The starts of the basin and of each stage, and each family's part in the time and the fluxes."""

    def __init__(self, genealogy: Genealogy, trials: int, walkers: int) -> None:
        self.genealogy, design = genealogy, genealogy.design
        samples = [Sample(count, design.seed, VISITS) for count in (walkers, *[trials] * design.stages)]
        self.time, self.amounts = np.zeros(GROUPS), np.zeros((design.stages + 1, GROUPS))
        for number, stored in enumerate(genealogy.units):
            if stored.is_first_chain:
                self._add_windows(number, stored, samples[0])
        for number, stored, lineages in genealogy.lineages():
            for level, amounts in enumerate(self.amounts):
                layer = lineages.layer(level)
                np.add.at(amounts, stored.family_number(layer.family) % GROUPS, layer.weight)
                if level < design.stages:
                    samples[level + 1].offer(number, stored, layer)
        keys = streams.key(design.seed, streams.Use.ANALYSIS, VISITS, np.arange(len(samples)))
        self.basin = _systematic_starts(samples[0], walkers, keys[0])
        self.stages = [
            _systematic_starts(sample, trials, key) for sample, key in zip(samples[1:], keys[1:], strict=True)
        ]

    def _add_windows(self, number: int, stored: StoredUnit, sample: Sample) -> None:
        """Add a unit's basin time to its families, and offer its walkers' checkpoints to the sample."""
        walkers = stored.summary["walkers"]
        everyone, per_block, segment = np.arange(int(walkers.sum())), int(walkers[0]), 0
        for window in range(stored.windows.stop):
            stage = stored.folder.window(window)
            if len(crossings := Table([stage], "point")):
                segment = int(crossings.take("family", np.zeros(1, int))[0]) % stored.families // per_block
            family = everyone // per_block * stored.families + segment * per_block + everyone % per_block
            time = column_of(stage, "walker_time")
            np.add.at(self.time, stored.family_number(family) % GROUPS, time)
            # A checkpoint is taken at a fixed step, so it is a fair draw of the states, each counted once a step.
            moved = time > 0
            rows, keys = window * len(everyone) + everyone[moved], column_of(stage, "walker_key")[moved]
            sample.offer(number, stored, Layer(rows, family[moved], keys, np.ones(len(rows))))

    def checkpoints(self, starts: Starts, column: str) -> Array:
        """Read a column of the walkers' checkpoints at which these starts in the basin lie."""
        parts = []
        for number in np.unique(starts.stored):
            stored = self.genealogy.units[number]
            table = Table([stored.folder.window(window) for window in range(stored.windows.stop)], "walker")
            parts.append(table.take(column, starts.row[starts.stored == number]))
        return np.concatenate(parts)

    def points(self, level: int, starts: Starts) -> Array:
        return self.genealogy.take(level, "state", starts.stored, starts.row)


class Side:
    """The distribution among trajectories that were last in one state, and each family's influence (pull) on it."""

    def __init__(self, launch: Launches, grid: Grid) -> None:
        self._launch, self._groups = launch, groups_of(grid)
        self._time = self._regrouped(launch.time)
        self.parts, self._pull, self.returning = np.zeros((3, self._groups, grid.cells + 1))
        self.met: list[Array] = []  # some states of the trials of each stage
        arrivals = self._regrouped(launch.amounts[-1])
        self.arrivals, self.rate = arrivals, arrivals.sum() / self._time.sum()
        self.rate_pull = (arrivals - self.rate * self._time) / self._time.sum()

    def _regrouped(self, by_group: Array) -> Array:
        """Add up values for GROUPS groups of families into this side's fewer groups."""
        return np.asarray(by_group.reshape(-1, self._groups).sum(axis=0))

    def _time_table(self, visits: Sequence[Visits], name: str = "time") -> Array:
        """Add up one of the times of the visits as a (group, cell) array."""
        place, time = (np.concatenate([getattr(each, column) for each in visits]) for column in ("place", name))
        return np.bincount(place, time, self.parts.size).reshape(self.parts.shape)

    def add_basin(self, visits: Sequence[Visits]) -> None:
        elapsed = np.concatenate([each.elapsed for each in visits])
        shares = np.bincount(self._launch.basin.family % self._groups, elapsed, self._groups) / elapsed.sum()
        part = self._time_table(visits) / elapsed.sum()
        self.parts += part
        self._pull += part - np.outer(shares, part.sum(axis=0))
        self.returning += part

    def add_stage(self, level: int, visits: Sequence[Visits]) -> None:
        family, amounts = self._launch.stages[level].family, self._regrouped(self._launch.amounts[level])
        scale = amounts.sum() / self._time.sum() / len(family)
        part = scale * self._time_table(visits)
        self.returning += scale * self._time_table(visits, "returning")
        self.met.append(np.concatenate([each.met for each in visits])[:: -(-len(family) // _MOST_MET)])
        fired = np.bincount(family % self._groups, minlength=self._groups) / len(family)
        flux_pull = amounts / amounts.sum() - self._time / self._time.sum()
        self.parts += part
        self._pull += part + np.outer(flux_pull - fired, part.sum(axis=0))

    def normalised(self) -> tuple[Array, Array]:
        """Return the shares of time, scaled to add up to 1, and the pulls on them. Unscaled, they do so on average."""
        total = self.parts.sum()
        share = self.parts.sum(axis=0) / total
        return share, (self._pull - np.outer(self._pull.sum(axis=1), share)) / total


def _combine_sides(sides: Sequence[Side]) -> tuple[Array, Array, dict[str, Any]]:
    """Mix the sides, each in proportion to the rate into it. Return shares of time, variances and the population."""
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


def profile(
    sides: Sequence[Side], grid: Grid, warnings: list[Notice], lacking: tuple[Array, Array] | None
) -> xr.Dataset:
    """Make the Dataset of `farm.stationary` from one side or both.

    One side is `lacking` a part of the time in each cell. That has the logarithm of the whole over the side's own part,
    and its error.
    """
    share, variance, more = _combine_sides(sides)
    names = AXES[: len(grid.edges)]
    density, error = (cells[:-1].reshape(grid.shape) / grid.volumes for cells in (share, np.sqrt(variance)))
    seen = np.where(density > 0, density, np.nan)
    more_time, its_error = (np.zeros(grid.shape),) * 2 if lacking is None else lacking
    variables = {
        "density": (names, density, "ρ, the share of time per unit of the coordinates"),
        "density_error": (names, error * (seen / seen), "Its standard error"),
        "free_energy": (names, -np.log(seen) - more_time, "−ln ρ, with the time that one run lacks put in"),
        "free_energy_error": (names, np.hypot(error / seen, its_error), "Its standard error"),
        "outside": ((), share[-1], "The share of time outside the bins"),
    }
    attributes = {"whole": len(sides) > 1, **warning_attributes(warnings)}
    return xr.Dataset(described(variables | more), grid.axes(names), attributes)
