"""The transition path ensemble: every arrival in B, traced back to the first interface."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from farm.analysis.genealogy import Genealogy, StoredUnit
from farm.analysis.weighted import GROUPS, PATHS, Sample, effective_number, family_mean
from farm.arrays import Array
from farm.configurations.clock import clock_of
from farm.errors import NoPathError
from farm.kernels.score import shown_levels
from farm.notices import more_sampling, notice, warning_attributes
from farm.results.datasets import described, order_used, state_dimensions
from farm.results.diagnostics import FEW_FAMILIES

_SLAB = 2**22  # arrivals × stages traced at once


def _ancestors_by_level(stored: StoredUnit, rows: Array) -> Iterator[tuple[int, Array]]:
    """Yield each interface from B to the first, with the rows there of these arrivals' ancestors."""
    for level in range(stored.design.stages, 0, -1):
        yield level, rows
        rows = stored.parents(level, rows)
    yield 0, rows


def _passage_times(stored: StoredUnit, rows: Array) -> Array:
    """Find when each arrival's path reached each interface, counted from the first, as (arrival, interface)."""
    durations = np.zeros((len(rows), stored.design.stages + 1))
    for level, ancestors in _ancestors_by_level(stored, rows):
        if level:
            durations[:, level] = stored.table(level).take("duration", ancestors)
    return durations.cumsum(axis=1)


class Ensemble:
    """Sums over all paths, and a weighted sample of them."""

    def __init__(self, genealogy: Genealogy, count: int) -> None:
        self.genealogy, design = genealogy, genealogy.design
        sample, slab = Sample(count, design.seed, PATHS), max(1, _SLAB // design.stages)
        self.arrivals, self._weights, self._times = 0, np.zeros(GROUPS), np.zeros((GROUPS, design.stages + 1))
        for number, stored, lineages in genealogy.lineages():
            arrived = lineages.layer(design.stages)
            sample.offer(number, stored, arrived)
            self.arrivals += len(arrived.row)
            for first in range(0, len(arrived.row), slab):
                rows, family, _, weight = (column[first : first + slab] for column in arrived)
                # `at` adds one term after another, so the bits do not depend on where batches end.
                group = stored.family_number(family) % GROUPS
                np.add.at(self._weights, group, weight)
                np.add.at(self._times, group, weight[:, None] * _passage_times(stored, rows))
        if not self.arrivals:
            end = "B" if genealogy.reaches_b else f"interface {design.stages}"
            raise NoPathError(f"No path reached {end}, so there is none to trace. `farm show` says where they died.")
        self.sample = sample.drawn()
        self.rows = np.empty((len(self.sample["row"]), design.stages + 1), np.int64)
        for number, stored, own in self.by_unit():
            for level, rows in _ancestors_by_level(stored, self.sample["row"][self.sample["stored"] == number]):
                self.rows[own, level] = rows

    def by_unit(self) -> Iterator[tuple[int, StoredUnit, Array]]:
        """Yield each unit that has paths in the sample: its number, itself, and their places in the sample."""
        for number in np.unique(self.sample["stored"]):
            yield number, self.genealogy.units[number], np.flatnonzero(self.sample["stored"] == number)

    def column(self, name: str, level: int) -> Array:
        """Read a stored column at the points where the sampled paths cross one interface."""
        return self.genealogy.take(level, name, self.sample["stored"], self.rows[:, level])

    def dataset(self) -> xr.Dataset:
        """Make the Dataset of `farm.paths`, without trajectories."""
        design, sample, warnings = self.genealogy.design, self.sample, list(self.genealogy.warnings)
        times = np.concatenate([_passage_times(stored, sample["row"][own]) for _, stored, own in self.by_unit()])
        states = np.stack([self.column("state", level) for level in range(design.stages + 1)], axis=1)
        began = clock_of(states[:, 0]) if design.clocked else None
        states = design.plain(states)
        mean, error = family_mean(self._times, self._weights)
        families = effective_number(self._weights)
        if families < FEW_FAMILIES:
            warnings.append(
                notice("paths_few_families", families=families, more=more_sampling(self.genealogy.manifest.settings))
            )
        along = "path", "interface"
        variables = {
            "path_duration": ((), mean[-1], "The mean time from the first interface to B, over all paths of the run"),
            "path_duration_error": ((), error[-1], "Its standard error"),
            "interfaces": ("interface", shown_levels(design.interfaces), "λ_i"),
            "passage_time": ("interface", mean, "The mean time from the first interface to λ_i, over all paths"),
            "passage_time_error": ("interface", error, "Its standard error"),
            "arrivals": ((), self.arrivals, "The paths of the run"),
            "families": ((), families, "The effective number of independent families among them"),
            "weight": ("path", sample["weight"], "The path's share of the ensemble"),
            "family": ("path", sample["family"], "Paths of different families are independent"),
            "block": ("path", sample["block"], "Its block"),
            "duration": ("path", times[:, -1], "Its time from the first interface to B"),
            "time": (along, times, "When it first reached λ_i"),
            "state": ((*along, *state_dimensions(states, 2)), states, "Its configuration then"),
        }
        if began is not None:
            variables["start_time"] = ("path", began, "The model's time when it crossed the first interface")
        coordinates = {"path": np.arange(len(times)), "interface": np.arange(design.stages + 1)}
        attributes = {"method": design.method, "basin": float(shown_levels([design.basin])[0]), "seed": design.seed}
        if not self.genealogy.reaches_b:
            attributes["until"] = design.stages
        return xr.Dataset(
            described(variables), coordinates, attributes | warning_attributes(warnings) | order_used(design)
        )
