"""Progress on standard error: bars on a terminal, plain lines anywhere else."""

import sys
import time

from farm.runtime.progress import Meter, Progress, duration

_MOST_BARS = 14


def _count(meter: Meter) -> str:
    return f"{meter.done:,.0f} of {meter.total:,.0f} {meter.unit}"


class Lines(Progress):
    """A line now and then, less often as the run goes on."""

    def __init__(self) -> None:
        super().__init__()
        self._began, self._next = time.monotonic(), 0.0

    def refresh(self) -> None:
        super().refresh()
        elapsed = time.monotonic() - self._began
        unfinished = [(label, meter) for label, meter in self.meters.items() if meter.left]
        if elapsed >= self._next and unfinished and (not self._waiting or elapsed >= self._next + 300):
            self._next = elapsed + min(max(elapsed / 5, 2), 300)
            label, meter = unfinished[0]
            self.say(f"[{duration(elapsed)}] {label}: {_count(meter)}; time left: {self.time_left()}")


class Bars(Progress):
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
            table.add_row(label, ProgressBar(meter.total, meter.done, width=24), _count(meter))
        table.add_row("elapsed", duration(self._drawn - self._began), f"time left: {self.time_left()}")
        self._live.update(table, refresh=True)

    def close(self) -> None:
        self._live.stop()


def display(shown: bool) -> Progress:
    return Progress() if not shown else Bars() if sys.stderr.isatty() else Lines()
