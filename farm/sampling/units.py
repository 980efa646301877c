"""The routine for a unit of blocks: the basin run, a method's stages, and the summary."""

import contextlib
from functools import partial
from typing import NamedTuple

import numpy as np

from farm.adaptation.effort import effort_of
from farm.arrays import Array, Tallies
from farm.kernels.score import shown_levels
from farm.methods.base import Job, Method, TrialOrigin
from farm.methods.common.flux import FluxTally
from farm.methods.common.resampling import Roots
from farm.methods.common.summary import ratio_or_zero
from farm.methods.common.tally import Tally
from farm.methods.portions import Chain, JobName, UnitTally, all_portions, chains_of, unrelated_to
from farm.methods.table import METHODS
from farm.records import BlockGroup, Portions, Unit
from farm.runtime.scheduler import Routine, Together
from farm.runtime.tasks import Done, in_store
from farm.sampling.basin import BATCH_BYTES, run_basin
from farm.sampling.context import Run
from farm.sampling.stages import StageRunner, labelled
from farm.store.stages import StageFolder
from farm.store.tables import Table
from farm.store.units import UnitFolder


def workload(
    group: BlockGroup, unit: Unit, until: int | None = None, pilot: bool = False
) -> list[tuple[str, str, int]]:
    """List the label, unit and amount of each kind of work that a unit is to do, up to the interface `until`."""
    method, schedule = METHODS[group.design.method], group.schedule
    assert schedule
    steps = schedule.walkers * (sum(schedule.equilibration) + schedule.planned * schedule.window)
    work = (method.walk_label, "steps", unit.blocks * steps), *method.workload(group.design, unit)[:until]
    return [(labelled(label, pilot), kind, amount) for label, kind, amount in work]


class Reached(NamedTuple):
    """The points of one chain at the interface where it stopped."""

    origin: TrialOrigin
    points: Array  # how many each block has
    table: Table


class _UnitSampler:
    """Does the jobs that a method's loop asks for. Chains share their first jobs, which are done once."""

    def __init__(self, runner: StageRunner, origin: TrialOrigin, basin: FluxTally, portions: Portions) -> None:
        self.runner, self.origin, self.basin, self.portions = runner, origin, basin, portions
        self.method = METHODS[origin.design.method]
        self.batches: dict[JobName, list[Tallies]] = {}
        self.unbegun = {label: count for label, _, count in self.method.workload(origin.design, origin.unit)}

    def _do_job(self, job: Job, name: JobName) -> Routine[list[Tallies]]:
        """Farm out one job, and return the tallies of its batches."""
        runner, stages = self.runner, self.origin.design.stages
        model, stage = runner.run.model, runner.folder.of_job(*name)
        if job.stage is None:
            points = runner.run.manifest.points_per_root or stages
            steps, grain = job.steps * max(1, points / stages), 1
        else:
            points, steps, grain = 1, job.steps, model.lanes
            if len(self.portions[-1]) > 1:
                others = unrelated_to(self.portions, job.stage, name[1])
                runner.unrelated[stage] = [runner.folder.of_job(*other) for other in others]
        most = max(1, int(BATCH_BYTES / (max(model.state_size, 8) * max(points, 1))))
        self.unbegun[job.label] = max(self.unbegun.get(job.label, 0) - job.size, 0)
        return (yield from runner.complete(stage, job.label, job.size, job.task, steps=steps, grain=grain, most=most))

    def _show_stage(self, tally: Tally, stage: int) -> None:
        """Put the chance of getting through this stage where `farm status` finds it."""
        run, design = self.runner.run, self.origin.design
        fired, passed = np.moveaxis(tally.by_family[: stage + 1].sum(axis=2), -1, 0)
        reach = float(ratio_or_zero(passed, fired).prod(axis=0).mean())
        run.progress.estimate |= {"interface": float(shown_levels(design.interfaces)[stage + 1]), "p_reach": reach}
        if effort_of(run.model, design).short_tasks:
            run.save_speed()  # for a forecast from the stages so far

    def follow(self, chain: Chain, until: int) -> Routine[Reached]:
        """Take one chain from the basin run's crossings to the interface `until`."""
        origin, folder = self.origin._replace(portions=chain.portions), self.runner.folder
        tally = Tally(range(origin.unit.blocks), origin.families, origin.design.stages, origin.design)
        table = folder.crossings(len(self.basin.windows))
        loop = self.method.sample(origin, table, tally, self.basin.schedule.interval)
        with contextlib.suppress(StopIteration):
            job = next(loop)
            while (job.stage or 0) < until:
                name = chain.job(job.stage)
                if name not in self.batches or tally.has_merged(job.stage):  # the runner refuses a second job
                    self.batches[name] = yield from self._do_job(job, name)
                tally.merge(job.stage, self.batches[name])
                if job.stage is not None and not self.runner.pilot:
                    self._show_stage(tally, job.stage)
                job = loop.send(table := Table([folder.of_job(*name)], "point"))
        points = tally.successes(until - 1) if until else np.full(origin.unit.blocks, origin.unit.points)
        return Reached(origin, points, table)


