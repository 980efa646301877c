"""Reproduces Table I and Figures 2 to 13 of R. J. Allen, D. Frenkel and P. R. ten Wolde, "Forward Flux Sampling-type
schemes for simulating rare events: Efficiency analysis". The same command again resumes.
"""

import sys
from pathlib import Path

import click
import generic
import measured
import tables
from measurements import Simulations
from style import save

import farm

FULL, QUICK = 400, 100


def reproduce(out: Path, blocks: int, cluster: str, workers: int | None) -> None:
    simulations = Simulations(out, blocks, cluster=cluster, workers=workers)
    parameters = simulations.parameters()
    by_k, by_n = simulations.sweep("trials"), simulations.sweep("stages")
    acceptances = measured.acceptances(parameters, by_k["rb"], paths=2_000_000)
    figures = dict(generic.figures()) | {
        6: measured.brute_force(),
        7: measured.trial_lengths(parameters),
        8: measured.comparison(8, "cost", parameters, by_k, by_n),
        9: measured.comparison(9, "variance", parameters, by_k, by_n),
        10: measured.landscape_effect(parameters, by_k["ffs"]),
        11: measured.comparison(11, "efficiency", parameters, by_k, by_n),
        12: measured.acceptance(acceptances),
        13: measured.landscape_estimate(simulations.landscape()),
    }
    for number, figure in figures.items():
        save(figure, out / f"paper_{number:02d}.png")
    parts = tables.table_one(parameters), tables.ratios(parameters, by_k), tables.acceptance_errors(acceptances)
    (out / "tables.md").write_text("\n".join(parts), encoding="utf-8")
    click.echo(f"{parts[0]}\nThe figures and tables.md are in {out}.")


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help=f"Run {QUICK} blocks at each point, not the paper's {FULL}.")
@click.option("--blocks", type=click.IntRange(2), help="Run this many.")
@click.option("--out", type=click.Path(path_type=Path), help="For stores and figures. Default: runs/paper_BLOCKS.")
@click.option("--cluster", default="threads", help="As for `farm run`.")
@click.option("--workers", type=click.IntRange(1), help="As for `farm run`.")
def main(quick: bool, blocks: int | None, out: Path | None, cluster: str, workers: int | None) -> None:
    blocks = blocks or (QUICK if quick else FULL)
    try:
        reproduce(out or Path("runs", f"paper_{blocks}"), blocks, cluster, workers)
    except farm.FarmError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(error.exit_status)


if __name__ == "__main__":
    main()
