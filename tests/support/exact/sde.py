"""Euler-Maruyama dynamics with constant noise, as a chain on quadrature nodes. λ is x, and B is x ≥ the last cut.

`cuts` are the lowest x that matters, then every threshold. A step's chances are scaled to add up to 1, so the lower
end reflects.
"""

import itertools

import numpy as np
from scipy import sparse, stats

from exact.passage import Passage


class Axis:
    """Gauss-Legendre panels that end at every cut and go on into B. The start is a node of no weight."""

    def __init__(self, cuts, start, noise, dt):
        self.dt, self.spread = dt, noise * dt**0.5
        spans, width = itertools.pairwise([*cuts, cuts[-1] + 8 * self.spread]), 4 * self.spread
        edges = np.unique([x for a, b in spans for x in np.linspace(a, b, int((b - a) / width) + 2)])
        nodes, weights = np.polynomial.legendre.leggauss(8)
        half = np.diff(edges)[:, None] / 2
        x = (edges[:-1, None] + half * (1 + nodes)).ravel()
        self.start = np.searchsorted(x, start)
        self.x, self.weights = np.insert(x, self.start, start), np.insert((half * weights).ravel(), self.start, 0)
        self.in_b, self.at_start = self.x >= cuts[-1], 1.0 * (np.arange(len(self.x)) == self.start)

    def step(self, drift):
        return _kernel(self.x + drift * self.dt, self.spread, self.x, self.weights)


def _kernel(means, spread, nodes, weights):
    exponent = ((nodes - means[:, None]) / spread) ** 2 / 2
    step = np.exp(exponent.min(axis=1, keepdims=True) - exponent) * weights
    step[step < 1e-100] = 0  # products of these would be subnormal, and slow
    return step / step.sum(axis=1, keepdims=True)


def line(drift, noise, dt, start, cuts):
    axis = Axis(cuts, start, noise, dt)
    return Passage(axis.step(drift(axis.x)), axis.x, np.full(len(axis.x), dt), axis.start, axis.in_b)


def radial(drift, dimensions, noise, dt, start, cuts):
    """The distance from the origin, under a `drift` along it. After a step, its square has a non-central χ² law."""
    axis = Axis(cuts, start, noise, dt)
    radius, means = axis.x / axis.spread, (axis.x + drift(axis.x) * dt)[:, None] / axis.spread
    step = stats.ncx2.pdf(radius**2, dimensions, means**2) * radius * axis.weights
    step[step < 1e-100] = 0
    step /= step.sum(axis=1, keepdims=True)
    return Passage(step, axis.x, np.full(len(axis.x), dt), axis.start, axis.in_b)


def plane(drift, noise, dt, start, cuts, reach):
    """y stays within `reach` of its start. It has no thresholds, so even spacing converges fastest."""
    axis = Axis(cuts, start[0], noise, dt)
    side = int(reach / axis.spread)
    across = start[1] + axis.spread * np.arange(-side, side + 1)
    x, y = (each.ravel() for each in np.meshgrid(axis.x, across, indexing="ij"))
    drift_x, drift_y = drift(x, y)
    to_x = _kernel(x + drift_x * dt, axis.spread, axis.x, axis.weights)
    to_y = _kernel(y + drift_y * dt, axis.spread, across, 1)
    blocks = (to_x[rows, :, None] * to_y[rows, None, :] for rows in np.arange(len(x)).reshape(-1, len(across)))
    step = sparse.vstack([sparse.csr_array((each * (each > 1e-12)).reshape(len(across), -1)) for each in blocks])
    step = sparse.diags_array(1 / step.sum(axis=1)) @ step
    return Passage(step, x, np.full(len(x), dt), axis.start * len(across) + side, x >= cuts[-1])


def race(drifts, noise, dt, start, cuts):
    """Two independent coordinates, with a product beyond the last cut of each. A tie goes to the first."""
    axis = Axis(cuts, start, noise, dt)
    first, second = (axis.step(drift(axis.x)) * ~axis.in_b[:, None] for drift in drifts)
    visits, left, right = np.outer(axis.at_start, axis.at_start), first, second
    for _ in range(50):  # each round doubles the number of steps that are summed
        visits, left, right = visits + left.T @ visits @ right, left @ left, right @ right
    outside = ~axis.in_b
    arrivals = visits[axis.in_b].sum(), visits[np.ix_(outside, axis.in_b)].sum()
    return {"rate": 1 / (dt * visits[np.ix_(outside, outside)].sum()), "shares": arrivals}


def arrived_by(drift, noise, dt, start, cuts, deadlines):
    """`drift(x, t)` gets the time at the start of the step. Nothing is subtracted, so tiny chances stay accurate."""
    axis, steps = Axis(cuts, start, noise, dt), np.floor(np.divide(deadlines, dt) + 1e-9).astype(int)
    density, arrivals = axis.at_start, [0.0]
    for n in range(steps.max()):
        density = (density * ~axis.in_b) @ axis.step(drift(axis.x, n * dt))
        arrivals.append(density[axis.in_b].sum())
    return np.cumsum(arrivals)[steps]


def rate_by_phase(drift, noise, dt, start, cuts, period, phases, hold=1):
    """In the periodic steady state with restarts, for equal parts of the period; their mean is the rate.

    An arrival belongs to the part in which its step starts. For slow driving, `hold` steps share the drift of their
    middle, with an error of second order in hold·dt/period.
    """
    axis, steps = Axis(cuts, start, noise, dt), round(period / dt)
    assert steps % (phases * hold) == 0, "each phase must hold a whole number of steps"
    size = len(axis.x)
    moved, arrived = np.eye(size), []  # from each node at phase 0
    for n in range(0, steps, hold):
        step = axis.step(drift(axis.x, (n + (hold - 1) / 2) * dt))
        arriving = step[:, axis.in_b].sum(axis=1)
        counting = np.eye(size + 1)  # the extra state counts arrivals
        counting[:size] = np.column_stack([step * ~axis.in_b + np.outer(arriving, axis.at_start), arriving])
        held = moved @ np.linalg.matrix_power(counting, hold)[:size]
        moved = held[:, :size]
        arrived.append(held[:, size].copy())
    steady = np.linalg.matrix_power(moved, 2**30)[axis.start]
    return (np.array(arrived) @ steady / steady.sum()).reshape(phases, -1).sum(axis=1) * phases / period
