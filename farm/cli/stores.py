"""`farm slim`."""

from pathlib import Path

import click

from farm.cli import options


@click.command()
@options.folder
def slim(folder: Path) -> None:
    """Delete a run's stored states, to free disk space. Its result stays, and its paths are lost for good."""
    from farm.api import stores

    stores.slim(folder)
    click.echo(f"{folder} now keeps only tallies.")


COMMANDS = (slim,)
