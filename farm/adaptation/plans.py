"""Choosing the trials and the number of points, from what a pilot measured.

The variance of the rate is the paper's V for P_B, plus the flux's, which makes the basin run one more stage to balance.
Correlations between stages are not in the formulas. They enter as one measured factor, `excess`.
"""

import dataclasses
import math

import numpy as np

from farm import theory
from farm.adaptation import tuning
from farm.adaptation.pruning import best_chances, pruned, roulette_chances, unpruned
from farm.arrays import Array
from farm.methods.base import Method, reach_from
from farm.methods.common.pruning import chances_for
from farm.methods.table import METHODS
from farm.records import Design, PilotEstimates, Plan
from farm.results.estimates import estimate
from farm.results.pooling import Summary


def trials_fired(plan: Plan) -> Array:
    """Count the trials that a plan fires at each stage, per point at the first interface."""
    k = np.array(plan.trials)
    with np.errstate(all="ignore"):
        return np.asarray(k * METHODS[plan.method].reach(np.array(plan.problem.p), k, np.inf))


def disk_per_point(plan: Plan, state_bytes: int, stride: int) -> float:
    """Estimate the bytes that a plan stores for each point at the first interface, if the points are kept."""
    method, fired, k = METHODS[plan.method], trials_fired(plan), np.array(plan.trials)
    with np.errstate(all="ignore"):
        kept = (fired / k * method.stored(np.array(plan.problem.p), k)).sum()
    crossings = stride if method.fires_trials else 0
    return float(crossings * (state_bytes + 16) + kept * (state_bytes + 30) + fired.sum() * 7)


def estimates_from(summary: Summary, design: Design) -> PilotEstimates | None:
    """Take the figures for planning from a run of FFS, BG or RB. They are None unless paths reached B."""
    found = estimate(summary)
    if not found["p_b"] > 0:
        return None
    points, p = found["block_points"].sum(), np.minimum(found["p"], 1)
    spent = sum(summary[f"{kind}_steps"].sum(axis=0) for kind in ("success", "failure", "undecided"))
    problem = PilotEstimates(
        interfaces=list(design.interfaces),
        p=p.tolist(),
        landscape=np.clip(np.nan_to_num(found["landscape_variance"]), 0, p * (1 - p)).tolist(),
        trial_cost=(spent / found["fired"]).tolist(),
        point_cost=float(design.stride * found["basin_steps"] / found["crossings"]),
        flux_variance=float(np.nan_to_num(points * (found["flux_error"] / found["flux"]) ** 2, nan=1.0)),
        speed=design.speed,
        excess_weight=(summary["twins"].sum(axis=0) / found["fired"]).tolist() if design.pruning else [],
    )
    if np.isfinite(measured := points * (found["rate_error"] / found["rate"]) ** 2):
        predicted = _cost_and_variance(problem, METHODS[design.method], np.array(design.trials), design)[1]
        problem = dataclasses.replace(
            problem,
            excess=max(1.0, float(measured / predicted)),
            degrees_of_freedom=float(found["families"][-1] - 1),
            p_b_spread=float(found["p_b_error"] / found["p_b"]),
        )
    if design.pruning and not design.roulette:
        return unpruned(problem, design.pruning, design.basin, found["fired"])
    return problem


def _cost_and_variance(problem: PilotEstimates, method: Method, trials: Array, design: Design) -> tuple[Array, Array]:
    options = {"choice": design.choice, "weighting": design.weighting}
    with np.errstate(all="ignore"):
        cost = theory.cost(method.name, problem.p, trials, problem.trial_cost, problem.point_cost)
        variance = problem.flux_variance + theory.variance(method.name, problem.p, trials, problem.landscape, **options)
        if problem.excess_weight:
            p, landscape, excess_weight = map(np.array, (problem.p, problem.landscape, problem.excess_weight))
            variance += method.pruning_variances(p, trials, landscape, excess_weight).sum(axis=-1)
        return cost, variance


