"""Deadlines, driven systems, and plain dynamics."""

import csv
import math

import numpy as np
import pytest
import xarray as xr
from exact import sde
from helpers import assert_same_bits, farm_command, farm_json
from marks import exhaustive
from reference import BROWNIAN_DEADLINES, DOUBLE_WELL, DRIVEN_WELL, assert_matches, z_score
from scipy import stats
from systems import brownian, driven_well, x_of

import farm

WELL, ACROSS = driven_well(20, 0.05), {"from": -0.9, "to": 0.8}
TIMES, CHANCES = map(list, zip(*DRIVEN_WELL["deadlines"].items(), strict=True))


@pytest.mark.long
def test_a_network_warns_of_a_b_that_the_time_can_bring_about():
    model = farm.Reactions({"X ->": 1, "X -> X": 500}, start={"X": 1}, order={"X": 1}, in_b="X == 1 and t >= 1")
    tested_often = farm.run(model, deadline=1.5, method="brute_force", points=2000, seed=1)
    assert_matches(tested_often, "probability", math.exp(-1), 0.05)
    assert any("tested only after each reaction" in each for each in tested_often.warnings)
    by_threshold = farm.Reactions({"X ->": 1}, start={"X": 1}, order="X * t")
    assert any(each.text.startswith("order depends on the time") for each in by_threshold.ready(True)[1])


@pytest.mark.long
@pytest.mark.parametrize("deadline", [exhaustive(0.5), exhaustive(0.75), 1])
def test_brownian_deadlines(deadline):
    result = farm.run(brownian(), interfaces={"to": 6}, deadline=deadline, error=0.03, seed=1)
    assert_matches(result, "probability", BROWNIAN_DEADLINES[deadline], 0.03)


@pytest.mark.long
def test_a_deadline_with_no_basin_is_cheap():
    result = farm.run(brownian(), interfaces={"to": 6}, deadline=1, times=[0, 0.3, 1], error=0.05, seed=2)
    assert_matches(result, "probability", BROWNIAN_DEADLINES[1], 0.05)
    assert result.steps < 1e8
    np.testing.assert_allclose(result.probability_by_time, [0, np.nan, result.probability])
    assert any("run again with deadline = 0.3" in each for each in result.warnings)


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_the_curve_of_a_driven_well(method):
    result = farm.run(WELL, interfaces={"to": 0.8}, deadline=40, times=TIMES, method=method, error=0.015, seed=1)
    assert_matches(result, "probability_by_time", CHANCES, 0.03)
    assert result.probability == pytest.approx(40 * result.rate)


def test_a_deadline_of_thousands_of_relaxation_times_ends_trials_in_a():
    result = farm.run(farm.double_well(), interfaces={"to": 0.8}, deadline=2000, error=0.05, seed=1)
    assert_matches(result, "probability", -math.expm1(-2000 * DOUBLE_WELL["rate"]), 0.05)
    assert result.failure_steps.max() < 2000


@pytest.mark.parametrize("method", ["ffs", "brute_force"])
@pytest.mark.parametrize("interfaces", [{"to": 9}, [2, 5, 9]], ids=["placed", "listed"])
def test_a_deadline_between_the_events_of_a_network(method, interfaces):
    model = farm.Reactions({"-> X": 2}, start={"X": 0}, order={"X": 1})
    result = farm.run(model, interfaces=interfaces, deadline=2, times=[1.5, 2], method=method, error=0.02, seed=1)
    assert_matches(result, "probability_by_time", stats.poisson.sf(8, [3, 4]), 0.1)


