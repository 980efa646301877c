"""One seed gives one result, wherever and however it is computed."""

import random
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from helpers import MODEL_FILE, SMALL, assert_same_bits, farm_json, write_workflow

import farm
from farm.adaptation import tuning
from farm.sampling import stages

MODEL = farm.maier_stein()
CASES = {
    "ffs": {"method": "ffs", "trials": [3, 2.5, 0.7, 3, 3, 3, 3]},
    "ffs_random": {"method": "ffs", "choice": "random", "trials": 10},
    "bg": {"method": "bg", "trials": [8, 3.5, 3, 2, 0.8, 1, 1]},
    "rb": {"method": "rb", "trials": 4.5},
    "rb_metropolis": {"method": "rb", "weighting": "metropolis"},
    "brute_force": {"method": "brute_force", "points": 5000},
}
each_case = pytest.mark.parametrize("case", [SMALL | {"blocks": 3} | case for case in CASES.values()], ids=CASES)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@each_case
def test_any_thread_count_and_batch_size(case):
    expected = farm.run(MODEL, workers=1, **case)
    for workers, batch in ((2, None), (1, 97), (3, 1000), (2, 10**9)):
        assert_same_bits(farm.run(MODEL, workers=workers, batch=batch, **case), expected)


@pytest.mark.long
@each_case
def test_the_users_own_client_and_its_address(case, client, tmp_path):
    expected = farm.run(MODEL, **case)
    assert_same_bits(farm.run(MODEL, cluster=client, out=tmp_path / "a", **case), expected)
    assert_same_bits(farm.run(MODEL, cluster=client.scheduler.address, out=tmp_path / "b", batch=700, **case), expected)
    assert client.status == "running"


@each_case
def test_however_blocks_are_grouped(case, monkeypatch):
    expected = farm.run(MODEL, **case)
    monkeypatch.setattr(tuning, "UNIT_TRIALS", 1)
    assert_same_bits(farm.run(MODEL, **case), expected)


@pytest.mark.long
@each_case
def test_tasks_that_finish_in_a_random_order(case, monkeypatch):
    expected, run_batch, delays = farm.run(MODEL, **case), stages.run_batch, random.Random(1)

    def late(*arguments):
        time.sleep(delays.random() / 100)
        return run_batch(*arguments)

    monkeypatch.setattr(stages, "run_batch", late)
    assert_same_bits(farm.run(MODEL, workers=6, batch=200, **case), expected)


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_processes_get_a_model_file_that_is_not_installed(method, tmp_path):
    (tmp_path / "forces.py").write_text("def pull(x):\n    return x - x**3\n")
    (tmp_path / "model.py").write_text(MODEL_FILE.replace("def drift", "from forces import pull\n\ndef drift"))
    workflow = write_workflow(tmp_path, "model.py:model", method=method)
    threads = farm_json("run", workflow, "--out", tmp_path / "a")
    assert farm_json("run", workflow, "--out", tmp_path / "b", "--cluster", "processes", "--workers", 2) == threads


def test_a_drawn_seed_is_recorded_and_repeats_the_run():
    first, second = (farm.run(MODEL, **SMALL | {"seed": None}) for _ in range(2))
    assert first.rate != second.rate
    assert_same_bits(farm.run(MODEL, **SMALL | {"seed": first.seed}), first)


@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_no_two_trials_share_noise(method, monkeypatch):
    keys, model = [], farm.maier_stein()
    fire, walk = model.fire, model.walk
    monkeypatch.setattr(model, "fire", lambda *args, **more: keys.append(args[2].copy()) or fire(*args, **more))
    monkeypatch.setattr(model, "walk", lambda *args: keys.append(args[1].copy()) or walk(*args))
    for seed in (1, 2):
        farm.run(model, **SMALL | {"method": method, "blocks": 20, "seed": seed})
    keys = np.concatenate(keys)
    assert len(np.unique(keys)) == len(keys) > 100_000


def test_trials_from_one_point_end_in_different_places(tmp_path):
    farm.run(MODEL, interfaces=[-0.7, -0.5], points=1, trials=50_000, seed=1, out=tmp_path)
    tree = xr.open_datatree(tmp_path, engine="zarr")
    states = np.concatenate([batch.state for batch in tree["blocks_000000_000001/interface_0001"].children.values()])
    assert len(np.unique(states[:, 1])) == len(states) > 1000
