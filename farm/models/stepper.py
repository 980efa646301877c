"""Any array state and step function: compiled where numba can, and otherwise plain Python."""

import ctypes
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.core.errors import NumbaError

from farm import streams
from farm.arrays import Array
from farm.errors import FarmError, InputError, RunError
from farm.models import learned
from farm.models.base import SUCCESS, Course, Crossings, Frames, Gate, Log, Rule, Trials, Walkers
from farm.models.clock import takes_time
from farm.models.configurations import float_parts, has_nan, indexable, one_or_many, start_array, state_bytes
from farm.models.fingerprint import digest, fingerprint
from farm.models.fit import Fit
from farm.models.jit import jitted, numba_reason, place_of, raised_in
from farm.models.loops import Loops, build_loops
from farm.models.regions import Given, GivenFeatures, Products, Regions, StateFunction, scored
from farm.models.serial import SerialModel
from farm.native import inline, kernel

Step = Callable[..., float]

_GENERATORS = {"Generator", "RandomState", "Random", "MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64"}
_REFIRED = 128
"""One trial in so many is fired twice."""
_compiled: dict[str, Loops | str] = {}
_compiling = threading.Lock()


class _Bench(NamedTuple):
    """What a trajectory runs on."""

    state: Array
    rng: np.random.Generator
    words: Array  # the generator's own memory, through which compiled code can seed it
    floats: tuple[Array, ...]  # the parts of the state to watch for NaN
    whole: Array  # the state, with its clock if it has one
    clock: Array
    fit: Array  # the constants of a learned λ, or none
    rows: Array  # for it to work in

    @classmethod
    def new(cls, start: Array, clocked: bool = False, fit: Fit | None = None) -> "_Bench":
        bits = np.random.SFC64(0)
        words = np.ctypeslib.as_array((ctypes.c_uint64 * 5).from_address(bits.ctypes.state_address))
        if (words[:4] != bits.state["state"]["state"]).any():
            raise RunError(f"NumPy {np.__version__} lays out its generators in a new way. Upgrade ffs-farm.")
        whole = start.copy()
        state, clock = (whole["state"][0], whole["time"]) if clocked else (whole, np.zeros(1))
        floats = () if has_nan(start) else float_parts(state)
        constants, rows = (fit.constants, np.zeros(learned.WORK_ROWS + fit.features)) if fit else (np.zeros(0),) * 2
        return cls(state, np.random.Generator(bits), words, floats, whole, clock, constants, rows)


@kernel
def _seed(words: Array, key: Any) -> None:
    words[0], words[1], words[2], words[3] = streams.seeded(np.uint64(key))
    words[4] = 0  # forgets half a word left over from a 32-bit draw


class _PlainEngine:
    def __init__(self, step: Step, order: Callable[[Array], Any], start: Array) -> None:
        self._step, self._order, self._bench = step, order, _Bench.new(start)

    def begin(self, state: Array, key: int) -> float:
        self._bench.state[...] = state
        _seed(self._bench.words, np.uint64(key))
        return float(self._order(self._bench.state))

    def advance(self, *time: float) -> tuple[float, float]:
        passed = float(self._step(self._bench.state, self._bench.rng, *time))
        return float(self._order(self._bench.state)) if 0 <= passed < math.inf else math.nan, passed

    def state(self) -> Array:
        return self._bench.state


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


def _no_order(state: Array) -> float:
    return 0.0


def _adapted(function: Any, parameters: str, arguments: int) -> Any:
    """A compiled function that takes all these parameters, and passes the first few on."""
    scope = {"function": function}
    exec(f"def adapted({parameters}):\n    return function({','.join(parameters.split(',')[:arguments])})", scope)
    return inline(scope["adapted"])


def _fitted(model: SerialModel, prepared: Callable[[Any], Any]) -> Any:
    """A compiled function from λ and the place to the two that the score is made of."""
    if not (model.learned and model._features):
        return inline(lambda _on, sign, order, place: (sign * order, place))
    write, fast_relocated = model._features.writer(model.plain(model.start), prepared), inline(learned.relocated)

    @inline
    def fitted(on: _Bench, _sign: float, order: float, place: float) -> tuple[float, float]:
        on.rows[learned.TIME] = on.clock[0]
        write(on.state, on.clock[0], on.rows, learned.WORK_ROWS, 1)
        learned.on_one(on.fit, on.rows)
        value = on.rows[learned.VALUE]
        return value, fast_relocated(value, order, place, on.fit[0], on.fit[1], on.fit[2], on.fit[3])

    return fitted


