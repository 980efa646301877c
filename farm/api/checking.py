"""`farm check`: a few seconds with a model, to find what would spoil a run."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from farm import streams
from farm.methods.design import Design
from farm.models.base import Model, Walkers
from farm.models.broken import naming_broken
from farm.models.noise import check_noise
from farm.runtime.tasks import model_errors
from farm.workflow.files import Workflow
from farm.workflow.loading import load_model

_SECONDS = 1.0


class Finding(NamedTuple):
    name: str
    value: Any
    text: str
    worrying: bool = False


def _basin(model: Model, design: Design) -> Iterator[Finding]:
    """Walk in rounds of doubling length for about a second, and report on the last."""
    count = model.lanes if model.lanes > 1 else 1 if model.costly else 4
    walkers, seconds, part, course = Walkers.at(model.start, count), 0.0, 0, design.course
    # Each part starts the engine anew, which for a costly one would hide its speed.
    parts, steps = (4, 16) if model.costly else (16, 1)
    model.walk(walkers, streams.key(0, streams.Use.CHECK, np.arange(count)), 1, course, None)
    while seconds < _SECONDS / 2:
        logs, scores, began = [], [], time.perf_counter()
        for part in range(part, part + parts):  # noqa: B020
            keys = streams.key(0, streams.Use.CHECK, part + 1, np.arange(count))
            with naming_broken(model, walkers, keys, lambda _: "A basin walker"):
                walkers, _, log = model.walk(walkers, keys, steps, course, None)
            logs.append(log)
            scores.append(design.states.score(model, walkers.state))
        seconds, total, steps, part = time.perf_counter() - began, count * steps * parts, 2 * steps, part + 1
    speed = float(f"{total / seconds:.2g}")
    yield Finding(
        "steps_per_second", total / seconds, f"takes about {speed:,.{2 * (speed < 10)}f} steps a second on one core"
    )
    low, middle, high = np.quantile(design.sign * np.array(scores), [0.05, 0.5, 0.95]).tolist()
    peak = design.sign * max(float(log.peak.max()) for log in logs)
    yield Finding(
        "basin",
        {"low": low, "median": middle, "high": high, "furthest": peak},
        f"has λ mostly from {low:.4g} to {high:.4g} in the basin: median {middle:.4g}, furthest {peak:.4g}",
    )
    in_a = float(np.mean(design.states.in_a(np.array(scores))))
    advice = ". Move the edge of A towards B, so that A holds the bottom of the basin" * (in_a < 0.1)
    yield Finding("share_in_a", in_a, f"spends {in_a:.0%} of its steps in A{advice}", bool(advice))
    crossings, arrivals = (sum(int(log.reached[:, level].sum()) for log in logs) for level in (0, -1))
    advice = ". If λ stays that far from it, move the first interface nearer" * (not crossings)
    text = f"ran {total:,} steps; crossings of the first interface: {crossings:,}; arrivals in B: {arrivals:,}"
    yield Finding("crossings", crossings, text + advice, bool(advice))


def check(workflow: Workflow) -> Iterator[Finding]:
    """What is found, as it is found. Whatever would stop a run raises the same error here."""
    design = workflow.sampling.design(workflow.seed or 0)
    model = load_model(workflow.tables["model"], workflow.path.parent)
    notes = model.prepare()
    yield Finding("loads", True, f"loads: {type(model).__name__}, with a state of {model.start.nbytes:,} bytes")
    yield from (Finding("warnings", note, note, True) for note in notes)
    design.states.check_start(model)
    yield Finding("starts_in_a", True, f"starts in A, at λ = {model.order(model.start[None])[0]:.6g}")
    with model_errors():
        check_noise(model)
        yield Finding("stochastic", True, "is stochastic: two seeds give two trajectories")
        repeats = model.repeatable
        yield Finding("repeats", repeats, f"{'repeats' if repeats else 'does not repeat'} from a seed", not repeats)
        yield from _basin(model, design)
