"""What the tests of OpenMM, LAMMPS and outside programs share."""

import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import psutil
from exact import quadrature
from helpers import ROOT, assert_same_bits
from reference import assert_matches

import farm
from farm import streams
from farm.models.base import Gate
from farm.workflow.files import read_workflow
from farm.workflow.loading import load_model

WELL = {"epsilon": 0.2, "dt": 0.1, "interfaces": [-0.7, -0.4, -0.1, 0.7]}
"""Euler-Maruyama in x⁴/4 − x²/2, which each engine can do, and for which the rate is known exactly."""


def model_of(folder, **changes):
    workflow = read_workflow(ROOT / folder / "workflow.toml")
    return load_model(workflow.tables["model"] | changes, workflow.path.parent)


def trajectory(model, steps, key=1, state=None):
    state = model.start if state is None else state
    return model.trace(state[None], np.array([key], np.uint64), np.array([steps]), np.array([0]))


def assert_trials_all_differ(model):
    keys = streams.key(1, streams.Use.TRIAL, np.arange(100))
    trials = model.fire(model.start[None], np.zeros(100, int), keys, Gate(1.0, -np.inf, np.inf, 1))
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
