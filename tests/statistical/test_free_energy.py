"""The free energy from one run, and two runs whose order parameters differ."""

import numpy as np
import pytest

import farm

pytestmark = pytest.mark.long
EDGES = np.arange(-1.05, 0.8, 0.1)


def well(start=-1.0, **keys):
    return farm.SDE(lambda s: (s[0] - s[0] ** 3,), noise=0.05**0.5, dt=0.01, start=[start], **keys)


def test_a_forward_run_gives_the_barrier_and_nothing_that_it_cannot_know(tmp_path):
    farm.run(model := well(order="x"), interfaces={"from": -0.8, "to": 0.8}, error=0.03, seed=1, out=tmp_path)
    profile = farm.stationary(tmp_path, model=model, bins=EDGES)
    fine = np.linspace(EDGES[:-1], EDGES[1:], 201)
    exact = -np.log(np.exp(-40 * (fine**4 / 4 - fine**2 / 2)).mean(axis=0))
    misses = (profile.free_energy - profile.free_energy[0]).values - (exact - exact[0])
    assert abs(misses[10]) < 0.2  # at the top
    assert np.isfinite(misses[:14]).all()
    assert np.nanmax(abs(misses) / (0.05 + 3.5 * profile.free_energy_error.values)) < 1  # Euler's step adds a little
    assert np.isnan(misses[-1])
    assert profile.warning_codes == ["free_energy_unknown"]


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (farm.maier_stein(), "only with detailed balance"),
        (farm.Langevin(lambda x: x[0] - x[0] ** 3, friction=0.5, kT=0.04, dt=0.1, start=-1, order="x"), "inertia"),
    ],
)
def test_it_is_not_corrected_where_that_would_be_wrong(model, reason, tmp_path):
    farm.run(model, interfaces={"from": -0.7, "to": 0.7}, error=0.1, learn=False, seed=1, out=tmp_path)
    profile = farm.stationary(tmp_path, model=model, bins=EDGES[:-1], trials=2000)
    assert np.isfinite(profile.free_energy[:3]).all()
    assert np.isnan(profile.free_energy[10:]).all()
    assert reason in profile.warnings[0]


@pytest.mark.parametrize("orders", [(None, None), ("x", "-x")])
def test_two_runs_are_binned_by_one_coordinate(orders, tmp_path):
    left, right = "x < -0.9", "x > 0.9"
    there, back = well(in_a=left, in_b=right, order=orders[0]), well(1.0, in_a=right, in_b=left, order=orders[1])
    for seed, model in enumerate([there, back]):
        farm.run(model, error=0.1, seed=seed, out=tmp_path / str(seed))
    keys = {"model": there, "reverse_model": back, "trials": 300, "bins": [-2, -0.5, 0.5, 2]}
    profile = farm.stationary(tmp_path / "0", tmp_path / "1", **keys)
    assert abs(profile.density[0] - 1 / 3) < 3.5 * profile.density_error[0] < 0.1
