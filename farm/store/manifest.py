"""A store's manifest: what was asked for and what has been settled so far. It is the attributes of the root."""

import bisect
import functools
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pydantic

from farm.notices import Notice
from farm.records import (
    Behaviour,
    BlockGroup,
    Calibration,
    Design,
    Evidence,
    OrderCheck,
    PilotEstimates,
    Plan,
    Speed,
    TopUp,
    TrialCheck,
    Unit,
)


@dataclass
class RunManifest:
    kind: ClassVar[str] = "a single run"

    seed: int
    settings: dict[str, Any]  # the [sampling] keys as given
    design: Design  # the latest, by which the result is reported
    fingerprint: dict[str, Any]
    versions: dict[str, str]  # with which the run began
    model: dict[str, Any] | None = None  # the [model] table, if there was one
    species: list[str] | None = None  # of a reaction network, to label its states without the model
    build: str = ""  # of the ffs-farm that last worked on the run
    behaviour: Behaviour | None = None
    identity: int = 0  # marks the run's batches and summaries; 0 if it began in an earlier format, and they have none
    calibration: Calibration | None = None
    verdict: OrderCheck | None = None  # of the survey
    trial_check: TrialCheck | None = None  # of a model that is too costly for a survey
    evidence: Evidence = field(default_factory=Evidence)
    boxes: dict[str, list[float]] = field(default_factory=dict)  # the mean volume and area after each basin window
    climb: list[int] = field(default_factory=list)  # the points of the first pilot, and the most it may have
    ample: bool = False  # whether that pilot places interfaces for a precise run
    problem: PilotEstimates | None = None
    plan: Plan | None = None
    points_per_root: float | None = None  # of a tree, if that was measured beforehand
    speed: Speed | None = None
    preparation_steps: dict[str, int] = field(default_factory=dict)  # steps that are in no block
    units: list[Unit] = field(default_factory=list)
    groups: list[BlockGroup] = field(default_factory=list)
    open_stage: int | None = None  # the first stage whose interface or trials are still to be chosen by scouts
    revisions: list[str] = field(default_factory=list)  # what each kept and redid, in words
    top_ups: list[TopUp] = field(default_factory=list)
    to_set_aside: list[str] = field(default_factory=list)  # folders that the last revision has yet to move
    kept_before_b: int | None = None  # the stages that were kept when a region B was changed, until that is verified
    rounds: int = 0
    first_met: int = 0  # the round in which the error first met its goal, if the run went on out of doubt
    notes: list[Notice] = field(default_factory=list)
    shortfall: list[Notice] = field(default_factory=list)  # warnings that the budget did not suffice
    complete: bool = False
    in_edges: list[str] = field(default_factory=list)  # the parameters in the formulas of the edges of A and B
    patience: int = 0  # the steps that a trial may take before it is looked into, once some have proved slow
    slim: bool = False  # its states were dropped, and it keeps only tallies whatever its settings say

    @property
    def blocks(self) -> int:
        return self.units[-1].first + self.units[-1].blocks if self.units else 0

    @property
    def points(self) -> int:
        return sum(unit.blocks * unit.points for unit in self.units)

    def group_of(self, unit: Unit) -> BlockGroup:
        return self.groups[bisect.bisect_right(self.groups, unit.first, key=lambda group: group.first) - 1]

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
    kind: ClassVar[str] = "a study"

    seed: int
    study: Sweep
    failures: dict[str, str] = field(default_factory=dict)  # why no path reached B, by run
    complete: bool = False


@dataclass
class ExitRun:
    """A run of a rate matrix, out of the state with the index `source`.

    A state's first run ends in any other. Each further one counts only the arrivals in its `target`.
    """

    source: int
    is_first: bool
    target: int | None = None  # whose rate it gives. A first run gives one only if that has nearly all its arrivals
    error: float | None = None  # that it now aims at, once that is less than the rough one
    budget: int | None = None  # the same for its steps
    search: int | None = None  # the most steps for its survey, if its exit has not been seen and may not exist
    failure: str | None = None  # why it has no rate, as the code of a warning
    lost_steps: int = 0  # of a survey that failed

    @property
    def name(self) -> str:
        return f"from_{self.source}" if self.is_first else f"from_{self.source}_to_{self.target}"


@dataclass(frozen=True)
class Entries:
    """What became of trajectories that had just entered a state."""

    state: int
    sources: list[int]  # that they came from
    walkers: int  # from each
    exits: list[list[int]]  # for each source, how many of them went on to each state
    time: list[float]  # that those from each source spent in it
    remembering: str | None  # a feature that still showed the source at the end
    steps: int


@dataclass
class MatrixManifest:
    kind: ClassVar[str] = "a rate matrix"

    seed: int
    states: list[str]
    formulas: list[str | None]  # of the states that have one
    settings: dict[str, Any]
    model: dict[str, Any]  # its `snapshot`, with the states and their given starts
    exits: list[ExitRun] = field(default_factory=list)
    start_runs: dict[str, str] = field(default_factory=dict)  # the run whose arrivals each further state starts from
    entries: list[Entries] = field(default_factory=list)
    complete: bool = False


Manifest = RunManifest | StudyManifest | MatrixManifest


@functools.cache
def _pydantic_adapter(kind: type) -> pydantic.TypeAdapter[Any]:
    return pydantic.TypeAdapter(kind)


def manifest_from(attributes: dict[str, Any]) -> Manifest:
    """Read a manifest from attributes of today's format. Any that are not its own are ignored."""
    kind = StudyManifest if "study" in attributes else MatrixManifest if "exits" in attributes else RunManifest
    manifest: Manifest = _pydantic_adapter(kind).validate_python(attributes)
    return manifest


def attributes_from(manifest: Manifest) -> dict[str, Any]:
    """Write a manifest as attributes that JSON can hold."""
    kind: type = type(manifest)
    return dict(_pydantic_adapter(kind).dump_python(manifest, by_alias=True))
