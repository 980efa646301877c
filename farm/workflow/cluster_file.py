"""Reads a cluster file: dask-jobqueue's keys under `jobqueue`, and ours under `farm`."""

import ast
import contextlib
import difflib
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

from dask.utils import parse_bytes, parse_timedelta
from pydantic import AfterValidator, BeforeValidator, Field, create_model

from farm.errors import InputError
from farm.runtime.clusters import MOST_WORKERS
from farm.runtime.jobs.queues import SYSTEMS, missing_command
from farm.runtime.jobs.site import Shape, Site
from farm.workflow import dask_configuration, plain_yaml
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


def _listed(value: Any) -> list[Any]:
    """dask-jobqueue also takes {a, b}, which YAML reads as keys without values."""
    if isinstance(value, list) or (isinstance(value, dict) and all(each is None for each in value.values())):
        return list(value)
    return [value]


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
_LISTED = BeforeValidator(_listed)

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
_DIRECTIVES = ("qos", "gres", "gpus", "constraint", "nodes", "ntasks", "ntasks-per-node", "exclusive", "reservation")
_NOT_DONE = ("submit-command-extra", "cancel-command-extra")
_SCHEDULER: Kinds = {
    "host": Word,
    "interface": Word,
    "port": _whole(0, 65535),
    "contact-address": Word,
    "dashboard-address": Port,
}
_OURS: Kinds = {"jobs": Any, "driver": Any, "tls": Truth, "startup-timeout": Seconds, "system": Word, "allocation": Any}
_SIZE_OF_WORKER = ("cores", "memory", "job-cpu", "job-mem", "resource-spec", "ncpus", "mem")
_DRIVER = {"cores": 1, "memory": "4GB"}


def _value(kind: Any, given: Any, name: str) -> Any:
    """One key at a time, so that a message names it as it was typed."""
    keys = create_model("Key", __base__=Strict, value=(kind, Field(alias=name)))
    return dict(validated(keys, {name: given}, ""))["value"]


def _spelled(typed: str) -> str:
    key = typed.strip().lower().replace("_", "-")
    return _RENAMED.get(key, key)


def _advice(key: str, known: Kinds, elsewhere: Mapping[str, str]) -> str | None:
    """For an unknown key that looks like a mistake, and not like one for another program."""
    if _SBATCH_WORDS.get(key) in known:
        return f"dask-jobqueue calls it {_SBATCH_WORDS[key]}."
    if key in elsewhere:
        return f"It belongs under {elsewhere[key]}."
    if key in _DIRECTIVES and "job-extra-directives" in known:
        return f"Write it under job-extra-directives, as --{key}."
    return suggestion(key, known) if key in _NOT_DONE or difflib.get_close_matches(key, known, 1, 0.75) else None


def _table(
    given: Any, known: Kinds, place: str, elsewhere: Mapping[str, str] = {}, ignored: list[str] | None = None
) -> dict[str, Any]:
    """The values that are set, by the usual spelling of their keys. `elsewhere` says where other keys belong.

    A table that is shared with Dask may hold more. Those keys are added to `ignored`, if that is given.
    """
    if not isinstance(given or {}, dict):
        raise InputError(f"{place or 'The file'} must hold keys and values, indented, with a space after each colon.")
    found: dict[str, Any] = {}
    for typed, value in (given or {}).items():
        key, name = _spelled(typed), f"{place}.{typed}".lstrip(".")
        if key not in known:
            if value == []:
                continue
            if (advice := _advice(key, known, elsewhere)) or ignored is None:
                raise InputError(f"{name} is not a key. {advice or suggestion(key, known)}")
            ignored += [name] * (value is not None)
            continue
        if value is None or value == "":
            continue
        if key in found and value and found[key]:
            raise InputError(f"{name} and {key} are the same key. Keep one.")
        found[key] = found.get(key) or _value(known[key], value, name)
    return found


def _system(jobqueue: Any, chosen: str | None, ignored: list[str]) -> tuple[str, Any]:
    """dask-jobqueue's own file lists every system, and a user's may describe those of several clusters."""
    known = dict.fromkeys([*SYSTEMS, "local"], Any)
    sections = _table(jobqueue, known, "jobqueue", dict.fromkeys(_JOB, "slurm:"), ignored)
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


def _from_dask(system: str, section: Any, known: Kinds, path: Path) -> tuple[dict[str, Any], list[str]]:
    """What the user's Dask configuration adds to a section, as it would in dask-jobqueue, and notes that say so."""
    own = {_spelled(key) for key in section}
    # That key divides up the cores that it was written beside.
    own |= {"processes"} if "cores" in own else set()
    taken, sources = dict[str, Any](), dict[str, str]()
    for source, keys in dask_configuration.sections(system, but=path):
        wanted = {key: value for key, value in keys.items() if _spelled(key) in known.keys() - own}
        try:
            found = {key: value for key, value in _table(wanted, known, f"jobqueue.{system}").items() if value}
        except InputError as error:
            raise InputError(f"in your Dask configuration, {source}: {error}") from None
        taken |= found
        sources |= dict.fromkeys(found, source)
    by_source = {source: [key for key in sources if sources[key] == source] for source in sources.values()}
    return taken, [
        f"Taken from {source}, since {path.name} leaves them out: {', '.join(keys)}."
        for source, keys in by_source.items()
    ]


