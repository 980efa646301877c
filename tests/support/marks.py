"""Marks for single cases of a test."""

import shutil

import pytest


def exhaustive(*values):
    """A case that only the checks before a release run."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"needs {program} on the PATH; see environment.yml")


mainly_ffs = pytest.mark.parametrize("method", ["ffs", exhaustive("bg"), exhaustive("rb")])
