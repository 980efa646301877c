"""Talks to a batch system about one store's jobs, and no others. It imports nothing heavy: `farm status` uses it."""

import os
import re
import shutil
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from farm.errors import InputError
from farm.runtime.jobs.commands import Refused, call, in_job
from farm.store.jobs import JobFiles


class BatchCommands(NamedTuple):
    submit: str
    submitted: str  # finds the job's id in what `submit` prints, among a site's own lines
    cancel: str
    look: str  # at one job
    ended: str  # matches what `look` prints if the job is over
    running: str


SYSTEMS = {
    "slurm": BatchCommands(
        "sbatch", r"^(?:.*Submitted batch job )?(\d+)(?:(?:;| on cluster )([\w.-]+))?\s*$", "scancel", "squeue", "", ""
    ),
    "pbs": BatchCommands(
        "qsub",
        r"^(\d+)(?:\.[A-Za-z\d][\w.-]*)?\s*$",
        "qdel",
        "qstat -f",
        r"Unknown Job|Job has finished|job_state = [CF]",
        r"job_state = [RE]",
    ),
    "sge": BatchCommands("qsub", r"Your job (\d+)", "qdel", "qstat -j", r"do not exist", r"^usage"),
    "lsf": BatchCommands("bsub", r"Job <(\d+)>", "bkill", "bjobs", r"is not found|\s(DONE|EXIT)\s", r"\sRUN\s"),
    "moab": BatchCommands(
        "msub",
        r"^\s*(?:\w+\.)?(\d+)(?:\.[\w.-]+)?\s*$",
        "canceljob",
        "checkjob",
        r"invalid job|cannot locate|State: (Completed|Removed)",
        "State: Run",
    ),
    "oar": BatchCommands("oarsub -S", r"OAR_JOB_ID=(\d+)", "oardel", "oarstat -s -j", r"Terminated|Error", r"Running"),
    "htcondor": BatchCommands(
        "condor_submit", r"to cluster (\d+)", "condor_rm", "condor_q -af JobStatus", r"\A[34]?\s*\Z", "^2"
    ),
}
_SLURM_ENDED = ("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED")
ENDED = (*_SLURM_ENDED, "TIMEOUT", "ENDED")
"""The states of a job that is over. ENDED is for one whose cause is not known."""
_TRIES, _LONGEST_PAUSE = 3, 30.0


class JobStatus(NamedTuple):
    role: str  # worker or driver
    state: str  # in SLURM's words
    reason: str = ""  # for waiting
    name: str = ""  # that of its script and its log

    @property
    def live(self) -> bool:
        return self.state not in ENDED


def missing_command(system: str) -> str | None:
    commands = SYSTEMS[system]
    needed = (command.split()[0] for command in (commands.submit, commands.cancel, commands.look))
    return next((name for name in needed if not shutil.which(name)), None)


def check_accepted(system: str, script: str, role: str, source: Path) -> None:
    """Raise InputError unless the batch system is here and, if it can be asked, would take this job."""
    if missing := missing_command(system):
        raise InputError(
            f"{source} is for {system}, but `{missing}` is not on the PATH. Run this on a login node of the cluster, "
            "load its module, or use --cluster threads."
        )
    began = time.monotonic()
    for attempt in range(1, _TRIES + 1) if system == "slurm" else ():
        try:
            call(["sbatch", "--test-only"], script)
            return
        except Refused as error:
            if not error.passing and "configuration source" not in str(error):
                raise InputError(
                    f"SLURM refuses the {role} job: {error}. Check the queue, account, wall time, cores and memory in "
                    f"{source} against `sinfo`; --dry-run prints the job script.{hint_for_nodes()}"
                ) from None
            if in_job():
                return  # nobody is there to try again, and the submission itself is patient
            if attempt == _TRIES or time.monotonic() - began > 15:
                raise InputError(
                    f"SLURM cannot be reached: {error}. Try on a login node where `sinfo` works."
                ) from None
            time.sleep(attempt)


def hint_for_nodes() -> str:
    return " If this site's nodes may not submit jobs, use one allocation: --cluster allocation." if in_job() else ""


def _role_in_name(name: str) -> str:
    return name.partition("_")[0]


