"""Particles with inertia, friction and a temperature, by the BAOAB scheme of Leimkuhler and Matthews.

A state whose velocities are all exactly 0 is a start, and its first step draws thermal ones. So each trajectory gets
its own, and the start states stay plain data.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import one_or_many
from farm.errors import InputError
from farm.kernels import streams
from farm.kernels.native import as_bits, kernel
from farm.models.base import Coarseness
from farm.models.continuous.base import ContinuousModel, is_gradient, numbers, positive_number, spectra
from farm.models.regions import Given, GivenFeatures, Products, StateFunction
from farm.models.vector import coordinate, lane_loop
from farm.usercode.inspection import place_of

_MOST_TURN = 0.7
"""The most radians by which the fastest vibration should turn in a step. The scheme is stable up to 2."""


@kernel
def _unrelated_normal(seed: float) -> float:
    """Make an independent normal variate by hashing the bits of another."""
    bits = as_bits(seed)
    return float(streams.normals(streams.exponential(streams.child(bits, 0)), streams.child(bits, 1))[0])


@kernel
def _half_kick(v: Array, force: Array, factor: Array, known: Array) -> None:
    """Do BAOAB's step B: add half a step's force to the velocities. `known` keeps that change for the next step."""
    if len(force) != len(v):
        raise ValueError("force returned another count of values than at the start")
    for i in range(len(v)):
        known[i] = factor[i] * force[i]
        v[i] += known[i]


@kernel
def _move_with_friction(x: Array, v: Array, normal: Array, kept: Array, spread: Array, half_dt: float) -> None:
    """Do BAOAB's steps A, O and A: move for half a step, damp the velocities and add noise, and move again."""
    for i in range(len(x)):
        after = kept[i] * v[i] + spread[i] * normal[i]
        x[i], v[i] = x[i] + half_dt * (v[i] + after), after


