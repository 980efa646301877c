"""The one interface between the methods and what they simulate.

A model does four things, each for a batch: `walk` in the basin for a fixed number of steps, `fire` trials, `trace` a
stretch of either again, and `sample` its plain dynamics. All four are pure functions of their states and keys.

Below this interface a state has a *score*, which always rises from A to B, and every threshold is one of the score.
It is λ times `sign`. In a model with regions or a clock, it is also far below any λ in A, and far above in B.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.models.clock import clock_of, in_records, without_clock
from farm.models.configurations import size_of

if TYPE_CHECKING:
    from farm.models.fit import Fit
    from farm.models.regions import Features, Regions

FAILURE, SUCCESS, UNDECIDED, BROKEN = 0, 1, 2, 3
"""How a trial ends: back in A, at its target, at `max_steps`, or with a state or order parameter that is not finite."""

LONGEST_TRIAL = 2**32 - 1

FAR = 1e100
"""Stands for an edge that is no value of λ. The score of B's n-th product is n times this."""
IN_A, TOO_LATE = -2 * FAR, -3 * FAR
"""The scores in a region A, and past the deadline."""


class Rule(NamedTuple):
    """What goes into the score of a model with regions or a clock, besides those."""

    edge: float = np.inf  # of B, as sign·λ
    deadline: float = np.inf
    speed: float = 0.0  # the score is ahead of sign·λ by this much for each unit of the time that is left


class Gate(NamedTuple):
    """Where trials stop: in A when the score < basin, with success when it is ≥ target."""

    sign: float
    basin: float
    target: float
    max_steps: int = LONGEST_TRIAL
    rule: Rule = Rule()


class Course(NamedTuple):
    """What basin walkers watch for. At the last level they restart from one of the model's starts."""

    sign: float
    basin: float
    levels: Array
    rule: Rule = Rule()
    kept: int = 0  # the level whose crossings are kept


class Walkers(NamedTuple):
    """What a basin walker carries from one window to the next."""

    state: Array
    level: Array  # how many levels it has reached since it was last in A
    away: Array  # steps since it was last in A

    @classmethod
    def at(cls, states: Array) -> "Walkers":
        return cls(np.array(states), np.zeros(len(states), np.int64), np.zeros(len(states), np.int64))


class Crossings(NamedTuple):
    """First crossings of the kept level, by walker and then in order of time."""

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
    mean: Array  # of the score over the steps
    peak: Array  # of the score
    leaps: Array  # arrivals in B from A in one step

    @classmethod
    def empty(cls, count: int, levels: int) -> "Log":
        reached, leaps = np.zeros((count, levels), np.int64), np.zeros(count, np.int64)
        return cls(np.zeros(count), reached, np.zeros(count), np.full(count, -np.inf), leaps)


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
    peak: Array  # the highest score on the way; empty unless asked for
    floor: Array  # given beforehand: the score below which the trial fails. If empty, that is the edge of A
    lowest: Array  # the lowest score after a step; empty without floors

    @classmethod
    def empty(cls, start: Array, count: int, peaks: bool, floors: Array | None = None) -> "Trials":
        state, floors = np.empty((count, *start.shape), start.dtype), np.zeros(0) if floors is None else floors
        numbers = np.empty(count, np.int8), np.empty(count, np.uint32), np.empty(count), np.empty(count * peaks)
        return cls(state, *numbers, floors, np.full(len(floors), np.inf))


class Frames(NamedTuple):
    """Traced stretches, end to end. Time counts from the start of the stretch, skipped steps included."""

    state: Array
    time: Array

    @classmethod
    def empty(cls, start: Array, count: int) -> "Frames":
        return cls(np.empty((count, *start.shape), start.dtype), np.empty(count))


Recording = Callable[[Array], Frames]


class Coarseness(NamedTuple):
    """A cheap sign of whether the time step is small enough."""

    value: float
    text: str  # it continues "The model …"
    worrying: bool


class BrokenWalker(Exception):
    """A basin walker's order parameter is not finite. The arguments are its index, the step and its state."""


