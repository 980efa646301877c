"""The stored points of a run as one weighted family tree, whichever method grew it.

A point's weight is the number of the basin run's crossings that it stands for. So the weights at an interface, summed
and divided by the basin run's time, are the flux through it; in B they are the rate. Points come in an order that
does not depend on how the work was batched. Only their numbers are held in memory, never their states.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.kernels import streams
from farm.kernels.buffers import SUCCESS, UNDECIDED
from farm.kernels.score import WalkerBounds
from farm.methods.common.pruning import own_keys
from farm.methods.portions import Chain, all_portions, chains_of
from farm.methods.table import METHODS
from farm.models.fit import Fit
from farm.notices import Notice, notice
from farm.records import BlockGroup, Design
from farm.results.pooling import CROSSINGS, MANY_BLOCKS, TIME
from farm.results.so_far import SoFar, UnitSoFar
from farm.store.batches import Batch
from farm.store.manifest import RunManifest
from farm.store.stages import StageFolder
from farm.store.store import Store
from farm.store.tables import Table, column_of
from farm.store.units import UnitFolder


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


def _up_to(design: Design, stages: int) -> Design:
    """Cut a design off after so many stages."""
    if stages == design.stages:
        return design
    return dataclasses.replace(
        design, interfaces=design.interfaces[: stages + 1], trials=design.trials[:stages], products=()
    )


def _units_up_to(store: Store, manifest: RunManifest, stages: int | None) -> list[UnitSoFar]:
    """Read the units that have got through so many stages. With None, read those that have got furthest."""
    finished = [
        UnitSoFar(unit, manifest.design.stages, False, store.unit(unit).windows().stop, store.unit(unit).summary())
        for unit in store.finished_units(manifest)
    ]
    if not finished and (so_far := SoFar.of(store, manifest, stages)):
        finished, stages = so_far.units, so_far.stages
    return finished if stages is None else [each._replace(stages=stages) for each in finished]


class StoredUnit:
    """Reads the points of one chain of a unit. Without a `first_family`, each block counts as one family."""

    def __init__(
        self, folder: UnitFolder, group: BlockGroup, found: UnitSoFar, chain: Chain, first_family: int | None
    ) -> None:
        self.group, self.unit, self.folder, self.chain = group, found.unit, folder, chain
        self.design = design = _up_to(group.design, found.stages)
        self.summary, self._first_family = found.summary, first_family
        self.windows = range(folder.windows().start, found.windows)
        self.crossings = self.summary["total"][:, CROSSINGS]
        self.method = METHODS[design.method]
        self._in_trees = self.method.job_stage(0) is None
        if group.schedule:
            self.families = group.schedule.families
        else:
            self.families = int(next(self.trials_to(1).batches())["family_tally"].shape[2])
        self._tables = {0: self.folder.crossings(self.windows.stop)}

    @property
    def is_first_chain(self) -> bool:
        """Whether this chain stands for the unit in sums over the basin run, which all its chains share."""
        return not any(each.place for each in self.chain.portions)

    @functools.cached_property
    def successes(self) -> Array:
        """The chain's own, as (block, stage)."""
        if not self.group.portions:
            return self.summary["successes"][:, : self.design.stages]
        counts = np.zeros((self.unit.blocks, self.design.stages), np.int64)
        for stage in range(self.design.stages):
            if stage == 0 or counts[:, stage - 1].any():
                blocks = self.block(column_of(self.trials_to(stage + 1), "family"))
                counts[:, stage] = np.bincount(blocks, minlength=self.unit.blocks)
        return counts

    @functools.cached_property
    def walker_bounds(self) -> WalkerBounds | None:
        """Those under which the basin run can be replayed. None if it restarted at a B that has been moved since."""
        bounds = self.group.design.walker_bounds
        if not self.group.earlier_b:
            return bounds
        batches = (batch for index in self.windows for batch in self.folder.window(index).batches())
        if any(batch["walker_reached"][:, -1].any() for batch in batches):
            return None
        return bounds._replace(levels=np.append(bounds.levels[:-1], np.inf))

    def trials_to(self, level: int) -> StageFolder:
        """Give the folder of the trials that were aimed at this interface."""
        return self.folder.of_job(*self.chain.job(self.method.job_stage(level - 1)))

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
        return Layer(rows, family, keys, self.chain.share * self.crossings[self.block(family)] / self.unit.points)

    def lineages(self) -> Iterator[Lineages]:
        if not self._in_trees:
            yield _FFSLineages(self)
            return
        for start, batch in zip(self._batch_starts, self.folder.trees.batches(), strict=False):
            yield _TreeLineages(self, batch, int(start))


