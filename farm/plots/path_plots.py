"""Plots of the mechanism: paths, their density, committors and the stationary distribution."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from farm.analysis.averages import frames_by_path
from farm.arrays import Array
from farm.errors import InputError
from farm.plots import drawing
from farm.plots.drawing import BAND, BLUE, GREY, ORANGE, axis_for, label, log_band, order_name, spaced, styled


def coordinate_of(paths: xr.Dataset, which: Any) -> tuple[Array, str]:
    """Look up a coordinate's values and name: by frame if the paths have frames and λ, else by path and interface."""
    framed = "frame_order" in paths
    shape = paths.frame_time.shape if framed else paths.time.shape
    if not isinstance(which, str | int | np.integer):
        if np.shape(which) != shape:
            raise InputError(f"A coordinate needs one value for each frame, or each point if there are none: {shape}.")
        return np.asarray(which, float), ""
    if which == "time":
        return (paths.frame_time if framed else paths.time).values, "time since the first interface"
    if which == "order" and framed:
        return paths.frame_order.values, "λ"
    if which == "order":
        return np.broadcast_to(spaced(paths.interfaces), shape), order_name(paths)
    states = (paths.frame_state if framed else paths.state).values.reshape(*shape, -1)
    names = [str(name) for name in paths.coordinate.values] if "coordinate" in paths.coords else []
    index = names.index(str(which)) if which in names else which
    if isinstance(index, str) or not -states.shape[-1] <= index < states.shape[-1]:
        raise InputError(f'{which!r} is not "time", "order", a species or an index into the state.')
    return states[..., index], names[index] if names else f"state[{index}]"


def paths(
    paths: xr.Dataset, x: Any = "time", y: Any = "order", *, count: int = 20, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw some of the paths from A to B, chosen in proportion to their weights.

    If the paths have no trajectories, their stored points at the interfaces are joined by straight lines.

    Args:
        paths: The Dataset that `farm.paths` returns.
        x: What goes across. It is "time", "order" for λ, an index into the state, the name of a species, or an array
            with a value for each frame.
        y: What goes up, with the same choices.
        count: The most paths to draw.
        ax: The matplotlib axis to draw on. The default is the current one.
        **style: Further keywords, such as `color` or `label`, go to matplotlib's `plot`.

    Returns:
        The axis that was drawn on.

    Example:
        >>> model = farm.maier_stein()
        >>> result = farm.run(model, interfaces=[-0.7, -0.5, -0.3], points=200, seed=1, out="run.zarr")
        >>> found = farm.paths("run.zarr", count=10, trajectories=True, model=model)
        >>> ax = farm.plots.paths(found, x=0, y=1, count=3)
    """
    ax = axis_for(ax, paths, "path_duration", "farm.paths")
    (across, x_name), (up, y_name) = coordinate_of(paths, x), coordinate_of(paths, y)
    framed, weights = "frame_order" in paths, paths.weight.values.cumsum()
    rows = list(frames_by_path(paths)) if framed else list(range(len(weights)))
    chosen = np.unique(np.searchsorted(weights, (np.arange(count) + 0.5) / count * weights[-1]))
    style = styled(style, linewidth=0.7, alpha=0.75, marker="" if framed else "o", markersize=2.5)
    for path in chosen:
        ax.plot(across[rows[path]], up[rows[path]], **style)
    for name, line in ((x_name, ax.axvline), (y_name, ax.axhline)):
        for edge in (paths.basin, float(paths.interfaces[-1])) if name == "λ" else ():
            if np.isfinite(edge):
                line(edge, color=GREY, linewidth=0.8, linestyle="--")
    return label(ax, x_name, y_name)


def space_time(
    paths: xr.Dataset, path: int | None = None, *, colorbar: bool = True, ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw one path of a field on a line as a map: the place goes across, the time up, and the value is the colour.

    Args:
        paths: The Dataset that `farm.paths` returns with `trajectories=True`. Each state must be one row of numbers.
        path: Which path to draw, counted from 0. The default is one of median duration.
        colorbar: Whether to draw the colour scale beside the map.
        ax: The matplotlib axis to draw on. The default is the current one.
        **style: Further keywords, such as `cmap`, go to matplotlib's `pcolormesh`.

    Returns:
        The axis that was drawn on.

    Example:
        Here the "field" has only two places. A real one has many.

        >>> model = farm.maier_stein()
        >>> result = farm.run(model, interfaces=[-0.7, -0.5, -0.3], points=200, seed=1, out="run.zarr")
        >>> found = farm.paths("run.zarr", count=5, trajectories=True, model=model)
        >>> ax = farm.plots.space_time(found, path=0)
    """
    ax = axis_for(ax, paths, "frame_state", "farm.paths(..., trajectories=True)")
    if paths.frame_state.ndim != 2 or paths.frame_state.dtype.kind not in "biuf":
        raise InputError("A picture in space and time needs a state that is one row of numbers.")
    rows = list(frames_by_path(paths))
    if path is None:
        ranked = np.argsort(paths.duration.values)
        weights = paths.weight.values[ranked].cumsum()
        path = int(ranked[np.searchsorted(weights, weights[-1] / 2)])
    if not isinstance(path, int | np.integer) or not 0 <= path < len(rows):
        raise InputError(f"path must be a whole number from 0 to {len(rows) - 1}, not {path!r}.")
    states, times = paths.frame_state.values[rows[path]], paths.frame_time.values[rows[path]]
    usual: dict[str, Any] = {"cmap": "RdBu_r", "shading": "nearest", "rasterized": True}
    mesh = ax.pcolormesh(np.arange(states.shape[1]), times, states, **usual | style)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label="state")
    return label(ax, "coordinate", "time since the first interface")


