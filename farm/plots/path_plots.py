"""Plots of the mechanism: paths, their density, committors and the stationary distribution."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm

from farm.arrays import Array
from farm.errors import InputError
from farm.mechanism.averages import frames_by_path
from farm.plots.drawing import (
    BAND,
    BLUE,
    GREY,
    ORANGE,
    axis_for,
    label,
    log_band,
    name_regions,
    order_name,
    spaced,
    styled,
)


def coordinate_of(paths: xr.Dataset, which: Any) -> tuple[Array, str]:
    """Values and their name: along `frame` if the paths have frames and λ, otherwise by path and interface."""
    framed = "frame_order" in paths
    shape = paths.frame_time.shape if framed else paths.time.shape
    if not isinstance(which, str | int | np.integer):
        if np.shape(which) != shape:
            raise InputError(f"A coordinate needs one value for each frame, or each point if there are none: {shape}.")
        return np.asarray(which, float), ""
    if which == "time":
        return (paths.frame_time if framed else paths.time).values, "time since λ₀"
    if which == "order":
        return (
            (paths.frame_order.values, "λ")
            if framed
            else (np.broadcast_to(spaced(paths.interfaces), shape), order_name(paths))
        )
    states = (paths.frame_state if framed else paths.state).values.reshape(*shape, -1)
    names = [str(name) for name in paths.coordinate.values] if "coordinate" in paths.coords else []
    index = names.index(str(which)) if which in names else which
    if isinstance(index, str) or not -states.shape[-1] <= index < states.shape[-1]:
        raise InputError(f'{which!r} is not "time", "order", a species or an index into the state.')
    return states[..., index], names[index] if names else f"state[{index}]"


def paths(
    paths: xr.Dataset, x: Any = "time", y: Any = "order", *, count: int = 20, ax: Axes | None = None, **style: Any
) -> Axes:
    """Up to `count` paths, drawn by weight. Without trajectories, their points at the interfaces are joined.

    `x` and `y` are each "time", "order", an index into the state, a species, or an array with a value for each frame.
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
    """One path of a field on a line, with its coordinates across and the time upwards.

    `path` counts from 0. The default is one of median duration.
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
    return label(ax, "coordinate", "time since λ₀")


def durations(paths: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """The distribution of the sample's durations, and the mean of all paths."""
    ax = axis_for(ax, paths, "path_duration", "farm.paths")
    bins = int(np.clip(np.sqrt(paths.sizes["path"]), 5, 60))
    ax.hist(paths.duration.values, bins, weights=paths.weight.values, density=True, color=BLUE, alpha=0.8)
    ax.axvline(float(paths.path_duration), color=ORANGE, label="mean")
    ax.legend(frameon=False)
    return label(ax, "time from λ₀ to B", "probability density")


def _map(ax: Axes, data: xr.Dataset, name: str, title: str, colorbar: bool, **style: Any) -> None:
    if data[name].ndim != 2:
        raise InputError("Only one or two coordinates can be drawn.")
    mesh = ax.pcolormesh(data.x_edge.values, data.y_edge.values, data[name].values.T, rasterized=True, **style)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=title)


def _line(ax: Axes, data: xr.Dataset, name: str, **style: Any) -> None:
    x, y, reach = data.x.values, data[name].values, BAND * data[f"{name}_error"].values
    (line,) = ax.plot(x, y, **styled(style, color=BLUE))
    ax.fill_between(x, y - reach, y + reach, color=line.get_color(), alpha=0.2, linewidth=0)


def density(density: xr.Dataset, *, colorbar: bool = True, ax: Axes | None = None, **style: Any) -> Axes:
    """A density from `farm.path_density` or `farm.stationary`: a line with its 95% band, or a map."""
    ax = axis_for(ax, density, "density", "farm.path_density or farm.stationary")
    if density.density.ndim == 1:
        _line(ax, density, "density", **style)
        ax.set_ylim(bottom=0)
        return label(ax, "x", "density")
    usual = {"cmap": "Blues"} | ({} if style.keys() & {"vmin", "vmax"} else {"norm": PowerNorm(0.7, vmin=0)})
    _map(ax, density, "density", "density", colorbar, **usual | style)
    return label(ax, "x", "y")


def free_energy(profile: xr.Dataset, *, colorbar: bool = True, ax: Axes | None = None, **style: Any) -> Axes:
    """−ln ρ from `farm.stationary`: a line with its 95% band, or a map."""
    ax = axis_for(ax, profile, "free_energy", "farm.stationary")
    title = "−ln ρ" if profile.whole else "−ln ρ, last in A"
    if profile.free_energy.ndim == 1:
        _line(ax, profile, "free_energy", **style)
        return label(ax, "x", title)
    _map(ax, profile, "free_energy", title, colorbar, **style)
    return label(ax, "x", "y")


def committors(committors: xr.Dataset, *, ax: Axes | None = None, **style: Any) -> Axes:
    """The mean committor at each interface, and the standard deviation of the points' true committors around it.

    A deviation that is within two standard errors of 0 is drawn as an upper limit.
    """
    ax = axis_for(ax, committors, "committor_mean", "farm.committors")
    x, mean = spaced(committors.interfaces), committors.committor_mean.values
    name_regions(ax, committors.interfaces.values)
    log_band(ax, x, mean, committors.committor_mean_error.values, **styled(style, label="mean"))
    variance, reach = committors.committor_variance.values, BAND * committors.committor_variance_error.values
    clear, limited = variance > reach, (variance <= reach) & (reach > 0)
    if clear.any():
        low, spread, high = (np.sqrt((variance + side * reach)[clear]) for side in (-1, 0, 1))
        bars = [spread - low, high - spread]
        ax.errorbar(x[clear], spread, bars, fmt="s", markersize=4, color=ORANGE, label="spread among points")
    if limited.any():
        limit = np.sqrt((np.maximum(variance, 0) + reach)[limited])
        ax.plot(x[limited], limit, "v", color=ORANGE, fillstyle="none", label="spread, at most")
    ax.legend(frameon=False)
    return label(ax, order_name(committors), "committor")
