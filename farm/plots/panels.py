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

from farm.analysis.averages import path_density
from farm.arrays import Array
from farm.methods.table import METHODS
from farm.plots import matrix_plots, path_plots, result_plots, sensitivity_plots
from farm.plots.drawing import BAND, label
from farm.plots.learning_plots import committor_map, importance
from farm.records import Picture
from farm.results.diagnostics import FEW_FAMILIES

_MOST_COORDINATES, _LEAST_FIELD = 64, 16


class Panel(NamedTuple):
    title: str
    note: str
    image: str  # a data URL


def _panel(title: str, note: str, draw: Callable[..., Any], size: tuple[float, float] = (4.4, 3.2)) -> Panel:
    """Draw a picture as SVG with `draw(ax=…)`, small enough that its text can be read at the width of a phone."""
    with matplotlib.style.context(["default", {"font.size": 10.5, "svg.hashsalt": "farm"}]):
        figure, image = Figure(size, layout="constrained"), io.BytesIO()
        draw(ax=figure.subplots())
        figure.savefig(image, format="svg", dpi=200, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return Panel(title, note, "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode())


def graph_panel(rates: xr.Dataset) -> Panel:
    note = "Each box is a state, with its population. Each arrow is a rate, and a wider one is faster."
    return _panel("The states and their rates", note, partial(matrix_plots.states, rates), (6.0, 4.6))


def sensitivity_panel(found: xr.Dataset) -> Panel:
    note = "By how many percent the answer rises if a parameter rises by 1%. The lines are 95% intervals."
    return _panel("Sensitivities", note, partial(sensitivity_plots.sensitivities, found))


def result_panels(result: xr.Dataset) -> Iterator[Panel]:
    if "probability_by_time" in result and result.rate > 0:
        note = "The band is the 95% interval. The curve begins once enough paths had arrived to measure it."
        yield _panel("Probability by time", note, partial(result_plots.probability_by_time, result))
    if "rate_by_phase" in result and result.rate > 0:
        note = "When in the period paths arrive in B. The bars are 95% intervals, and the dashed line is the average."
        yield _panel("Rate by phase", note, partial(result_plots.rate_by_phase, result))
    note = "The chance that a crossing of the first interface, λ₀, gets as far as λ. The band is the 95% interval."
    if "probability" not in result:
        note += " If B lies beyond the top of the barrier, the curve levels off before it."
    if np.isinf(result.interfaces).any():
        note += " A point marked A or B has no value of λ, and is just drawn beside the others."
    yield _panel("Crossing probability", note, partial(result_plots.crossing_probability, result))
    yield _panel(
        "Surviving families",
        "How many independent families get as far as λ. One that has far more paths than the others makes the count "
        f"smaller. If the curve ends below the dashed line, at {FEW_FAMILIES}, the error bar is unsure.",
        partial(result_plots.families, result),
    )
    if METHODS[result.method].fires_trials:
        yield _panel(
            "Cost and variance by stage",
            "Where the steps were spent, and where the error comes from; the variance is the squared error. A stage "
            "with much more of the variance than of the cost needs more trials, or another interface.",
            partial(result_plots.stage_shares, result),
        )
    if result.predicted_efficiency > 0:
        yield _panel(
            "Measured against predicted efficiency",
            "C is the steps per starting point, V the squared relative error times the number of those points, and E "
            "is 1/(CV). The prediction takes the stages to be independent. A V well above it shows that they are not, "
            "which costs time; the error bar allows for it.",
            partial(result_plots.efficiency, result),
        )


def _sideways_coordinate(paths: xr.Dataset) -> int | None:
    """Find the coordinate of a short state vector that varies most where λ does not explain it, if any does."""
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
    """Whether the states are rows of many numbers that resemble their neighbours."""
    if paths.state.ndim != 3 or paths.state.shape[2] < _LEAST_FIELD:
        return False
    states = paths.state.values[:, paths.sizes["interface"] // 2]
    return states.dtype.kind in "if" and bool(np.diff(states).var() < states.var())


def _draw_density(paths: xr.Dataset, sideways: int | None, ax: Axes) -> None:
    """Draw the density of paths along λ, or over λ and the `sideways` coordinate if there is one."""
    if sideways is None:
        path_plots.density(path_density(paths), ax=ax)
        label(ax, "λ", "time per unit of λ")
    else:
        values, name = path_plots.coordinate_of(paths, sideways)
        path_plots.density(path_density(paths, paths.frame_order, values, bins=48), ax=ax)
        label(ax, "λ", name)


def path_panels(paths: xr.Dataset, has_coordinates: bool) -> Iterator[Panel]:
    sideways, framed = _sideways_coordinate(paths) if has_coordinates else None, "frame_order" in paths
    # Lines of many thousand frames are smaller as pixels.
    lines = partial(path_plots.paths, paths, rasterized=framed)
    drawn = "A few typical paths" if framed else "The stored points of typical paths, joined by straight lines"
    edges = " A dashed line is the edge of A or B." if np.isfinite([paths.basin, paths.interfaces[-1]]).any() else ""
    yield _panel("Paths in time", f"{drawn}.{edges}", partial(lines, count=8))
    if sideways is not None:
        note = f"{drawn}. Upwards is the coordinate that λ says least about. Separate bundles are different routes."
        yield _panel("Routes", note, partial(lines, "order", sideways, count=6 if framed else 30))
    if framed and has_coordinates and _is_field(paths):
        note = "Every coordinate along one path of median duration."
        yield _panel("A path in space and time", note, partial(path_plots.space_time, paths))
    if framed:
        note = f"Where the paths spend their time on the way to B, from a sample of {paths.sizes['path']:,} of them."
        yield _panel("Density of paths", note, partial(_draw_density, paths, sideways))
    note = "The time from the first interface to B. A long tail or a second peak points to an intermediate state."
    yield _panel("Path duration", note, partial(path_plots.durations, paths))


def committor_panel(committors: xr.Dataset, deadline: float | None) -> Panel:
    note = (
        f"A point's committor is its chance of reaching B {'in time, and ' if deadline else ''}before A. The spread "
        "is the standard deviation of the committors on one interface; with a good λ it is well below their mean."
    )
    variance, error = committors.committor_variance, committors.committor_variance_error
    if ((variance <= BAND * error) & (error > 0)).any():
        note += " A triangle marks a spread too small for this run to measure: it lies somewhere below."
    if not np.isfinite(variance).all():
        note += " Where no spread is drawn, there were too few trials to estimate it; `farm.shoot` can measure it."
    return _panel("Committors", note, partial(path_plots.committors, committors))


def learning_panels(picture: Picture, routes: list[Array]) -> Iterator[Panel]:
    note = "The committor is the chance of reaching B before A. It is shown against the features that matter most."
    if routes and len(picture.shown) > 1:
        note += " The lines are typical paths of the run."
    yield _panel("The learned committor", note, partial(committor_map, picture, routes))
    if len(picture.names) > 1:
        note = "The features are the numbers that λ was learned from. The longer a bar, the more λ depends on it."
        yield _panel("How much each feature matters", note, partial(importance, picture))
