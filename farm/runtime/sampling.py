"""The programs that add blocks to a run and carry them out, once interfaces and trials are settled."""

import math

import numpy as np

from farm.analysis.estimates import estimate, steps_of
from farm.errors import RunError
from farm.methods.basin import schedule
from farm.methods.calibration import Calibration
from farm.methods.design import Design, Unit
from farm.runtime.blocks import run_unit, workload
from farm.runtime.pilot import side_design, side_run
from farm.runtime.scheduler import Program, Together
from farm.runtime.stages import Run

_UNIT_TRIALS = 2**21
_UNIT_TALLIES = 2**18
_SURVEY_POINTS = 200
_EXPLODING = 300
_MOST_BRANCHES = 2e9  # of one tree, which is one task


def add_blocks(run: Run, design: Design, calibration: Calibration, count: int, points: int, **also: int) -> None:
    """Record more blocks in the manifest, grouped into units."""
    units = run.store.manifest().get("units", [])
    first = sum(blocks for _, blocks, _ in units)
    families = schedule(run.model, design, calibration, points).families
    largest = points * max(design.stride, *design.trials) * max(1, run.model.start.nbytes // 64)
    size = (
        1 if run.model.costly else max(1, int(min(_UNIT_TRIALS / largest, _UNIT_TALLIES / (families * design.stages))))
    )
    new = [[begin, min(size, first + count - begin), points] for begin in range(first, first + count, size)]
    run.store.update(units=units + new, complete=False, **also)


def run_units(run: Run, design: Design, calibration: Calibration, units: list[Unit]) -> Program[None]:
    plans = {points: schedule(run.model, design, calibration, points) for points in {unit.points for unit in units}}
    for unit in units:
        for work in workload(design, unit, plans[unit.points]):
            run.progress.expect(*work)

    def counted(unit: Unit) -> Program[None]:
        folder = run.store.unit(unit.first, unit.blocks)
        yield from run_unit(run, folder, design, calibration, unit)
        run.count_in(folder.summary())

    yield Together(map(counted, units))


def recorded_units(run: Run) -> list[Unit]:
    return [Unit(*unit) for unit in run.store.manifest().get("units", [])]


def _survey_trees(run: Run, design: Design, calibration: Calibration, roots: int) -> Program[None]:
    """Measure each p_i roughly with a small FFS run, and speak up if the trees are going to explode."""
    largest = float(np.exp(min(np.log(design.trials).cumsum().max(), 700)))
    harmless = largest < _EXPLODING or roots * largest < (1e5 if run.model.costly else 1e7)
    folder = run.store.part("pilot_survey")
    if not harmless and "points_per_root" not in run.store.manifest():
        survey = side_design(design, 0, (1.0,) * design.stages)
        summary = yield from side_run(run, folder, survey, calibration, _SURVEY_POINTS)
        p = np.nan_to_num(estimate(summary)["p"])
        with np.errstate(over="ignore"):
            sizes = np.minimum(np.cumprod(p * design.trials), 1e300)
        if sizes.max() > _EXPLODING:
            better = ", ".join(f"{1 / max(each, 1 / _SURVEY_POINTS):.2g}" for each in p)
            total = roots * math.fsum(sizes)
            growth = (
                f"The trees explode: each root will grow about {sizes.max():.1g} branches, {total:.1g} points in all"
            )
            remedy = f"Use trials = [{better}], or FFS."
            lack = run.store.lack_of_room(total * (run.model.start.nbytes + 30)) if design.keep != "tallies" else None
            if lack or sizes.max() > _MOST_BRANCHES:
                raise RunError(f"{growth}. That {f'needs {lack}' if lack else 'cannot finish'}. {remedy}")
            run.note(f"{growth}, and most of that work will not improve the rate. {remedy}")
        run.record_steps("survey", steps_of(summary), points_per_root=math.fsum(sizes))
    folder.folder.remove()


def _drop_blocks_beyond(run: Run, blocks: int) -> None:
    """For a run that is resumed with fewer. None of those that go is finished."""
    units = recorded_units(run)
    if surplus := [unit for unit in units if unit.first + unit.blocks > blocks]:
        for unit in surplus:
            run.store.unit(unit.first, unit.blocks).folder.remove()
        run.store.update(units=units[: -len(surplus)])


def sample(run: Run, design: Design, calibration: Calibration, points: int, blocks: int) -> Program[None]:
    if design.method == "bg":
        yield from _survey_trees(run, design, calibration, points * blocks)
    _drop_blocks_beyond(run, blocks)
    if missing := blocks - sum(unit.blocks for unit in recorded_units(run)):
        add_blocks(run, design, calibration, missing, points)
    yield from run_units(run, design, calibration, recorded_units(run))