class Langevin(ContinuousModel):
    """A model of particles with inertia, which move under a force, with friction and thermal noise.

    The velocity v changes by (force(x)/mass − friction·v)·dt, plus noise at the temperature kT. The *state* is the
    positions followed by the velocities. Any of your functions gets the time too if it has a second required parameter.

    Args:
        force: A function that takes the positions alone, and returns the force on each coordinate. It may be written
            for tuples or for arrays.
        mass: One number, one for each coordinate, or one for each row of `start`.
        friction: The rate at which a velocity decays, per unit of time. It is given like `mass`.
        kT: The temperature, as an energy.
        dt: The time step.
        start: The positions to start from, in or near A: a number, or an array of any size and shape. The
            velocities are drawn at the temperature kT.
        order: The order parameter λ, one number that measures the progress from A to B. Give a function of the state,
            or a formula of `x`, `y`, `z`, `vx`, `vy`, `vz` or `state[i]`. With both `in_a` and `in_b` you can leave it
            out, and it is learned.
        in_a: A function of the state, or a formula, that is true in A. Without it, A is all that lies before the first
            interface.
        in_b: The same for B, which otherwise begins at the last interface. A dict of them names several products.
        features: The numbers to learn λ from, as a function of the state or a list of formulas. The default is the
            positions and the velocities.
        starts: A list of positions to start from, in place of `start`.

    Example:
        A mass on a spring has a mean x² of kT over the stiffness.

        >>> spring = farm.Langevin(lambda x: -4 * x[0], friction=1, kT=2, dt=0.1, start=0, order="x")
        >>> runs = farm.simulate(spring, time=500, samples=500, runs=64, seed=1)
        >>> print(f"{runs.order.var():.1f}")
        0.5
    """

    def __init__(
        self,
        force: Callable[..., Any],
        *,
        mass: Any = 1,
        friction: Any,
        kT: float,
        dt: float,
        start: Any = None,
        order: Given | None = None,
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[Any] | None = None,
    ) -> None:
        positions = [np.atleast_1d(numbers("start", each)) for each in one_or_many(start, starts)]
        self._start_from([np.concatenate([position, np.zeros_like(position)]) for position in positions])
        self._shape, self._count = positions[0].shape, positions[0].size
        self.dt, self._kT = positive_number("dt", dt), positive_number("kT", kT)
        self._mass, self._friction = self._per_coordinate("mass", mass), self._per_coordinate("friction", friction)
        if self._mass.min() <= 0:
            raise InputError("mass must be positive. For dynamics without inertia, use farm.SDE.")
        if self._friction.min() < 0 or not self._friction.any():
            raise InputError(
                "friction must be positive in at least one coordinate and negative in none: without it there is no "
                "noise, and all trials from a point would be the same."
            )
        if not callable(force):
            raise InputError(f"force must be a function of the positions, not {force!r}.")
        axes = list(enumerate("xyz"[: self._count]))
        names = {name: f"state[{i}]" for i, name in axes}
        names |= {f"v{name}": f"state[{self._count + i}]" for i, name in axes}
        names |= {"v": "state[1]"} if self._count == 1 else {}
        self._read_functions({"force": force}, order, in_a, in_b, features, names)

    def _per_coordinate(self, name: str, given: Any) -> Array:
        """Expand a mass or a friction to one value for each coordinate."""
        values = numbers(name, given)
        if values.shape != self._shape[: values.ndim]:
            raise InputError(
                f"{name} has the shape {values.shape}, and start {self._shape}. Give one number, one for each "
                "coordinate, or one for each row."
            )
        return np.repeat(values.ravel(), self._count // values.size)

    def describe(self) -> dict[str, Any]:
        values = {"mass": self._mass, "friction": self._friction, "kT": self._kT, "dt": self.dt, "start": self.start}
        return values | {role: each.given for role, each in self._by_role.items()}

    def _argument(self, role: str, state: Any) -> Any:
        return state[: self._shape[0]] if role == "force" else state

    def _check_dynamics(self, start: Any) -> None:
        if (shape := np.atleast_1d(self._checked_value("force", start)).shape) != self._shape:
            raise InputError(
                f"force{place_of(self._by_role['force'].given)} returns the shape {shape}, but start has {self._shape}."
                " It is given the positions alone, and must return one value for each."
            )

    @property
    def _normals(self) -> int:
        return self._count

    def _factors(self) -> tuple[Array, Array, Array, Array]:
        """Compute for each coordinate the thermal speed, B's factor of the force, and O's of velocity and noise."""
        thermal, decay = np.sqrt(self._kT / self._mass), self._friction * self.dt
        return thermal, self.dt / 2 / self._mass, np.exp(-decay), thermal * np.sqrt(-np.expm1(-2 * decay))

    def _functions(self) -> dict[str, Any]:
        return super()._functions() | {"unrelated_normal": lambda seed: _unrelated_normal(seed)}

    def _step_source(self) -> list[str]:
        n, (thermal, push, kept, spread) = self._count, (each.tolist() for each in self._factors())
        x, v, normal = ([coordinate(first + i) for i in range(n)] for first in (0, n, len(self.start)))
        indexed = self._checked_value("force", self._start_argument).ndim
        pushing = [f"state = ({', '.join(x)},)", f"force = {self._by_role['force'].source('force_at')}"]
        pushing += [f"{v[i]} += {push[i]!r} * force{f'[{i}]' if indexed else ''}" for i in range(n)]
        moving = []
        for i in range(n):
            moving += [
                f"after = {kept[i]!r} * {v[i]} + {spread[i]!r} * {normal[i]}",
                f"{x[i]}, {v[i]} = {x[i]} + {self.dt / 2!r} * ({v[i]} + after), after",
            ]
        at_rest = " & ".join(f"({velocity} == 0.0)" for velocity in v)
        warming = [f"    {v[i]} = {thermal[i]!r} * unrelated_normal({normal[i]})" for i in range(n)]
        ticking = [*self._tick_source(repr(self.dt)), self._time_source()]
        return [
            *lane_loop([f"if {at_rest}:", *warming]),
            *lane_loop([self._time_source(), *pushing, *moving, *ticking, *pushing]),
        ]

    def _array_step(self, on_array: Callable[[StateFunction], Any]) -> tuple[Callable[..., float], int]:
        n, rows, dt, force = self._count, self._shape[0], self.dt, on_array(self._by_role["force"])
        (thermal, push, kept, spread), room = self._factors(), n + n % 2

        def step(state: Array, rng: np.random.Generator, t: float, memo: Array) -> float:
            x, v, normal, known = state.reshape(-1)[:n], state.reshape(-1)[n:], memo[:room], memo[room : room + n]
            if memo[-1]:
                v += known
            else:
                if not v.any():
                    streams.fill_normals(rng.random(), rng.random(), normal)
                    v += thermal * normal[:n]
                _half_kick(v, force(state[:rows], t), push, known)
                memo[-1] = 1.0
            streams.fill_normals(rng.random(), rng.random(), normal)
            _move_with_friction(x, v, normal, kept, spread, dt / 2)
            _half_kick(v, force(state[:rows], t + dt), push, known)
            return dt

        return step, room + n

    def obeys_detailed_balance(self, states: Array) -> bool:
        return is_gradient(self._flat_function("force"), states.reshape(len(states), -1)[:, : self._count])

    def coarseness(self, states: Array) -> Coarseness:
        pull, positions = self._flat_function("force"), states.reshape(len(states), -1)[:, : self._count]
        stiffest = [abs(each).max() for each in spectra(lambda x: pull(x) / self._mass, positions)]
        turn = self.dt * math.sqrt(np.median(stiffest or [0.0]))
        text = f"has a time step in which its fastest vibration turns by {turn:.2g} radians"
        if turn >= 2:
            text += ". The scheme is unstable from 2 on, so lower dt"
        elif turn > _MOST_TURN:
            text += ". See whether the rate changes at half that dt"
        return Coarseness(turn, text, turn > _MOST_TURN)
