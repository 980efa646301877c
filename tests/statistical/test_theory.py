"""The formulas, against simulations of bare random numbers that share no code with them, and by their limits."""

import math
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats

from farm import InputError, theory

P = np.array([0.3, 0.45, 0.6, 0.8])
LANDSCAPE = np.array([0.05, 0.08, 0.06, 0.04])
LENGTHS = np.array([3.0, 7.0, 11.0, 20.0])
PAPER = {"choice": "random", "weighting": "metropolis"}
METHODS = ["ffs", "bg", "rb"]
with_and_without_landscape = pytest.mark.parametrize("landscape", [0 * LANDSCAPE, LANDSCAPE], ids=["flat", "rugged"])


def chances(rng, p, landscape, size):
    """Each point's own p, from the beta distribution with this mean and variance."""
    if not landscape:
        return np.full(size, p)
    total = p * (1 - p) / landscape - 1
    return rng.beta(p * total, (1 - p) * total, size)


def rounded(rng, k, size):
    return np.floor(k + rng.random(size)).astype(int)


def simulate_ffs(rng, p, k, landscape, points, choice, blocks):
    """Each block's P_B and cost per point."""
    estimates, costs = np.ones(blocks), np.zeros(blocks)
    for block in range(blocks):
        collection = points
        for stage in range(len(p)):
            fired = round(points * k[stage])
            place = rng.random(fired) if choice == "random" else (np.arange(fired) + rng.random()) / fired
            own = chances(rng, p[stage], landscape[stage], collection)[(place * collection).astype(int)]
            collection = np.count_nonzero(rng.random(fired) < own)
            estimates[block] *= collection / fired
            costs[block] += fired * LENGTHS[stage] / points
            if not collection:
                break
    return estimates, costs


def simulate_roots(rng, method, p, k, landscape, roots):
    """Each root's P_B and cost, by branched growth or with Rosenbluth weights."""
    root, weight, costs = np.arange(roots), np.ones(roots), np.zeros(roots)
    for stage in range(len(p)):
        fired = rounded(rng, k[stage], len(root))
        won = rng.binomial(fired, chances(rng, p[stage], landscape[stage], len(root)))
        costs += np.bincount(root, fired * LENGTHS[stage], roots)
        if method == "bg":
            root, weight = np.repeat(root, won), np.repeat(weight / k[stage], won)
        else:
            root, weight = root[won > 0], (weight * won / k[stage])[won > 0]
    return np.bincount(root, weight, roots), costs


def simulate_metropolis(rng, p, k, landscape, points, blocks):
    """Each block's P_B, and the acceptance of each stage. The blocks' chains run side by side."""
    held_weight, held, sums, counts = np.zeros((4, len(p), blocks))
    accepted = np.zeros(len(p))
    for _ in range(points):
        weight = np.ones(blocks)
        for stage in range(len(p)):
            won = rng.binomial(k, chances(rng, p[stage], landscape[stage], blocks))
            accept = rng.random(blocks) * held_weight[stage] < weight
            held_weight[stage, accept], held[stage, accept] = weight[accept], won[accept] / k
            sums[stage] += held[stage] * (weight > 0)
            counts[stage] += weight > 0
            accepted[stage] += accept.sum()
            weight = weight * won
    return (sums / counts).prod(axis=0), accepted / counts.sum(axis=1)


def assert_mean(samples, expected, precision, allowance=0.0):
    """Within four standard errors, which are small. `allowance` is for a formula known to be an approximation."""
    mean, error = samples.mean(), samples.std() / math.sqrt(len(samples))
    print(f"simulated/predicted = {mean / expected:.4f} ± {error / expected:.4f}")
    assert error <= precision * expected
    assert abs(mean - expected) <= 4 * error + (allowance + 1e-12) * expected


@with_and_without_landscape
@pytest.mark.parametrize("choice", ["even", "random"])
@pytest.mark.parametrize("k", [[4, 4, 4, 4], [2.5, 3.3, 0.7, 1.4]], ids=["whole", "fractional"])
def test_ffs(k, choice, landscape):
    estimates, costs = simulate_ffs(np.random.default_rng(1), P, k, landscape, 200, choice, 6000)
    variance = theory.variance("ffs", P, k, landscape, points=200, choice=choice)
    assert_mean(200 * (estimates / P.prod() - 1) ** 2, variance, 0.02)
    assert_mean(5 + costs, theory.cost("ffs", P, k, LENGTHS, 5, points=200), 1e-9)


