"""A cluster file, once it has been read and checked."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Shape:
    """One kind of job."""

    options: dict[str, Any]  # arguments of dask-jobqueue's Job
    seconds: float | None  # the wall time, if it is given and finite


@dataclass(frozen=True)
class Site:
    path: Path
    system: str  # slurm, pbs and so on
    worker: Shape
    driver: Shape
    fewest: int = 1  # worker jobs
    most: int = 1
    successors: int = 10
    tls: bool = True
    startup_timeout: float = 600
    log_directory: Path | None = None
    scheduler_options: dict[str, Any] = field(default_factory=dict)
    dask_config: dict[str, Any] = field(default_factory=dict)  # by dotted name

    @property
    def threads_per_job(self) -> int:
        cores, processes = self.worker.options["cores"], self.worker.options["processes"]
        return int(cores // processes * processes)
