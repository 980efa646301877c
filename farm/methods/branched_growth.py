"""Branched growth: every success starts k more trials, so each root grows a tree."""

import numpy as np

from farm.methods.design import Sink, Source, Tallies, slice_length
from farm.methods.trees import Forest, Grower
from farm.models.base import SUCCESS, Model


def grow_trees(model: Model, out: Sink, first: int, stop: int, forest: Forest, crossings: Source) -> Tallies:
    """Grow depth first, a slice at a time: memory holds one slice per stage, however large the trees."""
    grower, stages = Grower(model, out, first, stop, forest, crossings), forest.design.stages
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
            reached = grower.follow(stage, points, shots, np.flatnonzero(shots.trials.outcome == SUCCESS))
            if len(reached.key) and stage + 1 < stages:
                waiting.append((stage + 1, reached))
    return grower.tally.arrays()
