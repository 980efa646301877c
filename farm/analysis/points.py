"""The stored points at one interface, with their weights."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from farm.analysis.genealogy import Genealogy, Layer, StoredUnit
from farm.analysis.weighted import POINTS, Sample
from farm.arrays import Array
from farm.configurations.clock import clock_of
from farm.kernels.score import shown_levels
from farm.notices import warning_attributes
from farm.results.datasets import described, order_used, state_dimensions


def _layers(genealogy: Genealogy, level: int) -> Iterator[tuple[int, StoredUnit, Layer]]:
    if level:
        yield from ((number, stored, lineages.layer(level)) for number, stored, lineages in genealogy.lineages())
        return
    # All the crossings count alike, also those from which no trial was fired.
    for number, stored in enumerate(genealogy.units):
        crossings = stored.roots(np.arange(len(stored.table(0))))
        yield number, stored, crossings._replace(weight=np.ones(len(crossings.row)))


def count_at(genealogy: Genealogy) -> int:
    """Count the points at the genealogy's last interface."""
    if genealogy.design.stages:
        return sum(int(stored.successes[:, -1].sum()) for stored in genealogy.units)
    return sum(len(stored.table(0)) for stored in genealogy.units)


def point_variables(states: Array, family: Array, weight: Array) -> dict[str, tuple[Any, Any, str]]:
    return {
        "state": (("point", *state_dimensions(states, 1)), states, "The point's configuration"),
        "family": ("point", family, "Points of different families are independent"),
        "weight": ("point", weight, "Its share of the interface"),
    }


def last_points(genealogy: Genealogy, count: int) -> xr.Dataset:
    """Draw up to `count` points of the genealogy's last interface."""
    design = genealogy.design
    sample = Sample(count, design.seed, POINTS)
    for each in _layers(genealogy, design.stages):
        sample.offer(*each)
    drawn = sample.drawn()
    stored = genealogy.take(design.stages, "state", drawn["stored"], drawn["row"])
    variables = point_variables(design.plain(stored), drawn["family"], drawn["weight"])
    if design.clocked:
        variables["time"] = ("point", clock_of(stored), "The model's time there")
    attributes: dict[str, Any] = {"interface": design.stages, "level": float(shown_levels(design.interfaces)[-1])}
    attributes |= warning_attributes(genealogy.warnings) | order_used(design)
    return xr.Dataset(described(variables), {"point": np.arange(len(stored))}, attributes)
