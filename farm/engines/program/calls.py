"""One call of a program that stops by itself, from a host process: what it is told, and what it must report."""

import math
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from farm.engines.program.engine import Fault, ProgramEngine, lines_of_order_file, packed, read_output
from farm.hosting.server import Reading


class Call(NamedTuple):
    file: bytes
    key: int
    number: int  # of calls since the key was given
    time: float
    steps: int  # at most
    low: float = -math.inf
    high: float = math.inf
    frames: float = math.inf  # the first step whose state is wanted
    exact: bool = False  # whether λ is written without rounding
    saved: float | None = None  # the λ that `file` had when it was written

    def rounding(self, order: float) -> float:
        """By how much the program's own λ may differ from this one, which it wrote."""
        return 0.0 if self.exact else 1e-5 * abs(order) + 1e-6


class Report(NamedTuple):
    step: int
    order: float
    time: float | None  # since the call began
    file: bytes | None = None


def _parse_report(line: str) -> Report:
    try:
        step, order, *time = map(float, line.split())
        if step.is_integer() and len(time) <= 1:
            return Report(int(step), order, time[0] if time else None)
    except ValueError:
        pass
    raise Fault(f"wrote {line[:80]!r} to order.txt. A line holds the count of steps and λ, and may add the time.")


def _check_reports(reports: list[Report], call: Call) -> None:
    """Check that the steps and times in order.txt rise, and that the program stopped just where it had to."""
    if len(reports) < 2 or reports[0].step:
        raise Fault("must write two lines or more to order.txt: one for step 0, and one for the step where it stops.")
    for before, report in pairwise(reports):
        if not before.step < report.step <= call.steps:
            raise Fault(f"reported step {report.step} after {before.step}. They must rise, to {call.steps} at most.")
        if (report.time is None) != (before.time is None) or not (before.time or 0) <= (report.time or 0) < math.inf:
            raise Fault(
                f"reported the time {report.time} after {before.time}. Give a rising time on all lines or none."
            )
    rule = f"It must go on for {call.steps} steps, but stop as soon as λ < {call.low!r} or λ ≥ {call.high!r}."
    for step, order, *_ in reports[1:-1]:
        if order < call.low - call.rounding(order) or order >= call.high + call.rounding(order):
            raise Fault(f"went on after step {step}, where λ = {order!r}. {rule}")
    step, order, *_ = reports[-1]
    if step < call.steps and call.low + call.rounding(order) <= order < call.high - call.rounding(order):
        raise Fault(f"stopped at step {step}, where λ = {order!r}. {rule} Write λ with all its digits.")


def _collect(call: Call, writes_frames: bool, folder: Path) -> list[Report]:
    """Read and check the reports that a call left in `folder`, and add the state files that were asked for."""
    reports = list(map(_parse_report, lines_of_order_file(folder)))
    _check_reports(reports, call)
    last = reports[-1].step
    first = int(min(max(call.frames, 1), last)) if writes_frames else last
    if missing := set(range(first, last)) - {report.step for report in reports}:
        raise Fault(f"wrote no line for step {min(missing)} to order.txt. From step {{frames}} on, each needs one.")
    return [it._replace(file=read_output(folder, f"state.{it.step}")) if it.step >= first else it for it in reports]


def _bound_as_text(bound: float) -> str:
    """Write a bound with its size kept from 1e-30 to 1e30: not every language reads infinity, or the least number."""
    return repr(math.copysign(min(max(abs(bound), 1e-30), 1e30), bound) if bound else 0.0)


class BoundedCalls(ProgramEngine):
    def run(self, call: Call) -> list[Report]:
        frames = int(min(max(call.frames, 1), call.steps + 1))
        values = {
            "steps": call.steps,
            "low": _bound_as_text(call.low),
            "high": _bound_as_text(call.high),
            "frames": frames,
        }
        collect = partial(_collect, call, any("{frames}" in word for word in self._command))
        reports = self._call_in_new_folder(call.file, call.key, call.number, call.time, values, collect)
        if call.saved is not None:
            self.check_restored(call.saved, [report.order for report in reports])
        return reports

    def call(self, file: bytes, key: int, index: int, time: float = 0.0) -> list[Reading]:
        """Run a few steps without bounds. Return the state that was given, and the last one."""
        first, *_, last = self.run(Call(file, key, index, time, min(self._steps, 4)))
        assert last.file
        passed = last.step * self._dt if last.time is None else last.time - (first.time or 0)
        return [(packed(first.order, file), 0.0), (packed(last.order, last.file), passed)]
