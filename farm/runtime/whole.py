"""The program for a whole run: calibrate, let a pilot settle what the user left open, and sample until the goal."""

import dataclasses
import math
from typing import Any, NamedTuple

from farm.analysis.advice import trapped
from farm.analysis.estimates import estimate, steps_of
from farm.analysis.planning import Plan, Problem, best_plan, plan_for
from farm.errors import RunError
from farm.methods.basin import Schedule, schedule
from farm.methods.calibration import Calibration
from farm.methods.design import Design
from farm.runtime.blocks import calibrate
from farm.runtime.pilot import Goal, pilot, side_design, side_run
from farm.runtime.sampling import add_blocks, recorded_units, run_units, sample
from farm.runtime.scheduler import Program
from farm.runtime.stages import Run

_FEWEST_FAMILIES = 15
_FEWEST_POINTS = 100
BLOCK_TRIALS = 200_000_000
_MOST_BLOCKS = 100_000
_TIMED_STEPS = 50_000_000
_SHORTFALL = "The run stopped at a relative error of"


class Order(NamedTuple):
    """What the user asked for, beyond the design."""

    points: int | None  # None if there is a goal
    blocks: int
    goal: Goal
    placing: bool  # the design has only its first and last interface


def _settle(run: Run, design: Design, interfaces: list[float], trials: tuple[float, ...]) -> Design:
    settled = dataclasses.replace(design, interfaces=tuple(interfaces), trials=trials)
    run.store.update(design=dataclasses.asdict(settled))
    return settled


def _planned(run: Run, design: Design, calibration: Calibration, order: Order) -> Program[Plan]:
    """The plan is made once and recorded, so that a later version resumes with the same."""
    rehearsing = (order.goal.error or 0) < 0.1
    problem = yield from pilot(run, design, calibration, order.goal, placing=order.placing, rehearsing=rehearsing)
    if "plan" not in run.store.manifest():
        plan = best_plan(problem, design.method, dataclasses.asdict(design), order.placing)
        run.store.update(plan=plan._asdict() | {"problem": dataclasses.asdict(plan.problem)})
    record = run.store.manifest()["plan"]
    return Plan(**record | {"problem": Problem(**record["problem"]), "trials": tuple(record["trials"])})


def _aim(families: float) -> float:
    """How far below the target a round aims: by the error bar's own uncertainty, so that most rounds are the last.

    Going on or not by the luck of the error bar is what could bias the rate, and this keeps that rare.
    """
    return float(1 - 1 / math.sqrt(2 * max(families, 25)))