def durations(paths: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw a histogram of the time that paths take from the first interface to B.

    The histogram is of the sampled paths, and the vertical line is the mean over all paths of the run. A long tail or a
    second peak points to an intermediate state.

    Args:
        paths: The Dataset that `farm.paths` returns.
        ax: The matplotlib axis to draw on. The default is the current one.

    Returns:
        The axis that was drawn on.

    Example:
        >>> model = farm.maier_stein()
        >>> result = farm.run(model, interfaces=[-0.7, -0.5, -0.3], points=200, seed=1, out="run.zarr")
        >>> ax = farm.plots.durations(farm.paths("run.zarr"))
    """
    ax = axis_for(ax, paths, "path_duration", "farm.paths")
    bins = int(np.clip(np.sqrt(paths.sizes["path"]), 5, 60))
    ax.hist(paths.duration.values, bins, weights=paths.weight.values, density=True, color=BLUE, alpha=0.8)
    ax.axvline(float(paths.path_duration), color=ORANGE, label="mean")
    ax.legend(frameon=False)
    return label(ax, "time from the first interface to B", "probability density")


def _draw_colour_map(ax: Axes, data: xr.Dataset, name: str, title: str, colorbar: bool, **style: Any) -> None:
    if data[name].ndim != 2:
        raise InputError("Only one or two coordinates can be drawn.")
    mesh = ax.pcolormesh(data.x_edge.values, data.y_edge.values, data[name].values.T, rasterized=True, **style)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=title)


def _draw_line_with_band(ax: Axes, data: xr.Dataset, name: str, **style: Any) -> None:
    x, y, reach = data.x.values, data[name].values, BAND * data[f"{name}_error"].values
    (line,) = ax.plot(x, y, **styled(style, color=BLUE))
    ax.fill_between(x, y - reach, y + reach, color=line.get_color(), alpha=0.2, linewidth=0)


def density(density: xr.Dataset, *, colorbar: bool = True, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a density: as a line with its 95% band if it has one coordinate, or as a map if it has two.

    Args:
        density: The Dataset that `farm.path_density` or `farm.stationary` returns.
        colorbar: Whether to draw the colour scale beside a map.
        ax: The matplotlib axis to draw on. The default is the current one.
        **style: Further keywords go to matplotlib's `plot` for a line, or to `pcolormesh` for a map.

    Returns:
        The axis that was drawn on.

    Example:
        >>> model = farm.maier_stein()
        >>> result = farm.run(model, interfaces=[-0.7, -0.5, -0.3], points=200, seed=1, out="run.zarr")
        >>> found = farm.paths("run.zarr", count=20, trajectories=True, model=model)
        >>> ax = farm.plots.density(farm.path_density(found, bins=20))
    """
    ax = axis_for(ax, density, "density", "farm.path_density or farm.stationary")
    if density.density.ndim == 1:
        _draw_line_with_band(ax, density, "density", **style)
        drawing.from_zero(ax)
        return label(ax, "x", "density")
    usual = {"cmap": "Blues"} | ({} if style.keys() & {"vmin", "vmax"} else {"norm": PowerNorm(0.7, vmin=0)})
    _draw_colour_map(ax, density, "density", "density", colorbar, **usual | style)
    return label(ax, "x", "y")


def free_energy(profile: xr.Dataset, *, colorbar: bool = True, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw −ln ρ, where ρ is the stationary density: as a line with its 95% band, or as a map.

    In equilibrium this is the free energy in units of kT. Without a run from B to A, it covers only the time for which
    the system was last in A, and the label says so.

    Args:
        profile: The Dataset that `farm.stationary` returns.
        colorbar: Whether to draw the colour scale beside a map.
        ax: The matplotlib axis to draw on. The default is the current one.
        **style: Further keywords go to matplotlib's `plot` for a line, or to `pcolormesh` for a map.

    Returns:
        The axis that was drawn on.

    Example:
        >>> model = farm.maier_stein()
        >>> result = farm.run(model, interfaces=[-0.7, -0.5, -0.3], points=200, seed=1, out="run.zarr")
        >>> ax = farm.plots.free_energy(farm.stationary("run.zarr", model=model, trials=200, bins=10))
    """
    ax = axis_for(ax, profile, "free_energy", "farm.stationary")
    title = "−ln ρ"
    if profile.free_energy.ndim == 1:
        _draw_line_with_band(ax, profile, "free_energy", **style)
        return label(ax, "x", title)
    _draw_colour_map(ax, profile, "free_energy", title, colorbar, **style)
    return label(ax, "x", "y")


def committors(committors: xr.Dataset, *, ax: Axes | None = None, **style: Any) -> Axes:
    """Draw the mean committor at each interface, and how much it differs among the points there.

    A point's committor is its chance of reaching B before A. The spread is the standard deviation of the committors of
    an interface's points, and with a good λ it is well below their mean. Where the run cannot tell the spread from 0,
    an open triangle gives its upper limit. Where it has too few trials even for that, nothing is drawn.

    Args:
        committors: The Dataset that `farm.committors` returns.
        ax: The matplotlib axis to draw on. The default is the current one.
        **style: Further keywords go to matplotlib's `plot`, for the line of the means.

    Returns:
        The axis that was drawn on.

    Example:
        >>> model = farm.maier_stein()
        >>> result = farm.run(model, interfaces=[-0.7, -0.5, -0.3], points=200, seed=1, out="run.zarr")
        >>> ax = farm.plots.committors(farm.committors("run.zarr"))
    """
    ax = axis_for(ax, committors, "committor_mean", "farm.committors")
    x, mean = spaced(committors.interfaces), committors.committor_mean.values
    drawing.name_regions(ax, committors.interfaces.values)
    log_band(ax, x, mean, committors.committor_mean_error.values, **styled(style, label="mean"))
    variance, reach = committors.committor_variance.values, BAND * committors.committor_variance_error.values
    clear, limited = variance > reach, (variance <= reach) & (reach > 0)
    if clear.any():
        low, spread, high = (np.sqrt((variance + side * reach)[clear]) for side in (-1, 0, 1))
        bars = [spread - low, high - spread]
        ax.errorbar(x[clear], spread, bars, fmt="s", markersize=4, color=ORANGE, label="spread among points")
    if limited.any():
        limit = np.sqrt((np.maximum(variance, 0) + reach)[limited])
        ax.plot(x[limited], limit, "v", color=ORANGE, fillstyle="none", label="upper limit of the spread")
    ax.legend(frameon=False)
    ax.locator_params(axis="x", nbins=6)
    return label(ax, order_name(committors), "committor")
