"""Pruning saves steps, and changes no expected value. On a gambler's ruin, all of them are known."""

import itertools

import numpy as np
import pytest
from helpers import SMALL, assert_same_bits, farm_json, write_workflow
from marks import exhaustive
from reference import DOUBLE_WELL, MAIER_STEIN

import farm
from farm.config.output import write_plan
from farm.store.store import Store

UP, TOP = 0.4, 9
LEVELS = list(range(1, TOP + 1))
ODDS = (1 - UP) / UP


def gamble(state, rng):
    state[0] = state[0] + 1 if rng.random() < UP else max(state[0] - 1, 0)
    return 1.0


GAMBLER = farm.Stepper(gamble, start=[0], order="state[0]")


def committor(height):
    return (ODDS ** np.asarray(height) - 1) / (ODDS**TOP - 1)


def mean_steps(up):
    """From the heights 1 to TOP − 1, until the walk leaves them."""
    return np.linalg.solve(np.eye(TOP - 1) - np.diag(up[:-1], 1) - np.diag(1 - up[1:], -1), np.ones(TOP - 1))


def exact_rate():
    moves = UP * np.eye(TOP, k=1) + (1 - UP) * np.eye(TOP, k=-1)
    moves[0, 0] = 1 - UP
    return 1 / np.linalg.solve(np.eye(TOP) - moves, np.ones(TOP))[0]


def exact_duration():
    heights = np.arange(1, TOP)
    return mean_steps(UP * committor(heights + 1) / committor(heights))[0]


def assert_within(value, error, exact, precision):
    assert np.all(abs(np.asarray(value) - exact) <= 4 * np.asarray(error))
    assert np.all(np.asarray(error) < precision * exact)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "more"),
    [("ffs", {}), ("bg", {}), ("rb", {"trials": 4}), exhaustive("rb", {"trials": 4, "weighting": "metropolis"})],
)
@pytest.mark.parametrize("prune", [0.3, exhaustive(0.5)])
def test_the_gamblers_rate_paths_and_committors(method, more, prune, tmp_path):
    settings = {"interfaces": LEVELS, "points": 100_000, "trials": 1.7, "method": method, "seed": 1} | more
    result, whole = farm.run(GAMBLER, prune=prune, out=tmp_path, **settings), farm.run(GAMBLER, **settings)
    assert_within(result.rate, result.rate_error, exact_rate(), 0.03)
    assert result.trial_cost[-1] < 0.7 * whole.trial_cost[-1]
    assert abs(result.landscape_variance).max() < 0.02
    assert "weighting" in more or 0.7 < result.family_variance / result.predicted_variance < 1.4
    paths = farm.paths(tmp_path, model=GAMBLER, trajectories=True, count=50)
    assert_within(paths.path_duration, paths.path_duration_error, exact_duration(), 0.03)
    found = farm.committors(tmp_path)
    assert_within(found.committor_mean, found.committor_mean_error, committor(LEVELS[:-1]), 0.03)
    if method != "rb":
        # All points at one height have the same committor.
        assert (abs(found.committor_variance) < 4 * found.committor_variance_error).all()


def test_without_the_weights_the_rate_would_be_far_too_low(monkeypatch):
    monkeypatch.setattr(
        "farm.methods.common.pruning.Pruning.copies", lambda _, __, trials: (trials.outcome == 1).view("u1")
    )
    result = farm.run(GAMBLER, interfaces=LEVELS, points=20_000, trials=2, prune=0.5, seed=1)
    assert result.rate + 20 * result.rate_error < exact_rate()


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_maier_stein_with_pruning(method, tmp_path):
    settings = SMALL | {"points": 200_000, "method": method, "prune": True, "out": tmp_path}
    result, paths = farm.run(farm.maier_stein(), **settings), farm.paths(tmp_path, model=farm.maier_stein(), count=20)
    assert_within(result.rate, result.rate_error, MAIER_STEIN["rate"], 0.03)
    assert_within(paths.path_duration, paths.path_duration_error, MAIER_STEIN["path_duration"], 0.02)


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_pruned_bits_do_not_depend_on_the_batches_or_on_what_is_kept(method, tmp_path):
    settings, model = SMALL | {"method": method, "prune": 0.6, "blocks": 2, "trials": 5}, farm.maier_stein()
    cases = {"whole": {}, "small": {"batch": 64}, "frames": {"keep": "frames"}}
    results = [farm.run(model, out=tmp_path / name, **settings | more) for name, more in cases.items()]
    paths = [farm.paths(tmp_path / name, model=model, trajectories=True, count=30) for name in cases]
    committors = [farm.committors(tmp_path / name) for name in cases]
    for one, other in (pair for each in (results, paths, committors) for pair in itertools.pairwise(each)):
        assert_same_bits(one, other)


