"""Sorting the arrivals in B: by product, by time before a deadline, and by phase in a period."""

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

    @classmethod
    def of(cls, design: Design) -> "Columns":
        # The last time column is for arrivals after the last of the `times`.
        times = len(design.times) + 1 if design.times else 0
        ends = np.cumsum([0, len(design.products), times, PHASES if design.period else 0])
        return cls(*map(slice, ends.tolist(), ends[1:].tolist()))

    @property
    def size(self) -> int:
        return int(self.phase.stop)


def columns_of(model: Model, design: Design, arrived: Array) -> Array:
    """Find the product, time and phase columns of states that have arrived in B, as an (arrival, kind) array."""
    columns, found = Columns.of(design), []
    if design.products:
        found.append(design.thresholds.product(model.score_by(design.thresholds, arrived)))
    if design.times:
        found.append(columns.time.start + np.searchsorted(np.multiply(design.times, LATE), clock_of(arrived)))
    if design.period:
        # The middle of the last step, which no rounding moves into another bin.
        phase = (clock_of(arrived) - (design.time_step or 0) / 2) / design.period % 1
        found.append(columns.phase.start + (phase * PHASES).astype(np.int64) % PHASES)
    return np.column_stack(found).astype(np.int16)


def count_in(table: Array, rows: Array, columns: Array, weight: Array | int = 1) -> None:
    """Add arrivals to a (row, column) table."""
    for kind in columns.T:
        np.add.at(table, (rows, kind), weight)
