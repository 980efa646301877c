"""What a method is: a loop that asks for trials, an estimator, and formulas for its cost and variance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlog1py

from farm.arrays import Array, RowReader, Tallies
from farm.kernels.score import WalkerBounds
from farm.methods.common.flux import FluxTally
from farm.methods.common.resampling import Roots
from farm.methods.common.summary import FamilyWeights
from farm.methods.common.tally import Tally
from farm.records import Design, Portion, Unit


class TrialOrigin(NamedTuple):
    """Where the trials of a unit begin. Every task gets it."""

    design: Design
    unit: Unit
    families: int  # per block
    roots: Roots
    portions: tuple[Portion, ...] = ()  # one for each stage, if the method `takes_portions`


class Job(NamedTuple):
    """Work that a method asks for. Any part of it is done by `task(model, out, first, stop)`."""

    label: str  # of its progress bar
    size: int  # trials or roots
    task: Callable[..., Tallies]
    steps: float  # a guess at the steps of each
    stage: int | None = None  # None if it goes through all stages


Loop = Generator[Job, RowReader, None]
"""A method's loop yields each Job, and gets back the points that it reached. Its counts are then in the tally."""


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

    takes_portions = False
    """Whether each stage fires the `TrialOrigin.portions`. A run can then be steered stage by stage."""

    trial_digits = 2
    """The significant digits of a planned k."""

    most_trials = math.inf
    """The largest k that it can fire."""

    variant = ""
    """Its name as a variant of forward flux sampling, for a paper."""

    legend = ""
    """What a reader of the table of stages should know about it."""

    def walker_bounds(self, design: Design) -> WalkerBounds:
        """Say which levels the basin walkers watch for."""
        return design.walker_bounds

    @abstractmethod
    def workload(self, design: Design, unit: Unit) -> list[tuple[str, str, int]]:
        """List the label, unit and amount of each job that `sample` plans."""

    @abstractmethod
    def sample(self, origin: TrialOrigin, crossings: RowReader, tally: Tally, steps: float) -> Loop:
        """Go from the basin run's `crossings`, which came about `steps` apart, to B. A stage can have one job."""

    @abstractmethod
    def amounts(self, origin: TrialOrigin, basin: FluxTally, tally: Tally, roots: RowReader) -> FamilyWeights:
        """Estimate each family's part of the crossings that pass each stage: see `common.summary`.

        `roots` has what the tasks wrote about each root.
        """

    def outcomes(self, origin: TrialOrigin, basin: FluxTally, tally: Tally, roots: RowReader) -> Array:
        """Sum the weight that arrived with each outcome, as (block, family, column), in any unit within a block."""
        return tally.by_outcome

    @abstractmethod
    def reach(self, p: Array, k: Array, points: Array | float) -> Array:
        """Predict how often each stage fires its k trials, per point at λ₀."""

    @abstractmethod
    def variances(self, p: Array, k: Array, landscape: Array, points: Array, choice: str, weighting: str) -> Array:
        """Predict what each stage adds to the relative variance V."""

    def pruning_variances(self, p: Array, k: Array, landscape: Array, excess_weight: Array) -> Array:
        """Predict what pruning adds to V, if the weights w of a stage's trials have this mean of w(w − 1)."""
        return np.asarray(excess_weight / p / p / (k * self.reach(p, k, np.inf)))

    def trials_for(self, fired: Array, p: Array) -> Array:
        """Find a k for each stage that fires about so many trials per point at λ₀: the planner's first guess."""
        return fired

    def realised(self, k: Array, points: Array) -> Array:
        """Round k to what a block of so many points really fires."""
        return k

    def stored(self, p: Array, k: Array) -> Array:
        """Predict the points that a stage stores, each time that it fires its k trials."""
        return np.asarray(p * k)

    def job_stage(self, stage: int) -> int | None:
        """Give the `Job.stage` of the job that fires a stage's trials, which says where they are stored."""
        return stage

    def successes_per_point(self, successes: Array) -> Array:
        """Count the successes that each stored point stands for, given all the `successes` of its parent."""
        return np.ones_like(successes)

    def pass_back(self, total: Array, squares: Array, successes: Array, certain: bool) -> tuple[Array, Array]:
        """Turn sums over the stored children of each point into sums over all its successes.

        `total` and `squares` sum the children's committors, which are all exactly 1 if `certain`.
        """
        return total, squares

    def fewest_trials(self, k: Sequence[float]) -> float:
        """Count the trials per point at λ₀ that are fired however few succeed, to foresee the disk."""
        return math.fsum(k)

    def largest_growth(self, k: Sequence[float]) -> float:
        """Bound the factor by which successes can multiply the trials of a later stage."""
        return 1.0

    def varied_trials(self, k: Array, stage: int, factors: Array) -> Array:
        """Make a row of k for each factor, in which only this stage fires so many times more trials."""
        candidates = np.tile(k, (len(factors), 1))
        candidates[:, stage] *= factors
        return candidates

    def compounded(self, variance: float, points: float) -> float:
        """Correct the sum of the stages' variances for small blocks, in which they multiply."""
        return float(points * np.expm1(variance / points))

    def waiting(self, longest: Array) -> float:
        """Count the steps for which workers wait on the last task, given those of the `longest` trial of each stage."""
        return float(longest.sum())

    def why_none_passed(self, stage: int, fired: int) -> str | None:
        """Give the remedy, if so few trials were `fired` at a stage that it is no wonder that none passed."""
        return "That is very few: raise `points` or `trials`." if fired < 20 else None

    def how_paths_go_on(self, design: Design) -> str | None:
        """Write any sentence that a paper needs on what becomes of the successes."""
        return None

    def acceptance(self, p: Array, k: Array) -> Array:
        """Predict θ_i, the share of paths accepted at each stage. It is NaN for a method that rejects none."""
        return np.full(p.shape, np.nan)


def shifted(values: Array, first: float) -> Array:
    """Give each stage the value of the one before it, and the first stage the value `first`."""
    return np.concatenate([np.full_like(values[..., :1], first), values[..., :-1]], axis=-1)


def log_all_fail(p: Array, k: Array) -> Array:
    """Compute ln of the chance that k trials all fail, a fractional k being rounded at random."""
    return np.asarray(xlog1py(np.floor(k), -p) + np.log1p(-(k % 1) * p))


def pair_factor(k: Array) -> Array:
    """Compute the mean of m(m − 1)/k², where m is k rounded at random. It is 1 − 1/k for a whole k."""
    whole = np.floor(k)
    return np.asarray(whole / k * (2 * k - whole - 1) / k)


def point_variance(p: Array, k: Array, landscape: Any) -> Array:
    """Compute the relative variance of the number of successes from one point."""
    return np.asarray((1 - p) / (p * k) + landscape / p / p * pair_factor(k) + (k % 1) / k * (1 - k % 1) / k)


def reach_from(onward: Array) -> Array:
    """Count how often each stage is reached per point at λ₀, if each passes on `onward` times what it gets."""
    return np.cumprod(shifted(onward, 1.0), axis=-1)
