"""Reduces a unit's tallies to a few numbers per block, from which any set of blocks can be pooled.

A family is a basin walker with all that descends from it, though `Schedule.families` may join walkers or cut them in
time. For each family there is a row of amounts: its time, its crossings of λ₀, and its part in the number of those
crossings that go on to each later interface. Every estimate is the ratio of two column totals, and since families are
independent, the variance of its logarithm is

    Σ (a_e/Σa − b_e/Σb)²

over the families e. This is the delta method for a ratio of sums over independent clusters. It needs only each column's
sum of squares and some sums of products, which add over blocks.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from farm.arrays import Array, Tallies
from farm.methods.common.flux import FluxTally
from farm.methods.common.outcomes import Columns
from farm.methods.common.tally import BLOCK_COUNTS, PAIRS, Tally
from farm.records import Design, Unit


class FamilyWeights(NamedTuple):
    """A method's estimate, as (stage, block, family). This module's docstring explains the amounts."""

    amounts: Array
    arrivals: Array  # each family's own part of the crossings that pass the stage
    overrides: Mapping[str, Array] = {}  # columns of the summary that are not the tally's plain counts

    def starting(self, basin: FluxTally) -> Array:
        """Sum the crossings that get as far as the start of each stage, as (stage, block)."""
        return np.asarray(np.concatenate([basin.reached[None, ..., 0], self.arrivals[:-1]]).sum(axis=-1))


def _share(part: Array) -> Array:
    """Compute each family's share of its block, or 0 where the block has nothing."""
    total = part.sum(axis=-1, keepdims=True)
    return np.asarray(np.divide(part, total, out=np.zeros(part.shape), where=total > 0))


def ratio_or_zero(top: Array, bottom: Array) -> Array:
    return np.asarray(np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0))


def by_stages(basin: FluxTally, trials: Array, successes: Array) -> FamilyWeights:
    """Compute the families' amounts for a method whose P_B is a product of one estimate for each stage."""
    crossings, p = basin.reached[..., 0], ratio_or_zero(successes.sum(axis=-1), trials.sum(axis=-1))
    reaching = (crossings.sum(axis=-1) * np.cumprod(p, axis=0))[..., None]
    part = _share(crossings) + np.cumsum(_share(successes) - _share(trials), axis=0)
    return FamilyWeights(reaching * part, reaching * _share(successes))


def by_roots(basin: FluxTally, roots: Array, weight: Array) -> FamilyWeights:
    """Compute the families' amounts for a method whose P_B is the mean, over roots, of the weight that reached B."""
    crossings = basin.reached[..., 0]
    arrivals = weight * (crossings.sum(axis=-1) / roots.sum(axis=-1))[:, None]
    return FamilyWeights(
        arrivals + arrivals.sum(axis=-1, keepdims=True) * (_share(crossings) - _share(roots)), arrivals
    )


def _flux_change(basin: FluxTally) -> Tallies:
    """Sum each walker's early flux minus its late one, and the squares of that, to test for a drift."""
    crossings, time = basin.halves[:, 0], basin.halves[:, 1]
    rates = ratio_or_zero(crossings, time.mean(axis=-1, keepdims=True))
    flux = ratio_or_zero(crossings.sum(axis=(0, 2)), time.sum(axis=(0, 2)))[:, None]
    residual = rates - flux * ratio_or_zero(time, time.mean(axis=-1, keepdims=True))
    change = residual[0] - residual[1] if basin.schedule.planned > 1 else np.zeros_like(residual[0])
    return {"flux_change": change.sum(axis=-1), "flux_change_squares": (change**2).sum(axis=-1)}


