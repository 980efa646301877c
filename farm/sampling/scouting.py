"""Choosing each stage of some blocks only when they have got to it, which lets a costly model's pilot count.

A few *scouts* go first. They place the next interface, if that is open, and show how many trials the stage needs. Then
the blocks fire fresh trials. No scout enters the estimate, and no stage is sized by its own outcome.
"""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.forecast import rough_estimates
from farm.adaptation.placement import next_level, scout
from farm.adaptation.plans import plan_for, trials_for_stage
from farm.arrays import Array
from farm.errors import NoPathError
from farm.kernels.score import level_name
from farm.methods import ffs
from farm.methods.common.pruning import chances_for
from farm.methods.portions import all_portions, with_trials
from farm.methods.table import DEFAULT
from farm.notices import HOW_TO_APPLY
from farm.records import BlockGroup, Design, Portion, Unit
from farm.results.so_far import SoFar
from farm.runtime.scheduler import Routine
from farm.sampling.context import Goal, Run
from farm.sampling.preparation.placing import pilot_design
from farm.sampling.stages import StageRunner
from farm.sampling.units import Reached, run_units, workload
from farm.store.manifest import RunManifest

_SCOUTS_PILOT = 20  # the number from which their noise comes, which no other pilot has


class _Scouted(NamedTuple):
    """What the scouts of a stage found."""

    level: float  # of the next interface
    p: float
    trial_steps: float
    steps: int  # of all scouts


def _judged(design: Design, stage: int, peaks: Array, steps: Array, placing: bool) -> _Scouted | None:
    """Place a stage's interface if that is open, and measure the stage. None if too few scouts got anywhere."""
    sign, level = design.sign, design.interfaces[stage + 1]
    if placing:
        placed = next_level(peaks, sign * design.interfaces[stage], sign * level, tuning.FEWEST_PASSING, precise=False)
        if placed is None:
            return None
        level = sign * placed + 0.0
    passed = peaks >= design.thresholds.trial_bounds(level, None).target
    if passed.sum() < tuning.FEWEST_SCOUTS_PASSING:
        return None
    # Scouts that passed a new interface went on beyond it, so only the others show what a trial takes.
    typical = steps if level == design.interfaces[stage + 1] or passed.all() else steps[~passed]
    return _Scouted(level, float(passed.mean()), float(typical.mean()), int(steps.sum()))


