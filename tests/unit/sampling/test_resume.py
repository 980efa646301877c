"""A run survives being stopped anywhere, and refuses to continue as a different run."""

import signal
import subprocess
import threading
import time
import types

import pytest
from helpers import (
    FARM,
    MODEL_FILE,
    SMALL,
    assert_same_bits,
    batches_in,
    farm_command,
    farm_json,
    wait_until,
    write_workflow,
)
from marks import exhaustive, mainly_ffs

import farm
from farm.models.base import fingerprint as model_fingerprint
from farm.sampling import stages
from farm.store import lock, nodes
from farm.store.store import FORMAT, Store
from farm.usercode import fingerprint

MODEL = farm.maier_stein()


def start(workflow, out):
    command = [*FARM, "run", workflow, "--out", out, "--batch", "2000"]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


@pytest.mark.long
@mainly_ffs
def test_kill_and_ctrl_c_lose_no_batch_and_no_bit(method, tmp_path):
    workflow, out = write_workflow(tmp_path, method=method, points=60_000, blocks=4), tmp_path / "run"
    expected, done = farm_json("run", workflow, "--out", tmp_path / "unbroken"), {}
    for number in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM):
        driver = start(workflow, out)
        wait_until(lambda: len(batches_in(out)) >= len(done) + 12)  # noqa: B023
        driver.send_signal(number)
        errors = driver.communicate()[1]
        assert driver.returncode == (-9 if number == signal.SIGKILL else 128 + number)
        assert "Traceback" not in errors
        assert done.items() <= batches_in(out).items()
        done = batches_in(out)
    assert not farm_json("show", out)["complete"]
    assert farm_json("run", workflow, "--out", out) == expected
    assert done.items() <= batches_in(out).items()


class Death(BaseException):
    pass


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "keep"),
    [("ffs", "points"), exhaustive("ffs", "tallies"), exhaustive("bg", "points"), exhaustive("rb", "tallies")],
)
def test_death_before_every_single_change_to_the_store(method, keep, tmp_path, monkeypatch):
    """Every change is a rename or a link, so this covers every state in which a kill can leave a store."""
    settings = SMALL | {"method": method, "keep": keep, "interfaces": [-0.7, -0.3, 0.7], "trials": 8, "blocks": 2}
    expected, path_type, left = farm.run(MODEL, **settings), type(tmp_path), [0]
    monkeypatch.setattr(Store, "write_result", lambda *_: None)

    def mortal(move):
        def moved(self, target):
            if threading.current_thread().name != "farm-heartbeat":
                left[0] -= 1
                if left[0] < 0:
                    raise Death
            return move(self, target)

        return moved

    for name in ("rename", "replace", "hardlink_to"):
        monkeypatch.setattr(path_type, name, mortal(getattr(path_type, name)))
    for deaths in range(1000):
        left[0], out = deaths, tmp_path / str(deaths)
        try:
            farm.run(MODEL, out=out, workers=1, batch=5000, **settings)
            break
        except (Death, farm.RunError):
            left[0] = 10**9
            assert_same_bits(farm.run(MODEL, out=out, workers=4, **settings), expected)
    assert 30 < deaths < 999


def test_two_trials_left_and_four_workers(tmp_path, monkeypatch):
    settings, run_batch = SMALL | {"points": 514, "trials": 1}, stages.run_batch

    def all_but_the_last_two(shipped, stage, method, first, stop):
        if stage.folder.path.name == "interface_0007" and stop - first == 2:
            raise farm.RunError("stopped")
        return run_batch(shipped, stage, method, first, stop)

    with monkeypatch.context() as patch, pytest.raises(farm.RunError, match="stopped"):  # noqa: PT012
        patch.setattr(stages, "run_batch", all_but_the_last_two)
        farm.run(MODEL, out=tmp_path, workers=1, batch=512, **settings)
    before = batches_in(tmp_path)
    assert_same_bits(farm.run(MODEL, out=tmp_path, workers=4, **settings), farm.run(MODEL, **settings))
    assert [path.name for path in batches_in(tmp_path).keys() - before] == ["batch_000000000512_000000000514"]


