"""`farm paths` and `farm report`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from farm.cli import options
from farm.errors import InputError
from farm.kernels.score import level_name

if TYPE_CHECKING:
    import xarray as xr

    from farm.models.base import Model


def _replaying(command: options.Command) -> options.Command:
    workflow = click.option(
        "--workflow", type=click.Path(path_type=Path), metavar="FILE", help="The run's workflow, if its model is code."
    )
    count = click.option("--count", type=click.IntRange(1), metavar="N", help="The most paths to draw, by weight.")
    for option in (options.as_json, options.workers, options.cluster, options.overrides, workflow, count):
        command = option(command)
    return options.folder(command)


def _model(workflow: Path | None, overrides: tuple[str, ...]) -> "Model | None":
    from farm.api.stored_model import from_workflow

    if workflow is None and overrides:
        raise InputError("--set changes the file that --workflow names. Give that too.")
    return None if workflow is None else from_workflow(workflow, overrides)


def _print(found: "xr.Dataset") -> None:
    from farm.cli.tables import console, table
    from farm.results.digits import with_error

    out = console()
    out.print(f"{int(found.arrivals):,} paths reached B, from about {float(found.families):,.0f} independent families")
    levels = [level_name(found.interfaces.values, i, ".5g") for i in range(1, found.sizes["interface"])]
    columns = levels, found.passage_time.values[1:], found.passage_time_error.values[1:]
    rows = ((level, with_error(time, error)) for level, time, error in zip(*columns, strict=True))
    out.print(table(("interface", "mean time from the first"), rows))
    for warning in found.warnings:
        out.print(f"Warning: {warning}", style="yellow", soft_wrap=True)
    if "frame" in found.sizes:
        out.print(f"Rebuilt {found.sizes['path']:,} trajectories from A to B, with {found.sizes['frame']:,} frames")
    out.print(f"path duration  {with_error(found.path_duration, found.path_duration_error)}", style="bold")


@click.command()
@click.option("--out", type=click.Path(path_type=Path), metavar="FILE", help="Write the paths as .csv, .xyz or .gro.")
@click.option("--trajectories", is_flag=True, help="Rebuild every frame, not only those at the interfaces.")
@click.option("--every", type=click.IntRange(1), default=1, metavar="N", help="Keep one frame in N.")
@_replaying
def paths(folder: Path, workflow: Path | None, overrides: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Trace the transition paths: print their mean duration, and export a weighted sample."""
    from farm.api import paths as tracing

    with options.stdout_reserved():
        found = tracing.paths(folder, model=_model(workflow, overrides), progress=True, **flags)
    if flags["out"]:
        click.echo(f"Wrote {found.sizes['path']:,} paths to {flags['out']}", err=True)
    if as_json:
        summary = found.drop_dims(["path", "frame", "coordinate"], errors="ignore")
        options.print_dataset(summary, paths=found.sizes["path"], frames=found.sizes.get("frame"))
    else:
        _print(found)


@click.command()
@click.option("--out", type=click.Path(path_type=Path), metavar="FILE", help="Default: the store's name with .html.")
@_replaying
def report(folder: Path, workflow: Path | None, overrides: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Write one HTML page on a run, finished or not. It opens offline."""
    from farm.reports import page

    with options.stdout_reserved():
        written = page.report(folder, model=_model(workflow, overrides), progress=True, **flags)
    if as_json:
        options.print_json({"report": str(written)})
    else:
        click.echo(f"Wrote {written}")


COMMANDS = (paths, report)
