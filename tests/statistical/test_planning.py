"""Runs that are given only A, B and a goal."""

import functools

import networks
import numpy as np
import pytest
from exact import quadrature
from helpers import MODEL_FILE, assert_same_bits, batches_in, farm_command, farm_json
from marks import exhaustive
from reference import (
    BURSTS_RATE,
    DOUBLE_WELL,
    MAIER_STEIN,
    QUIET_MAIER_STEIN,
    SCHLOGL_RATE,
    TOGGLE_SWITCH,
    assert_matches,
    z_score,
)

import farm
from farm.api import status
from farm.sampling import stages
from farm.store.store import Store

MODEL, SPAN = farm.maier_stein(), {"from": -0.7, "to": 0.7}


def falling_bursts():
    return farm.Reactions({"-> 3 X": 4, "X ->": 1}, start={"X": 12}, order={"X": -1})


SYSTEMS = {
    "maier_stein": (farm.maier_stein, -0.7, 0.7, MAIER_STEIN["rate"]),
    "quiet_maier_stein": (lambda: farm.maier_stein(epsilon=0.05), -0.7, 0.7, QUIET_MAIER_STEIN["rate"]),
    "double_well": (farm.double_well, -0.8, 0.8, DOUBLE_WELL["rate"]),
    "schlogl": (networks.schlogl, 90, 500, SCHLOGL_RATE),
    "bursts": (networks.bursts, 13, 50, BURSTS_RATE),
    "falling_bursts": (falling_bursts, -13, -50, BURSTS_RATE),
    "toggle_switch": (networks.toggle_switch, -24, 25, TOGGLE_SWITCH["rate"]),
}


@functools.cache
def automatic(name, learn="auto"):
    model, start, end, _ = SYSTEMS[name]
    return farm.run(model(), interfaces={"from": start, "to": end}, error=0.05, learn=learn, seed=1)


@pytest.mark.long
@pytest.mark.parametrize("name", [exhaustive(name) if name == "toggle_switch" else name for name in SYSTEMS])
def test_every_system_with_an_exact_rate(name):
    result = automatic(name)
    assert_matches(result, "rate", SYSTEMS[name][3], 0.05)
    assert result.p.min() > 0.1
    # The B of the bursts is a plain threshold, which a run cannot know.
    expected = {"b_may_be_near"} if "bursts" in name else set()
    # The toggle's λ does not see which protein is bound, so the run may replace it.
    if name == "toggle_switch":
        expected = {"order_replaced"}
    assert set(result.warning_codes) <= {"correlated_paths", *expected}


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", pytest.param("rb", marks=pytest.mark.long)])
def test_a_rate_below_1e_minus_15(method):
    exact = quadrature.double_well([-0.9, 0.8], epsilon=0.014).exact()["rate"]
    assert exact < 1e-15
    model, span = farm.double_well(epsilon=0.014), {"from": -0.9, "to": 0.8}
    assert_matches(farm.run(model, method=method, interfaces=span, error=0.05, seed=1), "rate", exact, 0.05)


@pytest.mark.parametrize(("name", "factor"), [("maier_stein", 1.5), exhaustive("toggle_switch", 3)])
def test_the_forecast_steps_are_near_those_spent(name, factor):
    model, start, end, _ = SYSTEMS[name]
    forecast = farm.plan(model(), interfaces={"from": start, "to": end}, error=0.05, learn=False, seed=2)
    ratio = float(automatic(name, learn=False).steps / forecast.steps.loc["ffs"])
    print(f"spent over forecast: {ratio:.2f}")
    assert 1 / factor < ratio < factor
    assert forecast.recommended == "ffs"
    assert any("too hopeful" in warning for warning in forecast.warnings) == (name == "toggle_switch")


@pytest.mark.long
def test_planned_runs_are_efficient():
    work = {}
    for method in ("ffs", "bg"):
        result = farm.run(MODEL, method=method, interfaces=SPAN, error=0.005, seed=1)
        assert_matches(result, "rate", MAIER_STEIN["rate"], 0.005)
        work[method] = float(result.steps * (result.rate_error / result.rate) ** 2)
    print(work)
    assert work["ffs"] <= 3300
    assert work["bg"] <= 1.5 * work["ffs"]


@pytest.mark.exhaustive
@pytest.mark.timeout(1800)
def test_the_stopping_rule_does_not_bias_the_rate():
    results = [farm.run(MODEL, interfaces=SPAN, error=0.05, seed=seed, workers=1) for seed in range(500)]
    rates = np.array([float(each.rate) for each in results]) / MAIER_STEIN["rate"]
    held = np.mean([each.rate_interval[0] <= MAIER_STEIN["rate"] <= each.rate_interval[1] for each in results])
    z = z_score(rates.mean(), rates.std() / len(rates) ** 0.5, 1)
    print(f"mean {rates.mean():.4f}, z = {z:.2f}, held in {held:.1%}, scatter {rates.std():.4f}")
    assert abs(z) < 3
    assert 0.92 <= held <= 0.98
    assert rates.std() <= 1.2 * 0.05
    assert all(each.rate_error <= 0.05 * each.rate for each in results)


