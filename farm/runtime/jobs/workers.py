"""The executor whose workers are batch jobs, and the pool that keeps the right number of them in the queue."""

import hashlib
import itertools
import math
import secrets
import threading
import time
from collections import Counter, deque
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from farm.errors import FarmError, RunError
from farm.runtime.jobs import hub, scripts
from farm.runtime.jobs.commands import Refused, log_tail
from farm.runtime.jobs.queues import JobStatus, Queue, check_accepted, hint_for_nodes, open_queue
from farm.runtime.jobs.roster import Roster
from farm.runtime.jobs.site import Site
from farm.runtime.progress import Progress, duration
from farm.runtime.sizing import WORTH_A_CORE
from farm.store.jobs import Contact, JobFiles
from farm.store.store import Store

_TAKEN_AWAY = ("CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL")
_RETRY = 60.0
_REFUSED_FOR = 900.0
"""Seconds for which a run without jobs keeps trying a batch system that has worked before."""


@dataclass
class _WorkerJob:
    id: str
    name: str
    status: JobStatus
    started: float | None = None
    alone_since: float | None = None  # running, with no worker connected
    ending: str | None = None  # why we cancelled it
    inherited: bool = False

    @property
    def active(self) -> bool:
        return self.ending is None and self.status.state != "COMPLETING"


