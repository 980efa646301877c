"""Steppers whose states are dicts, objects and lists; complex states; and steps that would be truncated."""

import csv
import dataclasses
import enum
import json
import math
import shutil
from collections import Counter, deque
from typing import NamedTuple

import numba
import numpy as np
import pytest
import zarr
from helpers import assert_same_bits, batches_in
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import exhaustive
from reference import assert_matches
from scipy.linalg import expm

import farm
from farm.configurations.objects import as_data, pack, unpack
from farm.usercode.fingerprint import classes_in

BIRTH, DEATH, IMMIGRATION, LEVELS = 0.5, 1.0, 1.0, [3, 6, 9, 12]
SMALL = {"interfaces": LEVELS, "points": 60, "trials": 4, "seed": 1, "workers": 1}


def exact_rate(start=1):
    waiting, total = 0.0, 0.0
    for n in range(LEVELS[-1]):
        waiting = (1 + DEATH * n * waiting) / (IMMIGRATION + BIRTH * n)
        total += waiting * (n >= start)
    return 1 / total


@dataclasses.dataclass
class Cell:
    size: float


def event(count, rng):
    """Whether it is a birth, and the time until it."""
    up = IMMIGRATION + BIRTH * count
    total = up + DEATH * count
    return rng.random() * total < up, rng.exponential(1 / total)


def step_list(cells, rng):
    born, passed = event(len(cells), rng)
    cells.append(Cell(rng.random())) if born else cells.pop(rng.integers(len(cells)))
    return passed


def step_dict(state, rng):
    born, passed = event(len(state["sizes"]), rng)
    state["sizes"] = np.append(state["sizes"], rng.random()) if born else state["sizes"][1:]
    return passed


def population(**keys):
    return farm.Stepper(step_list, **{"start": [Cell(0.5)], "order": len} | keys)


@pytest.mark.long
@pytest.mark.parametrize(
    ("method", "cluster"), [("ffs", "processes"), exhaustive("bg", "threads"), exhaustive("rb", "threads")]
)
def test_a_growing_population_meets_the_birth_death_rate(method, cluster):
    model = farm.Stepper(step_dict, start={"sizes": np.ones(1)}, order=lambda state: len(state["sizes"]))
    result = farm.run(model, interfaces=LEVELS, method=method, error=0.025, seed=1, cluster=cluster, workers=1)
    assert_matches(result, "rate", exact_rate(), 0.025)


@pytest.mark.long
def test_a_population_resumes_to_the_same_bits_and_its_paths_are_objects(tmp_path, capsys):
    model, out = population(), tmp_path / "run.zarr"
    result = farm.run(model, out=out, batch=25, **SMALL)
    assert capsys.readouterr().err.count("its state is not one array") == 1
    for folder in [*out.glob("blocks_*/summary"), *out.glob("blocks_*/interface_000[23]")]:
        shutil.rmtree(folder)
    kept = batches_in(out)
    assert_same_bits(farm.run(model, out=out, **SMALL), result)
    assert kept.items() < batches_in(out).items()
    paths = farm.paths(out, model=model, trajectories=True, count=5, out=tmp_path / "paths.csv")
    assert [len(cells) for cells in paths.frame_state.values] == paths.frame_order.values.tolist()
    assert isinstance(paths.state.values[0, -1][0], Cell)
    *_, last = csv.DictReader((tmp_path / "paths.csv").open())
    assert json.loads(last["state"]) == [{"size": cell.size} for cell in paths.state.values[-1, -1]]
    assert farm.paths(out, count=5).state.values[0, -1][0].size == paths.state.values[0, -1][0].size
    assert farm.shoot(out, [[], [Cell(1.0)] * 12], model=model, trials=3).committor.values.tolist() == [0, 1]
    batch = next(out.glob("blocks_*/interface_0001/all/state_bytes"))
    assert zarr.open_array(batch)[:].tobytes().startswith(b'["list",null,[["object","Cell"')


