"""Sorting the arrivals in B: by product, by time before a deadline, by phase in a period, and by forced reaction."""

from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.configurations.clock import LATE, clock_of
from farm.models.base import Model
from farm.records import Design

PHASES = 20


class Columns(NamedTuple):
    """Where each kind of outcome lies among a design's columns. An arrival is in one column of each kind."""

    product: slice
    time: slice
    phase: slice
    forced: slice  # each reaction is a kind, with a column for having fired and one for not

    @classmethod
    def of(cls, design: Design) -> "Columns":
        # The last time column is for arrivals after the last of the `times`.
        times = len(design.times) + 1 if design.times else 0
        ends = np.cumsum([0, len(design.products), times, PHASES if design.period else 0, 2 * len(design.forced)])
        return cls(*map(slice, ends.tolist(), ends[1:].tolist()))

    @property
    def size(self) -> int:
        return int(self.forced.stop)

    @property
    def first_kind(self) -> slice:
        """Some columns whose sum is all the arrivals."""
        kinds = *self[:-1], slice(self.forced.start, self.forced.start + 2)
        return next(each for each in kinds if each.stop > each.start)


def columns_of(model: Model, design: Design, arrived: Array) -> Array:
    """Find the columns of states that have arrived in B, as an (arrival, kind) array."""
    columns, found = Columns.of(design), []
    if design.products:
        found.append(design.thresholds.product(model.score_by(design.thresholds, arrived)))
    if design.times:
        found.append(columns.time.start + np.searchsorted(np.multiply(design.times, LATE), clock_of(arrived)))
    if design.period:
        # The middle of the last step, which no rounding moves into another bin.
        phase = (clock_of(arrived) - (design.time_step or 0) / 2) / design.period % 1
        found.append(columns.phase.start + (phase * PHASES).astype(np.int64) % PHASES)
    if design.forced:
        found.append(columns.forced.start + 2 * np.arange(len(design.forced)) + ~model.forced_in(arrived))
    return np.column_stack(found).astype(np.int16)


def count_in(table: Array, rows: Array, columns: Array, weight: Array | int = 1) -> None:
    """Add arrivals to a (row, column) table."""
    for kind in columns.T:
        np.add.at(table, (rows, kind), weight)
