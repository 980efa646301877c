"""The models that a workflow can name without a file. They are written as a user would write them."""

import math
from collections.abc import Sequence
from typing import Any

from farm.errors import InputError
from farm.models.base import Model
from farm.models.regions import Given, GivenFeatures, Products
from farm.models.sde import SDE, State


def _amplitude(epsilon: float) -> float:
    if not epsilon > 0:
        raise InputError(f"epsilon is the variance of the noise and must be positive, not {epsilon!r}.")
    return math.sqrt(epsilon)


def _first_coordinate(state: State) -> float:
    return state[0]


def _well(drift: Any, epsilon: float, dt: float, start: Any, order: Given | None, starts: Any, **more: Any) -> Model:
    start, order = start if starts is None else None, _first_coordinate if order is None else order
    return SDE(drift, noise=_amplitude(epsilon), dt=dt, start=start, order=order, starts=starts, **more)


def maier_stein(
    epsilon: float = 0.1,
    alpha: float = 6.67,
    mu: float = 2.0,
    dt: float = 0.02,
    *,
    order: Given | None = None,
    in_a: Given | None = None,
    in_b: Products | None = None,
    starts: Sequence[Any] | None = None,
    features: GivenFeatures | None = None,
) -> Model:
    """Maier and Stein's two wells at (±1, 0), out of equilibrium unless alpha equals mu.

    λ is x, unless `order` is given. The keyword arguments are those of `farm.SDE`.
    """
    alpha, mu = float(alpha), float(mu)

    def drift(state: State) -> State:
        x, y = state
        return x - x**3 - alpha * x * y**2, -mu * y * (1 + x**2)

    return _well(drift, epsilon, dt, (-1, 0), order, starts, in_a=in_a, in_b=in_b, features=features)


def double_well(
    epsilon: float = 0.05,
    dt: float = 0.01,
    *,
    order: Given | None = None,
    in_a: Given | None = None,
    in_b: Products | None = None,
    starts: Sequence[Any] | None = None,
    features: GivenFeatures | None = None,
) -> Model:
    """Overdamped motion in the potential x⁴/4 − x²/2, from the well at −1. λ is x, unless `order` is given.

    The keyword arguments are those of `farm.SDE`.
    """

    def drift(state: State) -> State:
        return (state[0] - state[0] ** 3,)

    return _well(drift, epsilon, dt, -1, order, starts, in_a=in_a, in_b=in_b, features=features)


def reactions(
    order: dict[str, float] | str | None = None,
    reactions: dict[str, Any] | None = None,
    start: dict[str, int] | None = None,
    sbml: str | None = None,
    in_a: str | None = None,
    in_b: dict[str, str] | str | None = None,
    starts: list[dict[str, int]] | None = None,
    features: list[str] | None = None,
    parameters: dict[str, float] | None = None,
    molecules_per_unit: float | None = None,
    literal_powers: bool = False,
) -> Model:
    """A network written in the workflow file, or read from an SBML file."""
    from farm.models.reactions import Reactions

    if (reactions is None) == (sbml is None):
        raise InputError('Give the model either a [model.reactions] table or sbml = "file.xml".')
    start = {} if start is None and starts is None else start
    common: dict[str, Any] = {"start": start, "starts": starts, "order": order, "in_a": in_a, "in_b": in_b}
    common |= {"features": features, "parameters": parameters}
    if sbml is not None:
        return Reactions.from_sbml(sbml, molecules_per_unit=molecules_per_unit, literal_powers=literal_powers, **common)
    if molecules_per_unit is not None or literal_powers:
        raise InputError("molecules_per_unit and literal_powers are for an SBML file. Typed reactions are in counts.")
    return Reactions(reactions or {}, **common)
