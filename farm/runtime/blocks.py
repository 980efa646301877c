"""The programs for the calibration and for a unit of blocks: the basin run, a method's stages, and the summary."""

import dataclasses
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from farm.arrays import Array
from farm.errors import NoPathError
from farm.methods import ffs
from farm.methods.basin import Basin, Schedule, schedule, walk_window, window_of
from farm.methods.branched_growth import grow_trees
from farm.methods.calibration import PARTS, Calibration, Calibrator
from farm.methods.design import Design, Tallies, Unit
from farm.methods.probing import walk_parts
from farm.methods.rosenbluth import grow_paths
from farm.methods.selection import Roots
from farm.methods.tally import PAIRS, Tally
from farm.methods.trees import Forest
from farm.runtime.progress import duration
from farm.runtime.scheduler import Program, Work
from farm.runtime.stages import Passage, Run
from farm.runtime.tasks import Done, summarise_unit
from farm.store.tables import Table
from farm.store.units import UnitFolder

_BATCH_BYTES = 2**28
"""A batch's largest array is one Zarr chunk, which a reader must hold in memory."""

_LONG_IDLE = 120.0  # seconds


def _joined(batches: list[Tallies], name: str) -> Array:
    return np.concatenate([batch[name] for batch in batches])


def calibrate(run: Run, design: Design) -> Program[Calibration]:
    folder = run.store.part("calibration")
    if known := run.store.manifest().get("calibration"):
        folder.folder.remove()
        return Calibration(**known)
    passage, judge, previous, part = Passage(run, folder), Calibrator(run.model, design), None, 0
    at_once = 1 if run.model.costly else PARTS
    while judge.result is None:
        run.progress.expect("calibration", "steps", judge.walkers * judge.length)
        steps, found = judge.length // PARTS, []
        for _ in range(PARTS // at_once):
            stage, parts = folder.window(part), range(part, part + at_once)
            method = partial(walk_parts, design=design, parts=parts, steps=steps, previous=previous)
            batches = yield from passage.through(
                stage,
                "calibration",
                judge.walkers,
                method,
                steps * at_once,
                steps=steps * at_once,
                grain=run.model.lanes,
            )
            found.append({name: _joined(batches, name) for name in batches[0] if name.startswith("walker_")})
            previous, part = Table([stage], "walker", hasty=True), parts.stop
        judge.judge({name: np.concatenate([each[name] for each in found], axis=1) for name in found[0]})
    for warning in judge.result.warnings:
        run.note(warning)
    run.record_steps("calibration", judge.result.steps, calibration=dataclasses.asdict(judge.result))
    folder.folder.remove()
    return judge.result


def workload(design: Design, unit: Unit, plan: Schedule, prefix: str = "") -> Iterator[tuple[str, str, int]]:
    """The label, unit and amount of each kind of work that a unit is planned to do."""
    walking = "brute force" if design.method == "brute_force" else "basin run"
    yield prefix + walking, "steps", unit.blocks * plan.walkers * (sum(plan.equilibration) + plan.planned * plan.window)
    if design.method == "ffs":
        for stage in range(design.stages):
            yield f"{prefix}ffs stage {stage}", "trials", unit.blocks * ffs.trials_per_block(design, unit.points, stage)
    elif design.method != "brute_force":
        yield prefix + {"bg": "bg trees", "rb": "rb paths"}[design.method], "roots", unit.blocks * unit.points


def run_basin(passage: Passage, design: Design, unit: Unit, plan: Schedule, label: str) -> Program[Basin]:
    run, basin = passage.run, Basin(unit, plan, len(design.course.levels))
    previous, index, walkers = None, -len(plan.equilibration), unit.blocks * plan.walkers
    while (active := basin.active).any():
        window, stage = window_of(design, unit, plan, index, active), passage.folder.window(index)
        if index == unit.first == 0 and not label.startswith("pilot"):
            _mention_idle_workers(run, plan)
        if index >= plan.planned:
            _check_still_crossing(design, unit, basin)
            run.progress.expect(label, "steps", int(active.sum()) * plan.walkers * window.steps)
        steps = window.steps * float(active.mean())
        most = max(1, int(_BATCH_BYTES / (run.model.start.nbytes * (1 + window.steps / plan.interval))))
        method = partial(walk_window, window=window, previous=previous)
        batches = yield from passage.through(
            stage, label, walkers, method, steps, steps=steps, grain=run.model.lanes, most=most
        )
        if index >= 0:
            basin.add(_joined(batches, "walker_time"), _joined(batches, "walker_reached"))
        previous, index = Table([stage], "walker", hasty=True), index + 1
    return basin


def _mention_idle_workers(run: Run, plan: Schedule) -> None:
    """Not among the result's warnings, which never depend on the workers."""
    groups = math.ceil(plan.walkers / run.model.lanes)
    seconds = plan.planned * plan.window * run.model.lanes * (run.step_cost.each or 0)
    if seconds > _LONG_IDLE and 2 * groups <= run.progress.slots:
        usable = groups * sum(blocks for _, blocks, _ in run.store.manifest()["units"])
        if 2 * usable <= run.progress.slots:
            run.progress.say(
                f"For about {duration(seconds)}, the basin run can use only {usable:,} of the "
                f"{run.progress.slots:,} cores. More `walkers` or `blocks` would let a new run use the rest."
            )


def _check_still_crossing(design: Design, unit: Unit, basin: Basin) -> None:
    plan, slowest = basin.plan, int(basin.steps.argmax())
    if basin.steps[slowest] > max(30 * (plan.needed + 30) * plan.interval, 30 * plan.walkers * plan.window):
        raise NoPathError(
            f"Block {unit.first + slowest} has crossed the first interface, {design.interfaces[0]:g}, only "
            f"{basin.reached[slowest, :, 0].sum():,} times in {basin.steps[slowest]:,} steps, far less often than at "
            "first. Its walkers may be trapped between A and B, or have sunk deeper into A: treat the trap as a B of "
            "its own, or raise `equilibration` and move the first interface nearer."
        )


def _fire_stage(
    passage: Passage, stage: ffs.Stage, collection: Table, label: str, steps: float
) -> Program[list[Tallies]]:
    model = passage.run.model
    method = partial(ffs.fire_stage, stage=stage, collection=collection)
    folder, total = passage.folder.interface(stage.number + 1), stage.unit.blocks * stage.trials
    most = max(1, _BATCH_BYTES // max(model.start.nbytes, 8))
    return passage.through(folder, label, total, method, steps=steps, grain=model.lanes, most=most)


def _run_ffs(passage: Passage, forest: Forest, basin: Basin, tally: Tally, labels: list[str]) -> Program[None]:
    design, unit = forest.design, forest.unit
    collection, points = passage.folder.crossings(len(basin.windows), hasty=True), np.full(unit.blocks, unit.points)
    steps, reach = basin.plan.interval, np.ones(unit.blocks)
    for number, label in enumerate(labels):
        stage = ffs.Stage(design, unit, number, forest.families, points, None if number else forest.roots)
        if not points.any():
            passage.run.progress.advance(label, unit.blocks * stage.trials)
            continue
        tally.merge(slice(number, number + 1), (yield from _fire_stage(passage, stage, collection, label, steps)))
        collection, points = Table([passage.folder.interface(number + 1)], "point", hasty=True), tally.successes(number)
        reach = reach * points / stage.trials
        if not label.startswith("pilot"):
            passage.run.progress.estimate |= {
                "interface": design.interfaces[number + 1],
                "p_reach": float(reach.mean()),
            }
        steps = 2 * tally.by_block[number, :, 1:PAIRS].sum() / (unit.blocks * stage.trials)


def _run_trees(passage: Passage, forest: Forest, basin: Basin, tally: Tally, label: str) -> Program[None]:
    design, unit, model = forest.design, forest.unit, passage.run.model
    crossings = passage.folder.crossings(len(basin.windows), hasty=True)
    method = partial(grow_trees if design.method == "bg" else grow_paths, forest=forest, crossings=crossings)
    points = passage.run.store.manifest().get("points_per_root", design.stages)
    most = max(1, int(_BATCH_BYTES / (max(model.start.nbytes, 8) * max(points, 1))))
    steps = basin.plan.interval * math.fsum(design.trials) * max(1, points / design.stages)
    total = unit.blocks * unit.points
    batches = yield from passage.through(passage.folder.trees, label, total, method, steps=steps, most=most)
    tally.merge(slice(0, design.stages), batches)


def _once(task: partial[Done], _first: int, _stop: int) -> Done:
    return task()


def run_unit(
    run: Run, folder: UnitFolder, design: Design, calibration: Calibration, unit: Unit, prefix: str = ""
) -> Program[None]:
    """Bring a unit to its summary. The caller has told the progress to expect its `workload`."""
    plan = schedule(run.model, design, calibration, unit.points)
    work = list(workload(design, unit, plan, prefix))
    if folder.intact():
        for label, _, amount in work:
            run.progress.advance(label, amount)
    else:
        walking, *labels = (label for label, _, _ in work)
        passage, tally, forest = Passage(run, folder), Tally(range(unit.blocks), plan.families, design.stages), None
        basin = yield from run_basin(passage, design, unit, plan, walking)
        if not prefix:
            run.progress.estimate |= {"flux": float(basin.reached[..., 0].sum() / basin.time.sum())}
        if design.method != "brute_force":
            forest = Forest(design, unit, plan.families, Roots.of(design, unit, basin))
            if design.method == "ffs":
                yield from _run_ffs(passage, forest, basin, tally, labels)
            else:
                yield from _run_trees(passage, forest, basin, tally, labels[0])
        kept = [] if design.keep == "tallies" else passage.stages
        yield Work("summary", partial(_once, partial(summarise_unit, folder, kept, design, unit, basin, tally, forest)))
    if design.keep == "tallies":
        folder.remove_stages(keep=[])
