"""Reading a survey's stored frames: for a fit, which is a task, and for judging guides."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from farm.adaptation.committor.contest import Scales
from farm.adaptation.committor.ensembles import ALIVE, ARRIVED, Ensemble, Frames, Outcome
from farm.adaptation.committor.order_quality import Weighted
from farm.adaptation.committor.training import FitSettings, LinkedFrames, train
from farm.arrays import Array, RowWriter, Tallies
from farm.models.base import Model
from farm.store.stages import StageFolder
from farm.store.tables import Table

Owner = TypeVar("Owner")
_MOST_FITTED = 2**19  # frames of one stage. Long climbs have millions, mostly of ways that lead nowhere
_OPTIMISM = 3.0
"""† The first guess at a frame's committor is so many times what would make it as important as any other. The fit
lowers that wherever walkers were seen to fall back. So it stays high in a side basin, which is then explored."""


class StoredEnsembles(NamedTuple):
    """Some ensembles whose frames lie end to end in a stage."""

    stage: StageFolder
    ensembles: list[Ensemble]
    outcomes: list[Outcome]
    fits_all: bool = True  # the fit also reads those that never got to B

    @property
    def sizes(self) -> Array:
        """The number of frames of each."""
        pairs = zip(self.ensembles, self.outcomes, strict=True)
        return np.array([orders.walkers + outcome.steps // orders.lag for orders, outcome in pairs])

    def column(self, name: str) -> Array:
        return np.concatenate([part for _, part in Table([self.stage], "frame").parts(name)])

    def depths(self) -> list[float]:
        """Find how far each has climbed: the usual −ln of its lightest weight, in the last third of its frames."""
        weights = np.split(self.column("weight"), np.cumsum(self.sizes)[:-1])
        lightest = (
            own.reshape(-1, each.walkers).min(axis=1) for own, each in zip(weights, self.ensembles, strict=True)
        )
        return [float(-np.log(np.median(own[2 * len(own) // 3 :]))) for own in lightest]

    def alive(self, owners: Sequence[Owner]) -> dict[Owner, Weighted]:
        """Read the frames that are still on their way, joining the ensembles that have the same one of `owners`."""
        whole = Weighted(Frames(*map(self.column, Frames._fields)), self.column("weight"))
        sizes, alive = self.sizes, whole.frames.fate == ALIVE
        return {
            owner: whole.part(np.repeat([each == owner for each in owners], sizes) & alive)
            for owner in dict.fromkeys(owners)
        }

    def before_arrival(self, owners: Sequence[Owner]) -> dict[Owner, Weighted]:
        """Read the last frame before each arrival, with the weight that arrived, for each of the `owners`."""
        rows = np.flatnonzero(self.column("fate") == ARRIVED)
        parents = rows - self.column("back")[rows]
        last = Weighted(Frames(*(self.column(name)[parents] for name in Frames._fields)), self.column("weight")[rows])
        return {
            owner: last.part(np.repeat([each == owner for each in owners], self.sizes)[rows])
            for owner in dict.fromkeys(owners)
        }


def _worth_fitting(stored: StoredEnsembles) -> Array:
    """Choose a stage's ensembles, those that got to B first, until they have the most frames that a fit should read."""
    ranked = np.argsort([-each.flux if each.arrived else 0.0 for each in stored.outcomes], kind="stable")
    chosen = np.zeros(len(ranked), bool)
    chosen[ranked] = np.cumsum(stored.sizes[ranked]) - stored.sizes[ranked] < _MOST_FITTED
    if not stored.fits_all:
        chosen &= np.array([each.arrived for each in stored.outcomes])
    return chosen


def _linked_frames(stored: list[StoredEnsembles], scales: Scales) -> LinkedFrames:
    chosen = [_worth_fitting(each) for each in stored]
    rows = [np.repeat(own, each.sizes) for each, own in zip(stored, chosen, strict=True)]
    features, time, fate, back, weight = (
        np.concatenate([each.column(name)[own] for each, own in zip(stored, rows, strict=True)])
        for name in ("features", "time", "fate", "back", "weight")
    )
    sizes = np.concatenate([each.sizes * own for each, own in zip(stored, chosen, strict=True)])
    parent = np.where(back, np.arange(len(back)) - back, -1)
    orders = [orders for each in stored for orders in each.ensembles]
    per_depth = np.repeat([each.walkers / each.depth for each in orders], sizes)
    guess = np.minimum(_OPTIMISM * scales.chance / (per_depth * weight), 0.5)
    forgetting = np.repeat([-np.expm1(-each.lag / scales.e_folding) for each in orders], sizes)
    trials = np.bincount(parent + 1, minlength=len(back) + 1)[1:]
    return LinkedFrames(features, time, fate, parent, trials, forgetting, guess)


def fit_network(
    _model: Model,
    _out: RowWriter,
    _first: int,
    _stop: int,
    stored: list[StoredEnsembles],
    scales: Scales,
    settings: FitSettings,
    key: int,
) -> Tallies:
    """The task that fits the network to all the `stored` frames."""
    return {"walker_weights": train(_linked_frames(stored, scales), settings, key)[None], "spent": np.array(0)}
