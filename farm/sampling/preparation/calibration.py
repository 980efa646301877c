"""The routine for the calibration, which farms out the rounds of walking that a `Calibrator` asks for."""

import dataclasses
import math
from functools import partial

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.adaptation.equilibration.base import Calibrator, walk_parts, with_box, with_slow_reactions
from farm.adaptation.equilibration.episodes import EpisodeCalibrator
from farm.adaptation.equilibration.excursions import calibration_from, run_excursions
from farm.adaptation.equilibration.stationary import EquilibrationDetector
from farm.adaptation.equilibration.warm_up import WarmUp
from farm.arrays import Tallies
from farm.errors import NoPathError
from farm.methods.common.flux import Leaps, by_walker
from farm.methods.table import METHODS
from farm.notices import Notice
from farm.records import Calibration, Design
from farm.runtime.scheduler import Routine
from farm.sampling.basin import check_leaps, warming_stage
from farm.sampling.context import Goal, Run
from farm.sampling.stages import StageRunner, packing_of
from farm.sampling.traps import look_at_walkers
from farm.store.tables import Table


class _CalibrationWalk:
    """The calibration's walk. A costly model's goes part by part, unless its walkers are warm ones."""

    def __init__(self, run: Run, design: Design) -> None:
        self.runner = StageRunner(run, run.store.part("warming" if design.warm_walkers else "calibration"))
        self.previous: Table | None = None
        part_by_part = effort_of(run.model, design).short_tasks and not design.warm_walkers
        self._part, self._at_once = 0, 1 if part_by_part else tuning.PARTS

    def walk(self, design: Design, walkers: int, length: int) -> Routine[Tallies]:
        """Walk one round, and return its (walker, part) arrays."""
        run, steps, found = self.runner.run, length // tuning.PARTS, []
        run.progress.expect("calibration", "steps", walkers * length, open_ended=True)
        run.warn_if_over_budget(walkers * length)
        for _ in range(tuning.PARTS // self._at_once):
            parts, each = range(self._part, self._part + self._at_once), steps * self._at_once
            stage = (
                warming_stage(run, parts.start // tuning.PARTS)
                if design.warm_walkers
                else self.runner.folder.window(parts.start)
            )
            task = partial(walk_parts, design=design, count=walkers, parts=parts, steps=steps, previous=self.previous)
            sizing = {"steps": each, "grain": run.model.lanes}
            found.append(
                by_walker((yield from self.runner.complete(stage, "calibration", walkers, task, each, **sizing)))
            )
            self.previous, self._part = Table([stage], "walker"), parts.stop
        return by_walker(found, axis=1)


def _calibrator_for(run: Run, design: Design, placing: bool, will_learn: bool) -> Calibrator:
    if not design.steady:
        return EpisodeCalibrator(run.model, design, placing)
    return (WarmUp if design.warm_walkers else EquilibrationDetector)(run.model, design, will_learn)


def _measure_excursions(run: Run, design: Design) -> Routine[Calibration]:
    """Run some trajectories from the start, which is all the calibration that `from_start` needs."""
    runner, count = StageRunner(run, run.store.part("calibration")), effort_of(run.model, design).excursions
    run.progress.expect("calibration", "trials", count)
    stage, task = runner.folder.window(0), partial(run_excursions, design=design)
    found = calibration_from(
        run.model, by_walker((yield from runner.complete(stage, "calibration", count, task, grain=run.model.lanes)))
    )
    return with_slow_reactions(found, run.model, design, Table([stage], "walker"), count)


def measure_basin(
    run: Run, design: Design, placing: bool, will_learn: bool = False
) -> Routine[tuple[Calibration, list[Notice]]]:
    """Walk until the calibrator has its result, and return that with its warnings."""
    if design.from_start:
        return (yield from _measure_excursions(run, design)), []
    return (yield from _walk_until_known(run, design, _calibrator_for(run, design, placing, will_learn)))


def _walk_until_known(run: Run, design: Design, calibrator: Calibrator) -> Routine[tuple[Calibration, list[Notice]]]:
    rounds = _CalibrationWalk(run, design)
    while calibrator.result is None:
        rounds.previous = None if calibrator.afresh else rounds.previous
        found = yield from rounds.walk(calibrator.design, calibrator.walkers, calibrator.length)
        if "walker_leaps" in found:
            leaps = Leaps.of(design, found["walker_leaps"], found["walker_peak"])
            check_leaps(run, design, leaps, found["walker_arrivals"].sum())
        # With a deadline, a round is a part of each walker's one episode.
        time = calibrator.walkers * design.deadline if design.deadline else float(found["walker_time"].sum())
        run.note_arrivals(int(found["walker_arrivals"].sum()), time)
        try:
            calibrator.judge(found)
        except NoPathError:
            assert rounds.previous is not None
            yield from look_at_walkers(run, design, rounds.previous, len(found["walker_time"]))
            raise
    assert rounds.previous is not None
    result = with_box(calibrator.result, run.model, rounds.previous, calibrator.walkers)
    return with_slow_reactions(result, run.model, design, rounds.previous, calibrator.walkers), calibrator.warnings


def measure_interval(
    run: Run, design: Design, known: Calibration, patience: int | None = None
) -> Routine[tuple[float, int]]:
    """Measure the steps between crossings for a new λ, in a basin that is `known`. Also return the steps of that.

    With a `patience`, in steps, the interval is infinite if those are not enough. Without one, that is an error.
    """
    if design.begins_at_start:
        return known.interval, 0  # the first points are the starts, whatever λ is
    brief = dataclasses.replace(
        design,
        equilibration=known.decorrelation_steps // tuning.PARTS,
        warm_walkers=0,
        max_basin_steps=patience or design.max_basin_steps,
    )
    calibrator = _calibrator_for(run, brief, placing=False, will_learn=False)
    run.store.part("calibration").folder.remove()
    try:
        interval = (yield from _walk_until_known(run, brief, calibrator))[0].interval
    except NoPathError:
        if not patience:
            raise
        interval = math.inf
    run.store.part("calibration").folder.remove()
    return interval, calibrator.steps


def _keep_warm_walkers(run: Run, design: Design, found: Calibration) -> Routine[None]:
    """Keep the walkers of the last round, and redo them if they are damaged, for as long as block 0 may need them."""
    folder, last, units = run.store.part("warming"), warming_stage(run, len(found.rounds) - 1), run.manifest.units
    if design.keep == "tallies" and units and run.store.unit(units[0]).intact(thorough=False):
        return
    if not last.intact(thorough=True):
        folder.folder.remove()
        rounds = _CalibrationWalk(run, design)
        for walkers, length in found.rounds:
            yield from rounds.walk(design, walkers, length)
    folder.remove_stages(keep=[last])
    if design.keep != "tallies":
        for damage in filter(None, (yield from packing_of([last], with_tables=True))):
            raise damage


def calibrate(run: Run, design: Design, goal: Goal) -> Routine[Calibration]:
    """Return the run's calibration, measuring it first if the manifest has none."""
    if not (found := run.manifest.calibration):
        has_no_other = bool(goal.search) or not run.model.question.has_order
        will_learn = has_no_other and METHODS[design.method].fires_trials
        found, warnings = yield from measure_basin(run, design, goal.placing, will_learn)
        for warning in warnings:
            run.note(warning)
        with run.store.editing() as manifest:
            manifest.calibration, manifest.preparation_steps["calibration"] = found, found.steps
        run.warn_if_over_budget(tuning.FEWEST_CROSSINGS * found.interval if design.steady else 0)
    run.store.part("calibration").folder.remove()
    if found.rounds:
        yield from _keep_warm_walkers(run, design, found)
    return found
