"""A cluster that gains and loses monomers, and has to pass a critical size. Replace it with your own dynamics."""

import math

import numpy as np

import farm


def model(surface=3.0, drive=0.7):
    """The keys under [model] in workflow.toml arrive here."""

    def free_energy(size):
        return surface * size ** (2 / 3) - drive * size

    def step(state, rng):
        # Change the array in place, draw all noise from rng, and return the time that passed.
        size = state[0]
        proposed = size + (1 if rng.random() < 0.5 else -1)
        if proposed >= 0 and rng.random() < math.exp(free_energy(size) - free_energy(proposed)):
            state[0] = proposed
        return 1.0

    return farm.Stepper(step, start=np.array([0]), order=lambda state: state[0])
