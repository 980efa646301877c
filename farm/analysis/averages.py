"""Averages and densities over a Dataset of paths, with errors that respect shared ancestry."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from farm.analysis.grid import AXES, Grid
from farm.analysis.weighted import family_mean, groups_for
from farm.arrays import Array
from farm.errors import InputError
from farm.results.datasets import described


def _check_is_paths(paths: Any) -> None:
    if not (isinstance(paths, xr.Dataset) and {"weight", "family"} <= set(paths) and paths.sizes.get("path")):
        raise InputError("The first argument must be the Dataset that farm.paths returns, with at least one path.")


def frames_by_path(paths: xr.Dataset) -> Iterator[slice]:
    """Give the slice of the dimension `frame` that belongs to each path."""
    starts, stops = (np.searchsorted(paths.frame_path.values, paths.path.values, side) for side in ("left", "right"))
    return map(slice, starts, stops)


def _dataset_per_path(paths: xr.Dataset) -> Iterator[xr.Dataset]:
    if "frame_path" not in paths:
        return (paths.isel(path=place) for place in range(paths.sizes["path"]))
    return (paths.isel(path=place, frame=frames) for place, frames in enumerate(frames_by_path(paths)))


def _family_groups(paths: xr.Dataset, cells: int) -> tuple[Array, int]:
    """Group the families for sums over so many cells. Return each path's group, and the number of groups."""
    distinct, family = np.unique(paths.family.values, return_inverse=True)
    groups = min(len(distinct), groups_for(cells))
    return family % groups, groups


def _along_frames(paths: xr.Dataset, given: Sequence[Any]) -> list[Array]:
    """Check and return the `given` coordinates, which have a value for each frame. The default is λ."""
    if "frame_path" not in paths:
        raise InputError("This needs the frames of the paths. Get them with farm.paths(..., trajectories=True).")
    if not given and "frame_order" not in paths:
        raise InputError("λ of the stored frames is not known without the model. Give farm.paths the model=.")
    values = [np.asarray(each, float) for each in given or [paths.frame_order]]
    if len(values) > len(AXES) or any(each.shape != (paths.sizes["frame"],) for each in values):
        raise InputError("Give up to three coordinates, each with one number a frame, as in paths.frame_state[:, 0].")
    return values


def _time_in_cells(paths: xr.Dataset, grid: Grid, coordinates: list[Array], values: Array | float = 1.0) -> Array:
    """Sum the frames' weighted time, times `values`, into a (family group, *cells) array. Dropped paths add 0."""
    place = paths.indexes["path"].get_indexer(paths.frame_path.values)
    family, groups = _family_groups(paths, grid.cells)
    dwell = paths.frame_dwell.values
    amounts = np.where((place >= 0) & (dwell > 0), paths.weight.values[place] * dwell * values, 0.0)
    width = grid.cells + 1
    sums = np.bincount(family[place] * width + grid.cell(coordinates), amounts, groups * width)
    return sums.reshape(groups, width)[:, :-1].reshape(groups, *grid.shape)


def _average_dataset(dims: Any, mean: Array, error: Array, coordinates: Any) -> xr.Dataset:
    variables = {"average": (dims, mean, "The weighted mean"), "average_error": (dims, error, "Its standard error")}
    return xr.Dataset(described(variables), coordinates)


