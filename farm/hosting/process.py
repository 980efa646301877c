"""Starting an engine's host process, and calling the engine in it. `server.py` is the other end."""

import contextlib
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Mapping
from typing import IO, Any

from farm.errors import RunError
from farm.hosting import devices
from farm.hosting.inputs import ending, tail


def python_command(module: str, function: str) -> list[str]:
    """Make the command that calls a function in a new Python, which finds the same modules as this one."""
    code = f"import sys; sys.path += sys.argv[1:]; from {module} import {function}; {function}()"
    return [sys.executable, "-P", "-c", code, *map(os.path.abspath, sys.path)]


def _end_host(process: subprocess.Popen[bytes], scratch: str, log: IO[bytes], owner: int) -> None:
    """End a host process and remove its scratch folder, unless this process is only a fork of its `owner`."""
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
            engine_class = "farm.hosting.ranks:Ranks"
        self._name, self._unsent = name, [(engine_class, settings)]
        try:
            self._log = tempfile.TemporaryFile()  # noqa: SIM115
            scratch = tempfile.mkdtemp(prefix="farm-engine-")
            # In a process group of its own, Ctrl-C reaches only the driver, which then ends it in good order.
            self._process = subprocess.Popen(
                python_command("farm.hosting.server", "serve"),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                cwd=scratch,
                env={"OMP_NUM_THREADS": "1", **os.environ, **devices.this_thread.environment, **env},
                process_group=0,
            )
        except OSError as error:
            raise RunError(
                f"Cannot start a process for {name}: {error}. Check the limit on processes, and that TMPDIR has room."
            ) from None
        self.close = weakref.finalize(self, _end_host, self._process, scratch, self._log, os.getpid())

    def call(self, method: str, *arguments: Any) -> Any:
        """Call a method of the engine. Any failure ends the process, since the engine may be in any condition."""
        try:
            problem, value = self._exchange((method, arguments))
            if problem is not None:
                raise RunError(problem)
        except BaseException:
            self.close()
            raise
        return value

    def _exchange(self, request: Any) -> Any:
        """Send a request to the process, and return its reply: an error message or None, and the value."""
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
