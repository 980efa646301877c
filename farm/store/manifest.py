"""A store's manifest: what was asked for and what has been settled so far. It is the attributes of the root."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from farm.learning.verdict import Verdict
from farm.methods.calibration import Calibration
from farm.methods.design import Design, Unit
from farm.methods.problem import Plan, Problem


@dataclass(frozen=True)
class Speed:
    """What a later plan needs to know of the model."""

    state_bytes: int
    lanes: int
    costly: bool
    seconds_per_step: float
    ranks: int = 1


@dataclass
class RunManifest:
    seed: int
    settings: dict[str, Any]  # the [sampling] keys as given
    design: Design  # as run
    fingerprint: dict[str, Any]
    versions: dict[str, str]
    model: dict[str, Any] | None = None  # the [model] table, if there was one
    species: list[str] | None = None  # of a reaction network, to label its states without the model
    calibration: Calibration | None = None
    verdict: Verdict | None = None  # of the survey
    climb: list[int] = field(default_factory=list)  # the points of the pilot's climb, and the most it may have
    ample: bool = False  # whether the climb is for a run with very many trials
    problem: Problem | None = None
    plan: Plan | None = None
    points_per_root: float | None = None  # of a tree, if that was measured beforehand
    speed: Speed | None = None
    preparation_steps: dict[str, int] = field(default_factory=dict)  # steps that are in no block
    units: list[Unit] = field(default_factory=list)
    rounds: int = 0
    first_met: int = 0  # the round in which the error first met its goal, if the run went on out of doubt
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # those notes that make the result unreliable
    shortfall: str | None = None  # a warning that the budget ran out before the goal was met
    complete: bool = False
    slim: bool = False  # its states were dropped, and it keeps only tallies whatever its settings say

    @property
    def blocks(self) -> int:
        return self.units[-1].first + self.units[-1].blocks if self.units else 0

    @property
    def preparation(self) -> int:
        return sum(self.preparation_steps.values())


@dataclass(frozen=True)
class Sweep:
    keys: list[str]  # such as "model.epsilon", sorted
    axes: list[tuple[str, list[Any]]]  # each dimension with its coordinates
    method: str
    runs: list[str]  # their folders, with the last axis varying fastest
    seeds: list[int]


@dataclass
class StudyManifest:
    seed: int
    study: Sweep
    failures: dict[str, str] = field(default_factory=dict)  # why no path reached B, by run
    complete: bool = False


Manifest = RunManifest | StudyManifest

_READERS: dict[str, Callable[[Any], Any]] = {
    "design": Design.recorded,
    "calibration": lambda values: Calibration(**values),
    "problem": lambda values: Problem(**values),
    "verdict": Verdict.recorded,
    "plan": Plan.recorded,
    "speed": lambda values: Speed(**values),
    "units": lambda rows: [Unit(*row) for row in rows],
    "study": lambda values: Sweep(**values),
}


def manifest_from(attributes: dict[str, Any]) -> Manifest:
    # Format 1 at first kept the shortfall among the notes.
    for note in attributes.get("notes", ()):
        if note.startswith("The run stopped at a relative error of"):
            attributes = attributes | {
                "shortfall": note,
                "notes": [each for each in attributes["notes"] if each != note],
            }
    kind = StudyManifest if "study" in attributes else RunManifest
    names = (each.name for each in dataclasses.fields(kind) if attributes.get(each.name) is not None)
    return kind(**{name: _READERS.get(name, lambda value: value)(attributes[name]) for name in names})
