"""Systems with many slow coordinates and exact rates. None has an order parameter."""

import math

import numpy as np
from exact import sde
from exact.passage import Passage
from scipy import stats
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


def passage_time(birth, death, start, end):
    """The mean time for a count to rise from `start` to `end`."""
    waits = [1 / birth(0)]
    for count in range(1, end):
        waits.append((1 + death(count) * waits[-1]) / birth(count))
    return sum(waits[start:])


def overflowing_tanks():
    """Eight species with different means and lifetimes. B is reached when any is far above its mean."""
    tanks = [(f"T{i}", 2 + i, 0.5 + 0.25 * i, round(2 + i + 7.4 * (2 + i) ** 0.5 + 2)) for i in range(8)]
    reactions = {}
    for name, mean, speed, _ in tanks:
        reactions |= {f"-> {name}": mean * speed, f"{name} ->": speed}
    model = farm.Reactions(
        reactions,
        start={name: mean for name, mean, *_ in tanks},
        in_a=" and ".join(f"{name} <= {mean + 3}" for name, mean, *_ in tanks),
        in_b=" or ".join(f"{name} >= {top}" for name, *_, top in tanks),
    )
    # They are independent, and each overflows so seldom that the rates add up.
    rate = sum(speed / passage_time(lambda _, mean=mean: mean, float, mean, top) for _, mean, speed, top in tanks)
    return Case(model, None, rate)


def sum_and_single():
    """Seven alike species. B is that one is far above its mean, or that the sum of the six others is."""
    names, reactions = [f"X{i}" for i in range(6)], {}
    for name in ("Y", *names):
        reactions |= {f"-> {name}": 2, f"{name} ->": 1}
    total, start = " + ".join(names), dict.fromkeys(("Y", *names), 2)
    model = farm.Reactions(reactions, start=start, in_a=f"{total} <= 13 and Y <= 3", in_b=f"{total} >= 38 or Y >= 15")
    return Case(
        model, None, 1 / passage_time(lambda _: 12, float, 12, 38) + 1 / passage_time(lambda _: 2, float, 2, 15)
    )


def ball_in_mixed_units():
    """A parabolic well in 20 dimensions, whose coordinates are in units from 1 to 10,000."""
    names, units = [f"x{i}" for i in range(20)], 10.0 ** (np.arange(20) % 5)
    square = " + ".join(f"({name} / {unit}) ** 2" for name, unit in zip(names, units.tolist(), strict=True))
    drift = from_source(names, [f"return ({', '.join(f'-{name}' for name in names)})"])
    in_a, in_b = (from_source(names, [f"return {square} {test}"]) for test in ("< 20", ">= 72.25"))
    model = farm.SDE(drift, noise=2**0.5 * units, dt=0.02, start=np.zeros(20), in_a=in_a, in_b=in_b)
    return Case(model, None, sde.radial(lambda r: -r, 20, 2**0.5, 0.02, 4.4, [0.5, 8.5]).rate)


def needle():
    """A double well along one oblique direction among 30, all the others of which are as slow and wider."""
    names, axis = [f"x{i}" for i in range(30)], np.random.default_rng(11).normal(size=30)
    axis /= np.linalg.norm(axis)
    along = f"u = {combination(axis, names)}"
    pulls = ", ".join(f"{factor!r} * pull - 0.5 * {name}" for factor, name in zip(axis.tolist(), names, strict=True))
    drift = from_source(names, [along, "pull = 1.5 * u - u * u * u", f"return ({pulls})"])
    in_a, in_b = (from_source(names, [along, f"return u {test}"]) for test in ("< -0.9", ">= 0.8"))
    model = farm.SDE(drift, noise=0.22, dt=0.04, start=-axis, in_a=in_a, in_b=in_b)
    return Case(model, None, sde.line(lambda x: x - x**3, 0.22, 0.04, -1.0, [-1.8, 0.8]).rate)


def warped_well():
    """A double well that the five features show only mixed with curved functions of four idle coordinates."""

    def drift(s):
        return s[0] - s[0] ** 3, -s[1] / 4, -s[2] / 2, -s[3], -2 * s[4]

    def features(s):
        return s[0] + 3 * s[1] ** 2 + math.sin(4 * s[2]) / 2, s[1], s[2], s[3] * (1 + s[0] ** 2), s[4] + s[1] * s[2]

    regions = {"in_a": "state[0] < -0.9", "in_b": "state[0] >= 0.8"}
    model = farm.SDE(drift, noise=0.2, dt=0.04, start=(-1, 0, 0, 0, 0), features=features, **regions)
    return Case(model, None, sde.line(lambda x: x - x**3, 0.2, 0.04, -1.0, [-1.8, 0.8]).rate)


def epidemic():
    """Fifty people who infect each other and recover. The features say who is ill, and B is that nobody is."""

    def step(ill, rng):
        person = int(50 * rng.random())
        if ill[person]:
            ill[person] = rng.random() >= 0.4
        else:
            ill[person] = ill[int(50 * rng.random())]
        return 1 / 50

    start = np.array([1] * 30 + [0] * 20)
    model = farm.Stepper(step, start=start, in_a=lambda ill: ill.sum() >= 29, in_b=lambda ill: ill.sum() == 0)
    # Counted by those who are well.
    time = passage_time(lambda well: 0.4 * (50 - well), lambda well: well * (50 - well) / 50, 20, 50)
    return Case(model, None, 1 / time)


