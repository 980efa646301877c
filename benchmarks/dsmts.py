"""The Discrete Stochastic Model Test Suite, through `farm.simulate`: python dsmts.py FOLDER [RUNS]

FOLDER holds the cases of `cases/stochastic` in the SBML Test Suite. Each gives the exact mean and standard deviation of
its variables over time. A right simulator misses the suite's ranges at up to three times of a case, by chance.

The range for the variance assumes normal counts. Case 3 dies out in most runs and is far from normal, so a right
simulator often fails it. A case that fails is therefore run 40 times as often, and judged by its own standard errors.
"""

import ast
import sys
from pathlib import Path

import numpy as np

import farm

MOST_MISSES = 3


def deviations(case, runs):
    """The settings; and for each variable, every run's distance from the exact mean, and the exact deviation."""
    lines = (line.partition(":") for line in next(case.glob("*-settings.txt")).read_text().splitlines())
    settings = {key: value.strip() for key, _, value in lines}
    header, *rows = next(case.glob("*-results.csv")).read_text().split()
    exact = dict(zip(header.split(","), np.array([row.split(",") for row in rows], float).T, strict=True))
    model = farm.Reactions.from_sbml(next(case.glob("*-sbml-l3v1.xml")))
    found = farm.simulate(model, time=exact["time"][-1], samples=len(rows), runs=runs, seed=int(case.name), workers=1)
    names = settings["variables"].replace(",", " ").split()
    return settings, [(found.state.sel(species=it).values - exact[f"{it}-mean"], exact[f"{it}-sd"]) for it in names]


def largest_z(case, runs):
    """Of the means and the variances."""
    moments = [it[:, spread > 0] for off, spread in deviations(case, runs)[1] for it in (off, off**2 - spread**2)]
    return max(abs(runs**0.5 * each.mean(0) / each.std(0)).max() for each in moments)


def misses(case, runs):
    """At how many times the means are out of range, and the variances."""
    settings, variables = deviations(case, runs)
    missed = np.zeros((2, len(variables[0][1])), bool)
    for off, spread in variables:
        with np.errstate(all="ignore"):
            scores = runs**0.5 * off.mean(0) / spread, (runs / 2) ** 0.5 * ((off**2).mean(0) / spread**2 - 1)
        for row, score, key in zip(missed, scores, ("meanRange", "sdRange"), strict=True):
            low, high = ast.literal_eval(settings[key])
            row |= np.where(spread > 0, ~((low < score) & (score < high)), off.any(0))
    return missed.sum(axis=1)


if __name__ == "__main__":
    cases, passed = sorted(each for each in Path(sys.argv[1]).iterdir() if each.name.isdigit()), 0
    runs, wrong = int(sys.argv[2]) if sys.argv[2:] else 10_000, False
    for case in cases:
        means, variances = misses(case, runs)
        passed += (good := max(means, variances) <= MOST_MISSES)
        print(f"{case.name}: {'pass' if good else 'FAIL'}; misses: {means} of the mean, {variances} of the variance")
        if not good:
            wrong |= not (z := largest_z(case, 40 * runs)) < 4
            print(f"    with {40 * runs:,} runs and their own standard errors, the largest |z| is {z:.1f}")
    print(f"{passed} of {len(cases)} pass")
    sys.exit(int(wrong))
