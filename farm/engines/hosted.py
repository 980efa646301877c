"""The base of models whose engine lives in a process of its own, one for each worker thread (see `hosting`).

The first eight bytes of a state are its λ. So testing a state needs no engine, and gives exactly what was read when
the state was made. A λ that takes the time is left at 0 there, since walkers are put at other times.
"""

import contextlib
import dataclasses
import importlib.util
import math
import sys
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import has_nan
from farm.errors import InputError, RunError, how_to_install, whole_number
from farm.expressions import formulas
from farm.hosting.process import Host
from farm.hosting.server import READINGS, Reading
from farm.models.base import Model
from farm.models.question import Question
from farm.models.regions import StateFunction
from farm.models.serial import SerialModel
from farm.notices import Notice
from farm.usercode.inspection import place_of, raised_in, takes_time

_MOST_RANKS = 1024


def require_extra(name: str, model: str, remedy: str = "") -> None:
    """Refuse to make `model` if the optional package `name` is not installed."""
    spec = importlib.util.find_spec(name)
    # A mere folder of that name is found too, but has no origin.
    if spec is None or spec.origin is None:
        raise InputError(
            f"{model} needs the {name} package, which {sys.executable} does not have. {remedy or how_to_install(name)}"
        )


@contextlib.contextmanager
def before_the_run() -> Iterator[None]:
    """Turn a RunError into an InputError: an engine that fails before the run has been given bad input."""
    try:
        yield
    except RunError as error:
        raise InputError(str(error)) from None


def _checked_order(function: Callable[..., Any], given: str, *arguments: Any) -> float:
    """Call the user's order function, and check that it returns one number. `given` words its arguments."""
    try:
        value = function(*arguments)
    except Exception as error:
        raise RunError(f"{raised_in('The order function', error)}. It is given {given}.") from error
    number = np.asarray(value if isinstance(value, int | float | np.generic | np.ndarray) else None)
    if number.size != 1 or number.dtype.kind not in "biuf":
        raise RunError(f"The order function{place_of(function)} must return one plain number, not {value!r:.80}.")
    return float(number.item())


class EngineProxy:
    """The Engine that a worker sees. It passes each call on to the one in the host."""

    def __init__(self, model: "HostedModel") -> None:
        # The model holds this engine; a strong reference back would keep the process alive until a collection.
        self._model = weakref.proxy(model)
        self._host: Host | None = None
        self._ahead: deque[Reading] = deque()
        self._key: int | None = None

    def call(self, method: str, *arguments: Any) -> Any:
        """Call a method of the engine in the host process, which is started first if need be."""
        if self._host is None or not self._host.close.alive:
            model = self._model
            self._host = Host(model._name, model._engine_class, model._settings, model.ranks if model._spread else 1)
        return self._host.call(method, *arguments)

    def close(self) -> None:
        if self._host:
            self._host.close()

    def begin(self, state: Array, key: int) -> float:
        self._state, self._key = state.copy(), key
        self._ahead.clear()
        return float(self._state.view(np.float64)[0])

    def advance(self, time: float = 0.0) -> tuple[float, float]:
        if not self._ahead:
            fresh = () if self._key is None else (self._state, self._key, time if self._model.question.clocked else 0.0)
            self._ahead.extend(self.call(READINGS, *fresh))
            self._key = None
        reading, passed = self._ahead.popleft()
        self._state = self._model._completed(reading)
        return float(self._state.view(np.float64)[0]), passed

    def state(self) -> Array:
        return self._state


