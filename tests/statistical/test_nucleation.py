"""The critical size and the barrier of a cluster that gains and loses single atoms, against the exact ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtri

import farm
from farm.records import Calibration
from farm.results.nucleation import crowding, rates_in_box

B, SITES = 110, 500


def cluster():
    reactions = {"-> X": 5, "X ->": {"propensity": "5 * exp(3.4 / max(X, 1)**(1/3) - 0.95) * (X > 0)"}}
    return farm.Reactions(reactions, start={"X": 0}, order="X")


def exact():
    """The size at which the committor is a half, and −ln of the equilibrium chance there for each site."""
    energy = np.append(0, np.cumsum(3.4 / np.arange(1, B) ** (1 / 3) - 0.95))
    committor = np.append(0, np.cumsum(np.exp(energy[2:]))) / np.exp(energy[2:]).sum()  # from size 2 on
    size = np.interp(0, ndtri(committor[1:-1]), np.arange(3, B))
    return size, np.interp(size, np.arange(B), energy) + np.log(np.exp(-energy[: int(size)]).sum() * SITES)


@pytest.mark.long
def test_placed_interfaces_bracket_the_critical_size_and_give_the_barrier(tmp_path):
    model, (size, barrier) = cluster(), exact()
    farm.run(model, interfaces={"from": 3, "to": B}, error=0.04, seed=1, out=tmp_path, step_cost="high", learn=False)
    found = farm.nucleation(tmp_path, model=model, sites=SITES, trials=5000)
    assert found.critical_size_bracket[0] < size < found.critical_size_bracket[1]
    assert abs(found.critical_size - size) < 3 * found.critical_size_error < 3
    assert abs(found.barrier - barrier) < 3 * found.barrier_error < 0.5
    with pytest.raises(farm.InputError, match="Give `sites`"):
        farm.nucleation(tmp_path, model=model)


@pytest.mark.long
def test_interfaces_that_are_far_apart_widen_the_error_of_the_critical_size(tmp_path):
    farm.run(model := cluster(), interfaces=[3, 5, 8, 12, 18, 26, 62, B], error=0.02, seed=1, out=tmp_path, learn=False)
    found = farm.nucleation(tmp_path, model=model, sites=SITES, trials=2000)
    assert abs(found.critical_size - exact()[0]) < 2 * found.critical_size_error


@pytest.mark.long
def test_a_run_that_cannot_give_a_critical_size_says_why(tmp_path):
    farm.run(model := cluster(), interfaces=[3, 5, 8, 12], points=2000, trials=10, seed=1, out=tmp_path / "near")
    with pytest.raises(farm.InputError, match="needs an interface just beyond it"):
        farm.nucleation(tmp_path / "near", model=model, sites=1)
    farm.run(model := farm.maier_stein(), interfaces=[-0.7, -0.3, 0.7], trials=10, seed=1, out=tmp_path / "well")
    with pytest.raises(farm.InputError, match="must be the size of a cluster"):
        farm.nucleation(tmp_path / "well", model=model, sites=1)


def test_rates_in_si_units_and_the_warning_of_a_small_box():
    """A box of (20 Å)³ in which a nucleus comes every 10⁶ fs."""
    box = Calibration(1, 1, 1.0, 1, 0.0, 0.0, volume=8000.0, area=400.0, atoms=300, metre=1e-10, second=1e-15)
    values = {"rate": 1e-6, "rate_error": 1e-7, "rate_interval": np.array([8e-7, 1.2e-6]), "p_b": 0.01}
    found = rates_in_box(values, box)
    assert found["rate_per_volume_si"] == pytest.approx(1e9 / 8e-27)
    assert found["rate_per_area_si_error"] == pytest.approx(1e8 / 4e-18)
    swinging = rates_in_box(values, replace(box, volume_error=10.0), {"0_0": [7000.0, 1.0], "0_1": [6000.0, 1.0]})
    assert (swinging["volume"], swinging["volume_error"], swinging["area"]) == pytest.approx((7000, 577.35, 400), 1e-4)
    values |= {"p_reach": np.array([1, 0.04, 0.0133, 0.01])}
    assert not list(crowding(values | {"given_order": np.array([5.0, 20, 36, 90])}, box))
    (warning,) = crowding(values | {"given_order": np.array([5.0, 30, 50, 90])}, box)
    assert "some 40 or more of the 300 atoms" in warning.text
