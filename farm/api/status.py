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
from farm.store.store import Store

_STOPPING = 60.0


def _opened(folder: Path) -> Store:
    store = Store(folder)
    if not store.driver():
        store.manifest()
    return store


def _last_words(queue: Queue, record: dict[str, Any]) -> str:
    """The end of the last driver job's log, unless another driver has run since."""
    logs = sorted(queue.logs.glob(f"driver_*_{queue.token}.log"))
    if logs and logs[-1].stat().st_mtime > record.get("started", 0):
        return f"The driver job has left the queue. {log_tail(logs[-1], 8)}"
    if record.get("state") == "submitted":
        return f"The driver job has left the queue without a log in {queue.logs}. The nodes must see that folder."
    return ""


def _state(store: Store, record: dict[str, Any], drivers: list[JobStatus]) -> str:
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
    store = _opened(folder)
    queue, jobs, message = queue_of(JobFiles(store)), {}, ""
    try:
        jobs = queue.live() if queue else {}
    except Refused as error:
        queue, message = None, f"The jobs cannot be listed from here: {error}."
    record = store.driver()
    state = _state(store, record, [seen for seen in jobs.values() if seen.role == "driver"])
    cluster = record.get("cluster", {}) if state == "running" else {}
    if state == "failed":
        message = record["message"]
    elif state == "stopped" and record.get("state") == "complete":
        message = "The store holds only the pilot of `farm plan`."
    elif state == "stopped" and queue:
        message = _last_words(queue, record)
    return {
        "state": state,
        "message": cluster.get("waiting") or message,
        "host": record.get("host") if state == "running" else None,
        "progress": {
            label: {"done": done, "total": total, "unit": unit}
            for label, (done, total, unit) in record.get("progress", {}).items()
        },
        "estimate": {
            name: value
            for name, value in record.get("estimate", {}).items()
            if value is not None and math.isfinite(value)
        },
        "seconds_left": record.get("seconds_left") if state == "running" else None,
        "time_left": record.get("time_left") if state == "running" else None,
        "cores": record.get("slots", 0) * record.get("ranks", 1) if state == "running" else 0,
        "jobs": [
            {"id": job, "role": seen.role, "state": seen.state, "reason": seen.reason}
            for job, seen in sorted(jobs.items())
        ],
    } | {name: cluster.get(name) for name in ("dashboard", "tunnel", "scheduler")}


def cancel(folder: Path) -> dict[str, Any]:
    """Stop the store's driver, wherever it runs, and end its jobs."""
    store = _opened(folder)
    files = JobFiles(store)
    queue, running = queue_of(files), lock.is_live(store.driver())
    try:
        jobs = set(queue.live() if queue else ())
        if running or jobs:
            files.cancelled = True
        # The driver first, or it would replace the workers.
        jobs.update(queue.empty("driver") if queue else ())
        deadline = time.monotonic() + _STOPPING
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
