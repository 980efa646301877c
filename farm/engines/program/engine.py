"""Calls an outside program, from a host process: that outlives even a killed worker, for long enough to clean up.

A state is λ, the length of the program's state file, and that file. Padding is added on the worker's side.
"""

import math
import os
import re
import shlex
import shutil
import struct
import sys
import tempfile
import threading
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np

from farm.arrays import Array
from farm.errors import RunError
from farm.hosting import server
from farm.hosting.children import Child, search_path
from farm.hosting.inputs import Inputs, ending, tail
from farm.hosting.ranks import environment, launcher
from farm.hosting.server import HostedEngine

HEADER = struct.Struct("=dQ")
PLACEHOLDER = re.compile(r"\{(seed|key|steps|python|time|ranks|low|high|frames)\}")
_Output = TypeVar("_Output")
_FORGIVEN, _FORGIVEN_SHARE = 2, 0.01
"""How many restores, and what share more, may give another λ: rounding in a state file can tip a λ that is a count."""


def packed(order: float, data: bytes) -> Array:
    return np.frombuffer(HEADER.pack(order, len(data)) + data, np.uint8)


def order_in(state: Array) -> float:
    return float(HEADER.unpack(state[: HEADER.size].tobytes())[0])


def file_in(state: Array) -> bytes:
    return state[HEADER.size : HEADER.size + HEADER.unpack(state[: HEADER.size].tobytes())[1]].tobytes()


class Fault(Exception):
    """What a call did wrong, as the rest of a sentence."""


def is_another_order(written: float, read: float, spread: float) -> bool:
    """Whether a state that is read back has another λ than rounding explains, if λ ranges over `spread`."""
    return abs(written - read) > 0.02 * spread + 1e-5 * abs(written)


def read_output(folder: Path, name: str) -> bytes:
    if not (folder / name).is_file():
        raise Fault(f"wrote no {name} in its working directory.")
    if not (data := (folder / name).read_bytes()):
        raise Fault(f"left {name} empty.")
    return data


def lines_of_order_file(folder: Path) -> list[str]:
    text = read_output(folder, "order.txt").decode(errors="replace")
    return [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]