def test_ffs_that_ends_early():
    k = [1, 1, 1, 1]
    estimates, costs = simulate_ffs(np.random.default_rng(1), P, k, 0 * P, 3, "random", 20_000)
    assert_mean(costs, theory.cost("ffs", P, k, LENGTHS, 0, points=3), 0.01)
    assert costs.mean() < 0.7 * theory.cost("ffs", P, k, LENGTHS, 0)
    # The paper divides each stage's variance by the chance of getting there; the first-order sum is all it claims.
    inflation = theory.stage_variances("ffs", P, k, points=3) / theory.stage_variances("ffs", P, k)
    for stage in range(1, 4):
        assert_mean((costs > LENGTHS[:stage].sum()).astype(float), 1 / inflation[stage], 0.01)
    assert_mean(estimates, P.prod(), 0.02)


@pytest.mark.long
@with_and_without_landscape
@pytest.mark.parametrize("method", ["bg", "rb"])
@pytest.mark.parametrize("k", [[3, 3, 2, 1], [4.5, 2.3, 0.6, 1.5]], ids=["whole", "fractional"])
def test_trees_and_weighted_paths(k, method, landscape):
    estimates, costs = simulate_roots(np.random.default_rng(1), method, P, k, landscape, 2_000_000)
    assert_mean((estimates / P.prod() - 1) ** 2, theory.variance(method, P, k, landscape), 0.005)
    predicted = theory.cost(method, P, k, LENGTHS, 0)
    if method == "rb" and landscape.any():
        # All k trials from one point fail more often on a rugged landscape, which the paper's C leaves out.
        assert 0.75 * predicted < costs.mean() < predicted
    else:
        assert_mean(costs, predicted, 0.002)


@with_and_without_landscape
def test_metropolis_paths(landscape):
    """The formula takes the weights as lognormal and rejections as independent, and its θ ignores the landscape."""
    landscape = landscape / 4
    estimates, acceptance = simulate_metropolis(np.random.default_rng(1), P, 5, landscape, 300, 6000)
    variance = theory.variance("rb", P, 5, landscape, **PAPER)
    assert_mean(300 * (estimates / P.prod() - 1) ** 2, variance, 0.025, allowance=0.15)
    assert variance > 1.1 * theory.variance("rb", P, 5, landscape)
    assert acceptance == pytest.approx(theory.acceptance(P, 5), abs=0.05)


@pytest.mark.parametrize("k", [2, 5, 2.5])
def test_sigma_adds_the_relative_variances_of_the_success_counts_of_surviving_paths(k):
    rng = np.random.default_rng(1)
    for p, term in zip(P, np.diff(theory.sigma([*P, 1], k) ** 2), strict=True):
        won = rng.binomial(rounded(rng, k, 500_000), p)
        won = won[won > 0]
        assert_mean((won / won.mean() - 1) ** 2, term, 0.005)


def test_acceptance_is_that_of_lognormal_weights():
    """The held weight is drawn in proportion to itself, so the logarithm of new over held has mean −σ²."""
    for spread, acceptance in zip(theory.sigma(P, 4)[1:], theory.acceptance(P, 4)[1:], strict=True):
        ratio = stats.norm(-(spread**2), math.sqrt(2) * spread)
        assert acceptance == pytest.approx(ratio.expect(np.exp, ub=0) + ratio.sf(0), rel=1e-7)
    assert theory.acceptance(P, 1).tolist() == [1, 1, 1, 1]
    assert theory.acceptance(P, 1, printed=True) == pytest.approx([1, 0.943, 0.943, 0.943], abs=1e-3)


@pytest.mark.parametrize("options", [PAPER, {}], ids=["paper", "default"])
def test_the_limit_of_many_trials(options):
    ffs, bg, rb = theory.variance(np.array(METHODS), P, 1e13, LANDSCAPE, **options)
    assert [ffs, bg] == pytest.approx([LANDSCAPE[0] / P[0] ** 2] * 2)
    assert rb == pytest.approx((LANDSCAPE / P**2).sum() if options else (1 + LANDSCAPE / P**2).prod() - 1, rel=1e-5)
    assert theory.variance(np.array(METHODS), P, 1e13, **options).max() < 1e-12


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("p", [0.2, 1e-30])
def test_one_stage_is_binomial(method, p):
    trials = stats.binom(6, p)
    assert theory.variance(method, p, 6, points=10, **PAPER) == pytest.approx(trials.var() / trials.mean() ** 2)
    assert theory.cost(method, p, 6, 7, 100, points=10) == 142


@pytest.mark.parametrize("method", ["bg", "rb"])
def test_one_trial_per_point_is_brute_force(method):
    p = np.full(100, 10**-0.3)
    assert theory.variance(method, p, 1, p * (1 - p) / 2) == pytest.approx(1e30, rel=1e-12)


