"""Lets a formula written for NumPy, with the stage as its last axis, take DataArrays too, without importing xarray."""

import functools
import inspect
import sys
from collections.abc import Callable
from typing import Any, ParamSpec

import numpy as np

Arguments = ParamSpec("Arguments")

_PER_STAGE = "p", "trials", "landscape_variance", "trial_cost", "success_steps", "failure_steps"
_ALONG = dict.fromkeys(_PER_STAGE, "stage") | {"interfaces": "interface"}


def _apply_to_data_arrays(formula: Callable[..., Any], given: dict[str, Any], returns: tuple[str, ...]) -> Any:
    """Call a NumPy formula on arguments of which some are DataArrays, and label what it returns."""
    xr = sys.modules["xarray"]
    arrays = {name: value for name, value in given.items() if isinstance(value, xr.DataArray)}
    core = {name: [_ALONG[name]] if _ALONG.get(name) in value.dims else [] for name, value in arrays.items()}

    def plain(*values: Any) -> Any:
        # What could vary by stage and does not is the same at every stage.
        unlabelled = (
            np.asarray(value)[..., None] if name in _ALONG and not core[name] else np.asarray(value)
            for name, value in zip(arrays, values, strict=True)
        )
        return formula(**given | dict(zip(arrays, unlabelled, strict=True)))

    unnamed = (value.rename(None) for value in arrays.values())
    outputs = [[dimension] if dimension else [] for dimension in returns]
    return xr.apply_ufunc(
        plain, *unnamed, input_core_dims=list(core.values()), output_core_dims=outputs, dask="allowed", keep_attrs=False
    )


def broadcasts(*returns: str) -> Callable[[Callable[Arguments, Any]], Callable[Arguments, Any]]:
    """Let a formula take DataArrays. `returns` has the dimension that each result keeps: "stage", or "" for none."""

    def decorate(formula: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
        signature = inspect.signature(formula)

        @functools.wraps(formula)
        def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
            labelled = getattr(sys.modules.get("xarray"), "DataArray", ())
            with np.errstate(all="ignore"):
                if any(isinstance(value, labelled) for value in (*args, *kwargs.values())):
                    return _apply_to_data_arrays(formula, signature.bind(*args, **kwargs).arguments, returns)
                return formula(*args, **kwargs)

        return wrapped

    return decorate
