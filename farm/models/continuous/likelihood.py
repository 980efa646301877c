"""The derivatives of the trajectories of SDEs and of Langevin dynamics, whose steps are Gaussian."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from farm.arrays import Array
from farm.kernels.jit import jitted
from farm.models.continuous.base import MOST_ON_LANES, ContinuousModel
from farm.models.continuous.langevin import Langevin
from farm.models.continuous.sde import SDE
from farm.models.likelihood import NUDGE, Likelihood, Steps, Terms

_SHOWN = 1e-7  # a relative change that is no rounding error, and far less than a parameter's nudge makes
_LEAST_VARIANCE = 1e-12  # of the greatest; a direction with less has no noise
_CHECKED_ROWS = 3


class _OnRows:
    """One of a model's functions, for many states at once. It is compiled if that gives what plain Python does."""

    def __init__(self, model: ContinuousModel, role: str) -> None:
        self._model, self._role, self._function = model, role, model._by_role[role]
        self._on_tuples = model._takes_tuples and (model._fits_lanes or not model._takes_arrays)
        self._shape = np.shape(model._checked_value(role, model._accepted_start))
        self._loop: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loop": None}

    def _plainly(self, states: Array, times: Array) -> Array:
        given = map(tuple, states.tolist()) if self._on_tuples else np.array(states)
        values = [self._function(state, t) for state, t in zip(given, times.tolist(), strict=True)]
        return np.array(values, float).reshape(len(states), -1)

    def _compile(self, size: int) -> Any:
        state = f"to_fixed_tuple(states[row], {size})" if self._on_tuples else "states[row].copy()"
        lines = ["for row in range(len(states)):", f"    state, t = {state}, times[row]"]
        lines.append(f"    found = {self._function.source('function')}")
        if self._on_tuples:
            places = enumerate("".join(f"[{i}]" for i in place) for place in np.ndindex(self._shape))
            lines += [f"    out[row, {column}] = found{place}" for column, place in places]
        else:
            lines.append("    out[row] = np.asarray(found).ravel()")
        scope = {"to_fixed_tuple": to_fixed_tuple, "np": np, "function": jitted(self._function.function)}
        exec("\n    ".join(["def loop(states, times, out):", *lines]), scope)
        return numba.njit(nogil=True, error_model="numpy")(scope["loop"])

    def __call__(self, states: Array, times: Array) -> Array:
        """Compute the function's values at these states, as (state, value)."""
        states, times = np.ascontiguousarray(states), np.ascontiguousarray(times)
        if self._loop is not False and (not self._on_tuples or states.shape[1] <= MOST_ON_LANES):
            with contextlib.suppress(Exception):
                self._loop = self._loop or self._compile(states.shape[1])
                self._loop(states, times, out := np.empty((len(states), int(np.prod(self._shape)))))
                some = np.linspace(0, len(states) - 1, _CHECKED_ROWS).astype(int)
                if np.allclose(out[some], self._plainly(states[some], times[some]), 1e-9, 1e-12 * abs(out).max()):
                    return out
            self._loop = False
        return self._plainly(states, times)


class _EulerSteps:
    """The density of one SDE's steps."""

    def __init__(self, model: SDE) -> None:
        self.dt, self.drift = model.dt, _OnRows(model, "drift")
        self.constant, self.sources = model._noise_at(model._accepted_start)
        self.noise = _OnRows(model, "noise") if "noise" in model._by_role else None

    def log_density(self, steps: Steps) -> tuple[Array, Array]:
        """Compute the logarithm of each step's density, and the size of its part in the directions without noise."""
        count = len(steps.before)
        kick = (steps.after - steps.before).reshape(count, -1) - self.dt * self.drift(steps.before, steps.clock)
        noise = self.noise(steps.before, steps.clock) if self.noise else self.constant.reshape(1, -1)
        variance = self.dt * noise**2
        if self.sources:
            matrix = noise.reshape(len(noise), -1, self.sources)
            variance, axes = np.linalg.eigh(self.dt * matrix @ matrix.swapaxes(1, 2))
            variance = variance * (variance > _LEAST_VARIANCE * variance[:, -1:])
            kick = (kick[:, None] @ axes)[:, 0]
        noisy = variance > 0
        variance = np.where(noisy, variance, 1.0)
        logarithm = -0.5 * (kick**2 * (noisy / variance) + np.log(variance)).sum(axis=1)
        return logarithm, np.zeros(1) if noisy.all() else abs(kick * ~noisy).sum(axis=1)


