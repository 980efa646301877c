import importlib.util
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from engine_checks import (
    PERIOD,
    PUSH,
    STARTS,
    WELL,
    assert_a_clocked_run_resumes_travels_and_replays,
    assert_exact_in_the_well,
    assert_nothing_left_in,
    assert_pure,
    assert_rates_agree,
    assert_runs_without_order,
    assert_the_engine_gets_the_time,
    assert_trials_all_differ,
    assert_workers_change_no_bit,
    model_of,
    processes_in,
    trajectory,
)
from helpers import FARM, ROOT, wait_until

import farm
from farm.config.files import read_workflow
from farm.config.resolved import ResolvedSettings
from farm.models.base import digest, fingerprint
from farm.store import legacy
from farm.usercode.fingerprint import differences

needs_lmp = pytest.mark.skipif(importlib.util.find_spec("lammps") is None, reason="needs lmp, from the lammps extra")
DIMER = "workflows/program_dimer"

# awk starts in a millisecond, which buys the tests thousands of calls.
WELL_PROGRAM = """\
BEGIN {
    srand(seed); getline x < "state.0"; printf "%.17g\\n", x > "order.txt"
    for (i = 1; i <= steps; i++) {
        x += (x - x^3) * DT + sqrt(-2 * EPSILON * DT * log(1 - rand())) * cos(6.283185307179586 * rand())
        FAULT
        printf "%.17g\\n", x > "order.txt"; printf "%.17g\\n", x > ("state." i); close("state." i)
    }
}
""".replace("DT", str(WELL["dt"])).replace("EPSILON", str(WELL["epsilon"]))
AWK = ["awk", "-v", "seed={seed}", "-v", "steps={steps}", "-f", "well.awk"]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    for name in ("scratch", "study"):
        (tmp_path / name).mkdir()
    (tmp_path / "study/start").write_text("-1\n")
    monkeypatch.chdir(tmp_path / "study")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    return tmp_path / "scratch"


def write_well(fault=""):
    with open("well.awk", "w") as file:
        file.write(WELL_PROGRAM.replace("FAULT", fault))


def well(fault="", **keys):
    write_well(fault)
    return farm.Program(AWK, **{"start": "start", "dt": WELL["dt"], "steps": 4} | keys)


def two_starts(**keys):
    for number, x in enumerate(STARTS):
        Path(f"start{number}").write_text(f"{x}\n")
    return well(**{"start": None, "starts": ["start0", "start1"], "steps": 16} | keys)


def driven_well():
    """A call has fewer steps than most trials, so that the time must carry from call to call too."""
    write_well(f"x += {PUSH} * sin({2 * np.pi / PERIOD} * (t + (i - 1) * {WELL['dt']})) * {WELL['dt']}")
    return farm.Program([*AWK[:-2], "-v", "t={time}", *AWK[-2:]], start="start", dt=WELL["dt"], steps=8)


def shell(script, *words, **keys):
    return farm.Program(["sh", "-c", script, "{seed}", *words], **{"start": "start"} | keys)


@pytest.fixture
def dimer(monkeypatch):
    """The workflow's model on the wheel's own binary: the `lmp` on the PATH starts Python first, at thrice the cost."""
    monkeypatch.setenv("LD_LIBRARY_PATH", os.path.join(sys.prefix, "lib"), prepend=os.pathsep)
    monkeypatch.setenv("PATH", os.path.dirname(importlib.util.find_spec("lammps").origin), prepend=os.pathsep)
    command = read_workflow(ROOT / DIMER / "workflow.toml").tables["model"]["command"]
    return lambda barrier, **changes: model_of(DIMER, command=[*command[:-1], barrier], **changes)


def test_100_trials_from_one_state_all_differ():
    assert_trials_all_differ(well())


def test_a_trial_is_pure_and_each_of_its_calls_has_new_noise():
    model = well()
    os.remove("well.awk")
    assert_pure(model)
    frames = trajectory(model, 12)
    x = model.order(frames.state)
    assert len(set(np.round(np.diff(x) - (x - x**3)[:-1] * WELL["dt"], 9))) == 12
    assert [float(model.file(state)) for state in frames.state] == list(x)
    np.testing.assert_allclose(frames.time, WELL["dt"] * np.arange(13))


def test_the_template_runs_and_repeats():
    assert model_of("farm/templates/program").prepare() == []


@needs_lmp
def test_lmp_runs_and_repeats():
    model = model_of(DIMER, steps=2)
    assert model.prepare() == []
    assert b"27 atoms" in model.file(trajectory(model, 1).state[-1])


def test_words_reach_the_program_as_they_are_and_a_second_column_is_the_time():
    word = "$HOME; * {other} 'a b'"
    model = shell('printf %s "$1" > state.1; printf "# λ time\\n0\\n0 2.5\\n" > order.txt', word)
    frames = trajectory(model, 2)
    assert model.file(frames.state[-1]).decode() == word
    assert list(frames.time) == [0, 2.5, 5]


