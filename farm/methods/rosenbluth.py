"""The Rosenbluth method: follow one success at each interface, and make up for the others with a weight.

Paths are grown in any order, and only their outcome counts are kept. `weighing.py` makes the weights from those.
"""

import math

import numpy as np

from farm import streams
from farm.arrays import Array
from farm.methods.design import Sink, Source, Tallies, slice_length
from farm.methods.selection import FOLLOWING
from farm.methods.trees import Forest, Grower
from farm.methods.weighing import SLAB
from farm.models.base import SUCCESS, Model
from farm.native import kernel


@kernel
def _one_success_each(point_keys: Array, outcomes: Array, successes: Array, alive: Array, record: Array) -> Array:
    """Choose the trial to follow from each point, and copy the point's outcomes to its path's row of `record`."""
    chosen, found, passed = np.empty(len(point_keys) + 1, np.int64), 0, 0
    for point in range(len(point_keys)):
        for outcome in range(3):
            record[alive[point], outcome] = outcomes[point, outcome]
        count = int(np.int64(outcomes[point, SUCCESS]))
        chosen[found] = passed + int(streams.uniform(streams.child(point_keys[point], FOLLOWING)) * count)
        found += count > 0
        passed += count
    return successes[chosen[:found]]


def grow_paths(model: Model, out: Sink, first: int, stop: int, forest: Forest, crossings: Source) -> Tallies:
    grower, design = Grower(model, out, first, stop, forest, crossings), forest.design
    most = max(design.trials)
    roots = max(1, min(slice_length(model.start) // math.ceil(most), SLAB // design.stages))
    for begin in range(first, stop, roots):
        points = grower.roots(begin, min(begin + roots, stop))
        family, alive = points.family, np.arange(len(points.key))
        outcomes = np.zeros((len(alive), design.stages, 3), np.min_scalar_type(math.ceil(most)))
        for stage in range(design.stages):
            shots, counts = grower.fire(stage, points)
            won = np.flatnonzero(shots.trials.outcome == SUCCESS)
            chosen = _one_success_each(points.key, counts, won, alive, outcomes[:, stage])
            points, alive = grower.follow(stage, points, shots, chosen), alive.take(shots.parents.take(chosen))
            if not len(alive):
                break
        out.append("root", root_family=family, root_outcomes=outcomes)
    return grower.tally.arrays()
