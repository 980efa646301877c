"""What all programs of one run share."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from farm.methods.design import Tallies
from farm.methods.problem import Problem
from farm.models.base import Model
from farm.models.fit import Fit
from farm.results import pooling
from farm.runtime.progress import Progress
from farm.runtime.shipping import Shipped
from farm.runtime.sizing import Cost
from farm.store.manifest import RunManifest, Speed
from farm.store.store import Store

OVER_BUDGET = 1.2


@dataclass
class Run:
    model: Model
    shipped: Shipped
    store: Store
    progress: Progress
    costs: dict[str, Cost] = field(default_factory=lambda: defaultdict(Cost))
    step_cost: Cost = field(default_factory=Cost)
    climbed: tuple[Problem, int] | None = None  # the pilot's first half, if the survey has already needed it
    thorough: bool = False  # whether to check every byte of the finished work
    budget: int | None = None
    prepared: int = 0  # the steps so far that are in no block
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

    def count_preparation(self, steps: int) -> None:
        self.prepared += steps
        self.foresee(0)

    def foresee(self, more: float) -> None:
        """Speak up, once, if the preparation so far and so many more steps are well over the budget."""
        if self.budget and self.prepared + more > OVER_BUDGET * self.budget and "budget" not in self._said:
            self._said.add("budget")
            self.progress.say(
                f"Warning: The `budget` of {self.budget:,} steps cannot be met: the smallest run that gives a rate "
                f"takes {float(f'{self.prepared + more:.2g}'):,.0f} or more. That run goes ahead, so stop it if that "
                "is too much."
            )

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