def test_an_executable_beside_the_workflow_travels_and_the_fingerprint_follows_contents(tmp_path, monkeypatch):
    def build(text):
        with open("run", "w") as file:
            file.write(f"#!/bin/sh\n{text}\nexec awk -v seed=$1 -v steps=1 -f well.awk\n")
        os.chmod("run", 0o755)
        return digest(farm.Program(["./run", "{seed}"], start="start", files=["well.awk"]))

    write_well()
    before = build("")
    monkeypatch.chdir((tmp_path / "study").rename(tmp_path / "moved"))
    assert build("") == before != build("true")


def test_the_fingerprint_follows_each_of_two_absolute_files_with_one_name(tmp_path):
    def build(text):
        files[0].write_text(text)
        return fingerprint(well(files=files))

    files = [tmp_path / folder / "table" for folder in ("scratch", "study")]
    files[1].write_text("other")
    before = build("old")
    assert differences(before, build("new"))
    # A store from before both were recorded still resumes.
    parts = {name: each for name, each in before["parts"].items() if not name.startswith("further files")}
    older = {"python": before["python"], "sources": before["sources"], "parts": parts}
    assert not differences(older, legacy.comparable(older, build("old")))


@pytest.mark.long
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ('print "out of range" > "/dev/stderr"; exit 3', "exit status 3.*awk -v seed=[0-9]+ .*error output.*of range"),
        ('print "giving up"; exit', "lines to order.txt, not 5.*standard output.*giving up"),
        ('system("echo waiting >&2; sleep 60")', "stopped after 2 s.*`timeout`.*waiting"),
        ('printf "%300s", "" > ("state." i)', "`capacity` is 256"),
        ('printf "nan\\n" > "order.txt"; print x > ("state." i); continue', "wrote NaN"),
    ],
    ids=["crash", "short output", "hang", "large state", "nan"],
)
def test_a_fault_in_a_trial_stops_the_run_and_is_no_failed_trial(fault, message, scratch):
    model = well(f"if (x > 0.3) {{ {fault} }}", timeout=2)
    with pytest.raises(farm.RunError, match=f"(?s){message}"):
        farm.run(model, seed=1, workers=1, interfaces=[-0.9, -0.5, 0, 0.7], points=30, equilibration=0)
    assert all(each.info["name"] not in ("awk", "sleep") for each in processes_in(scratch))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: farm.Program("./run {seed}", start="start"), "must be a list of words"),
        (lambda: farm.Program(["true"], start="start"), "passes no seed"),
        (lambda: farm.Program(["no-such-program", "{seed}"], start="start"), "cannot be started.*PATH"),
        (lambda: shell("true", start="absent"), "start: cannot read"),
        (lambda: shell("true", start=None, starts=["start", "absent"]), r"starts\[1\]: cannot read"),
        (lambda: shell("true", start=None, starts=3), "starts must be a list"),
        (lambda: shell("true", order="x"), "order must be true"),
        (lambda: well(order=lambda file: file.x), "AttributeError.*the bytes of a state file"),
        (lambda: shell("true", timeout=0), "timeout is the seconds"),
        (lambda: shell("true"), "wrote no order.txt.*printed nothing"),
        (lambda: shell("touch order.txt"), "left order.txt empty"),
        (lambda: shell("kill -KILL $$"), "killed by signal 9"),
        (lambda: shell("printf '1\\n1\\n' > order.txt"), "wrote no state.1"),
        (lambda: shell("printf '1,5\\n1\\n' > order.txt"), "wrote '1,5' to order.txt"),
        (lambda: shell("printf '1\\n2\\n' > order.txt; echo $0 > state.1"), "does not take up its own state"),
        (lambda: shell("printf '1\\n1\\n' > order.txt; cp state.0 state.1").prepare(), "no noise"),
        (
            lambda: shell("read x _ < state.0; seq $x $((x + 1)) > order.txt; echo $((x + 1)) $$ > state.1").prepare(),
            "no noise.*same course",
        ),
    ],
)
def test_bad_input_names_its_cause(build, message, monkeypatch):
    monkeypatch.setattr("farm.models.checks._SECONDS", 0.2)
    with pytest.raises(farm.InputError, match=f"(?s){message}"):
        build()


