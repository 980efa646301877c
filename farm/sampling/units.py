"""The program for a unit of blocks: the basin run, a method's stages, and the summary."""

import contextlib
import math
from functools import partial

import numpy as np

from farm.errors import NoPathError
from farm.methods.base import Job, Method, Origin
from farm.methods.basin import Basin, walk_window, window_of
from farm.methods.calibration import Calibration
from farm.methods.design import Design, Tallies, Unit
from farm.methods.leaps import Leaps
from farm.methods.schedule import Schedule
from farm.methods.selection import Roots
from farm.methods.summary import outcome_sums, ratio_or_zero, summarise
from farm.methods.table import METHODS, schedule_for
from farm.methods.tally import Tally
from farm.models.states import level_name, shown_levels
from farm.runtime.progress import duration
from farm.runtime.scheduler import Routine
from farm.runtime.tasks import Done, in_store
from farm.sampling.calibrating import by_walker, check_leaps, warm_walkers_of
from farm.sampling.context import Run
from farm.sampling.stages import StageRunner, labelled
from farm.store.stages import StageFolder
from farm.store.tables import Table
from farm.store.units import UnitFolder

_BATCH_BYTES = 2**28
"""A batch's largest array is one Zarr chunk, which a reader must hold in memory."""

_LONG_IDLE = 120.0  # seconds


def workload(design: Design, unit: Unit, plan: Schedule, pilot: bool = False) -> list[tuple[str, str, int]]:
    """The label, unit and amount of each kind of work that a unit is planned to do."""
    method, steps = METHODS[design.method], plan.walkers * (sum(plan.equilibration) + plan.planned * plan.window)
    work = (method.walk_label, "steps", unit.blocks * steps), *method.workload(design, unit)
    return [(labelled(label, pilot), kind, amount) for label, kind, amount in work]


def run_basin(runner: StageRunner, design: Design, unit: Unit, plan: Schedule) -> Routine[Basin]:
    run, method = runner.run, METHODS[design.method]
    basin, label = Basin(design, unit, plan, method.course(design), method.fires_trials), method.walk_label
    index, walkers, leaps = -len(plan.equilibration), unit.blocks * plan.walkers, Leaps()
    previous = warm_walkers_of(run) if plan.inherited else None
    while (active := basin.active).any():
        window, stage = window_of(design, unit, basin, index), runner.folder.window(index)
        if index == unit.first == 0 and not runner.pilot:
            _mention_idle_workers(run, plan)
        if index >= plan.planned:
            _check_still_crossing(design, unit, basin)
            run.progress.expect(labelled(label, runner.pilot), "steps", int(active.sum()) * plan.walkers * window.steps)
        steps = window.steps * float(active.mean())
        most = max(1, int(_BATCH_BYTES / (run.model.state_size * (1 + window.steps / plan.interval))))
        task = partial(walk_window, window=window, previous=previous)
        batches = yield from runner.complete(
            stage, label, walkers, task, steps, steps=steps, grain=run.model.lanes, most=most
        )
        if index >= 0:
            basin.add(by_walker(batches))
            leaps = Leaps(*(n + sum(int(each.get(name, 0)) for each in batches) for name, n in leaps._asdict().items()))
        previous, index = Table([stage], "walker"), index + 1
    check_leaps(run, design, leaps, basin.reached[..., -1].sum())
    return basin


def _mention_idle_workers(run: Run, plan: Schedule) -> None:
    """Not among the result's warnings, which never depend on the workers."""
    groups = math.ceil(plan.walkers / run.model.lanes)
    seconds = plan.planned * plan.window * run.model.lanes * (run.step_cost.each or 0)
    if seconds > _LONG_IDLE and 2 * groups <= run.progress.slots:
        usable = groups * run.manifest.blocks
        if 2 * usable <= run.progress.slots:
            run.progress.say(
                f"For about {duration(seconds)}, the basin run can use only {usable:,} of the "
                f"{run.progress.slots:,} cores. More `walkers` or `blocks` would let a new run use the rest."
            )


