"""The routine of the basin run, which farms out the windows of a unit's walkers."""

import math
from functools import partial

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.errors import NoPathError
from farm.kernels.score import level_name
from farm.methods.common.flux import FluxTally, Leaps, by_walker, walk_window, window_of
from farm.methods.table import METHODS
from farm.notices import notice
from farm.records import BlockGroup, Design, Schedule, Unit
from farm.runtime.progress import duration
from farm.runtime.scheduler import Routine
from farm.sampling.context import Run
from farm.sampling.stages import StageRunner, labelled
from farm.sampling.traps import look_at_walkers
from farm.store.stages import StageFolder
from farm.store.tables import Table

BATCH_BYTES = 2**28
"""A batch's largest array is one Zarr chunk, which a reader must hold in memory."""


_MOST_BOXES = 32  # of a window, which the driver reads
_LONG_IDLE = 120.0  # seconds, from which idle cores are worth a word


def check_leaps(run: Run, design: Design, leaps: Leaps, arrivals: int) -> None:
    """Warn if many walkers got from A to B in one step, or refuse the run if λ is plainly a wrapping angle."""
    if leaps.are_many(run.model, design, arrivals):
        leaps.refuse_wrapping()
        run.note(notice("leaps_to_b"))


def warming_stage(run: Run, number: int) -> StageFolder:
    """Locate a round of a calibration whose walkers go on into the basin run."""
    return run.store.part("warming").stage(f"round_{number:03d}")


def run_basin(runner: StageRunner, group: BlockGroup, unit: Unit) -> Routine[FluxTally]:
    """Walk a unit's walkers, a window at a time, until every block has its crossings."""
    design, schedule = group.design, group.schedule
    assert schedule
    run, method = runner.run, METHODS[design.method]
    basin = FluxTally(design, unit, schedule, method.walker_bounds(design), method.fires_trials)
    label = method.walk_label
    index, walkers, leaps = -len(schedule.equilibration), unit.blocks * schedule.walkers, Leaps()
    previous = None
    if schedule.inherited and (calibration := run.manifest.calibration):
        previous = Table([warming_stage(run, len(calibration.rounds) - 1)], "walker")
    while (active := basin.active).any():
        window = window_of(design, unit, basin, index, effort_of(run.model, design).short_tasks)
        stage = runner.folder.window(index)
        if index == unit.first == 0 and not runner.pilot:
            _mention_idle_workers(run, schedule)
        if index >= schedule.planned:
            try:
                _check_still_crossing(design, unit, basin)
            except NoPathError:
                if previous is not None:
                    yield from look_at_walkers(run, design, previous, walkers)
                raise
            run.progress.expect(
                labelled(label, runner.pilot), "steps", int(active.sum()) * schedule.walkers * window.steps
            )
        steps = window.steps * float(active.mean())
        most = max(1, int(BATCH_BYTES / (run.model.state_size * (1 + window.steps / schedule.interval))))
        task = partial(walk_window, window=window, previous=previous)
        batches = yield from runner.complete(
            stage, label, walkers, task, steps, steps=steps, grain=run.model.lanes, most=most
        )
        if index >= 0:
            basin.add(by_walker(batches))
            leaps = Leaps(*(n + sum(int(each.get(name, 0)) for each in batches) for name, n in leaps._asdict().items()))
        previous = Table([stage], "walker")
        if index >= 0 and not runner.pilot:
            _note_box(run, f"{unit.first}_{index}", previous)
        index += 1
    if not group.earlier_b:
        run.note_arrivals(int(basin.reached[..., -1].sum()), float(basin.time.sum()))
        check_leaps(run, design, leaps, basin.reached[..., -1].sum())
    return basin


def _note_box(run: Run, name: str, walkers: Table) -> None:
    """Record the walkers' mean box, if it changes. From one start they swing in step, so one moment is not enough."""
    calibration, model = run.manifest.calibration, run.model
    if not (calibration and (calibration.volume_error or calibration.area_error)) or name in run.manifest.boxes:
        return
    rows = range(0, len(walkers), math.ceil(len(walkers) / _MOST_BOXES))
    boxes = [model.box_of(model.plain(walkers.take("walker_state", np.array([row]))[0])) for row in rows]
    with run.store.editing() as manifest:
        manifest.boxes[name] = np.mean([(box.volume or 0.0, box.area) for box in boxes if box], axis=0).tolist()


def _mention_idle_workers(run: Run, schedule: Schedule) -> None:
    """Say so if the basin run will leave most cores idle. It is no warning, since those never depend on the workers."""
    groups = math.ceil(schedule.walkers / run.model.lanes)
    seconds = schedule.planned * schedule.window * run.model.lanes * (run.step_seconds.each or 0)
    if seconds > _LONG_IDLE and 2 * groups <= run.progress.slots:
        usable = groups * run.manifest.blocks
        if 2 * usable <= run.progress.slots:
            run.progress.say(
                f"For about {duration(seconds)}, the basin run can use only {usable:,} of the "
                f"{run.progress.slots:,} cores. More `walkers` or `blocks` would let a new run use the rest."
            )


def _check_still_crossing(design: Design, unit: Unit, basin: FluxTally) -> None:
    """Refuse to go on if a block has taken many times its planned steps, and still lacks crossings."""
    schedule, slowest = basin.schedule, int((basin.steps * basin.open).argmax())
    # A block that needs very few crossings may well be late by chance.
    planned = max((schedule.needed + tuning.MOST_OVERRUN) * schedule.interval, schedule.walkers * schedule.window)
    if basin.open[slowest] and not design.from_start and basin.steps[slowest] > tuning.MOST_OVERRUN * planned:
        raise NoPathError(
            f"Block {unit.first + slowest} has crossed the first interface, {level_name(design.interfaces, 0)}, only "
            f"{basin.reached[slowest, :, 0].sum():,} times in {basin.steps[slowest]:,} steps, far less often than at "
            "first. Its walkers may be trapped between A and B, or have sunk deeper into A: treat the trap as a B of "
            "its own, or raise `equilibration` and move the first interface nearer."
        )
