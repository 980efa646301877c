"""What a method is: a loop that asks for trials, an estimator, and formulas for its cost and variance."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlog1py

from farm.arrays import Array
from farm.methods.basin import Basin
from farm.methods.design import Design, Source, Tallies, Unit
from farm.methods.selection import Roots
from farm.methods.tally import Tally
from farm.models.base import Course


class Origin(NamedTuple):
    """Where the trials of a unit begin. Every task gets it."""

    design: Design
    unit: Unit
    families: int  # per block
    roots: Roots


class Job(NamedTuple):
    """Work that a method asks for. Any part of it is done by `task(model, out, first, stop)`."""

    label: str  # of its progress bar
    size: int  # trials or roots
    task: Callable[..., Tallies]
    steps: float  # a guess at the steps of each
    stage: int | None = None  # None if it goes through all stages


Loop = Generator[Job, Source, None]
"""A method's loop yields each Job, and gets back the points that it reached. Its counts are then in the tally."""


class Amounts(NamedTuple):
    """A method's estimate, as (stage, block, family). `summary` explains amounts."""

    amounts: Array
    arrivals: Array  # each family's own part of the crossings that pass the stage
    overrides: Mapping[str, Array] = {}  # columns of the summary that are not the tally's plain counts

    def starting(self, basin: Basin) -> Array:
        """(stage, block): the crossings that get as far as the start of each stage."""
        return np.asarray(np.concatenate([basin.reached[None, ..., 0], self.arrivals[:-1]]).sum(axis=-1))


class Method(ABC):
    """One way to find the probability that a crossing of the first interface goes on to B.

    In the formulas, `p` is each stage's probability, `k` its trials, `landscape` its U_i and `points` is N₀.
    """

    name: str  # as users write it
    title: str
    short_title: str
    other_names: tuple[str, ...] = ()

    walk_label = "basin run"
    fires_trials = True
    """If not, the basin run is all that there is, and no point is stored."""

    grows_trees = False
    """Whether each root goes through all stages alone, in one task. If not, a stage is finished before the next."""

    follows_one = False
    """Whether one success from each point goes on, and stands for them all."""

    multiplies = False
    """Whether a stage's k multiplies the trials of all later stages."""

    def course(self, design: Design) -> Course:
        """What the basin walkers watch for."""
        return design.course

    @abstractmethod
    def workload(self, design: Design, unit: Unit) -> list[tuple[str, str, int]]:
        """The label, unit and amount of each job that `sample` plans."""

    @abstractmethod
    def sample(self, origin: Origin, crossings: Source, tally: Tally, steps: float) -> Loop:
        """Go from the basin run's `crossings`, which came about `steps` apart, to B."""

    @abstractmethod
    def amounts(self, origin: Origin, basin: Basin, tally: Tally, roots: Source) -> Amounts:
        """Turn a finished unit's counts into amounts. `roots` has what the tasks wrote about each root."""

    def outcomes(self, origin: Origin, basin: Basin, tally: Tally, roots: Source) -> Array:
        """(block, family, column): the weight that arrived with each outcome, in any unit within a block."""
        return tally.by_outcome

    @abstractmethod
    def reach(self, p: Array, k: Array, points: Array | float) -> Array:
        """How often each stage fires its k trials, per point at λ₀."""

    @abstractmethod
    def variances(self, p: Array, k: Array, landscape: Array, points: Array, choice: str, weighting: str) -> Array:
        """What each stage adds to the relative variance V."""

    def pruning_variances(self, p: Array, k: Array, landscape: Array, heaviness: Array) -> Array:
        """What pruning adds to those, if the weights w of a stage's trials have this mean of w(w − 1)."""
        return np.asarray(heaviness / p / p / (k * self.reach(p, k, np.inf)))

    def trials_for(self, fired: Array, p: Array) -> Array:
        """A k for each stage that fires about so many trials per point at λ₀: the planner's first guess."""
        return fired

    def realised(self, k: Array, points: Array) -> Array:
        """The k that a block of so many points really has."""
        return k

    def stored(self, p: Array, k: Array) -> Array:
        """The points that a stage stores, each time that it fires its k trials."""
        return np.asarray(p * k)

    def acceptance(self, p: Array, k: Array) -> Array:
        """θ_i, for a method that accepts or rejects paths."""
        return np.full(p.shape, np.nan)


def shifted(values: Array, first: float) -> Array:
    """Each stage gets the value of the one before it."""
    return np.concatenate([np.full_like(values[..., :1], first), values[..., :-1]], axis=-1)


def log_all_fail(p: Array, k: Array) -> Array:
    """ln of the chance that k trials all fail, a fractional k being rounded at random."""
    return np.asarray(xlog1py(np.floor(k), -p) + np.log1p(-(k % 1) * p))


def pair_factor(k: Array) -> Array:
    """The mean of m(m − 1)/k², where m is k rounded at random. It is 1 − 1/k for a whole k."""
    whole = np.floor(k)
    return np.asarray(whole / k * (2 * k - whole - 1) / k)


def point_variance(p: Array, k: Array, landscape: Any) -> Array:
    """The relative variance of the number of successes from one point."""
    return np.asarray((1 - p) / (p * k) + landscape / p / p * pair_factor(k) + (k % 1) / k * (1 - k % 1) / k)


def reach_from(onward: Array) -> Array:
    """How often each stage is reached per point at λ₀, if each passes on `onward` times what it gets."""
    return np.cumprod(shifted(onward, 1.0), axis=-1)
