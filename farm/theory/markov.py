"""Passage times, populations and routes among states, from their rates.

`rates[i, j]` is the rate from i to j, with 0 on the diagonal. Rates span many orders, so nothing here subtracts.
"""

import heapq
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from farm.arrays import Array

_NUDGE = 1e-5  # of the logarithm of a rate, for a derivative
_MOST_BRANCHES = 2000  # that are followed in search of the main routes


def _solved(rates: Array, free: Sequence[int], gain: float, values: Array) -> Array:
    """Solve Σ_j k_ij (x_j − x_i) + gain = 0 for the `free` states, given the others' `values`.

    The states are eliminated one by one, as by Grassmann, Taksar and Heyman.
    """
    rates, gains, values = np.array(rates), np.full(len(rates), gain), np.array(values, float)
    left, eliminated = np.ones(len(rates), bool), []
    for number, state in enumerate(free):
        left[state] = False
        rates[state, ~left] = 0.0
        if not (total := rates[state].sum()):
            # Nothing leads on from here, so it stays as an end.
            left[state], values[state] = True, np.inf if gain else 0.0
            continue
        rates[state], gains[state] = rates[state] / total, gains[state] / total
        later = list(free[number + 1 :])
        gains[later] += rates[later, state] * gains[state]
        rates[later] += np.outer(rates[later, state], rates[state])
        eliminated.append(state)
    for state in reversed(eliminated):
        ways = rates[state] > 0
        values[state] = gains[state] + rates[state, ways] @ values[ways]
    return values


def passage_times(rates: Array) -> Array:
    """Compute the mean first-passage times as (source, target). They are infinite where arrival is not certain."""
    states = range(len(rates))
    columns = (_solved(rates, [each for each in states if each != end], 1.0, np.zeros(len(rates))) for end in states)
    return np.column_stack(list(columns))


def populations(rates: Array, times: Array, among: Array) -> Array:
    """Compute the long-run share of each of the states that are marked `among`, from the passage `times` back to it.

    All are NaN if that depends on the start, as with two absorbing states.
    """
    shares = among / (1 + (rates * np.where(rates > 0, times.T, 0.0)).sum(axis=1))
    return np.where(among & (shares.sum() < 1.5), shares, np.nan)


def log_derivatives(function: Callable[[Array], Array], rates: Array) -> Array:
    """Compute ∂ ln f/∂ ln k, with a last axis along the rates that are not 0. It is 0 where f is 0 or not finite."""
    plain, columns = function(rates), []
    for place in zip(*np.nonzero(rates), strict=True):
        nudged = np.array(rates)
        nudged[place] *= np.exp(_NUDGE)
        with np.errstate(all="ignore"):
            columns.append(np.nan_to_num(np.log(function(nudged) / plain) / _NUDGE, posinf=0.0, neginf=0.0))
    return np.stack(columns, axis=-1) if columns else np.zeros((*plain.shape, 0))


def _next_steps(rates: Array, route: Sequence[int], target: int) -> Array:
    """Compute the chance of each next state of a route to `target` that never comes back to one of its own."""
    free = [each for each in range(len(rates)) if each != target and each not in route]
    weights = rates[route[-1]] * _solved(rates, free, 0.0, np.arange(len(rates)) == target)
    return np.asarray(weights / (weights.sum() or 1.0))


def route_share(rates: Array, route: Sequence[int]) -> Array:
    """Compute the share of the passages between a route's ends that take it, once their loops are erased."""
    chances = [_next_steps(rates, route[:at], route[-1])[route[at]] for at in range(1, len(route))]
    return np.asarray(np.prod(chances))


def main_routes(rates: Array, source: int, target: int) -> Iterator[tuple[int, ...]]:
    """Yield the routes from one state to another, the likeliest first."""
    open_routes: list[tuple[float, tuple[int, ...]]] = [(-1.0, (source,))]
    for _ in range(_MOST_BRANCHES):
        if not open_routes:
            return
        share, route = heapq.heappop(open_routes)
        if route[-1] == target:
            yield route
            continue
        for state, chance in enumerate(_next_steps(rates, route, target)):
            if chance:
                heapq.heappush(open_routes, (share * chance, (*route, state)))
