"""Every method against exact values, by z-score."""

import functools

import numpy as np
import pytest
from exact import quadrature
from marks import mainly_ffs
from reference import DOUBLE_WELL, MAIER_STEIN, QUIET_MAIER_STEIN, assert_matches, z_score

import farm
from farm.results import pooling

METHODS = {
    "ffs": {"method": "ffs"},
    "ffs_random": {"method": "ffs", "choice": "random"},
    "bg": {"method": "bg"},
    "rb": {"method": "rb"},
    "rb_metropolis": {"method": "rb", "weighting": "metropolis"},
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
maier_stein = functools.partial(farm.run, farm.maier_stein(), interfaces=MAIER_STEIN["interfaces"], seed=1)


def assert_all_match(result, exact, precision=0.01):
    for name in ("rate", "flux", "p_b", "p"):
        assert_matches(result, name, exact[name], precision)


@functools.cache
def double_well_exact():
    return quadrature.double_well(DOUBLE_WELL["interfaces"]).exact()


def test_the_quadrature_reproduces_the_reference_values():
    for name in ("flux", "p_b", "rate"):
        assert double_well_exact()[name] == pytest.approx(DOUBLE_WELL[name], rel=2e-5)


@each_method
def test_maier_stein(method):
    result = maier_stein(points=500_000, trials=[8, 4, 3, 2, 2, 1, 1], **method)
    assert_all_match(result, MAIER_STEIN)
    assert result.warnings == []


@pytest.mark.long
def test_maier_stein_to_two_parts_in_a_thousand():
    assert_all_match(maier_stein(points=2_500_000, trials=[6, 2, 1.5, 1, 0.5, 0.3, 0.2]), MAIER_STEIN, 0.002)


@pytest.mark.long
def test_quiet_maier_stein():
    result = farm.run(
        farm.maier_stein(epsilon=0.05), interfaces=MAIER_STEIN["interfaces"], points=200_000, trials=6, seed=1
    )
    for name in ("rate", "flux", "p_b"):
        assert_matches(result, name, QUIET_MAIER_STEIN[name], 0.01)


@pytest.mark.long
@each_method
def test_double_well(method):
    trials = [12, 4, 2, 1, 0.5, 0.2, 0.1, 0.1] if method["method"] == "ffs" else [40, 30, 10, 4, 2, 1, 1, 1]
    result = farm.run(
        farm.double_well(), interfaces=DOUBLE_WELL["interfaces"], points=600_000, trials=trials, seed=1, **method
    )
    assert_all_match(result, double_well_exact())


@pytest.mark.long
def test_brute_force():
    assert_all_match(maier_stein(method="brute_force", points=3_000_000), MAIER_STEIN)


@pytest.mark.long
def test_many_tiny_blocks_expose_no_bias_in_the_basin_run():
    result = maier_stein(points=100, trials=3, blocks=2000)
    assert_all_match(result, MAIER_STEIN)
    assert result.sizes["block"] == 2000


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "points", "trials"), [("ffs", 200_000, 1), ("bg", 1_000_000, 1.07), ("rb", 200_000, 4)]
)
def test_stages_closer_than_one_step(method, points, trials):
    result = maier_stein(interfaces={"from": -0.7, "to": 0.7, "count": 81}, method=method, points=points, trials=trials)
    assert np.diff(result.interfaces).max() < (0.1 * 0.02) ** 0.5
    for name in ("rate", "flux", "p_b"):
        assert_matches(result, name, MAIER_STEIN[name], 0.01 if method == "ffs" else 0.03)


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", "rb", "brute_force"])
def test_decreasing_interfaces(method):
    def drift(state):
        x, y = state
        return x - x**3 - 6.67 * x * y**2, -2 * y * (1 + x**2)

    mirrored = farm.SDE(drift, noise=0.1**0.5, dt=0.02, start=(1, 0), order=lambda state: state[0])
    interfaces, points = [-x for x in MAIER_STEIN["interfaces"]], 3_000_000 if method == "brute_force" else 400_000
    result = farm.run(
        mirrored, method=method, interfaces=interfaces, points=points, trials=[8, 4, 3, 2, 2, 1, 1], seed=2
    )
    assert_all_match(result, MAIER_STEIN)


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_a_basin_edge_apart_from_the_first_interface_counts_a_recrossing_once(method):
    interfaces = [-0.7, -0.4, -0.1, 0.3, 0.8]
    exact = quadrature.double_well(interfaces, epsilon=0.1, basin=-0.9).exact()
    assert exact["flux"] < quadrature.double_well(interfaces, epsilon=0.1).exact()["flux"] / 3
    settings = {"interfaces": interfaces, "basin": -0.9, "points": 100_000, "trials": [8, 5, 2, 1], "seed": 1}
    assert_all_match(farm.run(farm.double_well(epsilon=0.1), method=method, **settings), exact, 0.015)


