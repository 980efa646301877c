"""The test that a model has noise, and that one key always gives the same trajectory."""

import time

import numpy as np

from farm import streams
from farm.errors import InputError
from farm.models.base import Model
from farm.models.configurations import state_bytes

_SECONDS = 3.0
_BYTES = 2**22
SLOW_STEP = 1e-3  # seconds
_ENOUGH = 0.3  # seconds for a round, after which no longer one follows without need


def check_noise(model: Model) -> None:
    """Refuse dynamics without noise. Clears `model.repeatable` if one key gives two trajectories, and sets `slow`."""
    keys, deadline, differed = streams.key(0, streams.Use.CHECK, [0, 1, 0]), 0.0, False
    model.trace(model.start[None], keys[:1], np.zeros(1), np.zeros(1))  # compiles, which must not be timed
    for steps in (2 * 4**power for power in range(10)):
        # Whole stretches, since on a lattice two that differ may well end alike.
        lengths, skip = np.full(3, steps), np.full(3, max(0, steps - _BYTES // model.state_size))
        began = time.monotonic()
        frames = model.trace(np.repeat(model.start[None], 3, axis=0), keys, lengths, skip)
        seconds = time.monotonic() - began
        model.slow = seconds > 3 * steps * SLOW_STEP
        first, other, again = (part.tobytes() for part in np.split(np.hstack(list(map(state_bytes, frames))), 3))
        model.repeatable = model.repeatable and first == again
        differed, sameness = differed or first != other, f"states for {steps:,} steps"
        if not model.repeatable and steps >= 8:
            # States may differ by a date in a header, and by nothing else. Then only λ shows that there is no noise.
            one, two, _ = model.order(frames.state).reshape(3, -1)
            if (one == two).all() and len(set(one)) == len(one) > 8:
                sameness = "course of λ"
                break
        sparing = model.costly or seconds > _ENOUGH
        if differed and steps >= (128 if not sparing else 2 if model.repeatable else 8):
            return
        # Discrete dynamics may sit still for a while.
        deadline = deadline or time.monotonic() + _SECONDS
        if steps >= 128 and time.monotonic() > deadline:
            break
    raise InputError(
        f"The dynamics have no noise: two seeds gave the same {sameness}, so all trials from a point would be the "
        f"same. {model.without_noise}"
    )
