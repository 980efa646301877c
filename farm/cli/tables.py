"""A result as text."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    import xarray as xr

METHODS = {"ffs": "Forward flux sampling", "bg": "Branched growth", "rb": "Rosenbluth", "brute_force": "Brute force"}


def console() -> Console:
    """One that prints text as it is, and does not squeeze tables that go to a file."""
    plain = Console(markup=False, highlight=False, emoji=False)
    if not plain.is_terminal:
        plain.width = 120
    return plain


def number(value: Any, form: str = ".4g") -> str:
    return format(float(value), form) if math.isfinite(value) else "–"


def with_error(value: Any, error: Any) -> str:
    """A value to as many digits as its error supports."""
    value, error = float(value), float(error)
    if not (math.isfinite(value) and error > 0 and math.isfinite(error) and value):
        return number(value)
    power, last = math.floor(math.log10(abs(value))), math.floor(math.log10(error)) - 1
    if -2 <= power <= 4:
        return f"{value:.{max(0, -last)}f} ± {error:.{max(0, -last)}f}"
    digits = max(0, power - last)
    return f"({value / 10.0**power:.{digits}f} ± {error / 10.0**power:.{digits}f})e{power}"


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    found = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in headings:
        found.add_column(heading, justify="right", overflow="fold")
    for row in rows:
        found.add_row(*row)
    return found


def _stage_table(result: "xr.Dataset") -> Table:
    interfaces = result.interfaces.values
    rows = (
        (
            str(i),
            f"{interfaces[i]:.5g} → {interfaces[i + 1]:.5g}",
            number(result.fired[i], ",.0f"),
            number(result.successes[i], ",.0f"),
            with_error(result.p[i], result.p_error[i]),
            number(result.landscape_variance[i], ".2g"),
            number(result.families[i + 1], ",.0f"),
        )
        for i in range(len(interfaces) - 1)
    )
    return table(("stage", "interfaces", "trials", "successes", "p", "U", "families"), rows)


def print_result(result: "xr.Dataset") -> None:
    out, blocks = console(), result.sizes["block"]
    out.print(
        f"{METHODS[result.method]}, seed {result.seed}: {blocks:,} block{'s' * (blocks != 1)}, "
        f"{int(result.block_points.sum()):,} points, {int(result.steps):,} steps"
    )
    out.print(_stage_table(result))
    for warning in result.warnings:
        out.print(f"Warning: {warning}", style="yellow", soft_wrap=True)
    low, high = result.rate_interval.values
    out.print(f"flux  {with_error(result.flux, result.flux_error)}")
    out.print(f"P_B   {with_error(result.p_b, result.p_b_error)}")
    interval = f"   95% interval {number(low, '.4e')} to {number(high, '.4e')}" if math.isfinite(low) else ""
    out.print(f"rate  {with_error(result.rate, result.rate_error)}{interval}", style="bold")
