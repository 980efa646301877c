"""Which workers are connected and, when one dies, whether its task is to blame.

Dask counts every death against the tasks that were running. Here a death counts only if the job outlived it, so that
the nanny started the worker again, or if the batch system says that the job failed or ran out of memory. A job that
was pre-empted or cancelled, or lost its node or its link, is nobody's fault.
"""

import platform
import threading
import time
from collections import Counter, deque
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from distributed import SchedulerPlugin

from farm.errors import RunError
from farm.runtime.jobs.commands import log_tail

_CRASHES = 3
_OVERRUNS = 2
GOODBYE = "farm_goodbye"
"""The scheduler's handler by which a worker says that it did not crash, but was:"""
RETIRED, CUT_OFF = "RETIRED", "CUT_OFF"
VERSIONS, SAVED = "farm_versions", "farm_saved"


def dask_versions() -> dict[str, str]:
    python = ".".join(platform.python_version_tuple()[:2])
    return {"python": python, "dask": version("dask"), "distributed": version("distributed")}


@dataclass
class _Worker:
    address: str
    job: str  # its name
    threads: int
    nanny: str | None
    arrived: float = field(default_factory=time.monotonic)
    goodbye: str | None = None


class _Death(NamedTuple):
    worker: _Worker
    tasks: list[str]
    lifelong: list[str]  # the tasks that took nearly all of the worker's life


class FatalFault(NamedTuple):
    message: str
    job: str  # whose log tells more

    def error(self, log: Path) -> RunError:
        return RunError(f"{self.message} Finished work is kept. {log_tail(log)}")


class Roster(SchedulerPlugin):
    """Tracks the workers and their deaths. Dask calls its hooks on the scheduler's thread."""

    def __init__(self, scheduler: Any) -> None:
        self._scheduler, self._lock = scheduler, threading.Lock()
        scheduler.handlers[GOODBYE] = self.goodbye
        self._workers: dict[str, _Worker] = {}
        self._began: dict[Any, float] = {}
        self._dropped: tuple[str, dict[str, float]] = "", {}  # the last event that took tasks back, and their seconds
        self._deaths: list[_Death] = []  # whose cause is not known yet
        self._endings: dict[str, str] = {}
        self._crashes: Counter[str] = Counter()
        self._overruns: Counter[str] = Counter()
        self._saved: dict[str, int] = {}  # how far each task has come
        self._progressed: set[str] = set()  # since they last used up a worker
        self.joined: set[str] = set()
        self.threads = 0
        self.fault: FatalFault | None = None
        self.messages: deque[str] = deque()

    def connected(self) -> set[str]:
        """The jobs that have a worker."""
        with self._lock:
            return {worker.job for worker in self._workers.values()}

    def busy(self) -> set[str]:
        states = self._scheduler.workers
        with self._lock:
            return {worker.job for at, worker in self._workers.items() if getattr(states.get(at), "processing", None)}

    def add_worker(self, scheduler: Any, worker: str) -> None:
        state = scheduler.workers[worker]
        new = _Worker(worker, str(state.name).partition("-")[0], state.nthreads, state.nanny)
        with self._lock:
            self._workers[worker] = new
            self.joined.add(new.job)
            self.threads += new.threads
            for death in list(self._deaths):
                if (death.worker.job, death.worker.nanny) == (new.job, new.nanny):
                    self._assign_blame(death, "RESTARTED")
        self._check_versions(state, new.job)

    def _check_versions(self, state: Any, job: str) -> None:
        """Note a fault if a worker has another Python or Dask: it could not unpack the task that checks the rest."""
        ours, theirs = dask_versions(), state.extra.get(VERSIONS, {})
        for name in theirs:
            if ours[name] != theirs[name]:
                self.fault = FatalFault(
                    f"The worker on {state.host} has {name} {theirs[name]}, and the driver {ours[name]}. Start the "
                    "workers from the driver's environment, with `python` or `job-script-prologue`.",
                    job,
                )

    def transition(self, key: Any, start: Any, finish: Any, *args: Any, stimulus_id: str, **kwargs: Any) -> None:
        if finish == "processing":
            self._began[key] = time.monotonic()
        elif finish == "forgotten":
            self._saved.pop(str(key), None)
            self._progressed.discard(str(key))
        elif start == "processing":
            now = time.monotonic()
            if self._dropped[0] != stimulus_id:
                self._dropped = stimulus_id, {}
            self._dropped[1][str(key)] = now - self._began.pop(key, now)

    def remove_worker(self, scheduler: Any, worker: str, *, stimulus_id: str, **kwargs: Any) -> None:
        """Record a worker's death, with the tasks that Dask has just taken back from it under the same stimulus."""
        (event, held), self._dropped = self._dropped, ("", {})
        held = held if event == stimulus_id else {}
        with self._lock:
            if (gone := self._workers.pop(worker, None)) is None:
                return
            self.threads -= gone.threads
            lifelong = [key for key, seconds in held.items() if seconds > 0.8 * (time.monotonic() - gone.arrived)]
            self._deaths.append(death := _Death(gone, sorted(held), lifelong))
            if gone.job in self._endings:
                self._assign_blame(death, self._endings[gone.job])

    def log_event(self, topic: str, msg: Any) -> None:
        if topic == SAVED and msg[1] > self._saved.get(msg[0], 0):
            self._saved[msg[0]] = msg[1]
            self._progressed.add(msg[0])

    def goodbye(self, worker: str, why: str) -> None:
        with self._lock:
            for known in (*self._workers.values(), *(death.worker for death in self._deaths)):
                if known.address == worker:
                    known.goodbye = why
        if why == CUT_OFF:
            self.messages.append(f"The worker at {worker} was cut off, and is back.")

    def job_ended(self, job: str, state: str) -> None:
        with self._lock:
            self._endings[job] = state
            for death in [death for death in self._deaths if death.worker.job == job]:
                self._assign_blame(death, state)

    def _assign_blame(self, death: _Death, cause: str) -> None:
        """Count a death against its tasks if the cause is a crash or the wall time. Too many are a fatal fault."""
        self._deaths.remove(death)
        cause = death.worker.goodbye or cause
        if cause in ("TIMEOUT", RETIRED):
            if named := [key for key in death.lifelong if self._never_fits(key)]:
                self.fault = FatalFault(
                    f"The task {named[0]} does not fit in a job: it has run out of wall time {_OVERRUNS} times in a "
                    "row, and saved no progress. Raise `walltime` in the cluster file, and run again.",
                    death.worker.job,
                )
        elif cause in ("OUT_OF_MEMORY", "RESTARTED", "FAILED"):
            self._crashes.update(death.tasks)
            if named := [key for key in death.tasks if self._crashes[key] >= _CRASHES]:
                self.fault = FatalFault(
                    f"The task {' or '.join(named)} has killed its worker {_CRASHES} times. It may crash the model's "
                    "engine, or need more `memory` than the cluster file gives.",
                    death.worker.job,
                )

    def _never_fits(self, task: str) -> bool:
        """Count that a task has used up a worker's whole life, and say whether to give up on it."""
        self._overruns[task] = 0 if task in self._progressed else self._overruns[task] + 1
        self._progressed.discard(task)
        return self._overruns[task] >= _OVERRUNS
