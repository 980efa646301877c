"""Forward flux sampling: each stage fires a fixed number of trials from the whole collection at one interface."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from farm import streams
from farm.arrays import Array
from farm.methods.design import Design, Sink, Source, Tallies, Unit, slice_length
from farm.methods.selection import Roots, root_rows, select
from farm.methods.shots import shoot
from farm.methods.tally import Tally, blocks_of
from farm.models.base import SUCCESS, Model


class Stage(NamedTuple):
    design: Design
    unit: Unit
    number: int
    families: int  # per block
    points: Array  # how many each block has at this interface
    roots: Roots | None  # at the first interface only

    @property
    def trials(self) -> int:
        """Per block. It is fixed in advance: taking the first successes to arrive would favour short paths."""
        return trials_per_block(self.design, self.unit.points, self.number)


def trials_per_block(design: Design, points: int, stage: int) -> int:
    return max(1, round(points * design.trials[stage]))


def slices(model: Model, stage: Stage, first: int, stop: int) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each slice of a range of trials: its points' ranks and stored rows, and its trials' parents and keys."""
    design, numbers, length = stage.design, stage.unit.numbers, slice_length(model.start)
    choice_keys = streams.key(design.seed, streams.Use.CHOICE, numbers, stage.number)
    trial_keys = streams.key(design.seed, streams.Use.TRIAL, numbers, stage.number)
    for begin in range(first, stop, length):
        end, at_random = min(begin + length, stop), design.choice == "random"
        ranks, parents, keys = select(begin, end, stage.trials, stage.points, choice_keys, trial_keys, at_random)
        if len(keys):
            yield ranks, ranks if stage.roots is None else root_rows(stage.roots, ranks), parents, keys


def fire_stage(model: Model, out: Sink, first: int, stop: int, stage: Stage, collection: Source) -> Tallies:
    """Fire a range of the stage's trials; their successes are part of the next interface's collection."""
    tally = Tally(blocks_of(first, stop, stage.trials), stage.families, 1)
    for each in slices(model, stage, first, stop):
        _fire_slice(model, out, stage, collection, tally, each)
    return tally.arrays()


def _fire_slice(
    model: Model, out: Sink, stage: Stage, collection: Source, tally: Tally, chosen: tuple[Array, Array, Array, Array]
) -> None:
    ranks, rows, parents, keys = chosen
    states, family = collection.take("state", rows), collection.take("family", rows)

    def name(point: int) -> str:
        return f"in block {stage.unit.first + family[point] // stage.families}, from point {rows[point]},"

    shots = shoot(model, stage.design, stage.number, states, parents, keys, name)
    tally.add(0, shots.trials, parents, family, ranks)
    won, stored = np.flatnonzero(shots.trials.outcome == SUCCESS), rows.astype(np.uint32)
    if stage.design.keep == "tallies":
        if stage.number < stage.design.stages - 1:
            out.append("point", state=shots.trials.state.take(won, axis=0), family=family.take(parents.take(won)))
        out.append("trial")
    else:
        out.append("point", **shots.end_points(won, stored, family))
        out.append("trial", trial_parent=stored.take(parents), trial_outcome=shots.trials.outcome)
        shots.save_frames(out, won)
