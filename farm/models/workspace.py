"""What a Stepper's trajectory runs on, and compiling its functions into the serial loops."""

import ctypes
import math
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, cast

import numba
import numpy as np
from numba.core.errors import NumbaError

from farm.arrays import Array
from farm.configurations.arrays import float_parts, has_nan
from farm.errors import RunError
from farm.kernels import network, streams
from farm.kernels.cache import once_per_key
from farm.kernels.jit import jitted, numba_reason
from farm.kernels.native import inline, kernel
from farm.kernels.score import ScoreParameters
from farm.kernels.serial_loops import Loops, build_loops
from farm.models.base import Model
from farm.models.engine import Pause
from farm.models.fit import Fit
from farm.models.question import NO_EDGES
from farm.models.regions import StateFunction


class Workspace(NamedTuple):
    """The memory that one trajectory of a `Stepper` runs in."""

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
    def new(cls, start: Array, memo: int, clocked: bool = False, fit: Fit | None = None) -> "Workspace":
        bits = np.random.SFC64(0)
        words = np.ctypeslib.as_array((ctypes.c_uint64 * 5).from_address(bits.ctypes.state_address))
        if (words[:4] != bits.state["state"]["state"]).any():
            raise RunError(f"NumPy {np.__version__} lays out its generators in a new way. Upgrade ffs-farm.")
        whole = start.copy()
        state, clock = (whole["state"][0], whole["time"]) if clocked else (whole, np.zeros(1))
        floats = () if has_nan(start) else float_parts(state)
        constants, rows = (fit.constants, np.zeros(fit.work_rows)) if fit else (np.zeros(0),) * 2
        return cls(state, np.random.Generator(bits), words, floats, whole, clock, constants, rows, np.zeros(memo + 1))

    def remembered(self) -> Array:
        """Return all that a trajectory remembers besides its state, as 64-bit words."""
        return np.concatenate([self.words, self.memo.view(np.uint64)])

    def recall(self, words: Array) -> None:
        self.words[:], self.memo[:] = words[: len(self.words)], words[len(self.words) :].view(np.float64)


class WorkspaceEngine:
    """An Engine that takes one compiled step at a time, so that a replay log can follow it."""

    def __init__(self, workspace: Workspace, loops: Loops) -> None:
        self._workspace, (self._begin, self._advance, self._score) = workspace, loops.operations
        self.fastest = math.inf  # seconds for a step

    def begin(self, state: Array, key: int) -> float:
        return float(self._begin(self._workspace, state, np.uint64(key)))

    def advance(self) -> tuple[float, float]:
        began = time.perf_counter()
        found: tuple[float, float] = self._advance(self._workspace)
        self.fastest = min(self.fastest, time.perf_counter() - began)
        return found

    def score(self, order: float, sign: float, scoring: ScoreParameters) -> float:
        return float(self._score(self._workspace, order, sign, scoring))

    def state(self) -> Array:
        return self._workspace.whole

    def pause(self) -> Pause:
        return Pause(self._workspace.whole, self._workspace.remembered())

    def resume(self, pause: Pause) -> None:
        self._workspace.whole[...] = pause.state
        self._workspace.recall(pause.words)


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
    """Compile a test for NaN in a tuple of so many arrays. It takes them one by one, as they may differ in type."""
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
    """Compile a function that takes all these `parameters`, and passes the first few on to `function`."""
    scope = {"function": function}
    exec(f"def adapted({parameters}):\n    return function({','.join(parameters.split(',')[:arguments])})", scope)
    return inline(scope["adapted"])


@inline
def _write_state(state: Array, _t: float, rows: Array, first: int, _stride: int) -> None:
    _copy(state, rows[first : first + state.size])


