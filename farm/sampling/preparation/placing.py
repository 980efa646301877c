"""The first pilot: a small FFS run that places the interfaces as it goes, and measures each stage roughly."""

import dataclasses
import math
from functools import partial

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.adaptation.placement import next_level, scout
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
            yield from self._pass((yield from self._place()) if placing else design.interfaces[len(self.levels)])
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

    def _fire(self, scouting: bool, target: float, attempt: int) -> Routine[tuple[list[Tallies], Table, int]]:
        """Fire scouts or trials from the latest interface. Return their tallies, their end points and their number."""
        number, kind = len(self.levels) - 1, "scouts" if scouting else "trials"
        design = dataclasses.replace(
            self.design, interfaces=(*self.levels, self.design.interfaces[-1]), trials=(4.0**attempt,) * (number + 1)
        )
        roots = None if number else self._roots
        stage = ffs.Stage(design, self.unit, number, self.schedule.families, np.array([self._points]), roots, target)
        if not scouting:
            # The points at `target` are needed, and a last stage keeps none.
            stage = stage._replace(design=dataclasses.replace(design, keep="points"))
        folder = self.runner.folder.stage(f"{kind}_{number:04d}_{attempt}")
        self.run.progress.expect(labelled(kind, pilot=True), "trials", stage.trials)
        task = partial(scout if scouting else ffs.fire_stage, stage=stage, collection=self._collection)
        steps = 2 * self.trial_cost[-1] if number else self.schedule.interval
        batches = yield from self.runner.complete(
            folder, kind, stage.trials, task, steps=steps, grain=self.run.model.lanes
        )
        self.steps += sum(int(batch["spent"]) for batch in batches)
        return batches, Table([folder], "point"), stage.trials

    def _place(self) -> Routine[float]:
        """Choose the next interface from how far scouts get."""
        sign, last = self.design.sign, self.design.interfaces[-1]
        for attempt in range(tuning.PLACING_ATTEMPTS if len(self.levels) < tuning.MOST_PLACED_STAGES else 0):
            batches, _, _ = yield from self._fire(True, last, attempt)
            peaks = np.concatenate([batch["peak"] for batch in batches])
            level = next_level(peaks, sign * self.levels[-1], sign * last, tuning.FEWEST_PASSING, self._precise)
            if level is not None:
                return sign * level + 0.0
        goal = "B can be reached" if self.design.region_b else f"λ can reach {last:g}"
        goal += " by the deadline" if self.design.deadline else ""
        raise NoPathError(
            f"No path reached B: after {len(self.levels)} interfaces, the pilot's scouts got no further than "
            f"λ = {level_name(self.levels, len(self.p))}. Check that {goal}; if it can, λ does not follow the "
            "transition there, and you need a better order parameter."
        )

    def _pass(self, target: float) -> Routine[None]:
        """Fire trials to the next interface, and make their successes the new collection."""
        for attempt in range(tuning.PLACING_ATTEMPTS):
            batches, reached, fired = yield from self._fire(False, target, attempt)
            if len(reached) >= tuning.FEWEST_PASSING / 2:
                break
        if not len(reached):
            raise NoPathError(
                f"No path reached B: in the pilot, none of {fired:,} trials passed stage {len(self.p)}, from interface "
                f"{level_name(self.levels, len(self.p))} to {level_name([0, target], 1)}. Add interfaces in that gap, "
                "or leave the placing to the program, with interfaces = { from = …, to = … }."
            )
        self._collection, self._points = reached, len(reached)
        self.levels.append(target)
        self.p.append(len(reached) / fired)
        self.trial_cost.append(sum(int(batch["spent"]) for batch in batches) / fired)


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
