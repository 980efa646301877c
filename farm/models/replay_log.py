"""Checkpoints inside a task, for models that run one trajectory at a time.

A replay log notes every answer of an engine. A task is a pure function, so when it is run again it asks the same
questions. It gets the noted answers at no cost, and where they end, the engine goes on from where it was paused. So
trials, trees and walkers need not know that they can be cut, and the bits do not depend on where they were.
"""

import threading
import time
import zlib
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import has_nan
from farm.kernels.score import ScoreParameters
from farm.models.engine import LoggableEngine, Pause

_TICK = 0.2  # seconds between looks at whether it is time to save
_current = threading.local()


class Notes(NamedTuple):
    """What an earlier attempt at a task left."""

    length: int  # of `numbers`
    numbers: Iterator[float]
    states: Iterator[Array]
    pause: Pause


class LogStorage(Protocol):
    def earlier(self) -> Notes | None: ...

    def keep(self, numbers: Array, states: list[Array]) -> bool:
        """Add to what is noted. Returns whether it is time to save."""

    def save(self, pause: Pause) -> None: ...


class ReplayLog:
    """Wraps the engines of one task in turn. It notes their answers, or repeats those of an earlier attempt."""

    def __init__(self, storage: LogStorage) -> None:
        self._storage, self._numbers = storage, array("d")
        self._engine: LoggableEngine
        self._states: list[Array] = []
        self._notes: Notes | None = None
        self._left, self._tick, self._saving = 0, time.monotonic() + _TICK, False

    @property
    def in_use(self) -> bool:
        return hasattr(self, "_engine")

    def around(self, engine: LoggableEngine, purpose: str = "") -> "ReplayLog":
        """Wrap this engine from now on. Notes made for another purpose, or of another kind of engine, are not used."""
        if not self.in_use and (notes := self._storage.earlier()):
            self._notes, self._left = notes, notes.length
        self._engine, self._kind = engine, zlib.crc32(f"{type(engine).__name__} {purpose}".encode())
        return self

    def _noted(self, value: float) -> float:
        self._numbers.append(value)
        return value

    def _repeated(self) -> float:
        """Give the next answer that the earlier attempt noted, and note it again for this one."""
        assert self._notes
        self._left -= 1
        if not self._left % 2**16:
            self._flush()
        return self._noted(next(self._notes.numbers))

    def begin(self, state: Array, key: int) -> float:
        mark = float((key ^ self._kind) % 2**52)
        if self._notes:
            if self._repeated() == mark:
                return self._repeated()
            # This attempt asks for something else than the last did, so the rest of the notes is of no use.
            self._numbers.pop()
            self._notes, self._left = None, 0
        self._numbers.append(mark)
        return self._noted(self._engine.begin(state, key))

    def advance(self) -> tuple[float, float]:
        if self._notes:
            if self._left:
                return self._repeated(), self._repeated()
            self._engine.resume(self._notes.pause)
            self._notes = None
        elif self._saving or time.monotonic() > self._tick:
            self._save_if_due()
        reading = self._engine.advance()
        self._numbers.extend(reading)
        return reading

    def _flush(self) -> bool:
        numbers, states, self._numbers, self._states = np.array(self._numbers), self._states, array("d"), []
        return self._storage.keep(numbers, states)

    def _save_if_due(self) -> None:
        self._saving = self._flush()
        if self._saving and (pause := self._engine.pause()):
            self._storage.save(pause)
            self._saving = False
        self._tick = time.monotonic() + _TICK

    def score(self, order: float, sign: float, scoring: ScoreParameters) -> float:
        return self._repeated() if self._left else self._noted(self._engine.score(order, sign, scoring))

    def has_nan(self) -> bool:
        return bool(self._repeated() if self._left else self._noted(has_nan(self._engine.state())))

    def state(self) -> Array:
        self._states.append(next(self._notes.states) if self._notes else np.array(self._engine.state()))
        return self._states[-1]


@contextmanager
def logging_steps(storage: LogStorage) -> Iterator[None]:
    """Put what models do in this thread into a replay log."""
    _current.log = ReplayLog(storage)
    try:
        yield
    finally:
        _current.log = None


def current_replay_log() -> ReplayLog | None:
    return getattr(_current, "log", None)
