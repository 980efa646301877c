"""Results, plans and paths as text."""

import itertools
import math
import shlex
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from rich import box
from rich.console import Console
from rich.table import Table

from farm.kernels.score import level_name
from farm.methods.table import METHODS
from farm.results.digits import (
    interval_text,
    number,
    product_rows,
    sensitivity_rows,
    stage_name,
    verdict_on,
    with_error,
)
from farm.results.matrix_tables import pair_rows, population_rows, route_rows
from farm.results.nucleation import headline_rate
from farm.results.pooling import measured_variance
from farm.runtime.progress import duration, plural

_MOST_WARNINGS = 10
_STAGE_LEGEND = "p is the share of trials that got through. families is the effective sample size: 10 are needed at B."
_LANDSCAPE_LEGEND = "U is the variance of p among the stage's starting points, which is small for a good λ."
_EFFICIENCY_LEGEND = (
    "C is the cost, in steps per point. V is the variance: N points give P_B a relative error of √(V/N). E = 1/(CV) is "
    "the efficiency. The predictions take the stages to be independent."
)


def console() -> Console:
    """Make a console that prints text as it is, and does not squeeze tables that go to a file."""
    plain = Console(markup=False, highlight=False, emoji=False)
    if not plain.is_terminal:
        plain.width = 120
    return plain


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for heading in headings:
        grid.add_column(heading, justify="right", overflow="fold")
    for row in rows:
        grid.add_row(*row)
    return grid


def _print_warnings(out: Console, warnings: Iterable[str]) -> None:
    for warning in warnings:
        out.print(f"Warning: {warning}", style="yellow", soft_wrap=True)


def _stage_table(result: xr.Dataset, details: bool) -> Table:
    interfaces = result.interfaces.values
    rows = (
        (
            str(i),
            stage_name(interfaces, i),
            number(result.fired[i], ",.0f"),
            number(result.successes[i], ",.0f"),
            with_error(result.p[i], result.p_error[i]),
            number(result.families[i + 1], ",.0f"),
            *([number(result.landscape_variance[i], ".2g")] if details else []),
        )
        for i in range(len(interfaces) - 1)
    )
    headings: tuple[str, ...] = "stage", "interfaces", "trials", "successes", "p", "families"
    if details:
        headings += ("U",)
    if result.order_used == "given":
        return table(headings, rows)
    headings = "stage", "learned λ", *headings[2:]
    if result.given_order.isnull().all():
        return table(headings, rows)
    given = (number(level, ".3g") for level in result.given_order.values[:-1])
    return table((*headings, "given λ"), ((*row, level) for row, level in zip(rows, given, strict=True)))


def _efficiency_table(result: xr.Dataset) -> Table:
    variance, error, between = (array.values for array in measured_variance(result))
    with np.errstate(all="ignore"):
        efficiency = 1 / (result.cost.values * variance)
        efficiency_error = result.efficiency_error if between else efficiency * error / variance
        measured = {
            "C, steps per point": (result.cost.values, result.cost_error, result.predicted_cost.values),
            f"V, from {'blocks' if between else 'families'}": (variance, error, result.predicted_variance.values),
            "E = 1/(CV)": (efficiency, efficiency_error, result.predicted_efficiency.values),
        }
        rows = [
            (name, with_error(value, spread), number(predicted), number(value / predicted, ".2f"))
            for name, (value, spread, predicted) in measured.items()
        ]
    return table(("", "measured", "predicted", "ratio"), rows)


def _print_efficiency(out: Console, result: xr.Dataset) -> None:
    out.print(f"R = {number(result.point_cost)}, the steps of the basin run for each point")
    out.print(f"S = {number(result.cost_slope)}, the steps of a trial for each unit of λ")
    if result.acceptance.notnull().any():
        out.print("θ is the share of paths that each stage accepts")
        for name, kind in (("acceptance", "measured "), ("predicted_acceptance", "predicted")):
            out.print(f"θ {kind}  {' '.join(number(chance, '.3f') for chance in result[name].values)}")
    out.print(_efficiency_table(result))
    out.print(_EFFICIENCY_LEGEND, soft_wrap=True)


