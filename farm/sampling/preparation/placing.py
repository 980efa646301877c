"""The first pilot: a small FFS run that places the interfaces as it goes, and measures each stage roughly."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.adaptation.placement import next_level, repeat_scouts, scout
from farm.adaptation.schedule import schedule_for
from farm.arrays import Tallies
from farm.errors import NoPathError
from farm.kernels import streams
from farm.kernels.score import FAR, level_name
from farm.methods import ffs
from farm.methods.common.resampling import Roots
from farm.methods.table import DEFAULT
from farm.records import Calibration, Design, PilotEstimates, Unit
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
        self.p: list[float] = []
        self.trial_cost: list[float] = []

    def go_to_b(self, placing: bool) -> Routine[PilotEstimates]:
        """Measure every stage. With `placing`, each interface is chosen on the way, and otherwise it is given."""
        design, unit = self.design, self.unit
        self.run.progress.expect(*workload(design, unit, self.schedule, pilot=True)[0])
        basin = yield from run_basin(self.runner, design, unit, self.schedule)
        self.steps += int(basin.steps[0]) + self.schedule.walkers * sum(self.schedule.equilibration)
        self._collection = self.runner.folder.crossings(len(basin.windows))
        self._points, self._roots = unit.points, Roots.of(design, unit, basin)
        while self.levels[-1] != design.interfaces[-1]:
            yield from self._place() if placing else self._pass(design.interfaces[len(self.levels)])
        point_cost = design.stride * float(basin.steps[0] / basin.reached[..., 0].sum())
        return PilotEstimates(
            self.levels, self.p, [0.0] * len(self.p), self.trial_cost, point_cost, 2.0, speed=design.speed
        )

    @property
    def families(self) -> float:
        """The effective number of families that got to the last interface so far."""
        return float(
            self._points**2 / (np.bincount(self._collection.take("family", np.arange(self._points))) ** 2).sum()
        )

    def _stage(self, target: float, attempt: int) -> ffs.Stage:
        """Make the stage from the latest interface to `target`. Each attempt fires four times as many as the last."""
        number, last = len(self.levels) - 1, self.design.interfaces[-1]
        # The points at `target` are needed, and a last stage would keep none.
        design = dataclasses.replace(
            self.design, interfaces=(*self.levels, last), trials=(4.0**attempt,) * (number + 1), keep="points"
        )
        roots = None if number else self._roots
        return ffs.Stage(design, self.unit, number, self.schedule.families, np.array([self._points]), roots, target)

    def _fire(
        self, kind: str, stage: ffs.Stage, task: Callable[..., Tallies]
    ) -> Routine[tuple[list[Tallies], Table, int]]:
        """Fire a stage's scouts or trials. Return their tallies, their end points and their steps."""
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
            if not self.run.model.repeatable:
                return (yield from self._pass(target))
            # The scouts are trials too. Those that failed took most of the steps, and need not be fired again.
            stage = self._stage(target, attempt)
            passed = peaks >= stage.bounds.target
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
        self.p.append(len(reached) / stage.trials)
        self.trial_cost.append(steps / stage.trials)


def best_of_speeds(
    run: Run, design: Design, calibration: Calibration, points: int, most: int
) -> Routine[tuple[PilotEstimates, int]]:
    """Place interfaces that move at each of several speeds, and return the best with the steps of all.

    When time is short, being early counts as much as being far. Each pilot has from `points` to a quarter of `most`.
    """
    effort, start = effort_of(run.model, design), float(run.model.order(run.model.start[None])[0])
    points = max(points, min(effort.speed_pilot_points, most // 4))
    candidates, failures, steps, edge = [], [], 0, design.interfaces[-1]
    for number, share in enumerate(effort.interface_speeds if run.model.moving_interfaces else (0.0,)):
        speed = float(f"{share * max(design.sign * (edge - start), 0) / (design.deadline or 1):.3g}")
        placer = PlacingPilot(run, dataclasses.replace(design, speed=speed), calibration, points, str(number))
        try:
            estimates = yield from placer.go_to_b(placing=True)
            # A pilot that misses the paths that matter finds a low probability, and may well have many families.
            merit = math.log(placer.families / placer.steps) + float(np.log(estimates.p).sum()) / 2
            candidates.append((merit, estimates))
        except NoPathError as error:
            failures.append(error)
        steps += placer.steps
        if abs(edge) >= FAR:
            edge = next((level for level in reversed(placer.levels) if abs(level) < FAR), start)
    if not candidates:
        raise failures[0]
    return max(candidates, key=lambda candidate: candidate[0])[1], steps
