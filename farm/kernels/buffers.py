"""The arrays that the loops read and fill: walkers and their crossings, the ends of trials, and frames."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from farm.arrays import Array

FAILURE, SUCCESS, UNDECIDED, BROKEN = 0, 1, 2, 3
"""How a trial ends: back in A, at its target, at `max_steps`, or with a state or order parameter that is not finite."""
LARGEST_KEPT = 20
"""Changes of λ. A kind of step that is taken so often has been sampled."""


class Walkers(NamedTuple):
    """What a basin walker carries from one window to the next."""

    state: Array
    level: Array  # how many levels it has reached since it was last in A
    away: Array  # steps since it was last in A

    @classmethod
    def at(cls, states: Array) -> "Walkers":
        return cls(np.array(states), np.zeros(len(states), np.int64), np.zeros(len(states), np.int64))


class Crossings(NamedTuple):
    """First crossings of the kept level, by walker and then in order of time."""

    state: Array
    walker: Array
    step: Array  # steps into the window
    away: Array  # steps since the walker was last in A

    @classmethod
    def empty(cls, start: Array, count: int) -> "Crossings":
        state = np.empty((count, *start.shape), start.dtype)
        return cls(state, np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64))


class WalkLog(NamedTuple):
    """What each walker did in one window."""

    time: Array
    reached: Array  # (walker, level): first arrivals at each level since leaving A
    mean: Array  # of the score over the steps
    peak: Array  # of the score
    leaps: Array  # arrivals in B from A in one step
    largest: Array  # the largest changes of λ in one step, of all walkers, rising. The lanes leave it at 0

    @classmethod
    def empty(cls, count: int, levels: int) -> "WalkLog":
        reached, leaps = np.zeros((count, levels), np.int64), np.zeros(count, np.int64)
        return cls(np.zeros(count), reached, np.zeros(count), np.full(count, -np.inf), leaps, np.zeros(LARGEST_KEPT))


class Walk(NamedTuple):
    walkers: Walkers
    crossings: Crossings
    log: WalkLog


class Trials(NamedTuple):
    """How each trial of a batch ended. `state` is not meaningful for those that failed."""

    state: Array
    outcome: Array
    steps: Array
    time: Array
    peak: Array  # the highest score before any region B; empty unless asked for
    floor: Array  # given beforehand: the score below which the trial fails. If empty, that is the edge of A
    lowest: Array  # the lowest score after a step; empty without floors
    largest: Array  # as in `WalkLog`

    @classmethod
    def empty(cls, start: Array, count: int, peaks: bool, floors: Array | None = None) -> "Trials":
        state, floors = np.empty((count, *start.shape), start.dtype), np.zeros(0) if floors is None else floors
        outcome, steps, peak = np.empty(count, np.int8), np.empty(count, np.uint32), np.empty(count if peaks else 0)
        return cls(
            state, outcome, steps, np.empty(count), peak, floors, np.full(len(floors), np.inf), np.zeros(LARGEST_KEPT)
        )


class Frames(NamedTuple):
    """Traced stretches, end to end. Time counts from the start of the stretch, skipped steps included."""

    state: Array
    time: Array

    @classmethod
    def empty(cls, start: Array, count: int) -> "Frames":
        return cls(np.empty((count, *start.shape), start.dtype), np.empty(count))


Recording = Callable[[Array], Frames]


class BrokenWalker(Exception):
    """A basin walker's order parameter is not finite. The arguments are its index, the step and its state."""
