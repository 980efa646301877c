"""The first pilot: a small FFS run that places the interfaces as it goes, and measures each stage roughly."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.adaptation.placement import next_level, repeat_scouts, scout
from farm.adaptation.pruning import roulette_chances
from farm.adaptation.schedule import schedule_for
from farm.arrays import Tallies
from farm.configurations.clock import clock_of
from farm.errors import NoPathError
from farm.kernels import streams
from farm.kernels.score import FAR, level_name
from farm.methods import ffs
from farm.methods.common.resampling import Roots
from farm.methods.table import DEFAULT
from farm.records import BlockGroup, Calibration, Design, PilotEstimates, Portion, Unit
from farm.runtime.scheduler import Routine
from farm.sampling.basin import run_basin
from farm.sampling.context import Run
from farm.sampling.stages import StageRunner, labelled
from farm.sampling.units import workload
from farm.store.tables import Table


def pilot_design(design: Design, number: int) -> Design:
    """Turn a design into that of the pilot with this number: FFS, with noise that the estimate never shares."""
    seed = int(streams.key(design.seed, streams.Use.PILOT, number))
    return dataclasses.replace(design, seed=seed, method=DEFAULT.name, keep="tallies")


class PlacingPilot:
    """Goes from the first interface to B with a small collection, firing more wherever too few get on."""

    def __init__(
        self, run: Run, design: Design, calibration: Calibration, points: int, name: str = "", precise: bool = False
    ) -> None:
        """`name` tells its folder from those of others. A `precise` run gets an interface beyond the barrier."""
        self.design = pilot_design(dataclasses.replace(design, trials=(1.0,) * design.stages, pruning=()), 1)
        self.run, self.unit, self._precise = run, Unit(0, 1, points), precise
        self.schedule = schedule_for(run.model, self.design, calibration, points, 0)
        self.runner = StageRunner(run, run.store.part(f"pilot_climb{name}"), pilot=True)
        self.levels, self.steps = [design.interfaces[0]], 0
        self.most_steps = math.inf  # after which it gives up
        self.p: list[float] = []
        self.trial_cost: list[float] = []
        self._fired: list[int] = []

    def go_to_b(self, placing: bool) -> Routine[PilotEstimates]:
        """Measure every stage. With `placing`, each interface is chosen on the way, and otherwise it is given."""
        design, unit = self.design, self.unit
        group = BlockGroup(0, design, self.schedule)
        self.run.progress.expect(*workload(group, unit, pilot=True)[0])
        basin = yield from run_basin(self.runner, group, unit)
        self.steps += int(basin.steps[0]) + self.schedule.walkers * sum(self.schedule.equilibration)
        self._collection = self.runner.folder.crossings(len(basin.windows))
        self._points, self._roots = unit.points, Roots.of(design, unit, basin)
        while self.levels[-1] != design.interfaces[-1]:
            yield from self._place() if placing else self._pass(design.interfaces[len(self.levels)])
        point_cost = design.stride * float(basin.steps[0] / basin.reached[..., 0].sum())
        return PilotEstimates(
            self.levels,
            self.p,
            [0.0] * len(self.p),
            self.trial_cost,
            point_cost,
            tuning.USUAL_FLUX_VARIANCE,
            speed=design.speed,
        )

    @property
    def families(self) -> float:
        """The effective number of families that got to the last interface so far."""
        return float(
            self._points**2 / (np.bincount(self._collection.take("family", np.arange(self._points))) ** 2).sum()
        )

    @property
    def lateness(self) -> float:
        """The share of the deadline by which half of the points had got to the last interface so far."""
        states = self._collection.take("state", np.arange(self._points))
        return float(np.median(clock_of(states))) / (self.design.deadline or math.inf)

    def _stage(self, target: float, attempt: int) -> ffs.Stage:
        """Make the stage from the latest interface to `target`. Each attempt fires four times as many as the last."""
        number, last = len(self.levels) - 1, self.design.interfaces[-1]
        # The points at `target` are needed, and a last stage would keep none.
        design = dataclasses.replace(self.design, interfaces=(*self.levels, last), keep="points")
        if design.roulette:
            design = dataclasses.replace(design, pruning=roulette_chances(self.p, number + 1))
        roots, portion = None if number else self._roots, Portion(4**attempt * self.unit.points)
        families, points = self.schedule.families, np.array([self._points])
        return ffs.Stage(design, self.unit, number, families, points, roots, portion, target)

    def _fire(
        self, kind: str, stage: ffs.Stage, task: Callable[..., Tallies]
    ) -> Routine[tuple[list[Tallies], Table, int]]:
        """Fire a stage's scouts or trials. Return their tallies, their end points and their steps."""
        if self.steps > self.most_steps:
            raise NoPathError(f"The pilot had not reached B after {self.steps:,} steps.")
        folder = self.runner.folder.stage(f"{kind}_{stage.number:04d}_{stage.trials}")
        self.run.progress.expect(labelled(kind, pilot=True), "trials", stage.trials)
        task = partial(task, stage=stage, collection=self._collection)
        steps = 2 * self.trial_cost[-1] if stage.number else self.schedule.interval
        batches = yield from self.runner.complete(
            folder, kind, stage.trials, task, steps=steps, grain=self.run.model.lanes
        )
        spent = sum(int(batch["spent"]) for batch in batches)
        self.steps += spent
        return batches, Table([folder], "point"), spent

    def _place(self) -> Routine[None]:
        """Choose the next interface from how far scouts get, and go on to it."""
        sign, last = self.design.sign, self.design.interfaces[-1]
        for attempt in range(tuning.PLACING_ATTEMPTS if len(self.levels) < tuning.MOST_PLACED_STAGES else 0):
            batches, _, _ = yield from self._fire("scouts", self._stage(last, attempt), scout)
            peaks, steps = (np.concatenate([batch[name] for batch in batches]) for name in ("peak", "scout_steps"))
            level = next_level(peaks, sign * self.levels[-1], sign * last, tuning.FEWEST_PASSING, self._precise)
            if level is None:
                continue
            target = sign * level + 0.0
            stage = self._stage(target, attempt)
            passed = peaks >= stage.bounds.target
            if passed.sum() < tuning.FEWEST_PASSING or not self.run.model.repeatable:
                return (yield from self._pass(target))
            # The scouts are trials too. Those that failed took most of the steps, and need not be fired again.
            _, reached, spent = yield from self._fire("trials", stage, partial(repeat_scouts, passed=passed))
            return self._go_on(stage, reached, spent + int(steps[~passed].sum()))
        goal = "B can be reached" if self.design.region_b else f"λ can reach {last:g}"
        goal += " by the deadline" if self.design.deadline else ""
        raise NoPathError(
            f"No path reached B: after {len(self.levels)} interfaces, the pilot's scouts got no further than "
            f"λ = {level_name(self.levels, len(self.p))}. Check that {goal}; if it can, λ does not follow the "
            "transition there, and you need a better order parameter."
        )

    def _pass(self, target: float) -> Routine[None]:
        """Fire trials to the next interface, more of them if too few succeed, and go on to it."""
        for attempt in range(tuning.PLACING_ATTEMPTS):
            stage = self._stage(target, attempt)
            _, reached, spent = yield from self._fire("trials", stage, ffs.fire_stage)
            if len(reached) >= tuning.FEWEST_PASSING / 2:
                break
        self._go_on(stage, reached, spent)

    def _go_on(self, stage: ffs.Stage, reached: Table, steps: int) -> None:
        """Note what a stage measured, and make the points that it `reached` the new collection."""
        assert stage.target is not None
        if not len(reached):
            raise NoPathError(
                f"No path reached B: in the pilot, none of {stage.trials:,} trials passed stage {stage.number}, from "
                f"interface {level_name(self.levels, stage.number)} to {level_name([0, stage.target], 1)}. Add "
                "interfaces in that gap, or leave the placing to the program, with interfaces = { from = …, to = … }."
            )
        self._collection, self._points = reached, len(reached)
        self.levels.append(stage.target)
        # The copies that pruning makes may outnumber the trials.
        self.p.append(min(len(reached) / stage.trials, 1.0))
        self.trial_cost.append(steps / stage.trials)
        self._fired.append(stage.trials)
        self.run.store.save_pilot_stages(self.levels, self._fired, self.p)


