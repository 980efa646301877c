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
from farm.records import BlockGroup, Calibration, Design, Unit
from farm.results.estimates import estimate, steps_of
from farm.runtime.scheduler import Routine
from farm.sampling.context import Goal, Run
from farm.sampling.preparation.pilot import pilot_run
from farm.sampling.preparation.placing import pilot_design
from farm.sampling.scouting import finish_units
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


def sample(run: Run, design: Design, calibration: Calibration, goal: Goal) -> Routine[bool]:
    """Carry out a run whose size the user gave. Return whether it is complete, and has not stopped at `until`."""
    assert goal.points
    wanted = goal.points * goal.blocks
    yield from _size_up_trees(run, design, calibration, wanted)
    with run.store.editing() as manifest:
        # A run may be resumed with fewer blocks. None of those that go is finished.
        while manifest.points > wanted and not manifest.revisions:
            run.store.unit(manifest.units.pop()).folder.remove()
        manifest.groups = [group for group in manifest.groups if group.first < manifest.blocks]
        if (lacking := wanted - manifest.points) > 0:
            blocks = math.ceil(lacking / goal.points)
            add_blocks(run, manifest, calibration, blocks, math.ceil(lacking / blocks))
    return (yield from finish_units(run, manifest.units, goal))
