"""Stochastic differential equations, by the Euler-Maruyama scheme."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.models import lanes
from farm.models.jit import place_of, raised_in
from farm.models.vector import VectorModel, cell, coordinate, lane_loop

State = tuple[float, ...]
MOST_COORDINATES = 999  # numba's longest tuple


def numbers(name: str, value: Any) -> Array:
    """A number or a flat sequence of them, as finite doubles."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(math.nan)
    if array.ndim > 1 or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must be a finite number or a flat sequence of them, not {value!r}.")
    return array


def value_at_start(name: str, function: Callable[[State], Any], start: State) -> Array:
    """Call a user's function once in Python, where a mistake gives a better message than in compiled code."""
    if not callable(function):
        raise InputError(f"{name} must be a function of the state, not {function!r}.")
    try:
        value, again = function(start), function(start)
    except Exception as error:
        given = ", ".join(getattr(start, "_species", ())[:30]) or f"{len(start)} number{'s' * (len(start) > 1)}"
        raise InputError(f"{raised_in(name, error)}, at the start state. It is given one tuple of {given}.") from None
    found = numbers(f"What {name}{place_of(function)} returns at the start state", value)
    if not np.array_equal(found, again):
        raise InputError(
            f"{name}{place_of(function)} gave two different values at the start state. It must depend on the state "
            "alone, and draw no random numbers. For noise of your own, use farm.Stepper."
        )
    return found


def check_order(order: Callable[[State], Any], start: State) -> None:
    if value_at_start("order", order, start).ndim:
        raise InputError(f"order{place_of(order)} must return one number, such as state[0], not a sequence.")


class SDE(VectorModel):
    """Euler-Maruyama dynamics: x += drift(x)·dt + noise·√dt·N(0, 1), in each coordinate.

    `drift` takes the state as a tuple and returns a tuple of the same length; `order` takes it and returns λ.
    `noise` is a number, one number per coordinate, or a function of the state that returns either (Itô's reading).
    The functions are compiled by numba, with any plain Python helpers that they call.
    """

    def __init__(
        self,
        drift: Callable[[State], Any],
        *,
        noise: float | Sequence[float] | Callable[[State], Any],
        dt: float,
        start: float | Sequence[float],
        order: Callable[[State], float],
    ) -> None:
        self.start = np.atleast_1d(numbers("start", start))
        if len(self.start) > MOST_COORDINATES:
            raise InputError(f"start has more than {MOST_COORDINATES} coordinates. Use farm.Stepper for such a system.")
        if numbers("dt", dt).ndim or float(dt) <= 0:
            raise InputError(f"dt must be one positive number, not {dt!r}.")
        self.dt = float(dt)
        self._drift, self._order = drift, order
        self._noise = noise if callable(noise) else numbers("noise", noise)
        self._functions()

    def describe(self) -> dict[str, Any]:
        return {"drift": self._drift, "noise": self._noise, "dt": self.dt, "start": self.start, "order": self._order}

    @property
    def _normals(self) -> int:
        return len(self.start)

    def _noise_at_start(self) -> Array:
        return value_at_start("noise", self._noise, self._start_argument) if callable(self._noise) else self._noise

    def _functions(self) -> dict[str, Any]:
        size, noise = len(self.start), self._noise_at_start()
        drift = value_at_start("drift", self._drift, self._start_argument)
        if drift.size != size:
            raise InputError(
                f"drift{place_of(self._drift)} returns {drift.size} values, but start has {size} coordinates. "
                "Return a tuple with one value per coordinate."
            )
        if noise.ndim and noise.size != size:
            raise InputError(f"noise has {noise.size} values, but start has {size} coordinates. Give one, or one each.")
        if not callable(self._noise) and (not noise.any() or noise.min() < 0):
            raise InputError(
                "noise must be positive in at least one coordinate and negative in none: without noise, all trials "
                "from a point would be the same."
            )
        check_order(self._order, self._start_argument)
        return {"drift": self._drift, "noise": self._noise, "order": self._order}

    def _state_source(self) -> str:
        return f"state = ({''.join(f'{coordinate(i)}, ' for i in range(len(self.start)))})"

    def _step_source(self) -> list[str]:
        size, root_dt, noise = len(self.start), math.sqrt(self.dt), self._noise_at_start()
        body = [self._state_source(), "force = drift(state)"]
        if callable(self._noise):
            body.append("spread = noise(state)")
            kicks = [f"spread{f'[{i}]' * noise.ndim} * {root_dt!r}" for i in range(size)]
        else:
            kicks = [repr(float(each) * root_dt) for each in np.broadcast_to(noise, size)]
        indexed = value_at_start("drift", self._drift, self._start_argument).ndim
        for i, kick in enumerate(kicks):
            force = f"force{f'[{i}]' * indexed}"
            body.append(f"{coordinate(i)} = state[{i}] + {kick} * {coordinate(size + i)} + {force} * {self.dt!r}")
        return lane_loop([*body, f"{cell(lanes.CLOCK)} += {self.dt!r}"])

    def _order_source(self) -> list[str]:
        # A coordinate that is not finite spoils λ even if λ does not depend on it.
        total = " + ".join(f"state[{i}]" for i in range(len(self.start)))
        return [self._state_source(), f"value = order(state) + 0.0 * ({total})"]

    def why_broken(self, state: Array) -> str:
        if np.isfinite(state).all():
            return "the order parameter is NaN or infinite there. Make `order` finite for every state"
        return "the state is NaN or infinite. Check that drift and noise are finite everywhere, or use a smaller dt"
