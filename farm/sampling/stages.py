"""Takes a unit through its stages, doing only the batches that the store does not hold yet."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from farm.arrays import Tallies
from farm.errors import Damaged, RunError
from farm.models.jumps import gathered_changes, largest_of
from farm.models.patience import Overdue, patient_for
from farm.notices import notice
from farm.records import Evidence
from farm.runtime.scheduler import Routine, Together, Work
from farm.runtime.tasks import Done, in_store, reporting_damage, run_batch
from farm.sampling import traps
from farm.sampling.context import Run
from farm.store.packing import Packing, in_packs
from farm.store.stages import Receipt, StageFolder
from farm.store.units import IDENTITY, UnitFolder

_ATTEMPTS = 4  # at work that keeps finding damage
_LARGEST = "largest_changes"
_FEW_FILES, _FEW_BYTES = 64, 2**24
"""Less than this is not worth tidying before the unit ends. More is: packing all at once needs twice the disk."""


def _gaps(done: list[tuple[int, int]], total: int) -> Iterator[tuple[int, int]]:
    """Yield the ranges from 0 to `total` that those `done` leave open."""
    reached = 0
    for first, stop in [*sorted(done), (total, total)]:
        if first > reached:
            yield reached, first
        reached = stop


def _without_overlaps(
    ranges: list[tuple[int, int]], taken: list[tuple[int, int]], total: int
) -> Iterator[tuple[int, int]]:
    """Yield those of the `ranges` that overlap nothing that is `taken`, nor each other."""
    gaps, reached = list(_gaps(taken, total)), 0
    for first, stop in sorted(ranges):
        if first >= reached and any(low <= first and stop <= high for low, high in gaps):
            yield first, (reached := stop)


def labelled(label: str, pilot: bool) -> str:
    return f"pilot {label}" if pilot else label


def _marked(do: Callable[..., Tallies], identity: int, patience: int | None, *arguments: Any) -> Tallies:
    """Do a batch's work, and add to its tallies the identity of its run and any largest changes of λ."""
    with gathered_changes() as largest, patient_for(patience):
        tallies = do(*arguments) | {IDENTITY: np.array(identity)}
    return tallies | {_LARGEST: largest} if largest[-1] else tallies


def _pack(packing: Packing, shares: range, first: int, stop: int) -> Done:
    """The task that writes some shares of a pack. Of several, none knows that it is last, so an empty one ends them."""
    with in_store(packing.stages[0].folder):
        for share in shares[first:stop]:
            packing.write(share)
        if len(shares) <= 1:
            packing.finish()
    return Done(None, 0.0, 0)


def _side_by_side(*routines: Routine[list[Any]]) -> Routine[list[Any]]:
    """Run routines at the same time, and return all their values in one list."""
    values: list[Any] = []

    def collected(routine: Routine[list[Any]]) -> Routine[None]:
        values.extend((yield from routine))

    yield Together(map(collected, routines))
    return values


def _doing(work: Work) -> Routine[list[Any]]:
    """Make a routine of one piece of work."""
    values: list[Any] = yield work
    return values


def packing_of(stages: list[StageFolder], with_tables: bool) -> Routine[list[Any]]:
    """Pack stages that belong together. Among the values is any damage that kept it from that."""
    try:
        if stages[0].pack():
            for stage in stages:
                stage.clear_away()
            return []
        packing = Packing.of(stages, with_tables)
    except Damaged as damage:
        return [damage]
    shares = range(len(packing.shares()))
    task = partial(reporting_damage, partial(_pack, packing, shares))
    values: list[Any] = yield Work("packing", task, [(share, share + 1) for share in shares], as_given=True)
    if len(shares) > 1 and not any(values):
        values = yield Work("packing", partial(reporting_damage, partial(_pack, packing, range(0))))
    return values


@dataclass
class _Unpacked:
    """Stages that will share a pack, and the loose files that they have so far."""

    stages: list[StageFolder]
    files: int = 0
    size: int = 0  # bytes


