"""The values in `reference.py`, remade without sampling; and the solvers against closed forms where it has none."""

import networks
import numpy as np
import probabilities
import pytest
from exact import master, sde
from reference import (
    BROWNIAN_DEADLINES,
    BURSTS_RATE,
    DOUBLE_WELL,
    DRIVEN_WELL,
    MAIER_STEIN,
    QUIET_MAIER_STEIN,
    SCHLOGL_RATE,
    SELF_ACTIVATION,
    TOGGLE_SWITCH,
    TWO_PRODUCTS,
)
from scipy import stats


def assert_close(found, expected, rel=2e-5):
    print(f"relative difference up to {np.max(abs(np.divide(found, expected) - 1)):.1e}")
    np.testing.assert_allclose(found, expected, rtol=rel, atol=0)


def assert_remade(found, reference, rel=2e-5):
    for name in reference.keys() - {"interfaces"}:
        assert_close(found[name], reference[name], 2e-4 if name == "landscape_variance" else rel)  # it has 4 digits


def well(x):
    return x - x**3


def maier_stein(x, y):
    return x - x**3 - 6.67 * x * y**2, -2 * y * (1 + x**2)


def driven(period):
    return lambda x, t: well(x) + 0.1 * np.sin(2 * np.pi * t / period)


def along_x(reactions, start, end):
    return master.Network(reactions, {"X": start}, lambda n: n["X"], lambda n: n["X"] >= end)


@pytest.mark.exhaustive
def test_maier_stein():
    interfaces = MAIER_STEIN["interfaces"]
    chain = sde.plane(maier_stein, 0.1**0.5, 0.02, (-1, 0), [-1.8, *interfaces], reach=0.9)
    found = chain.rates(-0.7) | chain.stages(interfaces) | {"path_duration": chain.path_duration(-0.7)}
    assert_remade(found, MAIER_STEIN)


@pytest.mark.exhaustive
def test_quiet_maier_stein():
    chain = sde.plane(maier_stein, 0.05**0.5, 0.02, (-1, 0), [-1.6, -0.7, 0.7], reach=0.75)
    assert_remade(chain.rates(-0.7) | {"path_duration": chain.path_duration(-0.7)}, QUIET_MAIER_STEIN)


def test_double_well():
    chain = sde.line(well, 0.05**0.5, 0.01, -1, [-1.7, -0.8, 0.8])
    assert_remade(chain.rates(-0.8) | {"path_duration": chain.path_duration(-0.8)}, DOUBLE_WELL)


def test_two_products():
    found = sde.race([well, lambda y: 1.3 * well(y)], 0.05**0.5, 0.02, -1, [-1.7, 0.8])
    share = TWO_PRODUCTS["first_share"]
    assert_close(found["rate"], TWO_PRODUCTS["rate"])
    assert_close(found["shares"][0], share)
    assert_close(sum(found["shares"]), 1, 1e-7)


def test_schlogl():
    reactions = [("X X", "X X X", 0.015), ("X X X", "X X", 1 / 60_000), ("", "X", 200), ("X", "", 3.5)]
    assert_close(along_x(reactions, 82, 500).rate, SCHLOGL_RATE)


def test_self_activation():
    for (h, k, end), rate in SELF_ACTIVATION.items():
        assert_close(networks.passage_rate(lambda n, h=h, k=k: 10 + 190 * n**h / (k**h + n**h), 10, end), rate)


def test_bursts():
    assert_close(along_x([("", "X X X", 4), ("X", "", 1)], 12, 50).rate, BURSTS_RATE)


