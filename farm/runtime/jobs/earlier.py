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
from farm.runtime.progress import Progress, plural
from farm.store.jobs import Contact, JobFiles


def _attached_and_alive(files: JobFiles, queue: Queue) -> set[str]:
    """Find the attached jobs that still live, and detach the others: a job that was killed could not do so itself."""
    attached = files.attached()
    try:
        alive = {status.name for status in queue.live("worker").values()}
    except Refused:
        alive = {job for job, signed in attached.items() if time.time() - signed < 10 * SIGN_OF_LIFE}
    for job in attached.keys() - alive:
        files.detach(job)
    return attached.keys() & alive


def left_behind(files: JobFiles) -> bool:
    return bool(files.queue() and (files.contact() or files.attached()))


def check_none_at_work(files: JobFiles) -> None:
    """Refuse if worker jobs still write to the store. This is for commands that change it without driving it."""
    if files.attached() and (queue := queue_of(files)) and _attached_and_alive(files, queue):
        raise InputError(f"Worker jobs are at work in {files.store}. Wait for them, or end them with `farm cancel`.")


def wait_for_tasks(files: JobFiles, progress: Progress, check: Callable[[], None]) -> None:
    """Wait until the earlier driver's jobs have finished their tasks. `check` is called often, and may raise."""
    queue, contact = queue_of(files), files.contact()
    assert queue is not None
    if contact and contact.address:
        files.write_contact(Contact())
    began, next_look = time.monotonic(), 0.0
    while jobs := set(files.attached()):
        check()
        if (now := time.monotonic()) > next_look:
            next_look = now + queue.poll_pause(now - began)
            if jobs := _attached_and_alive(files, queue):
                count = f"{len(jobs)} {plural('job', len(jobs))}"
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
            if _attached_and_alive(files, queue):
                raise RunError(
                    f"Jobs of an earlier driver still work in this store, and cannot be cancelled from here: {error}. "
                    "Run `farm cancel` on a login node."
                ) from None
    for job in files.attached():
        files.detach(job)


def let_finish(files: JobFiles, queue: Queue) -> None:
    """Tell the jobs that no driver follows. Each ends by itself, once its tasks are in the store."""
    files.remove_contact()
    with suppress(Refused):
        queue.cancel(job for job, status in queue.live("worker").items() if status.state == "PENDING")