class StageRunner:
    """Takes a unit through its stages, in order. A `pilot` unit enters no estimate, and its progress says so.

    With `keep`, stages that are no longer read are packed, or if that is "tallies" lose their states.
    """

    def __init__(self, run: Run, folder: UnitFolder, pilot: bool = False, keep: str | None = None) -> None:
        self.run, self.folder, self.pilot, self._keep = run, folder, pilot, keep
        self.stages: list[StageFolder] = []
        self.unrelated: dict[StageFolder, list[StageFolder]] = {}  # the stages that were not built on each
        self._work: dict[StageFolder, tuple[Callable[..., Work], int]] = {}  # and its number of items
        self._unpacked: list[_Unpacked] = []  # oldest first
        self._resumed = bool(folder.folder.children())
        folder.reopen()

    def complete(
        self, stage: StageFolder, label: str, total: int, do: Callable[..., Tallies], weight: float = 1.0, **sizing: Any
    ) -> Routine[list[Tallies]]:
        """Complete and seal a stage of `total` items, and return the tallies of its batches in order.

        A task calls `do(model, out, first, stop)` for a range of the items. Each item moves the progress bar by
        `weight`, and `sizing` goes to `Work`.
        """
        run, label = self.run, labelled(label, self.pilot)
        shipped, cost = run.shipped, run.costs[label]

        def work(**ranges: Any) -> Work:
            marked = partial(_marked, do, run.identity, traps.patience_of(run))
            task = partial(reporting_damage, partial(run_batch, shipped, stage, marked))
            made = Work(label, task, cost=cost, step_cost=run.step_seconds, weight=weight, **sizing, **ranges)
            return traps.watched(run, made)

        if stage in self._work:
            raise RunError(
                f"The method asked for a second job, {label!r}, at a stage that has had one. Its batches would be "
                "taken for the first job's. Put all the trials of a stage into one job."
            )
        self._work[stage] = work, total
        receipts, damaged = stage.recover(run.thorough or not self._keep)
        if any(each.tallies.get(IDENTITY, 0) != run.identity for each in receipts):
            run.progress.say(f"Redoing {stage.folder.path}, which holds the work of another run.")
            self.folder.remove_stages(keep=self.stages)
            receipts, damaged = stage.recover()
        if label in run.progress.meters:
            run.progress.advance(label, weight * sum(each.stop - each.first for each in receipts))
        receipts = yield from self._fill(stage, receipts, damaged, self._packing_before(stage))
        self.stages.append(stage)
        if not stage.matches(receipts):
            if self._resumed and (stage.sealed() is not None or not run.model.repeatable):
                # Later stages were built on other bits, if this one was redone by a model that cannot repeat them.
                self.folder.remove_stages(keep=self.stages + self.unrelated.get(stage, []))
                self._resumed = stage in self.unrelated
            stage.seal(receipts)
        self._unpacked[-1].files += len(receipts)
        self._unpacked[-1].size += sum(each.size for each in receipts)
        if self.pilot or not self._keep:
            run.count_preparation(sum(int(each.tallies["spent"]) for each in receipts))
        largest = largest_of(*(each.tallies[_LARGEST] for each in receipts if _LARGEST in each.tallies))
        run.note_evidence(Evidence(usual_change=float(largest[0]), largest_change=float(largest[-1])))
        return [each.tallies for each in receipts]

    def _fill(
        self,
        stage: StageFolder,
        receipts: list[Receipt],
        damaged: list[tuple[int, int]],
        beside: list[Routine[list[Any]]],
    ) -> Routine[list[Receipt]]:
        """Do the batches that a stage lacks, and mend any earlier stage that they find damaged."""
        run, (work, total) = self.run, self._work[stage]
        if damaged:
            run.progress.say(f"Redoing {len(damaged)} missing or damaged batches in {stage.folder.path}.")
        # Cut as before, the batches match the seal again, and tasks find their checkpoints.
        known = stage.begun() if stage.sealed() is None else damaged + stage.begun()
        attempt = 0
        while True:
            done = [(each.first, each.stop) for each in receipts]
            again = list(_without_overlaps(known, done, total))
            routines = [*beside, _doing(work(ranges=again, as_given=True))] if again else [*beside]
            routines.append(_doing(work(ranges=list(_gaps(done + again, total)))))
            values = yield from _side_by_side(*routines) if len(routines) > 1 else routines[0]
            receipts, beside = receipts + [each for each in values if isinstance(each, Receipt)], []
            was_damaged = yield from self._mended(values, attempt)
            attempt += was_damaged
            was_overdue = yield from traps.look_into(run, [each for each in values if isinstance(each, Overdue)])
            if sum(each.stop - each.first for each in receipts) < total:
                traps.check_budget(run)
            if not (was_damaged or was_overdue):
                break
        if not all(each.repeatable for each in receipts):
            run.model.repeatable = False
            run.note(notice("unrepeatable", remedy=run.model.unrepeatable))
        return sorted(receipts, key=lambda each: each.first)

    def _mended(self, values: list[Any], attempt: int) -> Routine[bool]:
        """Redo the damaged batches that tasks reported among their `values`. Return whether there were any."""
        found = {damage.args[0]: damage for damage in values if isinstance(damage, Damaged)}
        for file, damage in found.items():
            if attempt == _ATTEMPTS - 1 or not any(stage.holds(file) for stage in self.stages):
                raise damage
        for number, stage in enumerate(self.stages):
            if any(map(stage.holds, found)):
                receipts, damaged = stage.recover(thorough=True, with_tables=True)
                receipts = yield from self._fill(stage, receipts, damaged, [])
                if not stage.matches(receipts):
                    self.folder.remove_stages(keep=self.stages[: number + 1] + self.unrelated.get(stage, []))
                    stage.seal(receipts)
                    raise RunError(
                        f"Part of {stage.folder.path} was damaged, and came out differently when it was redone. So "
                        "the stages after it must be redone too: run the same command again."
                    )
        return bool(found)

    def _packing_before(self, coming: StageFolder) -> list[Routine[list[Any]]]:
        """Note the coming stage, and return routines that pack the earlier ones that nothing will read again.

        The stage before the coming one is being read. Were it damaged, the one before that would be needed, so that one
        keeps its states too.
        """
        if self._unpacked and self._unpacked[-1].stages[0].pack_folder == coming.pack_folder:
            self._unpacked[-1].stages.append(coming)
        else:
            self._unpacked.append(_Unpacked([coming]))
        dropping, routines = self._keep == "tallies", []
        while len(self._unpacked) > (3 if dropping else 2):
            ripe = self._unpacked.pop(0)
            if self._keep and (ripe.files >= _FEW_FILES or ripe.size >= _FEW_BYTES):
                routines.append(packing_of(ripe.stages, not dropping))
        return routines

    def until_sound(self, routines: Callable[[], list[Routine[list[Any]]]]) -> Routine[None]:
        """Run some routines that read the stages, and again after mending any damage that they find."""
        for attempt in range(_ATTEMPTS):
            if not (yield from self._mended((yield from _side_by_side(*routines())), attempt)):
                return

    def pack_all(self) -> Routine[None]:
        yield from self.until_sound(lambda: [packing_of(stages, True) for stages in in_packs(self.stages)])

    def final_task(self, label: str, task: Callable[[int, int], Done]) -> Routine[None]:
        """Do one task that reads the stages."""
        yield from self.until_sound(lambda: [_doing(Work(label, partial(reporting_damage, task)))])
