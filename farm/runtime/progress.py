"""How far a run has come and what its work costs, for `farm status` and for the display on standard error."""

import re
import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

_MOST_BARS = 14
_QUIET_SECONDS = 30.0  # before a line whose count has not changed is printed again


@dataclass
class Meter:
    """One kind of work, counted in steps, trials or roots."""

    unit: str
    total: float = 0
    done: float = 0
    seconds_each: float | None = None  # of one core
    running: float = 0

    @property
    def left(self) -> float:
        return max(self.total - self.done, 0)

    def __str__(self) -> str:
        return f"{self.done:,.0f} of {self.total:,.0f} {self.unit}"


class Progress:
    """Keeps the count and shows only messages; its subclasses show the rest."""

    is_shown = False

    def __init__(self) -> None:
        self.meters: dict[str, Meter] = {}
        self.slots, self.ranks = 0, 1
        self.cluster: dict[str, Any] = {}
        self.estimate: dict[str, float] = {}
        self.overdue = 0.0  # the seconds for which no task has ended, if that is far longer than was foreseen
        self.has_finished_a_task = False
        self._waiting, self._open_ended = "", False

    def expect(self, label: str, unit: str, amount: float, open_ended: bool = False) -> None:
        """Add work to a meter. It is `open_ended` if only its outcome tells how much more will follow."""
        self._open_ended = open_ended
        self.meters.setdefault(label, Meter(unit)).total += amount

    def forget(self, labels: Iterable[str]) -> None:
        for label in labels:
            self.meters.pop(label, None)

    def advance(self, label: str, amount: float) -> None:
        self.meters[label].done += amount

    def core_seconds_left(self) -> tuple[float, bool]:
        """Estimate the core-seconds left, and say whether that covers all work.

        Work that has not begun is taken to cost what the last of its kind did.
        """
        total, last, whole = 0.0, {}, True
        for meter in list(self.meters.values()):
            if meter.seconds_each is not None:
                last[meter.unit] = meter.seconds_each
            total += meter.left * last.get(meter.unit, 0.0)
            whole = whole and (meter.unit in last or not meter.left)
        return total, whole

    def seconds_left(self) -> float | None:
        total, whole = self.core_seconds_left()
        return total / self.slots if self.slots and whole and not (self._open_ended or self.overdue) else None

    def time_left(self) -> str:
        total, whole = self.core_seconds_left()
        if self.overdue:
            return f"unknown, as no task has ended for {duration(self.overdue)}"
        if self._open_ended or not self.slots or not (whole or total):
            return "unknown"
        return ("" if whole else "more than ") + duration(total / self.slots)

    def snapshot(self) -> dict[str, Any]:
        meters = {label: [meter.done, meter.total, meter.unit] for label, meter in list(self.meters.items())}
        counts = {"progress": meters, "seconds_left": self.seconds_left(), "slots": self.slots, "ranks": self.ranks}
        return counts | {"time_left": self.time_left(), "cluster": self.cluster, "estimate": self.estimate}

    def say(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def refresh(self) -> None:
        """Bring the display up to date. The driver calls this often."""
        if (waiting := self.cluster.get("waiting", "")) != self._waiting:
            self._waiting = waiting
            if waiting:
                self.say(waiting)

    def close(self) -> None:
        pass


def task_name(label: str) -> str:
    """Name the Dask tasks of a meter, without hyphens, at which Dask would cut the name."""
    return re.sub(r"[\s-]+", "_", label)


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def duration(seconds: float | None) -> str:
    if seconds is None:
        return "unknown"
    for unit, size, limit in (("s", 1, 90), ("min", 60, 90), ("h", 3600, 48), ("days", 86400, 730)):
        if seconds / size < limit:
            return f"{seconds / size:.{1 if seconds / size < 10 else 0}f} {unit}"
    return f"{seconds / 31557600:.2g} years"


class ProgressLines(Progress):
    """Prints a line now and then, less often as the run goes on, and only if it has something new to say."""

    is_shown = True

    def __init__(self) -> None:
        super().__init__()
        self._began, self._next = time.monotonic(), 0.0
        self._last, self._said_at = "", 0.0

    def refresh(self) -> None:
        super().refresh()
        elapsed = time.monotonic() - self._began
        unfinished = [(label, meter) for label, meter in self.meters.items() if meter.left]
        if elapsed >= self._next and unfinished and (not self._waiting or elapsed >= self._next + 300):
            self._next = elapsed + min(max(elapsed / 5, 2), 300)
            label, meter = unfinished[0]
            line, left = f"{label}: {meter}", f"time left: {self.time_left()}"
            if not self.has_finished_a_task:
                left = "the first tasks are starting, which may include compiling the model"
            # The same count again is news only if it has lasted.
            if line != self._last or elapsed >= max(_QUIET_SECONDS + self._said_at, 2 * self._said_at):
                self._last, self._said_at = line, elapsed
                self.say(f"[{duration(elapsed)}] {line}; {left}")


class ProgressBars(Progress):
    is_shown = True

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        super().__init__()
        self._began, self._drawn = time.monotonic(), 0.0
        self._live = Live(console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False)
        self._live.start()

    def say(self, text: str) -> None:
        self._live.console.print(text, markup=False, highlight=False, emoji=False, soft_wrap=True)

    def refresh(self) -> None:
        from rich.progress_bar import ProgressBar
        from rich.table import Table

        super().refresh()
        if time.monotonic() - self._drawn < 0.2:
            return
        self._drawn = time.monotonic()
        meters = list(self.meters.items())
        current = next((i for i, (_, meter) in enumerate(meters) if meter.left), len(meters))
        first = max(0, min(current - 2, len(meters) - _MOST_BARS))
        table = Table.grid(padding=(0, 2))
        for label, meter in meters[first : first + _MOST_BARS]:
            table.add_row(label, ProgressBar(meter.total, meter.done, width=24), str(meter))
        table.add_row("elapsed", duration(self._drawn - self._began), f"time left: {self.time_left()}")
        self._live.update(table, refresh=True)

    def close(self) -> None:
        self._live.stop()


def display(shown: bool) -> Progress:
    """Choose the display: bars on a terminal, plain lines anywhere else, or only messages if it is not `shown`."""
    return Progress() if not shown else ProgressBars() if sys.stderr.isatty() else ProgressLines()
