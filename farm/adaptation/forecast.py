"""What each method's plan would take in steps, time and disk, and which to choose."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtri

from farm.adaptation import tuning
from farm.adaptation.plans import best_plan, disk_per_point, trials_fired
from farm.arrays import Array
from farm.kernels.score import FAR, shown_levels
from farm.methods.table import BRUTE_FORCE, DEFAULT, METHODS
from farm.records import Design, PilotEstimates, Plan, Speed
from farm.results.datasets import described
from farm.results.estimates import estimate
from farm.results.pooling import Summary

MARGIN = 1.1
"""A run aims a little below its target error, and overshoots by about this factor in steps."""
_LONGEST_TRIAL = 6  # in mean trials: a stage cannot end before its longest
_LEAST_GUESSED_CHANCE = 0.1  # of a stage that has not been tried
_MEANINGS = {
    "interfaces": "λ_i; NaN after the last",
    "trials": "k_i; NaN after the last",
    "prune": "The chance that a trial of the stage is killed as it falls past the interface",
    "points": "N₀, over all blocks",
    "error": "The relative standard error of the rate",
    "steps": "All steps, preparation included",
    "uncertainty": "Steps, times and disk are within this factor, with 95% confidence; an error within its root",
    "core_hours": "At the speed of the pilot",
    "wall_hours": "On `workers`, without queueing",
    "disk_bytes": "For the points that are kept",
}


class Circumstances(NamedTuple):
    """What the forecast needs besides the problem."""

    design: Design
    movable: bool  # the interfaces
    speed: Speed
    preparation: int  # steps before the first block
    equilibration: int  # steps per walker
    workers: int
    free_bytes: int


def _stages_ahead(design: Design, known: int, placing: bool) -> Array:
    """Guess the width of each stage after the `known` ones, in units of the last of those."""
    levels = shown_levels(design.interfaces)
    with np.errstate(all="ignore"):
        widths = np.diff(levels[known:]) / (levels[known] - levels[known - 1])
    if not placing:
        return np.where(np.isfinite(widths) & (widths > 0), widths, 1.0)
    # Where B is a region, λ does not say how far off it is. The run is then taken to be halfway.
    count = np.ceil(widths.sum()) if 0 < widths.sum() < np.inf else known
    return np.ones(int(min(count, tuning.MOST_PLACED_STAGES)) if len(widths) else 0)


def rough_estimates(summary: Summary, design: Design, placing: bool) -> PilotEstimates:
    """Guess the figures for planning from blocks that have fired some stages, but in which no path has reached B.

    The later stages are taken to be as steep in λ as the last that was passed, and their trials to take longer in
    proportion to their distance from A. That overestimates the cost if the top of the barrier comes long before B.
    """
    found = estimate(summary)
    known = int(np.count_nonzero(found["fired"]))
    fired = found["fired"][:known]
    p = np.clip(np.nan_to_num(found["p"][:known]), 1 / (1 + fired), 1)
    steps = np.sum([summary[f"{kind}_steps"] for kind in ("success", "failure", "undecided")], axis=(0, 1))
    cost = steps[:known] / fired
    widths = _stages_ahead(design, known, placing)
    # A wide stage lies mostly beyond the barrier, or its interfaces would be closer.
    p = np.append(p, np.maximum(p[-1] ** widths, min(p.min(), _LEAST_GUESSED_CHANCE)))
    cost = np.append(cost, cost[-1] * (1 + np.cumsum(widths) / known))
    interfaces = list(design.interfaces)
    if len(p) > design.stages:
        step = interfaces[known] - interfaces[known - 1] if abs(interfaces[known - 1]) < FAR else design.sign
        interfaces[known + 1 : -1] = (interfaces[known] + step * np.arange(1, len(widths))).tolist()
    point_cost = float(design.stride * found["basin_steps"] / found["crossings"])
    return PilotEstimates(
        interfaces,
        p.tolist(),
        [0.0] * len(p),
        cost.tolist(),
        point_cost,
        tuning.USUAL_FLUX_VARIANCE,
        speed=design.speed,
    )


def _uncertainty(plan: Plan) -> float:
    """Find the factor within which a plan's steps are known, with 95% confidence."""
    problem = plan.problem
    if not METHODS[plan.method].fires_trials:
        return math.exp(2 * problem.p_b_spread) * 1.1
    # The variance is known from a chi-squared's worth of families; the costs to about a tenth.
    degrees_of_freedom = max(problem.degrees_of_freedom, 3)
    return float(degrees_of_freedom / chdtri(degrees_of_freedom, 0.975)) * 1.1


