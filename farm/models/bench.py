"""What a Stepper's trajectory runs on, and compiling its functions into the serial loops."""

import ctypes
import math
import time
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numba
import numpy as np

from farm import streams
from farm.arrays import Array
from farm.errors import RunError
from farm.models import learned
from farm.models.base import Rule
from farm.models.configurations import float_parts, has_nan
from farm.models.fit import Fit
from farm.models.jit import jitted, numba_reason
from farm.models.loops import Loops, build_loops
from farm.models.regions import Regions, scored
from farm.models.tape import Pause
from farm.native import inline, kernel

if TYPE_CHECKING:
    from farm.models.stepper import Stepper


class Bench(NamedTuple):
    """What a trajectory runs on."""

    state: Array
    rng: np.random.Generator
    words: Array  # the generator's own memory, through which compiled code can seed it
    floats: tuple[Array, ...]  # the parts of the state to watch for NaN
    whole: Array  # the state, with its clock if it has one
    clock: Array
    fit: Array  # the constants of a learned λ, or none
    rows: Array  # for it to work in
    memo: Array  # for the step to work in. The last entry is 0 when a trajectory begins

    @classmethod
    def new(cls, start: Array, memo: int, clocked: bool = False, fit: Fit | None = None) -> "Bench":
        bits = np.random.SFC64(0)
        words = np.ctypeslib.as_array((ctypes.c_uint64 * 5).from_address(bits.ctypes.state_address))
        if (words[:4] != bits.state["state"]["state"]).any():
            raise RunError(f"NumPy {np.__version__} lays out its generators in a new way. Upgrade ffs-farm.")
        whole = start.copy()
        state, clock = (whole["state"][0], whole["time"]) if clocked else (whole, np.zeros(1))
        floats = () if has_nan(start) else float_parts(state)
        constants, rows = (fit.constants, np.zeros(learned.WORK_ROWS + fit.features)) if fit else (np.zeros(0),) * 2
        return cls(state, np.random.Generator(bits), words, floats, whole, clock, constants, rows, np.zeros(memo + 1))

    def remembered(self) -> Array:
        """All that a trajectory remembers besides its state."""
        return np.concatenate([self.words, self.memo.view(np.uint64)])

    def recall(self, words: Array) -> None:
        self.words[:], self.memo[:] = words[: len(self.words)], words[len(self.words) :].view(np.float64)


class BenchEngine:
    """An Engine that takes one compiled step at a time, so that a tape can follow it."""

    def __init__(self, bench: Bench, loops: Loops) -> None:
        self._bench, (self._begin, self._advance, self._score) = bench, loops.operations
        self.fastest = math.inf  # seconds for a step

    def begin(self, state: Array, key: int) -> float:
        return float(self._begin(self._bench, state, np.uint64(key)))

    def advance(self) -> tuple[float, float]:
        began = time.perf_counter()
        found: tuple[float, float] = self._advance(self._bench)
        self.fastest = min(self.fastest, time.perf_counter() - began)
        return found

    def score(self, order: float, sign: float, rule: Rule) -> float:
        return float(self._score(self._bench, order, sign, rule))

    def state(self) -> Array:
        return self._bench.whole

    def pause(self) -> Pause:
        return Pause(self._bench.whole, self._bench.remembered())

    def resume(self, pause: Pause) -> None:
        self._bench.whole[...] = pause.state
        self._bench.recall(pause.words)


@kernel
def seed(words: Array, key: Any) -> None:
    words[0], words[1], words[2], words[3] = streams.seeded(np.uint64(key))
    words[4] = 0  # forgets half a word left over from a 32-bit draw


@inline
def _copy(source: Array, target: Array) -> None:
    flat_source, flat_target = source.reshape(-1), target.reshape(-1)
    for i in range(len(flat_target)):
        flat_target[i] = flat_source[i]


