"""What runs on a worker. Every task writes its own part of the store, and can be run twice without harm."""

import math
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from farm.arrays import Array
from farm.errors import Damaged, FarmError, RunError
from farm.models.patience import Overdue
from farm.models.replay_log import logging_steps
from farm.runtime.shipping import Shipped, versions
from farm.store.batches import Writer
from farm.store.checkpoints import Checkpoint
from farm.store.folder import Folder, disk_errors
from farm.store.nodes import checksum_of
from farm.store.stages import StageFolder
from farm.usercode.inspection import as_cause, raised_in


class WorkerHooks(threading.local):
    """How a worker and the task that runs on one of its threads signal to each other. By default they do nothing."""

    def __init__(self) -> None:
        # For a thread that cannot be stopped from outside: its task is to stop at once.
        self.cancelled = threading.Event()
        # For a worker in a batch job: its task is to save its progress and stop, as the next driver waits for it.
        self.leaving = threading.Event()
        # Takes an amount that grows as the task gets on, over all attempts. One that gets on may outlive many workers.
        self.report_saved: Callable[[int], None] = lambda amount: None


hooks = WorkerHooks()


class Cancelled(FarmError):
    """Ends a task at its worker's request."""


class Done(NamedTuple):
    """What a task sends back. The seconds and steps size later batches."""

    value: Any
    seconds: float
    steps: int


def _stop_if_cancelled() -> None:
    if hooks.cancelled.is_set():
        raise Cancelled


def _must_save_now() -> bool:
    """Say whether the task should write its checkpoint at once, because its worker is leaving."""
    _stop_if_cancelled()
    return hooks.leaving.is_set()


def _report_checkpoint(amount: int) -> None:
    """Tell the worker how far the task has been saved, and stop the task if that worker is leaving."""
    hooks.report_saved(amount)
    if hooks.leaving.is_set():
        raise Cancelled


class _CancellableWriter:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer

    def append(self, dimension: str, **columns: Array) -> None:
        _stop_if_cancelled()
        self._writer.append(dimension, **columns)


@contextmanager
def model_errors() -> Iterator[None]:
    """Turn what the model's code raises into a RunError that says what to do."""
    try:
        yield
    except (FarmError, OSError):
        raise
    except MemoryError:
        raise RunError(
            "A worker ran out of memory. Give it more, or use fewer workers; finished work is kept."
        ) from None
    except (Exception, SystemExit) as error:
        raise RunError(f"{raised_in('The model', error)}. Once that is mended, start afresh.") from as_cause(error)


@contextmanager
def in_store(folder: Folder) -> Iterator[None]:
    """Check that this worker sees the store, and turn disk errors in it into messages."""
    if not folder.scratch.is_dir():
        raise RunError(
            f"The worker on {socket.gethostname()} cannot see the store at {folder.path}. Give --out (in Python, out=) "
            "a folder on a file system that the workers share, under the same path."
        )
    with disk_errors(folder.path):
        yield


def run_batch(
    shipped: Shipped, stage: StageFolder, work: Callable[..., dict[str, Array]], first: int, stop: int
) -> Done:
    """Run `work(model, out, first, stop)`, and commit what it wrote as one batch of the stage."""
    version = checksum_of([versions()[name] for name in ("ffs-farm", "streams")])
    checkpoint = Checkpoint(stage.checkpoint(first, stop), stage.folder, version, _must_save_now, _report_checkpoint)
    with in_store(stage.folder), checkpoint:
        model, began = shipped.get(), time.perf_counter()
        if stage.has(first, stop):
            # A worker that was cut off from the driver has done it after all.
            return Done(stage.receipt(first, stop)._replace(repeatable=model.repeatable), math.nan, 0)
        with stage.writer(first, stop) as writer:
            out = _CancellableWriter(writer)
            with model_errors(), logging_steps(checkpoint):
                tallies = work(model, out, first, stop)
            seconds = time.perf_counter() - began
            out.append("")  # a last look at whether the task is cancelled
            writer.commit(tallies)
        checkpoint.remove()
        # If a twin of this task committed first, and the model cannot repeat its bits, the twin's tallies count.
        receipt = stage.receipt(first, stop)._replace(repeatable=model.repeatable)
        return Done(receipt, seconds + checkpoint.earlier_seconds, int(tallies["spent"]))


def reporting_damage(task: Callable[[int, int], Done], first: int, stop: int) -> Done:
    """Run a task, and return damage or an overdue trial as its value, since the driver can deal with those."""
    try:
        return task(first, stop)
    except (Damaged, Overdue) as problem:
        return Done(problem.with_traceback(None), math.nan, 0)
