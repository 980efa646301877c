"""From what the user gave as `cluster` to an executor."""

import dataclasses
import os
import re
from collections.abc import Callable
from typing import Any

from farm.errors import InputError
from farm.runtime.executors import Executor, Threads
from farm.runtime.jobs.site import Site
from farm.runtime.progress import Progress
from farm.store.store import Store

Launcher = Callable[[Store, Progress], Executor]
"""Starts the workers for a claimed store. What can be checked without them has been checked."""

MOST_WORKERS = 100_000


def cores(ranks: int = 1) -> int:
    """Of this machine, in groups of `ranks`."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, count // ranks)


def is_local(cluster: Any) -> bool:
    return cluster is None or cluster in ("threads", "processes")


def is_address(cluster: Any) -> bool:
    return isinstance(cluster, str) and bool(re.fullmatch(r"\w+://.+|[\w.-]+:\d+", cluster))


def launcher(cluster: Any, workers: int | None, store: Store, ranks: int = 1) -> Launcher:
    if workers and workers > MOST_WORKERS:
        raise InputError(f"workers must be at most {MOST_WORKERS:,}, not {workers:,}.")
    if cluster is None or cluster == "threads":
        return lambda _store, _progress: Threads(workers or cores(ranks))

    from distributed import Client

    from farm.runtime import remote

    if cluster == "processes":
        return lambda _store, progress: remote.local_processes(workers or cores(ranks), progress)
    if isinstance(cluster, Site):
        from farm.runtime.jobs import workers as jobs

        site = dataclasses.replace(cluster, fewest=workers, most=workers) if workers else cluster
        site = site.with_ranks(ranks)
        jobs.check(site, store)
        return lambda claimed, progress: jobs.Jobs(site, claimed, progress)
    if isinstance(cluster, Client):
        return lambda _store, _progress: remote.Remote(cluster)
    if is_address(cluster):
        remote.at_address(cluster).close()
        return lambda _store, _progress: remote.at_address(cluster)
    raise InputError(
        f"cluster must be threads, processes, a cluster file, a scheduler's address or a Dask Client, not {cluster!r}."
    )
