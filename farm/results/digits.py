"""Numbers as in print, for the terminal and the report."""

import math
from typing import Any

import numpy as np

from farm.kernels.score import level_name

_PLAIN_POWERS = range(-2, 5)  # of ten, at which a number is written out
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def number(value: Any, form: str = ".4g") -> str:
    return format(float(value), form) if math.isfinite(value) else "–"


def with_error(value: Any, error: Any = math.nan, typeset: bool = False) -> str:
    """Format a value to two digits of its error, or to four digits without one. `typeset` writes × 10⁻³ for e-3."""
    value, error = float(value), float(error)
    known = 0 < error < math.inf
    if not (math.isfinite(value) and value and (known or typeset)):
        return number(value)
    power = math.floor(math.log10(abs(value)))
    last = math.floor(math.log10(error)) - 1 if known else power - 3
    scale = 0 if power in _PLAIN_POWERS else power
    shown = (value, error) if known else (value,)
    text = " ± ".join(f"{part / 10.0**scale:.{max(0, scale - last)}f}" for part in shown)
    exponent = f" × 10{str(scale).translate(_RAISED)}" if typeset else f"e{scale}"
    return (f"({text})" if known else text) + exponent if scale else text


def interval_text(low: float, high: float) -> str:
    """Format an interval with as many digits as its width warrants, and with powers of ten as `with_error` has them."""
    digits = max(3, 1 - math.floor(math.log10(high / low - 1))) if math.inf > high > low > 0 else 3
    return " to ".join(_to_digits(end, digits) for end in (low, high))


def _to_digits(value: float, digits: int) -> str:
    if not 0 < value < math.inf:
        return number(value)
    power = math.floor(math.log10(value))
    if power in _PLAIN_POWERS:
        return f"{value:.{max(0, digits - 1 - power)}f}"
    return f"{value / 10.0**power:.{digits - 1}f}e{power}"


def stage_name(interfaces: Any, stage: int) -> str:
    return " → ".join(level_name(interfaces, each, ".5g") for each in (stage, stage + 1))


def product_rows(result: Any, typeset: bool = False) -> list[dict[str, str]]:
    """Format a result's products as the rows of a table. With a deadline, probabilities replace the rates."""
    scale, heading = (result.attrs.get("deadline", 1.0), "probability") if "probability" in result else (1.0, "rate")
    rows = []
    for index, name in enumerate(result["product"].values if "product" in result.coords else ()):
        own = result.isel(product=index)
        value = with_error(scale * own.product_rate, scale * own.product_rate_error, typeset)
        if own.product_rate_interval[0] == 0:
            value = f"below {number(scale * own.product_rate_interval[1], '.2g')}"
        rows.append({"product": name, "share": with_error(own.product_share, own.product_share_error), heading: value})
    return rows


def distance_from_zero(found: Any) -> Any:
    """Find how large each sensitivity is at least, by its interval. It is negative if that holds 0, and −∞ for NaN."""
    low, high = found.sensitivity_interval.values.T
    return np.nan_to_num(np.maximum(low, -high), nan=-np.inf)


def sensitivity_rows(found: Any) -> list[dict[str, str]]:
    """Format sensitivities as the rows of a table. Those that are surely large come first, and not the noisiest."""
    least = distance_from_zero(found)
    return [
        {
            "parameter": found.parameter.values[i],
            "∂ ln k / ∂ ln θ": _to_its_error(float(found.sensitivity[i]), float(found.sensitivity_error[i])),
            "differs from 0": "yes" if least[i] > 0 else "not clearly",
        }
        for i in np.argsort(-least, kind="stable")
    ]


def _to_its_error(value: float, error: float) -> str:
    """Format a value that may be about 0, to two digits of its error."""
    if not 0 < error < math.inf:
        return number(value)
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:z.{decimals}f} ± {error:.{decimals}f}"


def verdict_on(reliable: bool) -> str:
    if reliable:
        return "Reliable: no check gave reason to doubt the interval."
    return "NOT RELIABLE: the interval may miss the true value. The warnings say why."
