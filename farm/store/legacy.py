"""All that is known of earlier store formats, which are read into today's records. Formats 1 and 3 were released.

Nothing is rewritten until a run is resumed or slimmed. Its manifest then takes today's format, and new files lie beside
the old. The code here describes what released versions did, so it must never be tuned.
"""

import dataclasses
import itertools
import math
import re
import string
from typing import TYPE_CHECKING, Any

import numpy as np

from farm.arrays import Tallies
from farm.notices import Notice, registry
from farm.records import BlockGroup, Calibration, Design, Schedule, Unit
from farm.store import groups
from farm.store.batches import Batch
from farm.store.folder import Folder
from farm.store.manifest import RunManifest

if TYPE_CHECKING:
    from farm.models.base import Model

_UNRECORDED_PARTS = ("further files", "Python forces")
"""Parts of a model that format 1 left out of its fingerprint."""
_LATER_PARTS = ("also ",)
"""How the names of those begin that format 3 left out too. Its fingerprints have no "contents"."""


def _notice(text: str, doubt: bool) -> Notice:
    """Find the code of a warning that was stored as a sentence. It stays as severe as it was."""
    for code, kind in registry().items():
        fixed = [part for part, *_ in string.Formatter().parse(kind.text)]
        if any(fixed) and (kind.severity == "doubt") == doubt and re.match(".*".join(map(re.escape, fixed)), text):
            return Notice(code, text)
    if "so λ was learned" in text:
        return Notice("order_replaced", text)
    return Notice("earlier_doubt" if doubt else "earlier_note", text)


def _fit(stored: dict[str, Any]) -> dict[str, Any]:
    """Convert a learned λ of format 3, whose layers each read only the one before. It gives the same bits."""
    layers, weights, rest = (6, 16, 8, 1), list[float](), np.array(stored["weights"])
    for number, (reads, units) in enumerate(itertools.pairwise(layers)):
        own, rest = rest[: units * (reads + 1)].reshape(units, reads + 1).T, rest[units * (reads + 1) :]
        # Weights of 0 stand for the sum of squares, which follows the inputs, and for the layers that were not read.
        unread = np.zeros((1 + sum(layers[:number]), units))
        weights += np.vstack([unread, own] if number else [own[:-1], unread, own[-1:]]).ravel().tolist()
    return stored | {"layers": layers, "weights": weights}


def upgraded(attributes: dict[str, Any]) -> dict[str, Any]:
    """Convert the root's attributes from any earlier format to today's."""
    new = {name: value for name, value in attributes.items() if value is not None}
    if "study" in new:
        return new
    # Format 1 had no "rules". Its kernels matter only if it has begun a block, whose paths they replay.
    new["design"] = new["design"] | {"first_kernels": new["design"].get("rules", 1) == 1 and bool(new.get("units"))}
    # Blocks had the same schedule if they had the same points, except that block 0 could have warm walkers.
    alike = itertools.groupby(new.get("units", ()), lambda unit: (unit[0] == 0, unit[2]))
    new["groups"] = [{"first": next(units)[0], "design": new["design"], "schedule": None} for _, units in alike]
    notices = [_notice(text, text in new.get("doubts", ())) for text in new.get("notes", ())]
    # Format 1 kept the shortfall among the notes.
    new["notes"] = [each for each in notices if each.code != "budget_spent"]
    new["shortfall"] = [each for each in notices if each.code == "budget_spent"]
    if attributes.get("shortfall"):
        # Format 3 joined two warnings into one text.
        texts = re.split(" (?=The run took)", attributes["shortfall"])
        new["shortfall"] = [_notice(text, doubt=False) for text in texts]
    if fit := new.get("verdict", {}).get("fit"):
        new["verdict"] = new["verdict"] | {"fit": _fit(fit)}
    if speed := new.get("speed"):
        new["speed"] = speed | {"step_cost": "high" if speed["costly"] else "tiny" if speed["lanes"] > 1 else "low"}
    return new


def free_settings(recorded: dict[str, Any], asked: dict[str, Any]) -> set[str]:
    """Name the settings that may differ from their defaults on resuming, since the store's version lacked them."""
    return {"learn"} if "learn" not in recorded and asked["learn"] is not True else set()


def comparable(recorded: dict[str, Any], present: dict[str, Any]) -> dict[str, Any]:
    """Leave out of a model's `present` fingerprint any parts that the `recorded` one could not have had."""
    lacking: tuple[str, ...] = () if "contents" in recorded else _LATER_PARTS
    if lacking and not any(name.startswith(_UNRECORDED_PARTS) for name in recorded["parts"]):
        lacking += _UNRECORDED_PARTS
    return present | {
        kind: {name: text for name, text in present[kind].items() if not name.startswith(lacking)}
        for kind in ("parts", "sources")
    }


def completed_summary(summary: Tallies) -> Tallies:
    """Add the columns that format 1 lacked. It had no pruning and no warm walkers, and did not sum fourth powers."""
    lacking = {
        "twins": np.zeros_like(summary["trials"]),
        "inherited": np.zeros_like(summary["walkers"]),
        "arrival_fourths": np.full(len(summary["walkers"]), np.nan),
    }
    return lacking | summary


