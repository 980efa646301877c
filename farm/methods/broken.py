"""The error for a trial or a walker whose order parameter stops being finite, with all it takes to replay it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from farm.errors import RunError
from farm.models.base import BROKEN, BrokenWalker, Model, Trials
from farm.native import Array


class BrokenTrial(RunError):
    """`replay` holds the start state, the key and the steps; for a basin walker, also that it restarts at B."""

    replay: dict[str, Any]


def _shown(state: Array) -> str:
    return np.array2string(state, precision=6, separator=", ", threshold=12, edgeitems=3).replace("\n", "")


def _broken(model: Model, name: str, start: Array, key: int, steps: int, end: Array, walker: bool) -> BrokenTrial:
    error = BrokenTrial(
        f"{name} broke at step {steps:,}, at the state {_shown(end)}: {model.why_broken(end)}. "
        f"It started from {_shown(start)} with the key {key}. If the run has a store, `farm replay` shows its steps."
    )
    error.replay = {"state": np.array(start), "key": key, "steps": steps, "walker": walker}
    return error


def broken_walker(model: Model, name: str, broken: BrokenWalker, start: Array, key: int) -> BrokenTrial:
    _, step, end = broken.args
    return _broken(model, name, start, int(key), int(step), end, True)


def check_trials(
    model: Model, trials: Trials, states: Array, parents: Array, keys: Array, name: Callable[[int], str]
) -> None:
    if len(keys) and trials.outcome.max() == BROKEN:
        at = int(trials.outcome.argmax())
        raise _broken(
            model, name(at), states[parents[at]], int(keys[at]), int(trials.steps[at]), trials.state[at], False
        )
