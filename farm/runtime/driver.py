"""Drives one routine on one store: claims it, starts the workers only if there is work, and cleans up after."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from farm.errors import RunError
from farm.models.broken import BrokenTrial
from farm.runtime.clusters import Launcher
from farm.runtime.display import display
from farm.runtime.executors import Executor, Graph
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Routine, Scheduler, Value
from farm.store.jobs import JobFiles
from farm.store.store import Store


class _OnDemand(Executor):
    """Launches its executor at the first task, so that a complete run queues no job."""

    def __init__(self, launch: Launcher, store: Store, progress: Progress) -> None:
        self._launch, self._store, self._progress = launch, store, progress
        self._started: Executor | None = None
        self._files, self._looked = JobFiles(store), time.monotonic()

    @property
    def slots(self) -> int:
        return self._started.slots if self._started else 0

    @property
    def window(self) -> int:
        return self._started.window if self._started else 1

    def submit(self, graph: Graph) -> None:
        if self._started is None:
            self._started = self._launch(self._store, self._progress)
            self.shortest_task, self.longest_task = self._started.shortest_task, self._started.longest_task
        self._started.submit(graph)

    def wait(self, timeout: float) -> list[tuple[str, Any]]:
        return self._started.wait(timeout) if self._started else []

    def tend(self, backlog: float) -> dict[str, Any]:
        if time.monotonic() - self._looked > 1:
            self._looked = time.monotonic()
            if self._files.cancelled:
                raise RunError("Stopped by `farm cancel`. Finished work is kept, and the same command resumes it.")
        return self._started.tend(backlog) if self._started else {}

    def close(self) -> None:
        if self._started:
            self._started.close()


class Driver:
    def __init__(self, store: Store, progress: Progress, scheduler: Scheduler) -> None:
        self.store, self.progress, self._scheduler = store, progress, scheduler

    def run(self, routine: Routine[Value]) -> Value:
        try:
            return self._scheduler.run(routine)
        except BrokenTrial as error:
            self.store.save_broken(**error.replay)
            raise


@contextmanager
def driving(store: Store, launch: Launcher, *, shown: bool, overwrite: bool, batch: int | None) -> Iterator[Driver]:
    with ExitStack() as stack:
        claim = stack.enter_context(store.claim(overwrite))
        JobFiles(store).cancelled = False
        progress = display(shown)
        stack.callback(progress.close)
        claim.report = progress.snapshot
        executor = _OnDemand(launch, store, progress)
        stack.callback(executor.close)
        yield Driver(store, progress, Scheduler(executor, progress, batch))
