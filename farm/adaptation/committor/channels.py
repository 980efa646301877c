"""The channels that climbs have found, and whether the network does them justice.

A fit that is too low in a channel sends no walkers there, and so would never learn better. A run that took it as λ
would lose that channel, with a small error bar. But a climb's own flux says how much weight must be on its way there.
"""

from typing import NamedTuple

import numpy as np

from farm.adaptation.committor.contest import FAMILIES_TO_BELIEVE
from farm.adaptation.committor.ensembles import Ensemble, Outcome
from farm.adaptation.committor.order_quality import Weighted, ranges_of
from farm.models.fit import Fit

_STARVED = 10.0
"""† Times too little weight, from which a run of the usual size comes out low. A sound fit may seem a few times too
low, since the flux of a climb is rough, and paths hurry through some ranges of its guide."""
_SUSPECT = 4.0  # † the same for a first revisit, since a climb most often finds too little
_UNCONFIRMED = 5.0  # times less flux is believed after a revisit without arrivals; after two, it no longer counts
_NEIGHBOURS = 3  # ranges that are averaged, since a discrete guide may leap over one


class Channel(NamedTuple):
    """A climb that got to B, with the frames of its latest ensembles."""

    orders: Ensemble
    outcome: Outcome
    frames: Weighted
    top: float  # the guide's value up to which most of its paths went
    is_revisited: bool = False
    shortfall: float = 1.0  # of the network, once it has `judged` the frames

    @classmethod
    def of(cls, orders: Ensemble, outcome: Outcome, frames: Weighted, last: Weighted) -> "Channel":
        """Make one from its frames, and the `last` frames before its arrivals."""
        values = last.by(orders.guide).frames.order
        ranked = np.argsort(values, kind="stable")
        return cls(orders, outcome, frames, float(values[ranked[np.searchsorted(last.weight[ranked].cumsum(), 0.5)]]))

    def unconfirmed(self, frames: Weighted, total: float) -> "Channel":
        """Take in a revisit without arrivals. The first may have been luck, even with more than the `total` flux."""
        own, factor = self.outcome, min(1, total / self.outcome.flux) / _UNCONFIRMED
        doubted = own._replace(arrivals=factor * own.arrivals, forced=factor * own.forced)
        return self._replace(outcome=doubted, frames=frames)

    def revisited(self, outcome: Outcome, frames: Weighted, last: Weighted) -> "Channel":
        """Take in a revisit that got to B. It is finer than the first climb, whose flux then no longer counts."""
        if self.is_revisited:
            outcome = self.outcome.joined(outcome)
        return Channel.of(self.orders, outcome, frames, last)._replace(is_revisited=True)

    def judged(self, network: Fit) -> "Channel":
        frames = self.frames.judged(network)
        return self._replace(frames=frames, shortfall=self._shortfall_of(frames))

    def _shortfall_of(self, frames: Weighted) -> float:
        """Find how many times too little weight the network expects to go on to B, in the worst range of the guide.

        By Little's law, that weight is the flux times the steps that a path spends in the range.
        """
        values = frames.by(self.orders.guide).frames.order
        edges = ranges_of(values, frames.weight)
        passed = int(np.searchsorted(edges, self.top))
        if passed < _NEIGHBOURS:
            return 1.0
        foreseen = np.bincount(np.searchsorted(edges, values, "right"), frames.weight * frames.committor)[:passed]
        least = np.convolve(foreseen, np.ones(_NEIGHBOURS) / _NEIGHBOURS, "valid").min()
        return float(self.outcome.flux * self.outcome.duration / passed / max(least, 1e-300))

    @property
    def is_starved(self) -> bool:
        return self.shortfall > _STARVED

    def is_lost(self, elsewhere: float) -> bool:
        """Whether revisits have confirmed it, and it is starved beside the shortfall that the network has `elsewhere`.

        A fit that is too low on all ways alike favours none.
        """
        is_confirmed = self.is_revisited and self.outcome.families >= FAMILIES_TO_BELIEVE
        return is_confirmed and self.shortfall > _STARVED * elsewhere

    @property
    def needs_revisit(self) -> bool:
        return self.shortfall > (_STARVED if self.is_revisited else _SUSPECT)
