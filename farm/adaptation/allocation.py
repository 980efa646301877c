"""Sharing out steps among the runs of a rate matrix, so that all its passage times and populations meet one error."""

import numpy as np

from farm.arrays import Array

_SWEEPS = 400  # of the multipliers; the cost is then within a percent of the least


def cheapest_variances(weights: Array, prices: Array, present: Array, error: float) -> Array:
    """Find the relative variance v of each run for which Σ prices/v is least, while `weights @ v` ≤ error².

    `weights` is (quantity, run). No run can go back above its `present` variance. Each quantity has a Lagrange
    multiplier, which grows for as long as that quantity misses the error.
    """
    multipliers = np.full(len(weights), prices.sum() / error**4 / len(weights))
    for _ in range(_SWEEPS):
        with np.errstate(divide="ignore"):
            variances = np.minimum(np.sqrt(prices / (multipliers @ weights)), present)
        misses = weights @ variances / error**2
        multipliers *= np.clip(misses, 0.5, 4.0)
    return np.asarray(np.where(variances < present, variances / max(misses.max(), 1.0), present))


def affordable_variances(weights: Array, prices: Array, present: Array, error: float, steps: float) -> Array:
    """Find the `cheapest_variances` for this error, or for the least one that so many more `steps` can reach."""

    def cost(variances: Array) -> float:
        return float(prices @ (1 / variances - 1 / present))

    low, high = error, float(np.sqrt((weights @ present).max()))
    if cost(found := cheapest_variances(weights, prices, present, low)) <= steps:
        return found
    found = present
    while high > 1.01 * low:
        middle = float(np.sqrt(low * high))
        if cost(tried := cheapest_variances(weights, prices, present, middle)) <= steps:
            found, high = tried, middle
        else:
            low = middle
    return found
