"""The errors a user can meet. Each message names the cause and the remedy; each class has its exit status."""

from numbers import Real
from typing import Any

_PACKAGES = {"openmm": "openmm", "lammps": "'lammps[mpi]'", "order": "freud-analysis", "sbml": "python-libsbml"}


class FarmError(Exception):
    """The base of every error that ffs-farm raises on purpose."""

    exit_status = 1


class InputError(FarmError, ValueError):
    """The settings, the model or a path is wrong. Nothing was run or written."""

    exit_status = 2


class RunError(FarmError, RuntimeError):
    """The model, the engine, the cluster or the disk failed. Finished work is kept."""


class Damaged(RunError):
    """A file of the store is missing, cut short or altered."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} is missing or damaged. To redo what was lost, resume the run with the command that "
            "began it."
        )


class NoPathError(FarmError, RuntimeError):
    """No path reached B. `result` is the Dataset of what was measured, or None if nothing was."""

    exit_status = 3
    result: Any = None


def how_to_install(extra: str) -> str:
    return f"Install it with pip install '.[{extra}]' in the ffs-farm folder, or with pip install {_PACKAGES[extra]}."


def whole_number(name: str, value: Any, meaning: str = "") -> int:
    """A user's count of 1 or more, or the InputError that says it is none."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 1 <= float(value) < 2**53 or float(value) % 1:
        subject = f"{name} is {meaning}, and" if meaning else name
        raise InputError(f"{subject} must be a whole number of 1 or more, not {value!r}.")
    return int(float(value))