def _summarise(
    folder: UnitFolder,
    identity: int,
    kept: list[StageFolder],
    method: Method,
    origin: TrialOrigin,
    basin: FluxTally,
    tally: UnitTally,
    *_: int,
) -> Done:
    """Write a unit's summary. This is a task, since some methods have much to read for it."""
    with in_store(folder.folder):
        folder.write_summary(tally.summary(method, origin, basin, Table([folder.trees], "root")), kept, identity)
    return Done(None, 0.0, 0)


def _sample_unit(runner: StageRunner, group: BlockGroup, unit: Unit, until: int) -> Routine[list[Reached]]:
    """Do a unit's basin run and its stages up to the interface `until`. If that is B, write its summary."""
    run, design, schedule = runner.run, group.design, group.schedule
    assert schedule
    basin = yield from run_basin(runner, group, unit)
    if not runner.pilot:
        run.progress.estimate |= {"flux": float(basin.reached[..., 0].sum() / basin.time.sum())}
    origin = TrialOrigin(design, unit, schedule.families, Roots.of(design, unit, basin))
    portions = all_portions(design, unit.points, group.portions)
    sampler, chains, reached = _UnitSampler(runner, origin, basin, portions), chains_of(portions), []
    for chain in chains:
        reached.append((yield from sampler.follow(chain, until)))
    if until < design.stages:
        return reached
    for label, count in sampler.unbegun.items():
        if count:
            run.progress.advance(labelled(label, runner.pilot), count)
    kept = [] if design.keep == "tallies" else runner.stages
    if kept:
        yield from runner.pack_all()
    measured = sampler.method, origin, basin, UnitTally.of(origin, chains, sampler.batches)
    yield from runner.final_task("summary", partial(_summarise, runner.folder, run.identity, kept, *measured))
    return []


def run_unit(
    run: Run, folder: UnitFolder, group: BlockGroup, unit: Unit, until: int | None = None, pilot: bool = False
) -> Routine[list[Reached]]:
    """Bring a unit to its summary. Or stop it at the interface `until`, and return the points of its chains there.

    The caller has told the progress to expect its `workload`.
    """
    design = group.design
    if folder.intact(run.thorough) and not folder.is_foreign(run.identity):
        for label, _, amount in workload(group, unit, until, pilot):
            run.progress.advance(label, amount)
    else:
        runner, last = StageRunner(run, folder, pilot, design.keep), design.stages
        if reached := (yield from _sample_unit(runner, group, unit, last if until is None else min(until, last))):
            return reached
    if design.keep == "tallies":
        folder.remove_stages(keep=[])
    return []


def run_units(run: Run, units: list[Unit], until: int | None = None) -> Routine[list[Reached]]:
    """Bring some of the manifest's units to their summaries, side by side, each by the design of its group.

    Return the points of those that have stopped at the interface `until` instead, in order.
    """
    manifest = run.manifest
    reached: dict[Unit, list[Reached]] = {}

    def counted(unit: Unit) -> Routine[None]:
        folder, group = run.store.unit(unit), manifest.group_of(unit)
        reached[unit] = yield from run_unit(run.with_fit(group.fit), folder, group, unit, until)
        if not reached[unit]:
            run.count_in(folder.summary())

    for unit in units:
        for work in workload(manifest.group_of(unit), unit, until):
            run.progress.expect(*work)
    yield Together(map(counted, units))
    return [each for unit in units for each in reached[unit]]