def _scout_stage(run: Run, reached: Reached, stage: int, placing: bool) -> Routine[_Scouted]:
    """Fire scouts from some points, twice as many each time, until enough have got on."""
    manifest, (design, unit, families, roots, _) = run.manifest, reached.origin
    run = run.with_fit(manifest.group_of(unit).fit)
    design = pilot_design(dataclasses.replace(design, pruning=()), _SCOUTS_PILOT + len(manifest.revisions))
    runner, peaks, steps = StageRunner(run, run.store.part("pilot_climb"), pilot=True), np.zeros(0), np.zeros(0)
    first = max(tuning.PLACING_SCOUTS if placing else tuning.SIZING_SCOUTS, manifest.points // tuning.POINTS_PER_SCOUT)
    for attempt in range(tuning.SCOUTING_ATTEMPTS if stage < tuning.MOST_PLACED_STAGES else 0):
        portion = Portion(math.ceil(max(first, len(peaks)) / np.count_nonzero(reached.points)), attempt)
        scouts = ffs.Stage(design, unit, stage, families, reached.points, None if stage else roots, portion)
        count, folder = (
            unit.blocks * portion.trials,
            runner.folder.stage(f"scouts_{stage:04d}_{attempt}_{portion.trials}"),
        )
        run.progress.expect("pilot scouts", "trials", count, open_ended=True)
        task = partial(scout, stage=scouts, collection=reached.table)
        batches = yield from runner.complete(folder, "scouts", count, task, grain=run.model.lanes)
        peaks = np.concatenate([peaks, *(batch.get("peak", ()) for batch in batches)])
        steps = np.concatenate([steps, *(batch.get("scout_steps", ()) for batch in batches)])
        if found := _judged(design, stage, peaks, steps, placing):
            return found
    start, end = (level_name(design.interfaces, each) for each in (stage, stage + 1))
    if placing:
        raise NoPathError(
            f"No path reached B: of {len(peaks):,} scouts, too few got any further than λ = {start}. Check that B can "
            "be reached; if it can, λ does not follow the transition there, and you need a better order parameter."
        )
    raise NoPathError(
        f"No path reached B: of {len(peaks):,} scouts, too few passed stage {stage}, from interface {start} to {end}. "
        "Add interfaces in that gap, or leave the placing to the program, with interfaces = { from = …, to = … }. "
        + HOW_TO_APPLY["revise"]
    )


def _with_stage(design: Design, stage: int, level: float, k: float) -> Design:
    """Give a stage its trials and its end. If that is a new interface, one more stage follows."""
    interfaces, trials, pruning = list(design.interfaces), list(design.trials), design.pruning
    if level != interfaces[stage + 1]:
        interfaces.insert(stage + 1, level)
        trials.insert(stage, k)
        if pruning or isinstance(design.prune, float):
            usual = chances_for(design.prune, stage + 2) if isinstance(design.prune, float) else ()
            pruning = (*(pruning or usual)[: stage + 1], usual[-1] if usual else ()) if pruning or usual else ()
    trials[stage] = k
    return dataclasses.replace(design, interfaces=tuple(interfaces), trials=tuple(trials), pruning=pruning)


def _settle(manifest: RunManifest, stage: int, level: float, k: float) -> None:
    """Record a stage for all blocks, and open the next."""
    manifest.design = _with_stage(manifest.design, stage, level, k)
    points = {unit.first: unit.points for unit in manifest.units}
    for number, group in enumerate(manifest.groups):
        design, portions = _with_stage(group.design, stage, level, k), group.portions
        if portions or manifest.revisions:
            portions = all_portions(design, points[group.first], portions)[:stage]
            trials = ffs.trials_per_block(design, points[group.first], stage)
            portions = with_trials(portions, stage, trials, len(manifest.revisions))
        manifest.groups[number] = dataclasses.replace(group, design=design, portions=portions)
    manifest.open_stage = stage + 1 if stage + 1 < manifest.design.stages else None


def _topped_up(group: BlockGroup, unit: Unit, stage: int) -> BlockGroup:
    """Give a stage that no trial passed several times the trials."""
    design = _with_stage(
        group.design, stage, group.design.interfaces[stage + 1], (1 + tuning.BLIND_GROWTH) * group.design.trials[stage]
    )
    portions = all_portions(group.design, unit.points, group.portions)[: stage + 1]
    portions = with_trials(portions, stage, ffs.trials_per_block(design, unit.points, stage), 0)
    return dataclasses.replace(group, design=design, portions=portions)


def _trials_after(run: Run, goal: Goal, stage: int, found: _Scouted) -> float:
    """Choose a stage's trials per point, unless the user has."""
    manifest = run.manifest
    if goal.points:
        return manifest.design.trials[stage]
    schedule = manifest.groups[0].schedule
    assert schedule
    k = trials_for_stage(found.p, found.trial_steps, manifest.design.stride * schedule.interval)
    fewest = max(tuning.FEWEST_PILOT_SUCCESSES / manifest.points, tuning.LEAST_SUCCESSES_PER_POINT) / found.p
    return float(f"{max(k, fewest):.2g}")


def _mention_cost(run: Run, goal: Goal) -> None:
    """Say what the goal will roughly cost, by the stages so far."""
    manifest = run.manifest
    if goal.error and run.progress.is_shown and (so_far := SoFar.of(run.store, manifest)) and so_far.stages:
        plan = plan_for(rough_estimates(so_far.summary, manifest.design, goal.placing), DEFAULT, manifest.design)
        steps = plan.points_for(goal.error) * plan.cost
        hours = (
            f", or {steps * each * run.model.ranks / 3600:.1g} core-hours" if (each := run.step_seconds.each) else ""
        )
        run.progress.say(
            f"Interface {so_far.stages} is reached. If the way goes on like this, the run takes roughly {steps:.1g} "
            f"steps{hours}."
        )


def _run_to(run: Run, units: list[Unit], until: int | None) -> Routine[list[Reached]]:
    """Run units as `run_units` does, with meters that do not count a second time the stages that are read again."""
    manifest = run.manifest
    if manifest.open_stage is not None or run.has_scouted:
        run.has_scouted = manifest.open_stage is not None
        run.progress.forget(label for label, _, _ in workload(manifest.groups[0], manifest.units[0]))
    return (yield from run_units(run, units, until))


def finish_units(run: Run, units: list[Unit], goal: Goal) -> Routine[bool]:
    """Bring some units to B, choosing any open stages on the way. Return False if they stop at `until` instead."""
    while (stage := run.manifest.open_stage) is not None and (goal.until is None or stage < goal.until):
        most = max((yield from _run_to(run, units, stage)), key=lambda each: each.points.sum())
        if most.points.any():
            _mention_cost(run, goal)
            found = yield from _scout_stage(run, most, stage, goal.placing)
            k = _trials_after(run, goal, stage, found)
            with run.store.editing() as manifest:
                _settle(manifest, stage, found.level, k)
                manifest.preparation_steps["pilot"] = manifest.preparation_steps.get("pilot", 0) + found.steps
            run.store.remove_pilot()
            continue
        with run.store.editing() as manifest:
            tried = manifest.points * manifest.groups[0].design.trials[stage - 1]
            if goal.points or tried > tuning.SIZING_SCOUTS * 2**tuning.SCOUTING_ATTEMPTS:
                manifest.open_stage = None
            else:
                # The scouts were far too lucky. That is too rare for going by the outcome to add any real bias.
                firsts = {unit.first: unit for unit in manifest.units}
                manifest.groups = [_topped_up(group, firsts[group.first], stage - 1) for group in manifest.groups]
    return not (yield from _run_to(run, units, goal.until))
