"""The result of a rate matrix, from those of its runs. Each rate has a run of its own, so all are independent."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import pdtrc, stdtrit

from farm.arrays import Array
from farm.notices import HOW_TO_APPLY, Notice, notice, warning_attributes
from farm.results.datasets import BOUNDS, described
from farm.store.manifest import ExitRun, MatrixManifest
from farm.theory import markov

Values = dict[str, Any]
_NONE_SEEN = 3.0  # an event that was never seen is expected fewer than so many times, with 95% confidence
_BY_CHANCE = 1e-3  # early exits that are less likely than this show a memory
_MOST_ROUTES, _MINOR_ROUTES = 4, 0.01  # that are listed, and the share that may be left out
_SAID_FOR_ALL = {"incomplete", "budget_spent", "budget_overrun", "product_unseen", "product_few_families", "not_rare"}
_NO_CONCERN = {"given_order_better", "correlated_paths", "no_path"}


class Measured(NamedTuple):
    """One rate, with its relative error."""

    rate: float
    spread: float
    interval: Array
    freedom: float  # the degrees of freedom of its error


def arrivals_in(first: Values, state: str) -> tuple[float, float]:
    """Give the share of a first run's arrivals that went to one state, and the error of the rate into it."""
    at = first["coordinates"]["product"].tolist().index(state)
    return float(np.nan_to_num(first["product_share"][at])), float(first["product_rate_error"][at])


def _measured(run: ExitRun, values: Values, states: list[str]) -> Measured:
    rate, error, interval = (values[name] for name in ("rate", "rate_error", "rate_interval"))
    if run.is_first:
        assert run.target is not None
        share, error = arrivals_in(values, states[run.target])
        # The whole rate's interval allows for undecided trials.
        rate, interval = share * rate, share * rate * (interval / rate) ** max(error / share / values["rate_error"], 1)
    return Measured(float(rate), float(error / rate), interval, float(values["families"][-1]) - 1)


def consequences(rates: Array, among: Array) -> Array:
    """Compute the passage times, with one more row for the populations of the states that are marked `among`."""
    times = markov.passage_times(rates)
    return np.vstack([times, markov.populations(rates, times, among)])


class Matrix:
    """What the runs of a rate matrix have measured so far."""

    def __init__(self, manifest: MatrixManifest, runs: dict[str, Values]) -> None:
        """`runs` has the values of those that have begun, by name."""
        self.manifest, self.values, size = manifest, runs, len(manifest.states)
        self.first = {run.source: run for run in manifest.exits if run.is_first}
        with_rates = (run for run in manifest.exits if run.target is not None and self.has_rate(run))
        self.runs = sorted(with_rates, key=lambda run: (run.source, run.target))  # as `np.nonzero` orders the rates
        self.measured = [_measured(run, runs[run.name], manifest.states) for run in self.runs]
        self.rates, self.reached = np.zeros((size, size)), np.isin(np.arange(size), list(self.first))
        for run, measured in zip(self.runs, self.measured, strict=True):
            self.rates[run.source, run.target] = measured.rate
        self.spreads = np.array([each.spread for each in self.measured])
        self.steps = sum(int(values["steps"]) for values in runs.values())
        self.steps += sum(run.lost_steps for run in manifest.exits) + sum(each.steps for each in manifest.entries)

    def has_rate(self, run: ExitRun) -> bool:
        return not run.failure and run.name in self.values and bool(self.values[run.name]["rate"] > 0)

    def derivatives(self) -> Array:
        """Compute how the logarithms of the `consequences` change with that of each rate."""
        return markov.log_derivatives(partial(consequences, among=self.reached), self.rates)

    def bound(self, source: int, target: int) -> float:
        """Bound a rate that has no run of its own, by the arrivals that the state's first run had."""
        first = self.first.get(source)
        if first and first.failure == "state_absorbing":
            return 0.0
        if first and self.has_rate(first):
            values = self.values[first.name]
            share, _ = arrivals_in(values, self.manifest.states[target])
            families = values["families"][-1]
            most = (np.sqrt(share * families) + np.sqrt(_NONE_SEEN)) ** 2 / families
            return float(min(most, 1.0) * values["rate_interval"][1])
        watched = [each for each in self.manifest.entries if each.state == source]
        if not watched or np.any(watched[0].exits):
            return np.inf
        return _NONE_SEEN / sum(watched[0].time)


