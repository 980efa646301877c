"""The Rosenbluth method: follow one success at each interface, and make up for the others with a weight.

Paths are grown in any order, and only their outcome counts are kept. The weights, and the paper's Metropolis chains,
are made from those in the order of the roots, so neither depends on how the paths were farmed out.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfc

from farm.arrays import Array, RowReader, RowWriter, Tallies
from farm.configurations.arrays import slice_length
from farm.kernels import streams
from farm.kernels.buffers import FAILURE, SUCCESS, UNDECIDED
from farm.kernels.native import choose, kernel
from farm.methods.base import TrialOrigin, log_all_fail, pair_factor, point_variance, reach_from, shifted
from farm.methods.common.flux import FluxTally
from farm.methods.common.outcomes import Columns, columns_of, count_in
from farm.methods.common.resampling import FOLLOWING
from farm.methods.common.summary import FamilyWeights, by_roots, by_stages, ratio_or_zero
from farm.methods.common.tally import Tally
from farm.methods.trees import Grower, TreeMethod
from farm.models.base import Model
from farm.records import Design

_SLAB = 2**21
"""Roots × stages that are held at once."""
u64 = np.uint64


class Rosenbluth(TreeMethod):
    name, title, short_title, other_names = "rb", "Rosenbluth", "RB", ("rosenbluth",)
    label, variant = "rb paths", "Rosenbluth"
    legend = "The Rosenbluth method weights its paths, so this is not just the successes over the trials. "

    def grow(
        self, model: Model, out: RowWriter, first: int, stop: int, origin: TrialOrigin, crossings: RowReader
    ) -> Tallies:
        grower, design = Grower(model, out, first, stop, origin, crossings), origin.design
        most = max(design.trials)
        roots = max(1, min(slice_length(model.start) // math.ceil(most), _SLAB // design.stages))
        for begin in range(first, stop, roots):
            points = grower.roots(begin, min(begin + roots, stop))
            family, alive = points.family, np.arange(len(points.key))
            # With pruning, a fourth count is of the pairs of successes that are copies of one.
            kind = np.dtype(np.int32) if design.pruning else np.min_scalar_type(math.ceil(most))
            outcomes = np.zeros((len(alive), design.stages, 4 if design.pruning else 3), kind)
            for stage in range(design.stages):
                shots, counts = grower.fire(stage, points)
                chosen = _one_success_each(points.key, counts, shots.won, alive, outcomes[:, stage])
                if len(shots.copies):
                    outcomes[alive, stage, 3] = np.bincount(
                        shots.parents, shots.copies * (shots.copies - 1.0), len(alive)
                    )
                points, alive = grower.follow(stage, points, shots, chosen), alive.take(shots.parents.take(chosen))
                if not len(alive):
                    break
            out.append("root", root_family=family, root_outcomes=outcomes)
            if Columns.of(design).size:
                arrivals = columns_of(model, design, points.state)
                columns = np.zeros((len(family), arrivals.shape[1]), arrivals.dtype)
                columns[alive] = arrivals
                out.append("root", root_columns=columns)
        return grower.tally.arrays()

    def amounts(self, origin: TrialOrigin, basin: FluxTally, tally: Tally, roots: RowReader) -> FamilyWeights:
        weight, weighted, chain, moves = _weights(origin, roots)
        if origin.design.weighting == "metropolis":
            found = by_stages(basin, chain[..., 0], chain[..., 1])
        else:
            found = by_roots(basin, tally.roots, weight)
        undecided = found.starting(basin) * ratio_or_zero(weighted[..., 1], weighted[..., 0])
        return found._replace(overrides={"undecided_amount": undecided, "pairs": weighted[..., 2:], "moves": moves})

    def outcomes(self, origin: TrialOrigin, basin: FluxTally, tally: Tally, roots: RowReader) -> Array:
        """Count each path's weight for the outcome of the success that it followed into B."""
        design, count = origin.design, origin.unit.blocks * origin.unit.points
        table, slab = np.zeros((tally.roots.size, tally.by_outcome.shape[2])), max(1, _SLAB // design.stages)
        for rows in (np.arange(first, min(first + slab, count)) for first in range(0, count, slab)):
            weight = (roots.take("root_outcomes", rows)[..., SUCCESS] / np.array(design.trials)).prod(axis=1)
            count_in(table, roots.take("root_family", rows), roots.take("root_columns", rows), weight)
        return table.reshape(tally.by_outcome.shape)

    def reach(self, p: Array, k: Array, points: Array | float) -> Array:
        return reach_from(self.stored(p, k))

    def stored(self, p: Array, k: Array) -> Array:
        return np.asarray(-np.expm1(log_all_fail(p, k)))

    def variances(self, p: Array, k: Array, landscape: Array, points: Array, choice: str, weighting: str) -> Array:
        own = point_variance(p, k, landscape)
        if weighting == "weighted":
            return np.asarray(own * reach_from(1 + own))
        return np.asarray(own * (2 / self.acceptance(p, k) - 1) / self.reach(p, k, points))

    def pruning_variances(self, p: Array, k: Array, landscape: Array, excess_weight: Array) -> Array:
        """Compound what pruning adds, since a path's weights multiply. For Metropolis it is only a rough guide."""
        own = point_variance(p, k, landscape)
        more = own + excess_weight / p / p / k
        return np.asarray(more * reach_from(1 + more) - own * reach_from(1 + own))

    def successes_per_point(self, successes: Array) -> Array:
        return successes

    def pass_back(self, total: Array, squares: Array, successes: Array, certain: bool) -> tuple[Array, Array]:
        """Let the followed success stand for them all. It then makes no pair, unless its value is certain."""
        total = total * successes
        return total, total if certain else total**2

    def how_paths_go_on(self, design: Design) -> str:
        how = "by Metropolis acceptance" if design.weighting == "metropolis" else "by a weighted average"
        return f"One success, chosen at random, was followed, and the Rosenbluth weights were applied {how}."

    def acceptance(self, p: Array, k: Array) -> Array:
        return np.asarray(erfc(log_weight_spread(p, k) / 2))

    def trials_for(self, fired: Array, p: Array) -> Array:
        """Guess more trials the more stages there are, since a path must survive them all."""
        return np.asarray(np.maximum(1, (1 - p) / p * np.sqrt(len(p)) * 2))


def log_weight_spread(p: Array, k: Array) -> Array:
    """Compute the paper's σ_i, the standard deviation of the logarithm of a path's weight at each stage."""
    log_fail = log_all_fail(p, k)
    terms = -np.expm1(log_fail) * point_variance(p, k, 0.0) - np.exp(log_fail)
    # Where a second success is very rare those two cancel, and the first term of their series is the more accurate.
    terms = np.where((k * p < 1e-8) | (k <= 1), pair_factor(k) * k * p / 2, np.maximum(terms, 0))
    return np.asarray(np.sqrt(np.cumsum(shifted(terms, 0.0), axis=-1)))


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


class _Weights(NamedTuple):
    """Sums over a unit's paths. A path's weight at an interface is the product of successes/k over earlier stages."""

    weight: Array  # (stage, block, family): of the paths that passed the stage
    weighted: Array  # (stage, block, 5): trials, undecided trials and the three pair counts, by weight
    chain: Array  # (stage, block, family, 2): how often Metropolis counted the family's estimates, and their sum
    moves: Array  # (stage, block, 2): proposed and accepted


class _Paths(NamedTuple):
    """The paths that have got as far as some stage."""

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
        success_pairs += weight * (s * (s - 1) - (outcomes[row, 3] if outcomes.shape[1] > 3 else 0))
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
    """Draw a random order of the numbers below `count`, by the Fisher–Yates shuffle."""
    order = np.arange(count)
    for i in range(count):
        other = int(streams.uniform(streams.child(key, i)) * (i + 1))
        order[i], order[other] = order[other], order[i]
    return order


def _weigh_slab(outcomes: Array, family: Array, trials: Array, key: Array, held: Array, sums: _Weights) -> None:
    """Take some paths of one block through all stages, and add their weights and Metropolis chains to its `sums`."""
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


def _weights(origin: TrialOrigin, paths: RowReader) -> _Weights:
    """Compute the Rosenbluth weights and the Metropolis chains of a unit, from the stored outcomes of its paths."""
    design, unit = origin.design, origin.unit
    shape = design.stages, unit.blocks
    sums = _Weights(*(np.zeros((*shape, *rest)) for rest in ((origin.families,), (5,), (origin.families, 2), (2,))))
    keys, slab = streams.key(design.seed, streams.Use.ACCEPTANCE, unit.numbers), max(1, _SLAB // design.stages)
    for block in range(unit.blocks):
        held, own = np.zeros((design.stages, 3)), _Weights(*(each[:, block] for each in sums))
        for begin in range(0, unit.points, slab):
            rows = block * unit.points + np.arange(begin, min(begin + slab, unit.points))
            family = paths.take("root_family", rows) - np.uint32(block * origin.families)
            key = streams.children(keys[block], begin)
            _weigh_slab(paths.take("root_outcomes", rows), family, np.array(design.trials), key, held, own)
    return sums
