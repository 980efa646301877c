"""Systems with many slow coordinates and exact rates. None has an order parameter."""

import math

import numpy as np
from systems import Case

import farm

RACE_RATES = {3: 1.6572e-6, 6: 2.0720e-6, 12: 2.1998e-6}
BALL_RATE, SPINS_RATE = 4.540e-7, 3.00706e-6


def from_source(names, body):
    """Make a function of a state whose numbers have these `names`. Written out, it compiles into the fast kernel."""
    scope = {"math": math}
    exec("\n    ".join(["def function(state):", f"{', '.join(names)}, = state", *body]), scope)
    return scope["function"]


def combination(factors, names):
    return " + ".join(f"{float(factor)!r} * {name}" for factor, name in zip(factors, names, strict=True) if factor)


def race(count, rotated=False):
    """Independent double wells, each a little deeper than the last. B is reached when any has flipped."""
    turn = np.linalg.qr(np.random.default_rng(7).normal(size=(count, count)))[0] if rotated else np.eye(count)
    names, wells, forces = ([f"{letter}{i}" for i in range(count)] for letter in "sxf")
    turned = [f"{well} = {combination(row, names)}" for well, row in zip(wells, turn, strict=True)]
    pulls = [f"f{i} = {1 + 0.04 * i} * (x{i} - x{i} * x{i} * x{i})" for i in range(count)]
    drift = from_source(names, [*turned, *pulls, f"return ({', '.join(combination(row, forces) for row in turn.T)})"])
    in_a = from_source(names, [*turned, "return " + " & ".join(f"({well} < -0.75)" for well in wells)])
    in_b = from_source(names, [*turned, "return " + " | ".join(f"({well} >= 0.8)" for well in wells)])
    model = farm.SDE(drift, noise=0.2, dt=0.02, start=turn.T @ -np.ones(count), in_a=in_a, in_b=in_b)
    return Case(model, None, RACE_RATES[count])


def ball():
    """Escape from a parabolic well in ten dimensions, in which every direction is a channel."""
    names = [f"x{i}" for i in range(10)]
    square = " + ".join(f"{name} * {name}" for name in names)
    drift = from_source(names, [f"return ({', '.join(f'-{name}' for name in names)})"])
    in_a, in_b = (from_source(names, [f"return {square} {test}"]) for test in ("< 10", ">= 56.25"))
    return Case(farm.SDE(drift, noise=2**0.5, dt=0.02, start=np.zeros(10), in_a=in_a, in_b=in_b), None, BALL_RATE)


def spins():
    """Forty spins that all feel each other, in a weak field. The features are the spins themselves."""

    def step(state, rng):
        i = int(40 * rng.random())
        change = 2 * state[i] * (2 * (state.sum() - state[i]) / 40 + 0.05)
        if change <= 0 or rng.random() < math.exp(-change):
            state[i] = -state[i]
        return 1 / 40

    start = np.array([1] + [-1] * 39)
    model = farm.Stepper(step, start=start, in_a=lambda state: state.sum() <= -38, in_b=lambda state: state.sum() >= 34)
    return Case(model, None, SPINS_RATE)


ALL = {
    "race-6": lambda: race(6),
    "race-12": lambda: race(12),
    "race-12-rotated": lambda: race(12, rotated=True),
    "ball": ball,
    "spins": spins,
}
