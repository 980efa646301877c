"""The executor on a Dask scheduler: a local cluster of processes, an address, or the user's own Client."""

import asyncio
import logging
import socket
import tempfile
import time
from contextlib import ExitStack
from typing import Any

from distributed import Client, Future, KilledWorker, LocalCluster

from farm.errors import InputError, RunError
from farm.runtime.executors import Executor, Graph


class Remote(Executor):
    def __init__(self, client: Client, owned: ExitStack | None = None) -> None:
        """`owned` is closed with the executor; a client that is not in it stays open."""
        super().__init__()
        self.client, self._owned = client, owned or ExitStack()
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
        futures = self.client.get(graph, list(graph), sync=False)
        loop: Any = self.client.loop
        for key, future in zip(graph, futures, strict=True):
            self._futures[key] = future
            # On the client's own loop, a result that was lost with its worker holds up nothing else.
            asyncio.run_coroutine_threadsafe(self._collect(key, future), loop.asyncio_loop)

    async def _collect(self, key: str, future: Future[Any]) -> None:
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
        return {} if self.slots else {"waiting": "Waiting for a worker to join the scheduler."}

    def close(self) -> None:
        with self._owned:
            if self._futures and self.client.status == "running":
                self.client.cancel(list(self._futures.values()))


def _dashboard_port() -> int:
    """Dask's usual port if it is free, and otherwise any."""
    with socket.socket() as probe:
        try:
            probe.bind(("127.0.0.1", 8787))
        except OSError:
            return 0
    return 8787


def local_processes(count: int) -> Remote:
    with ExitStack() as stack:
        cluster = LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=f"127.0.0.1:{_dashboard_port()}",
            worker_dashboard_address="127.0.0.1:0",
            local_directory=stack.enter_context(
                tempfile.TemporaryDirectory(prefix="farm-", ignore_cleanup_errors=True)
            ),
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        return Remote(stack.enter_context(Client(cluster, set_as_default=False)), stack.pop_all())


def at_address(address: str) -> Remote:
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check its address, and that it runs."
        ) from None
    stack = ExitStack()
    return Remote(stack.enter_context(client), stack)
