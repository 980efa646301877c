"""Brute force: the basin run alone, whose walkers count their first arrivals at every interface."""

import numpy as np

from farm.arrays import Array
from farm.methods.base import Amounts, Loop, Method, Origin
from farm.methods.basin import Basin
from farm.methods.design import Design, Source, Unit
from farm.methods.tally import Tally
from farm.models.base import Course


class BruteForce(Method):
    name, title, short_title = "brute_force", "Brute force", "brute force"
    walk_label, fires_trials = "brute force", False

    def course(self, design: Design) -> Course:
        return design.states.course(design.interfaces)._replace(kept=design.stages)

    def workload(self, design: Design, unit: Unit) -> list[tuple[str, str, int]]:
        return []

    def sample(self, origin: Origin, crossings: Source, tally: Tally, steps: float) -> Loop:
        yield from ()

    def amounts(self, origin: Origin, basin: Basin, tally: Tally, roots: Source) -> Amounts:
        reached = np.moveaxis(basin.reached, -1, 0)
        total, passed = reached.sum(axis=-1), reached[1:].astype(float)
        return Amounts(passed, passed, {"trials": total[:-1], "successes": total[1:]})

    def outcomes(self, origin: Origin, basin: Basin, tally: Tally, roots: Source) -> Array:
        return basin.by_outcome

    def reach(self, p: Array, k: Array, points: Array | float) -> Array:
        return np.zeros(p.shape)

    def variances(self, p: Array, k: Array, landscape: Array, points: Array, choice: str, weighting: str) -> Array:
        """Per crossing. The terms add up to the binomial 1/P_B − 1."""
        return np.asarray((1 - p) / np.cumprod(p, axis=-1))
