"""A report's table of the stages, and what its columns mean."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from farm.errors import Damaged
from farm.methods.table import METHODS
from farm.records.design import Design
from farm.reports.words import measured, whole
from farm.results.digits import number, stage_name
from farm.store.manifest import RunManifest
from farm.store.store import Store


def _stage_row(design: Design, stage: int, p: str, trials: Any, successes: Any) -> dict[str, str]:
    gap = stage_name(design.interfaces, stage).replace("-", "−")
    gap = gap.replace("A", "start") if design.without_a else gap
    began, passed = ("trials", "successes") if METHODS[design.method].fires_trials else ("began", "got through")
    levels = "learned λ" if design.learned else "λ"
    return {"stage": str(stage), levels: gap, "probability": p, began: whole(trials), passed: whole(successes)}


def _legend(design: Design, with_given_order: bool) -> str:
    """Explain the columns of the table of stages."""
    method = METHODS[design.method]
    text = "A stage goes from one interface to the next, and its probability is that of getting there. "
    text += method.legend
    if design.pruning and method.fires_trials:
        text += "A success that was spared by pruning counts for those that were not. "
    if design.speed:
        text += "The interfaces move towards B, and the table has their values at the deadline. "
    text += "The families are those that reach the end of the stage."
    return f"{text} The given λ is its mean on the paths at the start of the stage." if with_given_order else text


def stages(result: xr.Dataset, design: Design) -> dict[str, Any]:
    with_given_order = design.learned and bool(result.given_order.notnull().any())
    columns = zip(*(result[name].values for name in ("fired", "successes", "p", "p_error")), strict=True)
    rows = [
        _stage_row(design, stage, measured(p, error), trials, successes)
        | {"families": whole(result.families.values[stage + 1])}
        | ({"given λ": number(result.given_order[stage], ".3g").replace("-", "−")} if with_given_order else {})
        for stage, (trials, successes, p, error) in enumerate(columns)
    ]
    return {"stages": rows, "stages_legend": _legend(design, with_given_order)}


def stages_so_far(store: Store, manifest: RunManifest) -> Iterator[dict[str, str]]:
    """Yield a row for each FFS stage that the first unit has finished."""
    for unit in manifest.units[:1]:
        for stage in range(manifest.design.stages):
            try:
                batches = store.unit(unit).interface(stage + 1).batches()
                trials, successes = np.sum([batch["family_tally"].sum(axis=(0, 1, 2)) for batch in batches], axis=0)
            except Damaged:
                return
            yield _stage_row(manifest.design, stage, measured(successes / max(trials, 1)), trials, successes)
