"""The cost and variance of the three methods, after Allen, Frenkel and ten Wolde. See `docs/efficiency.md`.

Arguments are numbers, arrays or DataArrays. `p`, `trials`, `landscape_variance`, `trial_cost` and the trial lengths run
along the last axis of an array, or the dimension "stage" of a DataArray; one value stands for every stage. All else
broadcasts, `method` too. Trailing stages whose `p` is NaN do not exist, so problems of different n can share an array.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import erf

from farm.arrays import Array
from farm.errors import InputError
from farm.methods.base import Method
from farm.methods.rosenbluth import Rosenbluth, log_weight_spread
from farm.methods.table import METHODS
from farm.theory.broadcasting import broadcasts


def _check_one_of(name: str, value: Any, known: tuple[str, ...]) -> None:
    if value not in known:
        raise InputError(f"{name} must be one of {', '.join(known)}; it is {value!r}.")


def _per_stage_arrays(p: Any, trials: Any, *more: Any) -> tuple[Array, ...]:
    """Check p, the trials and any more arguments, and broadcast them to arrays whose last axis is the stage."""
    arrays = [np.atleast_1d(np.asarray(array, dtype=float)) for array in (p, trials, *more)]
    if len(lengths := {array.shape[-1] for array in arrays} - {1}) > 1:
        raise InputError(f"Give one value, or one for each stage; the arguments have {sorted(lengths)} values.")
    if ((arrays[0] < 0) | (arrays[0] > 1 + 1e-9)).any() or (arrays[1] <= 0).any():
        raise InputError("p must be from 0 to 1, and trials must be positive.")
    return tuple(np.broadcast_arrays(np.minimum(arrays[0], 1), *arrays[1:]))


def _per_run(value: Any) -> Array:
    """Give a value that holds for a whole run a last axis, so that it broadcasts over the stages."""
    return np.asarray(value, dtype=float)[..., None]


def _by_method(method: Any, formula: Callable[[Method], Array]) -> Array:
    """Evaluate a formula for a method's name, or elementwise for an array of names."""
    methods, values = np.asarray(method)[..., None], np.array(np.nan)
    for name in set(methods.ravel().tolist()):
        _check_one_of("method", name, tuple(name for name, known in METHODS.items() if known.fires_trials))
        values = np.where(methods == name, formula(METHODS[name]), values)
    return values


def _sum_over_stages(terms: Array, p: Any) -> Any:
    """Add up the terms of the stages, leaving out trailing stages whose p is NaN."""
    missing = np.isnan(np.broadcast_to(np.asarray(p, dtype=float), terms.shape))
    absent = np.logical_and.accumulate(missing[..., ::-1], axis=-1)[..., ::-1] & ~missing.all(axis=-1, keepdims=True)
    return np.where(absent, 0.0, terms).sum(axis=-1)


@broadcasts("stage")
def sigma(p: Any, trials: Any) -> Any:
    """Predict how much the weights of the paths differ in the Rosenbluth method.

    Args:
        p: p_i, the probability that a trial passes each stage.
        trials: k_i, the trials per point at each stage. One number stands for every stage.

    Returns:
        σ_i for each stage, the standard deviation of the logarithm of the weight of the paths that reach its start.

    Example:
        >>> print(farm.theory.sigma(p=[0.2, 0.5, 0.8], trials=5).round(2))
        [0.   0.46 0.61]
    """
    p, k = _per_stage_arrays(p, trials)
    return np.where(np.isnan(p), np.nan, log_weight_spread(p, k))


