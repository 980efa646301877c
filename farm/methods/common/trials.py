"""Firing a slice of trials, and storing those that a method goes on from: what FFS, BG and RB all do."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from farm.arrays import Array, RowWriter
from farm.kernels.buffers import SUCCESS, Recording, Trials
from farm.kernels.score import TrialBounds
from farm.methods.common.pruning import Pruning
from farm.models.base import Model
from farm.models.checks import check_trials
from farm.records import Design


class FiredTrials(NamedTuple):
    """Some trials that have ended, with where they came from."""

    trials: Trials
    parents: Array
    keys: Array
    recording: Recording | None
    copies: Array  # the trials that each stands for, if it has not failed; empty if that is always one

    @property
    def won(self) -> Array:
        """The trial behind each point that was reached."""
        won = np.flatnonzero(self.trials.outcome == SUCCESS)
        return np.repeat(won, self.copies.take(won)) if len(self.copies) else won

    def trial_columns(self, design: Design, rows: Array) -> dict[str, Array]:
        """Make the stored columns along `trial`, given the `rows` of the points that the trials were fired from."""
        found = {"trial_parent": rows.take(self.parents), "trial_outcome": self.trials.outcome}
        if design.pruning:
            found["trial_points"] = (self.trials.outcome == SUCCESS) * (
                self.copies if len(self.copies) else np.uint8(1)
            )
        return found

    def end_points(self, chosen: Array, rows: Array, family: Array) -> dict[str, Array]:
        """The columns for the points that the chosen trials reached, given their parents' rows and families."""
        origin = self.parents.take(chosen)
        return {
            "state": self.trials.state.take(chosen, axis=0),
            "parent": rows.take(origin),
            "key": self.keys.take(chosen),
            "family": family.take(origin),
            "steps": self.trials.steps.take(chosen),
            "duration": self.trials.time.take(chosen),
        }

    def save_frames(self, out: RowWriter, chosen: Array) -> None:
        if self.recording and len(chosen):
            frames = self.recording(chosen)
            out.append("frame", frame_state=frames.state, frame_time=frames.time)


def fire_trials(
    model: Model,
    design: Design,
    stage: int,
    states: Array,
    parents: Array,
    keys: Array,
    name: Callable[[int], str],
    bounds: TrialBounds,
) -> FiredTrials:
    """Fire trials of one stage, with any pruning and recording. Should one break, `name` describes its point."""
    pruning = Pruning.of(design, stage)
    floors = pruning.floors(keys) if pruning else None
    if design.keep == "frames":
        trials, recording = model.record_trials(states, parents, keys, bounds, floors)
    else:
        trials, recording = model.fire(states, parents, keys, bounds, floors=floors), None
    check_trials(model, trials, states, parents, keys, lambda at: f"A trial of stage {stage} {name(parents[at])}")
    return FiredTrials(
        trials, parents, keys, recording, pruning.copies(keys, trials) if pruning else np.zeros(0, np.uint8)
    )
