"""The theory of cost and variance, applied to what a run measured, and set against the run's own error bar."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import chdtrc

from farm import theory
from farm.arrays import Array
from farm.kernels.score import FAR, shown_levels
from farm.methods.table import METHODS
from farm.notices import Notice, notice
from farm.records import Design
from farm.results.pooling import MANY_BLOCKS, Summary
from farm.theory.single_trials import distances

HOPEFUL = 2.0
"""A variance this many times the predicted one is worth a warning."""
_ALARMING = 25.0
_USUAL = 1.5  # the approximations of the theory explain a ratio up to this even where paths soon forget their past


def _cost_slope(values: dict[str, Any], basin: float) -> float:
    """Estimate the paper's S: a trial's steps per unit of λ, as a mean over stages and outcomes."""
    levels = np.append(values["interfaces"], shown_levels([basin]))
    levels[np.isinf(levels)] = np.nan
    onward, back = distances(levels[:-1], levels[-1])
    # A failure from the very edge of A takes some steps over next to no distance, which says nothing about S.
    slopes = np.concatenate([values["success_steps"] / onward, (values["failure_steps"] / back)[back > onward / 10]])
    known = slopes[np.isfinite(slopes)]
    return float(known.mean()) if len(known) else np.nan


def _degrees_of_freedom(values: dict[str, Any]) -> float:
    """Count the degrees of freedom of the error of P_B, from the families, or from the blocks if they are many."""
    blocks = len(values["block_points"])
    if blocks < MANY_BLOCKS:
        return float(values["families"][-1] - 1)
    arrivals = values["block_p_b"] * values["block_points"]
    return float(arrivals.sum() ** 2 / (arrivals**2).sum() - 1)


def _predicted_variables(values: dict[str, Any], summary: Summary, design: Design, by_block: Array) -> dict[str, Any]:
    """Predict cost, variance and acceptance by the theory, as means over points, since blocks may differ."""
    method, p = METHODS[design.method], np.minimum(values["p"], 1)
    kinds, blocks = np.unique(np.column_stack([values["block_points"], by_block]), axis=0, return_counts=True)
    sizes, trials = kinds[:, 0].astype(np.int64), kinds[:, 1:]
    weights = sizes * blocks / (sizes * blocks).sum()

    def over_blocks(by_size: Array) -> Any:
        return weights @ np.broadcast_to(by_size, (len(sizes), *by_size.shape[1:]))

    trials = np.broadcast_to(method.realised(trials, sizes[:, None]), (len(sizes), len(p)))
    linear = theory.trial_cost(p, design.interfaces, values["cost_slope"], design.basin)
    cost, linear_cost = (
        over_blocks(theory.cost(method.name, p, trials, trial_cost, values["point_cost"], points=sizes))
        for trial_cost in (values["trial_cost"], linear)
    )
    # U is unknown only where no point had two trials, and there it hardly matters.
    landscape = np.clip(np.nan_to_num(values["landscape_variance"]), 0, p * (1 - p))
    options = {"choice": design.choice, "weighting": design.weighting}
    terms = over_blocks(theory.stage_variances(method.name, p, trials, landscape, points=sizes, **options))
    if design.pruning:
        excess_weight = summary["twins"].sum(axis=0) / values["fired"]
        terms = terms + over_blocks(method.pruning_variances(p, trials, landscape, excess_weight))
    variance = terms.sum() if values["p_b"] > 0 and np.isfinite(terms.sum()) else np.nan
    is_linear = abs(design.basin) < FAR and not (design.region_b or design.pruning)
    return {
        "predicted_cost": cost,
        "predicted_linear_cost": linear_cost if is_linear else np.nan,
        "predicted_variance": variance,
        "predicted_efficiency": np.divide(1, cost * variance) if variance > 0 else np.nan,
        "predicted_acceptance": np.where(np.isnan(p), np.nan, method.acceptance(p, trials[0])),
        "variance_share": terms / variance,
    }


def predict(values: dict[str, Any], summary: Summary, design: Design, trials: Array | None = None) -> dict[str, Any]:
    """Compute the result's variables that come from the theory or serve it, from the measured `values`.

    `trials` are those of each block, if they may differ.
    """
    if trials is None:
        trials = np.tile(values["trials"], (len(values["block_points"]), 1))
    with np.errstate(all="ignore"):
        family_variance = values["block_points"].sum() * (values["p_b_error"] / values["p_b"]) ** 2
        more = {
            "point_cost": design.stride * np.divide(values["basin_steps"], values["crossings"]),
            "family_variance": family_variance,
            "family_variance_error": family_variance * np.sqrt(np.divide(2, _degrees_of_freedom(values))),
        }
        if not METHODS[design.method].fires_trials:
            return more
        ended = summary["success_steps"].sum(axis=0) + summary["failure_steps"].sum(axis=0)
        spent = ended + summary["undecided_steps"].sum(axis=0)
        more |= {
            "cost_slope": _cost_slope(values, design.basin),
            "trial_cost": ended / (values["fired"] - values["undecided"]),
            "cost_share": spent / (spent.sum() + values["basin_steps"]),
        }
        return more | _predicted_variables(values | more, summary, design, trials)


def too_hopeful(values: dict[str, Any], design: Design, checked: bool) -> Iterator[Notice]:
    """Warn if the families scatter clearly more than uncorrelated stages would. A survey may have `checked` λ."""
    with np.errstate(all="ignore"):
        predicted, measured = np.float64(values["predicted_variance"]), np.float64(values["family_variance"])
        excess = measured / METHODS[design.method].compounded(predicted, values["block_points"].mean())
        freedom = _degrees_of_freedom(values)
        significant = HOPEFUL < excess < np.inf and freedom >= 1 and chdtrc(freedom, freedom * excess / _USUAL) < 1e-3
    if significant:
        code = "poor_order" if excess > _ALARMING and not checked else "correlated_paths"
        remedy = "Learn λ (learn = true) from features that include it, or give a better one"
        if design.learned:
            remedy = "Add it to the `features`. If they hold it already, ask for a smaller `error`"
        yield notice(code, ratio=measured / predicted, remedy=remedy)
