"""Any state and step function: compiled where numba can, and otherwise plain Python."""

import copy
import dis
import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import pairwise
from typing import Any, cast

import numpy as np
from numba.core.errors import NumbaError

from farm.arrays import Array
from farm.configurations.arrays import has_nan, indexable, is_array, numbers_in, one_or_many, start_array, state_bytes
from farm.configurations.objects import pack, packed_states, unpack
from farm.configurations.truncation import Truncated, has_whole_numbers, watch_step
from farm.errors import FarmError, InputError, RunError
from farm.kernels.buffers import SUCCESS, Crossings, Frames, Trials, Walkers, WalkLog
from farm.kernels.jit import numba_reason
from farm.kernels.powers import PowerError
from farm.kernels.score import TrialBounds, WalkerBounds
from farm.kernels.serial_loops import Loops
from farm.models.base import Model, fingerprint
from farm.models.checks import is_slow
from farm.models.comparison import UNORDERED, differs, overflows, widened
from farm.models.engine import Pause
from farm.models.fit import Fit
from farm.models.question import Question
from farm.models.regions import MOST_FEATURES, Given, GivenFeatures, Products, StateFunction
from farm.models.replay_log import current_replay_log
from farm.models.serial import SerialModel
from farm.models.workspace import Workspace, WorkspaceEngine, compile_features, compile_loops, seed
from farm.notices import Notice, notice
from farm.usercode.fingerprint import GENERATORS, classes_in
from farm.usercode.inspection import as_cause, place_of, raised_in, takes_time, words_in

Step = Callable[..., float]

_OF_LISTS = {"append", "extend", "insert", "pop", "remove", "clear", "index", "count", "reverse"}
_LARGE_STATE = 2**16
"""Bytes. A step that only reads so many takes microseconds."""
_REFIRED = 128
"""One trial in so many is fired twice."""
_PROBED_STEPS, _PROBING_SECONDS = 200, 0.05
_WATCHED_SHARE = 0.01
"""Of the trials' time, for looking at what steps write."""


class _PlainEngine:
    """The engine of a Stepper whose functions run as plain Python."""

    def __init__(self, model: "Stepper") -> None:
        self._model, self._step, self._arguments = model, model._step, model._step_arguments
        order = model._order
        self._order: Any = (
            _no_order if model.question.timed_order else order.function if order.arguments == 1 else order
        )
        self._workspace = Workspace.new(model.plain(model.start), model._memo)
        self._packed = model.start.dtype.hasobject
        self._state: Any = self._workspace.state

    def now(self) -> Any:
        return self._state if self._packed else self._model._view(self._state)

    def begin(self, state: Array, key: int) -> float:
        if self._packed:
            self._state = self._model._view(state)
        else:
            self._state[...] = state
        seed(self._workspace.words, np.uint64(key))
        self._workspace.memo[-1] = 0.0
        return float(self._order(self.now()))

    def advance(self, t: float = 0.0) -> tuple[float, float]:
        passed = float(self._step(*(self._state, self._workspace.rng, t, self._workspace.memo)[: self._arguments]))
        return float(self._order(self.now())) if 0 <= passed < math.inf else math.nan, passed

    def state(self) -> Array:
        if self._packed:
            self._workspace.state[0] = pack(self._state, self._model.classes)
        return self._workspace.state

    def pause(self) -> Pause:
        return Pause(self.state(), self._workspace.remembered())

    def resume(self, pause: Pause) -> None:
        self.begin(pause.state, 0)
        self._workspace.recall(pause.words)


def _no_order(state: Any) -> float:
    return 0.0


def _probing() -> Iterator[None]:
    """Yield once for each of a few trial steps in Python, until their count or their time is up."""
    end = time.perf_counter() + _PROBING_SECONDS
    for _ in range(_PROBED_STEPS):
        yield
        if time.perf_counter() > end:
            return