@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_raising_blocks_extends_a_run(method, tmp_path):
    farm.run(MODEL, out=tmp_path, method=method, blocks=2, **SMALL)
    before = batches_in(tmp_path)
    extended = farm.run(MODEL, out=tmp_path, method=method, blocks=5, **SMALL)
    assert_same_bits(extended, farm.run(MODEL, method=method, blocks=5, **SMALL))
    assert before.items() < batches_in(tmp_path).items()


def test_blocks_that_were_raised_too_far_can_be_lowered(tmp_path, monkeypatch):
    farm.run(MODEL, out=tmp_path, blocks=2, **SMALL)
    with monkeypatch.context() as patch, pytest.raises(farm.RunError, match="ZeroDivisionError"):  # noqa: PT012
        patch.setattr(stages, "run_batch", lambda *_: 1 / 0)
        farm.run(MODEL, out=tmp_path, blocks=5000, **SMALL)
    assert_same_bits(farm.run(MODEL, out=tmp_path, blocks=3, **SMALL), farm.run(MODEL, blocks=3, **SMALL))
    assert sorted(path.name for path in tmp_path.glob("blocks_*")) == ["blocks_000000_000002", "blocks_000002_000003"]


@pytest.mark.long
@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"points": 600}, "points was 500 and is now 600"),
        ({"seed": 2}, "seed was 1 and is now 2"),
        ({"blocks": 1}, "blocks was 2 and is now 1"),
        ({"method": "bg"}, "method was ffs and is now bg"),
        ({"interfaces": [-0.7, 0.7]}, "interfaces was"),
        ({"model": farm.maier_stein(alpha=5)}, r"drift.alpha was 6.67 and is now 5.0"),
        ({"model": farm.maier_stein(dt=0.01)}, "dt was 0.02 and is now 0.01"),
    ],
)
def test_any_other_change_is_refused(change, named, tmp_path):
    settings = SMALL | {"model": MODEL, "blocks": 2, "out": tmp_path}
    expected = farm.run(**settings)
    with pytest.raises(farm.InputError, match=f"{named}.*--overwrite"):
        farm.run(**settings | change)
    assert_same_bits(farm.open(tmp_path), expected)
    assert_same_bits(farm.run(**settings | change, overwrite=True), farm.run(**settings | change | {"out": None}))


def test_without_a_seed_the_stores_own_resumes(tmp_path):
    settings = SMALL | {"seed": None, "out": tmp_path}
    assert_same_bits(farm.run(MODEL, **settings), farm.run(MODEL, **settings))


