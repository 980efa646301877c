"""Climbs out of the basin, one each way along each of its directions.

Cells cover only a few directions, and favour those in which they have already spread. So a channel that leads along
another could go unseen. A climb costs little however many directions there are, and one that gets to B leaves a trail
on which cells are founded.
"""

import numpy as np

from farm.adaptation.committor.bursts import ALIVE, ARRIVED
from farm.adaptation.committor.geometry import rounded
from farm.arrays import Array

_LEADERS = 3  # of each climb
_PATIENCE = 2  # rounds without progress
_MOST_ROUNDS = 60
_PROGRESS = 0.2  # in units of the basin's width


class Climbs:
    """Greedy searches outwards, in units of the basin's width. Each keeps to the cone around its own direction."""

    def __init__(self, points: Array, rows: Array) -> None:
        self._records, self._stalled = np.zeros(2 * points.shape[1]), np.zeros(2 * points.shape[1], np.int64)
        self._parents: dict[int, int] = {}
        self.trails: set[int] = set()
        self.exits: list[int] = []  # the ends of the trails
        self._rounds = 0
        self._choose_leaders(points, rows)

    def _choose_leaders(self, points: Array, rows: Array) -> None:
        """Pick the points farthest out in each cone to go on from, and give up the climbs that have stalled."""
        cones, radius = np.hstack([points, -points]).argmax(axis=1), np.linalg.norm(points, axis=1).astype(np.float32)
        best = []
        for cone in np.flatnonzero(self._stalled < _PATIENCE):
            inside = np.flatnonzero(cones == cone)
            inside = inside[np.argsort(-radius[inside], kind="stable")[:_LEADERS]]
            if len(inside) and radius[inside[0]] > self._records[cone] + _PROGRESS:
                self._records[cone], self._stalled[cone] = radius[inside[0]], 0
            else:
                self._stalled[cone] += 1
            if self._stalled[cone] < _PATIENCE:
                best += inside.tolist()
        self.leaders, self._cones = rows[best], cones[best]

    def take(self, points: Array, fates: Array, rows: Array) -> None:
        """Take the ends of equally many bursts from each leader: note the trails that reached B, and pick leaders."""
        leader = np.arange(len(rows)) // (len(rows) // len(self.leaders))
        self._parents.update(zip(rows.tolist(), self.leaders[leader].tolist(), strict=True))
        for arrived in np.unique(leader[fates == ARRIVED]):
            self._stalled[self._cones[arrived]], row = _PATIENCE, int(self.leaders[arrived])
            self.exits.append(row)
            while row in self._parents:
                self.trails.add(row)
                row = self._parents[row]
        self._rounds += 1
        if self._rounds >= _MOST_ROUNDS:
            self._stalled += _PATIENCE
        self._choose_leaders(points[fates == ALIVE], rows[fates == ALIVE])


def principal(points: Array) -> Array:
    """Find the principal axes of the points, as columns. The last is the direction in which they lie farthest out."""
    turn = np.linalg.eigh(points.T @ points)[1]
    turn *= np.sign(turn[abs(turn).argmax(axis=0), np.arange(turn.shape[1])])
    return rounded(turn)
