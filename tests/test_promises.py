"""What earlier releases made public, and the stores that they wrote. Add to these; never change or remove."""

import json
import re
import tarfile

import numpy as np
import pytest
from helpers import ROOT, batches_in
from interface import public_interface
from stores.write import run

import farm
from farm.workflow.settings import Sampling


def lets_stand(pinned, line):
    """Whether a line of today's interface keeps a pinned one: it has the same parts in order, and perhaps more."""
    if pinned.startswith("placeholders") and line.startswith("placeholders"):
        return set(re.findall(r"\w+", pinned)) <= set(re.findall(r"\w+", line))
    (name, *old), (now, *new) = (re.split(r"\(|, |\)| (?=--)", each) for each in (pinned, line))
    if name != now or (not name.startswith(("farm.", "model ", "command ")) and old != new):
        return False
    if "sampling" in old:  # it stood for every key
        return {*old, *Sampling.model_fields} - {"sampling"} <= set(new)
    return [part for part in new if part in old] == old


def test_the_public_names_are_those_pinned(tmp_path):
    lines, pinned = public_interface(tmp_path), set((ROOT / "tests/public_names.txt").read_text().splitlines())
    assert lines - pinned == set()
    assert [old for old in pinned - lines if not any(lets_stand(old, line) for line in lines)] == []


def assert_as_recorded(result, recorded):
    """The counts are exact. What is derived from them may differ in its last digits, with NumPy's version."""
    for name in ("fired", "successes", "crossings", "steps"):
        np.testing.assert_array_equal(result[name], np.array(recorded[name], float))
    for name in ("rate", "rate_error", "rate_interval", "flux", "p", "interfaces", "probability", "product_share"):
        if name in recorded:
            found = result[name].where(np.isfinite(result[name]))  # JSON has no infinity
            np.testing.assert_allclose(found, np.array(recorded[name], float), rtol=1e-9)


def archived_runs():
    for archive in sorted((ROOT / "tests/stores").glob("*.tar.xz")):
        with tarfile.open(archive) as files:
            names = [each.removesuffix(".toml") for each in files.getnames() if each.endswith(".toml")]
        marks = (
            ()
            if archive.name == "format_1.tar.xz"
            else pytest.mark.exhaustive
            if "_2" in archive.name
            else pytest.mark.long
        )
        yield from (pytest.param(archive, name, id=f"{archive.name}-{name}", marks=marks) for name in names)


@pytest.mark.parametrize(("archive", "name"), list(archived_runs()))
def test_old_stores_open_and_resume(archive, name, tmp_path):
    with tarfile.open(archive) as files:
        files.extractall(tmp_path, **{"filter": "data"} if hasattr(tarfile, "data_filter") else {})
    recorded, finished = json.loads((tmp_path / f"{name}.json").read_text()), tmp_path / f"{name}_finished.zarr"
    assert_as_recorded(farm.open(finished), recorded)
    assert name == "study" or farm.paths(finished).arrivals > 0
    assert not farm.open(tmp_path / f"{name}_unfinished.zarr").complete
    for store in (finished, tmp_path / f"{name}_unfinished.zarr"):
        before = batches_in(store)
        assert_as_recorded(run(tmp_path / f"{name}.toml", store, batch=None), recorded)
        assert before
        assert before.items() <= batches_in(store).items()


def test_a_store_holds_no_pickles_and_cannot_smuggle_objects(tmp_path):
    from farm.store import nodes

    farm.run(farm.maier_stein(), interfaces=[-0.7, -0.5], out=tmp_path, seed=1)
    names = {file.name for file in tmp_path.rglob("*") if file.is_file()}
    assert {name for name in names if name.strip("0.") and name not in ("zarr.json", "lock", "c")} == set()
    with pytest.raises(farm.RunError, match="Python objects"):
        nodes.parsed_dtype("'|O'")
