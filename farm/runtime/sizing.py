"""How much work goes into one task, from what earlier tasks cost. No result depends on it."""

import math
from dataclasses import dataclass

_DRIVER_TASKS_PER_SECOND = 50
"""A tenth of what the driver and the scheduler can take, so that neither saturates however many workers there are."""

WORTH_A_CORE = 60.0
"""Seconds of work for which an adaptive cluster asks for one more core."""


@dataclass
class Cost:
    """Seconds per unit of work, with the latest tasks counting most."""

    seconds: float = 0.0
    amount: float = 0.0

    def add(self, seconds: float, amount: float) -> None:
        self.seconds, self.amount = 0.75 * self.seconds + seconds, 0.75 * self.amount + amount

    @property
    def each(self) -> float | None:
        return max(self.seconds, 1e-6) / self.amount if self.amount else None


def batch_size(
    seconds_each: float | None,
    measured: bool,
    left: int,
    total: int,
    slots: int,
    shortest: float,
    longest: float = math.inf,
) -> int:
    """Items for the next task of a stage that has `left` of its `total` still to hand out."""
    if seconds_each is None:
        return 1
    slots = max(slots, 1)
    shortest = max(shortest, slots / (4 * _DRIVER_TASKS_PER_SECOND))
    # About a second; longer on many workers, and in long stages, whose batches would otherwise be too many files.
    seconds = max(1.0, slots / _DRIVER_TASKS_PER_SECOND, min(total * seconds_each / (30 * slots), 120.0))
    if not measured:
        seconds = min(seconds, 0.5)
    if slots > 1:
        # Batches shrink towards the end of a stage, so that the workers finish together.
        seconds = min(seconds, max(left * seconds_each / (2 * slots), shortest))
    size = math.ceil(min(seconds, longest) / seconds_each)
    return left if left < 1.25 * size else size