def _print_study(result: xr.Dataset, details: bool) -> None:
    out, swept = console(), [str(name) for name in result.rate.dims]
    variance = measured_variance(result)[0]
    columns = {
        "C": (result.cost.values, ".4g"),
        "C/pred.": ((result.cost / result.predicted_cost).values, ".2f"),
        "V": (variance.values, ".3g"),
        "V/pred.": ((variance / result.predicted_variance).values, ".2f"),
        "E": ((1 / (result.cost * variance)).values, ".3g"),
    }
    if not details:
        columns = {"steps": (result.steps.values, ",.0f")}
    heading = "probability" if "probability" in result.data_vars else "rate"
    rates, errors = result[heading].values, result[f"{heading}_error"].values
    points = itertools.product(*(result[name].values for name in swept))
    rows = (
        (
            *map(str, point),
            with_error(rates[index], errors[index]),
            *(number(values[index], form) for values, form in columns.values()),
            "yes" if result["reliable"].values[index] else "NO",
        )
        for index, point in zip(np.ndindex(rates.shape), points, strict=True)
    )
    runs = f"{rates.size:,} {plural('run', rates.size)}"
    out.print(f"Study, seed {result.seed}: {runs}, {int(result.steps.sum()):,} steps")
    out.print(table((*swept, heading, *columns, "reliable"), rows))
    if details:
        out.print(_EFFICIENCY_LEGEND, soft_wrap=True)
    # Each kind of warning is shown before any is repeated, so that a common one cannot hide a rare one.
    kinds: dict[str, list[str]] = {}
    for code, warning in zip(result.warning_codes, result.warnings, strict=True):
        kinds.setdefault(code, []).append(warning)
    mixed = [warning for turn in itertools.zip_longest(*kinds.values()) for warning in turn if warning]
    shown = max(_MOST_WARNINGS, len(kinds))
    _print_warnings(out, mixed[:shown])
    if len(mixed) > shown:
        out.print(f"There are {len(mixed) - shown:,} more warnings of these kinds; --json gives all.", style="yellow")


def _print_stages(out: Console, result: xr.Dataset, details: bool) -> None:
    out.print(_stage_table(result, details))
    out.print(_STAGE_LEGEND, soft_wrap=True)
    if details:
        out.print(_LANDSCAPE_LEGEND, soft_wrap=True)


def _print_so_far(out: Console, result: xr.Dataset, details: bool) -> None:
    """Print a run that has no finished block, and so no rate."""
    for code, warning in zip(result.warning_codes, result.warnings, strict=True):
        if code == "incomplete":
            out.print(warning, soft_wrap=True)  # it is often just what the user asked for
        else:
            _print_warnings(out, [warning])
    if result.flux > 0 and "from_start" not in result.attrs:
        out.print(f"flux  {with_error(result.flux, result.flux_error)}   from {int(result.crossings):,} crossings")
    if (last := int(result.p_reach.count()) - 1) > 0:
        reach = with_error(result.p_reach[last], result.p_reach_error[last])
        out.print(f"chance of getting from interface 0 to {last}  {reach}", style="bold", soft_wrap=True)
    out.print(f"\n{METHODS[result.method].title}, seed {result.seed}: {int(result.steps):,} steps so far")
    _print_stages(out, result, details)


def _print_matrix(result: xr.Dataset) -> None:
    out = console()
    out.print(f"Rates among {result.sizes['state']} states, seed {result.seed}: {int(result.steps):,} steps")
    out.print(verdict_on(result.reliable), style="bold" if result.reliable else "bold red", soft_wrap=True)
    for rows in filter(None, (pair_rows(result), population_rows(result), route_rows(result))):
        out.print(table(list(rows[0]), (list(row.values()) for row in rows)))
    _print_warnings(out, result.warnings)


