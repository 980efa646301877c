"""What branched growth and Rosenbluth share: both grow from each root alone, firing k trials from each point.

A trial's key is a child of its start point's key, so a tree is the same whichever task grows it.
"""

import math
from typing import NamedTuple

import numpy as np

from farm import streams
from farm.methods.broken import check_trials
from farm.methods.design import Design, Sink, Source, Unit
from farm.methods.ffs import end_points
from farm.methods.selection import Roots, branch, root_rows
from farm.methods.tally import Tally, blocks_of
from farm.models.base import Model, Trials
from farm.native import Array


class Forest(NamedTuple):
    design: Design
    unit: Unit
    families: int  # per block
    roots: Roots


class Points(NamedTuple):
    state: Array
    key: Array
    family: Array
    row: Array  # among the crossings for a root; otherwise among the points of this batch

    def part(self, rows: slice) -> "Points":
        return Points(*(column[rows] for column in self))


class Shots(NamedTuple):
    """The trials from some points."""

    trials: Trials
    parents: Array
    keys: Array
    outcomes: Array  # (point, outcome): how many


class Grower:
    """Fires, counts and stores for one batch of roots."""

    def __init__(self, model: Model, out: Sink, first: int, stop: int, forest: Forest, crossings: Source) -> None:
        self.model, self.out, self.forest, self.crossings = model, out, forest, crossings
        self.design, self.stored = forest.design, 0
        self.tally = Tally(blocks_of(first, stop, forest.unit.points), forest.families, forest.design.stages)
        self._block_keys = streams.key(forest.design.seed, streams.Use.TREE, forest.unit.numbers)

    def points_per_slice(self, stage: int, trials: int) -> int:
        return max(1, trials // math.ceil(self.design.trials[stage]))

    def roots(self, first: int, stop: int) -> Points:
        ranks = np.arange(first, stop)
        block, index = np.divmod(ranks, self.forest.unit.points)
        rows = root_rows(self.forest.roots, ranks)
        family = self.crossings.take("family", rows)
        self.tally.add_roots(family)
        keys = streams.children(self._block_keys.take(block), index)
        return Points(self.crossings.take("state", rows), keys, family, rows.astype(np.uint32))

    def fire(self, stage: int, points: Points) -> Shots:
        parents, keys = branch(points.key, self.design.trials[stage])
        trials = self.model.fire(points.state, parents, keys, self.design.gate(stage))

        def name(trial: int) -> str:
            block = self.forest.unit.first + points.family[parents[trial]] // self.forest.families
            return f"A trial of stage {stage} in block {block}"

        check_trials(self.model, trials, points.state, parents, keys, name)
        if self.design.keep == "tallies":
            self.out.append("trial")
        else:
            stages = np.full(len(keys), stage, np.uint16)
            self.out.append(
                "trial", trial_stage=stages, trial_parent=points.row.take(parents), trial_outcome=trials.outcome
            )
        return Shots(trials, parents, keys, self.tally.add(stage, trials, parents, points.family))

    def follow(self, stage: int, points: Points, shots: Shots, chosen: Array) -> Points:
        """Store the end points of the chosen successes, and return them."""
        origin = shots.parents.take(chosen)
        columns = end_points(shots.trials, chosen, shots.keys, points.row.take(origin), points.family.take(origin))
        rows = np.arange(self.stored, self.stored + len(chosen), dtype=np.uint32)
        if self.design.keep != "tallies":
            self.out.append("point", level=np.full(len(chosen), stage + 1, np.uint16), **columns)
            self.stored += len(chosen)
        return Points(columns["state"], columns["key"], columns["family"], rows)
