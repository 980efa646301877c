"""The keys of a cluster file, the values that each may have, and the check of one table of them."""

import contextlib
import difflib
import math
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any

from dask.utils import parse_bytes, parse_timedelta
from pydantic import AfterValidator, BeforeValidator, Field, create_model

from farm.config.settings import Strict, Whole, suggestion, truth, validated
from farm.errors import InputError


def _require(test: Callable[[Any], object], reason: str) -> AfterValidator:
    """Make a pydantic validator that refuses, with `reason`, any value that fails `test`."""

    def checked(value: Any) -> Any:
        with contextlib.suppress(ValueError, OverflowError):
            if test(value):
                return value
        raise ValueError(reason)

    return AfterValidator(checked)


def _seconds(text: str) -> float:
    """Read a duration such as 10m, in seconds. 0 if the text is no duration."""
    with contextlib.suppress(ValueError, KeyError, IndexError, OverflowError):
        if 0 < (number := float(parse_timedelta(re.sub(r"(?i)(?<=[\d ])min$", "m", text)))) < math.inf:
            return number
    return 0


def _as_list(value: Any) -> list[Any]:
    """Make a list of one value, a list, or {a, b}, which dask-jobqueue takes and YAML reads as keys without values."""
    if isinstance(value, list) or (isinstance(value, dict) and all(item is None for item in value.values())):
        return list(value)
    return [value]


def whole(least: int, most: int = 1_000_000) -> Any:
    return Annotated[Whole, Field(ge=least, le=most)]


def walltime(text: str, system: str) -> tuple[str, float | None]:
    """Read a wall time as the batch system would, and return it in that system's format and in seconds."""
    if system == "slurm" and text.lower() in ("0", "infinite", "unlimited"):
        return "UNLIMITED", None
    if clock := re.fullmatch(r"(?:(\d{1,4})-)?(\d{1,9}(?::\d{1,9}){0,2})", text):
        parts = [int(part) for part in clock[2].split(":")]
        if clock[1] or len(parts) == 3 or system == "oar":
            units = [3600, 60, 1]
        elif system == "lsf":
            units = [3600, 60][-len(parts) :]
        else:
            units = [60, 1] if system == "slurm" or len(parts) == 2 else [1]
        total = 86400 * int(clock[1] or 0) + sum(part * unit for part, unit in zip(parts, units, strict=False))
    else:
        total = math.ceil(_seconds(text)) if text[-1:].isalpha() and "," not in text else 0
    if not total:
        raise ValueError("must be hours:minutes:seconds, as in 12:00:00, or a time such as 12h")
    if system == "lsf":
        return "{:02d}:{:02d}".format(*divmod(math.ceil(total / 60), 60)), total
    return f"{total // 3600:02d}:{total // 60 % 60:02d}:{total % 60:02d}", total


_STRING = _require(lambda value: isinstance(value, str), "must be text; quote it if it holds a colon, a # or brackets")
_TABLE = _require(lambda value: isinstance(value, dict), "must be a table of attribute: value")
_WORD = _require(re.compile(r"[\w.,:@/+=-]+").fullmatch, "must be one word, without spaces or shell characters")
_PLAIN = _require(
    lambda text: "," not in text, "has a comma, which could mean decimals or thousands: write 2.5 or 2500"
)
_ENOUGH = _require(lambda text: parse_bytes(text) >= 50e6, "must be 50MB or more, with its unit, as in 4GB")
_ADDRESS = re.compile(r"(?:[\w.-]*:)?(\d{1,5})")
_PORT = _require(lambda text: (m := _ADDRESS.fullmatch(text)) and int(m[1]) <= 65535, 'must be a port, as in ":8787"')
_LISTED = BeforeValidator(_as_list)

