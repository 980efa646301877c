"""The errors a user can meet. Each message names the cause and the remedy; each class has its exit status."""

from numbers import Real
from typing import Any

_PACKAGES = {"openmm": "openmm", "lammps": "'lammps[mpi]'", "order": "freud-analysis", "sbml": "python-libsbml"}


class FarmError(Exception):
    """The base of every error that ffs-farm raises on purpose. The message names the cause and the remedy.

    Example:
        >>> try:
        ...     farm.open("nowhere.zarr")
        ... except farm.FarmError as error:
        ...     print(type(error).__name__)
        InputError
    """

    exit_status = 1


class InputError(FarmError, ValueError):
    """A setting, the model or a path is wrong. Nothing was run or written. A command exits with status 2.

    Example:
        >>> farm.run(farm.maier_stein(), interfaces=[-0.7, 0.7], trails=10)
        Traceback (most recent call last):
        farm.errors.InputError: trails is not a key. Did you mean trials?
    """

    exit_status = 2


class RunError(FarmError, RuntimeError):
    """The model, the engine, the cluster or the disk failed. Finished work is kept. A command exits with status 1.

    Example:
        This λ has no value beyond x = 0.

        >>> try:
        ...     farm.run(farm.maier_stein(order="-sqrt(-x)"), interfaces=[-0.85, -0.5, 0], seed=1)
        ... except farm.RunError as error:
        ...     print(error)
        Basin walker ... the order parameter is NaN or infinite there. ...
    """


class Damaged(RunError):
    """A file of the store is missing, cut short or altered."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]} is missing or damaged. To redo what was lost, resume the run with the command that "
            "began it."
        )


class NoPathError(FarmError, RuntimeError):
    """No path reached B, so there is no rate. A command exits with status 3.

    The attribute `result` is the Dataset of what was measured, or None if nothing was.

    Example:
        Five trials are too few to get from A to B in one stage.

        >>> try:
        ...     farm.run(farm.maier_stein(), interfaces=[-0.7, 0.7], points=5, trials=1, seed=1)
        ... except farm.NoPathError as error:
        ...     print(int(error.result.fired[0]), int(error.result.successes[0]))
        5 0
    """

    exit_status = 3
    result: Any = None


class TrapError(NoPathError):
    """Trials are caught in a long-lived or an absorbing state on the way to B. A command exits with status 3.

    The attribute `configurations` has some states from there. `states` is what to give to `farm.rate_matrix`, or None.

    Example:
        This chain can die at n = 12.

        >>> def step(state, rng):
        ...     state[1] = max(state[1], state[0] == 12 and rng.random() < 0.1)
        ...     if not state[1]:
        ...         state[0] = state[0] + 1 if rng.random() < 0.3 else max(state[0] - 1, 0)
        ...     return 1.0
        >>> chain = farm.Stepper(step, start=[0, 0], order="state[0]")
        >>> try:
        ...     farm.run(chain, interfaces=[2, 5, 8, 11, 14], trials=10, learn=False, seed=1)
        ... except farm.TrapError as error:
        ...     print(error.configurations[0].tolist())
        [12, 1]
    """

    states: dict[str, str] | None = None
    configurations: Any = None


def how_to_install(extra: str) -> str:
    return f"Install it with pip install '.[{extra}]' in the ffs-farm folder, or with pip install {_PACKAGES[extra]}."


def whole_number(name: str, value: Any, meaning: str = "") -> int:
    """A user's count of 1 or more, or the InputError that says it is none."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 1 <= float(value) < 2**53 or float(value) % 1:
        subject = f"{name} is {meaning}, and" if meaning else name
        raise InputError(f"{subject} must be a whole number of 1 or more, not {value!r}.")
    return int(float(value))
