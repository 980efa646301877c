"""Stochastic differential equations, by the Euler-Maruyama scheme."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.models.configurations import one_or_many
from farm.models.jit import place_of, raised_in
from farm.models.regions import Given, GivenFeatures, Products, Regions, StateFunction
from farm.models.vector import VectorModel, coordinate, lane_loop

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


def value_at_start(read: StateFunction, start: State) -> Array:
    """Call a user's function once in Python, where a mistake gives a better message than in compiled code."""
    name, function = read.role, read.given
    try:
        value, again = read(start), read(start)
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


def check_order(order: StateFunction, start: State) -> None:
    if value_at_start(order, start).ndim:
        raise InputError(f"order{place_of(order.given)} must return one number, such as state[0], not a sequence.")


class SDE(VectorModel):
    """Euler-Maruyama dynamics: x += drift(x)·dt + noise·√dt·N(0, 1), in each coordinate.

    drift: takes the state as a tuple, and returns a tuple of the same length.
    noise: a number, one number per coordinate, or a function of the state that returns either (Itô's reading).
    dt: the time step.
    start, starts: a state in A, or a list of them.
    order: takes the state and returns λ. It may be a formula of x, y, z or state[i].
    in_a, in_b: functions or formulas that are true in A and in B. `in_b` may name several products in a dict.
    features: a function of the state that returns the numbers to learn λ from, or a list of formulas.

    A function with a second required parameter gets the time. numba compiles them all, with any helpers that they call.
    """

    def __init__(
        self,
        drift: Callable[..., Any],
        *,
        noise: float | Sequence[float] | Callable[..., Any],
        dt: float,
        start: float | Sequence[float] | None = None,
        order: Given | None = None,
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[float | Sequence[float]] | None = None,
    ) -> None:
        self._start_from([np.atleast_1d(numbers("start", each)) for each in one_or_many(start, starts)])
        if (size := len(self.start)) > MOST_COORDINATES:
            raise InputError(f"start has more than {MOST_COORDINATES} coordinates. Use farm.Stepper for such a system.")
        if numbers("dt", dt).ndim or float(dt) <= 0:
            raise InputError(f"dt must be one positive number, not {dt!r}.")
        if not callable(drift):
            raise InputError(f"drift must be a function of the state, not {drift!r}.")
        names = {name: f"state[{i}]" for i, name in enumerate("xyz"[:size])}
        given = {"drift": drift, "noise": noise if callable(noise) else None, "order": order}
        self._read = {role: StateFunction.of(role, it, names, size) for role, it in given.items() if it is not None}
        self.dt, self._noise = float(dt), noise if callable(noise) else numbers("noise", noise)
        self.has_order, self.uses_time = order is not None, any(each.uses_time for each in self._read.values())
        self._set_regions(Regions(in_a, in_b, names, size))
        self._set_features(features, names, size)
        self._functions()

    def describe(self) -> dict[str, Any]:
        functions = {role: each.given for role, each in self._read.items()}
        return {"noise": self._noise, "dt": self.dt, "start": self.start} | functions

    @property
    def _normals(self) -> int:
        return self._size

    def _noise_at_start(self) -> Array:
        return value_at_start(self._read["noise"], self._start_argument) if callable(self._noise) else self._noise

    def _functions(self) -> dict[str, Any]:
        size, noise = self._size, self._noise_at_start()
        drift = value_at_start(self._read["drift"], self._start_argument)
        if drift.size != size:
            raise InputError(
                f"drift{place_of(self._read['drift'].given)} returns {drift.size} values, but start has {size} "
                f"coordinates. Return a tuple with one value per coordinate."
            )
        if noise.ndim and noise.size != size:
            raise InputError(f"noise has {noise.size} values, but start has {size} coordinates. Give one, or one each.")
        if not callable(self._noise) and (not noise.any() or noise.min() < 0):
            raise InputError(
                "noise must be positive in at least one coordinate and negative in none: without noise, all trials "
                "from a point would be the same."
            )
        if self.has_order:
            check_order(self._read["order"], self._start_argument)
        return {f"{role}_at": each.function for role, each in self._read.items()}

    def _state_source(self) -> list[str]:
        return [f"state = ({''.join(f'{coordinate(i)}, ' for i in range(self._size))})"]

    def _step_source(self) -> list[str]:
        size, root_dt, noise = self._size, math.sqrt(self.dt), self._noise_at_start()
        body = [*self._state_source(), self._time_source(), f"force = {self._read['drift'].source('drift_at')}"]
        if callable(self._noise):
            body.append(f"spread = {self._read['noise'].source('noise_at')}")
            kicks = [f"spread{f'[{i}]' * noise.ndim} * {root_dt!r}" for i in range(size)]
        else:
            kicks = [repr(float(each) * root_dt) for each in np.broadcast_to(noise, size)]
        indexed = value_at_start(self._read["drift"], self._start_argument).ndim
        for i, kick in enumerate(kicks):
            force, normal = f"force{f'[{i}]' * indexed}", coordinate(len(self.start) + i)
            body.append(f"{coordinate(i)} = state[{i}] + {kick} * {normal} + {force} * {self.dt!r}")
        return lane_loop([*body, *self._tick_source(repr(self.dt))])

    def _order_source(self) -> list[str]:
        # A coordinate that is not finite spoils λ even if λ does not depend on it.
        total = " + ".join(f"state[{i}]" for i in range(self._size))
        order = self._read["order"].source("order_at") if self.has_order else "0.0"
        return [*self._state_source(), f"value = {order} + 0.0 * ({total})"]

    def why_broken(self, state: Array) -> str:
        if np.isfinite(state).all():
            return "the order parameter is NaN or infinite there. Make `order` finite for every state"
        return "the state is NaN or infinite. Check that drift and noise are finite everywhere, or use a smaller dt"
