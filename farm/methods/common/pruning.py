"""Cutting short, without bias, the trials that are on their way back to A.

A trial that falls below an earlier interface is killed with some chance, and one that is spared counts for those that
were not. One random number, from a stream of its own, says beforehand how far each trial may fall. So a trial's course
is what it would have been, and it can be replayed like any other.

A success that weighs w goes on as w points of weight 1, with w rounded at random. So no later stage needs weights.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.kernels import streams
from farm.kernels.buffers import FAILURE, Trials
from farm.kernels.native import kernel
from farm.records import Chances, Design

HEAVIEST = 16
"""A trial that weighs this much is left alone. Rare successes of any weight would make the error bar too small."""
HEAVIEST_BY_ROULETTE = 64
"""The same with a deadline and no A. Only more roulette can end a trial there before its time is up."""
_FATE, _ROUNDING, _COPIES = 2**62 + 3, 2**62 + 4, 2**62 + 5
"""Children of a trial's key."""


def chances_for(prune: float | Sequence[Sequence[float]], stages: int) -> Chances:
    """Expand one chance for every earlier interface, or a list for each stage, into a design's `pruning`."""
    if isinstance(prune, Sequence):
        return tuple(map(tuple, prune)) if any(map(any, prune)) else ()
    # The limit keeps a design with thousands of stages small.
    return tuple((prune,) * min(stage, 100) for stage in range(stages)) if prune else ()


def heaviest_in(design: Design) -> int:
    return HEAVIEST_BY_ROULETTE if design.roulette else HEAVIEST


def weights_from(chances: Sequence[float], heaviest: float = HEAVIEST) -> Array:
    """Compute the weight of a trial that has been spared at 1, 2, … interfaces with these chances of a kill."""
    with np.errstate(over="ignore"):
        return np.asarray(np.minimum(np.cumprod(1 / (1 - np.array(chances, float))), heaviest))


@kernel
def _floors(keys: Array, levels: Array, weights: Array) -> Array:
    """Draw, from each trial's key, the level at which it is killed if it falls that far."""
    floors = np.empty(len(keys))
    for trial in range(len(keys)):
        fate, passed = streams.uniform(streams.child(keys[trial], _FATE)), 0
        for weight in weights[1:]:
            passed += fate * weight < 1
        floors[trial] = levels[passed]
    return floors


@kernel
def _copies(keys: Array, outcome: Array, lowest: Array, levels: Array, weights: Array) -> Array:
    """Count the trials that each stands for: its weight rounded at random, or 0 if it failed."""
    copies = np.empty(len(keys), np.uint8)
    for trial in range(len(keys)):
        passed = 0
        for level in levels[:-1]:
            passed += lowest[trial] < level
        rounding = streams.uniform(streams.child(keys[trial], _ROUNDING))
        copies[trial] = int(weights[passed] + rounding) * (outcome[trial] != FAILURE)
    return copies


class Pruning(NamedTuple):
    """Where the trials of one stage are killed, and what those that are spared weigh."""

    levels: Array  # the scores at which trials are killed, going down, and then the edge of A
    weights: Array  # of a trial that has been spared at none of them, one, and so on

    @classmethod
    def of(cls, design: Design, stage: int) -> "Pruning | None":
        chances, basin = design.pruning[stage] if design.pruning else (), design.sign * design.basin
        levels = design.sign * np.array(design.interfaces[:stage][::-1][: len(chances)])
        weights = np.append(1.0, weights_from(chances[: np.count_nonzero(levels > basin)], heaviest_in(design)))
        rises = np.flatnonzero(np.diff(weights))
        return cls(np.append(levels[rises], basin), np.append(1.0, weights[rises + 1])) if len(rises) else None

    def floors(self, keys: Array) -> Array:
        """The score below which each trial ends."""
        return _floors(keys, self.levels, self.weights)

    def copies(self, keys: Array, trials: Trials) -> Array:
        """The trials that each success or undecided one stands for."""
        return _copies(keys, trials.outcome, trials.lowest, self.levels, self.weights)


def own_keys(keys: Array) -> Array:
    """Give each point a key of its own, from the keys of their trials. The copies of a point lie side by side."""
    place = np.arange(len(keys))
    copy = place - np.maximum.accumulate(place * np.append(True, keys[1:] != keys[:-1])[: len(keys)])
    if not len(later := np.flatnonzero(copy)):
        return keys
    found = np.array(keys)
    found[later] = streams.children(streams.children(keys[later], _COPIES), copy[later])
    return found