def _what_next(result: xr.Dataset, folder: Path) -> str:
    """Say what a user will most likely want to do with a run that has a finished block."""
    if not result.reliable:
        return "Next: do what the warnings say, before you quote this number."
    if not result.complete:
        return "Next: wait for the run to end, or resume it with the command that began it."
    return (
        f"Next: `farm report {shlex.quote(str(folder))}` writes a page with the paths and a methods paragraph. For a "
        "smaller error, lower the `error`, or with `points` raise `blocks`, and run again. The work so far is kept."
    )


def _print_answer(out: Console, result: xr.Dataset, folder: Path) -> None:
    """Print the number that was asked for, whether to trust it, and what to do next."""
    name = "probability" if "probability" in result else "rate"
    low, high = result[f"{name}_interval"].values
    interval = f"   95% confidence interval {interval_text(low, high)}" if math.isfinite(low) else ""
    about = {"deadline": " by the time {:g}", "period": " over a period of {:g}", "from_start": " of B before A"}
    title = name + "".join(text.format(result.attrs[key]) for key, text in about.items() if key in result.attrs)
    out.print(f"{title}  {with_error(result[name], result[f'{name}_error'])}{interval}", style="bold", soft_wrap=True)
    _print_nucleation_rate(out, result)
    out.print(verdict_on(result.reliable), style="bold" if result.reliable else "bold red", soft_wrap=True)
    if result.order_check not in result.warnings:
        out.print(result.order_check, soft_wrap=True)
    _print_warnings(out, result.warnings)
    out.print(_what_next(result, folder), soft_wrap=True)


def _print_outcomes(out: Console, result: xr.Dataset) -> None:
    """Print how the answer divides among products, forced reactions and times, if the run has any."""
    if products := product_rows(result):
        out.print(table(list(products[0]), (list(row.values()) for row in products)))
    if "reaction" in result.coords:
        shares = map(with_error, result.forced_share.values, result.forced_share_error.values)
        out.print(table(("forced reaction", "share"), zip(result.reaction.values, shares, strict=True)))
    if "probability_by_time" in result:
        times = (f"{time:.6g}" for time in result.time.values)
        curve = map(with_error, result.probability_by_time.values, result.probability_by_time_error.values)
        out.print(table(("by the time", "probability"), zip(times, curve, strict=True)))


def _print_run(out: Console, result: xr.Dataset, folder: Path, details: bool) -> None:
    _print_answer(out, result, folder)
    _print_outcomes(out, result)
    blocks = result.sizes["block"]
    out.print(
        f"\n{METHODS[result.method].title}, seed {result.seed}: {blocks:,} {plural('block', blocks)}, "
        f"{int(result.block_points.sum()):,} points, {int(result.steps):,} steps"
    )
    if "from_start" not in result.attrs:
        out.print(
            f"flux  {with_error(result.flux, result.flux_error)}   crossings of the first interface per unit time"
        )
        out.print(f"P_B   {with_error(result.p_b, result.p_b_error)}   the chance that such a crossing goes on to B")
    _print_stages(out, result, details)
    if details and math.isfinite(result.predicted_variance):
        _print_efficiency(out, result)


def print_result(result: xr.Dataset, folder: Path, details: bool = False) -> None:
    """Print the result in the store `folder`. The `details` are those of its efficiency."""
    if "passage_time_error" in result:
        _print_matrix(result)
    elif result.rate.ndim:
        _print_study(result, details)
    elif result.sizes["block"]:
        _print_run(console(), result, folder, details)
    else:
        _print_so_far(console(), result, details)


def _print_nucleation_rate(out: Console, result: xr.Dataset) -> None:
    if shown := headline_rate(result):
        name, measure, unit = shown
        box = "" if unit else f"   in a box of {number(result[measure])}"
        out.print(f"rate per {measure}  {with_error(result[name], result[f'{name}_error'])}{unit}{box}", soft_wrap=True)


