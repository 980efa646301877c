"""The weights of Rosenbluth paths, and the paper's Metropolis chains, from the outcome counts of each path.

Paths are read in the order of their roots, so neither depends on how they were farmed out.
"""

from typing import Any, NamedTuple

import numpy as np

from farm import streams
from farm.arrays import Array
from farm.methods.design import Source
from farm.methods.trees import Forest
from farm.models.base import FAILURE, SUCCESS, UNDECIDED
from farm.native import choose, kernel

SLAB = 2**21
"""Roots × stages that are held at once."""
u64 = np.uint64


class Weighed(NamedTuple):
    """Sums over a unit's paths. A path's weight at an interface is the product of successes/k over earlier stages."""

    weight: Array  # (stage, block, family): of the paths that passed the stage
    weighted: Array  # (stage, block, 5): trials, undecided trials and the three pair counts, by weight
    chain: Array  # (stage, block, family, 2): how often Metropolis counted the family's estimates, and their sum
    moves: Array  # (stage, block, 2): proposed and accepted


class _Paths(NamedTuple):
    """Those that have got as far as some stage."""

    row: Array
    family: Array
    weight: Array


@kernel
def _pass_stage(outcomes: Array, paths: _Paths, k: float, passed: Array, weighted: Array) -> _Paths:
    """Add the paths' trials at one stage to the sums. Those that go on are moved to the front, and returned."""
    rows, family, weights = paths
    fired = undecided = pairs = mixed_pairs = success_pairs = 0.0
    kept = u64(0)
    for i in range(len(rows)):
        row, own, weight = u64(rows[i]), family[i], weights[i]
        s, x = float(outcomes[row, SUCCESS]), float(outcomes[row, UNDECIDED])
        m = s + outcomes[row, FAILURE]
        fired += weight * (m + x)
        undecided += weight * x
        pairs += weight * m * (m - 1)
        mixed_pairs += weight * s * (m - 1)
        success_pairs += weight * s * (s - 1)
        weight = weight * s / k
        passed[own] += weight
        rows[kept], family[kept], weights[kept] = row, own, weight
        kept += u64(weight > 0)
    weighted += np.array((fired, undecided, pairs, mixed_pairs, success_pairs))
    return _Paths(rows[:kept], family[:kept], weights[:kept])


@kernel
def _metropolis(outcomes: Array, paths: _Paths, k: float, key: Any, held: Array, chain: Array) -> int:
    """Propose each path in turn to the chain of one stage, whose state is `held`. Returns how many it accepts."""
    rows, family, weights = paths
    weight, estimate, owner = held
    if weight == 0:
        # Starting from a path drawn by weight spares the chain a burn-in.
        running = np.cumsum(weights)
        first = np.searchsorted(running, streams.uniform(key) * running[-1])
        weight, estimate, owner = weights[first], outcomes[rows[first], SUCCESS] / k, float(family[first])
    accepted = 0
    for i in range(len(rows)):
        taken = streams.uniform(streams.child(key, i)) * weight < weights[i]
        weight, owner = choose(taken, weights[i], weight), choose(taken, family[i], owner)
        estimate = choose(taken, outcomes[u64(rows[i]), SUCCESS] / k, estimate)
        accepted += taken
        chain[u64(owner), 0] += 1.0
        chain[u64(owner), 1] += estimate
    held[0], held[1], held[2] = weight, estimate, owner
    return accepted


@kernel
def _shuffled(count: int, key: Any) -> Array:
    order = np.arange(count)
    for i in range(count):
        other = int(streams.uniform(streams.child(key, i)) * (i + 1))
        order[i], order[other] = order[other], order[i]
    return order


def _weigh_slab(outcomes: Array, family: Array, trials: Array, key: Array, held: Array, sums: Weighed) -> None:
    """`sums` are those of the paths' block."""
    count, keys = len(family), streams.children(key, np.arange(len(trials)))
    paths = _Paths(np.arange(count), family, np.ones(count))
    sums.chain[0, :, 0] += np.bincount(family, minlength=sums.chain.shape[1])
    paths = _pass_stage(outcomes[:, 0], paths, trials[0], sums.weight[0], sums.weighted[0])
    # All weights are 1 at first, so there the chain accepts every path.
    sums.chain[0, :, 1], sums.moves[0] = sums.weight[0], sums.moves[0] + count
    # Neighbouring roots come from one walker. Metropolis needs independent proposals, so the paths are shuffled.
    order = _shuffled(len(paths.row), keys[0])
    outcomes = outcomes.take(paths.row.take(order), axis=0)
    paths = _Paths(np.arange(len(order)), paths.family.take(order), paths.weight.take(order))
    for stage in range(1, len(trials)):
        if not len(paths.row):
            return
        own, k = outcomes[:, stage], trials[stage]
        sums.moves[stage] += len(paths.row), _metropolis(own, paths, k, keys[stage], held[stage], sums.chain[stage])
        paths = _pass_stage(own, paths, k, sums.weight[stage], sums.weighted[stage])


def weigh(forest: Forest, paths: Source) -> Weighed:
    design, unit = forest.design, forest.unit
    shape = design.stages, unit.blocks
    sums = Weighed(*(np.zeros((*shape, *rest)) for rest in ((forest.families,), (5,), (forest.families, 2), (2,))))
    keys, slab = streams.key(design.seed, streams.Use.ACCEPTANCE, unit.numbers), max(1, SLAB // design.stages)
    for block in range(unit.blocks):
        held, own = np.zeros((design.stages, 3)), Weighed(*(each[:, block] for each in sums))
        for begin in range(0, unit.points, slab):
            rows = block * unit.points + np.arange(begin, min(begin + slab, unit.points))
            family = paths.take("root_family", rows) - np.uint32(block * forest.families)
            key = streams.children(keys[block], begin)
            _weigh_slab(paths.take("root_outcomes", rows), family, np.array(design.trials), key, held, own)
    return sums
