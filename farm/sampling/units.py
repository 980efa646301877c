"""The routine for a unit of blocks: the basin run, a method's stages, and the summary."""

import contextlib
from functools import partial

import numpy as np

from farm.arrays import Tallies
from farm.kernels.score import shown_levels
from farm.methods.base import Job, Method, TrialOrigin
from farm.methods.common.flux import FluxTally
from farm.methods.common.resampling import Roots
from farm.methods.common.summary import outcome_sums, ratio_or_zero, summarise
from farm.methods.common.tally import Tally
from farm.methods.table import METHODS
from farm.records import Design, Schedule, Unit
from farm.runtime.scheduler import Routine
from farm.runtime.tasks import Done, in_store
from farm.sampling.basin import BATCH_BYTES, run_basin
from farm.sampling.context import Run
from farm.sampling.stages import StageRunner, labelled
from farm.store.stages import StageFolder
from farm.store.tables import Table
from farm.store.units import UnitFolder


def workload(design: Design, unit: Unit, schedule: Schedule, pilot: bool = False) -> list[tuple[str, str, int]]:
    """List the label, unit and amount of each kind of work that a unit is planned to do."""
    method = METHODS[design.method]
    steps = schedule.walkers * (sum(schedule.equilibration) + schedule.planned * schedule.window)
    work = (method.walk_label, "steps", unit.blocks * steps), *method.workload(design, unit)
    return [(labelled(label, pilot), kind, amount) for label, kind, amount in work]


def _do_job(runner: StageRunner, job: Job, design: Design) -> Routine[tuple[list[Tallies], Table]]:
    """Farm out one of a method's jobs. Return the tallies of its batches, and the points that it reached."""
    model, stage = runner.run.model, runner.folder.of_job(job.stage)
    if job.stage is None:
        points = runner.run.manifest.points_per_root or design.stages
        steps, grain = job.steps * max(1, points / design.stages), 1
    else:
        points, steps, grain = 1, job.steps, model.lanes
    most = max(1, int(BATCH_BYTES / (max(model.state_size, 8) * max(points, 1))))
    batches = yield from runner.complete(stage, job.label, job.size, job.task, steps=steps, grain=grain, most=most)
    return batches, Table([stage], "point")


def _run_method(runner: StageRunner, origin: TrialOrigin, basin: FluxTally, tally: Tally) -> Routine[None]:
    """Do the jobs that the method's loop asks for, and keep the progress up to date."""
    design, progress, method = origin.design, runner.run.progress, METHODS[origin.design.method]
    points, unbegun = None, {label: count for label, _, count in method.workload(design, origin.unit)}
    loop = method.sample(origin, runner.folder.crossings(len(basin.windows)), tally, basin.schedule.interval)
    with contextlib.suppress(StopIteration):
        while job := next(loop) if points is None else loop.send(points):
            unbegun.pop(job.label, None)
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
    folder: UnitFolder,
    identity: int,
    kept: list[StageFolder],
    method: Method,
    origin: TrialOrigin,
    basin: FluxTally,
    tally: Tally,
    *_: int,
) -> Done:
    """Write a unit's summary. This is a task, since some methods have much to read for it."""
    with in_store(folder.folder):
        measured = origin, basin, tally, Table([folder.trees], "root")
        found = method.amounts(*measured)
        summary = summarise(origin.unit, basin, tally, found)
        if tally.by_outcome.size:
            summary |= outcome_sums(origin.design, basin, found, method.outcomes(*measured))
        folder.write_summary(summary, kept, identity)
    return Done(None, 0.0, 0)


def run_unit(
    run: Run, folder: UnitFolder, design: Design, unit: Unit, schedule: Schedule, pilot: bool = False
) -> Routine[None]:
    """Bring a unit to its summary. The caller has told the progress to expect its `workload`."""
    if folder.intact(run.thorough) and not folder.is_foreign(run.identity):
        for label, _, amount in workload(design, unit, schedule, pilot):
            run.progress.advance(label, amount)
    else:
        runner = StageRunner(run, folder, pilot, design.keep)
        tally = Tally(range(unit.blocks), schedule.families, design.stages, design)
        basin = yield from run_basin(runner, design, unit, schedule)
        if not pilot:
            run.progress.estimate |= {"flux": float(basin.reached[..., 0].sum() / basin.time.sum())}
        origin = TrialOrigin(design, unit, schedule.families, Roots.of(design, unit, basin))
        yield from _run_method(runner, origin, basin, tally)
        kept = [] if design.keep == "tallies" else runner.stages
        if kept:
            yield from runner.pack_all()
        yield from runner.final_task(
            "summary", partial(_summarise, folder, run.identity, kept, METHODS[design.method], origin, basin, tally)
        )
    if design.keep == "tallies":
        folder.remove_stages(keep=[])
