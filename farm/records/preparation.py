"""What a run found out before its first block. It decides the design, and none of it enters an estimate."""

import dataclasses
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from farm.models.fit import Fit
from farm.records.design import Chances, Design


@dataclass(frozen=True)
class Calibration:
    """What the first walkers showed of the basin."""

    decorrelation_steps: Annotated[int, Field(alias="relaxation")]  # about 16 relaxation times of λ
    equilibration: int  # the same for the crossings and the coordinates too
    interval: float  # steps between one walker's crossings
    steps: int  # spent on finding this out
    mean: float  # of λ
    peak: float  # the λ nearest to B that was seen
    cycle: int = 0  # steps in a period
    episode: int = 0  # steps until the deadline
    first: float | None = None  # the first interface and the edge of A, if they were chosen here
    volume: float | None = None  # the mean of a periodic box, and its standard error
    volume_error: float | None = None
    rounds: list[list[int]] = field(default_factory=list)  # the walkers and steps of each, if the walkers go on
    relaxed: bool = True  # whether `decorrelation_steps` was measured, and is not just the time that was spent

    @property
    def too_short_for_a_basin(self) -> bool:
        """Whether the deadline comes before λ has forgotten its start."""
        return 0 < self.episode <= self.decorrelation_steps

    def applied(self, design: Design) -> Design:
        """Put the first interface and the edge of A into a design, if they were chosen here."""
        if self.first is None:
            return design
        return dataclasses.replace(design, interfaces=(self.first, *design.interfaces[1:]), basin=self.first)


@dataclass(frozen=True)
class Picture:
    """What was learned, for the report."""

    names: list[str]
    importance: list[float]  # of each feature, as shares
    shown: list[int]  # the one or two that matter most
    noise: list[float]  # how far a burst's noise moves those
    cells: list[list[float]]  # those features and the learned λ, at some cells
    given: list[list[float]]  # some values of the learned λ, each with the mean of the given one on paths there


@dataclass(frozen=True)
class OrderCheck:
    """What the survey found out about λ, and the learned λ if the run uses one."""

    check: str  # a sentence on what was done to the given λ
    rarity: float = 0.0  # a tenth of the rate may come from one point in so many: see `order_quality.Judgement`
    where: float = 0.0  # the value of sign·λ at which that is so
    gain: float | None = None  # how many times fewer steps a learned λ takes
    rival: float | None = None  # the rate per step that a pilot found with the given λ, if the run does not use it
    fit: Fit | None = None
    picture: Picture | None = None
    calibration: Calibration | None = None  # for the learned λ


@dataclass(frozen=True)
class PilotEstimates:
    """All that planning knows of a system."""

    interfaces: list[float]
    p: list[float]  # the chance of passing each stage
    landscape: list[float]  # U_i, the variance of that chance among the stage's points
    trial_cost: list[float]  # C_i, the mean steps of a trial
    point_cost: float  # R, the steps of the basin run for each point
    flux_variance: float  # relative, per point
    excess: float = 1.0  # the variance measured by families over that predicted
    degrees_of_freedom: Annotated[float, Field(alias="freedom")] = 0.0  # of `excess`; 0 if it is not measured
    p_b_spread: float = 1.0  # the relative error of the product of p
    speed: float = 0.0  # of the interfaces, with a deadline
    # With pruning, the mean of w(w − 1) over the weights w of each stage's trials.
    excess_weight: Annotated[list[float], Field(alias="heaviness")] = field(default_factory=list)
    returning: float = 1.5  # how much more often a fallen trial comes back than a fresh one would get there

    @property
    def may_hide_variance(self) -> bool:
        """Whether much of the variance may be in families too rare for so small a run to show."""
        return self.excess > 2 and self.degrees_of_freedom < 50

    def without_first(self) -> "PilotEstimates":
        """Drop the first interface, so that the basin run's own excursions replace the first stage's trials."""
        p = self.p[0]
        later: dict[str, Any] = {
            name: getattr(self, name)[1:] for name in ("interfaces", "p", "landscape", "trial_cost")
        }
        return dataclasses.replace(
            self, point_cost=self.point_cost / p, flux_variance=p * self.flux_variance + 1 - p, **later
        )

    def merged(self, every: int) -> "PilotEstimates":
        """Keep only every n-th interface, and the last."""
        p, starts = np.array(self.p), range(0, len(self.p), every)
        parts = [slice(start, start + every) for start in starts]
        whole = [float(p[part].prod()) for part in parts]
        return dataclasses.replace(
            self,
            interfaces=[*(self.interfaces[start] for start in starts), self.interfaces[-1]],
            p=whole,
            landscape=[
                self.landscape[start] * (each / p[start]) ** 2 for start, each in zip(starts, whole, strict=True)
            ],
            trial_cost=[float(np.cumprod([1, *p[part][:-1]]) @ self.trial_cost[part]) for part in parts],
        )


@dataclass(frozen=True)
class Plan:
    """The trials and pruning chosen for one method.

    `cost` is steps per point, and `variance` the rate's relative variance times the number of points.
    """

    method: str
    problem: PilotEstimates
    trials: tuple[float, ...]
    cost: float
    variance: float
    pruning: Chances = ()  # the problem is as it would be with this
    passing: float = 1.0  # the share of the calibration's crossings that reach the plan's first interface

    def points_for(self, error: float) -> float:
        return self.variance / error**2

    def error_with(self, steps: float) -> float:
        return float(np.sqrt(self.variance * self.cost / steps)) if steps > 0 else np.inf


@dataclass(frozen=True)
class Speed:
    """What a later plan needs to know of the model."""

    state_bytes: int
    lanes: int
    step_cost: str
    seconds_per_step: float
    ranks: int = 1