def bead_chain():
    """Eight beads on springs, whose centre sits in a double well. Each bead moves far more than the centre does."""
    names = [f"x{i}" for i in range(8)]
    centre = f"u = ({' + '.join(names)}) / 8"
    springs = (" + ".join(f"{names[j]} - {names[i]}" for j in (i - 1, i + 1) if 0 <= j < 8) for i in range(8))
    drift = from_source(names, [centre, f"return ({', '.join(f'u - u * u * u + 2 * ({own})' for own in springs)})"])
    in_a, in_b = (from_source(names, [centre, f"return u {test}"]) for test in ("< -0.9", ">= 0.8"))
    model = farm.SDE(drift, noise=0.2 * 8**0.5, dt=0.04, start=-np.ones(8), in_a=in_a, in_b=in_b)
    return Case(model, None, sde.line(lambda x: x - x**3, 0.2, 0.04, -1.0, [-1.8, 0.8]).rate)


def collapsing_shell():
    """A particle in 15 dimensions that wanders all over a spherical shell, and seldom gets to its centre."""
    names = [f"x{i}" for i in range(15)]
    radius = f"r = math.sqrt({' + '.join(f'{name} * {name}' for name in names)})"
    drift = from_source(names, [radius, f"return ({', '.join(f'-{name}' for name in names)})"])
    in_a, in_b = (from_source(names, [radius, f"return r {test}"]) for test in ("> 3.6", "<= 0.9"))
    model = farm.SDE(drift, noise=2**0.5, dt=0.01, start=np.ones(15), in_a=in_a, in_b=in_b)
    # The radius alone is a chain, whose steps have a noncentral χ² distribution.
    edges, variance = np.linspace(0, 9, 901), 2 * 0.01
    middles = (edges[1:] + edges[:-1]) / 2
    below = stats.ncx2.cdf(edges**2 / variance, 15, (0.99 * middles[:, None]) ** 2 / variance)
    step = np.diff(below) / below[:, [-1]]
    return Case(model, None, Passage(step, middles, np.full(900, 0.01), 387, middles < 0.9).rate)


def ion_channels():
    """Thirty channels that open and close by themselves. The features say which are open, and B is that 22 are."""

    def step(is_open, rng):
        is_open[int(30 * rng.random())] = rng.random() < 0.25
        return 1 / 30

    start = np.array([1] * 7 + [0] * 23)
    model = farm.Stepper(step, start=start, in_a=lambda own: own.sum() <= 8, in_b=lambda own: own.sum() >= 22)
    return Case(model, None, 1 / passage_time(lambda count: 0.25 * (30 - count), lambda count: 0.75 * count, 7, 22))


def conveyor():
    """Molecules enter at one of ten places, move along, and decay anywhere. B is that there are 45 in all."""
    names = [f"P{i}" for i in range(10)]
    reactions = {"-> P0": 18, **{f"{name} ->": 1 for name in names}}
    reactions |= {f"{name} -> {names[(i + 1) % 10]}": 3 for i, name in enumerate(names)}
    total = " + ".join(names)
    model = farm.Reactions(reactions, start={"P0": 18}, in_a=f"{total} <= 20", in_b=f"{total} >= 45")
    return Case(model, None, 1 / passage_time(lambda _: 18, float, 18, 45))


def hare_and_tortoise():
    """Two wells race: a fast one that is deep, and one four times slower that is shallow. Three coordinates idle."""

    def fast(x):
        return 1.2 * (x - x**3)

    def slow(x):
        return 0.3 * (x - x**3)

    def drift(s):
        return 1.2 * (s[0] - s[0] ** 3), 0.3 * (s[1] - s[1] ** 3), -s[2], -0.2 * s[3], -3 * s[4]

    regions = {"in_a": "state[0] < -0.8 and state[1] < -0.8", "in_b": "state[0] >= 0.8 or state[1] >= 0.8"}
    model = farm.SDE(drift, noise=(0.21, 0.112, 1, 1, 1), dt=0.04, start=(-1, -1, 0, 0, 0), **regions)
    # Each flips so seldom that the rates add up.
    rates = (sde.line(pull, noise, 0.04, -1.0, [-1.8, 0.8]).rate for pull, noise in ((fast, 0.21), (slow, 0.112)))
    return Case(model, None, sum(rates))


AWKWARD = {
    "tanks": overflowing_tanks,
    "sum-and-single": sum_and_single,
    "mixed-units": ball_in_mixed_units,
    "needle": needle,
    "warped-well": warped_well,
    "epidemic": epidemic,
}
"""The learner did badly on these at first, and was changed for them."""

LATER = {
    "bead-chain": bead_chain,
    "shell": collapsing_shell,
    "ion-channels": ion_channels,
    "conveyor": conveyor,
    "hare-and-tortoise": hare_and_tortoise,
}
"""Made up after the learner's design was fixed."""

ALL = {
    "race-6": lambda: race(6),
    "race-12": lambda: race(12),
    "race-12-rotated": lambda: race(12, rotated=True),
    "ball": ball,
    "spins": spins,
}
