"""A sample of a run's stored points, with their features and how their trials fared."""

from collections.abc import Callable

import numpy as np

from farm.adaptation.committor.regression import Costs, Points, StageSample, regress
from farm.analysis.genealogy import Genealogy, Layer
from farm.analysis.weighted import POINTS, Sample
from farm.arrays import Array
from farm.configurations.arrays import slice_length
from farm.configurations.clock import clock_of
from farm.errors import InputError
from farm.kernels.score import FAR
from farm.models.base import Model
from farm.records import TrialCheck
from farm.results.estimates import estimate
from farm.results.prediction import predict

_MOST_CHILDREN = 2  # of a point, whose features are computed; that may be costly


def costs_of(genealogy: Genealogy) -> Costs:
    summary = genealogy.store.summary(genealogy.manifest)
    values = estimate(summary) | {
        "interfaces": np.array(genealogy.design.interfaces),
        "trials": np.array(genealogy.design.trials),
    }
    values |= predict(values, summary, genealogy.design)
    return Costs(np.nan_to_num(values["p"], nan=1.0), np.nan_to_num(values["trial_cost"]), float(values["point_cost"]))


def _tried_points(genealogy: Genealogy, count: int) -> list[dict[str, Array]]:
    """Draw up to `count` of the points at each interface from which a trial was decided."""
    samples = [Sample(count, genealogy.design.seed, POINTS) for _ in range(genealogy.design.stages)]
    for number, stored, lineages in genealogy.lineages():
        for level, sample in enumerate(samples):
            layer = lineages.layer(level)
            trials, successes = lineages.outcomes(level, layer)
            tried = trials > 0
            sample.offer(
                number,
                stored,
                Layer(*(column[tried] for column in layer)),
                trials=trials[tried],
                successes=successes[tried],
            )
    return [sample.drawn() for sample in samples]


def _children(genealogy: Genealogy, drawn: list[dict[str, Array]]) -> list[Array]:
    """Find a few children of each drawn point. Each stage's array has the rows: unit, row in that, and parent."""
    found: list[list[Array]] = [[np.zeros((3, 0), np.int64)] for _ in drawn]
    for number, stored, lineages in genealogy.lineages():
        for level, points in enumerate(drawn[:-1]):
            own, layer = np.flatnonzero(points["stored"] == number), lineages.layer(level + 1)
            if not (len(own) and len(layer.row)):
                continue
            own, parents = own[np.argsort(points["row"][own])], stored.parents(level + 1, layer.row)
            places = own[np.searchsorted(points["row"][own][:-1], parents)]
            kept = np.flatnonzero(points["row"][places] == parents)
            kept = kept[np.lexsort((layer.key[kept], places[kept]))]
            kept = kept[np.arange(len(kept)) - np.searchsorted(places[kept], places[kept]) < _MOST_CHILDREN]
            found[level].append(np.array([np.full(len(kept), number), layer.row[kept].astype(np.int64), places[kept]]))
    return [np.hstack(each) for each in found]


def trial_sample(
    genealogy: Genealogy, model: Model, features: Callable[[Array], Array], count: int
) -> list[StageSample]:
    """Sample each stage. `features` gives those of some states of the run's `model`."""
    design, size = genealogy.design, slice_length(model.start)

    def described(level: int, units: Array, rows: Array) -> Points:
        parts = []
        for first in range(0, len(rows), size):
            states = genealogy.take(level, "state", units[first : first + size], rows[first : first + size])
            bounds = design.trial_bounds(min(level, design.stages - 1))
            # A point that is past the next interface already, or in B, is no better than one just on it.
            scores = np.minimum(model.score_by(design.thresholds, states), bounds.target)
            time = clock_of(states) if design.clocked else np.zeros(len(states))
            parts.append((features(states), time, scores, scores == bounds.target))
        if not parts:
            return Points(features(model.start[None])[:0], *np.zeros((3, 0)))
        points = Points(*map(np.concatenate, zip(*parts, strict=True)))
        if not np.isfinite(points.features).all():
            raise InputError(f"A feature is NaN or infinite at a point of interface {level}. Make `features` finite.")
        ordinary = points.level[abs(points.level) < FAR]
        return points._replace(
            level=np.clip(points.level, *((ordinary.min(), ordinary.max()) if len(ordinary) else (0, 0)))
        )

    drawn = _tried_points(genealogy, count)
    return [
        StageSample(
            described(level, points["stored"], points["row"]),
            points["trials"],
            points["successes"],
            described(level + 1, units, rows),
            parent,
        )
        for level, (points, (units, rows, parent)) in enumerate(zip(drawn, _children(genealogy, drawn), strict=True))
    ]


def check_by_trials(genealogy: Genealogy, model: Model, described_by: Model, count: int) -> TrialCheck:
    """Regress the trials of the run's `model` on the features of another. The genealogy must have `one_order`."""
    if genealogy.fit:
        model = model.ready(False, genealogy.fit)[0]
    found = regress(trial_sample(genealogy, model, described_by.features, count), costs_of(genealogy))
    blocks = sum(unit.blocks for unit in genealogy.store.finished_units(genealogy.manifest))
    chances, spreads = found.chances.tolist(), found.spreads.tolist()
    return TrialCheck(described_by.feature_names(), found.named, chances, spreads, found.saving, blocks)
