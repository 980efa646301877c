"""Where tasks run. Every executor takes the same Dask graphs, and hands back results as they come."""

import contextlib
import inspect
import math
import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from dask.task_spec import Task

from farm.hosting import devices
from farm.runtime import tasks
from farm.runtime.shipping import keep_freed_memory

Graph = dict[str, Task]

# Dask holds back a producer of data until a worker has room for it. The flag is private: without it, a task may wait
# behind a long one until an idle worker steals it.
_HELD_BACK: dict[str, Any] = {"_data_producer": True} if "_data_producer" in inspect.signature(Task).parameters else {}


def dask_task(key: str, function: Callable[..., Any], *arguments: Any) -> Task:
    return Task(key, function, *arguments, **_HELD_BACK)


class HandOver(BaseException):
    """Raised in a driver whose wall time is near. Unlike any other ending, it leaves the running tasks to finish."""


class Executor(ABC):
    shortest_task = 0.06
    """Seconds below which a task costs too much in overhead."""

    longest_task = math.inf
    """Seconds above which too much is lost when a worker's time is up."""

    def __init__(self) -> None:
        self._finished: queue.SimpleQueue[tuple[str, Any]] = queue.SimpleQueue()

    @property
    @abstractmethod
    def slots(self) -> int:
        """How many tasks can run at once, just now."""

    @property
    def window(self) -> int:
        """How many tasks to keep submitted: a few more than can run, so that no worker waits for the driver."""
        return self.slots + self.slots // 4 + 1

    @abstractmethod
    def submit(self, graph: Graph) -> None: ...

    def wait(self, timeout: float) -> list[tuple[str, Any]]:
        """Collect the tasks that have ended, each with its value or its exception. It may raise RunError itself."""
        ended = []
        with contextlib.suppress(queue.Empty):
            ended.append(self._finished.get(timeout=timeout))
            while True:
                ended.append(self._finished.get_nowait())
        return ended

    def tend(self, backlog: float) -> dict[str, Any]:
        """Look after the workers; called often, with the core-seconds of work that more workers could share.

        Returns what `farm status` should show. Under "waiting" is a sentence on why nothing can run, if so.
        """
        return {}

    @abstractmethod
    def close(self, hand_over: bool = False) -> None:
        """Drop the unfinished tasks, and end whatever this executor started.

        With `hand_over`, the workers finish their tasks and go on with the next driver, if they can.
        """


class Threads(Executor):
    """Threads of this process. The kernels release the GIL, so they use as many cores."""

    shortest_task = 0.02

    def __init__(self, count: int, gpus: Sequence[int] = ()) -> None:
        super().__init__()
        keep_freed_memory()
        self._waiting: queue.SimpleQueue[tuple[str, Task] | None] = queue.SimpleQueue()
        self._cancelled = threading.Event()
        # Daemons, unlike a pool's threads, let the program end while one is deep in a long trial.
        self._threads = [
            threading.Thread(target=self._run_waiting_tasks, args=(own,), name="farm-worker", daemon=True)
            for own in devices.dealt_out(gpus, count)
        ]
        for thread in self._threads:
            thread.start()

    @property
    def slots(self) -> int:
        return len(self._threads)

    @property
    def window(self) -> int:
        return self.slots

    def _run_waiting_tasks(self, environment: dict[str, str]) -> None:
        tasks.hooks.cancelled, devices.this_thread.environment = self._cancelled, environment
        while (item := self._waiting.get()) and not self._cancelled.is_set():
            key, task = item
            try:
                self._finished.put((key, task()))
            except BaseException as error:
                self._finished.put((key, error))

    def submit(self, graph: Graph) -> None:
        for item in graph.items():
            self._waiting.put(item)

    def close(self, hand_over: bool = False) -> None:
        self._cancelled.set()
        for _ in self._threads:
            self._waiting.put(None)
        for thread in self._threads:
            thread.join(timeout=2 / self.slots)
