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


def _one_of(name: str, value: Any, known: tuple[str, ...]) -> None:
    if value not in known:
        raise InputError(f"{name} must be one of {', '.join(known)}; it is {value!r}.")


def _stages(p: Any, trials: Any, *more: Any) -> tuple[Array, ...]:
    arrays = [np.atleast_1d(np.asarray(each, dtype=float)) for each in (p, trials, *more)]
    if len(lengths := {each.shape[-1] for each in arrays} - {1}) > 1:
        raise InputError(f"Give one value, or one for each stage; the arguments have {sorted(lengths)} values.")
    if ((arrays[0] < 0) | (arrays[0] > 1 + 1e-9)).any() or (arrays[1] <= 0).any():
        raise InputError("p must be from 0 to 1, and trials must be positive.")
    return tuple(np.broadcast_arrays(np.minimum(arrays[0], 1), *arrays[1:]))


def _per_run(value: Any) -> Array:
    return np.asarray(value, dtype=float)[..., None]


def _by_method(method: Any, formula: Callable[[Method], Array]) -> Array:
    methods, found = np.asarray(method)[..., None], np.array(np.nan)
    for name in set(methods.ravel().tolist()):
        _one_of("method", name, tuple(name for name, each in METHODS.items() if each.fires_trials))
        found = np.where(methods == name, formula(METHODS[name]), found)
    return found


def _total(terms: Array, p: Any) -> Any:
    missing = np.isnan(np.broadcast_to(np.asarray(p, dtype=float), terms.shape))
    absent = np.logical_and.accumulate(missing[..., ::-1], axis=-1)[..., ::-1] & ~missing.all(axis=-1, keepdims=True)
    return np.where(absent, 0.0, terms).sum(axis=-1)


@broadcasts("stage")
def sigma(p: Any, trials: Any) -> Any:
    """σ_i, the standard deviation of the logarithm of the Rosenbluth weight of the paths that reach λ_i."""
    p, k = _stages(p, trials)
    return np.where(np.isnan(p), np.nan, log_weight_spread(p, k))


@broadcasts("stage")
def acceptance(p: Any, trials: Any, *, printed: bool = False) -> Any:
    """θ_i = erfc(σ_i/2), the Metropolis acceptance of RB. `printed` gives the paper's misintegrated form instead."""
    spread = sigma(p, trials)
    if not printed:
        return np.where(np.isnan(spread), np.nan, Rosenbluth().acceptance(*_stages(p, trials)))
    found = 0.5 - np.sqrt(np.pi) / 4 * (2 * erf(spread / 2) - 1)
    return np.where((np.arange(found.shape[-1]) == 0) & ~np.isnan(found), 1.0, found)


@broadcasts("stage")
def stage_costs(method: Any, p: Any, trials: Any, trial_cost: Any, *, points: Any = np.inf) -> Any:
    """The steps that each stage spends, per point at λ₀. See `cost`."""
    p, k, each = _stages(p, trials, trial_cost)
    return _by_method(method, lambda one: k * each * one.reach(p, k, _per_run(points)))


@broadcasts("")
def cost(method: Any, p: Any, trials: Any, trial_cost: Any, point_cost: Any, *, points: Any = np.inf) -> Any:
    """C, the steps per point at λ₀, where such a point costs R = `point_cost` and a trial C_i = `trial_cost`.

    `points` is N₀. It matters only to FFS, which ends early if all trials of a stage fail.
    """
    return point_cost + _total(stage_costs(method, p, trials, trial_cost, points=points), p)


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
    """What each stage adds to V. See `variance`."""
    _one_of("choice", choice, ("even", "random"))
    _one_of("weighting", weighting, ("weighted", "metropolis"))
    p, k, landscape = _stages(p, trials, landscape_variance)
    terms = _by_method(method, lambda each: each.variances(p, k, landscape, _per_run(points), choice, weighting))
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
    """V, so that N₀ = `points` give P_B to a relative error of √(V/N₀), if the stages are uncorrelated.

    `choice` (FFS) and `weighting` (RB) are the keys of a run, with the same defaults. The paper's formulas are those
    for choice="random" and weighting="metropolis".
    """
    terms = stage_variances(method, p, trials, landscape_variance, points=points, choice=choice, weighting=weighting)
    return _total(terms, p)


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
    """E = 1/(CV), so that N steps in all give a relative error of 1/√(EN). See `cost` and `variance`."""
    spread = variance(method, p, trials, landscape_variance, points=points, choice=choice, weighting=weighting)
    return 1 / cost(method, p, trials, trial_cost, point_cost, points=points) / spread
