import fractions
import functools
import math
import pickle
import random
import zlib

import networks
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from helpers import assert_same_bits
from reference import assert_matches

import farm
from farm.kernels import streams
from farm.kernels.score import TrialBounds
from farm.runtime.shipping import Shipped

UP, TOP = 0.3, 12
WALK = {"interfaces": [1, 3, 5, 8, TOP], "points": 300, "trials": 6, "seed": 1}


def hop(state, rng):
    """A walk on 0, 1, 2, … that drifts to 0, in steps of random duration with mean 2."""
    state[0] = state[0] + 1 if rng.random() < UP else max(state[0] - 1, 0)
    return 2 * rng.standard_exponential()


def plain_hop(state, rng):
    return hop(state, rng) * float(fractions.Fraction(1))


def height(state):
    return state[0]


def walker(step=hop):
    return farm.Stepper(step, start=np.zeros(1, np.int16), order=height)


def exact_rate():
    waits = [1 / UP]
    for _ in range(1, TOP):
        waits.append((1 + (1 - UP) * waits[-1]) / UP)
    return 1 / (2 * sum(waits))


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", "rb", "brute_force"])
def test_a_random_walk_has_its_exact_rate(method):
    points = 5_000_000 if method == "brute_force" else 200_000
    result = farm.run(walker(), **WALK | {"method": method, "points": points})
    assert_matches(result, "rate", exact_rate(), 0.07 if method == "brute_force" else 0.02)
    assert result.warnings == []


@pytest.mark.long
def test_plain_python_gives_the_same_bits_and_says_so_once(capsys):
    plain = farm.run(walker(plain_hop), blocks=2, **WALK)
    said = capsys.readouterr().err
    assert said.count("runs as plain Python") == 1
    assert "Fraction" in said
    assert "--cluster processes" in said
    xr.testing.assert_equal(plain, farm.run(walker(), blocks=2, workers=1, batch=50, **WALK))


@pytest.mark.long
def test_on_processes(tmp_path):
    assert_same_bits(farm.run(walker(), cluster="processes", workers=1, **WALK), farm.run(walker(), **WALK))


@pytest.mark.long
def test_a_state_of_records_and_the_whole_generator(tmp_path):
    def step(state, rng):
        state[0]["x"] += -0.2 * state[0]["x"] + 0.3 * rng.standard_normal()
        state[0]["turns"] += rng.integers(0, 3) + rng.poisson(1.0)
        return 1

    model = farm.Stepper(
        step,
        start=np.zeros(1, np.dtype([("x", float), ("turns", np.int32)], align=True)),
        order=lambda state: state[0]["x"],
    )
    settings = {"interfaces": [0.3, 0.8, 1.3], "seed": 1}
    assert_same_bits(farm.run(model, out=tmp_path, batch=77, **settings), farm.run(model, **settings))


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [lambda: networks.from_workflow("ising/workflow.toml"), farm.maier_stein, lambda: walker(plain_hop)],
    ids=["ising", "sde", "plain"],
)
def test_a_hundred_trials_from_one_state_all_differ(model):
    model = model()
    model.prepare()
    keys, steps = streams.key(1, streams.Use.CHECK, np.arange(100)), np.full(100, 10)
    frames = model.trace(np.repeat(model.start[None], 100, axis=0), keys, steps, 0 * steps)
    stretches = zip(frames.state.reshape(100, -1), frames.time.reshape(100, -1), strict=True)
    assert len({states.tobytes() + times.tobytes() for states, times in stretches}) == 100
    again = model.fire(model.start[None], np.zeros(100, int), keys, TrialBounds(1.0, -math.inf, math.inf, 10))
    np.testing.assert_array_equal(again.time, frames.time[10::11])


def numpy_hop(state, _rng):
    state[0] = state[0] + 1 if np.random.random() < UP else max(state[0] - 1, 0)
    return 2.0


@pytest.mark.long
def test_np_random_still_gives_trials_that_differ_and_the_user_is_told():
    first, second = (farm.run(walker(numpy_hop), **WALK) for _ in range(2))
    assert "the seed will not repeat this run" in " ".join(first.warnings)
    assert first.steps != second.steps
    assert ((first.p > 0) & (first.p < 1)).all()


def seeded_by_state(state, _rng):
    state[1] = (state[1] * 1103515245 + 12345) % 2**31
    state[0] = state[0] + 1 if state[1] / 2**31 < UP else max(state[0] - 1, 0)
    return 1.0


OWN = np.random.default_rng(1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"step": seeded_by_state}, "no noise.*not from a seed kept in the state"),
        ({"step": lambda state, rng: hop(state, OWN)}, "step.OWN is a random generator of its own"),
        ({"step": functools.partial(lambda own, state, rng: hop(state, own), OWN)}, "generator of its own"),
        ({"start": [0, OWN]}, "A generator does not belong in the state"),
        ({"step": lambda state, rng: None}, "must return one number, the time that passed"),
        ({"step": lambda state, rng: state[5]}, r"step raised IndexError.*test_stepper.py, line \d+"),
        ({"order": lambda state: state}, "must return one number, λ"),
    ],
)
def test_bad_steppers_are_refused(keys, message):
    with pytest.raises(farm.InputError, match=message):
        farm.run(farm.Stepper(**{"step": hop, "start": [0, 1], "order": height} | keys), **WALK)


