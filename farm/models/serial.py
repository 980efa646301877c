"""The base of models that run one trajectory at a time, on an engine that each worker thread keeps alive."""

import functools
import threading
from abc import abstractmethod
from typing import Any, Protocol

import numpy as np

from farm.arrays import Array
from farm.models.base import (
    SUCCESS,
    BrokenWalker,
    Course,
    Crossings,
    Frames,
    Gate,
    Log,
    Recording,
    Trials,
    Walk,
    Walkers,
)
from farm.models.configurations import float_parts, has_nan
from farm.models.loop_model import LoopModel
from farm.models.loops import Loops, build_loops
from farm.models.noise import check_noise


class Engine(Protocol):
    """What runs one trajectory at a time. `farm.EngineModel` makes a model of any class with these three methods.

    A state is a NumPy array of one shape and dtype, and must hold all that the dynamics remember.
    """

    def begin(self, state: Array, key: int) -> float:
        """Take on the whole of this state, draw all later noise from this key, and return λ. Do not change `state`."""

    def advance(self) -> tuple[float, float]:
        """Take one step. Return λ, and the time that passed."""

    def state(self) -> Array:
        """The present state, which the caller copies. Reading it must not change what follows."""


def _save(engine: Engine, states: Array, row: int) -> None:
    states[row] = engine.state()


def _plain_loops(watching: bool) -> Loops:
    return build_loops(
        lambda engine, state, key: engine.begin(state, int(key)),
        lambda engine: engine.advance(),
        _save,
        lambda engine: watching and has_nan(engine.state()),
        lambda loop: loop,
    )


_PLAIN = {watching: _plain_loops(watching) for watching in (False, True)}


class SerialModel(LoopModel):
    """A subclass sets `start`, and writes `describe` and `_new_engine`."""

    costly = True
    _compiled: Loops | None = None
    _engines: threading.local
    _probed = False
    _unpickled = ("_compiled", "_plain", "_engines")

    @abstractmethod
    def _new_engine(self) -> Any:
        """An Engine. It is called once in each thread that needs one."""

    @property
    def _engine(self) -> Any:
        # Freeing a threading.local can deadlock Python 3.11 under Dask's profiler, so none is made in vain.
        engines = vars(self).get("_engines") or vars(self).setdefault("_engines", threading.local())
        if not hasattr(engines, "engine"):
            engines.engine = self._new_engine()
        return engines.engine

    @functools.cached_property
    def _plain(self) -> Loops:
        """If the start holds a NaN, that is taken for a marker of the model's own."""
        return _PLAIN[bool(float_parts(self.start)) and not has_nan(self.start)]

    @property
    def _loops(self) -> Loops:
        return self._compiled or self._plain

    def prepare(self) -> list[str]:
        if not self._probed:
            check_noise(self)
            self._probed = True
        return [] if self.repeatable else [self.unrepeatable_warning]

    def order(self, states: Array) -> Array:
        orders = np.empty(len(states))
        self._loops.measure(self._engine, self._rows(states), np.uint64(1), orders)
        return orders

    def _walk(
        self, walkers: Walkers, keys: Array, steps: int, course: Course, out: Crossings, log: Log
    ) -> tuple[int, int, int]:
        found: tuple[int, int, int] = self._loops.walk(self._engine, self.start, walkers, keys, steps, course, out, log)
        return found

    def _fire(self, states: Array, parents: Array, keys: Array, gate: Gate, out: Trials) -> int:
        return int(self._loops.fire(self._engine, states, parents, keys, gate, out))

    def _plain_engine(self) -> Any:
        """An Engine with Python methods, even if the loops are compiled."""
        return self._engine

    def record_walk(self, walkers: Walkers, keys: Array, steps: int, course: Course, keep: bool) -> tuple[Walk, Frames]:
        if len(keys) != 1:
            raise ValueError("a recorder follows one walker")
        recorder, moved = Recorder(self._plain_engine()), Walkers(*map(np.array, walkers))
        crossings, log = Crossings.empty(self.start, steps * keep), Log.empty(1, len(course.levels))
        found, broken, step = self._plain.walk(recorder, self.start, moved, keys, steps, course, crossings, log)
        if broken >= 0:
            raise BrokenWalker(broken, step, moved.state[broken])
        return Walk(moved, Crossings(*(part[:found] for part in crossings)), log), recorder.recording(self.start)

    def record_trials(self, states: Array, parents: Array, keys: Array, gate: Gate) -> tuple[Trials, Recording]:
        trials, recordings, engine = Trials.empty(self.start, len(keys), False), {}, self._plain_engine()
        trials.outcome[:] = 0
        for i in range(len(keys)):
            recorder, one = Recorder(engine), slice(i, i + 1)
            out = Trials(*(part[one] for part in trials))
            if self._plain.fire(recorder, states, parents[one], keys[one], gate, out) >= 0:
                break
            if trials.outcome[i] == SUCCESS:
                recordings[i] = recorder.recording(self.start)

        def recording(chosen: Array) -> Frames:
            parts = zip(Frames.empty(self.start, 0), *(recordings[i] for i in chosen), strict=True)
            return Frames(*map(np.concatenate, parts))

        return trials, recording

    def _trace(self, states: Array, keys: Array, steps: Array, skip: Array, gate: Gate, out: Frames) -> None:
        self._loops.trace(self._engine, self.start, states, keys, steps, skip, gate, out)


class Recorder:
    """An Engine around another, which keeps every frame of one trial or one walker, restarts included."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._states: list[Array] = []
        self._times: list[float] = []

    def begin(self, state: Array, key: int) -> float:
        if self._states:
            self._states[-1] = np.array(state)
        return self._engine.begin(state, key)

    def advance(self) -> tuple[float, float]:
        order, passed = self._engine.advance()
        self._states.append(np.array(self._engine.state()))
        self._times.append(passed)
        return order, passed

    def state(self) -> Array:
        return self._engine.state()

    def recording(self, like: Array) -> Frames:
        return Frames(np.array(self._states, like.dtype).reshape(-1, *like.shape), np.cumsum(self._times, dtype=float))
