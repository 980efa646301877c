"""The rate per volume or per area of a periodic box, and whether the box is large enough for its nucleus."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from farm.notices import Notice, notice
from farm.records import Calibration

_LARGEST_SHARE = 0.1
"""Of the atoms, for a critical nucleus. A round one is then as wide as 0.6 of the box, and nearer to its own image."""


def _divided(values: dict[str, Any], name: str, size: float, relative_error: float) -> dict[str, Any]:
    """Divide the rate by a `size`, and widen its error and interval by that size's own error."""
    rate = values["rate"]
    with np.errstate(all="ignore"):
        reach = np.log(values["rate_interval"] / rate)
        wider = rate * np.exp(np.sign(reach) * np.hypot(reach, 1.96 * relative_error))
    return {
        name: rate / size,
        f"{name}_error": np.hypot(values["rate_error"], rate * relative_error) / size,
        f"{name}_interval": np.where(np.isfinite(wider), wider, values["rate_interval"]) / size,
    }


def rates_in_box(values: dict[str, Any], box: Calibration, later: Mapping[str, list[float]] = {}) -> dict[str, Any]:
    """Compute those of the `BOX_VARIABLES` that this box has. `later` has its volumes and areas in the basin run."""
    seen = np.array([later[name] for name in sorted(later)]).reshape(-1, 2).T
    found: dict[str, Any] = {}
    measures = ("volume", box.volume, box.volume_error, 3), ("area", box.area, box.area_error, 2)
    for (name, size, error, power), own in zip(measures, seen, strict=True):
        if not size:
            continue
        if error and len(own):
            means = np.append(size, own)
            size, error = float(means.mean()), max(error, float(means.std(ddof=1))) / len(means) ** 0.5
        relative = (error or 0.0) / size
        found |= {name: size, f"{name}_error": error or 0.0} | _divided(values, f"rate_per_{name}", size, relative)
        if box.metre and box.second:
            found |= _divided(values, f"rate_per_{name}_si", size * box.metre**power * box.second, relative)
    if box.atoms is not None:
        found["order_is_count"] = box.atoms > 0
    return found


def crowding(values: dict[str, Any], box: Calibration) -> Iterator[Notice]:
    """Warn if the critical nucleus holds a large share of the atoms. Its size is taken roughly, from the interfaces."""
    sizes = values["given_order"][:-1]
    if not (box.atoms and values["p_b"] > 0 and (known := np.isfinite(sizes)).any()):
        return
    committors, sizes = (values["p_b"] / values["p_reach"][:-1])[known], sizes[known]
    # If no interface lies beyond it, this is the last before B.
    size = float(np.interp(0.5, committors, sizes))
    if sizes[-1] >= sizes[0] and _LARGEST_SHARE * box.atoms < size < box.atoms:
        yield notice("nucleus_large_for_box", size=size, atoms=box.atoms)


def headline_rate(result: xr.Dataset) -> tuple[str, str, str] | None:
    """Choose the nucleation rate to show first: its variable, its measure and its unit. A lone molecule has none."""
    if result.attrs.get("order_is_count", True):
        for measure, unit in (("volume", "m⁻³ s⁻¹"), ("area", "m⁻² s⁻¹")):
            if f"rate_per_{measure}_si" in result:
                return f"rate_per_{measure}_si", measure, f" {unit}"
            if f"rate_per_{measure}" in result:
                return f"rate_per_{measure}", measure, ""
    return None
