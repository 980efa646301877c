"""The model interface on top of loops that fill arrays: this allocates those, and reports what broke."""

import math
import os
import time
from abc import abstractmethod
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import has_nan
from farm.configurations.clock import LATE, at_time
from farm.errors import RunError
from farm.kernels import streams
from farm.kernels.buffers import (
    BROKEN,
    FAILURE,
    SUCCESS,
    UNDECIDED,
    BrokenWalker,
    Crossings,
    Frames,
    Trials,
    Walk,
    Walkers,
    WalkLog,
)
from farm.kernels.jit import recompile_helpers
from farm.kernels.score import FAR, ScoreParameters, TrialBounds, WalkerBounds
from farm.models.base import Model
from farm.models.comparison import COMPILING_ADVICE, TRUSTING, differs
from farm.models.jumps import note_changes
from farm.models.patience import Overdue, with_patience
from farm.models.question import NO_EDGES
from farm.usercode.inspection import place_of

_COMPARING_SHARE = 0.005
"""Of the trials' time, for comparing compiled functions with plain Python."""
_QUICK_COMPARISON = 0.02  # seconds; every stage can afford one such
_START_STATES, _START_SECONDS = 16, 0.05  # the most that are spent on comparing before a run
_LEARNED_ROUNDING = 1e-3  # a learned λ is computed in single precision


