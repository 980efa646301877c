"""Every public function and class explains each of its arguments, and has an example that runs as written."""

import doctest
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from interface import public_callables
from marks import needs

import farm
from farm.engines.molecular import Frame

PUBLIC = public_callables() | {"Frame": Frame}
PUBLIC |= {f"Frame.{name}": getattr(Frame, name) for name in dir(Frame) if name.startswith("to_")}
PROGRAMS = {"farm.GROMACS(": "gmx", "farm.order.plumed(": "plumed"}
LIBRARIES = {"farm.OpenMM(": "openmm", "farm.LAMMPS(": "lammps", "from_sbml(": "libsbml", "largest_cluster(": "freud"}
"""What an example needs, by a call that it makes."""
SLOWEST = ("farm.Stepper", "farm.learned_order")


def examples_of(thing):
    return doctest.DocTestParser().get_examples(inspect.getdoc(thing) or "")


def source_of(thing):
    return "".join(each.source for each in examples_of(thing))


def arguments_of(thing):
    if thing is farm.Engine or (isinstance(thing, type) and issubclass(thing, Exception)):
        return set()  # users do not call these
    return set(inspect.signature(thing).parameters) - {"self"}


def explained_by(thing):
    section = re.search(r"^Args:\n((?: .*\n)+)", inspect.getdoc(thing) or "", re.M)
    entries = re.findall(r"^ {4}([*\w, ]+): +\S", section[1] if section else "", re.M)
    return {name for each in entries for name in re.findall(r"\w+", each)}


@pytest.mark.parametrize("name", PUBLIC)
def test_each_argument_is_explained_and_there_is_an_example(name):
    thing = PUBLIC[name]
    assert explained_by(thing) == arguments_of(thing)
    shown = "".join(each.source + each.want for each in examples_of(thing))
    assert name.rpartition(".")[2].lower() in shown.lower(), f"{name} needs an example that uses it"


def with_its_needs(name):
    programs = [program for call, program in PROGRAMS.items() if call in source_of(PUBLIC[name])]
    marks = [pytest.mark.engines, *map(needs, programs)] if programs else []
    return pytest.param(name, marks=marks + [pytest.mark.exhaustive] * (name in SLOWEST))


@pytest.mark.long
@pytest.mark.parametrize("name", [with_its_needs(name) for name in PUBLIC if examples_of(PUBLIC[name])])
def test_the_example_runs(name, tmp_path, monkeypatch):
    for call, library in LIBRARIES.items():
        if call in source_of(PUBLIC[name]):
            pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = doctest.DocTest(examples_of(PUBLIC[name]), {"farm": farm, "np": np}, name, None, None, None)
    differences = []
    outcome = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example, out=differences.append)
    plt.close("all")
    assert not outcome.failed, "".join(differences)
    assert outcome.attempted == len(example.examples)
