"""`farm check`: a few seconds with a model, to find what would spoil a run."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from farm import streams
from farm.methods.basin import expired, first_states
from farm.methods.design import Design
from farm.methods.leaps import LEAPS, Leaps
from farm.models.base import Model, Walkers
from farm.models.broken import naming_broken
from farm.models.noise import check_noise
from farm.models.reactions import Reactions
from farm.runtime.tasks import model_errors
from farm.workflow.files import Workflow
from farm.workflow.loading import load_model
from farm.workflow.question import Question

_SECONDS = 1.0
_MOST_LINES = 200


class Finding(NamedTuple):
    name: str
    value: Any
    text: str
    worrying: bool = False


def _basin(model: Model, design: Design) -> Iterator[Finding]:
    """Walk in rounds of doubling length for about a second, and report on the last."""
    count = model.lanes if model.lanes > 1 else 1 if model.costly else 4
    walkers, seconds, part, course = Walkers.at(first_states(model, design, np.arange(count))), 0.0, 0, design.course
    # Each part starts the engine anew, which for a costly one would hide its speed.
    parts, steps = (4, 16) if model.costly else (16, 1)
    model.walk(walkers, streams.key(0, streams.Use.CHECK, np.arange(count)), 1, course, None)
    while seconds < _SECONDS / 2:
        logs, scores, orders, began = [], [], [], time.perf_counter()
        for part in range(part, part + parts):  # noqa: B020
            keys = streams.key(0, streams.Use.CHECK, part + 1, np.arange(count))
            with naming_broken(model, walkers, keys, lambda _: "A basin walker"):
                walkers, _, log = model.walk(walkers, keys, steps, course, None)
            logs.append(log)
            if design.deadline:
                walkers.state[expired(design, walkers.state)] = model.start
            scores.append(design.states.score(model, walkers.state))
            orders.append(model.order(walkers.state) if model.scored else design.sign * scores[-1])
        seconds, total, steps, part = time.perf_counter() - began, count * steps * parts, 2 * steps, part + 1
    speed = float(f"{total / seconds:.2g}")
    yield Finding(
        "steps_per_second", total / seconds, f"takes about {speed:,.{2 * (speed < 10)}f} steps a second on one core"
    )
    low, middle, high = np.quantile(orders, [0.05, 0.5, 0.95]).tolist()
    peaks = design.sign * np.array(orders) if model.scored else [log.peak for log in logs]
    peak = design.sign * float(np.max(peaks))
    if model.has_order:
        yield Finding(
            "basin",
            {"low": low, "median": middle, "high": high, "furthest": peak},
            f"has λ mostly from {low:.4g} to {high:.4g} in the basin: median {middle:.4g}, furthest {peak:.4g}",
        )
    if coarseness := model.coarseness(model.plain(walkers.state[:5])):
        yield Finding("time_step", *coarseness)
    crossings, arrivals = (sum(int(log.reached[:, level].sum()) for log in logs) for level in (0, -1))
    if Leaps(sum(int(log.leaps.sum()) for log in logs)).are_many(model, design, arrivals):
        yield Finding("warnings", LEAPS, LEAPS, True)
    if design.deadline:
        return
    in_a = float(np.mean(design.states.in_a(np.array(scores))))
    advice = ". Move the edge of A towards B, so that A holds the bottom of the basin" * (in_a < 0.1)
    yield Finding("share_in_a", in_a, f"spends {in_a:.0%} of its steps in A{advice}", bool(advice))
    advice = ". If λ stays that far from it, move the first interface nearer" * (not crossings)
    text = f"ran {total:,} steps; crossings of the first interface: {crossings:,}; arrivals in B: {arrivals:,}"
    yield Finding("crossings", crossings, text + advice, bool(advice))


def check(workflow: Workflow) -> Iterator[Finding]:
    """What is found, as it is found. Whatever would stop a run raises the same error here."""
    sampling, seed = workflow.sampling, workflow.seed
    model = load_model(workflow.tables["model"], workflow.path.parent)
    size = len(model.start[0]) if model.start.dtype.hasobject else model.start.nbytes
    yield Finding("loads", True, f"loads: {model.kind}, with a state of {size:,} bytes")
    if isinstance(model, Reactions):
        lines, start = list(model._understood()), dict(zip(model.species, model.start.tolist(), strict=True))
        shown = [f"{line:.400}{'…' * (len(line) > 400)}" for line in lines[:_MOST_LINES]]
        shown += [f"and {len(lines) - _MOST_LINES:,} more; --json lists them all"] * (len(lines) > _MOST_LINES)
        yield Finding("reactions", lines, f"\n{'':11}".join(["has these reactions and propensities:", *shown]))
        counts = ", ".join(f"{name} = {count:.15g}" for name, count in list(start.items())[:_MOST_LINES])
        yield Finding("start", start, f"starts from {counts}{', …' * (len(start) > _MOST_LINES)}")
    model, design, _, notes = Question.of(model, sampling, "sampling.")
    design = dataclasses.replace(design, seed=seed or 0)
    yield from (Finding("warnings", note, note, True) for note in notes)
    place = f", at λ = {model.order(model.start[None])[0]:.6g}" * model.has_order
    yield Finding("starts_in_a", True, f"starts {'outside B' if design.deadline else 'in A'}{place}")
    with model_errors():
        check_noise(model)
        yield Finding("stochastic", True, "is stochastic: two seeds give two trajectories")
        repeats = model.repeatable
        yield Finding("repeats", repeats, f"{'repeats' if repeats else 'does not repeat'} from a seed", not repeats)
        yield from _basin(model, design)
