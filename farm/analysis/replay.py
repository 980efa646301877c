"""Pieces of trajectory, got back by replaying their keys or from stored frames, and thinned."""

from typing import NamedTuple

import numpy as np

from farm.arrays import Array, RowReader
from farm.configurations.arrays import state_bytes
from farm.kernels.buffers import Frames
from farm.kernels.score import WalkerBounds
from farm.models.base import Model

_TRACE_BYTES = 2**28


def ranges(counts: Array) -> tuple[Array, Array]:
    """Lay runs of these lengths end to end, and return each item's run and its place in that run."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]


class Pieces(NamedTuple):
    """Parts of trials or of walkers' windows, each from step `skip` to step `steps`. A last state opens the next."""

    keys: Array
    steps: Array
    skip: Array
    phase: Array  # from 0 to every − 1, at random, so that thinning favours no part of a piece
    every: int

    def part(self, rows: slice) -> "Pieces":
        return Pieces(self.keys[rows], self.steps[rows], self.skip[rows], self.phase[rows], self.every)

    @property
    def counts(self) -> Array:
        """The number of frames that each piece keeps: one in `every`, and always the first."""
        length = self.steps - self.skip
        return np.asarray(-((self.phase - length) // self.every) + ((self.phase > 0) & (length > 0)))

    def kept(self) -> tuple[Array, Array]:
        """Find each kept frame's piece, and how many steps into that piece it is."""
        piece, place = ranges(self.counts)
        phase = self.phase[piece]
        return piece, np.maximum(phase + (place - (phase > 0)) * self.every, 0)

    @property
    def ends(self) -> Array:
        """The row of each piece's last frame, if all frames are laid end to end."""
        return np.asarray(np.cumsum(self.steps - self.skip + 1) - 1)

    def rows(self) -> Array:
        """Find the row of each kept frame, if all frames are laid end to end."""
        piece, step = self.kept()
        return np.asarray((self.ends - self.steps + self.skip)[piece] + step)


class PieceFrames(NamedTuple):
    """The kept frames of some pieces, and two numbers for each piece."""

    state: Array
    time: Array  # since the piece's first frame
    dwell: Array  # the time that the frame stands for
    order: Array
    duration: Array
    astray: Array  # whether the replay missed the stored end point


def _thinned_frames(pieces: Pieces, states: Array, times: Array, model: Model | None, astray: Array) -> PieceFrames:
    """Give the kept `states` their times, dwell times and λ. `times` has the time of every frame, kept or not."""
    (piece, step), rows = pieces.kept(), pieces.rows()
    began = times[pieces.ends - pieces.steps + pieces.skip]
    dwell = (times[rows + 1] - times[rows]) * pieces.every * (step % pieces.every == pieces.phase[piece])
    order = model.shown_order(states) if model else np.full(len(states), np.nan)
    return PieceFrames(states, times[rows] - began[piece], dwell, order, times[pieces.ends] - began, astray)


def _trace_rows(model: Model, pieces: Pieces, starts: Array, bounds: WalkerBounds | None, rows: Array) -> Frames:
    """Rerun pieces for the states in these rising rows, and all times. One too large to hold is run once per part."""
    room = max(2, _TRACE_BYTES // model.state_size)
    if len(starts) > 1 or pieces.ends[0] < room:
        frames = model.trace(starts, pieces.keys, pieces.steps, pieces.skip, bounds)
        return Frames(frames.state[rows], frames.time)
    states, times = [], []
    for first in range(0, pieces.ends[0] + 1, room):
        skip = pieces.skip + first
        frames = model.trace(starts, pieces.keys, np.minimum(skip + room - 1, pieces.steps), skip, bounds)
        states.append(frames.state[rows[(first <= rows) & (rows < first + room)] - first])
        times.append(frames.time)
    return Frames(np.concatenate(states), np.concatenate(times))


def replay(model: Model, pieces: Pieces, starts: Array, ends: Array, bounds: WalkerBounds | None) -> PieceFrames:
    """Get the pieces' frames by running them again from their keys, and mark those that miss their stored `ends`."""
    rows = np.union1d(pieces.rows(), pieces.ends)
    frames = _trace_rows(model, pieces, starts, bounds, rows)
    last = np.isin(rows, pieces.ends)
    astray = (state_bytes(frames.state[last]) != state_bytes(ends)).any(axis=1)
    return _thinned_frames(pieces, frames.state[~last], frames.time, model, astray)


def read_back(model: Model | None, pieces: Pieces, starts: Array, recording: RowReader, offsets: Array) -> PieceFrames:
    """Get the pieces' frames from a recording, in which each piece's step 1 is in the row `offsets`."""
    piece, place = ranges(pieces.steps - pieces.skip + 1)
    step, rows = pieces.skip[piece] + place, pieces.rows()
    stored = offsets[piece] + step - 1
    times, states, moved = np.zeros(len(step)), starts[piece[rows]], step[rows] > 0
    if step.any():
        times[step > 0] = recording.take("frame_time", stored[step > 0])
    if moved.any():
        states[moved] = recording.take("frame_state", stored[rows[moved]])
    return _thinned_frames(pieces, states, times, model, np.zeros(len(starts), bool))
