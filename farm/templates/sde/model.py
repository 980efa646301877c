"""A particle that hops between two wells. Replace the drift and the order parameter with your own."""

import farm


def model(epsilon=0.1):
    """The keys under [model] in workflow.toml arrive here."""

    def drift(state):
        # A tuple in, a tuple out. numba compiles this, so keep to numbers, math and NumPy.
        x, y = state
        return x - x**3 - 6.67 * x * y**2, -2 * y * (1 + x**2)

    def order(state):
        # λ: it tells A from B, and the better it follows the transition, the smaller the error.
        return state[0]

    return farm.SDE(drift, noise=epsilon**0.5, dt=0.02, start=(-1, 0), order=order)
