"""From what the user gave as `cluster` to an executor."""

import dataclasses
import json
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from farm.errors import InputError
from farm.runtime.executors import Executor, Threads
from farm.runtime.jobs.site import Site
from farm.runtime.progress import Progress
from farm.store.store import Store

Launcher = Callable[[Store, Progress], Executor]
"""Starts the workers for a claimed store. What can be checked without them has been checked."""

MOST_WORKERS = 100_000
_SCHEDULER_STARTS = 20.0


def cores(ranks: int = 1) -> int:
    """Count this machine's cores, in groups of `ranks`."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, count // ranks)


def local_workers(asked: int | None, gpus: Sequence[int], ranks: int) -> int:
    """Count the workers on this machine: as many as were asked for, or one for each GPU, or as many as fit."""
    return asked or len(gpus) or cores(ranks)


def is_local(cluster: Any) -> bool:
    return cluster is None or cluster in ("threads", "processes")


def is_address(cluster: Any) -> bool:
    return isinstance(cluster, str) and bool(re.fullmatch(r"\w+://.+|[\w.-]+:\d+", cluster))


def address_in(path: Path) -> str | None:
    """Read the scheduler's address, if this is the file that `dask scheduler --scheduler-file` writes."""
    # A job script starts the scheduler just before, and it may not have written its file yet.
    deadline = time.monotonic() + (_SCHEDULER_STARTS if path.suffix == ".json" else 0)
    while True:
        with suppress(OSError, ValueError, RecursionError):
            content = json.loads(path.read_bytes())
            return str(content["address"]) if isinstance(content, dict) and "address" in content else None
        if time.monotonic() >= deadline:
            break
        time.sleep(0.2)
    if path.suffix == ".json" and not path.exists():
        raise InputError(f"{path} does not exist. Start Dask's scheduler with --scheduler-file {path}, and run again.")
    return None


def _start_on_this_node(cluster: str | None, count: int, gpus: Sequence[int], progress: Progress) -> Executor:
    """Start threads or processes, with a warning if that leaves other nodes of this job idle."""
    if (nodes := os.environ.get("SLURM_JOB_NUM_NODES", "1")) != "1":
        progress.say(
            f"Warning: this job has {nodes} nodes, and threads or processes use only one. To use all, give "
            "--cluster allocation, without `srun` before the command."
        )
    if cluster != "processes":
        return Threads(count, gpus)
    from farm.runtime.remote import local_processes

    return local_processes(count, progress, gpus=gpus)


def launcher(cluster: Any, workers: int | None, store: Store, ranks: int = 1, gpus: Sequence[int] = ()) -> Launcher:
    if workers and workers > MOST_WORKERS:
        raise InputError(f"workers must be at most {MOST_WORKERS:,}, not {workers:,}.")
    if is_local(cluster):
        count = local_workers(workers, gpus, ranks)
        return lambda _store, progress: _start_on_this_node(cluster, count, gpus, progress)

    from distributed import Client

    from farm.runtime import remote

    if isinstance(cluster, Site) and cluster.is_allocation:
        from farm.runtime.jobs import allocation

        tasks = allocation.check(cluster, workers, ranks)
        return lambda claimed, progress: allocation.Allocation(cluster.with_ranks(ranks), tasks, claimed, progress)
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
        "cluster must be threads, processes, allocation, a cluster file, a scheduler's address or file, or a Dask "
        f"Client, not {cluster!r}."
    )