def usual_interface(system: str) -> str | None:
    """The network that the user's Dask configuration names."""
    interface: str | None = _from_dask(system, {}, {"interface": Word}, Path("allocation"))[0].get("interface")
    return interface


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
        yield name, _typed(table)


def _typed(text: Any) -> Any:
    """As Dask reads the value of a variable."""
    if not isinstance(text, str):
        return text
    with contextlib.suppress(SyntaxError, ValueError):
        return ast.literal_eval(text)
    return {"true": True, "false": False, "none": None, "null": None}.get(text.lower(), text)


def _allocation(system: str, ours: dict[str, Any], driver: dict[str, Any]) -> tuple[int, int]:
    """Its tasks in all, and on each node."""
    if system != "slurm":
        raise InputError(f"farm.allocation is for slurm only. On {system}, leave it out: each worker is then a job.")
    if stray := [*(["jobs"] if "jobs" in ours else []), *(f"driver.{key}" for key in driver)]:
        raise InputError(f"farm.{stray[0]} has no meaning beside farm.allocation, which is a single job. Remove it.")
    found = _table(
        ours["allocation"], {"nodes": _whole(1, MOST_WORKERS), "tasks-per-node": _whole(1)}, "farm.allocation"
    )
    per_node = found.get("tasks-per-node", 1)
    return found.get("nodes", 1) * per_node, per_node


def _site(document: Any, path: Path) -> Site:
    misplaced = dict.fromkeys(SYSTEMS, "jobqueue:") | dict.fromkeys(_OURS, "farm:")
    ignored: list[str] = []
    # The other sections of a Dask configuration, such as `logging`, are not worth a warning.
    top = _table(document, dict.fromkeys(("jobqueue", "farm", "distributed"), Any), "", misplaced, [])
    ours = _table(
        top.get("farm"), _OURS, "farm", dict.fromkeys([*_JOB, *_WORKER, *_PBS, "walltime"], "jobqueue or farm.driver")
    )
    system, section = _system(top.get("jobqueue"), ours.get("system"), ignored)
    place, job = f"jobqueue.{system}", {**_JOB, **_BY_SYSTEM[system]}
    if timed := system != "htcondor":
        job["walltime"] = Annotated[Text, AfterValidator(lambda text: _walltime(text, system))]
    worker = _table(section, {**job, **_WORKER}, place, dict.fromkeys(_OURS, "farm:, at the top level"), ignored)
    taken, notes = _from_dask(system, section, {**job, **_WORKER}, path)
    worker = taken | worker
    for key, example in (("cores", "8"), ("memory", "16GB")):
        if key not in worker:
            raise InputError(f"{place}.{key} is missing. Give it for one job, as in {key}: {example}.")
    if timed:
        worker.setdefault("walltime", _walltime("00:30:00", system))
    # One thread to a process: a model in plain Python holds the GIL, and a crash then has one suspect.
    if worker.setdefault("processes", worker["cores"]) > worker["cores"]:
        raise InputError(f"{place}.processes is more than cores. Give at most one process for each core.")
    driver = _table(ours.get("driver"), {**job, "successors": _whole(0, 1000)}, "farm.driver")
    scheduler = _table(worker.pop("scheduler-options", None), _SCHEDULER, f"{place}.scheduler-options", {}, ignored)
    logs, _ = worker.pop("log-directory", None), worker.pop("shared-temp-directory", None)
    inherited = {key: value for key, value in worker.items() if key in job and key not in _SIZE_OF_WORKER}
    successors, (fewest, most), per_node = driver.pop("successors", None), _job_counts(ours.get("jobs")), None
    if "allocation" in ours:
        most, per_node = _allocation(system, ours, driver)
        driver = {key: value for key, value in worker.items() if key in job}
    if ignored:
        notes.append(f"Warning: these keys of {path.name} are not used: {', '.join(ignored)}.")
    return Site(
        path=path,
        system=system,
        worker=_shape(worker),
        driver=_shape(_DRIVER | inherited | driver),
        fewest=fewest,
        most=most,
        successors=successors if successors is not None else 0 if per_node else Site.successors,
        tls=ours.get("tls", Site.tls),
        startup_timeout=ours.get("startup-timeout", Site.startup_timeout),
        log_directory=Path(os.path.expandvars(logs)).expanduser().absolute() if logs else None,
        scheduler_options={key.replace("-", "_"): value for key, value in scheduler.items()},
        dask_config=dict(_dotted(top.get("distributed"), "distributed")),
        tasks_per_node=per_node,
        notes=tuple(notes),
    )


def read_cluster(path: Path) -> Site:
    document = plain_yaml.parse(read_text(path, "cluster file"), str(path))
    try:
        return _site(document, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
