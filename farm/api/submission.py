"""The driver as a batch job, which hands over to a successor before its wall time is up."""

import dataclasses
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import Any

import psutil  # type: ignore[import-untyped]

from farm.api.execution import Execution
from farm.errors import InputError, RunError
from farm.runtime.jobs import scripts, workers
from farm.runtime.jobs.queues import Queue, Refused, check_accepted, open_queue, queue_of
from farm.runtime.jobs.site import Site
from farm.store.jobs import JobFiles
from farm.store.store import Store
from farm.workflow.files import Workflow, read_workflow
from farm.workflow.loading import BUILT_IN

_LONGEST_MARGIN = 300.0
"""Seconds before the wall time at which a driver stops. A short job keeps a third of its time for that."""


class _TimeIsUp(BaseException):
    pass


def _time_is_up(_number: int, _frame: FrameType | None) -> None:
    raise _TimeIsUp


@dataclass(frozen=True)
class Submission:
    workflow: Workflow
    execution: Execution
    site: Site
    store: Store
    successor: int = 0  # how many drivers came before this one

    @classmethod
    def of(
        cls, path: Path, overrides: tuple[str, ...], execution: Execution, successor: int = 0, ranks: int = 1
    ) -> "Submission":
        site = execution.site()
        if site is None or execution.out is None:
            raise InputError("This needs a cluster file, as in --cluster slurm.yaml; `farm init` writes one.")
        workflow = read_workflow(path, overrides, also=("study",))
        # The model is not built here. If it is made in Python, `submit` learns its ranks, and passes them on.
        table = workflow.tables["model"]
        if table.get("use") in BUILT_IN and type(table.get("ranks")) is int:
            ranks = max(ranks, table["ranks"])
        return cls(workflow, execution, site.with_ranks(ranks), Store(execution.out), successor)

    @property
    def is_study(self) -> bool:
        return "study" in self.workflow.tables

    def _driver_script(self, name: str) -> str:
        flags: dict[str, Any] = {"out": self.store.path, "cluster": self.site.path.absolute()}
        flags |= {"workers": self.execution.workers, "batch": self.execution.batch, "successor": self.successor}
        flags["ranks"] = self.site.ranks if self.site.ranks > 1 else None
        words = ["drive", str(self.workflow.path.absolute()), *(f"--set={each}" for each in self.workflow.overrides)]
        words += [f"--{flag}={value}" for flag, value in flags.items() if value]
        return scripts.driver_script(self.site, JobFiles(self.store), name, words)

    def job_scripts(self, with_driver: bool) -> dict[str, str]:
        driver = {"driver": self._driver_script("driver")} if with_driver else {}
        return driver | {"worker": scripts.worker_script(self.site, JobFiles(self.store), "worker")}

    def _check(self) -> int:
        """Returns the ranks of the model."""
        from farm.api.running import request_from
        from farm.api.study import study_from

        check_accepted(self.site.system, self._driver_script("driver"), "driver", self.site.path)
        workers.check(self.site, self.store, scheduler_here=False)
        asked = (study_from if self.is_study else request_from)(self.workflow, True)
        asked.check(self.store, self.execution.overwrite)
        if queue := queue_of(JobFiles(self.store)):
            self._check_no_driver(queue)
        return asked.ranks

    def _check_no_driver(self, queue: Queue) -> None:
        # One that has just been cancelled takes a moment to leave.
        deadline = time.monotonic() + 40
        while drivers := queue.live("driver"):
            if time.monotonic() > deadline or any(seen.state != "COMPLETING" for seen in drivers.values()):
                raise InputError(
                    f"{self.store.path} already has a driver job, {', '.join(drivers)}. `farm status` shows it, and "
                    "`farm cancel` ends it."
                )
            time.sleep(1)

    def submit(self) -> dict[str, str]:
        """Check all that can be checked here, and queue the first driver."""
        sized = dataclasses.replace(self, site=self.site.with_ranks(self._check()))
        files = JobFiles(self.store)
        with self.store.claim(self.execution.overwrite) as claim:
            claim.outcome, files.cancelled = "submitted", False
            record = scripts.record_queue(self.site, files, from_login=True)
        return sized._enqueue(open_queue(files, record))

    def _enqueue(self, queue: Queue) -> dict[str, str]:
        name = f"driver_{time.strftime('%Y%m%d_%H%M%S', time.gmtime())}_{queue.token}"
        script = scripts.save(JobFiles(self.store), name, self._driver_script(name))
        try:
            job = queue.submit(script, scripts.job_name(self.site.driver), "driver")
        except Refused as error:
            raise RunError(
                f"The driver job was refused: {error}. Check {self.site.path}, and run `farm submit` again; finished "
                "work is kept."
            ) from None
        return {"job": job, "out": str(self.store.path), "log": str(queue.logs / f"{name}.log")}

    def drive(self, run: Callable[[], None]) -> None:
        """Inside the driver job: run until the end, or until it is time to hand over."""
        files = JobFiles(self.store)
        queue = open_queue(files, scripts.record_queue(self.site, files, from_login=False))
        # The job script has replaced itself with this process, which is therefore as old as the job.
        age, limit, told = time.time() - psutil.Process().create_time(), self.site.driver.seconds, queue.seconds_left()
        left = told if told is not None else limit and limit - age
        try:
            if left is not None:
                signal.signal(signal.SIGALRM, _time_is_up)
                signal.setitimer(signal.ITIMER_REAL, max(left - min((left + age) / 3, _LONGEST_MARGIN), 1))
            try:
                run()
            finally:
                signal.setitimer(signal.ITIMER_REAL, 0)
        except _TimeIsUp:
            if not files.cancelled:
                self._hand_over(queue)

    def _hand_over(self, queue: Queue) -> None:
        if self.successor >= self.site.successors:
            queue.empty("worker")
            raise RunError(
                f"The driver job is out of time, and has had all {self.site.successors} of its successors. Finished "
                f"work is kept: `farm submit` goes on. Raise farm.driver.walltime or successors in {self.site.path}."
            )
        job = dataclasses.replace(self, successor=self.successor + 1)._enqueue(queue)["job"]
        print(
            f"The wall time is near. Job {job} goes on, as successor {self.successor + 1} of at most "
            f"{self.site.successors}.",
            file=sys.stderr,
        )
