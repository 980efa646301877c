"""The base of models that run one trajectory at a time, on an engine that each worker thread keeps alive."""

import functools
import threading
import time
from abc import abstractmethod
from typing import Any, Protocol

import numpy as np

from farm import streams
from farm.arrays import Array
from farm.errors import InputError
from farm.models.base import (
    SUCCESS,
    BrokenWalker,
    Course,
    Crossings,
    Film,
    Frames,
    Gate,
    Log,
    Trials,
    Walk,
    Walkers,
)
from farm.models.driven import DrivenModel
from farm.models.filming import Camera
from farm.models.loops import Loops, build_loops
from farm.models.states import float_parts, has_nan, state_bytes

_PROBE_SECONDS = 3.0
_PROBE_BYTES = 2**22


class Engine(Protocol):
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


class SerialModel(DrivenModel):
    """A subclass sets `start`, and writes `describe` and `_new_engine`."""

    costly = True
    _compiled: Loops | None = None
    _engines: threading.local
    _probed = False
    _unpickled = ("_compiled", "_plain", "_engines")

    without_noise = "Add noise that depends on the seed it is given."
    """The remedy for dynamics that turn out to be deterministic."""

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
            self._probe()
            self._probed = True
        return [] if self.repeatable else [self.unrepeatable_warning]

    def _probe(self) -> None:
        """Refuse dynamics without noise, and find out whether one key always gives the same bits."""
        keys, deadline, differed = streams.key(0, streams.Use.CHECK, [0, 1, 0]), 0.0, False
        for steps in (2 * 4**power for power in range(10)):
            # Whole stretches, since on a lattice two that differ may well end alike.
            lengths, skip = np.full(3, steps), np.full(3, max(0, steps - _PROBE_BYTES // self.start.nbytes))
            frames = self.trace(np.repeat(self.start[None], 3, axis=0), keys, lengths, skip)
            first, other, again = (part.tobytes() for part in np.split(state_bytes(frames.state), 3))
            if first != again:
                self.repeatable = False
            differed = differed or first != other
            if differed and steps >= (2 if self.costly else 128):
                return
            # Discrete dynamics may sit still for a while. The clock starts late, since the first round compiles.
            deadline = deadline or time.monotonic() + _PROBE_SECONDS
            if steps >= 128 and time.monotonic() > deadline:
                break
        raise InputError(
            f"The dynamics have no noise: two seeds gave the same states for {steps:,} steps, so all trials from a "
            f"point would be the same. {self.without_noise}"
        )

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

    def film_walk(self, walkers: Walkers, keys: Array, steps: int, course: Course, keep: bool) -> tuple[Walk, Frames]:
        if len(keys) != 1:
            raise ValueError("a camera follows one walker")
        camera, moved = Camera(self._plain_engine()), Walkers(*map(np.array, walkers))
        crossings, log = Crossings.empty(self.start, steps * keep), Log.empty(1, len(course.levels))
        found, broken, step = self._plain.walk(camera, self.start, moved, keys, steps, course, crossings, log)
        if broken >= 0:
            raise BrokenWalker(broken, step, moved.state[broken])
        return Walk(moved, Crossings(*(part[:found] for part in crossings)), log), camera.film(self.start)

    def film_trials(self, states: Array, parents: Array, keys: Array, gate: Gate) -> tuple[Trials, Film]:
        trials, films, engine = Trials.empty(self.start, len(keys), False), {}, self._plain_engine()
        trials.outcome[:] = 0
        for i in range(len(keys)):
            camera, one = Camera(engine), slice(i, i + 1)
            out = Trials(*(part[one] for part in trials))
            if self._plain.fire(camera, states, parents[one], keys[one], gate, out) >= 0:
                break
            if trials.outcome[i] == SUCCESS:
                films[i] = camera.film(self.start)

        def film(chosen: Array) -> Frames:
            parts = zip(Frames.empty(self.start, 0), *(films[i] for i in chosen), strict=True)
            return Frames(*map(np.concatenate, parts))

        return trials, film

    def _trace(self, states: Array, keys: Array, steps: Array, skip: Array, gate: Gate, out: Frames) -> None:
        self._loops.trace(self._engine, self.start, states, keys, steps, skip, gate, out)