class _Rounds:
    """Adds blocks until the measured error meets the goal, or the budget is spent."""

    def __init__(self, run: Run, design: Design, calibration: Calibration, plan: Plan, order: Order) -> None:
        self.run, self.design, self.calibration, self.plan, self.order = run, design, calibration, plan, order
        self.error = math.nan

    def _schedule(self, points: float) -> Schedule:
        return schedule(self.run.model, self.design, self.calibration, max(1, math.ceil(points)))

    def _first(self) -> float:
        if not self.order.goal.error:
            return math.inf
        points = self.plan.points_for(self.order.goal.error)
        families = self._schedule(points).families
        # With many families, most of the run measures its variance far better than the pilot did, and sizes the rest.
        return 0.6 * points if families >= 256 else points / _aim(0.8 * families) ** 2

    def _more(self, found: dict[str, Any], rounds: int) -> float:
        """As a multiple of the points so far."""
        target, families = self.order.goal.error, float(found["families"][-1])
        if not found["rate"] > 0:
            return 3.0 if rounds < 4 else 0.0
        if not target:
            return math.inf
        if self.error <= target:
            # An error bar from a few families may be small by luck.
            return 1.0 if families < _FEWEST_FAMILIES else 0.0
        return (self.error / (_aim(families) * target)) ** 2 - 1 if self.error < 0.5 else 3.0

    def _next(self, manifest: dict[str, Any]) -> float:
        """The points of the next round, or 0."""
        summary, budget = self.run.store.summary(manifest), self.order.goal.budget
        points, cost, spent = self._first(), self.plan.cost, sum(manifest["preparation_steps"].values())
        if summary:
            found = estimate(summary)
            self.error, cost, spent = (
                float(found["rate_error"] / found["rate"]),
                found["cost"],
                spent + steps_of(summary),
            )
            points = float(summary["points"].sum()) * self._more(found, manifest["rounds"])
        if points and budget:
            walk = self._schedule(min(points, (budget - spent) / cost))
            affordable = (budget - spent - walk.walkers * sum(walk.equilibration)) / cost
            if summary and affordable < max(_FEWEST_POINTS, 0.05 * budget / cost):
                return 0
            # Until the cost has been measured, a wide margin is left for a second round.
            return max(min(points, affordable * (0.9 if summary else 0.6)), _FEWEST_POINTS)
        return points and max(points, _FEWEST_POINTS)

    def until_goal(self) -> Program[None]:
        run, design, target = self.run, self.design, self.order.goal.error
        run.store.update(
            notes=[note for note in run.store.manifest().get("notes", []) if not note.startswith(_SHORTFALL)]
        )
        known = 0
        while True:
            units = recorded_units(run)
            yield from run_units(run, design, self.calibration, units[known:])
            manifest, known = run.store.manifest(), len(units)
            if not (points := self._next(manifest)):
                break
            blocks = math.ceil(points * max(design.stride, *design.trials) / BLOCK_TRIALS)
            if blocks > _MOST_BLOCKS:
                raise RunError(
                    f"That error needs about {points * self.plan.cost:.1g} steps, which is out of reach. See what "
                    "`farm plan` forecasts, and ask for less, set a `budget`, or use another method."
                )
            size = points * self.plan.disk(run.model.start.nbytes, design.stride)
            if design.keep != "tallies" and (lack := run.store.lack_of_room(size)):
                raise RunError(
                    f"That goal needs another {lack}. Raise `error`, set a `budget` or move the folder, and run "
                    'again; finished work is kept. Or start afresh with keep = "tallies".'
                )
            blocks = max(blocks, 1 if known else self.order.blocks)
            add_blocks(
                run, design, self.calibration, blocks, math.ceil(points / blocks), rounds=manifest.get("rounds", 0) + 1
            )
        if target and self.order.goal.budget and not self.error <= target:
            text = f"{_SHORTFALL} {self.error:.2g}, not {target:g}, since its `budget` is spent. Raise that to go on."
            run.note(text, now=False)


def only_pilot(run: Run, design: Design, order: Order) -> Program[Problem]:
    calibration = yield from calibrate(run, design)
    problem = yield from pilot(run, design, calibration, order.goal, placing=order.placing, rehearsing=True)
    if (run.step_cost.each or math.inf) * _TIMED_STEPS < 10:
        # The pilot's batches were so short that their overhead hid the model's speed.
        plan = plan_for(problem, "ffs", dataclasses.asdict(design))
        timed = side_design(dataclasses.replace(design, interfaces=tuple(problem.interfaces)), 99, plan.trials)
        yield from side_run(
            run, run.store.part("pilot_timing"), timed, calibration, math.ceil(_TIMED_STEPS / plan.cost)
        )
        run.store.remove_pilot()
        run.store.update(**run.speed())
    return problem


def whole_run(run: Run, asked: Design, order: Order) -> Program[None]:
    calibration = yield from calibrate(run, asked)
    design = asked
    if order.points is None:
        plan = yield from _planned(run, asked, calibration, order)
        design = _settle(run, asked, plan.problem.interfaces, plan.trials)
        yield from _Rounds(run, design, calibration, plan, order).until_goal()
    else:
        if order.placing:
            problem = yield from pilot(run, asked, calibration, order.goal, placing=True, rehearsing=False)
            design = _settle(run, asked, problem.interfaces, asked.trials * len(problem.p))
        yield from sample(run, design, calibration, order.points, order.blocks)
    for warning in trapped(run.store.summary(run.store.manifest()), design.interfaces, calibration.relaxation):
        run.note(warning, now=False)
    run.store.update(complete=True, **run.speed())
