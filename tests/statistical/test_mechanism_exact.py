"""Path durations, densities, committors and stationary distributions against values that involve no sampling."""

import functools
import itertools

import numpy as np
import pytest
import xarray as xr
from exact import quadrature
from reference import DOUBLE_WELL, MAIER_STEIN, assert_matches, z_score

import farm
from farm.analysis.genealogy import Genealogy
from farm.store.store import Store

METHODS = ("ffs", "bg", "rb")
each_method = pytest.mark.parametrize("method", METHODS)
WELL = DOUBLE_WELL["interfaces"]


def assert_within_errors(value, error, exact, name):
    z = z_score(value, error, exact)
    print(f"{name}: largest |z| = {abs(z).max():.2f} of {z.size}")
    assert np.all(abs(z) < 4), z


@pytest.fixture(scope="module")
def well(tmp_path_factory):
    """The store of a double-well run. The late stages have fewer trials than points."""

    @functools.cache
    def run(method):
        out = tmp_path_factory.mktemp(method) / "run.zarr"
        trials = [12, 6, 4, 3, 1, 0.5, 0.2, 0.2] if method == "ffs" else [40, 30, 10, 4, 2, 1, 0.6, 1]
        points = 30_000 if method == "rb" else 10_000
        keys = {"interfaces": WELL, "points": points, "trials": trials, "blocks": 2, "method": method}
        farm.run(farm.double_well(), seed=1, out=out, **keys)
        return out

    return run


@pytest.fixture(scope="module")
def chain():
    return quadrature.double_well(WELL)


@pytest.mark.long
@each_method
def test_path_duration_on_maier_stein(method, tmp_path):
    keys = {"interfaces": MAIER_STEIN["interfaces"], "points": 30_000, "trials": [8, 4, 3, 2, 2, 1, 1], "blocks": 2}
    farm.run(farm.maier_stein(), method=method, seed=1, out=tmp_path, **keys)
    assert_matches(farm.paths(tmp_path), "path_duration", MAIER_STEIN["path_duration"], 0.01)


@pytest.mark.long
@each_method
def test_path_duration_on_the_double_well(method, well):
    assert_matches(farm.paths(well(method)), "path_duration", DOUBLE_WELL["path_duration"], 0.01)


@each_method
def test_the_weights_add_up_to_the_rate(method, well):
    genealogy, result = Genealogy(Store(well(method))), farm.open(well(method))
    weights = sum(lineages.layer(len(WELL) - 1).weight.sum() for _, _, lineages in genealogy.lineages())
    assert weights / genealogy.time == pytest.approx(float(result.rate), rel=1e-10)


@each_method
def test_the_density_of_paths(method, well, chain):
    """It is the time that trajectories from A spend at x, times the chance that they go on to B."""
    paths = farm.paths(well(method), model=farm.double_well(), trajectories=True, every=3, count=2000)
    found = farm.path_density(paths, bins=WELL)
    time = chain.occupation * chain.committor(WELL[-1]) / chain.exact()["rate"]
    exact = np.histogram(chain.x, WELL, weights=time)[0] / 0.2
    assert_matches(found, "density", exact, 0.06)
    squares = farm.path_average(paths, paths.frame_order**2, bins=WELL)
    assert_matches(squares, "average", np.histogram(chain.x, WELL, weights=time * chain.x**2)[0] / 0.2 / exact, 0.03)


def first_arrivals(chain, level):
    """Where trajectories from A first reach an interface."""
    between, leaving = ~chain.in_a & (chain.x < level), chain.occupation[chain.in_a] @ chain.step[chain.in_a]
    inner = chain.step[np.ix_(between, between)]
    landed = leaving + np.linalg.solve(np.eye(len(inner)) - inner.T, leaving[between]) @ chain.step[between]
    return landed * (chain.x >= level) / landed[chain.x >= level].sum()


@each_method
def test_committors_from_the_tree(method, well, chain):
    found, exact = farm.committors(well(method), count=20_000), chain.committor(WELL[-1])
    arrivals = np.array([first_arrivals(chain, level) for level in WELL[:-1]])
    assert_matches(found, "committor_mean", arrivals @ exact, 0.04)
    known = np.isfinite(found.committor_variance.values)
    assert known[:4].all() or method == "rb"
    if known.any():
        variance = arrivals @ exact**2 - (arrivals @ exact) ** 2
        assert_matches(found.isel(interface=known), "committor_variance", variance[known])

    # Point by point: the estimates are right among the lower half of an interface's points and among the upper.
    for level, upper in itertools.product(range(6), (False, True)):
        points = found.drop_dims("interface").isel(point=found.level.values == level).rename(point="path")
        x = points.state.values[:, 0]
        half = points.isel(path=(x > np.median(x)) == upper)
        true = np.interp(half.state.values[:, 0], chain.x, exact)
        assert_matches(farm.path_average(half, half.committor / true), "average", 1.0, 0.15)


