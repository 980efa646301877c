"""The Rosenbluth method: follow one success at each interface, and make up for the others with a weight.

Paths are grown in any order, and only their outcome counts are kept for `weigh`. That reads them in the order of
their roots, so its sums of weights and its Metropolis chains do not depend on how the paths were farmed out.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from farm import streams
from farm.methods.design import Sink, Source, Tallies, slice_length
from farm.methods.selection import FOLLOWING
from farm.methods.trees import Forest, Grower
from farm.models.base import FAILURE, SUCCESS, UNDECIDED, Model
from farm.native import Array, kernel

_SLAB = 2**21  # roots × stages weighed at once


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
    roots = max(1, min(slice_length(model.start) // math.ceil(most), _SLAB // design.stages))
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


class Weighed(NamedTuple):
    """Sums over a unit's paths. A path's weight at an interface is the product of successes/k over earlier stages."""

    weight: Array  # (stage, block, family): of the paths that passed the stage
    weighted: Array  # (stage, block, 5): trials, undecided trials and the three pair counts, by weight
    chain: Array  # (stage, block, family, 2): how often Metropolis counted the family's estimates, and their sum
    moves: Array  # (stage, block, 2): proposed and accepted


@kernel
def _weigh_slab(
    outcomes: Array, family: Array, trials: Array, key: Any, block: int, held: Array, sums: Weighed
) -> None:
    # Neighbouring roots come from one walker. Metropolis needs independent proposals, so the paths are shuffled.
    paths = np.arange(len(family))
    weights = np.ones(len(family))
    _add_stage(outcomes, family, paths, weights, trials[0], 0, block, sums)
    for path in paths:
        sums.chain[0, block, family[path], 0] += 1.0
        sums.chain[0, block, family[path], 1] += outcomes[path, 0, SUCCESS] / trials[0]
    sums.moves[0, block] += len(paths)
    for stage in range(1, len(trials)):
        paths = paths[weights[paths] > 0]
        stage_key = streams.child(key, stage)
        for i in range(len(paths) if stage == 1 else 0):
            other = int(streams.uniform(streams.child(streams.child(key, 0), i)) * (i + 1))
            paths[i], paths[other] = paths[other], paths[i]
        if not len(paths):
            return
        weight, estimate, owner = held[stage]
        if weight == 0:
            # Starting from a path drawn by weight spares the chain a burn-in.
            running = np.cumsum(weights[paths])
            path = paths[np.searchsorted(running, streams.uniform(stage_key) * running[-1])]
            weight, estimate, owner = weights[path], outcomes[path, stage, SUCCESS] / trials[stage], family[path]
        for i, path in enumerate(paths):
            if streams.uniform(streams.child(stage_key, i)) * weight < weights[path]:
                weight, estimate, owner = weights[path], outcomes[path, stage, SUCCESS] / trials[stage], family[path]
                sums.moves[stage, block, 1] += 1.0
            sums.chain[stage, block, int(owner), 0] += 1.0
            sums.chain[stage, block, int(owner), 1] += estimate
        sums.moves[stage, block, 0] += len(paths)
        held[stage, 0], held[stage, 1], held[stage, 2] = weight, estimate, owner
        _add_stage(outcomes, family, paths, weights, trials[stage], stage, block, sums)


@kernel
def _add_stage(
    outcomes: Array, family: Array, paths: Array, weights: Array, k: float, stage: int, block: int, sums: Weighed
) -> None:
    """Add the paths' trials at one stage to the sums, and move their weights on."""
    weighted, passed = sums.weighted[stage, block], sums.weight[stage, block]
    for path in paths:
        weight, s, x = weights[path], float(outcomes[path, stage, SUCCESS]), float(outcomes[path, stage, UNDECIDED])
        m = s + outcomes[path, stage, FAILURE]
        weighted[0] += weight * (m + x)
        weighted[1] += weight * x
        weighted[2] += weight * m * (m - 1)
        weighted[3] += weight * s * (m - 1)
        weighted[4] += weight * s * (s - 1)
        weights[path] = weight * s / k
        passed[family[path]] += weights[path]


def weigh(forest: Forest, paths: Source) -> Weighed:
    design, unit = forest.design, forest.unit
    shape = design.stages, unit.blocks
    sums = Weighed(*(np.zeros((*shape, *rest)) for rest in ((forest.families,), (5,), (forest.families, 2), (2,))))
    keys, slab = streams.key(design.seed, streams.Use.ACCEPTANCE, unit.numbers), max(1, _SLAB // design.stages)
    for block in range(unit.blocks):
        held = np.zeros((design.stages, 3))
        for begin in range(0, unit.points, slab):
            rows = block * unit.points + np.arange(begin, min(begin + slab, unit.points))
            family = paths.take("root_family", rows).astype(np.int64) - block * forest.families
            key = streams.children(keys[block], begin)[()]
            _weigh_slab(paths.take("root_outcomes", rows), family, np.array(design.trials), key, block, held, sums)
    return sums