@pytest.mark.parametrize("stages", [1, 2, 3, 100])
def test_accuracy_at_a_probability_of_ten_to_the_minus_thirty(stages):
    """Against the distribution of the success count in exact fractions, where 1 − (1 − p)^k cannot cancel."""
    p, k = 10 ** (-30 / stages), 3
    chance = [math.comb(k, s) * Fraction(p) ** s * (1 - Fraction(p)) ** (k - s) for s in range(k + 1)]
    alive, mean, square = (sum(chance[s] * s**power for s in range(1, k + 1)) for power in range(3))
    every = np.full(stages, p)
    assert theory.stage_costs("rb", every, k, 1)[-1] == pytest.approx(float(k * alive ** (stages - 1)), 1e-12, 0)
    assert theory.stage_costs("ffs", every, 1, 1, points=k)[-1] == pytest.approx(float(alive ** (stages - 1)), 1e-12, 0)
    assert theory.variance("rb", every, k) == pytest.approx(float((square / mean**2) ** stages - 1), 1e-12)
    assert theory.sigma([p, p], k)[1] ** 2 == pytest.approx(float(square * alive / mean**2 - 1), 1e-7, 0)
    for options in (PAPER, {}):
        found = theory.efficiency(np.array(METHODS), every, k, 1, 1, p**2 / 10, points=1000, **options)
        assert np.all((found > 0) & (found < 1))


@pytest.mark.parametrize("drift", [-3.0, 0.0, 1e-9, 0.01, 0.5])
def test_capture_times_solve_the_backward_equation(drift):
    """The chance h of ending at the far side obeys D h'' + v h' = 0, and its product with the mean time, ... = −h."""
    length, diffusion, x = 2.0, 0.4, np.linspace(0, 2.0, 200)

    def slopes(_, y):
        return np.array([y[1], -drift * y[1] / diffusion, y[3], -(drift * y[3] + y[0]) / diffusion])

    for side in (0, 1):

        def ends(left, right, side=side):
            return np.array([left[0] - (1 - side), right[0] - side, left[2], right[2]])

        chance, _, product, _ = integrate.solve_bvp(slopes, ends, x, np.zeros((4, 200)), tol=1e-7).sol([0.9, 1.6])
        assert theory.capture_times([0.9, 1.6], length, drift, diffusion)[side] == pytest.approx(product / chance, 1e-5)


def test_a_strong_drift_gives_the_linear_trial_cost():
    back, onward = theory.capture_times(0.3, 0.5, -2.0, 1e-6)
    linear = theory.trial_cost(0.25, [0.3, 0.5], 1 / 2.0, basin=0)
    assert theory.measured_trial_cost(0.25, onward, back) == pytest.approx(linear)
    assert theory.trial_cost(0.25, [-0.3, -0.5], 1 / 2.0, basin=0) == pytest.approx(linear)


def test_dimensions_broadcast_by_name():
    methods, k = xr.DataArray(METHODS, coords={"scheme": METHODS}), xr.DataArray([2, 5.5], coords={"k": [2, 5.5]})
    p = xr.DataArray(np.array([P, [*P[:2], np.nan, np.nan]]).T, coords={"stage": range(4), "n": [4, 2]})
    point_cost = xr.DataArray([1, 10, 100, 1000], dims="r")
    each = theory.trial_cost(p, xr.DataArray(np.arange(5), dims="interface"), 2)
    found = theory.efficiency(methods, p, k, each, point_cost, LANDSCAPE, points=point_cost + 5)
    assert found.sizes == {"scheme": 3, "k": 2, "n": 2, "r": 4}
    for method in METHODS:
        for n in (2, 4):
            each = theory.trial_cost(P[:n], np.arange(n + 1), 2)
            alone = theory.efficiency(method, P[:n], 5.5, each, 10, LANDSCAPE[:n], points=15)
            assert found.sel(scheme=method, k=5.5, n=n, r=1) == pytest.approx(alone)
    assert theory.acceptance(p, k).sizes == {"k": 2, "n": 2, "stage": 4}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_a_dead_or_unknown_problem(method):
    assert theory.variance(method, [0.5, 0, np.nan], 2) == np.inf
    assert theory.efficiency(method, [0.5, 0, np.nan], 2, 1, 1) == 0
    assert np.isnan(theory.variance(method, [np.nan, np.nan], 2))
    assert np.isnan(theory.cost(method, [0.5, np.nan, 0.5], 2, 1, 1))
    assert theory.variance(method, [1, 1], 2, **PAPER) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("bf", P, 2), "method"),
        (("bg", [1.5], 2), "from 0 to 1"),
        (("bg", P, 0), "positive"),
        (("bg", P, [1, 2]), "each"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        theory.variance(*arguments)


def test_plain_arrays_need_no_xarray():
    code = "import sys, farm; farm.theory.variance('bg', [0.5], 2); sys.exit('xarray' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
