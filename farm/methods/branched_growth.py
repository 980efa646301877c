"""Branched growth: every success starts k more trials, so each root grows a tree."""

from collections.abc import Sequence

import numpy as np

from farm.arrays import Array, RowReader, RowWriter, Tallies
from farm.configurations.arrays import slice_length
from farm.methods.base import TrialOrigin, point_variance, reach_from, shifted
from farm.methods.common.flux import FluxTally
from farm.methods.common.summary import FamilyWeights, by_roots
from farm.methods.common.tally import Tally
from farm.methods.trees import Grower, TreeMethod
from farm.models.base import Model


class BranchedGrowth(TreeMethod):
    name, title, short_title, other_names = "bg", "Branched growth", "BG", ("branched_growth",)
    label, variant = "bg trees", "branched growth"
    trial_digits = 3  # a tree's size is the product of its k, so their rounding errors must not pile up

    def grow(
        self, model: Model, out: RowWriter, first: int, stop: int, origin: TrialOrigin, crossings: RowReader
    ) -> Tallies:
        """Grow depth first, a slice at a time: memory holds one slice per stage, however large the trees."""
        grower, stages = Grower(model, out, first, stop, origin, crossings), origin.design.stages
        length = slice_length(model.start, share=max(1, stages // 4))
        roots = grower.points_per_slice(0, length)
        for begin in range(first, stop, roots):
            waiting = [(0, grower.roots(begin, min(begin + roots, stop)))]
            while waiting:
                stage, points = waiting.pop()
                now = grower.points_per_slice(stage, length)
                if len(points.key) > now:
                    waiting.append((stage, points.part(slice(now, None))))
                    points = points.part(slice(now))
                shots, _ = grower.fire(stage, points)
                if stage + 1 == stages:
                    grower.tally.add_arrivals(model, shots, points.family)
                reached = grower.follow(stage, points, shots, shots.won)
                if len(reached.key) and stage + 1 < stages:
                    waiting.append((stage + 1, reached))
        return grower.tally.arrays()

    def amounts(self, origin: TrialOrigin, basin: FluxTally, tally: Tally, roots: RowReader) -> FamilyWeights:
        """Weigh each branch by one over the product of the k that it has passed."""
        return by_roots(basin, tally.roots, tally.by_family[..., 1] / np.cumprod(origin.design.trials)[:, None, None])

    def reach(self, p: Array, k: Array, points: Array | float) -> Array:
        return reach_from(p * k)

    def variances(self, p: Array, k: Array, landscape: Array, points: Array, choice: str, weighting: str) -> Array:
        return np.asarray(point_variance(p, k, landscape) / self.reach(p, k, points))

    def trials_for(self, fired: Array, p: Array) -> Array:
        return np.asarray(fired / shifted(fired * p, 1.0))

    def largest_growth(self, k: Sequence[float]) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(np.log(k).cumsum().max()))

    def varied_trials(self, k: Array, stage: int, factors: Array) -> Array:
        """Vary a stage's k and let the next stage make up for it, since a k multiplies all later trials."""
        candidates = super().varied_trials(k, stage, factors)
        candidates[:, stage + 1 : stage + 2] /= factors[:, None]
        return candidates

    def compounded(self, variance: float, points: float) -> float:
        """Leave the variance as it is: trees are independent, so the formula holds for any size of block."""
        return variance
