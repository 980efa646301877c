"""Placing the next interface by how far scouts get (after Kratzer, Arnold and Allen).

Scouts are trials that stop only in A or in B. An interface at a quantile of their highest λ is passed by a known share
of trials, so the interfaces come out at equal steps of ln P(λ | λ₀), for integer order parameters too.
"""

import math

import numpy as np

from farm.arrays import Array
from farm.methods.design import Sink, Source, Tallies
from farm.methods.ffs import Stage, slices
from farm.models.base import FAR, Model
from farm.models.broken import check_trials

PASSING = 0.4
"""The share that should pass a stage. Efficiency is flat from about 0.2 up, and more stages cost disk and barriers."""
_NEARLY_THERE = 0.75


def scout(model: Model, out: Sink, first: int, stop: int, stage: Stage, collection: Source) -> Tallies:
    """The stage must lead straight to B."""
    peaks, spent = [], 0
    for _, rows, parents, keys in slices(model, stage, first, stop):
        states = collection.take("state", rows)
        trials = model.fire(states, parents, keys, stage.gate, True)
        check_trials(model, trials, states, parents, keys, lambda _: f"A scout of the pilot, at stage {stage.number},")
        peaks.append(trials.peak)
        spent += int(trials.steps.sum())
        out.append("trial")
    return {"peak": np.concatenate(peaks), "spent": np.array(spent)}


def _tidy(level: float, gap: float) -> float:
    """A short number at or just below `level`."""
    digits = 1 - math.floor(math.log10(gap))
    nearest = round(level, digits)
    return (nearest if nearest <= level else round(nearest - 10.0**-digits, digits)) + 0.0


def next_level(peaks: Array, current: float, last: float, fewest: int, ample: bool) -> float | None:
    """Where the next interface goes, with all values rising towards B. None if too few scouts got anywhere.

    An `ample` run has so many trials that plenty of paths arrive even if its last stage fires few.
    """
    peaks = np.minimum(peaks, last)
    arrived = float(np.mean(peaks == last))
    if arrived >= _NEARLY_THERE:
        lost = peaks[(current < peaks) & (peaks < last)]
        if not ample or len(lost) < fewest:
            return last
        # The long run down into B is nearly certain once the turning back is over, and then needs few trials.
        beyond = float(np.quantile(lost, 0.9, method="higher"))
        return _tidy(beyond, beyond - current) if current > -FAR else beyond
    levels, counts = np.unique(peaks[peaks > current], return_counts=True)
    passing = np.cumsum(counts[::-1])[::-1]
    if not len(levels) or passing[0] < fewest:
        return None
    # Beyond the barrier, shorter stages let the later ones, which are nearly certain, do with few trials.
    wanted = max(PASSING, math.sqrt(arrived)) * len(peaks)
    # With discrete time most scouts from λ₀ may fall straight back; a stage that only counts those gains nothing.
    wanted = min(wanted, max(passing[0] * 0.7, fewest))
    best = float(levels[np.argmin(np.where(passing >= fewest, abs(np.log(passing / wanted)), np.inf))])
    # From the edge of a region there is no distance to go by.
    gap = best - (current if current > -FAR else levels[0])
    tidy = _tidy(best, gap) if gap else best
    return tidy if best < last and tidy > current else best
