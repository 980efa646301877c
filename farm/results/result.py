"""A store's result, as plain values and as a Dataset."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from farm.arrays import Array
from farm.kernels.score import shown_levels
from farm.notices import Notice, more_sampling, notice, warning_attributes
from farm.records import Design, TopUp
from farm.results import nucleation
from farm.results.datasets import BOUNDS, described
from farm.results.diagnostics import missed_jumps, warnings_for
from farm.results.estimates import estimate, steps_of
from farm.results.order_check import order_values, order_warnings
from farm.results.outcomes import outcome_coordinates, outcome_variables, outcomes, too_early
from farm.results.prediction import predict, too_hopeful
from farm.results.rate_matrix import matrix_result
from farm.results.so_far import SoFar, pilot_so_far
from farm.results.sweep import study_result
from farm.results.variables import BOX_VARIABLES, VARIABLES
from farm.store import studies
from farm.store.manifest import MatrixManifest, RunManifest, StudyManifest
from farm.store.store import Store


def _trials_by_block(manifest: RunManifest, numbers: Array) -> Array:
    """List the trials per point of these blocks, as (block, stage)."""
    groups = np.searchsorted([group.first for group in manifest.groups], numbers, "right") - 1
    return np.asarray(np.array([group.design.trials for group in manifest.groups], float)[groups])


def _allow_for_top_ups(values: dict[str, Any], top_ups: list[TopUp]) -> list[Notice]:
    """Widen the rate's interval, since trials were added to stages whose outcome the user had seen.

    A choice by that outcome shifts it by up to about one of its errors, and it has only its share of the stage now.
    """
    grown = [each for each in top_ups if values["fired"][each.stage] > each.trials]
    if not (grown and values["rate"] > 0):
        return []
    shifts = [each.trials / values["fired"][each.stage] / np.sqrt(each.successes + 1) for each in grown]
    values["rate_interval"] = values["rate_interval"] * np.exp(np.array([-1, 1]) * sum(shifts))
    largest = grown[int(np.argmax(shifts))]
    return [notice("topped_up", stage=largest.stage, successes=largest.successes, share=np.expm1(sum(shifts)))]


def _before_any_block(store: Store, manifest: RunManifest) -> tuple[Design, dict[str, Any], str] | None:
    """Read what a run without a finished block has measured: its design, some variables, and a phrase on those."""
    design = manifest.design
    if so_far := SoFar.of(store, manifest):
        return design, so_far.values(), f"it has reached interface {so_far.stages}, and has no rate yet"
    if pilot := pilot_so_far(store, manifest):
        design = dataclasses.replace(design, interfaces=pilot[0], trials=())
        return design, pilot[1], "these stages are its pilot's, which do not count towards the rate"
    return None


def values_of(store: Store) -> dict[str, Any]:
    """Compute a run's variables and attributes from its finished blocks. A run with none has its stages so far."""
    manifest = store.run_manifest()
    design, summary, planned = manifest.design, store.summary(manifest), manifest.blocks
    finished = len(summary.get("number", ()))
    progress = f"{finished} of its {planned or 'planned'} blocks have finished"
    partial: dict[str, Any] = {}
    if not summary and (found := _before_any_block(store, manifest)):
        design, partial, progress = found
    sizes = {"interface": len(design.interfaces), "stage": design.stages, "bound": 2, "block": 0}
    variables, coordinates = [*VARIABLES, *outcome_variables(design)], outcome_coordinates(design)
    sizes |= {name: len(labels) for name, labels in coordinates.items()}
    values: dict[str, Any] = {name: np.full([sizes[dim] for dim in dims], np.nan) for name, dims, _ in variables}
    values["interfaces"] = shown_levels(design.interfaces)
    if design.trials:
        values["trials"] = np.array(design.trials, dtype=float)
    values["steps"] = manifest.preparation
    values |= order_values(manifest)
    if len(values["given_order"]) != len(design.interfaces):
        values["given_order"] = values["interfaces"] * (np.nan if design.learned else 1.0)
    values |= partial | {"steps": values["steps"] + partial.get("steps", 0)}
    warnings = [*manifest.notes, *manifest.shortfall]
    if summary:
        values |= estimate(summary) | {"more": more_sampling(manifest.settings)}
        values |= predict(values, summary, design, _trials_by_block(manifest, summary["number"]))
        warnings += _allow_for_top_ups(values, manifest.top_ups)
        values["steps"] += steps_of(summary)
        values |= outcomes(values, summary, design)
        checked = bool(manifest.verdict and manifest.verdict.rarity and not design.learned)
        warnings = [
            *warnings_for(values, summary, design),
            *missed_jumps(values, summary, design, manifest.evidence),
            *values.get("outcome_warnings", ()),
            *too_early(values, manifest.settings.get("times")),
            *order_warnings(values, manifest),
            *too_hopeful(values, design, checked),
            *warnings,
        ]
    if (calibration := manifest.calibration) and design.steady:
        in_box = nucleation.rates_in_box(values, calibration, manifest.boxes)
        variables += [each for each in BOX_VARIABLES if each.name in in_box]
        values |= in_box
        warnings += nucleation.crowding(values, calibration)
    complete = manifest.complete and finished == planned
    if not complete:
        warnings.insert(0, notice("incomplete", progress=progress))
    return values | {
        "block": summary.get("number", np.zeros(0, np.int64)),
        "method": design.method,
        "variables": variables,
        "coordinates": coordinates,
        "question": {name: value for name in ("deadline", "period", "from_start") if (value := getattr(design, name))},
        "basin": float(shown_levels([design.basin])[0]),
        "seed": design.seed,
        "complete": complete,
        "design": design,
        "reliable": bool(summary) and not any(warning.is_doubt for warning in warnings),
        "warnings": warnings,
    }


def exit_values(store: Store, manifest: MatrixManifest) -> dict[str, dict[str, Any]]:
    """Compute the values of those runs of a rate matrix that have begun, by name."""
    return {each.name: values_of(run) for each in manifest.exits if (run := studies.begun_run(store, each.name))}


def result_of(store: Store) -> xr.Dataset:
    manifest = store.manifest()
    if isinstance(manifest, MatrixManifest):
        return matrix_result(manifest, exit_values(store, manifest))
    if isinstance(manifest, StudyManifest):
        runs = (studies.begun_run(store, name) for name in manifest.study.runs)
        return study_result(manifest, [values_of(run) if run else None for run in runs])
    values = values_of(store)
    variables = described({name: (dims, values[name], meaning) for name, dims, meaning in values["variables"]})
    stages = len(values["interfaces"]) - 1
    coordinates = {"interface": np.arange(stages + 1), "stage": np.arange(stages), "block": values["block"]}
    names = "reliable", "method", "basin", "seed", "complete", "order_used", "order_check"
    attributes = {name: values[name] for name in names} | warning_attributes(values["warnings"]) | values["question"]
    if "order_is_count" in values:
        attributes["order_is_count"] = values["order_is_count"]
    return xr.Dataset(variables, coordinates | {"bound": BOUNDS} | values["coordinates"], attributes)
