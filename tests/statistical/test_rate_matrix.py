"""The rates among several states, against exact values."""

import json

import numpy as np
import pytest
from helpers import assert_same_bits, batches_in, farm_command, farm_json
from many_states import SYSTEMS, z_scores

import farm
from farm.sampling.matrix import rounds

TWO = {"left": "x < -0.9", "right": "x > 0.9"}


@pytest.mark.parametrize(
    ("name", "error"),
    [
        pytest.param("three_wells", 0.05, marks=pytest.mark.long),
        *(
            pytest.param(name, 0.05, marks=pytest.mark.exhaustive)
            for name in ("driven_cycle", "minor_exit", "cell_fates")
        ),
    ],
)
def test_every_entry_is_right(name, error):
    model, states, exact = SYSTEMS[name]()
    result = farm.rate_matrix(model, states, error=error, seed=1)
    assert result.reliable
    assert abs(z_scores(result, exact)).max() < 3.5
    for each in ("passage_time", "population"):
        assert (result[f"{each}_error"] <= error * result[each]).all()
    unseen = (np.array(exact["rate"]) == 0) & ~np.eye(3, dtype=bool)
    low, high = result.rate_interval.values[unseen].T
    assert (low == 0).all()
    assert ((high > 0) & (high < np.nanmax(result.rate.values, axis=1)[unseen.any(axis=1)] / 10)).all()
    assert name != "three_wells" or result.steps < 2e8


@pytest.mark.long
def test_an_absorbing_state_is_reached_and_never_left():
    model = farm.Reactions({"S + I -> 2 I": 0.03, "I -> S": 1}, start={"S": 35, "I": 35})
    result = farm.rate_matrix(model, {"endemic": "I >= 35", "extinct": "I == 0"}, error=0.1, seed=1)
    infected = np.arange(1, 71)
    births = 0.03 * infected * (70 - infected)
    generator = np.diag(births[:-1], 1) + np.diag(infected[1:], -1) - np.diag(births + infected)
    exact = np.linalg.solve(-generator, np.ones(70))[34]
    assert abs(result.passage_time[0, 1] - exact) < 3.5 * result.passage_time_error[0, 1]
    assert result.passage_time[1, 0] == np.inf
    assert result.population.values.tolist() == [0, 1]
    assert (result.reliable, result.warning_codes[0]) == (True, "state_absorbing")


@pytest.mark.long
def test_states_may_be_so_large_that_walkers_never_leave_them():
    # The edge of the left one is 12 kT up, and the barrier is 12.5 kT.
    model = farm.SDE(lambda state: (state[0] - state[0] ** 3,), noise=0.2, dt=0.01, start=[-1.0])
    result = farm.rate_matrix(model, {"left": "x < -0.15", "right": "x >= 0.9"}, error=0.1, seed=1)
    assert abs(result.rate[0, 1] - 8.13759e-7) < 3.5 * result.rate_error[0, 1]
    # A path that has only just entered the left one may well turn back.
    assert "state_passed_through" in result.warning_codes
    assert not result.reliable


@pytest.mark.exhaustive
def test_a_state_of_two_basins_is_found_to_remember():
    def drift(state):
        x, y = state
        return x - x**3, (8 * (y - y**3) if x < 0.8 else 8 * (1 - y))

    # The way back leads into the upper half of the left state, and the start is in the lower.
    result = farm.rate_matrix(farm.SDE(drift, noise=0.2, dt=0.01, start=[-1, -1]), TWO, error=0.2, seed=1)
    assert not result.reliable
    assert "state[1]" in result.warnings[result.warning_codes.index("state_remembers")]


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    out = tmp_path_factory.mktemp("matrix") / "two.zarr"
    return out, farm.rate_matrix(farm.maier_stein(), TWO, error=0.1, seed=1, out=out)


