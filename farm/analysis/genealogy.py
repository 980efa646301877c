"""The stored points of a run as one weighted family tree, whichever method grew it.

A point's weight is the number of the basin run's crossings that it stands for. So the weights at an interface, summed
and divided by the basin run's time, are the flux through it; in B they are the rate. Points come in an order that
does not depend on how the work was batched. Only their numbers are held in memory, never their states.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.kernels import streams
from farm.kernels.buffers import SUCCESS, UNDECIDED
from farm.methods.common.pruning import own_keys
from farm.methods.ffs import trials_per_block
from farm.methods.table import METHODS
from farm.models.fit import Fit
from farm.notices import Notice, notice
from farm.records import Design, Unit
from farm.results.pooling import CROSSINGS, MANY_BLOCKS, TIME
from farm.store.batches import Batch
from farm.store.stages import StageFolder
from farm.store.store import Store
from farm.store.tables import Table, column_of


class Layer(NamedTuple):
    """Points at one interface. At the first, they are those from which trials were fired."""

    row: Array  # in the interface's table
    family: Array  # as the unit numbers them
    key: Array  # 64 bits that name the point
    weight: Array

    def find(self, rows: Array) -> Array:
        """Find the places in this layer of the points that are in these rows of the table."""
        if not len(rows) or np.array_equal(self.row, np.arange(len(self.row))):
            return rows.astype(np.int64)
        rising = np.argsort(self.row, kind="stable")
        return np.asarray(rising[np.searchsorted(self.row[rising], rows)])

    def tally(self, parents: Array, outcomes: Array, earned: Array) -> Array:
        """Count each point's decided trials and successes, as (2, point). With pruning, count the points `earned`."""
        places = self.find(parents)
        chosen = places[outcomes != UNDECIDED], np.repeat(places, earned if len(earned) else outcomes == SUCCESS)
        return np.stack([np.bincount(each, minlength=len(self.row)) for each in chosen])


class Lineages(Protocol):
    """Points that have no relatives elsewhere: a unit of FFS blocks, or one batch of trees."""

    def layer(self, level: int) -> Layer: ...

    def outcomes(self, level: int, layer: Layer) -> Array:
        """Count the decided trials and the successes from each point of the layer, as (2, point)."""

    def chance_of_trial(self, level: int, layer: Layer) -> Array:
        """Give each point's chance of having got any trial."""


class StoredUnit:
    """Reads the points of one finished unit. Without a `first_family`, each block counts as one family."""

    def __init__(self, store: Store, design: Design, unit: Unit, first_family: int | None) -> None:
        self.design, self.unit, self.folder = design, unit, store.unit(unit)
        self.summary, self._first_family = self.folder.summary(), first_family
        self.windows = self.folder.windows()
        self.crossings = self.summary["total"][:, CROSSINGS]
        self.method = METHODS[design.method]
        self._in_trees = self.method.job_stage(0) is None
        self.families = int(next(self.trials_to(1).batches())["family_tally"].shape[2])
        self._tables = {0: self.folder.crossings(self.windows.stop)}

    def trials_to(self, level: int) -> StageFolder:
        """Give the folder of the trials that were aimed at this interface."""
        return self.folder.of_job(self.method.job_stage(level - 1))

    def table(self, level: int) -> Table:
        """Give the table of the points at an interface. Trees have one table for all interfaces after the first."""
        level = min(level, 1) if self._in_trees else level
        if level not in self._tables:
            self._tables[level] = Table([self.trials_to(level)], "point")
        return self._tables[level]

    @functools.cached_property
    def _batch_starts(self) -> Array:
        """The row at which each batch of trees begins in the table of points."""
        return np.cumsum([0, *(rows.get("point", 0) for _, rows in self.folder.trees.listing())])

    def parents(self, level: int, rows: Array) -> Array:
        """Find the rows, at the interface before, from which these points were fired."""
        parents = self.table(level).take("parent", rows).astype(np.int64)
        if self._in_trees and level > 1:
            parents += self._batch_starts[np.searchsorted(self._batch_starts, rows, "right") - 1]
        return parents

    def block(self, family: Array) -> Array:
        """Find the block of each family, counted from the unit's first block."""
        return family.astype(np.int64) // self.families

    def family_number(self, family: Array) -> Array:
        """Turn the unit's own numbers for its families into numbers that run through the whole run."""
        if self._first_family is None:
            return self.unit.first + self.block(family)
        return self._first_family + family.astype(np.int64)

    def roots(self, rows: Array) -> Layer:
        """Make the first layer from these crossings, sorted by block, each with the weight of one of the N₀ points."""
        family = self.table(0).take("family", rows) if len(rows) else rows
        order = np.argsort(self.block(family), kind="stable")
        rows, family = rows[order].astype(np.int64), family[order]
        keys = streams.key(self.design.seed, streams.Use.ANALYSIS, 0, self.unit.first, rows)
        return Layer(rows, family, keys, self.crossings[self.block(family)] / self.unit.points)

    def lineages(self) -> Iterator[Lineages]:
        if not self._in_trees:
            yield _FFSLineages(self)
            return
        for start, batch in zip(self._batch_starts, self.folder.trees.batches(), strict=False):
            yield _TreeLineages(self, batch, int(start))


