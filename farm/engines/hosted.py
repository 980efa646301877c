"""The base of models whose engine lives in a process of its own, one for each worker thread (see `host.py`).

The first eight bytes of a state are its λ. So testing a state needs no engine, and gives exactly what was read when
the state was made.
"""

import contextlib
import importlib.util
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import weakref
from collections import deque
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from farm.arrays import Array
from farm.engines.host import STEPS, Reading
from farm.engines.inputs import ending, tail
from farm.errors import InputError, RunError, how_to_install
from farm.models.serial import SerialModel

_LAUNCH = "import sys; sys.path += sys.argv[1:]; from farm.engines.host import serve; serve()"


def require_extra(name: str, model: str) -> None:
    found = importlib.util.find_spec(name)
    # A mere folder of that name is found too, but has no origin.
    if found is None or found.origin is None:
        raise InputError(
            f"{model} needs the {name} package, which {sys.executable} does not have. {how_to_install(name)}"
        )


@contextlib.contextmanager
def before_the_run() -> Iterator[None]:
    """An engine that fails before anything is written has been given bad input."""
    try:
        yield
    except RunError as error:
        raise InputError(str(error)) from None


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

    def __init__(self, name: str, engine_class: str, settings: dict[str, Any]) -> None:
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
                env=os.environ | {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", "1")},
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
            self._host = Host(self._model._name, self._model._engine_class, self._model._settings)
        return self._host.call(method, *arguments)

    def close(self) -> None:
        if self._host:
            self._host.close()

    def begin(self, state: Array, key: int) -> float:
        self._state, self._key = state.copy(), key
        self._ahead.clear()
        return float(self._state.view(np.float64)[0])

    def advance(self) -> tuple[float, float]:
        if not self._ahead:
            fresh = () if self._key is None else (self._state, self._key)
            self._ahead.extend(self.call(STEPS, *fresh))
            self._key = None
        reading, passed = self._ahead.popleft()
        self._state = self._model._completed(reading)
        return float(self._state.view(np.float64)[0]), passed

    def state(self) -> Array:
        return self._state


class HostedModel(SerialModel):
    """`_engine_class` names a `farm.Engine` as "module:class", which the host makes from `_settings`."""

    opaque = True
    _name: str
    _engine_class: str
    _settings: dict[str, Any]
    _notes: tuple[str, ...] = ()

    def _new_engine(self) -> _Proxy:
        return _Proxy(self)

    def _completed(self, reading: Array) -> Array:
        """The state, from what the engine sent."""
        return reading

    def order(self, states: Array) -> Array:
        return super().order(states) if self.clocked else self._rows(states).view(np.float64)[:, 0].copy()

    def prepare(self) -> list[str]:
        if self._probed:
            return [*super().prepare(), *self._notes]
        # The driver takes no more steps after this, and should not hold memory or a GPU that a worker needs.
        with before_the_run(), contextlib.closing(self._engine):
            return [*super().prepare(), *self._notes]
