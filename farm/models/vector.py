"""The base of models that run on the lanes: a subclass only writes the source of one step."""

import threading
from abc import abstractmethod
from typing import Any

import numba
import numpy as np

from farm.errors import InputError, RunError
from farm.models import lanes
from farm.models.base import BROKEN, BrokenWalker, Course, Crossings, Frames, Gate, Log, Model, Trials, Walk, Walkers
from farm.models.fingerprint import digest
from farm.models.jit import compile_failure, jitted
from farm.native import LANES, Array

_compiled: dict[str, Any] = {}
_compiling = threading.Lock()


def cell(row: int) -> str:
    """Source for the current lane's entry in a row."""
    return f"memory[{row} + lane]"


def coordinate(index: int) -> str:
    return cell(lanes.STATE + index * LANES)


def lane_loop(body: list[str]) -> list[str]:
    return [f"for lane in range({LANES}):", *(f"    {line}" for line in body)]


class VectorModel(Model):
    """A state is a vector of doubles, and a step is straight-line code on one lane."""

    lanes = LANES
    _machine: Any = None

    @property
    @abstractmethod
    def _normals(self) -> int:
        """Normal variates per step, or 0 for an exponential and a uniform one."""

    @abstractmethod
    def _functions(self) -> dict[str, Any]:
        """The user's functions and the constants that the source names, checked at the start state."""

    @abstractmethod
    def _step_source(self) -> list[str]:
        """Statements that step every lane and add to its CLOCK."""

    @abstractmethod
    def _order_source(self) -> list[str]:
        """Statements that set `value` to the current lane's λ."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_machine"}

    def prepare(self) -> list[str]:
        # Keyed by content, since numba freezes the globals that a function reads when it compiles it.
        name = digest(self)
        with _compiling:
            if name not in _compiled:
                _compiled[name] = self._compile()
        self._machine = lanes.Machine(_compiled[name].address, len(self.start), self._normals)
        return []

    def _compile(self) -> Any:
        # value − value turns an infinity into NaN, which every stopping test catches.
        order = [*self._order_source(), f"{cell(lanes.ORDER)} = sign * value + (value - value)"]
        body = [
            f"sign = memory[{lanes.SIGN}]",
            f"if memory[{lanes.MOVE}] != 0.0:",
            *(f"    {line}" for line in self._step_source()),
            *lane_loop(order),
            "return 1",
        ]
        functions = self._functions()
        names = {name: jitted(value) for name, value in functions.items()}
        exec("\n    ".join(["def advance(memory):", *body]), names)
        signature = numba.types.int32(numba.types.CPointer(numba.types.float64))
        try:
            return numba.cfunc(signature, error_model="numpy")(names["advance"])
        except Exception as error:
            state = numba.types.UniTuple(numba.types.float64, len(self.start))
            raise InputError(compile_failure(functions, (state,), error)) from None

    def _checked(self, status: int) -> int:
        if status == lanes.RAISED:
            raise RunError(
                "One of the model's functions raised the exception shown above. Make it return a value for every "
                "state, beyond B too: idle lanes of the vectorised kernel keep moving."
            )
        return status

    def _signed_order(self, states: Array, sign: float) -> Array:
        orders = np.empty(len(states))
        if len(states):
            self._checked(lanes.measure(self._machine, sign, _rows(states), orders))
        return orders

    def order(self, states: Array) -> Array:
        return self._signed_order(states, 1.0)

    def walk(self, walkers: Walkers, keys: Array, steps: int, course: Course, expected: int | None) -> Walk:
        room = 0 if expected is None else 2 * expected + 1000
        while True:
            moved = Walkers(*(np.array(part, order="C") for part in walkers))
            crossings, log = Crossings.empty(self.start, room), Log.empty(len(keys), len(course.levels))
            found, broken, step = lanes.walk(
                self._machine, _rows(self.start[None]), moved, keys, steps, course, crossings, log
            )
            if broken >= 0:
                raise BrokenWalker(broken, step, moved.state[broken])
            if self._checked(found) <= room or expected is None:
                break
            room = found
        # NumPy sorts 16-bit integers by radix, in linear time.
        walker = crossings.walker[: min(found, room)].astype(np.uint16 if len(keys) < 2**16 else np.int64)
        by_walker = np.argsort(walker, kind="stable")
        return Walk(moved, Crossings(*(part.take(by_walker, axis=0) for part in crossings)), log)

    def fire(self, states: Array, parents: Array, keys: Array, gate: Gate, peaks: bool = False) -> Trials:
        trials = Trials.empty(self.start, len(keys), peaks)
        if len(keys):
            orders = self._signed_order(states, gate.sign)
            broken = self._checked(lanes.fire(self._machine, _rows(states), orders, parents, keys, gate, trials))
            if broken >= 0:
                trials.outcome[:] = 0
                trials.outcome[broken] = BROKEN
        return trials

    def trace(self, states: Array, keys: Array, steps: Array, skip: Array, course: Course | None = None) -> Frames:
        steps, skip = steps.astype(np.int64), skip.astype(np.int64)
        frames = Frames.empty(self.start, int((steps - skip + 1).sum()))
        gate = Gate(course.sign, course.basin, float(course.levels[-1])) if course else Gate(1.0, -np.inf, np.inf)
        start = _rows(self.start[None])
        self._checked(lanes.trace(self._machine, start, _rows(states), keys, steps, skip, gate, frames))
        return frames


def _rows(states: Array) -> Array:
    """States in the one layout for which the loops are compiled."""
    return np.require(states, np.float64, ["C", "W"])
