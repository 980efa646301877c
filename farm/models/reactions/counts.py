"""The state of a network, as the user's functions get it."""

import functools
import operator
from collections import namedtuple
from typing import Any

from numba import types
from numba.extending import overload


@functools.lru_cache(64)
def counts_type(species: tuple[str, ...]) -> Any:
    """A tuple of counts that an order function can read by position, as state.X or as state["X"]."""

    def by_name(self: tuple[float, ...], key: Any) -> Any:
        if isinstance(key, str) and key not in species:
            raise KeyError(f"{key} is not a species")
        return tuple.__getitem__(self, species.index(key) if isinstance(key, str) else key)

    members = {"__getitem__": by_name, "__slots__": (), "_species": species}
    return type("Counts", (namedtuple("Counts", species, rename=True),), members)


@overload(operator.getitem)  # type: ignore[untyped-decorator]
def _count_by_name(counts: Any, name: Any) -> Any:
    species = getattr(getattr(counts, "instance_class", None), "_species", ())
    if isinstance(name, types.StringLiteral) and name.literal_value in species:
        position = species.index(name.literal_value)

        def count(counts: Any, name: Any) -> Any:
            return counts[position]

        return count
    return None
