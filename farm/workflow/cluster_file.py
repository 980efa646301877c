"""Reads a cluster file: dask-jobqueue's keys under `jobqueue`, and ours under `farm`."""

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import dask.config

from farm.errors import InputError
from farm.runtime.clusters import MOST_WORKERS
from farm.runtime.jobs.queues import SYSTEMS
from farm.runtime.jobs.site import Shape, Site
from farm.workflow import cluster_values as kinds
from farm.workflow import plain_yaml
from farm.workflow.settings import suggestion, truth
from farm.workflow.text import read_text

Kinds = Mapping[str, Callable[[Any], Any]]


def _as_is(value: Any) -> Any:
    return value


_JOB: Kinds = {
    "name": kinds.text,
    "cores": kinds.whole(1),
    "memory": kinds.size,
    "python": kinds.text,
    "shebang": kinds.text,
    "job-script-prologue": kinds.shell_lines,
    "job-extra-directives": kinds.lines,
    "job-directives-skip": kinds.lines,
}
_WORKER: Kinds = {
    "processes": kinds.whole(1),
    "interface": kinds.word,
    "death-timeout": kinds.seconds,
    "local-directory": kinds.text,
    "log-directory": kinds.text,
    "shared-temp-directory": kinds.text,
    "worker-command": kinds.word,
    "worker-extra-args": kinds.lines,
    "scheduler-options": _as_is,
}
_QUEUED: Kinds = {"queue": kinds.word, "project": kinds.word}
_PBS: Kinds = {**_QUEUED, "account": kinds.word, "resource-spec": kinds.text}
_BY_SYSTEM: Mapping[str, Kinds] = {
    "slurm": {**_QUEUED, "account": kinds.word, "job-cpu": kinds.whole(1), "job-mem": kinds.word},
    "pbs": _PBS,
    "moab": _PBS,
    "sge": {**_QUEUED, "resource-spec": kinds.text},
    "oar": {**_QUEUED, "resource-spec": kinds.text, "memory-per-core-property-name": kinds.word},
    "lsf": {
        **_QUEUED,
        "ncpus": kinds.whole(1),
        "mem": kinds.whole(1, 2**60),
        "lsf-units": kinds.word,
        "use-stdin": truth,
    },
    "htcondor": {"disk": kinds.size, "job-extra-directives": kinds.attributes},
}
_RENAMED = {
    "extra": "worker-extra-args",
    "env-extra": "job-script-prologue",
    "job-extra": "job-extra-directives",
    "header-skip": "job-directives-skip",
    "job-name": "name",
}
_SBATCH_WORDS = {"partition": "queue", "time": "walltime", "mem": "memory", "cpus-per-task": "cores"}
_SCHEDULER: Kinds = {
    "host": kinds.word,
    "interface": kinds.word,
    "port": kinds.whole(0, 65535),
    "contact-address": kinds.word,
    "dashboard-address": kinds.port,
}
_OURS: Kinds = {"jobs": _as_is, "driver": _as_is, "tls": truth, "startup-timeout": kinds.seconds}
_SIZE_OF_WORKER = ("cores", "memory", "job-cpu", "job-mem", "resource-spec", "ncpus", "mem")
_DRIVER = {"cores": 1, "memory": "4GB"}


def _table(given: Any, known: Kinds, place: str, elsewhere: Mapping[str, str] = {}) -> dict[str, Any]:
    """The values that are set, by the usual spelling of their keys. `elsewhere` says where other keys belong."""
    if not isinstance(given or {}, dict):
        raise InputError(f"{place or 'The file'} must hold keys and values, indented, with a space after each colon.")
    found: dict[str, Any] = {}
    for typed, value in (given or {}).items():
        key, name = typed.strip().lower().replace("_", "-"), f"{place}.{typed}".lstrip(".")
        key = _RENAMED.get(key, key)
        if key not in known:
            if value == []:
                continue
            advice = f"It belongs under {elsewhere[key]}." if key in elsewhere else suggestion(key, known)
            if _SBATCH_WORDS.get(key) in known:
                advice = f"dask-jobqueue calls it {_SBATCH_WORDS[key]}."
            raise InputError(f"{name} is not a key. {advice}")
        if value is None:
            continue
        if key in found and value and found[key]:
            raise InputError(f"{name} and {key} are the same key. Keep one.")
        try:
            found[key] = found.get(key) or known[key](value)
        except ValueError as error:
            raise InputError(f"{name} {error}; it is {repr(value)[:60]}.") from None
    return found


