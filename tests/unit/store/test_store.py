"""What is written is what Zarr and xarray read."""

import contextlib

import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import SMALL, assert_same_bits, batches_in, farm_command, farm_json, write_workflow
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import farm
from farm.results.variables import VARIABLES
from farm.runtime.shipping import Shipped
from farm.sampling import stages
from farm.sampling.stages import StageRunner
from farm.store import columns, packs
from farm.store.folder import Folder
from farm.store.packing import Packing
from farm.store.stages import StageFolder
from farm.store.tables import Table

pytestmark = pytest.mark.oldest

MODEL = farm.maier_stein()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["ffs", "bg", "rb", "brute_force"])
def test_plain_xarray_opens_all_of_it_without_warnings(method, tmp_path):
    result = farm.run(MODEL, out=tmp_path, method=method, blocks=2, **SMALL | {"points": 2000})
    assert_same_bits(farm.open(tmp_path), result)
    for options in ({}, {"consolidated": False}):
        root = xr.open_zarr(tmp_path, **options)
        xr.testing.assert_equal(root.load(), result)
        assert {"settings", "seed", "fingerprint", "versions", "ffs_farm_format"} <= set(root.attrs)
        assert len(xr.open_datatree(tmp_path, engine="zarr", **options).load().groups) > 6


def test_the_collections_hold_every_point_with_its_parent_key_and_outcome(tmp_path):
    result = farm.run(MODEL, out=tmp_path, batch=640, **SMALL)
    unit = xr.open_datatree(tmp_path, engine="zarr")["blocks_000000_000001"]
    before = unit["interface_0000/all"]
    assert before.sizes["point"] == result.crossings
    for stage, level in enumerate(result.interfaces.values[1:]):
        points = trials = unit[f"interface_{stage + 1:04d}/all"].to_dataset(inherit=False).load()
        assert (points.state[:, 0] >= level).all()
        assert trials.sizes["trial"] == result.fired[stage]
        np.testing.assert_array_equal(trials.trial_parent[trials.trial_outcome == 1], points.parent)
        np.testing.assert_array_equal(before.family.values[points.parent], points.family)
        steps = points.steps.values
        replayed = MODEL.trace(before.state.values[points.parent], points.key.values, steps, steps)
        np.testing.assert_array_equal(replayed.state, points.state)
        np.testing.assert_array_equal(replayed.time, points.duration)
        before = points


@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_keeping_only_tallies_gives_the_same_result_and_no_configurations(method, tmp_path):
    full = farm.run(MODEL, out=tmp_path / "full", method=method, **SMALL)
    assert_same_bits(farm.run(MODEL, out=tmp_path / "lean", method=method, keep="tallies", **SMALL), full)
    assert list((tmp_path / "full").rglob("state"))
    assert not list((tmp_path / "lean").rglob("state"))


@pytest.mark.long
def test_the_json_and_the_table_say_what_the_dataset_does(tmp_path):
    printed = farm_json("run", write_workflow(tmp_path), cwd=tmp_path)
    result = farm.open(tmp_path / "workflow.zarr")
    assert {each.name for each in VARIABLES} | {"seed", "warnings"} <= set(printed)
    assert printed["rate"] == float(result.rate)
    assert printed["variance"] is None
    assert np.isnan(result.variance)
    assert (
        f"interval {1000 * float(result.rate_interval[0]):.2f}e-3 to"
        in farm_command("show", tmp_path / "workflow.zarr").stdout
    )


@settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(data=st.data())
def test_any_rows_come_back_as_they_were_written(data, tmp_path_factory):
    kinds = arrays.scalar_dtypes() | arrays.array_dtypes(max_size=2)
    rows = data.draw(arrays.arrays(kinds.filter(lambda kind: kind.itemsize), arrays.array_shapes(max_side=6)))
    cuts = sorted({0, len(rows), *data.draw(st.lists(st.integers(0, len(rows)), max_size=3))})
    wanted = np.array(data.draw(st.lists(st.integers(0, len(rows) - 1), min_size=1, max_size=8)))
    stage = StageFolder(Folder(tmp_path_factory.mktemp("stage"), tmp_path_factory.mktemp("scratch")))
    stage.recover()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(columns, "_PIECE_BYTES", data.draw(st.integers(1, 2 * rows.nbytes)))
        patch.setattr(packs, "CHUNK_BYTES", data.draw(st.integers(1, 2 * rows.nbytes)))
        for first, stop in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
            with stage.writer(first, stop) as writer:
                for row in range(first, stop):
                    writer.append("point", state=rows[row : row + 1], number=np.array([row]))
                writer.commit({})
        stage.seal(stage.recover()[0])
        loose = Table([stage], "point").take("state", wanted)
        packing = Packing.of([stage], with_tables=True)
        for share in range(len(packing.shares())):
            packing.write(share)
        packing.finish()
    for found in (loose, Table([stage], "point").take("state", wanted)):
        assert (found.dtype, found.tobytes()) == (rows.dtype, rows[wanted].tobytes())
    assert zarr.open_group(stage.folder.path, mode="r")["all/state"][...].tobytes() == rows.tobytes()


