"""`until`, `revise` and the remedies that warnings name."""

import re
import tarfile

import numpy as np
import pytest
from helpers import ROOT, assert_same_bits, batches_in, farm_command, farm_json, write_workflow
from reference import DOUBLE_WELL, MAIER_STEIN, assert_matches

import farm
from farm.api.stored_model import from_workflow
from farm.config.files import read_workflow
from farm.runtime.scheduler import Scheduler
from farm.store.store import Store

LEVELS = [-0.7, -0.5, -0.3, 0.0, 0.7]
USUAL = {"interfaces": LEVELS, "points": 300, "trials": 3, "seed": 1, "learn": False}
TO_AN_ERROR = {"points": None, "trials": None, "error": 0.08}


@pytest.fixture
def taken(monkeypatch):
    """The steps of each task that ends."""
    steps, receive = [], Scheduler._receive

    def counting(self, key, done):
        steps.append(getattr(done, "steps", 0))
        receive(self, key, done)

    monkeypatch.setattr(Scheduler, "_receive", counting)
    return steps


def run(out, model=None, **settings):
    return farm.run(model or farm.maier_stein(), out=out, **USUAL | settings)


def steps_said(pattern, text):
    found = re.search(rf"It {pattern} [^(.]*\(([\d,]+) steps\)", text)
    return int(found[1].replace(",", "")) if found else 0


@pytest.mark.parametrize("settings", [{}, TO_AN_ERROR, TO_AN_ERROR | {"step_cost": "high"}], ids=str)
def test_stopping_at_interfaces_changes_no_bit_and_takes_no_more_steps(settings, tmp_path, taken):
    whole, steps = run(tmp_path / "whole", **settings), sum(taken)
    taken.clear()
    for until in (0, 1, 3):
        part = run(tmp_path / "parts", until=until, **settings)
        assert not part.complete
        assert not part.reliable
        assert np.isnan(part.rate)
        assert part.flux > part.flux_error > 0
        assert int(part.p.count()) == int(part.p_error.count()) == until
        assert_same_bits(farm.open(tmp_path / "parts"), part)
    assert_same_bits(run(tmp_path / "parts", **settings), whole)
    assert sum(taken) == steps


def test_an_unfinished_run_has_its_stages_points_paths_report_and_a_forecast(tmp_path):
    model, out = farm.maier_stein(), tmp_path / "run.zarr"
    part, whole = run(out, until=2), run(tmp_path / "whole")
    for name in ("p", "p_error", "successes"):
        np.testing.assert_allclose(part[name][:2], whole[name][:2])
    points = farm.points(out, interface=2)
    assert points.sizes["point"] == part.successes[1]
    np.testing.assert_array_equal(points.state, farm.points(tmp_path / "whole", interface=2).state)
    assert farm.points(out, interface=0).sizes["point"] == part.crossings
    with pytest.raises(farm.InputError, match="reached interface 3 yet"):
        farm.points(out, interface=3)
    paths = farm.paths(out, trajectories=True, model=model, count=9)
    assert "end at interface 2" in paths.warnings[0]
    assert paths.frame_order[0] < -0.7 < -0.3 <= paths.frame_order[-1]
    assert "Stages so far" in farm.report(out, tmp_path / "report.html").read_text()
    guess, known = (farm.plan(store, error=0.05) for store in (out, tmp_path / "whole"))
    assert "forecast_before_b" in guess.warning_codes
    assert 0.1 < guess.steps.loc["ffs"] / known.steps.loc["ffs"] < 10


def with_b(edge):
    return {"model": farm.maier_stein(in_b=f"x >= {edge}"), "interfaces": LEVELS[:-1]}