class _FFSLineages:
    """The `Lineages` of a unit of FFS blocks. An interface is read only when it is asked for."""

    def __init__(self, stored: StoredUnit) -> None:
        self._stored, design, points = stored, stored.design, stored.unit.points
        self._fired = np.array([trials_per_block(design, points, stage) for stage in range(design.stages)])
        self._points = np.column_stack([np.full(stored.unit.blocks, points), stored.summary["successes"]])

    def layer(self, level: int) -> Layer:
        stored, stage = self._stored, self._stored.folder.interface(max(level, 1))
        if level == 0:
            tried = [np.unique(batch["trial_parent"]) for batch in stage.batches()]
            roots = stored.roots(np.unique(np.concatenate(tried)))
            return roots._replace(weight=roots.weight / self.chance_of_trial(0, roots))
        family = keys = np.zeros(0, np.uint64)
        if self._points[:, level].any():
            family, keys = column_of(stage, "family"), own_keys(column_of(stage, "key"))
        shares = (self._points[:, :level] / self._fired[:level]).prod(axis=1)
        weight = stored.crossings / stored.unit.points * shares
        return Layer(np.arange(len(family)), family, keys, weight[stored.block(family)])

    def outcomes(self, level: int, layer: Layer) -> Array:
        counts = np.zeros((2, len(layer.row)), np.int64)
        if len(layer.row):
            stage = self._stored.folder.interface(level + 1)
            counts = layer.tally(*(column_of(stage, f"trial_{name}") for name in ("parent", "outcome", "points")))
        return counts

    def chance_of_trial(self, level: int, layer: Layer) -> Array:
        points, fired = np.maximum(self._points[:, level], 1), self._fired[level]
        at_random = self._stored.design.choice == "random"
        chance = 1 - (1 - 1 / points) ** fired if at_random else np.minimum(fired / points, 1.0)
        return np.asarray(chance[self._stored.block(layer.family)])


def _indices_by_value(values: Array, count: int) -> list[Array]:
    """List, for each value from 0 to `count` − 1, the indices at which `values` has it."""
    order = np.argsort(values, kind="stable")
    return np.split(order, np.searchsorted(values[order], np.arange(1, count)))


