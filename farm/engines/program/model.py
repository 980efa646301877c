"""Any executable as the dynamics, through files in a scratch folder. `docs/program.md` gives the protocol."""

import math
import numbers
import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import one_or_many
from farm.engines.hosted import before_the_run
from farm.engines.program.engine import HEADER, PLACEHOLDER, file_in, is_another_order, order_in
from farm.engines.program.stopping import MayStop, probe_capabilities
from farm.errors import InputError, RunError, whole_number
from farm.hosting.inputs import Inputs, read_input
from farm.hosting.server import Reading
from farm.models.regions import Given, GivenFeatures, Products

_RISES = 24
"""How often the times in order.txt must rise, and never fall, to be a clock. Random durations do so once in 2²⁴."""


def _positive(name: str, value: Any, meaning: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} is {meaning}, and must be a positive number, not {value!r}.")
    return float(value)


def _command_words(command: Any) -> list[str]:
    """Check that `command` is a list of words, and not one string for a shell. Return the words as strings."""
    kinds = (str, os.PathLike, int, float)
    if not (isinstance(command, list | tuple) and command and all(isinstance(word, kinds) for word in command)):
        raise InputError(
            f'command must be a list of words, such as ["./simulate", "--seed", "{{seed}}"], not {command!r}. '
            "No shell reads it."
        )
    return [str(word) for word in command]


def _start_files(start: Any, starts: Any) -> list[bytes]:
    files = []
    for number, path in enumerate(one_or_many(start, starts)):
        name = "start" if starts is None else f"starts[{number}]"
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"{name} must be the path of a state file, not {path!r}.")
        files.append(read_input(Path(path).expanduser(), name))
    return files


