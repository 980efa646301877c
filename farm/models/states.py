"""The states A and B, and the order parameter λ that leads from one to the other.

Everything that asks where a configuration is, asks `States`. The answer is one number, the configuration's *score*,
which always rises from A to B. The models' loops see only scores, and the `Gate` or `Course` that is made here.

B is tested first, then A, then an interface. So a path that reaches B early passes all later interfaces at once. Past a
deadline, every configuration counts as in A.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.models.base import FAR, LONGEST_TRIAL, Course, Gate, Model, Rule
from farm.models.clock import LATE


class States(NamedTuple):
    """A is λ before `a_edge`, and B is λ at `b_edge` or beyond. The edge of a region lies at ±FAR."""

    sign: float  # −1 if λ falls on the way
    a_edge: float
    b_edge: float
    scored: bool = False  # the model has regions or a clock
    deadline: float | None = None
    speed: float = 0.0  # at which the interfaces move towards B, to reach their values at the deadline

    @property
    def rule(self) -> Rule:
        return Rule(self.sign * self.b_edge, (self.deadline or np.inf) * LATE, self.speed)

    def score(self, model: Model, configurations: Array) -> Array:
        return model.score(configurations, self.sign, self.rule)

    def _threshold(self, interface: float) -> float:
        return FAR if self.scored and interface == self.b_edge else self.sign * interface

    def in_a(self, scores: Array) -> Array:
        return scores < self.sign * self.a_edge

    def in_b(self, scores: Array) -> Array:
        return scores >= self._threshold(self.b_edge)

    def product(self, scores: Array) -> Array:
        """Its index, for scores in a region B."""
        return np.asarray(np.rint(scores / FAR).astype(np.int64) - 1)

    def gate(self, interface: float, max_steps: int | None) -> Gate:
        """For trials that end at this interface or in A."""
        longest = max_steps or LONGEST_TRIAL
        return Gate(self.sign, self.sign * self.a_edge, self._threshold(interface), longest, self.rule)

    def course(self, interfaces: Sequence[float]) -> Course:
        """For walkers that count their crossings of these interfaces, the last of which is the edge of B."""
        levels = np.array([self._threshold(each) for each in interfaces], dtype=float)
        return Course(self.sign, self.sign * self.a_edge, levels, self.rule)

    def check_starts(self, model: Model) -> None:
        scores = self.score(model, model.starts)
        wrong = ~np.isfinite(scores) | (self.in_b(scores) if self.deadline else ~self.in_a(scores))
        if not wrong.any():
            return
        at = int(wrong.argmax())
        name = "start" if len(scores) == 1 else f"starts[{at}]"
        if not np.isfinite(scores[at]):
            raise InputError(f"At the model's {name}, {model.explain(model.starts[at])}.")
        if self.in_b(scores)[at] and self.scored:
            raise InputError(f"The model's {name} is in B already. Move it, or make B smaller.")
        if model.regions and model.regions.a:
            raise InputError(f"The model's {name} is outside A: in_a is false there. Move it into A, or widen in_a.")
        raise InputError(
            f"The model's {name} has λ = {self.sign * scores[at]:g}, which is outside A (λ "
            f"{'<' if self.sign > 0 else '>'} {self.a_edge:g}). Move `start` into A, or move `basin` and the first "
            "of the `interfaces` beyond it. Interfaces go from A to B."
        )


def shown_levels(interfaces: Sequence[float] | Array) -> Array:
    """As results give them: the edge of a region is infinite."""
    levels = np.array(interfaces, dtype=float)
    return np.where(abs(levels) >= FAR, np.copysign(np.inf, levels), levels)


def level_name(interfaces: Sequence[float] | Array, index: int, form: str = "g") -> str:
    """An interface in a sentence or a table."""
    return format(interfaces[index], form) if abs(interfaces[index]) < FAR else "B" if index else "A"
