"""The side of `Program` that tells a `BoundedEngine` what each loop will need, before the base class runs it."""

import math
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.engines.hosted import HostedModel
from farm.engines.program.bounded import BoundedEngine, LoopNeeds
from farm.engines.program.probing import Capabilities
from farm.errors import InputError, RunError
from farm.kernels.buffers import Crossings, Frames, Recording, Trials, Walk, Walkers, WalkLog
from farm.kernels.score import TrialBounds, WalkerBounds
from farm.models.base import Model
from farm.models.engine import Engine, PausableEngine, TimedEngine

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