class _TreeLineages:
    """The `Lineages` of a batch of BG or RB trees. Layers are sorted by parent and key, as stored order varies."""

    def __init__(self, stored: StoredUnit, batch: Batch, start: int) -> None:
        design = self._design = stored.design
        parent, family, key = batch["parent"].astype(np.int64), batch["family"], batch["key"]
        origin, outcome = batch["trial_parent"].astype(np.int64), batch["trial_outcome"]
        earned = batch["trial_points"]
        trials = _indices_by_value(batch["trial_stage"], design.stages)
        points = _indices_by_value(batch["level"], design.stages + 1)
        layer = stored.roots(np.unique(origin[trials[0]]))
        self._layers = [layer._replace(weight=layer.weight / min(design.trials[0], 1.0))]
        self._outcomes = []
        for stage, k in enumerate(design.trials):
            offset, rows = start if stage else 0, points[stage + 1]
            own = trials[stage]
            self._outcomes.append(layer.tally(origin[own] + offset, outcome[own], earned[own[: len(earned)]]))
            places = layer.find(parent[rows] + offset)
            order = np.lexsort((key[rows], places))
            rows, places = rows[order], places[order]
            stands_for = stored.method.successes_per_point(self._outcomes[-1][1, places])
            layer = Layer(rows + start, family[rows], own_keys(key[rows]), layer.weight[places] * stands_for / k)
            self._layers.append(layer)

    def layer(self, level: int) -> Layer:
        return self._layers[level]

    def outcomes(self, level: int, layer: Layer) -> Array:
        return self._outcomes[level]

    def chance_of_trial(self, level: int, layer: Layer) -> Array:
        return np.full(len(layer.row), min(self._design.trials[level], 1.0))


class Genealogy:
    """The finished blocks of a run, which may still be going on."""

    def __init__(self, store: Store, one_order: bool = False) -> None:
        """With `one_order`, a run that refined its λ gives only the blocks with the `fit` that had most points."""
        self.store, self.manifest = store, store.run_manifest()
        self.design, units = self.manifest.design, store.finished_units(self.manifest)
        if not METHODS[self.design.method].fires_trials:
            raise InputError("A brute-force run stores no paths. Run it again with the method ffs, bg or rb.")
        if self.design.keep == "tallies":
            if self.manifest.slim:
                raise InputError("`farm slim` has dropped this run's states, so it has no paths. Start a new run.")
            raise InputError('This run has keep = "tallies", so it stores no paths. Start a new run without that.')
        if not units:
            raise InputError("No block of this run has finished yet. Wait for it, or resume it with `farm run`.")
        self.fit: Fit | None = None
        finished, fits = len(units), [self.manifest.group_of(unit).fit for unit in units]
        if one_order and any(fits):
            sizes = [unit.blocks * unit.points for unit in units]
            self.fit = max(fits, key=lambda fit: sum(size for size, own in zip(sizes, fits, strict=True) if own == fit))
            units = [unit for unit, own in zip(units, fits, strict=True) if own == self.fit]
        blocks, families = sum(unit.blocks for unit in units), 0
        self.units: list[StoredUnit] = []
        for unit in units:
            design = self.manifest.group_of(unit).design
            self.units.append(StoredUnit(store, design, unit, None if blocks >= MANY_BLOCKS else families))
            families += unit.blocks * self.units[-1].families
        totals = np.concatenate([stored.summary["total"] for stored in self.units]).sum(axis=0)
        self.time, self.reaching = float(totals[TIME]), np.asarray(totals[CROSSINGS:])
        self.warnings: list[Notice] = []
        if finished < len(self.manifest.units) or not self.manifest.complete:
            self.warnings.append(notice("incomplete", progress=f"only its {blocks:,} finished blocks are used"))
        if undecided := sum(int(stored.summary["undecided"].sum()) for stored in self.units):
            self.warnings.append(notice("slow_paths_missing", count=undecided))

    def lineages(self) -> Iterator[tuple[int, StoredUnit, Lineages]]:
        return (
            (number, stored, lineages) for number, stored in enumerate(self.units) for lineages in stored.lineages()
        )

    def take(self, level: int, column: str, units: Array, rows: Array) -> Array:
        """Read a column for points at one interface, given each one's unit and row. The units must be sorted."""
        parts = [self.units[unit].table(level).take(column, rows[units == unit]) for unit in np.unique(units)]
        return np.concatenate(parts)
