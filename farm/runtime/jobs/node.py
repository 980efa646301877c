"""The Dask worker that a job starts. Where ffs-farm cannot be imported, the job dies at once and its log says why."""

import asyncio
import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from urllib.parse import urlsplit

import distributed

from farm.runtime.jobs import supervisor
from farm.runtime.jobs.roster import CUT_OFF, GOODBYE, RETIRED, SAVED, VERSIONS, dask_versions
from farm.store.jobs import JobFiles
from farm.store.store import Store


def _address_towards(scheduler: str) -> str:
    """Find the address of this machine from which the scheduler is reached. Nothing is sent to find it."""
    parts = urlsplit(scheduler if "://" in scheduler else f"//{scheduler}")
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        probe.connect((parts.hostname, parts.port))
        return str(probe.getsockname()[0])


class Worker(distributed.Worker):
    """A Dask worker that, unlike Dask's own, listens on one address only and outlives its scheduler.

    A task writes its work to the store, so it is worth finishing even when nobody is left to hear of it.
    """

    def __init__(self, scheduler_ip: str, **options: Any) -> None:
        from farm.runtime.tasks import hooks  # heavy, and the nanny imports this file too

        def set_hooks() -> None:
            hooks.leaving, hooks.report_saved = self._farm_leaving, self._report_saved

        if not options.get("host") and not options.get("interface"):
            options["host"] = _address_towards(scheduler_ip)
        self._farm_leaving, self._farm_reason = threading.Event(), ""
        self._farm_threads = ThreadPoolExecutor(options["nthreads"], "farm-worker", set_hooks)
        self._farm_parting: asyncio.Task[bool] | None = None
        information = {VERSIONS: lambda _worker: dask_versions()}
        super().__init__(scheduler_ip, executor=self._farm_threads, startup_information=information, **options)

    def _report_saved(self, amount: int) -> None:
        if not self._farm_parting:
            self.log_event(SAVED, [str(self.get_current_task()), amount])

    async def heartbeat(self) -> None:
        # Each one that fails would put a traceback in the log.
        if not self._farm_parting:
            await super().heartbeat()

    async def close(self, *arguments: Any, **options: Any) -> Any:
        # For these reasons, the scheduler has already given the worker up. If Dask ever words them otherwise, a task
        # is still finished, but its worker does not come back.
        # The first reason counts, since closing breaks the connection too.
        reason = self._farm_reason = self._farm_reason or options.get("reason", "closed")
        if "lifetime" in reason:
            self._farm_leaving.set()
            await self._say_goodbye(RETIRED)
        elif "scheduler" in reason or "heartbeat-missing" in reason:
            self._farm_leaving.set()
            self._farm_parting = self._farm_parting or asyncio.create_task(self._finish_and_wait())
            # Unless it is closed too, the nanny starts another worker.
            options["nanny"] = not await asyncio.shield(self._farm_parting)
        return await super().close(*arguments, **options)

    async def _say_goodbye(self, why: str) -> bool:
        try:
            await asyncio.wait_for(getattr(self.scheduler, GOODBYE)(worker=self.address, why=why), 3)
        except (OSError, TimeoutError, RuntimeError):
            return False
        return True

    async def _finish_and_wait(self) -> bool:
        """Finish the running tasks, then try to reach the same driver again. Returns whether that worked."""
        await asyncio.to_thread(self._farm_threads.shutdown, cancel_futures=True)
        files, deadline = JobFiles(Store(os.environ[supervisor.STORE])), time.monotonic() + supervisor.PATIENCE
        while time.monotonic() < deadline:
            contact = files.contact()
            if not contact or not contact.address or contact.driver != os.environ[supervisor.DRIVER]:
                break
            if await self._say_goodbye(CUT_OFF):
                return True
            await asyncio.sleep(1)
        return False
