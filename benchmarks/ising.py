"""Nucleation in the 45 × 45 Ising model, with λ learned from two features, and with λ = the up spins.

python benchmarks/ising.py [learned] [given]

Allen, Valeriani and ten Wolde (2009) give 2.8e-13 per site and sweep for J = 0.65, h = 0.05 and kT = 1. Each run takes
some minutes.
"""

import sys

import numpy as np

import farm

SIDE, PUBLISHED = 45, 2.8e-13
SITES = SIDE * SIDE
GRID = np.arange(SITES).reshape(SIDE, SIDE)
NEIGHBOURS = np.stack([np.roll(GRID, shift, axis).ravel() for axis in (0, 1) for shift in (1, -1)], 1).astype(np.uint16)
# By whether the spin is up, and by its neighbours that are.
ACCEPTANCE = np.exp(-2 * np.array([[-1], [1]]) * (0.65 * (2 * np.arange(5) - 4) + 0.05))


def sweep(up, rng):
    for _ in range(SITES):
        drawn = SITES * rng.random()
        site = int(drawn)
        around = 0
        for side in range(4):
            around += int(up[NEIGHBOURS[site, side]])
        if drawn - site < ACCEPTANCE[up[site], around]:
            up[site] = 1 - up[site]
    return 1.0


def up_spins(up):
    return np.count_nonzero(up)


def features(up):
    """The up spins, and the bonds between two of them."""
    bonds = 0
    for site in range(SITES):
        if up[site]:
            bonds += int(up[NEIGHBOURS[site, 0]]) + int(up[NEIGHBOURS[site, 2]])
    return up_spins(up), bonds


def main():
    regions = {"in_a": lambda up: up_spins(up) < 24, "in_b": lambda up: up_spins(up) >= 1050}
    for name in sys.argv[1:] or ("learned", "given"):
        guide = {"features": features} if name == "learned" else {"order": up_spins}
        model = farm.Stepper(sweep, start=np.zeros(SITES, np.int8), **regions, **guide)
        result = farm.run(model, error=0.05, seed=1)
        rate, error = (float(result[each]) / SITES for each in ("rate", "rate_error"))
        print(
            f"{name}: {rate:.2e} ± {error:.1e}, which is {rate / PUBLISHED:.2f} of the published rate, "
            f"from {int(result.steps):.2e} sweeps; reliable: {result.reliable}"
        )


if __name__ == "__main__":
    main()
