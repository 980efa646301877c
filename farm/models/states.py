"""The states A and B, and the order parameter λ that leads from one to the other.

Everything that asks where a configuration is, asks `States`. The answer is one number, the configuration's *score*,
which always rises from A to B. The models' loops see only scores, and the `Gate` or `Course` that is made here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.models.base import LONGEST_TRIAL, Course, Gate, Model


class States(NamedTuple):
    """A is λ before `a_edge`, and B is λ at `b_edge` or beyond. `sign` is −1 if λ falls on the way."""

    sign: float
    a_edge: float
    b_edge: float

    def score(self, model: Model, configurations: Array) -> Array:
        return self.sign * model.order(configurations)

    def in_a(self, scores: Array) -> Array:
        return scores < self.sign * self.a_edge

    def in_b(self, scores: Array) -> Array:
        return scores >= self.sign * self.b_edge

    def gate(self, interface: float, max_steps: int | None) -> Gate:
        """For trials that end at this interface or in A."""
        return Gate(self.sign, self.sign * self.a_edge, self.sign * interface, max_steps or LONGEST_TRIAL)

    def course(self, interfaces: Sequence[float]) -> Course:
        """For walkers that count their crossings of these interfaces, the last of which is the edge of B."""
        return Course(self.sign, self.sign * self.a_edge, self.sign * np.array(interfaces, dtype=float))

    def check_start(self, model: Model) -> None:
        score = self.score(model, model.start[None])
        if not np.isfinite(score).all():
            raise InputError(f"At the model's start, {model.why_broken(model.start)}.")
        if not self.in_a(score).all():
            raise InputError(
                f"The model's start has λ = {self.sign * score[0]:g}, which is outside A (λ "
                f"{'<' if self.sign > 0 else '>'} {self.a_edge:g}). Move `start` into A, or move `basin` and the first "
                "of the `interfaces` beyond it. Interfaces go from A to B."
            )
