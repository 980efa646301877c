"""One engine on several MPI ranks of one node. The host process starts them, passes each call to all, and watches."""

import contextlib
import os
import pickle
import select
import shlex
import shutil
import socket
import sys
import tempfile
import threading
import time
from subprocess import DEVNULL, Popen, TimeoutExpired
from typing import IO, Any, NamedTuple

import psutil  # type: ignore[import-untyped]

from farm.errors import RunError
from farm.hosting import server
from farm.hosting.children import kill_family
from farm.hosting.inputs import ending, tail
from farm.hosting.process import python_command
from farm.hosting.server import HostedEngine

_SOCKET = "ranks.socket"  # relative, since the whole path may be too long for a socket
_SECONDS_TO_START = 300
_SECONDS_STOPPED, _SECONDS_IDLE = 5, 120
_SLOWDOWN, _SECONDS_FOR_ANY_STEP = 100, 600
_HERE_AND_UNBOUND = {
    "HYDRA_LAUNCHER": "fork",
    "I_MPI_HYDRA_BOOTSTRAP": "fork",
    "I_MPI_PIN": "0",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
"""Several launchers share a node, and each would bind its ranks to the same first cores."""


def launcher(ranks: int) -> list[str]:
    """Make the command that starts so many MPI ranks. MPICH's gforker comes first, since it alone opens no port."""
    if words := shlex.split(os.environ.get("FARM_MPIEXEC", "")):
        return [*words, "-n", str(ranks)]
    for path in (os.path.dirname(sys.executable), None):
        for name in ("mpiexec.gforker", "mpiexec", "mpirun"):
            if program := shutil.which(name, path=path):
                return [program, "-n", str(ranks)]
    raise RunError(
        f"ranks is {ranks}, and {os.uname().nodename} has no mpiexec on its PATH. Load the MPI that the engine was "
        "built with, or set FARM_MPIEXEC to its launcher."
    )


def environment() -> dict[str, str]:
    """Make the ranks' environment. It lacks the batch system's variables, or one trial would take the whole job."""
    foreign = ("SLURM_", "PMI_", "PMIX_", "PBS_", "LSB_", "PE_HOSTFILE")
    own = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    return server.MPI_ON_ONE_NODE | _HERE_AND_UNBOUND | own


class _Rank(NamedTuple):
    requests: IO[bytes]
    replies: IO[bytes]
    process: psutil.Process


class Ranks(HostedEngine):
    """Stands in for an engine that runs on `count` MPI ranks."""

    _sender: threading.Thread | None = None

    def __init__(self, name: str, engine_class: str, settings: dict[str, Any], count: int) -> None:
        self._name, self._ranks, self._longest = name, list[_Rank](), 0.0
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(_SOCKET)
            listener.listen(count)
            command = [*launcher(count), *python_command("farm.hosting.ranks", "serve_rank")]
            try:
                self._launcher = Popen(
                    command, stdin=DEVNULL, stdout=self._log, stderr=self._log, env=environment(), process_group=0
                )
            except OSError as error:
                raise RunError(f"Cannot start {command[0]}: {error.strerror}. Check FARM_MPIEXEC.") from None
            server.on_leaving.append(self._kill)
            self._wait_for_ranks(listener, count, command[0])
        self._send_to_all((engine_class, settings))

    def _wait_for_ranks(self, listener: socket.socket, count: int, name: str) -> None:
        listener.settimeout(0.2)
        deadline = time.monotonic() + _SECONDS_TO_START
        while len(self._ranks) < count:
            if (status := self._launcher.poll()) is not None or time.monotonic() > deadline:
                how = "is still waiting" if status is None else ending(status)
                raise self._failure(
                    f"{name} {how}, with {len(self._ranks)} of {count} ranks started. FARM_MPIEXEC can name another "
                    "launcher."
                )
            with contextlib.suppress(TimeoutError), listener.accept()[0] as connection:
                requests, replies = connection.makefile("wb"), connection.makefile("rb")
                self._ranks.append(_Rank(requests, replies, psutil.Process(pickle.load(replies))))

    def _kill(self) -> None:
        kill_family(self._launcher.pid)
        for rank in self._ranks:
            with contextlib.suppress(psutil.Error):
                rank.process.kill()
        with contextlib.suppress(TimeoutExpired):
            self._launcher.wait(1)

    def _failure(self, text: str) -> RunError:
        """Kill all ranks, and return an error with `text` and the end of their output."""
        self._kill()
        return RunError(text + tail("The output of the ranks", self._log))

    def _failure_of_a_dead_rank(self) -> RunError:
        return self._failure(
            f"A rank of {self._name} died on {os.uname().nodename}, so the others were stopped. It crashed, ran out "
            "of memory or was killed from outside."
        )

    def _send_to_all(self, message: Any) -> None:
        """Start sending a message to every rank, without waiting. Errors in writing are ignored."""
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)

        def send() -> None:
            for rank in self._ranks:
                with contextlib.suppress(OSError):
                    rank.requests.write(data)
                    rank.requests.flush()

        # A rank that hangs would block the write, and must be noticed meanwhile.
        if self._sender:
            self._sender.join(_SECONDS_IDLE)
        self._sender = threading.Thread(target=send, daemon=True)
        self._sender.start()

    def answer(self, method: str, arguments: tuple[Any, ...]) -> Any:
        """Pass a call to all ranks, watch them until each has replied, and return the answer of the one that leads."""
        self._send_to_all((method, arguments))
        waiting, answer, seconds = {rank.replies: rank for rank in self._ranks}, None, 0
        # Seconds are counted, and not read from a clock, so that a suspended job does not seem to have hung.
        idle = {rank.process.pid: (0.0, 0) for rank in self._ranks}
        while waiting:
            if not (ready := select.select(list(waiting), [], [], 1.0)[0]):
                seconds += 1
                self._check_alive(list(waiting.values()), idle, seconds if method == server.READINGS else 0)
            for channel in ready:
                try:
                    problem, value = pickle.load(channel)
                except (OSError, EOFError, pickle.UnpicklingError):
                    raise self._failure_of_a_dead_rank() from None
                if problem is not None:
                    self._kill()
                    raise RunError(problem)
                answer = answer if value is None else value
                del waiting[channel]
        if method == server.READINGS:
            self._longest = max(self._longest, seconds + 1)
        return answer

    def _check_alive(self, ranks: list[_Rank], idle: dict[int, tuple[float, int]], seconds: int) -> None:
        """Raise if a rank has died or hangs. `idle` has each one's CPU time, and its seconds without using any."""
        hung = "so all were stopped. Finished work is kept; if it happens again, look at the node and at MPI."
        for process in (rank.process for rank in ranks):
            try:
                used, stopped = sum(process.cpu_times()[:2]), process.status() == psutil.STATUS_STOPPED
            except psutil.Error:
                raise self._failure_of_a_dead_rank() from None
            before, quiet = idle[process.pid]
            idle[process.pid] = used, (quiet := quiet + 1 if used == before else 0)
            if quiet >= (_SECONDS_STOPPED if stopped else _SECONDS_IDLE):
                raise self._failure(
                    f"A rank of {self._name} hangs on {os.uname().nodename}: it has done nothing for {quiet} s, {hung}"
                )
        # Ranks that wait for each other look busy.
        if self._longest and seconds > max(_SECONDS_FOR_ANY_STEP, _SLOWDOWN * self._longest):
            raise self._failure(
                f"The ranks of {self._name} hang: one reading has taken {seconds} s, over {_SLOWDOWN} times as long "
                f"as any before, {hung}"
            )


def serve_rank() -> None:
    """Run as one MPI rank: connect to the host process, and answer its calls."""
    with socket.socket(socket.AF_UNIX) as connection:
        connection.connect(_SOCKET)
        requests, replies = connection.makefile("rb"), connection.makefile("wb")
    pickle.dump(os.getpid(), replies)
    replies.flush()
    server.answer(requests, replies, lambda: os._exit(0))
