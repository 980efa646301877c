"""The programs that add blocks to a run and carry them out, once interfaces and trials are settled."""

import functools
import math

import numpy as np

from farm.errors import RunError
from farm.methods.calibration import Calibration
from farm.methods.design import Design, Unit
from farm.methods.table import METHODS, schedule_for
from farm.results.estimates import estimate, steps_of
from farm.runtime.scheduler import Routine, Together
from farm.sampling.context import Run
from farm.sampling.pilot import side_design, side_run
from farm.sampling.units import run_unit, workload
from farm.store.manifest import RunManifest

_UNIT_TRIALS = 2**21
_UNIT_TALLIES = 2**18
_SIZING_POINTS = 200
_EXPLODING = 300
_MOST_BRANCHES = 2e9  # of one tree, which is one task


def add_blocks(run: Run, manifest: RunManifest, calibration: Calibration, count: int, points: int) -> None:
    """Put more blocks in the manifest, grouped into units."""
    design, first = manifest.design, manifest.blocks
    families = schedule_for(run.model, design, calibration, points, first).families
    largest = points * max(design.stride, *design.trials) * max(1, run.model.state_size // 64)
    size = (
        1 if run.model.costly else max(1, int(min(_UNIT_TRIALS / largest, _UNIT_TALLIES / (families * design.stages))))
    )
    if count and not first and calibration.rounds:
        # Its walkers are the calibration's.
        manifest.units, first, count = [Unit(0, 1, points)], 1, count - 1
    manifest.units += [Unit(at, min(size, first + count - at), points) for at in range(first, first + count, size)]
    manifest.complete = False


def run_units(run: Run, design: Design, calibration: Calibration, units: list[Unit]) -> Routine[None]:
    plan_for = functools.cache(functools.partial(schedule_for, run.model, design, calibration))
    for unit in units:
        for work in workload(design, unit, plan_for(unit.points, min(unit.first, 1))):
            run.progress.expect(*work)

    def counted(unit: Unit) -> Routine[None]:
        folder = run.store.unit(unit)
        yield from run_unit(run, folder, design, calibration, unit)
        run.count_in(folder.summary())

    yield Together(map(counted, units))


def _size_up_trees(run: Run, design: Design, calibration: Calibration, roots: int) -> Routine[None]:
    """Measure each p_i roughly with a small FFS run, and speak up if the trees are going to explode."""
    largest = float(np.exp(min(np.log(design.trials).cumsum().max(), 700)))
    harmless = largest < _EXPLODING or roots * largest < (1e5 if run.model.costly else 1e7)
    folder = run.store.part("pilot_survey")
    if not harmless and run.manifest.points_per_root is None:
        small = side_design(design, 0, (1.0,) * design.stages)
        summary = yield from side_run(run, folder, small, calibration, _SIZING_POINTS)
        p = np.nan_to_num(estimate(summary)["p"])
        with np.errstate(over="ignore"):
            sizes = np.minimum(np.cumprod(p * design.trials), 1e300)
        if sizes.max() > _EXPLODING:
            better = ", ".join(f"{1 / max(each, 1 / _SIZING_POINTS):.2g}" for each in p)
            total = roots * math.fsum(sizes)
            growth = (
                f"The trees explode: each root will grow about {sizes.max():.1g} branches, {total:.1g} points in all"
            )
            remedy = f"Use trials = [{better}], or FFS."
            lack = run.store.lack_of_room(total * (run.model.state_size + 30)) if design.keep != "tallies" else None
            if lack or sizes.max() > _MOST_BRANCHES:
                raise RunError(f"{growth}. That {f'needs {lack}' if lack else 'cannot finish'}. {remedy}")
            run.note(f"{growth}, and most of that work will not improve the rate. {remedy}")
        with run.store.editing() as manifest:
            manifest.points_per_root, manifest.preparation_steps["survey"] = math.fsum(sizes), steps_of(summary)
    folder.folder.remove()


def sample(run: Run, design: Design, calibration: Calibration, points: int, blocks: int) -> Routine[None]:
    if METHODS[design.method].multiplies:
        yield from _size_up_trees(run, design, calibration, points * blocks)
    with run.store.editing() as manifest:
        # A run may be resumed with fewer blocks. None of those that go is finished.
        while manifest.blocks > blocks:
            run.store.unit(manifest.units.pop()).folder.remove()
        add_blocks(run, manifest, calibration, blocks - manifest.blocks, points)
    yield from run_units(run, design, calibration, manifest.units)
