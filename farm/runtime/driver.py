"""Drives one routine on one store: claims it, starts the workers only if there is work, and cleans up after."""

import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from farm.errors import RunError
from farm.models.checks import BrokenTrial
from farm.runtime import shipping
from farm.runtime.clusters import Launcher
from farm.runtime.executors import Executor, Graph, HandOver
from farm.runtime.jobs import earlier
from farm.runtime.progress import Progress, display
from farm.runtime.scheduler import Routine, Scheduler, Value
from farm.store.jobs import JobFiles
from farm.store.lock import Claim
from farm.store.store import Store


def _stop_if_cancelled_or_replaced(files: JobFiles, claim: Claim) -> None:
    if files.cancelled:
        raise RunError("Stopped by `farm cancel`. Finished work is kept, and the same command resumes it.")
    if claim.lost:
        raise RunError("Another driver took over this store while this one was silent. `farm status` shows it.")


class _OnDemand(Executor):
    """Launches its executor at the first task, so that a complete run queues no job."""

    def __init__(self, launch: Launcher, store: Store, progress: Progress, claim: Claim) -> None:
        self._launch, self._store, self._progress, self._claim = launch, store, progress, claim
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
        with shipping.through(self._files.models):
            self._started.submit(graph)

    def wait(self, timeout: float) -> list[tuple[str, Any]]:
        return self._started.wait(timeout) if self._started else []

    def tend(self, backlog: float) -> dict[str, Any]:
        if time.monotonic() - self._looked > 1:
            self._looked = time.monotonic()
            _stop_if_cancelled_or_replaced(self._files, self._claim)
        return self._started.tend(backlog) if self._started else {}

    def close(self, hand_over: bool = False) -> None:
        if self._started:
            self._started.close(hand_over)


class Driver:
    def __init__(self, store: Store, progress: Progress, scheduler: Scheduler) -> None:
        self.store, self.progress, self._scheduler = store, progress, scheduler

    def run(self, routine: Routine[Value]) -> Value:
        try:
            return self._scheduler.run(routine)
        except BrokenTrial as error:
            self.store.save_broken(**error.replay)
            raise


def _await_earlier_tasks(files: JobFiles, progress: Progress, overwrite: bool) -> None:
    """Wait until no task of an earlier driver writes to the store. With `overwrite`, cancel its jobs instead."""
    with files.holding() as claim:
        claim.report, claim.outcome, files.cancelled = progress.snapshot, "interrupted", False
        try:
            if overwrite:
                earlier.end(files)
            else:
                earlier.wait_for_tasks(files, progress, lambda: _stop_if_cancelled_or_replaced(files, claim))
        except HandOver:
            raise
        except BaseException:
            with suppress(RunError):
                earlier.end(files)
            raise


@contextmanager
def _closing(executor: Executor, files: JobFiles, claim: Claim) -> Iterator[None]:
    """Close the executor at the end. All jobs end too, even unused inherited ones, unless they are handed over."""
    handed_over = False
    try:
        yield
    except HandOver:
        handed_over = True
        raise
    finally:
        executor.close(hand_over=handed_over)
        if not handed_over and not claim.lost:
            shutil.rmtree(files.models, ignore_errors=True)
            if files.contact():
                with suppress(RunError):
                    earlier.end(files)


@contextmanager
def driving(store: Store, launch: Launcher, *, shown: bool, overwrite: bool, batch: int | None) -> Iterator[Driver]:
    files = JobFiles(store)
    with ExitStack() as stack:
        progress = display(shown)
        stack.callback(progress.close)
        if earlier.left_behind(files):
            _await_earlier_tasks(files, progress, overwrite)
        claim = stack.enter_context(store.claim(overwrite))
        claim.report, files.cancelled = progress.snapshot, False
        executor = _OnDemand(launch, store, progress, claim)
        stack.enter_context(_closing(executor, files, claim))
        yield Driver(store, progress, Scheduler(executor, progress, batch))
