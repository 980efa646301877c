"""Reads a cluster file: dask-jobqueue's keys under `jobqueue`, and ours under `farm`."""

import contextlib
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

import dask.config
from dask.utils import parse_bytes, parse_timedelta
from pydantic import AfterValidator, BeforeValidator, Field, create_model

from farm.errors import InputError
from farm.runtime.clusters import MOST_WORKERS
from farm.runtime.jobs.queues import SYSTEMS
from farm.runtime.jobs.site import Shape, Site
from farm.workflow import plain_yaml
from farm.workflow.settings import Strict, Whole, suggestion, truth, validated
from farm.workflow.text import read_text


def _check(test: Callable[[Any], object], reason: str) -> AfterValidator:
    def checked(value: Any) -> Any:
        with contextlib.suppress(ValueError, OverflowError):
            if test(value):
                return value
        raise ValueError(reason)

    return AfterValidator(checked)


def _seconds(found: str) -> float:
    """0 if it is no duration."""
    with contextlib.suppress(ValueError, KeyError, IndexError, OverflowError):
        if 0 < (number := float(parse_timedelta(re.sub(r"(?i)(?<=[\d ])min$", "m", found)))) < math.inf:
            return number
    return 0


def _whole(least: int, most: int = 1_000_000) -> Any:
    return Annotated[Whole, Field(ge=least, le=most)]