@pytest.mark.parametrize("plain", [False, pytest.param(True, marks=pytest.mark.long)], ids=["compiled", "plain"])
@pytest.mark.long
def test_an_arrival_at_the_deadline_counts_and_starts_are_averaged(plain, tmp_path):
    def step(state, rng, t):
        state[0] += rng.random() < (0.2 if t < 0.25 else 0.4)
        return 0.1

    model = farm.Stepper(step, starts=[[0], [1]], order=(lambda state: state.tolist()[0]) if plain else x_of)
    result = farm.run(model, interfaces=[2, 4, 6], deadline=0.6, error=0.04, seed=1, out=tmp_path)
    counts = np.convolve(stats.binom.pmf(range(4), 3, 0.2), stats.binom.pmf(range(4), 3, 0.4))
    assert_matches(result, "probability", (counts[6] + counts[5:].sum()) / 2, 0.04)
    paths = farm.paths(tmp_path, trajectories=True, count=10, model=model)
    assert paths.frame_state.dtype == int
    assert (paths.start_time + paths.duration <= 0.6 + 1e-9).all()


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "rb"])
def test_the_rate_over_a_period_and_by_phase(method):
    result = farm.run(WELL, interfaces=ACROSS, period=20, method=method, error=0.02, seed=1)
    assert_matches(result, "rate", DRIVEN_WELL["rate"], 0.02)
    exact = sde.rate_by_phase(lambda x, t: x - x**3 + 0.1 * np.sin(np.pi * t / 10), 0.2, 0.05, -1, [-1.7, 0.8], 20, 20)
    assert abs(z_score(result.rate_by_phase, result.rate_by_phase_error, exact)).max() < 4
    assert result.rate_by_phase.mean() == pytest.approx(result.rate)


@pytest.mark.long
def test_a_slow_period():
    result = farm.run(driven_well(2000, 0.01), interfaces=ACROSS, period=2000, error=0.05, seed=1)
    assert_matches(result, "rate", DRIVEN_WELL["slow_rate"], 0.05)


@pytest.mark.long
def test_a_period_with_steps_whose_length_follows_the_phase():
    def step(state, rng, t):
        state[0] = state[0] + 1 if rng.random() < 0.3 else max(state[0] - 1, 0)
        return (0.5 if t % 40_000 < 20_000 else 4.0) * (0.5 + rng.random())

    steps = np.cumsum([1 / 0.3 * sum((7 / 3) ** j for j in range(n + 1)) for n in range(10)])[-1]
    result = farm.run(
        farm.Stepper(step, start=[0], order=x_of), interfaces=[1, 4, 7, 10], period=40_000, error=0.02, seed=1
    )
    assert_matches(result, "rate", (1 / 0.5 + 1 / 4) / 2 / steps, 0.02)


@pytest.mark.long
def test_a_hidden_clock_is_not_called_harmless():
    def step(s, rng):
        s[0] += (s[0] - s[0] ** 3 + 0.1 * math.sin(2 * math.pi * s[1] / 2000)) * 0.01 + 0.02 * rng.normal()
        s[1] += 0.01
        return 0.01

    result = farm.run(farm.Stepper(step, start=[-1.0, 0], order=x_of), interfaces=ACROSS, points=200, seed=1)
    (warning,) = (each for each in result.warnings if "Coordinate 1" in each)
    assert "If it is a clock that the dynamics read, the rate is wrong" in warning
    assert not result.reliable


def test_a_second_parameter_with_a_default_is_not_the_time():
    model = farm.SDE(lambda s, a=1.0: (a * s[0] - s[0] ** 3,), noise=0.05**0.5, dt=0.01, start=-1, order=x_of)
    assert_matches(
        farm.run(model, interfaces=DOUBLE_WELL["interfaces"], error=0.05, seed=1), "rate", DOUBLE_WELL["rate"]
    )


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (WELL, {}, "uses the time.*period.*deadline"),
        (WELL, {"period": 20, "deadline": 5}, "Remove one"),
        (WELL, {"period": 20, "times": [1]}, "Set deadline too"),
        (WELL, {"deadline": 5, "times": [1, 6]}, "at or before the deadline"),
        (WELL, {"deadline": 0.01}, "one step takes 0.05"),
        (WELL, {"deadline": 5, "equilibration": 100}, "no equilibration"),
        (WELL, {"deadline": -1}, "deadline must be greater than 0"),
        (farm.double_well(), {"period": 20}, "does not use the time"),
    ],
)
def test_questions_that_make_no_sense_are_refused(model, keys, message):
    with pytest.raises(farm.InputError, match=message):
        farm.run(model, interfaces=ACROSS, **keys)


