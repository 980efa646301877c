"""The outside programs that a host process starts, and how they are ended with all that they started."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from subprocess import DEVNULL, PIPE, Popen, TimeoutExpired
from typing import IO

import psutil  # type: ignore[import-untyped]

from farm.hosting import server

_GUARD = ["/bin/sh", "-c", "read _; kill -s KILL 0"]
"""Leads a process group, and ends it when its input closes: even a host that is killed outright leaves nothing."""


def search_path() -> str:
    """Return the PATH and this Python's folder, whose programs are then found without activating its environment."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), os.path.dirname(sys.executable)])


def kill_family(leader: int, searching: bool = True) -> None:
    """Kill a process group and, if `searching`, the descendants that have left it, as ranks often do."""
    family: list[psutil.Process] = []
    with contextlib.suppress(psutil.Error):
        family = psutil.Process(leader).children(recursive=True) if searching else []
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGKILL)
    for process in family:
        with contextlib.suppress(psutil.Error):
            process.kill()


class Child:
    """One program at a time, in a process group of its own. It ends when the host does."""

    def __init__(self, *, guarded: bool, searching: bool) -> None:
        """With `guarded`, a second process ends the program even if the host is killed outright.

        That costs a process, and is for a program that would never end by itself.
        `searching` is for one whose own children may leave the group, as the ranks of a launcher do. That is slow.
        """
        self._guarded, self.searching = guarded, searching
        self._process: Popen[bytes] | None = None
        self._guard: Popen[bytes] | None = None
        self._changing = threading.RLock()
        server.on_leaving.append(self._stop_for_good)

    def start(
        self, command: Sequence[str], folder: Path, environment: Mapping[str, str], output: IO[bytes], errors: IO[bytes]
    ) -> Popen[bytes]:
        """Stop any earlier program, and start `command` in `folder`. Raise OSError if it cannot be started."""
        with self._changing:
            self.stop()
            if self._guarded:
                self._guard = Popen(_GUARD, stdin=PIPE, stdout=DEVNULL, process_group=0)
            try:
                self._process = Popen(
                    command,
                    stdin=DEVNULL,
                    stdout=output,
                    stderr=errors,
                    cwd=folder,
                    env=environment,
                    process_group=self._guard.pid if self._guard else 0,
                )
            except OSError:
                self.stop()
                raise
            return self._process

    def pause(self, paused: bool) -> None:
        """Suspend the program and its descendants, or let them go on."""
        number = signal.SIGSTOP if paused else signal.SIGCONT
        with self._changing:
            if not (process := self._process):
                return
            os.killpg((self._guard or process).pid, number)
            if self._guard:
                os.kill(self._guard.pid, signal.SIGCONT)
            if self.searching and process.poll() is None:
                with contextlib.suppress(psutil.Error):
                    for descendant in psutil.Process(process.pid).children(recursive=True):
                        descendant.send_signal(number)

    def kill(self) -> None:
        """Kill the program and its descendants. This does not wait, so it can be called while another thread does."""
        with self._changing:
            if self.searching and self._process and self._process.poll() is None:
                kill_family(self._process.pid)
            if leader := self._guard or self._process:
                kill_family(leader.pid, searching=False)

    def stop(self) -> None:
        """Kill the program, and wait until it has gone."""
        with self._changing:
            self.kill()
            if self._guard:
                self._guard.communicate()
            if self._process:
                self._process.wait()
            self._process = self._guard = None

    def _stop_for_good(self) -> None:
        """Kill the program as the host leaves, and keep the lock so that no other can be started."""
        self._changing.acquire()
        self.kill()
        # A signal may have interrupted a wait for this process, and a second one without a limit would never return.
        if process := self._process:
            with contextlib.suppress(TimeoutExpired):
                process.wait(1)
