"""A learned order parameter as data: a small network of the features, frozen as lists of numbers."""

import functools
from dataclasses import dataclass

import numpy as np

from farm.arrays import Array


@dataclass(frozen=True)
class Fit:
    """λ as a function of the features, and the states that go with it. It rises towards B, as about ln q.

    The features are preceded by two numbers for the time: its cosine and sine in a period, or itself and 0.
    """

    centres: list[float]  # of each of those numbers
    wraps: list[float]  # the period of each, or 0
    projection: list[float]  # (number, input)
    weights: list[float]  # of each layer in turn, as (unit, what it reads and then a bias)
    period: float
    sign: float  # of the given λ
    a_edge: float  # as sign times the given λ
    b_edge: float
    cut: float  # A is the part of the given A in which the learned λ is below this

    @property
    def features(self) -> int:
        return len(self.centres) - 2

    @property
    def edges(self) -> tuple[float, float, float, float]:
        """The four numbers that say where A and B are."""
        return self.sign, self.a_edge, self.b_edge, self.cut

    @functools.cached_property
    def constants(self) -> Array:
        """The whole fit as one array for compiled code. It begins with the `edges`."""
        head = *self.edges, self.period, len(self.centres)
        packed = np.array([*self.weights, 0.0], np.float32).view(float)
        return np.concatenate([head, packed, self.centres, self.wraps, self.projection])

    def __call__(self, features: Array, time: Array | float = 0.0) -> Array:
        """Evaluate the learned λ for each row of a (state, feature) array."""
        from farm.kernels.network import on_rows

        values = np.empty(len(features))
        on_rows(self.constants, np.ascontiguousarray(features, float), np.zeros(len(values)) + time, values)
        return values
