"""Arrivals in B that come straight from A. They may be the dynamics' own, or an angle that wraps around."""

import math
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import NoPathError
from farm.models.base import Model
from farm.records.design import Design

_FEWEST_WRAPS = 5


class Leaps(NamedTuple):
    """Counts of the steps that went from A straight to B. They add up over stretches of walking."""

    leaps: int = 0
    leaping: int = 0  # the stretches that have any
    wrapping: int = 0  # those among them whose λ got just as far as the end of an angle's range

    @classmethod
    def of(cls, design: Design, leaps: Array, peak: Array) -> "Leaps":
        """Count the leaps of some stretches, from each one's number of leaps and its highest score."""
        peak, at_seam = peak[leaps > 0], np.zeros(np.count_nonzero(leaps), bool)
        for turn in (2 * math.pi, 360.0):
            for seam in (turn / 2, turn if design.sign > 0 else 0.0):
                # An ordinary arrival is just past the edge of B, so that must lie further off.
                if design.sign * design.interfaces[-1] < seam - turn / 8:
                    at_seam |= (seam - turn / 8 < peak) & (peak <= seam * (1 + 1e-6))
        return cls(int(leaps.sum()), len(peak), int(at_seam.sum()))

    def are_many(self, model: Model, design: Design, arrivals: int) -> bool:
        """Whether leaps make over a tenth of the arrivals in B, in a model where they are not natural."""
        return self.leaps > arrivals / 10 and not (model.leaps or design.region_b)

    def refuse_wrapping(self) -> None:
        if self.wrapping >= max(_FEWEST_WRAPS, 0.9 * self.leaping):
            raise NoPathError(
                f"λ is an angle that wraps around: walkers went from A to the far end of its range in a single step, "
                f"{self.leaps:,} times. Each wrap would count as an arrival in B. Shift the angle so that it wraps "
                "where walkers never go, or give A and B as regions, with in_a and in_b."
            )
