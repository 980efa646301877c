"""Reads every SBML file under a folder, and compares each that loads with libRoadRunner: python sbml_files.py FOLDER

It compares the start, and the net rates of change at several states and times. With --compile, it instead compiles each
model and checks the kernel's waiting times against those same propensities. That takes a few seconds for each.
"""

import collections
import re
import sys
from pathlib import Path

import numpy as np

import farm
from farm.expressions.trees import evaluate
from farm.models.reactions.sbml import read_sbml

REASONS = {
    "a rate rule": "the rate rule",
    "a fast reaction": "the fast reaction",
    "a delay": "has a delay|uses delay",
    "a reversible law that cannot be split": "cannot be split",
    "a stoichiometry that is not whole, or varies": "the stoichiometry of",
    "no reaction that changes a species": "has no reaction",
    "no reaction possible at the start": "is stuck",
    "a propensity that is negative or not finite at the start": "the propensity of",
    "a missing value or law": "has no (value|size|initial value|kinetic law)|not a number at",
    "an initial amount that is no count": "initial count",
    "a required package": "the package",
    "too long to compile": "The limits are",
    "invalid SBML": "not valid SBML",
}


def loaded(path):
    """With a million molecules of the commonest species."""
    largest = max(map(abs, read_sbml(path, {}, 1e30, True).initial.values()), default=0) / 1e30
    scale = 1e6 / largest if 0 < largest < np.inf else 1e6
    model = farm.Reactions.from_sbml(path, molecules_per_unit=scale, literal_powers=True)
    model._step_source()  # it refuses what is too long to compile
    return model, scale


def disagreement(path, model, scale):
    """The largest difference of a net rate, over the sum of the sizes of its terms; and the states compared."""
    import roadrunner

    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    roadrunner.Config.setValue(roadrunner.Config.LOADSBMLOPTIONS_RECOMPILE, True)  # it keeps every model otherwise
    runner = roadrunner.RoadRunner(str(path))  # its model dies with it
    network, other = model._network, runner.model
    floating, species = other.getFloatingSpeciesIds(), {*other.getFloatingSpeciesIds(), *other.getBoundarySpeciesIds()}
    counted = [name for name in model.species if name not in network.continuous]
    start = dict(zip(model.species, model.start, strict=True))
    if start == network.initial:  # no event fired at the start
        worst = max((abs(other[name] * scale - start[name]) - 0.5) / (start[name] + 1) for name in counted)
    else:
        worst = 0.0
    rng, compared = np.random.default_rng(0), 0
    for time in (0.0, 0.37, 11.3, 170.9, 2345.6):
        counts = start | {name: round(start[name] * rng.uniform(0.5, 1.5) + rng.uniform(2, 1e3)) for name in counted}
        other.setTime(time)
        for name in sorted(counts, key=lambda name: name in species):
            other[name] = counts[name] / (scale if name in species else 1)
        rates = np.array([evaluate(each.law(), counts, time) for each in network.reactions], float)
        if not np.isfinite(rates).all():
            continue
        compared += 1
        theirs = {name: other[f"{name}'"] * scale for name in floating if name not in network.derived}
        terms = collections.defaultdict(list)
        for reaction, rate in zip(network.reactions, rates, strict=True):
            for name, change in reaction.changes.items():
                terms[name].append(change * rate)
        for name in theirs.keys() | terms.keys():
            off = abs(sum(terms[name]) - theirs[name]) / (sum(map(abs, terms[name])) or 1e-300)
            worst = max(worst, off) if off == off else np.inf
    return worst, compared


def steps_of(model):
    """The times of 200 steps from the start, and the state before each."""
    model.prepare()
    frames = model.trace(model.starts, np.ones(1, np.uint64), np.array([200]), np.zeros(1))
    return frames.time, model.plain(frames.state)[:-1]


def kernel_verdict(model):
    """A wait is an exponential variate over the total propensity, and a model of one reaction shows the variates."""
    times, states = steps_of(model.with_clock() if model.uses_time else model)
    if not np.isfinite(times).all():
        return "stops, since it is stuck or a propensity is impossible"
    if model.uses_time:
        return "runs, with the time"
    counts = dict(zip(model.species, states.T, strict=True))
    total = sum(evaluate(each.law(), counts) for each in model._network.reactions)
    expected = np.cumsum(np.diff(steps_of(farm.Reactions({"-> X": 1}, start={"X": 0}))[0]) / total)
    return "agrees" if np.allclose(times[1:], expected, rtol=1e-9, atol=0) else "DIFFERS"


if __name__ == "__main__":
    tally, largest = collections.Counter(), 0.0
    for path in sorted(Path(sys.argv[1]).rglob("*.xml")):
        try:
            model, scale = loaded(path)
            if "--compile" in sys.argv:
                tally[f"compiles: {(verdict := kernel_verdict(model))}"] += 1
                print(f"{path.parent.name}: {verdict}", file=sys.stderr, flush=True)
                continue
        except farm.InputError as error:
            reason = next((name for name, words in REASONS.items() if re.search(words, str(error))), "other")
            tally[f"refused: {reason}"] += 1
            print(f"{path.parent.name}: {str(error).replace(str(path), 'It'):.300}", file=sys.stderr)
            continue
        try:
            worst, compared = disagreement(path, model, scale)
            verdict = "agrees" if worst < 1e-9 and compared >= 3 else "DIFFERS"
            largest = max(largest, worst)
        except RuntimeError as error:
            verdict, worst, compared = "libRoadRunner fails", str(error)[:200], 0
        tally[f"loads: {verdict}"] += 1
        print(f"{path.parent.name}: {verdict} ({worst}, at {compared} states)", file=sys.stderr, flush=True)
    print(*(f"{count:5} {what}" for what, count in tally.most_common()), f"largest difference {largest:.2g}", sep="\n")
