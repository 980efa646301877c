"""A run tells a trap from an absorbing state and from slow trials, and says how to go on."""

import re
import tomllib

import numpy as np
import pytest
from helpers import assert_same_bits
from many_states import three_wells, z_scores

import farm
from farm.adaptation import effort
from farm.api.execution import Execution
from farm.api.run import carry_out, request_from
from farm.config.files import read_workflow
from farm.runtime.scheduler import Scheduler
from farm.store.store import Store

ACROSS = {"interfaces": {"from": -0.9, "to": 0.9}, "error": 0.1, "seed": 1}
pytestmark = pytest.mark.long


@pytest.fixture
def steps(monkeypatch):
    """The steps of all tasks. One that gave up is taken to have used its patience in all of 64 lanes."""
    receive, counted = Scheduler._receive, []

    def counting(scheduler, key, done):
        given_up = type(getattr(done, "value", None)).__name__ == "Overdue"
        counted.append(64 * done.value.args[1].max_steps if given_up else getattr(done, "steps", 0))
        receive(scheduler, key, done)

    monkeypatch.setattr(Scheduler, "_receive", counting)
    return counted


@pytest.mark.parametrize(
    ("keys", "settings"),
    [
        ({"order": "x"}, ACROSS),
        ({"order": "x"}, ACROSS | {"method": "bg", "keep": "frames"}),
        ({"in_a": "x < -0.9", "in_b": lambda state: state[0] >= 0.9}, {"error": 0.1, "seed": 1}),
    ],
)
def test_a_run_stops_soon_and_names_the_middle_well(keys, settings, steps, tmp_path):
    with pytest.raises(farm.TrapError, match="caught in a trap") as caught:
        farm.run(three_wells(**keys).model, out=tmp_path, workers=2, **settings)
    assert sum(steps) < 1e8
    low, high = map(float, re.fullmatch(r"(\S+) <= \w+ <= (\S+)", caught.value.states["trap"]).groups())
    assert -0.2 < low < 0 < 0.05 < high < 0.25
    kept = farm.points(tmp_path, trap=True).state.values
    assert (kept == caught.value.configurations).all()
    assert abs(kept).max() < 0.4


@pytest.mark.exhaustive
def test_what_it_prints_works_when_pasted():
    model, _, exact = three_wells(in_a=lambda state: state[0] < -0.9, in_b="x >= 0.9")
    with pytest.raises(farm.TrapError) as caught:
        farm.run(model, error=0.2, seed=1)
    exec(
        str(caught.value).split("\n\n")[1].replace("error=", "seed=1, error="), names := {"farm": farm, "model": model}
    )
    assert abs(z_scores(names["rates"], exact)).max() < 3.5


def test_a_workflow_is_given_a_table_and_a_matrix_a_further_state(tmp_path):
    (tmp_path / "wells.py").write_text("from many_states import three_wells\nmodel = three_wells(order='x').model\n")
    (path := tmp_path / "wells.toml").write_text(
        'seed = 1\n[model]\nuse = "wells.py:model"\n[sampling]\ninterfaces = { from = -0.9, to = 0.9 }\n'
    )
    with pytest.raises(farm.TrapError, match="farm rate-matrix") as caught:
        carry_out(request_from(read_workflow(path), False), Execution())
    assert tomllib.loads(str(caught.value).split("\n\n")[1]) == {"states": caught.value.states}
    with pytest.raises(
        farm.TrapError, match=r'out of .left.: Trials are caught.*Add it to the states, as in "trap": "'
    ):
        farm.rate_matrix(three_wells().model, {"left": "x < -0.9", "right": "x >= 0.9"}, seed=1)


def test_an_absorbing_state_is_told_from_a_trap():
    def step(state, rng):
        state["dead"] = state["dead"] or (state["n"] == 5 and rng.random() < 0.1)
        if not state["dead"]:
            state["n"] = state["n"] + 1 if rng.random() < 0.3 else max(state["n"] - 1, 0)
        return 1.0

    model = farm.Stepper(step, start={"n": 0, "dead": False}, order=lambda state: state["n"])
    with pytest.raises(farm.TrapError, match=r"absorbing state, at λ = 5.*max_steps") as caught:
        farm.run(model, interfaces=[2, 4, 7], points=100, seed=1, workers=1, step_cost="high")
    assert caught.value.configurations[0] == {"n": 5, "dead": True}


def test_slow_trials_are_waited_for_and_change_no_bit(monkeypatch, tmp_path):
    model = farm.SDE(lambda s: (-8 * s[0] if s[0] < 0.6 else 0.0,), noise=1.0, dt=0.01, start=[0.0], order="x")
    settings = {"interfaces": [0.3, 0.6, 1.5, 5, 25], "points": 300, "trials": 4, "learn": False, "seed": 1}
    patient = farm.run(model, max_steps=2**31, **settings)
    hasty = effort.EFFORTS["tiny"]._replace(least_patience=500, patience_in_rounds=0)
    monkeypatch.setitem(effort.EFFORTS, "tiny", hasty)
    assert_same_bits(farm.run(model, out=tmp_path, **settings), patient)
    assert Store(tmp_path).run_manifest().patience > 500


def test_a_budget_holds_however_long_the_trials_are(steps):
    with pytest.raises(farm.NoPathError, match="cannot pay for enough of them"):
        farm.run(three_wells(0.018, order="x").model, budget=1e8, workers=2, **ACROSS)
    assert np.sum(steps) < 1.5e8


def test_basin_walkers_that_all_get_stuck_are_looked_into():
    def step(state, rng):
        state[1] = max(state[1], state[0] == 4 and rng.random() < 0.1)
        if not state[1]:
            state[0] = state[0] + 1 if rng.random() < 0.3 else max(state[0] - 1, 0)
        return 1.0

    with pytest.raises(farm.TrapError, match="absorbing state, at λ = 4"):
        farm.run(farm.Stepper(step, start=[0, 0], order="state[0]"), interfaces={"from": 1, "to": 8}, error=0.1, seed=1)
