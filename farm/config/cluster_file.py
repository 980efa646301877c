"""Reads a cluster file: dask-jobqueue's keys under `jobqueue`, and ours under `farm`."""

import os
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator

from farm.config import dask_configuration, plain_yaml
from farm.config.cluster_keys import (
    BY_SYSTEM,
    JOB,
    OURS,
    PBS,
    SCHEDULER,
    WORKER,
    Text,
    Word,
    checked_table,
    checked_value,
    walltime,
    whole,
)
from farm.config.files import read_text
from farm.errors import InputError
from farm.runtime.clusters import MOST_WORKERS
from farm.runtime.jobs.queues import SYSTEMS, missing_command
from farm.runtime.jobs.site import Shape, Site

_SIZE_OF_WORKER = ("cores", "memory", "job-cpu", "job-mem", "resource-spec", "ncpus", "mem")
_DRIVER = {"cores": 1, "memory": "4GB"}


def _choose_system(jobqueue: Any, chosen: str | None, ignored: list[str]) -> tuple[str, Any]:
    """Pick one batch system and its section. dask-jobqueue's own file lists all, and a user's may list several."""
    known = dict.fromkeys([*SYSTEMS, "local"], Any)
    sections = checked_table(jobqueue, known, "jobqueue", dict.fromkeys(JOB, "slurm:"), ignored)
    sections.pop("local", None)
    if not sections:
        raise InputError(
            "jobqueue must describe one batch system, and has none. Write `jobqueue:`, under it `slurm:`, and under "
            "that `cores` and `memory`; `farm init` writes an example."
        )
    if chosen and chosen.lower() not in sections:
        raise InputError(f"farm.system is {chosen}, and jobqueue has only {' and '.join(sections)}.")
    used = [name for name, keys in sections.items() if isinstance(keys, dict) and keys.get("cores")]
    names = [chosen.lower()] if chosen else used or list(sections)
    here = names if len(names) == 1 else [name for name in names if not missing_command(name)]
    if len(here) != 1:
        raise InputError(
            f"jobqueue has {' and '.join(names)}, and this machine has the commands of {' and '.join(here) or 'none'}. "
            f"Choose one, as in `farm: {{system: {(here or names)[0]}}}`."
        )
    return here[0], sections[here[0]]


def usual_interface(system: str) -> str | None:
    """The network that the user's Dask configuration names."""
    taken, _ = dask_configuration.added_to(system, {}, {"interface": Word}, Path("allocation"))
    return taken.get("interface")


def _job_shape(keys: dict[str, Any]) -> Shape:
    options = {("job_name" if key == "name" else key.replace("-", "_")): value for key, value in keys.items()}
    clock, seconds = options.get("walltime", (None, None))
    return Shape(options | {"walltime": clock} if clock else options, seconds)


def _fewest_and_most_jobs(given: Any) -> tuple[int, int]:
    count = whole(1, MOST_WORKERS)
    if not isinstance(given, dict):
        fixed = 1 if given is None else checked_value(count, given, "farm.jobs")
        return fixed, fixed
    limits = checked_table(given, {"minimum": whole(0, MOST_WORKERS), "maximum": count}, "farm.jobs")
    if limits.get("maximum", -1) < limits.get("minimum", 0):
        raise InputError("farm.jobs needs a maximum, no less than its minimum. For a fixed count, write jobs: 4.")
    return limits.get("minimum", 0), limits["maximum"]


def _allocation_tasks(system: str, ours: dict[str, Any], driver: dict[str, Any]) -> tuple[int, int]:
    """Check `farm.allocation`, and count its tasks: in all, and on each node."""
    if system != "slurm":
        raise InputError(f"farm.allocation is for slurm only. On {system}, leave it out: each worker is then a job.")
    if stray := [*(["jobs"] if "jobs" in ours else []), *(f"driver.{key}" for key in driver)]:
        raise InputError(f"farm.{stray[0]} has no meaning beside farm.allocation, which is a single job. Remove it.")
    sizes = checked_table(
        ours["allocation"], {"nodes": whole(1, MOST_WORKERS), "tasks-per-node": whole(1)}, "farm.allocation"
    )
    per_node = sizes.get("tasks-per-node", 1)
    return sizes.get("nodes", 1) * per_node, per_node


def _site_from(document: Any, path: Path) -> Site:
    misplaced = dict.fromkeys(SYSTEMS, "jobqueue:") | dict.fromkeys(OURS, "farm:")
    ignored: list[str] = []
    # The other sections of a Dask configuration, such as `logging`, are not worth a warning.
    top = checked_table(document, dict.fromkeys(("jobqueue", "farm", "distributed"), Any), "", misplaced, [])
    ours = checked_table(
        top.get("farm"), OURS, "farm", dict.fromkeys([*JOB, *WORKER, *PBS, "walltime"], "jobqueue or farm.driver")
    )
    system, section = _choose_system(top.get("jobqueue"), ours.get("system"), ignored)
    place, job = f"jobqueue.{system}", {**JOB, **BY_SYSTEM[system]}
    if timed := system != "htcondor":
        job["walltime"] = Annotated[Text, AfterValidator(lambda text: walltime(text, system))]
    worker = checked_table(section, {**job, **WORKER}, place, dict.fromkeys(OURS, "farm:, at the top level"), ignored)
    taken, notes = dask_configuration.added_to(system, section, {**job, **WORKER}, path)
    worker = taken | worker
    for key, example in (("cores", "8"), ("memory", "16GB")):
        if key not in worker:
            raise InputError(f"{place}.{key} is missing. Give it for one job, as in {key}: {example}.")
    if timed:
        worker.setdefault("walltime", walltime("00:30:00", system))
    # One thread to a process: a model in plain Python holds the GIL, and a crash then has one suspect.
    if worker.setdefault("processes", worker["cores"]) > worker["cores"]:
        raise InputError(f"{place}.processes is more than cores. Give at most one process for each core.")
    driver = checked_table(ours.get("driver"), {**job, "successors": whole(0, 1000)}, "farm.driver")
    scheduler = checked_table(
        worker.pop("scheduler-options", None), SCHEDULER, f"{place}.scheduler-options", {}, ignored
    )
    logs = worker.pop("log-directory", None)
    worker.pop("shared-temp-directory", None)
    inherited = {key: value for key, value in worker.items() if key in job and key not in _SIZE_OF_WORKER}
    successors, (fewest, most), per_node = driver.pop("successors", None), _fewest_and_most_jobs(ours.get("jobs")), None
    if "allocation" in ours:
        most, per_node = _allocation_tasks(system, ours, driver)
        driver = {key: value for key, value in worker.items() if key in job}
    if ignored:
        notes.append(f"Warning: these keys of {path.name} are not used: {', '.join(ignored)}.")
    return Site(
        path=path,
        system=system,
        worker=_job_shape(worker),
        driver=_job_shape(_DRIVER | inherited | driver),
        fewest=fewest,
        most=most,
        successors=successors if successors is not None else 0 if per_node else Site.successors,
        tls=ours.get("tls", Site.tls),
        startup_timeout=ours.get("startup-timeout", Site.startup_timeout),
        log_directory=Path(os.path.expandvars(logs)).expanduser().absolute() if logs else None,
        scheduler_options={key.replace("-", "_"): value for key, value in scheduler.items()},
        dask_config=dict(dask_configuration.dotted(top.get("distributed"), "distributed")),
        tasks_per_node=per_node,
        notes=tuple(notes),
    )


def read_cluster(path: Path) -> Site:
    document = plain_yaml.parse(read_text(path, "cluster file"), str(path))
    try:
        return _site_from(document, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
