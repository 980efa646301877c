"""A model whose steps sleep, so that two cores can stand in for many. Its trial times have a long tail, as MD's do."""

import time

import numpy as np

from farm.models.serial import SerialModel

INTERFACES = [0.4, 0.9, 1.5, 2.2, 3.0]


class _Engine:
    """Diffusion in a steep basin below 0.4, and up a gentle slope beyond it.

    Each trial has its own mobility on the slope, as if from a slow coordinate, so a few take very long.
    """

    def __init__(self, seconds):
        self._seconds, self._owed = seconds, 0.0

    def begin(self, state, key):
        self._x, self._rng = float(state[0]), np.random.default_rng(key)
        self._mobility = min(self._rng.lognormal(0.4, 0.8), 3.0) if self._x > 0.9 else 1.0
        return self._x

    def advance(self):
        drift, mobility = (-0.5 * self._x, 1.0) if self._x < 0.4 else (-0.06, self._mobility)
        self._x += drift * mobility + 0.35 * mobility**0.5 * self._rng.standard_normal()
        self._owed += self._seconds
        if self._owed > 0.04:
            began = time.perf_counter()
            time.sleep(self._owed)
            self._owed -= time.perf_counter() - began
        return self._x, 1.0

    def state(self):
        return np.array([self._x])


class Sleeper(SerialModel):
    start = np.zeros(1)

    def __init__(self, seconds):
        self.seconds = seconds

    def describe(self):
        return {}

    def _new_engine(self):
        return _Engine(self.seconds)