def _learned_order(model: Model, prepared: Callable[[Any], Any]) -> Any:
    """Compile a function of a workspace that gives the learned λ of its state, and the edges of the fit."""
    features = model.question.features
    if not model.question.fit:
        return inline(lambda _on: (0.0, NO_EDGES))
    write = features.writer(model.plain(model.start), prepared) if features else _write_state

    @inline
    def learned(on: Workspace) -> tuple[float, tuple[float, ...]]:
        on.rows[network.TIME] = on.clock[0]
        write(on.state, on.clock[0], on.rows, network.FEATURES, 1)
        network.on_one(on.fit, on.rows)
        return on.rows[network.VALUE], (on.fit[0], on.fit[1], on.fit[2], on.fit[3])

    return learned


def compile_loops(
    model: Model, step: StateFunction, order: StateFunction, memo: int, stand_ins: dict[int, Any] | None
) -> Loops | str:
    """Compile a Stepper's functions into the serial loops, or return why numba cannot."""
    question, prepared = model.question, partial(jitted, seen={}, stand_ins=stand_ins)
    fast_step = _adapted(prepared(step.function), "state, rng, t, memo", step.arguments)
    fast_order = _adapted(prepared(order.function), "state, t, order", order.arguments)
    where, fast_score = question.regions.locator(prepared), question.score_function(inline)
    clocked, is_scored = question.clocked, question.scored
    workspace = Workspace.new(model.start, memo, clocked, question.fit)
    any_nan, learned_order = _nan_test(len(workspace.floats)), _learned_order(model, prepared)

    @inline
    def begin(on: Workspace, state: Array, key: Any) -> float:
        before = on.clock[0]
        _copy(state, on.whole)
        if math.isnan(on.clock[0]):
            on.clock[0] = before
        seed(on.words, key)
        on.memo[-1] = 0.0
        return float(np.float64(fast_order(on.state, on.clock[0], 0.0)))

    @inline
    def advance(on: Workspace) -> tuple[float, float]:
        passed = np.float64(fast_step(on.state, on.rng, on.clock[0], on.memo))
        if clocked:
            on.clock[0] += passed
        return np.float64(fast_order(on.state, on.clock[0], 0.0)) if 0 <= passed < math.inf else math.nan, passed

    @inline
    def score(on: Workspace, value: float, sign: float, scoring: ScoreParameters) -> float:
        if not is_scored:
            return sign * value
        t, (learned, edges) = on.clock[0], learned_order(on)
        return float(fast_score(value, learned, where(on.state, t, value), t, sign, scoring, edges))

    @inline
    def save(on: Workspace, states: Array, row: int) -> None:
        _copy(on.whole, states[row])

    @inline
    def holds_nan(on: Workspace) -> bool:
        return any_nan(on.floats)

    def pieces(kind: str = repr(numba.typeof(workspace))) -> Any:
        """Name, for the key of the cache, all that the loops are compiled from."""
        return begin, advance, score, holds_nan

    def compiled(_key: str | None) -> Loops | str:
        try:
            advance.compile((numba.typeof(workspace),))  # type: ignore[attr-defined]
            if is_scored:
                score(workspace, 0.0, 1.0, ScoreParameters())
        except Exception as error:
            return numba_reason(error)
        return build_loops(begin, advance, save, holds_nan, score, numba.njit(nogil=True, error_model="numpy"))

    return once_per_key(pieces, compiled)


def compile_features(model: Model, stand_ins: dict[int, Any] | None) -> Callable[[Array, Array, Array], None] | None:
    """Compile `fill(states, times, rows)`, which writes each plain state's features. None if numba cannot."""
    assert model.question.features
    start = model.plain(model.start)
    write = model.question.features.writer(start, partial(jitted, seen={}, stand_ins=stand_ins))

    def fill(states: Array, times: Array, rows: Array) -> None:
        for i in range(len(states)):
            write(states[i], times[i], rows[i], 0, 1)

    def pieces(kind: str = repr(numba.typeof(start))) -> Any:
        return write

    def compiled(_key: str | None) -> Any:
        with suppress(NumbaError):
            kinds = numba.typeof(np.array(start[None])), numba.float64[::1], numba.float64[:, ::1]
            return numba.njit(kinds, nogil=True, error_model="numpy")(fill)
        return None

    return cast(Callable[[Array, Array, Array], None] | None, once_per_key(pieces, compiled))
