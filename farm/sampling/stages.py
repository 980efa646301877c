"""Takes a unit through its stages, doing only the batches that the store does not hold yet."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from farm.methods.design import Tallies
from farm.methods.problem import Problem
from farm.models.base import Model
from farm.models.fit import Fit
from farm.results import pooling
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Routine, Work
from farm.runtime.shipping import Shipped
from farm.runtime.sizing import Cost
from farm.runtime.tasks import run_batch
from farm.store.batches import Receipt, StageFolder
from farm.store.manifest import RunManifest, Speed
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
    climbed: tuple[Problem, int] | None = None  # the pilot's first half, if the survey has already needed it
    _said: set[str] = field(default_factory=set)
    _sums: dict[str, Any] = field(default_factory=dict)

    def count_in(self, summary: Tallies) -> None:
        """Add finished blocks to the estimate that `farm status` shows."""
        self._sums = {name: self._sums.get(name, 0) + value for name, value in pooling.summed(summary).items()}
        with np.errstate(all="ignore"):
            rate, _ = pooling.rate_and_interval(self._sums)
            if rate.value > 0 and np.isfinite(rate.error):
                self.progress.estimate = {"rate": float(rate.value), "rate_error": float(rate.error)}

    def note(self, text: str, now: bool = True, doubt: bool = False) -> None:
        """Put a sentence among the result's warnings, and say it at once too."""
        if now and text in self._said:
            return
        if text not in self.manifest.notes:
            with self.store.editing() as manifest:
                manifest.notes.append(text)
                manifest.doubts += [text] * doubt
        if now:
            self._said.add(text)
            self.progress.say(f"Warning: {text}")

    def use(self, fit: Fit) -> None:
        """Go on with a learned λ."""
        self.model = self.model.with_learned(fit)
        self.model.prepare()
        self.shipped, self.costs = self.shipped.like(self.model), defaultdict(Cost)

    @property
    def manifest(self) -> RunManifest:
        return self.store.run_manifest()

    def speed(self) -> Speed | None:
        """For the manifest, so that a later run can be planned from this one."""
        model, seconds = self.model, self.step_cost.each
        return (
            Speed(model.state_size, model.lanes, model.costly, seconds, model.ranks) if seconds else self.manifest.speed
        )


def _gaps(receipts: list[Receipt], total: int) -> Iterator[tuple[int, int]]:
    done = 0
    for first, stop in [*((each.first, each.stop) for each in receipts), (total, total)]:
        if first > done:
            yield done, first
        done = stop


def labelled(label: str, pilot: bool) -> str:
    return f"pilot {label}" if pilot else label


class StageRunner:
    """Takes a unit through its stages, in order. A `pilot` unit enters no estimate, and its progress says so."""

    def __init__(self, run: Run, folder: UnitFolder, pilot: bool = False) -> None:
        self.run, self.folder, self.pilot = run, folder, pilot
        self.stages: list[StageFolder] = []
        self._resumed = bool(folder.folder.children())
        folder.reopen()

    def complete(
        self, stage: StageFolder, label: str, total: int, do: Callable[..., Tallies], weight: float = 1.0, **sizing: Any
    ) -> Routine[list[Tallies]]:
        """Complete and seal a stage of `total` items. Returns the tallies of its batches, in order."""
        run, label = self.run, labelled(label, self.pilot)
        receipts, damaged = stage.recover()
        if damaged:
            run.progress.say(f"Redoing {len(damaged)} missing or damaged batches in {stage.folder.path}.")
        if label in run.progress.meters:
            run.progress.advance(label, weight * sum(each.stop - each.first for each in receipts))
        task = partial(run_batch, run.shipped, stage, do)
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
