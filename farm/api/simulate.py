"""`farm.simulate` and `farm.replay`: a model's plain dynamics, from its start or along the trial that broke a run."""

import os
import tempfile
import warnings
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from farm.analysis.export import checked_target, replacing, write_simulation
from farm.analysis.tasks import FarmedModel, run_plainly
from farm.api.arguments import explained_like
from farm.api.execution import Execution
from farm.api.paths import Place, check_fits
from farm.api.request import check_is_model
from farm.api.run import run
from farm.api.stored_model import as_in_run
from farm.arrays import Array
from farm.config.settings import given_or_drawn, seed_from
from farm.configurations.objects import as_texts, unpacked_states
from farm.errors import InputError, RunError, whole_number
from farm.kernels import streams
from farm.models.base import Model
from farm.models.reactions.model import Reactions
from farm.notices import warning_attributes
from farm.results.datasets import described, state_dimensions
from farm.runtime.tasks import model_errors
from farm.store.folder import Folder, disk_errors
from farm.store.manifest import RunManifest
from farm.store.store import Store

_MARK = "ffs_farm_simulation"


def _check_finite(model: Model, states: Array, orders: Array, times: Array) -> None:
    if (broken := ~np.isfinite(orders)).any():
        run, sample = np.unravel_index(broken.argmax(), broken.shape)
        raise RunError(f"Run {run} broke by the time {times[sample]:.6g}: {model.why_broken(states[run, sample])}.")


def _checked_target(out: Place) -> Path:
    """Return the path to write to, or raise InputError. A Zarr folder may replace only an earlier simulation."""
    path = Path(out).expanduser()
    if path.suffix.lower() == ".zarr" and path.exists():
        if _MARK not in (Folder(path, path).attributes() or {}):
            raise InputError(f"{path} exists and is not a simulation, so it is left untouched. Give another name.")
        return path
    return checked_target(path, (".csv", ".zarr"))