def test_shooting(well, chain):
    x = np.array([-0.3, -0.15, 0.0, 0.1, 0.3])
    found = farm.shoot(well("ffs"), x, trials=20_000, model=farm.double_well())
    exact = chain.from_points(x) @ chain.committor(WELL[-1])
    assert_matches(found, "committor", exact, 0.05)
    assert float(found.committor_variance) == pytest.approx(exact.var(ddof=1), rel=0.03)
    ends = farm.shoot(well("ffs"), [-1.0, 1.0], trials=10, model=farm.double_well())
    assert ends.committor.values.tolist() == [0, 1]
    assert ends.committor_interval.values == pytest.approx(np.array([[0, 1 - 0.025**0.1], [0.025**0.1, 1]]))


@each_method
def test_the_distribution_from_one_run(method, well):
    edges = np.arange(-13, 9) / 10
    exact = quadrature.double_well(list(edges), basin=-0.8)
    found = farm.stationary(well(method), model=farm.double_well(), bins=edges)
    assert_matches(found, "density", np.histogram(exact.x, edges, weights=exact.occupation)[0] / 0.1, 0.15)


def tilted_well(start):
    def drift(state):
        return (state[0] - state[0] ** 3 + 0.015,)

    return farm.SDE(drift, noise=0.05**0.5, dt=0.01, start=start, order=lambda state: state[0])


@pytest.mark.long
def test_the_whole_profile_from_two_runs(tmp_path):
    """The tilt makes B three times as likely as A, so the two halves must be weighted by the rates."""
    keys = {"points": 20_000, "trials": [12, 6, 4, 2, 1, 0.5, 0.2, 0.2]}
    farm.run(tilted_well(-1), interfaces=WELL, basin=-0.9, seed=1, out=tmp_path / "there", **keys)
    farm.run(tilted_well(1), interfaces=WELL[::-1], seed=2, out=tmp_path / "back", **keys)
    edges = np.arange(-13, 14) / 10
    found = farm.stationary(
        tmp_path / "there", tmp_path / "back", bins=edges, model=tilted_well(-1), reverse_model=tilted_well(1)
    )
    exact = quadrature.Chain(lambda x: x - x**3 + 0.015, 0.05**0.5, 0.01, -1.0, [*edges, 1.8], -1.8)
    density = np.histogram(exact.x, edges, weights=exact.occupation)[0] / 0.1
    assert_matches(found, "density", density, 0.12)
    assert_matches(found, "population", exact.occupation[exact.x < 0].sum(), 0.05)
    assert_within_errors(found.free_energy, found.free_energy_error, -np.log(density), "free_energy")
    assert "edges of A" in found.warnings[0]


class Master:
    """A jump process on a few states, which restarts at the first when it reaches B."""

    def __init__(self, states, jumps, order, basin, edge):
        self.order = np.array([order(state) for state in states])
        self.in_a, self.in_b, place = self.order < basin, self.order >= edge, {s: i for i, s in enumerate(states)}
        self.rates = np.zeros((len(states), len(states)))
        for state in itertools.compress(states, ~self.in_b):
            for target, rate in jumps(state):
                if rate:
                    self.rates[place[state], place[target]] += rate
        self.rates -= np.diag(self.rates.sum(axis=1))
        time = np.zeros(len(states))
        time[~self.in_b] = np.linalg.solve(-self._among(~self.in_b).T, np.eye(len(states))[0, ~self.in_b])
        self.occupation = time / time.sum()

    def _among(self, chosen):
        return self.rates[np.ix_(chosen, chosen)]

    def path_duration(self):
        between = ~self.in_a & ~self.in_b
        committor = np.linalg.solve(-self._among(between), self.rates[between] @ self.in_b)
        return self.occupation[between] @ committor / (self.occupation @ self.rates @ self.in_b)


@pytest.mark.long
def test_the_rosenbluth_weights_matter_where_the_landscape_is_rugged(tmp_path):
    """A gene that is seldom on, and that λ does not see, makes paths both likelier and faster."""
    network = {"Off -> On": 0.01, "On -> Off": 0.5, "-> X": 10, "On -> On + X": 14, "X ->": 1}
    model = farm.Reactions(network, start={"X": 10, "Off": 1}, order={"X": 1})

    def jumps(state):
        x, on = state
        return ((x, 1 - on), 0.5 if on else 0.01), ((x + 1, on), 10 + 14 * on), ((x - 1, on), x)

    states = sorted(itertools.product(range(27), (0, 1)), key=lambda state: state != (10, 0))
    exact = Master(states, jumps, lambda state: state[0], 13, 26).path_duration()
    keys = {"interfaces": [13, 17, 20, 23, 26], "points": 400_000, "trials": 8}
    result = farm.run(model, method="rb", seed=1, out=tmp_path, **keys)
    assert (result.landscape_variance / result.p**2).max() > 0.3

    paths = farm.paths(tmp_path, count=10**6)
    assert_matches(paths, "path_duration", exact, 0.01)
    assert float(farm.path_average(paths, paths.duration).average) == pytest.approx(float(paths.path_duration))
    unweighted = farm.path_average(paths.assign(weight=xr.ones_like(paths.weight)), paths.duration)
    with pytest.raises(AssertionError, match="but the exact value is"):
        assert_matches(unweighted, "average", exact)


