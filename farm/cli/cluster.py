"""`farm submit`, `farm status` and `farm cancel`."""

import shlex
from collections import defaultdict
from pathlib import Path
from typing import Any

import click

from farm.cli import options, running


@click.command()
@options.submitting
def submit(workflow: Path, overrides: tuple[str, ...], as_json: bool, dry_run: bool, **flags: Any) -> None:
    """Run with the driver in a batch job too, so that you can log out."""
    if dry_run:
        options.print_scripts(workflow, overrides, as_json, with_driver=True, **flags)
        return
    from farm.api.submission import Submission

    with options.stdout_reserved():
        queued = Submission.of(workflow, overrides, options.execution(workflow, **flags)).submit()
    if as_json:
        options.print_json(queued)
        return
    out = shlex.quote(queued["out"])
    click.echo(f"Submitted driver job {queued['job']}. Its log is {queued['log']}")
    for command, purpose in (("status", "Progress:"), ("show", "Result:"), ("cancel", "To stop:")):
        click.echo(f"{purpose:<10}farm {command} {out}")


@click.command(hidden=True)
@options.running
@click.option("--successor", default=0)
@click.option("--ranks", default=1)
@click.pass_context
def drive(context: click.Context, /, successor: int, ranks: int, **given: Any) -> None:
    """What a driver job runs."""
    from farm.api.submission import Submission

    flags = {name: value for name, value in given.items() if name not in ("overrides", "as_json")}
    submission = Submission.of(given["workflow"], given["overrides"], options.execution(**flags), successor, ranks)
    submission.drive(lambda: context.invoke(running.study if submission.is_study else running.run, **given))


def _estimate(found: dict[str, float]) -> str:
    parts = []
    if "rate" in found:
        parts.append(f"rate {found['rate']:.4g}" + (f" ± {found['rate_error']:.2g}" if "rate_error" in found else ""))
    if "flux" in found:
        parts.append(f"flux {found['flux']:.4g}")
    if "p_reach" in found and "interface" in found:
        parts.append(f"probability of reaching λ = {found['interface']:g}: {found['p_reach']:.3g}")
    return "; ".join(parts) or "none yet"


def _job_lines(jobs: list[dict[str, str]]) -> list[str]:
    groups = defaultdict(list)
    for job in jobs:
        groups[job["role"], job["state"].lower() + f" ({job['reason']})" * bool(job["reason"])].append(job["id"])
    return [
        f"{len(ids)} {role}{'s' * (len(ids) > 1)} {state}: {' '.join(ids[:8])}{' ...' * (len(ids) > 8)}"
        for (role, state), ids in sorted(groups.items())
    ]


def _print_status(found: dict[str, Any], folder: Path) -> None:
    state = found["state"]
    cores = f"{found['cores']:,} core{'s' * (found['cores'] != 1)}"
    rows = [("State", state + (f" on {found['host']}, with {cores}" if state == "running" else ""))]
    rows += [("" if index else "Jobs", line) for index, line in enumerate(_job_lines(found["jobs"]))]
    if state != "complete":
        rows += [
            (label, f"{min(each['done'] / (each['total'] or 1), 1):4.0%}  of {each['total']:,.0f} {each['unit']}")
            for label, each in found["progress"].items()
        ]
    if state == "running" or found["estimate"]:
        rows.append(("Estimate", _estimate(found["estimate"])))
    if state == "running":
        rows.append(("Time left", found["time_left"] or "unknown"))
    rows += [(name.capitalize(), found[name]) for name in ("dashboard", "tunnel") if found[name]]
    if state == "complete":
        rows.append(("Result", f"farm show {shlex.quote(str(folder))}"))
    width = max(len(name) for name, _ in rows)
    for name, text in rows:
        click.echo(f"{name:<{width}}  {text}")
    if found["message"]:
        click.echo(found["message"])
    if state in ("stopped", "cancelled"):
        click.echo("Finished work is kept, and the command that began the run resumes it.")


@click.command()
@options.folder
@options.as_json
def status(folder: Path, as_json: bool) -> None:
    """Show a run's progress, jobs, estimate so far and time left."""
    from farm.api import status

    found = status.status(folder)
    options.print_json(found) if as_json else _print_status(found, folder)


@click.command()
@options.folder
@options.as_json
def cancel(folder: Path, as_json: bool) -> None:
    """Stop a run, and end its jobs and no others. Finished work is kept."""
    from farm.api import status

    done = status.cancel(folder)
    if as_json:
        options.print_json(done)
    elif done["jobs"] or done["driver_stopped"]:
        jobs = f" Jobs ended: {' '.join(done['jobs'])}." * bool(done["jobs"])
        click.echo(f"Stopped.{jobs} Finished work is kept, and the command that began the run resumes it.")
    else:
        click.echo(f"Nothing is running or queued for {folder}.")


COMMANDS = (submit, drive, status, cancel)
