"""`farm.replay`: the trial or walker that stopped a run, step by step."""

import os

import numpy as np
import xarray as xr

from farm.api.request import check_is_model
from farm.errors import InputError
from farm.models.base import Model
from farm.models.packing import unpacked_states
from farm.runtime.tasks import model_errors
from farm.store.manifest import RunManifest
from farm.store.store import Store

_MOST_BYTES = 2**28


def replay(model: Model, out: str | os.PathLike[str]) -> xr.Dataset:
    """The `state`, `order` and `time` at each step of the trial that broke the run in `out`, up to where it broke.

    The model may have been edited since, to print what it does or to try a remedy. Of a long trial, the last 256 MB.
    """
    check_is_model(model)
    store = Store(out)
    manifest, broken = store.manifest(), store.broken()
    if broken is None:
        raise InputError(f"No trial broke the run in {store.path}. For the paths that reached B, use `farm paths`.")
    run = manifest if isinstance(manifest, RunManifest) else None
    model, _ = model.ready(bool(run and run.design.clocked), run.verdict.fit if run and run.verdict else None)
    if broken["state"].shape[1:] != model.start.shape:
        raise InputError(f"The run in {store.path} had states of another shape. Give the model that it ran.")
    steps = broken["steps"].reshape(1)
    skip = np.maximum(0, steps - _MOST_BYTES // model.state_size)
    course = run.design.course if broken["walker"] and run else None
    with model_errors():
        frames = model.trace(broken["state"], broken["key"].astype(np.uint64).reshape(1), steps, skip, course)
        order = model.order(frames.state)
    states = unpacked_states(model.plain(frames.state), model.classes)
    dims = ("step", *(f"state_{axis}" for axis in range(states.ndim - 1)))
    variables = {"state": (dims, states), "order": ("step", order), "time": ("step", frames.time)}
    return xr.Dataset(variables, {"step": np.arange(skip[0], steps[0] + 1)})
