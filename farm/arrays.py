"""The one name for a NumPy array in annotations. It is apart from `native` so that it needs no numba."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
