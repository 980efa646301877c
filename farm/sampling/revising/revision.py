"""A revision: the manifest that a stored run gets for changed settings, and a few sentences on what that keeps.

Nothing here writes to the store. `store.superseded` carries the revision out.
"""

import copy
import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from farm.errors import InputError
from farm.kernels.score import FAR
from farm.methods.common.outcomes import Columns
from farm.methods.common.pruning import chances_for
from farm.methods.table import METHODS
from farm.models.base import Model
from farm.models.fit import Fit
from farm.records import Design, TopUp
from farm.runtime.progress import plural
from farm.sampling.context import Goal
from farm.sampling.revising.moved_b import basin_holds, stages_outside_b
from farm.sampling.revising.stages import RevisedUnit, StoredWork, Wanted, revised_unit
from farm.store.manifest import RunManifest
from farm.store.store import Store
from farm.store.units import SUMMARY

SETTINGS = frozenset({"interfaces", "basin", "trials", "points", "blocks", "error", "budget", "learn", "prune"}) | {
    "max_steps",
    "walkers",
    "equilibration",
}
"""Those that a revision may change, as long as A stays as it is."""
PARTS_OF_B, PARTS_OF_FEATURES, PARTS_OF_THE_STATE = ("in_b", "products"), ("features",), ("also watched",)
"""How the names begin of those parts of a model's fingerprint that a revision may change."""

_FEW_SUCCESSES = 100  # † with more, the bias from adding trials by the outcome is small beside the error
_NOTES_OF_THE_BLOCKS = {"trapped_trials", "trees_explode", "trials_unused"}
_NOTES_OF_THE_SURVEY = {"check_unfinished", "survey_found_no_way", "order_replaced", "given_order_better"} | {
    f"slow_reactions_{kind}" for kind in ("missed", "unchecked", "idle")
}


class NotRevisable(InputError):
    """A change that would leave nothing of the run. It holds the reason, as a phrase."""


class Asked(NamedTuple):
    """The run as it is asked for now, and how that differs from the stored one."""

    model: Model  # prepared, with the given λ
    design: Design
    goal: Goal
    settings: dict[str, Any]
    keys: set[str]  # of the settings that differ
    new_b: bool  # the model's own test for B differs
    new_features: bool
    new_state: bool  # states have other entries


class Revision(NamedTuple):
    manifest: RunManifest
    text: str
    stages: int  # the first so many hold in every unit


def _count(steps: int) -> str:
    return f"{steps:,} steps"


def _stage_range(stages: int) -> str:
    return "stage 0" if stages == 1 else f"stages 0 to {stages - 1}"


def _drop_notes(manifest: RunManifest, codes: set[str]) -> None:
    manifest.notes = [each for each in manifest.notes if each.code not in codes]


def _reopened(before: RunManifest) -> RunManifest:
    """Copy a manifest, without what the run concluded at its end."""
    manifest = copy.deepcopy(before)
    manifest.complete, manifest.trial_check, manifest.shortfall, manifest.first_met = False, None, [], 0
    _drop_notes(manifest, _NOTES_OF_THE_BLOCKS)
    return manifest


def _supersede(manifest: RunManifest, steps: int) -> None:
    if steps:
        manifest.preparation_steps["superseded"] = manifest.preparation_steps.get("superseded", 0) + steps


def _forget_b(manifest: RunManifest) -> None:
    """Drop what was measured of the way to an earlier B."""
    manifest.evidence = manifest.evidence._replace(least_rate=0.0)
    _drop_notes(manifest, {"leaps_to_b"})
    if manifest.verdict:
        manifest.verdict = dataclasses.replace(manifest.verdict, rival=None)


def started_over(store: Store, before: RunManifest, design: Design, reason: str, *, keeping: str) -> Revision:
    """Set all blocks aside. `keeping` is the last preparation that stays: "survey", "calibration" or "nothing"."""
    manifest = _reopened(before)
    spent = sum(StoredWork(store, before, unit).steps() for unit in before.units)
    manifest.units, manifest.groups, manifest.top_ups, manifest.climb, manifest.rounds = [], [], [], [], 0
    manifest.problem = manifest.plan = manifest.points_per_root = manifest.open_stage = manifest.kept_before_b = None
    manifest.design, redone = design, ["pilot", "survey"]
    if keeping != "survey":
        manifest.verdict, redone = None, [*redone, "learning"]
        _drop_notes(manifest, _NOTES_OF_THE_SURVEY)
    if keeping == "nothing":
        manifest.calibration, manifest.notes, redone = None, [], [*redone, "calibration"]
    _forget_b(manifest)
    spent += sum(manifest.preparation_steps.pop(name, 0) for name in redone)
    _supersede(manifest, spent)
    manifest.to_set_aside = [store.unit(unit).folder.path.name for unit in before.units]
    manifest.to_set_aside += store.unfinished_preparation(manifest)
    kept = ["the calibration"] * bool(manifest.calibration)
    kept += ["the survey"] * bool(manifest.preparation_steps.get("learning"))
    steps = sum(count for name, count in manifest.preparation_steps.items() if name != "superseded")
    keeps = f"It keeps {' and '.join(kept)} ({_count(steps)})." if kept else "It keeps nothing."
    return Revision(manifest, f"{keeps} It redoes the rest ({_count(spent)}), since {reason}.", 0)


