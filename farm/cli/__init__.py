"""The `farm` command. Commands parse, call and print, and import what is heavy only when they run."""

import os
import signal
import sys
from types import FrameType

import click

from farm.cli import cluster, models, paths, planning, running
from farm.errors import FarmError
from farm.version import VERSION


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="farm")
def commands() -> None:
    """Rates and mechanisms of rare events, by forward flux sampling."""


for module in (models, planning, running, cluster, paths):
    for command in vars(module).values():
        if isinstance(command, click.Command):
            commands.add_command(command)


class _Terminated(BaseException):
    """Raised in the main thread by a signal to end, whose number it holds."""


def _raise_terminated(number: int, _frame: FrameType | None) -> None:
    signal.signal(number, signal.SIG_IGN)
    raise _Terminated(number)


def main() -> None:
    # A scheduler's SIGTERM or a closed terminal gets the same clean-up as Ctrl-C. Under nohup, SIGHUP stays ignored.
    for name in ("SIGTERM", "SIGHUP"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) == signal.SIG_DFL:
            signal.signal(getattr(signal, name), _raise_terminated)
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        status = commands.main(prog_name="farm", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        status = error.exit_code
    except FarmError as error:
        if os.environ.get("FARM_TRACEBACK"):
            raise
        click.echo(f"Error: {error}", err=True)
        status = error.exit_status
    except (click.Abort, _Terminated) as stop:
        click.echo("Stopped. Finished work is kept, and the same command resumes it.", err=True)
        status = 128 + (stop.args[0] if isinstance(stop, _Terminated) else signal.SIGINT)
    sys.exit(status or 0)
