"""The survey, the learned λ and the verdict. `benchmarks/validation.py` runs the same systems over many seeds."""

import math
import re

import many_dimensions
import numpy as np
import pytest
import systems
import unseen_systems
from exact.quadrature import Chain
from helpers import MODEL_FILE, SMALL, assert_same_bits, farm_command, farm_json
from marks import exhaustive, mainly_ffs
from networks import passage_rate, toggle_switch
from reference import (
    BROWNIAN_DEADLINES,
    DOUBLE_WELL,
    DRIVEN_WELL,
    MAIER_STEIN,
    TOGGLE_SWITCH,
    TWO_PRODUCTS,
    assert_matches,
)

import farm
from farm.adaptation.committor.contest import NETWORK
from farm.adaptation.committor.ensembles import ALIVE, ARRIVED, LOST, resample
from farm.adaptation.committor.geometry import Geometry
from farm.adaptation.committor.training import FitSettings, LinkedFrames, as_fit, committor_from, input_rows, train
from farm.config.files import read_workflow
from farm.kernels import network
from farm.records import Design, OrderCheck
from farm.sampling import stages
from farm.sampling.preparation import order_check
from farm.sampling.preparation.survey import Survey
from farm.store.store import Store

TRIPLE = systems.triple_well()
QUICK = {"interfaces": {"from": -0.7, "to": 0.7}, "error": 0.1, "learn": True, "seed": 1}


def price(result, name="rate"):
    return float(result.steps * (result[f"{name}_error"] / result[name]) ** 2)


def assert_learned(result, exact, most=math.inf, name="rate"):
    print(f"price {price(result, name):.2g}")
    assert (result.order_used, result.reliable) == ("learned", True)
    assert_matches(result, name, exact)
    assert price(result, name) < most


@pytest.fixture(scope="module")
def triple_store(tmp_path_factory):
    out = tmp_path_factory.mktemp("learned") / "triple.zarr"
    farm.run(TRIPLE.model, interfaces=TRIPLE.interfaces, error=0.05, seed=1, out=out)
    return out


@pytest.mark.long
def test_an_untrusted_order_is_replaced_and_the_result_says_so(triple_store):
    result = farm.open(triple_store)
    assert_learned(result, TRIPLE.rate, 1e5)
    assert any("cannot be trusted" in each for each in result.warnings)
    assert np.isnan(result.learning_gain)  # the price of a λ that misses a channel cannot be measured
    assert -1.2 < result.given_order[0] < -0.8 < result.given_order[-2]


@pytest.mark.long
def test_a_poor_order_that_must_be_kept_is_marked():
    """Left unchecked, this run meets its error at half the rate, and nothing in its own families shows it."""
    result = farm.run(TRIPLE.model, interfaces=TRIPLE.interfaces, error=0.1, learn=False, prune=False, seed=12)
    assert (result.order_used, result.reliable) == ("given", False)
    assert any("missed a channel" in each for each in result.warnings)


@pytest.mark.long
def test_the_learned_order_can_be_taken_elsewhere(triple_store):
    order, result, paths = farm.learned_order(triple_store), farm.open(triple_store), farm.paths(triple_store)
    states = paths.state.values[:, :-1]
    # A trial may get to B before it has passed the last interfaces.
    assert ((order(states) >= result.interfaces.values[:-1]) | (states[..., 0] >= 0.9)).all()
    # At one x, the upper channel is far nearer to B than the lower.
    assert order([-0.6, 1.1]) > order([-0.6, 0.0]) + 2
    with pytest.raises(farm.InputError, match="rows of 2 features"):
        order(np.zeros((4, 3)))


@pytest.mark.long
def test_paths_replay_and_keep_the_users_order(triple_store):
    paths = farm.paths(triple_store, trajectories=True, count=20, model=TRIPLE.model)
    np.testing.assert_array_equal(paths.frame_order, paths.frame_state[:, 0])


@pytest.mark.long
def test_a_list_of_interfaces_is_kept_and_judged():
    result = farm.run(TRIPLE.model, interfaces=np.linspace(-0.85, 0.9, 12), points=3000, trials=4, seed=1)
    assert (result.order_used, result.reliable) == ("given", False)
    assert any("missed a channel" in each and "learn = true" in each for each in result.warnings)


