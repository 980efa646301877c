"""What one trial costs: from measured lengths, from the linear law, and exactly for diffusion with constant drift."""

from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.theory.broadcasting import broadcasts


def distances(interfaces: Any, basin: Any = None) -> tuple[Array, Array]:
    """How far along λ each stage's successful and failed trials go."""
    levels = np.asarray(interfaces, dtype=float)
    edge = levels[..., :1] if basin is None else np.asarray(basin, dtype=float)[..., None]
    return abs(np.diff(levels, axis=-1)), abs(levels[..., :-1] - edge)


@broadcasts("stage")
def measured_trial_cost(p: Any, success_steps: Any, failure_steps: Any) -> Any:
    """C_i, from the mean lengths of successful and failed trials. That of an outcome which never occurs may be NaN."""
    p = np.atleast_1d(np.asarray(p, dtype=float))
    return np.where(p == 0, 0.0, p * success_steps) + np.where(p > 1 - 1e-12, 0.0, (1 - p) * failure_steps)


@broadcasts("stage")
def trial_cost(p: Any, interfaces: Any, cost_slope: Any, basin: Any = None) -> Any:
    """C_i, if a trial takes S = `cost_slope` steps per unit of λ that it covers. `basin` is λ_A, by default λ₀."""
    given = np.atleast_1d(interfaces).shape[-1]
    if given < 2 or np.atleast_1d(p).shape[-1] not in (1, given - 1):
        raise InputError(f"Give one more interface than there are stages in p; there are {given} interfaces.")
    return np.asarray(cost_slope, dtype=float)[..., None] * measured_trial_cost(p, *distances(interfaces, basin))


def _slowness(x: Array) -> Array:
    """(x coth x − 1)/x², from its series where the two terms cancel."""
    series = 1 / 3 - x**2 / 45 + 2 * x**4 / 945 - x**6 / 4725
    return np.asarray(np.where(abs(x) < 0.05, series, (1 / np.tanh(x) - 1 / x) / x))


@broadcasts("", "")
def capture_times(start: Any, length: Any, drift: Any, diffusion: Any) -> Any:
    """The mean times to absorption at 0 and at `length`, each given that it happens there, from `start` in between.

    The particle has a constant velocity `drift`, which may be 0 or negative, and the diffusion constant `diffusion`.
    """
    start, length, drift, diffusion = (np.asarray(each, dtype=float) for each in (start, length, drift, diffusion))
    if ((start < 0) | (start > length)).any() or (diffusion <= 0).any():
        raise InputError("start must be from 0 to length, and diffusion must be positive.")

    def crossing(distance: Array) -> Array:
        return np.asarray(distance**2 / (2 * diffusion) * _slowness(distance * drift / (2 * diffusion)))

    return crossing(length) - crossing(length - start), crossing(length) - crossing(start)
