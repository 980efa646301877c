"""Programs that are given two bounds, and stop by themselves."""

import importlib.util
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from engine_checks import (
    PERIOD,
    PUSH,
    WELL,
    assert_exact_by_a_deadline,
    assert_exact_in_the_well,
    assert_exact_over_a_period,
    assert_pure,
    assert_the_engine_gets_the_time,
    assert_workers_change_no_bit,
    driven_well,
    model_of,
    trajectory,
)
from exact import quadrature, sde
from exact.passage import Passage
from marks import exhaustive
from reference import assert_matches

import farm
from farm.kernels import streams
from farm.kernels.buffers import FAILURE, SUCCESS, UNDECIDED, Walkers
from farm.kernels.score import TrialBounds, WalkerBounds
from farm.models import replay_log

PROGRAM = """\
function report() { printf "%d FORMAT\\n", i, SIGN * x TIME > "order.txt" }
function save() { report(); printf "%.17g\\n", x > ("state." i); close("state." i) }
BEGIN {
    srand(seed); getline x < "state.0"; report()
    for (i = 1; ; i++) {
        MOVE
        if (STOP || i == steps) break
        if (frames && i >= frames) save()
    }
    save()
}
"""
GAUSS = "sqrt(-2 * log(1 - rand())) * cos(6.283185307179586 * rand())"
EULER = f"x += (x - x^3) * {WELL['dt']} + sqrt({WELL['epsilon']} * {WELL['dt']}) * {GAUSS}"
DRIVEN = f"{EULER}; x += {PUSH} * sin({2 * np.pi / PERIOD} * (t + (i - 1) * {WELL['dt']})) * {WELL['dt']}"
LATTICE = "x += (rand() < 0.5 - x / 20) ? 1 : -1"
TIMED = {"MOVE": f"{EULER}; clock += (x > -1) ? 0.5 : 0.25", "FORMAT": "%.17g %.17g", "TIME": ", clock"}
SMALL = {"interfaces": [-0.8, -0.6, -0.4], "basin": -0.9, "points": 8, "trials": 3, "equilibration": 8, "walkers": 4}
KEYS = streams.key(1, streams.Use.TRIAL, np.arange(12))


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def program(*more, **keys):
    """Keys in capitals replace parts of the program. `more` are further variables for it."""
    text = PROGRAM
    parts = {"MOVE": EULER, "STOP": "SIGN * x < low || SIGN * x >= high", "SIGN": "1", "FORMAT": "%.17g", "TIME": ""}
    for name, usual in parts.items():
        text = text.replace(name, keys.pop(name, usual))
    Path("run.awk").write_text(text)
    Path("start").write_text("-1\n")
    given = [*(f"{name}={{{name}}}" for name in ("seed", "steps", "low", "high")), *more]
    words = [word for each in given for word in ("-v", each)]
    return farm.Program(["awk", *words, "-f", "run.awk"], **{"start": "start", "dt": WELL["dt"]} | keys)


def framed(*more, **keys):
    return program("frames={frames}", *more, **keys)


CASES = {
    "plain": (program, {}, -0.9, [-0.8, -0.7, -0.5]),
    "short calls": (framed, {"steps": 3}, -0.8, [-0.8, -0.5]),
    "falling": (framed, {"SIGN": "-1"}, -0.9, [-0.8, -0.7, -0.5]),
    "times": (program, TIMED, -0.9, [-0.8, -0.5]),
    "lattice": (framed, {"MOVE": LATTICE}, 0, [1, 2, 4]),
    "falling lattice": (framed, {"MOVE": LATTICE, "SIGN": "-1"}, 0, [1, 2, 4]),
}


@pytest.mark.parametrize("case", CASES)
def test_trials_and_walkers_count_what_their_frames_show(case):
    build, keys, basin, levels = CASES[case]
    model, sign = build(**keys), float(keys.get("SIGN", 1))
    assert model.prepare() == []
    course = WalkerBounds(sign, basin, np.array(levels, float))

    walk = model.walk(Walkers.at(model.start[None]), KEYS[:1], 150, course, 10)
    frames = model.trace(model.start[None], KEYS[:1], np.array([150]), np.zeros(1), course)
    crossings, last_in_a, armed = [], 0, True
    for step, x in enumerate(sign * model.order(frames.state)):
        restarted = step and frames.state[step].tobytes() == model.start.tobytes() and not case.endswith("lattice")
        if armed and (x >= levels[0] or restarted):
            crossings.append((step, step - last_in_a))
            armed = False
        last_in_a, armed = (step, True) if x < basin else (last_in_a, armed)
    assert len(crossings) > 2
    assert list(zip(walk.crossings.step, walk.crossings.away, strict=True)) == crossings
    np.testing.assert_array_equal(walk.walkers.state[0], frames.state[-1])
    assert walk.log.time[0] == pytest.approx(frames.time[-1])

    point, gate = walk.crossings.state[:1], TrialBounds(sign, basin, levels[-1], 6)
    trials = model.fire(point, np.zeros(len(KEYS), int), KEYS, gate)
    assert len(set(trials.outcome)) > 1
    for key, (state, outcome, steps, time) in zip(KEYS, zip(*trials[:4], strict=True), strict=True):
        frames = trajectory(model, steps, key, point[0])
        x = sign * model.order(frames.state)
        inside = (basin <= x) & (x < levels[-1])
        assert inside[:-1].all()
        assert (outcome == UNDECIDED) == inside[-1] <= (steps == 6)
        assert (outcome == SUCCESS) == (x[-1] >= levels[-1])
        assert outcome == FAILURE or state.tobytes() == frames.state[-1].tobytes()
        assert time == pytest.approx(frames.time[-1])


