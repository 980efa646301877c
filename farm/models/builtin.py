"""The models that a workflow can name without a file. They are written as a user would write them."""

import math
from collections.abc import Sequence
from typing import Any

from farm.errors import InputError
from farm.models.base import Model
from farm.models.continuous.sde import SDE, State
from farm.models.regions import Given, GivenFeatures, Products


def _noise_strength(epsilon: float) -> float:
    if not epsilon > 0:
        raise InputError(f"epsilon is the variance of the noise and must be positive, not {epsilon!r}.")
    return math.sqrt(epsilon)


def _first_coordinate(state: State) -> float:
    return state[0]


def _well(drift: Any, epsilon: float, dt: float, start: Any, order: Given | None, starts: Any, **more: Any) -> Model:
    """Make the SDE of a built-in model. Unless the user says otherwise, λ is x and it begins at `start`."""
    start, order = start if starts is None else None, _first_coordinate if order is None else order
    return SDE(drift, noise=_noise_strength(epsilon), dt=dt, start=start, order=order, starts=starts, **more)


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
    """Make Maier and Stein's model, a particle in the plane with two wells, at (−1, 0) and (1, 0).

    The drift is (x − x³ − αxy², −μy(1 + x²)), and the particle starts in the left well. Unless α equals μ, the drift
    comes from no potential, so the system is out of equilibrium.

    Args:
        epsilon: The variance of the noise per unit of time. A smaller one makes the event rarer.
        alpha: α in the drift. Where it is large, the paths leave the x axis and take two routes.
        mu: μ in the drift, which pulls the particle back to the x axis.
        dt: The time step.
        order: The order parameter λ, as a function of the state (x, y) or a formula of x and y. The default is x.
        in_a: A function or a formula that is true in A, as for `farm.SDE`.
        in_b: The same for B, or a dict of several named products.
        starts: A list of states to start from, in place of (−1, 0).
        features: The numbers to learn λ from, as for `farm.SDE`. The default is x and y.

    Returns:
        A `farm.SDE`.

    Example:
        >>> model = farm.maier_stein(epsilon=0.1)
        >>> result = farm.run(model, interfaces=[-0.7, -0.3, 0.7], points=5000, trials=10, seed=1)
        >>> print(f"{result.rate:.0e}")  # the exact rate is 3.868e-3
        4e-03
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
    """Make a model of a particle without inertia in the potential x⁴/4 − x²/2, which has wells at −1 and 1.

    It starts in the left well, and the barrier between the two is 1/4 high.

    Args:
        epsilon: The variance of the noise per unit of time, which is twice the temperature kT.
        dt: The time step.
        order: The order parameter λ, as a function of the state or a formula of x. The default is x.
        in_a: A function or a formula that is true in A, as for `farm.SDE`.
        in_b: The same for B, or a dict of several named products.
        starts: A list of states to start from, in place of −1.
        features: The numbers to learn λ from, as for `farm.SDE`. The default is x.

    Returns:
        A `farm.SDE`.

    Example:
        >>> result = farm.run(farm.double_well(), interfaces={"from": -0.8, "to": 0.8, "count": 17}, trials=20, seed=1)
        >>> print(f"{np.log10(result.rate):.0f}")  # the exact rate is 9.820e-6
        -5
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
    """Make a network that is written in the workflow file, or read from an SBML file."""
    from farm.models.reactions.model import Reactions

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