@pytest.mark.exhaustive
def test_a_population_with_everything_else(tmp_path):
    model = population(start=[])
    assert_same_bits(farm.run(model, **SMALL), farm.run(model, **SMALL | {"cluster": "processes", "workers": 2}))
    farm.run(model, out=tmp_path / "run", keep="frames", **SMALL)
    assert "Density of paths" in farm.report(tmp_path / "run", model=model, out=tmp_path / "a.html").read_text()
    profile = farm.stationary(tmp_path / "run", model=model, coordinate=lambda many: list(map(len, many)), trials=50)
    assert profile.density.sum() > 0
    plain = farm.simulate(model, time=3, samples=301, runs=400, seed=1, out=tmp_path / "plain.zarr")
    assert len(plain.state.values[0, -1]) == plain.order[0, -1]
    assert abs(plain.order[:, -1].mean() - 2 * (1 - math.exp(-1.5))) < 4 * plain.order[:, -1].std() / 20
    generator = np.diag(IMMIGRATION + BIRTH * np.arange(8), 1) + np.diag([*DEATH * np.arange(1, 8), 0], -1)
    exact = expm(3 * (generator - np.diag(generator.sum(axis=1))))[0, 8]
    model = population(start=[], in_b=lambda cells: len(cells) >= 8)
    result = farm.run(model, deadline=3, error=0.05, seed=1, out=tmp_path / "soon")
    assert_matches(result, "probability", exact, 0.05)
    assert len(farm.paths(tmp_path / "soon", model=model, trajectories=True, count=2).frame_state.values[-1]) == 8


class Mood(enum.Enum):
    CALM = 1


class Pair(NamedTuple):
    left: object
    right: object


@dataclasses.dataclass(frozen=True, slots=True)
class Box:
    inside: object


leaves = st.one_of(
    st.none(),
    st.integers(),
    st.floats(),
    st.text(max_size=3),
    st.complex_numbers(),
    st.just(Mood.CALM),
    st.integers(0, 9).map(np.int16),
    st.integers(0, 3).map(lambda n: np.arange(2 * n, dtype="f4").reshape(n, 2)),
    st.integers(0, 2).map(lambda n: np.ones(n, [("a", "i2"), ("b", "f8", (2,))])),
    st.sets(st.integers(0, 7)),
)
states = st.recursive(
    leaves,
    lambda parts: st.one_of(
        st.lists(parts, max_size=3),
        st.lists(parts, max_size=3).map(tuple),
        st.lists(parts, max_size=3).map(lambda items: deque(items, 3)),
        st.dictionaries(st.one_of(st.text(max_size=2), st.tuples(st.integers())), parts, max_size=3),
        st.builds(Pair, parts, parts),
        st.builds(Box, parts),
        st.lists(st.integers(0, 3)).map(Counter),
    ),
    max_leaves=8,
)


@pytest.mark.long
@settings(derandomize=True, database=None, deadline=None, max_examples=100)
@given(states)
def test_a_state_comes_back_as_it_was(state):
    classes = classes_in(state)
    back = unpack(pack(state, classes), classes)
    assert repr(back) == repr(state)
    json.dumps(as_data(unpack(pack(state, classes), {})))


def test_what_is_held_twice_stays_one_thing():
    state = {"all": [Cell(1.0)]}
    state["favourite"], state["itself"] = state["all"][0], state
    back = unpack(pack(state, {"Cell": Cell}), {"Cell": Cell})
    assert back["favourite"] is back["all"][0]
    assert back["itself"] is back


WHOLE = np.zeros(4)


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ({"rng": np.random.default_rng(1)}, "A generator does not belong in the state"),
        ({"names": {"a", "b"}}, "a set, which cannot be stored"),
        ({"function": len}, "cannot be stored. A state may hold numbers"),
        ({"all": WHOLE, "some": WHOLE[:2]}, "share their memory"),
    ],
)
def test_what_cannot_be_stored_is_named(start, message):
    with pytest.raises(farm.InputError, match=message):
        farm.Stepper(lambda state, rng: 1.0, start=start)


