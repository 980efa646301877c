"""The scheduler keeps many workers busy through barriers and long trials. The clock is simulated."""

import heapq
from collections import defaultdict, deque
from functools import partial

import numpy as np
import pytest

import farm
from farm.runtime import sizing
from farm.runtime.executors import Executor
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Scheduler, Together, Work
from farm.runtime.tasks import Done


class Simulated(Executor):
    """Each task also costs its worker 30 ms."""

    def __init__(self, workers):
        self.workers, self.waiting, self.running = workers, deque(), []
        self.now = self.busy = self.tasks = self.most_submitted = 0

    @property
    def slots(self):
        return self.workers

    def submit(self, graph):
        self.waiting.extend(graph.items())
        self.most_submitted = max(self.most_submitted, len(self.waiting) + len(self.running))

    def wait(self, timeout):
        while self.waiting and len(self.running) < self.workers:
            key, task = self.waiting.popleft()
            done = task()
            self.busy, self.tasks = self.busy + done.seconds, self.tasks + 1
            heapq.heappush(self.running, (self.now + done.seconds + 0.03, key, done))
        self.now, key, done = heapq.heappop(self.running)
        return [(key, done)]

    def close(self):
        pass


def trials(seconds, first, stop):
    return Done((first, stop), seconds[first:stop].sum(), 0)


@pytest.mark.parametrize(("workers", "blocks", "stages"), [(64, 8, 4), (64, 8, 1)])
def test_occupancy_with_long_tailed_trials(workers, blocks, stages):
    rng, costs, count = np.random.default_rng(1), defaultdict(sizing.Cost), 1200 * workers // (blocks * stages)

    def block():
        for _ in range(16):
            yield Work("basin", partial(trials, np.full(16, workers / 16)), [(0, 16)], costs["basin"])
        for stage in range(stages):
            seconds = rng.lognormal(np.log(0.2), 1.1, count) * workers / 64
            batches = yield Work("stage", partial(trials, seconds), [(0, count)], costs[stage])
            # Every trial is run to its end, once: dropping or preferring any would bias the rate.
            assert [first for first, _ in batches] + [count] == [0] + [stop for _, stop in batches]

    def run():
        yield Together(block() for _ in range(blocks))

    executor = Simulated(workers)
    Scheduler(executor, Progress()).run(run())
    assert executor.busy / (workers * executor.now) > 0.85
    assert executor.tasks / executor.now < sizing.MOST_TASKS_PER_SECOND
    assert executor.most_submitted <= executor.window


@pytest.mark.parametrize("resumed", [False, True])
@pytest.mark.parametrize("workers", [2, 64])
def test_trials_that_end_at_once_do_not_make_the_others_look_cheap(workers, resumed):
    """A point may already lie beyond the next interface. Its trials take no step, and are the first to be timed."""
    rng, count, progress = np.random.default_rng(1), 40 * workers, Progress()
    seconds = np.where(rng.random(count) < 0.3, 0.001, rng.uniform(300, 900, count))
    seconds[: workers + 2] = 0.001
    step_cost, forecasts = sizing.Cost(), []
    if not resumed:
        step_cost.add(10.0, 1)
    progress.expect("stage", "trials", count)
    progress.refresh = lambda: forecasts.append(progress.seconds_left())

    def stage():
        yield Work("stage", partial(trials, seconds), [(0, count)], step_cost=step_cost, steps=50)

    executor = Simulated(workers)
    Scheduler(executor, progress).run(stage())
    assert executor.busy / (workers * executor.now) > 0.85
    assert resumed or next(filter(None, forecasts)) > executor.now / 4


@pytest.mark.parametrize(("count", "told"), [(1, True), (3, False)])
def test_a_long_basin_run_says_when_it_leaves_cores_idle(count, told, monkeypatch, capsys):
    monkeypatch.setattr("farm.sampling.basin._LONG_IDLE", 0.0)
    result = farm.run(farm.maier_stein(), interfaces=[-0.7, -0.5], walkers=64, blocks=count, workers=4, seed=1)
    assert ("the basin run can use only 1 of the 4 cores" in capsys.readouterr().err) == told
    assert not any("cores" in warning for warning in result.warnings)