def _nan_test(parts: int) -> Callable[[tuple[Array, ...]], bool]:
    """Compiled for one part after another, since they may differ in type."""
    if not parts:
        return inline(lambda _floats: False)
    earlier, last = _nan_test(parts - 1), parts - 1

    @inline
    def test(floats: tuple[Array, ...]) -> bool:
        found = False
        for value in floats[last].flat:
            found |= value != value
        return found or earlier(floats)

    return test


def _adapted(function: Any, parameters: str, arguments: int) -> Any:
    """A compiled function that takes all these parameters, and passes the first few on."""
    scope = {"function": function}
    exec(f"def adapted({parameters}):\n    return function({','.join(parameters.split(',')[:arguments])})", scope)
    return inline(scope["adapted"])


@inline
def _write_state(state: Array, _t: float, rows: Array, first: int, _stride: int) -> None:
    _copy(state, rows[first : first + state.size])


def _fitted(model: "Stepper", prepared: Callable[[Any], Any]) -> Any:
    """A compiled function from λ and the place to the two that the score is made of."""
    if not model.learned:
        return inline(lambda _on, sign, order, place: (sign * order, place))
    write = model._features.writer(model.plain(model.start), prepared) if model._features else _write_state
    fast_relocated = inline(learned.relocated)

    @inline
    def fitted(on: Bench, _sign: float, order: float, place: float) -> tuple[float, float]:
        on.rows[learned.TIME] = on.clock[0]
        write(on.state, on.clock[0], on.rows, learned.WORK_ROWS, 1)
        learned.on_one(on.fit, on.rows)
        value = on.rows[learned.VALUE]
        return value, fast_relocated(value, order, place, on.fit[0], on.fit[1], on.fit[2], on.fit[3])

    return fitted


def compile_loops(model: "Stepper") -> Loops | str:
    """The compiled loops, or why there are none."""
    prepared = partial(jitted, seen={}, stand_ins=model._stand_ins)
    fast_step = _adapted(prepared(model._step), "state, rng, t, memo", model._step_arguments)
    fast_order = _adapted(prepared(model._order.function), "state, t, order", model._order.arguments)
    where, fast_scored = (model.regions or Regions()).locator(prepared), inline(scored)
    bench, clocked, scoring = (
        Bench.new(model.start, model._memo, model.clocked, model.learned),
        model.clocked,
        model.scored,
    )
    any_nan, fitted = _nan_test(len(bench.floats)), _fitted(model, prepared)

    @inline
    def begin(on: Bench, state: Array, key: Any) -> float:
        before = on.clock[0]
        _copy(state, on.whole)
        if math.isnan(on.clock[0]):
            on.clock[0] = before
        seed(on.words, key)
        on.memo[-1] = 0.0
        return float(np.float64(fast_order(on.state, on.clock[0], 0.0)))

    @inline
    def advance(on: Bench) -> tuple[float, float]:
        passed = np.float64(fast_step(on.state, on.rng, on.clock[0], on.memo))
        if clocked:
            on.clock[0] += passed
        return np.float64(fast_order(on.state, on.clock[0], 0.0)) if 0 <= passed < math.inf else math.nan, passed

    @inline
    def score(on: Bench, value: float, sign: float, rule: Rule) -> float:
        if not scoring:
            return sign * value
        t = on.clock[0]
        value, place = fitted(on, sign, value, where(on.state, t, value))
        return fast_scored(value, place, t, rule.edge, rule.deadline, rule.speed)

    @inline
    def save(on: Bench, states: Array, row: int) -> None:
        _copy(on.whole, states[row])

    @inline
    def spoilt(on: Bench) -> bool:
        return any_nan(on.floats)

    try:
        advance.compile((numba.typeof(bench),))  # type: ignore[attr-defined]
        if scoring:
            score(bench, 0.0, 1.0, Rule())
    except Exception as error:
        return numba_reason(error)
    return build_loops(begin, advance, save, spoilt, score, numba.njit(nogil=True, error_model="numpy"))
