"""Which workers are connected and, when one dies, whether its task is to blame.

Dask counts every death against the tasks that were running. Here a death counts only if the job outlived it, so that
the nanny started the worker again, or if the batch system says that the job failed or ran out of memory. A job that
was pre-empted or cancelled, or lost its node, is nobody's fault.
"""

import threading
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import distributed
from distributed import SchedulerPlugin

_CRASHES = 3
_OVERRUNS = 2


@dataclass
class _Worker:
    job: str  # its name
    threads: int
    nanny: str | None
    arrived: float = field(default_factory=time.monotonic)


class _Death(NamedTuple):
    worker: _Worker
    tasks: list[str]
    lifelong: list[str]  # the tasks that took nearly all of the worker's life
    orderly: bool


class Verdict(NamedTuple):
    message: str
    job: str  # whose log tells more


class Roster(SchedulerPlugin):
    """Dask calls its hooks on the scheduler's thread."""

    def __init__(self, scheduler: Any, limited_lifetime: bool) -> None:
        self._scheduler, self._limited_lifetime, self._lock = scheduler, limited_lifetime, threading.Lock()
        self._workers: dict[str, _Worker] = {}
        self._began: dict[Any, float] = {}
        self._deaths: list[_Death] = []  # whose cause is not known yet
        self._endings: dict[str, str] = {}
        self._crashes: Counter[str] = Counter()
        self._overruns: Counter[str] = Counter()
        self.joined: set[str] = set()
        self.threads = 0
        self.verdict: Verdict | None = None

    def connected(self) -> set[str]:
        """The jobs that have a worker."""
        with self._lock:
            return {worker.job for worker in self._workers.values()}

    def busy(self) -> set[str]:
        states = self._scheduler.workers
        with self._lock:
            return {each.job for at, each in self._workers.items() if getattr(states.get(at), "processing", None)}

    def add_worker(self, scheduler: Any, worker: str) -> None:
        state = scheduler.workers[worker]
        new = _Worker(str(state.name).partition("-")[0], state.nthreads, state.nanny)
        with self._lock:
            self._workers[worker] = new
            self.joined.add(new.job)
            self.threads += new.threads
            for death in [
                each for each in self._deaths if (each.worker.job, each.worker.nanny) == (new.job, new.nanny)
            ]:
                self._judge(death, "RESTARTED")
        self._check_versions(state, new.job)

    def _check_versions(self, state: Any, job: str) -> None:
        """With another Python or Dask, a worker could not even unpack the task that checks the other versions."""
        ours, theirs = distributed.versions.get_versions()["packages"], state.versions.get("packages", {})
        for name, parts in (("python", 2), ("dask", 3), ("distributed", 3)):
            if str(ours[name]).split(".")[:parts] != str(theirs.get(name)).split(".")[:parts]:
                self.verdict = Verdict(
                    f"The worker on {state.host} has {name} {theirs.get(name)}, and the driver {ours[name]}. Start the "
                    "workers from the driver's environment, with `python` or `job-script-prologue`.",
                    job,
                )

    def transition(self, key: Any, start: Any, finish: Any, *args: Any, **kwargs: Any) -> None:
        if finish == "processing":
            self._began[key] = time.monotonic()
        elif start == "processing":
            self._began.pop(key, None)

    def log_event(self, topic: str, msg: Any) -> None:
        if topic != "all" or not isinstance(msg, dict) or msg.get("action") != "remove-worker":
            return
        with self._lock:
            if (worker := self._workers.pop(msg["worker"], None)) is None:
                return
            self.threads -= worker.threads
            now = time.monotonic()
            held = {str(key): now - self._began.get(key, now) for key in msg["processing-tasks"]}
            lifelong = [key for key, seconds in held.items() if seconds > 0.8 * (now - worker.arrived)]
            self._deaths.append(death := _Death(worker, sorted(held), lifelong, msg["expected"]))
            if worker.job in self._endings:
                self._judge(death, self._endings[worker.job])

    def job_ended(self, job: str, state: str) -> None:
        with self._lock:
            self._endings[job] = state
            for death in [each for each in self._deaths if each.worker.job == job]:
                self._judge(death, state)

    def _judge(self, death: _Death, cause: str) -> None:
        self._deaths.remove(death)
        if cause == "TIMEOUT" or (self._limited_lifetime and death.orderly and cause in ("RESTARTED", "COMPLETED")):
            self._overruns.update(death.lifelong)
            if named := [key for key in death.lifelong if self._overruns[key] >= _OVERRUNS]:
                self.verdict = Verdict(
                    f"The task {named[0]} does not fit in a job: it has run out of wall time {_OVERRUNS} times. Raise "
                    "`walltime` in the cluster file, or shorten the task with --batch, `window` or `max_steps`.",
                    death.worker.job,
                )
        elif cause == "OUT_OF_MEMORY" or (cause in ("RESTARTED", "FAILED") and not death.orderly):
            self._crashes.update(death.tasks)
            if named := [key for key in death.tasks if self._crashes[key] >= _CRASHES]:
                self.verdict = Verdict(
                    f"The task {' or '.join(named)} has killed its worker {_CRASHES} times. It may crash the model's "
                    "engine, or need more `memory` than the cluster file gives.",
                    death.worker.job,
                )
