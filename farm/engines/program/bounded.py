"""A program that stops by itself, as an engine that takes single steps.

The loops of a trial or a walker act only when λ passes a threshold. So the program is told the nearest two, and runs
until it passes one. For each step on the way that it does not report, the loop is given the last known λ, on which it
does nothing but count. It asks for a state only where a call has ended, or where frames were ordered.
"""

import math
import weakref
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.engines.hosted import EngineProxy, HostedModel
from farm.engines.program.calls import Call, Report
from farm.engines.program.engine import file_in, order_in, packed
from farm.errors import RunError
from farm.kernels.score import ScoreParameters, TrialBounds, WalkerBounds
from farm.models.engine import Pause


class LoopNeeds(NamedTuple):
    """What the loop that is about to run will act on."""

    steps: int  # of each trajectory, at most
    keys: frozenset[int] = frozenset()  # those that begin a trajectory; any other restarts one
    limits: TrialBounds | WalkerBounds | None = None
    peaks: bool = False
    frames: float = math.inf  # the first step from which all states are needed
    afresh: bool = False  # the trajectory need not be one that has been run before


class BoundedEngine:
    """A `PausableEngine` that hands out the steps of a long call of the program one at a time."""

    def __init__(self, model: HostedModel, proxy: EngineProxy) -> None:
        self._model, self.call, self.close = weakref.proxy(model), proxy.call, proxy.close
        self.expect(LoopNeeds(1))

    def expect(self, needs: LoopNeeds) -> None:
        """Take note of what the next loop needs, before it runs."""
        self._needs, self._taken = needs, 0
        self._sign = needs.limits.sign if needs.limits else 1.0

    def begin(self, state: Array, key: int) -> float:
        self._state: Array | None = state.copy()
        self._key, self._calls, self._order = key, 0, order_in(state)
        self._ahead: Iterator[tuple[float, float]] | None = None  # the rest of a call
        if key in self._needs.keys:
            self._taken = 0
        self._furthest = -math.inf  # since the trajectory began or was last in A
        return self._order

    def advance(self, time: float = 0.0) -> tuple[float, float]:
        self._ahead = self._ahead or self._steps_of_a_call(time if self._model.question.clocked else 0.0)
        reading = next(self._ahead)
        self._taken += 1
        return reading

    def state(self) -> Array:
        if self._state is None:
            self._state = self._state_of_report(self._repeat_call_until(self._step))
        assert self._state is not None
        return self._state

    def pause(self) -> Pause | None:
        """Return what `resume` needs, or None in the middle of a call of the program."""
        if self._ahead:
            return None
        counts = np.array([self._key, self._calls, self._taken], np.uint64)
        return Pause(self.state(), np.append(counts, np.array([self._order, self._furthest]).view(np.uint64)))

    def resume(self, pause: Pause) -> None:
        self._state, self._ahead = pause.state, None
        self._key, self._calls, self._taken = pause.words[:3].tolist()
        self._order, self._furthest = pause.words[3:].view(np.float64).tolist()

    def _state_of_report(self, report: Report) -> Array | None:
        return None if report.file is None else np.asarray(self._model._completed(packed(report.order, report.file)))

    def _repeat_call_until(self, step: int) -> Report:
        """Get the report of a step within the last call, by making that call again and ending it there."""
        if not self._model.repeatable:
            raise RunError("The program does not repeat its steps, so a state within a call cannot be got back.")
        report: Report = self.call("run", self._call._replace(steps=step, frames=math.inf))[-1]
        return report

    def _thresholds(self) -> tuple[float, float] | None:
        """Find the two values of sign·λ at which the next call must stop, or None if it may take only one step."""
        limits, now = self._needs.limits, self._sign * self._order
        if limits is None:
            return -math.inf, math.inf
        edge = limits.scoring.edge if self._model.question.scored else math.inf
        if isinstance(limits, TrialBounds):
            self._furthest = max(self._furthest, now)
            # A scout's peak is the last of its records, so it must stop at each one that would go unreported.
            record = self._needs.peaks and not self._model._capabilities.complete
            return limits.basin, min(limits.target, edge, math.nextafter(self._furthest, math.inf) if record else edge)
        if now < limits.basin:
            self._furthest = -math.inf
            return -math.inf, limits.basin
        if not self._calls:
            # How far this walker has been is not known here, nor when its steps are replayed.
            return None
        self._furthest = max(self._furthest, now)
        return limits.basin, min([edge, *limits.levels[limits.levels > self._furthest].tolist()])

    def _most_steps(self, time: float) -> int:
        """Count the steps that the next call may take, within the loop's limit and any deadline."""
        needs, model = self._needs, self._model
        scoring = needs.limits.scoring if needs.limits else ScoreParameters()
        if scoring.speed:
            raise RunError(
                "A program that stops by itself cannot follow interfaces that move with time. List the `interfaces`."
            )
        most = min(needs.steps - self._taken, model._settings["steps"])
        if model.question.clocked and scoring.deadline < math.inf:
            most = min(most, math.floor((scoring.deadline - time) / model._settings["dt"]) + 1)
        if needs.frames < math.inf and not model._writes_frames and (needs.afresh or not model.repeatable):
            most = 1
        return max(int(most), 1)

    def _steps_of_a_call(self, time: float) -> Iterator[tuple[float, float]]:
        """Call the program once, and yield λ and the time passed for each step that it took, reported or not."""
        thresholds, frames = self._thresholds(), self._needs.frames - self._taken
        low, high = thresholds or (-math.inf, math.inf)
        if self._sign < 0:
            low, high = math.nextafter(-high, math.inf), math.nextafter(-low, math.inf)
        steps, exact = self._most_steps(time), self._model._capabilities.exact
        call = Call(file_in(self.state()), self._key, self._calls, time, steps if thresholds else 1, exact=exact)
        # By its own λ, too, the program must begin between the bounds.
        margin = call.rounding(self._order)
        call = call._replace(low=min(low, self._order - margin), high=max(high, self._order + margin), frames=frames)
        self._call, self._calls = call, self._calls + 1

        reports: list[Report] = self.call("run", call._replace(saved=self._order))
        last, known = reports[-1], {report.step: report for report in reports}
        for step in range(int(min(max(frames, 1), last.step)), last.step):
            if step not in known or known[step].file is None:
                known[step] = self._repeat_call_until(step)
        if (last.time is not None) != self._model._capabilities.timed:
            raise RunError("The program writes the time to order.txt in some calls only. Write it in all, or in none.")

        before, inside = reports[0], math.nextafter(high, -math.inf)
        for report in sorted(known.values())[1:]:
            count = report.step - before.step
            passed = self._model._settings["dt"] if report.time is None else (report.time - (before.time or 0)) / count
            self._state = None
            for self._step in range(before.step + 1, report.step):
                yield self._order, passed
            # Where the rounding of λ says otherwise, the program is right about whether it had to stop.
            order = report.order
            if report is not last:
                order = min(max(order, low), inside) if math.isfinite(order) else order
            elif last.step < call.steps and low <= order < high:
                order = high if high - order < order - low else math.nextafter(low, -math.inf)
            self._step, self._order, self._state, before = report.step, order, self._state_of_report(report), report
            if report is last:
                self._ahead = None
            yield order, passed
