"""The survey's only contact with the model: short bursts, each seen at a few steps along its way."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from farm.adaptation.effort import effort_of
from farm.arrays import Array, RowReader, RowWriter, Tallies
from farm.configurations.arrays import slice_length
from farm.configurations.clock import clock_of
from farm.errors import Damaged, InputError, RunError
from farm.kernels import streams
from farm.kernels.buffers import BrokenWalker, Walkers, WalkLog
from farm.kernels.score import FAR, WalkerBounds
from farm.methods.common.sources import at_phase, expired, source_of
from farm.models.base import Model
from farm.records import Design

ALIVE, ARRIVED, LOST = 0, 1, 2
"""What has become of a burst by a frame. It is lost if it has passed the deadline or broken."""


class ShortTrajectories(NamedTuple):
    """A round of bursts."""

    lags: Array  # the steps at which a frame is taken
    rows: Array | None  # of the earlier frames from which they start; None for walkers from the model's starts
    bursts: int

    @property
    def steps(self) -> int:
        return self.bursts * int(self.lags[-1])


class Observations(NamedTuple):
    """What bursts saw, as arrays of (burst, frame, …), or of (frame, …) end to end."""

    features: Array
    time: Array
    order: Array  # sign times the given λ
    fate: Array
    in_a: Array  # the given one


def _start_states(model: Model, design: Design, numbers: Array, spread: bool) -> Array:
    """Give these walkers their first states: with `spread`, at any time before the deadline, as they only explore."""
    states = source_of(model, design).first_states(numbers)
    if spread and design.deadline:
        return at_phase(dataclasses.replace(design, period=design.deadline), states, (numbers * 0.618034) % 0.95)
    return states


def _walk_past_breaks(
    model: Model, walkers: Walkers, keys: Array, steps: int, bounds: WalkerBounds
) -> tuple[Walkers, WalkLog, Array]:
    """Advance the walkers, and return them, their log and which broke. One that breaks stays where it was.

    The survey goes where no path may ever go, so a burst that breaks is only a dead end.
    """
    whole, log = Walkers(*map(np.array, walkers)), WalkLog.empty(len(keys), 1)
    broken, parts = np.zeros(len(keys), bool), [np.arange(len(keys))]
    while parts:
        rows = parts.pop()
        try:
            moved, _, own = model.walk(Walkers(*(column[rows] for column in walkers)), keys[rows], steps, bounds, None)
            whole.state[rows], log.reached[rows] = moved.state, own.reached
        except BrokenWalker as error:
            broken[rows[error.args[0]]] = True
            parts += [part for part in np.array_split(np.delete(rows, error.args[0]), 2) if len(part)]
    return whole, log, broken


def fire_volley(
    model: Model,
    out: RowWriter,
    first: int,
    stop: int,
    design: Design,
    volley: ShortTrajectories,
    key: Array,
    frames: RowReader,
    spread: bool,
) -> Tallies:
    """Run the bursts from `first` to `stop` of a round, store their frames, and return what they saw.

    Bursts know no A. One that reaches B restarts as a walker does, and its later frames are marked.
    """
    no_basin = -FAR if design.deadline else -np.inf
    bounds = design.thresholds.walker_bounds(design.interfaces[-1:])._replace(basin=no_basin)
    size, parts = 1 if effort_of(model, design).short_tasks else slice_length(model.start, 8 * len(volley.lags)), []
    for numbers in (np.arange(begin, min(begin + size, stop)) for begin in range(first, stop, size)):
        if volley.rows is None:
            walkers = Walkers.at(_start_states(model, design, numbers, spread))
        else:
            walkers = Walkers.at(frames.take("state", volley.rows[numbers]))
        states, fates, fate = [], [], np.zeros(len(numbers), np.int8)
        for part, steps in enumerate(np.diff(volley.lags, prepend=0).tolist()):
            keys = streams.children(streams.children(key, part), numbers)
            walkers, log, broken = _walk_past_breaks(model, walkers, keys, steps, bounds)
            # Walkers from the starts are there to show the basin, and so count again once they have restarted.
            latest = np.where(broken, LOST, ARRIVED * (log.reached[:, 0] > 0))
            fate = (latest if volley.rows is None else np.where(fate == ALIVE, latest, fate)).astype(np.int8)
            if design.deadline:
                fate[(fate == ALIVE) & expired(design, walkers.state)] = LOST
            states.append(walkers.state)
            fates.append(fate)
        visited = np.stack(states, axis=1).reshape(-1, *model.start.shape)
        out.append("frame", state=visited)
        time = clock_of(visited) if model.question.clocked else np.zeros(len(visited))
        order, fate = design.sign * model.order(visited), np.stack(fates, axis=1).ravel()
        scores = model.score_by(design.thresholds, visited) if model.question.scored else order
        telling = model.without_timetable(visited) if design.period and not model.question.features else visited
        seen = Observations(model.features(telling), time, order, fate, design.thresholds.in_a(scores))
        if not np.isfinite(seen.features[seen.fate == ALIVE]).all():
            raise RunError("A feature is NaN or infinite at a state that the survey reached. Make `features` finite.")
        parts.append([column.reshape(len(numbers), -1, *column.shape[1:]) for column in seen])
    columns = zip(Observations._fields, map(np.concatenate, zip(*parts, strict=True)), strict=True)
    return {f"walker_{name}": column for name, column in columns} | {
        "spent": np.array((stop - first) * volley.lags[-1])
    }


def try_volley(model: Model, out: RowWriter, first: int, stop: int, **volley: Any) -> Tallies:
    """Call `fire_volley`, but tally an error as "failed": a survey that nobody asked for must not stop the run."""
    try:
        return fire_volley(model, out, first, stop, **volley)
    except Damaged:
        raise
    except (RunError, InputError):
        return {"failed": np.array(1), "spent": np.array(0)}
