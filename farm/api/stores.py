"""`farm.open`, `farm.learned_order` and `farm.slim`. They need no model, and run no code from the store."""

import dataclasses
import errno
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from farm.arrays import Array
from farm.errors import FarmError, InputError, NoPathError
from farm.results.result import result_of
from farm.runtime.jobs import earlier
from farm.store import superseded as set_aside
from farm.store.jobs import JobFiles
from farm.store.lock import is_live
from farm.store.manifest import MatrixManifest, RunManifest
from farm.store.store import Store


def open(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read the result of a run or a study from its store. The model is not needed, and nothing is computed anew.

    Args:
        path: The folder that was given as `out`. The run may be unfinished, or still going.

    Returns:
        The Dataset that `farm.run` or `farm.study` returned. If the run is unfinished, the numbers are those of the
        blocks done so far, and the attribute `complete` is False.

    Example:
        >>> first = farm.run(farm.maier_stein(), interfaces=[-0.7, -0.3, 0.7], trials=10, seed=1, out="run.zarr")
        >>> again = farm.open("run.zarr")
        >>> again.complete, float(again.rate) == float(first.rate)
        (True, True)
    """
    return result_of(Store(path))


def raise_if_no_path(result: xr.Dataset) -> None:
    if result.attrs["complete"] and result.rate.isnull().all():
        error = NoPathError(result.attrs["warnings"][0])
        error.result = result
        raise error


def learned_order(path: str | os.PathLike[str]) -> Callable[..., Array]:
    """Get the order parameter λ that a run learned, as a function that you can call.

    This λ is about the logarithm of the chance of reaching B. The result's `interfaces` are values of it.

    Args:
        path: The store of a run that learned its λ.

    Returns:
        A function that takes an array with a row of features for each state, and returns λ for each row. If the run
        learned from the time too, give that as `time=`, either one number or one for each row, or as a last column.

    Example:
        >>> model = farm.maier_stein(in_a="x < -0.7", in_b="x >= 0.7")
        >>> result = farm.run(model, learn=True, error=0.2, seed=1, out="run.zarr")
        >>> order = farm.learned_order("run.zarr")
        >>> near_a, near_b = order([[-0.6, 0.0], [0.4, 0.0]])
        >>> print(near_a < near_b)
        True
    """
    manifest = Store(path).run_manifest()
    verdict = manifest.verdict
    if not (verdict and (fit := verdict.fit or verdict.unused_fit)):
        raise InputError(f"The run in {path} has not learned an order parameter. Run it with learn = true.")
    if manifest.groups and manifest.groups[-1].fit:
        fit = manifest.groups[-1].fit
    timed = fit.uses_time

    def order(features: Any, time: Any = None) -> Array:
        rows = np.asarray(features, float)
        rows = rows[..., None] if fit.features == 1 and rows.ndim < 2 else rows
        if fit.forcing and rows.shape[-1:] == (fit.features - 1,):
            rows = np.concatenate([rows, 0 * rows[..., :1]], axis=-1)  # nothing is being proposed
        if timed and time is None and rows.shape[-1:] == (fit.features + 1,):
            rows, time = rows[..., :-1], rows[..., -1]
        if rows.shape[-1:] != (fit.features,) or (timed and time is None):
            and_time = ", and `time`" if timed else ""
            raise InputError(f"Give rows of {fit.features} features{and_time}; the shape is {rows.shape}.")
        times = np.broadcast_to(0.0 if time is None else time, rows.shape[:-1]).ravel()
        return fit(rows.reshape(-1, fit.features), times).reshape(rows.shape[:-1])

    return order


def _slim_run(store: Store) -> None:
    """Record that one run keeps only tallies from now on, and delete the states that it no longer needs."""
    set_aside.delete(store)
    with store.editing() as manifest:
        manifest.slim, manifest.design = True, dataclasses.replace(manifest.design, keep="tallies")
        manifest.groups = [
            dataclasses.replace(group, design=dataclasses.replace(group.design, keep="tallies"))
            for group in manifest.groups
        ]
    for unit in manifest.units:
        store.unit(unit).drop_states()
    if manifest.complete:
        store.part("warming").folder.remove()


def _slim_runs(store: Store, runs: list[Store], complete: bool) -> None:
    """Claim a store, slim its runs, and write its result again."""
    with store.claim() as claim:
        for run in runs:
            _slim_run(run)
        if complete:
            store.write_result(result_of(store))
        else:
            claim.outcome = "stopped"


def slim(path: str | os.PathLike[str], *, superseded: bool = False) -> None:
    """Delete the stored states of a run or a study, to free disk space. This cannot be undone.

    The result stays as it is, but paths can no longer be traced. An unfinished run resumes with the command that began
    it. From then on it drops its states as it goes, as with `keep="tallies"`.

    Args:
        path: The store of the run or the study. Nothing may be running in it.
        superseded: True deletes only the work that revisions have set aside, and leaves the run's paths.

    Example:
        >>> result = farm.run(farm.maier_stein(), interfaces=[-0.7, -0.3, 0.7], trials=10, seed=1, out="run.zarr")
        >>> farm.slim("run.zarr")
        >>> float(farm.open("run.zarr").rate) == float(result.rate)
        True
    """
    store = Store(path)
    manifest = store.manifest()
    earlier.check_none_at_work(JobFiles(store))
    if isinstance(manifest, MatrixManifest):
        # The others have yet to give the starts of the states that they lead to.
        runs = [
            run
            for each in manifest.exits
            if (run := store.run(each.name)).states("arrivals") is not None or manifest.complete
        ]
    else:
        runs = [store] if isinstance(manifest, RunManifest) else list(map(store.run, manifest.study.runs))
    runs = [run for run in runs if run.existing()]
    if superseded:
        with store.claim() as claim:
            for run in runs:
                set_aside.delete(run)
            claim.outcome = "complete" if manifest.complete else "stopped"
        return
    try:
        _slim_runs(store, runs, manifest.complete)
    except FarmError as error:
        # On a full disk, not even the claim or the manifest can be written.
        if getattr(error.__context__, "errno", None) not in (errno.ENOSPC, errno.EDQUOT) or is_live(store.driver()):
            raise
        for run in runs:
            for unit in run.run_manifest().units:
                run.unit(unit).make_room()
        _slim_runs(store, runs, manifest.complete)
