"""The base of models that run on the lanes: a subclass only writes the source of one step."""

import threading
from abc import abstractmethod
from typing import Any

import numba
import numpy as np

from farm.arrays import Array
from farm.errors import InputError, RunError
from farm.models import lanes
from farm.models.base import Course, Crossings, Frames, Gate, Log, Trials, Walkers
from farm.models.fingerprint import digest
from farm.models.jit import compile_failure, jitted
from farm.models.loop_model import LoopModel
from farm.models.maths import STAND_INS
from farm.native import LANES

_compiled: dict[str, Any] = {}
_compiling = threading.Lock()


def cell(row: int) -> str:
    """Source for the current lane's entry in a row."""
    return f"memory[{row} + lane]"


def coordinate(index: int) -> str:
    return cell(lanes.STATE + index * LANES)


def lane_loop(body: list[str]) -> list[str]:
    return [f"for lane in range({LANES}):", *(f"    {line}" for line in body)]


class VectorModel(LoopModel):
    """A state is a vector of doubles, and a step is straight-line code on one lane."""

    lanes = LANES
    _machine: Any = None
    _unpickled = ("_machine",)

    @property
    @abstractmethod
    def _normals(self) -> int:
        """Normal variates per step, or 0 for an exponential and a uniform one."""

    @property
    def _start_argument(self) -> Any:
        """The start, as the user's functions get a state."""
        return tuple(self.start.tolist())

    @abstractmethod
    def _functions(self) -> dict[str, Any]:
        """The user's functions and the constants that the source names, checked at the start state."""

    @abstractmethod
    def _step_source(self) -> list[str]:
        """Statements that step every lane and add to its CLOCK."""

    @abstractmethod
    def _order_source(self) -> list[str]:
        """Statements that set `value` to the current lane's λ."""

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
        names = {name: jitted(value, stand_ins=STAND_INS) for name, value in functions.items()}
        exec("\n    ".join(["def advance(memory):", *body]), names)
        signature = numba.types.int32(numba.types.CPointer(numba.types.float64))
        try:
            return numba.cfunc(signature, error_model="numpy")(names["advance"])
        except Exception as error:
            raise InputError(compile_failure(functions, (numba.typeof(self._start_argument),), error)) from None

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
            self._checked(lanes.measure(self._machine, sign, self._rows(states), orders))
        return orders

    def order(self, states: Array) -> Array:
        return self._signed_order(states, 1.0)

    def _walk(
        self, walkers: Walkers, keys: Array, steps: int, course: Course, out: Crossings, log: Log
    ) -> tuple[int, int, int]:
        found, broken, step = lanes.walk(self._machine, self.start[None], walkers, keys, steps, course, out, log)
        return self._checked(found), broken, step

    def _by_walker(self, crossings: Crossings, walkers: int) -> Crossings:
        ordered = Crossings.empty(self.start, len(crossings.walker))
        lanes.sort_by_walker(crossings, walkers, ordered)
        return ordered

    def _fire(self, states: Array, parents: Array, keys: Array, gate: Gate, out: Trials) -> int:
        orders = self._signed_order(states, gate.sign)
        return self._checked(lanes.fire(self._machine, states, orders, parents, keys, gate, out))

    def _trace(self, states: Array, keys: Array, steps: Array, skip: Array, gate: Gate, out: Frames) -> None:
        self._checked(lanes.trace(self._machine, self.start[None], states, keys, steps, skip, gate, out))
