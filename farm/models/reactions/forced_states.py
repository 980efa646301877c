"""The states of a network whose slow reactions are forced, and the features that show how far a proposal is.

After the counts, a state has the number from 1 of the proposed reaction or 0, the steps that the proposal has survived,
and how often each forced reaction has fired since the state was last in A.
"""

import numpy as np

from farm.arrays import Array
from farm.kernels import lanes
from farm.kernels.score import IN_A
from farm.models.fit import Forcing, forcing_coordinates
from farm.models.reactions.network import Network
from farm.models.vector import cell, coordinate, lane_loop


class ForcedStates:
    def __init__(self, network: Network, forcing: Forcing) -> None:
        self._length, self._species = forcing.length, len(network.initial)
        self._own = range(self._species, self._species + forcing_coordinates(len(forcing.reactions)))
        rows = [[network.reactions[index].change(name) for name in network.initial] for index in forcing.reactions]
        self._changes = np.vstack([np.zeros(self._species), rows]) / forcing.length
        """Of each count, in one step of each proposal. Row 0 is for no proposal."""

    def from_counts(self, counts: Array) -> Array:
        return np.pad(counts, ((0, 0), (0, len(self._own))))

    def fired(self, states: Array) -> Array:
        """Find which reactions have fired since A, or are over halfway to that, as (state, reaction)."""
        proposed, survived, *fired = states[:, self._own].T
        nearly = (proposed == np.arange(1, len(fired) + 1)[:, None]) & (2 * survived > self._length)
        return np.asarray(nearly | (np.array(fired) > 0)).T

    def features(self, states: Array) -> Array:
        """Compute the counts as if a share of the proposed reaction had fired, and then that share."""
        proposed, survived = states[:, self._species].astype(int), states[:, [self._species + 1]]
        return np.hstack([states[:, : self._species] + self._changes[proposed] * survived, survived / self._length])

    def feature_source(self) -> list[str]:
        """Write an expression for each of the `features` of the current lane."""
        counts = list(map(coordinate, range(self._species)))
        proposed, survived = map(coordinate, self._own[:2])
        for number, i in np.argwhere(self._changes).tolist():
            counts[i] += f" + ({proposed} == {number}.0) * {float(self._changes[number, i])!r} * {survived}"
        # The steps of a proposal that has just ended are not cleared until after the score.
        return [*counts, f"({proposed} > 0.0) * {survived} / {self._length}.0"]

    def clearing_source(self, learned: bool) -> list[str]:
        """Write statements that clear what no reaction can: a past proposal's steps, and in A the firings."""
        proposed, survived, *fired = map(coordinate, self._own)
        lines = [f"{survived} *= {proposed} > 0.0"]
        # Only a learned A leaves out the states just after a firing.
        if learned:
            lines += [f"{count} *= {cell(lanes.ORDER)} != {IN_A!r}" for count in fired]
        return lane_loop(lines)
