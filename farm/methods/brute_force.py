"""Brute force: the basin run alone, whose walkers count their first arrivals at every interface."""

from collections.abc import Sequence

import numpy as np

from farm.arrays import Array, RowReader
from farm.kernels.score import WalkerBounds
from farm.methods.base import Loop, Method, TrialOrigin
from farm.methods.common.flux import FluxTally
from farm.methods.common.summary import FamilyWeights
from farm.methods.common.tally import Tally
from farm.records import Design, Unit


class BruteForce(Method):
    name, title, short_title = "brute_force", "Brute force", "brute force"
    walk_label, fires_trials = "brute force", False
    legend = "Brute force fires no trials: it counts the trajectories that got to each end of the stage. "

    def walker_bounds(self, design: Design) -> WalkerBounds:
        return design.thresholds.walker_bounds(design.interfaces)._replace(kept=design.stages)

    def workload(self, design: Design, unit: Unit) -> list[tuple[str, str, int]]:
        return []

    def sample(self, origin: TrialOrigin, crossings: RowReader, tally: Tally, steps: float) -> Loop:
        yield from ()

    def amounts(self, origin: TrialOrigin, basin: FluxTally, tally: Tally, roots: RowReader) -> FamilyWeights:
        reached = np.moveaxis(basin.reached, -1, 0)
        total, passed = reached.sum(axis=-1), reached[1:].astype(float)
        return FamilyWeights(passed, passed, {"trials": total[:-1], "successes": total[1:]})

    def outcomes(self, origin: TrialOrigin, basin: FluxTally, tally: Tally, roots: RowReader) -> Array:
        return basin.by_outcome

    def fewest_trials(self, k: Sequence[float]) -> float:
        return 0.0

    def reach(self, p: Array, k: Array, points: Array | float) -> Array:
        return np.zeros(p.shape)

    def variances(self, p: Array, k: Array, landscape: Array, points: Array, choice: str, weighting: str) -> Array:
        """Split the binomial variance per crossing, 1/P_B − 1, into a term for each stage."""
        return np.asarray((1 - p) / np.cumprod(p, axis=-1))