def _check_still_crossing(design: Design, unit: Unit, basin: Basin) -> None:
    plan, slowest = basin.plan, int((basin.steps * basin.open).argmax())
    if basin.open[slowest] and basin.steps[slowest] > max(
        30 * (plan.needed + 30) * plan.interval, 30 * plan.walkers * plan.window
    ):
        raise NoPathError(
            f"Block {unit.first + slowest} has crossed the first interface, {level_name(design.interfaces, 0)}, only "
            f"{basin.reached[slowest, :, 0].sum():,} times in {basin.steps[slowest]:,} steps, far less often than at "
            "first. Its walkers may be trapped between A and B, or have sunk deeper into A: treat the trap as a B of "
            "its own, or raise `equilibration` and move the first interface nearer."
        )


def _do_job(runner: StageRunner, job: Job, design: Design) -> Routine[tuple[list[Tallies], Table]]:
    """Returns the tallies of the job's batches, and the points that it reached."""
    model, folder = runner.run.model, runner.folder
    if job.stage is None:
        points = runner.run.manifest.points_per_root or design.stages
        stage, steps, grain = folder.trees, job.steps * max(1, points / design.stages), 1
    else:
        points, stage, steps, grain = 1, folder.interface(job.stage + 1), job.steps, model.lanes
    most = max(1, int(_BATCH_BYTES / (max(model.state_size, 8) * max(points, 1))))
    batches = yield from runner.complete(stage, job.label, job.size, job.task, steps=steps, grain=grain, most=most)
    return batches, Table([stage], "point")


def _run_method(runner: StageRunner, origin: Origin, basin: Basin, tally: Tally) -> Routine[None]:
    """Do the jobs that the method's loop asks for, and keep the progress up to date."""
    design, progress, method = origin.design, runner.run.progress, METHODS[origin.design.method]
    points, unbegun = None, {label: count for label, _, count in method.workload(design, origin.unit)}
    loop = method.sample(origin, runner.folder.crossings(len(basin.windows)), tally, basin.plan.interval)
    with contextlib.suppress(StopIteration):
        while job := next(loop) if points is None else loop.send(points):
            del unbegun[job.label]
            batches, points = yield from _do_job(runner, job, design)
            tally.merge(job.stage, batches)
            if job.stage is not None and not runner.pilot:
                fired, passed = np.moveaxis(tally.by_family[: job.stage + 1].sum(axis=2), -1, 0)
                reach = float(ratio_or_zero(passed, fired).prod(axis=0).mean())
                level = float(shown_levels(design.interfaces)[job.stage + 1])
                progress.estimate |= {"interface": level, "p_reach": reach}
    for label, count in unbegun.items():
        progress.advance(labelled(label, runner.pilot), count)


def _summarise(
    folder: UnitFolder, kept: list[StageFolder], method: Method, origin: Origin, basin: Basin, tally: Tally, *_: int
) -> Done:
    """A task, since some methods have much to read."""
    with in_store(folder.folder):
        measured = origin, basin, tally, Table([folder.trees], "root")
        found = method.amounts(*measured)
        summary = summarise(origin.unit, basin, tally, found)
        if tally.by_outcome.size:
            summary |= outcome_sums(origin.design, basin, found, method.outcomes(*measured))
        folder.write_summary(summary, kept)
    return Done(None, 0.0, 0)


def run_unit(
    run: Run, folder: UnitFolder, design: Design, calibration: Calibration, unit: Unit, pilot: bool = False
) -> Routine[None]:
    """Bring a unit to its summary. The caller has told the progress to expect its `workload`."""
    plan = schedule_for(run.model, design, calibration, unit.points, unit.first)
    if folder.intact(run.thorough):
        for label, _, amount in workload(design, unit, plan, pilot):
            run.progress.advance(label, amount)
    else:
        runner = StageRunner(run, folder, pilot, design.keep)
        tally = Tally(range(unit.blocks), plan.families, design.stages, design)
        basin = yield from run_basin(runner, design, unit, plan)
        if not pilot:
            run.progress.estimate |= {"flux": float(basin.reached[..., 0].sum() / basin.time.sum())}
        origin = Origin(design, unit, plan.families, Roots.of(design, unit, basin))
        yield from _run_method(runner, origin, basin, tally)
        kept = [] if design.keep == "tallies" else runner.stages
        if kept:
            yield from runner.pack_all()
        yield from runner.at_last(
            "summary", partial(_summarise, folder, kept, METHODS[design.method], origin, basin, tally)
        )
    if design.keep == "tallies":
        folder.remove_stages(keep=[])
