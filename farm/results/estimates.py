"""Every measured quantity of a run, from the summaries of its blocks."""

from typing import Any

import numpy as np
from scipy.special import chdtrc, ndtri, stdtrit

from farm.arrays import Array
from farm.results import pooling
from farm.results.pooling import CROSSINGS, Summary


def _mean_with_error(top: Array, bottom: Array) -> tuple[Array, Array]:
    """Compute Σtop / Σbottom over blocks, and its standard error from their scatter."""
    value, blocks = top.sum(axis=0) / bottom.sum(axis=0), len(top)
    scatter = ((top - value * bottom) ** 2).sum(axis=0) * (blocks / (blocks - 1) if blocks > 1 else np.nan)
    # A few blocks often scatter little by luck. With Student's factor, two errors cover as often as with many.
    return value, np.sqrt(scatter) / bottom.sum(axis=0) * stdtrit(blocks - 1, 0.975) / ndtri(0.975)


def _landscape_variance(summary: Summary, p: Array) -> tuple[Array, Array]:
    """Estimate U_i and its error, as the covariance of two trials from one point. Noise can make it negative."""
    pairs, mixed, both = np.moveaxis(summary["pairs"], -1, 0)
    return _mean_with_error(both - 2 * p * mixed + p * p * pairs, pairs)


def scatter_ratio(summary: Summary) -> float:
    """How much more the blocks scatter than their families explain, if that is beyond chance; otherwise 1."""
    if not 1 < len(summary["total"]) < pooling.MANY_BLOCKS:
        return 1.0
    within = pooling.ratio(pooling.pooled(summary), "time").at(-1)
    between = pooling.ratio(pooling.between_blocks(summary), "time").at(-1)
    excess = between.relative_error / within.relative_error
    return float(excess) if chdtrc(between.degrees_of_freedom, between.degrees_of_freedom * excess**2) < 1e-3 else 1.0


def _rates(summary: Summary) -> dict[str, Any]:
    """Estimate the rate, the flux and the probabilities with their errors, and the rate of each block alone."""
    sums = pooling.pooled(summary)
    widen = scatter_ratio(summary)
    rate, interval = pooling.rate_and_interval(sums, widen)
    factors = pooling.undecided_factors(sums)
    flux = pooling.ratio(sums, "time").at(0)
    step, reach = pooling.ratio(sums, "previous"), pooling.ratio(sums, "crossings")
    p, p_reach = step.value[1:] * factors, reach.value * np.cumprod([1.0, *factors])
    # Brute force also counts the ends of excursions that began in the equilibration, so a ratio can pass 1.
    p = np.minimum(p, 1.0)
    arrived = 1.0 if rate.value > 0 else np.nan
    block_rate, block_interval = pooling.rate_and_interval(summary)
    block_factor = pooling.undecided_factors(summary).prod(axis=-1)
    return {
        "rate": rate.value * arrived,
        "rate_error": rate.error,
        "rate_interval": interval,
        "flux": flux.value,
        "flux_error": flux.error,
        "p_b": p_reach[-1] * arrived,
        "p_b_error": p_reach[-1] * reach.relative_error[-1] * widen,
        "p": p,
        "p_error": p * step.relative_error[1:],
        "p_reach": p_reach,
        "p_reach_error": p_reach * reach.relative_error,
        "families": pooling.effective_families(pooling.summed(summary))[1:],
        "block_rate": block_rate.value,
        "block_rate_interval": block_interval,
        "block_p_b": summary["total"][:, -1] / summary["total"][:, CROSSINGS] * block_factor,
    }


def _efficiency(summary: Summary, block_p_b: Array) -> dict[str, Any]:
    """Measure the paper's cost C, variance V and efficiency E, with their errors.

    As there, V leaves out the error of the flux, and C leaves out the equilibration.
    """
    trial_steps = sum(summary[f"{kind}_steps"].sum(axis=1) for kind in ("success", "failure", "undecided"))
    points, blocks = summary["points"], len(block_p_b)
    cost, cost_error = _mean_with_error(summary["basin_steps"] + trial_steps, points)
    mean = np.average(block_p_b, weights=points)
    terms = points * (block_p_b / mean - 1) ** 2
    variance = terms.sum() / (blocks - 1) if blocks > 1 else np.nan
    # With few blocks the terms cannot show their own scatter; a normal distribution's is the least to expect.
    spread = max(terms.std() / terms.mean(), np.sqrt(2)) / np.sqrt(blocks - 1) if blocks > 1 else np.nan
    efficiency = np.divide(1, cost * variance)
    return {
        "cost": cost,
        "cost_error": cost_error,
        "variance": variance,
        "variance_error": variance * spread,
        "efficiency": efficiency,
        "efficiency_error": efficiency * np.hypot(spread, cost_error / cost),
    }


def steps_of(summary: Summary) -> int:
    """Count all steps of these blocks, with their equilibration."""
    spent = (summary[f"{kind}_steps"].sum() for kind in ("basin", "success", "failure", "undecided"))
    # Inherited steps were the calibration's.
    return int(sum(spent) + (summary["walkers"] * (summary["equilibration"] - summary["inherited"])).sum())


def estimate(summary: Summary) -> dict[str, Any]:
    """Compute the result's measured variables, by name."""
    with np.errstate(all="ignore"):
        values = _rates(summary)
        values |= _efficiency(summary, values["block_p_b"])
        trials, successes, undecided = (summary[name].sum(axis=0) for name in ("trials", "successes", "undecided"))
        fired = np.where(summary["success_steps"].any() or summary["failure_steps"].any(), 1.0, np.nan)
        proposed, accepted = summary["moves"].sum(axis=0).T
        landscape, landscape_error = _landscape_variance(summary, values["p"])
        return values | {
            "landscape_variance": landscape,
            "landscape_variance_error": landscape_error,
            "fired": trials,
            "successes": successes,
            "undecided": undecided,
            "success_steps": fired * summary["success_steps"].sum(axis=0) / successes,
            "failure_steps": fired * summary["failure_steps"].sum(axis=0) / (trials - successes - undecided),
            "acceptance": accepted / proposed,
            "crossings": int(summary["total"][:, CROSSINGS].sum()),
            "basin_steps": int(summary["basin_steps"].sum()),
            "block_points": summary["points"],
            "walkers": int(summary["walkers"].max()),
            "equilibration": int(summary["equilibration"].min()),
        }
