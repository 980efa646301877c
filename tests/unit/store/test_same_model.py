"""A store goes on only with the model that made it, however that model holds its parameters."""

import collections
import configparser
import dataclasses
import decimal
import enum
import fractions
import functools
import json
import os
import shutil
import types

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.stats
import xarray as xr
from helpers import SMALL, assert_same_bits, farm_command, write_workflow
from scipy import interpolate

import farm
from farm.errors import InputError

CHAIN = {"interfaces": [1, 2, 3], "points": 40, "trials": 2, "seed": 1, "workers": 1}
GRID = np.linspace(0, 1, 5)


@dataclasses.dataclass(slots=True)
class Slotted:
    up: float


def _ini(up):
    parser = configparser.ConfigParser()
    parser["walk"] = {"up": str(up)}
    return parser


def _in_environment(up):
    os.environ["FARM_TEST_UP"] = str(up)


def _in_file(up):
    with open("up.json", "w") as file:
        json.dump(up, file)


def _from_file(_):
    with open("up.json") as file:
        return json.load(file)


HOLDERS = {
    "spline": (lambda up: interpolate.CubicSpline(GRID, up + 0 * GRID), lambda it: it(0.5)),
    "smoothing spline": (lambda up: interpolate.UnivariateSpline(GRID, up + 0 * GRID, s=0), lambda it: it(0.5)),
    "surface": (lambda up: interpolate.RectBivariateSpline(GRID, GRID, np.full((5, 5), up)), lambda it: it.ev(0, 0)),
    "data frame": (lambda up: pd.DataFrame({"up": [up]}), lambda it: it["up"][0]),
    "distribution": (lambda up: scipy.stats.norm(up), lambda it: it.args[0]),
    "slots": (Slotted, lambda it: it.up),
    "ini file": (_ini, lambda it: it.getfloat("walk", "up")),
    "vectorize": (lambda up: np.vectorize(lambda x: up * x), lambda it: it(1.0)),
    "polynomial": (lambda up: np.polynomial.Polynomial([up]), lambda it: it(0.0)),
    "sparse matrix": (lambda up: scipy.sparse.csr_array([[up]]), lambda it: it.data[0]),
    "xarray": (lambda up: xr.DataArray([up]), lambda it: it.values[0]),
    "fraction": (fractions.Fraction, float),
    "decimal": (decimal.Decimal, float),
    "enumeration": (lambda up: enum.Enum("Rates", {"UP": up}), lambda it: it["UP"].value),
    "cached function": (lambda up: functools.cache(lambda: up), lambda it: it()),
    "chain map": (lambda up: collections.ChainMap({"up": up}), lambda it: it["up"]),
    "read-only map": (lambda up: types.MappingProxyType({"up": up}), lambda it: it["up"]),
    "memory view": (lambda up: memoryview(np.array([up])), lambda it: it[0]),
    "environment": (_in_environment, lambda _: float(os.getenv("FARM_TEST_UP"))),
    "file": (_in_file, _from_file),
}  # fmt: skip


def walk(holder, up, above=-1):
    """A walk whose chance to go up is read from a holder, but only `above` some place."""
    make, read = HOLDERS[holder]
    held = make(up)

    def step(state, rng):
        chance = read(held) if state["n"] > above else 0.3
        state["n"] = state["n"] + 1 if rng.random() < chance else max(state["n"] - 1, 0)
        return rng.exponential(1 / chance)

    return farm.Stepper(step, start={"n": 0}, order=lambda state: state["n"])


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FARM_TEST_UP", "")


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_changed_parameter_is_refused_and_an_unchanged_one_resumes(holder):
    model = walk(holder, 0.3)
    first = farm.run(model, **CHAIN, out="run")
    assert_same_bits(farm.run(model, **CHAIN, out="run"), first)
    with pytest.raises(InputError, match="holds a different run") as refusal:
        farm.run(walk(holder, 0.31), **CHAIN, out="run")
    print(f"{holder}: {refusal.value}")
    with pytest.raises(InputError, match="not the model that made the run"):
        farm.paths("run", trajectories=True, model=walk(holder, 0.31))
    assert_same_bits(farm.run(walk(holder, 0.3), **CHAIN, out="run"), first)


