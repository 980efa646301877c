"""The routines that add blocks to a run and carry them out, once interfaces and trials are settled."""

import dataclasses
import math

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.adaptation.schedule import schedule_for
from farm.errors import RunError
from farm.methods.table import METHODS
from farm.models.fit import Fit
from farm.notices import notice
from farm.records import BlockGroup, Calibration, Design, Schedule, Unit
from farm.results.estimates import estimate, steps_of
from farm.runtime.scheduler import Routine, Together
from farm.sampling.context import Run
from farm.sampling.preparation.pilot import pilot_run
from farm.sampling.preparation.placing import pilot_design
from farm.sampling.units import run_unit, workload
from farm.store.manifest import RunManifest


def add_blocks(
    run: Run, manifest: RunManifest, calibration: Calibration, count: int, points: int, fit: Fit | None = None
) -> None:
    """Put `count` more blocks of the latest design in the manifest, with their schedule, and join them into units."""
    model, design, first = run.model, manifest.design, manifest.blocks
    stop, schedule = first + count, schedule_for(model, design, calibration, points, first)
    size = 1
    if not effort_of(model, design).short_tasks:
        largest = points * max(design.stride, *design.trials) * max(1, model.state_size // 64)
        size = max(1, int(min(tuning.UNIT_TRIALS / largest, tuning.UNIT_TALLIES / (schedule.families * design.stages))))
    known = len(manifest.units)
    if count and first == 0 and calibration.rounds:
        # Its walkers are the calibration's, so it has a schedule of its own.
        manifest.groups, manifest.units = [BlockGroup(0, design, schedule)], [Unit(0, 1, points)]
        first, schedule = 1, schedule_for(model, design, calibration, points, 1)
    if first < stop:
        manifest.groups.append(BlockGroup(first, design, schedule, fit))
        manifest.units += [Unit(at, min(size, stop - at), points) for at in range(first, stop, size)]
    for unit in manifest.units[known:]:
        # Only a copy of another store over this one can have left it here.
        run.store.unit(unit).folder.remove()
    manifest.complete = False


def run_units(run: Run, manifest: RunManifest, units: list[Unit]) -> Routine[None]:
    """Bring some of the manifest's units to their summaries, side by side, each by the design of its group."""

    def recorded(unit: Unit) -> tuple[Design, Unit, Schedule]:
        group = manifest.group_of(unit)
        assert group.schedule
        return group.design, unit, group.schedule

    def counted(unit: Unit) -> Routine[None]:
        folder = run.store.unit(unit)
        yield from run_unit(run.with_fit(manifest.group_of(unit).fit), folder, *recorded(unit))
        run.count_in(folder.summary())

    for unit in units:
        for work in workload(*recorded(unit)):
            run.progress.expect(*work)
    yield Together(map(counted, units))


def _size_up_trees(run: Run, design: Design, calibration: Calibration, roots: int) -> Routine[None]:
    """Measure each stage's chance with a small FFS run, and warn or refuse if the trees are going to explode."""
    growth, folder = METHODS[design.method].largest_growth(design.trials), run.store.part("pilot_survey")
    harmless = growth < tuning.EXPLODING_TREE or roots * growth < effort_of(run.model, design).harmless_tree_points
    if not harmless and run.manifest.points_per_root is None:
        small = dataclasses.replace(design, trials=(1.0,) * design.stages, pruning=())
        summary = yield from pilot_run(run, folder, pilot_design(small, 0), calibration, tuning.SIZING_POINTS)
        p = np.nan_to_num(estimate(summary)["p"])
        with np.errstate(over="ignore"):
            sizes = np.minimum(np.cumprod(p * design.trials), 1e300)
        if (branches := sizes.max()) > tuning.EXPLODING_TREE:
            better = ", ".join(f"{1 / max(each, 1 / tuning.SIZING_POINTS):.2g}" for each in p)
            total = roots * math.fsum(sizes)
            lack = run.store.lack_of_room(total * (run.model.state_size + 30)) if design.keep != "tallies" else None
            if lack or branches > tuning.MOST_BRANCHES:
                raise RunError(
                    f"The trees explode: each root will grow about {branches:.1g} branches, {total:.1g} points in "
                    f"all. That {f'needs {lack}' if lack else 'cannot finish'}. Use trials = [{better}], or FFS."
                )
            run.note(notice("trees_explode", branches=branches, points=total, trials=better))
        with run.store.editing() as manifest:
            manifest.points_per_root, manifest.preparation_steps["survey"] = math.fsum(sizes), steps_of(summary)
    folder.folder.remove()


def sample(run: Run, design: Design, calibration: Calibration, points: int, blocks: int) -> Routine[None]:
    """Carry out a run whose size the user gave: so many blocks of so many points."""
    yield from _size_up_trees(run, design, calibration, points * blocks)
    with run.store.editing() as manifest:
        # A run may be resumed with fewer blocks. None of those that go is finished.
        while manifest.blocks > blocks:
            run.store.unit(manifest.units.pop()).folder.remove()
        manifest.groups = [group for group in manifest.groups if group.first < manifest.blocks]
        add_blocks(run, manifest, calibration, blocks - manifest.blocks, points)
    yield from run_units(run, manifest, manifest.units)
