"""What the report on a rate matrix shows."""

from typing import Any

import numpy as np

from farm.notices import Notice
from farm.plots import panels
from farm.results.digits import verdict_on
from farm.results.matrix_tables import pair_rows, population_rows, route_rows
from farm.results.result import result_of
from farm.store.manifest import MatrixManifest
from farm.store.store import Store
from farm.version import VERSION


def matrix_contents(store: Store, manifest: MatrixManifest) -> dict[str, Any]:
    """Gather the values that the template matrix.html shows."""
    result, names = result_of(store), manifest.states
    warnings = list(map(Notice, result.warning_codes, result.warnings))
    regions = ({"region": formula or "a function"} for formula in manifest.formulas)
    runs = [
        {"from": names[source], "to": names[target], "folder": f"runs/{result.run_name.values[source, target]}"}
        for source, target in np.argwhere(result.run_name.values != "")
    ]
    return {
        "steps": int(result.steps),
        "seed": result.seed,
        "reliable": result.reliable,
        "verdict": verdict_on(result.reliable),
        "doubts": [each.text for each in warnings if each.is_doubt],
        "warnings": [each.text for each in warnings if not each.is_doubt],
        "graph": panels.graph_panel(result),
        "states": [row | region for row, region in zip(population_rows(result, typeset=True), regions, strict=True)],
        "pairs": pair_rows(result, typeset=True),
        "routes": route_rows(result),
        "runs": runs,
        "version": VERSION,
    }