def _wall_seconds(plan: Plan, given: Circumstances, points: float, walkers: int) -> float:
    """Forecast the wall time. The basin run can use no more workers than it has groups of walkers."""
    lanes, workers = given.speed.lanes, given.workers
    basin = points * plan.problem.point_cost + walkers * given.equilibration
    work = points * trials_fired(plan) * plan.problem.trial_cost / workers
    tails = _LONGEST_TRIAL * lanes * np.array(plan.problem.trial_cost) * (workers > 1)
    trials = work.sum() + METHODS[plan.method].waiting(tails) if work.any() else 0.0
    steps = given.preparation / min(workers, max(1, 8 // lanes)) + basin / min(workers, walkers / lanes) + trials
    return float(steps * given.speed.seconds_per_step)


def _forecast_of(
    plan: Plan, given: Circumstances, error: float | None, budget: float | None, walkers_for: Callable[[float], int]
) -> dict[str, Any]:
    points = MARGIN * plan.points_for(error) if error else math.inf
    if budget:
        points = min(points, max(budget - given.preparation, 0) / plan.cost)
    points = max(points, 1.0)
    walkers = walkers_for(points)
    steps = points * plan.cost + given.preparation + walkers * given.equilibration
    return {
        "points": float(math.ceil(points)),
        "error": math.sqrt(plan.variance / points),
        "steps": steps,
        "uncertainty": _uncertainty(plan),
        "core_hours": steps * given.speed.seconds_per_step * given.speed.ranks / 3600,
        "wall_hours": _wall_seconds(plan, given, points, walkers) / 3600,
        "disk_bytes": points * disk_per_point(plan, given.speed.state_bytes, given.design.stride),
    }


def _recommend(plans: dict[str, Plan], rows: dict[str, dict[str, Any]], free: int) -> tuple[str, str]:
    """Choose a method, given the `free` bytes of the disk. Return its name and the reason."""
    usual, title = plans[DEFAULT.name], DEFAULT.short_title
    work = {METHODS[name]: plan.cost * plan.variance / (usual.cost * usual.variance) for name, plan in plans.items()}
    if work[BRUTE_FORCE] < 1.5:
        return BRUTE_FORCE.name, (
            f"The event is too common to need forward flux sampling: brute force takes {work[BRUTE_FORCE]:.2g} "
            f"times the work of {title}, needs no interfaces and stores nothing."
        )
    rivals = [method for method in work if method.fires_trials and method is not DEFAULT]
    disk = {method: rows[method.name]["disk_bytes"] for method in work}
    lean, best = min(rivals, key=disk.__getitem__), min(rivals, key=work.__getitem__)
    if disk[DEFAULT] > free > disk[lean]:
        fewer = f"{lean.short_title} keeps fewer states, for {work[lean]:.2g} times the work."
        return lean.name, f"{title} would not fit on this disk. {fewer}"
    if work[best] < 0.7:
        beyond = "which is more than the pilot's error explains."
        return best.name, f"It takes {work[best]:.2g} times the work of {title}, {beyond}"
    shares = [f"{rivals[0].short_title} takes {work[rivals[0]]:.2g}"]
    others = ", ".join(shares + [f"{each.short_title} {work[each]:.2g}" for each in rivals[1:]])
    return DEFAULT.name, (
        f"For the same error, {others} and brute force {work[BRUTE_FORCE]:,.3g} times its work; and {title} suffers "
        "least if the pilot's figures are off."
    )


def forecast(
    problem: PilotEstimates,
    given: Circumstances,
    error: float | None,
    budget: float | None,
    walkers_for: Callable[[float], int],
) -> xr.Dataset:
    """Forecast every method, as a Dataset along `scheme`: xarray's `sel` keeps the word "method" for itself.

    `walkers_for(points)` gives the basin walkers of a run of that size.
    """
    plans = {name: best_plan(problem, method, given.design, given.movable) for name, method in METHODS.items()}
    rows = {method: _forecast_of(plan, given, error, budget, walkers_for) for method, plan in plans.items()}

    def padded(lists: list[Any], length: int) -> list[list[float]]:
        return [[*each, *[math.nan] * (length - len(each))] for each in lists]

    stages = len(problem.p)
    variables: dict[str, Any] = {
        name: ("scheme", [row[name] for row in rows.values()]) for name in _MEANINGS if name in rows[DEFAULT.name]
    }
    variables["interfaces"] = (
        ("scheme", "interface"),
        padded([shown_levels(each.problem.interfaces) for each in plans.values()], stages + 1),
    )
    variables["trials"] = ("scheme", "stage"), padded([each.trials for each in plans.values()], stages)
    chances = np.zeros((len(plans), stages, stages + 1))
    for own, plan in zip(chances, plans.values(), strict=True):
        for stage, row in enumerate(plan.pruning):
            own[stage, stage - len(row) : stage] = row[::-1]
    variables["prune"] = ("scheme", "stage", "interface"), chances
    variables = described({name: (parts[0], parts[1], _MEANINGS[name]) for name, parts in variables.items()})
    recommended, reason = _recommend(plans, rows, given.free_bytes)
    attributes = {"recommended": recommended, "reason": reason, "workers": given.workers}
    moving = {"interface_speed": problem.speed} if problem.speed else {}
    # The first interface may have been moved away from the edge of A.
    basin = {"basin": given.design.basin} if abs(given.design.basin) < FAR else {}
    return xr.Dataset(variables, {"scheme": list(METHODS)}, attributes | moving | basin)