def fussy(state, rng):
    if state[0] > 9:
        raise ValueError("too high")
    return hop(state, rng)


@pytest.mark.long
@pytest.mark.parametrize("step", [fussy, lambda state, rng: fussy(state, rng) * float(fractions.Fraction(1))])
def test_an_exception_in_mid_run_names_its_cause_and_place(step):
    with pytest.raises(farm.RunError, match=r"(?=.*ValueError: too high)(?=.*test_stepper.py, line \d+)"):
        farm.run(walker(step), **WALK)


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_keeping_frames_changes_no_result(method, tmp_path):
    recorded = farm.run(walker(), method=method, keep="frames", out=tmp_path, **WALK)
    assert_same_bits(recorded, farm.run(walker(), method=method, **WALK))
    checked = 0
    for batch in xr.open_datatree(tmp_path, engine="zarr", consolidated=False).subtree:
        if "frame_state" in batch:
            steps, ends = (batch.steps, batch.state) if "steps" in batch else (batch.walker_steps, batch.walker_state)
            np.testing.assert_array_equal(batch.frame_state.values[steps.values.cumsum() - 1], ends)
            checked += "steps" in batch
    assert checked


def ripening(state, rng):
    """A side trap at height 5, from which a walker comes out with a strong drift towards B."""
    height, phase = state
    if phase == 1:
        state[1] += rng.random() < 0.005
    elif phase == 0 and height == 5 and rng.random() < 0.1:
        state[1] = 1
    else:
        state[0] = height + 1 if rng.random() < (0.8 if phase else 0.3) else max(height - 1, 0)
        state[1] *= state[0] >= 2
    return 1.0


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_the_interval_covers_undecided_trials_that_would_have_fared_better_than_the_rest(method):
    moves = np.zeros((21, 21))
    for phase, up in enumerate((0.3, 0.8)):
        for here in range(10):
            for there, chance in ((here + 1, up), (max(here - 1, 0), 1 - up)):
                if there < 10:
                    moves[10 * phase + here, 10 * phase * (there >= 2) + there] += chance
    moves[5] *= 0.9
    moves[5, 20], moves[20, 20], moves[20, 15] = 0.1, 0.995, 0.005
    exact = 1 / np.linalg.solve(np.eye(21) - moves, np.ones(21))[0]
    model = farm.Stepper(ripening, start=[0, 0], order=height)
    result = farm.run(model, method=method, interfaces=[2, 4, 6, 8, 10], points=5000, trials=5, max_steps=60, seed=1)
    assert result.rate_interval[0] < result.rate < exact / 2
    assert exact < result.rate_interval[1] < 2 * exact


def fragile(state, rng):
    hop(state, rng)
    if state[0] >= state[1]:
        state[0] = np.nan
    return 1.0


def marks_passed(state):
    return (state[0] >= np.arange(1, 20)).sum()


def plain_fragile(state, rng):
    return fragile(state, rng) * float(fractions.Fraction(1))


@pytest.mark.long
@pytest.mark.parametrize("step", [fragile, plain_fragile])
@pytest.mark.parametrize(("edge", "name"), [(2.0, "Basin walker"), (14.0, "trial of stage|Basin walker")])
def test_a_state_that_becomes_nan_stops_the_run_although_its_order_is_finite(step, edge, name):
    model = farm.Stepper(step, start=[0, edge], order=marks_passed)
    with pytest.raises(farm.RunError, match=f"({name}).*the state has become NaN"):
        farm.run(model, interfaces=[1, 4, 7, 10, 13, 16], points=200, trials=10, seed=1)


@pytest.mark.long
def test_nan_in_the_start_is_a_marker():
    assert farm.run(farm.Stepper(hop, start=[0, np.nan], order=height), **WALK).rate > 0


@pytest.mark.long
def test_a_walk_that_seldom_moves_has_noise():
    def seldom(state, rng):
        state[0] = state[0] + 1 if rng.random() < 0.02 else max(state[0] - 1, 0)
        return 1.0

    assert farm.Stepper(seldom, start=[0], order=height).prepare() == []


@pytest.mark.long
def test_foreign_noise_that_begins_far_from_the_start_is_found():
    def late(state, rng):
        state[0] = (
            state[0] + 1 if (np.random.random() if state[0] > 11 else rng.random()) < 0.3 else max(state[0] - 1, 0)
        )
        return 1.0

    model = farm.Stepper(late, start=[0], order=height)
    assert model.prepare() == []
    result = farm.run(model, interfaces=range(2, 19, 2), points=1000, trials=6, seed=1)
    assert sum("the seed will not repeat this run" in warning for warning in result.warnings) == 1


@pytest.mark.parametrize("draw", [random.random, scipy.stats.uniform().rvs], ids=["random", "scipy"])
def test_workers_do_not_get_copies_of_a_hidden_generator(draw):
    model = farm.Stepper(lambda state, _rng: draw(), start=[0], order=height)
    data = zlib.decompress(Shipped(model, travels=True)._bytes)
    assert len({pickle.loads(data)._step(None, None) for _ in range(3)}) == 3