def test_a_good_order_is_kept_with_its_bits_and_costs_little_to_check(monkeypatch):
    keys = QUICK | {"error": 0.05, "learn": "auto"}
    checked = farm.run(farm.maier_stein(), **keys)
    monkeypatch.setattr(order_check, "_why_not_survey", lambda *_: "of this test")
    plain = farm.run(farm.maier_stein(), **keys)
    assert (checked.order_used, checked.reliable, checked.warnings) == ("given", True, [])
    assert checked.rate == plain.rate
    assert plain.steps < checked.steps < 1.5 * plain.steps
    assert ("checked against a survey" in checked.order_check, "not checked" in plain.order_check) == (True, True)


@pytest.mark.long
@mainly_ffs
def test_the_ring_with_no_order_and_its_channels(method, tmp_path):
    ring = systems.ring_without_order()
    result = farm.run(ring.model, method=method, error=0.05, seed=1, out=tmp_path / "ring")
    assert_learned(result, ring.rate, 4e4 if method == "ffs" else math.inf)
    page = farm.report(tmp_path / "ring", tmp_path / "ring.html", model=ring.model).read_text()
    share, error = map(float, re.search(r"2 channels:.*?<td>1</td><td>([\d.]+) ± ([\d.]+)", page, re.S).groups())
    assert abs(share - systems.RING_UPPER_SHARE) < 4 * error + 0.005  # it is known to two digits


@pytest.mark.exhaustive
def test_idle_coordinates_are_set_aside():
    assert_learned(farm.run(systems.hidden_triple_well(), error=0.05, seed=1), TRIPLE.rate, 1e6)


@pytest.mark.long
@pytest.mark.parametrize(("name", "seed"), [exhaustive("sheared-race", 13), ("side-door", 6)])
def test_a_channel_along_another_direction_is_found(name, seed):
    """Either channel alone gives under 0.85 of the rate."""
    case = unseen_systems.ALL[name]()
    assert_learned(farm.run(case.model, error=0.05, seed=seed), case.rate)


@pytest.mark.long
@pytest.mark.parametrize("seed", [4, exhaustive(6), exhaustive(8)])
def test_a_steep_channel_along_a_sum_of_features_is_kept(seed):
    """The single species alone gives 0.59 of the rate."""
    case = many_dimensions.sum_and_single()
    assert_learned(farm.run(case.model, error=0.1, seed=seed), case.rate)


@pytest.mark.long
def test_a_network_that_never_learns_a_known_channel_makes_the_run_unreliable(monkeypatch):
    def without_the_sum(survey, sweeps):
        survey._projection[3:] = 0  # the network sees only Y
        yield from refit(survey, sweeps)

    refit = Survey._refit
    monkeypatch.setattr(Survey, "_refit", without_the_sum)
    monkeypatch.setattr(Survey, "best_learned", lambda _: NETWORK)
    result = farm.run(many_dimensions.sum_and_single().model, error=0.2, seed=1)
    assert "channel_starved" in result.warning_codes
    assert not result.reliable


@pytest.mark.exhaustive
def test_the_toggle_switch():
    result = farm.run(toggle_switch(), interfaces=TOGGLE_SWITCH["interfaces"], learn=True, error=0.1, seed=1)
    assert_learned(result, TOGGLE_SWITCH["rate"])


@pytest.mark.long
def test_products_deadlines_and_periods(tmp_path):
    farm.run(systems.two_products(order=None), error=0.05, seed=1, out=tmp_path / "products")
    # Going on with the run tells a bias from a first block that is low by chance.
    result = farm.run(systems.two_products(order=None), error=0.015, seed=1, out=tmp_path / "products")
    assert_learned(result, TWO_PRODUCTS["rate"])
    assert_matches(result.isel(product=0), "product_share", TWO_PRODUCTS["first_share"])
    keys, well = {"learn": True, "error": 0.05, "seed": 1}, systems.driven_well(20, 0.05)
    result = farm.run(systems.brownian(), interfaces={"to": 6}, deadline=1, **keys)
    assert_learned(result, BROWNIAN_DEADLINES[1], name="probability")
    result = farm.run(well, interfaces={"to": 0.8}, deadline=40, **keys)
    assert_learned(result, DRIVEN_WELL["deadlines"][40], name="probability")
    assert_learned(farm.run(well, interfaces={"from": -0.9, "to": 0.8}, period=20, **keys), DRIVEN_WELL["rate"])


