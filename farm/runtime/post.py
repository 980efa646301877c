"""What passes between a running task and the worker of a batch job that it runs on. Elsewhere it does nothing."""

import threading
from collections.abc import Callable

_thread = threading.local()


def open_post(leaving: threading.Event, report: Callable[[int], None]) -> None:
    """A worker calls this in each of its threads."""
    _thread.leaving, _thread.report = leaving, report


def worker_is_leaving() -> bool:
    """If so, the task should save its progress as soon as it can, and stop: the next driver is waiting for it."""
    return hasattr(_thread, "leaving") and _thread.leaving.is_set()


def progress_saved(amount: int) -> None:
    """`amount` grows as the task gets on, over all attempts. One that gets on may outlive any number of workers."""
    if hasattr(_thread, "report"):
        _thread.report(amount)