class JobPool(threading.Thread):
    """Submits, watches and cancels worker jobs, on a thread of its own, since a busy batch system is slow.

    The driver sets `backlog`, and reads `status` and `error`. With `inherits`, the last driver has left its jobs to
    this one.
    """

    def __init__(
        self, site: Site, files: JobFiles, queue: Queue, roster: Roster, address: str, inherits: bool = False
    ) -> None:
        super().__init__(name="farm-jobs", daemon=True)
        self._site, self._files, self._queue, self._roster, self._address = site, files, queue, roster, address
        self._names = map(f"worker_{secrets.token_hex(3)}_{{}}".format, itertools.count(1))
        self._jobs: list[_WorkerJob] = []
        self._wishes: deque[tuple[float, int]] = deque()
        self._connected: set[str] = set()
        self._changed = self._polled = time.monotonic()
        self._inherits, self._must_look, self._pause = inherits, inherits, 1.0
        self._false_starts, self._last_false_start, self._joined = 0, "", 0
        self._submitted, self._resume_at = 0, 0.0
        self._refused_since: float | None = None
        self._trouble = ""
        self._closing = threading.Event()
        self.backlog = 0.0
        self.status: dict[str, Any] = {}
        self.error: BaseException | None = None

    def run(self) -> None:
        try:
            while not self._closing.is_set():
                self._poll_queue()
                self._raise_if_hopeless()
                self._scale()
                self.status = self._status_for_user()
                self._closing.wait(0.25)
        except BaseException as error:
            self.error = error

    def close(self) -> None:
        self._closing.set()
        self.join()
        for job in self._jobs:
            self._files.script(job.name).unlink(missing_ok=True)

    def _poll_queue(self) -> None:
        """Ask the batch system about the jobs if a look is due, adopt unknown ones, and deal with those that ended."""
        now, connected = time.monotonic(), self._roster.connected()
        if connected != self._connected:
            self._connected, self._changed = connected, now
        if len(self._roster.joined) > self._joined:
            self._joined, self._false_starts = len(self._roster.joined), 0
        pause = self._queue.poll_pause(now - self._changed)
        if now - self._polled < pause and not (self._must_look and not self._trouble):
            return
        try:
            statuses = self._queue.look(job.id for job in self._jobs if job.name in connected)
        except Refused as error:
            self._trouble = f"The batch system does not answer ({error}); trying again."
            return
        finally:
            self._polled = time.monotonic()
        if self._refused_since is None:
            self._trouble = ""
        # Jobs that the last driver left, or whose submission timed out and got through all the same.
        known, self._must_look = {job.id for job in self._jobs}, False
        for id_, status in statuses.items():
            if status.role == "worker" and status.live and status.state != "COMPLETING" and id_ not in known:
                self._jobs.append(_WorkerJob(id_, status.name, status, inherited=True))
        for job in list(self._jobs):
            status = statuses.get(job.id, JobStatus("worker", "ENDED"))
            if status.state != job.status.state:
                self._changed = now
            job.status = status
            if status.live:
                self._check_started(job, now)
            else:
                self._forget_ended_job(job, now)

    def _check_started(self, job: _WorkerJob, now: float) -> None:
        """Note when a job began to run, and cancel it if none of its workers connects in time."""
        if job.status.state == "RUNNING":
            job.started = job.started or now
        alone = job.status.state == "RUNNING" and job.name not in self._connected
        job.alone_since = (job.alone_since or now) if alone else None
        if job.alone_since and job.active and now - job.alone_since > self._site.startup_timeout:
            self._cancel([job], f"no worker connected in {duration(self._site.startup_timeout)}, the startup-timeout")

    def _forget_ended_job(self, job: _WorkerJob, now: float) -> None:
        """Drop a job that has ended, tell the roster and the user, and count it if it died at start-up."""
        self._jobs.remove(job)
        self._files.script(job.name).unlink(missing_ok=True)
        self._files.detach(job.name)
        state, walltime = job.status.state, self._site.worker.seconds
        if state == "ENDED" and walltime and job.started and now - job.started > 0.9 * walltime:
            state = "TIMEOUT"
        self._roster.job_ended(job.name, state)
        if job.ending == "idle":
            return
        cause, log = job.ending or state, self._queue.log(job.name)
        taken_away = job.inherited or state in _TAKEN_AWAY
        if job.name not in self._roster.joined and (job.ending or not taken_away):
            self._false_starts += 1
            self._last_false_start = f"Job {job.id} was the last ({cause}). {log_tail(log)}"
            if self._jobs_keep_dying_at_start:
                self._resume_at = now + _RETRY
            self._roster.messages.append(f"Worker job {job.id} died at start-up ({cause}); see {log}")
        else:
            self._roster.messages.append(f"Worker job {job.id} ended ({cause}); other workers take over its tasks.")

    @property
    def _jobs_keep_dying_at_start(self) -> bool:
        return self._false_starts >= (4 if self._joined else 2)

    def _raise_if_hopeless(self) -> None:
        """End the run if the roster has a fatal fault, or if jobs keep dying at start-up and none works."""
        if fault := self._roster.fault:
            raise fault.error(self._queue.log(fault.job))
        # One bad node must not end a run whose other jobs work, or may be about to.
        if self._jobs_keep_dying_at_start and not self._connected and not any(job.alone_since for job in self._jobs):
            raise RunError(
                f"{self._false_starts} worker jobs in a row died at start-up. Check `job-script-prologue` and `python` "
                f"in {self._site.path}, and `interface` if they cannot reach {self._address}. {self._last_false_start}"
            )

    def _jobs_wanted(self) -> int:
        """Count the most jobs that the backlog has called for lately, so that they outlast the lull between stages."""
        site, now = self._site, time.monotonic()
        wish = math.ceil(self.backlog / WORTH_A_CORE / site.threads_per_job)
        self._wishes.append((now, min(max(wish, site.fewest, 1), site.most)))
        while self._wishes[0][0] < now - WORTH_A_CORE:
            self._wishes.popleft()
        return max(count for _, count in self._wishes)

    def _scale(self) -> None:
        """Cancel idle jobs or submit new ones, to reach the number that is wanted."""
        active = [job for job in self._jobs if job.active]
        missing = self._jobs_wanted() - len(active)
        if missing < 0:
            busy = self._roster.busy()
            idle = sorted((job for job in active[::-1] if job.name not in busy), key=lambda job: bool(job.started))
            self._cancel(idle[:-missing], "idle")
        began = time.monotonic()
        for _ in range(missing):
            now = time.monotonic()
            if self._must_look or now < self._resume_at or now > began + 2 or self._closing.is_set():
                break
            self._submit_one_job()

    def _cancel(self, jobs: list[_WorkerJob], why: str) -> None:
        try:
            self._queue.cancel(job.id for job in jobs)
        except Refused:
            return
        for job in jobs:
            job.ending, self._changed = why, time.monotonic()

    def _submit_one_job(self) -> None:
        name, now = next(self._names), time.monotonic()
        script = scripts.save(self._files, name, scripts.worker_script(self._site, self._files, name))
        try:
            job = self._queue.submit(script, scripts.job_name(self._site.worker))
        except Refused as error:
            script.unlink()
            if self._jobs or self._refused_since is None:
                self._refused_since = now
            worked = self._submitted or self._inherits
            if not (worked or error.passing) or now - self._refused_since > _REFUSED_FOR:
                raise RunError(
                    f"The worker job was refused: {error}. Check {self._site.path}; --dry-run prints the job script. "
                    f"Finished work is kept.{hint_for_nodes()}"
                ) from None
            trouble = f"A worker job was refused ({error}); trying again."
            if trouble != self._trouble and self._connected:
                self._roster.messages.append(trouble)
            self._pause = min(2 * self._pause, _RETRY) if error.passing else _RETRY
            self._trouble, self._resume_at, self._must_look = trouble, time.monotonic() + self._pause, error.passing
            return
        self._jobs.append(_WorkerJob(job, name, JobStatus("worker", "PENDING")))
        self._submitted, self._changed, self._refused_since = self._submitted + 1, now, None
        self._pause = 1.0
        if self._jobs_keep_dying_at_start:
            self._resume_at = now + _RETRY

    def _status_for_user(self) -> dict[str, Any]:
        active = [job for job in self._jobs if job.active]
        counts: dict[str, Any] = {"jobs": dict(Counter(job.status.state for job in active))}
        if self._connected:
            return counts
        if self._trouble:
            return counts | {"waiting": self._trouble}
        if any(job.status.state != "PENDING" for job in active):
            return counts | {"waiting": "Waiting for the workers to start."}
        reasons = ", ".join(sorted({job.status.reason for job in active} - {""}))
        return counts | {"waiting": "Waiting in the queue" + (f": {reasons}." if reasons else ".")}


