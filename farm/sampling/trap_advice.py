"""The error that says where a trap is, and how to go on."""

import json
import math
from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np
import tomli_w

from farm.adaptation import tuning
from farm.arrays import Array
from farm.configurations.objects import unpacked_states
from farm.errors import TrapError
from farm.kernels.score import FAR
from farm.models.base import Model
from farm.notices import HOW_TO_APPLY, Notice, notice
from farm.records import Design
from farm.sampling.context import Run

_MOST_NAMED = 4  # numbers; a box in more would hold too little of the trap
_CORE = 0.05, 0.95  # the quantiles of each that bound the box
_REPEATING = 0.99  # the correlation from which a number says nothing new
_WAITING = f"To end such trials instead, or to wait for them, set `max_steps`. {HOW_TO_APPLY['revise']}"


class _Observed(NamedTuple):
    """One number, in the trap and at the model's start."""

    name: str
    values: Array
    start: float

    @property
    def separation(self) -> float:
        return float(abs(self.values.mean() - self.start) / (self.values.std() or 1e-300))

    def repeats(self, other: "_Observed") -> bool:
        varying = np.ptp(self.values) > 0 and np.ptp(other.values) > 0
        return bool(varying and abs(np.corrcoef(self.values, other.values)[0, 1]) > _REPEATING)

    def range(self) -> tuple[float, float]:
        """Bound most of the values, in few digits."""
        low, high = np.quantile(self.values, _CORE, method="nearest").tolist()
        digits = 1 - math.floor(math.log10(high - low)) if high > low else 15
        return round(low, digits) + 0.0, round(high, digits) + 0.0


def _observed(names: list[str], values: Array) -> Iterator[_Observed]:
    """Name the columns of values whose first row is the start's."""
    return (_Observed(name, column[1:], column[0]) for name, column in zip(names, values.T, strict=False))


def _coordinate_names(model: Model) -> list[str]:
    """Name the numbers of a state as a formula does."""
    given = {source: name for name, source in reversed(list(model.question.names.items())) if isinstance(source, str)}
    names = (given.get(f"state[{i}]", f"state[{i}]") for i in range(model.question.size))
    return [name if name.isidentifier() or name.startswith("state[") else f"`{name}`" for name in names]


def _most_telling(order: list[_Observed], others: list[_Observed]) -> list[_Observed]:
    """Pick λ, and the few other numbers that differ most from those of the start."""
    chosen = list(order)
    for each in sorted(others, key=lambda each: -each.separation):
        if len(chosen) < _MOST_NAMED and not any(map(each.repeats, chosen)):
            chosen.append(each)
    return chosen


def _place_and_formula(model: Model, states: Array) -> tuple[str, str | None]:
    """Say where some states are, in words and as the formula of a region. There is none if no number has a name."""
    question, both = model.question, np.concatenate([model.start[None], states])
    order = list(_observed(["order"], model.order(both)[:, None])) if question.has_order else []
    coordinates = list(_observed(_coordinate_names(model), model.plain(both))) if question.size else []
    features = []
    if question.features or (model.has_features and not coordinates and not question.order_is_feature):
        features = list(_observed(model.feature_names(), model.features(both)))
    shown = _most_telling(order, features or coordinates)
    place = ", ".join(
        f"{'λ' if each.name == 'order' else each.name} = {each.values.mean():.3g}"
        + (f" ± {each.values.std():.2g}" if np.ptp(each.values) else "")
        for each in shown
    )
    named = features if question.features and question.features.formulas else coordinates
    terms = [
        "{:.15g} <= {name} <= {:.15g}".format(*each.range(), name=f"({each.name})" if " " in each.name else each.name)
        for each in _most_telling(order, named)
    ]
    return place, " and ".join(terms) or None


def _ends(model: Model, design: Design) -> tuple[dict[str, str], dict[str, str]]:
    """Write A, and B or its products, as `farm.rate_matrix` takes them."""
    regions, fit = model.question.regions, model.question.fit
    sign, a_edge, b_edge = design.sign, design.basin, design.interfaces[-1]
    if fit:
        sign, a_edge, b_edge = fit.sign, fit.sign * fit.a_edge, fit.sign * fit.b_edge
    before, beyond = ("<", ">=") if sign > 0 else (">", "<=")
    a = f"order {before} {a_edge:.15g}"
    if regions.a:
        a = regions.a.given if isinstance(regions.a.given, str) else "in_a"
    products = {name: each.given if isinstance(each.given, str) else "in_b" for name, each in regions.products.items()}
    if abs(b_edge) < FAR:
        products = {"B": f"order {beyond} {b_edge:.15g}"}
    return {_unused_name("A", products): a}, products


