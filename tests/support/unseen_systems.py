"""Systems of other shapes, scales and dimensions than the usual benchmarks of the survey. All are solved exactly."""

import math

import numpy as np
from exact import master, sde
from systems import Case

import farm


def dogleg():
    """A valley that first leads away from B along y, in units a million times apart. λ is x."""

    def force(x, y):
        lean = x + 1 - 0.5 * y * y * y + 0.6 * y
        return -6 * lean, 1.5 * y * (y - 0.9) * (1.8 - y) * 2 - 6 * lean * (0.6 - 1.5 * y * y)

    def drift(state):
        pull = force(state[0] * 1e3, state[1] * 1e-3)
        return pull[0] * 1e-3, pull[1] * 1e3

    noise, dt = 0.1**0.5, 0.01
    exact = sde.plane(force, noise, dt, (-1, 0.0), [-2.1, 0.3], reach=2.1).rate
    model = farm.SDE(drift, noise=(noise * 1e-3, noise * 1e3), dt=dt, start=(-1e-3, 0), order="x")
    return Case(model, {"from": -0.95e-3, "to": 0.3e-3}, exact)


def gated_gene():
    """Four species. X bursts only after three copies of a slow activator have met, and λ = X sees none of that."""
    reactions = [
        ("", "A", 0.05), ("A", "", 0.5), ("A A A G", "A A A H", 0.02), ("H", "G", 0.5),
        ("", "X", 10), ("H", "H X", 40), ("X", "", 1),
    ]  # fmt: skip
    start = {"X": 10, "G": 1}
    exact = master.Network(reactions, start, lambda n: n["X"], lambda n: n["X"] >= 45, lambda n: n["A"] <= 14).rate
    typed = {f"{' + '.join(left.split())} -> {' + '.join(right.split())}": rate for left, right, rate in reactions}
    return Case(farm.Reactions(typed, start=start, order={"X": 1}), {"from": 11, "to": 45}, exact)


def sheared_race():
    """Five coordinates with no λ: two double wells that race, and three slow idle ones, all mixed by a shear."""

    def drift(s):
        a, b = s[0] - 2 * s[2], s[1] + s[3] - s[4]
        idle = -0.7 * s[2], -3 * s[3], -1.5 * s[4]
        return a - a**3 + 2 * idle[0], 1.15 * (b - b**3) - idle[1] + idle[2], idle[0], idle[1], idle[2]

    def step(s, rng):
        pull, kicks = drift(s), math.sqrt(0.05 * 0.02) * rng.standard_normal(5)
        kicks[0] += 2 * kicks[2]
        kicks[1] += kicks[4] - kicks[3]
        for i in range(5):
            s[i] += pull[i] * 0.02 + kicks[i]
        return 0.02

    model = farm.Stepper(
        step,
        start=np.array([-1.0, -1, 0, 0, 0]),
        in_a="state[0] - 2*state[2] < -0.85 and state[1] + state[3] - state[4] < -0.85",
        in_b="state[0] - 2*state[2] >= 0.8 or state[1] + state[3] - state[4] >= 0.8",
        features=[f"state[{i}]" for i in range(5)],
    )
    exact = sde.race([lambda x: x - x**3, lambda y: 1.15 * (y - y**3)], 0.05**0.5, 0.02, -1, [-1.7, 0.8])["rate"]
    return Case(model, None, exact)


def side_door():
    """λ = x, but a faster y leads to B as well, and four slow coordinates trail behind x or drift by themselves."""

    def drift(s):
        x, y, u, v, w, z = s
        return x - x**3, 1.12 * (y - y**3), 0.8 * (x * x - u), 0.5 * (u - v) + w, -w - v + u, -1.3 * z**3 - z

    noise, dt = 0.2, 0.03
    exact = sde.race([lambda x: x - x**3, lambda y: 1.12 * (y - y**3)], noise, dt, -1, [-1.7, 0.8])["rate"]
    model = farm.SDE(
        drift,
        noise=noise,
        dt=dt,
        start=(-1, -1, 1, 1, 0, 0),
        order="x",
        in_a="x < -0.9 and y < 0.8",
        in_b="x >= 0.8 or y >= 0.8",
    )
    return Case(model, None, exact)


def limit_cycle():
    """The basin is a circle that is gone round quickly, and B lies outside it."""

    def force(x, y):
        square = x * x + y * y
        outwards = -0.5 * (square - 1) * (3 - square) / (1 + square)
        return outwards * x, outwards * y

    def drift(s):
        # A turn by a fixed angle in each step changes no radius, so the exact rate is that without it.
        fx, fy = force(s[0], s[1])
        x, y = s[0] + dt * fx, s[1] + dt * fy
        return (cosine * x - sine * y - s[0]) / dt, (sine * x + cosine * y - s[1]) / dt

    noise, dt, cosine, sine = 0.2, 0.05, math.cos(0.2), math.sin(0.2)
    exact = sde.radial(lambda r: force(r, 0)[0], 2, noise, dt, 1.0, [0.0, 2.2]).rate
    model = farm.SDE(drift, noise=noise, dt=dt, start=(1, 0), in_a="abs(x^2 + y^2 - 1) < 0.3", in_b="x^2 + y^2 >= 4.84")
    return Case(model, None, exact)


ALL = {
    "limit-cycle": limit_cycle,
    "dogleg": dogleg,
    "gated-gene": gated_gene,
    "sheared-race": sheared_race,
    "side-door": side_door,
}
