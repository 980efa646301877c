"""The check, during a run, that a saved state still has the energy or forces that it had when it was saved.

It finds a memory that builds up too slowly for the proof, such as a growing bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import RunError

_INTERVAL = 400
"""The restores between two audits. An audit costs at most about four restores and time steps, and so 1% of them."""
_EARLY = (8, 64)
"""The restores at which a new engine is audited too, so that a fault shows before much work is done."""


class Saved(NamedTuple):
    state: Array
    time: float
    value: Array
    allowed: float  # the largest difference that rounding and solvers explain


class Audit:
    def __init__(self, quantity: str, advice: str, start: Saved | None) -> None:
        self._quantity, self._advice, self._restores = quantity, advice, 0
        self._start, self._latest = start, list[Saved]()

    def is_due(self) -> bool:
        """Count a restore, and say whether an audit is to come before it."""
        self._restores += 1
        return self._restores % _INTERVAL == 0 or self._restores in _EARLY

    def check(self, present: Saved, restored: Callable[[Saved], Array]) -> None:
        """Compare the values of the `present` state, the last audit's and the start with those that they get anew."""
        saved = [present, *self._latest, *filter(None, [self._start])]
        self._latest = [present]
        for each in saved:
            if (difference := np.max(abs(restored(each) - each.value))) > each.allowed:
                raise RunError(
                    f"A restored state is not the one that was saved: it differs in {self._quantity} by "
                    f"{difference:.2g}. {self._advice}"
                )
