"""The base of models whose engine lives in a process of its own, one for each worker thread (see `host.py`).

The first eight bytes of a state are its λ. So testing a state needs no engine, and gives exactly what was read when
the state was made. A λ that takes the time is left at 0 there, since walkers are put at other times.
"""

import contextlib
import importlib.util
import math
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import weakref
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import IO, Any

import numpy as np

from farm.arrays import Array
from farm.engines.host import STEPS, Reading
from farm.engines.inputs import ending, tail
from farm.errors import InputError, RunError, how_to_install, whole_number
from farm.models import formulas
from farm.models.base import Model
from farm.models.clock import takes_time
from farm.models.configurations import has_nan
from farm.models.jit import place_of, raised_in
from farm.models.regions import Regions, StateFunction
from farm.models.serial import SerialModel

_MOST_RANKS = 1024
_LAUNCH = "import sys; sys.path += sys.argv[1:]; from farm.engines.host import serve; serve()"


def require_extra(name: str, model: str, remedy: str = "") -> None:
    found = importlib.util.find_spec(name)
    # A mere folder of that name is found too, but has no origin.
    if found is None or found.origin is None:
        raise InputError(
            f"{model} needs the {name} package, which {sys.executable} does not have. {remedy or how_to_install(name)}"
        )


@contextlib.contextmanager
def before_the_run() -> Iterator[None]:
    """An engine that fails before anything is written has been given bad input."""
    try:
        yield
    except RunError as error:
        raise InputError(str(error)) from None


def _checked_order(function: Callable[..., Any], given: str, *arguments: Any) -> float:
    try:
        value = function(*arguments)
    except Exception as error:
        raise RunError(f"{raised_in('The order function', error)}. It is given {given}.") from error
    number = np.asarray(value if isinstance(value, int | float | np.generic | np.ndarray) else None)
    if number.size != 1 or number.dtype.kind not in "biuf":
        raise RunError(f"The order function{place_of(function)} must return one plain number, not {value!r:.80}.")
    return float(number.item())


def _end(process: "subprocess.Popen[bytes]", scratch: str, log: IO[bytes], owner: int) -> None:
    if os.getpid() != owner:
        return
    assert process.stdin
    assert process.stdout
    with contextlib.suppress(OSError):
        process.stdin.close()
    try:
        process.wait(5)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
    process.stdout.close()
    log.close()
    shutil.rmtree(scratch, ignore_errors=True)


class Host:
    """A running engine process. It ends, and its scratch folder goes, when this object or this process does."""

    def __init__(
        self, name: str, engine_class: str, settings: dict[str, Any], ranks: int = 1, env: Mapping[str, str] = {}
    ) -> None:
        if ranks > 1:
            settings = {"name": name, "engine_class": engine_class, "settings": settings, "count": ranks}
            engine_class = "farm.engines.ranks:Ranks"
        self._name, self._unsent = name, [(engine_class, settings)]
        try:
            self._log = tempfile.TemporaryFile()  # noqa: SIM115
            scratch = tempfile.mkdtemp(prefix="farm-engine-")
            # In a process group of its own, Ctrl-C reaches only the driver, which then ends it in good order.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _LAUNCH, *map(os.path.abspath, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                cwd=scratch,
                env=os.environ | {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", "1"), **env},
                process_group=0,
            )
        except OSError as error:
            raise RunError(
                f"Cannot start a process for {name}: {error}. Check the limit on processes, and that TMPDIR has room."
            ) from None
        self.close = weakref.finalize(self, _end, self._process, scratch, self._log, os.getpid())

    def call(self, method: str, *arguments: Any) -> Any:
        """After any failure the process is ended, since the engine may be in any condition."""
        try:
            problem, value = self._exchange((method, arguments))
            if problem is not None:
                raise RunError(problem)
        except BaseException:
            self.close()
            raise
        return value

    def _exchange(self, request: Any) -> Any:
        process = self._process
        assert process.stdin
        assert process.stdout
        try:
            for message in (*self._unsent, request):
                pickle.dump(message, process.stdin, pickle.HIGHEST_PROTOCOL)
            self._unsent = []
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            if not self.close.alive:
                return f"{self._name} was stopped.", None
            return (
                f"The process that runs {self._name} {ending(process.wait())}. The engine crashed, ran out of memory "
                f"or was stopped from outside.{tail('Its output', self._log)}"
            ), None


