"""From what the user gave as `cluster` to an executor."""

import os
import re
from collections.abc import Callable
from typing import Any

from farm.errors import InputError
from farm.runtime.executors import Executor, Threads
from farm.runtime.progress import Progress
from farm.store.store import Store

Launcher = Callable[[Store, Progress], Executor]
"""Starts the workers for a claimed store. What can be checked without them has been checked."""

MOST_WORKERS = 100_000


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def is_local(cluster: Any) -> bool:
    return cluster is None or cluster in ("threads", "processes")


def launcher(cluster: Any, workers: int | None) -> Launcher:
    if workers is not None and not (isinstance(workers, int) and 1 <= workers <= MOST_WORKERS):
        raise InputError(f"workers must be a whole number from 1 to {MOST_WORKERS:,}, not {workers!r}.")
    if cluster is None or cluster == "threads":
        return lambda _store, _progress: Threads(workers or _cores())

    from distributed import Client

    from farm.runtime import remote

    if cluster == "processes":

        def start(_store: Store, progress: Progress) -> Executor:
            executor = remote.local_processes(workers or _cores())
            progress.say(f"Dashboard: {executor.client.dashboard_link}")
            return executor

        return start
    if isinstance(cluster, Client):
        return lambda _store, _progress: remote.Remote(cluster)
    if isinstance(cluster, str) and re.fullmatch(r"\w+://.+|[\w.-]+:\d+", cluster):
        remote.at_address(cluster).close()
        return lambda _store, _progress: remote.at_address(cluster)
    raise InputError(
        f"cluster must be threads, processes, a cluster file, a scheduler's address or a Dask Client, not {cluster!r}."
    )
