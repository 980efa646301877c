"""The pilots: small runs that place the interfaces and measure what planning needs. No estimate uses their data.

A costly model has none of these: see `sampling.scouting`.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.adaptation.plans import estimates_from, plan_for
from farm.adaptation.schedule import schedule_for
from farm.kernels.score import FAR
from farm.methods.table import DEFAULT
from farm.records import BlockGroup, Calibration, Design, PilotEstimates, Plan, Unit
from farm.results.estimates import steps_of
from farm.results.pooling import Summary
from farm.runtime.scheduler import Routine
from farm.sampling.context import Goal, Run
from farm.sampling.preparation.placing import PlacingPilot, best_of_speeds, pilot_design
from farm.sampling.units import run_unit, workload
from farm.store.units import UnitFolder

_ANY_POINTS = 10**6  # the most that a pilot has, whatever the goal
_TIMING_SECONDS = 10  # that a forecast may spend on timing the model


def placed_as(design: Design, estimates: PilotEstimates) -> Design:
    """Give a design the interfaces that a pilot had."""
    return dataclasses.replace(design, interfaces=tuple(estimates.interfaces), speed=estimates.speed)


def planned_design(design: Design, plan: Plan) -> Design:
    """Give a design the interfaces, trials and pruning of a plan."""
    return dataclasses.replace(placed_as(design, plan.problem), trials=plan.trials, pruning=plan.pruning)


def pilot_run(run: Run, folder: UnitFolder, design: Design, calibration: Calibration, points: int) -> Routine[Summary]:
    """Run one block of a `pilot_design`, and return its summary."""
    unit, group = Unit(0, 1, points), BlockGroup(0, design, schedule_for(run.model, design, calibration, points, 0))
    for work in workload(group, unit, pilot=True):
        run.progress.expect(*work)
    yield from run_unit(run, folder, group, unit, pilot=True)
    return folder.summary()


def _follow_plans(
    run: Run,
    design: Design,
    calibration: Calibration,
    estimates: PilotEstimates,
    pilots: dict[int, str],
    size: Callable[[Plan, PilotEstimates, int, int], int],
) -> Routine[tuple[PilotEstimates, int]]:
    """Run the FFS plan small, plan again from what that measured, and so on. Return the last estimates and the steps.

    `pilots` has the number and the folder of each run that may be made. `size(plan, estimates, points, steps)` gives
    the points of the next, or 0 to stop, from the points of the last and the steps of all so far.
    """
    steps = points = 0
    for number, name in pilots.items():
        plan = plan_for(estimates, DEFAULT, design)
        if not (points := size(plan, estimates, points, steps)):
            break
        small = pilot_design(planned_design(design, plan), number)
        summary = yield from pilot_run(run, run.store.part(name), small, calibration, points)
        steps, estimates = steps + steps_of(summary), estimates_from(summary, small) or estimates
    return estimates, steps


def _error_aimed_at(plan: Plan, goal: Goal) -> float:
    return max(goal.error or 0, plan.error_with(goal.budget) if goal.budget else 0)


def _variance_pilot_points(goal: Goal, spent: int, plan: Plan, known: PilotEstimates, last: int, steps: int) -> int:
    """Size the next pilot of the variance. There is none once its families show how far correlations raise that."""
    if known.degrees_of_freedom >= tuning.PILOT_FAMILIES and known.p_b_spread <= tuning.PILOT_SPREAD:
        return 0
    error = np.clip(tuning.VARIANCE_PILOT_LOOSENESS * _error_aimed_at(plan, goal), *tuning.VARIANCE_PILOT_ERRORS)
    points = max(3 * last, min(math.ceil(plan.points_for(float(error))), _ANY_POINTS), tuning.FEWEST_POINTS)
    if goal.budget and spent + steps + points * plan.cost > goal.budget / tuning.PREPARATION_SHARE:
        return 0
    return points


def _forecast_pilot_points(goal: Goal, plan: Plan, known: PilotEstimates, last: int, _steps: int) -> int:
    """Size a further pilot, if a few heavy families may have been missed and it costs under half of the run."""
    points = max(3 * last, math.ceil(plan.points_for(tuning.FORECAST_PILOT_ERROR)))
    return points if known.may_hide_variance and points <= plan.points_for(_error_aimed_at(plan, goal)) / 2 else 0


def refine_for_forecast(
    run: Run, design: Design, calibration: Calibration, estimates: PilotEstimates, goal: Goal
) -> Routine[PilotEstimates]:
    """Measure the variance and the speed better. A run needs none of this, since its own rounds do so."""
    pilots = {10 + each: f"pilot_forecast{each}" for each in range(effort_of(run.model, design).forecast_pilots)}
    size = partial(_forecast_pilot_points, goal)
    estimates, _ = yield from _follow_plans(run, design, calibration, estimates, pilots, size)
    if (run.step_seconds.each or math.inf) * tuning.TIMED_STEPS < _TIMING_SECONDS:
        timing = {99: "pilot_timing"}
        yield from _follow_plans(
            run, design, calibration, estimates, timing, lambda plan, *_: math.ceil(tuning.TIMED_STEPS / plan.cost)
        )
        run.save_speed()
    run.store.remove_pilot()
    return estimates


def _hasty(calibration: Calibration) -> Calibration:
    """Shorten the equilibration, for a pilot."""
    return dataclasses.replace(calibration, equilibration=calibration.equilibration // tuning.PILOT_HASTE)


def pilot_points(run: Run, design: Design, calibration: Calibration, goal: Goal) -> list[int]:
    """Count the points of the first pilot, and the most that the budget would let it have."""
    error, most = goal.error or 1, _ANY_POINTS
    fewest = effort_of(run.model, design).pilot_points
    if goal.error and not design.steady:
        fewest = int(np.clip(tuning.EPISODE_PILOT_POINTS / error**2, tuning.FEWEST_PILOT_POINTS, fewest))
    usual = int(np.clip(tuning.PILOT_POINTS_PER_PRECISION / error**2, fewest, tuning.MOST_PILOT_POINTS))
    if goal.budget:
        steps = (goal.budget - run.prepared) / tuning.PREPARATION_SHARE
        most = max(tuning.FEWEST_PILOT_POINTS, int(steps / (tuning.PILOT_POINT_COST * calibration.interval)))
    return [min(usual, most), most]


def first_pilot(run: Run, design: Design, calibration: Calibration, goal: Goal) -> Routine[tuple[PilotEstimates, int]]:
    """Go from A to B once, placing the interfaces if they are open. Return the rough estimates and their steps."""
    if not run.manifest.climb:
        # The goal may change while the run is stopped, and stages that were begun must keep their size.
        with run.store.editing() as manifest:
            manifest.climb = pilot_points(run, design, calibration, goal)
            manifest.ample = (goal.error or 1) <= tuning.PRECISE_ERROR and not goal.budget
    points, most = run.manifest.climb
    if goal.placing and calibration.too_short_for_a_basin and abs(design.interfaces[0]) >= FAR and not design.learned:
        return (yield from best_of_speeds(run, design, calibration, points, most))
    placer = PlacingPilot(run, design, _hasty(calibration), points, precise=run.manifest.ample)
    return (yield from placer.go_to_b(goal.placing)), placer.steps


def pilot(
    run: Run, design: Design, calibration: Calibration, goal: Goal, *, measuring_variance: bool
) -> Routine[PilotEstimates]:
    """Return the estimates to plan by, running the pilots first if the manifest has none."""
    if (estimates := run.manifest.problem) is None:
        steps = more = 0
        if not (run.model.question.has_order or design.learned):
            # Brute force, which finds its own size round by round.
            estimates = PilotEstimates(
                list(design.interfaces), [0.1], [0.0], [1.0], calibration.interval, tuning.USUAL_FLUX_VARIANCE
            )
        else:
            estimates, steps = run.first_pilot or (yield from first_pilot(run, design, calibration, goal))
            if measuring_variance:
                pilots = {2 + each: f"pilot_{each}" for each in range(tuning.VARIANCE_PILOTS)}
                size = partial(_variance_pilot_points, goal, calibration.steps + steps)
                estimates, more = yield from _follow_plans(run, design, _hasty(calibration), estimates, pilots, size)
        with run.store.editing() as manifest:
            manifest.problem, manifest.speed = estimates, run.speed()
            manifest.preparation_steps["pilot"] = steps + more
    run.store.remove_pilot()
    return estimates
