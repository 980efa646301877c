"""The pilot: it places the interfaces, and measures what planning needs. None of its data enters an estimate."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import numpy as np

from farm import streams
from farm.analysis.estimates import steps_of
from farm.analysis.planning import Problem, plan_for, problem_from
from farm.analysis.pooling import Summary
from farm.errors import NoPathError
from farm.methods import ffs
from farm.methods.basin import schedule
from farm.methods.calibration import Calibration
from farm.methods.design import Design, Tallies, Unit
from farm.methods.scouts import next_level, scout
from farm.methods.selection import Roots
from farm.runtime.blocks import run_basin, run_unit, workload
from farm.runtime.scheduler import Program
from farm.runtime.stages import Passage, Run
from farm.store.tables import Table
from farm.store.units import UnitFolder

_FEWEST_PASSING = 12
_ATTEMPTS = 6  # at a stage, each with four times the trials
_MOST_STAGES = 1000
_ENOUGH_FAMILIES = 12


class Goal(NamedTuple):
    """Where a run should stop: at a relative error, or when a number of steps is spent."""

    error: float | None = None
    budget: int | None = None


def side_design(design: Design, number: int, trials: tuple[float, ...]) -> Design:
    """For an FFS run whose data chooses parameters, and so must share no noise with the estimate."""
    seed = int(streams.key(design.seed, streams.Use.PILOT, number))
    return dataclasses.replace(design, seed=seed, method="ffs", trials=trials, keep="tallies")


def side_run(run: Run, folder: UnitFolder, design: Design, calibration: Calibration, points: int) -> Program[Summary]:
    unit = Unit(0, 1, points)
    for work in workload(design, unit, schedule(run.model, design, calibration, points), "pilot "):
        run.progress.expect(*work)
    yield from run_unit(run, folder, design, calibration, unit, "pilot ")
    return folder.summary()


class _Climber:
    """Goes from the first interface to B with a small collection, firing more wherever too few get on."""

    def __init__(self, run: Run, design: Design, calibration: Calibration, points: int) -> None:
        self.run, self.design, self.unit = run, side_design(design, 1, ()), Unit(0, 1, points)
        self.plan = schedule(run.model, self.design, calibration, points)
        self.passage = Passage(run, run.store.part("pilot_climb"))
        self.levels, self.steps = [design.interfaces[0]], 0
        self.p: list[float] = []
        self.trial_cost: list[float] = []

    def climb(self, placing: bool) -> Program[Problem]:
        design, unit = self.design, self.unit
        self.run.progress.expect(*next(workload(design, unit, self.plan, "pilot ")))
        basin = yield from run_basin(self.passage, design, unit, self.plan, "pilot basin run")
        self.steps += int(basin.steps[0]) + self.plan.walkers * sum(self.plan.equilibration)
        self._collection = self.passage.folder.crossings(len(basin.windows), hasty=True)
        self._points, self._roots = unit.points, Roots.of(design, unit, basin)
        while self.levels[-1] != design.interfaces[-1]:
            yield from self._pass((yield from self._place()) if placing else design.interfaces[len(self.levels)])
        point_cost = design.stride * float(basin.steps[0] / basin.reached[..., 0].sum())
        return Problem(self.levels, self.p, [0.0] * len(self.p), self.trial_cost, point_cost, 2.0)

    def _fire(self, kind: str, target: float, attempt: int) -> Program[tuple[list[Tallies], Table, int]]:
        number = len(self.levels) - 1
        design = dataclasses.replace(
            self.design, interfaces=(*self.levels, target), trials=(4.0**attempt,) * (number + 1)
        )
        roots = None if number else self._roots
        stage = ffs.Stage(design, self.unit, number, self.plan.families, np.array([self._points]), roots)
        if kind == "trials":
            # The points at `target` are needed, and a last stage keeps none.
            stage = stage._replace(design=dataclasses.replace(design, keep="points"))
        folder, label = self.passage.folder.stage(f"{kind}_{number:04d}_{attempt}"), f"pilot {kind}"
        self.run.progress.expect(label, "trials", stage.trials)
        method = partial(scout if kind == "scouts" else ffs.fire_stage, stage=stage, collection=self._collection)
        steps = 2 * self.trial_cost[-1] if number else self.plan.interval
        batches = yield from self.passage.through(
            folder, label, stage.trials, method, steps=steps, grain=self.run.model.lanes
        )
        self.steps += sum(int(batch["spent"]) for batch in batches)
        return batches, Table([folder], "point", hasty=True), stage.trials

    def _place(self) -> Program[float]:
        sign, last = self.design.sign, self.design.interfaces[-1]
        for attempt in range(_ATTEMPTS if len(self.levels) < _MOST_STAGES else 0):
            batches, _, _ = yield from self._fire("scouts", last, attempt)
            peaks = np.concatenate([batch["peak"] for batch in batches])
            level = next_level(peaks, sign * self.levels[-1], sign * last, _FEWEST_PASSING)
            if level is not None:
                return sign * level + 0.0
        raise NoPathError(
            f"No path reached B: after {len(self.levels)} interfaces, the pilot's scouts got no further than "
            f"λ = {self.levels[-1]:g}. Check that λ can reach {last:g}; if it can, it does not follow the transition "
            "there, and you need a better order parameter."
        )

    def _pass(self, target: float) -> Program[None]:
        for attempt in range(_ATTEMPTS):
            batches, reached, fired = yield from self._fire("trials", target, attempt)
            if len(reached) >= _FEWEST_PASSING / 2:
                break
        if not len(reached):
            raise NoPathError(
                f"No path reached B: in the pilot, none of {fired:,} trials passed stage {len(self.p)}, from interface "
                f"{self.levels[-1]:g} to {target:g}. Add interfaces in that gap, or leave the placing to the program, "
                "with interfaces = { from = …, to = … }."
            )
        self._collection, self._points = reached, len(reached)
        self.levels.append(target)
        self.p.append(len(reached) / fired)
        self.trial_cost.append(sum(int(batch["spent"]) for batch in batches) / fired)


def _rehearse(
    run: Run, design: Design, calibration: Calibration, problem: Problem, goal: Goal, spent: int
) -> Program[tuple[Problem, int]]:
    """Run the FFS plan small, until its families show how far correlations raise the variance."""
    keys, steps, points = dataclasses.asdict(design), 0, 0
    for attempt in range(5):
        plan = plan_for(problem, "ffs", keys)
        error = max(goal.error or 0, plan.error_with(goal.budget) if goal.budget else 0)
        points = max(3 * points, min(math.ceil(plan.points_for(min(max(4 * error, 0.03), 0.25))), 10**6), 100)
        if goal.budget and spent + steps + points * plan.cost > goal.budget / 3:
            break
        side = side_design(dataclasses.replace(design, interfaces=tuple(problem.interfaces)), 2 + attempt, plan.trials)
        summary = yield from side_run(run, run.store.part(f"pilot_{attempt}"), side, calibration, points)
        steps += steps_of(summary)
        problem = problem_from(summary, dataclasses.asdict(side)) or problem
        if problem.freedom >= _ENOUGH_FAMILIES and problem.p_b_spread <= 0.3:
            break
    return problem, steps


def pilot(
    run: Run, design: Design, calibration: Calibration, goal: Goal, *, placing: bool, rehearsing: bool
) -> Program[Problem]:
    if "problem" not in run.store.manifest():
        # Rough figures need no more than a few relaxation times.
        calibration = dataclasses.replace(calibration, equilibration=calibration.equilibration // 4)
        fewest = 100 if run.model.costly else 200
        climber = _Climber(run, design, calibration, int(np.clip(0.05 / (goal.error or 1) ** 2, fewest, 2000)))
        problem, more = (yield from climber.climb(placing)), 0
        if rehearsing:
            spent = calibration.steps + climber.steps
            problem, more = yield from _rehearse(run, design, calibration, problem, goal, spent)
        run.record_steps("pilot", climber.steps + more, problem=dataclasses.asdict(problem), **run.speed())
    run.store.remove_pilot()
    return Problem(**run.store.manifest()["problem"])
