"""What a result says of its order parameter: which it used, what the survey found, and whether attempts disagree."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from farm.kernels.score import shown_levels
from farm.methods.table import METHODS
from farm.notices import Notice, notice
from farm.records import Design, OrderCheck, TrialCheck
from farm.results.datasets import order_used
from farm.results.diagnostics import FEW_FAMILIES
from farm.store.manifest import RunManifest

HARMLESS_RARITY = 400
"""Below this `OrderCheck.rarity`, a run that is too small shows it by its few families."""
_POINTS_PER_RARE_ONE = 0.5
"""A run that large sees a few of the points that carry a quarter of the rate, so its families show them."""
HOPELESS_RARITY, _POINTS_IF_HOPELESS = 25_000, 20
"""Points that rare lie in a channel of their own. One must be seen many times before a family gets through from it."""
WORTH_LEARNING = 3.0  # times fewer steps
_CLEAR_GAIN = 2.0  # a smaller one is within the noise of its measurement
_WAY_THAT_COUNTS, _LOST_WAY = 0.05, 0.3  # of the rate by the survey, and of that by the run
_DISAGREEING = 30.0
"""An unbiased estimate is so many times too high in under 1 run in 30, however poor it is. Too low is common."""


def points_needed(rarity: float) -> float:
    """Count the points that an interface needs, for a run to be sure of meeting those of this rarity."""
    return rarity * (_POINTS_IF_HOPELESS if rarity > HOPELESS_RARITY else _POINTS_PER_RARE_ONE)


def trial_check_text(found: TrialCheck) -> str:
    """Say in a sentence or two what the run's own trials show of its λ."""
    if found.missed:
        said = (
            f"In the run's own trials, {', '.join(found.missed)} predicted success beyond λ. A λ that took account of "
            f"that would need about {found.saving:.2g} times fewer steps."
        )
    elif found.named:
        said = "In the run's own trials, features predicted success beyond λ only slightly, too little to save much."
    else:
        said = "In the run's own trials, no feature clearly predicted success beyond λ."
    return f"{said} They cannot show a channel that no trial entered."


def order_values(manifest: RunManifest) -> dict[str, Any]:
    """Collect the result's variables and attributes that concern λ."""
    design, verdict = manifest.design, manifest.verdict or OrderCheck("λ has not been checked.")
    levels = shown_levels(design.interfaces)
    if design.learned:
        given = np.array(verdict.picture.given if verdict.picture and verdict.picture.given else [[0.0, np.nan]])
        levels = np.where(np.isfinite(levels), np.interp(levels, *given.T), np.nan)
    check = verdict.check
    if verdict.gain and not (design.learned or verdict.unused_fit):
        saving = f"take roughly {verdict.gain:.2g} times fewer steps" if verdict.gain >= _CLEAR_GAIN else "save little"
        check += f" With learn = true, the run would {saving}."
    if manifest.trial_check:
        check += f" {trial_check_text(manifest.trial_check)}"
    gain = np.nan if verdict.gain is None else verdict.gain
    return {"given_order": levels, "learning_gain": gain, "order_check": check} | order_used(design)


def _too_rare(values: dict[str, Any], design: Design, verdict: OrderCheck) -> Iterator[Notice]:
    """Warn if the run had too few points to meet the rare ones that the survey found, or else if its λ is slow."""
    level = int(np.searchsorted(design.sign * np.array(design.interfaces[1:-1]), verdict.where, "right"))
    # More trials from the same points find no rare one.
    points = values["successes"][level - 1] if level else min(values["fired"][0], values["block_points"].sum())
    if points < points_needed(verdict.rarity) and verdict.rarity > HARMLESS_RARITY:
        remedy = "Set learn = true, or use a better λ"
        if design.learned or verdict.unused_fit:
            remedy = "Add `features` that tell such points apart"
        rarity = float(f"{verdict.rarity:.2g}")
        yield notice("rare_points", where=design.sign * verdict.where, rarity=rarity, points=points, remedy=remedy)
    elif not design.learned and (verdict.gain or 0) >= WORTH_LEARNING:
        yield notice("slow_order", gain=verdict.gain)


def _lost_way(values: dict[str, Any], surveyed: float) -> Iterator[Notice]:
    """Warn if the run has hardly any arrivals with a forced reaction, or without one, though the survey had many."""
    shares, families = values["forced_share"], values["families"][-1]
    for way, found, expected in (("through", shares.sum(), surveyed), ("without", 1 - shares.max(), 1 - surveyed)):
        if expected > _WAY_THAT_COUNTS and found < min(_LOST_WAY * expected, FEW_FAMILIES / families):
            yield notice("way_lost", way=way, expected=expected, found=found)


def order_warnings(values: dict[str, Any], manifest: RunManifest) -> Iterator[Notice]:
    """Warn if the survey found fault with λ, or if it or the pilot found a far higher rate than the run."""
    design, verdict, problem = manifest.design, manifest.verdict, manifest.problem
    if not (verdict and METHODS[design.method].fires_trials and values["rate"] > 0):
        return
    yield from _too_rare(values, design, verdict)
    if design.forced:
        yield from _lost_way(values, verdict.forced_share)
    if (found := manifest.trial_check) and found.missed:
        remedy = "Ask for a smaller `error`, for which λ is refined"
        if not design.learned:
            remedy = "Put it into `order`" if verdict.unused_fit else "Put it into `order`, or set learn = true"
        yield notice("order_misses_feature", features=", ".join(found.missed), saving=found.saving, remedy=remedy)
    per_step = values["p_b"] * values["crossings"] / values["basin_steps"]
    ratio = max((verdict.rival or 0) / per_step, math.prod(problem.p) / values["p_b"] if problem else 0)
    if ratio > _DISAGREEING:
        yield notice("pilot_disagrees", ratio=ratio)
