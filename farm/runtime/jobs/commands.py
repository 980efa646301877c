"""Runs the commands of a batch system, and tells a passing failure from a refusal."""

import os
import re
import subprocess
from collections.abc import Sequence
from pathlib import Path

from farm.errors import RunError

_PATIENCE = 45
_PASSING = re.compile(
    "timed out|did not answer|unable to contact|temporarily|try again|zero bytes|cannot connect|standby mode|"
    "connection (refused|reset|failure)|communication|talking to (the )?database|backup controller",
    re.IGNORECASE,
)


class Refused(RunError):
    """A command of the batch system failed."""

    @property
    def passing(self) -> bool:
        """Whether the system was busy or out of reach, rather than against the request."""
        return bool(_PASSING.search(str(self)))


def in_job() -> bool:
    return "SLURM_JOB_ID" in os.environ


def _environment() -> dict[str, str]:
    """Copy the environment, without what would filter the queue or pass a driver job's resources on to its jobs."""
    dropped = ("SQUEUE_", "SCANCEL_", *(("SLURM_",) if in_job() else ()))
    kept = ("SLURM_CONF", "SLURM_JWT", "SLURM_CLUSTERS")
    return {name: value for name, value in os.environ.items() if name.startswith(kept) or not name.startswith(dropped)}


def call(command: Sequence[str], text: str = "", folder: Path | None = None, check: bool = True) -> str:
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
    return done.stdout + done.stderr if done.returncode else done.stdout


def log_tail(path: Path, lines: int = 15) -> str:
    try:
        with path.open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - 20_000))
            tail = file.read().decode(errors="replace").rstrip().splitlines()
    except OSError:
        return f"It left no log at {path}. The compute nodes must see that folder, under the same path."
    # A worker's greeting alone is fifteen lines.
    tail = [line for line in tail if not re.search(r" distributed\.(worker|core) - INFO ", line)][-lines:]
    return f"Its log, {path}, " + ("ends:\n" + "\n".join(f"    {line}" for line in tail) if tail else "is empty.")
