"""The model interface on top of loops that fill arrays: this allocates those, and reports what broke."""

from abc import abstractmethod
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.clock import LATE, at_time
from farm.kernels.buffers import BROKEN, BrokenWalker, Crossings, Frames, Trials, Walk, Walkers, WalkLog
from farm.kernels.score import ScoreParameters, TrialBounds, WalkerBounds
from farm.models.base import Model


class LoopModel(Model):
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
        """Fire the trials into `out`. Return the index of one that broke, or −1."""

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
        if len(keys) and (broken := self._fire(self._rows(states), parents, keys, bounds, trials)) >= 0:
            trials.outcome[:] = 0
            trials.outcome[broken] = BROKEN
        return trials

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