def test_a_list_is_an_array_unless_the_step_needs_a_list():
    def adding(state, rng):
        state += rng.normal(size=2)
        return 1.0

    def thinning(state, rng):
        state[:] = [each for each in state if rng.random() < 0.8] + [1.0]
        return 1.0

    def seldom(state, rng):
        if rng.random() < 1e-9:
            state.append(1.0)
        return 1.0

    kinds = [farm.Stepper(step, start=[0.0, 0.0]).start.dtype.kind for step in (adding, thinning, seldom)]
    assert kinds == ["f", "O", "O"]


def relax(x, rng):
    x[0] += (100 - x[0]) * 0.1 + 3 * rng.normal()
    return 0.1


fast_relax = numba.njit(relax)


def relax_whole(x, rng):
    x += rng.normal(size=1)
    return 0.1


@pytest.mark.parametrize(
    ("step", "start", "message"),
    [
        (relax, [100], r"step puts \d+\.\d+ into a state of int64, which cuts off the fraction.*\[100.0\]"),
        (lambda x, rng: fast_relax(x, rng), [100], "cuts off the fraction"),
        (lambda x, rng: relax(x["n"], rng), np.zeros(1, [("n", "i4"), ("v", "f8")]), "into a state of int32"),
        (relax_whole, [100], "make its numbers floats"),
        (lambda x, rng: x.__setitem__(..., np.exp(1j * x)) or 1.0, np.ones(1), "drops its imaginary part"),
    ],
)
def test_a_step_that_would_be_truncated_is_refused(step, start, message):
    with pytest.raises(farm.InputError, match=message):
        farm.Stepper(step, start=start)


@pytest.mark.long
def test_truncation_is_found_on_the_way_to_b_and_lattices_are_left_alone():
    def hop(x, rng, far):
        scratch = np.zeros_like(x)
        scratch[0] = 0.5
        x[0] = np.floor(max(x[0] + (1.0 if rng.random() < 0.3 else -1.0), 0)) + (0.5 if x[0] >= far else 0.0)
        return 1.0

    keys = {"interfaces": [1, 4, 8, 12, 16, 20], "points": 100, "trials": 30, "seed": 1}
    assert farm.run(farm.Stepper(lambda x, rng: hop(x, rng, 99), start=[0], order="state[0]"), **keys).rate > 0
    with pytest.raises(farm.RunError, match="cuts off the fraction"):
        farm.run(farm.Stepper(lambda x, rng: hop(x, rng, 12), start=[0], order="state[0]"), **keys)


def test_an_engine_that_would_be_truncated_is_refused():
    class Engine:
        def begin(self, state, key):
            self.x, self.rng = state.astype(float), np.random.default_rng(key)
            return self.x[0]

        def advance(self):
            return self.x[0], relax(self.x, self.rng)

        def state(self):
            return self.x

    with pytest.raises(farm.InputError, match=r"The engine puts .* cuts off the fraction"):
        farm.run(farm.EngineModel(Engine, start=[100]), interfaces=[102, 120])


@pytest.mark.long
def test_a_complex_state_keeps_its_imaginary_part(tmp_path):
    def step(z, rng):
        z[0] = 0.8 * z[0] + 1j * rng.normal()
        return 1.0

    def real_step(x, rng):
        x[0] = 0.8 * x[0] + rng.normal()
        return 1.0

    model, keys = farm.Stepper(step, start=[0j], order=lambda z: z[0].imag), SMALL | {"interfaces": [1, 3, 5]}
    real = farm.run(farm.Stepper(real_step, start=[0.0], order=lambda x: x[0]), **keys)
    assert farm.run(model, out=tmp_path, **keys).rate == real.rate
    assert (farm.paths(tmp_path, model=model, trajectories=True).state.values[:, -1].imag >= 5).all()
