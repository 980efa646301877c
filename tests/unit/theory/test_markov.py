"""Passage times, populations and routes, against plain linear algebra, exact fractions and simulation."""

import collections

import numpy as np
import pytest

from farm.adaptation.allocation import affordable_variances, cheapest_variances
from farm.theory import markov

RATES = np.random.default_rng(1).lognormal(size=(5, 5)) * (1 - np.eye(5)) * (np.arange(25).reshape(5, 5) % 4 > 0)


def test_times_and_populations_are_those_of_the_generator():
    generator, times = RATES - np.diag(RATES.sum(axis=1)), markov.passage_times(RATES)
    assert generator @ times * (1 - np.eye(5)) == pytest.approx(np.eye(5) - 1)
    shares = markov.populations(RATES, times, np.ones(5, bool))
    assert (shares.sum(), *(shares @ generator)) == pytest.approx((1, 0, 0, 0, 0, 0))


def test_rates_may_differ_by_far_more_than_the_digits_of_a_float():
    times = markov.passage_times(np.array([[0, 1.0, 0], [1e30, 0, 1e-30], [0, 1, 0]]))
    assert times[0, 2] == pytest.approx(1e60)


def test_two_absorbing_states_leave_times_infinite_and_populations_open():
    rates = np.array([[0, 0, 0], [1.0, 0, 3.0], [0, 0, 0]])
    times = markov.passage_times(rates)
    assert np.isinf(times[~np.eye(3, dtype=bool)]).all()
    assert np.isnan(markov.populations(rates, times, np.ones(3, bool))).all()


def test_route_shares_are_those_of_simulated_passages_without_their_loops():
    rng, counts, total = np.random.default_rng(2), collections.Counter(), 4000
    steps = np.cumsum(RATES / RATES.sum(axis=1, keepdims=True), axis=1)
    for _ in range(total):
        route = [0]
        while route[-1] != 4:
            state = int(np.searchsorted(steps[route[-1]], rng.random()))
            route = route[: route.index(state) + 1] if state in route else [*route, state]
        counts[tuple(route)] += 1
    shares = {route: float(markov.route_share(RATES, route)) for route in markov.main_routes(RATES, 0, 4)}
    assert list(shares.values()) == sorted(shares.values(), reverse=True)
    assert sum(shares.values()) == pytest.approx(1)
    assert all(abs(counts[route] - total * share) < 4 * (total * share) ** 0.5 for route, share in shares.items())


def test_steps_go_where_they_lower_the_error():
    weights, prices, present = np.array([[1.0, 1, 1e-6], [1, 0, 0]]), np.array([1.0, 9, 5]), np.full(3, 0.06)
    # With one binding sum, each variance goes as the root of its price.
    assert cheapest_variances(weights, prices, present, 0.02) == pytest.approx([1e-4, 3e-4, 0.06], rel=0.01)
    assert prices @ (1 / affordable_variances(weights, prices, present, 0.02, 1e4) - 1 / present) == pytest.approx(
        0.99e4, rel=0.02
    )
