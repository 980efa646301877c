"""The driver as a batch job, which hands over to a successor before its wall time is up."""

import dataclasses
import re
import signal
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Any

import psutil  # type: ignore[import-untyped]

from farm.api.execution import Execution
from farm.config.files import ALL_TABLES, Workflow, read_workflow
from farm.config.models import BUILT_IN
from farm.errors import InputError, RunError
from farm.runtime.executors import HandOver
from farm.runtime.jobs import earlier, scripts, workers
from farm.runtime.jobs.commands import Refused
from farm.runtime.jobs.queues import Queue, check_accepted, hint_for_nodes, open_queue, queue_of
from farm.runtime.jobs.site import Site
from farm.store.jobs import JobFiles
from farm.store.store import Store

if TYPE_CHECKING:
    from farm.api.run import Runnable

_LONGEST_MARGIN = 300.0
"""Seconds before the wall time at which a driver stops. A short job keeps a third of its time for that."""

_PATIENCE = 60.0
"""Seconds for which `farm submit` tries a batch system that is busy."""


def _time_is_up(_number: int, _frame: FrameType | None) -> None:
    raise HandOver


@dataclass(frozen=True)
class Submission:
    """A workflow to be run by driver jobs on a cluster: it queues them, and runs inside each."""

    workflow: Workflow
    execution: Execution
    site: Site
    store: Store
    successor: int = 0  # how many drivers came before this one
    record: str = ""  # the name of the file in which the store keeps what was submitted

    @classmethod
    def of(
        cls,
        path: Path,
        overrides: tuple[str, ...],
        execution: Execution,
        successor: int = 0,
        ranks: int = 1,
        record: str = "",
    ) -> "Submission":
        site = execution.site()
        if site is None or execution.out is None:
            one = " For one allocation, add `allocation: {nodes: 4}` under `farm` in it."
            needed = "This needs a cluster file, as in --cluster slurm.yaml; `farm init` writes one."
            raise InputError(needed + one if execution.cluster == "allocation" else needed)
        if site.is_allocation and execution.workers:
            site = dataclasses.replace(site, most=execution.workers)
        if record:
            workflow = Workflow(path, JobFiles(Store(execution.out)).submitted(record)["tables"], overrides)
        else:
            workflow = read_workflow(path, overrides, also=ALL_TABLES)
        # The model is not built here. If it is made in Python, `submit` learns its ranks, and passes them on.
        table = workflow.tables["model"]
        if table.get("use") in BUILT_IN and type(table.get("ranks")) is int:
            ranks = max(ranks, table["ranks"])
        return cls(workflow, execution, site.with_ranks(ranks), Store(execution.out), successor, record)

    def _driver_script(self, name: str) -> str:
        flags: dict[str, Any] = {"out": self.store.path, "cluster": self.site.path.absolute()}
        flags |= {"workers": self.execution.workers, "batch": self.execution.batch, "successor": self.successor}
        flags["record"] = self.record
        flags["ranks"] = self.site.ranks if self.site.ranks > 1 else None
        words = ["drive", str(self.workflow.path.absolute()), *(f"--set={each}" for each in self.workflow.overrides)]
        words += [f"--{flag}={value}" for flag, value in flags.items() if value]
        return scripts.driver_script(self.site, JobFiles(self.store), name, words)

    def job_scripts(self, with_driver: bool) -> dict[str, str]:
        driver = {"driver": self._driver_script("driver")} if with_driver or self.site.is_allocation else {}
        if self.site.is_allocation:
            return driver
        return driver | {"worker": scripts.worker_script(self.site, JobFiles(self.store), "worker")}

    def asked(self) -> "Runnable":
        """Build the run or study. In a driver job, refuse a model whose files were edited since it was submitted."""
        from farm.api.rate_matrix import matrix_from
        from farm.api.run import request_from
        from farm.api.same_model import changes_since
        from farm.api.study import study_from

        tables = self.workflow.tables
        make = matrix_from if "states" in tables else study_from if "study" in tables else request_from
        asked: Runnable = make(self.workflow, True)
        submitted = JobFiles(self.store).submitted(self.record)["models"] if self.record else []
        for before, now in zip(submitted, asked.runs, strict=False):
            if changes := changes_since(before, now.model, now.fingerprint):
                # Under a claim, the refusal is recorded for `farm status`.
                with JobFiles(self.store).holding():
                    raise InputError(
                        f"The model is not the one that was submitted: {'; '.join(changes[:6])}. Run `farm submit` "
                        "again, with the model as you want it."
                    )
        return asked

    def _checked(self) -> "Runnable":
        """Refuse job scripts, a workflow or a store that would fail in the job, and return the run or study."""
        check_accepted(self.site.system, self._driver_script("driver"), "driver", self.site.path)
        if not self.site.is_allocation:
            workers.check(self.site, self.store, scheduler_here=False)
        asked = self.asked()
        asked.check(self.store, self.execution.overwrite)
        if queue := queue_of(JobFiles(self.store)):
            self._check_no_driver(queue)
        return asked

    def _check_no_driver(self, queue: Queue) -> None:
        """Raise InputError if the store already has a driver job in the queue."""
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
        from farm.api.same_model import snapshot

        asked = self._checked()
        models = [snapshot(run.model, run.fingerprint) for run in asked.runs]
        files, overwrite = JobFiles(self.store), self.execution.overwrite
        for note in self.site.notes:
            print(note, file=sys.stderr)
        if overwrite and earlier.left_behind(files):
            with files.holding() as claim:
                claim.outcome = "interrupted"
                earlier.end(files)
        # A claim would tidy away what the last driver's tasks are still writing.
        with files.holding() if earlier.left_behind(files) else self.store.claim(overwrite) as claim:
            claim.outcome, files.cancelled = "submitted", False
            record = scripts.record_queue(self.site, files, from_login=True)
            name = files.keep_submitted({"tables": self.workflow.tables, "models": models})
        sized = dataclasses.replace(self, site=self.site.with_ranks(asked.ranks), record=name)
        queue = open_queue(files, record)
        first = sized._enqueue(queue, _PATIENCE, lambda error: error.passing)
        if self.site.is_allocation:
            sized._queue_successors(queue, first["job"])
        return first

    def _queue_successors(self, queue: Queue, job: str) -> None:
        """Queue a chain of driver jobs behind `job`, since an allocation may not be allowed to submit its own."""
        for number in range(1, self.site.successors + 1):
            successor = dataclasses.replace(self, successor=number)
            dependency = f"--dependency=afterany:{job.partition(';')[0]}"
            try:
                job = successor._enqueue(queue, _PATIENCE, lambda error: error.passing, [dependency])["job"]
            except RunError as error:
                print(f"Warning: only {number - 1} successors were queued: {error.__cause__}.", file=sys.stderr)
                return

    def _enqueue(
        self, queue: Queue, seconds: float, again: Callable[[Refused], bool], flags: Sequence[str] = ()
    ) -> dict[str, str]:
        """Submit a driver job, and return its id, store and log. Retry for `seconds` while `again(refusal)` holds."""
        name = f"driver_{time.strftime('%Y%m%d_%H%M%S', time.gmtime())}_{self.successor:03d}_{queue.token}"
        script = scripts.save(JobFiles(self.store), name, self._driver_script(name))
        try:
            job = queue.insist(script, scripts.job_name(self.site.driver), flags, seconds, again)
        except Refused as error:
            raise RunError(
                f"The driver job was refused: {error}. Check {self.site.path}, and run `farm submit` again; finished "
                f"work is kept.{'' if error.passing else hint_for_nodes()}"
            ) from error
        return {"job": job, "out": str(self.store.path), "log": str(queue.logs / f"{name}.log")}

    def drive(self, run: Callable[[], None]) -> None:
        """Inside the driver job: run until the end, or until it is time to hand over."""
        files = JobFiles(self.store)
        queue = open_queue(files, scripts.record_queue(self.site, files, from_login=False))
        # The job script has replaced itself with this process, which is therefore as old as the job.
        age, limit, told = time.time() - psutil.Process().create_time(), self.site.driver.seconds, queue.seconds_left()
        left = told if told is not None else limit and limit - age
        over, followed = time.monotonic() + (left or 0), False
        try:
            if left is not None:
                signal.signal(signal.SIGALRM, _time_is_up)
                signal.setitimer(signal.ITIMER_REAL, max(left - min((left + age) / 3, _LONGEST_MARGIN), 1))
            try:
                run()
            finally:
                signal.setitimer(signal.ITIMER_REAL, 0)
        except HandOver:
            followed = True
            if not files.cancelled:
                self._hand_over(queue, over - time.monotonic())
        finally:
            if self.site.is_allocation and not followed:
                with suppress(Refused):
                    queue.cancel(job for job, seen in queue.live("driver").items() if seen.state == "PENDING")

    def _hand_over(self, queue: Queue, seconds: float) -> None:
        """Queue the next driver job within the `seconds` that are left, or raise RunError if there can be none."""

        def again(error: Refused) -> bool:
            print(f"The successor was refused ({error}); trying again.", file=sys.stderr)
            if re.search("limit", str(error), re.IGNORECASE):
                # The workers may fill the user's share of the queue. One that still waits is the least loss.
                with suppress(Refused):
                    jobs = queue.live("worker")
                    queue.cancel(sorted(jobs, key=lambda job: jobs[job].state != "PENDING")[:1])
            return True

        try:
            if self.successor >= self.site.successors:
                walltime = "walltime" if self.site.is_allocation else "farm.driver.walltime"
                raise RunError(
                    f"The driver job is out of time, and has had all {self.site.successors} of its successors. "
                    f"Finished work is kept: `farm submit` goes on. Raise {walltime} or farm.driver.successors in "
                    f"{self.site.path}."
                )
            following = "The next job"
            if not self.site.is_allocation:
                successor = dataclasses.replace(self, successor=self.successor + 1)
                following = f"Job {successor._enqueue(queue, seconds - 3, again)['job']}"
        except RunError:
            earlier.let_finish(JobFiles(self.store), queue)
            raise
        print(
            f"The wall time is near. {following} goes on, as successor {self.successor + 1} of at most "
            f"{self.site.successors}.",
            file=sys.stderr,
        )