def _is_changed(difference: Array, steps: Steps) -> bool:
    """Whether a difference in the states after some steps is more than rounding errors."""
    moves = abs(steps.after - steps.before).mean() + _SHOWN * abs(steps.after).mean()
    return bool(abs(difference).mean() > _SHOWN**2 * abs(steps.after).mean() + _SHOWN * NUDGE * moves)


class EulerLikelihood(Likelihood):
    why_none = "acts on a coordinate that has no noise, moves a threshold, or acts too sharply"

    def __init__(self, variants: Sequence[tuple[SDE, SDE]]) -> None:
        """`variants` has the model at a lower and a higher value of each parameter."""
        super().__init__(len(variants))
        self._variants = [tuple(map(_EulerSteps, pair)) for pair in variants]

    def terms(self, steps: Steps) -> Terms:
        own = np.empty((self.parameters, len(steps.before)))
        for parameter, (lower, upper) in enumerate(self._variants):
            (low, low_miss), (high, high_miss) = lower.log_density(steps), upper.log_density(steps)
            own[parameter] = np.nan if _is_changed(low_miss + high_miss, steps) else (high - low) / (2 * NUDGE)
        return Terms(own)


class _BaoabSteps:
    """The density of one Langevin model's next positions, given the positions and velocities before."""

    def __init__(self, model: Langevin) -> None:
        self.dt, self.rows, self.force = model.dt, model._shape[0], _OnRows(model, "force")
        self.thermal, self.push, self.kept, self.spread = model._factors()
        self.variance = np.where(self.spread > 0, self.spread**2, np.inf)

    def half_kicks(self, steps: Steps) -> tuple[Array, Array]:
        """Compute what the force adds to the velocities at the beginning and at the end of each step."""
        before = self.force(steps.before[:, : self.rows], steps.clock)
        return self.push * before, self.push * self.force(steps.after[:, : self.rows], steps.clock + self.dt)

    def noise(self, speed: Array, velocity: Array, kick: Array) -> Array:
        """Find the noise with which a step from this `velocity` moves the positions at this mean `speed`."""
        return np.asarray(2 * speed - (1 + self.kept) * (velocity + kick))

    def log_density(self, noise: Array, velocity: Array, drawn: Array) -> Array:
        """Compute the logarithm of each step's density. At rest, its velocities were `drawn` first."""
        logarithm = -0.5 * (noise**2 / self.variance).sum(axis=1) - np.log(self.spread[self.spread > 0]).sum()
        logarithm[drawn] -= (0.5 * (velocity[drawn] / self.thermal) ** 2 + np.log(self.thermal)).sum(axis=1)
        return np.asarray(logarithm)


class BaoabLikelihood(Likelihood):
    """One variate sets both a position and a velocity, so a stored step is impossible under another force.

    But the positions alone are always possible. So the velocities are hidden, and follow from those.
    """

    why_none = "acts on a coordinate that has no friction, moves a threshold, or acts too sharply"

    def __init__(self, model: Langevin, variants: Sequence[tuple[Langevin, Langevin]]) -> None:
        super().__init__(len(variants))
        self._own, self._variants = _BaoabSteps(model), [tuple(map(_BaoabSteps, pair)) for pair in variants]
        self.hidden = model._count

    def terms(self, steps: Steps) -> Terms:
        own, size = self._own, self.hidden
        before, after = (states.reshape(len(states), -1) for states in steps[:2])
        speed, drawn = (after[:, :size] - before[:, :size]) / own.dt, np.asarray(~before[:, size:].any(axis=1))
        first, second = own.half_kicks(steps)
        # From the step's end, since a state at rest does not show the velocities that were drawn.
        velocity = 2 * speed - (after[:, size:] - second) - first
        pull = (1 + own.kept) * own.noise(speed, velocity, first) / own.variance
        terms, shift = np.empty((self.parameters, len(speed))), np.empty((self.parameters, *speed.shape))
        for parameter, pair in enumerate(self._variants):
            kicks = [each.half_kicks(steps) for each in pair]
            noises = [each.noise(speed, velocity, kick[0]) for each, kick in zip(pair, kicks, strict=True)]
            low, high = (each.log_density(noise, velocity, drawn) for each, noise in zip(pair, noises, strict=True))
            is_possible = not _is_changed(own.dt * (noises[1] - noises[0]) * (own.spread == 0), steps)
            terms[parameter] = (high - low) / (2 * NUDGE) if is_possible else np.nan
            shift[parameter] = (kicks[1][1] - kicks[0][1] - kicks[1][0] + kicks[0][0]) / (2 * NUDGE)
        return Terms(terms, None, pull, shift)
