"""Systems with several long-lived states, and their exact rates, passage times and populations."""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import farm

NAMES = "rate", "passage_time", "population"


class System(NamedTuple):
    model: object
    states: dict
    exact: dict


def solved(moves, members):
    """The exact values of a master equation. `moves` has its rates, and `members` marks the places of each state."""
    generator = sparse.csc_array(moves - sparse.diags_array(moves.sum(axis=1)))
    size, between = len(members), ~np.any(members, axis=0)

    def solve(matrix, within, source):
        found = np.zeros(len(within))
        found[within] = linalg.spsolve(sparse.csc_array(-matrix[within][:, within]), source[within])
        return found

    pinned = np.arange(len(between)) == np.flatnonzero(members[0])[members[0].sum() // 2]
    steady = pinned + solve(generator.T, ~pinned, pinned @ moves)
    steady /= steady.sum()
    last_in = [steady * own + solve(generator.T, between, (steady * own) @ moves) for own in members]
    waits = [solve(generator, ~own, np.ones(len(own))) for own in members]
    rate = np.array([[(density @ moves)[own].sum() / density.sum() for own in members] for density in last_in])
    times = np.array([[wait @ (steady * own) / steady[own].sum() for wait in waits] for own in members])
    return dict(zip(NAMES, (rate * (1 - np.eye(size)), times, np.sum(last_in, axis=1)), strict=True))


def z_scores(result, exact):
    """Compare every entry that is not exactly 0, and check that those that are have none."""
    scores = []
    for name in NAMES:
        value, error, known = result[name].values, result[f"{name}_error"].values, np.asarray(exact[name])
        assert not (value[known == 0] > 0).any()
        scores += list(((value - known) / np.where(known > 0, error, 1))[known > 0])
    return np.array(scores)


def three_wells(noise=0.012, **keys):
    def drift(state):
        x = state[0]
        return (-4 * x * (x * x - 1) * (x * x - 0.3) + 0.02,)

    exact = {
        "rate": [[0, 1.1146e-8, 0], [4.6502e-8, 0, 1.7370e-6], [0, 5.4832e-10, 0]],
        "passage_time": [[0, 8.972e7, 9.270e7], [6.814e10, 0, 2.978e6], [6.997e10, 1.824e9, 0]],
        "population": [1.315e-3, 3.152e-4, 0.99837],
    }
    model = farm.SDE(drift, noise=math.sqrt(noise), dt=0.01, start=[-1.0], **keys)
    return System(model, {"left": "x < -0.9", "middle": "abs(x) < 0.1", "right": "x >= 0.9"}, exact)


def driven_cycle():
    """A walker on a ring of 36 sites with three unequal wells, which a force drives round."""
    sites = np.arange(36)
    energy = -6 * np.cos(sites * np.pi / 6) + 0.8 * np.sin(sites * np.pi / 18)
    up, down = (0.5 / (1 + np.exp(np.roll(energy, -side) - energy - 0.2 * side)) for side in (1, -1))

    def step(state, rng):
        site, chance = state[0], rng.random()
        state[0] = (site + (chance < up[site]) - (chance > 1 - down[site])) % 36
        return 1.0

    moves = np.zeros((36, 36))
    moves[sites, (sites + 1) % 36], moves[sites, sites - 1] = up, down
    places = {"one": 0, "two": 12, "three": 24}
    features = ["cos(state[0] * pi / 18)", "sin(state[0] * pi / 18)"]
    exact = solved(sparse.csr_array(moves), [sites == place for place in places.values()])
    states = {name: f"state[0] == {place}" for name, place in places.items()}
    return System(farm.Stepper(step, start=[0], features=features), states, exact)


@functools.cache
def cell_fates():
    """Two genes that each activate themselves and repress the other. Either is on, or both are."""
    law = "{} * {own}**4 / (K**4 + {own}**4) + 22 * K**4 / (K**4 + {other}**4)"
    reactions = {"-> X": {"propensity": law.format(30, own="X", other="Y")}, "X ->": 1}
    reactions |= {"-> Y": {"propensity": law.format(28, own="Y", other="X")}, "Y ->": 1}
    model = farm.Reactions(reactions, parameters={"K": 11}, start={"X": 30, "Y": 28})
    x, y = (each.ravel() for each in np.mgrid[:100, :100])
    on_x, on_y = (count**4 / (11**4 + count**4) for count in (x, y))
    births = (30 * on_x + 22 * (1 - on_y))[:-100], ((28 * on_y + 22 * (1 - on_x)) * (y < 99))[:-1]
    moves = sparse.diags_array([*births, 1.0 * x[100:], 1.0 * y[1:]], offsets=[100, 1, -100, -1]).tocsr()
    states = {"both": "X >= 26 and Y >= 26", "X": "X >= 45 and Y <= 1", "Y": "Y >= 45 and X <= 1"}
    return System(model, states, solved(moves, [(x >= 26) & (y >= 26), (x >= 45) & (y <= 1), (y >= 45) & (x <= 1)]))


def minor_exit():
    """A chain whose middle well is left to the right 20,000 times as often as to the left."""
    sites = np.arange(61)
    energy = np.interp(sites, [0, 3, 13, 31, 41, 57, 60], [3, 0, 9, -9, -1, -13, -10])
    up, down = (np.exp(-(np.roll(energy, -side) - energy) / 2) for side in (1, -1))
    up[-1] = down[0] = 0

    def step(state, rng):
        total = up[state[0]] + down[state[0]]
        state[0] += 1 if rng.random() * total < up[state[0]] else -1
        return 1 / total

    moves = sparse.diags_array([up[:-1], down[1:]], offsets=[1, -1]).tocsr()
    states = {"left": "state[0] <= 3", "middle": "state[0] == 31", "right": "state[0] >= 57"}
    return System(farm.Stepper(step, start=[31]), states, solved(moves, [sites <= 3, sites == 31, sites >= 57]))


SYSTEMS = {each.__name__: each for each in (three_wells, driven_cycle, cell_fates, minor_exit)}
