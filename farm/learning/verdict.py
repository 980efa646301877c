"""What a run keeps of its survey: the fit, if it uses one, and what was found out. It is all plain data."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from farm.methods.calibration import Calibration
from farm.methods.design import Design
from farm.models.base import FAR
from farm.models.fit import Fit

CEILING = 1.05
"""A learned λ is ln(q/(1.05 − q)) for the committor q: its logit, but finite in B."""
HARMLESS_RARITY = 400
"""Below this, a run that is too small shows it by its few families."""
_POINTS_PER_RARE_ONE = 0.5
"""A run that large sees a few of the points that carry a quarter of the rate, so its families show them."""
HOPELESS_RARITY, _POINTS_IF_HOPELESS = 25_000, 20
"""Points that rare lie in a channel of their own. One must be seen many times before a family gets through from it."""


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
class Verdict:
    check: str  # a sentence on what was done to the given λ
    rarity: float = 0.0  # of the λ that the run uses: see `Judgement`
    where: float = 0.0
    gain: float | None = None
    rival: float | None = None  # the rate per step that a pilot found with the given λ, if the run does not use it
    fit: Fit | None = None
    picture: Picture | None = None
    calibration: Calibration | None = None  # for the learned λ

    @property
    def points_needed(self) -> float:
        return self.rarity * (_POINTS_IF_HOPELESS if self.rarity > HOPELESS_RARITY else _POINTS_PER_RARE_ONE)

    @classmethod
    def recorded(cls, values: dict[str, Any]) -> "Verdict":
        kinds = {"fit": Fit, "picture": Picture, "calibration": Calibration}
        return cls(**values | {name: kind(**values[name]) for name, kind in kinds.items() if values[name]})


def learned_design(design: Design, fit: Fit) -> Design:
    """Only its first and last interface are placed."""
    first = fit.cut if fit.cut < FAR else -FAR
    changes: dict[str, Any] = {"interfaces": (first, FAR), "basin": -FAR, "trials": design.trials[:1]}
    return dataclasses.replace(design, region_a=not design.without_a, learned=True, **changes)
