"""A small run of a costly model on 64 workers, with default settings: its wall time, preparation and occupancy.

The model is a double well whose steps sleep. "By the first rules" is how a store of format 1 goes on.
"""

import sys
import time
from unittest import mock

import numpy as np
from scale import WORKERS, request, sleeping_cluster

import farm
from farm.workflow import question

NAP = 0.025


def step(state, rng):
    state[0] += 0.05 * (state[0] - state[0] ** 3) + 0.09 * rng.standard_normal()
    time.sleep(NAP)
    return 0.05


def measure(points, seed, batch=None):
    model = farm.Stepper(step, start=np.full(12_500, -1.0), order="state[0]")
    asked = request(model, interfaces=[-0.8, -0.55, -0.3, 0.0, 0.8], points=points, trials=2)
    asked.seed = seed
    with sleeping_cluster(asked.shipped, batch) as (driver, _):
        began = time.perf_counter()
        driver.run(asked.routine(driver.store, driver.progress))
        seconds, result = time.perf_counter() - began, farm.open(driver.store.path)
        unit = driver.store.unit(driver.store.run_manifest().units[0]).summary()
        preparation = driver.store.run_manifest().preparation + int(
            (unit["walkers"] * (unit["equilibration"] - unit["inherited"]))[0]
        )
    busy = int(result.steps) * NAP / seconds / WORKERS
    print(
        f"  {seconds:.0f} s, {preparation / int(result.steps):.0%} of the steps in preparation, workers {busy:.0%} busy"
    )
    return seconds


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:] or [1]):
        print(f"100 points and one trial a task, seed {seed}: by the first rules, and by today's", flush=True)
        with mock.patch.object(question, "warm_walkers", return_value=0):
            before = measure(100, seed, 1)
        print(f"  wall time, today's over the first: {measure(100, seed, 1) / before:.2f} (target 0.4)")
    print("1,000 points (target 85% busy)")
    measure(1000, 1)