def print_nucleation(found: xr.Dataset) -> None:
    out = console()
    _print_warnings(out, found.warnings)
    _print_nucleation_rate(out, found)
    low, high = found.critical_size_bracket.values
    between = f"between the interfaces whose points have {low:.3g} and {high:.3g}"
    out.print(
        f"critical size  {with_error(found.critical_size, found.critical_size_error)}   {between}", soft_wrap=True
    )
    out.print(f"barrier in kT  {with_error(found.barrier, found.barrier_error)}")


def print_paths(traced: xr.Dataset) -> None:
    out, end = console(), f"interface {traced.until}" if "until" in traced.attrs else "B"
    out.print(
        f"{int(traced.arrivals):,} paths reached {end}, from about {float(traced.families):,.0f} independent families"
    )
    levels = [level_name(traced.interfaces.values, i, ".5g") for i in range(1, traced.sizes["interface"])]
    columns = levels, traced.passage_time.values[1:], traced.passage_time_error.values[1:]
    rows = ((level, with_error(time, error)) for level, time, error in zip(*columns, strict=True))
    out.print(table(("interface", "mean time from the first"), rows))
    _print_warnings(out, traced.warnings)
    if "frame" in traced.sizes:
        out.print(
            f"Rebuilt {traced.sizes['path']:,} trajectories from A to {end}, with {traced.sizes['frame']:,} frames"
        )
    out.print(f"path duration  {with_error(traced.path_duration, traced.path_duration_error)}", style="bold")


def print_sensitivities(found: xr.Dataset) -> None:
    out, rows = console(), sensitivity_rows(found)
    out.print(table(list(rows[0]), (list(row.values()) for row in rows)))
    _print_warnings(out, found.warnings)
    out.print(verdict_on(found.reliable), style="bold" if found.reliable else "bold red", soft_wrap=True)
    out.print(
        "Each number is the percent by which the answer rises if the parameter rises by 1%. For smaller errors, run "
        "again with a lower `error`.",
        soft_wrap=True,
    )


def _bytes_text(count: float) -> str:
    units = ((1e15, "PB"), (1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB"))
    return next((f"{count / size:.3g} {unit}" for size, unit in units if count >= size), "–")


def print_plan(plan: xr.Dataset) -> None:
    def cells(row: xr.Dataset) -> tuple[str, ...]:
        return (
            str(row.scheme.item()),
            str(int(row.trials.count())),
            f"{float(row.points):.3g}",
            f"{100 * float(row.error):.2g}%",
            f"{float(row.steps):.2g}",
            f"{float(row.core_hours):.2g}",
            duration(3600 * float(row.wall_hours)),
            _bytes_text(float(row.disk_bytes)),
            f"×÷ {float(row.uncertainty):.1f}",
        )

    out, chosen = console(), plan.sel(scheme=plan.recommended)
    headings = "method", "stages", "points", "error", "steps", "core-hours", f"wall on {plan.workers}", "disk", "within"
    out.print(table(headings, (cells(plan.sel(scheme=method)) for method in plan.scheme)))
    out.print('"within" is the 95% range of steps, time and disk. Times assume the speed of the pilot.', soft_wrap=True)
    _print_warnings(out, plan.warnings)
    heading = "Recommended, by that guess" if "forecast_before_b" in plan.warning_codes else "Recommended"
    out.print(f"{heading}: {plan.recommended}. {plan.reason}", style="bold", soft_wrap=True)
    for name in ("interfaces", "trials") if METHODS[plan.recommended].fires_trials else ("interfaces",):
        values = chosen[name].dropna(chosen[name].dims[0]).values
        out.print(f"  {name} = [{', '.join(f'{value:g}' for value in values)}]", soft_wrap=True)
