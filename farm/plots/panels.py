"""The pictures of a report, each with its title and a note on how to read it."""

import base64
import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import matplotlib.style
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from farm.arrays import Array
from farm.learning.verdict import Picture
from farm.mechanism.averages import path_density
from farm.methods.table import METHODS
from farm.plots import path_plots, result_plots
from farm.plots.drawing import label
from farm.plots.learning_plots import committor_map, importance

_MOST_COORDINATES, _LEAST_FIELD = 64, 16


class Panel(NamedTuple):
    title: str
    note: str
    image: str  # a data URL


def _panel(title: str, note: str, draw: Callable[..., Any]) -> Panel:
    """Small enough that its text can be read at the width of a phone."""
    with matplotlib.style.context(["default", {"font.size": 10.5, "svg.hashsalt": "farm"}]):
        figure, image = Figure((4.4, 3.2), layout="constrained"), io.BytesIO()
        draw(ax=figure.subplots())
        figure.savefig(image, format="svg", dpi=200, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return Panel(title, note, "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode())


def result_panels(result: xr.Dataset) -> Iterator[Panel]:
    if "probability" in result and result.rate > 0:
        note = "With its 95% band. The curve begins where enough paths had arrived to tell it."
        yield _panel("Probability by time", note, partial(result_plots.probability_by_time, result))
    if "rate_by_phase" in result and result.rate > 0:
        note = "When in the period paths arrive in B, with 95% bars. The dashed line is the average."
        yield _panel("Rate by phase", note, partial(result_plots.rate_by_phase, result))
    yield _panel(
        "Crossing probability",
        "The chance that a crossing of the first interface gets as far as λ, with its 95% band. It should level off "
        "before B.",
        partial(result_plots.crossing_probability, result),
    )
    if METHODS[result.method].fires_trials:
        yield _panel(
            "Cost and variance by stage",
            "A stage with more of the variance than of the cost deserves more trials, or another interface.",
            partial(result_plots.stage_shares, result),
        )
    if result.predicted_efficiency > 0:
        yield _panel(
            "Measured against predicted efficiency",
            "E = 1/(CV), with 95% bars. The prediction takes the stages as uncorrelated; the error of the rate does "
            "not.",
            partial(result_plots.efficiency, result),
        )
    yield _panel(
        "Surviving families",
        "How many independent basin walkers have descendants at λ. Below the dashed line the error bar is unsure.",
        partial(result_plots.families, result),
    )


def _sideways(paths: xr.Dataset) -> int | None:
    """The coordinate of a short state vector that varies most where λ does not explain it."""
    if paths.state.ndim != 3 or paths.state.dtype.kind not in "biuf" or paths.state.shape[2] > _MOST_COORDINATES:
        return None
    size = paths.state.shape[2]
    states = (paths.frame_state if "frame_order" in paths else paths.state).values.reshape(-1, size).astype(float)
    order = path_plots.coordinate_of(paths, "order")[0].ravel()
    if size == 1 or not np.isfinite(states).all():
        return None
    basis = np.column_stack([order - order.mean(), np.ones(len(order))])
    left = (states - basis @ np.linalg.lstsq(basis, states)[0]).var(axis=0)
    return int(left.argmax()) if left.max() > 1e-12 * states.var(axis=0).max() else None


def _is_field(paths: xr.Dataset) -> bool:
    """Whether the states are numbers that resemble their neighbours."""
    states = paths.state.values[:, paths.sizes["interface"] // 2]
    return states.dtype.kind in "if" and bool(np.diff(states).var() < states.var())


def _density(paths: xr.Dataset, sideways: int | None, ax: Axes) -> None:
    if sideways is None:
        path_plots.density(path_density(paths), ax=ax)
        label(ax, "λ", "time per unit of λ")
    else:
        values, name = path_plots.coordinate_of(paths, sideways)
        path_plots.density(path_density(paths, paths.frame_order, values, bins=48), ax=ax)
        label(ax, "λ", name)


def path_panels(paths: xr.Dataset) -> Iterator[Panel]:
    sideways, framed = _sideways(paths), "frame_order" in paths
    # Lines of many thousand frames are smaller as pixels.
    lines = partial(path_plots.paths, paths, rasterized=framed)
    drawn = "Paths drawn by weight" if framed else "The stored points of paths drawn by weight, joined by lines"
    edges = " Dashed lines are edges of A and B." * bool(np.isfinite([paths.basin, paths.interfaces[-1]]).any())
    yield _panel("Paths in time", f"{drawn}.{edges}", partial(lines, count=8))
    if sideways is not None:
        note = f"{drawn}, against the coordinate that varies most apart from λ."
        yield _panel("Routes", note, partial(lines, "order", sideways, count=6 if framed else 30))
    if framed and paths.state.ndim == 3 and paths.state.shape[2] >= _LEAST_FIELD and _is_field(paths):
        note = "Every coordinate along one path of median duration."
        yield _panel("A path in space and time", note, partial(path_plots.space_time, paths))
    if framed:
        note = f"Where a path spends its time between A and B, from a sample of {paths.sizes['path']:,}."
        yield _panel("Density of paths", note, partial(_density, paths, sideways))
    note = "The time from the first interface to B. A long tail or a second peak points to an intermediate state."
    yield _panel("Path duration", note, partial(path_plots.durations, paths))


def committor_panel(committors: xr.Dataset) -> Panel:
    note = (
        "The chance of reaching B before A. With a good order parameter, its spread among the points of an interface "
        "is well below its mean."
    )
    if not np.isfinite(committors.committor_variance).all():
        note += " Where no spread is drawn, the run has too few pairs of trials to tell it; farm.shoot measures it."
    return _panel("Committors", note, partial(path_plots.committors, committors))


def learning_panels(picture: Picture, routes: list[Array]) -> Iterator[Panel]:
    note = "The chance of reaching B, over what matters most, wherever the survey went."
    note += " The lines are paths of the run, drawn by weight." * (bool(routes) and len(picture.shown) > 1)
    yield _panel("The learned committor", note, partial(committor_map, picture, routes))
    if len(picture.names) > 1:
        note = "How much the learned λ changes on the way to B when one feature moves by its own noise."
        yield _panel("How much each feature matters", note, partial(importance, picture))
