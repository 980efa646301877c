"""Branched growth: every success starts k more trials, so each root grows a tree."""

import numpy as np

from farm.arrays import Array
from farm.methods.base import Amounts, Origin, point_variance, reach_from, shifted
from farm.methods.basin import Basin
from farm.methods.design import Sink, Source, Tallies, slice_length
from farm.methods.summary import by_roots
from farm.methods.tally import Tally
from farm.methods.trees import Grower, TreeMethod
from farm.models.base import Model


class BranchedGrowth(TreeMethod):
    name, title, short_title, other_names = "bg", "Branched growth", "BG", ("branched_growth",)
    label, multiplies = "bg trees", True

    def grow(self, model: Model, out: Sink, first: int, stop: int, origin: Origin, crossings: Source) -> Tallies:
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

    def amounts(self, origin: Origin, basin: Basin, tally: Tally, roots: Source) -> Amounts:
        """A branch weighs one over the product of the k that it has passed."""
        return by_roots(basin, tally.roots, tally.by_family[..., 1] / np.cumprod(origin.design.trials)[:, None, None])

    def reach(self, p: Array, k: Array, points: Array | float) -> Array:
        return reach_from(p * k)

    def variances(self, p: Array, k: Array, landscape: Array, points: Array, choice: str, weighting: str) -> Array:
        return np.asarray(point_variance(p, k, landscape) / self.reach(p, k, points))

    def trials_for(self, fired: Array, p: Array) -> Array:
        return np.asarray(fired / shifted(fired * p, 1.0))