class Queue:
    """A batch system that is asked about one job at a time, by the ids in the store."""

    shortest_poll = 5.0

    def __init__(self, files: JobFiles, record: dict[str, str]) -> None:
        self._files, self._system, self._commands = files, record["system"], SYSTEMS[record["system"]]
        self.token, self.logs, self.login = record["token"], Path(record["logs"]), record["login"]

    def log(self, name: str) -> Path:
        return self.logs / f"{name}.log"

    def poll_pause(self, quiet_seconds: float) -> float:
        """Choose the seconds between looks at the queue: more the longer nothing happens, as all users share it."""
        return min(max(quiet_seconds / 10, self.shortest_poll), _LONGEST_PAUSE)

    def submit(self, script: Path, title: str, flags: Sequence[str] = ()) -> str:
        """Submit a script and return the job's id. The script's name, which begins with its role, names the job."""
        command = [*self._commands.submit.split(), *flags]
        if self._system == "lsf":
            said = call(command, script.read_text(errors="surrogateescape"), self.logs)
        else:
            said = call([*command, str(script)], folder=self.logs)
        if not (ids := re.findall(self._commands.submitted, said, re.MULTILINE)):
            raise Refused(f"{self._commands.submit} printed no job id, but {said.strip()!r}")
        self._files.add_job(ids[-1], script.stem)
        return str(ids[-1])

    def insist(
        self, script: Path, title: str, flags: Sequence[str], seconds: float, again: Callable[[Refused], bool]
    ) -> str:
        """Submit, and keep trying for so long while `again(error)` holds."""
        deadline, pause = time.monotonic() + seconds, 1.0
        while True:
            try:
                return self.submit(script, title, flags)
            except Refused as error:
                if time.monotonic() + pause > deadline or not again(error):
                    raise
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
            # A submission that timed out may have got through all the same.
            if job := self._find_by_name(script.stem):
                return job

    def _find_by_name(self, name: str) -> str | None:
        with suppress(Refused):
            return next((job for job, status in self.look().items() if status.name == name), None)
        return None

    def look(self, known_to_run: Iterable[str] = ()) -> dict[str, JobStatus]:
        """Ask for the status of this store's jobs, by id. One that has ended may be left out."""
        jobs, running = {}, set(known_to_run)
        for job, name in self._files.job_ids().items():
            if job in running:
                jobs[job] = JobStatus(_role_in_name(name), "RUNNING", name=name)
            elif job.isdecimal():
                said = call([*self._commands.look.split(), job], check=False)
                if re.search(self._commands.ended, said, re.MULTILINE):
                    self._files.drop_job(job)
                else:
                    runs = re.search(self._commands.running, said, re.MULTILINE)
                    jobs[job] = JobStatus(_role_in_name(name), "RUNNING" if runs else "PENDING", name=name)
        return jobs

    def live(self, role: str | None = None) -> dict[str, JobStatus]:
        return {job: status for job, status in self.look().items() if status.live and role in (None, status.role)}

    def cancel(self, jobs: Iterable[str]) -> None:
        if jobs := list(jobs):
            # It fails for a job that has just ended by itself.
            call([self._commands.cancel, *jobs], check=False)

    def empty(self, role: str | None = None, seconds: float = 40) -> list[str]:
        """Cancel jobs, and wait until they have left the queue. Returns their ids."""
        cancelled: list[str] = []
        deadline, pause = time.monotonic() + seconds, 0.2
        while left := self.live(role):
            self.cancel(job for job, status in left.items() if status.state != "COMPLETING")
            cancelled += [job for job in left if job not in cancelled]
            if time.monotonic() > deadline:
                if stuck := [job for job, status in self.live(role).items() if status.state != "COMPLETING"]:
                    raise Refused(f"job {', '.join(stuck)} is still in the queue")
                break
            time.sleep(pause := min(1.5 * pause, 3))
        return cancelled

    def seconds_left(self) -> float | None:
        """Ask for the wall time left to the job that this process runs in. None if the batch system does not tell."""
        return None