def _rate_variables(matrix: Matrix) -> dict[str, Array]:
    size = len(matrix.rates)
    rate, error, interval = np.full((size, size), np.nan), np.full((size, size), np.nan), np.zeros((size, size, 2))
    for source, target in np.ndindex(size, size):
        interval[source, target] = np.nan if source == target else (0.0, matrix.bound(source, target))
    for run, each in zip(matrix.runs, matrix.measured, strict=True):
        at = run.source, run.target
        rate[at], error[at], interval[at] = each.rate, each.rate * each.spread, each.interval
    return {"rate": rate, "rate_error": error, "rate_interval": interval}


def _consequences_with_errors(matrix: Matrix) -> tuple[Array, Array, Array, Array]:
    """Compute the passage times and populations, with their errors, intervals and relative errors."""
    value, slopes = consequences(matrix.rates, matrix.reached), matrix.derivatives()
    value[:-1][~matrix.reached] = np.nan
    if not matrix.manifest.complete:
        # A rate that is still to come would change them all.
        value[(value == np.inf) | (value == 0)] = np.nan
    np.fill_diagonal(value, 0.0)
    freedom = np.array([each.freedom for each in matrix.measured])
    with np.errstate(all="ignore"):
        variances = np.where(abs(slopes) > 0, slopes * matrix.spreads, 0.0) ** 2
        spread = np.sqrt(variances.sum(axis=-1))
        # Each rate's own interval may be wider than its error says. Welch's rule joins their degrees of freedom.
        widest = np.array([abs(np.log(each.interval / each.rate)).max() for each in matrix.measured])
        widening = np.fmax(widest / stdtrit(freedom, 0.975) / matrix.spreads, 1.0)
        joint = np.nan_to_num(spread**4 / (variances**2 / freedom).sum(axis=-1), nan=1.0, posinf=1.0)
        reach = stdtrit(joint, 0.975) * np.sqrt((variances * widening**2).sum(axis=-1))
        interval = value[..., None] * np.exp(reach[..., None] * [-1, 1])
        error = np.where(np.isfinite(value), value * spread, np.nan)
    interval[-1] = np.minimum(interval[-1], 1.0)
    return value, error, interval, spread


def _own_warnings(matrix: Matrix) -> Iterator[Notice]:
    """Pass on the warnings of the runs that give a rate."""
    states = matrix.manifest.states
    for run in matrix.runs:
        assert run.target is not None
        for each in matrix.values[run.name]["warnings"]:
            if each.code not in _SAID_FOR_ALL | _NO_CONCERN:
                text = each.text.removesuffix(HOW_TO_APPLY.get(each.kind.applies, "")).strip()
                yield Notice(each.code, f"From {states[run.source]} to {states[run.target]}: {text}")


def _missing_rates(matrix: Matrix) -> Iterator[Notice]:
    """Warn of the states that were never reached or never left, and of the exits that have no rate."""
    states, unseen = matrix.manifest.states, []
    for run in matrix.manifest.exits:
        source, target = states[run.source], "some other state" if run.target is None else repr(states[run.target])
        if run.failure == "exit_unseen":
            unseen.append(f"from {source!r} to {target}")
        elif run.failure:
            yield notice(run.failure, source=source, target=target)
    if unseen:
        yield notice("exit_unseen", exits=", or ".join(unseen))
    if matrix.manifest.complete:
        for state in np.flatnonzero(~matrix.reached):
            yield notice("state_unreached", state=states[state])