@pytest.mark.exhaustive
def test_toggle_switch():
    one_gene = [("X X", "X2", 5), ("X2", "X X", 5), ("O X2", "OX2", 5), ("OX2", "O X2", 1)]
    one_gene += [("O", "O X", 1), ("OX2", "OX2 X", 1), ("X", "", 0.25)]
    reactions = [(a.replace("X", gene), b.replace("X", gene), k) for gene in "AB" for a, b, k in one_gene]

    def order(n):
        return n["A"] + 2 * n["A2"] + 2 * n["OA2"] - n["B"] - 2 * n["B2"] - 2 * n["OB2"]

    def allowed(n):
        likely = (n["A"] + n["B"] <= 18) & (n["A2"] + n["B2"] <= 42) & (n["A2"] * n["B2"] <= 150)
        return likely | ((n["A"] + n["A2"] == 0) & (n["B"] + 2 * n["B2"] <= 25))  # or on the way from the start

    first, *_, last = TOGGLE_SWITCH["interfaces"]
    network = master.Network(reactions, {"B": 25, "O": 1}, order, lambda n: order(n) >= last, allowed)
    assert_remade(network.rates(first), TOGGLE_SWITCH, 1e-4)  # the limits leave out a little


def test_brownian_deadlines():
    found = sde.arrived_by(lambda x, t: 0, 1, 0.01, 0, [-4, 6], list(BROWNIAN_DEADLINES))
    assert_close(found, list(BROWNIAN_DEADLINES.values()))


def test_driven_deadlines():
    deadlines = DRIVEN_WELL["deadlines"]
    found = sde.arrived_by(driven(20), 0.2, 0.05, -1, [-1.7, 0.8], list(deadlines))
    assert_close(found, list(deadlines.values()), 5e-5)


def test_driven_rate_and_its_phases():
    system = driven(20), 0.2, 0.05, -1, [-1.7, 0.8]
    rates = sde.rate_by_phase(*system, period=20, phases=4)
    assert_close(rates.mean(), DRIVEN_WELL["rate"], 5e-5)
    # Once the start is forgotten, the survivors arrive at the same rates.
    survivors = 1 - sde.arrived_by(*system, deadlines=[40, 45, 50, 55, 60])
    assert_close(rates, -np.diff(np.log(survivors)) / 5, 2e-4)
    assert_close(np.log(survivors[0] / survivors[-1]) / 20, DRIVEN_WELL["decay_rate"], 5e-5)


@pytest.mark.exhaustive
def test_slowly_driven_rate():
    rates = sde.rate_by_phase(driven(2000), 0.2, 0.01, -1, [-1.6, 0.8], period=2000, phases=1, hold=2000)
    assert rates[0] == pytest.approx(DRIVEN_WELL["slow_rate"], abs=0.005e-5)
    # Driving this slow gives the mean of the rates at fixed tilts.
    tilts = 0.1 * np.sin(2 * np.pi * np.arange(16) / 16)
    fixed = [sde.line(lambda x, tilt=tilt: well(x) + tilt, 0.2, 0.01, -1, [-1.6, 0.8]).rate for tilt in tilts]
    assert_close(rates[0], np.mean(fixed), 1e-3)


@pytest.mark.parametrize("deadline", [0.5, 10])
def test_births_arrive_after_a_gamma_time(deadline):
    assert_close(along_x([("", "X", 2)], 0, 20).arrived_by(deadline), stats.gamma.cdf(2 * deadline, 20), 1e-10)


def test_a_race_of_births_has_binomial_shares():
    def most(n):
        return np.maximum(n["X"], n["Y"])

    network = master.Network([("", "X", 3), ("", "Y", 2)], {"X": 0}, most, lambda n: most(n) >= 5)
    assert_close(network.share(network.counts["X"] >= 5), stats.binom.sf(4, 9, 0.6), 1e-10)


@pytest.mark.exhaustive
def test_yeast_polarization():
    reactions = [("", "R", 0.0038), ("R", "", 4e-4), ("R", "L", 0.084), ("L", "R", 0.01), ("", "L", 3.21)]
    reactions += [("L G", "A", 0.011), ("A", "G", 0.1)]
    network = master.Network(
        reactions,
        {"R": 50, "G": 50},
        lambda n: n["A"],
        lambda n: n["A"] == 50,
        lambda n: (n["R"] < 54) & (n["L"] < 120),
    )
    assert_close(network.arrived_by(20), 20 * probabilities.yeast().rate, 1e-3)
