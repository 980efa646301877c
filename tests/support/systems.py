"""Models with known answers: deadlines, driving, products and poor order parameters. Benchmarks use them too."""

import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

import farm


def x_of(state):
    return state[0]


def brownian():
    return farm.SDE(lambda state: (0.0,), noise=1, dt=0.01, start=0, order=x_of)


def driven_well(period, dt):
    def drift(state, t):
        return (state[0] - state[0] ** 3 + 0.1 * math.sin(2 * math.pi * t / period),)

    return farm.SDE(drift, noise=0.2, dt=dt, start=-1, order=x_of)


def two_wells(state):
    x, y = state
    return x - x**3, 1.3 * (y - y**3)


def two_products(order="max(x, y)", **more):
    products = {"east": "x >= 0.8", "north": "y >= 0.8"} | more
    in_a = "x < -0.85 and y < -0.85"
    return farm.SDE(two_wells, noise=0.05**0.5, dt=0.02, start=(-1, -1), order=order, in_a=in_a, in_b=products)


def triple_force(x, y):
    hill, upper = 3 * math.exp(-x * x - (y - 1 / 3) ** 2), -3 * math.exp(-x * x - (y - 5 / 3) ** 2)
    right, left = -5 * math.exp(-((x - 1) ** 2) - y * y), -5 * math.exp(-((x + 1) ** 2) - y * y)
    return (
        2 * (x * (hill + upper) + (x - 1) * right + (x + 1) * left) - 0.8 * x**3,
        2 * ((y - 1 / 3) * hill + (y - 5 / 3) * upper + y * (right + left)) - 0.8 * (y - 1 / 3) ** 3,
    )


def ring_force(x, y):
    r = (x * x + y * y) ** 0.5
    s, c = y / r, x / r
    turning = 2.2 * s * c - 0.45 * s * s * c - 0.9 * (3 * s * s * c * c - s**4)
    return -8 * (r - 1) * c + turning * s / r, -8 * (r - 1) * s - turning * c / r


def in_the_plane(force, epsilon, **states):
    return farm.SDE(
        lambda s: force(s[0], s[1]), noise=epsilon**0.5, dt=0.01, start=(-1, 0), **states or {"order": x_of}
    )


def hidden_triple_well(stiffness=10.0):
    """The triple well in a random plane of ten coordinates. The other eight directions only relax."""
    u, v = map(tuple, np.linalg.qr(np.random.default_rng(3).normal(size=(10, 2)))[0].T)

    def along(axis, s):
        total = 0.0
        for i in range(10):
            total += axis[i] * s[i]
        return total

    def drift(s):
        x, y = along(u, s), along(v, s)
        force = triple_force(x, y)
        pull = force[0] + stiffness * x, force[1] + stiffness * y
        return (
            on(0, pull, s), on(1, pull, s), on(2, pull, s), on(3, pull, s), on(4, pull, s),
            on(5, pull, s), on(6, pull, s), on(7, pull, s), on(8, pull, s), on(9, pull, s),
        )  # fmt: skip

    def on(i, pull, s):
        return pull[0] * u[i] + pull[1] * v[i] - stiffness * s[i]

    states = {"in_a": lambda s: along(u, s) < -0.85, "in_b": lambda s: along(u, s) >= 0.9}
    return farm.SDE(drift, noise=0.4**0.5, dt=0.01, start=-np.array(u), **states)


def inertial_well(**states):
    def drift(state):
        x, v = state
        return v, 4 * x - 4 * x**3 - 0.3 * v

    return farm.SDE(drift, noise=(0, 0.042**0.5), dt=0.002, start=(-1, 0), **states or {"order": x_of})


class Case(NamedTuple):
    model: object
    interfaces: dict | None
    rate: float
    rate_error: float = 0.0  # relative, if it was sampled
    settings: Mapping = MappingProxyType({})  # of the run, such as a deadline


ACROSS = {"from": -0.85, "to": 0.9}
TRIPLE_WELL_RATE, RING_RATE, RING_UPPER_SHARE = 1.16442e-5, 7.1160e-6, 0.93


def triple_well():
    return Case(in_the_plane(triple_force, 0.4), ACROSS, TRIPLE_WELL_RATE)


def ring():
    return Case(in_the_plane(ring_force, 0.2), ACROSS, RING_RATE)


def ring_without_order():
    return Case(in_the_plane(ring_force, 0.2, in_a="x < -0.85", in_b="x >= 0.9"), None, RING_RATE)
