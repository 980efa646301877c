"""`farm.open`. It reads data only, and runs no code from the store."""

import os

import xarray as xr

from farm.errors import NoPathError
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