@pytest.mark.exhaustive
def test_a_stepper_with_features_that_wrap_are_huge_constant_or_idle():
    def step(s, rng):
        s[0] += (s[0] - s[0] ** 3) * 0.01 + math.sqrt(0.05 * 0.01) * rng.normal()
        s[1] = 0.9 * s[1] + rng.normal()
        return 0.01

    def features(s):
        return 7.0, 1e9 * ((s[0] + 1) % 5), 1e-9 * s[1]

    model = farm.Stepper(step, start=[-1.0, 0], in_a="state[0] < -0.8", in_b="state[0] >= 0.8", features=features)
    assert_learned(farm.run(model, error=0.05, seed=1), DOUBLE_WELL["rate"], 1e5)


def test_a_jump_is_told_from_two_humps():
    normal = np.random.default_rng(1).normal(size=2000)
    features = np.column_stack([(170 + 20 * normal + 180) % 360 - 180, normal + 20 * (np.arange(2000) % 2), normal])
    assert Geometry.of(features, Design(1, "ffs", (0.0, 1.0), 0.0, (1.0,))).wraps[2:].tolist() == [360, 0, 0]


def test_a_survey_that_was_not_asked_for_cannot_stop_a_run():
    model = farm.SDE(lambda s: (s[0] - s[0] ** 3,), noise=0.4, dt=0.02, start=-1, order="x", features=["log(-x)"])
    assert "raised an error in the survey" in farm.run(model, **QUICK | {"learn": "auto", "error": 0.03}).order_check
    with pytest.raises(farm.RunError, match="feature is NaN"):
        farm.run(model, **QUICK)


def test_what_cannot_be_learned_is_refused(tmp_path):
    def step(state, rng):
        state[0] += rng.normal() - 0.5 * state[0]
        return 1.0

    regions = {"in_a": "state[0] < 0", "in_b": "state[0] > 5"}
    with pytest.raises(farm.InputError, match="needs `features`"):
        farm.run(farm.Stepper(step, start=np.full(1001, -1.0), **regions))
    with pytest.raises(farm.InputError, match="no `order`, and learn is false"):
        farm.run(systems.ring_without_order().model, learn=False)
    with pytest.raises(farm.InputError, match='learn must be "auto", true or false'):
        farm.run(farm.maier_stein(), **QUICK | {"learn": "perhaps"})
    farm.run(farm.maier_stein(), out=tmp_path, **SMALL)
    with pytest.raises(farm.InputError, match="has not learned"):
        farm.learned_order(tmp_path)


@pytest.mark.long
def test_features_that_never_change_find_no_way():
    blind = farm.SDE(lambda s: (-s[0],), noise=0.3, dt=0.05, start=-0.1, features=["1"], in_a="x < 0", in_b="x > 5")
    with pytest.raises(farm.NoPathError, match="found no way to B"):
        farm.run(blind, seed=1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "most"), [("race-6", 6e4), exhaustive("race-12-rotated", 1.2e5), ("ball", 1e5), exhaustive("spins", 2e5)]
)
def test_many_slow_coordinates(name, most):
    case = many_dimensions.ALL[name]()
    assert_learned(farm.run(case.model, error=0.05, seed=1), case.rate, most)


@pytest.mark.long
def test_a_given_order_is_not_replaced_by_a_worse_one(tmp_path):
    model = farm.SDE(
        lambda s: (s[0] - s[0] ** 3, -s[1]), noise=0.2, dt=0.1, start=(-1, 0), order="x", features=["y", "y^3"]
    )
    result = farm.run(model, interfaces={"from": -0.9, "to": 0.8}, learn=True, error=0.1, seed=1, out=tmp_path)
    assert (result.order_used, "given_order_better" in result.warning_codes) == ("given", True)
    assert_matches(result, "rate", Chain(lambda x: x - x**3, 0.2, 0.1, -1.0, [-0.9, 0.8], -1.6).exact()["rate"], 0.1)
    assert np.isfinite(farm.learned_order(tmp_path)([0.0, 0.0]))
    unasked = farm.run(model, interfaces={"from": -0.9, "to": 0.8}, error=0.05, seed=1)
    assert (result.reliable, unasked.reliable, "do not show the way" in unasked.order_check) == (True, True, True)


@pytest.mark.long
def test_a_basin_that_is_a_limit_cycle():
    case = unseen_systems.limit_cycle()
    assert_learned(farm.run(case.model, error=0.05, seed=1), case.rate, 1e5)