def test_a_trial_is_one_call_and_is_pure(tmp_path):
    model = program(MOVE=f'{EULER}; if (i == 1) print "" >> "{tmp_path}/calls"')
    (tmp_path / "calls").write_text("")
    trials = model.fire(model.start[None], np.zeros(len(KEYS), int), KEYS, TrialBounds(1.0, -1.5, -0.5))
    assert trials.steps.sum() > 300
    assert len((tmp_path / "calls").read_text()) == len(KEYS)
    assert_pure(model)


class Interrupting:
    """Keeps a tape, and ends the attempt at its third checkpoint."""

    def __init__(self, notes):
        self.notes, self.numbers, self.states, self.saves = notes, [], [], 0

    def earlier(self):
        return self.notes

    def keep(self, numbers, states):
        self.numbers += numbers.tolist()
        self.states += states
        return True

    def save(self, pause):
        self.saves += 1
        if self.saves == 3:
            raise InterruptedError(replay_log.Notes(len(self.numbers), iter(self.numbers), iter(self.states), pause))


@pytest.mark.parametrize("clocked", [False, True])
def test_a_walk_that_is_cut_between_calls_goes_on_with_the_same_bits(clocked, monkeypatch):
    model = program(steps=7).ready(clocked)[0]
    course = WalkerBounds(1.0, -0.9, np.array([-0.8, -0.6]))
    walk = partial(model.walk, Walkers.at(model.starts.repeat(2, axis=0)), KEYS[:2], 60, course, 10)
    expected, notes, cuts = walk(), None, 0
    assert expected.log.reached[:, -1].any()
    monkeypatch.setattr(replay_log, "_TICK", -1)
    while True:
        try:
            with replay_log.logging_steps(Interrupting(notes)):
                found = walk()
            break
        except InterruptedError as cut:
            notes, cuts = cut.args[0], cuts + 1
    assert cuts > 10
    np.testing.assert_equal(found, expected)


def test_a_scout_finds_a_peak_that_the_program_does_not_report():
    model = program(MOVE="x += (x < 0 && x > -1.1) ? 0.3 + 1e-3 * rand() : (x > 0 ? -1.5 : -1e-3)")
    scouts = model.fire(model.start[None], np.zeros(1, int), KEYS[:1], TrialBounds(1.0, -1.31, 5.0), True)
    assert scouts.peak[0] == pytest.approx(0.2, abs=0.005)


def test_the_program_is_right_where_the_rounding_of_its_order_parameter_says_otherwise():
    model = program(MOVE="x -= 1e-7 + ((x < -1.1) ? 0.25 * rand() : 0.25)", FORMAT="%g")
    trials = model.fire(model.start[None], np.zeros(1, int), KEYS[:1], TrialBounds(1.0, -1.25, 0.0))
    assert (trials.outcome[0], trials.steps[0]) == (0, 1)


@pytest.mark.parametrize("keys", [{}, TIMED], ids=["dt", "times"])
def test_a_simulation_has_the_last_state_before_each_time(keys):
    """x counts the time that has passed, with a trace of noise."""
    move = "step = (x > -0.3) ? 0.5 : 0.25; clock += step" if keys else "step = 0.1"
    model = framed(**keys | {"MOVE": f"{move}; x += step + 1e-9 * rand()"})
    found = farm.simulate(model, time=2.4, samples=5, runs=2, seed=1, workers=1)
    expected = [0, 0.5, 0.75, 1.75, 2.25] if keys else found.time
    np.testing.assert_allclose(found.order + 1, [expected] * 2, atol=1e-6)


def test_the_program_gets_the_time():
    assert_the_engine_gets_the_time(framed("t={time}", MOVE=DRIVEN, steps=4))


