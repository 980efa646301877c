"""Side-by-side measurement: two things take turns, so that a busy or throttled machine slows both alike."""

import statistics
import tempfile
import time

import numpy as np

import farm
from farm.kernels import streams
from farm.kernels.score import TrialBounds

MAIER_STEIN = [-0.7, -0.5, -0.3, -0.1, 0.1, 0.3, 0.5, 0.7]
MIDDLE_STAGE = (-0.28, 0.0), TrialBounds(1.0, -0.7, -0.1)
"""The start and the gate of the trials that the scalar loop runs."""


def loop_speed(loop, steps=30_000_000):
    """Steps per second of a scalar loop."""
    rng = np.random.default_rng(0)
    loop(rng, 10)
    began = time.perf_counter()
    loop(rng, steps)
    return steps / (time.perf_counter() - began)


def kernel_speed(model, state, gate, trials):
    model.prepare()
    keys, parents = streams.children(1, np.arange(trials)), np.zeros(trials, np.int64)
    model.fire(np.array([state]), parents[:1], keys[:1], gate)
    began = time.perf_counter()
    steps = sum(int(model.fire(np.array([state]), parents, keys, gate).steps.sum()) for _ in range(20))
    return steps / (time.perf_counter() - began)


def run_speed(model, workers=1, **settings):
    """Steps per second of a whole run with its store on, from the call to the result."""
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        result = farm.run(model, out=out, workers=workers, seed=1, **settings)
        return int(result.steps) / (time.perf_counter() - began)


def compare(name, target, ours, theirs, rounds=3):
    """Print the median ratio of two measurements, each of ours between two of theirs."""
    others = [theirs()]
    ratios = []
    for _ in range(rounds):
        value = ours()
        others.append(theirs())
        ratios.append(value / statistics.fmean(others[-2:]))
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    print(
        f"{name:<58} {statistics.median(ratios):6.2f}  ({spread}; target {target}; base {others[-1]:.3g})", flush=True
    )
