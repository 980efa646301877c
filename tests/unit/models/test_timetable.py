"""With a period, walkers begin and restart at any time. SBML events that follow the clock must keep up with that."""

import numpy as np
import pytest
from reference import assert_matches
from sbml_text import DEATH, event, parameter, reaction, rule, sbml_file, species
from scipy.linalg import expm

import farm
from farm.configurations.clock import at_time
from farm.store.store import Store

HOUR = "time - 24 * floor(time / 24)"
FLIP = {"k": "15 - k", "due": "due + 12"}
DAY_AND_NIGHT = {
    "an event each half day": {"Events": [event("flip", "time >= due", FLIP)]},
    "an event each day": {
        "Events": [event("dawn", "time >= due", {"due": "time + 24"})],
        "Rules": [rule("k", "piecewise(10, due - time > 12, 5)")],
    },
    "dawn and dusk": {
        "Events": [event("dawn", f"{HOUR} >= 12", {"k": "10"}), event("dusk", f"{HOUR} < 12", {"k": "5"})]
    },
    "one event sets off another": {
        "Events": [
            event("tick", "time >= due", {"due": "due + 12", "on": "1"}),
            event("flip", "on > 0", {"k": "15 - k", "on": "0"}),
        ]
    },
}


@pytest.fixture
def read(tmp_path):
    def model(law="k", options=None, **parts):
        values = [parameter("k", 5), parameter("due", 12), parameter("on", 0), parameter("last", 0)]
        reactions = [reaction("birth", "-> X", law), DEATH]
        file = sbml_file(tmp_path, Species=[species("X", 5)], Parameters=values, Reactions=reactions, **parts)
        return farm.Reactions.from_sbml(file, order="X", **options or {})

    return model


def restarted_rate(top):
    """Births at 5 for twelve hours and then at 10, deaths at n, and a restart from 5 at `top`. The last row counts."""
    n, day = np.arange(top), np.eye(top + 1)
    for birth in (5.0, 10.0):
        speeds = np.pad(np.diag(-birth - n) + np.diag([birth] * (top - 1), -1) + np.diag(n[1:], 1), (0, 1))
        speeds[[5, top], top - 1] += birth
        day = expm(12 * speeds) @ day
    return (day[top, :top] @ np.linalg.matrix_power(day[:top, :top], 10)[:, 5]) / 24


@pytest.mark.parametrize("way", DAY_AND_NIGHT)
def test_a_walker_begins_with_what_the_clock_has_set(way, read):
    model = read(**DAY_AND_NIGHT[way]).with_clock()
    model.check_period(24)
    times = np.array([0, 3, np.nextafter(12, 0), 12, 23.9])
    states = model.caught_up(at_time(model.starts[[0] * 5], times), 24)
    birth = model._network.reactions[0]
    found = [birth.propensity(dict(zip(model.species, it[:-1], strict=True)), it[-1]) for it in states]
    assert found == [5, 5, 5, 10, 10]
    assert (states[:, 0] == 5).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("way", "interfaces"),
    [
        ("an event each half day", [12, 16, 20, 24, 28]),
        ("an event each half day", [12, 15, 18]),  # walkers restart about once a day
        ("an event each day", [12, 16, 19, 22]),
    ],
)
def test_the_rate_with_an_event_that_sets_its_own_next_time(way, interfaces, read):
    result = farm.run(read(**DAY_AND_NIGHT[way]), interfaces=interfaces, period=24, error=0.03, learn=False, seed=1)
    assert_matches(result, "rate", restarted_rate(interfaces[-1]), 0.03)
    assert result.reliable, result.warnings


@pytest.mark.long
def test_a_learned_order_ignores_the_timetable(read, tmp_path):
    """The time at which an event is due grows for ever, far beyond the values that the fit has seen."""
    model, out = read(**DAY_AND_NIGHT["an event each half day"]), tmp_path / "run.zarr"
    result = farm.run(model, interfaces=[12, 22], period=24, error=0.15, learn=True, seed=1, out=out)
    assert_matches(result, "rate", restarted_rate(22))
    verdict = Store(out).existing().verdict
    fit = verdict.fit or verdict.unused_fit
    rows = np.reshape(fit.projection, (len(fit.centres), -1))[2:]
    assert dict(zip(model.species, rows.any(axis=1), strict=True)) == {"X": True, "k": False, "due": False}


TICK = event("tick", "time >= due", {"due": "due + 12"})
OFF = event("off", "time >= last + 5", {"on": "0"})


@pytest.mark.parametrize(
    ("law", "events"),
    [
        ("k", [event("divide", "time >= due", {"due": "due + 24", "X": "floor(X / 2)"})]),
        ("k", [event("sample", "time >= due", {"due": "due + 24", "k": "1 + X / 2"})]),
        ("k", [event("dose", f"{HOUR} >= 6 && X < 3", {"X": "X + 10"})]),
        ("k", [event("flip", "time >= due", FLIP), event("latch", "X > 50", {"on": "1"})]),
        ("k + on", [event("pulse", "X > 10", {"on": "1", "last": "time"}), OFF]),
        ("k", [event("rest", "X > 10 && time > last + 5", {"last": "time", "X": "0"})]),
        ("k * (1 + on * sin(0.2618 * time))", [event("begin", "time >= 1", {"on": "0.5"})]),
        ("k", [TICK, event("unused", "time >= 1e12", {"k": "0"})]),
        ("k", [TICK, event("note", "time > 10 && X > 20", {"last": "time"})]),
    ],
)
def test_events_that_allow_a_period(law, events, read):
    read(law, Events=events).check_period(24)


@pytest.mark.parametrize(
    ("law", "events", "message"),
    [
        ("k", [event("e", "time >= due", FLIP | {"due": "time + 7 + X"})], "e fires at t = 12, but not in a walker"),
        ("k", [event("e", "time >= due && X > 8", FLIP)], "e fires at t = 48, but not in a walker"),
        ("k", [event("e", "time >= due && X < 2", FLIP)], "e fires at t = 48, but not in a walker"),
        ("k", [event("e", "time >= 1", {"X": "20"})], "e fires at t = 1, but not in a walker"),
        ("k", [event("e", "time >= 60", {"k": "10"})], "'birth' has other propensities"),
        ("k", [event("e", "time >= 1000", {"k": "10"})], "e does not fire until t = 1000"),
        ("k", [event("e", "time >= due", FLIP | {"due": "due + 10"})], "'birth' has other propensities"),
        ("k + time - last", [event("e", "X > 500", {"last": "time"})], "'birth' has other propensities"),
        (
            "k",
            [event("e", "time >= due", FLIP | {"due": "due + 6"}), event("stop", "X > 999", {"k": "0"})],
            "'birth' keeps a wrong propensity",
        ),
        ("k", [event("e", "time >= due && due < 300", FLIP)], "e fires for the last time at t = 288"),
        ("k", [event("e", "time - time > 0", {"k": "10"})], "a trigger cannot be bounded"),
    ],
)
def test_events_that_forbid_a_period(law, events, message, read):
    with pytest.raises(farm.InputError, match=message):
        farm.run(read(law, Events=events), interfaces=[12, 20], period=24, seed=1)


def test_starts_with_different_timetables_are_refused(read):
    model = read(options={"starts": [{"due": 12}, {"due": 6}]}, **DAY_AND_NIGHT["an event each half day"])
    with pytest.raises(farm.InputError, match="flip fires at t = 12, but not in a walker"):
        model.check_period(24)
