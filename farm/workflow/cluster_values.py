"""The kinds of value in a cluster file. Each takes what was typed, and raises ValueError with the end of a sentence."""

import math
import re
from collections.abc import Callable
from typing import Any

from dask.utils import parse_bytes, parse_timedelta

from farm.workflow.settings import as_number

_LEAST_MEMORY = 50e6


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError("must be text; put it in quotes if it holds a colon or brackets")
    if not value.strip().isprintable():
        raise ValueError("must be one line")
    return value.strip()


def word(value: Any) -> str:
    if not re.fullmatch(r"[\w.,:@/+=-]+", found := text(value)):
        raise ValueError("must be one word, without spaces or shell characters")
    return found


def whole(least: int, most: int = 1_000_000) -> Callable[[Any], int]:
    def read(value: Any) -> int:
        number = as_number(value)
        if not isinstance(number, int | float) or not least <= number <= most or number % 1:
            raise ValueError(f"must be a whole number from {least} to {most:,}")
        return int(number)

    return read


def _without_comma(value: Any) -> str:
    if "," in (found := text(value)):
        raise ValueError("has a comma, which could mean decimals or thousands: write 2.5 or 2500")
    return found


def size(value: Any) -> str:
    found = _without_comma(value)
    try:
        enough = parse_bytes(found) >= _LEAST_MEMORY
    except (ValueError, OverflowError):
        enough = False
    if not enough:
        raise ValueError("must be 50MB or more, with its unit, as in 4GB")
    return found


def seconds(value: Any) -> float:
    found = _without_comma(value)
    try:
        number = float(parse_timedelta(re.sub(r"(?i)(?<=[\d ])min$", "m", found)))
    except (ValueError, KeyError, IndexError):
        number = math.nan
    if not 0 < number < math.inf:
        raise ValueError("must be seconds, or a time such as 10m")
    return number


def shell_lines(value: Any) -> list[str]:
    listed = value if isinstance(value, list) else [value]
    if not all(isinstance(each, str) for each in listed):
        raise ValueError("must be a list of lines; put a line in quotes if it holds a colon or a #")
    return listed


def lines(value: Any) -> list[str]:
    return [text(each) for each in shell_lines(value)]


def attributes(value: Any) -> dict[str, str]:
    if not isinstance(value, dict):
        raise ValueError("must be a table of attribute: value")
    return {text(key): text(each) for key, each in value.items()}


def walltime(value: Any, system: str) -> tuple[str, float | None]:
    """As the batch system wants it, and in seconds. A time of one or two parts means what it does to that system."""
    found = text(value)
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
        try:
            total = math.ceil(seconds(found)) if found[-1:].isalpha() else 0
        except ValueError:
            total = 0
    if not total:
        raise ValueError("must be hours:minutes:seconds, as in 12:00:00, or a time such as 12h")
    if system == "lsf":
        return "{:02d}:{:02d}".format(*divmod(math.ceil(total / 60), 60)), total
    return f"{total // 3600:02d}:{total // 60 % 60:02d}:{total % 60:02d}", total


def port(value: Any) -> str:
    found = re.fullmatch(r"(?:[\w.-]*:)?(\d{1,5})", text(value))
    if not found or int(found[1]) > 65535:
        raise ValueError('must be a port, as in ":8787"')
    return found[0]