class ProgramEngine(HostedEngine):
    def __init__(
        self, command: list[str], inputs: Inputs, steps: int, dt: float, timeout: float, has_order: bool, ranks: int
    ) -> None:
        self._has_order, self._ranks = has_order, ranks
        self._launcher = launcher(ranks) if ranks > 1 and not any("{ranks}" in word for word in command) else []
        self._command, self._inputs, self._steps, self._dt, self._timeout = command, inputs, steps, dt, timeout
        usual = environment() if self._launcher else server.MPI_ON_ONE_NODE | dict(os.environ)
        self._environment = usual | {"PATH": search_path()}
        self._child = Child(guarded=False, searching=True)
        self._restores, self._misses, self._lowest, self._highest = 0, 0, np.inf, -np.inf
        self._says_durations = False

    def says_durations(self) -> bool:
        """Whether the latest order.txt had the line "# durations"."""
        return self._says_durations

    def check_restored(self, saved: float, orders: list[float]) -> None:
        """Compare a state's `saved` λ with the first of the `orders` that a call from that state gave."""
        finite = [order for order in (saved, *orders) if math.isfinite(order)]
        self._lowest, self._highest = min([self._lowest, *finite]), max([self._highest, *finite])
        self._restores += 1
        self._misses += is_another_order(saved, orders[0], self._highest - self._lowest)
        if self._misses > _FORGIVEN + _FORGIVEN_SHARE * self._restores:
            raise RunError(
                f"The program does not take up its own state: it wrote one with λ = {saved:g}, and when given that as "
                f"state.0 reported λ = {orders[0]:g}. A state file must hold all that λ depends on, in full."
            )

    def begin(self, state: Array, key: int, time: float = 0.0) -> float:
        self._state, self._key, self._calls, self._time = state, key, 0, time
        self.ahead: deque[server.Reading] = deque()
        return order_in(state)

    def advance(self) -> tuple[float, float]:
        if not self.ahead:
            readings = self.call(file_in(self._state), self._key, self._calls, self._time)
            if self._has_order:
                self.check_restored(order_in(self._state), [order_in(state) for state, _ in readings])
            self.ahead.extend(readings[1:])
            self._calls += 1
        self._state, passed = self.ahead.popleft()
        self._time += passed
        return order_in(self._state), passed

    def call(self, file: bytes, key: int, index: int, time: float = 0.0) -> list[server.Reading]:
        """Call the program once on a state file. Return the state that was given, and then one for each step."""
        return self._call_in_new_folder(
            file, key, index, time, {"steps": self._steps}, partial(self._collect, given=file)
        )

    def _call_in_new_folder(
        self, file: bytes, key: int, index: int, time: float, values: dict[str, Any], collect: Callable[[Path], _Output]
    ) -> _Output:
        """Fill in the command's placeholders, run it on `file` in a new folder, and `collect` its output there."""
        seed, wide = server.engine_seed(key, index, server.LAMMPS_SEEDS), server.subkey(key, index)
        values |= {"seed": seed, "key": wide, "python": sys.executable, "time": repr(time), "ranks": self._ranks}
        words = [PLACEHOLDER.sub(lambda it: str(values.get(it[1], it[0])), word) for word in self._command]
        command = self._launcher + words
        root = Path(tempfile.mkdtemp(prefix="call-", dir=os.getcwd()))
        try:
            with tempfile.TemporaryFile(dir=root) as output, tempfile.TemporaryFile(dir=root) as errors:
                folder = self._inputs.unpack(root)
                (folder / "state.0").write_bytes(file)
                try:
                    self._run(command, folder, output, errors)
                    return collect(folder)
                except Fault as fault:
                    said = tail("Its error output", errors) + tail("Its standard output", output)
                    raise RunError(
                        f"The program {fault}\nThe command was: {shlex.join(command)}"
                        + (said or "\nIt printed nothing.")
                    ) from None
        except OSError as error:
            raise RunError(f"Cannot use the scratch folder {root}: {error}. Set TMPDIR to one with room.") from None
        finally:
            shutil.rmtree(root, ignore_errors=True)

    def _run(self, command: list[str], folder: Path, output: IO[bytes], errors: IO[bytes]) -> None:
        """Run the command to its end. Raise a `Fault` if it cannot start, fails or takes too long."""
        try:
            process = self._child.start(command, folder, self._environment | {"PWD": str(folder)}, output, errors)
        except OSError as error:
            raise Fault(
                f"cannot be started on {os.uname().nodename}: {error.strerror}. The first word of `command` must be "
                "on the PATH, or be the path of an executable file, such as ./simulate."
            ) from None
        late = threading.Event()

        def expire() -> None:
            late.set()
            self._child.kill()

        # Waiting with a timeout would poll, and add milliseconds to every call.
        timer = threading.Timer(self._timeout, expire)
        timer.start()
        status = process.wait()
        timer.cancel()
        timer.join()
        self._child.stop()
        if status and late.is_set():
            raise Fault(f"was stopped after {self._timeout:g} s. If it had not hung, raise `timeout`.")
        if status:
            raise Fault(f"{ending(status)}.")

    def _collect(self, folder: Path, given: bytes) -> list[server.Reading]:
        """Read the states and order.txt that a call left in `folder`. `given` is the file that it began from."""
        read = partial(read_output, folder)
        if not self._has_order and not (folder / "order.txt").exists():
            files = [given, *(read(f"state.{step + 1}") for step in range(self._steps))]
            return [(packed(0.0, file), self._dt) for file in files]
        lines = lines_of_order_file(folder)
        self._says_durations = b"# durations" in read("order.txt")
        if len(lines) != self._steps + 1:
            raise Fault(
                f"wrote {len(lines)} lines to order.txt, not {self._steps + 1}: one for each of state.0 to "
                f"state.{self._steps}."
            )
        readings = []
        for step, line in enumerate(lines):
            try:
                order, passed = map(float, line.split()) if len(line.split()) > 1 else (float(line), self._dt)
            except ValueError:
                raise Fault(f"wrote {line[:80]!r} to order.txt. A line holds λ, and may add the step's time.") from None
            if step and not 0 <= passed < np.inf:
                raise Fault(f"wrote {line!r} to order.txt, but the time of a step must be finite and not negative.")
            readings.append((packed(order, read(f"state.{step}") if step else given), passed))
        return readings