@pytest.mark.long
@pytest.mark.parametrize(
    ("stop", "cluster"),
    [
        (signal.SIGINT, "threads"),
        pytest.param(signal.SIGKILL, "threads", marks=pytest.mark.long),
        pytest.param(signal.SIGINT, "processes", marks=pytest.mark.long),
    ],
)
def test_a_stopped_run_leaves_no_process_and_no_scratch_folder(stop, cluster, scratch):
    write_well('if (x > -0.3) system("sleep 600")')
    with open("workflow.toml", "w") as file:
        file.write(f'seed = 1\n[model]\nuse = "program"\ncommand = {AWK}\nstart = "start"\n')
        file.write("[sampling]\ninterfaces = [-0.7, 0.7]\n")
    command = [*FARM, "run", "workflow.toml", "--workers", "2", "--cluster", cluster]
    with subprocess.Popen(command, env=os.environ | {"TMPDIR": str(scratch)}, stderr=subprocess.PIPE) as run:
        try:
            wait_until(
                lambda: run.poll() is not None or "sleep" in [each.info["name"] for each in processes_in(scratch)]
            )
        finally:
            run.send_signal(stop)
        assert b"Traceback" not in run.communicate(timeout=60)[1]
    assert run.returncode == (130 if stop == signal.SIGINT else -stop)
    assert_nothing_left_in(scratch)


@pytest.mark.long
def test_the_rate_is_exact():
    assert_exact_in_the_well(well(steps=16), 800, 0.15)


@pytest.mark.exhaustive
@needs_lmp
def test_workers_change_no_bit_of_lmp(dimer):
    sampling = {"interfaces": [1.17, 1.25], "points": 6, "trials": 2, "equilibration": 0, "walkers": 2, "window": 32}
    assert_workers_change_no_bit(dimer(3.0, steps=8), **sampling)


@pytest.mark.exhaustive
@needs_lmp
def test_the_rate_through_lmp_agrees_with_brute_force(dimer):
    sampling = {"interfaces": [1.25, 1.35, 1.57], "workers": 1, "equilibration": 64}
    ffs = farm.run(dimer(2.5, steps=16), seed=1, points=120, trials=[1, 0.6], window=64, **sampling)
    brute = farm.run(dimer(2.5, steps=256), seed=2, method="brute_force", points=400, window=256, **sampling)
    assert_rates_agree(ffs, brute, 0.3)


def test_without_its_own_order_parameter_a_program_need_not_write_order_txt():
    model = shell("echo $0 > state.1", order=float, dt=0.5)
    frames = trajectory(model, 2)
    assert list(model.order(frames.state)) == [float(model.file(each)) for each in frames.state]
    assert list(frames.time) == [0, 0.5, 1]
    assert digest(model) != digest(shell("echo $0 > state.1", order=False, dt=0.5))


def test_a_workflow_gives_regions_and_starts_and_the_driver_keeps_no_engine(scratch):
    write_well()
    Path("workflow.toml").write_text(
        f'[model]\nuse = "program"\ncommand = {AWK}\nstarts = ["start", "start"]\nin_b = {{ up = "order > 0" }}\n'
        "[sampling]\ndeadline = 9\n"
    )
    model = model_of(Path.cwd())
    question = ResolvedSettings.of(model, read_workflow(Path("workflow.toml")).sampling)
    assert (question.design.products, len(question.model.starts), question.design.time_step) == (("up",), 2, 1)
    assert_nothing_left_in(scratch)


def test_the_engine_gets_the_time():
    assert_the_engine_gets_the_time(driven_well())


@pytest.mark.long
def test_order_may_be_left_out_or_take_the_time():
    assert_runs_without_order(two_starts, float)


@pytest.mark.exhaustive
def test_a_clocked_run_resumes_travels_and_replays(tmp_path):
    assert_a_clocked_run_resumes_travels_and_replays(two_starts, float, tmp_path, ".csv")


def timed_walk(time, steps, first=""):
    """A walk whose state file also holds a clock, t. After each λ it writes the awk expression `time`."""
    Path("start").write_text("0 0\n")
    Path("walk.awk").write_text(
        f'BEGIN {{ srand(seed); getline < "state.0"; x = $1; t = $2; {first} print x, t > "order.txt"\n'
        f'for (i = 1; i <= {steps}; i++) {{ x += rand(); t += d = rand(); print x, t > ("state." i)\n'
        f'print x, {time} > "order.txt" }} }}'
    )
    return farm.Program([*AWK[:-1], "walk.awk"], start="start", steps=steps)


@pytest.mark.parametrize(("time", "steps"), [("i * 0.1", 32), ("i * 0.1", 2), ("t", 1), ("t", 5)])
def test_a_clock_is_not_taken_for_durations(time, steps):
    with pytest.raises(farm.InputError, match=r"only rise.*how long that one step took"):
        timed_walk(time, steps)


def test_durations_may_be_random_or_be_said_to_rise():
    for steps in 1, 2:
        model = timed_walk("d", steps)
        frames = trajectory(model, 4)
        assert frames.time[-1] == pytest.approx(float(model.file(frames.state[-1]).split()[1]), rel=1e-4)
    assert trajectory(timed_walk("i", 32, 'print "# durations" > "order.txt";'), 3).time[-1] == 6


def test_a_program_that_loses_its_state_only_later_stops_the_run():
    model = timed_walk("1", 1, "if (x > 5) x = 0;")
    with pytest.raises(farm.RunError, match=r"does not take up its own state.*reported λ = 0\."):
        trajectory(model, 100)