def _memories(matrix: Matrix, error: float) -> Iterator[Notice]:
    """Warn of the states that remember how they were entered, by enough to matter beside this relative error."""
    states = matrix.manifest.states
    for found in matrix.manifest.entries:
        state, rates = states[found.state], matrix.rates[found.state]
        if found.remembering:
            yield notice("state_remembers", state=state, feature=found.remembering)
        for source, exits, time in zip(found.sources, found.exits, found.time, strict=True):
            for target in np.flatnonzero(exits):
                expected = rates[target] * time
                excess = (exits[target] - expected) / found.walkers
                matters = excess > error / 2 * rates[target] / (rates.sum() or 1.0)
                if matters and pdtrc(exits[target] - 1, expected * (1 + 2 * error)) < _BY_CHANCE:
                    yield notice(
                        "state_passed_through", share=excess, source=states[source], state=state, target=states[target]
                    )


def _shortfall(matrix: Matrix, worst: float) -> Iterator[Notice]:
    manifest = matrix.manifest
    error, budget = manifest.settings["error"], manifest.settings["budget"]
    if not manifest.complete:
        yield notice("incomplete", progress=f"it has {len(matrix.runs)} rates so far, and may lack others")
    elif budget and error and not worst <= error:
        yield notice("budget_spent", error=f"{worst:.2g}", target=error)


class Route(NamedTuple):
    states: list[str]
    share: float  # of the passages between its ends
    error: float


def routes_in(result: xr.Dataset, source: int, target: int) -> Iterator[Route]:
    """Yield the main routes from one state of a result to another."""
    rates = np.nan_to_num(result.rate.values)
    spreads, left = (result.rate_error.values / result.rate.values)[rates > 0], 1.0
    for route in itertools.islice(markov.main_routes(rates, source, target), _MOST_ROUTES):
        share = partial(markov.route_share, route=route)
        value, spread = float(share(rates)), float(np.linalg.norm(markov.log_derivatives(share, rates) * spreads))
        yield Route(result.state.values[list(route)].tolist(), value, value * spread if spread > 1e-9 else 0.0)
        if (left := left - value) < _MINOR_ROUTES:
            return


def matrix_result(manifest: MatrixManifest, runs: dict[str, Values]) -> xr.Dataset:
    """Make the Dataset of a rate matrix, from the values of those of its runs that have begun."""
    matrix, pair = Matrix(manifest, runs), ("source", "target")
    value, error, interval, spread = _consequences_with_errors(matrix)
    rates, names = _rate_variables(matrix), np.full(matrix.rates.shape, "", dtype=object)
    for run in matrix.runs:
        names[run.source, run.target] = run.name
    variables = {
        "rate": (
            pair,
            rates["rate"],
            "Direct arrivals in the target, per unit of time that the source is the last state visited",
        ),
        "rate_error": (pair, rates["rate_error"], "Its standard error"),
        "rate_interval": ((*pair, "bound"), rates["rate_interval"], "Its 95% interval, or 0 and a bound if unseen"),
        "passage_time": (pair, value[:-1], "The mean first-passage time, by any route"),
        "passage_time_error": (pair, error[:-1], "Its standard error"),
        "passage_time_interval": ((*pair, "bound"), interval[:-1], "Its 95% interval"),
        "population": ("state", value[-1], "The long-run share of the time during which it was the last visited"),
        "population_error": ("state", error[-1], "Its standard error"),
        "population_interval": (("state", "bound"), interval[-1], "Its 95% interval"),
        "run_name": (pair, names, "The folder in `runs` of the run that measured the rate"),
        "steps": ((), matrix.steps, "All steps of the dynamics"),
    }
    worst = float(spread.max())
    warnings = [*_shortfall(matrix, worst), *_missing_rates(matrix), *_own_warnings(matrix)]
    warnings += _memories(matrix, min(manifest.settings["error"] or worst, worst or 1.0))
    reliable = manifest.complete and not any(each.is_doubt for each in warnings)
    labels = np.array(manifest.states, dtype=object)
    attributes = {"reliable": reliable, "seed": manifest.seed, "complete": manifest.complete}
    coordinates = {"source": labels, "target": labels, "state": labels, "bound": BOUNDS}
    return xr.Dataset(described(variables), coordinates, attributes | warning_attributes(warnings))
