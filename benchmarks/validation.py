"""Remake the tables of docs/validation.md. Name some rows or tables to remake only those.

python benchmarks/validation.py [NAME ...] [--workers N] [--seeds N] [--first SEED] [--engines]

All the tables take over an hour of one core. With --seeds or --first the rows are only printed. --engines then runs
the comparisons with MD engines and published values, which take some hours more and print their own figures.
"""

import argparse
import contextlib
import io
import multiprocessing
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
from problems import TABLES

HERE = Path(__file__).parent
PAGE = HERE.parent / "docs/validation.md"
HEADINGS = "Problem", "Reference", "Our mean over that", "The interval held", "Marked unreliable", "Steps", "Price"
ENGINE_SCRIPTS = "ising.py", "thermostats.py", "alanine.py", "ase_rates.py", "gromacs.py gas", "nucleation.py"


def _estimates(table, name, seed):
    with contextlib.redirect_stderr(io.StringIO()):
        return TABLES[table][name].estimates(seed)


def _short(number, digits):
    if 1 <= abs(number) < 10**digits:
        return f"{number:.{digits}g}"
    return f"{number:.{digits - 1}e}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def cells(estimates):
    """Summarise a row's runs. One that found no path counts as a miss, and is left out of the other columns."""
    exact, count = estimates[0].exact, len(estimates)
    value, error, steps = np.array([(each.value, each.error, each.steps) for each in estimates]).T
    found, held = np.isfinite(value), np.sum([each.held for each in estimates], axis=0)
    # A few runs may agree by chance, so the mean is taken to be no surer than their own error bars say.
    spread = max(value[found].std(ddof=1), np.sqrt(np.nanmean(error**2))) / found.sum() ** 0.5 / abs(exact)
    others = f" (all: {held.min()} to {held.max()})" if held.min() < held.max() else ""
    with np.errstate(all="ignore"):
        price = np.nanmedian(steps * (error / value) ** 2)
    return (
        _short(exact, 4),
        f"{value[found].mean() / exact:.3f} ± {spread:.3f}",
        f"{held[0]:,} of {count:,}{others}",
        str(sum(not each.reliable for each in estimates)),
        _short(np.nanmedian(steps), 2),
        _short(price, 2),
    )


def put_into_page(table, name, line):
    """Replace one row of the table that follows the comment with its name. The other rows stay as they are."""

    def renewed(match):
        old = dict(re.findall(r"^(?=.*<!-- (\S+) -->)(.*)$", match[2] or "", re.M)) | {name: line}
        lines = [f"| {' | '.join(HEADINGS)} |", "|---" * len(HEADINGS) + "|", *map(old.get, TABLES[table])]
        return match[1] + "\n" + "".join(f"{each}\n" for each in lines if each)

    text, count = re.subn(
        rf"^(<!-- table: {table} -->\n)(\n(?:\|.*\n)+)?", renewed, PAGE.read_text("utf-8"), flags=re.M
    )
    if count != 1:
        raise SystemExit(f"{PAGE} must have the comment <!-- table: {table} --> once.")
    PAGE.write_text(text, "utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--workers", type=int, help="processes; the default is one for each core")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first", type=int)
    parser.add_argument("--engines", action="store_true")
    asked = parser.parse_args()
    rows = [(table, name) for table, own in TABLES.items() for name in own]
    if unknown := set(asked.names) - {word for row in rows for word in row}:
        parser.error(f"{', '.join(unknown)} is none of {', '.join([*TABLES, *(name for _, name in rows)])}")
    chosen = [row for word in asked.names for row in rows if word in row] or rows
    with multiprocessing.get_context("spawn").Pool(asked.workers) as pool:
        for table, name in chosen:
            row, first = TABLES[table][name], asked.first or 1
            calls = [(table, name, seed) for seed in range(first, first + (asked.seeds or row.seeds))]
            estimates = [each for own in pool.starmap(_estimates, calls, chunksize=1) for each in own]
            print(line := f"| {row.title} <!-- {name} --> | {' | '.join(cells(estimates))} |", flush=True)
            if not (asked.seeds or asked.first):
                put_into_page(table, name, line)
    for command in ENGINE_SCRIPTS if asked.engines else ():
        subprocess.run([sys.executable, *command.split()], cwd=HERE, check=True)


if __name__ == "__main__":
    main()
