"""`farm submit`, `farm status` and `farm cancel`."""

import shlex
from collections import defaultdict
from pathlib import Path
from typing import Any

import click

from farm.cli import options, running
from farm.runtime.progress import plural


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
@click.option("--record", default="")
def drive(
    workflow: Path, overrides: tuple[str, ...], as_json: bool, successor: int, ranks: int, record: str, **flags: Any
) -> None:
    """What a driver job runs."""
    from farm.api.run import carry_out
    from farm.api.submission import Submission

    execution = options.execution(workflow, **flags)
    submission = Submission.of(workflow, overrides, execution, successor, ranks, record)
    submission.drive(
        lambda: running.compute_and_print(lambda: carry_out(submission.asked(), execution), execution, as_json)
    )


def _estimate_text(values: dict[str, float]) -> str:
    parts = []
    if "rate" in values:
        parts.append(
            f"rate {values['rate']:.4g}" + (f" ± {values['rate_error']:.2g}" if "rate_error" in values else "")
        )
    if "flux" in values:
        parts.append(f"flux {values['flux']:.4g}")
    if "p_reach" in values and "interface" in values:
        parts.append(f"probability of reaching λ = {values['interface']:g}: {values['p_reach']:.3g}")
    return "; ".join(parts) or "none yet"


def _job_lines(jobs: list[dict[str, str]]) -> list[str]:
    """Describe the jobs, in one line for each role and state."""
    groups = defaultdict(list)
    for job in jobs:
        reason = f" ({job['reason']})" if job["reason"] else ""
        groups[job["role"], job["state"].lower() + reason].append(job["id"])
    return [
        f"{len(ids)} {plural(role, len(ids))} {state}: {' '.join(ids[:8])}{' ...' if len(ids) > 8 else ''}"
        for (role, state), ids in sorted(groups.items())
    ]


def _print_status(report: dict[str, Any], folder: Path) -> None:
    state = report["state"]
    cores = f"{report['cores']:,} {plural('core', report['cores'])}"
    rows = [("State", state + (f" on {report['host']}, with {cores}" if state == "running" else ""))]
    rows += [("" if index else "Jobs", line) for index, line in enumerate(_job_lines(report["jobs"]))]
    if state != "complete":
        rows += [
            (label, f"{min(meter['done'] / (meter['total'] or 1), 1):4.0%}  of {meter['total']:,.0f} {meter['unit']}")
            for label, meter in report["progress"].items()
        ]
    if state == "running" or report["estimate"]:
        rows.append(("Estimate", _estimate_text(report["estimate"])))
    if state == "running":
        rows.append(("Time left", report["time_left"] or "unknown"))
    rows += [(name.capitalize(), report[name]) for name in ("dashboard", "tunnel") if report[name]]
    if state == "complete":
        rows.append(("Result", f"farm show {shlex.quote(str(folder))}"))
    width = max(len(name) for name, _ in rows)
    for name, text in rows:
        click.echo(f"{name:<{width}}  {text}")
    if report["message"]:
        click.echo(report["message"])
    if state in ("stopped", "cancelled"):
        click.echo("Finished work is kept, and the command that began the run resumes it.")


@click.command()
@options.folder
@options.as_json
def status(folder: Path, as_json: bool) -> None:
    """Show a run's progress, jobs, estimate so far and time left."""
    from farm.api import status

    report = status.status(folder)
    options.print_json(report) if as_json else _print_status(report, folder)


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
        jobs = f" Jobs ended: {' '.join(done['jobs'])}." if done["jobs"] else ""
        click.echo(f"Stopped.{jobs} Finished work is kept, and the command that began the run resumes it.")
    else:
        click.echo(f"Nothing is running or queued for {folder}.")
