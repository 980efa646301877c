"""Rebuilt paths: that they are whole, the same however they are got, and exported as they are."""

import csv
import os
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from helpers import MODEL_FILE, SMALL, batches_in, farm_command, farm_json, write_workflow

import farm
from farm.analysis import replay
from farm.store.store import Store

each_method = pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
# The way from A to the first interface is longer than a window, and may begin in the equilibration.
SHORT_WINDOWS = {"basin": -0.9, "window": 12, "equilibration": 24, "walkers": 128, "points": 300, "blocks": 2}


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    out = tmp_path_factory.mktemp("paths") / "run.zarr"
    farm.run(farm.maier_stein(), out=out, **SMALL)
    return out


def each_path(paths):
    assert paths.sizes["path"] > 10
    by_frame = {name: each.values for name, each in paths.items() if "frame" in each.dims}
    for path, (state, time) in enumerate(zip(paths.state.values, paths.time.values, strict=True)):
        own = slice(*np.searchsorted(by_frame["frame_path"], [path, path + 1]))
        yield SimpleNamespace(state=state, time=time, **{name: each[own] for name, each in by_frame.items()})


def assert_whole(paths, is_one_step):
    sign = np.sign(paths.interfaces.values[-1] - paths.basin)
    basin, levels = sign * paths.basin, sign * paths.interfaces.values
    for path in each_path(paths):
        order, states, time = sign * path.frame_order, path.frame_state, path.frame_time
        assert order[0] < basin <= order[1:].min()
        assert order[:-1].max() < levels[-1] <= order[-1]
        assert is_one_step(states[:-1], states[1:], np.diff(time)).all()
        firsts = (order[:, None] >= levels).argmax(axis=0)
        assert np.array_equal(states[firsts], path.state)
        assert np.allclose(time[firsts], path.time)
        assert np.allclose(path.frame_dwell[:-1], np.diff(time))


def maier_stein_step(before, after, time):
    x, y = before.T
    drift = np.column_stack([x - x**3 - 6.67 * x * y**2, -2 * y * (1 + x**2)])
    return (abs(after - before - drift * 0.02) < 6 * (0.1 * 0.02) ** 0.5).all(axis=1) & np.isclose(time, 0.02)


@pytest.mark.long
@each_method
def test_every_path_is_whole_and_stored_frames_are_the_replayed_ones(method, tmp_path):
    model, keys = farm.maier_stein(), SMALL | SHORT_WINDOWS | {"method": method, "trials": [8, 4, 3, 2, 2, 1, 1]}
    found = {}
    for keep in ("points", "frames"):
        farm.run(model, out=tmp_path / keep, keep=keep, **keys)
        found[keep] = farm.paths(tmp_path / keep, model=model, trajectories=True, count=10**6)
    assert found["points"].sizes["path"] == found["points"].arrivals
    assert found["points"].frame_time.min() < -2 * 12 * 0.02
    assert_whole(found["points"], maier_stein_step)
    xr.testing.assert_identical(*found.values())
    xr.testing.assert_identical(
        farm.paths(tmp_path / "frames", trajectories=True, count=10**6), found["frames"].drop_vars("frame_order")
    )


@each_method
def test_paths_that_jump_over_interfaces_downwards_and_follow_restarts(method, tmp_path):
    model = farm.Reactions({"-> 3 X": 4, "X ->": 1}, start={"X": 12}, order={"X": -1})
    keys = {"basin": -14, "interfaces": [-18, -19, -20], "points": 200, "trials": 1, "window": 50, "equilibration": 0}
    farm.run(model, method=method, seed=1, out=tmp_path, **keys)
    paths = farm.paths(tmp_path, model=model, trajectories=True, count=10**6)
    assert (paths.duration == 0).any()
    assert paths.coordinate.values.tolist() == ["X"]
    assert_whole(paths, lambda before, after, time: np.isin(after - before, (3, -1))[:, 0] & (time > 0))


def walker(noise):
    def step(state, rng):
        state["x"] += 1 if noise(rng) < 0.5 - 0.05 * state["x"][0] else -1
        state["age"] += 1
        return 1.0

    start = np.zeros(1, [("x", "i1"), ("age", "i8")])
    return farm.Stepper(step, start=start, order=lambda state: float(state["x"][0]))


