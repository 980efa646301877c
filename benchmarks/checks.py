"""The share of a run's processor time that goes into comparing compiled code with plain Python, and first steps."""

import tempfile
import time

import numpy as np
from measure import MAIER_STEIN

import farm
from farm.api import request
from farm.models.loop_model import LoopModel

spent = []


def timed(function):
    def with_timer(*arguments):
        began = time.thread_time()
        value = function(*arguments)
        spent.append(time.thread_time() - began)
        return value

    return with_timer


def drift(state):
    x, y = state
    return x - x**3 - 6.67 * x * y**2, -2 * y * (1 + x**2)


def step(state, rng):
    state[0] += 0.01 * (state[0] - state[0] ** 3) + 0.03 * rng.normal()
    return 0.01


def share(name, model, points):
    """Print the share in a second run, since the first compiles."""
    for count in (100, points):
        spent.clear()
        began = time.process_time()
        with tempfile.TemporaryDirectory() as out:
            farm.run(model, interfaces=MAIER_STEIN, points=count, trials=5, seed=1, workers=1, out=out)
    seconds = time.process_time() - began
    print(f"{name}: {sum(spent) / seconds:.2%} of {seconds:.1f} s")


if __name__ == "__main__":
    LoopModel._disagreement, request.behaviour_of = timed(LoopModel._disagreement), timed(request.behaviour_of)
    share("SDE", farm.SDE(drift, noise=0.1**0.5, dt=0.02, start=(-1, 0), order=lambda state: state[0]), 300_000)
    share("Stepper", farm.Stepper(step, start=np.array([-1.0]), order=lambda state: state[0]), 100_000)