Text = Annotated[Any, _STRING, AfterValidator(lambda text: text.strip()), _require(str.isprintable, "must be one line")]
Word = Annotated[Text, _WORD]
Port = Annotated[Text, _PORT]
Size = Annotated[Text, _PLAIN, _ENOUGH]
Seconds = Annotated[
    Text, _PLAIN, _require(_seconds, "must be seconds, or a time such as 10m"), AfterValidator(_seconds)
]
Truth = Annotated[bool, BeforeValidator(truth)]
Lines = Annotated[list[Text], _LISTED]
ShellLines = Annotated[list[Annotated[Any, _STRING]], _LISTED]
Attributes = Annotated[dict[Text, Text], BeforeValidator(_TABLE.func)]

Kinds = Mapping[str, Any]  # the pydantic type of each key
JOB: Kinds = {
    "name": Text,
    "cores": whole(1),
    "memory": Size,
    "python": Text,
    "shebang": Text,
    "job-script-prologue": ShellLines,
    "job-extra-directives": Lines,
    "job-directives-skip": Lines,
}
WORKER: Kinds = {
    "processes": whole(1),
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
PBS: Kinds = {**_QUEUED, "account": Word, "resource-spec": Text}
BY_SYSTEM: Mapping[str, Kinds] = {
    "slurm": {**_QUEUED, "account": Word, "job-cpu": whole(1), "job-mem": Word},
    "pbs": PBS,
    "moab": PBS,
    "sge": {**_QUEUED, "resource-spec": Text},
    "oar": {**_QUEUED, "resource-spec": Text, "memory-per-core-property-name": Word},
    "lsf": {**_QUEUED, "ncpus": whole(1), "mem": whole(1, 2**60), "lsf-units": Word, "use-stdin": Truth},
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
SCHEDULER: Kinds = {
    "host": Word,
    "interface": Word,
    "port": whole(0, 65535),
    "contact-address": Word,
    "dashboard-address": Port,
}
OURS: Kinds = {"jobs": Any, "driver": Any, "tls": Truth, "startup-timeout": Seconds, "system": Word, "allocation": Any}


def checked_value(kind: Any, given: Any, name: str) -> Any:
    """Check the value of one key on its own, so that a message names the key as it was typed."""
    keys = create_model("Key", __base__=Strict, value=(kind, Field(alias=name)))
    return dict(validated(keys, {name: given}, ""))["value"]


def spelled(typed: str) -> str:
    key = typed.strip().lower().replace("_", "-")
    return _RENAMED.get(key, key)


def _advice(key: str, known: Kinds, elsewhere: Mapping[str, str]) -> str | None:
    """Advise on an unknown key that looks like a mistake. None if it may be meant for another program."""
    if _SBATCH_WORDS.get(key) in known:
        return f"dask-jobqueue calls it {_SBATCH_WORDS[key]}."
    if key in elsewhere:
        return f"It belongs under {elsewhere[key]}."
    if key in _DIRECTIVES and "job-extra-directives" in known:
        return f"Write it under job-extra-directives, as --{key}."
    return suggestion(key, known) if key in _NOT_DONE or difflib.get_close_matches(key, known, 1, 0.75) else None


def checked_table(
    given: Any, known: Kinds, place: str, elsewhere: Mapping[str, str] = {}, ignored: list[str] | None = None
) -> dict[str, Any]:
    """Check a table, and return its set values by their keys' usual spelling. `elsewhere` says where others belong.

    A table that is shared with Dask may hold more. Those keys are added to `ignored`, if that is given.
    """
    if not isinstance(given or {}, dict):
        raise InputError(f"{place or 'The file'} must hold keys and values, indented, with a space after each colon.")
    values: dict[str, Any] = {}
    for typed, value in (given or {}).items():
        key, name = spelled(typed), f"{place}.{typed}".lstrip(".")
        if key not in known:
            if value == []:
                continue
            if (advice := _advice(key, known, elsewhere)) or ignored is None:
                raise InputError(f"{name} is not a key. {advice or suggestion(key, known)}")
            if value is not None:
                ignored.append(name)
            continue
        if value is None or value == "":
            continue
        if key in values and value and values[key]:
            raise InputError(f"{name} and {key} are the same key. Keep one.")
        values[key] = values.get(key) or checked_value(known[key], value, name)
    return values
