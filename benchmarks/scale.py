"""More workers: the speed-up on two, the occupancy of 64 that sleep, and what one task costs.

Name some benchmarks to run only those. SLURM is measured if it is running.
tests/cluster/local-slurm starts one.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from measure import MAIER_STEIN, MIDDLE_STAGE, compare, kernel_speed
from sleeper import INTERFACES, Sleeper

import farm
from farm.api.execution import Execution
from farm.api.request import RunRequest
from farm.config.settings import sampling_from
from farm.runtime import remote, sizing
from farm.runtime.driver import driving
from farm.runtime.scheduler import Work
from farm.runtime.tasks import Done
from farm.store.store import Store

WORKERS, STEP_SECONDS = 64, 0.02


def request(model, travels=True, **settings):
    return RunRequest(model, sampling_from(settings), 1, travels=travels)


def warmed(shipped, workers):
    """A program that ends when every worker has arrived and compiled the model."""

    def load(_first, _stop):
        shipped.get()
        time.sleep(0.3)
        return Done((os.getpid(), threading.get_ident()), 0.3, 0)

    seen = set()
    while len(seen) < workers:
        seen.update((yield Work("start up", load, [(0, 2 * workers)], most=1)))


def speed(cluster, workers, points):
    """Steps per second, start-up apart: the workers have already done a small run of the same model."""
    with tempfile.TemporaryDirectory(dir=".") as out:
        execution, model = Execution(out, cluster, workers), farm.maier_stein()
        small, large = (request(model, execution.travels, interfaces=MAIER_STEIN, points=n) for n in (100_000, points))
        with execution.driver(1, large.check) as driver:
            driver.run(warmed(large.shipped, workers))
            first = Store(Path(out) / "pilot_0", driver.store.root.scratch)
            driver.run(small.routine(first, driver.progress))
            began = time.perf_counter()
            driver.run(large.routine(driver.store, driver.progress))
            seconds = time.perf_counter() - began
        return int(farm.open(out).steps) / seconds


def kernels_alone(threads):
    """What the machine itself gives: each thread fires trials, with no store, scheduler or barrier."""
    model = farm.maier_stein()
    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(lambda _: kernel_speed(model, *MIDDLE_STAGE, 2**21), range(threads)))


def slurm_answers():
    return shutil.which("sinfo") and subprocess.run(["sinfo"], capture_output=True).returncode == 0


def two_workers(points=2_500_000):
    compare("The bare kernel on 2 threads against one", "none", partial(kernels_alone, 2), partial(kernels_alone, 1))
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        print("jobqueue: {slurm: {cores: 1, memory: 2GB}}", file=file, flush=True)
        for name, cluster in {"threads": "threads", "processes": "processes", "SLURM workers": file.name}.items():
            if cluster == file.name and not slurm_answers():
                print("2 SLURM workers: not measured, since no SLURM answers")
                continue
            two, one = (partial(speed, cluster, workers, points) for workers in (2, 1))
            compare(f"2 {name} against one, {points:,} points", 1.8, two, one)


@contextmanager
def sleeping_cluster(model, batch=None):
    """A driver on a real scheduler whose workers are threads of two processes, and a log of its finished tasks."""
    ended = []

    def launch(_store, progress):
        executor = remote.local_processes(2, progress, threads=WORKERS // 2)
        wait = executor.wait

        def logged(timeout):
            found = wait(timeout)
            ended.extend((key, time.perf_counter(), done.steps) for key, done in found if isinstance(done, Done))
            return found

        executor.wait = logged
        return executor

    with (
        tempfile.TemporaryDirectory() as out,
        driving(Store(out), launch, shown=False, overwrite=False, batch=batch) as driver,
    ):
        driver.run(warmed(model, WORKERS))
        ended.clear()
        yield driver, ended


def trial_times():
    model, count = Sleeper(0), 4000
    engine, steps = model._engine, np.zeros(count)
    for trial in range(count):
        order = engine.begin(np.array([INTERFACES[-2]]), trial)
        while INTERFACES[0] <= order < INTERFACES[-1]:
            order, _ = engine.advance()
            steps[trial] += 1
    middle, tail, longest = np.percentile(steps * STEP_SECONDS, [50, 99, 100])
    print(
        f"Trials of the last stage: median {middle:.2f} s, 99% under {tail:.1f} s, longest of {count} {longest:.1f} s"
    )


def report_occupancy(name, began, ended):
    keys, times, steps = map(np.array, zip(*ended, strict=True))
    sampling, seconds = ~np.char.startswith(keys, "calibration"), times[-1] - began
    whole = steps.sum() * STEP_SECONDS / (WORKERS * seconds)
    after = steps[sampling].sum() * STEP_SECONDS / (WORKERS * (times[-1] - times[~sampling].max()))
    print(
        f"Occupancy of {WORKERS} workers, {name}: {whole:.1%} of the whole run, {after:.1%} "
        f"after its calibration (target 85%; {len(keys):,} tasks in {seconds:.0f} s)",
        flush=True,
    )


def occupancy():
    """The time that the model's steps take, over that of all workers. Overhead in a task counts as idle.

    One block is the hardest case, since no other fills its barriers.
    """
    trial_times()
    for method, points, trials in (("ffs", 6000, 2.5), ("bg", 6000, 2.5), ("rb", 8000, 3)):
        settings = {"method": method, "points": points, "trials": trials}
        asked = request(Sleeper(STEP_SECONDS), interfaces=INTERFACES, walkers=WORKERS, **settings)
        with sleeping_cluster(asked.shipped) as (driver, ended):
            began = time.perf_counter()
            driver.run(asked.routine(driver.store, driver.progress))
            report_occupancy(method, began, ended)


def task_cost():
    """CPU time for tasks of one trial that takes no time, and what follows from it for large clusters."""
    settings = {"interfaces": INTERFACES, "points": 150, "trials": 2, "walkers": 8}
    asked = request(Sleeper(0), **settings)
    with sleeping_cluster(asked.shipped, batch=1) as (driver, ended):
        process, thread = time.process_time(), time.thread_time()
        driver.run(asked.routine(driver.store, driver.progress))
        both, own = (time.process_time() - process) / len(ended), (time.thread_time() - thread) / len(ended)

    def on_one_thread(batch):
        began = time.process_time()
        with tempfile.TemporaryDirectory() as out:
            farm.run(Sleeper(0), out=out, workers=1, seed=1, batch=batch, **settings)
            return time.process_time() - began

    store = (on_one_thread(1) - on_one_thread(10**6)) / len(ended)
    print(f"One task: driver {own * 1e3:.1f} ms, Dask's scheduler and client {(both - own) * 1e3:.1f} ms")
    print(f"On its worker, mostly for the store: {store * 1e3:.1f} ms")
    print(
        f"The driver's process saturates at {1 / both:.0f} tasks a second: at {1 / both:.0f} cores, if tasks took 1 s"
    )
    for cores in (1000, 10_000):
        load = sizing.Load(cores, cores, 0.0, remote.Remote.shortest_task, np.inf)
        usual, last = (sizing.batch_size(1e-3, True, left, 10**10, load) * 1e-3 for left in (10**10, 10**6))
        print(
            f"Extrapolated to {cores:,} cores: it saturates with tasks under {cores * both:.0f} s. "
            f"They take {usual:.0f} s "
            f"(driver {cores / usual * both:.0%} busy, {cores / usual:.0f} new files a second), and "
            f"{last:.0f} s at the end of a stage ({cores / last * both:.0%} busy)."
        )


BENCHMARKS = {each.__name__: each for each in (two_workers, occupancy, task_cost)}

if __name__ == "__main__":
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
