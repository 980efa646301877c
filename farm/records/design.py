"""What the blocks of a run are to do, with nothing left to choose."""

import dataclasses
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.kernels.score import FAR, Thresholds, TrialBounds, WalkerBounds
from farm.models.fit import Fit

Chances = tuple[tuple[float, ...], ...]
"""For each stage, the chance that a trial is killed at each earlier interface, going down."""


@dataclass(frozen=True)
class Design:
    """The settings of some blocks. See the workflow keys of the same names."""

    seed: int
    method: str
    interfaces: tuple[float, ...]
    basin: float
    trials: tuple[float, ...]
    max_steps: int | None = None
    walkers: int | None = None
    equilibration: int | None = None
    window: int | None = None
    max_basin_steps: int | None = None
    stride: int = 1
    choice: str = "even"
    weighting: str = "weighted"
    keep: str = "points"
    deadline: float | None = None
    times: tuple[float, ...] = ()
    period: float | None = None
    products: tuple[str, ...] = ()  # their names, if the model gives any
    region_a: bool = False
    time_step: float | None = None  # with a deadline or a period, if all steps take as long
    learned: bool = False  # the interfaces are values of a learned λ
    speed: float = 0.0  # of the interfaces: see `Thresholds`
    prune: Literal["auto"] | float | Chances = 0.0  # as asked for: "auto", one chance, or a list of them for each stage
    pruning: Chances = ()  # as run
    step_cost: str = "auto"
    first_kernels: bool = False  # the first release began these blocks: see `Model.with_first_kernels`
    warm_walkers: int = 0  # of a calibration whose walkers go on into the basin run

    @property
    def stages(self) -> int:
        return len(self.interfaces) - 1

    @property
    def sign(self) -> float:
        return 1.0 if self.interfaces[-1] > self.interfaces[0] else -1.0

    @property
    def clocked(self) -> bool:
        return bool(self.deadline or self.period)

    @property
    def steady(self) -> bool:
        """Whether the first points come from a steady flux out of A, and not from episodes that begin at the start."""
        return not self.deadline

    @property
    def region_b(self) -> bool:
        return abs(self.interfaces[-1]) >= FAR

    @property
    def without_a(self) -> bool:
        """Whether only the deadline ends a trial that fails."""
        return abs(self.basin) >= FAR and not self.region_a

    @property
    def thresholds(self) -> Thresholds:
        scored = self.clocked or self.region_a or self.region_b
        return Thresholds(self.sign, self.basin, self.interfaces[-1], scored, self.deadline, self.speed)

    def trial_bounds(self, stage: int) -> TrialBounds:
        return self.thresholds.trial_bounds(self.interfaces[stage + 1], self.max_steps)

    @property
    def walker_bounds(self) -> WalkerBounds:
        """What a basin walker watches for when trials follow: the first interface, and B."""
        return self.thresholds.walker_bounds((self.interfaces[0], self.interfaces[-1]))


class Unit(NamedTuple):
    """Consecutive blocks of one size that go through their stages together, so that tiny blocks can share tasks.

    A unit numbers its walkers, families, points and trials straight through, block after block. No result depends on
    how blocks are grouped.
    """

    first: int
    blocks: int
    points: int

    @property
    def numbers(self) -> Array:
        return np.arange(self.first, self.first + self.blocks)


@dataclass(frozen=True)
class Schedule:
    """The basin run of one block. It depends on the settings and the calibration, never on the workers."""

    walkers: int
    equilibration: tuple[int, ...]  # the steps of each window that is thrown away
    planned: int  # windows
    window: int  # steps of a planned window
    extra: int  # steps of a window that is added
    segments: int  # families per walker
    needed: int  # crossings
    interval: float  # the expected steps between a walker's crossings
    starts: int = 1
    walkers_per_family: int = 1
    one_step_episodes: bool = False  # an episode ends after its first step, and trials do all the rest
    inherited: int = 0  # if the walkers are the calibration's, the steps that each took there

    @property
    def families(self) -> int:
        return self.walkers // self.walkers_per_family * self.segments

    def family(self, segment: int, walker: Array) -> Array:
        """Number the family that each of these walkers belongs to during one segment of the basin run."""
        per_segment = self.walkers // self.walkers_per_family
        return np.asarray(segment * self.walkers // self.walkers_per_family + walker % per_segment)

    def steps(self, window: int) -> int:
        return self.window if window < self.planned else self.extra

    def segment(self, window: int) -> int:
        return min(window * self.segments // self.planned, self.segments - 1)


@dataclass(frozen=True)
class BlockGroup:
    """Consecutive blocks that were added together, with all that decides their work.

    It is recorded before they begin, so they finish as they began, whatever a later version would choose.
    """

    first: int  # the group ends where the next begins
    design: Design
    schedule: Schedule | None  # None in a store of an earlier format, until it is resumed


def learned_design(design: Design, fit: Fit) -> Design:
    """Turn a design into one for a learned λ. Only its first and last interface are placed."""
    first = fit.cut if fit.cut < FAR else -FAR
    changes: dict[str, Any] = {"interfaces": (first, FAR), "basin": -FAR, "trials": design.trials[:1]}
    return dataclasses.replace(design, region_a=not design.without_a, learned=True, **changes)
