"""A field written in NumPy, against the loop that one would write for numba by hand.

python benchmarks/fields.py
"""

import sys
import time
from functools import partial
from pathlib import Path

import numba
import numpy as np
from measure import compare

from farm.kernels import streams
from farm.kernels.score import TrialBounds

sys.path.insert(0, str(Path(__file__).parents[1] / "workflows/allen_cahn"))
from model import allen_cahn

NUMBERS = 100_000_000


@numba.njit
def by_hand(u, rng, steps):
    new, spread = np.empty_like(u), (0.16 * 0.05) ** 0.5
    for _ in range(steps):
        total = 0.0
        for i in range(len(u)):
            beside = u[i - 1] + u[i + 1 if i + 1 < len(u) else 0]
            new[i] = u[i] + 0.05 * (beside - u[i] - u[i] ** 3 + 0.1) + spread * rng.standard_normal()
            total += new[i]
        u, new = new, u
        if total / len(u) > 2:
            break


def hand_speed(points):
    by_hand(-np.ones(points), rng := np.random.default_rng(0), 1)
    began = time.perf_counter()
    by_hand(-np.ones(points), rng, NUMBERS // points)
    return NUMBERS // points / (time.perf_counter() - began)


def trial_speed(points):
    model, _ = allen_cahn(points).ready(clocked=False)
    fire = partial(model.fire, model.starts, np.zeros(1, np.int64), streams.children(1, [0]))
    fire(TrialBounds(1.0, -2, 2, 1))
    began = time.perf_counter()
    return int(fire(TrialBounds(1.0, -2, 2, NUMBERS // points)).steps[0]) / (time.perf_counter() - began)


if __name__ == "__main__":
    compare("A field of 2,000 points over a loop by hand", "1", partial(trial_speed, 2000), partial(hand_speed, 2000))
    compare(
        "The cost of 20,000 points over that of 2,000",
        "at most 12",
        partial(trial_speed, 2000),
        partial(trial_speed, 20_000),
    )
