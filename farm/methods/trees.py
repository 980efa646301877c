"""What branched growth and Rosenbluth share: both grow from each root alone, firing k trials from each point.

A trial's key is a child of its start point's key, so a tree is the same whichever task grows it.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from farm.arrays import Array, RowReader, RowWriter, Tallies
from farm.kernels import streams
from farm.methods.base import Job, Loop, Method, TrialOrigin
from farm.methods.common.pruning import own_keys
from farm.methods.common.resampling import branch, root_rows
from farm.methods.common.tally import Tally, blocks_of
from farm.methods.common.trials import FiredTrials, fire_trials
from farm.models.base import Model
from farm.records import Design, Unit


class TreeMethod(Method):
    """A method that takes each root through all stages in one task. A subclass writes that task, `grow`."""

    most_trials = 1_000_000  # the trials of one point are fired at once
    label: str

    @abstractmethod
    def grow(
        self, model: Model, out: RowWriter, first: int, stop: int, origin: TrialOrigin, crossings: RowReader
    ) -> Tallies: ...

    def job_stage(self, stage: int) -> None:
        return None

    def fewest_trials(self, k: Sequence[float]) -> float:
        return k[0]

    def waiting(self, longest: Array) -> float:
        """Count only the wait for the last task of all, since no stage waits for another."""
        return float(longest.max())

    def why_none_passed(self, stage: int, fired: int) -> str | None:
        if stage and fired < 100:
            return "Few paths got that far: raise `trials` towards 1/p at the stages before it, or use FFS."
        return super().why_none_passed(stage, fired)

    def workload(self, design: Design, unit: Unit) -> list[tuple[str, str, int]]:
        return [(self.label, "roots", unit.blocks * unit.points)]

    def sample(self, origin: TrialOrigin, crossings: RowReader, tally: Tally, steps: float) -> Loop:
        task = partial(self.grow, origin=origin, crossings=crossings)
        yield Job(self.label, origin.unit.blocks * origin.unit.points, task, steps * math.fsum(origin.design.trials))


class Points(NamedTuple):
    state: Array
    key: Array
    family: Array
    row: Array  # among the crossings for a root; otherwise among the points of this batch

    def part(self, rows: slice) -> "Points":
        return Points(*(column[rows] for column in self))


class Grower:
    """Fires, counts and stores for one batch of roots."""

    def __init__(
        self, model: Model, out: RowWriter, first: int, stop: int, origin: TrialOrigin, crossings: RowReader
    ) -> None:
        self.model, self.out, self.origin, self.crossings = model, out, origin, crossings
        self.design, self.stored = origin.design, 0
        self.tally = Tally(
            blocks_of(first, stop, origin.unit.points), origin.families, origin.design.stages, origin.design
        )
        self._block_keys = streams.key(origin.design.seed, streams.Use.TREE, origin.unit.numbers)

    def points_per_slice(self, stage: int, trials: int) -> int:
        return max(1, trials // math.ceil(self.design.trials[stage]))

    def roots(self, first: int, stop: int) -> Points:
        ranks = np.arange(first, stop)
        block, index = np.divmod(ranks, self.origin.unit.points)
        rows = root_rows(self.origin.roots, ranks)
        family = self.crossings.take("family", rows)
        self.tally.add_roots(family)
        keys = streams.children(self._block_keys.take(block), index)
        return Points(self.crossings.take("state", rows), keys, family, rows.astype(np.uint32))

    def fire(self, stage: int, points: Points) -> tuple[FiredTrials, Array]:
        """Fire, count and store the trials from some points. Return them, and each point's count of each outcome."""

        def name(point: int) -> str:
            return f"in block {self.origin.unit.first + points.family[point] // self.origin.families}"

        parents, keys = branch(points.key, self.design.trials[stage])
        shots = fire_trials(
            self.model, self.design, stage, points.state, parents, keys, name, self.design.trial_bounds(stage)
        )
        if self.design.keep == "tallies":
            self.out.append("trial")
        else:
            stages = np.full(len(shots.keys), stage, np.uint16)
            self.out.append("trial", trial_stage=stages, **shots.trial_columns(self.design, points.row))
        return shots, self.tally.add(stage, shots, points.family)

    def follow(self, stage: int, points: Points, shots: FiredTrials, chosen: Array) -> Points:
        """Store the end points of the chosen successes, and return them."""
        columns = shots.end_points(chosen, points.row, points.family)
        rows = np.arange(self.stored, self.stored + len(chosen), dtype=np.uint32)
        if self.design.keep != "tallies":
            self.out.append("point", level=np.full(len(chosen), stage + 1, np.uint16), **columns)
            shots.save_frames(self.out, chosen)
            self.stored += len(chosen)
        keys = own_keys(columns["key"]) if len(shots.copies) else columns["key"]
        return Points(columns["state"], keys, columns["family"], rows)