@pytest.mark.long
def test_the_planner_prunes_a_high_barrier_and_saves_steps(tmp_path):
    settings = {"interfaces": {"from": -0.8, "to": 0.8}, "error": 0.03, "seed": 1}
    result, whole = (
        farm.run(farm.double_well(), out=tmp_path, **settings),
        farm.run(farm.double_well(), prune=False, **settings),
    )
    assert_within(result.rate, result.rate_error, DOUBLE_WELL["rate"], 0.031)
    assert any(Store(tmp_path).run_manifest().design.pruning)
    assert result.cost * result.predicted_variance < 0.85 * whole.cost * whole.predicted_variance
    assert 0.8 < result.cost / Store(tmp_path).run_manifest().plan.cost < 1.25


@pytest.mark.long
def test_a_written_plan_prunes_as_planned(tmp_path):
    keys = {"interfaces": None, "points": None, "trials": None, "error": 0.05}
    workflow = write_workflow(tmp_path, "double_well", **keys)
    workflow.write_text(workflow.read_text() + "interfaces = { from = -0.8, to = 0.8 }\n")
    plan = farm_json("plan", workflow, "--write", tmp_path / "planned.toml")
    result = farm_json("run", "planned.toml", cwd=tmp_path)
    assert "prune = [" in (tmp_path / "planned.toml").read_text()
    assert_within(result["rate"], result["rate_error"], DOUBLE_WELL["rate"], 0.07)
    assert result["steps"] < 1.2 * plan["steps"][0]


def test_a_written_plan_that_does_not_prune_drops_the_key(tmp_path):
    keys = {"interfaces": [-0.7, -0.5], "prune": True}
    plan = farm.plan(farm.maier_stein(), seed=1, **keys)
    write_plan(plan, keys, {"use": "maier_stein"}, tmp_path, tmp_path / "planned.toml")
    assert not plan.prune.any()
    assert "prune" not in (tmp_path / "planned.toml").read_text()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"prune": 1.0}, "a chance from 0 to below 1"),
        ({"prune": "sometimes"}, '"auto", true, false'),
        ({"prune": [0.5, 0.5]}, "a list of those chances for each stage"),
        ({"prune": [[], [0.5]]}, "a list for each of the 7 stages"),
    ],
)
def test_pruning_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(farm.InputError, match=message):
        farm.run(farm.maier_stein(), **SMALL | keys)


@pytest.mark.long
def test_copies_of_successes_do_not_make_failures_look_trapped():
    interfaces = {"from": -0.8, "to": 0.8, "count": 17}
    result = farm.run(farm.double_well(), interfaces=interfaces, points=3000, trials=2, prune=0.5, seed=1)
    assert (result.successes > 0.99 * result.fired).any()
    assert not [each for each in result.warnings if "trapped" in each]


def test_undecided_trials_count_by_their_weights():
    """Pruning ends most long trials, and those that it spares must stand in for them."""
    keys = {"interfaces": [-0.7, -0.6, -0.5, -0.4, -0.3, 0.7], "points": 20_000, "max_steps": 80, "seed": 1}
    plain, pruned = (farm.run(farm.maier_stein(), **keys, prune=prune) for prune in (False, 0.5))
    counts = np.array([plain.undecided[-1], pruned.undecided[-1]])
    # A weight is at most 16, and few reach that.
    assert counts.min() > 1000
    assert abs(counts[0] - counts[1]) < 4 * np.sqrt(8 * counts.sum())
    assert pruned.steps < 0.9 * plain.steps
    assert pruned.rate_interval[0] < MAIER_STEIN["rate"] < pruned.rate_interval[1]
