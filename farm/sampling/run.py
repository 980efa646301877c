"""The routine of a whole run: calibrate, check λ, let a pilot settle what the user left open, and sample."""

import dataclasses
import math

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.adaptation.plans import best_plan
from farm.methods.common.pruning import chances_for
from farm.methods.table import METHODS
from farm.records import Calibration, Design, PilotEstimates
from farm.results.diagnostics import trapped
from farm.runtime.scheduler import Routine
from farm.sampling.blocks import add_blocks, sample
from farm.sampling.context import Goal, Run
from farm.sampling.own_trials import check_costly_order
from farm.sampling.preparation.calibration import calibrate
from farm.sampling.preparation.order_check import choose_order
from farm.sampling.preparation.pilot import pilot, pilot_points, placed_as, planned_design, refine_for_forecast
from farm.sampling.preparation.starts import bring_starts_into_a
from farm.sampling.revising.moved_b import arrives_before_kept_stages
from farm.sampling.revising.revision import started_over
from farm.sampling.scouting import finish_units
from farm.sampling.stopping import Rounds
from farm.store import superseded


def _prepare(run: Run, design: Design, goal: Goal) -> Routine[tuple[Design, Calibration, Goal]]:
    """Settle what the starts, A, the first interface and λ are."""
    yield from bring_starts_into_a(run, design)
    calibration = yield from calibrate(run, design, goal)
    design = calibration.applied(design)
    design = dataclasses.replace(design, roulette=design.prune == "auto" and design.without_a)
    design, calibration = yield from choose_order(run, design, calibration, goal)
    manifest = run.manifest
    if manifest.problem is None and not manifest.groups and manifest.design != design:
        manifest.design = design
        run.store.save(manifest)
    return design, calibration, goal._replace(placing=goal.placing or design.learned)


def _pilot_counts(run: Run, design: Design, goal: Goal) -> bool:
    """Whether the first blocks take the place of a pilot. With a deadline, pilots must compare moving interfaces."""
    needed = (goal.placing or not goal.points) and (run.model.question.has_order or design.learned)
    possible = METHODS[design.method].takes_portions and not design.deadline and run.manifest.problem is None
    return needed and possible and effort_of(run.model, design).pilot_counts


def _begin_counted_pilot(run: Run, design: Design, calibration: Calibration, goal: Goal) -> None:
    """Record the first blocks, with all their stages still open."""
    points = pilot_points(run, design, calibration, goal)[0]
    points = goal.points or max(math.ceil(points / goal.blocks), tuning.FEWEST_PILOT_POINTS)
    with run.store.editing() as manifest:
        add_blocks(run, manifest, calibration, goal.blocks, points)
        manifest.open_stage, manifest.rounds = 0, 1


def _settle_design(run: Run, design: Design, calibration: Calibration, goal: Goal) -> Routine[None]:
    """Let the pilot choose the interfaces and trials that the user left open, and record the design."""
    if goal.points is None:
        # Episodes need no equilibration, so there a first round can measure the variance at no extra cost.
        measuring = design.steady and (goal.error or 0) < tuning.ROUGH_ERROR
        estimates = yield from pilot(run, design, calibration, goal, measuring_variance=measuring)
        with run.store.editing() as manifest:
            plan = manifest.plan or best_plan(estimates, METHODS[design.method], design, goal.placing)
            manifest.plan, manifest.design = plan, planned_design(design, plan)
    elif goal.placing:
        estimates = yield from pilot(run, design, calibration, goal, measuring_variance=False)
        stages = len(estimates.p)
        assert design.prune != "auto"
        with run.store.editing() as manifest:
            manifest.design = dataclasses.replace(
                placed_as(design, estimates), trials=design.trials * stages, pruning=chances_for(design.prune, stages)
            )


def _start_over_for_new_b(run: Run, asked: Design) -> None:
    before, reason = run.manifest, "paths reach the new B at a lower λ than the kept stages went to"
    manifest, text, _ = started_over(run.store, before, asked, reason, keeping="survey")
    manifest.revisions.append(text)
    run.progress.say(f"The revision did not hold. {text}")
    superseded.commit(run.store, before, manifest)
    run.progress.forget(list(run.progress.meters))


def full_run(run: Run, asked: Design, goal: Goal) -> Routine[None]:
    """Take a run from wherever its store has got to its end. Each step skips what the manifest already has."""
    foreseen = goal._replace(error=goal.later_error or goal.error)
    design, calibration, settled_goal = yield from _prepare(run, asked, foreseen)
    settled_goal = settled_goal._replace(error=goal.error)
    if not run.manifest.groups:
        if _pilot_counts(run, design, settled_goal):
            _begin_counted_pilot(run, design, calibration, settled_goal)
        else:
            yield from _settle_design(run, design, calibration, settled_goal)
    if goal.points is None:
        is_complete = yield from Rounds(run, calibration, settled_goal).until_goal()
    else:
        is_complete = yield from sample(run, run.manifest.design, calibration, settled_goal)
    if not is_complete:
        run.save_speed()
    elif arrives_before_kept_stages(run):
        _start_over_for_new_b(run, asked)
        yield from full_run(run, asked, goal)
    else:
        yield from _conclude(run, calibration)


def _conclude(run: Run, calibration: Calibration) -> Routine[None]:
    """Make the last checks of a run whose blocks are all finished, and mark it as complete."""
    design = run.manifest.design
    if design.steady:
        for warning in trapped(run.store.summary(run.manifest), design.interfaces, calibration.decorrelation_steps):
            run.note(warning, now=False)
    yield from check_costly_order(run)
    if design.keep == "tallies":
        run.store.part("warming").folder.remove()
    with run.store.editing() as manifest:
        manifest.complete, manifest.speed, manifest.kept_before_b = True, run.speed(), None


def only_pilot(run: Run, design: Design, goal: Goal) -> Routine[PilotEstimates | None]:
    """Prepare a run, and return the figures for a forecast. They are None if its blocks have them instead."""
    design, calibration, goal = yield from _prepare(run, design, goal)
    if not run.manifest.groups and _pilot_counts(run, design, goal):
        _begin_counted_pilot(run, design, calibration, goal)
    if run.manifest.groups and run.manifest.problem is None:
        yield from finish_units(run, run.manifest.units, goal)
        run.save_speed()
        return None
    estimates = yield from pilot(run, design, calibration, goal, measuring_variance=True)
    return (yield from refine_for_forecast(run, design, calibration, estimates, goal))