@pytest.mark.long
@pytest.mark.parametrize("keys", [{"deadline": 20}, {"deadline": 20, "keep": "frames"}, {"period": 20}], ids=str)
def test_same_bits_paths_and_shots(keys, tmp_path):
    keys = keys | {"interfaces": [-0.9, -0.6, -0.3, 0, 0.8], "points": 300, "trials": 20, "blocks": 2, "seed": 1}
    result = farm.run(WELL, out=tmp_path / "a", workers=1, **keys)
    assert_same_bits(result, farm.run(WELL, out=tmp_path / "b", workers=2, batch=77, **keys))
    paths = farm.paths(tmp_path / "a", trajectories=True, count=10, model=WELL)
    assert paths.frame_state.shape[1] == farm.committors(tmp_path / "a").state.shape[1] == 1
    np.testing.assert_array_equal(paths.frame_state[:, 0], paths.frame_order)
    shots = farm.shoot(tmp_path / "a", [0.5, 0.5], time=[1, 19.9], model=WELL)
    assert list(shots.committor > 0.9) == [True, "period" in keys]
    with pytest.raises(farm.InputError, match="no stationary distribution"):
        farm.stationary(tmp_path / "a", model=WELL)


@pytest.mark.long
def test_a_study_over_deadlines_and_over_a_models_own_period():
    result = farm.study(WELL, {"deadline": [10, 20]}, interfaces={"to": 0.8}, error=0.05, seed=1)
    assert_matches(result, "probability", CHANCES[:2], 0.05)
    assert result.probability_by_time.sel(time=20).notnull().values.tolist() == [False, True]
    old = farm.study(lambda period: farm.double_well(0.1 * period), {"period": [1, 2]}, interfaces=[-0.8, 0], trials=30)
    assert "rate_by_phase" not in old


def test_simulate_gives_the_exact_moments_at_even_times():
    model = farm.SDE(lambda s, t: (t,), noise=1, dt=0.01, starts=[0, 10])
    found = farm.simulate(model, time=2, samples=5, runs=4000, seed=1)
    assert (found.state.dims, "order" in found) == (("run", "time", "coordinate"), False)
    moved, times = (found.state - found.state[:, 0]).values[:, 1:, 0], found.time.values[1:]
    assert found.state[:3, 0, 0].values.tolist() == [0, 10, 0]
    assert abs(z_score(moved.mean(axis=0), np.sqrt(times / 4000), times * (times - 0.01) / 2)).max() < 4
    assert abs(z_score(moved.var(axis=0), times * np.sqrt(2 / 4000), times)).max() < 4
    assert_same_bits(found.isel(run=slice(70)), farm.simulate(model, time=2, samples=5, runs=70, seed=1, workers=1))


@pytest.mark.long
def test_simulate_a_network_that_dies_out_and_a_stepper_with_uneven_steps():
    def decay(state, rng):
        wait = rng.exponential(1 / max(state[1], 1e-9))
        state[0] = state[1] = max(state[1] - 1, 0)
        return wait

    network = farm.simulate(farm.Reactions({"X ->": 1}, start={"X": 5}), time=4, samples=5, runs=3000, seed=1)
    stepper = farm.simulate(farm.Stepper(decay, start=[5, 5], order=x_of), time=4, samples=5, runs=3000, seed=1)
    alive = np.exp(-network.time.values[1:])
    for counts in (network.state.sel(species="X"), stepper.order):
        assert abs(z_score(counts.mean("run")[1:], np.sqrt(5 * alive * (1 - alive) / 3000), 5 * alive)).max() < 4


def test_simulate_names_a_run_that_breaks():
    with pytest.raises(farm.RunError, match=r"Run 0 broke by the time.*smaller dt"):
        farm.simulate(farm.double_well(dt=5), time=500)


@pytest.mark.long
def test_the_simulate_command_needs_no_sampling_table(tmp_path):
    (tmp_path / "w.toml").write_text('seed = 1\n[model]\nreactions = { "-> X" = 4, "X -> Y" = 1, "Y ->" = 1 }\n')
    found = farm_json("simulate", "w.toml", "--time", 9, "--runs", 3, "--out", "w.csv", cwd=tmp_path)
    assert (tmp_path / "w_simulation.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "w.csv").open() as file:
        assert [float(row["state_Y"]) for row in csv.DictReader(file)] == np.array(found["state"])[
            ..., 1
        ].ravel().tolist()
    for _ in range(2):
        farm_command(
            "simulate", "w.toml", "--time", 9, "--runs", 3, "--out", "w.zarr", "--cluster", "processes", cwd=tmp_path
        )
    assert xr.open_zarr(tmp_path / "w.zarr").state.values.tolist() == found["state"]
    (tmp_path / "mine.zarr").mkdir()
    assert (
        "left untouched"
        in farm_command("simulate", "w.toml", "--time", 1, "--out", "mine.zarr", cwd=tmp_path, status=2).stderr
    )