@pytest.mark.long
def test_noise_that_depends_on_the_state():
    def spread(x):
        return 0.3 + 0.05 * np.sin(3 * x)

    interfaces = [-0.8, -0.5, -0.2, 0.2, 0.8]
    exact = quadrature.Chain(lambda x: x - x**3, spread, 0.01, -1.0, interfaces, -2.2).exact()
    model = farm.SDE(lambda s: s[0] - s[0] ** 3, noise=lambda s: spread(s[0]), dt=0.01, start=-1, order=lambda s: s[0])
    assert_all_match(farm.run(model, interfaces=interfaces, points=400_000, trials=[10, 3, 1, 0.3], seed=1), exact)


def test_few_walkers_are_split_into_families_by_time():
    result = maier_stein(points=50_000, trials=3, walkers=2)
    assert result.families[0] > 20
    assert_matches(result, "rate", MAIER_STEIN["rate"], 0.02)


def test_a_stride_thins_the_crossings():
    result = maier_stein(points=20_000, trials=3, stride=10)
    assert result.crossings >= 200_000
    assert_matches(result, "rate", MAIER_STEIN["rate"], 0.02)


@pytest.mark.long
def test_a_slow_coordinate_that_lambda_hides_is_waited_for():
    """y starts at 1, decays over 5,000 steps and only scales the noise, so the rate is the plain double well's."""
    model = farm.SDE(
        lambda s: (s[0] - s[0] ** 3, -0.02 * s[1]),
        noise=lambda s: (0.1**0.5 * (1 + 0.05 * s[1]), 0.0),
        dt=0.01,
        start=(-1, 1),
        order=lambda s: s[0],
    )
    interfaces = [-0.8, -0.5, -0.2, 0.2, 0.8]
    result = farm.run(model, interfaces=interfaces, points=20_000, trials=[20, 8, 3, 1], seed=1)
    assert_matches(result, "rate", quadrature.double_well(interfaces, epsilon=0.1).exact()["rate"], 0.025)


@pytest.mark.long
@each_method
def test_the_interval_of_a_single_block_holds_95_percent(method):
    result = maier_stein(points=2000, trials=3, blocks=1000, **method)
    low, high = result.block_rate_interval.values.T
    held = np.mean((low <= MAIER_STEIN["rate"]) & (MAIER_STEIN["rate"] <= high))
    print(f"held in {held:.1%}")
    assert 0.92 <= held <= 0.98
    assert_matches(result, "rate", MAIER_STEIN["rate"], 0.004)


@pytest.mark.long
@mainly_ffs
def test_the_errors_of_a_few_pooled_blocks_are_as_large_as_the_scatter(method):
    results = [maier_stein(method=method, points=1000, trials=3, blocks=3, seed=seed) for seed in range(150)]
    for name in ("rate", "flux", "p_b", "p"):
        z = np.array([z_score(each[name], each[f"{name}_error"], MAIER_STEIN[name]) for each in results])
        # The mean of 150 squared z-scores is 1 ± 0.115.
        assert np.all(abs((z**2).mean(axis=0) - 1) < 4 * (2 / len(z)) ** 0.5), name


def test_two_families_that_tie_give_no_error_of_zero():
    def from_families(*arrivals):
        amounts = np.array([[10.0, 5.0, each] for each in arrivals])
        sums = {"total": amounts, "squares": amounts**2, "arrival_squares": amounts**2}
        sums |= {"with_time": amounts * amounts[:, :1], "undecided": 0 * amounts[:, :1]}
        sums["undecided_amount"] = sums["undecided"]
        return pooling.rate_and_interval({name: each.sum(axis=0) for name, each in sums.items()})[0]

    assert np.isnan(from_families(1, 1).error)
    assert from_families(1, 2).error > 0
    assert from_families(*[1] * 20).error == 0
