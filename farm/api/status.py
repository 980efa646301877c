"""`farm status` and `farm cancel`: a run as seen from any shell. Nothing heavy is imported, so both are quick."""

import math
import time
from pathlib import Path
from typing import Any

from farm.errors import RunError
from farm.runtime.jobs.commands import Refused, log_tail
from farm.runtime.jobs.queues import JobStatus, Queue, queue_of
from farm.store import lock
from farm.store.jobs import JobFiles
from farm.store.manifest import RunManifest
from farm.store.store import Store

_SECONDS_TO_STOP = 60.0


def _checked_store(folder: Path) -> Store:
    """Open a store, or raise InputError if the folder has neither a driver's record nor a manifest."""
    store = Store(folder)
    if not store.driver():
        store.manifest()
    return store


def _why_driver_left(queue: Queue, record: dict[str, Any]) -> str:
    """Quote the end of the last driver job's log, or say that it has none. Empty if another driver has run since."""
    logs = sorted(queue.logs.glob(f"driver_*_{queue.token}.log"))
    if logs and logs[-1].stat().st_mtime > record.get("started", 0):
        return f"The driver job has left the queue. {log_tail(logs[-1], 8)}"
    if record.get("state") == "submitted":
        return f"The driver job has left the queue without a log in {queue.logs}. The nodes must see that folder."
    return ""


def _state(store: Store, record: dict[str, Any], drivers: list[JobStatus]) -> str:
    """Name the run's state in one word, from the last driver's `record` and the driver jobs in the queue."""
    if lock.is_live(record):
        return "running"
    if record.get("state", "complete") == "complete" and store.manifest().complete:
        return "complete"
    if drivers:
        return "queued" if all(each.state == "PENDING" for each in drivers) else "starting"
    if JobFiles(store).cancelled:
        return "cancelled"
    return "failed" if record.get("state") == "failed" else "stopped"


def status(folder: Path) -> dict[str, Any]:
    """Collect what `farm status` shows: the state, progress, estimate so far and jobs of a run."""
    store = _checked_store(folder)
    queue, jobs, message = queue_of(JobFiles(store)), {}, ""
    try:
        jobs = queue.live() if queue else {}
    except Refused as error:
        queue, message = None, f"The jobs cannot be listed from here: {error}."
    record = store.driver()
    state = _state(store, record, [seen for seen in jobs.values() if seen.role == "driver"])
    live = record if state == "running" else {}
    cluster = live.get("cluster", {})
    if state == "failed":
        message = record["message"]
    elif state == "stopped" and record.get("state") == "complete":
        message = "The store holds only the pilot of `farm plan`."
        if isinstance(manifest := store.manifest(), RunManifest) and manifest.units:
            message = "The run stopped where `until` or `farm plan` asked. Without that, it goes on."
    elif state == "stopped" and queue:
        message = _why_driver_left(queue, record)
    return {
        "state": state,
        "message": cluster.get("waiting") or message,
        "host": live.get("host"),
        "progress": {
            label: {"done": done, "total": total, "unit": unit}
            for label, (done, total, unit) in record.get("progress", {}).items()
        },
        "estimate": {
            name: value
            for name, value in record.get("estimate", {}).items()
            if value is not None and math.isfinite(value)
        },
        "seconds_left": live.get("seconds_left"),
        "time_left": live.get("time_left"),
        "cores": live.get("slots", 0) * live.get("ranks", 1),
        "jobs": [
            {"id": job, "role": seen.role, "state": seen.state, "reason": seen.reason}
            for job, seen in sorted(jobs.items())
        ],
    } | {name: cluster.get(name) for name in ("dashboard", "tunnel", "scheduler")}


def cancel(folder: Path) -> dict[str, Any]:
    """Stop the store's driver, wherever it runs, and end its jobs."""
    store = _checked_store(folder)
    files = JobFiles(store)
    queue, running = queue_of(files), lock.is_live(store.driver())
    try:
        jobs = set(queue.live() if queue else ())
        if running or jobs:
            files.cancelled = True
        # The driver first, or it would replace the workers.
        jobs.update(queue.empty("driver") if queue else ())
        deadline = time.monotonic() + _SECONDS_TO_STOP
        while lock.is_live(store.driver()) and time.monotonic() < deadline:
            time.sleep(0.2)
        jobs.update(queue.empty() if queue else ())
    except Refused as error:
        files.cancelled = running or files.cancelled
        raise RunError(f"The jobs cannot be cancelled from here: {error}. Try again on a login node.") from None
    if lock.is_live(record := store.driver()):
        raise RunError(f"The driver, process {record['pid']} on {record['host']}, has not stopped. Kill it there.")
    files.remove_keys()
    files.remove_contact()
    return {"driver_stopped": running, "jobs": sorted(jobs)}
