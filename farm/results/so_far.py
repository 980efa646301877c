"""What the unfinished blocks of a run have measured: the basin run, and the stages that they have got through."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Tallies
from farm.errors import Damaged
from farm.kernels.score import FAR
from farm.methods.base import TrialOrigin
from farm.methods.common.flux import FluxTally, by_walker
from farm.methods.common.resampling import Roots
from farm.methods.portions import JobName, UnitTally, all_portions, chains_of
from farm.methods.table import DEFAULT, METHODS
from farm.records import BlockGroup, Unit
from farm.results.estimates import estimate, steps_of
from farm.results.pooling import Summary
from farm.store.manifest import RunManifest
from farm.store.store import Store
from farm.store.tables import Table
from farm.store.units import UnitFolder

_OF_THE_BASIN = "flux", "flux_error", "crossings", "basin_steps", "walkers", "equilibration"
_BY_INTERFACE = "p_reach", "p_reach_error", "families"
_BY_STAGE = "p", "p_error", "fired", "successes", "undecided", "success_steps", "failure_steps", "landscape_variance"


class UnitSoFar(NamedTuple):
    """An unfinished unit. In its summary, the stages that it has not finished have no trials."""

    unit: Unit
    stages: int  # that it has finished
    is_dead: bool  # no trial passed the last of those
    windows: int  # of the basin run
    summary: Summary


def _basin_so_far(folder: UnitFolder, group: BlockGroup, unit: Unit) -> FluxTally:
    assert group.schedule
    basin = FluxTally(group.design, unit, group.schedule, group.design.walker_bounds, keeping=True)
    while basin.active.any() and (batches := folder.window(len(basin.windows)).finished_tallies()):
        basin.add(by_walker(batches))
    return basin


def _stages_so_far(folder: UnitFolder, group: BlockGroup, unit: Unit) -> tuple[dict[JobName, list[Tallies]], int, bool]:
    """Read the stages that are whole. Also return their number, and whether the last had no success."""
    batches: dict[JobName, list[Tallies]] = {}
    alive = {0}
    for stage, portions in enumerate(all_portions(group.design, unit.points, group.portions)):
        places = [each.place for each in portions if each.source in alive]
        found = {place: own for place in places if (own := folder.of_job(stage, place).finished_tallies())}
        if not alive or len(found) < len(places):
            return batches, stage, not alive
        batches |= {(stage, place): own for place, own in found.items()}
        alive = {place for place, own in found.items() if any(each["family_tally"][..., 1].any() for each in own)}
    return batches, group.design.stages, not alive


def unit_so_far(store: Store, manifest: RunManifest, unit: Unit) -> UnitSoFar | None:
    """Read a unit as far as it has got. None if it has measured nothing, or its driver is just now moving it."""
    folder, group = store.unit(unit), manifest.group_of(unit)
    if manifest.to_set_aside or not (group.schedule and METHODS[group.design.method].fires_trials):
        return None
    with suppress(Damaged, OSError):
        basin = _basin_so_far(folder, group, unit)
        # Episodes that are under way have counted their whole time already.
        if basin.windows and (group.design.steady or not basin.active.any()):
            batches, stages, is_dead = _stages_so_far(folder, group, unit)
            roots = Roots(unit.points, *np.zeros((4, 0)))
            origin = TrialOrigin(group.design, unit, group.schedule.families, roots)
            chains = chains_of(all_portions(group.design, unit.points, group.portions)[:stages])
            summary = UnitTally.of(origin, chains, batches).summary(DEFAULT, origin, basin, Table([], "root"))
            return UnitSoFar(unit, stages, is_dead, len(basin.windows), summary)
    return None


class SoFar(NamedTuple):
    """The units that have got furthest."""

    stages: int
    units: list[UnitSoFar]

    @classmethod
    def of(cls, store: Store, manifest: RunManifest, stages: int | None = None) -> "SoFar | None":
        """With `stages`, take all units that have got so far, even finished ones. None if there is none."""
        begun = [each for unit in manifest.units if (each := unit_so_far(store, manifest, unit))]
        if not begun:
            return None
        if stages is None:
            stages = max(begun, key=lambda each: (not each.is_dead, each.stages)).stages
        if not any(each.stages >= stages for each in begun):
            return None
        # A unit whose paths died counts as a zero from there on.
        return cls(stages, [each for each in begun if each.is_dead or each.stages >= stages])

    @property
    def summary(self) -> Summary:
        return {name: np.concatenate([each.summary[name] for each in self.units]) for name in self.units[0].summary}

    def values(self) -> dict[str, Any]:
        """Compute those of the result's variables that these stages decide. They are NaN for the later stages."""
        summary = self.summary
        found = estimate(summary)
        values = {name: found[name] for name in _OF_THE_BASIN} | {"steps": steps_of(summary)}
        for names, known in ((_BY_INTERFACE, self.stages + 1), (_BY_STAGE, self.stages)):
            values |= {name: np.where(np.arange(len(found[name])) < known, found[name], np.nan) for name in names}
        return values


def pilot_so_far(store: Store, manifest: RunManifest) -> tuple[tuple[float, ...], dict[str, Any]] | None:
    """Read the interfaces and the stages of an unfinished pilot that enters no estimate. Its errors are binomial."""
    if manifest.units or not (found := store.pilot_stages()):
        return None
    levels, trials, p = found["interfaces"], np.array(found["trials"], float), np.array(found["p"])
    last = FAR if manifest.design.learned else manifest.design.interfaces[-1]
    if levels[-1] != last:
        levels, trials, p = [*levels, last], np.append(trials, np.nan), np.append(p, np.nan)
    reach, spread = np.cumprod([1.0, *p]), np.sqrt(np.cumsum([0.0, *((1 - p) / p / trials)]))
    values = {"p": p, "p_error": np.sqrt(p * (1 - p) / trials), "fired": trials, "successes": (p * trials).round()}
    return tuple(levels), values | {"p_reach": reach, "p_reach_error": reach * spread}