@pytest.mark.long
def test_a_matrix_that_is_stopped_again_and_again_ends_with_the_same_bits(stored, tmp_path, monkeypatch):
    save, saves = rounds.Store.save, []

    def failing(store, manifest):
        saves.append(store.path)
        if store.path == tmp_path and saves.count(tmp_path) == allowed:
            raise farm.RunError("The disk failed.")
        save(store, manifest)

    monkeypatch.setattr(rounds.Store, "save", failing)
    for allowed in (2, 3, 5, 6):  # noqa: B007
        saves.clear()
        with pytest.raises(farm.RunError, match="disk failed"):
            farm.rate_matrix(farm.maier_stein(), TWO, error=0.1, seed=1, out=tmp_path, workers=1, batch=500)
        assert not farm.open(tmp_path).reliable
        farm.report(tmp_path, tmp_path.with_suffix(".html"))
        if len(batches_in(tmp_path)) and farm.open(tmp_path).rate.count() == 2:
            break
    monkeypatch.undo()
    before = batches_in(tmp_path)
    assert_same_bits(farm.rate_matrix(farm.maier_stein(), TWO, error=0.1, out=tmp_path), stored[1])
    assert before
    assert before.items() <= batches_in(tmp_path).items()


@pytest.mark.long
def test_a_workflow_gives_the_same_on_processes_and_goes_on_to_a_lower_error(stored, tmp_path, capsys):
    (workflow := tmp_path / "two.toml").write_text(
        'seed = 1\n[model]\nuse = "maier_stein"\n[sampling]\nerror = 0.1\ninterfaces = [-0.7, 0.7]\n[states]\n'
        + "".join(f"{name} = {json.dumps(region)}\n" for name, region in TWO.items())
    )
    printed = farm_json("rate-matrix", workflow, "--cluster", "processes", "--workers", 1, cwd=tmp_path)
    assert printed["passage_time"] == stored[1].passage_time.values.tolist()
    assert "farm rate-matrix" in farm_command("run", workflow, cwd=tmp_path, status=2).stderr
    farm.slim(tmp_path / "two.zarr")
    finer = farm.rate_matrix(farm.maier_stein(), TWO, error=0.04, out=tmp_path / "two.zarr", progress=True)
    assert f"Now the run from {next(iter(TWO))!r}" in capsys.readouterr().err
    assert (finer.passage_time_error <= 0.04 * finer.passage_time).all()
    assert abs(finer.population[0] - 0.5) < 3.5 * finer.population_error[0]


@pytest.mark.long
def test_a_budget_holds_and_another_matrix_is_refused(stored):
    result = farm.rate_matrix(farm.maier_stein(), TWO, error=0.01, budget=1e7, seed=1)
    assert 0.6e7 < result.steps < 1.2e7
    assert "budget_spent" in result.warning_codes
    for model, states, change in [
        (farm.maier_stein(), TWO | {"right": "x > 0.8"}, r"states\['right'\]"),
        (farm.maier_stein(epsilon=0.09), TWO, "noise"),
    ]:
        with pytest.raises(farm.InputError, match=f"holds a different rate matrix: .*{change}"):
            farm.rate_matrix(model, states, out=stored[0])
    with pytest.raises(farm.InputError, match="holds a rate matrix, not a single run"):
        farm.run(farm.maier_stein(), interfaces=[-0.7, 0.7], out=stored[0])


@pytest.mark.parametrize(
    ("states", "keys", "message"),
    [
        ({"left": "x < 0"}, {}, "from 2 to 30 regions"),
        ({"left": "x < -2", "right": "x > 0"}, {}, "start is in none of the states"),
        ({"left": "x < 0", "all": "x < 5"}, {}, r"states\['left'\] and states\['all'\] are both true"),
        ({"left": "x < 0", "right": "w > 0"}, {}, r"states\['right'\].*no w"),
        ({"left": "in_a", "right": "x > 0"}, {}, "the model has no such region"),
        ({"left": "x < 0", "right": "x > t"}, {}, "uses the time"),
        (TWO, {"starts": {"rihgt": [1, 0]}}, "Did you mean right"),
        (TWO, {"starts": {"right": [0, 0]}}, "is not in that state"),
        (TWO, {"interfaces": [0, 1]}, "interfaces is not a key"),
    ],
)
@pytest.mark.long
def test_bad_input_writes_nothing(states, keys, message, tmp_path):
    with pytest.raises(farm.InputError, match=message):
        farm.rate_matrix(farm.maier_stein(), states, out=tmp_path / "out", **keys)
    assert not list(tmp_path.iterdir())
