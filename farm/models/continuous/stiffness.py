"""How fast a drift or a force changes with the state: the eigenvalues of its Jacobian, by finite differences."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from farm.arrays import Array

_ALL_UP_TO = 64
_ITERATIONS = 30


def _eigenvalues(pull: Callable[[Array], Array], at: Array, scale: Array) -> Array:
    """Find the eigenvalues of the Jacobian of `pull`: all for a short state, or the largest by Arnoldi's method."""

    def slope(direction: Array) -> Array:
        nudge = 1e-5 * scale * direction
        return np.asarray((pull(at + nudge) - pull(at - nudge)) / (2e-5 * scale))

    if len(at) <= _ALL_UP_TO:
        return np.linalg.eigvals([slope(vector) for vector in np.eye(len(at))])
    first = np.random.default_rng(0).normal(size=len(at))
    basis, hessenberg = [first / np.linalg.norm(first)], np.zeros((_ITERATIONS + 1, _ITERATIONS))
    for column in range(_ITERATIONS):
        rest = slope(basis[-1])
        for row, vector in enumerate(basis):
            hessenberg[row, column] = vector @ rest
            rest = rest - hessenberg[row, column] * vector
        if (size := np.linalg.norm(rest)) <= 1e-6 * abs(hessenberg).max():
            break
        hessenberg[column + 1, column] = size
        basis.append(rest / size)
    values = np.linalg.eigvals(hessenberg[: column + 1, : column + 1])
    return np.asarray(values[[abs(values).argmax()]])


def spectra(pull: Callable[[Array], Array], states: Array) -> Iterator[Array]:
    """Yield the Jacobian's eigenvalues at each of some flat states, skipping those near which the function fails."""
    scale = np.maximum(states.std(axis=0), 1e-2 * abs(states).max(axis=0))
    scale = np.where(scale > 0, scale, scale.max() or 1.0)
    for state in states:
        values = None
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            values = _eigenvalues(pull, state, scale)
        if values is not None:
            yield values
