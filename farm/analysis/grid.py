"""Bins in one or more coordinates."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import InputError

AXES = "x", "y", "z"
_MOST_CELLS = 2**18
_BINS = 50


def _edges(values: Array, bins: Any) -> Array:
    """Make the bin edges for one coordinate. `bins` is a count, the edges themselves, or None for the default."""
    if bins is None or isinstance(bins, int | np.integer):
        count, values = _BINS if bins is None else int(bins), values[np.isfinite(values)]
        if not 1 <= count <= _MOST_CELLS or not len(values):
            raise InputError(f"bins must be from 1 to {_MOST_CELLS:,}, and the coordinate must have finite values.")
        low, high = float(values.min()), float(values.max())
        if low == high or (values == values.round()).all():
            # Bins that held different numbers of whole values would make stripes.
            width = math.ceil((high - low + 1) / count)
            return np.asarray(low - 0.5 + width * np.arange(math.ceil((high - low + 1) / width) + 1))
        return np.linspace(low, np.nextafter(high, np.inf), count + 1)
    try:
        edges = np.array(bins, dtype=float)
    except (TypeError, ValueError):
        edges = np.zeros(0)
    if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all() or not (np.diff(edges) > 0).all():
        raise InputError(f"bins must be a whole number or rising edges, or one such for each coordinate, not {bins!r}.")
    return edges


class Grid(NamedTuple):
    edges: tuple[Array, ...]

    @classmethod
    def over(cls, coordinates: Sequence[Array], bins: Any) -> "Grid":
        """Lay a grid over the coordinates. `bins` is a count or edges; with several, one count or an entry for each."""
        one_each = len(coordinates) > 1 and isinstance(bins, list | tuple) and len(bins) == len(coordinates)
        wanted = bins if one_each else [bins] * len(coordinates)
        grid = cls(tuple(_edges(values, own) for values, own in zip(coordinates, wanted, strict=True)))
        if grid.cells > _MOST_CELLS:
            raise InputError(f"These bins make {grid.cells:,} cells, and the limit is {_MOST_CELLS:,}. Use fewer.")
        return grid

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    @property
    def volumes(self) -> Array:
        return np.asarray(math.prod(np.ix_(*(np.diff(edges) for edges in self.edges))))

    def cell(self, coordinates: Sequence[Array]) -> Array:
        """Find the flat index of each point's cell, or `cells` for one outside. A bin holds its lower edge."""
        cell, inside = np.zeros(len(coordinates[0]), np.int64), np.ones(len(coordinates[0]), bool)
        for values, edges in zip(coordinates, self.edges, strict=True):
            cell = cell * (len(edges) - 1) + np.searchsorted(edges, values, "right") - 1
            inside &= (edges[0] <= values) & (values < edges[-1])
        return np.where(inside, cell, self.cells)

    def axes(self, names: Sequence[str]) -> dict[str, Any]:
        """Coordinates for a Dataset: the centres of the bins, and their edges."""
        pairs = list(zip(names, self.edges, strict=True))
        centres = {name: (edges[1:] + edges[:-1]) / 2 for name, edges in pairs}
        return centres | {f"{name}_edge": edges for name, edges in pairs}
