"""The calibration for a model whose steps may be costly. Its walkers go on, so it is also their equilibration.

No step is thrown away before it has been judged: each round adds to one history, which is cut into eight parts again.
The walkers have settled when those parts pass the tests of `stationary`. If the user gives the equilibration, nothing
is tested, and all that is measured is how often the walkers cross.
"""

import dataclasses
import math

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.adaptation.equilibration.base import not_stationary
from farm.adaptation.equilibration.stationary import EquilibrationDetector
from farm.arrays import Array, Tallies
from farm.models.base import Model
from farm.records import Calibration, Design


def warm_walkers(model: Model, design: Design, crossings: float, budget: float | None) -> int:
    """Count the walkers to calibrate with, for a run that needs about so many crossings. 0 if they will not go on."""
    starts, usual = len(model.starts), tuning.USUAL_WARM_WALKERS
    if (
        not effort_of(model, design).warm_start
        or design.clocked
        or design.from_start
        or starts > tuning.MOST_WARM_STARTS
    ):
        return 0
    few, many = tuning.CROSSINGS_PER_WARM_WALKER
    wanted = max(min(crossings / few, usual), crossings / many)
    wanted = min(wanted, tuning.MOST_WARM_WALKERS, (budget or math.inf) / tuning.STEPS_PER_WARM_WALKER)
    # Round numbers fill whole nodes.
    grain = usual if wanted >= usual else 4
    count = max(design.walkers or int(wanted) // grain * grain, tuning.FEWEST_WARM_WALKERS, 4 * starts)
    return math.ceil(count / starts) * starts


def _in_parts(steps: float) -> int:
    """Round steps down to a length that can be cut into equal parts."""
    return max(1, int(steps) // tuning.PARTS) * tuning.PARTS


class WarmUp(EquilibrationDetector):
    """Lengthens one history by a quarter at a time, until the whole of it is stationary."""

    def __init__(self, model: Model, design: Design, will_learn: bool) -> None:
        super().__init__(model, design, will_learn)
        self.rounds: list[list[int]] = []
        self._history: Tallies = {}
        self._ends = np.zeros(0, np.int64)  # of the parts, in steps
        if design.equilibration is not None:
            # The basin run does the rest of it.
            self.length = _in_parts(design.equilibration * 7 / 8)

    def _in_eighths(self, name: str, since: float = 0.0) -> Array:
        """Take the mean of a series over eight parts of the history, from some share of it on."""
        lengths, total = np.diff(self._ends, prepend=0), self._ends[-1]
        eighth = np.floor(((self._ends - lengths / 2) / total - since) / (1 - since) * tuning.PARTS)
        weights = (eighth[:, None] == np.arange(tuning.PARTS)) * lengths[:, None]
        series = self._history[name] / lengths if name == "crossings" else self._history[name]
        return np.asarray(series @ weights / weights.sum(axis=0))

    def _is_stationary(self, name: str, start: float | None = None) -> bool:
        # The first quarter may hold a fast fall from the start, which is over and would pass for a drift.
        recent = self._in_eighths(name, 0.25 if len(self._ends) >= 2 * tuning.PARTS else 0.0)
        return not not_stationary(self._in_eighths(name), self._group, start, recent=recent)

    def _judge(self, found: Tallies) -> None:
        """Add the round to the history. Conclude if that is stationary, and otherwise walk on."""
        model, given = self.model, self.design.equilibration
        self.rounds.append([self.walkers, self.length])
        walked = sum(length for _, length in self.rounds)
        self._ends = np.append(self._ends, walked - self.length // tuning.PARTS * np.arange(tuning.PARTS)[::-1])
        for name in found.keys() & {"mean", "crossings", "coordinates"}:
            before = self._history.get(name, found[name][:, :0])[: self.walkers]
            self._history[name] = np.concatenate([before, found[name]], axis=1)
        count, start = int(self._history["crossings"].sum()), self.design.sign * model.order(model.start[None])[0]
        self._compare_starts(found)
        stationary = walked >= tuning.FIRST_ROUND and self._is_stationary("mean", start)
        self._crossed = count
        if stationary and not self._relaxed:
            self._relaxed = walked
        if given is None:
            ready = (
                stationary
                and count >= max(4 * tuning.FEWEST_WARM_WALKERS, self.walkers)
                and self._is_stationary("crossings")
            )
        else:
            ready = count >= 2 * tuning.FEWEST_WARM_WALKERS
        if ready or self._has_settled_inside_a(found, self.length):
            self.result = self._conclude_from_history(walked, count)
            return
        self._give_up_if_lost(found)
        self._give_up_if_hopeless(int(found["crossings"].sum()), float(found["mean"].mean()))
        self.length = max(min(walked, tuning.FIRST_ROUND), 2 ** int(math.log2(walked)) // 4)
        self._thin_out(count)

    def _thin_out(self, count: int) -> None:
        """Drop half the walkers if they are slow to forget their start, since each must equilibrate."""
        half, starts = self.walkers // 2, len(self.model.starts)
        slow = count > tuning.SLOW_TO_FORGET * self.design.warm_walkers
        if (
            slow
            and half >= max(2 * tuning.FEWEST_WARM_WALKERS, 4 * starts)
            and not half % starts
            and not self.design.walkers
        ):
            self.walkers, self._group, self._arrived = half, self._group[:half], self._arrived[:half]

    def _conclude_from_history(self, walked: int, count: int) -> Calibration:
        found = {"crossings": self._history["crossings"], "mean": self._in_eighths("mean")[:, tuning.PARTS // 2 :]}
        if "coordinates" in self._history and walked >= tuning.FIRST_ROUND:
            rows = np.searchsorted(self._ends, walked * np.arange(1, tuning.PARTS + 1) / tuning.PARTS)
            found["coordinates"] = self._history["coordinates"][:, rows]
        self.length = walked
        return dataclasses.replace(self._conclude(found), rounds=self.rounds, relaxed=bool(self._relaxed))
