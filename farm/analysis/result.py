"""A store's result, as plain values and as a Dataset."""

from typing import TYPE_CHECKING, Any

import numpy as np

from farm.analysis.advice import warnings_for
from farm.analysis.datasets import BOUNDS, described
from farm.analysis.estimates import estimate, steps_of
from farm.analysis.prediction import predict, too_hopeful
from farm.analysis.sweep import study_result
from farm.analysis.variables import VARIABLES
from farm.errors import InputError
from farm.store import studies
from farm.store.store import Store

if TYPE_CHECKING:
    import xarray as xr


def values_of(store: Store) -> dict[str, Any]:
    """The variables and attributes that the finished blocks give. A run with none has only NaN."""
    manifest = store.manifest()
    if studies.record_of(manifest):
        raise InputError(f"{store.path} holds a study. Give one of its runs: each is a store in its folder `runs`.")
    design, summary = manifest["design"], store.summary(manifest)
    planned = sum(blocks for _, blocks, _ in manifest.get("units", ()))
    finished = len(summary.get("number", ()))
    sizes = {"interface": len(design["interfaces"]), "stage": len(design["interfaces"]) - 1, "bound": 2, "block": 0}
    found: dict[str, Any] = {each.name: np.full([sizes[dim] for dim in each.dims], np.nan) for each in VARIABLES}
    found["interfaces"] = np.array(design["interfaces"], dtype=float)
    if design["trials"]:
        found["trials"] = np.array(design["trials"], dtype=float)
    found["steps"] = sum(manifest.get("preparation_steps", {}).values())
    warnings = list(manifest.get("notes", ()))
    if summary:
        found |= estimate(summary)
        found |= predict(found, summary, design)
        found["steps"] += steps_of(summary)
        warnings = [*warnings_for(found, summary, design["method"]), *too_hopeful(found, design["method"]), *warnings]
    complete = bool(manifest.get("complete")) and finished == planned
    if not complete:
        warnings.insert(0, f"The run is not complete: {finished} of its {planned or 'planned'} blocks have finished.")
    return found | {
        "block": summary.get("number", np.zeros(0, np.int64)),
        "method": design["method"],
        "basin": design["basin"],
        "seed": design["seed"],
        "complete": complete,
        "warnings": warnings,
    }


def result_of(store: Store) -> "xr.Dataset":
    import xarray as xr

    manifest = store.manifest()
    if record := studies.record_of(manifest):
        runs = (studies.begun_run(store, name) for name in record["runs"])
        return study_result(manifest, record, [values_of(run) if run else None for run in runs])
    found = values_of(store)
    variables = described({name: (dims, found[name], meaning) for name, dims, meaning in VARIABLES})
    stages = len(found["interfaces"]) - 1
    coordinates = {"interface": np.arange(stages + 1), "stage": np.arange(stages), "block": found["block"]}
    attributes = {name: found[name] for name in ("method", "basin", "seed", "complete", "warnings")}
    return xr.Dataset(variables, coordinates | {"bound": BOUNDS}, attributes)