def _kind_of_job(site: Site, files: JobFiles) -> str:
    """Digest the worker script, so that two drivers can tell whether they would submit the same jobs."""
    return hashlib.sha256(scripts.worker_script(site, files, "worker").encode(errors="replace")).hexdigest()[:16]


def _inherits(site: Site, files: JobFiles) -> bool:
    """Whether the last driver handed over jobs just like those that this one would submit."""
    contact = files.contact()
    return bool(files.queue() and contact and contact.kind_of_job == _kind_of_job(site, files))


def check(site: Site, store: Store, scheduler_here: bool = True) -> None:
    files = JobFiles(store)
    # Inherited jobs may fill the user's share of the queue, so that one more would be refused.
    if not _inherits(site, files):
        check_accepted(site.system, scripts.worker_script(site, files, "worker"), "worker", site.path)
    if scheduler_here:
        hub.host(site)


def _cancel_worker_jobs(queue: Queue, progress: Progress) -> None:
    try:
        queue.empty("worker")
    except Refused as error:
        progress.say(f"Warning: worker jobs may be left in the queue ({error}). `farm cancel` ends them.")


class Jobs(hub.HubExecutor):
    def __init__(self, site: Site, store: Store, progress: Progress) -> None:
        files = JobFiles(store)
        self._kind = _kind_of_job(site, files)
        queue = open_queue(files, scripts.record_queue(site, files, from_login=False))
        self._inherits = _inherits(site, files)
        if not self._inherits:
            _cancel_worker_jobs(queue, progress)
        if site.worker.seconds:
            self.longest_task = site.worker.seconds / 10
        super().__init__(site, files, queue, progress)

    def _start_workers(self, stack: ExitStack, address: str) -> None:
        self._pool = JobPool(self._site, self._files, self._queue, self._roster, address, self._inherits)
        self._pool.start()
        stack.callback(self._pool.close)

    def _release_workers(self) -> None:
        """Leave the jobs to the next driver after a hand-over, and otherwise cancel them."""
        if self._handed_over:
            self._files.write_contact(Contact(kind_of_job=self._kind))
        else:
            super()._release_workers()
            _cancel_worker_jobs(self._queue, self._progress)

    def tend(self, backlog: float) -> dict[str, Any]:
        self._pool.backlog = backlog
        self._say_roster_messages()
        if isinstance(error := self._pool.error, FarmError | OSError):
            raise error
        if error:
            raise RunError(f"Watching the jobs failed: {error!r}. Finished work is kept.") from error
        return self._addresses | self._pool.status
