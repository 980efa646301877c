"""The routine of a whole run: calibrate, check λ, let a pilot settle what the user left open, and sample."""

import dataclasses

from farm.adaptation import tuning
from farm.adaptation.plans import best_plan
from farm.methods.common.pruning import chances_for
from farm.methods.table import METHODS
from farm.records import Calibration, Design, PilotEstimates
from farm.results.diagnostics import trapped
from farm.runtime.scheduler import Routine
from farm.sampling.blocks import sample
from farm.sampling.context import Goal, Run
from farm.sampling.own_trials import check_costly_order
from farm.sampling.preparation.calibration import calibrate
from farm.sampling.preparation.order_check import choose_order
from farm.sampling.preparation.pilot import pilot, placed_as, planned_design, refine_for_forecast
from farm.sampling.stopping import Rounds


def _calibrate_and_choose_order(run: Run, design: Design, goal: Goal) -> Routine[tuple[Design, Calibration]]:
    """Settle what A, the first interface and λ are."""
    calibration = yield from calibrate(run, design, goal.placing)
    design = calibration.applied(design)
    design = dataclasses.replace(design, roulette=design.prune == "auto" and design.without_a)
    design, calibration = yield from choose_order(run, design, calibration, goal)
    manifest = run.manifest
    if manifest.problem is None and not manifest.groups and manifest.design != design:
        manifest.design = design
        run.store.save(manifest)
    return design, calibration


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


def full_run(run: Run, asked: Design, goal: Goal) -> Routine[None]:
    """Take a run from wherever its store has got to its end. Each step skips what the manifest already has."""
    asked, calibration = yield from _calibrate_and_choose_order(run, asked, goal)
    goal = goal._replace(placing=goal.placing or asked.learned)
    if not run.manifest.groups:
        yield from _settle_design(run, asked, calibration, goal)
    design, plan = run.manifest.design, run.manifest.plan
    if goal.points is None:
        assert plan
        calibration = dataclasses.replace(calibration, interval=calibration.interval / plan.passing)
        yield from Rounds(run, design, calibration, plan, goal).until_goal()
    else:
        yield from sample(run, design, calibration, goal.points, goal.blocks)
    if design.steady:
        for warning in trapped(run.store.summary(run.manifest), design.interfaces, calibration.decorrelation_steps):
            run.note(warning, now=False)
    yield from check_costly_order(run)
    if design.keep == "tallies":
        run.store.part("warming").folder.remove()
    with run.store.editing() as manifest:
        manifest.complete, manifest.speed = True, run.speed()


def only_pilot(run: Run, design: Design, goal: Goal) -> Routine[PilotEstimates]:
    """Prepare a run without sampling it, and return the figures for a forecast."""
    design, calibration = yield from _calibrate_and_choose_order(run, design, goal)
    goal = goal._replace(placing=goal.placing or design.learned)
    estimates = yield from pilot(run, design, calibration, goal, measuring_variance=True)
    return (yield from refine_for_forecast(run, design, calibration, estimates, goal))