class _Proxy:
    """The Engine that a worker sees. It passes each call on to the one in the host."""

    def __init__(self, model: "HostedModel") -> None:
        # The model holds this engine; a strong reference back would keep the process alive until a collection.
        self._model = weakref.proxy(model)
        self._host: Host | None = None
        self._ahead: deque[Reading] = deque()
        self._key: int | None = None

    def call(self, method: str, *arguments: Any) -> Any:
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
            fresh = () if self._key is None else (self._state, self._key, time if self._model.clocked else 0.0)
            self._ahead.extend(self.call(STEPS, *fresh))
            self._key = None
        reading, passed = self._ahead.popleft()
        self._state = self._model._completed(reading)
        return float(self._state.view(np.float64)[0]), passed

    def state(self) -> Array:
        return self._state


class HostedModel(SerialModel):
    """`_engine_class` names a `farm.Engine` as "module:class", which the host makes from `_settings`.

    Its `begin` also takes the model's time, and sets the engine's clock to it, so that no trial restarts a ramp.
    """

    opaque = True
    without_time: str
    """How the engine's dynamics can use the time."""
    _name: str
    _engine_class: str
    _settings: dict[str, Any]
    _notes: tuple[str, ...] = ()
    _timed_steps = True
    _spread = True
    """Whether the engine itself runs on each rank, and does not start them."""
    _viewed: str
    """What `_view` gives, for messages."""
    _function: Callable[..., Any] | None = None
    """The order parameter, unless the engine computes it or there is none."""

    def _new_engine(self) -> _Proxy:
        return _Proxy(self)

    def _set_leg(self, time_steps: int, every: int) -> None:
        """A leg lasts so many time steps that beginning it costs little: see `tape.Legs`."""
        self.leg = math.ceil(time_steps / every)

    def _set_ranks(self, ranks: Any) -> None:
        self.ranks = whole_number("ranks", ranks, "the number of MPI ranks for each trial")
        if self.ranks > _MOST_RANKS:
            raise InputError(f"ranks must be at most {_MOST_RANKS:,}, since they share one node; it is {ranks!r}.")

    def _set_order(self, function: Callable[..., Any] | None, from_engine: bool) -> None:
        self._function, self.has_order = function, from_engine or function is not None
        if function is not None and takes_time(function):
            checked = partial(_checked_order, function, f"{self._viewed}, and the time")
            self._timed_order, self.uses_time = StateFunction("order", function, checked, 2, True), True

    def _set_states(self, in_a: Any, in_b: Any, features: Any, names: Mapping[str, str] = {}) -> None:
        """`names` are those that formulas may use, besides λ and the time."""
        self._set_regions(regions := Regions(in_a, in_b, names))
        self._set_features(features, names)
        known = {"order": "order", "λ": "order"} | dict(names)
        for role, given, *_ in () if self.has_order else regions.tests:
            if isinstance(given, str) and "order" in formulas.compiled(role, given, known, 0, True)[1]:
                raise InputError(f"{role} uses λ, and the model has no `order`. Give it one.")

    def _completed(self, reading: Array) -> Array:
        """The state, from what the engine sent."""
        if self._timed_order or not self.has_order:
            # Otherwise nothing might show that the system has blown up.
            reading.view(np.float64)[0] = math.nan if has_nan(reading) else 0.0
        elif self._function is not None:
            reading.view(np.float64)[0] = _checked_order(self._function, self._viewed, self._view(reading))
        return reading

    def _begin_with(self, readings: list[Array]) -> None:
        self._start_from([self._completed(each) for each in readings])
        if self._timed_order:
            self.order(self.starts)

    def order(self, states: Array) -> Array:
        if self.clocked:
            return super().order(states)
        if timed := self._timed_order:
            return np.array([timed(self._view(state), 0.0) for state in self._rows(states)])
        return self._rows(states).view(np.float64)[:, 0].copy()

    def direction(self) -> float:
        """States cannot be made up, but a formula for B can be tried with other values of λ."""
        products = self.regions.products.values() if self.regions else ()
        tests = [each for each in products if isinstance(each.given, str)]
        view, start = self._view(self.plain(self.start)), float(self.order(self.start[None])[0])
        with np.errstate(all="ignore"):
            for distance in np.geomspace(1e-9, 1e12, 5000) if tests else ():
                for sign in (1.0, -1.0):
                    if any(each(view, 0.0, start + sign * distance) for each in tests):
                        return sign
        return 1.0

    def with_clock(self) -> Model:
        # The copy has an engine of its own, and would not end this one.
        self._engine.close()
        return super().with_clock()

    def time_step(self) -> float | None:
        with before_the_run(), contextlib.closing(self._engine):
            return super().time_step()

    def prepare(self) -> list[str]:
        if self._probed:
            return [*super().prepare(), *self._notes]
        # The driver takes no more steps after this, and should not hold memory or a GPU that a worker needs.
        with before_the_run(), contextlib.closing(self._engine):
            return [*super().prepare(), *self._notes]
