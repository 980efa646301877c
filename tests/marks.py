"""Marks for single cases of a test."""

import pytest


def exhaustive(*values):
    """A case that only the checks before a release run."""
    return pytest.param(*values, marks=pytest.mark.exhaustive)


mainly_ffs = pytest.mark.parametrize("method", ["ffs", exhaustive("bg"), exhaustive("rb")])
