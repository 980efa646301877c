"""A and B as regions, several products, several starts, and basins that never settle."""

import math

import numpy as np
import pytest
from exact import master
from helpers import assert_same_bits, farm_command, farm_json
from reference import DOUBLE_WELL, TWO_PRODUCTS, assert_matches
from systems import two_products, x_of

import farm
from farm.config.resolved import ResolvedSettings
from farm.config.settings import sampling_from

DISCS = {"in_a": "(x + 1)^2 + y^2 < 0.09", "in_b": "(x - 1)^2 + y^2 < 0.09"}
EPIDEMIC = {"S + I -> 2 I": 1 / 15, "I -> S": 1}
each_method = pytest.mark.parametrize("method", ["ffs", "bg", "rb"])


def z_between(one, other, name="rate"):
    z = float(one[name] - other[name]) / math.hypot(one[f"{name}_error"], other[f"{name}_error"])
    print(f"{name}: z = {z:.2f}")
    return z


@pytest.fixture(scope="module")
def by_brute_force():
    return farm.run(farm.maier_stein(**DISCS), method="brute_force", error=0.01, seed=1)


@pytest.mark.long
@each_method
@pytest.mark.parametrize("interfaces", [None, [-0.6, -0.2, 0.3, 0.9, 1.1]], ids=["placed", "straddled"])
def test_discs_agree_with_brute_force(method, interfaces, by_brute_force):
    result = farm.run(farm.maier_stein(**DISCS), interfaces=interfaces, method=method, error=0.02, seed=2)
    assert abs(z_between(result, by_brute_force)) < 4
    assert result.interfaces[-1] == np.inf
    assert result.reliable


@pytest.mark.long
def test_regions_that_are_thresholds_give_the_exact_flux_and_rate_in_either_direction():
    for order in ("x", "-x"):
        result = farm.run(farm.double_well(order=order, in_a="x < -0.8", in_b="x >= 0.8"), error=0.03, seed=1)
        assert_matches(result, "rate", DOUBLE_WELL["rate"], 0.03)
        assert_matches(result, "flux", DOUBLE_WELL["flux"], 0.02)


def test_to_alone_says_that_the_order_falls_towards_a_region(monkeypatch):
    monkeypatch.setattr(farm.SDE, "direction", lambda _model: 1.0)  # as in models that cannot find it out
    model = farm.double_well(order="-x", in_a="x < -0.8", in_b="x >= 0.8")
    assert ResolvedSettings.of(model, sampling_from({"interfaces": {"to": -0.8}})).design.sign == -1


@pytest.mark.long
@each_method
def test_two_products(method):
    result = farm.run(two_products(), method=method, error=0.03, seed=1)
    shares = np.array([TWO_PRODUCTS["first_share"], 1 - TWO_PRODUCTS["first_share"]])
    assert list(result["product"].values) == ["east", "north"]
    assert_matches(result, "rate", TWO_PRODUCTS["rate"], 0.03)
    assert_matches(result, "product_share", shares)
    assert_matches(result, "product_rate", shares * TWO_PRODUCTS["rate"])


@pytest.mark.long
def test_the_share_of_the_only_product_is_certain():
    model = farm.maier_stein(in_b={"east": "x >= 0.7"})
    result = farm.run(model, interfaces=[-0.7, -0.4, -0.1], points=2000, trials=3, prune=0.3, blocks=3, seed=1)
    assert result.product_share.item() == pytest.approx(1)
    assert result.product_share_error.item() == 0
    assert result.product_rate_error.item() == pytest.approx(float(result.rate_error))


