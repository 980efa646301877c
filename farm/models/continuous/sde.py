"""Stochastic differential equations, by the Euler-Maruyama scheme."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import one_or_many
from farm.errors import InputError
from farm.kernels import streams
from farm.kernels.native import kernel
from farm.models.base import Coarseness, Model
from farm.models.continuous.base import MOST_ON_LANES, ContinuousModel, is_gradient, numbers, positive_number, spectra
from farm.models.fit import Fit
from farm.models.regions import Given, GivenFeatures, Products, StateFunction
from farm.models.vector import coordinate, lane_loop
from farm.notices import Notice, notice
from farm.usercode.inspection import place_of

State = tuple[float, ...]
_MOST_WIDENING, _MOST_HEATING = 0.1, 0.01
"""The shares that the scheme may add to the variance of a motion that relaxes, and of one that swings.
The second heats the whole way over the barrier, so far less of it matters."""


@kernel
def _euler(x: Array, pull: Array, spread: Array, normal: Array, sources: int, dt: float) -> None:
    """Take one Euler-Maruyama step of an array `x` in place, with the drift `pull` and the noise's strength `spread`.

    Only `_array_step` uses this. On the lanes, `_step_source` writes the step.

    `spread` is one number, one for each coordinate, or a flat matrix with `sources` columns. Otherwise `sources` is 0.
    """
    root_dt = math.sqrt(dt)
    if len(pull) != len(x) or (len(spread) != len(x) * max(sources, 1) and (sources or len(spread) != 1)):
        raise ValueError("drift or noise returned another count of values than at the start")
    if sources:
        for i in range(len(x)):
            row, kick = spread[i * sources : (i + 1) * sources], 0.0
            for j in range(sources):
                kick += row[j] * normal[j]
            x[i] = x[i] + root_dt * kick + pull[i] * dt
    elif len(spread) == 1:
        kick = spread[0] * root_dt
        for i in range(len(x)):
            x[i] = x[i] + kick * normal[i] + pull[i] * dt
    else:
        for i in range(len(x)):
            x[i] = x[i] + spread[i] * root_dt * normal[i] + pull[i] * dt


class SDE(ContinuousModel):
    """A model that moves by a stochastic differential equation: a steady drift, plus random kicks.

    Each step adds drift(x)·dt + noise·√dt·N to the state x, where N is a standard normal number. This is the
    Euler-Maruyama scheme. For particles with inertia, use `farm.Langevin`.

    Any of your functions gets the time too if it has a second required parameter. numba compiles them all, with the
    helpers that they call. If it cannot, they run as plain Python.

    Args:
        drift: A function that takes the state, and returns the mean velocity of each coordinate. It may be written for
            tuples or for arrays.
        noise: The strength of the kicks. Give one number, one for each coordinate, or a matrix with a row for each
            coordinate and a column for each source of noise. Or give a function of the state that returns one of these.
            It is read at the start of each step, as in Itô's calculus.
        dt: The time step.
        start: The state to start from, in or near A. It is a number, or an array of any size and shape.
        order: The order parameter λ, one number that measures the progress from A to B. Give a function of the state,
            or a formula of `x`, `y`, `z` or `state[i]`. With both `in_a` and `in_b` you can leave it out, and it is
            learned.
        in_a: A function of the state, or a formula, that is true in A. Without it, A is all that lies before the first
            interface.
        in_b: The same for B, which otherwise begins at the last interface. A dict of them names several products.
        features: The numbers to learn λ from, as a function of the state or a list of formulas. The default is the
            coordinates.
        starts: A list of states to start from, in place of `start`.

    Example:
        >>> def drift(state):
        ...     x, y = state
        ...     return x - x**3, -y
        >>> model = farm.SDE(drift, noise=0.3, dt=0.02, start=(-1, 0), order="x")
        >>> result = farm.run(model, interfaces=[-0.8, -0.5, -0.2, 0.8], trials=20, seed=1)
        >>> print(f"{result.rate:.0e}")
        8e-04
    """

    def __init__(
        self,
        drift: Callable[..., Any],
        *,
        noise: Any,
        dt: float,
        start: Any = None,
        order: Given | None = None,
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[Any] | None = None,
    ) -> None:
        self._start_from([np.atleast_1d(numbers("start", each)) for each in one_or_many(start, starts)])
        self.dt, self._noise = positive_number("dt", dt), noise if callable(noise) else numbers("noise", noise)
        if not callable(drift):
            raise InputError(f"drift must be a function of the state, not {drift!r}.")
        names = {name: f"state[{i}]" for i, name in enumerate("xyz"[: len(self.start)])}
        given = {"drift": drift} | ({"noise": noise} if callable(noise) else {})
        self._read_functions(given, order, in_a, in_b, features, names)

    def describe(self) -> dict[str, Any]:
        functions = {role: each.given for role, each in self._by_role.items()}
        return {"noise": self._noise, "dt": self.dt, "start": self.start} | functions

    def _noise_at(self, start: Any) -> tuple[Array, int]:
        """Give the noise's strength at the start, and its number of sources if it is a matrix, or else 0."""
        noise, shape = self._checked_value("noise", start) if callable(self._noise) else self._noise, np.shape(start)
        if noise.shape in ((), shape):
            return noise, 0
        if noise.shape[:-1] in (shape, (math.prod(shape),)):
            return noise, noise.shape[-1]
        count = f"{noise.size} values" if noise.ndim == 1 else f"the shape {noise.shape}"
        has = f"{shape[0]} coordinates" if len(shape) == 1 else f"the shape {shape}"
        raise InputError(
            f"noise has {count}, but start has {has}. Give one number, one for each coordinate, or a matrix with a "
            "row for each coordinate and a column for each source of noise."
        )

    def _check_dynamics(self, start: Any) -> None:
        drift, shape = self._checked_value("drift", start), np.shape(start)
        if np.atleast_1d(drift).shape != shape:
            count = f"{drift.size} values" if drift.ndim < 2 else f"an array of shape {drift.shape}"
            has = f"{shape[0]} coordinates" if len(shape) == 1 else f"the shape {shape}"
            raise InputError(
                f"drift{place_of(self._by_role['drift'].given)} returns {count}, but start has {has}. Return one value "
                "for each coordinate."
            )
        noise, sources = self._noise_at(start)
        if not callable(self._noise) and (not noise.any() or (noise.min() < 0 and not sources)):
            raise InputError(
                "noise must be positive in at least one coordinate and negative in none: without noise, all trials "
                "from a point would be the same."
            )

    @property
    def _normals(self) -> int:
        return self._noise_at(self._accepted_start)[1] or self.plain(self.start).size

    @property
    def _fits_lanes(self) -> bool:
        return super()._fits_lanes and self._normals <= MOST_ON_LANES

    def _step_source(self) -> list[str]:
        size, root_dt, (noise, sources) = self._size, math.sqrt(self.dt), self._noise_at(self._start_argument)
        body = [*self._state_source(), self._time_source(), f"force = {self._by_role['drift'].source('drift_at')}"]
        if callable(self._noise):
            body.append(f"spread = {self._by_role['noise'].source('noise_at')}")

        def kick(place: tuple[int, ...], source: int) -> str:
            """Write the term that one source of noise adds to a coordinate. `place` indexes the noise's strength."""
            place, normal = place[: noise.ndim], coordinate(len(self.start) + source)
            if callable(self._noise):
                return f" + spread{''.join(f'[{each}]' for each in place)} * {root_dt!r} * {normal}"
            return f" + {float(noise[place]) * root_dt!r} * {normal}" if noise[place] or not sources else ""

        indexed = self._checked_value("drift", self._start_argument).ndim
        for i in range(size):
            kicks = "".join(kick((i, j), j) for j in range(sources)) if sources else kick((i,), i)
            body.append(f"{coordinate(i)} = state[{i}]{kicks} + force{f'[{i}]' if indexed else ''} * {self.dt!r}")
        return lane_loop([*body, *self._tick_source(repr(self.dt))])

    def _array_step(self, on_array: Callable[[StateFunction], Any]) -> tuple[Callable[..., float], int]:
        (constant, sources), dt, drift = self._noise_at(self._accepted_start), self.dt, on_array(self._by_role["drift"])
        constant, room = constant.ravel(), self._normals + self._normals % 2
        noise = on_array(self._by_role["noise"]) if callable(self._noise) else lambda _state, _t: constant

        def step(state: Array, rng: np.random.Generator, t: float, memo: Array) -> float:
            streams.fill_normals(rng.random(), rng.random(), memo[:room])
            _euler(state.reshape(-1), drift(state, t), noise(state, t), memo, sources, dt)
            return dt

        return step, room

    def _variance_excesses(self, states: Array) -> Array:
        """Estimate the share that the scheme adds to the variance of the worst relaxing and worst swinging motion."""
        excesses = []
        for rates in spectra(self._flat_function("drift"), states.reshape(len(states), -1)):
            rates = rates[rates.real < -1e-6 * abs(rates)]
            share, swings = abs(rates) ** 2 * self.dt / (-2 * rates.real), abs(rates.imag) > -rates.real
            excesses.append([share[~swings].max(initial=0), share[swings].max(initial=0)])
        return np.asarray(np.median(excesses or [[0.0, 0.0]], axis=0))

    def obeys_detailed_balance(self, states: Array) -> bool | None:
        noise, sources = self._noise_at(self._accepted_start)
        if self.plain(self.start).size == 1:
            return True
        if callable(self._noise) or sources or not noise.all():
            return None
        drift, variance = self._flat_function("drift"), noise.ravel() ** 2
        return is_gradient(lambda state: drift(state) / variance, states.reshape(len(states), -1))

    def coarseness(self, states: Array) -> Coarseness:
        widening, heating = self._variance_excesses(states)
        if max(widening, heating) >= 1:
            return Coarseness(math.inf, "has a time step at which Euler's scheme is unstable. Lower dt", True)
        if heating > _MOST_HEATING:
            text = notice("euler_heating", heating=heating / (1 - heating)).text.removeprefix("The model ").rstrip(".")
            return Coarseness(heating / (1 - heating), text, True)
        excess, coarse = widening / (1 - widening), widening > _MOST_WIDENING
        text = f"has a time step that adds {excess:.1%} to the variance of its fastest motion"
        advice = ". See whether the rate changes at half that dt" if coarse else ""
        return Coarseness(excess, text + advice, bool(coarse))

    def ready(self, clocked: bool, fit: Fit | None = None) -> tuple[Model, list[Notice]]:
        model, notes = super().ready(clocked, fit)
        if self.start.size > 1 and _MOST_HEATING < (heating := self._variance_excesses(self.start[None])[1]) < 1:
            notes.append(notice("euler_heating", heating=heating / (1 - heating)))
        return model, notes
