"""Before the basin run: find how long walkers take to forget their start, and how often they cross.

A few walkers run in rounds that double in length, each cut into eight parts. They have settled when, within a round,
neither λ nor the crossing count drifts or stays correlated from one part to the next. That takes a round of about 16
relaxation times, and its length becomes the equilibration. Nothing measured here enters an estimate.
"""

from dataclasses import dataclass, field

import numpy as np

from farm.arrays import Array
from farm.errors import NoPathError
from farm.methods.design import Design, Tallies
from farm.models.base import Model

PARTS = 8
_FIRST_ROUND = 64
_STEPS_WITHOUT_CROSSING = 2**32
_STEPS_FOR_COORDINATES = 2**25


@dataclass(frozen=True)
class Calibration:
    relaxation: int  # steps in which λ forgets its past many times over
    equilibration: int  # the same for the crossings and the coordinates too
    interval: float  # steps between one walker's crossings
    steps: int  # spent on finding this out
    mean: float  # of λ
    peak: float  # the λ nearest to B that was seen
    warnings: list[str] = field(default_factory=list)


def unsettled(series: Array, start: Array | float | None = None) -> Array:
    """Whether each quantity of a (walker, part, ...) series still drifts or remembers."""
    walkers = len(series)
    centred = series - series.mean(axis=0)
    with np.errstate(all="ignore"):
        memory = (centred[:, 1:] * centred[:, :-1]).mean(axis=(0, 1)) / (centred**2).mean(axis=(0, 1))
    change = series[:, PARTS // 2 :].mean(axis=1) - series[:, : PARTS // 2].mean(axis=1)
    drifts = abs(change.mean(axis=0)) > 4 * change.std(axis=0, ddof=1) / np.sqrt(walkers)
    # A coordinate without noise has no scatter to compare with, and has settled once it has all but stopped.
    travelled = 0.0 if start is None else abs(series.mean(axis=(0, 1)) - start)
    alive = np.ptp(series, axis=(0, 1)) > 1e-4 * travelled
    return np.asarray(alive & (drifts | (memory > 0.3)))


class Calibrator:
    """Judges one round after another, until `result` is set."""

    def __init__(self, model: Model, design: Design) -> None:
        self.model, self.design = model, design
        self.walkers = max(model.lanes, 8 if model.costly else 16)
        self.length = _FIRST_ROUND
        self.result: Calibration | None = None
        self._steps, self._peak = 0, -np.inf
        self._relaxed = self._settled = self._all_settled = 0
        self._slow: list[int] = []

    def judge(self, found: Tallies) -> None:
        """Take a round's (walker, part) arrays of crossings, mean and peak λ, and coordinates."""
        crossings, length = found["walker_crossings"], self.length
        self._steps += length * self.walkers
        self._peak = max(self._peak, float(found["walker_peak"].max()))
        count = int(crossings.sum())
        start = self.design.states.score(self.model, self.model.start[None])[0]
        calm = not unsettled(found["walker_mean"], start)
        self._relaxed = self._relaxed or length * calm
        if calm and count >= 4 * self.walkers and not unsettled(crossings.astype(float)):
            self._settled = self._settled or length
            if not self._all_settled:
                coordinates = found.get("walker_coordinates")
                self._slow = (
                    [] if coordinates is None else np.flatnonzero(unsettled(coordinates, self.model.start)).tolist()
                )
                self._all_settled = length * (not self._slow)
        given = self.design.equilibration
        if given is not None:
            ready = self._steps >= min(given, 2 * self._settled or given) * self.walkers
        else:
            ready = bool(self._all_settled or (self._settled and self._steps > _STEPS_FOR_COORDINATES))
        if ready and count >= (16 if self.model.lanes > 1 else 4) * self.walkers:
            self.result = self._conclude(length * self.walkers / count, float(found["walker_mean"].mean()))
        else:
            self._give_up_if_hopeless(count, float(found["walker_mean"].mean()))
            self.length *= 2

    def _conclude(self, interval: float, mean: float) -> Calibration:
        equilibration = self._all_settled or self._settled or self.length
        warnings = []
        if self._slow and self.design.equilibration is None:
            warnings.append(
                f"Coordinate {', '.join(map(str, self._slow[:8]))} of the state had not settled after "
                f"{self._steps // self.walkers:,} steps in the basin. If it affects the event, set `equilibration` to "
                "more steps than it needs; if it only counts or drifts freely, no harm is done."
            )
        sign = self.design.sign
        relaxation = self._relaxed or equilibration
        return Calibration(relaxation, equilibration, interval, self._steps, sign * mean, sign * self._peak, warnings)

    def _give_up_if_hopeless(self, count: int, mean: float) -> None:
        design = self.design
        limit = design.max_basin_steps
        if limit is None:
            patience = self._relaxed * self.walkers * (4096 if self.model.lanes > 1 else 512)
            limit = _STEPS_WITHOUT_CROSSING if count or not patience else patience
        if self._steps < limit:
            return
        first, seen = design.interfaces[0], f"λ averaged {design.sign * mean:.4g}"
        if self._peak < design.sign * first:
            cause = (
                f"No walker reached the first interface, {first:g}, in {self._steps:,} steps: {seen} and got no "
                f"further than {design.sign * self._peak:.4g}. Put the first interface between those two"
            )
        elif count < 4 * self.walkers and mean >= design.sign * design.basin:
            cause = (
                f"The walkers left A and hardly came back to cross the first interface, {first:g}, again: after "
                f"{self._steps:,} steps {seen}. Put the edge of A beyond that, so that A holds the whole basin"
            )
        elif count < 16 * self.walkers:
            cause = (
                f"The first interface, {first:g}, was crossed only {count} times in the last "
                f"{self.length * self.walkers:,} steps, while {seen}. Move it nearer to that"
            )
        else:
            cause = (
                f"The basin run had not settled after {self._steps:,} steps, so there may be no steady rate. If there "
                "is one, set `equilibration` yourself"
            )
        raise NoPathError(f"{cause}, or raise `max_basin_steps`.")