@each_method
def test_gillespie_steps_count_by_their_time_and_jumps_cost_none(method, tmp_path):
    model = farm.Reactions({"-> 3 X": 4, "X ->": 1}, start={"X": 12}, order={"X": 1})
    states = sorted(range(38), key=lambda x: x != 12)
    exact = Master(states, lambda x: ((x + 3, 4), (x - 1, x)), lambda x: x, 14, 35)
    keys = {"basin": 14, "interfaces": [18, 19, 20, 22, 25, 26, 30, 35], "trials": [1.2, 1.2, 2, 3, 1.5, 4, 6]}
    farm.run(model, points=20_000, method=method, seed=1, out=tmp_path, **keys)
    found = farm.stationary(tmp_path, model=model, bins=np.arange(2.5, 35))
    assert_matches(found, "density", exact.occupation[np.argsort(states)][3:35], 0.1)
    assert (np.diff(farm.stationary(tmp_path, model=model, trials=100).x_edge) == 1).all()


def crossings_of_minus_a_half(alpha, folder):
    model = farm.maier_stein(epsilon=0.02, alpha=alpha, mu=1.0)
    interfaces = [*(np.arange(-17, -6) / 20), -0.25, -0.1, 0.2, 0.8]
    farm.run(
        model, interfaces=interfaces, points=100_000, trials=[6] * 8 + [3, 2, 1, 0.5, 0.2, 0.1], seed=1, out=folder
    )
    paths = farm.paths(folder, count=5000)
    y = paths.state.isel(interface=interfaces.index(-0.5), coordinate=1)
    regions = xr.concat([y < -0.1, abs(y) < 0.05, y > 0.1, np.sign(y)], "region")
    found = farm.path_average(paths, regions)
    print(f"alpha = {alpha}: below, on and above the axis, and the imbalance: {found.average.values.round(3)}")
    print(f"errors: {found.average_error.values.round(3)}")
    return found.average.values, found.average_error.values


@pytest.mark.long
def test_maier_stein_paths_take_two_routes_out_of_equilibrium(tmp_path):
    (below, on_axis, above, imbalance), errors = crossings_of_minus_a_half(6.67, tmp_path)
    assert min(below, above) > 0.4
    assert on_axis < 0.05
    assert abs(imbalance) < 4 * errors[-1] < 0.2


@pytest.mark.long
def test_maier_stein_paths_keep_to_the_axis_in_equilibrium(tmp_path):
    (below, on_axis, above, imbalance), errors = crossings_of_minus_a_half(1.0, tmp_path)
    assert on_axis > 1.5 * max(below, above)
    assert abs(imbalance) < 4 * errors[-1] < 0.2


@pytest.mark.exhaustive
@each_method
def test_the_error_bars_are_as_large_as_the_scatter(method, tmp_path):
    """Few points and many trials, so that paths share their ancestors."""
    model, edges, runs = farm.maier_stein(), [-1.1, -0.9, -0.6, -0.4, 0.0, 0.4], 60
    keys = {"interfaces": MAIER_STEIN["interfaces"], "points": 400, "trials": [10, 6, 5, 4, 3, 2, 2], "method": method}
    values, errors = [], []
    for seed in range(runs):
        farm.run(model, seed=seed, out=tmp_path, overwrite=True, workers=1, **keys)
        paths, tree = farm.paths(tmp_path, count=300), farm.committors(tmp_path, count=1)
        found = [
            (paths, "path_duration"),
            (farm.path_average(paths, paths.state[:, 1, 1] ** 2), "average"),
            (tree.isel(interface=[0, 2]), "committor_mean"),
            (farm.stationary(tmp_path, model=model, bins=edges, trials=1000, workers=1), "density"),
        ]
        values.append(np.hstack([data[name].values for data, name in found]))
        errors.append(np.hstack([data[f"{name}_error"].values for data, name in found]))
    ratio = np.std(values, axis=0, ddof=1) / np.sqrt(np.mean(np.square(errors), axis=0))
    print("scatter over error:", ratio.round(2))
    assert_within_errors(np.log(ratio), (2 * runs) ** -0.5, 0.0, "its logarithm")