class _FFSLineages:
    """The `Lineages` of a unit of FFS blocks. An interface is read only when it is asked for."""

    def __init__(self, stored: StoredUnit) -> None:
        self._stored, self._fired = stored, np.array([each.trials for each in stored.chain.portions])
        self._points = np.column_stack([np.full(stored.unit.blocks, stored.unit.points), stored.successes])

    def layer(self, level: int) -> Layer:
        stored, stage = self._stored, self._stored.trials_to(max(level, 1))
        if level == 0:
            tried = [np.unique(batch["trial_parent"]) for batch in stage.batches()]
            roots = stored.roots(np.unique(np.concatenate(tried)))
            return roots._replace(weight=roots.weight / self.chance_of_trial(0, roots))
        family = keys = np.zeros(0, np.uint64)
        if self._points[:, level].any():
            family, keys = column_of(stage, "family"), own_keys(column_of(stage, "key"))
        shares = (self._points[:, :level] / self._fired[:level]).prod(axis=1)
        weight = stored.chain.share * stored.crossings / stored.unit.points * shares
        return Layer(np.arange(len(family)), family, keys, weight[stored.block(family)])

    def outcomes(self, level: int, layer: Layer) -> Array:
        counts = np.zeros((2, len(layer.row)), np.int64)
        if len(layer.row):
            stage = self._stored.trials_to(level + 1)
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
        design = self._design = stored.group.design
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

    def __init__(self, store: Store, one_order: bool = False, so_far: bool = False, stages: int | None = None) -> None:
        """With `one_order`, a run that refined its λ gives only the blocks with the `fit` that had most points.

        With `so_far`, a run that has no finished block gives the stages that it has. With `stages`, it gives so many.
        The `design` then ends at the last of those.
        """
        self.store, self.manifest = store, store.run_manifest()
        self.design = self.manifest.design
        if not METHODS[self.design.method].fires_trials:
            raise InputError("A brute-force run stores no paths. Run it again with the method ffs, bg or rb.")
        if self.design.keep == "tallies":
            if self.manifest.slim:
                raise InputError("`farm slim` has dropped this run's states, so it has no paths. Start a new run.")
            raise InputError('This run has keep = "tallies", so it stores no paths. Start a new run without that.')
        found = {each.unit: each for each in _units_up_to(store, self.manifest, stages)}
        units, reached = list(found), max((each.stages for each in found.values()), default=0)
        if not units or (stages is None and reached < (1 if so_far else self.design.stages)):
            what = (
                f"reached interface {stages}" if stages is not None else "got through a stage" if so_far else "finished"
            )
            raise InputError(f"No block of this run has {what} yet. Wait for it, or resume it with `farm run`.")
        self.reaches_b, self.design = reached == self.design.stages, _up_to(self.design, reached)
        self.fit: Fit | None = None
        finished, fits = len(units), [self.manifest.group_of(unit).fit for unit in units]
        if one_order and any(fits):
            sizes = [unit.blocks * unit.points for unit in units]
            self.fit = max(fits, key=lambda fit: sum(size for size, own in zip(sizes, fits, strict=True) if own == fit))
            units = [unit for unit, own in zip(units, fits, strict=True) if own == self.fit]
        blocks, families = sum(unit.blocks for unit in units), 0
        self.units: list[StoredUnit] = []
        for unit in units:
            group, first = self.manifest.group_of(unit), None if blocks >= MANY_BLOCKS else families
            for chain in chains_of(all_portions(group.design, unit.points, group.portions)[:reached]):
                self.units.append(StoredUnit(store.unit(unit), group, found[unit], chain, first))
            families += unit.blocks * self.units[-1].families
        totals = np.concatenate([found[unit].summary["total"] for unit in units]).sum(axis=0)
        self.time, self.reaching = float(totals[TIME]), np.asarray(totals[CROSSINGS:][: reached + 1])
        self.warnings: list[Notice] = []
        if finished < len(self.manifest.units) or not self.manifest.complete:
            progress = f"only its {blocks:,} finished blocks are used"
            if stages is None and not self.reaches_b:
                progress = f"these paths end at interface {reached}, and most of them would not go on to B"
            elif stages is not None:
                progress = "the points are those of the blocks that have got so far"
            self.warnings.append(notice("incomplete", progress=progress))
        if undecided := sum(int(found[unit].summary["undecided"][:, :reached].sum()) for unit in units):
            self.warnings.append(notice("slow_paths_missing", count=undecided))

    def lineages(self) -> Iterator[tuple[int, StoredUnit, Lineages]]:
        return (
            (number, stored, lineages) for number, stored in enumerate(self.units) for lineages in stored.lineages()
        )

    def take(self, level: int, column: str, units: Array, rows: Array) -> Array:
        """Read a column for points at one interface, given each one's unit and row. The units must be sorted."""
        parts = [self.units[unit].table(level).take(column, rows[units == unit]) for unit in np.unique(units)]
        return np.concatenate(parts)