REVISIONS = {
    # The settings before and after, and the stages that stay.
    "points": ({}, {"points": 700}, 4),
    "trials": ({}, {"trials": [3, 9, 3, 3]}, 4),
    "trials, unfinished": ({"until": 2}, {"trials": [3, 9, 2, 4]}, 2),
    "moved": ({}, {"interfaces": [-0.7, -0.5, -0.25, 0.0, 0.7]}, 1),
    "inserted": ({"blocks": 2}, {"interfaces": [-0.7, -0.5, -0.3, -0.15, 0.0, 0.7], "blocks": 2}, 2),
    "appended": ({}, {"interfaces": [*LEVELS, 0.8]}, 4),
    "B": ({}, {"interfaces": [*LEVELS[:-1], 0.8]}, 3),
    "region": (with_b(0.7), with_b(0.8), 0),  # walkers often get to where a new region might lie
    "error": ({}, TO_AN_ERROR, 4),
    "placed": ({"until": 2}, TO_AN_ERROR | {"interfaces": {"from": -0.7, "to": 0.7}}, 2),
    "pruned": ({"prune": 0.5}, {"prune": 0.5, "trials": [6, 3, 3, 3]}, 4),
    "max_steps": ({"max_steps": 150}, {"max_steps": 100_000}, None),
    "trees": ({"method": "bg"}, {"method": "bg", "trials": [4, 4, 4, 2]}, 0),
    "learn": ({}, TO_AN_ERROR | {"learn": True}, 0),
    "walkers": ({}, {"walkers": 32}, 0),
    "tallies": ({"keep": "tallies"}, {"keep": "tallies", "trials": 4}, 0),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=pytest.mark.long if kind == "learn" else ()) for kind in REVISIONS]
)
def test_a_revision_runs_none_of_the_steps_that_it_says_it_keeps(kind, tmp_path, taken, capsys):
    (old, new, stages), out = REVISIONS[kind], tmp_path / "run.zarr"
    before, batches = run(out, **old), batches_in(out)
    with pytest.raises(farm.InputError, match="--revise") as refusal:
        run(out, **new)
    assert batches_in(out) == batches
    taken.clear()
    after, said = run(out, revise=True, **new), capsys.readouterr().err
    assert said[said.index("It keeps") :].splitlines()[0] in str(refusal.value)
    assert sum(taken) == after.steps - before.steps

    kept, redone = steps_said("keeps", said), steps_said("redoes", said)
    preparation = Store(out).run_manifest().preparation_steps
    assert preparation.get("superseded", 0) == redone
    assert kept + redone == before.steps - (preparation["calibration"] if "keeps the basin run" in said else 0)
    now, aside = batches_in(out), [batches_in(each) for each in out.glob("superseded/*")]
    assert batches.items() <= {item for each in (now, *aside) for item in each.items()}
    if stages:
        early = {
            name: at
            for name, at in batches.items()
            if name.parts[1] <= f"interface_{stages:04d}" or "window" in name.parts[1]
        }
        assert early.items() <= now.items()
    assert after.complete
    assert_matches(after, "rate", MAIER_STEIN["rate"])
    taken.clear()
    assert_same_bits(run(out, **new), after)
    assert_same_bits(run(out, revise=True, **new), after)
    assert not sum(taken)
    if kind != "tallies":
        paths = farm.paths(out, trajectories=True, count=30, model=new.get("model", farm.maier_stein()))
        assert paths.sizes["path"] == 30


def test_a_rare_event_keeps_its_stages_when_its_region_b_moves(tmp_path, taken):
    def rare(out, edge, **settings):
        model = farm.maier_stein(epsilon=0.05, in_b=f"x >= {edge}")
        return run(tmp_path / out, model, interfaces=LEVELS[:-1], trials=[30, 30, 10, 2], **settings)

    before, batches = rare("revised", 0.7), batches_in(tmp_path / "revised")
    taken.clear()
    after = rare("revised", 0.8, revise=True)
    assert sum(taken) == after.steps - before.steps
    early = {name: at for name, at in batches.items() if name.parts[1] != "interface_0004"}
    assert early.items() <= batches_in(tmp_path / "revised").items()
    direct = rare("direct", 0.8, seed=2)
    assert abs(after.rate - direct.rate) < 3.5 * np.hypot(after.rate_error, direct.rate_error)


def test_a_higher_max_steps_gives_the_run_that_had_it_from_the_start(tmp_path):
    assert run(tmp_path / "a", max_steps=150).undecided.any()
    revised, direct = run(tmp_path / "a", max_steps=10**5, revise=True), run(tmp_path / "b", max_steps=10**5)
    assert float(revised.rate) == float(direct.rate)


def test_the_weights_of_a_topped_up_run_add_up_to_its_fluxes(tmp_path):
    from farm.analysis.genealogy import Genealogy

    run(tmp_path, trials=[3, 0.02, 3, 3], blocks=2)
    run(tmp_path, trials=[3, 2, 3, 3], blocks=2, revise=True)
    result = run(tmp_path, trials=[5, 2, 6, 3], blocks=2, revise=True)
    genealogy = Genealogy(Store(tmp_path))
    for level in range(5):
        weight = sum(lineages.layer(level).weight.sum() for _, _, lineages in genealogy.lineages())
        assert weight / genealogy.time == pytest.approx(float(result.flux * result.p_reach[level]))
    assert farm.points(tmp_path, interface=3).sizes["point"] == result.successes[2]
    assert "topped_up" in result.warning_codes


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": farm.maier_stein(epsilon=0.11)}, "noise"),
        ({"model": farm.maier_stein(order="x + y")}, "order"),
        ({"interfaces": [-0.75, *LEVELS[1:]]}, "edge of A has moved"),
        ({"seed": 2}, "seed"),
        ({"method": "bg"}, "method"),
    ],
)
def test_what_would_keep_nothing_is_refused(change, message, tmp_path):
    before = run(tmp_path)
    with pytest.raises(farm.InputError, match=message):
        run(tmp_path, revise=True, **change)
    assert_same_bits(farm.open(tmp_path), before)


