"""Choosing the trials and the number of points, from what a pilot measured.

The variance of the rate is the paper's V for P_B, plus the flux's, which makes the basin run one more stage to balance.
Correlations between stages are not in the formulas. They enter as one measured factor, `excess`.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from farm.analysis import theory
from farm.analysis.estimates import estimate
from farm.analysis.pooling import Summary
from farm.arrays import Array

_LEAST_FAILURE = 0.02
"""A stage that never failed in the pilot may still fail now and then, and must not be starved of trials."""
_FACTORS = np.array([1.0, 0.5, 0.7, 0.85, 0.95, 1.05, 1.2, 1.4, 2.0])


@dataclass(frozen=True)
class Problem:
    """All that planning knows of a system."""

    interfaces: list[float]
    p: list[float]
    landscape: list[float]  # U_i
    trial_cost: list[float]  # C_i, in steps
    point_cost: float  # R, in steps
    flux_variance: float  # relative, per point
    excess: float = 1.0  # the variance measured by families over that predicted
    freedom: float = 0.0  # the degrees of freedom of `excess`; 0 if it is not measured
    p_b_spread: float = 1.0  # the relative error of the product of p

    def merged(self, every: int) -> "Problem":
        """With only every n-th interface, and the last."""
        p, starts = np.array(self.p), range(0, len(self.p), every)
        parts = [slice(start, start + every) for start in starts]
        whole = [float(p[part].prod()) for part in parts]
        return dataclasses.replace(
            self,
            interfaces=[*(self.interfaces[start] for start in starts), self.interfaces[-1]],
            p=whole,
            landscape=[
                self.landscape[start] * (each / p[start]) ** 2 for start, each in zip(starts, whole, strict=True)
            ],
            trial_cost=[float(np.cumprod([1, *p[part][:-1]]) @ self.trial_cost[part]) for part in parts],
        )


class Plan(NamedTuple):
    """`cost` is steps per point, and `variance` the rate's relative variance times the number of points."""

    method: str
    problem: Problem
    trials: tuple[float, ...]
    cost: float
    variance: float

    def points_for(self, error: float) -> float:
        return self.variance / error**2

    def error_with(self, steps: float) -> float:
        return float(np.sqrt(self.variance * self.cost / steps)) if steps > 0 else np.inf

    def fired(self) -> Array:
        """Trials at each stage, per point."""
        if self.method == "brute_force":
            return np.zeros(len(self.trials))
        return np.asarray(theory.stage_costs(self.method, self.problem.p, self.trials, 1.0))

    def disk(self, state_bytes: int, stride: int) -> float:
        """Bytes per point, if the points are kept."""
        if self.method == "brute_force":
            return 0.0
        p, fired = np.array(self.problem.p), self.fired()
        kept = fired / self.trials * (1 - (1 - p) ** np.array(self.trials)) if self.method == "rb" else fired * p
        return float(stride * (state_bytes + 16) + kept.sum() * (state_bytes + 30) + fired.sum() * 7)


def problem_from(summary: Summary, design: dict[str, Any]) -> Problem | None:
    """What a run of FFS, BG or RB says of its system. None unless paths reached B."""
    found = estimate(summary)
    if not found["p_b"] > 0:
        return None
    points, p = found["block_points"].sum(), np.minimum(found["p"], 1)
    spent = sum(summary[f"{kind}_steps"].sum(axis=0) for kind in ("success", "failure", "undecided"))
    problem = Problem(
        interfaces=list(design["interfaces"]),
        p=p.tolist(),
        landscape=np.clip(np.nan_to_num(found["landscape_variance"]), 0, p * (1 - p)).tolist(),
        trial_cost=(spent / found["fired"]).tolist(),
        point_cost=float(design["stride"] * found["basin_steps"] / found["crossings"]),
        flux_variance=float(np.nan_to_num(points * (found["flux_error"] / found["flux"]) ** 2, nan=1.0)),
    )
    measured = points * (found["rate_error"] / found["rate"]) ** 2
    if not np.isfinite(measured):
        return problem
    predicted = _cost_and_variance(problem, design["method"], np.array(design["trials"]), design)[1]
    return dataclasses.replace(
        problem,
        excess=max(1.0, float(measured / predicted)),
        freedom=float(found["families"][-1] - 1),
        p_b_spread=float(found["p_b_error"] / found["p_b"]),
    )


