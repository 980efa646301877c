"""The one name for a NumPy array in annotations. It is apart from `native` so that it needs no numba."""

from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]


Tallies = dict[str, Array]


class RowReader(Protocol):
    """Stored rows."""

    def take(self, column: str, rows: Array) -> Array: ...


class RowWriter(Protocol):
    def append(self, dimension: str, **columns: Array) -> None:
        """Add rows to a table. A cancelled task ends here, so call it often, if need be with no columns."""
