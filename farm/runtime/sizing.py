"""How much work goes into one task, from what earlier tasks cost. No result depends on it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

USUAL_TASKS_PER_SECOND = 25
"""A small part of what the driver and the scheduler can take, however many workers there are."""

MOST_TASKS_PER_SECOND = 100
"""While tasks shrink at the end of a stage. It is still less than they can take: see benchmarks/scale.py."""

WORTH_A_CORE = 60.0
"""Seconds of work for which an adaptive cluster asks for one more core."""


@dataclass
class Cost:
    """Seconds per unit of work, with the latest tasks counting most."""

    seconds: float = 0.0
    amount: float = 0.0
    timed: float = 0.0  # the amount in all tasks so far

    def add(self, seconds: float, amount: float, memory: int = 4) -> None:
        """Count a task that did `amount` of work in `seconds`. About the last `memory` tasks count."""
        kept = 1 - 1 / memory
        self.seconds, self.amount = kept * self.seconds + seconds, kept * self.amount + amount
        self.timed += amount

    @property
    def each(self) -> float | None:
        return max(self.seconds, 1e-6) / self.amount if self.amount else None


class Load(NamedTuple):
    slots: int
    running: int  # tasks
    other_work: float  # core-seconds that are ready in other stages
    shortest: float  # seconds for a task
    longest: float


def batch_size(seconds_each: float | None, measured: bool, left: int, total: int, load: Load) -> int:
    """Choose the number of items for the next task of a stage that has `left` of its `total` still to hand out."""
    if seconds_each is None:
        return 1
    slots = max(load.slots, 1)
    # About a second; longer on many workers, and in long stages, whose batches would otherwise be too many files.
    seconds = max(1.0, slots / USUAL_TASKS_PER_SECOND, min(total * seconds_each / (30 * slots), 120.0))
    if not measured:
        seconds = min(seconds, 0.5)
    if slots > 1:
        # Batches shrink as the work runs out, so that the workers finish together. The floor goes by the tasks that
        # run, and not by the slots, so that a small stage still spreads over a large cluster.
        shortest = max(load.shortest, load.running / MOST_TASKS_PER_SECOND)
        seconds = min(seconds, max((left * seconds_each + load.other_work) / (1.5 * slots), shortest))
    size = math.ceil(min(seconds, load.longest) / seconds_each)
    return left if left < 1.25 * size else size
