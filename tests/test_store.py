"""What is written is what Zarr and xarray read."""

import numpy as np
import pytest
import xarray as xr
import zarr
from helpers import SMALL, assert_same_bits, farm_command, farm_json, write_workflow
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import farm
from farm.results.variables import VARIABLES
from farm.store.batches import StageFolder
from farm.store.folder import Folder
from farm.store.tables import Table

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
        assert len(xr.open_datatree(tmp_path, engine="zarr", **options).load().groups) > 8


def collection(tree, dimension="point"):
    tables = [batch.to_dataset(inherit=False) for _, batch in sorted(tree.children.items())]
    return xr.concat([table[[name for name in table if dimension in table[name].dims]] for table in tables], dimension)


def test_the_collections_hold_every_point_with_its_parent_key_and_outcome(tmp_path):
    result = farm.run(MODEL, out=tmp_path, batch=640, **SMALL)
    unit = xr.open_datatree(tmp_path, engine="zarr")["blocks_000000_000001"]
    windows = [collection(window) for name, window in sorted(unit.children.items()) if name.startswith("window")]
    before = xr.concat(windows, "point")
    assert before.sizes["point"] == result.crossings
    for stage, level in enumerate(result.interfaces.values[1:]):
        group = unit[f"interface_{stage + 1:04d}"]
        points, trials = collection(group).load(), collection(group, "trial").load()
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
    assert f"{float(result.rate_interval[0]):.4e}" in farm_command("show", tmp_path / "workflow.zarr").stdout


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
    for first, stop in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
        with stage.writer(first, stop) as writer:
            for row in range(first, stop):
                writer.append("point", state=rows[row : row + 1])
            writer.commit({})
    stage.seal(stage.recover()[0])
    found = Table([stage], "point").take("state", wanted)
    assert (found.dtype, found.tobytes()) == (rows.dtype, rows[wanted].tobytes())
    by_zarr = [
        batch["state"][...].tobytes() for _, batch in sorted(zarr.open_group(stage.folder.path, mode="r").groups())
    ]
    assert b"".join(by_zarr) == rows.tobytes()
