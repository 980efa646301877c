"""The process that holds one engine for one worker thread. `process.py` is the other end.

Engines keep random generators, MPI and the working directory per process, so two in one process would disturb each
other. This side imports neither numba nor the user's code, so that it starts quickly.
"""

import contextlib
import hashlib
import os
import pickle
import pkgutil
import select
import shutil
import signal
import threading
from collections.abc import Callable, Collection
from typing import IO, Any, NoReturn

from farm.arrays import Array
from farm.errors import FarmError

Reading = tuple[Array, float]
"""A state, and the time that passed on the way to it."""


READINGS = "readings"
"""The request for `HostedEngine.readings`."""

LAMMPS_SEEDS = 900_000_000

MPI_ON_ONE_NODE = {
    "UCX_TLS": "self,sm",
    "UCX_MEM_EVENTS": "no",
    "FI_TCP_IFACE": "lo",
    "FI_SOCKETS_IFACE": "lo",
    "OMPI_MCA_btl": "^tcp",
}
"""Keeps MPI off the network, where by default it listens on every interface."""

on_leaving: list[Callable[[], None]] = []
"""What must be done before this process ends, whatever its main thread is busy with."""


def subkey(key: int, index: int) -> int:
    """Derive 64 bits from a trial's key, for the generator or call with this `index`."""
    return int.from_bytes(hashlib.sha256(f"{key} {index}".encode()).digest()[:8], "little")


def engine_seed(key: int, index: int, largest: int) -> int:
    """Derive a seed from 1 to `largest` from a trial's key, for the generator or call with this `index`."""
    return subkey(key, index) % largest + 1


class HostedEngine:
    """The base of the engines that a host holds. Any further method of theirs can be called by its name."""

    leads = True
    """Whether this process answers. Of several MPI ranks, one speaks for all."""

    ahead: Collection[Reading] = ()
    """The steps that it has taken already, and that `advance` will hand out without any work."""

    _state: Array

    def begin(self, state: Array, key: int, time: float) -> float:
        """Start a trajectory as `farm.Engine.begin` does, with the engine's clock at the model's `time`."""
        raise NotImplementedError

    def advance(self) -> tuple[float, float]:
        raise NotImplementedError

    def state(self) -> Array:
        return self._state

    def readings(self, *beginning: Any) -> list[Reading]:
        """Take one step, after `begin` if that is given arguments. Those `ahead` come too, to spare round trips."""
        if beginning:
            self.begin(*beginning)
        readings: list[Reading] = []
        while not readings or self.ahead:
            _, passed = self.advance()
            readings.append((self.state(), passed))
        return readings

    def answer(self, method: str, arguments: tuple[Any, ...]) -> Any:
        """Do what a worker asks for, and return the reply."""
        value = getattr(self, method)(*arguments)
        return value if self.leads else None


def answer(requests: IO[bytes], replies: IO[bytes], leave: Callable[[], NoReturn]) -> None:
    """Make the engine that the first request names, and answer pickled calls until the other end closes or dies."""

    def watch() -> None:
        poll = select.poll()
        poll.register(requests, select.POLLHUP)
        poll.poll()
        leave()

    threading.Thread(target=watch, daemon=True).start()
    engine: HostedEngine | None = None
    reply: tuple[str | None, Any]
    with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        engine_class, settings = pickle.load(requests)
        while True:
            method, arguments = pickle.load(requests)
            try:
                engine = engine or pkgutil.resolve_name(engine_class)(**settings)
                reply = None, engine.answer(method, arguments)
            except Exception as error:
                reply = str(error) if isinstance(error, FarmError) else f"{type(error).__name__}: {error}", None
            pickle.dump(reply, replies, pickle.HIGHEST_PROTOCOL)
            replies.flush()
    leave()


def serve() -> None:
    """Run as a host process: answer calls on standard input and output, and clean up at the end."""
    scratch = os.getcwd()
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # The engine must not read our requests or print among our replies.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    def leave(*_: Any) -> NoReturn:
        try:
            for action in on_leaving:
                action()
            shutil.rmtree(scratch, ignore_errors=True)
        finally:
            os._exit(0)

    signal.signal(signal.SIGTERM, leave)
    answer(requests, replies, leave)
