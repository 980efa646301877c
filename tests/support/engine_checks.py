"""What the tests of OpenMM, LAMMPS and outside programs share."""

import os
import pickle
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import psutil
import pytest
from exact import quadrature, sde
from exact.passage import Passage
from helpers import ROOT, assert_same_bits
from reference import assert_matches

import farm
from farm.config.files import read_workflow
from farm.config.models import load_model
from farm.configurations.clock import at_time, clock_of
from farm.kernels import streams
from farm.kernels.score import TrialBounds

WELL = {"epsilon": 0.2, "dt": 0.1, "interfaces": [-0.7, -0.4, -0.1, 0.7]}
"""Euler-Maruyama in x⁴/4 − x²/2, which each engine can do, and for which the rate is known exactly."""
PUSH, PERIOD = 0.3, 8.0
"""The driven well has the further force PUSH·sin(2πt/PERIOD)."""
STARTS = [-1.0, -0.8]


def model_of(folder, **changes):
    workflow = read_workflow(ROOT / folder / "workflow.toml")
    return load_model(workflow.tables["model"] | changes, workflow.path.parent)


def trajectory(model, steps, key=1, state=None):
    state = model.start if state is None else state
    return model.trace(state[None], np.array([key], np.uint64), np.array([steps]), np.array([0]))


def assert_trials_all_differ(model):
    keys = streams.key(1, streams.Use.TRIAL, np.arange(100))
    trials = model.fire(model.start[None], np.zeros(100, int), keys, TrialBounds(1.0, -np.inf, np.inf, 1))
    assert (trials.steps == 1).all()
    ends = model.trace(np.repeat(model.start[None], 100, axis=0), keys, np.ones(100), np.ones(100)).state
    assert len(set(model.order(ends))) == 100


def assert_pure(model, steps=6):
    """A stretch gives the same bits after other work, in new engines, and beside another thread."""
    middle = trajectory(model, steps).state[-1]
    expected = trajectory(model, steps, 2, middle)
    trajectory(model, 2 * steps + 1, 3, expected.state[-1])
    copy = pickle.loads(cloudpickle.dumps(model))
    with ThreadPoolExecutor(2) as pool:
        repeats = list(pool.map(lambda each: trajectory(each, steps, 2, middle), (model, copy)))
    for repeat in (*repeats, trajectory(model, steps, 2, middle)):
        np.testing.assert_array_equal(repeat.state, expected.state)
        np.testing.assert_array_equal(repeat.time, expected.time)
    assert model.order(trajectory(model, steps, 4, middle).state)[-1] != model.order(expected.state)[-1]


def assert_workers_change_no_bit(model, **sampling):
    alone = farm.run(model, seed=1, workers=1, **sampling)
    assert alone.rate > 0
    for cluster in ("threads", "processes"):
        assert_same_bits(farm.run(model, seed=1, workers=2, cluster=cluster, **sampling), alone)


def assert_exact_in_the_well(model, points, precision, **sampling):
    epsilon, dt, interfaces = WELL.values()
    exact = quadrature.Chain(lambda x: x - x**3, epsilon**0.5, dt, -1.0, interfaces, -2.4).exact()
    result = farm.run(model, seed=1, workers=1, interfaces=interfaces, points=points, trials=[2, 2, 1], **sampling)
    assert_matches(result, "rate", exact["rate"], precision)
    assert_matches(result, "flux", exact["flux"])


def driven_well():
    def drift(x, t):
        return x - x**3 + PUSH * np.sin(2 * np.pi * t / PERIOD)

    return drift, WELL["epsilon"] ** 0.5, WELL["dt"], -1.0, [-2.4, 0.7]


def assert_exact_with_products(build, x_of):
    """`build` makes the well with STARTS and λ = x. `x_of` reads x from what the user's functions get."""
    model = build(in_a="λ < -0.7", in_b={"far": lambda view: x_of(view) >= 0.8, "near": "order >= 0.7"})
    sampling = {"interfaces": WELL["interfaces"][:-1], "points": 800, "trials": [2, 2, 1], "equilibration": 32}
    result = farm.run(model, seed=1, workers=1, **sampling)
    axes = [sde.Axis([-2.4, 0.7, 0.8], start, WELL["epsilon"] ** 0.5, WELL["dt"]) for start in STARTS]
    exact = [Passage(a.step(a.x - a.x**3), a.x, np.full(len(a.x), a.dt), a.start, a.x >= 0.7) for a in axes]
    far = np.mean([each.share(each.order >= 0.8) for each in exact])
    assert_matches(result, "rate", 1 / np.mean([1 / each.rate for each in exact]), 0.15)
    assert_matches(result, "product_share", [far, 1 - far])


