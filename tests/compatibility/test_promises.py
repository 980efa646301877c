"""What earlier releases made public, and the stores that they wrote. Add to these; never change or remove."""

import itertools
import json
import re
import tarfile

import numpy as np
import pytest
from helpers import ROOT, SMALL, assert_same_bits, batches_in
from interface import public_interface
from reference import MAIER_STEIN, assert_matches
from stores.kill import RUNS as KILLED
from stores.write import run

import farm
from farm.adaptation import tuning
from farm.config.settings import Sampling
from farm.notices import notice
from farm.sampling import stages
from farm.store import legacy
from farm.store.store import Store

pytestmark = pytest.mark.oldest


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
    lines, pinned = (
        public_interface(tmp_path),
        set((ROOT / "tests/compatibility/public_names.txt").read_text().splitlines()),
    )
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
    for archive in sorted((ROOT / "tests/compatibility/stores").glob("format_*.tar.xz")):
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


def killed_runs():
    for number in (1, 3):
        marks = () if number == 1 else pytest.mark.long
        yield from (pytest.param(number, name, marks=marks) for name in KILLED if (number, name) != (1, "survey"))


@pytest.mark.parametrize(("number", "name"), list(killed_runs()))
def test_runs_that_a_release_began_resume_wherever_they_were_killed(number, name, tmp_path, monkeypatch):
    with tarfile.open(ROOT / f"tests/compatibility/stores/killed_{number}.tar.xz") as files:
        files.extractall(tmp_path, **{"filter": "data"} if hasattr(tarfile, "data_filter") else {})
    store, done, run_batch = tmp_path / f"{name}.zarr", set(), stages.run_batch
    before, old = batches_in(store), Store(store).run_manifest()
    sealed = {path.parent for path in store.glob("blocks*/*/zarr.json") if "batches" in path.read_text()}
    assert bool(before) == bool(sealed) == name.endswith(("late", "basin"))
    assert bool(old.calibration) != name.endswith("calibration")

    def noting(shipped, stage, *rest):
        done.add(stage.folder.path)
        return run_batch(shipped, stage, *rest)

    monkeypatch.setattr(stages, "run_batch", noting)
    result = run(tmp_path / f"{name}.toml", store, batch=None)
    assert result.complete
    assert not done & sealed
    assert before.items() <= batches_in(store).items()
    assert old.calibration in (None, Store(store).run_manifest().calibration)
    # The ladder's mean first-passage time, from the recursion for a chain of births and deaths.
    waits = itertools.accumulate(range(7), lambda wait, _: (1 + 0.65 * wait) / 0.35, initial=1 / 0.35)
    assert_matches(result, "rate", 1 / sum(waits) if "stepper" in name else MAIER_STEIN["rate"], 0.11)
    assert farm.paths(store, count=5, trajectories=True, model=tmp_path / f"{name}.toml").arrivals > 0


def test_blocks_go_on_by_their_recorded_schedule_whatever_the_tuning_has_become(tmp_path, monkeypatch):
    model, run_batch = farm.maier_stein(), stages.run_batch
    expected = farm.run(model, **SMALL)

    def stopping(shipped, stage, *rest):
        if stage.folder.path.name == "window_00001" and stage.folder.path.parent.name.startswith("blocks"):
            raise farm.RunError("stopped")
        return run_batch(shipped, stage, *rest)

    with monkeypatch.context() as patch, pytest.raises(farm.RunError, match="stopped"):  # noqa: PT012
        patch.setattr(stages, "run_batch", stopping)
        farm.run(model, out=tmp_path, **SMALL)
    monkeypatch.setattr(tuning, "CROSSING_MARGIN", 20)
    assert farm.run(model, **SMALL).crossings > 1.3 * expected.crossings
    assert_same_bits(farm.run(model, out=tmp_path, **SMALL), expected)
    farm.run(model, out=tmp_path, blocks=2, **SMALL)
    first, second = (group.schedule for group in Store(tmp_path).run_manifest().groups)
    assert second.window > 1.3 * first.window


def test_warnings_that_were_stored_as_sentences_get_codes_and_stay_as_severe():
    leaps, python = notice("leaps_to_b").text, notice("plain_python", reason="a dict (of lists)").text
    stopped = notice("budget_spent", error=0.2, target=0.1).text
    old = {"design": {}, "notes": [leaps, python, "Odd.", "Odder.", stopped], "doubts": [leaps, "Odder."]}
    new = legacy.upgraded(old)
    assert [each.code for each in new["notes"]] == ["leaps_to_b", "plain_python", "earlier_note", "earlier_doubt"]
    assert [each.text for each in (*new["notes"], *new["shortfall"])] == old["notes"]