def _walltime(found: str, system: str) -> tuple[str, float | None]:
    """As the batch system wants it, and in seconds. A time of one or two parts means what it does to that system."""
    if system == "slurm" and found.lower() in ("0", "infinite", "unlimited"):
        return "UNLIMITED", None
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,9}(?::\d{1,9}){0,2})", found):
        parts = [int(part) for part in clock[2].split(":")]
        if clock[1] or len(parts) == 3 or system == "oar":
            units = [3600, 60, 1]
        elif system == "lsf":
            units = [3600, 60][-len(parts) :]
        else:
            units = [60, 1] if system == "slurm" or len(parts) == 2 else [1]
        total = 86400 * int(clock[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
    else:
        total = math.ceil(_seconds(found)) if found[-1:].isalpha() and "," not in found else 0
    if not total:
        raise ValueError("must be hours:minutes:seconds, as in 12:00:00, or a time such as 12h")
    if system == "lsf":
        return "{:02d}:{:02d}".format(*divmod(math.ceil(total / 60), 60)), total
    return f"{total // 3600:02d}:{total // 60 % 60:02d}:{total % 60:02d}", total


_STRING = _check(lambda value: isinstance(value, str), "must be text; quote it if it holds a colon, a # or brackets")
_TABLE = _check(lambda value: isinstance(value, dict), "must be a table of attribute: value")
_WORD = _check(re.compile(r"[\w.,:@/+=-]+").fullmatch, "must be one word, without spaces or shell characters")
_PLAIN = _check(lambda text: "," not in text, "has a comma, which could mean decimals or thousands: write 2.5 or 2500")
_ENOUGH = _check(lambda text: parse_bytes(text) >= 50e6, "must be 50MB or more, with its unit, as in 4GB")
_ADDRESS = re.compile(r"(?:[\w.-]*:)?(\d{1,5})")
_PORT = _check(lambda text: (m := _ADDRESS.fullmatch(text)) and int(m[1]) <= 65535, 'must be a port, as in ":8787"')
_LISTED = BeforeValidator(lambda value: value if isinstance(value, list) else [value])

Text = Annotated[Any, _STRING, AfterValidator(lambda text: text.strip()), _check(str.isprintable, "must be one line")]
Word = Annotated[Text, _WORD]
Port = Annotated[Text, _PORT]
Size = Annotated[Text, _PLAIN, _ENOUGH]
Seconds = Annotated[Text, _PLAIN, _check(_seconds, "must be seconds, or a time such as 10m"), AfterValidator(_seconds)]
Truth = Annotated[bool, BeforeValidator(truth)]
Lines = Annotated[list[Text], _LISTED]
ShellLines = Annotated[list[Annotated[Any, _STRING]], _LISTED]
Attributes = Annotated[dict[Text, Text], BeforeValidator(_TABLE.func)]

Kinds = Mapping[str, Any]  # the pydantic type of each key
_JOB: Kinds = {
    "name": Text,
    "cores": _whole(1),
    "memory": Size,
    "python": Text,
    "shebang": Text,
    "job-script-prologue": ShellLines,
    "job-extra-directives": Lines,
    "job-directives-skip": Lines,
}
_WORKER: Kinds = {
    "processes": _whole(1),
    "interface": Word,
    "death-timeout": Seconds,
    "local-directory": Text,
    "log-directory": Text,
    "shared-temp-directory": Text,
    "worker-command": Word,
    "worker-extra-args": Lines,
    "scheduler-options": Any,
}
_QUEUED: Kinds = {"queue": Word, "project": Word}
_PBS: Kinds = {**_QUEUED, "account": Word, "resource-spec": Text}
_BY_SYSTEM: Mapping[str, Kinds] = {
    "slurm": {**_QUEUED, "account": Word, "job-cpu": _whole(1), "job-mem": Word},
    "pbs": _PBS,
    "moab": _PBS,
    "sge": {**_QUEUED, "resource-spec": Text},
    "oar": {**_QUEUED, "resource-spec": Text, "memory-per-core-property-name": Word},
    "lsf": {**_QUEUED, "ncpus": _whole(1), "mem": _whole(1, 2**60), "lsf-units": Word, "use-stdin": Truth},
    "htcondor": {"disk": Size, "job-extra-directives": Attributes},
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
    "host": Word,
    "interface": Word,
    "port": _whole(0, 65535),
    "contact-address": Word,
    "dashboard-address": Port,
}
_OURS: Kinds = {"jobs": Any, "driver": Any, "tls": Truth, "startup-timeout": Seconds}
_SIZE_OF_WORKER = ("cores", "memory", "job-cpu", "job-mem", "resource-spec", "ncpus", "mem")
_DRIVER = {"cores": 1, "memory": "4GB"}


def _value(kind: Any, given: Any, name: str) -> Any:
    """One key at a time, so that a message names it as it was typed."""
    keys = create_model("Key", __base__=Strict, value=(kind, Field(alias=name)))
    return dict(validated(keys, {name: given}, ""))["value"]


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
        found[key] = found.get(key) or _value(known[key], value, name)
    return found


def _system(jobqueue: Any) -> tuple[str, Any]:
    """dask-jobqueue's own file lists every system, with `cores` set for the one in use."""
    sections = _table(jobqueue, dict.fromkeys([*SYSTEMS, "local"], Any), "jobqueue", dict.fromkeys(_JOB, "slurm:"))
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
    clock, seconds = options.get("walltime", (None, None))
    return Shape(options | {"walltime": clock} if clock else options, seconds)


def _job_counts(given: Any) -> tuple[int, int]:
    count = _whole(1, MOST_WORKERS)
    if not isinstance(given, dict):
        fixed = 1 if given is None else _value(count, given, "farm.jobs")
        return fixed, fixed
    found = _table(given, {"minimum": _whole(0, MOST_WORKERS), "maximum": count}, "farm.jobs")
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
    top = _table(document, dict.fromkeys(("jobqueue", "farm", "distributed"), Any), "", misplaced)
    system, section = _system(top.get("jobqueue"))
    place, job = f"jobqueue.{system}", {**_JOB, **_BY_SYSTEM[system]}
    if timed := system != "htcondor":
        job["walltime"] = Annotated[Text, AfterValidator(lambda text: _walltime(text, system))]
    worker = _table(section, {**job, **_WORKER}, place, dict.fromkeys(_OURS, "farm:, at the top level"))
    for key, example in (("cores", "8"), ("memory", "16GB")):
        if key not in worker:
            raise InputError(f"{place}.{key} is missing. Give it for one job, as in {key}: {example}.")
    if timed:
        worker.setdefault("walltime", _walltime("00:30:00", system))
    # One thread to a process: a model in plain Python holds the GIL, and a crash then has one suspect.
    if worker.setdefault("processes", worker["cores"]) > worker["cores"]:
        raise InputError(f"{place}.processes is more than cores. Give at most one process for each core.")
    ours = _table(top.get("farm"), _OURS, "farm", dict.fromkeys([*job, *_WORKER], f"{place} or farm.driver"))
    driver = _table(ours.get("driver"), {**job, "successors": _whole(0, 1000)}, "farm.driver")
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