class Model(ABC):
    """Stochastic dynamics, a start state in A, and an order parameter."""

    start: Array
    """A state is an array of this shape and dtype."""

    regions: "Regions | None" = None
    """A and B, where they are not thresholds of λ."""

    has_order = True

    learned: "Fit | None" = None
    """What takes the place of λ in the score. `order` still gives the user's own, if there is one."""

    _features: "Features | None" = None
    uses_time = False
    """Whether the dynamics, λ or a region depend on the time. Such a model runs only `with_clock`."""

    clocked = False
    """Whether its states carry the time: see `clock`."""

    leaps = False
    """Whether it is natural for λ to cross a wide range in one step."""

    moving_interfaces = True
    """Whether its trials can follow interfaces that move with time."""

    prunable = True
    """Whether it sees every step of a trial, and so can tell how far that has fallen."""

    opaque = False
    """Whether a state is an outside code's own record, whose entries mean nothing to us."""

    classes: Mapping[str, type] = {}
    """Those that its states may hold, if these are packed: see `packing`."""

    _starts: Array | None = None

    lanes = 1
    """How many trials it steps side by side; smaller batches waste the rest."""

    ranks = 1
    """How many cores one trial keeps busy."""

    costly = False
    """Whether a step takes microseconds or more, so that short tasks matter more than few tasks."""

    slow = False
    """Whether a step was seen to take a millisecond or more. It comes from the clock, so no result may depend on it."""

    leg = 0
    """If not 0, a trajectory begins again with a new key after every so many steps: see `tape.Legs`."""

    repeatable = True
    """Whether the same state and key always give the same bits."""

    unrepeatable = "Draw all noise from the seed it is given."
    """The remedy if they do not."""

    without_noise = "Add noise that depends on the seed it is given."
    """The remedy for dynamics that turn out to be deterministic."""

    without_time = (
        "Take it as an argument, as in drift(state, t) or step(state, rng, t): a clock inside the state cannot be "
        "spread over the phases."
    )
    """The remedy for a period that the dynamics would ignore."""

    @property
    def starts(self) -> Array:
        """The start states, of which `start` is the first."""
        return self.start[None] if self._starts is None else self._starts

    @property
    def dear(self) -> bool:
        """Whether steps cost so much more than tasks that none should be wasted."""
        return self.costly

    @property
    def kind(self) -> str:
        return type(self).__name__

    @property
    def state_size(self) -> int:
        """Bytes."""
        return size_of(self.start)

    def _start_from(self, states: Sequence[Array]) -> None:
        for number, state in enumerate(states):
            if (state.shape, state.dtype) != (states[0].shape, states[0].dtype):
                raise InputError(
                    f"starts[{number}] has the shape {state.shape} and type {state.dtype}, and starts[0] has "
                    f"{states[0].shape} and {states[0].dtype}. Give states of one kind."
                )
        self.start, self._starts = states[0], np.stack(states) if len(states) > 1 else None

    def _set_regions(self, regions: "Regions") -> None:
        self.regions = regions if regions.tests else None
        self.uses_time = self.uses_time or any(each.uses_time for each in regions.tests)

    def _set_features(self, features: Any, names: Mapping[str, Any] = {}, size: int = 0) -> None:
        from farm.models.regions import Features

        self._features = None if features is None else Features(features, names, size)
        self.uses_time = self.uses_time or bool(self._features and self._features.uses_time)

    @property
    def has_features(self) -> bool:
        return self._features is not None

    def features(self, states: Array) -> Array:
        """(state, feature). By default they are the state's own numbers."""
        plain = self.plain(states)
        if self._features is None:
            return plain.reshape(len(states), -1).astype(float)
        times = clock_of(states) if self.clocked else np.zeros(len(states))
        rows = [self._features(self._view(state), time) for state, time in zip(plain, times.tolist(), strict=True)]
        if len({len(row) for row in rows}) > 1:
            raise InputError("features must return the same count of numbers for every state.")
        return np.array(rows)

    def shown_order(self, states: Array) -> Array:
        """λ for paths and plots: the user's own, and only for want of that the learned one."""
        if self.has_order or not self.learned:
            return self.order(states)
        return (
            self.learned(self.features(states), clock_of(states) if self.clocked else 0.0)
            if len(states)
            else np.zeros(0)
        )

    def feature_names(self) -> list[str]:
        count = self.features(self.start[None]).shape[1]
        if self._features is None:
            return list(getattr(self, "species", ())) or [f"state[{i}]" for i in range(count)]
        given = self._features.given
        return [f"feature {i}" for i in range(count)] if callable(given) else list(given)

    def with_learned(self, fit: "Fit") -> "Model":
        """A copy whose score comes from this fit. It is not yet prepared."""
        copied = copy.copy(self)
        copied.learned = fit
        return copied

    @property
    def scored(self) -> bool:
        """Whether the score is more than sign·λ."""
        return self.clocked or self.regions is not None or self.learned is not None

    def ready(self, clocked: bool, fit: "Fit | None" = None) -> tuple["Model", list[str]]:
        """The prepared model that runs in this one's place, and what the user should be told about it."""
        model = self.with_clock() if clocked else self
        model = model.with_learned(fit) if fit else model
        return model, model.prepare()

    def by_first_rules(self) -> "Model":
        """A prepared model as it runs in a store that began with those, and so has no legs."""
        if not self.leg:
            return self
        copied = copy.copy(self)
        copied.leg = 0
        return copied

    def with_clock(self) -> "Model":
        """A copy whose states carry the time, from 0."""
        copied = copy.copy(self)
        copied._start_from(list(self._with_clock(self.starts)))
        copied.clocked = True
        return copied

    def _with_clock(self, states: Array) -> Array:
        return in_records(states)

    def plain(self, states: Array) -> Array:
        """States as the user knows them."""
        return without_clock(states) if self.clocked else states

    def _view(self, state: Array) -> Any:
        """A plain state, as the user's functions get it."""
        return state

    def time_step(self) -> float | None:
        """None unless the first few steps all take the same time."""
        from farm import streams  # it loads numba, which `farm status` does without

        frames = self.trace(self.start[None], streams.key(0, streams.Use.CHECK, [0]), np.array([4]), np.zeros(1))
        steps = np.diff(frames.time)
        return float(steps[0]) if steps[0] > 0 and np.allclose(steps, steps[0], 1e-9, 0) else None

    def coarseness(self, states: Array) -> Coarseness | None:
        """Judged at some plain states of the basin, if the model knows its own scheme."""
        return None

    def volume(self, state: Array) -> float | None:
        """Of a plain state, if it is a periodic box."""
        return None

    def direction(self) -> float:
        """1 if λ rises from the start towards the region B, and −1 if it falls. It is taken to rise unless known."""
        return 1.0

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
    def score(self, states: Array, sign: float, rule: Rule) -> Array: ...

    @abstractmethod
    def sample(self, states: Array, keys: Array, times: Array) -> Array:
        """(trajectory, time, …): the state in which each is at these rising times since its start."""

    @abstractmethod
    def walk(self, walkers: Walkers, keys: Array, steps: int, course: Course, expected: int | None) -> Walk:
        """Run each walker for `steps`. Keep the crossings, of which about `expected` will come, unless that is None."""

    @abstractmethod
    def fire(
        self, states: Array, parents: Array, keys: Array, gate: Gate, peaks: bool = False, floors: Array | None = None
    ) -> Trials:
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

    def record_trials(
        self, states: Array, parents: Array, keys: Array, gate: Gate, floors: Array | None = None
    ) -> tuple[Trials, Recording]:
        """`fire`, and a function that gives the state after every step of some of the successful trials."""
        trials = self.fire(states, parents, keys, gate, floors=floors)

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

    def explain(self, state: Array) -> str:
        """The cause and the remedy, when this state has no finite score."""
        plain, time = self.plain(state), float(clock_of(state)) if self.clocked else 0.0
        if self.regions and np.isfinite(order := float(self.order(state[None])[0])):
            return self.regions.overlap(self._view(plain), time, order) or self.why_broken(plain)
        return self.why_broken(plain)

    def why_broken(self, state: Array) -> str:
        """The cause and the remedy, when this state or its order parameter is not finite."""
        return "the state or λ is NaN or infinite. Check λ and the dynamics; a smaller time step often helps"