@pytest.mark.long
def test_a_product_that_no_path_reached_gets_a_bound(tmp_path):
    model = two_products(**{"<far>": "x < -5"})
    result = farm.run(model, points=1000, seed=1, out=tmp_path / "run")
    far = result.sel(product="<far>")
    assert np.isnan(far.product_rate)
    assert far.product_rate_interval[0] == 0 < far.product_rate_interval[1] < np.inf
    assert any("'<far>'" in each and "upper bound" in each for each in result.warnings)
    paths = farm.paths(tmp_path / "run", model=model, trajectories=True, count=20, out=tmp_path / "paths.csv")
    np.testing.assert_array_equal(paths["product"] == "east", paths.state[:, -1, 0] >= 0.8)
    rows = np.genfromtxt(tmp_path / "paths.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(rows["ends_in_east"], (paths["product"] == "east")[paths.frame_path])
    assert "&lt;far&gt;" in farm.report(tmp_path / "run", tmp_path / "run.html", count=5).read_text()


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "brute_force"])
def test_a_network_that_gets_stuck_is_told_to_name_that_as_a_product(method):
    states = {"start": {"I": 15, "S": 15}, "order": {"I": 1}}
    with pytest.raises(farm.RunError, match=r"in_b.*I == 0"):
        farm.run(farm.Reactions(EPIDEMIC, **states), interfaces=[17, 22, 28], method=method, points=5000, seed=1)
    model = farm.Reactions(EPIDEMIC, **states, in_b={"flare": "I >= 28", "gone": "I == 0"})
    result = farm.run(model, interfaces={"from": 17}, method=method, error=0.02, seed=1)
    exact = master.Network(
        [("S I", "I I", 1 / 15), ("I", "S", 1)],
        states["start"],
        lambda n: n["I"],
        lambda n: (n["I"] >= 28) | (n["I"] == 0),
    )
    share = exact.share(exact.order >= 28)
    assert_matches(result, "product_rate", exact.rate * np.array([share, 1 - share]), 0.15)


@pytest.mark.long
def test_a_stepper_with_regions_and_products_as_gamblers_ruin():
    def step(state, rng):
        state[0] += 1 if rng.random() < (0.5 if state[0] == 0 else 0.3 if state[0] > 0 else 0.7) else -1
        return 1.0

    products = {"up": lambda s: s[0] >= 9, "down": "state[0] <= -8"}
    model = farm.Stepper(step, start=[0], order=lambda s: abs(s[0]), in_a=lambda s: s[0] == 0, in_b=products)
    chances = 1 / ((7 / 3) ** np.array([9, 8]) - 1)
    assert_matches(farm.run(model, error=0.03, seed=1), "product_share", chances / chances.sum(), 0.1)


def sheets(state):
    """Wells in x, whose depth is y, which never changes."""
    return (state[0] - state[0] ** 3) * state[1], 0.0


@pytest.mark.parametrize(("second", "agree"), [((-1.1, 1), True), ((-1, 0.3), False), ((-1, 2), False)])
def test_starts_that_disagree_are_named(second, agree):
    model = farm.SDE(sheets, noise=(0.05**0.5, 0), dt=0.01, starts=[(-1, 1), second], order=x_of)
    result = farm.run(model, interfaces={"from": -0.8, "to": 0.8}, points=10_000, seed=1, learn=False)
    assert any("different starts disagree" in each for each in result.warnings) != agree
    if agree:
        assert_matches(result, "rate", DOUBLE_WELL["rate"], 0.1)
    else:
        assert not result.reliable


@pytest.mark.parametrize(
    ("states", "keys", "message"),
    [
        ({"in_a": "x < 0", "in_b": "x > 0.8", "starts": [-1, 0.9]}, {}, r"starts\[1\] is in B already"),
        ({"in_a": "x < 0", "in_b": "x > -2"}, {}, "in_a and in_b are both true"),
        ({"in_a": "x < -0.8"}, {}, "interfaces is missing.*in_b"),
        ({"in_b": "x > 0.8"}, {"interfaces": {"to": 0}}, "from is missing.*in_a"),
        ({"in_a": "x < -0.8", "in_b": "x > 0.8"}, {"basin": -0.9}, "both say where A ends"),
        ({"in_a": "x + 1", "in_b": "x > 0.8"}, {}, "not a comparison"),
        ({"in_a": "z < 0", "in_b": "x > 0.8"}, {}, "there is no z"),
        ({"in_a": "__import__('os') < 1", "in_b": "x > 0.8"}, {}, "has no meaning in a formula"),
        ({}, {"interfaces": [-0.8, math.inf]}, "must be finite"),
    ],
)
def test_states_that_make_no_sense_are_refused(states, keys, message):
    with pytest.raises(farm.InputError, match=message):
        farm.run(farm.double_well(**states), **keys)


