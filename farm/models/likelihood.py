"""How the likelihood of a trajectory changes with the parameters: ∂ ln P/∂ ln θ, which statisticians call its score.

It is found from the stored steps alone, by comparing the models that are made at θ(1 ± NUDGE).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from farm.arrays import Array

NUDGE = 1e-4
"""The error of the difference goes as its square, and the constants of an SBML file have eleven digits."""
WIDE_NUDGE = 0.02
"""A threshold that moves by this much passes over some of the steps, and so shows."""
_CHECKED_SHARE = 8  # one step in so many is compared at the wide nudge too
_SHARP = 0.5  # of the largest term, as the difference between the two nudges; that of a smooth model is under 0.01


class Steps(NamedTuple):
    """Some steps, each from one plain state to the next."""

    before: Array
    after: Array
    clock: Array  # the model's time before the step
    dwell: Array  # the time that the step took
    seed: int  # for any random choice

    def part(self, rows: slice) -> "Steps":
        return Steps(self.before[rows], self.after[rows], self.clock[rows], self.dwell[rows], self.seed)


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

    @classmethod
    def end_to_end(cls, parts: Sequence["Summed"]) -> "Summed":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def joined(self, first: Array, stop: Array) -> "Summed":
        """Take these stretches to follow each other, and join those from each `first` up to its `stop`."""
        signs = np.cumprod(np.append(1.0, self.sign)) if self.pull.size else np.ones(len(self.sign) + 1)
        pull, shifts = signs[:-1, None] * self.pull, _running(signs[1:, None, None] * self.shift)
        own, pulls = _running(self.own + (pull[:, None] * shifts[:-1]).sum(axis=-1)), _running(pull)
        pulled = pulls[stop] - pulls[first]
        own = own[stop] - own[first] - (shifts[first] * pulled[:, None]).sum(axis=-1)
        shift = signs[stop, None, None] * (shifts[stop] - shifts[first])
        return Summed(own, signs[first, None] * pulled, shift, signs[first] * signs[stop])


def _running(values: Array) -> Array:
    """Sum along the first axis, up to each place, with a 0 in front."""
    return np.concatenate([np.zeros((1, *values.shape[1:])), values.cumsum(axis=0)])


def summed(terms: Terms, first: Array) -> Summed:
    """Sum the terms of the stretches that begin at these rising steps, each up to the next or to the end."""
    parameters, steps = terms.own.shape
    if terms.pull is None or terms.shift is None:
        own, count = np.add.reduceat(terms.own, first, axis=1).T, len(first)
        return Summed(own, np.zeros((count, 0)), np.zeros((count, parameters, 0)), np.ones(count))
    each = Summed(terms.own.T, terms.pull, terms.shift.swapaxes(0, 1), np.full(steps, -1.0))
    return each.joined(first, np.append(first[1:], steps))


class Likelihood(ABC):
    """The derivatives of one model's steps. A parameter that turns out to have none gets NaN."""

    why_none: str
    """What such a parameter does, as a phrase."""

    wide: "Likelihood | None" = None
    """The same from the models at θ(1 ± WIDE_NUDGE)."""

    hidden = 0
    """The number of coordinates that a step's likelihood does not show."""

    def __init__(self, parameters: int) -> None:
        self.parameters = parameters

    @abstractmethod
    def terms(self, steps: Steps) -> Terms: ...

    def could_make(self, before: Array, after: Array) -> Array:
        """Whether each of some steps has a chance above 0 of ending at exactly that state."""
        return np.zeros(len(before), bool)

    def checked_terms(self, steps: Steps) -> Terms:
        """Compute the terms, with NaN for a parameter whose wide nudge does something else than its small one.

        That is how a threshold shows. The small nudge hardly ever moves it past a step, and so would miss its part.
        """
        terms = self.terms(steps)
        if self.wide is not None:
            some = steps.part(slice(None, None, _CHECKED_SHARE))
            small, wide = self.terms(some).own, self.wide.terms(some).own * NUDGE / WIDE_NUDGE
            with np.errstate(invalid="ignore"):
                terms.own[~(abs(wide - small).max(axis=1) <= _SHARP * abs(terms.own).max(axis=1) + NUDGE)] = np.nan
        return terms