def _balanced(problem: PilotEstimates, method: Method) -> Array:
    """Make a first guess at the trials: in proportion to √(q/(pC)) at each stage, with the basin run as one more."""
    p, cost = np.array(problem.p), np.array(problem.trial_cost)
    basin = (
        max(problem.flux_variance + problem.landscape[0] / p[0] ** 2, tuning.LEAST_FLUX_VARIANCE) / problem.point_cost
    )
    return method.trials_for(np.sqrt((1 - p + np.array(problem.excess_weight or 0.0) / p) / p / cost / basin), p)


def trials_for_stage(p: float, trial_steps: float, point_cost: float) -> float:
    """Balance one stage's trials per point against the basin run, before the other stages are known."""
    failing = max(1 - p, tuning.LEAST_FAILURE)
    return math.sqrt(failing / p / max(trial_steps, 1.0) * point_cost / tuning.USUAL_FLUX_VARIANCE)


def _improved(problem: PilotEstimates, method: Method, trials: Array, design: Design) -> Array:
    """Improve the trials by a descent on cost × variance, a stage at a time."""
    for _ in range(4 if len(trials) <= 100 else 1):
        for stage in range(len(trials)):
            candidates = method.varied_trials(trials, stage, np.array(tuning.TRIAL_FACTORS))
            cost, variance = _cost_and_variance(problem, method, candidates, design)
            trials = candidates[np.nan_to_num(cost * variance, nan=np.inf).argmin()]
    return trials


def plan_for(problem: PilotEstimates, method: Method, design: Design) -> Plan:
    """Find the best trials for one method on these interfaces. `design` gives the other settings."""
    if not method.fires_trials:
        p, k = np.array(problem.p), np.ones(len(problem.p))
        variance = method.variances(p, k, 0 * k, k, design.choice, design.weighting).sum() / design.stride
        # Without an A, the basin run for trials stops after one step, and brute force does not.
        walked = problem.point_cost
        if design.begins_at_start:
            walked += float(reach_from(p) @ problem.trial_cost)
        return Plan(method.name, problem, (1.0,) * len(problem.p), walked, float(variance) + problem.flux_variance)
    if design.roulette:
        chances = roulette_chances(problem.p, len(problem.p))
    else:
        if design.prune == "auto":
            chances = best_chances(problem, design.basin)
        else:
            chances = chances_for(design.prune, len(problem.p))
        problem = pruned(problem, chances, design.basin)
    cautious = dataclasses.replace(
        problem,
        p=np.minimum(problem.p, 1 - tuning.LEAST_FAILURE).tolist(),
        # Even a trial that ends at once has to be handled and stored.
        trial_cost=np.maximum(problem.trial_cost, 1.0).tolist(),
        flux_variance=max(problem.flux_variance, tuning.LEAST_FLUX_VARIANCE),
    )
    trials = _improved(cautious, method, _balanced(cautious, method), design)
    short = tuple(float(f"{k:.{method.trial_digits}g}") for k in trials)
    cost, variance = _cost_and_variance(problem, method, np.array(short), design)
    return Plan(method.name, problem, short, float(cost), float(variance) * problem.excess, chances)


def best_plan(problem: PilotEstimates, method: Method, design: Design, movable: bool) -> Plan:
    """Find the best plan for one method. If the interfaces are `movable`, drop those that clearly do not pay."""
    if design.roulette:
        return plan_for(problem, method, design)  # its costs hold only for the interfaces at which they were measured
    plans = [plan_for(problem.merged(every), method, design) for every in ((1, 2, 3) if movable else (1,))]
    # An interface past the barrier is kept, since the critical size lies between it and the one before.
    eligible = [plan for plan in plans if plan.problem.p[-1] >= min(problem.p[-1], tuning.PAST_THE_BARRIER)]
    best = min(
        eligible, key=lambda plan: plan.cost * plan.variance * (1.0 if plan is plans[0] else tuning.WORTH_MERGING)
    )
    if not (movable and method.fires_trials) or not design.steady:
        return best
    problem = problem.merged(1 + plans.index(best))
    while len(problem.p) > 2:
        passing, problem = best.passing * problem.p[0], problem.without_first()
        further = dataclasses.replace(plan_for(problem, method, design), passing=passing)
        if not further.cost * further.variance < tuning.WORTH_MOVING * best.cost * best.variance:
            break
        best = further
    return best
