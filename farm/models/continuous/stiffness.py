"""How fast a drift or a force changes with the state: the eigenvalues of its Jacobian, by finite differences."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from farm.arrays import Array

_ALL_UP_TO = 64
_ITERATIONS = 30


def _eigenvalues(pull: Callable[[Array], Array], at: Array, scale: Array) -> Array:
    """All of them for a short state, and otherwise about the largest, by Arnoldi's method."""

    def slope(direction: Array) -> Array:
        nudge = 1e-5 * scale * direction
        return np.asarray((pull(at + nudge) - pull(at - nudge)) / (2e-5 * scale))

    if len(at) <= _ALL_UP_TO:
        return np.linalg.eigvals([slope(each) for each in np.eye(len(at))])
    first = np.random.default_rng(0).normal(size=len(at))
    basis, small = [first / np.linalg.norm(first)], np.zeros((_ITERATIONS + 1, _ITERATIONS))
    for column in range(_ITERATIONS):
        rest = slope(basis[-1])
        for row, each in enumerate(basis):
            small[row, column] = each @ rest
            rest = rest - small[row, column] * each
        if (size := np.linalg.norm(rest)) <= 1e-6 * abs(small).max():
            break
        small[column + 1, column] = size
        basis.append(rest / size)
    found = np.linalg.eigvals(small[: column + 1, : column + 1])
    return np.asarray(found[[abs(found).argmax()]])


def spectra(pull: Callable[[Array], Array], states: Array) -> Iterator[Array]:
    """The eigenvalues at each of some flat states, unless the function fails nearby."""
    scale = np.maximum(states.std(axis=0), 1e-2 * abs(states).max(axis=0))
    scale = np.where(scale > 0, scale, scale.max() or 1.0)
    for state in states:
        found = None
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            found = _eigenvalues(pull, state, scale)
        if found is not None:
            yield found