def test_a_basin_run_that_often_restarted_at_the_old_b_is_redone(tmp_path, capsys):
    run(tmp_path, interfaces=LEVELS[:2], points=20_000, trials=0.5)
    result = run(tmp_path, points=20_000, trials=0.5, revise=True)
    assert "got to B so often" in capsys.readouterr().err
    assert_matches(result, "flux", MAIER_STEIN["flux"])


def test_a_new_b_beside_the_kept_stages_is_noticed(tmp_path):
    run(tmp_path / "a", **with_b(0.7))
    wider = {"model": farm.maier_stein(in_b="x >= 0.7 or abs(y) > 0.45"), "interfaces": LEVELS[:-1]}
    assert float(run(tmp_path / "a", revise=True, **wider).rate) == float(run(tmp_path / "b", **wider).rate)


@pytest.mark.parametrize("renames", range(4))
def test_a_kill_during_a_revision_loses_nothing(renames, tmp_path, monkeypatch):
    new = {"interfaces": [-0.7, -0.5, -0.25, 0.0, 0.7], "revise": True}
    for name in ("whole", "killed"):
        run(tmp_path / name)
    whole, batches, rename, done = (
        run(tmp_path / "whole", **new),
        batches_in(tmp_path / "killed"),
        type(tmp_path).rename,
        [],
    )

    def dying(path, target):
        if "superseded" in target.parts and path.parent.name.startswith("blocks"):
            if len(done) == renames:
                raise KeyboardInterrupt
            done.append(path)
        return rename(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(type(tmp_path), "rename", dying)
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path / "killed", **new)
    assert np.isnan(farm.open(tmp_path / "killed").rate)
    assert_same_bits(run(tmp_path / "killed", **new), whole)
    aside = batches_in(tmp_path / "killed/superseded/revision_001")
    assert batches.items() <= {*aside.items(), *batches_in(tmp_path / "killed").items()}
    farm.slim(tmp_path / "killed", superseded=True)
    assert not (tmp_path / "killed/superseded").exists()
    assert_same_bits(farm.open(tmp_path / "killed"), whole)
    assert farm.paths(tmp_path / "killed").arrivals == whole.successes[-1]


def archived():
    for number in (1, 3):
        with tarfile.open(ROOT / f"tests/compatibility/stores/format_{number}.tar.xz") as files:
            names = sorted(each.removesuffix(".toml") for each in files.getnames() if each.endswith(".toml"))
        for name in [each for each in names if each != "study"]:
            yield pytest.param(number, name, marks=() if (number, name) == (1, names[0]) else pytest.mark.long)


@pytest.mark.parametrize(("number", "name"), list(archived()))
def test_the_stores_of_both_releases_can_be_revised(number, name, tmp_path, monkeypatch):
    with tarfile.open(ROOT / f"tests/compatibility/stores/format_{number}.tar.xz") as files:
        files.extractall(tmp_path, **{"filter": "data"} if hasattr(tarfile, "data_filter") else {})
    monkeypatch.chdir(tmp_path)
    workflow, model = read_workflow(tmp_path / f"{name}.toml"), from_workflow(f"{name}.toml")
    settings, old = dict(workflow.tables["sampling"]), farm.open(f"{name}_finished.zarr")
    if not workflow.sampling.block_points:
        settings["max_steps"] = 10**9
    elif old.method == "ffs":
        settings |= {"trials": 2 * float(old.trials.max()), "points": 2 * workflow.sampling.block_points}
    else:
        settings["points"] = 2 * workflow.sampling.block_points
    for store in (f"{name}_finished.zarr", f"{name}_unfinished.zarr"):
        before = batches_in(store)
        new = farm.run(model, out=store, revise=True, **settings)
        assert new.complete
        assert abs(new.rate - old.rate) < 4 * np.hypot(new.rate_error, old.rate_error)
        assert farm.paths(store).arrivals > 0
        if "unfinished" not in store or workflow.sampling.block_points:
            assert before.items() <= batches_in(store).items()