@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
@pytest.mark.long
def test_a_change_that_acts_only_near_b_is_found_by_a_stored_trial(method, monkeypatch):
    settings = CHAIN | {"interfaces": [1, 3, 5, 7, 9, 10], "points": 100, "trials": 6, "method": method, "out": "run"}
    first = farm.run(walk("environment", 0.3, above=6), **settings)
    with pytest.raises(InputError, match=r"a stored trial to interface \d no longer ends as it did"):
        farm.run(walk("environment", 0.31, above=6), **settings)
    monkeypatch.setenv("FARM_SAME_MODEL", "1")
    assert_same_bits(farm.run(walk("environment", 0.31, above=6), **settings), first)


@pytest.mark.parametrize("top", [4, 6])
def test_a_changed_b_is_refused_although_the_steps_are_the_same(top):
    def model(top):
        edge, chain = interpolate.CubicSpline(GRID, top + 0 * GRID), walk("slots", 0.4)
        return farm.Stepper(chain._step, start={"n": 0}, order=lambda s: s["n"], in_b=lambda s: s["n"] >= edge(0))

    farm.run(model(5), **CHAIN, learn=False, out="run")
    with pytest.raises(InputError, match=r"contents of the model's in_b\.edge changed"):
        farm.run(model(top), **CHAIN, learn=False, out="run")


AWKWARD_MODEL = """\
import farm, logging, numpy as np, pandas as pd, scipy.stats

def up(s): s["n"] += 1
def down(s): s["n"] = max(s["n"] - 1, 0)

MOVES, NAMES = {up: 0.3, down: 0.7}, {frozenset(["a", "b", "c"]): object()}
LOG, TABLE, LAW = logging.getLogger("walk"), pd.DataFrame({"a": ["x", "y"]}), scipy.stats.norm(0, 1)

def step(s, rng):
    assert NAMES and LOG and LAW and TABLE is not None
    u = rng.random()
    for move, chance in MOVES.items():
        if (u := u - chance) < 0:
            move(s)
            break
    return 1.0

def model(unused=1):
    return farm.Stepper(step, start={"n": 0}, order=lambda s: s["n"])
"""


@pytest.mark.long
def test_an_unchanged_model_resumes_in_another_process_but_not_with_another_table(tmp_path):
    (tmp_path / "walk.py").write_text(AWKWARD_MODEL)
    workflow = write_workflow(tmp_path, "walk.py:model", interfaces=[1, 2, 3], points=40)
    run = "run", workflow, "--workers=1", "--out=run", "--set=model.unused=1"
    farm_command(*run)
    farm_command(*run)
    assert "model.unused was 1 and is now 2" in farm_command(*run[:-1], "--set=model.unused=2", status=2).stderr


@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.long
def test_blocks_that_another_run_left_in_the_folder_are_redone(blocks):
    """As after `rsync` without --delete. If the copied run has all three blocks, its last unit is lost on the way."""
    for count in (1, 3):
        farm.run(farm.maier_stein(epsilon=0.085), **SMALL, blocks=count, out="laptop")
        farm.run(farm.maier_stein(), **SMALL, blocks=min(count, blocks), out="cluster")
    last = max(name for name in os.listdir("cluster") if name.startswith("blocks_"))
    shutil.copytree("cluster", "laptop", dirs_exist_ok=True, ignore=lambda *_: [last] if blocks > 1 else [])
    expected = farm.run(farm.maier_stein(), **SMALL, blocks=3, out="cluster")
    assert_same_bits(farm.run(farm.maier_stein(), **SMALL, blocks=3, out="laptop"), expected)
