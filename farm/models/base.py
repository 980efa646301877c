"""The one interface between the methods and what they simulate.

A model does three things, each for a batch: `walk` in the basin for a fixed number of steps, `fire` trials, and
`trace` a stretch of either again. All three are pure functions of their states and keys.

Below this interface the order parameter always rises from A to B: a model multiplies λ by `sign`, and every
threshold it is given has been multiplied already.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array

FAILURE, SUCCESS, UNDECIDED, BROKEN = 0, 1, 2, 3
"""How a trial ends: back in A, at its target, at `max_steps`, or with a state or order parameter that is not finite."""

LONGEST_TRIAL = 2**32 - 1


class Gate(NamedTuple):
    """Where trials stop: in A when sign·λ < basin, with success when sign·λ ≥ target."""

    sign: float
    basin: float
    target: float
    max_steps: int = LONGEST_TRIAL


class Course(NamedTuple):
    """What basin walkers watch for. At the last level they restart from the model's start."""

    sign: float
    basin: float
    levels: Array


class Walkers(NamedTuple):
    """What a basin walker carries from one window to the next."""

    state: Array
    level: Array  # how many levels it has reached since it was last in A
    away: Array  # steps since it was last in A

    @classmethod
    def at(cls, start: Array, count: int) -> "Walkers":
        return cls(np.repeat(start[None], count, axis=0), np.zeros(count, np.int64), np.zeros(count, np.int64))


class Crossings(NamedTuple):
    """First crossings of the first level, by walker and then in order of time."""

    state: Array
    walker: Array
    step: Array  # steps into the window
    away: Array  # steps since the walker was last in A

    @classmethod
    def empty(cls, start: Array, count: int) -> "Crossings":
        state = np.empty((count, *start.shape), start.dtype)
        return cls(state, np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count, np.int64))


class Log(NamedTuple):
    """What each walker did in one window."""

    time: Array
    reached: Array  # (walker, level): first arrivals at each level since leaving A
    mean: Array  # of sign·λ over the steps
    peak: Array  # of sign·λ

    @classmethod
    def empty(cls, count: int, levels: int) -> "Log":
        return cls(np.zeros(count), np.zeros((count, levels), np.int64), np.zeros(count), np.full(count, -np.inf))


class Walk(NamedTuple):
    walkers: Walkers
    crossings: Crossings
    log: Log


class Trials(NamedTuple):
    """How each trial of a batch ended. `state` is meaningful only for those that succeeded or broke."""

    state: Array
    outcome: Array
    steps: Array
    time: Array
    peak: Array  # the highest sign·λ on the way; empty unless asked for

    @classmethod
    def empty(cls, start: Array, count: int, peaks: bool) -> "Trials":
        state = np.empty((count, *start.shape), start.dtype)
        return cls(
            state, np.empty(count, np.int8), np.empty(count, np.uint32), np.empty(count), np.empty(count * peaks)
        )


class Frames(NamedTuple):
    """Traced stretches, end to end. Time counts from the start of the stretch, skipped steps included."""

    state: Array
    time: Array

    @classmethod
    def empty(cls, start: Array, count: int) -> "Frames":
        return cls(np.empty((count, *start.shape), start.dtype), np.empty(count))


Recording = Callable[[Array], Frames]


class BrokenWalker(Exception):
    """A basin walker's order parameter is not finite. The arguments are its index, the step and its state."""


class Model(ABC):
    """Stochastic dynamics, a start state in A, and an order parameter."""

    start: Array
    """A state is an array of this shape and dtype."""

    lanes = 1
    """How many trials it steps side by side; smaller batches waste the rest."""

    costly = False
    """Whether a step takes microseconds or more, so that short tasks matter more than few tasks."""

    repeatable = True
    """Whether the same state and key always give the same bits."""

    unrepeatable = "Draw all noise from the seed it is given."
    """The remedy if they do not."""

    without_noise = "Add noise that depends on the seed it is given."
    """The remedy for dynamics that turn out to be deterministic."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Every named value and function that decides the dynamics: the fingerprint is taken from these."""

    @abstractmethod
    def prepare(self) -> list[str]:
        """Check and compile the model, or raise InputError. Return what the user should be told about it.

        It is called before anything else, once per run and process. What it builds must not be pickled.
        """

    @abstractmethod
    def order(self, states: Array) -> Array:
        """λ of each state."""

    @abstractmethod
    def walk(self, walkers: Walkers, keys: Array, steps: int, course: Course, expected: int | None) -> Walk:
        """Run each walker for `steps`. Keep the crossings, of which about `expected` will come, unless that is None."""

    @abstractmethod
    def fire(self, states: Array, parents: Array, keys: Array, gate: Gate, peaks: bool = False) -> Trials:
        """Run trial i from `states[parents[i]]` with `keys[i]`. Each state is tested before its first step."""

    @abstractmethod
    def trace(self, states: Array, keys: Array, steps: Array, skip: Array, course: Course | None = None) -> Frames:
        """Run stretch i for `steps[i]`, and return its states from step `skip[i]` on: step 0 is its start.

        With a course, a stretch restarts as a basin walker does.
        """

    def record_walk(self, walkers: Walkers, keys: Array, steps: int, course: Course, keep: bool) -> tuple[Walk, Frames]:
        """`walk`, and each walker's state after every step."""
        walk = self.walk(walkers, keys, steps, course, steps * len(keys) if keep else None)
        frames = self.trace(walkers.state, keys, np.full(len(keys), steps), np.ones(len(keys)), course)
        frames.state[steps - 1 :: steps] = walk.walkers.state
        return walk, frames

    def record_trials(self, states: Array, parents: Array, keys: Array, gate: Gate) -> tuple[Trials, Recording]:
        """`fire`, and a function that gives the state after every step of some of the successful trials."""
        trials = self.fire(states, parents, keys, gate)

        def recording(chosen: Array) -> Frames:
            moved = chosen[trials.steps[chosen] > 0]
            return self.trace(states[parents[moved]], keys[moved], trials.steps[moved], np.ones(len(moved)))

        return trials, recording

    @property
    def unrepeatable_warning(self) -> str:
        return (
            "The model does not repeat its bits, so the seed will not repeat this run, whole paths need keep = "
            '"frames", and a damaged batch costs all later stages. If the cause is only other noise or rounding, the '
            f"rate and its error are sound; if it is memory outside the state, they are not. {self.unrepeatable}"
        )

    def why_broken(self, state: Array) -> str:
        """The cause and the remedy, when this state or its order parameter is not finite."""
        return "the state or λ is NaN or infinite. Check λ and the dynamics; a smaller time step often helps"
