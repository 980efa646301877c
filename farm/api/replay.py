"""`farm.replay`: the trial or walker that stopped a run, step by step."""

import os

import numpy as np
import xarray as xr

from farm.api.request import check_is_model
from farm.api.stored_model import as_in_run
from farm.configurations.objects import unpacked_states
from farm.errors import InputError
from farm.models.base import Model
from farm.runtime.tasks import model_errors
from farm.store.manifest import RunManifest
from farm.store.store import Store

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
