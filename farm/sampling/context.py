"""What all the routines of one run share."""

import dataclasses
import functools
import operator
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaincinv

from farm.adaptation import tuning
from farm.adaptation.effort import step_cost_of
from farm.arrays import Tallies
from farm.models.base import Model
from farm.models.fit import Fit
from farm.notices import Notice
from farm.records import Evidence, PilotEstimates, Speed
from farm.results import pooling
from farm.runtime.progress import Progress
from farm.runtime.shipping import Shipped
from farm.runtime.sizing import Cost
from farm.store.manifest import RunManifest
from farm.store.store import Store


class Goal(NamedTuple):
    """What the user asked for, beyond the design: a size, or a relative error and a number of steps to stop at."""

    points: int | None  # per block; None if the run is to choose
    blocks: int
    error: float | None
    budget: int | None
    placing: bool  # the design has only its first and last interface
    learn: bool | None  # None leaves it to the survey
    met: bool  # the store was complete with this same error and budget, and so is only checked
    until: int | None = None  # the interface at which to stop for now
    later_error: float | None = None  # that it will probably be asked for later, and that its preparation should suit
    search: float | None = None  # if given, the run ends unless a survey finds a way to B within so many steps


@dataclass
class Run:
    """A run in progress: its model, its store, and what the driver has measured."""

    model: Model
    shipped: Shipped
    store: Store
    progress: Progress
    costs: dict[str, Cost] = field(default_factory=lambda: defaultdict(Cost))  # seconds per item, by label
    step_seconds: Cost = field(default_factory=Cost)
    first_pilot: tuple[PilotEstimates, int] | None = None  # and its steps, if the check of λ has already needed it
    thorough: bool = False  # whether to check every byte of the finished work
    budget: int | None = None
    has_scouted: bool = False  # so the progress has counted some stages that will be read again
    prepared: int = 0  # the steps so far that are in no block
    earlier_steps: int = 0  # all that the store had when this driver began
    patience: int | None = None  # see `traps.patience_of`
    has_slow_trials: bool = False  # that has had to be raised
    is_one_of_many: bool = False  # in a rate matrix, whose result says which of its warnings matter
    _said: set[str] = field(default_factory=set)
    _evidence: Evidence = field(default_factory=Evidence)
    _refined: "Run | None" = None
    _sums: dict[str, Any] = field(default_factory=dict)

    def count_in(self, summary: Tallies) -> None:
        """Add finished blocks to the estimate that `farm status` shows."""
        self._sums = {name: self._sums.get(name, 0) + value for name, value in pooling.summed(summary).items()}
        with np.errstate(all="ignore"):
            rate, _ = pooling.rate_and_interval(self._sums)
            if rate.value > 0 and np.isfinite(rate.error):
                self.progress.estimate = {"rate": float(rate.value), "rate_error": float(rate.error)}

    def note(self, warning: Notice, now: bool = True) -> None:
        """Put a warning among those of the result, and with `now` say it at once too."""
        if now and warning.text in self._said:
            return
        if all(warning.text != each.text for each in self.manifest.notes):
            with self.store.editing() as manifest:
                manifest.notes.append(warning)
        if now and not self.is_one_of_many:
            self._said.add(warning.text)
            self.progress.say(f"Warning: {warning.text}")

    def note_evidence(self, found: Evidence) -> None:
        """Keep the larger of each sign so far and of that `found`. So a stage may be read again, and in any order."""
        if any(map(operator.gt, found, self._evidence)):
            with self.store.editing() as manifest:
                self._evidence = manifest.evidence = Evidence(*map(max, found, manifest.evidence))

    def note_arrivals(self, count: int, time: float) -> None:
        """Note that a plain walk got to B so often in so much time."""
        if count and time > 0 and not self.model.question.only_first_product:
            self.note_evidence(Evidence(least_rate=float(gammaincinv(count, tuning.LUCKY_ARRIVALS) / time)))

    def count_preparation(self, steps: int) -> None:
        self.prepared += steps
        self.warn_if_over_budget(0)

    def warn_if_over_budget(self, more: float) -> None:
        """Say so, once, if the preparation so far and so many more steps are well over the budget."""
        is_over = self.budget and self.prepared + more > tuning.OVER_BUDGET * self.budget
        if is_over and "budget" not in self._said and not self.is_one_of_many:
            self._said.add("budget")
            self.progress.say(
                f"Warning: The `budget` of {self.budget:,} steps cannot be met: the smallest run that gives a rate "
                f"takes {float(f'{self.prepared + more:.2g}'):,.0f} or more. That run goes ahead, so stop it if that "
                "is too much."
            )

    def use_learned(self, fit: Fit) -> None:
        """Go on with a learned λ."""
        self.use_model(self.model.with_learned(fit))

    def use_model(self, model: Model) -> None:
        """Go on with the same dynamics under another question."""
        self.model = model
        self.model.prepare()
        self.shipped, self.costs = self.shipped.like(self.model), defaultdict(Cost)

    def with_fit(self, fit: Fit | None) -> "Run":
        """Return the run as the blocks with this refined λ see it. With None, that is the run itself."""
        if fit is None:
            return self
        if not (self._refined and self._refined.model.question.fit == fit):
            self._refined = dataclasses.replace(self, _refined=None)
            self._refined.use_learned(fit)
        return self._refined

    @property
    def manifest(self) -> RunManifest:
        return self.store.run_manifest()

    @functools.cached_property
    def identity(self) -> int:
        return self.manifest.identity

    def save_speed(self) -> None:
        with self.store.editing() as manifest:
            manifest.speed = self.speed()

    def speed(self) -> Speed | None:
        """Sum up the model's speed for the manifest, so that a later run can be planned from this one."""
        model, seconds, manifest = self.model, self.step_seconds.each, self.manifest
        if not seconds:
            return manifest.speed
        return Speed(model.state_size, model.lanes, step_cost_of(model, manifest.design), seconds, model.ranks)
