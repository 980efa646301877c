"""Damage to a store never changes a result. It is found, and only what was lost is redone."""

import errno
import json
import os

import numpy as np
import pytest
from helpers import SMALL, assert_same_bits, batches_in
from marks import exhaustive

import farm
from farm.sampling import stages
from farm.store.batches import Writer

MODEL = farm.maier_stein()


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def zero(path):
    data = path.read_bytes()
    path.write_bytes(bytes(len(data) - 4) + data[-4:])


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 5] ^= 0x80
    path.write_bytes(data)


def contents(store):
    """But for the indices, which say when each batch was written."""
    files = (path for path in store.glob("blocks_*/**/*") if path.is_file())
    return {path: path.parent.name == "index" or path.read_bytes() for path in files}


def delete(path):
    path.unlink()


@pytest.mark.parametrize("damage", [flip, exhaustive(truncate), pytest.param(delete, marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("name", "stage"),
    [
        ("interface_0002/all/state/0.0", "interface_0002"),
        ("interface_0002/all/index/0", "interface_0002"),
        ("interface_0000/all/state/0.0", "window"),
        ("interface_0003/all/key/zarr.json", None),
        ("interface_0003/all/zarr.json", None),
        ("interface_0003/zarr.json", None),
        ("summary/total/0.0", None),
        ("zarr.json", None),
    ],
)
def test_resuming_repairs_a_damaged_file_and_redoes_only_what_it_held(name, stage, damage, tmp_path):
    expected, before = farm.run(MODEL, out=tmp_path, batch=500, **SMALL), batches_in(tmp_path)
    files = contents(tmp_path)
    damage(tmp_path / "blocks_000000_000001" / name)
    if name.startswith("summary"):
        with pytest.raises(farm.RunError, match=r"missing or damaged\..* resume the run"):
            farm.open(tmp_path)
    assert_same_bits(farm.run(MODEL, out=tmp_path, **SMALL), expected)
    redone = [path.parent.name for path, _ in batches_in(tmp_path).items() - before.items()]
    assert bool(redone) == bool(stage)
    assert all(each.startswith(stage) for each in redone)
    assert len(redone) == 1 or damage is not flip or "state" not in name
    assert contents(tmp_path) == files


def misspell(path):
    path.write_text(path.read_text().replace('"interval": ', '"interval": 1').replace("[[0, 1, 500]]", "[[0, 1, 400]]"))


@pytest.mark.parametrize("damage", [truncate, delete, misspell])
def test_a_damaged_manifest_is_restored_and_a_users_own_group_is_left_alone(damage, tmp_path):
    expected, before = farm.run(MODEL, out=tmp_path, **SMALL), batches_in(tmp_path)
    expected[["rate"]].to_zarr(tmp_path / "mine", consolidated=False)
    damage(tmp_path / "zarr.json")
    assert_same_bits(farm.run(MODEL, out=tmp_path, **SMALL), expected)
    assert batches_in(tmp_path) == before
    assert json.loads((tmp_path / "zarr.json").read_text())["attributes"]["seed"] == 1
    assert (tmp_path / "mine/rate").exists()


def test_a_full_disk_stops_the_run_and_loses_nothing(tmp_path, monkeypatch):
    append, room = Writer.append, [100_000]

    def filling(self, dimension, **columns):
        room[0] -= sum(rows.nbytes for rows in columns.values()) * any(tmp_path.glob("blocks_*"))
        if room[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        append(self, dimension, **columns)

    with monkeypatch.context() as patch, pytest.raises(farm.RunError, match="disk or your quota is full"):  # noqa: PT012
        patch.setattr(Writer, "append", filling)
        farm.run(MODEL, out=tmp_path, **SMALL)
    assert batches_in(tmp_path)
    assert_same_bits(farm.run(MODEL, out=tmp_path, **SMALL), farm.run(MODEL, **SMALL))


def test_zeroed_states_are_not_exported_and_resuming_repairs_them(tmp_path):
    farm.run(MODEL, out=tmp_path, **SMALL)
    expected = farm.paths(tmp_path)
    zero(next(tmp_path.glob("blocks_*/interface_0002/all/state/0.0")))
    with pytest.raises(farm.RunError, match=r"state/0\.0 is missing or damaged"):
        farm.paths(tmp_path)
    farm.run(MODEL, out=tmp_path, **SMALL)
    assert_same_bits(farm.paths(tmp_path), expected)


def damaging(monkeypatch, stage_name, damage, times=1):
    """Damage the first batch of a stage as soon as its task has ended. Returns a list of the stages of all tasks."""

    def harmful(shipped, stage, work, first, stop):
        done = run_batch(shipped, stage, work, first, stop)
        ran.append((stage.name if stage.folder.path.parent.name.startswith("blocks") else "preparation", first))
        if ran[-1] == (stage_name, 0) and ran.count(ran[-1]) <= times:
            damage(next(stage.folder.path.glob("tasks/batch_000000000000_*")))
        return done

    ran, run_batch = [], stages.run_batch
    monkeypatch.setattr(stages, "run_batch", harmful)
    return ran


@pytest.mark.parametrize(
    ("stage", "damage", "keep"),
    [("window_00000", delete, "points"), ("window_00000", zero, "tallies"), ("interface_0001", flip, "points")],
)
def test_damage_to_megabytes_of_states_is_mended_during_the_run(stage, damage, keep, tmp_path, monkeypatch):
    settings = SMALL | {"interfaces": [-0.7, -0.68, -0.66], "points": 200_000, "trials": 1, "keep": keep, "workers": 1}
    expected, ran = farm.run(MODEL, **settings), damaging(monkeypatch, stage, damage)
    assert_same_bits(farm.run(MODEL, out=tmp_path, batch=10**6, **settings), expected)
    assert ran.count((stage, 0)) == 2


def test_a_disk_that_damages_a_file_every_time_stops_the_run(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(farm.RunError, match="missing or damaged"):  # noqa: PT012
        damaging(patch, "interface_0001", zero, times=99)
        farm.run(MODEL, out=tmp_path, **SMALL)
    assert_same_bits(farm.run(MODEL, out=tmp_path, **SMALL), farm.run(MODEL, **SMALL))


def test_damage_to_tallies_whose_states_were_dropped_is_redone_from_the_start(tmp_path, monkeypatch):
    def stopping(shipped, stage, *task):
        if stage.name == "interface_0007":
            raise farm.RunError("stopped")
        return run_batch(shipped, stage, *task)

    settings, run_batch = SMALL | {"keep": "tallies", "out": tmp_path, "workers": 1}, stages.run_batch
    monkeypatch.setattr(stages, "_FEW_BYTES", 0)
    with monkeypatch.context() as patch, pytest.raises(farm.RunError, match="stopped"):  # noqa: PT012
        patch.setattr(stages, "run_batch", stopping)
        farm.run(MODEL, **settings)
    assert not list(tmp_path.glob("blocks_*/interface_0002/all/state"))
    flip(next(tmp_path.glob("blocks_*/interface_0003/all/index/0")))
    assert_same_bits(farm.run(MODEL, **settings), farm.run(MODEL, **SMALL))


def unrepeatable():
    def step(state, rng):
        state["x"] = 0.8 * state["x"] + 0.5 * rng.normal() + 0.5 * np.random.normal()
        return 1.0

    return farm.Stepper(step, start={"x": 0.0}, order=lambda state: state["x"])


def test_what_descends_from_a_batch_that_cannot_be_repeated_is_redone(tmp_path):
    settings = {"interfaces": [0.5, 1, 1.5, 2], "points": 100, "seed": 1, "out": tmp_path, "batch": 100}
    farm.run(unrepeatable(), **settings)
    before = batches_in(tmp_path)
    flip(next(tmp_path.glob("blocks_*/interface_0002/all/state_bytes/0")))
    farm.run(unrepeatable(), **settings)
    kept = [path.parent.name for path, _ in batches_in(tmp_path).items() & before.items()]
    assert [kept.count(f"interface_000{number}") for number in (1, 2, 3)] == [3, 2, 0]


def test_the_walkers_of_the_calibration_are_made_again_if_they_are_damaged(tmp_path):
    def step(state, rng):
        state["x"] = 0.8 * state["x"] + rng.normal()
        return 1.0

    model = farm.Stepper(step, start={"x": 0.0}, order=lambda state: state["x"])
    settings = {"interfaces": [1, 2, 3], "points": 100, "seed": 1, "out": tmp_path}
    expected = farm.run(model, **settings)
    for pattern in ("warming/*/all/walker_state_bytes/0", "blocks_*/interface_0000/all/index/0"):
        flip(next(tmp_path.glob(pattern)))
    assert_same_bits(farm.run(model, **settings), expected)


def test_slim_frees_a_disk_on_which_nothing_can_be_written(tmp_path, monkeypatch):
    def used():
        return sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())

    def make_folder(path, *arguments, **options):
        if used() >= full and not os.path.exists(path):
            raise OSError(errno.ENOSPC, "No space left on device")
        real(path, *arguments, **options)

    result = farm.run(MODEL, out=tmp_path, **SMALL)
    full, real = used(), os.mkdir
    monkeypatch.setattr(os, "mkdir", make_folder)
    farm.slim(tmp_path)
    assert used() < full
    assert farm.open(tmp_path).rate == result.rate