@pytest.mark.long
@pytest.mark.parametrize("chance", [0.03, 0.003])
def test_the_fit_is_right_where_only_a_rare_jump_leads_to_b(chance):
    """Each state has one child, which has got to B or is lost. Half of the states do so with the rare chance."""
    rng, count = np.random.default_rng(1), 40_000
    chances, kind = np.array([chance, 0.3]), np.arange(count) % 2
    fate = np.append(np.full(count, ALIVE), np.where(rng.random(count) < chances[kind], ARRIVED, LOST))
    features, zeros = np.tile(kind, 2)[:, None] * 1.0, np.zeros(2 * count)
    parent, trials = np.append(np.full(count, -1), np.arange(count)), np.repeat([1, 0], count)
    frames = LinkedFrames(features, zeros, fate, parent, trials, forgetting=zeros, guess=zeros + 0.5)
    geometry = Geometry.of(features, Design(1, "ffs", (0.0, 1.0), 0.0, (1.0,)))
    settings = FitSettings(geometry, np.array([0.0, 0.0, 4.0]), features[:1], zeros[:1], 1e-9, 40, None, True)
    fits = np.array([committor_from(as_fit(settings, train(frames, settings, key))(features[:2])) for key in range(8)])
    # The frames are a sample, and each training has noise of its own.
    error = np.sqrt(chances * (1 - chances) / (count / 2) + fits.var(axis=0, ddof=1) / len(fits))
    assert (abs(fits.mean(axis=0) - chances) < 4 * error).all()
    assert (error < chances / 5).all()


def test_resampling_keeps_each_walkers_weight_on_average():
    rng = np.random.default_rng(1)
    heights, weights = rng.normal(size=7), rng.dirichlet(np.full(7, 0.3))
    draws = [resample(heights, weights, 12, 1e-4, place) for place in (np.arange(20_000) + 0.5) / 20_000]
    np.testing.assert_allclose(np.mean([np.bincount(*draw[:2], 7) for draw in draws], axis=0), weights, 1e-2, 1e-6)


@pytest.mark.parametrize("diagonal", [False, True])
def test_the_compiled_network_is_the_plain_one_on_lanes_and_alone(diagonal):
    rng, design = np.random.default_rng(1), Design(1, "ffs", (0.0, 1.0), 0.0, (1.0,), period=3.0)
    features, time, size = rng.normal(size=(70, 3)), rng.normal(size=70), 5 if diagonal else 4
    geometry, projection = Geometry.of(features, design), rng.normal(size=5 if diagonal else (5, size))
    hidden, experts = rng.normal(size=(size + 2, 6)), rng.normal(size=(size + 8, 3)) / 5
    fit = geometry.fit(projection, 6, 3, np.append(hidden, experts))
    rows = input_rows(fit, features, time)
    sums = rows @ hidden[:-1] + hidden[-1]
    units = np.where(sums > 1, sums, np.maximum(sums + 1, 0) ** 2 / 4)
    plain = np.log(np.exp(np.hstack([rows, units]) @ experts[:-1] + experts[-1]).sum(axis=1))
    np.testing.assert_allclose(fit(features, time), plain, atol=5e-3)
    for row, t, value in zip(features, time, fit(features, time), strict=True):
        work = np.concatenate([[0.0, t, 0.0], row, np.zeros(fit.work_rows - 6)])
        network.on_one(fit.constants, work)
        assert work[network.VALUE] == value


@pytest.mark.long
@pytest.mark.parametrize("where", ["survey_0003", exhaustive("fit_"), exhaustive("trials_0002")])
def test_same_bits_after_a_stop(where, tmp_path, monkeypatch):
    expected, run_batch, done = farm.run(farm.maier_stein(), workers=1, **QUICK), stages.run_batch, []
    assert_learned(expected, MAIER_STEIN["rate"])

    def stopping(shipped, stage, *rest):
        if stage.folder.path.name.startswith(where) and where not in done:
            done.append(where)
            raise farm.RunError("stopped")
        done.append(stage.folder.path.name)
        return run_batch(shipped, stage, *rest)

    monkeypatch.setattr(stages, "run_batch", stopping)
    with pytest.raises(farm.RunError, match="stopped"):
        farm.run(farm.maier_stein(), out=tmp_path, batch=500, **QUICK)
    assert_same_bits(farm.run(farm.maier_stein(), out=tmp_path, **QUICK), expected)
    assert not any(name.startswith("survey_0001") for name in done[done.index(where) + 1 :])