def path_average(
    paths: xr.Dataset, values: Callable[[xr.Dataset], Any] | Any, *, along: Any = None, bins: Any = None
) -> xr.Dataset:
    """Average something over the transition paths, with their weights.

    Paths that share an ancestor are not independent, and the error allows for that.

    Args:
        paths: The Dataset from `farm.paths`, or a selection of it along `path`.
        values: What to average, in one of three forms. An array along `path`, such as `paths.duration`, keeps any other
            dimensions that it has. A function is given the Dataset of one path, and returns a number or an array. An
            array along `frame` is averaged over time, separately in each bin of `along`.
        along: For values along `frame`, the coordinate to sort the frames by, with one number for each frame. The
            default is λ.
        bins: For values along `frame`, the number of bins or their edges. The default is up to 50 bins.

    Returns:
        A Dataset with the `average` and its standard error, `average_error`.

    Example:
        >>> result = farm.run(farm.maier_stein(), interfaces=[-0.7, -0.3, 0.7], trials=10, seed=1, out="run.zarr")
        >>> paths = farm.paths("run.zarr")
        >>> off_axis = farm.path_average(paths, abs(paths.state[:, :, 1]))  # |y| at each interface
        >>> print(off_axis.average.values.round(1))
        [0.1 0.1 0.1]
    """
    _check_is_paths(paths)
    if callable(values):
        answers = [values(path) for path in _dataset_per_path(paths)]
        if len({np.shape(answer) for answer in answers}) > 1:
            raise InputError("The function must return one number, or an array of one shape, for every path.")
        inner = answers[0].dims if isinstance(answers[0], xr.DataArray) else None
        values = np.array(answers) if inner is None else xr.DataArray(np.array(answers), dims=("path", *inner))
    if not isinstance(values, xr.DataArray):
        values = np.atleast_1d(values)
        by_frame = len(values) == paths.sizes.get("frame") != paths.sizes["path"]
        inner = tuple(f"value_{axis}" for axis in range(values.ndim - 1))
        values = xr.DataArray(values, dims=("frame" if by_frame else "path", *inner))
    if values.dtype.kind not in "biuf":
        raise InputError(f"The values must be real numbers, not {values.dtype}.")
    if "frame" in values.dims:
        (per_frame,) = _along_frames(paths, [values])
        coordinates = _along_frames(paths, [] if along is None else [along])
        grid = Grid.over(coordinates, bins)
        sums = _time_in_cells(paths, grid, coordinates, per_frame), _time_in_cells(paths, grid, coordinates)
        return _average_dataset("x", *family_mean(*sums), grid.axes("x"))
    if along is not None or bins is not None:
        raise InputError("`along` and `bins` are for values along `frame`, such as paths.frame_state[:, 0].")
    if "path" in values.indexes and np.isin(paths.path, values.path).all():
        values = values.sel(path=paths.path)
    if values.sizes.get("path") != paths.sizes["path"]:
        raise InputError(f"The values must run along `path`, with one for each of the {paths.sizes['path']:,} paths.")
    values = values.transpose("path", ...)
    family, groups = _family_groups(paths, max(values[0].size, 1))
    weight, top = paths.weight.values, np.zeros((groups, *values.shape[1:]))
    np.add.at(top, family, (values.values.T * weight).T)
    kept = {name: coord for name, coord in values.coords.items() if "path" not in coord.dims}
    return _average_dataset(values.dims[1:], *family_mean(top, np.bincount(family, weight)), kept)


def path_density(paths: xr.Dataset, *coordinates: Any, bins: Any = None) -> xr.Dataset:
    """Find where the transition paths go: the mean time that a path spends per unit of some coordinates.

    Args:
        paths: The Dataset from `farm.paths` with `trajectories=True`.
        *coordinates: Up to three arrays, each with one number for each frame. The default is λ.
        bins: The number of bins, or their edges, or one of these for each coordinate. The default is up to 50 bins.

    Returns:
        A Dataset with the `density` and its `density_error`. The coordinates become `x`, `y` and `z`.
        `farm.plots.density` draws it.

    Example:
        >>> model = farm.maier_stein()
        >>> result = farm.run(model, interfaces=[-0.7, -0.3, 0.7], trials=10, seed=1, out="run.zarr")
        >>> paths = farm.paths("run.zarr", count=20, trajectories=True, model=model)
        >>> x, y = paths.frame_state[:, 0], paths.frame_state[:, 1]
        >>> dict(farm.path_density(paths, x, y, bins=(30, 20)).density.sizes)
        {'x': 30, 'y': 20}
    """
    _check_is_paths(paths)
    values = _along_frames(paths, coordinates)
    grid, names = Grid.over(values, bins), AXES[: len(values)]
    weights = np.bincount(_family_groups(paths, grid.cells)[0], paths.weight.values)
    time, error = family_mean(_time_in_cells(paths, grid, values), weights)
    variables = {
        "density": (names, time / grid.volumes, "The mean time of a path in the bin, over the bin's size"),
        "density_error": (names, np.where(time > 0, error, np.nan) / grid.volumes, "Its standard error"),
    }
    return xr.Dataset(described(variables), grid.axes(names))