def assert_exact_by_a_deadline(driven, **sampling):
    """By then the push has turned back, which it would not if each trial began it again."""
    result = farm.run(
        driven, seed=1, workers=1, deadline=8, times=[4, 8], interfaces=[-0.6, -0.3, 0, 0.7], trials=2, **sampling
    )
    exact = sde.arrived_by(*driven_well(), [4, 8])
    assert_matches(result, "probability", exact[-1], 0.2)
    assert_matches(result, "probability_by_time", exact)


def assert_exact_over_a_period(driven, **sampling):
    result = farm.run(driven, seed=1, workers=1, period=PERIOD, interfaces=WELL["interfaces"], trials=2, **sampling)
    assert_matches(result, "rate", sde.rate_by_phase(*driven_well(), PERIOD, 1)[0], 0.2)


def assert_the_engine_gets_the_time(driven):
    """With one key, the push is all that differs between two times. It acts from the second step at the latest."""
    assert driven.uses_time
    model = driven.with_clock()
    early, late = (at_time(model.start, time) for time in (0.0, 2.0))
    middle = trajectory(model, 1, 1, late).state[-1]
    assert clock_of(middle) == pytest.approx(2.1)
    moves = []
    for state in (early, late):
        x = model.order(trajectory(model, 9, 1, state).state)
        moves.append((np.diff(x) / WELL["dt"] - (x - x**3)[:-1])[1:])
    times = WELL["dt"] * np.arange(1, 9) + [[0.0], [2.0]]
    expected = np.diff(PUSH * np.sin(2 * np.pi * times / PERIOD), axis=0)
    np.testing.assert_allclose(np.diff(moves, axis=0), expected, atol=1e-9)


def assert_runs_without_order(build, x_of):
    plain = farm.simulate(build(), time=0.5, samples=3, runs=2, seed=1, workers=1)
    assert list(plain.order[:, 0]) == STARTS
    blind = build(order=None, in_a=lambda view: x_of(view) < -0.7, in_b=lambda view: x_of(view) >= -0.5)
    found = farm.simulate(blind, time=0.5, samples=3, runs=2, seed=1, workers=1)
    assert "order" not in found
    np.testing.assert_array_equal(
        [[x_of(blind._view(each)) for each in run] for run in found.state.values], plain.order
    )
    timed = build(order=lambda view, t: x_of(view) + t)
    assert list(timed.order(timed.starts)) == STARTS
    found = farm.simulate(timed, time=0.5, samples=6, runs=2, seed=1, workers=1)
    np.testing.assert_allclose((found.order - found.time)[:, -1], plain.order[:, -1])
    with pytest.raises(farm.InputError, match="in_b uses λ, and the model has no `order`"):
        build(order=None, in_b="order > 0")


def assert_a_clocked_run_resumes_travels_and_replays(build, x_of, folder, suffix):
    """With products, several starts and a λ that takes the time."""

    def model():
        products = {"early": "order >= -0.3 and t < 1.5", "late": lambda view, t: x_of(view) + 0.01 * t >= -0.3}
        return build(order=lambda view, t: x_of(view) + 0.01 * t, in_b=products)

    def run(name, **keys):
        sampling = {"deadline": 3, "interfaces": [-0.6], "points": 16, "trials": 3, "seed": 1, "workers": 1}
        return farm.run(model(), out=folder / name, **sampling | keys)

    def paths(name):
        return farm.paths(folder / name, model=model(), trajectories=True, out=folder / f"{name}{suffix}", workers=1)

    whole, replayed = run("points"), paths("points")
    assert whole.probability > 0
    assert set(replayed["product"].values) == {"early", "late"}
    last = np.flatnonzero(np.diff(replayed.frame_path.values, append=-1))
    assert min(map(x_of, map(model()._view, replayed.frame_state.values[last]))) >= -0.33
    assert run("frames", keep="frames", cluster="processes").probability == whole.probability
    np.testing.assert_array_equal(paths("frames").frame_state, replayed.frame_state)
    assert (folder / f"frames{suffix}").read_text() == (folder / f"points{suffix}").read_text()
    shutil.rmtree(max(folder.glob("points/blocks_*/interface_*")))
    assert_same_bits(run("points"), whole)


def assert_rates_agree(ffs, brute, precision):
    error = np.hypot(ffs.rate_error, brute.rate_error)
    z = float((ffs.rate - brute.rate) / error)
    shown = (f"{float(each.rate):.4g} ± {float(each.rate_error):.2g}" for each in (ffs, brute))
    print("FFS {}, brute force {}".format(*shown), f"z = {z:.2f}")
    assert abs(z) < 3.5
    assert error / brute.rate < precision


def processes_in(folder):
    """The live processes that work in this folder or below it."""
    found = psutil.process_iter(["cwd", "name"])
    return [each for each in found if (each.info["cwd"] or "").startswith(os.path.realpath(folder) + os.sep)]


def assert_nothing_left_in(folder):
    deadline = time.monotonic() + 20
    while (left := [*processes_in(folder), *folder.glob("farm-engine-*")]) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not left