@broadcasts("stage")
def acceptance(p: Any, trials: Any, *, printed: bool = False) -> Any:
    """Predict how often the Metropolis step of the Rosenbluth method accepts a new path.

    Args:
        p: p_i, the probability that a trial passes each stage.
        trials: k_i, the trials per point at each stage. One number stands for every stage.
        printed: True uses the formula as the paper prints it, which has a mistake in an integral.

    Returns:
        θ_i = erfc(σ_i/2) for each stage, where σ_i is from `farm.theory.sigma`.

    Example:
        >>> print(farm.theory.acceptance(p=[0.2, 0.5, 0.8], trials=5).round(2))
        [1.   0.75 0.67]
    """
    spread = sigma(p, trials)
    if not printed:
        return np.where(np.isnan(spread), np.nan, Rosenbluth().acceptance(*_per_stage_arrays(p, trials)))
    chance = 0.5 - np.sqrt(np.pi) / 4 * (2 * erf(spread / 2) - 1)
    return np.where((np.arange(chance.shape[-1]) == 0) & ~np.isnan(chance), 1.0, chance)


@broadcasts("stage")
def stage_costs(method: Any, p: Any, trials: Any, trial_cost: Any, *, points: Any = np.inf) -> Any:
    """Predict the steps that each stage spends, for each point at the first interface.

    Args:
        method: "ffs", "bg" (branched growth) or "rb" (Rosenbluth), or an array of these.
        p: p_i, the probability that a trial passes each stage.
        trials: k_i, the trials per point at each stage. One number stands for every stage.
        trial_cost: C_i, the mean number of steps in a trial of each stage.
        points: N₀, the number of points at the first interface. It matters only to FFS, which ends early if all the
            trials of a stage fail. By default there are infinitely many.

    Returns:
        The steps of each stage. With the cost of a point, they add up to `farm.theory.cost`.

    Example:
        In branched growth, the 10 trials of the first stage leave 2 points, and each of those fires 10 more.

        >>> print(farm.theory.stage_costs("bg", p=[0.2, 0.5], trials=10, trial_cost=[20, 50]))
        [ 200. 1000.]
    """
    p, k, steps = _per_stage_arrays(p, trials, trial_cost)
    return _by_method(method, lambda one: k * steps * one.reach(p, k, _per_run(points)))


@broadcasts("")
def cost(method: Any, p: Any, trials: Any, trial_cost: Any, point_cost: Any, *, points: Any = np.inf) -> Any:
    """Predict what a run costs, in steps for each point at the first interface.

    Args:
        method: "ffs", "bg" (branched growth) or "rb" (Rosenbluth), or an array of these.
        p: p_i, the probability that a trial passes each stage.
        trials: k_i, the trials per point at each stage. One number stands for every stage.
        trial_cost: C_i, the mean number of steps in a trial of each stage.
        point_cost: R, the number of steps in A that it takes to get one point at the first interface.
        points: N₀, the number of points at the first interface. It matters only to FFS, which ends early if all the
            trials of a stage fail. By default there are infinitely many.

    Returns:
        The cost C. A run with N₀ points takes N₀ × C steps.

    Example:
        >>> print(farm.theory.cost("ffs", p=[0.2, 0.5], trials=10, trial_cost=[20, 50], point_cost=100))
        800.0
    """
    return point_cost + _sum_over_stages(stage_costs(method, p, trials, trial_cost, points=points), p)


@broadcasts("stage")
def stage_variances(
    method: Any,
    p: Any,
    trials: Any,
    landscape_variance: Any = 0.0,
    *,
    points: Any = np.inf,
    choice: str = "even",
    weighting: str = "weighted",
) -> Any:
    """Predict what each stage adds to the variance of a run, to see where more trials would help.

    Args:
        method: "ffs", "bg" (branched growth) or "rb" (Rosenbluth), or an array of these.
        p: p_i, the probability that a trial passes each stage.
        trials: k_i, the trials per point at each stage. One number stands for every stage.
        landscape_variance: U_i, the variance of p_i among the points of each interface. It is 0 if all are alike.
        points: N₀, the number of points at the first interface. It matters only to FFS, which ends early if all the
            trials of a stage fail. By default there are infinitely many.
        choice: How FFS picks the point that each trial starts from: "even" or "random", as in `farm.run`.
        weighting: How the Rosenbluth method combines its paths: "weighted" or "metropolis", as in `farm.run`.

    Returns:
        The term of each stage. They add up to `farm.theory.variance`.

    Example:
        >>> print(farm.theory.stage_variances("ffs", p=[0.2, 0.5], trials=10).round(2))
        [0.4 0.1]
    """
    _check_one_of("choice", choice, ("even", "random"))
    _check_one_of("weighting", weighting, ("weighted", "metropolis"))
    p, k, landscape = _per_stage_arrays(p, trials, landscape_variance)
    terms = _by_method(method, lambda one: one.variances(p, k, landscape, _per_run(points), choice, weighting))
    return np.where(np.cumsum(p == 0, axis=-1) > 0, np.inf, terms)


