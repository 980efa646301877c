"""Reduces a unit's tallies to a few numbers per block, from which any set of blocks can be pooled.

A family is a basin walker with all that descends from it. For each family there is a row of amounts: its time, its
crossings of λ₀, and its part in the number of those crossings that go on to each later interface. Every estimate is
the ratio of two column totals, and since families are independent, the variance of its logarithm is

    Σ (a_e/Σa − b_e/Σb)²

over the families e. That needs only each column's sum of squares and some sums of products, which add over blocks.
"""

import numpy as np

from farm.arrays import Array
from farm.methods.base import Amounts
from farm.methods.basin import Basin
from farm.methods.design import Design, Tallies, Unit
from farm.methods.outcomes import Columns
from farm.methods.tally import BLOCK_COUNTS, PAIRS, Tally


def _share(part: Array) -> Array:
    """Each family's share of its block, or 0 where the block has nothing."""
    total = part.sum(axis=-1, keepdims=True)
    return np.asarray(np.divide(part, total, out=np.zeros(part.shape), where=total > 0))


def ratio_or_zero(top: Array, bottom: Array) -> Array:
    return np.asarray(np.divide(top, bottom, out=np.zeros(top.shape), where=bottom > 0))


def by_stages(basin: Basin, trials: Array, successes: Array) -> Amounts:
    """Where P_B is a product of one estimate per stage."""
    crossings, p = basin.reached[..., 0], ratio_or_zero(successes.sum(axis=-1), trials.sum(axis=-1))
    reaching = (crossings.sum(axis=-1) * np.cumprod(p, axis=0))[..., None]
    part = _share(crossings) + np.cumsum(_share(successes) - _share(trials), axis=0)
    return Amounts(reaching * part, reaching * _share(successes))


def by_roots(basin: Basin, roots: Array, weight: Array) -> Amounts:
    """Where P_B is a mean over roots of the weight that reached B."""
    crossings = basin.reached[..., 0]
    arrivals = weight * (crossings.sum(axis=-1) / roots.sum(axis=-1))[:, None]
    return Amounts(arrivals + arrivals.sum(axis=-1, keepdims=True) * (_share(crossings) - _share(roots)), arrivals)


def _flux_change(basin: Basin) -> Tallies:
    """For the test of whether the flux was still changing: sums over walkers of early minus late, and of squares."""
    crossings, time = basin.halves[:, 0], basin.halves[:, 1]
    rates = ratio_or_zero(crossings, time.mean(axis=-1, keepdims=True))
    flux = ratio_or_zero(crossings.sum(axis=(0, 2)), time.sum(axis=(0, 2)))[:, None]
    residual = rates - flux * ratio_or_zero(time, time.mean(axis=-1, keepdims=True))
    change = (residual[0] - residual[1]) * (basin.plan.planned > 1)
    return {"flux_change": change.sum(axis=-1), "flux_change_squares": (change**2).sum(axis=-1)}


def _by_start(basin: Basin, unit: Unit) -> Tallies:
    """For the test of whether the starts agree: (block, start, power) sums of the powers 0 to 2 of walkers' fluxes."""
    plan = basin.plan
    # Where a start has only one walker, its two halves must show the scatter.
    parts = basin.halves if plan.walkers < 2 * plan.starts and plan.planned > 1 else basin.halves.sum(axis=0)[None]
    start = (unit.numbers[:, None] * plan.walkers + np.arange(plan.walkers)) % plan.starts
    sums = np.zeros((unit.blocks, plan.starts, 3))
    for crossings, time in parts:
        np.add.at(
            sums, (np.arange(unit.blocks)[:, None], start), ratio_or_zero(crossings, time)[..., None] ** [0, 1, 2]
        )
    return {"start_fluxes": sums}


def outcome_sums(design: Design, basin: Basin, found: Amounts, weights: Array) -> Tallies:
    """The same sums for each column of `outcomes`, as (block, column). Those of the times run up to each time."""
    columns, weights = Columns.of(design), weights.astype(float)
    kind = next(each for each in columns if each.stop > each.start)
    arrived = weights[..., kind].sum(axis=-1, keepdims=True)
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


def summarise(unit: Unit, basin: Basin, tally: Tally, found: Amounts) -> Tallies:
    """Arrays whose first axis is the block. The columns of amounts are time, then each interface."""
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
        "pairs": tally.by_block[..., PAIRS:] - tally.twins[..., None] * [0.0, 0.0, 1.0],
        "twins": tally.twins,
        "moves": np.zeros((*trials.shape, 2)),
        **{name: counts[name] for name in BLOCK_COUNTS[:PAIRS]},
        **found.overrides,
    }
    plan, each = basin.plan, np.ones(unit.blocks, np.int64)
    by_block = {
        "number": unit.numbers,
        "points": each * unit.points,
        "walkers": each * plan.walkers,
        "equilibration": each * (plan.inherited + sum(plan.equilibration)),
        "inherited": each * plan.inherited,
        "basin_steps": basin.steps,
        "arrival_fourths": (_share(found.arrivals[-1]) ** 4).sum(axis=-1),
        "restarts": basin.reached[..., -1].sum(axis=-1),
    }
    if plan.starts > 1 and not plan.episodic:
        by_block |= _by_start(basin, unit)
    return {name: np.moveaxis(value, 1, 0).copy() for name, value in by_stage.items()} | by_block | _flux_change(basin)