@pytest.mark.long
def test_the_commands_and_processes(tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    sampling = "[sampling]\ninterfaces = { from = -0.7, to = 0.7 }\nerror = 0.1\nlearn = true\n"
    (tmp_path / "w.toml").write_text(f'seed = 1\n[model]\nuse = "model.py:model"\n{sampling}')
    found = farm_json("run", "w.toml", cwd=tmp_path)
    assert (found["reliable"], found["order_used"]) == (True, "learned")
    assert found == farm_json("run", "w.toml", "--out", "p.zarr", "--cluster", "processes", cwd=tmp_path)
    assert farm_command("show", "w.zarr", cwd=tmp_path).stdout.splitlines()[1].startswith("Reliable")
    farm_command("plan", "w.toml", "--write", "planned.toml", cwd=tmp_path)
    planned = read_workflow(tmp_path / "planned.toml").sampling
    assert (planned.learn, planned.levels) == (True, (-0.7, 0.7))


def test_many_trials_from_few_points_do_not_settle_a_rarity_at_the_first_interface(tmp_path):
    farm.run(farm.maier_stein(), interfaces=[-0.7, -0.55, -0.4], points=200, trials=20, seed=1, out=tmp_path)
    for rarity, doubted in ((300, False), (2000, True)):
        with Store(tmp_path).editing() as manifest:
            manifest.verdict = OrderCheck("", rarity, -0.7)
        assert any("the run had 200 there" in each for each in farm.open(tmp_path).warnings) == doubted


def test_a_study_gives_each_runs_verdict():
    result = farm.study(farm.maier_stein(), {"points": [20, 2000]}, interfaces=MAIER_STEIN["interfaces"], seed=1)
    assert (result["reliable"].values.tolist(), result.attrs["reliable"]) == ([False, True], False)


@pytest.mark.exhaustive
def test_slow_idle_coordinates_do_not_crowd_out_the_one_that_matters():
    model = farm.SDE(
        lambda s: (s[0] - s[0] ** 3, -s[1] / 2, -s[2] / 2, -s[3] / 2, -s[4] / 2),
        noise=0.2,
        dt=0.1,
        start=(-1, 0, 0, 0, 0),
        in_a="state[0] < -0.9",
        in_b="state[0] >= 0.8",
    )
    exact = Chain(lambda x: x - x**3, 0.2, 0.1, -1.0, [-0.9, 0.8], -1.6).exact()["rate"]
    assert_learned(farm.run(model, error=0.05, seed=1), exact, 2e4)


@pytest.mark.long
def test_a_way_that_is_very_steep():
    model = farm.Reactions({"-> X": 5, "X ->": 1}, start={"X": 5}, in_a="X <= 5", in_b="X >= 35")
    assert_learned(farm.run(model, error=0.1, seed=1), passage_rate(lambda _: 5, 5, 35))


@pytest.mark.long
def test_a_small_budget_does_not_let_a_missed_channel_pass():
    """Any of six species may get to 17, and λ counts only one."""
    names = [f"{letter}x" for letter in "ABCDEF"]
    model = farm.Reactions(
        {text: constant for name in names for text, constant in ((f"-> {name}", 3), (f"{name} ->", 1))},
        start=dict.fromkeys(names, 3),
        order="Ax",
        in_a=" and ".join(f"{name} <= 5" for name in names),
        in_b=" or ".join(f"{name} >= 17" for name in names),
    )
    results = [farm.run(model, budget=2e6, error=0.1, seed=seed) for seed in (1, 2, 3)]
    # So small a survey may not get to B, and must then leave a doubt.
    assert any(result.reliable for result in results)
    for result in filter(lambda result: result.reliable, results):
        assert_matches(result, "rate", 6 * passage_rate(lambda _: 3, 3, 17))


@pytest.mark.long
@pytest.mark.parametrize("seed", [7, 59, 87])
def test_one_unlucky_round_of_the_survey_does_not_keep_an_order_that_misses_a_channel(seed):
    case = systems.triple_well()
    result = farm.run(case.model, interfaces=case.interfaces, error=0.1, seed=seed)
    assert result.order_used == "learned"
    assert_matches(result, "rate", case.rate, 0.1)
