"""The plot of a rate matrix."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from farm.arrays import Array
from farm.plots.drawing import BLUE, axis_for

_INK, _FILL = "#1c2330", "#e3ecf7"
_BEND = 0.16  # of an arrow's length, which parts it from the one that comes back
_WIDTHS = 0.8, 4.0  # of the slowest and the fastest arrow, in points
_LABEL_AT = 0.4  # of the way along an arrow, clear of the label of the one that comes back
_MOST_LABELLED = 14  # arrows


def _places(linked: Array) -> Array:
    """Put the states on a circle, each as far as possible beside one that it is linked with."""
    left = list(range(len(linked)))
    order = [left.pop(int(np.argmin(linked.sum(axis=1))))]
    while left:
        order.append(left.pop(int(np.argmax(linked[order[-1], left]))))
    angles = np.pi / 2 + np.pi * (len(order) - 1) / len(order) - 2 * np.pi * np.argsort(order) / len(order)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def states(rates: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the states of a rate matrix as a graph, with their populations, and an arrow for each rate that was seen.

    An arrow's width grows with the logarithm of its rate.

    Args:
        rates: What `farm.rate_matrix` returned.
        ax: The matplotlib axis to draw on. The default is the current one.

    Returns:
        The axis.

    Example:
        >>> rates = farm.rate_matrix(farm.maier_stein(), {"left": "x < -0.9", "right": "x > 0.9"}, error=0.2, seed=1)
        >>> ax = farm.plots.states(rates)
    """
    ax = axis_for(ax, rates, "passage_time_error", "farm.rate_matrix")
    values = rates.rate.values
    seen = values > 0
    places, boxes = _places(seen | seen.T), []
    for name, population, place in zip(rates.state.values, rates.population.values, places, strict=True):
        text = name if np.isnan(population) else f"{name}\n{population:.3g}"
        box = {"boxstyle": "round,pad=0.6", "facecolor": _FILL, "edgecolor": BLUE}
        drawn = ax.text(
            place[0], place[1], text, ha="center", va="center", color=_INK, bbox=box, parse_math=False, zorder=2
        )
        boxes.append(drawn.get_bbox_patch())
    logs = np.log(values[seen])
    for (source, target), rate in zip(np.argwhere(seen), values[seen], strict=True):
        start, end = places[source], places[target]
        width = float(np.interp(np.log(rate), (logs.min(), logs.max() + 1e-9), _WIDTHS))
        ends = {"patchA": boxes[source], "patchB": boxes[target], "shrinkA": 3, "shrinkB": 3}
        style = {"arrowstyle": "-|>", "mutation_scale": 14, "connectionstyle": f"arc3,rad={_BEND}", "color": BLUE}
        # It is drawn after the boxes, whose sizes are known only then.
        ax.add_patch(FancyArrowPatch(start, end, linewidth=width, zorder=3, **ends, **style))  # type: ignore[arg-type]
        if len(logs) <= _MOST_LABELLED:
            aside = np.array([end[1] - start[1], start[0] - end[0]])
            box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
            place = start + _LABEL_AT * (end - start) + 2 * _LABEL_AT * (1 - _LABEL_AT) * _BEND * aside
            ax.text(
                place[0],
                place[1],
                f"{rate:.2g}",
                ha="center",
                va="center",
                fontsize="small",
                color=_INK,
                bbox=box,
                zorder=4,
            )
    ax.set(xlim=(-1.35, 1.35), ylim=(places[:, 1].min() - 0.35, places[:, 1].max() + 0.35), aspect="equal")
    ax.set_axis_off()
    return ax