def best_of_speeds(
    run: Run, design: Design, calibration: Calibration, points: int, most: int
) -> Routine[tuple[PilotEstimates, int]]:
    """Place interfaces that move at each of several speeds, and return the best with the steps of all.

    When time is short, being early counts as much as being far. A first pilot of so many `points` shows whether it is.
    If so, larger ones of up to a quarter of `most` are compared.
    """
    effort, start = effort_of(run.model, design), float(run.model.order(run.model.start[None])[0])
    shares = effort.interface_speeds if run.model.moving_interfaces else (0.0,)
    larger = max(points, min(round(effort.speed_pilot_growth * points), tuning.MOST_SPEED_PILOT_POINTS, most // 4))
    candidates, failures, steps, limit, edge = [], [], 0, math.inf, design.interfaces[-1]
    for number, share in enumerate(shares):
        distance = max(design.sign * (edge - start), 0) if abs(edge) < FAR else 0.0
        moving = dataclasses.replace(design, speed=float(f"{share * distance / (design.deadline or 1):.3g}"))
        placer = PlacingPilot(run, moving, calibration, larger if number else points, str(number))
        placer.most_steps = limit
        try:
            estimates = yield from placer.go_to_b(placing=True)
            if not number and placer.lateness < tuning.SHORT_OF_TIME:
                return estimates, placer.steps
            # A pilot that misses the paths that matter finds a low probability, and may well have many families.
            merit = math.log(placer.families / placer.steps) + float(np.log(estimates.p).sum()) / 2
            candidates.append((merit, estimates))
            limit = min(limit, tuning.DEARER_PILOT * placer.steps * larger / placer.unit.points)
        except NoPathError as error:
            failures.append(error)
        steps += placer.steps
        if abs(edge) >= FAR:
            edge = next((level for level in reversed(placer.levels) if abs(level) < FAR), start)
    if not candidates:
        raise failures[0]
    return max(candidates, key=lambda candidate: candidate[0])[1], steps
