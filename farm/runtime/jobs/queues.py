"""Talks to a batch system about one store's jobs, and no others. It imports nothing heavy: `farm status` uses it."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from farm.errors import InputError, RunError
from farm.store.jobs import JobFiles


class Commands(NamedTuple):
    submit: str
    submitted: str  # finds the job's id in what `submit` prints
    cancel: str
    look: str  # at one job
    ended: str  # matches what `look` prints if the job is over
    running: str


SYSTEMS = {
    "slurm": Commands("sbatch", r"^(\d+)", "scancel", "squeue", "", ""),
    "pbs": Commands(
        "qsub", r"^(\d+)", "qdel", "qstat -f", r"Unknown Job|Job has finished|job_state = [CF]", r"job_state = [RE]"
    ),
    "sge": Commands("qsub", r"Your job (\d+)", "qdel", "qstat -j", r"do not exist", r"^usage"),
    "lsf": Commands("bsub", r"Job <(\d+)>", "bkill", "bjobs", r"is not found|\s(DONE|EXIT)\s", r"\sRUN\s"),
    "moab": Commands(
        "msub", r"(\d+)", "canceljob", "checkjob", r"invalid job|cannot locate|State: (Completed|Removed)", "State: Run"
    ),
    "oar": Commands("oarsub -S", r"OAR_JOB_ID=(\d+)", "oardel", "oarstat -s -j", r"Terminated|Error", r"Running"),
    "htcondor": Commands(
        "condor_submit", r"to cluster (\d+)", "condor_rm", "condor_q -af JobStatus", r"\A[34]?\s*\Z", "^2"
    ),
}
_SLURM_ENDED = ("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED")
ENDED = (*_SLURM_ENDED, "TIMEOUT", "ENDED")
"""The states of a job that is over. ENDED is for one whose cause is not known."""
_PATIENCE = 45


class Refused(RunError):
    """A command of the batch system failed."""


class Seen(NamedTuple):
    role: str  # worker or driver
    state: str  # in SLURM's words
    reason: str = ""  # for waiting

    @property
    def live(self) -> bool:
        return self.state not in ENDED


def _environment() -> dict[str, str]:
    """Without what would filter the queue, or hand a driver job's own resources on to the jobs that it submits."""
    dropped = ("SQUEUE_", "SCANCEL_", *(("SLURM_",) if "SLURM_JOB_ID" in os.environ else ()))
    kept = ("SLURM_CONF", "SLURM_JWT", "SLURM_CLUSTERS")
    return {name: value for name, value in os.environ.items() if name.startswith(kept) or not name.startswith(dropped)}


def _call(command: Sequence[str], text: str = "", folder: Path | None = None, check: bool = True) -> str:
    try:
        # In a session of its own, so that Ctrl-C cannot cut a submission short and leave its job unrecorded.
        done = subprocess.run(
            command,
            input=text,
            cwd=folder,
            env=_environment(),
            capture_output=True,
            errors="surrogateescape",
            timeout=_PATIENCE,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise Refused(f"{command[0]} did not answer in {_PATIENCE} s") from None
    except OSError as error:
        raise Refused(f"{command[0]} cannot be run: {error.strerror}") from None
    if check and done.returncode:
        said = "; ".join((done.stderr or done.stdout).strip().splitlines())
        raise Refused(said or f"{command[0]} ended with status {done.returncode}")
    return done.stdout + done.stderr * bool(done.returncode)


def missing_command(system: str) -> str | None:
    commands = SYSTEMS[system]
    needed = (each.split()[0] for each in (commands.submit, commands.cancel, commands.look))
    return next((name for name in needed if not shutil.which(name)), None)


def check_accepted(system: str, script: str, role: str, source: Path) -> None:
    """Raise InputError unless the batch system is here and, if it can be asked, would take this job."""
    if missing := missing_command(system):
        raise InputError(
            f"{source} is for {system}, but `{missing}` is not on the PATH. Run this on a login node of the cluster, "
            "load its module, or use --cluster threads."
        )
    try:
        if system == "slurm":
            _call(["sbatch", "--test-only"], script)
    except Refused as error:
        if re.search("Unable to contact|configuration source|did not answer", str(error)):
            raise InputError(f"SLURM cannot be reached: {error}. Try on a login node where `sinfo` works.") from None
        raise InputError(
            f"SLURM refuses the {role} job: {error}. Check the queue, account, wall time, cores and memory in {source} "
            "against `sinfo`; --dry-run prints the job script."
        ) from None


def log_tail(path: Path, lines: int = 15) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 20_000))
            found = file.read().decode(errors="replace").rstrip().splitlines()
    except OSError:
        return f"It left no log at {path}. The compute nodes must see that folder, under the same path."
    # A worker's greeting alone is fifteen lines.
    found = [line for line in found if not re.search(r" distributed\.(worker|core) - INFO ", line)][-lines:]
    return f"Its log, {path}, " + ("ends:\n" + "\n".join(f"    {line}" for line in found) if found else "is empty.")


