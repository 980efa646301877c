"""Checkpoints inside a task, for models that run one trajectory at a time.

A tape notes every answer that an engine gives. A task is a pure function, so when it is run again it asks the same
questions. It gets the noted answers at no cost, and where they end, the engine goes on from where it was paused. So
trials, trees and walkers need not know that they can be cut, and the bits do not depend on where they were.
"""

import threading
import time
import zlib
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

import numpy as np

from farm import streams
from farm.arrays import Array
from farm.models.base import Rule
from farm.models.configurations import has_nan

_LEGS = 2**62 + 2
"""A child of a key that no step can be."""
_TICK = 0.2  # seconds
_current = threading.local()


class Pause(NamedTuple):
    """All that an engine needs to go on with the same bits."""

    state: Array
    words: Array  # of 64 bits


class Notes(NamedTuple):
    """What an earlier attempt at a task left."""

    length: int  # of `numbers`
    numbers: Iterator[float]
    states: Iterator[Array]
    pause: Pause


class Keeper(Protocol):
    def earlier(self) -> Notes | None: ...

    def keep(self, numbers: Array, states: list[Array]) -> bool:
        """Add to what is noted. Returns whether it is time to save."""

    def save(self, pause: Pause) -> None: ...


class Legs:
    """An Engine around one whose random generator cannot be saved.

    After every `length` steps it begins again from its own state with a new key, whether or not anything is saved. At
    those moments, and at the start, the state and the key are all that there is to remember.
    """

    def __init__(self, engine: Any, length: int, dtype: np.dtype[Any]) -> None:
        self._engine, self._length, self._dtype = engine, length, dtype

    def begin(self, state: Array, key: int) -> float:
        self._start, self._key, self._steps, self._begun = state, key, 0, 0
        return float(self._engine.begin(state, key))

    def _at_turn(self) -> bool:
        return self._length > 0 and self._steps - self._begun == self._length

    def _begin_leg(self, state: Array) -> None:
        later = streams.children(streams.children(self._key, _LEGS), self._steps)
        self._start, self._begun = state, self._steps
        self._engine.begin(state, int(later) if self._steps else self._key)

    def advance(self, *time: float) -> tuple[float, float]:
        if self._at_turn():
            self._begin_leg(np.array(self._engine.state(), self._dtype))
        self._steps += 1
        found: tuple[float, float] = self._engine.advance(*time)
        return found

    def state(self) -> Array:
        return np.asarray(self._engine.state())

    def pause(self) -> Pause | None:
        if not self._at_turn() and self._steps > self._begun:
            return None
        state = np.array(self._engine.state() if self._at_turn() else self._start, self._dtype)
        return Pause(state, np.array([self._key, self._steps], np.uint64))

    def resume(self, pause: Pause) -> None:
        self._key, self._steps = pause.words.tolist()
        self._begin_leg(pause.state)


class Tape:
    """An Engine around others, one after the other."""

    def __init__(self, keeper: Keeper) -> None:
        self._keeper, self._numbers = keeper, array("d")
        self._engine: Any = None
        self._states: list[Array] = []
        self._notes: Notes | None = None
        self._left, self._tick, self._saving = 0, time.monotonic() + _TICK, False

    @property
    def in_use(self) -> bool:
        return self._engine is not None

    def around(self, engine: Any, purpose: str = "") -> "Tape":
        """Notes that were made for another purpose, or of another kind of engine, are not used."""
        if not self.in_use and (notes := self._keeper.earlier()):
            self._notes, self._left = notes, notes.length
        self._engine, self._kind = engine, zlib.crc32(f"{type(engine).__name__} {purpose}".encode())
        return self

    def _noted(self, value: float) -> float:
        self._numbers.append(value)
        return value

    def _next(self) -> float:
        assert self._notes
        self._left -= 1
        if not self._left % 2**16:
            self._hand_in()
        return self._noted(next(self._notes.numbers))

    def begin(self, state: Array, key: int) -> float:
        mark = float((key ^ self._kind) % 2**52)
        if self._notes:
            if self._next() == mark:
                return self._next()
            # This attempt asks for something else than the last did, so the rest of the notes is of no use.
            self._numbers.pop()
            self._notes, self._left = None, 0
        self._numbers.append(mark)
        return self._noted(self._engine.begin(state, key))

    def advance(self) -> tuple[float, float]:
        if self._notes:
            if self._left:
                return self._next(), self._next()
            self._engine.resume(self._notes.pause)
            self._notes = None
        elif self._saving or time.monotonic() > self._tick:
            self._attend()
        found: tuple[float, float] = self._engine.advance()
        self._numbers.extend(found)
        return found

    def _hand_in(self) -> bool:
        numbers, states, self._numbers, self._states = np.array(self._numbers), self._states, array("d"), []
        return self._keeper.keep(numbers, states)

    def _attend(self) -> None:
        self._saving = self._hand_in()
        if self._saving and (pause := self._engine.pause()):
            self._keeper.save(pause)
            self._saving = False
        self._tick = time.monotonic() + _TICK

    def score(self, order: float, sign: float, rule: Rule) -> float:
        return self._next() if self._left else self._noted(self._engine.score(order, sign, rule))

    def spoilt(self) -> bool:
        return bool(self._next() if self._left else self._noted(has_nan(self._engine.state())))

    def state(self) -> Array:
        self._states.append(next(self._notes.states) if self._notes else np.array(self._engine.state()))
        return self._states[-1]


@contextmanager
def taping(keeper: Keeper) -> Iterator[None]:
    """What models do in this thread goes on a tape."""
    _current.tape = Tape(keeper)
    try:
        yield
    finally:
        _current.tape = None


def current_tape() -> Tape | None:
    return getattr(_current, "tape", None)