WALK = {"basin": 1, "interfaces": [2, 4, 6], "points": 40, "trials": 4, "seed": 1, "workers": 1}


def walker_step(before, after, time):
    return (abs(after["x"] - before["x"]) == 1)[:, 0] & (after["age"] - before["age"] == 1)[:, 0] & (time == 1)


def test_a_model_that_cannot_replay_needs_its_frames(tmp_path):
    model = walker(lambda rng: os.urandom(1)[0] / 256)
    farm.run(model, out=tmp_path / "points", **WALK)
    with pytest.raises(farm.InputError, match='keep = "frames"'):
        farm.paths(tmp_path / "points", model=model, trajectories=True)
    assert float(farm.stationary(tmp_path / "points", model=model, trials=20).density.sum()) > 0.9
    farm.run(model, out=tmp_path / "frames", keep="frames", **WALK)
    assert_whole(farm.paths(tmp_path / "frames", model=model, trajectories=True, out=tmp_path / "a.csv"), walker_step)
    assert (tmp_path / "a.csv").read_text().startswith("path,weight,family,time,dwell,order,state_x_0,state_age_0\n")


@pytest.mark.long
def test_a_replay_that_goes_astray_is_reported(tmp_path, monkeypatch):
    model = walker(lambda rng: rng.random() + float(os.environ.get("FARM_TEST_SHIFT", 0)))
    farm.run(model, out=tmp_path / "run", **WALK)
    assert_whole(farm.paths(tmp_path / "run", model=model, trajectories=True), walker_step)
    monkeypatch.setenv("FARM_TEST_SHIFT", "0.05")
    monkeypatch.setenv("FARM_SAME_MODEL", "1")
    with pytest.raises(farm.RunError, match=r"Replay mismatch: \d+ of \d+ pieces"):
        farm.paths(tmp_path / "run", model=model, trajectories=True, out=tmp_path / "a.csv")
    assert not (tmp_path / "a.csv").exists()
    assert "Replay mismatch" in farm.report(tmp_path / "run", tmp_path / "a.html", model=model).read_text()


def mechanism_of(store, **where):
    model = farm.maier_stein()
    return (
        farm.paths(store, count=50, model=model, trajectories=True, every=2, **where),
        farm.committors(store, count=50),
        farm.shoot(store, [[0, 0], [0.1, 0.2]], model=model, **where),
        farm.stationary(store, model=model, trials=200, coordinate=lambda s: (s[:, 0], s[:, 1]), bins=6, **where),
    )


@pytest.mark.long
@each_method
def test_the_batches_of_the_run_change_no_bit(method, tmp_path):
    for batch in (10**6, 190):
        keys = SMALL | {"method": method, "blocks": 2, "trials": [8, 4, 3, 2, 0.8, 1, 1] if method != "ffs" else 1}
        farm.run(farm.maier_stein(), out=tmp_path / str(batch), batch=batch, **keys)
    for one, other in zip(mechanism_of(tmp_path / "1000000"), mechanism_of(tmp_path / "190"), strict=True):
        xr.testing.assert_identical(one, other)


@pytest.mark.long
def test_other_processes_change_no_bit_and_the_store_is_only_read(store):
    from distributed import Client

    before = batches_in(store), Store(store).driver()
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=2, set_as_default=False, **where) as client:
        remote = mechanism_of(store, cluster=client)
    for one, other in zip(mechanism_of(store, workers=1), remote, strict=True):
        xr.testing.assert_identical(one, other)
    assert (batches_in(store), Store(store).driver()) == before


def test_thinning_keeps_the_ends_and_the_interfaces_and_long_pieces_are_replayed_in_parts(store, monkeypatch):
    keys = {"model": farm.maier_stein(), "trajectories": True, "count": 12}
    full, thin = farm.paths(store, **keys), farm.paths(store, every=7, **keys)
    assert thin.sizes["frame"] < full.sizes["frame"] / 4
    for whole, part in zip(each_path(full), each_path(thin), strict=True):
        kept = np.searchsorted(whole.frame_time, part.frame_time - 1e-9)
        assert np.array_equal(whole.frame_state[kept], part.frame_state)
        assert {0, len(whole.frame_time) - 1, *np.searchsorted(whole.frame_time, whole.time - 1e-9)} <= set(kept)
    monkeypatch.setattr(replay, "_TRACE_BYTES", 16 * 9)
    monkeypatch.setattr("farm.analysis.trajectories._PARCEL_BYTES", 1)
    xr.testing.assert_identical(farm.paths(store, every=7, **keys), thin)


