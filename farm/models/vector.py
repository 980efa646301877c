"""The base of models that run on the lanes: a subclass only writes the source of one step."""

import copy
import threading
from abc import abstractmethod
from functools import partial
from typing import Any

import numba
import numpy as np

from farm import streams
from farm.arrays import Array
from farm.errors import RunError
from farm.models import lanes, learned
from farm.models.base import FAR, Course, Crossings, Frames, Gate, Log, Model, Rule, Trials, Walkers
from farm.models.fingerprint import digest
from farm.models.jit import compile_failure, jitted
from farm.models.kernel_cache import Kernel, kernel_of
from farm.models.loop_model import LoopModel
from farm.models.maths import FIRST_STAND_INS, STAND_INS
from farm.models.regions import Regions, scored
from farm.native import LANES, inline

_compiled: dict[str, Kernel] = {}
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
    _first_rules = False
    _unpickled: tuple[str, ...] = ("_machine",)

    @property
    @abstractmethod
    def _normals(self) -> int:
        """Normal variates per step, or 0 for an exponential and a uniform one."""

    @property
    def _size(self) -> int:
        """The coordinates, without the clock."""
        return len(self.start) - self.clocked

    def _with_clock(self, states: Array) -> Array:
        return np.column_stack([states, np.zeros(len(states))])

    def _view(self, state: Array) -> Any:
        return tuple(state.tolist())

    @property
    def _start_argument(self) -> Any:
        return self._view(self.plain(self.start))

    @abstractmethod
    def _state_source(self) -> list[str]:
        """Statements that set `state` to the current lane's, as the user's functions get it."""

    def _time_source(self) -> str:
        return f"t = {coordinate(self._size) if self.clocked else 0.0}"

    def _tick_source(self, passed: str) -> list[str]:
        return [f"{clock} += {passed}" for clock in (cell(lanes.CLOCK), *[coordinate(self._size)] * self.clocked)]

    @abstractmethod
    def _functions(self) -> dict[str, Any]:
        """The user's functions and the constants that the source names, checked at the start state."""

    @abstractmethod
    def _step_source(self) -> list[str]:
        """Statements that step every lane, and end its step with `_tick_source`."""

    @abstractmethod
    def _order_source(self) -> list[str]:
        """Statements that set `value` to the current lane's λ."""

    def _own_memory(self) -> tuple[int, Array]:
        """The rows that a step needs for itself, and the constants that it reads from the memory."""
        return 0, np.zeros(0)

    def _own_places(self) -> tuple[int, int]:
        """Where those two begin. What a learned λ needs lies between them."""
        rows = lanes.after_noise(len(self.start), self._normals)
        between = self._learned_rows * LANES + len(self.learned.constants) if self.learned else 0
        return rows, rows + self._own_memory()[0] * LANES + between

    def _kernel_name(self) -> str:
        """By content, since numba freezes the globals that a function reads when it compiles it."""
        return digest(self)

    @property
    def _stand_ins(self) -> dict[int, Any]:
        return FIRST_STAND_INS if self._first_rules else STAND_INS

    def by_first_rules(self) -> Model:
        """Those left logarithms, powers and tanh to the C library, whose last digits differ."""
        copied = copy.copy(self)
        copied._first_rules = True
        copied.prepare()
        return copied

    def prepare(self) -> list[str]:
        name = f"{self._kernel_name()} {self._first_rules}"
        with _compiling:
            if name not in _compiled:
                _compiled[name] = self._compile()
        spare, constants = self._own_memory()
        if self.learned:
            spare, constants = spare + self._learned_rows, np.concatenate([self.learned.constants, constants])
        self._machine = lanes.Machine(_compiled[name].address, len(self.start), self._normals, spare, constants)
        return []

    def _compile(self) -> Kernel:
        # value − value turns an infinity into NaN, which every stopping test catches.
        signed, functions = "sign * value + (value - value)", self._functions()
        names = {name: jitted(value, stand_ins=self._stand_ins) for name, value in functions.items()}
        order = [self._time_source(), "order = 0.0", *self._order_source()]
        if self.scored:
            regions = self.regions or Regions()
            regions.try_on(self._start_argument)
            functions |= {each.role: each.given for each in regions.tests}
            names |= {"where": regions.locator(partial(jitted, stand_ins=self._stand_ins)), "scored": inline(scored)}
            order += [*self._state_source(), f"{cell(lanes.SCRATCH)} = signed = {signed}"]
            signed = "scored(signed, where(state, t, value), t, edge, deadline, speed)"
        scoring = lane_loop([*order, f"{cell(lanes.ORDER)} = {signed}"])
        if self.learned:
            scoring = self._learned_source(order, names)
            functions |= {"features": self._features.given} if self._features else {}
        body = [
            f"sign, edge = memory[{lanes.SIGN}], memory[{lanes.EDGE}]",
            f"deadline, speed = memory[{lanes.DEADLINE}], memory[{lanes.SPEED}]",
            f"if memory[{lanes.MOVE}] != 0.0:",
            *(f"    {line}" for line in self._step_source()),
            *scoring,
            "return 1",
        ]
        exec("\n    ".join(["def advance(memory):", *body]), names)
        try:
            return kernel_of(names["advance"])
        except Exception as error:
            raise compile_failure(functions, (numba.typeof(self._start_argument),), error) from None

    @property
    def has_features(self) -> bool:
        return True

    @property
    def _learned_rows(self) -> int:
        return learned.WORK_ROWS + (self.learned.features if self.learned else 0)

    def _learned_source(self, order: list[str], names: dict[str, Any]) -> list[str]:
        """In place of the usual score. `order` sets `value`, `state` and `t`. Adds what it needs to `names`."""
        assert self.learned
        work = self._own_places()[0] + self._own_memory()[0] * LANES
        fit, features = work + self._learned_rows * LANES, work + learned.WORK_ROWS * LANES
        names |= {"carray": numba.carray, "network": learned.on_lanes, "relocated": inline(learned.relocated)}
        reading = [f"{cell(features + i * LANES)} = {coordinate(i)}" for i in range(self._size)]
        if self._features:
            names["write"] = self._features.writer(self._start_argument, partial(jitted, stand_ins=self._stand_ins))
            reading = [f"write(state, t, memory, {features} + lane, {LANES})"]
        place, given = cell(lanes.SCRATCH + LANES), cell(lanes.SCRATCH + 2 * LANES)
        noting = [f"{given}, {place} = value, where(state, t, value)", f"{cell(work + learned.TIME * LANES)} = t"]
        scoring = [
            self._time_source(),
            f"value = {cell(work + learned.VALUE * LANES)}",
            f"place = relocated(value, {given}, {place}, way, a_edge, b_edge, cut)",
            f"{cell(lanes.ORDER)} = scored(value, place, t, edge, deadline, speed)",
        ]
        return [
            *lane_loop([*order, *noting, *reading]),
            f"whole = carray(memory, {fit + len(self.learned.constants)})",
            f"network(whole[{fit}:], whole[{work}:{fit}])",
            f"way, a_edge, b_edge, cut = {', '.join(f'memory[{fit + i}]' for i in range(4))}",
            *lane_loop(scoring),
        ]

    def _checked(self, status: int) -> int:
        if status == lanes.RAISED:
            raise RunError(
                "One of the model's functions raised the exception shown above. Make it return a value for every "
                "state, beyond B too: idle lanes of the vectorised kernel keep moving."
            )
        return status

    def _measure(self, states: Array, sign: float, rule: Rule, row: int) -> Array:
        found = np.empty(len(states))
        if len(states):
            self._checked(lanes.measure(self._machine, sign, rule, row, self._rows(states), found))
        return found

    def order(self, states: Array) -> Array:
        return self._measure(states, 1.0, Rule(), lanes.SCRATCH if self.scored else lanes.ORDER)

    def score(self, states: Array, sign: float, rule: Rule) -> Array:
        return self._measure(states, sign, rule, lanes.ORDER)

    def _scattered(self, normal: Array, scale: float) -> Array:
        """Plain states around the start, from normal variates."""
        return np.asarray(self.plain(self.start) + scale * normal)

    def direction(self) -> float:
        """Try states ever further from the start, until some are in B."""
        from scipy.special import ndtri

        keys = streams.key(
            0, streams.Use.CHECK, np.arange(max(64, 2**16 // self._size))[:, None], np.arange(self._size)
        )
        normal, start = ndtri(((keys >> np.uint64(11)) + 0.5) / 2.0**53), self.order(self.start[None])[0]
        for power in range(-20, 40):
            states = self._scattered(normal, 2.0**power)
            states = self._with_clock(states) if self.clocked else states
            if (arrived := self.score(states, 1.0, Rule()) >= FAR).sum() >= 8:
                return -1.0 if np.median(self.order(states[arrived])) < start else 1.0
        return 1.0

    def _sample(self, states: Array, keys: Array, times: Array, out: Array) -> None:
        if (broken := self._checked(lanes.sample(self._machine, states, keys, times, out))) >= 0:
            raise RunError(f"The dynamics broke: {self.explain(out[broken, 0])}.")

    def _walk(
        self, walkers: Walkers, keys: Array, steps: int, course: Course, out: Crossings, log: Log
    ) -> tuple[int, int, int]:
        found, broken, step = lanes.walk(
            self._machine, self._restarts(course.rule), walkers, keys, steps, course, out, log
        )
        return self._checked(found), broken, step

    def _by_walker(self, crossings: Crossings, walkers: int) -> Crossings:
        ordered = Crossings.empty(self.start, len(crossings.walker))
        lanes.sort_by_walker(crossings, walkers, ordered)
        return ordered

    def _fire(self, states: Array, parents: Array, keys: Array, gate: Gate, out: Trials) -> int:
        orders = self.score(states, gate.sign, gate.rule)
        return self._checked(lanes.fire(self._machine, states, orders, parents, keys, gate, out))

    def _trace(self, states: Array, keys: Array, steps: Array, skip: Array, gate: Gate, out: Frames) -> None:
        self._checked(lanes.trace(self._machine, self._restarts(gate.rule), states, keys, steps, skip, gate, out))