def _cost_and_variance(problem: Problem, method: str, trials: Array, design: dict[str, Any]) -> tuple[Array, Array]:
    options = {"choice": design["choice"], "weighting": design["weighting"]}
    with np.errstate(all="ignore"):
        cost = theory.cost(method, problem.p, trials, problem.trial_cost, problem.point_cost)
        return cost, problem.flux_variance + theory.variance(method, problem.p, trials, problem.landscape, **options)


def _balanced(problem: Problem, method: str) -> Array:
    """Trials in proportion to √(q/(pC)) at each stage, with the basin run as one more; then as each method's k."""
    p, cost = np.array(problem.p), np.array(problem.trial_cost)
    basin = max(problem.flux_variance + problem.landscape[0] / p[0] ** 2, 0.1) / problem.point_cost
    fired = np.sqrt((1 - p) / p / cost / basin)
    if method == "bg":
        return np.asarray(fired / np.array([1, *(fired * p)[:-1]]))
    # A Rosenbluth path must survive every stage, so it needs more trials the more stages there are.
    return np.asarray(fired if method == "ffs" else np.maximum(1, (1 - p) / p * np.sqrt(len(p)) * 2))


def _improved(problem: Problem, method: str, trials: Array, design: dict[str, Any]) -> Array:
    """Descend on cost × variance, a stage at a time. In BG the next stage makes up for the change."""
    for _ in range(4 if len(trials) <= 100 else 1):
        for stage in range(len(trials)):
            candidates = np.tile(trials, (len(_FACTORS), 1))
            candidates[:, stage] *= _FACTORS
            if method == "bg":
                candidates[:, stage + 1 : stage + 2] /= _FACTORS[:, None]
            cost, variance = _cost_and_variance(problem, method, candidates, design)
            trials = candidates[np.nan_to_num(cost * variance, nan=np.inf).argmin()]
    return trials


def plan_for(problem: Problem, method: str, design: dict[str, Any]) -> Plan:
    """The best trials for one method on these interfaces. `design` gives `choice` and `weighting`."""
    if method == "brute_force":
        variance = (1 / np.prod(problem.p) - 1) / design["stride"] + problem.flux_variance
        return Plan(method, problem, (1.0,) * len(problem.p), problem.point_cost, float(variance))
    cautious = dataclasses.replace(
        problem,
        p=np.minimum(problem.p, 1 - _LEAST_FAILURE).tolist(),
        # Even a trial that ends at once has to be handled and stored.
        trial_cost=np.maximum(problem.trial_cost, 1.0).tolist(),
        flux_variance=max(problem.flux_variance, 0.1),
    )
    trials = _improved(cautious, method, _balanced(cautious, method), design)
    # A tree's size is the product of its k, so their rounding errors must not pile up.
    short = tuple(float(f"{k:.{3 if method == 'bg' else 2}g}") for k in trials)
    cost, variance = _cost_and_variance(problem, method, np.array(short), design)
    return Plan(method, problem, short, float(cost), float(variance) * problem.excess)


def best_plan(problem: Problem, method: str, design: dict[str, Any], movable: bool) -> Plan:
    """If the interfaces are `movable`, some are dropped where that is clearly better."""
    plans = [plan_for(problem.merged(every), method, design) for every in ((1, 2, 3) if movable else (1,))]
    return min(plans, key=lambda plan: plan.cost * plan.variance * (1.0 if plan is plans[0] else 1.1))
