"""What one trial costs: from measured lengths, from the linear law, and exactly for diffusion with constant drift."""

from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.theory.broadcasting import broadcasts


def distances(interfaces: Any, basin: Any = None) -> tuple[Array, Array]:
    """Find how far along λ each stage's successful and failed trials go."""
    levels = np.asarray(interfaces, dtype=float)
    edge = levels[..., :1] if basin is None else np.asarray(basin, dtype=float)[..., None]
    return abs(np.diff(levels, axis=-1)), abs(levels[..., :-1] - edge)


@broadcasts("stage")
def measured_trial_cost(p: Any, success_steps: Any, failure_steps: Any) -> Any:
    """Find the mean length of a trial, from the lengths of those that succeed and those that fail.

    Args:
        p: p_i, the probability that a trial passes each stage.
        success_steps: The mean number of steps in a successful trial of each stage. It may be NaN where p is 0.
        failure_steps: The same for a failed trial. It may be NaN where p is 1.

    Returns:
        C_i, the mean number of steps in a trial of each stage.

    Example:
        >>> print(farm.theory.measured_trial_cost(p=[0.2, 0.5], success_steps=[30, 40], failure_steps=[10, 60]))
        [14. 50.]
    """
    p = np.atleast_1d(np.asarray(p, dtype=float))
    return np.where(p == 0, 0.0, p * success_steps) + np.where(p > 1 - 1e-12, 0.0, (1 - p) * failure_steps)


@broadcasts("stage")
def trial_cost(p: Any, interfaces: Any, cost_slope: Any, basin: Any = None) -> Any:
    """Predict the mean length of a trial, if that is in proportion to the distance in λ that it covers.

    Args:
        p: p_i, the probability that a trial passes each stage.
        interfaces: The values of λ at the interfaces. There is one more of them than there are stages.
        cost_slope: S, the number of steps that a trial takes for each unit of λ.
        basin: The value of λ at the edge of A, where failed trials end. The default is the first interface.

    Returns:
        C_i, the mean number of steps in a trial of each stage.

    Example:
        >>> print(farm.theory.trial_cost(p=[0.2, 0.5], interfaces=[0, 1, 2], cost_slope=100))
        [ 20. 100.]
    """
    given = np.atleast_1d(interfaces).shape[-1]
    if given < 2 or np.atleast_1d(p).shape[-1] not in (1, given - 1):
        raise InputError(f"Give one more interface than there are stages in p; there are {given} interfaces.")
    return np.asarray(cost_slope, dtype=float)[..., None] * measured_trial_cost(p, *distances(interfaces, basin))


def _slowness(x: Array) -> Array:
    """Compute (x coth x − 1)/x², the factor by which drift scales a crossing time. Near 0 its series is used."""
    series = 1 / 3 - x**2 / 45 + 2 * x**4 / 945 - x**6 / 4725
    return np.asarray(np.where(abs(x) < 0.05, series, (1 / np.tanh(x) - 1 / x) / x))


@broadcasts("", "")
def capture_times(start: Any, length: Any, drift: Any, diffusion: Any) -> Any:
    """Find how long a particle that drifts and diffuses between two walls takes to reach each of them.

    This is the paper's picture of a trial, which ends either back in A or at the next interface.

    Args:
        start: Where the particle starts, from 0 to `length`.
        length: Where the right wall is. The left one is at 0.
        drift: The particle's mean velocity, which may be 0 or negative.
        diffusion: Its diffusion constant, which must be positive.

    Returns:
        Two mean times: that of the particles which reach the left wall first, and that of those which reach the right.

    Example:
        >>> left, right = farm.theory.capture_times(start=0.2, length=1, drift=0, diffusion=0.5)
        >>> print(f"{left:.2f} {right:.2f}")
        0.12 0.32
    """
    start, length, drift, diffusion = (np.asarray(each, dtype=float) for each in (start, length, drift, diffusion))
    if ((start < 0) | (start > length)).any() or (diffusion <= 0).any():
        raise InputError("start must be from 0 to length, and diffusion must be positive.")

    def crossing(distance: Array) -> Array:
        return np.asarray(distance**2 / (2 * diffusion) * _slowness(distance * drift / (2 * diffusion)))

    return crossing(length) - crossing(length - start), crossing(length) - crossing(start)
