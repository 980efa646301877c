"""The score: the one number by which every loop knows where a state is.

The score rises from A to B, and every threshold is a value of it. It is λ times `sign`, which is −1 if λ falls on the
way to B. Regions, a deadline and a learned λ all go into it, so no loop and no method needs to know of them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.configurations.clock import LATE

LONGEST_TRIAL = 2**32 - 1

FAR = 1e100
"""Stands for an edge that is no value of λ. The score of B's n-th product is n times this."""

IN_A, TOO_LATE = -2 * FAR, -3 * FAR
"""The scores in a region A, and past the deadline."""


class ScoreParameters(NamedTuple):
    """The numbers that go into the score of a model with regions or a clock."""

    edge: float = np.inf  # of B, as sign·λ
    deadline: float = np.inf
    speed: float = 0.0  # the score is ahead of sign·λ by this much for each unit of the time that is left


class TrialBounds(NamedTuple):
    """Where trials stop: in A when the score < basin, with success when it is ≥ target."""

    sign: float
    basin: float
    target: float
    max_steps: int = LONGEST_TRIAL
    scoring: ScoreParameters = ScoreParameters()
    gives_up: bool = False  # the whole batch stops at the first trial that gets to `max_steps`


class WalkerBounds(NamedTuple):
    """What basin walkers watch for. At the last level they restart from one of the model's starts."""

    sign: float
    basin: float
    levels: Array
    scoring: ScoreParameters = ScoreParameters()
    kept: int = 0  # the level whose crossings are kept


def scored(value: float, place: float, t: float, edge: float, deadline: float, speed: float) -> float:
    """Combine sign·λ (`value`), the region that a state is in (`place`) and its time into the score.

    `place` is what `Regions.locator` gives, and the last three arguments are the `ScoreParameters`. This runs inside
    vectorised kernels, and so has no branches. Adding 0·x passes on a NaN, and turns an infinity into one.
    """
    score = value + speed * (deadline - t) if speed else value
    score = IN_A if place < 0 else score
    score = FAR * place if place > 0 else FAR if value >= edge else score
    return TOO_LATE if t > deadline else score + 0.0 * (place + value)


def place_with_fit(learned: float, order: float, place: float, edges: tuple[float, float, float, float]) -> float:
    """Find the region of a state in a run with a learned λ, where the edges of the given λ (`order`) are regions too.

    `edges` is `Fit.edges`. This runs inside vectorised kernels, and so has no branches.
    """
    sign, a_edge, b_edge, cut = edges
    in_a = (learned < cut) & ((place < 0) | (sign * order < a_edge))
    region = 1.0 if sign * order >= b_edge else -1.0 if in_a else 0.0
    return place if place > 0 else region + 0.0 * (place + order)


class Thresholds(NamedTuple):
    """A is λ before `a_edge`, and B is λ at `b_edge` or beyond. The edge of a region lies at ±FAR."""

    sign: float  # −1 if λ falls on the way
    a_edge: float
    b_edge: float
    scored: bool = False  # the model has regions or a clock
    deadline: float | None = None
    speed: float = 0.0  # at which the interfaces move towards B, to reach their values at the deadline

    @property
    def scoring(self) -> ScoreParameters:
        return ScoreParameters(self.sign * self.b_edge, (self.deadline or np.inf) * LATE, self.speed)

    def _threshold(self, interface: float) -> float:
        """Convert an interface's value of λ to the score at which it is reached."""
        return FAR if self.scored and interface == self.b_edge else self.sign * interface

    def in_a(self, scores: Array) -> Array:
        return scores < self.sign * self.a_edge

    def in_b(self, scores: Array) -> Array:
        return scores >= self._threshold(self.b_edge)

    def product(self, scores: Array) -> Array:
        """Tell the index of the product from the score of a state in a region B."""
        return np.asarray(np.rint(scores / FAR).astype(np.int64) - 1)

    def trial_bounds(self, interface: float, max_steps: int | None) -> TrialBounds:
        """Make the bounds of trials that end at this interface or in A."""
        longest = max_steps or LONGEST_TRIAL
        return TrialBounds(self.sign, self.sign * self.a_edge, self._threshold(interface), longest, self.scoring)

    def walker_bounds(self, interfaces: Sequence[float]) -> WalkerBounds:
        """Make the bounds of walkers that count their crossings of these interfaces. The last is the edge of B."""
        levels = np.array([self._threshold(each) for each in interfaces], dtype=float)
        return WalkerBounds(self.sign, self.sign * self.a_edge, levels, self.scoring)


def shown_levels(interfaces: Sequence[float] | Array) -> Array:
    """Convert interfaces for a result, in which the edge of a region is infinite."""
    levels = np.array(interfaces, dtype=float)
    return np.where(abs(levels) >= FAR, np.copysign(np.inf, levels), levels)


def level_name(interfaces: Sequence[float] | Array, index: int, form: str = "g") -> str:
    """Name an interface for a sentence or a table: by its value, or as the edge of A or B."""
    if abs(interfaces[index]) < FAR:
        return format(interfaces[index], form)
    return "B" if index else "A"
