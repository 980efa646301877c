"""`farm.open` and `farm.learned_order`. They read data only, and run no code from the store."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from farm.arrays import Array
from farm.errors import InputError, NoPathError
from farm.models.learned import INPUTS
from farm.results.result import result_of
from farm.store.store import Store


def open(path: str | os.PathLike[str]) -> xr.Dataset:
    """The result in a store, as `farm.run` or `farm.study` returned it; if unfinished, of the blocks done so far."""
    return result_of(Store(path))


def raise_if_no_path(result: xr.Dataset) -> None:
    if result.attrs["complete"] and result.rate.isnull().all():
        error = NoPathError(result.attrs["warnings"][0])
        error.result = result
        raise error


def learned_order(path: str | os.PathLike[str]) -> Callable[..., Array]:
    """The λ that the run in a store learned, as a function of an array with a row of features for each state.

    It is about the logarithm of the chance of reaching B, and takes the values of the result's `interfaces`. If the
    run learned from the time too, give that as `time=`, one number or one for each row, or as a last column.
    """
    verdict = Store(path).run_manifest().verdict
    if not (verdict and (fit := verdict.fit)):
        raise InputError(f"The run in {path} has not learned an order parameter. Run it with learn = true.")
    timed = any(fit.projection[: 2 * INPUTS])

    def order(features: Any, time: Any = None) -> Array:
        rows = np.asarray(features, float)
        rows = rows[..., None] if fit.features == 1 and rows.ndim < 2 else rows
        if timed and time is None and rows.shape[-1:] == (fit.features + 1,):
            rows, time = rows[..., :-1], rows[..., -1]
        if rows.shape[-1:] != (fit.features,) or (timed and time is None):
            raise InputError(
                f"Give rows of {fit.features} features{', and `time`' * timed}; the shape is {rows.shape}."
            )
        times = np.broadcast_to(0.0 if time is None else time, rows.shape[:-1]).ravel()
        return fit(rows.reshape(-1, fit.features), times).reshape(rows.shape[:-1])

    return order
