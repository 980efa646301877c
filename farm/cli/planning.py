"""`farm plan`."""

from pathlib import Path
from typing import Any

import click

from farm.cli import options
from farm.errors import InputError


@click.command()
@options.running
@click.option("--error", type=float, help="The relative error wanted. Default: the workflow's, or 0.05.")
@click.option("--budget", type=float, metavar="STEPS", help="Show the error that so many steps reach.")
@click.option("--core-hours", type=click.FloatRange(0, min_open=True), help="The same, for a budget in core-hours.")
@click.option("--write", type=options.PATH, metavar="FILE", help="Write the recommendation as a workflow.")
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

    WORKFLOW is a workflow file, for which a pilot is run, or the store of a run. The wall time is for
    the cores of --cluster and --workers. Here --out has no default: the pilot is kept only if it is given.
    """
    from farm.api import plan
    from farm.api.execution import Execution
    from farm.api.request import RunRequest
    from farm.cli.tables import print_plan
    from farm.config import output
    from farm.config.files import read_workflow
    from farm.config.models import load_model
    from farm.config.parameters import in_table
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
        planned = plan.from_store(Store(workflow), error, budget, execution, core_hours)
        keys, model, folder = manifest.settings, manifest.model or {}, write.parent if write else Path()
    else:
        source = read_workflow(workflow, overrides)
        sampling = plan.with_goal(
            source.tables["sampling"], error, budget, "sampling", in_table(source.tables["model"])
        )
        keys = sampling.model_dump(by_alias=True, exclude_unset=True)
        model, folder = source.tables["model"], source.path.parent
        with options.stdout_reserved():
            loaded = load_model(model, folder)
            request = RunRequest(loaded, sampling, source.seed, travels=execution.travels, table=model)
            planned = plan.from_pilot(request, execution, core_hours)
    if as_json:
        options.print_dataset(planned)
    else:
        print_plan(planned)
    if write:
        output.write_plan(planned, keys, model, folder, write)
        click.echo(f"Wrote {write}", err=True)
