"""Which point each trial starts from. Any range of trials can be worked out alone, and its points come in order."""

import math
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.kernels import streams
from farm.kernels.native import inline, kernel
from farm.methods.common.flux import FluxTally
from farm.records import Design, Unit

u64 = np.uint64
_RUN = 4096


class Roots(NamedTuple):
    """The N₀ points of each block, spread evenly over its crossings from a random offset."""

    points: int
    crossings: Array  # per block
    offsets: Array  # per block
    counts: Array  # (block, window): crossings
    rows: Array  # (block, window): where the first of them is stored

    @classmethod
    def of(cls, design: Design, unit: Unit, basin: FluxTally) -> "Roots":
        stored = np.array(basin.windows)
        rows = (np.cumsum(stored) - stored.ravel()).reshape(stored.shape)
        crossings = stored.sum(axis=0)
        offsets = streams.key(design.seed, streams.Use.ROOTS, unit.numbers) % crossings.astype(np.uint64)
        return cls(unit.points, crossings, offsets.astype(np.int64), stored.T.copy(), rows.T.copy())


@kernel
def root_rows(roots: Roots, ranks: Array) -> Array:
    """Find the rows, among the stored crossings, of the roots with these rising numbers."""
    rows = np.empty(len(ranks), np.int64)
    block, window, passed = -1, 0, 0
    for i, rank in enumerate(ranks):
        if rank >= (block + 1) * roots.points:
            block, window, passed = rank // roots.points, 0, 0
        crossing = ((rank - block * roots.points) * roots.crossings[block] + roots.offsets[block]) // roots.points
        while crossing >= passed + roots.counts[block, window]:
            passed += roots.counts[block, window]
            window += 1
        rows[i] = roots.rows[block, window] + crossing - passed
    return rows


@inline
def _gamma(key: Any, shape: int) -> float:
    """Draw a gamma variate for shape ≥ 1, by Marsaglia and Tsang's rejection method."""
    d, attempt = shape - 1.0 / 3.0, 0
    while True:
        z, _ = streams.normals(streams.exponential(streams.child(key, attempt)), streams.child(key, attempt + 1))
        v = (1.0 + z / math.sqrt(9.0 * d)) ** 3
        if v > 0 and -streams.exponential(streams.child(key, attempt + 2)) < z * z / 2 + d - d * v + d * math.log(v):
            return float(d * v)
        attempt += 3


@kernel
def _at_random(key: Any, trials: int, points: int, first: int, chosen: Array) -> None:
    """Fill `chosen` with the points of the trials from `first` on, out of a sorted sample with replacement.

    Sorted uniform numbers are partial sums of exponential ones over their total. The sum of each run of those is
    drawn at once as a gamma variate, so only the runs that are asked for are filled in.
    """
    sums = np.empty(trials // _RUN + 1)
    for run in range(len(sums)):
        sums[run] = _gamma(streams.child(key, 2 * run), min(_RUN, trials + 1 - run * _RUN))
    ends = np.cumsum(sums)
    for run in range(first // _RUN, (first + len(chosen) - 1) // _RUN + 1):
        run_key, begin = streams.child(key, 2 * run + 1), run * _RUN
        gaps = np.empty(min(_RUN, trials + 1 - begin))
        for i in range(len(gaps)):
            gaps[i] = streams.exponential(streams.child(run_key, i))
        within = np.cumsum(gaps)
        before = ends[run - 1] if run else 0.0
        for trial in range(max(first, begin), min(first + len(chosen), begin + _RUN)):
            place = min(before + sums[run] * within[trial - begin] / within[-1], ends[run]) / ends[-1]
            chosen[trial - first] = min(int(place * points), points - 1)


@inline
def _evenly(key: Any, trials: int, points: int, first: int, chosen: Array) -> None:
    """Fill `chosen` with the points of the trials from `first` on, by systematic resampling.

    Each point gets trials/points trials, rounded up or down without bias.
    """
    point, rest = divmod(first * points + np.int64(key % u64(points)), trials)
    whole, part = divmod(points, trials)
    for i in range(len(chosen)):
        chosen[i] = point
        rest += part
        carry = rest >= trials
        point += whole + carry
        rest -= trials * carry


@kernel
def select(
    first: int, stop: int, trials: int, points: Array, choice_keys: Array, trial_keys: Array, at_random: bool
) -> tuple[Array, Array, Array]:
    """Choose the points of a range of FFS trials. Return the distinct ones, and each trial's index there and its key.

    Each block fires `trials` from its `points`; one that has none fires nothing.
    """
    parents, keys = np.empty(stop - first, np.int64), np.empty(stop - first, np.uint64)
    ranks = np.empty(stop - first, np.int64)
    fired = distinct = 0
    passed = points[: first // trials].sum()
    for block in range(first // trials, (stop - 1) // trials + 1):
        begin, end = max(first - block * trials, 0), min(stop - block * trials, trials)
        if points[block]:
            chosen, own_keys, key = parents[fired : fired + end - begin], keys[fired:], trial_keys[block]
            if at_random:
                _at_random(choice_keys[block], trials, points[block], begin, chosen)
            else:
                _evenly(choice_keys[block], trials, points[block], begin, chosen)
            for i in range(len(chosen)):
                own_keys[i] = streams.child(key, begin + i)
            last = -1
            for i in range(len(chosen)):
                distinct += chosen[i] != last
                last = chosen[i]
                ranks[u64(distinct - 1)], chosen[i] = passed + last, distinct - 1
            fired += end - begin
        passed += points[block]
    return ranks[:distinct], parents[:fired], keys[:fired]


ROUNDING, FOLLOWING = 2**62, 2**62 + 1
"""Children of a point's key that no trial can be: one rounds a fractional k, one picks the success to follow."""


@kernel
def branch(point_keys: Array, k: float) -> tuple[Array, Array]:
    """Make the parents and keys of k trials from each point. A fractional k is rounded at random, without bias."""
    whole = int(k)
    parents = np.empty(len(point_keys) * (whole + 1), np.int64)
    keys = np.empty(len(point_keys) * (whole + 1), np.uint64)
    fired = u64(0)
    for point, key in enumerate(point_keys):
        more = streams.uniform(streams.child(key, ROUNDING)) < k - whole
        for i in range(whole + (k > whole)):
            parents[fired + u64(i)], keys[fired + u64(i)] = point, streams.child(key, i)
        fired += u64(whole + more)
    return parents[:fired], keys[:fired]