@pytest.mark.long
def test_a_program_that_does_not_repeat_keeps_its_frames(tmp_path):
    model = program(MOVE=f"if (i == 1) srand(seed + steps); {EULER}")
    assert "does not repeat its bits" in model.prepare()[0].text
    farm.run(model, seed=1, workers=1, keep="frames", out=tmp_path / "run", window=16, **SMALL)
    paths = farm.paths(tmp_path / "run", model=model, trajectories=True, workers=1)
    assert paths.frame_order.values[-1] >= -0.4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"STOP": "0"}, "went on at λ"),
        ({"STOP": "0", "MOVE": f"if (i == 1) srand(seed + low); {EULER}"}, "took all 32 steps"),
        ({"STOP": "i % 5 == 0 && (x < low || x >= high)"}, "went on at λ"),
        ({"STOP": "i == 2"}, "stopped at step 2"),
        ({"STOP": "x < low || x > high", "MOVE": LATTICE}, r"went on at λ = 0.0 with \{high\} = 0.0"),
        ({"STOP": "x <= low || x >= high", "MOVE": LATTICE}, r"stopped at λ = -2.0 with \{low\} = -2.0"),
        ({"MOVE": f"{EULER}; report(); report()"}, "reported step 1 after 1"),
        ({"FORMAT": "x=%g"}, "A line holds the count of steps and λ"),
        (TIMED | {"TIME": ", -i"}, "Give a rising time"),
        ({"in_a": "order < -0.7"}, "`in_a` needs the state after every step"),
        ({"order": float}, "`order` needs the state after every step"),
        ({"features": float}, "`features` needs the state after every step"),
    ],
)
def test_a_program_that_breaks_the_protocol_is_refused(keys, message):
    with pytest.raises(farm.InputError, match=message):
        program(**keys)


def test_what_cannot_be_done_is_refused():
    with pytest.raises(farm.InputError, match="must take steps of one length"):
        farm.run(program(**TIMED), deadline=3, interfaces=[-0.6, 0], workers=1)
    with pytest.raises(farm.InputError, match=r"command has no \{high\}"):
        farm.Program(["run", "{seed}", "{low}", "{steps}"], start="start")
    with pytest.raises(farm.RunError, match="wrote no line for step 1"):
        trajectory(program("unused={frames}"), 3)


@pytest.mark.exhaustive
@pytest.mark.skipif(importlib.util.find_spec("lammps") is None, reason="needs mpiexec, from the lammps extra")
def test_each_call_runs_on_its_ranks():
    Path("start").write_text("0")
    script = '[ "$PMI_RANK" != 0 ] || { printf "0 %s\\n$3 %s\\n" $PMI_SIZE $PMI_SIZE > order.txt; echo $0 > state.$3; }'
    model = farm.Program(["sh", "-c", script, "{seed}", "{low}", "{high}", "{steps}"], start="start", ranks=2)
    assert list(model.order(trajectory(model, 2).state)) == [2, 2, 2]


def test_the_template_runs_and_repeats():
    assert model_of("farm/templates/bounded").prepare() == []


@pytest.mark.long
@pytest.mark.parametrize(("points", "precision"), [(300, 0.2), exhaustive(4000, 0.06)])
def test_the_rate_in_the_well_is_exact_and_so_are_its_paths(points, precision, tmp_path):
    model = framed()
    assert_exact_in_the_well(model, points, precision, equilibration=32, out=tmp_path / "run")
    axis, dt = sde.Axis([-2.4, -0.7, 0.7], -1.0, WELL["epsilon"] ** 0.5, WELL["dt"]), WELL["dt"]
    exact = Passage(axis.step(axis.x - axis.x**3), axis.x, np.full(len(axis.x), dt), axis.start, axis.x >= 0.7)
    assert_matches(farm.paths(tmp_path / "run", workers=1), "path_duration", exact.path_duration(-0.7), precision)
    paths = farm.paths(tmp_path / "run", count=8, trajectories=True, model=model, workers=1)
    for number, duration in enumerate(paths.duration.values):
        x = paths.frame_order.values[paths.frame_path.values == number]
        assert x[0] < -0.7 <= x[1:].min()
        assert x[:-1].max() < 0.7 <= x[-1]
        assert duration == pytest.approx(dt * (len(x) - 2))  # from the first interface


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", ["bg", "rb"])
def test_the_other_methods_are_exact(method):
    assert_exact_in_the_well(program(), 2000, 0.15, equilibration=32, method=method)


@pytest.mark.exhaustive
def test_a_deadline_is_exact():
    driven = program("t={time}", MOVE=DRIVEN)
    assert_exact_by_a_deadline(driven, points=1500)


@pytest.mark.exhaustive
def test_a_period_is_exact():
    assert_exact_over_a_period(program("t={time}", MOVE=DRIVEN), points=1500, equilibration=80)


@pytest.mark.exhaustive
def test_interfaces_are_placed_for_a_deadline_that_leaves_no_time_for_a_basin():
    driven = program("t={time}", MOVE=DRIVEN)
    result = farm.run(driven, deadline=2, interfaces={"to": 0.2}, points=300, seed=1, workers=1)
    assert_matches(result, "probability", sde.arrived_by(*driven_well()[:-1], [-2.4, 0.2], [2])[0], 0.3)


@pytest.mark.exhaustive
def test_interfaces_are_placed_and_the_workers_change_no_bit():
    epsilon, dt, interfaces = WELL.values()
    exact = quadrature.Chain(lambda x: x - x**3, epsilon**0.5, dt, -1.0, interfaces, -2.4).exact()
    result = farm.run(program(), interfaces={"from": -0.7, "to": 0.7}, error=0.1, seed=1, workers=1)
    assert_matches(result, "rate", exact["rate"], 0.11)
    assert_workers_change_no_bit(program(), **SMALL)
