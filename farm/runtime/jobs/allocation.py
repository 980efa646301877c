"""The executor whose workers are the tasks of the SLURM job that the driver runs in. It submits nothing."""

import os
import re
import secrets
import shutil
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from farm.errors import InputError, RunError
from farm.runtime.jobs import earlier, hub, scripts
from farm.runtime.jobs.commands import in_job, log_tail
from farm.runtime.jobs.queues import open_queue
from farm.runtime.jobs.site import Shape, Site
from farm.runtime.progress import Progress, duration, plural
from farm.store.jobs import JobFiles
from farm.store.store import Store

_RESTARTS = 3
"""Of the whole job step, within the startup-timeout."""


class Granted(NamedTuple):
    nodes: int
    tasks: int
    cores: int  # of each task


def _counts_per_node(variable: str) -> list[int]:
    """Read a SLURM variable that has a count for each node. It writes 4, 4, 2 as 4(x2),2."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get(variable, ""))
    return [int(count) for count, times in runs for _ in range(int(times or 1))]


def granted() -> Granted:
    """Find the nodes, tasks and cores of the job that this process runs in."""
    told, tasks = os.environ.get, _counts_per_node("SLURM_TASKS_PER_NODE")
    if not in_job() or not tasks:
        raise InputError(
            "An allocation is the SLURM job that farm runs in, and this is not inside one. Put the command in an "
            "sbatch script, or let `farm submit` write the job, from a cluster file with `allocation` under `farm`."
        )
    if told("SLURM_STEP_NUM_TASKS") and not told("SLURM_PTY_PORT"):
        raise InputError("Leave out `srun` before this command. It must run once, and calls srun for its workers.")
    cores = int(told("SLURM_CPUS_PER_TASK") or 1)
    if not any(map(told, ("SLURM_CPUS_PER_TASK", "SLURM_NTASKS", "SLURM_NTASKS_PER_NODE"))):
        # Only nodes were asked for.
        cpus = zip(_counts_per_node("SLURM_JOB_CPUS_PER_NODE"), tasks, strict=False)
        cores = max(1, min((count // on_node for count, on_node in cpus), default=1))
    return Granted(len(tasks), sum(tasks), cores)


def site_here(interface: str | None) -> Site:
    """Describe this job for `--cluster allocation`: a worker process on each core, whose memory SLURM alone limits."""
    job = granted()
    options = {"cores": job.cores, "processes": job.cores, "memory": "1GB", "worker_extra_args": ["--memory-limit 0"]}
    shape = Shape(options | ({"interface": interface} if interface else {}), None)
    return Site(Path("allocation"), "slurm", shape, shape, job.tasks, job.tasks, tasks_per_node=1)


def check(site: Site, tasks: int | None, ranks: int) -> int:
    """Check that workers can run in this job, and return how many of its tasks to use."""
    job = granted()
    if (needed := max(ranks, site.worker.options["cores"])) > job.cores:
        why = "one trial needs" if needed == ranks else f"{site.path} asks for"
        raise InputError(
            f"Each task of this job has {job.cores} {plural('core', job.cores)}, and {why} {needed}. Give sbatch "
            f"--cpus-per-task={needed}."
        )
    if tasks and tasks > job.tasks:
        raise InputError(f"--workers counts the job's tasks, and it has only {job.tasks}. Leave it out to use all.")
    if not shutil.which("srun"):
        raise InputError("`srun` is not on the PATH, and it starts the workers of an allocation. Load SLURM's module.")
    hub.host(site)
    return tasks or job.tasks


class Allocation(hub.HubExecutor):
    def __init__(self, site: Site, tasks: int, store: Store, progress: Progress) -> None:
        files = JobFiles(store)
        if earlier.left_behind(files):
            earlier.end(files)
        queue = open_queue(files, scripts.record_queue(site, files, from_login=False))
        self._tasks, self._began, self._starts, self._all_counted = tasks, time.monotonic(), list[float](), False
        if left := queue.seconds_left():
            self.longest_task = left / 10
        self._job_ends = self._began + left if left else None
        super().__init__(site, files, queue, progress)

    def _start_workers(self, stack: ExitStack, address: str) -> None:
        self._start_srun()
        # The workers finish their tasks once the scheduler has closed, and are waited for after that.
        self._after_scheduler_closes.callback(self._end_srun)

    def _start_srun(self) -> None:
        name, job = f"worker_{secrets.token_hex(3)}", granted()
        self._name, self._log = name, self._queue.log(name)
        script = scripts.save(self._files, name, scripts.task_script(self._site, self._files, name))
        command = ["srun", f"--ntasks={self._tasks}", f"--cpus-per-task={job.cores}", "--export=ALL", "--label"]
        command += [f"--nodes={min(job.nodes, self._tasks)}", "--input=all", "--mpi=none"]
        # One task or node that fails must not end the others.
        command += ["--kill-on-bad-exit=0", "--wait=0", "--no-kill", str(script)]
        with self._log.open("ab") as log:
            self._srun = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=os.environ | {"SLURM_OVERLAP": "1"},  # with an interactive shell, which is a step too
                start_new_session=True,
            )
        self._starts.append(time.monotonic())

    def _end_srun(self) -> None:
        """Stop the workers' srun, gently at first. After a hand-over, they may first use the job's remaining time."""
        if self._handed_over and self._job_ends:
            with suppress(subprocess.TimeoutExpired):
                self._srun.wait(max(self._job_ends - time.monotonic() - 8, 0))
        # This closes the tasks' standard input, at which they end. A signal to srun would kill them outright.
        with suppress(subprocess.TimeoutExpired):
            self._srun.communicate(timeout=5)
        self._srun.terminate()
        with suppress(subprocess.TimeoutExpired):
            self._srun.wait(30)
        self._srun.kill()
        self._files.script(self._name).unlink(missing_ok=True)

    def _restart_srun_or_give_up(self) -> None:
        recent = [start for start in self._starts if start > time.monotonic() - self._site.startup_timeout]
        if not self._roster.joined or len(recent) > _RESTARTS:
            raise RunError(
                f"The workers ended: srun gave status {self._srun.returncode}. Finished work is kept. "
                + log_tail(self._log)
            )
        self._progress.say(f"The workers ended, and are started again; see {self._log}")
        self._end_srun()
        self._start_srun()

    def _count_workers(self) -> None:
        """Say how many workers have connected, once all have or their time is up. Raise if none has."""
        expected, timeout = self._tasks * self._site.threads_per_job, self._site.startup_timeout
        if self.slots >= expected:
            nodes = min(granted().nodes, self._tasks)
            self._progress.say(f"{expected * self._site.ranks} cores are at work, on {nodes} {plural('node', nodes)}.")
        elif time.monotonic() < self._began + timeout:
            return
        elif self._roster.joined:
            self._progress.say(f"Warning: only {self.slots} of {expected} workers have connected; see {self._log}")
        else:
            raise RunError(
                f"No worker connected in {duration(timeout)}. Check `interface`, if they cannot reach "
                f"{self._addresses['scheduler']}. {log_tail(self._log)}"
            )
        self._all_counted = True

    def tend(self, backlog: float) -> dict[str, Any]:
        self._say_roster_messages()
        if fault := self._roster.fault:
            raise fault.error(self._log)
        if self._srun.poll() is not None:
            self._restart_srun_or_give_up()
        if not self._all_counted:
            self._count_workers()
        return super().tend(backlog)