@pytest.mark.parametrize("method", ["ffs", "rb", "brute_force"])
def test_given_interfaces_are_kept(method):
    result = farm.run(MODEL, method=method, interfaces=MAIER_STEIN["interfaces"], error=0.03, seed=1)
    assert result.interfaces.values.tolist() == MAIER_STEIN["interfaces"]
    assert_matches(result, "rate", MAIER_STEIN["rate"], 0.03)


def test_placed_interfaces_with_given_points_and_trials():
    result = farm.run(MODEL, interfaces=SPAN, points=20_000, trials=2, seed=1)
    assert (result.fired == 40_000).all()
    assert result.steps < 1.1 * result.cost * 20_000
    assert_matches(result, "rate", MAIER_STEIN["rate"], 0.03)


@pytest.mark.long
def test_it_repeats_from_its_seed_and_resumes_from_anywhere(tmp_path, monkeypatch):
    settings = {"interfaces": SPAN, "error": 0.05, "seed": 3}
    expected, run_batch, left = farm.run(MODEL, workers=1, **settings), stages.run_batch, [0]

    def mortal(*arguments):
        left[0] -= 1
        if left[0] < 0:
            raise farm.RunError("stopped")
        return run_batch(*arguments)

    monkeypatch.setattr(stages, "run_batch", mortal)
    for stops in range(200):  # noqa: B007
        left[0] = 9
        try:
            result = farm.run(MODEL, out=tmp_path, batch=1500, **settings)
            break
        except farm.RunError:
            assert not farm.open(tmp_path).complete
    assert stops > 6
    assert_same_bits(result, expected)


def test_a_tighter_error_adds_to_a_finished_store(tmp_path):
    loose = farm.run(MODEL, interfaces=SPAN, error=0.1, seed=1, out=tmp_path)
    before = batches_in(tmp_path)
    tight = farm.run(MODEL, interfaces=SPAN, error=0.02, seed=1, out=tmp_path)
    assert before.items() < batches_in(tmp_path).items()
    assert tight.block_rate[0] == loose.block_rate[0]
    assert_matches(tight, "rate", MAIER_STEIN["rate"], 0.02)
    assert_same_bits(farm.run(MODEL, interfaces=SPAN, error=0.1, seed=1, out=tmp_path), tight)


@pytest.mark.long
def test_a_budget_stops_the_run_with_its_honest_error_and_can_be_raised(tmp_path):
    settings = {"interfaces": SPAN, "error": 0.01, "seed": 1, "out": tmp_path}
    short = farm.run(MODEL, budget=5e6, **settings)
    assert 4e6 < short.steps <= 5e6
    assert short.rate_error > 0.01 * short.rate
    assert "its `budget` is spent" in short.warnings[0]
    assert_matches(short, "rate", MAIER_STEIN["rate"])
    whole = farm.run(MODEL, budget=1e9, **settings)
    assert_matches(whole, "rate", MAIER_STEIN["rate"], 0.01)
    assert whole.warnings == []
    assert 4e6 < farm.run(MODEL, interfaces=SPAN, budget=5e6, seed=1).steps <= 5e6


def test_the_pilots_data_is_not_in_the_estimate(tmp_path):
    result = farm.run(MODEL, interfaces=SPAN, error=0.02, seed=1, out=tmp_path)
    chosen = {
        "interfaces": result.interfaces.values,
        "trials": result.trials.values,
        "points": result.block_points.values[0],
        "prune": Store(tmp_path).run_manifest().design.pruning or False,
    }
    assert farm.run(MODEL, seed=1, **chosen).block_rate[0] == result.block_rate[0]
    assert Store(tmp_path).manifest().preparation_steps["pilot"] < 0.15 * result.steps


