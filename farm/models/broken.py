"""The error for a trial or a walker whose order parameter stops being finite, with all it takes to replay it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import RunError
from farm.models.base import BROKEN, BrokenWalker, Model, Trials, Walkers
from farm.models.packing import unpack


class BrokenTrial(RunError):
    """`replay` holds the start state, the key and the steps; for a basin walker, also that it restarts at B."""

    replay: dict[str, Any]


def _shown(state: Array) -> str:
    if state.dtype.hasobject:
        return f"{unpack(state[0], {})!r:.200}".replace("\n", "")
    return np.array2string(state, precision=6, separator=", ", threshold=12, edgeitems=3).replace("\n", "")


def _broken(model: Model, name: str, start: Array, key: int, steps: int, end: Array, walker: bool) -> BrokenTrial:
    error = BrokenTrial(
        f"{name} broke by step {steps:,}, at the state {_shown(model.plain(end))}: {model.explain(end)}. "
        f"It started from {_shown(model.plain(start))} with the key {key}. If the run has a store, `farm replay` shows "
        f"its steps."
    )
    error.replay = {"state": np.array(start), "key": key, "steps": steps, "walker": walker}
    return error


@contextmanager
def naming_broken(model: Model, walkers: Walkers, keys: Array, name: Callable[[int], str]) -> Iterator[None]:
    """Around a walk. `name` describes a walker by its index."""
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