class _Reviser:
    def __init__(self, store: Store, before: RunManifest, asked: Asked) -> None:
        self.store, self.before, self.asked, self.old = store, before, asked, before.design
        self.fit = before.verdict.fit if before.verdict and self.old.learned else None
        self.design = before.calibration.applied(asked.design) if before.calibration else asked.design
        edge = self.fit.sign * self.fit.b_edge if self.fit else self.old.interfaces[-1]
        self.has_moved_b = asked.new_b or self.design.interfaces[-1] != edge
        # Where a region lies, λ does not say.
        self.may_be_nearer = asked.new_b or self.design.sign * self.design.interfaces[-1] < self.design.sign * edge
        self.was_placing = not isinstance(before.settings["interfaces"], list) or self.old.learned

    def _over(self, reason: str, keeping: str = "survey") -> Revision:
        design = self.asked.design
        if keeping != "nothing":
            design = dataclasses.replace(design, warm_walkers=self.old.warm_walkers)
        # A survey has judged or learned λ for the way to the old B.
        keeping = "calibration" if keeping == "survey" and self.has_moved_b else keeping
        return started_over(self.store, self.before, design, reason, keeping=keeping)

    def _check_a(self) -> None:
        sign, edge = (self.fit.sign, self.fit.sign * self.fit.a_edge) if self.fit else (self.old.sign, self.old.basin)
        if (sign, edge) != (self.design.sign, self.design.basin):
            raise NotRevisable("the edge of A has moved, and all of the run depends on that")

    def _has_moved_first(self) -> bool:
        if self.fit:
            return False
        given = [each["interfaces"] or {} for each in (self.before.settings, self.asked.settings)]
        if all(isinstance(each, dict) for each in given):
            return bool(given[0].get("from") != given[1].get("from"))  # a pilot may have moved it on since
        return not self._is_same(self.design.interfaces[0], self.old.interfaces[0])

    def _is_same(self, given: float, stored: float) -> bool:
        """Whether an interface is the stored one. Users know those that were placed from the printed table."""
        return given == stored or (self.was_placing and f"{given:g}" == f"{stored:g}")

    def _why_learn_again(self) -> str | None:
        asked, verdict = self.asked, self.before.verdict
        has_learned = bool(verdict and (verdict.fit or verdict.unused_fit))
        if asked.goal.learn and "learn" in asked.keys and not has_learned:
            return "a learned λ has other interfaces"
        if asked.new_features and (has_learned or asked.goal.learn):
            return "λ is learned from other features"
        if self.fit and (asked.goal.learn is False or not asked.goal.placing):
            return "the given λ takes the place of the learned one"
        if "learn" in asked.keys and any(each.code == "slow_reactions_missed" for each in self.before.notes):
            return "slow reactions may now be forced"
        return None

    def _interfaces(self, work: list[StoredWork]) -> tuple[float, ...]:
        """List the new interfaces. Where the run places them, it goes on from those that paths have reached."""
        old, new = self.old.interfaces, self.design.interfaces
        if not (self.asked.goal.placing or self.fit):
            same = [stored if self._is_same(given, stored) else given for given, stored in zip(new, old, strict=False)]
            return *same[: len(new) - 1], *new[min(len(same), len(new) - 1) :]
        if self.was_placing and not self.has_moved_b:
            return old
        edge, sign = FAR if self.fit else new[-1], self.old.sign
        reached = old[1 : 1 + max(np.count_nonzero(each.count("successes")) for each in work)]
        return old[0], *(level for level in reached if sign * level < sign * edge), edge

    def _common_stages(self, new: Design) -> int:
        """Count the first stages whose trials end as they did."""
        pairs = zip(self.old.interfaces[1:], new.interfaces[1:], strict=False)
        common = len(list(itertools.takewhile(lambda pair: pair[0] == pair[1], pairs)))
        if self.has_moved_b and (new.region_b or Columns.of(new).size):
            # Only the last stage ends in a region, or sorts its arrivals.
            return min(common, new.stages - 1)
        return common

    def _moved_fit(self, fit: Fit | None) -> Fit | None:
        return fit and dataclasses.replace(fit, b_edge=fit.sign * self.design.interfaces[-1])

    def _held_stages(self, work: StoredWork, new: Design, common: int) -> int | None:
        """Count a unit's first stages that still hold, or return None if not even its basin run does."""
        held: int | None = common
        if "max_steps" in self.asked.keys:
            held = min(common, work.stages_without_undecided())
        if held and self.has_moved_b and (new.region_b or self.old.region_b) and new.keep != "tallies":
            model = self.asked.model
            if self.fit:
                model = model.ready(False, self._moved_fit(work.group.fit or self.fit))[0]
            held = stages_outside_b(work, model, new, held)
        return held

    def _new_design(self, work: list[StoredWork]) -> tuple[Design, int]:
        """Make the design of the revised run, and count its stages that are common with the old one."""
        old, asked = self.old, self.design
        new = dataclasses.replace(
            old, interfaces=self._interfaces(work), max_steps=asked.max_steps, products=asked.products
        )
        common = self._common_stages(new)
        if self.asked.goal.placing and not self.was_placing:
            # A last stage that no path has passed is the very one that needs more interfaces.
            common = min(common, max(int(np.count_nonzero(each.count("successes"))) for each in work))
        if self.asked.goal.points:
            trials = asked.trials[:1] * new.stages if self.asked.goal.placing or self.fit else asked.trials
            assert asked.prune != "auto"
            pruning = chances_for(asked.prune, new.stages)
        else:
            later = new.stages - common
            trials = (*old.trials[:common], *(1.0,) * later)  # scouts will size these
            pruning = (*old.pruning[:common], *((),) * later) if old.pruning else ()
        return dataclasses.replace(new, trials=trials, prune=asked.prune, pruning=pruning), common

    def _open_stage(self, new: Design, common: int) -> int | None:
        goal = self.asked.goal
        if goal.points and not (goal.placing or self.fit):
            return None
        first = min(common, new.stages if self.before.open_stage is None else self.before.open_stage)
        return first if first < new.stages else None

    def _top_up(self, work: list[StoredWork], first: int, common: int) -> list[TopUp]:
        """Record the weakest finished stage from the `first` on, if its few successes may be the reason."""
        found = []
        for stage in range(first, common):
            own = [each for each in work if each.finished > stage]
            trials, successes = (sum(int(it.count(name)[stage]) for it in own) for name in ("trials", "successes"))
            if trials and successes < _FEW_SUCCESSES:
                found.append(TopUp(stage, trials, successes))
        return sorted(found, key=lambda each: each.successes)[:1]

    def _with_units(self, manifest: RunManifest, work: list[StoredWork], revised: list[RevisedUnit]) -> int:
        """Put the revised units into the manifest. Return the steps that are set aside."""
        manifest.groups, spent = [], 0
        for old, (group, voided, _, _) in zip(work, revised, strict=True):
            aside = [each.name for each in voided]
            alike = dataclasses.replace(group.design, max_steps=old.group.design.max_steps) == old.group.design
            if voided or not alike or group.portions != old.group.portions:
                aside.append(SUMMARY)
            manifest.to_set_aside += [f"{old.folder.folder.path.name}/{name}" for name in aside]
            spent += sum(each.steps() for each in voided)
            if self.has_moved_b:
                is_begun = bool(old.folder.windows())
                group = dataclasses.replace(group, fit=self._moved_fit(group.fit), earlier_b=is_begun)
            last = manifest.groups[-1] if manifest.groups else None
            if group.portions or not last or dataclasses.replace(group, first=last.first) != last:
                manifest.groups.append(dataclasses.replace(group, first=old.unit.first))
        return spent

    def _keeping_blocks(self) -> Revision:
        before, asked, method = self.before, self.asked, METHODS[self.old.method]
        work = [StoredWork(self.store, before, unit) for unit in before.units]
        new, common = self._new_design(work)
        is_moved, open_stage = new.interfaces != self.old.interfaces or self.has_moved_b, self._open_stage(new, common)
        if is_moved and (self.old.speed or not method.fires_trials):
            return self._over("all of its work depends on the interfaces")
        if open_stage is not None and (self.old.deadline or not method.takes_portions):
            return self._over("a pilot must choose its stages")
        if set(new.products) - set(self.old.products) and len(new.products) > 1:
            return self._over("the old trials were blind to the new product")
        if self.has_moved_b and before.calibration and before.calibration.forcing:
            return self._over("other slow reactions may matter on the way to the new B")
        if self.has_moved_b and not basin_holds(work, common if self.may_be_nearer else None):
            return self._over("the basin's walkers got to B so often that its place matters for the flux")

        number, settled = len(before.revisions) + 1, new.stages if open_stage is None else open_stage
        wanted = Wanted(new, bool(asked.goal.points), self.old.trials, common, settled, number)
        revised = []
        for each in work:
            if (held := self._held_stages(each, new, common)) is None:
                return self._over("the new B lies among the points of the old stages")
            revised.append(revised_unit(each, wanted, held))
        manifest = _reopened(before)
        spent = self._with_units(manifest, work, revised)
        if manifest.to_set_aside and new.keep == "tallies":
            return self._over('with keep = "tallies" it has no points to go on from')

        _supersede(manifest, spent)
        manifest.design, manifest.open_stage, manifest.rounds = new, open_stage, 1
        kept = min(each.kept for each in revised)
        if is_moved or asked.keys & {"prune", "trials"}:
            manifest.problem = manifest.plan = manifest.points_per_root = None
        if self.has_moved_b:
            _forget_b(manifest)
            if manifest.verdict and manifest.verdict.rarity and not self.fit:
                manifest.verdict = None  # the survey checked λ only as far as the old B
                _drop_notes(manifest, _NOTES_OF_THE_SURVEY)
            manifest.kept_before_b = max(each.kept for each in revised) if asked.new_b and new.region_b else None
            if manifest.verdict and self.fit:
                manifest.verdict = dataclasses.replace(manifest.verdict, fit=self._moved_fit(self.fit))
        elif manifest.kept_before_b:
            manifest.kept_before_b = min(manifest.kept_before_b, common)
        topped_up = sorted({stage for each in revised for stage in each.topped_up})
        lacking = asked.goal.points * asked.goal.blocks - before.points if asked.goal.points else 0
        manifest.top_ups = [each for each in before.top_ups if each.stage < kept]
        if topped_up or (lacking > 0 and "points" in asked.keys) or "error" in asked.keys:
            manifest.top_ups += self._top_up(work, 0 if lacking > 0 else min(topped_up, default=0), kept)
        text = _in_words(work, revised, spent) + _additions(topped_up, lacking, asked.goal)
        return Revision(manifest, text, kept)

    def revision(self) -> Revision:
        self._check_a()
        asked = self.asked
        if asked.new_state:
            return self._over("the states must now hold other variables", "nothing")
        if self._has_moved_first():
            return self._over("the first interface has moved", "nothing")
        if asked.keys & {"walkers", "equilibration"}:
            # The calibration goes by a given equilibration, and its walkers may be those of the basin run.
            is_stale = "equilibration" in asked.keys or self.old.warm_walkers
            return self._over("the basin run has other walkers", "nothing" if is_stale else "survey")
        if reason := self._why_learn_again():
            return self._over(reason, "calibration")
        if not self.before.groups:
            return self._over("no block has begun")
        return self._keeping_blocks()


