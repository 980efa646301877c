"""Numbers and lists as they stand in a sentence."""

import math
import re
from collections.abc import Iterable
from functools import partial
from typing import Any

from farm.results.digits import number, with_error

whole = partial(number, form=",.0f")


def exact(value: float, digits: int = 10) -> str:
    """Format a setting as it would be typed, but for the minus sign."""
    return f"{value + 0.0:.{digits}g}".replace("-", "−")


def measured(value: Any, error: Any = math.nan) -> str:
    """Format a value with its error, to two digits of the error."""
    if 100 <= error < math.inf and math.isfinite(value):
        value, error = (round(float(each), 1 - math.floor(math.log10(error))) for each in (value, error))
    return with_error(value, error, typeset=True).replace("-", "−")


def span(low: float, high: float) -> str:
    """Format an interval, with as many digits as its width warrants."""
    ends = (measured(end, min(end, (high - low) / 4)) for end in (low, high))
    return " to ".join(re.sub(r"\(?([\d.]+) ± [\d.]+\)?", r"\1", each) for each in ends)


def counted(count: float, one: str, many: str = "") -> str:
    return f"{whole(count)} {one if round(count) == 1 else many or one + 's'}"


def listed(items: Iterable[str], word: str = "and") -> str:
    *first, last = items
    return f"{', '.join(first)} {word} {last}" if first else last
