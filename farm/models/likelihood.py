"""How the likelihood of a trajectory changes with the parameters: ∂ ln P/∂ ln θ, which statisticians call its score.

It is found from the stored steps alone, by comparing the models that are made at θ(1 ± NUDGE).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from farm.arrays import Array

NUDGE = 1e-4
"""The error of the difference goes as its square, and the constants of an SBML file have eleven digits."""


class Steps(NamedTuple):
    """Some steps, each from one plain state to the next."""

    before: Array
    after: Array
    clock: Array  # the model's time before the step
    dwell: Array  # the time that the step took
    seed: int  # for any random choice


class Terms(NamedTuple):
    """What each step adds to the derivative.

    Where a part of the state is hidden, another parameter would have changed that part. The change δ is handed on from
    step to step as −δ + `shift`, and adds δ · `pull`.
    """

    own: Array  # (parameter, step)
    per_time: Array | None = None  # the part of that which builds up while a state waits, per unit of time
    pull: Array | None = None  # (step, hidden coordinate)
    shift: Array | None = None  # (parameter, step, hidden coordinate)


class Summed(NamedTuple):
    """The sums of the terms of some stretches of steps, for a hidden part that enters them unchanged."""

    own: Array  # (stretch, parameter)
    pull: Array  # (stretch, hidden coordinate)
    shift: Array  # (stretch, parameter, hidden coordinate)
    sign: Array  # with which a change that enters is handed on

    def then(self, later: "Summed") -> "Summed":
        """Join each stretch to the one that follows it."""
        own = self.own + later.own + np.einsum("sph,sh->sp", self.shift, later.pull)
        shift = later.sign[:, None, None] * self.shift + later.shift
        return Summed(own, self.pull + self.sign[:, None] * later.pull, shift, self.sign * later.sign)

    def part(self, rows: Array) -> "Summed":
        return Summed(*(column[rows] for column in self))


def _running(values: Array, axis: int) -> Array:
    """Sum along an axis, up to each place, with a 0 in front."""
    return np.pad(values, [(int(each == axis), 0) for each in range(values.ndim)]).cumsum(axis)


def summed(terms: Terms, first: Array, stop: Array) -> Summed:
    """Sum the terms of the stretches from the steps `first` up to `stop`."""
    own, count = _running(terms.own, 1), len(first)
    own = own[:, stop] - own[:, first]
    if terms.pull is None or terms.shift is None:
        return Summed(own.T, np.zeros((count, 0)), np.zeros((count, len(own), 0)), np.ones(count))
    signs = 1.0 - 2 * (np.arange(len(terms.pull) + 1) % 2)
    pull, shifts = signs[:-1, None] * terms.pull, _running(signs[:-1, None] * terms.shift, 1)
    pulls, joint = _running(pull, 0), _running((pull * shifts[:, :-1]).sum(axis=-1), 1)
    pulled = pulls[stop] - pulls[first]
    own += (shifts[:, first] * pulled).sum(axis=-1) - (joint[:, stop] - joint[:, first])
    shift = -signs[stop, None] * (shifts[:, stop] - shifts[:, first])
    return Summed(own.T, signs[first, None] * pulled, shift.swapaxes(0, 1), signs[first] * signs[stop])


class Likelihood(ABC):
    """The derivatives of one model's steps. A parameter that turns out to have none gets NaN."""

    why_none: str
    """What such a parameter does, as a phrase."""

    hidden = 0
    """The number of coordinates that a step's likelihood does not show."""

    def __init__(self, parameters: int) -> None:
        self.parameters = parameters

    @abstractmethod
    def terms(self, steps: Steps) -> Terms: ...