def _write_csv_or_zarr(dataset: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() == ".csv":
        with replacing(path) as file:
            write_simulation(dataset, file)
        return
    if dataset.state.dtype.hasobject:
        dataset = dataset.assign(state=dataset.state.copy(data=as_texts(dataset.state.values)))
    elif dataset.state.dtype.names:
        whole = np.ascontiguousarray(dataset.state.values).reshape(*dataset.state.shape[:2], -1)
        dataset = dataset.drop_vars("state").assign(state=(("run", "time", "byte"), whole.view(np.uint8)))
    with (
        warnings.catch_warnings(action="ignore"),
        disk_errors(path),
        tempfile.TemporaryDirectory(dir=path.parent) as draft,
    ):
        dataset.assign_attrs({_MARK: 1}).to_zarr(Path(draft) / "new", zarr_format=3)
        if path.exists():
            path.rename(Path(draft) / "old")
        (Path(draft) / "new").rename(path)


@explained_like(run)
def simulate(
    model: Model,
    *,
    time: float,
    samples: int = 101,
    runs: int = 1,
    seed: int | None = None,
    out: Place | None = None,
    cluster: Any = "threads",
    workers: int | None = None,
    gpus: Sequence[int] | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Run a model's plain dynamics from its start, to see what it does. It needs no A, B or order parameter.

    Args:
        model: The dynamics, such as a `farm.SDE`.
        time: How long each run lasts, in the model's unit of time. Nothing stops it in A or B.
        samples: How many evenly spaced times from 0 to `time` to report. Each gets the state that held then.
        runs: How many independent trajectories to run. If the model has several starts, they take those in turn.
        seed: A whole number that fixes all the random numbers. Without it, one is drawn and recorded.
        out: A `.csv` file or a `.zarr` folder to which the result is also written.

    Returns:
        A Dataset with the `state` along `run` and `time`, and the `order` if the model has one. For reactions, the last
        dimension of `state` is `species`.

    Example:
        >>> runs = farm.simulate(farm.maier_stein(), time=10, samples=51, runs=4, seed=1)
        >>> dict(runs.state.sizes)
        {'run': 4, 'time': 51, 'coordinate': 2}
    """
    check_is_model(model)
    if isinstance(time, bool) or not isinstance(time, Real) or not 0 < float(time) < 1e90:
        raise InputError(f"time must be a positive number, in the model's unit of time, not {time!r}.")
    runs, samples, seed = whole_number("runs", runs), whole_number("samples", samples), seed_from(seed)
    if samples < 2:
        raise InputError("samples must be at least 2: the start and the end.")
    check_fits(runs * samples * (model.state_size + 8), "The samples", "Lower `samples` or `runs`.")
    target = None if out is None else _checked_target(out)
    execution = Execution(None, cluster, workers, progress=progress, gpus=gpus)
    (model, notes), seed = model.ready(model.uses_time), given_or_drawn(seed)
    times, keys = np.linspace(0, float(time), samples), streams.key(seed, streams.Use.SIMULATION, np.arange(runs))
    with execution.driver(model.ranks) as driver:
        states, orders = run_plainly(FarmedModel(driver, model, execution.travels), keys, times)
    _check_finite(model, states := model.plain(states), orders, times)
    states = unpacked_states(states, model.classes)
    species = list(getattr(model, "species", ()))
    if isinstance(model, Reactions):
        species, states = model._with_derived(states, times)
    inner = ("species",) if species else state_dimensions(states, 2)
    variables = {"state": (("run", "time", *inner), states, "The configuration")}
    if model.question.has_order:
        variables["order"] = (("run", "time"), orders, "Its λ")
    coordinates = {"run": np.arange(runs), "time": times} | ({"species": np.array(species, object)} if species else {})
    dataset = xr.Dataset(described(variables), coordinates, {"seed": seed, **warning_attributes(notes)})
    if target:
        _write_csv_or_zarr(dataset, target)
    return dataset


_MOST_BYTES = 2**28


def replay(model: Model, out: str | os.PathLike[str]) -> xr.Dataset:
    """Repeat, step by step, the trial that became NaN or infinite and so stopped a run.

    Args:
        model: The run's model. You may have edited it since, to print what it does or to try a remedy.
        out: The store of the run that stopped.

    Returns:
        A Dataset with the `state`, `order` and `time` at each `step`, up to the one that broke. Of a very long trial,
        it has the last 256 MB.

    Example:
        This λ has no value beyond x = 0, and the replay shows that the trial went there.

        >>> model = farm.maier_stein(order="-sqrt(-x)")
        >>> try:
        ...     farm.run(model, interfaces=[-0.85, -0.5, 0], seed=1, out="run.zarr")
        ... except farm.RunError:
        ...     last = farm.replay(model, "run.zarr").isel(step=-1)
        >>> print(float(last.order), float(last.state[0]) > 0)
        nan True
    """
    check_is_model(model)
    store = Store(out)
    manifest, broken = store.manifest(), store.broken()
    if broken is None:
        raise InputError(f"No trial broke the run in {store.path}. For the paths that reached B, use `farm paths`.")
    run = manifest if isinstance(manifest, RunManifest) else None
    model = as_in_run(model, run) if run else model.ready(False)[0]
    if broken["state"].shape[1:] != model.start.shape:
        raise InputError(f"The run in {store.path} had states of another shape. Give the model that it ran.")
    steps = broken["steps"].reshape(1)
    skip = np.maximum(0, steps - _MOST_BYTES // model.state_size)
    bounds = run.design.walker_bounds if broken["walker"] and run else None
    with model_errors():
        frames = model.trace(broken["state"], broken["key"].astype(np.uint64).reshape(1), steps, skip, bounds)
        order = model.order(frames.state)
    states = unpacked_states(model.plain(frames.state), model.classes)
    dims = ("step", *(f"state_{axis}" for axis in range(states.ndim - 1)))
    variables = {"state": (dims, states), "order": ("step", order), "time": ("step", frames.time)}
    return xr.Dataset(variables, {"step": np.arange(skip[0], steps[0] + 1)})
