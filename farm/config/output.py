"""Writes workflow files: one that repeats a run, or the one that a plan recommends."""

import math
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import tomli_w

from farm.adaptation.tuning import BLOCK_TRIALS
from farm.errors import InputError
from farm.methods.table import METHODS

if TYPE_CHECKING:
    import xarray as xr


def _without_none(value: Any) -> Any:
    return (
        {key: _without_none(item) for key, item in value.items() if item is not None}
        if isinstance(value, dict)
        else value
    )


def as_toml(seed: int, model: dict[str, Any], sampling: dict[str, Any]) -> str:
    text = tomli_w.dumps(_without_none({"seed": seed, "model": model, "sampling": sampling}))
    # tomli_w gives each number of a list a line of its own.
    return re.sub(r"\[\n((?: +[-+\d.e]+,\n)+) *\]", lambda match: f"[{' '.join(match[1].split())[:-1]}]", text)


def _rebased(value: Any, old: Path, new: Path) -> Any:
    """Rewrite a [model] value that names a file in the folder `old`, so that it is found from the folder `new`."""
    if isinstance(value, list):
        return [_rebased(item, old, new) for item in value]
    file, colon, name = value.rpartition(":") if isinstance(value, str) and ".py:" in value else (value, "", "")
    if not (isinstance(file, str) and os.path.isfile(old / file)) or os.path.isabs(file):
        return value
    return Path(os.path.relpath(old / file, new)).as_posix() + colon + name


def write_plan(plan: "xr.Dataset", keys: dict[str, Any], model: dict[str, Any], folder: Path, path: Path) -> None:
    """Write the recommended plan as a workflow. `keys` and `model` are those of its source, which is in `folder`."""
    row = plan.sel(scheme=plan.recommended)
    interfaces, trials = (row[name].dropna(row[name].dims[0]).values.tolist() for name in ("interfaces", "trials"))
    blocks = math.ceil(float(row.points) * max(keys.get("stride") or 1, *trials) / BLOCK_TRIALS)
    chosen = {"method": plan.recommended, "interfaces": interfaces, "points": math.ceil(float(row.points) / blocks)}
    chosen |= {"blocks": blocks} | ({"trials": trials} if METHODS[plan.recommended].fires_trials else {})
    # Beside `points`, a `prune = true` that was left in would prune although the plan does not.
    chosen["prune"] = None
    if row.prune.any():
        going_down = (row.prune.values[stage, :stage][::-1] for stage in range(len(trials)))
        chosen["prune"] = [np.trim_zeros(chances, "b").tolist() for chances in going_down]
    if "basin" in plan.attrs:
        chosen["basin"] = plan.basin
    if "interface_speed" in plan.attrs or plan.order_used == "learned":
        # No key gives interfaces that move or are learned, so the run's own pilot must find them again.
        chosen = {"method": plan.recommended, "error": float(f"{float(row.error):.2g}"), "points": None}
        chosen |= {"learn": True} if plan.order_used == "learned" else {}
    settled = {*chosen, "trials", "error", "budget"}
    rest = {key: value for key, value in keys.items() if key not in settled}
    model = {key: _rebased(value, folder, path.parent) for key, value in model.items()}
    header = f"# Planned for a relative error of about {float(row.error):.2g}, in about {float(row.steps):.2g} steps.\n"
    # Data that chose the settings must not enter the estimate, so the run gets another seed.
    text = header + as_toml((plan.seed + 1) % 2**63, model, chosen | rest)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None
