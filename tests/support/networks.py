"""The reaction networks that have exact rates."""

from helpers import ROOT

import farm
from farm.config.files import read_workflow
from farm.config.models import load_model


def from_workflow(name):
    workflow = read_workflow(ROOT / "workflows" / name)
    return load_model(workflow.tables["model"], workflow.path.parent)


def schlogl():
    return from_workflow("schlogl.toml")


def toggle_switch():
    return from_workflow("toggle_switch.toml")


def passage_rate(birth, start, end):
    """One over the mean time from `start` to `end` molecules, which come singly at birth(n) and each die at 1."""
    waits = [1 / birth(0)]
    for count in range(1, end):
        waits.append((1 + count * waits[-1]) / birth(count))
    return 1 / sum(waits[start:])


def bursts():
    return farm.Reactions({"-> 3 X": 4, "X ->": 1}, start={"X": 12}, order={"X": 1})