def test_a_start_outside_a_is_walked_into_it(tmp_path):
    model = farm.maier_stein(starts=[(-0.4, 0.1), (-1.0, 0.0)])
    result = run(tmp_path, model, points=3000)
    assert "start_outside_a" in result.warning_codes
    assert_matches(result, "rate", MAIER_STEIN["rate"])
    assert farm.paths(tmp_path, trajectories=True, model=model).arrivals > 0


def test_a_b_on_top_of_the_barrier_gets_a_note_and_one_beyond_does_not(tmp_path):
    levels, settings = [-0.8, -0.7, -0.6, -0.5, -0.4, -0.3, -0.15, 0.0], {"model": farm.double_well(), "points": 3000}
    near = run(tmp_path, interfaces=levels, **settings)
    assert (near.warning_codes, near.reliable) == (["b_may_be_near"], True)
    far = run(tmp_path, interfaces=[*levels, 0.4, 0.6, 0.8], revise=True, **settings)
    assert not far.warning_codes
    assert_matches(far, "rate", DOUBLE_WELL["rate"])


def test_points_go_out_as_a_file_and_come_back_as_starts_and_shots(tmp_path):
    model, file = farm.maier_stein(), tmp_path / "points.csv"
    result = run(tmp_path / "run", points=2000)
    found = farm.points(tmp_path / "run", interface=3, out=file)
    np.testing.assert_array_equal(farm.shoot(tmp_path / "run", file, trials=1, model=model).state, found.state)
    onward = farm.run(farm.maier_stein(starts=file), interfaces=[-0.7, 0.7], from_start=True, points=4000, seed=1)
    assert abs(onward.probability - result.p[3]) < 4 * np.hypot(onward.probability_error, result.p_error[3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "holds no state"),
        ("a,b\n1,2\n", "state_0"),
        ("1,2\n1,x\n", "Cannot read"),
        ("weight,state_0,state_1\n1,0,0\n2,0,0\n", "unequal"),
    ],
)
def test_a_bad_table_of_starts_is_refused(text, message, tmp_path):
    (tmp_path / "starts.csv").write_text(text)
    with pytest.raises(farm.InputError, match=message):
        farm.maier_stein(starts=tmp_path / "starts.csv")


@pytest.mark.long
def test_the_commands_steer_a_run(tmp_path):
    workflow = write_workflow(tmp_path, interfaces=LEVELS)
    stopped = farm_command("run", workflow, "--until", 2, cwd=tmp_path).stdout
    assert stopped.startswith("The run is not complete")
    assert "chance of getting from interface 0 to 2" in stopped
    assert "Recommended, by that guess" in farm_command("plan", "workflow.zarr", cwd=tmp_path).stdout
    assert "`until`" in farm_json("status", "workflow.zarr", cwd=tmp_path)["message"]
    assert "reached interface 2" in farm_command("paths", "workflow.zarr", cwd=tmp_path).stdout
    count = farm_json("points", "workflow.zarr", "--interface", 2, "--out", "two.csv", cwd=tmp_path)["points"]
    assert len((tmp_path / "two.csv").read_text().splitlines()) == 1 + count
    more = "run", workflow, "--set", "sampling.trials=[3, 6, 3, 3]"
    assert "It keeps the basin run and stages 0 to 1" in farm_command(*more, cwd=tmp_path, status=2).stderr
    assert farm_json(*more, "--revise", cwd=tmp_path)["fired"][1] == 3000


@pytest.mark.long
def test_a_slow_reaction_that_matters_only_for_a_new_b_is_found(tmp_path):
    model = farm.Reactions({"-> X": 5, "X ->": 1, "-> 30 X": 1e-10}, start={"X": 5}, order="X")
    for edge in (17, 34):
        result = farm.run(model, interfaces={"from": 7, "to": edge}, error=0.1, seed=1, out=tmp_path, revise=True)
    assert_matches(result, "rate", 7.5852e-11, 0.1)  # from the master equation


@pytest.mark.long
def test_a_region_b_that_has_come_nearer_needs_a_new_basin_run(tmp_path):
    def chain(in_b):
        deaths = {"propensity": "if(X >= 12 and X <= 15, 2, X)"}
        return farm.Reactions({"-> X": 5, "X ->": deaths}, start={"X": 5}, order="X", in_b=in_b)

    settings = {"interfaces": [7, 9], "points": 4000, "trials": 5, "learn": False, "seed": 1, "out": tmp_path}
    farm.run(chain("X >= 26"), until=1, **settings)
    counts = np.arange(12.0)
    generator = np.diag(np.full(11, 5.0), 1) + np.diag(counts[1:], -1) - np.diag(5 + counts)
    exact = 1 / np.linalg.solve(-generator, np.ones(12))[5]
    assert_matches(farm.run(chain("X >= 12"), revise=True, **settings), "rate", exact, 0.05)
