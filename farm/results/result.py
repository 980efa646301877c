"""A store's result, as plain values and as a Dataset."""

from typing import Any

import numpy as np
import xarray as xr

from farm.kernels.score import shown_levels
from farm.methods.table import METHODS
from farm.notices import notice, warning_attributes
from farm.results.datasets import BOUNDS, described
from farm.results.diagnostics import warnings_for
from farm.results.estimates import estimate, steps_of
from farm.results.order_check import order_values, order_warnings
from farm.results.outcomes import outcome_coordinates, outcome_variables, outcomes, too_early
from farm.results.prediction import predict, too_hopeful
from farm.results.sweep import study_result
from farm.results.variables import VARIABLES, VOLUME_VARIABLES
from farm.store import studies
from farm.store.manifest import StudyManifest
from farm.store.store import Store


def _per_volume(found: dict[str, Any], volume: float, error: float) -> dict[str, Any]:
    rate, relative = found["rate"], error / volume
    with np.errstate(all="ignore"):
        reach = np.log(found["rate_interval"] / rate)
        wider = rate * np.exp(np.sign(reach) * np.hypot(reach, 1.96 * relative))
    return {
        "volume": volume,
        "volume_error": error,
        "rate_per_volume": rate / volume,
        "rate_per_volume_error": np.hypot(found["rate_error"], rate * relative) / volume,
        "rate_per_volume_interval": np.where(np.isfinite(wider), wider, found["rate_interval"]) / volume,
    }


def values_of(store: Store) -> dict[str, Any]:
    """The variables and attributes that the finished blocks give. A run with none has only NaN."""
    manifest = store.run_manifest()
    design, summary, planned, method = (
        manifest.design,
        store.summary(manifest),
        manifest.blocks,
        METHODS[manifest.design.method],
    )
    finished = len(summary.get("number", ()))
    sizes = {"interface": len(design.interfaces), "stage": design.stages, "bound": 2, "block": 0}
    variables, coordinates = [*VARIABLES, *outcome_variables(design)], outcome_coordinates(design)
    sizes |= {name: len(values) for name, values in coordinates.items()}
    found: dict[str, Any] = {each.name: np.full([sizes[dim] for dim in each.dims], np.nan) for each in variables}
    found["interfaces"] = shown_levels(design.interfaces)
    if design.trials:
        found["trials"] = np.array(design.trials, dtype=float)
    found["steps"] = manifest.preparation
    found |= order_values(manifest)
    warnings = [*manifest.notes, *manifest.shortfall]
    if summary:
        found |= estimate(summary)
        found |= predict(found, summary, design)
        found["steps"] += steps_of(summary)
        found |= outcomes(found, summary, design)
        warnings = [
            *warnings_for(found, summary, design),
            *found.get("outcome_warnings", ()),
            *too_early(found, manifest.settings.get("times")),
            *order_warnings(found, manifest),
            *too_hopeful(
                found, method, checked=bool(manifest.verdict and manifest.verdict.rarity and not design.learned)
            ),
            *warnings,
        ]
    if (calibration := manifest.calibration) and calibration.volume and design.steady:
        variables += VOLUME_VARIABLES
        found |= _per_volume(found, calibration.volume, calibration.volume_error or 0.0)
    complete = manifest.complete and finished == planned
    if not complete:
        warnings.insert(
            0, notice("incomplete", progress=f"{finished} of its {planned or 'planned'} blocks have finished")
        )
    return found | {
        "block": summary.get("number", np.zeros(0, np.int64)),
        "method": design.method,
        "variables": variables,
        "coordinates": coordinates,
        "question": {name: value for name in ("deadline", "period") if (value := getattr(design, name))},
        "basin": float(shown_levels([design.basin])[0]),
        "seed": design.seed,
        "complete": complete,
        "reliable": bool(summary) and not any(each.is_doubt for each in warnings),
        "warnings": warnings,
    }


def result_of(store: Store) -> xr.Dataset:
    manifest = store.manifest()
    if isinstance(manifest, StudyManifest):
        runs = (studies.begun_run(store, name) for name in manifest.study.runs)
        return study_result(manifest, [values_of(run) if run else None for run in runs])
    found = values_of(store)
    variables = described({name: (dims, found[name], meaning) for name, dims, meaning in found["variables"]})
    stages = len(found["interfaces"]) - 1
    coordinates = {"interface": np.arange(stages + 1), "stage": np.arange(stages), "block": found["block"]}
    attributes = {
        name: found[name] for name in ("reliable", "method", "basin", "seed", "complete", "order_used", "order_check")
    }
    attributes |= warning_attributes(found["warnings"])
    return xr.Dataset(variables, coordinates | {"bound": BOUNDS} | found["coordinates"], attributes | found["question"])
