"""What all plots share. They change no global setting of matplotlib."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from farm.arrays import Array
from farm.errors import InputError

BLUE, ORANGE, GREY = "#1f5fa8", "#d9730d", "#6b7280"
BAND = 1.96
"""Bands and bars reach this many standard errors."""


def axis_for(ax: Axes | None, data: Any, variable: str, source: str) -> Axes:
    """Check that `data` is a Dataset with this variable, and return the axis to draw on, by default the current one."""
    if not (isinstance(data, xr.Dataset) and variable in data):
        raise InputError(f"This plot takes the Dataset that {source} returns.")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.gca()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(ax: Axes, x: str, y: str) -> Axes:
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    return ax


def styled(style: dict[str, Any], **usual: Any) -> dict[str, Any]:
    """Merge the user's style for a line, in long or short spelling, over our `usual` one."""
    return usual | normalize_kwargs(style, Line2D)


def log_band(ax: Axes, x: Any, y: Any, error: Any, **style: Any) -> None:
    """Draw a positive quantity with its 95% band on a logarithmic axis. Zeros are left out."""
    y = np.where(np.asarray(y) > 0, y, np.nan)
    reach = np.exp(BAND * np.minimum(np.asarray(error) / y, 10))
    (line,) = ax.plot(x, y, **styled(style, color=BLUE, marker="o" if len(y) <= 40 else "", markersize=4))
    ax.fill_between(x, y / reach, y * reach, color=line.get_color(), alpha=0.2, linewidth=0)
    if np.isfinite(y).any():
        ax.set_yscale("log")


def from_zero(ax: Axes, top: float | None = None) -> None:
    """Start the y axis at 0, unless it is logarithmic, by the user's choice or from an earlier plot."""
    ax.set_ylim(0 if ax.get_yscale() == "linear" else None, top)


def write_in_middle(ax: Axes, text: str) -> Axes:
    ax.text(0.5, 0.5, text, transform=ax.transAxes, ha="center", va="center", color=GREY)
    return ax


def spaced(interfaces: Any) -> Array:
    """Place the interfaces on an axis. The edge of a region has no λ, and goes one usual gap beyond the others."""
    levels = np.array(interfaces, dtype=float)
    finite = levels[np.isfinite(levels)] if np.isfinite(levels).any() else np.zeros(1)
    gap = np.ptp(finite) / max(len(finite) - 1, 1) or 1.0
    return np.asarray(np.clip(levels, finite.min() - gap, finite.max() + gap))


def name_regions(ax: Axes, interfaces: Any) -> None:
    """Write A or B over an interface that is the edge of a region, and so has no λ."""
    for index in np.flatnonzero(np.isinf(interfaces)):
        name, place = "B" if index else "A", (spaced(interfaces)[index], 1)
        ax.annotate(name, place, xycoords=ax.get_xaxis_transform(), ha="center", va="bottom", color=GREY)


def order_name(data: xr.Dataset) -> str:
    return "learned λ" if data.attrs.get("order_used") == "learned" else "λ"


def add_given_order(ax: Axes, result: xr.Dataset) -> None:
    """Over an axis of the learned λ, add one with the user's own λ at some of the interfaces."""
    known = np.flatnonzero(np.isfinite(result.given_order.values))
    if result.attrs.get("order_used") == "learned" and len(known):
        known, top = known[:: -(-len(known) // 4)], ax.secondary_xaxis("top")
        top.set_xticks(result.interfaces.values[known], [f"{each:.3g}" for each in result.given_order.values[known]])
        top.set_xlabel("mean of the given λ")