def test_the_example_of_the_first_release_still_reads_a_collection(tmp_path):
    result = farm.run(MODEL, out=tmp_path, batch=640, **SMALL)
    batches = xr.open_datatree(tmp_path, engine="zarr")["blocks_000000_000001/interface_0001"].children
    states = xr.concat([batch.state for _, batch in sorted(batches.items()) if "state" in batch], "point")
    assert len(states) == result.successes[0]


def test_plain_xarray_can_follow_the_parents_in_packed_trees(tmp_path):
    farm.run(MODEL, out=tmp_path, batch=100, method="bg", **SMALL)
    trees = xr.open_zarr(tmp_path, group="blocks_000000_000001/trees/all").load()
    sizes, later = trees.task_points.values, trees.level.values > 1
    parents = (trees.parent_in_task.values + np.repeat(sizes.cumsum() - sizes, sizes))[later]
    assert len(sizes) == 5
    np.testing.assert_array_equal(trees.level.values[parents], trees.level.values[later] - 1)
    np.testing.assert_array_equal(trees.family.values[parents], trees.family.values[later])


@pytest.mark.long
def test_with_one_trial_a_task_a_store_has_few_files(tmp_path, monkeypatch):
    def drift(state, rng):
        state["x"] = state["x"] + 1 if rng.random() < 0.4 else max(state["x"] - 1, 0)
        return 1.0

    def counted(runner):
        running.append(len(list(tmp_path.rglob("*"))))
        return pack_all(runner)

    running, pack_all = [], StageRunner.pack_all
    monkeypatch.setattr(StageRunner, "pack_all", counted)
    model = farm.Stepper(drift, start={"x": 0}, order=lambda state: state["x"])
    result = farm.run(model, interfaces=[1, 2, 3, 4, 5], points=100, trials=2, batch=1, seed=1, out=tmp_path)
    assert max(*running, len(list(tmp_path.rglob("*")))) < result.fired.sum()


def test_a_run_that_keeps_only_tallies_drops_old_states_as_it_goes(tmp_path, monkeypatch):
    def watched(shipped, stage, *task):
        held.append(len({path.parts[-3] for path in tmp_path.glob("blocks_*/interface_*/tasks/batch_*")}))
        return run_batch(shipped, stage, *task)

    held, run_batch, settings = [], stages.run_batch, SMALL
    expected = farm.run(MODEL, **settings)
    monkeypatch.setattr(stages, "_FEW_BYTES", 0)
    monkeypatch.setattr(stages, "run_batch", watched)
    assert_same_bits(farm.run(MODEL, out=tmp_path, keep="tallies", batch=500, workers=1, **settings), expected)
    assert max(held) <= 3


@pytest.mark.parametrize("finished", [True, False])
def test_slimming_frees_the_states_and_keeps_the_result(finished, tmp_path, monkeypatch):
    def until_stage_five(shipped, stage, *task):
        if stage.name == "interface_0006":
            raise farm.RunError("stopped")
        return run_batch(shipped, stage, *task)

    def size():
        return sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())

    settings, run_batch = SMALL | {"points": 5000, "out": tmp_path}, stages.run_batch
    expected = farm.run(MODEL, **settings | {"out": None})
    monkeypatch.setattr(stages, "_FEW_FILES", 0)
    with monkeypatch.context() as patch, contextlib.suppress(farm.RunError):
        patch.setattr(stages, "run_batch", run_batch if finished else until_stage_five)
        farm.run(MODEL, **settings)
    with pytest.raises(farm.InputError, match="`farm slim` must"):
        farm.run(MODEL, keep="tallies", **settings)
    before, done = size(), batches_in(tmp_path)
    farm.slim(tmp_path)
    assert size() < 0.75 * before
    assert finished or batches_in(tmp_path) == done
    assert not finished or xr.open_zarr(tmp_path).rate == expected.rate
    for keep in ("points", "tallies"):
        assert_same_bits(farm.run(MODEL, keep=keep, **settings), expected)
    assert not list(tmp_path.rglob("state"))
    with pytest.raises(farm.InputError, match="`farm slim` has dropped"):
        farm.paths(tmp_path)


def test_a_batch_that_is_in_the_store_is_not_computed_again(tmp_path):
    (stage := StageFolder(Folder(tmp_path / "stage", tmp_path))).recover()
    first = stages.run_batch(Shipped(MODEL, False), stage, lambda *_: {"spent": np.array(7)}, 0, 1)
    again = stages.run_batch(Shipped(MODEL, False), stage, lambda *_: pytest.fail("it was computed again"), 0, 1)
    assert again.value.checksum == first.value.checksum