def _compile(step: Step, order: StateFunction, model: SerialModel) -> Loops | str:
    """The compiled loops, or why there are none."""
    seen: dict[Any, Any] = {}
    fast_step = _adapted(jitted(step, seen), "state, rng, t", 2 + model._timed_steps)
    fast_order = _adapted(jitted(order.function, seen), "state, t, order", order.arguments)
    where, fast_scored = (model.regions or Regions()).locator(partial(jitted, seen=seen)), inline(scored)
    bench, clocked, scoring = _Bench.new(model.start, model.clocked, model.learned), model.clocked, model.scored
    any_nan, fitted = _nan_test(len(bench.floats)), _fitted(model, partial(jitted, seen=seen))

    @inline
    def begin(on: _Bench, state: Array, key: Any) -> float:
        time = on.clock[0]
        _copy(state, on.whole)
        if math.isnan(on.clock[0]):
            on.clock[0] = time
        _seed(on.words, key)
        return float(np.float64(fast_order(on.state, on.clock[0], 0.0)))

    @inline
    def advance(on: _Bench) -> tuple[float, float]:
        passed = np.float64(fast_step(on.state, on.rng, on.clock[0]))
        if clocked:
            on.clock[0] += passed
        return np.float64(fast_order(on.state, on.clock[0], 0.0)) if 0 <= passed < math.inf else math.nan, passed

    @inline
    def score(on: _Bench, value: float, sign: float, rule: Rule) -> float:
        if not scoring:
            return sign * value
        t = on.clock[0]
        value, place = fitted(on, sign, value, where(on.state, t, value))
        return fast_scored(value, place, t, rule.edge, rule.deadline, rule.speed)

    @inline
    def save(on: _Bench, states: Array, row: int) -> None:
        _copy(on.whole, states[row])

    @inline
    def spoilt(on: _Bench) -> bool:
        return any_nan(on.floats)

    try:
        advance.compile((numba.typeof(bench),))  # type: ignore[attr-defined]
        if scoring:
            score(bench, 0.0, 1.0, Rule())
    except Exception as error:
        return numba_reason(error)
    return build_loops(begin, advance, save, spoilt, score, numba.njit(nogil=True, error_model="numpy"))


def _endings(trials: Trials, rows: Array | slice) -> list[bytes]:
    arrived = trials.state[rows][trials.outcome[rows] == SUCCESS]
    parts = trials.outcome[rows], trials.steps[rows], trials.time[rows]
    return [part.tobytes() for part in (*parts, state_bytes(arrived) if len(arrived) else arrived)]


