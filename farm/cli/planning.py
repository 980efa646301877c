"""`farm plan`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from farm.cli import options
from farm.errors import InputError

if TYPE_CHECKING:
    import xarray as xr


def _size(count: float) -> str:
    units = ((1e15, "PB"), (1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB"))
    return next((f"{count / size:.3g} {unit}" for size, unit in units if count >= size), "–")


def _print_plan(found: "xr.Dataset") -> None:
    from farm.cli.tables import console, table
    from farm.methods.table import METHODS
    from farm.runtime.progress import duration

    def cells(row: "xr.Dataset") -> tuple[str, ...]:
        return (
            str(row.scheme.item()),
            str(int(row.trials.count())),
            f"{float(row.points):.3g}",
            f"{100 * float(row.error):.2g}%",
            f"{float(row.steps):.2g}",
            f"{float(row.core_hours):.2g}",
            duration(3600 * float(row.wall_hours)),
            _size(float(row.disk_bytes)),
            f"×÷ {float(row.uncertainty):.1f}",
        )

    out, chosen = console(), found.sel(scheme=found.recommended)
    headings = (
        "method",
        "stages",
        "points",
        "error",
        "steps",
        "core-hours",
        f"wall on {found.workers}",
        "disk",
        "within",
    )
    out.print(table(headings, (cells(found.sel(scheme=method)) for method in found.scheme)))
    out.print('"within" is the 95% range of steps, time and disk. Times assume the speed of the pilot.', soft_wrap=True)
    for warning in found.warnings:
        out.print(f"Warning: {warning}", style="yellow", soft_wrap=True)
    out.print(f"Recommended: {found.recommended}. {found.reason}", style="bold", soft_wrap=True)
    for name in ("interfaces", "trials")[: 1 + METHODS[found.recommended].fires_trials]:
        values = chosen[name].dropna(chosen[name].dims[0]).values
        out.print(f"  {name} = [{', '.join(f'{value:g}' for value in values)}]", soft_wrap=True)


@click.command()
@options.running
@click.option("--error", type=float, help="The relative error wanted. Default: the workflow's, or 0.05.")
@click.option("--budget", type=float, metavar="STEPS", help="Show the error that so many steps reach.")
@click.option("--core-hours", type=click.FloatRange(0, min_open=True), help="The same, for a budget in core-hours.")
@click.option(
    "--write", type=click.Path(path_type=Path), metavar="FILE", help="Write the recommendation as a workflow."
)
def plan(
    workflow: Path,
    overrides: tuple[str, ...],
    as_json: bool,
    error: float | None,
    budget: float | None,
    core_hours: float | None,
    write: Path | None,
    **flags: Any,
) -> None:
    """Choose the method and its settings, and forecast the cost.

    WORKFLOW is a workflow file, for which a pilot is run, or the store of a finished run. The wall time is for
    the cores of --cluster and --workers. Here --out has no default: the pilot is kept only if it is given.
    """
    from farm.api import plan
    from farm.api.execution import Execution
    from farm.api.request import RunRequest
    from farm.config import output
    from farm.config.files import read_workflow
    from farm.config.models import load_model
    from farm.store.store import Store

    if write and (write.exists() or not write.parent.is_dir()):
        raise InputError(f"--write needs a new file in a folder that exists, which {write} is not.")
    if core_hours and (error or budget or not core_hours < 1e15):
        raise InputError("--core-hours must be a finite number, and takes the place of --error and --budget.")
    execution = Execution(progress=True, **flags)
    if workflow.is_dir():
        if overrides or execution.out:
            raise InputError("--set and --out do not apply to a plan from a store. Use --error or --budget.")
        manifest = Store(workflow).run_manifest()
        if write and not manifest.model:
            raise InputError(f"{workflow} was not run from a workflow file, so there is no [model] to write.")
        found = plan.from_store(Store(workflow), error, budget, execution, core_hours)
        keys, model, folder = manifest.settings, manifest.model or {}, write.parent if write else Path()
    else:
        source = read_workflow(workflow, overrides)
        sampling = plan.with_goal(source.tables["sampling"], error, budget, "sampling")
        keys = sampling.model_dump(by_alias=True, exclude_unset=True)
        model, folder = source.tables["model"], source.path.parent
        with options.stdout_reserved():
            request = RunRequest(
                load_model(model, folder), sampling, source.seed, travels=execution.travels, table=model
            )
            found = plan.from_pilot(request, execution, core_hours)
    if as_json:
        options.print_dataset(found)
    else:
        _print_plan(found)
    if write:
        output.write_plan(found, keys, model, folder, write)
        click.echo(f"Wrote {write}", err=True)


COMMANDS = (plan,)
