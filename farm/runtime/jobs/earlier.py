"""The worker jobs of an earlier driver, which handed over or was killed. Their tasks may still write to the store.

A new driver touches nothing until they have finished, so that a store never has the tasks of two drivers at once.
"""

import time
from collections.abc import Callable
from contextlib import suppress

from farm.errors import InputError, RunError
from farm.runtime.jobs.commands import Refused
from farm.runtime.jobs.queues import Queue, queue_of
from farm.runtime.jobs.supervisor import SIGN_OF_LIFE
from farm.runtime.progress import Progress
from farm.store.jobs import Contact, JobFiles

_LONGEST_POLL = 30.0


def _still_there(files: JobFiles, queue: Queue) -> set[str]:
    """A job that was killed could not detach itself."""
    attached = files.attached()
    try:
        alive = {seen.name for seen in queue.live("worker").values()}
    except Refused:
        alive = {job for job, signed in attached.items() if time.time() - signed < 10 * SIGN_OF_LIFE}
    for job in attached.keys() - alive:
        files.detach(job)
    return attached.keys() & alive


def left_behind(files: JobFiles) -> bool:
    return bool(files.queue() and (files.contact() or files.attached()))


def check_none_at_work(files: JobFiles) -> None:
    """For a command that changes a store without driving it."""
    if files.attached() and (queue := queue_of(files)) and _still_there(files, queue):
        raise InputError(f"Worker jobs are at work in {files.store}. Wait for them, or end them with `farm cancel`.")


def wait_for_tasks(files: JobFiles, progress: Progress, check: Callable[[], None]) -> None:
    """`check` is called often, and may raise."""
    queue, contact = queue_of(files), files.contact()
    assert queue is not None
    if contact and contact.address:
        files.write_contact(Contact())
    began, next_look = time.monotonic(), 0.0
    while jobs := set(files.attached()):
        check()
        if (now := time.monotonic()) > next_look:
            next_look = now + min(max((now - began) / 10, queue.shortest_poll), _LONGEST_POLL)
            if jobs := _still_there(files, queue):
                count = f"{len(jobs)} job{'s' * (len(jobs) > 1)}"
                progress.cluster = {"waiting": f"Waiting for the last driver's tasks to finish, in {count}."}
                progress.refresh()
        time.sleep(0.25)
    progress.cluster = {}


def end(files: JobFiles) -> None:
    """Cancel the jobs, and make sure that their tasks write nothing more."""
    files.remove_contact()
    if queue := queue_of(files):
        try:
            queue.empty("worker")
        except Refused as error:
            if _still_there(files, queue):
                raise RunError(
                    f"Jobs of an earlier driver still work in this store, and cannot be cancelled from here: {error}. "
                    "Run `farm cancel` on a login node."
                ) from None
    for job in files.attached():
        files.detach(job)


def let_finish(files: JobFiles, queue: Queue) -> None:
    """No driver follows. Each job ends by itself, once its tasks are in the store."""
    files.remove_contact()
    with suppress(Refused):
        queue.cancel(job for job, seen in queue.live("worker").items() if seen.state == "PENDING")
