"""`farm init`, `farm check`, `farm simulate` and `farm replay`: the commands for writing and debugging a model."""

import shlex
from pathlib import Path
from typing import Any

import click

from farm.cli import options
from farm.config import starters
from farm.notices import Notice, warning_attributes


@click.command(epilog=f"KIND is one of: {', '.join(starters.kinds())}.")
@click.argument("kind")
@click.argument("folder", metavar="[DIR]", default=".", type=options.PATH)
def init(kind: str, folder: Path) -> None:
    """Write a working model and workflow, or a cluster file, to edit."""
    written = starters.write_starter(kind, folder)
    click.echo(f"Wrote {', '.join(map(str, written))}")
    if (workflow := folder / "workflow.toml") in written:
        click.echo(f"Next: farm check {shlex.quote(str(workflow))}, then farm run {shlex.quote(str(workflow))}")
    else:
        cluster_file = shlex.quote(str(written[0]))
        click.echo(f"Edit it for your site, then add --cluster {cluster_file} to farm run or farm submit")


@click.command()
@options.workflow
@options.overrides
@options.as_json
def check(workflow: Path, overrides: tuple[str, ...], as_json: bool) -> None:
    """Try a workflow's model for a few seconds, and say what would spoil a run."""
    from farm.api import check
    from farm.config.files import ALL_TABLES, read_workflow

    findings: list[check.Finding] = []
    try:
        with options.stdout_reserved():
            findings.extend(check.check(read_workflow(workflow, overrides, also=ALL_TABLES)))
    finally:
        for finding in () if as_json else findings:
            subject = "" if finding.name == "warnings" else "The model "
            click.echo(f"{'warning' if finding.code else 'ok':<8} {subject}{finding.text}")
    if as_json:
        notices = (Notice(finding.code, finding.text) for finding in findings if finding.code)
        options.print_json({finding.name: finding.value for finding in findings} | warning_attributes(notices))


@click.command()
@options.workflow
@options.out
@options.overrides
@options.as_json
def replay(workflow: Path, out: Path | None, overrides: tuple[str, ...], as_json: bool) -> None:
    """Run again the trial that became NaN, and show its last steps."""
    import numpy as np

    from farm.api import simulate
    from farm.api.stored_model import from_workflow
    from farm.configurations.arrays import has_nan

    with options.stdout_reserved():
        frames = simulate.replay(from_workflow(workflow, overrides), options.execution(workflow, out).out or "")
    if np.isfinite(frames.order).all() and not has_nan(frames.state.values):
        click.echo("With this model, the trial does not break in the steps that it took in the run.", err=True)
    if as_json:
        options.print_dataset(frames)
        return
    for step in frames.step.values[-20:]:
        frame = frames.sel(step=step)
        state = np.array2string(frame.state.values, threshold=8, edgeitems=3).replace("\n", "")
        click.echo(f"step {step}  time {float(frame.time):.6g}  λ {float(frame.order):.6g}  state {state}")


@click.command()
@options.workflow
@click.option("--time", type=float, required=True, metavar="T", help="How long each run lasts, in the model's unit.")
@click.option("--samples", type=int, default=101, metavar="N", help="Even times from 0 to T. Default: 101.")
@click.option("--runs", type=int, default=1, metavar="N", help="Independent trajectories. Default: 1.")
@click.option("--out", type=options.PATH, metavar="FILE", help="Write the samples to a .csv or .zarr.")
@click.option(
    "--picture",
    type=options.PATH,
    metavar="FILE",
    help="A .png, .svg or .pdf. Default: the workflow's name with _simulation.png.",
)
@options.cluster
@options.workers
@options.overrides
@options.as_json
def simulate(workflow: Path, picture: Path | None, overrides: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Run the plain dynamics, and draw λ or the species against time. It needs no A, B or [sampling]."""
    import numpy as np

    from farm.analysis.export import checked_target
    from farm.api import simulate
    from farm.cli.tables import console, table
    from farm.config.files import ALL_TABLES, read_workflow
    from farm.config.models import load_model
    from farm.plots.simulation_plots import save_picture, series_of
    from farm.store.folder import disk_errors

    source, pictures = read_workflow(workflow, overrides, also=ALL_TABLES), (".png", ".svg", ".pdf")
    if flags["out"] and flags["out"].suffix.lower() in pictures and not picture:
        picture, flags["out"] = flags["out"], None
    picture = checked_target(picture or f"{workflow.stem}_simulation.png", pictures)
    with options.stdout_reserved():
        model = load_model(source.tables["model"], source.path.parent)
        samples = simulate.simulate(model, seed=source.seed, progress=True, **flags)
    with disk_errors(picture):
        save_picture(samples, picture)
    for warning in samples.warnings:
        click.echo(f"Warning: {warning}", err=True)
    for path in filter(None, (picture, flags["out"])):
        click.echo(f"Wrote {path}", err=True)
    if as_json:
        options.print_dataset(samples)
        return
    rows = (
        (name, *(f"{value:.4g}" for value in np.quantile(values, [0, 0.05, 0.5, 0.95, 1])))
        for name, values in series_of(samples).items()
    )
    console().print(table((f"seed {samples.seed}", "least", "5%", "median", "95%", "most"), rows))