def batch_groups(stage: Folder) -> list[str]:
    """Name the batches of a stage that are Zarr groups of their own, as all were in format 1."""
    return [name for name in stage.children() if name.startswith("batch_")]


def batch_group(stage: Folder, name: str) -> Batch | None:
    """Read one of the `batch_groups`, if it is there."""
    return groups.read(stage.path / name) if (stage.path / name).is_dir() else None


def check_batch_group(stage: Folder, name: str) -> None:
    """Raise Damaged if one of the `batch_groups` is there, and its metadata are not sound."""
    if (stage.path / name).is_dir():
        groups.check_metadata(stage.path / name)


def with_schedules(manifest: RunManifest, model: "Model", fires_trials: bool) -> list[BlockGroup]:
    """Return the manifest's groups with their schedules, which earlier formats worked out anew at every start."""
    calibration = (manifest.verdict and manifest.verdict.calibration) or manifest.calibration
    if calibration is None or all(group.schedule for group in manifest.groups):
        return manifest.groups
    if manifest.plan:
        calibration = dataclasses.replace(calibration, interval=calibration.interval / manifest.plan.passing)
    units = {unit.first: unit for unit in manifest.units}
    return [
        dataclasses.replace(
            group, schedule=_schedule(model, group.design, calibration, units[group.first], fires_trials)
        )
        for group in manifest.groups
    ]


def _schedule(model: "Model", design: Design, basin: Calibration, unit: Unit, fires_trials: bool) -> Schedule:
    """Work out a unit's schedule as formats 1 to 3 did."""
    costly, lanes, starts, interval = model.step_cost == "high", model.lanes, len(model.starts), basin.interval
    needed = unit.points * design.stride
    total = (needed + 2 * math.sqrt(needed)) * interval

    def crowd(wanted: float) -> int:
        most = min(max(2**28 // model.state_size, 32), 4096 if costly else 2**16)
        count = min(max(math.ceil(wanted), 16 if costly else 32), most)
        return count if count <= 1024 else round(count / 1024) * 1024

    def longest(interval: float) -> int:
        return min(2**22, max(1, int(2**25 * interval / (lanes * (model.state_size + 32)))))

    if design.deadline:
        brief = design.without_a and fires_trials
        interval, length = (1.0, 1) if brief else (interval, basin.episode)
        episodes = needed if brief else total / length
        walkers, parts = design.walkers or crowd(episodes), 1 if design.time_step and not costly else 8
        window = min(design.window or min(math.ceil(length / parts), longest(interval)), length)
        planned = math.ceil(length / window) * (math.ceil(episodes / walkers) - 1) + 1
        sharing = 1 if design.walkers else max(1, walkers // 1024)
        return Schedule(walkers, (), planned, window, window, 1, needed, interval, starts, sharing, brief)

    fewest, most = (lanes, 1024) if lanes > 1 else (8 if costly else 16, 256)
    walkers = min(max(int(total / (8 * max(basin.equilibration, 1))) // lanes * lanes, fewest), most)
    if design.period:
        partial = design.time_step and total / walkers < basin.cycle
        walkers = crowd(max(walkers, total / (2 * max(basin.equilibration, 1)) if partial else 0))
    if starts > 1 and max(starts, walkers) <= 1024:
        walkers = min(math.ceil(walkers / starts), 1024 // starts) * starts
    inherited = 0
    if unit.first == 0 and basin.rounds:
        warm, walked = basin.rounds[-1][0], sum(steps for _, steps in basin.rounds)
        if design.equilibration is not None and design.equilibration <= walked:
            walkers = max(walkers, warm)
        elif design.walkers or walkers <= 2 * warm:
            walkers, inherited = warm, walked
    walkers = design.walkers or walkers
    length = math.ceil(total / walkers)
    if design.period and (length > basin.cycle or not design.time_step):
        length = math.ceil(length / basin.cycle) * basin.cycle
    steps = design.equilibration
    if steps is None:
        steps = max(basin.equilibration, length // 25, inherited + inherited // 8)
    taking_over = (1,) if inherited else ()
    steps -= inherited + len(taking_over)
    short = costly and (not design.warm_walkers or design.keep == "frames")
    windows = 16 if costly or walkers < 32 else 2 if lanes > 1 else 4
    windows = 4 if design.warm_walkers and not short else windows
    window = design.window or min(math.ceil(length / windows), longest(interval))
    planned = math.ceil(length / window)
    parts = math.ceil(steps / (design.window or (max(window, steps // 8) if short else 2**22)))
    thrown_away = taking_over + tuple((steps + part) // parts for part in range(parts))
    independent = 2 * length // (basin.equilibration if lanes > 1 else basin.decorrelation_steps)
    segments = max(1, min(math.ceil(32 / walkers), planned, independent)) if basin.relaxed and not design.period else 1
    extra, sharing = min(window, math.ceil(length / 8)), 1 if design.walkers else max(1, walkers // 1024)
    return Schedule(
        walkers, thrown_away, planned, window, extra, segments, needed, interval, starts, sharing, False, inherited
    )
