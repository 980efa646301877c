"""A cluster file, once it has been read and checked."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from farm.errors import InputError


@dataclass(frozen=True)
class Shape:
    """The resources and options of one kind of job: a worker's or a driver's."""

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
    ranks: int = 1  # cores for each thread
    tasks_per_node: int | None = None  # if given, the workers are tasks of the driver's own job, and `most` counts them
    notes: tuple[str, ...] = ()  # for the user: what was ignored, or taken from elsewhere

    @property
    def is_allocation(self) -> bool:
        return self.tasks_per_node is not None

    @property
    def threads_per_job(self) -> int:
        cores, processes = self.worker.options["cores"], self.worker.options["processes"]
        return int(cores // self.ranks // processes * processes)

    def with_ranks(self, ranks: int) -> "Site":
        """Adapt the jobs to trials that take `ranks` cores each. The driver tries the model, and needs them too."""
        if ranks == self.ranks:
            return self
        options = self.worker.options
        if options["cores"] < ranks <= options.get("job_cpu", 0):
            # The job reserves more cores than it has trials, just for the engine's own threads.
            options = options | {"cores": ranks}
        if options["cores"] < ranks:
            raise InputError(
                f"{self.path}: a job has {options['cores']} cores, and one trial needs {ranks} for its ranks. Set "
                f"`cores` to a multiple of {ranks}."
            )
        processes = min(options["processes"], options["cores"] // ranks)
        threads = f"--nthreads {options['cores'] // ranks // processes}"
        worker = options | {
            "processes": processes,
            "worker_extra_args": [*options.get("worker_extra_args", []), threads],
        }
        driver = self.driver.options | {"cores": max(ranks, self.driver.options["cores"])}
        return replace(
            self, worker=replace(self.worker, options=worker), driver=replace(self.driver, options=driver), ranks=ranks
        )
