"""Exact answers for one-dimensional Euler-Maruyama dynamics, by quadrature of its transition kernel."""

import itertools

import numpy as np


class Chain:
    """The dynamics on Gauss-Legendre nodes, in panels that end at every threshold. B is x ≥ the last interface."""

    def __init__(self, drift, noise, dt, start, interfaces, lowest, basin=None):
        self.drift, self.noise, self.dt = drift, noise if callable(noise) else lambda x: noise + 0 * x, dt
        self.interfaces, self.basin = interfaces, interfaces[0] if basin is None else basin
        width = 2 * self.noise(np.linspace(lowest, interfaces[-1], 50)).min() * dt**0.5
        cuts = sorted({lowest, self.basin, *interfaces, interfaces[-1] + 8 * width})
        edges = np.unique([x for a, b in itertools.pairwise(cuts) for x in np.linspace(a, b, int((b - a) / width) + 2)])
        nodes, weights = np.polynomial.legendre.leggauss(8)
        half = np.diff(edges)[:, None] / 2
        self.x, self.weights = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
        self.step = self.from_points(self.x)
        self.in_a, self.in_b = self.x < self.basin, self.x >= interfaces[-1]
        self.occupation = self._stationary(self.from_points(np.array([start]))[0])

    def from_points(self, x):
        mean, spread = (x + self.drift(x) * self.dt)[:, None], (self.noise(x) * self.dt**0.5)[:, None]
        step = np.exp(-(((self.x - mean) / spread) ** 2) / 2) * self.weights
        return step / step.sum(axis=1, keepdims=True)

    def _stationary(self, restart):
        """With restarts at B. Grassmann, Taksar and Heyman's elimination never subtracts, so tiny values stay exact."""
        step = np.where(self.in_b[:, None], restart, self.step)
        for n in range(len(step) - 1, 0, -1):
            rows = np.flatnonzero(step[:n, n] > 1e-200)
            step[:n, n] /= step[n, :n].sum()
            step[rows, :n] += np.outer(step[rows, n], step[n, :n])
        occupation = np.ones(len(step))
        for n in range(1, len(step)):
            occupation[n] = occupation[:n] @ step[:n, n]
        return occupation / occupation.sum()

    def committor(self, target):
        """At each node, the chance of reaching `target` before A."""
        between, reached = ~self.in_a & (self.x < target), (self.x >= target).astype(float)
        inner = self.step[np.ix_(between, between)]
        reached[between] = np.linalg.solve(np.eye(len(inner)) - inner, self.step[between] @ reached)
        return reached

    def flux_through(self, target):
        """A restart is a visit to A too, but one step from the start does not leave it."""
        return self.occupation[self.in_a] @ self.step[self.in_a] @ self.committor(target) / self.dt

    def exact(self):
        fluxes = np.array([self.flux_through(target) for target in self.interfaces])
        rate = self.occupation[self.in_b].sum() / self.dt
        return {"flux": fluxes[0], "p": fluxes[1:] / fluxes[:-1], "p_b": rate / fluxes[0], "rate": rate}


def double_well(interfaces, epsilon=0.05, basin=None):
    return Chain(lambda x: x - x**3, epsilon**0.5, 0.01, -1.0, interfaces, -1 - 4 * epsilon**0.5, basin)
