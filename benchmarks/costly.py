"""A small run of a costly model on 64 workers, with default settings: its wall time, preparation and occupancy.

The model is a double well whose steps sleep. "By the first rules" is how a store of format 1 goes on.
"""

import os
import sys
import tempfile
import time
from unittest import mock

import numpy as np
from scale import WORKERS, request, sleeping_cluster

import farm
from farm.config import resolved

NAP = 0.025


def step(state, rng):
    state[0] += 0.05 * (state[0] - state[0] ** 3) + 0.09 * rng.standard_normal()
    began = time.perf_counter()
    time.sleep(NAP)
    # A sleep lasts longer than it was asked to, and the worker is busy with its step all that time.
    with open(os.environ["STEP_LOG"], "ab", buffering=0) as log:
        log.write(np.float64(time.perf_counter() - began).tobytes())
    return 0.05


def measure(points, batch=None):
    model = farm.Stepper(step, start=np.full(12_500, -1.0), order="state[0]")
    asked = request(model, interfaces=[-0.8, -0.55, -0.3, 0.0, 0.8], points=points, trials=2)
    with sleeping_cluster(asked.shipped, batch) as (driver, _):
        os.truncate(os.environ["STEP_LOG"], 0)
        began = time.perf_counter()
        driver.run(asked.routine(driver.store, driver.progress))
        seconds, result = time.perf_counter() - began, farm.open(driver.store.path)
        unit = driver.store.unit(driver.store.run_manifest().units[0]).summary()
        preparation = driver.store.run_manifest().preparation + int(
            (unit["walkers"] * (unit["equilibration"] - unit["inherited"]))[0]
        )
    busy = np.fromfile(os.environ["STEP_LOG"]).sum() / seconds / WORKERS
    print(
        f"  {seconds:.0f} s, {preparation / int(result.steps):.0%} of the steps in preparation, workers {busy:.0%} busy"
    )
    return seconds


def small():
    print("100 points and one trial a task: by the first rules, and by today's", flush=True)
    with mock.patch.object(resolved, "warm_walkers", return_value=0):
        before = measure(100, 1)
    print(f"  wall time, today's over the first: {measure(100, 1) / before:.2f} (target 0.4)")


def large():
    print("1,000 points (target 85% busy)")
    measure(1000)


if __name__ == "__main__":
    with tempfile.NamedTemporaryFile() as log:
        os.environ["STEP_LOG"] = log.name
        for name in sys.argv[1:] or ("small", "large"):
            {"small": small, "large": large}[name]()
