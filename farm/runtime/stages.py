"""Takes a unit through its stages, doing only the batches that the store does not hold yet."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from farm.analysis import pooling
from farm.methods.design import Tallies
from farm.models.base import Model
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Program, Work
from farm.runtime.shipping import Shipped
from farm.runtime.sizing import Cost
from farm.runtime.tasks import run_batch
from farm.store.batches import Receipt, Stage
from farm.store.store import Store
from farm.store.units import UnitFolder


@dataclass
class Run:
    """What all programs of one run share."""

    model: Model
    shipped: Shipped
    store: Store
    progress: Progress
    costs: dict[str, Cost] = field(default_factory=lambda: defaultdict(Cost))
    step_cost: Cost = field(default_factory=Cost)
    _said: set[str] = field(default_factory=set)
    _sums: dict[str, Any] = field(default_factory=dict)

    def count_in(self, summary: Tallies) -> None:
        """Add finished blocks to the estimate that `farm status` shows."""
        self._sums = {name: self._sums.get(name, 0) + value for name, value in pooling.summed(summary).items()}
        with np.errstate(all="ignore"):
            rate, _ = pooling.rate_and_interval(self._sums)
            if rate.value > 0 and np.isfinite(rate.error):
                self.progress.estimate = {"rate": float(rate.value), "rate_error": float(rate.error)}

    def note(self, text: str, now: bool = True) -> None:
        """Put a sentence among the result's warnings, and say it at once too."""
        if now and text in self._said:
            return
        notes = self.store.manifest().get("notes", [])
        if text not in notes:
            self.store.update(notes=[*notes, text])
        if now:
            self._said.add(text)
            self.progress.say(f"Warning: {text}")

    def speed(self) -> dict[str, Any]:
        """For the manifest, so that a later run can be planned from this one."""
        traits = {"state_bytes": self.model.start.nbytes, "lanes": self.model.lanes, "costly": self.model.costly}
        return {"speed": traits | {"seconds_per_step": self.step_cost.each}} if self.step_cost.each else {}

    def record_steps(self, name: str, steps: int, **changes: Any) -> None:
        """Record steps that are in no block, together with what they found out."""
        spent = self.store.manifest().get("preparation_steps", {})
        self.store.update(preparation_steps=spent | {name: steps}, **changes)


def _gaps(receipts: list[Receipt], total: int) -> Iterator[tuple[int, int]]:
    done = 0
    for first, stop in [*((each.first, each.stop) for each in receipts), (total, total)]:
        if first > done:
            yield done, first
        done = stop


class Passage:
    """One pass through the stages of a unit, in order."""

    def __init__(self, run: Run, folder: UnitFolder) -> None:
        self.run, self.folder = run, folder
        self.stages: list[Stage] = []
        self._resumed = bool(folder.folder.children())
        folder.reopen()

    def through(
        self, stage: Stage, label: str, total: int, method: Callable[..., Tallies], weight: float = 1.0, **sizing: Any
    ) -> Program[list[Tallies]]:
        """Complete and seal a stage of `total` items. Returns the tallies of its batches, in order."""
        run = self.run
        receipts, damaged = stage.recover()
        if damaged:
            run.progress.say(f"Redoing {len(damaged)} missing or damaged batches in {stage.folder.path}.")
        if label in run.progress.meters:
            run.progress.advance(label, weight * sum(each.stop - each.first for each in receipts))
        task = partial(run_batch, run.shipped, stage, method)
        work = partial(
            Work, label=label, task=task, cost=run.costs[label], step_cost=run.step_cost, weight=weight, **sizing
        )
        if damaged and stage.sealed() is not None:
            receipts = sorted([*receipts, *(yield work(ranges=damaged, as_given=True))], key=lambda each: each.first)
        receipts = sorted([*receipts, *(yield work(ranges=list(_gaps(receipts, total))))], key=lambda each: each.first)
        self.stages.append(stage)
        if not all(each.repeatable for each in receipts):
            run.model.repeatable = False
            run.note(run.model.unrepeatable_warning)
        if not stage.matches(receipts):
            if self._resumed and (stage.sealed() is not None or not run.model.repeatable):
                # Later stages were built on other bits, if this one was redone by a model that cannot repeat them.
                self.folder.remove_stages(keep=self.stages)
                self._resumed = False
            stage.seal(receipts)
        return [each.tallies for each in receipts]
