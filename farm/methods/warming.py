"""The calibration for a model whose steps are dear. Its walkers go on into the basin run, so it is their equilibration.

No step is thrown away before it has been judged: each round adds to one history, which is cut into eight parts again.
The walkers have settled when those parts pass the tests of `settling`. If the user gives the equilibration, nothing is
tested, and all that is measured is how often the walkers cross.
"""

import dataclasses
import math

import numpy as np

from farm.arrays import Array
from farm.methods.calibration import FIRST_ROUND, PARTS, Calibration, unsettled
from farm.methods.design import Design, Tallies
from farm.methods.settling import Settling
from farm.models.base import Model

_FEWEST, _MANY, _MOST = 8, 64, 256  # walkers
_MOST_STARTS = 16
_CROSSINGS_EACH = 64
"""Walkers that have crossed so often without settling are slow to forget, and so fewer of them go on."""


def warm_walkers(model: Model, design: Design, crossings: float, budget: float | None) -> int:
    """How many walkers to calibrate with, for a run that needs about so many crossings. 0 if they cannot go on."""
    starts = len(model.starts)
    if not model.dear or design.clocked or starts > _MOST_STARTS:
        return 0
    wanted = min(max(min(crossings / 12, _MANY), crossings / 48), _MOST, (budget or math.inf) / 2500)
    # Round numbers fill whole nodes.
    grain = _MANY if wanted >= _MANY else 4
    count = max(design.walkers or int(wanted) // grain * grain, _FEWEST, 4 * starts)
    return math.ceil(count / starts) * starts


def _in_parts(steps: float) -> int:
    return max(1, int(steps) // PARTS) * PARTS


class Warming(Settling):
    def __init__(self, model: Model, design: Design) -> None:
        super().__init__(model, design)
        self.rounds: list[list[int]] = []
        self._history: Tallies = {}
        self._ends = np.zeros(0, np.int64)  # of the parts, in steps
        if design.equilibration is not None:
            # The basin run does the rest of it.
            self.length = _in_parts(design.equilibration * 7 / 8)

    def _in_eighths(self, name: str, since: float = 0.0) -> Array:
        """The mean of a series over eight parts of the history, from some share of it on."""
        lengths, total = np.diff(self._ends, prepend=0), self._ends[-1]
        eighth = np.floor(((self._ends - lengths / 2) / total - since) / (1 - since) * PARTS)
        weights = (eighth[:, None] == np.arange(PARTS)) * lengths[:, None]
        series = self._history[name] / lengths if name == "crossings" else self._history[name]
        return np.asarray(series @ weights / weights.sum(axis=0))

    def _calm(self, name: str, start: float | None = None) -> bool:
        # The first quarter may hold a fast fall from the start, which is over and would pass for a drift.
        recent = self._in_eighths(name, 0.25 if len(self._ends) >= 2 * PARTS else 0.0)
        return not unsettled(self._in_eighths(name), self._group, start, recent=recent)

    def _judge(self, found: Tallies) -> None:
        model, given = self.model, self.design.equilibration
        self.rounds.append([self.walkers, self.length])
        walked = sum(length for _, length in self.rounds)
        self._ends = np.append(self._ends, walked - self.length // PARTS * np.arange(PARTS)[::-1])
        for name in found.keys() & {"mean", "crossings", "coordinates"}:
            before = self._history.get(name, found[name][:, :0])[: self.walkers]
            self._history[name] = np.concatenate([before, found[name]], axis=1)
        count, start = int(self._history["crossings"].sum()), self.design.sign * model.order(model.start[None])[0]
        self._compare_starts(found)
        calm = walked >= FIRST_ROUND and self._calm("mean", start)
        self._relaxed, self._crossed = self._relaxed or walked * calm, count
        if given is None:
            ready = calm and count >= max(4 * _FEWEST, self.walkers) and self._calm("crossings")
        else:
            ready = count >= 2 * _FEWEST
        if ready:
            self.result = self._concluded(walked, count)
            return
        self._give_up_if_lost(found)
        self._give_up_if_hopeless(int(found["crossings"].sum()), float(found["mean"].mean()))
        self.length = max(min(walked, FIRST_ROUND), 2 ** int(math.log2(walked)) // 4)
        self._thin_out(count)

    def _thin_out(self, count: int) -> None:
        half, starts = self.walkers // 2, len(self.model.starts)
        slow = count > _CROSSINGS_EACH * self.design.warm_walkers
        if slow and half >= max(2 * _FEWEST, 4 * starts) and not half % starts and not self.design.walkers:
            self.walkers, self._group, self._arrived = half, self._group[:half], self._arrived[:half]

    def _concluded(self, walked: int, count: int) -> Calibration:
        found = {"crossings": self._history["crossings"], "mean": self._in_eighths("mean")[:, PARTS // 2 :]}
        if "coordinates" in self._history and walked >= FIRST_ROUND:
            rows = np.searchsorted(self._ends, walked * np.arange(1, PARTS + 1) / PARTS)
            found["coordinates"] = self._history["coordinates"][:, rows]
        self.length = walked
        return dataclasses.replace(self._conclude(found), rounds=self.rounds, relaxed=bool(self._relaxed))
