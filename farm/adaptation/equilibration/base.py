"""What the calibrators share: their rounds of walking, and the test of whether a series is stationary."""

from abc import ABC, abstractmethod

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.arrays import Array, Tallies
from farm.kernels.score import FAR
from farm.models.base import Model
from farm.notices import Notice
from farm.records.design import Design
from farm.records.preparation import Calibration


def not_stationary(
    series: Array, group: Array, start: Array | float | None = None, driven: bool = False, recent: Array | None = None
) -> Array:
    """Test whether each quantity of a (walker, part, ...) series still drifts, or is correlated from part to part.

    Walkers of one `group` began alike, at the value `start`. A `driven` system may drift. The drift is looked for in
    `recent`, if that is given.
    """
    walkers, recent, half = len(series), series if recent is None else recent, tuning.PARTS // 2
    centred = series - np.array([series[group == each].mean(axis=0) for each in range(group.max() + 1)])[group]
    with np.errstate(all="ignore"):
        memory = (centred[:, 1:] * centred[:, :-1]).mean(axis=(0, 1)) / (centred**2).mean(axis=(0, 1))
    # A coordinate without noise has no scatter to compare with, and has settled once it has all but stopped.
    least_range = 0.0 if start is None else tuning.STOPPED * abs(series.mean(axis=(0, 1)) - start)
    if driven:
        rounding = 1e-12 * abs(series).max(axis=(0, 1))
        return np.asarray((np.ptp(centred, axis=(0, 1)) > least_range + rounding) & (memory > tuning.MEMORY))
    change = recent[:, half:].mean(axis=1) - recent[:, :half].mean(axis=1)
    drifts = abs(change.mean(axis=0)) > tuning.DRIFT_ERRORS * change.std(axis=0, ddof=1) / np.sqrt(walkers)
    return np.asarray((np.ptp(series, axis=(0, 1)) > least_range) & (drifts | (memory > tuning.MEMORY)))


class Calibrator(ABC):
    """Judges one round of walking after another, until `result` is set. Its attributes say what the next round is."""

    def __init__(self, model: Model, design: Design) -> None:
        self.model, self.design, self.effort = model, design, effort_of(model, design)
        self.walkers = design.warm_walkers or max(model.lanes, self.effort.fewest_walkers)
        self.length = tuning.FIRST_ROUND
        self.afresh = True  # the walkers begin at the start again
        self.result: Calibration | None = None
        self.warnings: list[Notice] = []
        self._steps, self._peak = 0, -np.inf

    def judge(self, found: Tallies) -> None:
        """Take a round's (walker, part) arrays."""
        self._steps += self.length * self.walkers
        self._peak, self.afresh = max(self._peak, float(found["walker_peak"].max())), False
        self._judge({name.removeprefix("walker_"): each for name, each in found.items()})

    @abstractmethod
    def _judge(self, found: Tallies) -> None:
        """Set `result` from a round's arrays, or else the size of the next round."""

    @property
    def _first_name(self) -> str:
        """The first interface, as a message names it."""
        first = self.design.interfaces[0]
        return "the edge of A" if abs(first) >= FAR else f"the first interface, {first:g},"