class LoopModel(Model):
    _comparing_seconds = 0.0  # that are left
    _quickest_comparison = math.inf  # in seconds of the processor
    _compared_target = math.nan
    _unpickled: tuple[str, ...] = ()
    """The attributes that `prepare` builds in each process."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._unpickled}

    @abstractmethod
    def _walk(
        self, walkers: Walkers, keys: Array, steps: int, bounds: WalkerBounds, out: Crossings, log: WalkLog
    ) -> tuple[int, int, int]:
        """Move the walkers in place. Return the number of crossings, the walker that broke or −1, and its step."""

    @abstractmethod
    def _fire(self, states: Array, parents: Array, keys: Array, bounds: TrialBounds, out: Trials) -> int:
        """Fire the trials into `out`. Return the index of one that broke or was given up, or −1."""

    @abstractmethod
    def _trace(self, states: Array, keys: Array, steps: Array, skip: Array, bounds: TrialBounds, out: Frames) -> None:
        """Fill in the frames of each stretch. One that reaches the target before its last step restarts."""

    @abstractmethod
    def _sample(self, states: Array, keys: Array, times: Array, out: Array) -> None:
        """Fill in the last state of each trajectory before its clock reaches each of the times."""

    def _restarts(self, scoring: ScoreParameters) -> Array:
        """Return the states that a walker restarts from after B.

        Their clock is NaN, which lets the walker's own run on, or past the deadline, which ends its episode.
        """
        if not self.question.clocked:
            return self.starts
        return at_time(self.starts, 2 * scoring.deadline if scoring.deadline < np.inf else np.nan)

    def sample(self, states: Array, keys: Array, times: Array) -> Array:
        out = np.empty((len(keys), len(times), *self.start.shape), self.start.dtype)
        self._sample(self._rows(states), keys, np.nextafter(times * LATE, np.inf), out)
        return at_time(out, times) if self.question.clocked else out

    def _rows(self, states: Array) -> Array:
        """Convert states to the one memory layout for which the loops are compiled."""
        return np.require(states, self.start.dtype, ["C", "W"])

    def walk(self, walkers: Walkers, keys: Array, steps: int, bounds: WalkerBounds, expected: int | None) -> Walk:
        # Room that is never written to takes no memory. If it is still too little, the same walk is taken again.
        room = 0 if expected is None else min(4 * expected + 200, len(keys) * (steps + 1) // 2 + len(keys))
        while True:
            moved = Walkers(*(np.array(part, order="C") for part in walkers))
            crossings, log = Crossings.empty(self.start, room), WalkLog.empty(len(keys), len(bounds.levels))
            found, broken, step = self._walk(moved, keys, steps, bounds, crossings, log)
            if broken >= 0:
                raise BrokenWalker(broken, step, moved.state[broken])
            if found <= room or expected is None:
                break
            room = 2 * found
        note_changes(log.largest)
        return Walk(moved, self._by_walker(Crossings(*(part[:found] for part in crossings)), len(keys)), log)

    def _by_walker(self, crossings: Crossings, walkers: int) -> Crossings:
        """Sort crossings by walker. Only loops that do not find them in that order need to."""
        return crossings

    def fire(
        self,
        states: Array,
        parents: Array,
        keys: Array,
        bounds: TrialBounds,
        peaks: bool = False,
        floors: Array | None = None,
    ) -> Trials:
        trials = Trials.empty(self.start, len(keys), peaks, floors)
        if not len(keys):
            return trials
        began, bounds = time.perf_counter(), with_patience(bounds)
        last = self._fire(self._rows(states), parents, keys, bounds, trials)
        if last < 0 and self._has_compiled_python and not os.environ.get(TRUSTING):
            self._compare_in_passing(states[parents[0]], int(keys[0]), bounds.target, time.perf_counter() - began)
        return self._concluded(trials, last, bounds)

    def _concluded(self, trials: Trials, last: int, bounds: TrialBounds) -> Trials:
        """Settle the outcomes of trials whose loop stopped early at the index `last`, or did not if that is −1."""
        if last >= 0:
            if bounds.gives_up and trials.outcome[last] == UNDECIDED:
                raise Overdue(np.array(trials.state[last][None]), bounds)
            trials.outcome[:] = 0
            trials.outcome[last] = BROKEN
        elif self.question.only_first_product and len(won := np.flatnonzero(trials.outcome == SUCCESS)):
            elsewhere = won[self.score(trials.state[won], bounds.sign, bounds.scoring) > FAR]
            trials.outcome[elsewhere] = FAILURE
            trials.peak[trials.peak > FAR] = -np.inf  # they began there
        note_changes(trials.largest)
        return trials

    @property
    def _has_compiled_python(self) -> bool:
        """Whether any function that the user wrote is run in another way than Python would run it."""
        return False

    @property
    def _comparing_advice(self) -> str:
        return COMPILING_ADVICE

    def _step_differs(self, state: Array, t: float, key: int) -> str | None:
        """Name the functions of the dynamics, if a step from this plain state is not that of plain Python."""
        return None

    def _at_time(self, state: Array, t: float) -> Array:
        """Make a batch of one state from a plain one."""
        return self.from_plain(state[None], t)

    def _score_differs(self, state: Array, t: float) -> str | None:
        """Name the first part of the question whose value at this plain state is not that of plain Python."""
        question, scoring = self.question, ScoreParameters()

        def order(state: Array) -> Array:
            return self.order(self._at_time(state, t))

        def plain_order(state: Array) -> Array:
            return np.array([question.order(self._view(state), t)]) if question.order else order(state)

        def score(state: Array) -> Array:
            return self.score(self._at_time(state, t), 1.0, scoring)

        def plain_score(state: Array) -> Array:
            value, learned, edges = float(plain_order(state)[0]), 0.0, NO_EDGES
            if fit := question.fit:
                features = question.features(self._view(state), t) if question.features else state.ravel()
                learned, edges = float(fit(features[None], t)[0]), fit.edges
            place = question.regions.locator()(self._view(state), t, value)
            return np.array([question.score_function()(value, learned, place, t, 1.0, scoring, edges)])

        if question.order and differs(order, plain_order, state):
            return f"order{place_of(question.order.given)}"
        if question.regions.tests or question.fit:
            floor = _LEARNED_ROUNDING if question.fit else 0.0
            if differs(score, plain_score, state, floor):
                return "in_a, in_b or features" if question.fit else "in_a or in_b"
        return None

    def _disagreement(self, state: Array, key: int) -> str | None:
        """Say which of the user's functions computes something else at this state than it does in plain Python."""
        plain, t = np.array(self.plain(state)), float(self._times(state[None])[0])
        culprit = self._score_differs(plain, t) or self._step_differs(plain, t, key)
        return culprit and f"{culprit} gives another result when compiled than in plain Python"

    def disagreement_near_start(self) -> str | None:
        """Compare the compiled functions with plain Python along the first few steps, and say what differs."""
        if not self._has_compiled_python or os.environ.get(TRUSTING):
            return None
        state, end = self.start, time.perf_counter() + _START_SECONDS
        for key in streams.key(0, streams.Use.CHECK, np.arange(_START_STATES)):
            reason = self._disagreement(state, int(key))
            if reason and recompile_helpers():
                reason = self._disagreement(state, int(key))
            if reason:
                return reason
            if time.perf_counter() > end:
                break
            state = self.trace(state[None], np.array([key]), np.ones(1), np.ones(1)).state[0]
            if has_nan(state) and not has_nan(self.start):
                break
        return None

    def _compare_in_passing(self, state: Array, key: int, target: float, seconds: float) -> None:
        """Compare at a point that the run has met, if the `seconds` of the trials so far have earned that."""
        new_stage, self._compared_target = target != self._compared_target, target
        self._comparing_seconds += _COMPARING_SHARE * seconds
        if self._comparing_seconds > 0 or (new_stage and not _QUICK_COMPARISON < self._quickest_comparison < math.inf):
            began = time.thread_time()
            if reason := self._disagreement(state, key):
                raise RunError(
                    f"On the way to B, {reason}. {self._comparing_advice} Then start afresh. If the difference is "
                    f"harmless, set {TRUSTING}=1 and resume."
                )
            spent = time.thread_time() - began
            self._comparing_seconds -= spent
            self._quickest_comparison = min(self._quickest_comparison, spent)

    def trace(
        self, states: Array, keys: Array, steps: Array, skip: Array, bounds: WalkerBounds | None = None
    ) -> Frames:
        steps, skip = steps.astype(np.int64), skip.astype(np.int64)
        frames = Frames.empty(self.start, int((steps - skip + 1).sum()))
        restart = TrialBounds(1.0, -np.inf, np.inf)
        if bounds:
            restart = TrialBounds(bounds.sign, bounds.basin, float(bounds.levels[-1]), scoring=bounds.scoring)
        self._trace(self._rows(states), keys, steps, skip, restart, frames)
        return frames
