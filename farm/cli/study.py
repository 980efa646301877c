"""`farm study`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from farm.cli import options
from farm.errors import NoPathError

if TYPE_CHECKING:
    import xarray as xr


def _print(result: "xr.Dataset", as_json: bool) -> None:
    from farm.analysis import result as results
    from farm.cli.tables import print_result

    options.print_json(results.as_json(result)) if as_json else print_result(result)


@click.command()
@options.running
def study(workflow: Path, overrides: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Run each combination of the values under [study]. The same command again resumes it."""
    from farm.workflow.files import read_workflow
    from farm.workflow.study import study_from

    execution = options.execution(workflow, **flags)
    try:
        with options.stdout_reserved():
            asked = study_from(read_workflow(workflow, overrides, also=("study",)), execution.travels)
            result = asked.carry_out(execution)
    except NoPathError as error:
        if error.result is not None:
            _print(error.result, as_json)
        raise
    click.echo(f"Stored in {execution.out}", err=True)
    _print(result, as_json)


COMMANDS = (study,)