class Program(MayStop):
    """Dynamics run by an outside program, which farm calls again and again.

    Each call is made in a new folder that holds the file `state.0`. The program reads it, takes `steps` steps, and
    writes the state after each to `state.1`, `state.2` and so on. It writes λ of each state, `state.0` first, as the
    lines of `order.txt`.

    If `command` has `{low}` and `{high}`, the program stops by itself instead: after the step N at which λ < low or
    λ ≥ high, or else after `{steps}` steps. It writes only `state.N`, and the lines "0 λ" and "N λ" to `order.txt`. If
    `command` also has `{frames}`, it writes a line and a state for each step from that one on.

    Args:
        command: The program and its arguments, as a list of words. It must hold `{seed}`, which becomes a new number
            from 1 to 900,000,000 in each call, or `{key}`, which becomes one of 64 bits. `{steps}` and `{ranks}`
            become those arguments, `{python}` the Python that runs farm, and `{time}` the model's time at `state.0`.
        start: The state file to start from, in or near A.
        dt: The time that one step takes, unless `order.txt` gives it after each λ.
        steps: The number of steps in one call, by default 1. More make up for a program that is slow to start. For a
            program that stops by itself it is the most steps in a call, by default a million.
        files: Files and folders to copy into the folder of each call. Those that `command` names are copied anyway.
        timeout: The seconds after which a call counts as hung, and the run stops.
        capacity: The most bytes that a state file may have. By default it is at least twice the size of the first ones.
        order: Where λ comes from. True means `order.txt`. A function is given the bytes of a state file, and the time
            if it has a second required parameter. False means that there is no λ. In those two cases the program need
            not write `order.txt`.
        in_a: A function of a state file's bytes that is true inside A, or a formula of `order` and `t`. Without it, A
            is all that lies before the first interface.
        in_b: The same for B. A dict of them names several products. Without it, B begins at the last interface.
        features: What to learn λ from: a function of a state file's bytes that returns several numbers.
        starts: A list of state files, in place of `start`.
        ranks: The number of MPI ranks for each call. farm starts the command with mpiexec, unless the command has
            `{ranks}` and so starts them itself.

    Example:
        >>> from pathlib import Path
        >>> _ = Path("start.txt").write_text("-1.0")
        >>> _ = Path("simulate.py").write_text('''
        ... import random, sys
        ... x = float(open("state.0").read())
        ... new = x + (x - x**3) * 0.1 + random.Random(int(sys.argv[1])).gauss(0, 0.15)
        ... with open("state.1", "w") as state, open("order.txt", "w") as order:
        ...     print(new, file=state)
        ...     print(x, file=order)
        ...     print(new, file=order)
        ... ''')
        >>> model = farm.Program(["{python}", "simulate.py", "{key}"], start="start.txt", dt=0.1)
        >>> model.file(model.start)
        b'-1.0'
    """

    _name, _engine_class = "the program", "farm.engines.program.engine:ProgramEngine"
    without_noise = "Put {seed} or {key} in `command`, and have the program seed its random numbers with it."
    without_time = "Put {time} in `command`, and have the program start its clock there."
    _spread = False
    _viewed = "the bytes of a state file"
    unrepeatable = "Draw all noise from {seed} or {key}, and keep dates and paths out of the state files."

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]],
        *,
        start: str | os.PathLike[str] | None = None,
        dt: float = 1.0,
        steps: int | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
        timeout: float = 600.0,
        capacity: int | None = None,
        order: Callable[..., float] | bool | None = True,
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[str | os.PathLike[str]] | None = None,
        ranks: int = 1,
    ) -> None:
        self._set_ranks(ranks)
        words = _command_words(command)
        passed = {name for word in words for name in PLACEHOLDER.findall(word)}
        if not {"seed", "key"} & passed:
            raise InputError(
                f"command passes no seed, so trials could not get noise of their own. {self.without_noise}"
            )
        if not callable(order) and not isinstance(order, bool | None):
            raise InputError(
                f"order must be true for λ from order.txt, false for none, or a function of a state file's bytes, not "
                f"{order!r}."
            )
        if passed & {"low", "high"}:
            self._stop_by_itself(passed, {"order": order is not True, "in_a": in_a, "in_b": in_b, "features": features})
        steps = (10**6 if self._bounded else 1) if steps is None else steps
        self.timed_dynamics = "time" in passed
        self._set_question(order, in_a, in_b, features)
        if capacity is not None:
            capacity = whole_number("capacity", capacity, "the most bytes that a state file may have")
        (file, *others), inputs = _start_files(start, starts), Inputs()
        inputs.add_listed(Path.cwd(), files)
        # What a trial by hand has left in this folder must never pass for a call's output.
        mentioned = [word for word in words if not _is_reserved_name(word)]
        inputs.add_mentioned(Path.cwd(), mentioned, "command")
        if clash := next(filter(_is_reserved_name, inputs.hashes), None):
            raise InputError(f"files: {clash} is a name that each call uses for its own input or output. Leave it out.")
        self._settings = {
            "command": words,
            "inputs": inputs,
            "steps": whole_number("steps", steps, "the number of steps in one call"),
            "dt": _positive("dt", dt, "the time of one step"),
            "timeout": min(_positive("timeout", timeout, "the seconds that one call may take"), 1e9),
            "has_order": order is True,
            "ranks": self.ranks,
        }
        self.reseed_interval = self._settings["steps"]
        self._words = [
            os.path.basename(word) if os.path.isabs(word) and os.path.isfile(word) else word for word in words
        ]
        with before_the_run():
            states = self._first_states(file)
            given = [states[0], *(self._engine.call("call", each, 0, 0)[0][0] for each in others)]
            largest = max(map(len, (*states, *given))) - HEADER.size
            self._capacity = 8 * math.ceil((capacity or max(256, 2 ** math.ceil(math.log2(2 * largest)))) / 8)
            self._start_from_readings(given)
            if self._bounded and math.isfinite(first := order_in(self.start)):
                self._capabilities = probe_capabilities(partial(self._engine.call, "run"), file, first)
                self.repeatable = self._capabilities.repeatable

    def _stop_by_itself(self, passed: set[str], others: dict[str, Any]) -> None:
        """Switch to a program that stops at {low} and {high}. Refuse the `others`, which need every state."""
        if missing := sorted({"low", "high", "steps"} - passed):
            raise InputError(
                f"command has no {{{missing[0]}}}. A program that stops by itself needs the bounds {{low}} and "
                "{high}, and the most {steps} that it may take."
            )
        for name in (name for name, given in others.items() if given is not None and given is not False):
            raise InputError(
                f"`{name}` needs the state after every step, and a program with {{low}} and {{high}} stops by its own "
                f"λ alone. Leave `{name}` out, so that A and B are thresholds of that λ; or take out the bounds, and "
                "write every state."
            )
        self._bounded, self._writes_frames = True, "frames" in passed
        self._engine_class = "farm.engines.program.calls:BoundedCalls"
        self.moving_interfaces = self.prunable = False
        self.unrepeatable += " The bounds and {steps} must change only where a trajectory ends, and not its course."

    def _first_states(self, file: bytes) -> list[Array]:
        """Make two calls, the second from where the first ended, and see that the program takes up its own state."""
        calls = [self._engine.call("call", file, 0, 0)]
        calls.append(self._next_call(calls))
        first, second = ([state for state, _ in call] for call in calls)
        orders = [order_in(state) for state in (*first, *second)]
        written, read = orders[len(first) - 1 : len(first) + 1]
        if np.isfinite(orders).all() and is_another_order(written, read, np.ptp(orders)):
            raise InputError(
                f"The program does not take up its own state: it wrote a state with λ = {written:g}, and when given "
                f"that as state.0 reported λ = {read:g}. It must start from state.0, and the first line of order.txt "
                "must be λ of state.0."
            )
        if not self._bounded:
            self._check_durations(calls)
        return [*first, *second]

    def _next_call(self, calls: list[list[Reading]]) -> Any:
        """Call the program on the state at which these `calls` ended."""
        time = sum(passed for call in calls for _, passed in call[1:])
        return self._engine.call("call", file_in(calls[-1][-1][0]), 0, len(calls), time)

    def _check_durations(self, calls: list[list[Reading]]) -> None:
        """Refuse times in order.txt that are a clock's. While they only rise, further calls are made to find out."""
        while not self._engine.call("says_durations"):
            times = np.array([[passed for _, passed in call[1:]] for call in calls])
            # A clock may start anew in each call, which does no harm if a call has one step.
            rises = np.diff(times if times.shape[1] > 1 else times.T)
            if (rises < 0).any() or (rises > 0).sum() < len(calls) - 1:
                return
            if (rises > 0).sum() >= _RISES:
                raise InputError(
                    f"The times in order.txt only rise ({', '.join(f'{each:g}' for each in times.flat[:3])}, …), as a "
                    "clock does. After each λ, write how long that one step took, or nothing if every step takes `dt`. "
                    'If these are durations, add the line "# durations" to order.txt.'
                )
            calls.append(self._next_call(calls))

    def _completed(self, reading: Array) -> Array:
        """Pad a reading with zeros to the fixed size of a state, and fill in its λ."""
        if (size := len(reading) - HEADER.size) > self._capacity:
            raise RunError(
                f"The program has a state file of {size:,} bytes, and `capacity` is {self._capacity:,}. Set "
                "`capacity` to more than any state will need, and start afresh."
            )
        state = np.zeros(HEADER.size + self._capacity, np.uint8)
        state[: len(reading)] = reading
        return super()._completed(state)

    def _view(self, state: Array) -> bytes:
        return file_in(state)

    def describe(self) -> dict[str, Any]:
        parts = {} if self._settings["has_order"] else {"order": self._order_function}
        parts |= {"command": self._words, **self._settings["inputs"].describe()}
        parts |= {"start": file_in(self.plain(self.start)), "capacity": self._capacity}
        names = ("steps", "dt", "ranks") if self.ranks > 1 else ("steps", "dt")
        return parts | {name: self._settings[name] for name in names}

    def why_broken(self, state: Array) -> str:
        if self._order_function:
            return super().why_broken(state)
        return (
            "the program wrote NaN or an infinite λ to order.txt. Check its dynamics; a smaller time step often helps"
        )

    def file(self, state: Array) -> bytes:
        """The program's own state file, from one of farm's states.

        Args:
            state: A state of a stored point or path, or `model.start`.

        Returns:
            The bytes of the file.

        Example:
            >>> from pathlib import Path
            >>> _ = Path("start.txt").write_text("0")
            >>> script = "echo {seed} > state.1; (cat state.0; echo; cat state.1) > order.txt"
            >>> model = farm.Program(["sh", "-c", script], start="start.txt")
            >>> model.file(model.start)
            b'0'
        """
        return file_in(np.asarray(state, np.uint8))


def _is_reserved_name(name: str) -> bool:
    stem, _, suffix = os.path.normpath(name).partition(".")
    return (stem, suffix) == ("order", "txt") or (stem == "state" and suffix.isdigit())