@pytest.mark.long
def test_a_written_plan_runs_and_reaches_its_error(tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    (tmp_path / "plans").mkdir()
    text = 'seed = 1\n[model]\nuse = "model.py:model"\n[sampling]\ninterfaces = { from = -0.7, to = 0.7 }\n'
    (tmp_path / "workflow.toml").write_text(text)
    table = farm_command(
        "plan", "workflow.toml", "--error", 0.01, "--workers", 50, "--write", "plans/a.toml", cwd=tmp_path
    )
    assert all(word in table.stdout for word in ("brute_force", "core-hours", "wall on 50", "disk", "Recommended: ffs"))
    assert not list(tmp_path.glob("*.zarr"))
    result = farm_json("run", "plans/a.toml", cwd=tmp_path)
    assert 0.01 / 1.5 < result["rate_error"] / result["rate"] < 0.01 * 1.5
    again = farm_json("plan", "a.zarr", "--budget", result["steps"], cwd=tmp_path)
    assert again["scheme"] == ["ffs", "bg", "rb", "brute_force"]
    assert again["error"][0] == pytest.approx(result["rate_error"] / result["rate"], rel=0.2)
    stored = sum(file.stat().st_size for file in (tmp_path / "a.zarr").rglob("*") if file.is_file())
    assert again["disk_bytes"][0] == pytest.approx(stored, rel=0.3)


def test_a_common_event_is_sent_to_brute_force():
    model = farm.maier_stein(epsilon=0.6)
    forecast = farm.plan(model, interfaces=SPAN, seed=1)
    assert forecast.recommended == "brute_force"
    assert "too common" in forecast.reason
    assert "not rare" in " ".join(farm.run(model, interfaces=SPAN, error=0.1, seed=1).warnings)


def test_a_bottleneck_is_named():
    result = farm.run(farm.double_well(), interfaces=[-0.8, -0.7, 0, 0.8], points=1000, trials=[3, 1000, 1], seed=1)
    assert "The bottleneck is stage 1, from interface -0.7 to 0" in " ".join(result.warnings)


def test_an_intermediate_state_is_noticed():
    def drift(state):
        x = state[0]
        return -0.9 * np.sin(2 * np.pi * x) * (0.8 if abs(x) < 0.5 else 1.3) - 20 * min(x + 1.2, 0)

    model = farm.SDE(drift, noise=0.35, dt=0.01, start=-1, order=lambda state: state[0])
    result = farm.run(model, interfaces=[-0.85, -0.7, -0.5, 0.8], points=1000, trials=[6, 30, 1], seed=1)
    assert "stage 2, from interface -0.5 to 0.8, as in the stage before" in " ".join(result.warnings)


@pytest.mark.long
def test_time_in_a_trap_that_the_basin_run_never_saw_is_owned_up_to():
    """A walk that is held for 100,000 steps when it first reaches 8, which few crossings do."""

    def step(state, rng):
        if state[0] == 8 and state[1] < 100_000:
            state[1] += 1
        else:
            state[0] = state[0] + 1 if rng.random() < 0.25 else max(state[0] - 1, 0)
            state[1] *= state[0] > 0
        return 1.0

    model = farm.Stepper(step, start=[0, 0], order=lambda state: state[0])
    result = farm.run(model, interfaces=[1, 4, 8, 9], points=200, trials=[30, 30, 1], seed=1)
    assert "Paths linger in stage 2, from interface 8 to 9" in " ".join(result.warnings)


def test_a_b_that_lambda_cannot_reach_is_reported():
    model = farm.Reactions({"A <-> X": [1, 3]}, start={"A": 10}, order={"X": 1})
    with pytest.raises(farm.NoPathError, match="got no further than λ = 10"):
        farm.run(model, interfaces={"from": 4, "to": 12}, error=0.1, seed=1)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"error": 0.05, "points": 100}, "points is set too"),
        ({"error": 5}, "error must be less than 1"),
        ({"trials": [3, 3]}, "trials must be one number"),
    ],
)
def test_settings_that_conflict(keys, message):
    with pytest.raises(farm.InputError, match=message):
        farm.run(MODEL, interfaces=SPAN, **keys)


def test_a_plan_leaves_the_state_of_its_store_true_and_counts_the_cores_of_jobs(tmp_path):
    keys, out = {"interfaces": {"from": -0.7, "to": 0}, "error": 0.2, "seed": 1}, tmp_path / "run"
    farm.plan(farm.maier_stein(), out=out, **keys)
    assert status.status(out)["state"] == "stopped"
    result = farm.run(farm.maier_stein(), out=out, **keys)
    farm.plan(farm.maier_stein(), out=out, **keys)
    assert status.status(out)["state"] == "complete"
    assert farm.open(out).identical(result)
    (tmp_path / "site.yaml").write_text("jobqueue: {slurm: {cores: 4, memory: 8GB}}")
    assert farm.plan(out, cluster=tmp_path / "site.yaml", workers=200).workers == 800
    with pytest.raises(farm.InputError, match="cluster must be"):
        farm.plan(out, cluster="nonsense")


@pytest.mark.long
def test_a_run_in_which_nothing_ever_failed_gives_no_plan(tmp_path):
    def step(state, rng):
        state[0] += 5 + rng.random()
        return 1.0

    model = farm.Stepper(step, start=np.zeros(1), order=lambda state: state[0])
    farm.run(model, interfaces=[1, 2, 3], points=20, equilibration=8, learn=False, seed=1, out=tmp_path / "run")
    with pytest.raises(farm.InputError, match="nothing to plan"):
        farm.plan(tmp_path / "run")
