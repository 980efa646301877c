"""The test that a model has noise, and that one key always gives the same trajectory."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import numbers_in, state_bytes
from farm.configurations.objects import unpack
from farm.errors import InputError, RunError
from farm.kernels import streams
from farm.kernels.buffers import BROKEN, BrokenWalker, Frames, Trials, Walkers
from farm.models.base import Model

_FIRST_STEPS = 64  # few enough that rounding errors seldom grow, and enough for some jumps of a discrete model
_FIRST_ORDERS = 3  # states, which is as many as the shortest probe has
_SECONDS = 3.0
_BYTES = 2**22
_SLOW_STEP = 1e-3
"""Seconds. Beside such a step, a call from Python or a task of its own costs little."""
_ENOUGH = 0.3  # seconds for a round, after which no longer one follows without need


def is_slow(model: Model) -> bool:
    """Whether the model's steps were seen to be slow. This may decide how work is cut up, but never a result."""
    return model.seconds_per_step > _SLOW_STEP


def _summed_up(model: Model, frames: Frames) -> list[float]:
    """Reduce a trajectory to a few numbers. For each state, they are λ, the time and a weighted sum of its numbers."""
    states = frames.state[: _FIRST_ORDERS if model.opaque else None]
    numbers = np.zeros((len(states), 0)) if model.opaque else numbers_in(model.plain(states), 4096)[0]
    sums = (np.nan_to_num(numbers) / (1 + np.arange(numbers.shape[1]) / 7)).sum(axis=1)
    values = np.column_stack([model.order(states), frames.time[: len(states)], sums])
    return list(np.nan_to_num(values).ravel().tolist())


def first_steps(model: Model) -> list[float]:
    """Sum up a model's first steps with a fixed key. Were the dynamics or λ changed, these would most likely be too."""
    if model.probed_steps or model.opaque or is_slow(model):
        return list(model.probed_steps)
    steps = max(_FIRST_ORDERS - 1, min(_FIRST_STEPS, _BYTES // model.state_size))
    frames = model.trace(model.start[None], streams.key(0, streams.Use.CHECK, [0]), np.array([steps]), np.zeros(1))
    return _summed_up(model, frames)


def check_noise(model: Model) -> None:
    """Refuse dynamics without noise. This also sets the model's `repeatable` and `seconds_per_step`."""
    keys, deadline, differed = streams.key(0, streams.Use.CHECK, [0, 1, 0]), 0.0, False
    model.trace(model.start[None], keys[:1], np.zeros(1), np.zeros(1))  # compiles, which must not be timed
    for steps in (2 * 4**power for power in range(10)):
        # Whole stretches, since on a lattice two that differ may well end alike.
        lengths, skip = np.full(3, steps), np.full(3, max(0, steps - _BYTES // model.state_size))
        began = time.monotonic()
        frames = model.trace(np.repeat(model.start[None], 3, axis=0), keys, lengths, skip)
        seconds = time.monotonic() - began
        model.seconds_per_step = seconds / (3 * steps)
        first, other, again = (part.tobytes() for part in np.split(np.hstack(list(map(state_bytes, frames))), 3))
        model.repeatable = model.repeatable and first == again
        if not skip[0] and (model.opaque or is_slow(model)) and not model.probed_steps:
            model.probed_steps = _summed_up(model, Frames(*(part[: steps + 1] for part in frames)))
        differed, sameness = differed or first != other, f"states for {steps:,} steps"
        if not model.repeatable and steps >= 8:
            # States may differ by a date in a header, and by nothing else. Then only λ shows that there is no noise.
            one, two, _ = model.order(frames.state).reshape(3, -1)
            if (one == two).all() and len(set(one)) == len(one) > 8:
                sameness = "course of λ"
                break
        sparing = model.step_cost == "high" or seconds > _ENOUGH
        enough = 128
        if sparing:
            enough = 2 if model.repeatable else 8
        if differed and steps >= enough:
            return
        # Discrete dynamics may sit still for a while.
        deadline = deadline or time.monotonic() + _SECONDS
        if steps >= 128 and time.monotonic() > deadline:
            break
    raise InputError(
        f"The dynamics have no noise: two seeds gave the same {sameness}, so all trials from a point would be the "
        f"same. {model.without_noise}"
    )


class BrokenTrial(RunError):
    """A trial became NaN or infinite.

    `replay` holds the start state, the key and the steps; for a basin walker, also that it restarts at B.
    """

    replay: dict[str, Any]


def _as_text(state: Array) -> str:
    if state.dtype.hasobject:
        return f"{unpack(state[0], {})!r:.200}".replace("\n", "")
    return np.array2string(state, precision=6, separator=", ", threshold=12, edgeitems=3).replace("\n", "")


def _broken(model: Model, name: str, start: Array, key: int, steps: int, end: Array, walker: bool) -> BrokenTrial:
    """Make the error for a trial or walker that became NaN, with all that `farm replay` needs."""
    error = BrokenTrial(
        f"{name} broke by step {steps:,}, at the state {_as_text(model.plain(end))}: {model.explain(end)}. "
        f"It started from {_as_text(model.plain(start))} with the key {key}. If the run has a store, `farm replay` "
        "shows its steps."
    )
    error.replay = {"state": np.array(start), "key": key, "steps": steps, "walker": walker}
    return error


@contextmanager
def naming_broken(model: Model, walkers: Walkers, keys: Array, name: Callable[[int], str]) -> Iterator[None]:
    """Turn a walker that breaks in this context into an error for the user. `name` describes one by its index."""
    try:
        yield
    except BrokenWalker as broken:
        at, step, end = broken.args
        raise _broken(model, name(at), walkers.state[at], int(keys[at]), int(step), end, True) from None


def check_trials(
    model: Model, trials: Trials, states: Array, parents: Array, keys: Array, name: Callable[[int], str]
) -> None:
    if len(keys) and trials.outcome.max() == BROKEN:
        at = int(trials.outcome.argmax())
        raise _broken(
            model, name(at), states[parents[at]], int(keys[at]), int(trials.steps[at]), trials.state[at], False
        )


def constant_order(value: float, steps: int) -> str:
    """Say that λ never changed, and what may be the cause."""
    return (
        f"λ was {value:g} in all of {steps:,} steps, so it cannot guide a run. It must change within the basin too. "
        'For a cluster size, check the cutoff and its unit, the `atoms`, and the `phase`: ice needs phase = "ice". '
        "If clusters are merely rare, lower `bonds`, or set `max_basin_steps` to wait for longer."
    )
