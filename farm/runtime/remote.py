"""The executor on a Dask scheduler: a local cluster of processes, an address, or the user's own Client."""

import logging
import os
import tempfile
import time
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import dask.config
from distributed import Client, Future, KilledWorker, LocalCluster, WorkerPlugin

from farm.errors import InputError, RunError
from farm.hosting import devices
from farm.runtime import dashboard
from farm.runtime.executors import Executor, Graph
from farm.runtime.progress import Progress

DASK_SETTINGS: dict[str, Any] = {
    # Tasks wait on the scheduler until a thread is free, so that none is stuck behind a long trial.
    "distributed.scheduler.worker-saturation": 1.0,
    # Results are a few numbers, so none of these frees memory, and a paused worker would stall the run in silence.
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.target": False,
    # The profiler calls sys._current_frames, which can deadlock a threaded process on Python 3.11.
    "distributed.worker.profile.enabled": False,
    # At their usual pace, these take 2% of a core in each process.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
}
"""Where we depart from Dask's defaults, on the schedulers and workers that we start. A cluster file can override it."""


class Remote(Executor):
    _why_waiting = "Waiting for a worker to join the scheduler."

    def __init__(self, client: Client, owned: ExitStack | None = None, addresses: dict[str, str] | None = None) -> None:
        """Run tasks through `client`. `owned` is closed with the executor; a client that is not in it stays open."""
        super().__init__()
        self.client, self._owned, self._addresses = client, owned or ExitStack(), addresses or {}
        self._futures: dict[str, Future[Any]] = {}
        self._slots, self._counted = 0, -float("inf")

    @property
    def slots(self) -> int:
        if time.monotonic() - self._counted > 1:
            try:
                self._slots = sum(self.client.nthreads().values())
            except (OSError, AttributeError, RuntimeError) as error:
                raise RunError(
                    f"The Dask scheduler is gone ({error}). Start it and run again; finished work is kept."
                ) from None
            self._counted = time.monotonic()
        return self._slots

    def submit(self, graph: Graph) -> None:
        # Strictly first come, first served: by default a new task may overtake one that holds up its stage.
        futures = self.client.get(graph, list(graph), sync=False, fifo_timeout="0s")
        loop: Any = self.client.loop
        for key, future in zip(graph, futures, strict=True):
            self._futures[key] = future
            # On the client's own loop, a result that was lost with its worker holds up nothing else.
            loop.add_callback(self._await_result, key, future)

    async def _await_result(self, key: str, future: "Future[Any]") -> None:
        try:
            value = await future
        except KilledWorker:
            value = RunError(
                f"The task {key} has killed its worker several times. It may run out of memory, or crash the engine: "
                "see the workers' logs. Finished work is kept."
            )
        except BaseException as error:
            value = error
        self._finished.put((key, value))

    def wait(self, timeout: float) -> list[tuple[str, Any]]:
        ended = super().wait(timeout)
        for key, _ in ended:
            self._futures.pop(key).release()
        return ended

    def tend(self, backlog: float) -> dict[str, Any]:
        return self._addresses | ({} if self.slots else {"waiting": self._why_waiting})

    def close(self, hand_over: bool = False) -> None:
        with self._owned:
            if self._futures and self.client.status == "running":
                self.client.cancel(list(self._futures.values()))


def _silence_dask_logs(stack: ExitStack) -> None:
    """Mute Dask's tracebacks of lost connections until the stack closes. The run reports what matters of them."""
    for logger in map(logging.getLogger, ("distributed", "tornado", "bokeh", "asyncio")):
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)


def start_scheduler(
    stack: ExitStack, progress: Progress, config: dict[str, Any], dashboard_address: str | None = None, **options: Any
) -> tuple[Client, Any]:
    """Start a client and its scheduler in this process, to close with the stack. `options` are LocalCluster's."""
    try:
        # Some settings are read again for each connection.
        stack.enter_context(dask.config.set(DASK_SETTINGS | config))
        with dashboard.showing(progress), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Port .* is already in use")
            _silence_dask_logs(stack)
            address = dashboard.address(dashboard_address)
            cluster = LocalCluster(dashboard_address=address, silence_logs=logging.CRITICAL, **options)
    except (OSError, RuntimeError) as error:
        raise RunError(f"Dask's scheduler did not start: {error}. Check its options, and run again.") from None
    stack.enter_context(cluster)
    return stack.enter_context(Client(cluster, set_as_default=False)), cluster.scheduler


class _OwnGpu(WorkerPlugin):
    """Shows each worker process its GPU, also after a restart. The workers' names are their numbers."""

    def __init__(self, environments: list[dict[str, str]]) -> None:
        self._environments = environments

    def setup(self, worker: Any) -> None:
        os.environ.update(self._environments[int(worker.name)])


def local_processes(count: int, progress: Progress | None = None, threads: int = 1, gpus: Sequence[int] = ()) -> Remote:
    progress = progress or Progress()
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="farm-", ignore_cleanup_errors=True))
        client, scheduler = start_scheduler(
            stack,
            progress,
            {},
            n_workers=count,
            threads_per_worker=threads,
            host="127.0.0.1",
            worker_dashboard_address="127.0.0.1:0",
            local_directory=scratch,
            memory_limit=0,
            # Without it, anyone who is logged in to this machine could run code through the scheduler.
            security=True,
        )
        if gpus:
            client.register_plugin(_OwnGpu(devices.dealt_out(gpus, count)))
        addresses = dashboard.announce(scheduler, progress)
        return Remote(client, stack.pop_all(), addresses)


def at_address(address: str) -> Remote:
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check its address, and that it runs."
        ) from None
    stack = ExitStack()
    return Remote(stack.enter_context(client), stack)
