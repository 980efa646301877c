"""The driver's peak memory with 50 MB states, on many workers against few."""

import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import psutil

import farm
from farm.api.request import RunRequest
from farm.config.settings import sampling_from
from farm.runtime import remote
from farm.runtime.driver import driving
from farm.store.store import Store

STATE_BYTES, FEW, MANY = 50_000_000, 2, 16


class Engine:
    def begin(self, state, key):
        self.rest, self.x, self.rng = state[1:], float(state[0]), np.random.default_rng(key)
        return self.x

    def advance(self):
        self.x += -0.2 * self.x + 0.3 * self.rng.standard_normal()
        return self.x, 1.0

    def state(self):
        return np.append(self.x, self.rest)


def peak(workers):
    """In bytes, from the first task of a run to its last. Packing the model beforehand takes more, for a moment.

    The scheduler is in the driver's process, and the workers are threads of another.
    """
    model = farm.EngineModel(Engine, start=np.append(0.0, np.random.default_rng(1).random(STATE_BYTES // 8)))
    settings = {"interfaces": [0.3, 0.5], "points": MANY, "trials": 1, "walkers": MANY, "equilibration": 0}
    request, seen = RunRequest(model, sampling_from(settings), 1, travels=True), []

    def launch(_store, progress):
        executor = remote.local_processes(1, progress, threads=workers)
        wait = executor.wait

        def measured(timeout):
            seen.append(psutil.Process().memory_info().rss)
            return wait(min(timeout, 0.05))

        executor.wait = measured
        return executor

    with (
        tempfile.TemporaryDirectory() as out,
        driving(Store(out), launch, shown=False, overwrite=False, batch=1) as driver,
    ):
        driver.run(request.routine(driver.store, driver.progress))
    return max(seen)


if __name__ == "__main__":
    found = {}
    for workers in (FEW, MANY):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            found[workers] = fresh.submit(peak, workers).result()
        print(f"Peak memory of the driver, {workers} workers: {found[workers] / 1e6:.0f} MB", flush=True)
    print(f"{MANY} workers against {FEW}: {found[MANY] / found[FEW]:.2f} (target 1)")