def _needs_list(step: Step, start: list[Any], arguments: int) -> bool:
    """Whether a step fails on the array of a list, and not on the list itself. Where both work, the array is meant."""
    function = getattr(step, "py_func", step)
    if (code := getattr(function, "__code__", None)) and code.co_argcount:
        state = code.co_varnames[hasattr(function, "__self__")]
        for load, use in pairwise(dis.get_instructions(code)):
            loads_state = load.opname.startswith(("LOAD_FAST", "LOAD_DEREF")) and load.argval == state
            if loads_state and use.opname in ("LOAD_METHOD", "LOAD_ATTR") and use.argval in _OF_LISTS:
                return True

    def survives(state: Any) -> bool:
        rng = np.random.default_rng(0)
        with suppress(Exception), np.errstate(all="ignore"):
            # A fixed count, since which it is must not depend on the clock.
            for _ in range(max(1, min(_PROBED_STEPS, 2**14 // np.size(start)))):
                function(*(state, rng, 0.0)[:arguments])
            return True
        return False

    if survives(np.array(start)):
        return False
    return survives(state := copy.deepcopy(start)) and (len(state) != len(start) or not is_array(state))


def _endings(trials: Trials, rows: Array | slice) -> list[bytes]:
    """Collect, as bytes, how some trials ended, so that two firings of them can be compared."""
    arrived = trials.state[rows][trials.outcome[rows] == SUCCESS]
    parts = trials.outcome[rows], trials.steps[rows], trials.time[rows]
    return [part.tobytes() for part in (*parts, state_bytes(arrived) if len(arrived) else arrived)]


class Stepper(SerialModel):
    """A model whose dynamics are any Python function that moves a state on by one step, such as a Monte Carlo sweep.

    The state must hold everything that the dynamics remember, except the time. To get that, write
    `step(state, rng, t)`. The other functions get it if they have a second required parameter. numba compiles the
    functions if it can, and otherwise they run as plain Python.

    Args:
        step: A function `step(state, rng)` that changes the state in place, and returns the time that passed. It must
            draw all its random numbers from `rng`, a NumPy Generator that is seeded for each trial.
        start: The state to start from, in or near A. It is an array. Or it is a dict, a list or an object of your
            own class, whose parts may change their length.
        order: The order parameter λ, one number that measures the progress from A to B. Give a function of the state,
            or a formula of `state[i]`. With `in_a` and `in_b` you can leave it out, and it is learned.
        in_a: A function of the state, or a formula, that is true in A. Without it, A is all that lies before the first
            interface.
        in_b: The same for B, which otherwise begins at the last interface. A dict of them names several products.
        features: The numbers to learn λ from, as a function of the state or a list of formulas. The default is the
            numbers of an array state, if there are at most 1,000.
        starts: A list of states to start from, in place of `start`.

    Example:
        A queue grows by one with a chance of 0.3, and otherwise shrinks. How often does it reach 12?

        >>> def step(state, rng):
        ...     state[0] = state[0] + 1 if rng.random() < 0.3 else max(state[0] - 1, 0)
        ...     return 1.0
        >>> queue = farm.Stepper(step, start=np.array([0]), order=lambda state: state[0])
        >>> result = farm.run(queue, interfaces=[1, 4, 8, 12], trials=30, seed=1)
        >>> print(f"{result.rate:.0e}")  # the exact rate is 8.8e-6
        1e-05
    """

    without_noise = (
        "Draw all random numbers from the `rng` that step is given, not from a seed kept in the state or the code. "
        "And change the state in place (state[:] = …), since what step returns is the time."
    )
    unrepeatable = (
        "Draw all random numbers from the `rng` that step is given, not from np.random, and keep nothing outside "
        "the state: threads share even a scratch array."
    )

    reseed_interval = 0
    _unpickled = (*SerialModel._unpickled, "_fill_features")
    _small_state_cost = "medium"
    _memo = 0
    """How many numbers a step needs to work in."""
    _stand_ins: dict[int, Any] | None = None
    _why_plain = ""
    _watching = 0.0  # the seconds that are left for it
    _watched_targets = frozenset[float]()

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
        self._step, self._timed_steps, given = step, takes_time(step, 2), one_or_many(start, starts)
        self._step_arguments: int = 2 + self._timed_steps
        if all(map(is_array, given)) and not (
            type(given[0]) is list and _needs_list(step, given[0], self._step_arguments)
        ):
            self._start_from([start_array(each) for each in given])
        else:
            self.classes, self._why_plain = classes_in(given, step), "its state is not one array"
            self._start_from(list(packed_states(given, self.classes)))
        self.question = Question.of(order, in_a, in_b, features, size=indexable(self.start))
        self.timed_dynamics = self._timed_steps
        self._try_once()

    @property
    def step_cost(self) -> str:  # type: ignore[override]
        """The row of the effort table, by the size of the state. Only the clock could tell more, and it may not."""
        return "high" if self.state_size > _LARGE_STATE else self._small_state_cost

    @property
    def _order(self) -> StateFunction:
        return self.question.order or StateFunction.of("order", _no_order, {}, 0)

    def _view(self, state: Array) -> Any:
        return unpack(state[0], self.classes) if state.dtype.hasobject else state

    def _state_for_user(self, engine: Any) -> Any:
        return engine.now()

    def _check_step_for_truncation(self, state: Array, rng: np.random.Generator) -> None:
        step = getattr(self._step, "py_func", self._step)
        watch_step(lambda seen: step(*(seen, rng, 0.0)[: self._step_arguments]), state)

    def _try_once(self) -> None:
        """Call both functions in Python, where a mistake gives a better message than in compiled code."""
        state, rng = self._view(self.start.copy()), np.random.default_rng(0)
        if not self.start.dtype.hasobject:
            watched = self.start.copy()
            for _ in _probing():
                self._check_step_for_truncation(watched, rng)
                if not has_whole_numbers(watched.dtype):
                    break
        calls = {
            "order": (self._order.function, (state, 0.0, 0.0)[: self._order.arguments]),
            "step": (self._step, (state, rng, 0.0)[: self._step_arguments]),
        }
        for name, (function, arguments) in calls.items():
            try:
                with np.errstate(all="ignore"):
                    value = getattr(function, "py_func", function)(*arguments)
            except (Exception, SystemExit) as error:
                cut = "Cannot cast ufunc" in str(error)
                remedy = f" That is of {self.start.dtype}; make its numbers floats, as in [100.0]." if cut else ""
                raise InputError(f"{raised_in(name, error)}, at the start state.{remedy}") from None
            if not isinstance(value, int | float | np.integer | np.floating) or (name == "step" and not value >= 0):
                wanted = "λ" if name == "order" else "the time that passed, such as 1.0"
                raise InputError(f"{name}{place_of(function)} must return one number, {wanted}; it returned {value!r}.")

    def describe(self) -> dict[str, Any]:
        parts = {"step": self._step, "order": self._order.given, "start": self.start, "dtype": str(self.start.dtype)}
        return parts | ({"classes": dict(self.classes)} if self.classes else {})

    def prepare(self) -> list[Notice]:
        for name, value in fingerprint(self)["parts"].items():
            if value in GENERATORS:
                raise InputError(
                    f"The model's {name} is a random generator of its own. Every worker would get a copy of it, and "
                    "their trials would share noise. Use the `rng` that step is given."
                )
        step = StateFunction("step", self._step, self._step, self._step_arguments, self._timed_steps)
        built = self._why_plain or compile_loops(self, step, self._order, self._memo, self._stand_ins)
        vars(self).pop("_fill_features", None)
        vars(self).pop("_engines", None)
        self.question.regions.try_on(self._view(self.plain(self.start)))
        self._compiled = built if isinstance(built, Loops) else None
        if self._compiled:
            try:
                if self._probed or not (built := self.disagreement_near_start() or ""):
                    return super().prepare()
            except NumbaError as error:
                built = numba_reason(error)
            except RunError as error:
                if not isinstance(error.__cause__, PowerError):
                    raise
                built = str(error.__cause__)
            # Workers do not probe the model again, and must come to the same choice.
            self._why_plain = built
            del self._compiled
            vars(self).pop("_engines", None)
        return [notice("plain_python", reason=built), *super().prepare()]

    def ready(self, clocked: bool, fit: Fit | None = None) -> tuple[Model, list[Notice]]:
        prepared, notes = super().ready(clocked, fit)
        model = cast(Stepper, prepared)
        # A clock or a learned λ may have been added since the probe.
        if model._compiled and model is not self and (reason := model.disagreement_near_start()):
            model._why_plain = reason
            notes = model.prepare()
        if not model._compiled and (reason := model.disagreement_near_start()):
            raise InputError(f"At the start, {reason}. {model._comparing_advice}")
        return model, notes

    @property
    def has_features(self) -> bool:
        """Whether there are features. By default they are the numbers of a state that is one plain array."""
        start = self.plain(self.start)
        return self.question.features is not None or (start.dtype.kind in "biuf" and start.size <= MOST_FEATURES)

    @functools.cached_property
    def _fill_features(self) -> Callable[[Array, Array, Array], None] | None:
        given = self.question.features and self.question.features.given
        return compile_features(self, self._stand_ins) if self._compiled and callable(given) else None

    def features(self, states: Array) -> Array:
        if not (self._fill_features and self.question.features and len(states)):
            return super().features(states)
        plain, times = np.array(self.plain(states)), np.array(self._times(states))
        with np.errstate(all="ignore"):
            rows = np.empty((len(states), len(self.question.features(self._view(plain[0]), float(times[0])))))
        self._fill_features(plain, times, rows)
        return rows

    @property
    def _has_compiled_python(self) -> bool:
        """Plain Python counts too if the state is of small whole numbers, whose sums NumPy wraps round."""
        dtype = self.plain(self.start).dtype
        return bool(self._compiled) or (dtype.kind in "iu" and dtype.itemsize < 8)

    @property
    def _comparing_advice(self) -> str:
        return super()._comparing_advice if self._compiled else "Take int() of each number that it reads, or use int64."

    def _disagreement(self, state: Array, key: int) -> str | None:
        if self._compiled:
            return super()._disagreement(state, key)
        plain, t = np.array(self.plain(state)), float(self._times(state[None])[0])
        culprit = self._wrapping_function(plain, t, key)
        return culprit and f"a sum or product in {culprit} wraps round, since the state is of {plain.dtype}"

    def _wrapping_function(self, state: Array, t: float, key: int) -> str | None:
        """Name a function whose plain Python overflows at this plain state of small whole numbers."""

        def value(part: Any, state: Array) -> Array:
            return np.ravel(part(self._view(state), t))

        def widely(part: Any, state: Array) -> Array:
            return value(part, widened(state))

        for part in (self.question.order, self.question.features):
            if part and differs(partial(value, part), partial(widely, part), state):
                return f"{getattr(part, 'role', 'features')}{place_of(part.given)}"
        # A step may depend on the state's type in other ways, so only an overflow that NumPy reports counts.
        step = partial(self._plain_step, t=t, key=key)
        return self._culprit_of_step() if overflows(step, state) and not overflows(step, widened(state)) else None

    def _plain_step(self, state: Array, t: float, key: int) -> tuple[Array, float]:
        """Take one step from a plain state in plain Python, and return the new state and the time that passed."""
        workspace = Workspace.new(state, self._memo)
        seed(workspace.words, np.uint64(key))
        passed = self._step(*(workspace.state, workspace.rng, t, workspace.memo)[: self._step_arguments])
        return workspace.state, float(passed)

    def _step_differs(self, state: Array, t: float, key: int) -> str | None:
        def change(before: Array, after: Array, passed: float) -> Array:
            numbers = numbers_in(np.stack([before, after.astype(state.dtype)]).astype(state.dtype), 2**62)[0]
            return np.append(numbers[1] - numbers[0], 0.0 if math.isclose(passed, expected[0], rel_tol=1e-6) else 1e300)

        def plain(before: Array) -> Array:
            after, passed = self._plain_step(before, t, key)
            expected[:] = expected or [passed]
            return change(before, after, passed)

        def compiled(before: Array) -> Array:
            frames = self.trace(self._at_time(before, t), np.array([key], np.uint64), np.ones(1), np.ones(1))
            return change(before, self.plain(frames.state)[0], float(frames.time[0]))

        expected: list[float] = []  # the time that the first plain step took, which is compared on its own scale
        if self.repeatable and differs(compiled, plain, state) and not UNORDERED & words_in(self._step):
            return self._culprit_of_step()
        return None

    def _culprit_of_step(self) -> str:
        return f"step{place_of(self._step)}"

    def _new_engine(self) -> Any:
        return (
            Workspace.new(self.start, self._memo, self.question.clocked, self.question.fit)
            if self._compiled
            else self._plain_engine()
        )

    def _plain_engine(self) -> _PlainEngine:
        return _PlainEngine(self)

    def _pausable(self, engine: Any) -> Any:
        return engine

    def _logged_loops(self) -> tuple[Loops, Any]:
        """Log compiled steps only if they are slow, since Python between two fast ones would cost too much."""
        if not (self._compiled and (log := current_replay_log()) and (is_slow(self) or log.in_use)):
            return super()._logged_loops()
        stepwise = WorkspaceEngine(self._engine, self._compiled)
        engine = vars(self._engines).setdefault("stepwise", stepwise)
        # The probe may have met a busy moment.
        self.seconds_per_step = min(self.seconds_per_step, 4 * engine.fastest)
        return self._plain, log.around(engine)

    def _culprit(self) -> str:
        """Name the functions that may have raised an error in compiled code, which leaves no traceback."""
        return f"step{place_of(self._step)} or order{place_of(self._order.given)}"

    @contextmanager
    def _placing_errors(self) -> Iterator[None]:
        """Turn an exception from the user's functions into a RunError that says where it arose."""
        try:
            yield
        except (FarmError, NumbaError):
            raise
        except (Exception, SystemExit) as error:
            raise RunError(f"{raised_in(self._culprit() if self._compiled else 'The model', error)}.") from as_cause(
                error
            )

    def _walk(
        self, walkers: Walkers, keys: Array, steps: int, bounds: WalkerBounds, out: Crossings, log: WalkLog
    ) -> tuple[int, int, int]:
        with self._placing_errors():
            return super()._walk(walkers, keys, steps, bounds, out, log)

    def _fire(self, states: Array, parents: Array, keys: Array, bounds: TrialBounds, out: Trials) -> int:
        """Fire the trials, and return the index of one that broke, or −1.

        A little more is spent on checking for truncated writes, and for bits that do not repeat.
        """
        with self._placing_errors():
            began = time.perf_counter()
            broken = super()._fire(states, parents, keys, bounds, out)
            if bounds.target not in self._watched_targets:
                # Every stage gets a look, however long the looks at earlier ones took.
                self._watching, self._watched_targets = 0.0, self._watched_targets | {bounds.target}
            self._watching += _WATCHED_SHARE * (time.perf_counter() - began)
            self._watch_further_on(states[parents[:8]], int(keys[0]))
            if broken < 0 and self.repeatable:
                # The probe saw only the start. Noise or memory of the model's own may come into play further on.
                chosen = np.flatnonzero(keys % np.uint64(_REFIRED) == 0)[:8]
                again = Trials.empty(self.start, len(chosen), False, out.floor[chosen] if len(out.floor) else None)
                super()._fire(states, parents[chosen], keys[chosen], bounds, again)
                if _endings(again, slice(None)) != _endings(out, chosen):
                    self.repeatable = False
            return broken

    def _watch_further_on(self, states: Array, key: int) -> None:
        """Look for fractions written into an integer state at some points, since that may happen only near B."""
        for state in self.plain(states) if has_whole_numbers(self.plain(self.start).dtype) else ():
            if self._watching > 0:
                began = time.perf_counter()
                try:
                    self._check_step_for_truncation(state, np.random.default_rng(key := key + 1))
                except Truncated as error:
                    raise RunError(str(error)) from None
                self._watching -= time.perf_counter() - began

    def _trace(self, states: Array, keys: Array, steps: Array, skip: Array, bounds: TrialBounds, out: Frames) -> None:
        with self._placing_errors():
            super()._trace(states, keys, steps, skip, bounds, out)

    def _sample(self, states: Array, keys: Array, times: Array, out: Array) -> None:
        with self._placing_errors():
            super()._sample(states, keys, times, out)

    def why_broken(self, state: Array) -> str:
        if has_nan(state) and not has_nan(self.start):
            return "the state has become NaN. Check step; if NaN is meant as a marker, put one in `start` too"
        return "λ or the time that step returned is NaN or infinite, or that time is negative. Check step and order"