@broadcasts("")
def variance(
    method: Any,
    p: Any,
    trials: Any,
    landscape_variance: Any = 0.0,
    *,
    points: Any = np.inf,
    choice: str = "even",
    weighting: str = "weighted",
) -> Any:
    """Predict the variance of P_B, the probability that a crossing of the first interface goes on to B.

    This takes the stages to be uncorrelated, so it is too hopeful where paths remember their past. The paper's formulas
    are those for `choice="random"` and `weighting="metropolis"`.

    Args:
        method: "ffs", "bg" (branched growth) or "rb" (Rosenbluth), or an array of these.
        p: p_i, the probability that a trial passes each stage.
        trials: k_i, the trials per point at each stage. One number stands for every stage.
        landscape_variance: U_i, the variance of p_i among the points of each interface. It is 0 if all are alike.
        points: N₀, the number of points at the first interface. It matters only to FFS, which ends early if all the
            trials of a stage fail. By default there are infinitely many.
        choice: How FFS picks the point that each trial starts from: "even" or "random", as in `farm.run`.
        weighting: How the Rosenbluth method combines its paths: "weighted" or "metropolis", as in `farm.run`.

    Returns:
        The variance V. A run with N₀ points gives P_B to a relative error of √(V/N₀).

    Example:
        >>> variance = farm.theory.variance("ffs", p=[0.2, 0.5], trials=10)
        >>> print(f"{np.sqrt(variance / 5000):.1%}")  # the error with 5,000 points
        1.0%
    """
    terms = stage_variances(method, p, trials, landscape_variance, points=points, choice=choice, weighting=weighting)
    return _sum_over_stages(terms, p)


@broadcasts("")
def efficiency(
    method: Any,
    p: Any,
    trials: Any,
    trial_cost: Any,
    point_cost: Any,
    landscape_variance: Any = 0.0,
    *,
    points: Any = np.inf,
    choice: str = "even",
    weighting: str = "weighted",
) -> Any:
    """Predict how much accuracy a method gets from its steps. Use it to compare methods and settings.

    Args:
        method: "ffs", "bg" (branched growth) or "rb" (Rosenbluth), or an array of these.
        p: p_i, the probability that a trial passes each stage.
        trials: k_i, the trials per point at each stage. One number stands for every stage.
        trial_cost: C_i, the mean number of steps in a trial of each stage.
        point_cost: R, the number of steps in A that it takes to get one point at the first interface.
        landscape_variance: U_i, the variance of p_i among the points of each interface. It is 0 if all are alike.
        points: N₀, the number of points at the first interface. It matters only to FFS, which ends early if all the
            trials of a stage fail. By default there are infinitely many.
        choice: How FFS picks the point that each trial starts from: "even" or "random", as in `farm.run`.
        weighting: How the Rosenbluth method combines its paths: "weighted" or "metropolis", as in `farm.run`.

    Returns:
        The efficiency E = 1/(CV), from `farm.theory.cost` and `farm.theory.variance`. N steps in all give a relative
        error of 1/√(EN).

    Example:
        >>> print(farm.theory.efficiency(["ffs", "bg"], [0.2, 0.5], 10, trial_cost=[20, 50], point_cost=100).round(4))
        [0.0025 0.0017]
    """
    spread = variance(method, p, trials, landscape_variance, points=points, choice=choice, weighting=weighting)
    return 1 / cost(method, p, trials, trial_cost, point_cost, points=points) / spread
