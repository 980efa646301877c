"""Plots of the Dataset that `farm.simulate` returns."""

from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from farm.analysis.grid import Grid
from farm.arrays import Array
from farm.configurations.arrays import numbers_in
from farm.errors import InputError
from farm.plots.drawing import axis_for, label, styled

_MOST_SERIES, _MOST_RUNS = 8, 8


def series_of(simulation: xr.Dataset, which: Any = None) -> dict[str, Array]:
    """Pick what to draw, as (run, time) arrays by name. The default is λ, or else the numbers that vary most."""
    if "order" in simulation and which in (None, "order"):
        return {"λ": simulation.order.values}
    states = simulation.state.values
    values, places = numbers_in(states.reshape(-1, *states.shape[2:]), 2**62)
    names = list(simulation.species.values) if "species" in simulation.coords else [f"state[{i}]" for i in places]
    if which is None:
        chosen = sorted(np.argsort(-values.std(axis=0), kind="stable")[:_MOST_SERIES])
    else:
        wanted = which if isinstance(which, list) else [which]
        chosen = [names.index(item) if item in names else item for item in wanted]
        if not all(isinstance(index, int | np.integer) and -len(names) <= index < len(names) for index in chosen):
            raise InputError(f'{which!r} is not "order", a species or an index into the state, nor a list of those.')
    return {names[index]: values[:, index].reshape(states.shape[:2]) for index in chosen}


def _title_or_legend(ax: Axes, names: list[str]) -> str:
    """Return the axis title for the series of these names. For several, add a legend and title it "value"."""
    if len(names) == 1:
        return names[0]
    lines = [Line2D([], [], color=f"C{number}") for number in range(len(names))]
    blank = [" "] * len(names)  # matplotlib may leave out a name that begins with an underscore
    legend = ax.legend(lines, blank, frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1), fontsize="small")
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    return "value"


def time_course(simulation: xr.Dataset, which: Any = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw up to eight runs of the plain dynamics against time.

    Args:
        simulation: The Dataset that `farm.simulate` returns.
        which: What to draw: "order" for λ, the name of a species, an index into the state, or a list of names and
            indices. The default is λ or, if the model has none, the eight numbers of the state that vary most.
        ax: The matplotlib axis to draw on. The default is the current one.
        **style: Further keywords, such as `color` or `label`, go to matplotlib's `plot`.

    Returns:
        The axis that was drawn on.

    Example:
        >>> runs = farm.simulate(farm.maier_stein(), time=20, runs=2, seed=1)
        >>> ax = farm.plots.time_course(runs, [0, 1])
    """
    ax = axis_for(ax, simulation, "run", "farm.simulate")
    series = series_of(simulation, which)
    for number, values in enumerate(series.values()):
        colour = {"color": f"C{number}"} if len(series) > 1 else {}
        ax.plot(simulation.time.values, values[:_MOST_RUNS].T, **styled(style, linewidth=0.8, alpha=0.85, **colour))
    return label(ax, "time", _title_or_legend(ax, list(series)))


def histogram(simulation: xr.Dataset, which: Any = None, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw how often the samples of all runs take each value, on a logarithmic axis.

    The peaks are the states that last, so this helps to choose A and B.

    Args:
        simulation: The Dataset that `farm.simulate` returns.
        which: What to draw: "order" for λ, the name of a species, an index into the state, or a list of names and
            indices. The default is λ or, if the model has none, the eight numbers of the state that vary most.
        ax: The matplotlib axis to draw on. The default is the current one.
        **style: Further keywords, such as `color`, go to matplotlib's `hist`.

    Returns:
        The axis that was drawn on.

    Example:
        >>> runs = farm.simulate(farm.maier_stein(), time=100, samples=500, runs=4, seed=1)
        >>> ax = farm.plots.histogram(runs)
    """
    ax = axis_for(ax, simulation, "run", "farm.simulate")
    series = series_of(simulation, which)
    for number, values in enumerate(series.values()):
        (edges,) = Grid.over([values.ravel()], int(np.clip(np.sqrt(values.size) * 1.5, 10, 80))).edges
        shape = "step" if len(series) > 1 else "stepfilled"
        usual: dict[str, Any] = {"color": f"C{number}", "histtype": shape, "log": True}
        ax.hist(values.ravel(), edges.tolist(), **usual | style)
    return label(ax, _title_or_legend(ax, list(series)), "samples")


def save_picture(simulation: xr.Dataset, path: Path) -> None:
    """Save a figure of λ, and of the species if there are any: each against time, and as a histogram."""
    rows = [simulation]
    if "order" in simulation and simulation.sizes.get("species", 0) > 1:
        rows.append(simulation.drop_vars("order"))
    with matplotlib.style.context("default"):
        figure = Figure((10, 3.6 * len(rows)), layout="constrained")
        axes = figure.subplots(len(rows), 2, squeeze=False, width_ratios=(2, 1))
        for shown, (left, right) in zip(rows, axes, strict=True):
            time_course(shown, ax=left)
            if legend := histogram(shown, ax=right).get_legend():
                legend.remove()
        figure.savefig(path, dpi=150)