class HostedModel(SerialModel):
    """A model whose engine runs in a host process, which makes `_engine_class` ("module:class") from `_settings`.

    The class is a `HostedEngine`, whose `begin` sets its clock to the model's time, so that no trial restarts a ramp.
    """

    opaque = True
    without_time: str
    """How the engine's dynamics can use the time."""
    _name: str
    _engine_class: str
    _settings: dict[str, Any]
    _notes: tuple[Notice, ...] = ()
    _timed_steps = True
    _spread = True
    """Whether the engine itself runs on each rank, and does not start them."""
    _viewed: str
    """What `_view` gives, for messages."""

    def _new_engine(self) -> EngineProxy:
        return EngineProxy(self)

    def _set_reseed_interval(self, time_steps: int, every: int) -> None:
        """Reseed once in so many time steps, which must be enough to make it cheap. See `engine.Reseeding`."""
        self.reseed_interval = math.ceil(time_steps / every)

    def _set_ranks(self, ranks: Any) -> None:
        self.ranks = whole_number("ranks", ranks, "the number of MPI ranks for each trial")
        if self.ranks > _MOST_RANKS:
            raise InputError(f"ranks must be at most {_MOST_RANKS:,}, since they share one node; it is {ranks!r}.")

    def _set_question(self, order: Any, in_a: Any, in_b: Any, features: Any, names: Mapping[str, str] = {}) -> None:
        """Make the model's question from the constructor's arguments. Formulas may use the `names`.

        `order` is the user's function, or None or False if there is no λ. Anything else means that the engine gives λ.
        """
        question = Question.of(None, in_a, in_b, features, names)
        self.question = dataclasses.replace(question, has_order=order is not None and order is not False)
        if callable(order):
            timed = takes_time(order)
            checked = partial(_checked_order, order, f"{self._viewed}, and the time" if timed else self._viewed)
            function = StateFunction("order", order, checked, 2 if timed else 1, timed)
            self.question = dataclasses.replace(self.question, order=function)
        known = {"order": "order", "λ": "order"} | dict(names)
        for role, given, *_ in () if self.question.has_order else question.regions.tests:
            if isinstance(given, str) and "order" in formulas.compiled(role, given, known, 0, True)[1]:
                raise InputError(f"{role} uses λ, and the model has no `order`. Give it one.")

    @property
    def _order_function(self) -> Any:
        """The user's function for λ, or None if the engine computes it or there is none."""
        return self.question.order.given if self.question.order else None

    def _completed(self, reading: Array) -> Array:
        """Turn a reading from the engine into a state, by filling in λ where the engine does not compute it."""
        if self.question.timed_order or not self.question.has_order:
            # Otherwise nothing might show that the system has blown up.
            reading.view(np.float64)[0] = math.nan if has_nan(reading) else 0.0
        elif self.question.order:
            reading.view(np.float64)[0] = self.question.order(self._view(reading))
        return reading

    def _start_from_readings(self, readings: list[Array]) -> None:
        self._start_from([self._completed(each) for each in readings])
        if self.question.timed_order:
            self.order(self.starts)

    def order(self, states: Array) -> Array:
        if self.question.clocked:
            return super().order(states)
        if timed := self.question.timed_order:
            return np.array([timed(self._view(state), 0.0) for state in self._rows(states)])
        return self._rows(states).view(np.float64)[:, 0].copy()

    def direction(self) -> float:
        """Find whether B lies at higher (1) or lower (−1) λ, by trying B's formulas with other values of λ."""
        products = self.question.regions.products.values()
        tests = [test for test in products if isinstance(test.given, str)]
        view, start = self._view(self.plain(self.start)), float(self.order(self.start[None])[0])
        with np.errstate(all="ignore"):
            for distance in np.geomspace(1e-9, 1e12, 5000) if tests else ():
                for sign in (1.0, -1.0):
                    if any(test(view, 0.0, start + sign * distance) for test in tests):
                        return sign
        return 1.0

    def with_clock(self) -> Model:
        # The copy has an engine of its own, and would not end this one.
        self._engine.close()
        return super().with_clock()

    def time_step(self) -> float | None:
        with before_the_run(), contextlib.closing(self._engine):
            return super().time_step()

    def prepare(self) -> list[Notice]:
        if self._probed:
            return [*super().prepare(), *self._notes]
        # The driver takes no more steps after this, and should not hold memory or a GPU that a worker needs.
        with before_the_run(), contextlib.closing(self._engine):
            return [*super().prepare(), *self._notes]
