"""The two-dimensional Ising model in a field, under random-site Metropolis dynamics. Time is counted in sweeps."""

import numpy as np

import farm


def ising(side=45, coupling=0.65, field=0.05):
    # The chance of a flip, by the spin (down, up) and its number of up neighbours, at kT = 1.
    energy = 2 * np.outer([-1, 1], coupling * (2 * np.arange(5) - 4) + field)
    chance = np.minimum(1.0, np.exp(-energy))

    def sweep(up, rng):
        for _ in range(side * side):
            row, column = divmod(int(rng.random() * (side * side)), side)
            neighbours = (
                up[row - 1, column] + up[row + 1 - side, column] + up[row, column - 1] + up[row, column + 1 - side]
            )
            if rng.random() < chance[up[row, column], neighbours]:
                up[row, column] = 1 - up[row, column]
        return 1.0

    return farm.Stepper(sweep, start=np.zeros((side, side), np.int8), order=lambda up: up.sum() / up.size)