def test_a_state_in_both_on_the_way_stops_the_run():
    with pytest.raises(farm.RunError, match="in_a and in_b are both true"):
        farm.run(farm.double_well(in_a="x < -0.8 or x > 0.5", in_b="x > 0.5"), seed=1)


@pytest.mark.parametrize(
    ("order", "interfaces"),
    [("(x + pi) % (2*pi) - pi", [-2.2, 0, 2]), ("(-(x + pi) * 180 / pi) % 360", [306, 180, 65])],
)
def test_a_wrapped_angle_is_refused(order, interfaces):
    model = farm.SDE(lambda s: -math.sin(s[0] + 2.5), noise=0.5, dt=0.01, start=-2.5, order=order)
    with pytest.raises(farm.NoPathError, match="angle that wraps around"):
        farm.run(model, interfaces=interfaces, points=500, seed=1)


@pytest.mark.long
def test_other_leaps_from_a_to_b_give_a_rate_and_a_doubt():
    def step(state, rng):
        state[0] = 2 + 3 * rng.random() if rng.random() < 0.01 else 0.3 * rng.standard_normal()
        return 1.0

    result = farm.run(farm.Stepper(step, start=[0.0], order="state[0]"), interfaces=[0.3, 2], points=5000, seed=1)
    assert abs(result.rate - 0.01) < 4 * result.rate_error
    assert any("from A to B in a single step" in each for each in result.warnings)
    assert not result.reliable


@pytest.mark.long
def test_a_trap_inside_a_and_an_unwrapped_angle_end_the_calibration_early():
    trap = farm.Reactions(EPIDEMIC | {"<-> Z": [1, 1]}, start={"I": 15, "S": 15}, order={"I": 1})
    with pytest.raises(farm.NoPathError, match="trapped inside A, with λ fixed at 0"):
        farm.run(trap, interfaces={"from": 17, "to": 28}, error=0.02, seed=1)
    rotor = farm.SDE(lambda s: -0.5 * math.sin(2 * s[0]), noise=0.4, dt=0.01, start=0, order=x_of)
    with pytest.raises(farm.NoPathError, match="If λ is an angle"):
        farm.run(rotor, interfaces={"from": 0.3, "to": 2.8}, error=0.03, seed=1)


@pytest.mark.long
def test_regions_in_a_workflow_through_every_command(tmp_path):
    (tmp_path / "w.toml").write_text(
        'seed = 1\n[model]\nuse = "maier_stein"\nin_a = "(x + 1)^2 + y^2 < 0.09"\nstarts = [[-1, 0], [-1.1, 0.1]]\n'
        'in_b = { upper = "x > 0.7 and y > 0", lower = "x > 0.7" }\n[sampling]\nerror = 0.1\n'
    )
    assert "starts in A" in farm_command("check", "w.toml", cwd=tmp_path).stdout
    found = farm_json("run", "w.toml", cwd=tmp_path)
    assert found["product"] == ["upper", "lower"]
    assert abs(found["product_share"][0] - 0.5) < 4 * found["product_share_error"][0]
    assert found == farm_json("run", "w.toml", "--out", "p.zarr", "--cluster", "processes", "--batch", 99, cwd=tmp_path)
    assert "→ B" in farm_command("show", "w.zarr", cwd=tmp_path).stdout
    assert farm_json("paths", "w.zarr", "--trajectories", "--count", 5, cwd=tmp_path)["frames"] > 0
    farm_command("plan", "w.toml", "--write", "planned.toml", cwd=tmp_path)
    planned = farm_json("run", "planned.toml", cwd=tmp_path)
    assert abs(planned["rate"] - found["rate"]) < 4 * math.hypot(planned["rate_error"], found["rate_error"])
    assert_same_bits(farm.open(tmp_path / "w.zarr"), farm.open(tmp_path / "p.zarr"))
    assert farm.stationary(tmp_path / "w.zarr", trials=200).density.max() > 0
