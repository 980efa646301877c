"""What every Dataset that we return shares: descriptions, the names of a state's axes, and its form as JSON."""

from typing import TYPE_CHECKING, Any

import numpy as np

from farm.arrays import Array
from farm.configurations.objects import as_data
from farm.records import Design

if TYPE_CHECKING:
    import xarray as xr

BOUNDS = [0.025, 0.975]
"""The coordinate `bound`, of a 95% interval."""


def state_dimensions(states: Array, leading: int) -> tuple[str, ...]:
    axes = states.ndim - leading
    return ("coordinate",) if axes == 1 else tuple(f"axis_{axis}" for axis in range(axes))


def described(variables: dict[str, tuple[Any, Any, str]]) -> dict[str, Any]:
    """Make variables for a Dataset, from their dimensions, values and meanings."""
    return {name: (dims, values, {"description": meaning}) for name, (dims, values, meaning) in variables.items()}


def _json_ready(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _json_ready(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        value = as_data(value) if value.dtype.kind in "Oc" else value.tolist()
    if isinstance(value, list | tuple):
        return [_json_ready(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def as_json(dataset: "xr.Dataset") -> dict[str, Any]:
    """Collect a Dataset's variables and attributes by name, with null for what is not finite."""
    return dict(_json_ready(dataset.attrs | {str(name): each.values for name, each in dataset.variables.items()}))


def order_used(design: Design) -> dict[str, str]:
    return {"order_used": "learned" if design.learned else "given"}
