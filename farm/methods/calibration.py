"""What is found out about the basin before the basin run. Nothing of it enters an estimate."""

import dataclasses
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from farm.arrays import Array
from farm.methods.design import Design, Tallies
from farm.models.base import FAR, Model

PARTS = 8
"""Of each round of the calibration."""
FIRST_ROUND = 64


@dataclass(frozen=True)
class Calibration:
    relaxation: int  # steps in which λ forgets its past many times over
    equilibration: int  # the same for the crossings and the coordinates too
    interval: float  # steps between one walker's crossings
    steps: int  # spent on finding this out
    mean: float  # of λ
    peak: float  # the λ nearest to B that was seen
    warnings: list[str] = field(default_factory=list)
    cycle: int = 0  # steps in a period
    episode: int = 0  # steps until the deadline
    first: float | None = None  # the first interface and the edge of A, if they were chosen here
    volume: float | None = None  # the mean of a periodic box, and its standard error
    volume_error: float | None = None
    rounds: list[list[int]] = field(default_factory=list)  # the walkers and steps of each, if the walkers go on
    relaxed: bool = True  # whether `relaxation` was measured, and is not just the time that was spent

    @property
    def hurried(self) -> bool:
        """Whether a deadline leaves no time for a basin."""
        return 0 < self.episode <= self.relaxation

    def applied(self, design: Design) -> Design:
        if self.first is None:
            return design
        return dataclasses.replace(design, interfaces=(self.first, *design.interfaces[1:]), basin=self.first)


def disagree(count: Array, total: Array, squares: Array) -> bool:
    """Whether the means of some groups differ by a fifth and beyond chance, given each one's sums of powers 0 to 2."""
    from scipy.special import fdtrc  # `farm status` reads a calibration, and does without SciPy

    used = count > 0
    means, groups, free = total[used] / count[used], used.sum() - 1, count.sum() - used.sum()
    within, between = squares.sum() - total[used] @ means, total[used] @ means - total.sum() ** 2 / count.sum()
    if not (groups and free and means.max() > 1.2 * means.min()):
        return False
    return bool(within <= 0 or fdtrc(groups, free, between / groups / (within / free)) < 1e-4)


def unsettled(
    series: Array, group: Array, start: Array | float | None = None, driven: bool = False, recent: Array | None = None
) -> Array:
    """Whether each quantity of a (walker, part, ...) series still drifts or remembers. A `driven` one may drift.

    The drift is looked for in `recent`, if that is given.
    """
    walkers, recent = len(series), series if recent is None else recent
    centred = series - np.array([series[group == each].mean(axis=0) for each in range(group.max() + 1)])[group]
    with np.errstate(all="ignore"):
        memory = (centred[:, 1:] * centred[:, :-1]).mean(axis=(0, 1)) / (centred**2).mean(axis=(0, 1))
    change = recent[:, PARTS // 2 :].mean(axis=1) - recent[:, : PARTS // 2].mean(axis=1)
    drifts = abs(change.mean(axis=0)) > 4 * change.std(axis=0, ddof=1) / np.sqrt(walkers)
    # A coordinate without noise has no scatter to compare with, and has settled once it has all but stopped.
    travelled = 0.0 if start is None else abs(series.mean(axis=(0, 1)) - start)
    alive = np.ptp(centred if driven else series, axis=(0, 1)) > 1e-4 * travelled + 1e-12 * driven * abs(series).max(
        axis=(0, 1)
    )
    return np.asarray(alive & ((drifts & (not driven)) | (memory > 0.3)))


class Calibrator(ABC):
    """Judges one round of walking after another, until `result` is set. Its attributes say what the next round is."""

    def __init__(self, model: Model, design: Design) -> None:
        self.model, self.design = model, design
        self.walkers = design.warm_walkers or max(model.lanes, 8 if model.costly else 16)
        self.length = FIRST_ROUND
        self.afresh = True  # the walkers begin at the start again
        self.result: Calibration | None = None
        self._steps, self._peak = 0, -np.inf

    def judge(self, found: Tallies) -> None:
        """Take a round's (walker, part) arrays."""
        self._steps += self.length * self.walkers
        self._peak, self.afresh = max(self._peak, float(found["walker_peak"].max())), False
        self._judge({name.removeprefix("walker_"): each for name, each in found.items()})

    @abstractmethod
    def _judge(self, found: Tallies) -> None: ...

    @property
    def _first_name(self) -> str:
        first = self.design.interfaces[0]
        return "the edge of A" if abs(first) >= FAR else f"the first interface, {first:g},"