def _in_words(work: list[StoredWork], revised: list[RevisedUnit], spent: int) -> str:
    """Say what a revision keeps of the blocks, and what it redoes."""
    finished = max(each.finished for each in work)
    kept = min(finished, *(each.kept for each in revised))
    stages = f" and {_stage_range(kept)}" if kept else ""
    text = f"It keeps the basin run{stages} ({_count(sum(each.steps() for each in work) - spent)})."
    if not spent:
        return f"{text} It redoes nothing."
    return f"{text} It redoes the trials from stage {kept} on ({_count(spent)})."


def _additions(topped_up: list[int], lacking: int, goal: Goal) -> str:
    """Say what a revision adds."""
    text = ""
    if topped_up:
        stages = f"{plural('stage', len(topped_up))} {', '.join(map(str, topped_up))}"
        text += f" It adds trials to {stages}, and their successes go on through any later stages."
    if lacking > 0:
        text += f" It adds {lacking:,} points, with a basin run and trials of their own."
    if lacking < 0:
        text += f" The run keeps its {-lacking:,} points more than are now asked for."
    if not goal.points:
        text += " It adds blocks until the goal is met."
    return text


def revised(store: Store, before: RunManifest, asked: Asked) -> Revision:
    """Work out a revision. Raise NotRevisable if the change is none that can be made."""
    return _Reviser(store, before, asked).revision()
