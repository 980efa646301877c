"""Which trials of one unit outlast a revision, and which are added to them."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.methods.ffs import trials_per_block
from farm.methods.portions import all_portions, with_trials
from farm.methods.table import METHODS
from farm.records import BlockGroup, Design, Portion, Portions, Unit
from farm.results.estimates import steps_of
from farm.results.pooling import Summary
from farm.results.so_far import unit_so_far
from farm.store.manifest import RunManifest
from farm.store.stages import StageFolder
from farm.store.store import Store


class Wanted(NamedTuple):
    """What a revision asks of every unit."""

    design: Design  # its trials count only if they are `given`
    given: bool
    before: tuple[float, ...]  # the trials that were last asked for
    common: int  # the stages whose interfaces have not moved
    settled: int  # the stages that need no scouts
    number: int  # of the revision


class StoredWork:
    """What a store holds of one unit, before the revision."""

    def __init__(self, store: Store, manifest: RunManifest, unit: Unit) -> None:
        self.unit, self.group, self.folder = unit, manifest.group_of(unit), store.unit(unit)
        design = self.group.design
        self.summary: Summary = {}
        self.finished = 0  # stages
        if self.folder.summarised:
            self.summary, self.finished = self.folder.summary(), design.stages
        elif so_far := unit_so_far(store, manifest, unit):
            self.summary, self.finished = so_far.summary, so_far.stages
        self.in_stages = METHODS[design.method].takes_portions
        self.portions = all_portions(design, unit.points, self.group.portions) if self.in_stages else ()

    def count(self, name: str) -> Array:
        """Sum one of the summary's counts for each finished stage."""
        return self.summary[name].sum(axis=0)[: self.finished] if self.summary else np.zeros(0, np.int64)

    def stages_without_undecided(self) -> int:
        """Count the first stages that any `max_steps` would have left as they are."""
        return int(min(np.flatnonzero(self.count("undecided")), default=self.finished))

    def trial_folders(self, portions: Portions) -> list[StageFolder]:
        """List the folders of these portions that hold any work."""
        folders = (self.folder.of_job(stage, each.place) for stage, own in enumerate(portions) for each in own)
        return [folder for folder in folders if folder.is_begun]

    def basin_steps(self) -> int:
        return sum(self.folder.window(index).steps() for index in self.folder.windows())

    def steps(self) -> int:
        if self.folder.summarised:
            return steps_of(self.summary)
        trials = self.trial_folders(self.portions) if self.in_stages else [self.folder.trees]
        return self.basin_steps() + sum(folder.steps() for folder in trials)


class RevisedUnit(NamedTuple):
    group: BlockGroup
    voided: list[StageFolder]
    kept: int  # the first so many stages keep all their finished trials
    topped_up: list[int]  # the begun stages that get more trials because the user asked for those


def _dead_places(work: StoredWork, stage: int, own: tuple[Portion, ...], dead_before: set[int]) -> set[int]:
    """Find the portions of a stage that are known to have no success."""
    dead = set()
    for each in own:
        batches = None if each.source in dead_before else work.folder.of_job(stage, each.place).finished_tallies()
        if each.source in dead_before or (batches and not any(it["family_tally"][..., 1].any() for it in batches)):
            dead.add(each.place)
    return dead


def _revised_portions(work: StoredWork, wanted: Wanted, held: int) -> tuple[Portions, Portions, list[int]]:
    """Work out a unit's portions, if its first `held` stages may stay.

    Also return those among them that it had before, and the begun stages that were asked to grow.
    """
    portions: Portions = ()
    retained: Portions = ()
    dead, topped_up, is_changed = set[int](), [], False
    for stage in range(wanted.settled):
        old = work.portions[stage] if stage < len(work.portions) else ()
        folders = [work.folder.of_job(stage, each.place) for each in old]
        is_begun, growth = any(folder.is_begun for folder in folders), 0.0
        trials = sum(each.trials for each in old)
        if wanted.given:
            trials = trials_per_block(wanted.design, work.unit.points, stage)
            growth = wanted.design.trials[stage] - wanted.before[stage] if stage < held else 0.0

        own = old
        if stage >= held or (not is_begun and (growth or is_changed)):
            own = ()
        # Fewer trials than before can only mean that those which are unfinished are too many.
        unwanted = [growth < 0 and folder.sealed() is None for folder in folders]
        sources = len(retained[-1]) if retained else 1
        stays = [each.source < sources and (each.source in dead or not unwanted[each.place]) for each in own]
        own = own[: len(list(itertools.takewhile(bool, stays)))]
        portions, retained = (*portions, own), (*retained, own)

        if is_changed or growth > 0 or own != old or not own:
            # The old outcome may have prompted a new interface, and so its noise must not be used again.
            is_fresh = is_begun and (bool(own) or stage >= wanted.common or growth < 0)
            revision = wanted.number if is_fresh else max((each.revision for each in old), default=0)
            portions = with_trials(portions, stage, trials, revision, dead)
        if own and growth > 0 and portions[-1] != own:
            topped_up.append(stage)
        is_changed = is_changed or portions[-1] != own or own != old
        dead = _dead_places(work, stage, own, dead)
    return portions, retained, topped_up


def _with_pruning(old: Design, new: Design, begun: int) -> Design:
    """Let the first `begun` stages keep their pruning. All stages of a unit must agree on whether there is any."""
    if not begun:
        return new
    if not old.pruning:
        return dataclasses.replace(new, prune=0.0, pruning=())
    later = new.pruning[begun:] if new.pruning else ((),) * (new.stages - begun)
    return dataclasses.replace(new, pruning=(*old.pruning[:begun], *later))


def revised_unit(work: StoredWork, wanted: Wanted, held: int) -> RevisedUnit:
    """Revise a unit whose first `held` stages still hold."""
    group, new, points = work.group, wanted.design, work.unit.points
    old = group.design
    names = "interfaces", "trials", "max_steps", "products", "prune", "pruning"
    design = dataclasses.replace(old, **{name: getattr(new, name) for name in names})
    if held == old.stages == new.stages and (not wanted.given or new.trials == wanted.before):
        design = dataclasses.replace(old, max_steps=new.max_steps)
        return RevisedUnit(dataclasses.replace(group, design=design), [], held, [])
    if not work.in_stages:
        if not wanted.given:
            design = dataclasses.replace(old, max_steps=new.max_steps)
        trees = [work.folder.trees] if work.folder.trees.is_begun else []
        return RevisedUnit(dataclasses.replace(group, design=design), trees, 0, [])

    portions, retained, topped_up = _revised_portions(work, wanted, held)
    fired = [sum(each.trials for each in own) / points for own in portions]
    design = dataclasses.replace(design, trials=(*fired, *new.trials[len(fired) :]))
    design = _with_pruning(old, design, sum(map(bool, retained)))
    if portions == all_portions(design, points, ())[: len(portions)]:
        portions = ()
    kept = work.trial_folders(retained)
    voided = [folder for folder in work.trial_folders(work.portions) if folder not in kept]
    return RevisedUnit(dataclasses.replace(group, design=design, portions=portions), voided, held, topped_up)
