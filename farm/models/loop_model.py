"""The model interface on top of loops that fill arrays: this allocates those, and reports what broke."""

from abc import abstractmethod
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.models.base import (
    BROKEN,
    BrokenWalker,
    Course,
    Crossings,
    Frames,
    Gate,
    Log,
    Model,
    Rule,
    Trials,
    Walk,
    Walkers,
)
from farm.models.clock import LATE, at_time


class LoopModel(Model):
    _unpickled: tuple[str, ...] = ()
    """The attributes that `prepare` builds in each process."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._unpickled}

    @abstractmethod
    def _walk(
        self, walkers: Walkers, keys: Array, steps: int, course: Course, out: Crossings, log: Log
    ) -> tuple[int, int, int]:
        """Move the walkers in place. Return the number of crossings, the walker that broke or −1, and its step."""

    @abstractmethod
    def _fire(self, states: Array, parents: Array, keys: Array, gate: Gate, out: Trials) -> int:
        """Return the index of a trial that broke, or −1."""

    @abstractmethod
    def _trace(self, states: Array, keys: Array, steps: Array, skip: Array, gate: Gate, out: Frames) -> None:
        """A stretch that reaches the gate's target before its last step restarts."""

    @abstractmethod
    def _sample(self, states: Array, keys: Array, times: Array, out: Array) -> None:
        """Fill in the last state of each trajectory before its clock reaches each of the times."""

    def _restarts(self, rule: Rule) -> Array:
        """Where a walker goes from B. Its clock runs on (NaN), or is put past a deadline, to end its episode."""
        if not self.clocked:
            return self.starts
        return at_time(self.starts, 2 * rule.deadline if rule.deadline < np.inf else np.nan)

    def sample(self, states: Array, keys: Array, times: Array) -> Array:
        out = np.empty((len(keys), len(times), *self.start.shape), self.start.dtype)
        self._sample(self._rows(states), keys, np.nextafter(times * LATE, np.inf), out)
        return at_time(out, times) if self.clocked else out

    def _rows(self, states: Array) -> Array:
        """States in the one layout for which the loops are compiled."""
        return np.require(states, self.start.dtype, ["C", "W"])

    def walk(self, walkers: Walkers, keys: Array, steps: int, course: Course, expected: int | None) -> Walk:
        # Room that is never written to takes no memory. If it is still too little, the same walk is taken again.
        room = 0 if expected is None else min(4 * expected + 200, len(keys) * (steps + 1) // 2 + len(keys))
        while True:
            moved = Walkers(*(np.array(part, order="C") for part in walkers))
            crossings, log = Crossings.empty(self.start, room), Log.empty(len(keys), len(course.levels))
            found, broken, step = self._walk(moved, keys, steps, course, crossings, log)
            if broken >= 0:
                raise BrokenWalker(broken, step, moved.state[broken])
            if found <= room or expected is None:
                break
            room = 2 * found
        return Walk(moved, self._by_walker(Crossings(*(part[:found] for part in crossings)), len(keys)), log)

    def _by_walker(self, crossings: Crossings, walkers: int) -> Crossings:
        """For loops that do not find them in that order."""
        return crossings

    def fire(
        self, states: Array, parents: Array, keys: Array, gate: Gate, peaks: bool = False, floors: Array | None = None
    ) -> Trials:
        trials = Trials.empty(self.start, len(keys), peaks, floors)
        if len(keys) and (broken := self._fire(self._rows(states), parents, keys, gate, trials)) >= 0:
            trials.outcome[:] = 0
            trials.outcome[broken] = BROKEN
        return trials

    def trace(self, states: Array, keys: Array, steps: Array, skip: Array, course: Course | None = None) -> Frames:
        steps, skip = steps.astype(np.int64), skip.astype(np.int64)
        frames = Frames.empty(self.start, int((steps - skip + 1).sum()))
        gate = Gate(1.0, -np.inf, np.inf)
        if course:
            gate = Gate(course.sign, course.basin, float(course.levels[-1]), rule=course.rule)
        self._trace(self._rows(states), keys, steps, skip, gate, frames)
        return frames