class Slurm(Queue):
    """Jobs are found by the token in their names, so an id that SLURM has used again is never mistaken for ours."""

    shortest_poll = 1.0

    def __init__(self, files: JobFiles, record: dict[str, str]) -> None:
        super().__init__(files, record)
        self._places: dict[str, tuple[str, str]] = {}  # each job's cluster, if it was named, and its id there
        self._ids: dict[str, str] = {}  # by name

    def _unique_id(self, name: str, number: str, cluster: str) -> str:
        """Give a job an id: its number, with its cluster added if another cluster gave out the same number."""
        if name not in self._ids or self._places[self._ids[name]][1] != number:
            self._ids[name] = f"{number};{cluster}" if number in self._places else number
            self._places[self._ids[name]] = cluster, number
        return self._ids[name]

    def submit(self, script: Path, title: str, flags: Sequence[str] = ()) -> str:
        # SLURM expands % in a file name, unless the name has a backslash.
        log = str(self.log(script.stem))
        log = log.replace("\\", "\\\\") if "\\" in log else log.replace("%", "%%")
        role, _, rest = script.stem.partition("_")
        # These win over the script and over SBATCH_ variables.
        ours = [f"--job-name={title}-{rest}-{role}-{self.token}", f"--output={log}", "--open-mode=append"]
        try:
            said = call(["sbatch", "--parsable", *ours, *flags, str(script)], folder=self.logs)
        except Refused as error:
            if error.passing:
                self._files.clusters |= _clusters_named_in(script)
            raise
        printed_ids = set(re.findall(self._commands.submitted, said, re.MULTILINE))
        self._files.clusters |= {cluster for _, cluster in printed_ids if cluster} or _clusters_named_in(script)
        # A site's wrapper may print numbers of its own, or none at all. Then the queue decides.
        is_clear = len(printed_ids) == 1 and (len(said.split()) == 1 or "Submitted batch job" in said)
        if not is_clear and (job := self._find_by_name(script.stem)):
            return job
        if len(printed_ids) == 1:
            return self._unique_id(script.stem, *printed_ids.pop())
        raise Refused(f"sbatch printed no job id, but {said.strip()!r}")

    def look(self, known_to_run: Iterable[str] = ()) -> dict[str, JobStatus]:
        command = ["squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%A|%T|%r|%j"]
        row, jobs = rf"^(\d+)\|(\w+)\|(.*)\|.*?(?:-(\w+))?-(worker|driver)-{re.escape(self.token)}$", {}
        for cluster in [*sorted(self._files.clusters), ""]:
            said = call([*command, f"--clusters={cluster}" if cluster else "--federation"])
            for number, state, reason, rest, role in re.findall(row, said, re.MULTILINE):
                # In a federation, the cluster that was given a job keeps a revoked record while another runs it.
                if state != "REVOKED":
                    name = f"{role}_{rest or number}"
                    why = reason if state == "PENDING" and reason != "None" else ""
                    jobs[self._unique_id(name, number, cluster)] = JobStatus(role, state, why, name)
        return jobs

    def cancel(self, jobs: Iterable[str]) -> None:
        places = [self._places[job] for job in jobs]
        for cluster in {cluster for cluster, _ in places}:
            numbers = [number for where, number in places if where == cluster]
            call(["scancel", *([f"--clusters={cluster}"] if cluster else []), *numbers], check=False)

    def seconds_left(self) -> float | None:
        with suppress(Refused, KeyError):
            said = call(["squeue", "--noheader", f"--jobs={os.environ['SLURM_JOB_ID']}", "--format=left=%L"])
            if clock := re.search(r"^left=(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)$", said, re.MULTILINE):
                return sum(int(part) * size for part, size in zip(clock.groups("0"), (86400, 3600, 60, 1), strict=True))
        return None


def _clusters_named_in(script: Path) -> set[str]:
    named = re.findall(r"^#SBATCH.*\s(?:-M\s*|--clusters?[= ])([\w.,-]+)", script.read_text(errors="replace"), re.M)
    return set(",".join([*named, os.environ.get("SBATCH_CLUSTERS", "")]).split(",")) - {"", "all"}


def queue_of(files: JobFiles) -> Queue | None:
    """Open the queue that the store's jobs went to. None if it has never had a job."""
    record = files.queue()
    return open_queue(files, record) if record.get("system") in SYSTEMS else None


def open_queue(files: JobFiles, record: dict[str, str]) -> Queue:
    return (Slurm if record["system"] == "slurm" else Queue)(files, record)
