"""The table of effort, the setting that overrides it, and one dynamics with several questions."""

import numpy as np
import pytest
from helpers import SMALL, assert_same_bits
from reference import MAIER_STEIN, assert_matches

import farm
from farm.kernels.score import FAR, ScoreParameters
from farm.store.store import Store


def hop(state, rng):
    state[0] = state[0] + 1 if rng.random() < 0.35 else max(state[0] - 1, 0)
    return 1.0


@pytest.mark.parametrize(("step_cost", "warm"), [("low", False), ("medium", True), ("high", True)])
def test_any_step_cost_gives_the_exact_rate(step_cost, warm, tmp_path):
    result = farm.run(farm.maier_stein(), step_cost=step_cost, out=tmp_path, **SMALL | {"points": 5000})
    assert_matches(result, "rate", MAIER_STEIN["rate"], 0.06)
    manifest = Store(tmp_path).run_manifest()
    assert (manifest.speed.step_cost, bool(manifest.calibration.rounds)) == (step_cost, warm)
    assert ("a costly model is surveyed only" in result.order_check) == (step_cost == "high")
    with pytest.raises(farm.InputError, match=f"step_cost was {step_cost} and is now auto"):
        farm.run(farm.maier_stein(), out=tmp_path, **SMALL | {"points": 5000})


def test_a_step_of_the_users_own_is_taken_to_be_of_medium_cost():
    model, keys = farm.Stepper(hop, start=[0], order="state[0]"), {"interfaces": [1, 3, 5], "points": 100, "seed": 1}
    assert_same_bits(farm.run(model, **keys), farm.run(model, step_cost="medium", **keys))
    with pytest.raises(farm.InputError, match="step_cost must be 'auto', 'low', 'medium' or 'high'"):
        farm.run(model, step_cost="dear", **keys)


@pytest.mark.parametrize("build", [farm.double_well, lambda **keys: farm.Stepper(hop, start=[0], **keys)])
def test_dynamics_that_are_asked_another_question_answer_as_if_built_for_it(build):
    asked, wanted = build(order="state[0]"), build(order="2 * state[0]", in_b="state[0] > 0.5")
    states = np.array([[-1], [0], [1]], asked.start.dtype)
    (asked, _), (wanted, _) = asked.ready(False), wanted.ready(False)
    changed, _ = asked.with_question(wanted.question).ready(False)
    scores = [each.score(states, 1.0, ScoreParameters()).tolist() for each in (asked, changed, wanted)]
    assert scores == [[-1, 0, 1], [-2, 0, FAR], [-2, 0, FAR]]
