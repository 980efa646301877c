"""Nucleation in the stochastic Allen-Cahn equation on a ring: ∂u/∂t = ∂²u/∂x² + u − u³ + field + √epsilon · noise."""

import numpy as np

import farm


def allen_cahn(points=32, dx=1.0, field=0.1, epsilon=0.16, dt=0.05):
    def drift(u):
        return (np.roll(u, 1) + np.roll(u, -1) - 2 * u) / dx**2 + u - u**3 + field

    # White noise in space has the variance 1/dx at a point of the grid.
    return farm.SDE(drift, noise=(epsilon / dx) ** 0.5, dt=dt, start=-np.ones(points), order=lambda u: u.mean())
