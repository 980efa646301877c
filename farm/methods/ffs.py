"""Forward flux sampling: each stage fires a fixed number of trials from the whole collection at one interface."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import xlog1py

from farm.arrays import Array, RowReader, RowWriter, Tallies
from farm.configurations.arrays import slice_length
from farm.kernels import streams
from farm.kernels.score import TrialBounds
from farm.methods.base import Job, Loop, Method, TrialOrigin, pair_factor, reach_from, shifted
from farm.methods.common.flux import FluxTally
from farm.methods.common.resampling import Roots, root_rows, select
from farm.methods.common.summary import FamilyWeights, by_stages
from farm.methods.common.tally import Tally, blocks_of
from farm.methods.common.trials import fire_trials
from farm.models.base import Model
from farm.records import Design, Portion, Unit


class FFS(Method):
    name, title, short_title = "ffs", "Forward flux sampling", "FFS"
    takes_portions = True

    def sample(self, origin: TrialOrigin, crossings: RowReader, tally: Tally, steps: float) -> Loop:
        """Fire M_i trials from the collection at λ_i. Those that reach λ_i+1 are the collection there, and so on."""
        design, unit, families, roots, portions = origin
        collection, points = crossings, np.full(unit.blocks, unit.points)
        for i, (label, _, _) in enumerate(self.workload(design, unit)):
            stage = Stage(design, unit, i, families, points, None if i else roots, portions[i])
            trials = unit.blocks * stage.trials
            collection = yield Job(label, trials, partial(fire_stage, stage=stage, collection=collection), steps, i)
            points, steps = tally.successes(i), 2 * tally.steps(i) / trials
            if not points.any():
                return

    def workload(self, design: Design, unit: Unit) -> list[tuple[str, str, int]]:
        trials = (unit.blocks * trials_per_block(design, unit.points, stage) for stage in range(design.stages))
        return [(f"{self.name} stage {stage}", "trials", count) for stage, count in enumerate(trials)]

    def amounts(self, origin: TrialOrigin, basin: FluxTally, tally: Tally, roots: RowReader) -> FamilyWeights:
        """Estimate P_B as the product of each stage's successes over its trials."""
        return by_stages(basin, tally.by_family[..., 0], tally.by_family[..., 1])

    def reach(self, p: Array, k: Array, points: Array | float) -> Array:
        """Predict how often each stage is fired. A block ends early only if all trials of a stage fail."""
        return reach_from(np.where(p == 0, 0.0, -np.expm1(xlog1py(points * k, -p))))

    def variances(self, p: Array, k: Array, landscape: Array, points: Array, choice: str, weighting: str) -> Array:
        collection = shifted(p * k, 1.0)
        pairs = np.maximum(1 - 1 / (points * k), 0) if choice == "random" else pair_factor(k / collection)
        return np.asarray(((1 - p) / (p * k) + landscape / p / p * pairs / collection) / self.reach(p, k, points))

    def realised(self, k: Array, points: Array) -> Array:
        return np.asarray(np.maximum(1, np.round(points * k)) / points)


class Stage(NamedTuple):
    """What every task of one FFS stage needs to know."""

    design: Design
    unit: Unit
    number: int
    families: int  # per block
    points: Array  # how many each block has at this interface
    roots: Roots | None  # at the first interface only
    portion: Portion
    target: float | None = None  # where the trials end, if the design's next interface is not yet placed

    @property
    def bounds(self) -> TrialBounds:
        design = self.design
        return (
            design.trial_bounds(self.number)
            if self.target is None
            else design.thresholds.trial_bounds(self.target, design.max_steps)
        )

    @property
    def trials(self) -> int:
        """The trials of each block. They are fixed in advance, since the first successes would favour short paths."""
        return self.portion.trials


def trials_per_block(design: Design, points: int, stage: int) -> int:
    return max(1, round(points * design.trials[stage]))


def slices(model: Model, stage: Stage, first: int, stop: int) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Cut a range of trials into slices. Yield the ranks and rows of each one's points, and its parents and keys.

    A point's rank is its number within its unit, and its row is where it is stored.
    """
    design, numbers, length = stage.design, stage.unit.numbers, slice_length(model.start)
    stream = stage.number + (stage.portion.revision << 20) + (stage.portion.place << 40)
    choice_keys = streams.key(design.seed, streams.Use.CHOICE, numbers, stream)
    trial_keys = streams.key(design.seed, streams.Use.TRIAL, numbers, stream)
    for begin in range(first, stop, length):
        end, at_random = min(begin + length, stop), design.choice == "random"
        ranks, parents, keys = select(begin, end, stage.trials, stage.points, choice_keys, trial_keys, at_random)
        if len(keys):
            yield ranks, ranks if stage.roots is None else root_rows(stage.roots, ranks), parents, keys


def fire_stage(model: Model, out: RowWriter, first: int, stop: int, stage: Stage, collection: RowReader) -> Tallies:
    """Fire a range of the stage's trials; their successes are part of the next interface's collection."""
    tally = Tally(blocks_of(first, stop, stage.trials), stage.families, 1, stage.design)
    for each in slices(model, stage, first, stop):
        _fire_slice(model, out, stage, collection, tally, each)
    return tally.arrays()


def _fire_slice(
    model: Model,
    out: RowWriter,
    stage: Stage,
    collection: RowReader,
    tally: Tally,
    chosen: tuple[Array, Array, Array, Array],
) -> None:
    """Fire one of the `slices`, count its trials in the tally, and store the points that they reached."""
    ranks, rows, parents, keys = chosen
    states, family = collection.take("state", rows), collection.take("family", rows)

    def name(point: int) -> str:
        return f"in block {stage.unit.first + family[point] // stage.families}, from point {rows[point]},"

    shots = fire_trials(model, stage.design, stage.number, states, parents, keys, name, stage.bounds)
    tally.add(0, shots, family, ranks)
    if stage.number == stage.design.stages - 1 and stage.target is None:
        tally.add_arrivals(model, shots, family)
    won, stored = shots.won, rows.astype(np.uint32)
    if stage.design.keep == "tallies":
        if stage.number < stage.design.stages - 1:
            out.append("point", state=shots.trials.state.take(won, axis=0), family=family.take(parents.take(won)))
        out.append("trial")
    else:
        out.append("point", **shots.end_points(won, stored, family))
        out.append("trial", **shots.trial_columns(stage.design, stored))
        shots.save_frames(out, won)
