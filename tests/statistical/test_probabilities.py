"""The chance of B before A, and what roulette does for a deadline."""

import numpy as np
import probabilities
import pytest
from exact import sde
from helpers import assert_same_bits, farm_command, farm_json
from marks import exhaustive
from reference import assert_matches

import farm
from farm.store.store import Store


def ruin(start, end, ratio=1 / 0.7):
    """The chance that a count gets from `start` to `end` before 0, if falls are `ratio` times as likely as rises."""
    return (ratio**start - 1) / (ratio**end - 1)


def outbreak(**keys):
    return farm.Reactions({"I -> 2 I": 0.7, "I ->": 1}, **{"start": {"I": 1}} | keys)


def walk(**keys):
    """The same steps as the outbreak's, but 0 is not the end."""

    def step(state, rng):
        state[0] = max(state[0] + (1 if rng.random() < 0.7 / 1.7 else -1), -3)
        return 1.0

    return farm.Stepper(step, order="state[0]", **keys)


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    ["outbreak", "isomers", "deadline-well", "futile-40", *map(exhaustive, ("tandem-queue", "yeast", "motility"))],
)
def test_a_probability_is_right(name):
    case = probabilities.ALL[name]()
    result = farm.run(case.model, interfaces=case.interfaces, **case.settings, error=0.1, seed=1)
    # The λ that is learned for yeast is poor in some seeds, and the run must then say so.
    assert result.reliable or (name == "yeast" and "poor_order" in result.warning_codes)
    assert_matches(result, "probability", case.rate * case.settings.get("deadline", 1), 0.1)


@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_from_start_with_every_method(method):
    result = farm.run(outbreak(order="I"), interfaces=[1, 4, 7, 10, 13], from_start=True, method=method, seed=1)
    assert_matches(result, "probability", ruin(1, 13), 0.15)
    assert (result.flux, result.basin_steps, result.from_start) == (1, 1000, True)


@pytest.mark.long
def test_starts_may_lie_anywhere():
    """One in A counts from where it leaves, and one in B has arrived."""
    keys = {"interfaces": [1, 4, 7, 10], "from_start": True, "points": 20_000, "learn": False, "seed": 1}
    for starts, exact in (([-2], ruin(1, 10)), ([6], ruin(6, 10)), ([-1, 3, 12], (ruin(1, 10) + ruin(3, 10) + 1) / 3)):
        result = farm.run(walk(starts=[np.array([each]) for each in starts]), **keys)
        assert_matches(result, "probability", exact, 0.05)


def test_a_trial_from_the_start_may_fail_before_the_first_interface():
    result = farm.run(outbreak(order="I", in_a="I == 0"), interfaces=[4, 8, 12], from_start=True, points=5000, seed=1)
    assert_matches(result, "probability", ruin(1, 12), 0.1)
    assert result.sizes["stage"] == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"deadline": 3}, "there is no deadline"),
        ({"method": "brute_force"}, "Brute force has no from_start"),
        ({"from_start": False}, "before A, with from_start"),
    ],
)
def test_from_start_is_refused_or_suggested(keys, message):
    with pytest.raises(farm.InputError, match=message):
        farm.run(outbreak(order="I"), interfaces=[1, 5], **{"from_start": True} | keys)


def test_a_start_that_never_leaves_a_is_refused():
    model = farm.Reactions({"-> X": 1, "X ->": 1}, start={"X": 1}, order="X")
    with pytest.raises(farm.NoPathError, match="had not left it after 1,000 steps"):
        farm.run(model, interfaces=[30, 40], from_start=True, max_basin_steps=1000, seed=1)


@pytest.mark.long
def test_from_start_has_the_same_bits_paths_and_commands(tmp_path):
    model, keys = (
        outbreak(order="I"),
        {"interfaces": {"from": 1, "to": 20}, "from_start": True, "error": 0.1, "seed": 1},
    )
    result = farm.run(model, **keys, workers=2, out=tmp_path / "run")
    assert_same_bits(result, farm.run(model, **keys, workers=1, batch=50))
    paths = farm.paths(tmp_path / "run", count=10, trajectories=True, model=model)
    firsts = np.unique(paths.frame_path, return_index=True)[1]
    assert (paths.frame_state[firsts] == 1).all()
    assert (paths.frame_state > 0).all()
    assert_matches(farm.committors(tmp_path / "run").isel(interface=0), "committor_mean", ruin(1, 20))
    with pytest.raises(farm.InputError, match="no stationary distribution"):
        farm.stationary(tmp_path / "run", model=model)
    (tmp_path / "workflow.toml").write_text(
        '[model]\nuse = "reactions"\nstart = {I = 1}\norder = "I"\nreactions = {"I -> 2 I" = 0.7, "I ->" = 1}\n'
        "[sampling]\nfrom_start = true\ninterfaces = {from = 1, to = 20}\nerror = 0.1\n"
    )
    assert "starts outside A" in farm_command("check", "workflow.toml", cwd=tmp_path).stdout
    assert farm_json("plan", "workflow.toml", cwd=tmp_path)
    assert "probability of B before A" in farm_command("run", "workflow.toml", cwd=tmp_path).stdout
    farm.report(tmp_path / "workflow.zarr", tmp_path / "page.html")
    assert "The probability of reaching B before A" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.long
def test_roulette_keeps_the_probability_and_the_preparation_is_less_than_the_run(tmp_path):
    case, times = probabilities.well(), [6, 8, 10]
    result = farm.run(
        case.model, interfaces=case.interfaces, deadline=10, times=times, error=0.03, seed=1, out=tmp_path
    )
    exact = sde.arrived_by(lambda x, _: x - x**3, 0.2, 0.01, -1.0, [-1.8, 0.9], times)
    assert_matches(result, "probability_by_time", exact, 0.15)
    # A trial that ran on to the deadline would take some 500 steps.
    assert np.median(result.trial_cost) < 60
    assert Store(tmp_path).run_manifest().preparation < result.steps / 4