@pytest.mark.long
def test_comments_and_moving_are_no_change_but_code_is(tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old/model.py").write_text(MODEL_FILE)
    write_workflow(tmp_path / "old", "model.py:model")
    expected = farm_json("run", "workflow.toml", cwd=tmp_path / "old")
    folder = (tmp_path / "old").rename(tmp_path / "new place é")
    commented = MODEL_FILE.replace("    x, y =", '    """The force."""\n\n    # unpack\n    x, y =')
    (folder / "model.py").write_text("# a new comment\n\n" + commented)
    assert farm_json("run", "workflow.toml", cwd=folder) == expected
    for old, new, named in (("x**3", "x**5", "drift.pull changed"), ("6.67", "7", "drift.ALPHA was 6.67 and is now 7")):
        (folder / "model.py").write_text(MODEL_FILE.replace(old, new))
        assert named in farm_command("run", "workflow.toml", cwd=folder, status=2).stderr


def test_the_fingerprint_follows_many_objects_that_refer_back_to_their_holder():
    def made(last):
        world = types.SimpleNamespace()
        world.cells = [types.SimpleNamespace(world=world, pull=pull) for pull in [1.0] * 99 + [last]]
        model = farm.SDE(lambda state: -world.cells[-1].pull * state[0], noise=1, dt=1, start=0)
        return model_fingerprint(model)

    assert fingerprint.differences(made(1.0), made(1.0)) == []
    assert fingerprint.differences(made(1.0), made(2.0)) == ["the model's drift.world.cells changed"]


@pytest.mark.long
def test_a_function_may_name_a_variable_that_only_an_untaken_branch_assigns():
    def rate(assigned, tilted=False):
        if assigned:
            tilt = 0.3

        def drift(state):
            return state[0] - state[0] ** 3 + (tilt if tilted else 0.0)

        model = farm.SDE(drift, noise=0.5, dt=0.02, start=-1, order="state[0]")
        return farm.run(model, interfaces=[-0.8, -0.3, 0.8], points=100, trials=5, seed=1).rate

    assert rate(assigned=False) == rate(assigned=True) > 0


def test_under_another_python_the_source_stands_in_for_the_bytecode():
    def made(drift):
        return model_fingerprint(farm.SDE(drift, noise=1, dt=1, start=0, order=abs_first))

    def abs_first(state):
        return abs(state[0])

    linear = made(lambda state: -state[0])
    cubic = made(lambda state: -(state[0] ** 3))
    older = linear | {"python": "3.0", "parts": linear["parts"] | {"drift": "#other", "order": "#other"}}
    assert fingerprint.differences(older, linear) == []
    assert fingerprint.differences(older, cubic) == ["the model's drift changed"]


@pytest.mark.long
def test_a_second_driver_is_refused_until_the_first_is_dead(tmp_path):
    workflow, out = write_workflow(tmp_path, points=200_000), tmp_path / "run"
    driver = start(workflow, out)
    try:
        wait_until(lambda: batches_in(out))
        driver.send_signal(signal.SIGSTOP)
        for extra in ([], ["--overwrite"]):
            assert f"process {driver.pid}" in farm_command("run", workflow, "--out", out, *extra, status=2).stderr
    finally:
        driver.kill()
        driver.communicate()
    assert farm_json("run", workflow, "--out", out)["complete"]


def test_a_driver_on_another_host_counts_only_while_its_heart_beats(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.2)
    expected, stop = farm.run(MODEL, out=tmp_path, **SMALL), threading.Event()

    def beat():
        record = {"state": "running", "host": "elsewhere", "pid": 7, "heartbeat": time.time()}
        (Store(tmp_path).root / "driver").write(record)

    def keep_beating():
        while not stop.wait(0.02):
            beat()

    beat()
    other = threading.Thread(target=keep_beating)
    other.start()
    try:
        with pytest.raises(farm.InputError, match="process 7 on elsewhere"):
            farm.run(MODEL, out=tmp_path, **SMALL)
    finally:
        stop.set()
        other.join()
    assert_same_bits(farm.run(MODEL, out=tmp_path, **SMALL), expected)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize("kind", ["files", "other_zarr", "newer"])
def test_a_folder_that_is_not_ours_is_left_untouched(kind, overwrite, tmp_path):
    if kind == "files":
        (tmp_path / "thesis.tex").write_text("precious")
    elif kind == "other_zarr":
        (tmp_path / "zarr.json").write_text(nodes.group_text({}))
    else:
        farm.run(MODEL, out=tmp_path, **SMALL)
        Store(tmp_path)._update({"ffs_farm_format": FORMAT + 1})
    before = contents(tmp_path)
    with pytest.raises(farm.InputError, match="Upgrade ffs-farm" if kind == "newer" else "holds other files"):
        farm.run(MODEL, out=tmp_path, overwrite=overwrite, **SMALL)
    assert contents(tmp_path) == before


@pytest.mark.long
@pytest.mark.parametrize("name", ["figures", "pilot_notes", "runs_old", "blocks_to_check"])
def test_a_users_folder_in_a_store_outlives_the_pilot_and_overwrite(name, tmp_path):
    settings = {"interfaces": {"from": -0.7, "to": 0}, "error": 0.2, "seed": 1}
    farm.run(MODEL, out=tmp_path, **settings)
    (tmp_path / name).mkdir()
    farm.run(MODEL, out=tmp_path, **settings)
    before = contents(tmp_path)
    with pytest.raises(farm.InputError, match=rf"holds other files \({name}\)"):
        farm.run(MODEL, out=tmp_path, overwrite=True, **SMALL)
    assert contents(tmp_path) == before
