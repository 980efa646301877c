"""The engine protocol: what runs one trajectory at a time.

Users write an `Engine`. `SerialModel` wraps it, and each wrapper adds some methods:

    Engine ─▶ Reseeding ─▶ Scorer ─▶ ReplayLog ─▶ Recorder ─▶ the loops of `kernels.serial_loops`
              pause,       score     has_nan      (only for keep = "frames")
              resume

An engine that lives in a process of its own is a `hosting.server.HostedEngine` there.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from farm.arrays import Array
from farm.kernels import streams
from farm.kernels.score import ScoreParameters

_SEGMENTS = 2**62 + 2
"""The child of a trial's key from which its later segments get theirs. No step has so large a number."""


class Engine(Protocol):
    """The three methods that a simulation of your own needs, so that `farm.EngineModel` can make a model of it.

    An engine runs one trajectory at a time. Your class need not inherit from this one. A state is a NumPy array of one
    shape and dtype, and must hold all that the dynamics remember.

    Example:
        >>> class Walk:
        ...     def begin(self, state, key):
        ...         self.x, self.rng = float(state[0]), np.random.default_rng(key)
        ...         return self.x
        ...
        ...     def advance(self):
        ...         self.x = 0.8 * self.x + self.rng.normal()
        ...         return self.x, 1.0
        ...
        ...     def state(self):
        ...         return np.array([self.x])
        >>> runs = farm.simulate(farm.EngineModel(Walk, start=[0.0]), time=100, seed=1)
        >>> runs.order.shape
        (1, 101)
    """

    def begin(self, state: Array, key: int) -> float:
        """Start a trajectory.

        Args:
            state: The state to start from. Take on the whole of it, and do not change the array.
            key: A whole number from which to seed all the noise until the next call of `begin`.

        Returns:
            The order parameter λ of that state.
        """

    def advance(self) -> tuple[float, float]:
        """Take one step. Return λ, and the time that passed."""

    def state(self) -> Array:
        """The present state, which the caller copies. Reading it must not change what follows."""


class Pause(NamedTuple):
    """All that an engine needs to go on with the same bits."""

    state: Array
    words: Array  # of 64 bits


class TimedEngine(Protocol):
    """An `Engine` whose `advance` is also given the model's time, if the model has `_timed_steps`."""

    def begin(self, state: Array, key: int) -> float: ...

    def advance(self, *time: float) -> tuple[float, float]: ...

    def state(self) -> Array: ...


class PausableEngine(TimedEngine, Protocol):
    """An engine that can be stopped inside a trajectory, and go on in another process with the same bits."""

    def pause(self) -> Pause | None:
        """Return what `resume` needs, or None if the engine cannot be paused at this step."""

    def resume(self, pause: Pause) -> None: ...


class ScoringEngine(Engine, Protocol):
    """What the loops step. Its `score` is called only if the model's question is `scored`."""

    def score(self, order: float, sign: float, scoring: ScoreParameters) -> float:
        """Compute the score of the present state, whose λ is `order`."""


class LoggableEngine(ScoringEngine, Protocol):
    """What a `ReplayLog` wraps: an engine that can both score and pause."""

    def pause(self) -> Pause | None: ...

    def resume(self, pause: Pause) -> None: ...


class Reseeding:
    """Makes a `PausableEngine` of one whose random generator cannot be saved.

    After every `length` steps it begins again from its own state with a new key, whether or not anything is saved. At
    those moments, and at the start, the state and the key are all that there is to remember.
    """

    def __init__(self, engine: TimedEngine, length: int, dtype: np.dtype[Any]) -> None:
        self._engine, self._length, self._dtype = engine, length, dtype

    def begin(self, state: Array, key: int) -> float:
        self._start, self._key, self._steps, self._begun = state, key, 0, 0
        return float(self._engine.begin(state, key))

    def _segment_is_over(self) -> bool:
        return self._length > 0 and self._steps - self._begun == self._length

    def _begin_segment(self, state: Array) -> None:
        later = streams.children(streams.children(self._key, _SEGMENTS), self._steps)
        self._start, self._begun = state, self._steps
        self._engine.begin(state, int(later) if self._steps else self._key)

    def advance(self, *time: float) -> tuple[float, float]:
        if self._segment_is_over():
            self._begin_segment(np.array(self._engine.state(), self._dtype))
        self._steps += 1
        return self._engine.advance(*time)

    def state(self) -> Array:
        return np.asarray(self._engine.state())

    def pause(self) -> Pause | None:
        if not self._segment_is_over() and self._steps > self._begun:
            return None
        state = np.array(self._engine.state() if self._segment_is_over() else self._start, self._dtype)
        return Pause(state, np.array([self._key, self._steps], np.uint64))

    def resume(self, pause: Pause) -> None:
        self._key, self._steps = pause.words.tolist()
        self._begin_segment(pause.state)