def _unused_name(name: str, taken: Container[str]) -> str:
    return _unused_name(f"{name}'", taken) if name in taken else name


def _kept(run: Run, states: Array) -> str:
    """Keep some states of the trap in the store, and say how to get them."""
    run.store.save_states("trap", run.model.plain(states), replacing=True)
    if run.manifest.design.keep == "tallies":
        return ""  # the store may be a temporary one
    return " `farm points --trap` gives configurations from there."


class Trapped(TrapError):
    """A trap, with the parts of its message that a rate matrix needs for a remedy of its own."""

    finding: str
    formula: str | None


def _error(model: Model, states: Array, finding: str, formula: str | None, remedy: str) -> Trapped:
    error, plain = Trapped(f"{finding} {remedy}"), model.plain(states)
    error.finding, error.formula = finding, formula
    error.configurations = unpacked_states(plain, model.classes)
    return error


def absorbed(run: Run, state: Array, steps: int) -> Trapped:
    """Make the error for a trial whose state no longer changes."""
    place, formula = _place_and_formula(run.model, state)
    finding = (
        f"A trial has met an absorbing state, at {place}: nothing changed there in {steps:,} steps. So some "
        f"trajectories never reach B, and there is no steady rate.{_kept(run, state)}"
    )
    remedy = (
        'Name that state as a product of its own, as in in_b = {"event": …, "stuck": …}, to get the rate into each.'
    )
    return _error(run.model, state, finding, formula, f"{remedy} {_WAITING}")


def _how_to_ask(states: dict[str, str], run: Run) -> str:
    """Write out the rate matrix for these states, as the user would ask for it."""
    manifest = run.manifest
    if manifest.model is None:
        error = manifest.settings.get("error") or tuning.USUAL_MATRIX_ERROR
        return f"\n\nstates = {json.dumps(states)}\nrates = farm.rate_matrix(model, states, error={error:g})\n\n"
    table = tomli_w.dumps({"states": states})
    return f" Add this to the workflow, and give that to `farm rate-matrix` with another --out:\n\n{table}\n"


def brief_trap(run: Run, frames: Array, lifetime: int) -> Notice:
    """Make the note on a trap that trials leave after about so many steps."""
    place, formula = _place_and_formula(run.model, frames.reshape(-1, *frames.shape[2:]))
    return notice("brief_trap", place=place, steps=float(f"{lifetime:.1g}"), region=formula or place)


def as_further_state(error: Trapped, source: str, states: list[str]) -> Trapped:
    """Reword the error of one of a rate matrix's runs, which has met a state that is not among these."""
    line = f"{json.dumps(_unused_name('trap', states))}: {json.dumps(error.formula or '…')}"
    error.args = (
        f"On the way out of {source!r}: {error.finding} Add it to the states, as in {line}, and give that new matrix "
        "another --out.",
    )
    error.states = None
    return error


def trapped(run: Run, frames: Array, walkers: int, steps: int) -> Trapped:
    """Make the error for a trap, in which some of so many `walkers` had these (trajectory, frame) states."""
    model, design, last = run.model, run.manifest.design, frames[:, -1]
    place, formula = _place_and_formula(model, frames.reshape(-1, *frames.shape[2:]))
    finding = (
        f"Trials are caught in a trap, a long-lived state at {place}. Of {walkers} trajectories from there, "
        f"{len(frames)} were still in it after {steps:,} steps, long after they had forgotten their start."
        f"{_kept(run, last)}"
    )
    in_a = model.question.regions.a
    if in_a and in_a(model._view(model.plain(last[0])), 0.0, float(model.order(last[:1])[0])):
        finding += " It lies inside A, which so has two basins: take it out of that region."
    if design.period or not design.steady:
        remedy = f'Name it as a product of its own, as in in_b = {{"event": …, "trap": "{formula or "…"}"}}.'
        return _error(model, last, finding, formula, f"{remedy} {_WAITING}")
    a, products = _ends(model, design)
    states = a | {_unused_name("trap", a | products): formula or "…"} | products
    remedy = (
        f"One rate cannot describe such an event, so compute the rates among all its states.{_how_to_ask(states, run)}"
    )
    error = _error(model, last, finding, formula, remedy + _WAITING)
    error.states = states if formula else None
    return error
