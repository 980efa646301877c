"""A kernel from the disk is the one that would have been compiled, or else it is not used."""

import functools
import math
import os
import subprocess
import sys
import types

import numba
import numpy as np
import pytest
from helpers import MODEL_FILE, assert_same_bits
from marks import exhaustive

import farm

pytestmark = pytest.mark.oldest


@pytest.fixture
def course(tmp_path, monkeypatch):
    """Runs a model as a new process would. Gives its trajectory, and whether it was compiled."""

    def cfunc(*arguments, **options):
        compiled.append(True)
        return real(*arguments, **options)

    def run(model):
        compiled.clear()
        monkeypatch.setattr("farm.kernels.cache._in_memory", {})
        return farm.simulate(model, time=1, samples=3, seed=1), bool(compiled)

    real, compiled = numba.cfunc, []
    monkeypatch.setenv("FARM_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(numba, "cfunc", cfunc)
    return run


def sde(drift):
    return farm.SDE(drift, noise=0.1, dt=0.1, start=1.0, order="x")


def from_a_library(k):
    library = types.ModuleType("some_library")
    library.__file__, library.inner = "site-packages/some_library.py", types.ModuleType("inner")
    library.inner.K = k
    return sde(lambda s: -library.inner.K * s[0])


def through_a_helper(k):
    settings = types.SimpleNamespace(rate=k)

    def pull(given, x):
        return -given.rate * x

    return sde(lambda s: pull(settings, s[0]))


def from_an_array(k):
    table = np.full(100, 1.0)
    table[57] = k
    return sde(lambda s: -table[57] * s[0])


def from_a_dict(k):
    known = {"k": k}
    return sde(lambda s: -known["k"] * s[0])


def by_another_function(k):
    wave = math.sin if k == 1 else math.cos
    return sde(lambda s: -wave(s[0]))


class Spring:
    def __init__(self, k):
        self.k = k

    def pull(self, x):
        return -self.k * x

    def drift(self, s):
        return self.pull(s[0])


def from_a_method(k):
    return sde(Spring(k).drift)


def network(k):
    reactions = {"-> X": {"propensity": f"30 / (1 + (X / 9)^{k + 0.5})"}, "X ->": 1}
    return farm.Reactions(reactions, start={"X": 3}, order={"X": 1})


def partial(k):
    return sde(functools.partial(lambda k, s: -k * s[0], k))


@pytest.mark.parametrize(
    "make",
    [from_a_library, from_a_method]
    + [
        exhaustive(each)
        for each in (through_a_helper, by_another_function, from_an_array, from_a_dict, partial, network)
    ],
)
def test_the_same_model_is_not_compiled_again_and_another_one_is(make, course):
    (first, compiled), (other, _), (again, recompiled) = (course(make(k)) for k in (1.0, 2.0, 1.0))
    assert (compiled, recompiled) == (True, False)
    assert_same_bits(again, first)
    assert not np.array_equal(other.state, first.state)


def test_a_kernel_that_holds_an_address_is_not_kept(course, tmp_path):
    table = np.ones(10**6)
    course(sde(lambda s: -table[int(s[0] > 0)] * s[0]))
    assert not list(tmp_path.glob("cache/*"))


def test_a_damaged_file_and_a_folder_that_others_can_write_to_are_not_used(course, tmp_path):
    expected, _ = course(from_a_dict(1.0))
    (file,) = tmp_path.glob("cache/*")
    file.write_bytes(file.read_bytes()[:-200] + bytes(200))
    assert [course(from_a_dict(1.0))[1] for _ in range(2)] == [True, False]
    file.parent.chmod(0o777)
    found, compiled = course(from_a_dict(1.0))
    assert compiled
    assert_same_bits(found, expected)


@pytest.mark.long
def test_a_second_process_compiles_nothing_and_gets_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setenv("FARM_CACHE", str(tmp_path))
    run = "print(farm.run(model, interfaces=[-0.7, -0.3, 0.7], trials=10, seed=1).rate.item())"
    first, second = (
        subprocess.run([sys.executable, "-c", before + MODEL_FILE + run], capture_output=True, text=True, check=True)
        for before in ("", "import numba\nnumba.cfunc = None\n")
    )
    assert float(first.stdout) == float(second.stdout) > 0


OWN_KERNEL = """\
import sys
from farm.kernels import native
native.build = lambda: sys.argv[1]
from other import FACTOR

@native.kernel
def scaled(x):
    return FACTOR * x

print(scaled(1), sum(scaled.stats.cache_hits.values()))
"""


@pytest.mark.long
def test_our_own_kernels_survive_a_cache_that_is_outdated_emptied_or_unusable(tmp_path):
    def value_and_hits(build, **environment):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "numba")} | environment
        command = [sys.executable, "-B", tmp_path / "own.py", build]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.split()

    (tmp_path / "own.py").write_text(OWN_KERNEL)
    (tmp_path / "other.py").write_text("FACTOR = 2")
    assert [value_and_hits("one"), value_and_hits("one")] == [["2", "0"], ["2", "1"]]
    (tmp_path / "other.py").write_text("FACTOR = 3")
    assert value_and_hits("two") == ["3", "0"]
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert [value_and_hits("two"), value_and_hits("two")] == [["3", "0"], ["3", "1"]]
    # A file in the place of each folder stops root too, as permissions would not.
    (blocked := tmp_path / "__pycache__").touch()
    nowhere = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(blocked))
    assert value_and_hits("two", **nowhere) == ["3", "0"]