def test_averages_take_functions_arrays_and_selections(store):
    paths = farm.paths(store, model=farm.maier_stein(), trajectories=True, count=40)
    by_function = farm.path_average(paths, lambda path: path.frame_time[-1])
    xr.testing.assert_allclose(by_function, farm.path_average(paths, paths.duration.values))
    assert farm.path_average(paths, lambda path: path.state[:, 1]).average.dims == ("interface",)
    slow = paths.isel(path=paths.duration.values > 3)
    assert farm.path_average(slow, paths.duration).average > farm.path_average(paths, paths.duration).average
    density = farm.path_density(slow, paths.frame_state[:, 0], paths.frame_state[:, 1], bins=(5, 7))
    time = (density.density * np.outer(np.diff(density.x_edge), np.diff(density.y_edge))).sum()
    assert float(time) == pytest.approx(float(farm.path_average(slow, lambda path: path.frame_dwell.sum()).average))


@pytest.mark.long
def test_the_command_exports_what_python_returns(tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    workflow = write_workflow(tmp_path, use="model.py:model")
    farm_command("run", workflow, cwd=tmp_path)
    refused = farm_command("paths", "workflow.zarr", "--trajectories", cwd=tmp_path, status=2)
    assert "--workflow" in refused.stderr
    flags = "--trajectories", "--workflow", workflow, "--count", 5, "--out", "paths.csv"
    printed = farm_json("paths", "workflow.zarr", *flags, cwd=tmp_path)
    paths = farm.paths(tmp_path / "workflow.zarr", model=workflow, trajectories=True, count=5)
    assert (printed["path_duration"], printed["path_duration_error"]) == (
        paths.path_duration,
        paths.path_duration_error,
    )
    rows = list(csv.DictReader((tmp_path / "paths.csv").read_text().splitlines()))
    assert [[float(row["state_0"]), float(row["state_1"])] for row in rows] == paths.frame_state.values.tolist()
    assert [float(row["weight"]) for row in rows] == paths.weight.values[paths.frame_path].tolist()


@pytest.mark.parametrize(
    "table",
    [
        {"use": "model.py:model"},
        {"use": "program", "command": "touch ran"},
        {"use": "reactions", "sbml": "model.py", "order": {"X": 1}},
    ],
)
def test_no_code_that_a_store_names_is_run(table, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text("open('ran', 'w').close()")
    farm.run(farm.maier_stein(), out="run", **SMALL)
    with Store("run").editing() as manifest:
        manifest.model = table
    with pytest.raises(farm.InputError, match="a store holds no code"):
        farm.paths("run", trajectories=True)
    assert not (tmp_path / "ran").exists()


MISTAKES = {
    "not the model that made the run.*noise": lambda store: farm.paths(store, model=farm.maier_stein(epsilon=0.2)),
    "count must be a whole number": lambda store: farm.paths(store, count=0),
    "Add --trajectories": lambda store: farm.paths(store, every=2),
    "must end in .csv or .xyz": lambda store: farm.paths(store, out="paths.txt"),
    "inside the store": lambda store: farm.paths(store, out=store / "paths.csv"),
    "a folder that exists": lambda store: farm.paths(store, out=store.parent / "no" / "paths.csv"),
    "has none": lambda store: farm.paths(store, out=store.parent / "a.xyz", model=farm.maier_stein()),
    "does not exist": lambda store: farm.committors(store / "nothing"),
    "trajectories=True": lambda store: farm.path_density(farm.paths(store)),
    "one for each of the": lambda store: farm.path_average(farm.paths(store), [1, 2]),
    "Dataset that farm.paths returns": lambda store: farm.path_average(farm.open(store), [1]),
    r"shape \(2,\)": lambda store: farm.shoot(store, [1, 2, 3], model=farm.maier_stein()),
    "At state 1": lambda store: farm.shoot(store, [[0, 0], [np.nan, 0]], model=farm.maier_stein()),
    "rising edges": lambda store: farm.stationary(store, bins=[1, 0], model=farm.maier_stein()),
    "many states": lambda store: farm.stationary(store, coordinate=lambda state: state[0], model=farm.maier_stein()),
    "from B to A": lambda store: farm.stationary(store, store),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_names_its_remedy(message, store):
    with pytest.raises(farm.InputError, match=message):
        MISTAKES[message](store)


@pytest.mark.parametrize(("keys", "message"), [({"keep": "tallies"}, "tallies"), ({"method": "brute_force"}, "brute")])
def test_runs_that_store_no_paths(keys, message, tmp_path):
    farm.run(farm.maier_stein(), out=tmp_path, **SMALL | keys | {"points": 2000})
    with pytest.raises(farm.InputError, match=message):
        farm.paths(tmp_path)


@each_method
def test_blocks_that_die_add_nothing_and_many_blocks_are_the_families(method, tmp_path):
    keys = SMALL | {"method": method, "points": 4, "trials": 3, "blocks": 120}
    result = farm.run(farm.maier_stein(), out=tmp_path, **keys)
    paths = farm.paths(tmp_path, count=10**6, model=farm.maier_stein(), trajectories=True, every=50)
    assert set(paths.block.values) == set(np.flatnonzero(result.block_p_b)) != set(range(120))
    assert np.array_equal(paths.family, paths.block)
    assert float(farm.committors(tmp_path).committor_mean[0]) > 0


@pytest.mark.long
def test_blocks_of_different_sizes_are_weighted_as_in_the_rate(tmp_path):
    for error in (0.08, 0.05):
        result = farm.run(farm.maier_stein(), interfaces=SMALL["interfaces"], error=error, seed=1, out=tmp_path)
    assert len(set(result.block_points.values)) > 1
    paths = farm.paths(tmp_path, count=10**7)
    summary = Store(tmp_path).summary(Store(tmp_path).manifest())
    shares = result.block_rate.values * summary["total"][:, 0]
    assert np.bincount(paths.block, paths.weight) == pytest.approx(shares / shares.sum())


@pytest.mark.long
def test_molecular_paths_as_extended_xyz(tmp_path):
    openmm = pytest.importorskip("openmm", reason="needs the openmm extra")
    system, well = openmm.System(), openmm.CustomExternalForce("x^4/4 - x^2/2 + y^2 + z^2")
    for atom in range(2):
        system.addParticle(1)
        well.addParticle(atom)
    system.addForce(well)
    integrator, positions = openmm.LangevinMiddleIntegrator(20, 1, 0.1), [(-1, 0, 0), (1, 0, 0)]
    model = farm.OpenMM(
        system,
        integrator,
        positions=positions,
        order=lambda frame: frame.positions[0, 0],
        every=2,
        platform="Reference",
    )
    farm.run(model, interfaces=[-0.7, -0.3, 0.3], points=30, trials=3, equilibration=50, seed=1, out=tmp_path / "run")
    paths = farm.paths(tmp_path / "run", model=model, trajectories=True, count=12, out=tmp_path / "paths.xyz")
    assert_whole(paths, lambda before, after, time: np.isclose(time, 0.2))
    counts, facts, first, _ = np.array((tmp_path / "paths.xyz").read_text().splitlines()).reshape(-1, 4).T
    assert set(counts) == {"2"}
    assert [int(line.split("path=")[1].split()[0]) for line in facts] == paths.frame_path.values.tolist()
    assert [float(line.split()[1]) for line in first] == pytest.approx(10 * paths.frame_order.values)


def test_a_run_in_which_no_path_arrived(tmp_path):
    model = farm.maier_stein(epsilon=0.03)
    with pytest.raises(farm.NoPathError):
        farm.run(model, out=tmp_path, interfaces=[-0.8, -0.75, 0.5, 0.7], points=50, trials=1, seed=1)
    for function in (farm.paths, farm.committors):
        with pytest.raises(farm.NoPathError):
            function(tmp_path)
    profile = farm.stationary(tmp_path, model=model, trials=100)
    assert float(profile.density.idxmax()) == pytest.approx(-1, abs=0.1)