def _by_start(basin: FluxTally, unit: Unit) -> Tallies:
    """Sum the powers 0 to 2 of the walkers' fluxes as (block, start, power), to test whether the starts agree."""
    schedule = basin.schedule
    # Where a start has only one walker, its two halves must show the scatter.
    parts = (
        basin.halves
        if schedule.walkers < 2 * schedule.starts and schedule.planned > 1
        else basin.halves.sum(axis=0)[None]
    )
    start = (unit.numbers[:, None] * schedule.walkers + np.arange(schedule.walkers)) % schedule.starts
    sums = np.zeros((unit.blocks, schedule.starts, 3))
    for crossings, time in parts:
        np.add.at(
            sums, (np.arange(unit.blocks)[:, None], start), ratio_or_zero(crossings, time)[..., None] ** [0, 1, 2]
        )
    return {"start_fluxes": sums}


def outcome_sums(design: Design, basin: FluxTally, found: FamilyWeights, weights: Array) -> Tallies:
    """Make the sums of `summarise` for each product, time and phase, as (block, column). The times are cumulative."""
    columns, weights = Columns.of(design), weights.astype(float)
    arrived = weights[..., columns.first_kind].sum(axis=-1, keepdims=True)
    weights[..., columns.time] = weights[..., columns.time].cumsum(axis=-1)
    whole, total = arrived.sum(axis=1, keepdims=True), found.arrivals[-1].sum(axis=-1)[:, None, None]
    share, scale = ratio_or_zero(weights.sum(axis=1, keepdims=True), whole), ratio_or_zero(total, whole)
    amounts = share * found.amounts[-1][..., None] + scale * (weights - share * arrived)
    terms = {
        "total": scale * weights,
        "squares": amounts**2,
        "with_time": amounts * basin.time[..., None],
        "with_all": amounts * found.amounts[-1][..., None],
        "arrival_squares": (scale * weights) ** 2,
    }
    return {f"outcome_{name}": each.sum(axis=1) for name, each in terms.items()}


def summarise(unit: Unit, basin: FluxTally, tally: Tally, found: FamilyWeights) -> Tallies:
    """Reduce a unit to arrays whose first axis is the block. The columns of amounts are time, then each interface."""
    known = np.stack([basin.time, basin.reached[..., 0]])
    amounts, arrivals = np.concatenate([known, found.amounts]), np.concatenate([known, found.arrivals])
    total = arrivals.sum(axis=-1)
    counts = dict(zip(BLOCK_COUNTS, np.moveaxis(tally.by_block, -1, 0), strict=True))
    trials, successes = tally.by_family[..., 0].sum(axis=-1), tally.by_family[..., 1].sum(axis=-1)
    by_stage = {
        "total": total,
        "squares": (amounts**2).sum(axis=-1),
        "with_time": (amounts * amounts[0]).sum(axis=-1),
        "with_crossings": (amounts * amounts[1]).sum(axis=-1),
        "with_previous": (amounts * np.roll(amounts, 1, axis=0)).sum(axis=-1),
        "arrival_squares": (arrivals**2).sum(axis=-1),
        "trials": trials,
        "successes": successes,
        "undecided_amount": total[1:-1] * ratio_or_zero(counts["undecided"], trials),
        "pairs": tally.by_block[..., PAIRS:] - tally.copy_pairs[..., None] * [0.0, 0.0, 1.0],
        "twins": tally.copy_pairs,
        "moves": np.zeros((*trials.shape, 2)),
        **{name: counts[name] for name in BLOCK_COUNTS[:PAIRS]},
        **found.overrides,
    }
    schedule, each = basin.schedule, np.ones(unit.blocks, np.int64)
    by_block = {
        "number": unit.numbers,
        "points": each * unit.points,
        "walkers": each * schedule.walkers,
        "equilibration": each * (schedule.inherited + sum(schedule.equilibration)),
        "inherited": each * schedule.inherited,
        "basin_steps": basin.steps,
        "arrival_fourths": (_share(found.arrivals[-1]) ** 4).sum(axis=-1),
        "restarts": basin.reached[..., -1].sum(axis=-1),
    }
    if schedule.starts > 1 and basin.steady:
        by_block |= _by_start(basin, unit)
    return {name: np.moveaxis(value, 1, 0).copy() for name, value in by_stage.items()} | by_block | _flux_change(basin)
