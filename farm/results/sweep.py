"""The results of a study's runs as one Dataset, with a dimension for each key that was swept."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from farm.notices import Notice, notice, warning_attributes
from farm.results.datasets import BOUNDS
from farm.results.variables import STUDY_VARIABLES, VARIABLES
from farm.store.manifest import StudyManifest

TAKEN = {
    *(each.name for each in (*VARIABLES, *STUDY_VARIABLES)),
    *("interface", "stage", "block", "bound", "method", "seed", "complete", "warnings", "warning_codes"),
    *("drop", "indexers", "tolerance"),  # arguments of `sel`
}
"""The names that a swept key's dimension cannot have."""


def label(point: Iterable[tuple[str, Any]]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in point)


def _warnings(manifest: StudyManifest, runs: list[dict[str, Any] | None]) -> list[Notice]:
    """Collect the warnings of all runs, each prefixed with the values of its run."""
    warnings, axes = [], dict(manifest.study.axes)
    for values, name, run in zip(itertools.product(*axes.values()), manifest.study.runs, runs, strict=True):
        if name in manifest.failures:
            own = [Notice("no_path", manifest.failures[name])]
        else:
            # That some runs are unfinished, the study says once for all.
            own = [given for given in run["warnings"] if given.code != "incomplete"] if run else []
        warnings += [Notice(given.code, f"At {label(zip(axes, values, strict=True))}: {given.text}") for given in own]
    return warnings


def _labels(runs: list[dict[str, Any]]) -> dict[str, list[Any]]:
    """Collect the products, reactions, times and phases that any run has."""
    seen: dict[str, dict[Any, None]] = {}
    for run in runs:
        for name, values in run["coordinates"].items():
            seen.setdefault(name, {}).update(dict.fromkeys(values.tolist()))
    return {name: list(values) if name in ("product", "reaction") else sorted(values) for name, values in seen.items()}


def _stacked(
    name: str,
    dims: tuple[str, ...],
    sizes: dict[str, int],
    runs: list[dict[str, Any] | None],
    labels: dict[str, list[Any]],
) -> Any:
    """Stack one variable of all runs, with NaN where a run lacks some stages, blocks or labels."""
    values = np.full([len(runs), *(sizes[dim] for dim in dims)], np.nan)
    for row, run in enumerate(runs):
        if run and name in run:
            places = {dim: list(map(labels[dim].index, run["coordinates"][dim])) for dim in dims if dim in labels}
            places["block"], lengths = run["block"], zip(dims, np.shape(run[name]), strict=True)
            values[row, *(places.get(dim, slice(length)) for dim, length in lengths)] = run[name]
    return values


def study_result(manifest: StudyManifest, runs: list[dict[str, Any] | None]) -> xr.Dataset:
    """Make a study's Dataset from each run's values, in the manifest's order, with None for a run not begun."""
    axes, begun = dict(manifest.study.axes), [run for run in runs if run]
    interfaces = max((len(run["interfaces"]) for run in begun), default=2)
    blocks = max((int(run["block"].max(initial=-1)) + 1 for run in begun), default=0)
    sizes = {"interface": interfaces, "stage": interfaces - 1, "block": blocks, "bound": 2}
    labels = _labels(begun)
    declared = list(dict.fromkeys([*VARIABLES, *(variable for run in begun for variable in run["variables"])]))
    labelled = sizes | {name: len(values) for name, values in labels.items()}
    finished = [
        name in manifest.failures or bool(run and run["complete"])
        for name, run in zip(manifest.study.runs, runs, strict=True)
    ]
    columns = {name: _stacked(name, dims, labelled, runs, labels) for name, dims, _ in declared} | {
        "finished": np.array(finished),
        "reliable": np.array([bool(run and run["reliable"]) for run in runs]),
        "order_used": np.array([run["order_used"] if run else "" for run in runs], dtype=object),
        "run_name": np.array(manifest.study.runs, dtype=object),
        "run_seed": np.array(manifest.study.seeds, dtype=np.int64),
    }
    grid = [len(values) for values in axes.values()]
    variables = {}
    for name, dims, meaning in (*declared, *STUDY_VARIABLES):
        values = columns[name].reshape([*grid, *columns[name].shape[1:]])
        # Only some models measure a volume, so that name is not among those that a dimension cannot have.
        variables[f"measured_{name}" if name in axes else name] = (*axes, *dims), values, {"description": meaning}
    coordinates = {
        name: np.array(along, dtype=object if isinstance(along[0], str) else None)
        for name, along in (axes | labels).items()
    } | {dim: np.array(BOUNDS) if dim == "bound" else np.arange(size) for dim, size in sizes.items()}
    complete, warnings = manifest.complete and all(finished), _warnings(manifest, runs)
    if not complete:
        warnings.insert(0, notice("study_incomplete", finished=sum(finished), runs=len(runs)))
    reliable = bool(columns["reliable"].all())
    attributes = {"reliable": reliable, "seed": manifest.seed, "complete": complete, **warning_attributes(warnings)}
    if "sampling.method" not in manifest.study.keys:
        attributes["method"] = manifest.study.method
    return xr.Dataset(variables, coordinates, attributes)
