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
from farm.models.replay_log import logging_steps
from farm.runtime import post
from farm.runtime.shipping import Shipped, versions
from farm.store.batches import Writer
from farm.store.checkpoints import Checkpoint
from farm.store.folder import Folder, disk_errors
from farm.store.nodes import checksum_of
from farm.store.stages import StageFolder
from farm.usercode.inspection import raised_in

current = threading.local()
"""A thread that cannot be stopped from outside sets `cancelled` here: an Event that its tasks look at."""


class Cancelled(FarmError):
    pass


class Done(NamedTuple):
    """What a task sends back. The seconds and steps size later batches."""

    value: Any
    seconds: float
    steps: int


def _stop_if_cancelled() -> None:
    if hasattr(current, "cancelled") and current.cancelled.is_set():
        raise Cancelled


def _save_at_once() -> bool:
    _stop_if_cancelled()
    return post.worker_is_leaving()


def _saved(amount: int) -> None:
    post.progress_saved(amount)
    if post.worker_is_leaving():
        raise Cancelled


class _Output:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer

    def append(self, dimension: str, **columns: Array) -> None:
        _stop_if_cancelled()
        self._writer.append(dimension, **columns)


@contextmanager
def model_errors() -> Iterator[None]:
    try:
        yield
    except (FarmError, OSError):
        raise
    except MemoryError:
        raise RunError(
            "A worker ran out of memory. Give it more, or use fewer workers; finished work is kept."
        ) from None
    except Exception as error:
        raise RunError(f"{raised_in('The model', error)}. Once that is mended, start afresh.") from error


@contextmanager
def in_store(folder: Folder) -> Iterator[None]:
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
    checkpoint = Checkpoint(stage.checkpoint(first, stop), stage.folder, version, _save_at_once, _saved)
    with in_store(stage.folder), checkpoint:
        model, began = shipped.get(), time.perf_counter()
        if stage.has(first, stop):
            # A worker that was cut off from the driver has done it after all.
            return Done(stage.receipt(first, stop)._replace(repeatable=model.repeatable), math.nan, 0)
        with stage.writer(first, stop) as writer:
            out = _Output(writer)
            with model_errors(), logging_steps(checkpoint):
                tallies = work(model, out, first, stop)
            seconds = time.perf_counter() - began
            out.append("")
            writer.commit(tallies)
        checkpoint.remove()
        # If a twin of this task committed first, and the model cannot repeat its bits, the twin's tallies count.
        receipt = stage.receipt(first, stop)._replace(repeatable=model.repeatable)
        return Done(receipt, seconds + checkpoint.earlier_seconds, int(tallies["spent"]))


def reporting_damage(task: Callable[[int, int], Done], first: int, stop: int) -> Done:
    """Damage is the task's value and not its failure, since the driver can mend it."""
    try:
        return task(first, stop)
    except Damaged as damage:
        return Done(damage.with_traceback(None), math.nan, 0)