class Stepper(SerialModel):
    """Dynamics given by `step(state, rng)`, which changes the array in place and returns the time that passed.

    `rng` is a NumPy Generator, seeded for each trial. The state must hold everything that the dynamics remember, except
    the time: `step(state, rng, t)` gets that, and so do the other functions if they have a second required parameter.

    start, starts: a state in A, or a list of them.
    order: takes the state and returns λ. It may be a formula of state[i].
    in_a, in_b: functions or formulas that are true in A and in B. `in_b` may name several products in a dict.
    features: a function of the state that returns the numbers to learn λ from, or a list of formulas.
    """

    without_noise = (
        "Draw all random numbers from the `rng` that step is given, not from a seed kept in the state or the code. "
        "And change the state in place (state[:] = …), since what step returns is the time."
    )
    unrepeatable = (
        "Draw all random numbers from the `rng` that step is given, not from np.random, and keep nothing outside "
        "the state: threads share even a scratch array."
    )

    def __init__(
        self,
        step: Step,
        *,
        start: Any = None,
        order: Given | None = None,
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[Any] | None = None,
    ) -> None:
        self._start_from([start_array(each) for each in one_or_many(start, starts)])
        self._step, self._timed_steps, self.has_order = step, takes_time(step, 2), order is not None
        self._order = StateFunction.of("order", _no_order if order is None else order, {}, indexable(self.start))
        self._timed_order = self._order if self._order.uses_time else None
        self.costly, self.uses_time = self.start.nbytes > 2**16, self._timed_steps or self._order.uses_time
        self._set_regions(Regions(in_a, in_b, size=indexable(self.start)))
        self._set_features(features, size=indexable(self.start))
        self._try_once()

    def _try_once(self) -> None:
        """Call both functions in Python, where a mistake gives a better message than in compiled code."""
        state, rng = self.start.copy(), np.random.default_rng(0)
        calls = {
            "order": (self._order.function, (state, 0.0, 0.0)[: self._order.arguments]),
            "step": (self._step, (state, rng, 0.0)[: 2 + self._timed_steps]),
        }
        for name, (function, arguments) in calls.items():
            try:
                value = getattr(function, "py_func", function)(*arguments)
            except Exception as error:
                raise InputError(f"{raised_in(name, error)}, at the start state.") from None
            if not isinstance(value, int | float | np.integer | np.floating) or (name == "step" and not value >= 0):
                wanted = "λ" if name == "order" else "the time that passed, such as 1.0"
                raise InputError(f"{name}{place_of(function)} must return one number, {wanted}; it returned {value!r}.")

    def describe(self) -> dict[str, Any]:
        return {"step": self._step, "order": self._order.given, "start": self.start, "dtype": str(self.start.dtype)}

    def prepare(self) -> list[str]:
        for name, value in fingerprint(self)["parts"].items():
            if value in _GENERATORS:
                raise InputError(
                    f"The model's {name} is a random generator of its own. Every worker would get a copy of it, and "
                    "their trials would share noise. Use the `rng` that step is given."
                )
        with _compiling:
            if (name := digest(self)) not in _compiled:
                _compiled[name] = _compile(self._step, self._order, self)
        built = _compiled[name]
        vars(self).pop("_engines", None)
        if self.regions:
            self.regions.try_on(self.plain(self.start))
        self._compiled = built if isinstance(built, Loops) else None
        if self._compiled:
            try:
                return super().prepare()
            except NumbaError as error:
                built = _compiled[name] = numba_reason(error)
                del self._compiled, self._engines
        return [
            f"The model runs as plain Python, since numba cannot compile it: {built}. Threads cannot speed that up, so "
            'use --cluster processes (in Python, cluster="processes").',
            *super().prepare(),
        ]

    def _new_engine(self) -> Any:
        return _Bench.new(self.start, self.clocked, self.learned) if self._compiled else self._plain_engine()

    def _plain_engine(self) -> _PlainEngine:
        order: Any = (
            _no_order if self._timed_order else self._order.function if self._order.arguments == 1 else self._order
        )
        return _PlainEngine(self._step, order, self.plain(self.start))

    @contextmanager
    def _placing_errors(self) -> Iterator[None]:
        try:
            yield
        except (FarmError, NumbaError, MemoryError):
            raise
        except Exception as error:
            # Compiled code leaves no traceback, so the functions' own places are the nearest there is.
            compiled = f"step{place_of(self._step)} or order{place_of(self._order.given)}"
            raise RunError(f"{raised_in(compiled if self._compiled else 'The model', error)}.") from error

    def _walk(
        self, walkers: Walkers, keys: Array, steps: int, course: Course, out: Crossings, log: Log
    ) -> tuple[int, int, int]:
        with self._placing_errors():
            return super()._walk(walkers, keys, steps, course, out, log)

    def _fire(self, states: Array, parents: Array, keys: Array, gate: Gate, out: Trials) -> int:
        with self._placing_errors():
            broken = super()._fire(states, parents, keys, gate, out)
            if broken < 0 and self.repeatable:
                # The probe saw only the start. Noise or memory of the model's own may come into play further on.
                chosen = np.flatnonzero(keys % np.uint64(_REFIRED) == 0)[:8]
                again = Trials.empty(self.start, len(chosen), False)
                super()._fire(states, parents[chosen], keys[chosen], gate, again)
                if _endings(again, slice(None)) != _endings(out, chosen):
                    self.repeatable = False
            return broken

    def _trace(self, states: Array, keys: Array, steps: Array, skip: Array, gate: Gate, out: Frames) -> None:
        with self._placing_errors():
            super()._trace(states, keys, steps, skip, gate, out)

    def _sample(self, states: Array, keys: Array, times: Array, out: Array) -> None:
        with self._placing_errors():
            super()._sample(states, keys, times, out)

    def why_broken(self, state: Array) -> str:
        if has_nan(state) and not has_nan(self.start):
            return "the state has become NaN. Check step; if NaN is meant as a marker, put one in `start` too"
        return "λ or the time that step returned is NaN or infinite, or that time is negative. Check step and order"