def _system(jobqueue: Any) -> tuple[str, Any]:
    """dask-jobqueue's own file lists every system, with `cores` set for the one in use."""
    sections = _table(jobqueue, dict.fromkeys([*SYSTEMS, "local"], _as_is), "jobqueue", dict.fromkeys(_JOB, "slurm:"))
    sections.pop("local", None)
    used = [name for name, keys in sections.items() if isinstance(keys, dict) and keys.get("cores")]
    if len(names := used or list(sections)) != 1:
        raise InputError(
            f"jobqueue must describe one batch system, and has {' and '.join(names) or 'none'}. Write `jobqueue:`, "
            "under it `slurm:`, and under that `cores` and `memory`; `farm init` writes an example."
        )
    return names[0], sections[names[0]]


def _shape(keys: dict[str, Any]) -> Shape:
    options = {("job_name" if key == "name" else key.replace("-", "_")): value for key, value in keys.items()}
    if "walltime" not in options:
        return Shape(options, None)
    options["walltime"], seconds = options["walltime"]
    return Shape(options, seconds)


def _job_counts(given: Any) -> tuple[int, int]:
    count = kinds.whole(1, MOST_WORKERS)
    if not isinstance(given, dict):
        fixed = _table({"jobs": given}, {"jobs": count}, "farm").get("jobs", 1)
        return fixed, fixed
    found = _table(given, {"minimum": kinds.whole(0, MOST_WORKERS), "maximum": count}, "farm.jobs")
    if found.get("maximum", -1) < found.get("minimum", 0):
        raise InputError("farm.jobs needs a maximum, no less than its minimum. For a fixed count, write jobs: 4.")
    return found.get("minimum", 0), found["maximum"]


def _dotted(table: Any, name: str) -> Iterator[tuple[str, Any]]:
    if isinstance(table, dict):
        for key, value in table.items():
            yield from _dotted(value, f"{name}.{key}")
    elif table is not None:
        yield name, dask.config.interpret_value(table) if isinstance(table, str) else table


def _site(document: Any, path: Path) -> Site:
    misplaced = dict.fromkeys(SYSTEMS, "jobqueue:") | dict.fromkeys(_OURS, "farm:")
    top = _table(document, dict.fromkeys(("jobqueue", "farm", "distributed"), _as_is), "", misplaced)
    system, section = _system(top.get("jobqueue"))
    place, job = f"jobqueue.{system}", {**_JOB, **_BY_SYSTEM[system]}
    timed = system != "htcondor"
    if timed:
        job["walltime"] = lambda value: kinds.walltime(value, system)
    worker = _table(section, {**job, **_WORKER}, place, dict.fromkeys(_OURS, "farm:, at the top level"))
    for key, example in (("cores", "8"), ("memory", "16GB")):
        if key not in worker:
            raise InputError(f"{place}.{key} is missing. Give it for one job, as in {key}: {example}.")
    if timed:
        worker.setdefault("walltime", job["walltime"]("00:30:00"))
    # One thread to a process: a model in plain Python holds the GIL, and a crash then has one suspect.
    if worker.setdefault("processes", worker["cores"]) > worker["cores"]:
        raise InputError(f"{place}.processes is more than cores. Give at most one process for each core.")
    ours = _table(top.get("farm"), _OURS, "farm", dict.fromkeys([*job, *_WORKER], f"{place} or farm.driver"))
    driver = _table(ours.get("driver"), {**job, "successors": kinds.whole(0, 1000)}, "farm.driver")
    scheduler = _table(worker.pop("scheduler-options", None), _SCHEDULER, f"{place}.scheduler-options")
    logs, _ = worker.pop("log-directory", None), worker.pop("shared-temp-directory", None)
    inherited = {key: value for key, value in worker.items() if key in job and key not in _SIZE_OF_WORKER}
    successors, (fewest, most) = driver.pop("successors", Site.successors), _job_counts(ours.get("jobs"))
    return Site(
        path=path,
        system=system,
        worker=_shape(worker),
        driver=_shape(_DRIVER | inherited | driver),
        fewest=fewest,
        most=most,
        successors=successors,
        tls=ours.get("tls", Site.tls),
        startup_timeout=ours.get("startup-timeout", Site.startup_timeout),
        log_directory=Path(os.path.expandvars(logs)).expanduser().absolute() if logs else None,
        scheduler_options={key.replace("-", "_"): value for key, value in scheduler.items()},
        dask_config=dict(_dotted(top.get("distributed"), "distributed")),
    )


def read_cluster(path: Path) -> Site:
    document = plain_yaml.parse(read_text(path, "cluster file"), str(path))
    try:
        return _site(document, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
