"""The commands that look into a stored run: `farm paths`, `farm report` and their siblings."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from farm.cli import options
from farm.errors import InputError

if TYPE_CHECKING:
    from farm.models.base import Model


def _with_replay_options(command: options.Command) -> options.Command:
    workflow = click.option(
        "--workflow", type=options.PATH, metavar="FILE", help="The run's workflow, if its model is code."
    )
    count = click.option("--count", type=click.IntRange(1), metavar="N", help="The most paths to draw, by weight.")
    for option in (options.as_json, options.workers, options.cluster, options.overrides, workflow, count):
        command = option(command)
    return options.folder(command)


def _model_from_workflow(workflow: Path | None, overrides: tuple[str, ...]) -> "Model | None":
    from farm.api.stored_model import from_workflow

    if workflow is None and overrides:
        raise InputError("--set changes the file that --workflow names. Give that too.")
    return None if workflow is None else from_workflow(workflow, overrides)


@click.command()
@click.option("--out", type=options.PATH, metavar="FILE", help="Write the paths as .csv, .xyz or .gro.")
@click.option("--trajectories", is_flag=True, help="Rebuild every frame, not only those at the interfaces.")
@click.option("--every", type=click.IntRange(1), default=1, metavar="N", help="Keep one frame in N.")
@_with_replay_options
def paths(folder: Path, workflow: Path | None, overrides: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Trace the transition paths: print their mean duration, and export a weighted sample."""
    from farm.api import paths as tracing
    from farm.cli.tables import print_paths

    with options.stdout_reserved():
        traced = tracing.paths(folder, model=_model_from_workflow(workflow, overrides), progress=True, **flags)
    if flags["out"]:
        click.echo(f"Wrote {traced.sizes['path']:,} paths to {flags['out']}", err=True)
    if as_json:
        summary = traced.drop_dims(["path", "frame", "coordinate"], errors="ignore")
        options.print_dataset(summary, paths=traced.sizes["path"], frames=traced.sizes.get("frame"))
    else:
        print_paths(traced)


@click.command()
@options.folder
@click.option("--interface", type=int, metavar="N", help="Its index, from 0.")
@click.option("--trap", is_flag=True, help="Take those of the trap that stopped the run.")
@click.option("--out", type=options.PATH, metavar="FILE", help="Write .csv, .xyz, .data, .gro, .xml or .extxyz.")
@click.option("--count", type=click.IntRange(1), metavar="N", help="The most points to draw, by weight.")
@click.option("--workflow", type=options.PATH, metavar="FILE", help="The run's workflow, for all but .csv.")
@options.overrides
@options.as_json
def points(folder: Path, workflow: Path | None, overrides: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Count the configurations at an interface, and write them as files. The run may be unfinished."""
    from farm.api import points as collected

    with options.stdout_reserved():
        found = collected.points(folder, model=_model_from_workflow(workflow, overrides), **flags)
    count = found.sizes["point"]
    if as_json:
        options.print_dataset(found.drop_vars("state"), points=count)
        return
    where = f"at interface {found.interface}, from {len(set(found.family.values)):,} families"
    click.echo(f"{count:,} points {'in the trap' if flags['trap'] else where}")
    if "file" in found:
        click.echo(f"Wrote {found.file.values[0]}" + (f" to {found.file.values[-1]}" if count > 1 else ""))
    elif flags["out"]:
        click.echo(f"Wrote {flags['out']}")


@click.command()
@click.option("--out", type=options.PATH, metavar="FILE", help="Default: the store's name with .html.")
@_with_replay_options
def report(folder: Path, workflow: Path | None, overrides: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Write one HTML page on a run, finished or not. It opens offline."""
    from farm.reports import page

    with options.stdout_reserved():
        written = page.report(folder, model=_model_from_workflow(workflow, overrides), progress=True, **flags)
    if as_json:
        options.print_json({"report": str(written)})
    else:
        click.echo(f"Wrote {written}")


@click.command()
@click.option("--parameter", "parameters", multiple=True, metavar="NAME", help="Only this one. Give it for each.")
@click.option("--report", "page", type=options.PATH, metavar="FILE", help="Also write the run's report, with them.")
@_with_replay_options
def sensitivity(
    folder: Path,
    workflow: Path | None,
    overrides: tuple[str, ...],
    parameters: tuple[str, ...],
    page: Path | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Say how the rate depends on each parameter, from the stored paths."""
    from farm.api.sensitivity import sensitivity as from_paths
    from farm.cli.tables import print_sensitivities
    from farm.config.files import read_workflow
    from farm.reports.page import report as write_report

    with options.stdout_reserved():
        model = _model_from_workflow(workflow, overrides)
        source: Any = workflow and read_workflow(workflow, overrides, also=("study",))
        found = from_paths(folder, model=source, parameters=parameters or None, progress=True, **flags)
        if page:
            click.echo(f"Wrote {write_report(folder, page, model=model, sensitivity=found)}", err=True)
    if as_json:
        options.print_dataset(found)
    else:
        print_sensitivities(found)


@click.command()
@options.folder
@click.option("--workflow", type=options.PATH, metavar="FILE", help="The run's workflow, if its model is code.")
@click.option("--sites", type=click.IntRange(1), metavar="N", help="Where a cluster may begin. Default: the atoms.")
@click.option("--trials", type=click.IntRange(1), metavar="N", help="From each interface, for the barrier.")
@options.overrides
@options.cluster
@options.workers
@options.gpus
@options.as_json
def nucleation(folder: Path, workflow: Path | None, overrides: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Give the nucleation rate, the critical size and the barrier, from a run whose λ is the size of a cluster."""
    from farm.api.nucleation import nucleation as from_store
    from farm.cli.tables import print_nucleation

    with options.stdout_reserved():
        found = from_store(folder, model=_model_from_workflow(workflow, overrides), progress=True, **flags)
    if as_json:
        options.print_dataset(found)
    else:
        print_nucleation(found)


@click.command("check-order")
@options.folder
@click.option("--workflow", type=options.PATH, metavar="FILE", help="The run's workflow. Its features may be new.")
@click.option("--feature", "features", multiple=True, metavar="FORMULA", help="A feature to try. Give it for each.")
@options.overrides
@options.as_json
def check_order(
    folder: Path, workflow: Path | None, features: tuple[str, ...], overrides: tuple[str, ...], as_json: bool
) -> None:
    """Say which features predict a trial's success beyond λ, from the stored trials. It takes no steps."""
    from farm.api import order_check

    with options.stdout_reserved():
        found = order_check.check_order(
            folder, features=features or None, model=_model_from_workflow(workflow, overrides)
        )
    if as_json:
        options.print_dataset(found)
    else:
        click.echo(found.order_check)
