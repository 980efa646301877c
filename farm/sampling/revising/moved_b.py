"""What still holds after B has moved. The old B ended trials and restarted walkers, and the new one would have."""

import numpy as np

from farm.analysis.genealogy import Genealogy
from farm.arrays import Array
from farm.configurations.clock import clock_of
from farm.kernels.score import shown_levels
from farm.models.base import Model
from farm.records import Design
from farm.results.estimates import estimate
from farm.sampling.context import Run
from farm.sampling.revising.stages import StoredWork
from farm.store.tables import Table

_MOST_DISTURBED = 0.01  # † of the flux, that the new B might have changed
_CROSSINGS_ON_RETURN = 1.5  # the flux of a double well falls by about that for each walker that is restarted too early


def _falling_back(design: Design, reach: Array) -> float:
    """Guess the share of the paths that would return from the edge of B, by the trials on the last third of the way."""
    levels = shown_levels(design.interfaces)
    with np.errstate(invalid="ignore"):
        far = np.flatnonzero((levels[-1] - levels) / (levels[-1] - levels[0]) >= 1 / 3)
    # It is as if they had that stretch to go once more, and must fail on both.
    return float(1 - reach[-1] / reach[max(far, default=-2)]) ** 2


def basin_holds(work: list[StoredWork], nearer_from: int | None) -> bool:
    """Whether so few walkers got to B that its place hardly matters for the flux.

    If B has come nearer, `nearer_from` is the last interface before it. Any walker that got there may have entered it.
    """
    summaries, design = [each.summary for each in work if each.summary], work[0].group.design
    if not summaries or design.begins_at_start:
        return True
    summary = {name: np.concatenate([each[name] for each in summaries]) for name in summaries[0]}
    found, measured = estimate(summary), min(each.finished for each in work if each.summary)
    reach = np.nan_to_num(found["p_reach"])
    disturbed = summary["restarts"].sum() / found["crossings"]  # of the crossings
    if nearer_from is not None:
        disturbed = max(disturbed, reach[min(nearer_from, measured)])
    elif measured == design.stages and reach[-1] > 0:
        disturbed = min(disturbed, reach[-1]) * _falling_back(design, reach)
    # A walker that comes back needs about the time of its path, and then crosses again once or twice.
    intervals = np.nansum(found["success_steps"]) * found["crossings"] / found["basin_steps"]
    return bool(disturbed * max(intervals, _CROSSINGS_ON_RETURN) <= _MOST_DISTURBED)


def stages_outside_b(work: StoredWork, model: Model, design: Design, most: int) -> int | None:
    """Count a unit's first stages, up to `most`, whose points all passed their interface without the old B's help.

    Return None if any lies in the new B, which failed trials may then have entered too. The `model` has the new B.
    """
    for stage in range(min(most, work.finished) if work.in_stages else 0):
        folders = (work.folder.of_job(stage, each.place) for each in work.portions[stage])
        for _, states in Table([folder for folder in folders if folder.is_begun], "point").parts("state"):
            scores = model.score_by(design.thresholds, states)
            # From the last interface before B, one step may well lead into it.
            if design.thresholds.in_b(scores).any():
                return stage if stage == design.stages - 2 else None
            if (scores < design.trial_bounds(stage).target).any():
                return stage
    return min(most, work.finished)


def arrives_before_kept_stages(run: Run) -> bool:
    """Whether paths reach a new region B at a lower λ than the kept stages went to, whose trials were blind to it."""
    manifest = run.manifest
    kept, design = manifest.kept_before_b, manifest.design
    if kept is None or design.keep == "tallies" or (not run.model.question.has_order and not design.learned):
        return False
    for stored in Genealogy(run.store).units:
        model = run.with_fit(manifest.group_of(stored.unit).fit).model
        for _, states in stored.table(design.stages).parts("state") if stored.successes[:, -1].any() else ():
            levels = design.sign * model.order(states)
            if fit := model.question.fit:
                levels = fit(model.features(states), clock_of(states) if design.clocked else 0.0)
            if (levels < design.sign * design.interfaces[kept]).any():
                return True
    return False