class Queue:
    """A batch system that is asked about one job at a time, by the ids in the store."""

    shortest_poll = 5.0

    def __init__(self, files: JobFiles, record: dict[str, str]) -> None:
        self._files, self._system, self._commands = files, record["system"], SYSTEMS[record["system"]]
        self.token, self.logs, self.login = record["token"], Path(record["logs"]), record["login"]

    def _submission(self, script: Path, name: str, role: str) -> tuple[list[str], str]:
        command = self._commands.submit.split()
        return (
            (command, script.read_text(errors="surrogateescape"))
            if self._system == "lsf"
            else ([*command, str(script)], "")
        )

    def submit(self, script: Path, name: str, role: str) -> str:
        said = _call(*self._submission(script, name, role), folder=self.logs)
        found = re.search(self._commands.submitted, said, re.MULTILINE)
        if not found:
            raise Refused(f"{self._commands.submit} printed no job id, but {said.strip()!r}")
        self._remember(found[1], role)
        return found[1]

    def _remember(self, job: str, role: str) -> None:
        self._files.add_job(job, role)

    def look(self, known_to_run: Iterable[str] = ()) -> dict[str, Seen]:
        """This store's jobs, by id. One that has ended may be left out."""
        found, running = {}, set(known_to_run)
        for job, role in self._files.job_ids().items():
            if job in running:
                found[job] = Seen(role, "RUNNING")
            elif job.isdecimal():
                said = _call([*self._commands.look.split(), job], check=False)
                if re.search(self._commands.ended, said, re.MULTILINE):
                    self._files.drop_job(job)
                else:
                    runs = re.search(self._commands.running, said, re.MULTILINE)
                    found[job] = Seen(role, "RUNNING" if runs else "PENDING")
        return found

    def live(self, role: str | None = None) -> dict[str, Seen]:
        return {job: seen for job, seen in self.look().items() if seen.live and role in (None, seen.role)}

    def cancel(self, jobs: Iterable[str]) -> None:
        if jobs := list(jobs):
            # It fails for a job that has just ended by itself.
            _call([self._commands.cancel, *jobs], check=False)

    def empty(self, role: str | None = None, seconds: float = 40) -> list[str]:
        """Cancel jobs, and wait until they have left the queue. Returns their ids."""
        cancelled: list[str] = []
        deadline, pause = time.monotonic() + seconds, 0.2
        while left := self.live(role):
            self.cancel(job for job, seen in left.items() if seen.state != "COMPLETING")
            cancelled += [job for job in left if job not in cancelled]
            if time.monotonic() > deadline:
                if stuck := [job for job, seen in self.live(role).items() if seen.state != "COMPLETING"]:
                    raise Refused(f"job {', '.join(stuck)} is still in the queue")
                break
            time.sleep(pause := min(1.5 * pause, 3))
        return cancelled

    def seconds_left(self) -> float | None:
        """Of the job that this process runs in, if the batch system tells."""
        return None


class Slurm(Queue):
    """Jobs are found by the token in their names, so an id that SLURM has used again is never mistaken for ours."""

    shortest_poll = 1.0

    def _submission(self, script: Path, name: str, role: str) -> tuple[list[str], str]:
        # SLURM expands % in a file name, unless the name has a backslash.
        log = str(self.logs / f"{script.stem}.log")
        log = log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%")
        # These win over the script and over SBATCH_ variables.
        flags = [f"--job-name={name}-{role}-{self.token}", f"--output={log}", "--open-mode=append"]
        return ["sbatch", "--parsable", *flags, str(script)], ""

    def _remember(self, job: str, role: str) -> None:
        pass

    def look(self, known_to_run: Iterable[str] = ()) -> dict[str, Seen]:
        said = _call(["squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%A|%T|%r|%j"])
        rows = re.findall(rf"^(\d+)\|(\w+)\|(.*)\|.*-(worker|driver)-{re.escape(self.token)}$", said, re.MULTILINE)
        return {
            job: Seen(role, state, reason * (state == "PENDING" and reason != "None"))
            for job, state, reason, role in rows
        }

    def seconds_left(self) -> float | None:
        with suppress(Refused, KeyError):
            said = _call(["squeue", "--noheader", f"--jobs={os.environ['SLURM_JOB_ID']}", "--format=%L"])
            if found := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", said.strip()):
                return sum(int(part) * size for part, size in zip(found.groups("0"), (86400, 3600, 60, 1), strict=True))
        return None


def queue_of(files: JobFiles) -> Queue | None:
    """None if the store has never had a job."""
    record = files.queue()
    return open_queue(files, record) if record.get("system") in SYSTEMS else None


def open_queue(files: JobFiles, record: dict[str, str]) -> Queue:
    return (Slurm if record["system"] == "slurm" else Queue)(files, record)
