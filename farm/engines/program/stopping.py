"""The side of `Program` that probes what a bounded program can do, and tells its engine what each loop needs."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.engines.hosted import HostedModel
from farm.engines.program.bounded import BoundedEngine, LoopNeeds
from farm.engines.program.calls import Call, Report
from farm.errors import InputError, RunError
from farm.kernels.buffers import Crossings, Frames, Recording, Trials, Walk, Walkers, WalkLog
from farm.kernels.score import TrialBounds, WalkerBounds
from farm.models.base import Model
from farm.models.engine import Engine, PausableEngine, TimedEngine

_KEYS, _STEPS = 8, 32
_RULE = "It must stop at the first step with λ < {low} or λ ≥ {high}, and read both as numbers of double precision."

_RunProgram = Callable[[Call], list[Report]]


class Capabilities(NamedTuple):
    """What a program that stops by itself has been seen to do."""

    exact: bool = False  # its λ takes separate values, and has been seen to stop at the very bound
    complete: bool = False  # it reports every step
    timed: bool = False  # it reports the time
    repeatable: bool = True  # one seed gives one trajectory, wherever that is stopped


def _check_at_the_bound(run: _RunProgram, call: Call, step: int, order: float) -> None:
    """Check that the program treats a λ equal to a bound rightly, as often happens if λ counts things.

    `call` is one that left its bounds at this `step`, with this `order`.
    """
    above, side = math.nextafter(order, math.inf), "high" if order >= call.high else "low"
    for bound in (order, above):
        tried = call._replace(steps=step + 1, **{side: bound})  # type: ignore[arg-type]
        goes_on = tried.low <= order < tried.high
        if run(tried)[-1].step != (step + 1 if goes_on else step):
            raise InputError(
                f"The program {'stopped' if goes_on else 'went on'} at λ = {order!r} with {{{side}}} = {bound!r}. "
                f"{_RULE} It must write λ with all its digits."
            )


def probe_capabilities(run: _RunProgram, file: bytes, start: float) -> Capabilities:
    """Call the program with narrow bounds around the λ of `start`. Check that it obeys, and note what it can do."""
    margin = 1e-4 * abs(start) + 1e-5
    reports = run(Call(file, 0, 0, 0.0, 3))
    repeatable, exact, sides, overruns = True, False, set(), 0
    for key in range(1, _KEYS + 1):
        call = Call(file, key, 0, 0.0, _STEPS, start - margin, start + margin)
        step, order, *_ = run(call)[-1]
        if not math.isfinite(order) or call.low <= order < call.high:
            continue
        free = call._replace(low=-math.inf, high=math.inf, steps=step)
        if step == _STEPS:
            overruns += 1
        repeatable = repeatable and run(free)[-1].order == order
        if repeatable:
            earlier = run(free._replace(steps=step - 1))[-1].order if step > 1 else None
            if earlier is not None and abs(earlier - start) > 2 * margin:
                raise InputError(f"The program went on at λ = {earlier!r}, with both bounds at {start:g}. {_RULE}")
            if earlier == start or (start.is_integer() and order.is_integer()):
                _check_at_the_bound(run, call, step, order)
                exact = True
                sides.add(order > start)
        if len(sides) == 2 or (key > 1 and not exact and not overruns):
            break
    if overruns == _KEYS:
        raise InputError(f"The program took all {_STEPS} steps, with both bounds at {start:g}. {_RULE}")
    return Capabilities(exact, complete=len(reports) == 4, timed=reports[0].time is not None, repeatable=repeatable)


_AT_ONCE = 64


class MayStop(HostedModel):
    _bounded = False
    """Whether the program stops by itself. If not, this class changes nothing."""
    _writes_frames = False
    _capabilities = Capabilities()

    def _new_engine(self) -> Any:
        proxy = super()._new_engine()
        return BoundedEngine(self, proxy) if self._bounded else proxy

    def _pausable(self, engine: TimedEngine) -> PausableEngine:
        """Leave a `BoundedEngine` unwrapped: each call has a new seed anyway, and reseeding would cut calls short."""
        return engine if isinstance(engine, BoundedEngine) else super()._pausable(engine)

    def _expect(self, needs: LoopNeeds) -> None:
        if self._bounded:
            self._engine.expect(needs)

    def _fire(self, states: Array, parents: Array, keys: Array, bounds: TrialBounds, out: Trials) -> int:
        self._expect(LoopNeeds(bounds.max_steps, frozenset(keys.tolist()), bounds, peaks=bool(len(out.peak))))
        return super()._fire(states, parents, keys, bounds, out)

    def record_trials(
        self, states: Array, parents: Array, keys: Array, bounds: TrialBounds, floors: Array | None = None
    ) -> tuple[Trials, Recording]:
        self._expect(LoopNeeds(bounds.max_steps, frozenset(keys.tolist()), bounds, frames=1, afresh=True))
        return super().record_trials(states, parents, keys, bounds, floors)

    def _walk(
        self, walkers: Walkers, keys: Array, steps: int, bounds: WalkerBounds, out: Crossings, log: WalkLog
    ) -> tuple[int, int, int]:
        self._expect(LoopNeeds(steps, frozenset(keys.tolist()), bounds))
        return super()._walk(walkers, keys, steps, bounds, out, log)

    def record_walk(
        self, walkers: Walkers, keys: Array, steps: int, bounds: WalkerBounds, keep: bool
    ) -> tuple[Walk, Frames]:
        self._expect(LoopNeeds(steps, frozenset(keys.tolist()), bounds, frames=1, afresh=True))
        return super().record_walk(walkers, keys, steps, bounds, keep)

    def trace(
        self, states: Array, keys: Array, steps: Array, skip: Array, bounds: WalkerBounds | None = None
    ) -> Frames:
        if not self._bounded:
            return super().trace(states, keys, steps, skip, bounds)
        parts = [Frames.empty(self.start, 0)]
        for row in range(len(keys)):
            self._expect(LoopNeeds(int(steps[row]), limits=bounds, frames=int(skip[row])))
            one = slice(row, row + 1)
            parts.append(super().trace(states[one], keys[one], steps[one], skip[one], bounds))
        return Frames(*map(np.concatenate, zip(*parts, strict=True)))

    def _sample(self, states: Array, keys: Array, times: Array, out: Array) -> None:
        """Fill `out` with each trajectory's last state before each of the `times`, in as few calls as may be."""
        if not self._bounded:
            return super()._sample(states, keys, times, out)
        engine = self._running
        for state, key, own in zip(states, keys.tolist(), out, strict=True):
            engine.begin(state, key)
            now, last, time = state, state, 0.0
            for row, wanted in enumerate(times.tolist()):
                if self._capabilities.timed:
                    # Any step may be the last before that time.
                    while time < wanted:
                        self._expect(LoopNeeds(_AT_ONCE, frames=1, afresh=True))
                        last, time = now, time + self._checked_step(engine, time)
                        now = np.array(engine.state())
                elif steps := math.ceil(wanted / self._settings["dt"]) - 1 - round(time / self._settings["dt"]):
                    self._expect(LoopNeeds(steps))
                    for _ in range(steps):
                        time += self._checked_step(engine, time)
                    last = np.array(engine.state())
                own[row] = last
        return None

    def _checked_step(self, engine: Engine, time: float) -> float:
        """Take one step and return the time that passed, or raise if λ is no longer finite."""
        order, passed = engine.advance()
        if not math.isfinite(order):
            raise RunError(f"The dynamics broke by the time {time + passed:.6g}: {self.why_broken(self.start)}.")
        return float(passed)

    def with_clock(self) -> Model:
        if self._capabilities.timed:
            raise InputError(
                "With a deadline, a period or {time}, a program that stops by itself must take steps of one length, "
                "since it is told only how many it may take. Leave the time out of order.txt, and set `dt`."
            )
        return super().with_clock()
