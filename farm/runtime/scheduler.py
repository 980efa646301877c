"""Feeds an executor from routines.

A routine is a generator. It yields `Work` and gets back the values of that work's tasks, or it yields `Together` and
resumes when those routines have all ended. So a method reads as plain sequential code, while the scheduler overlaps
independent routines, cuts work into tasks of a measured size, and keeps only a bounded window of them submitted.
"""

import itertools
import math
import secrets
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, TypeVar

from farm.errors import FarmError, RunError
from farm.notices import HOW_TO_APPLY
from farm.runtime.executors import Executor, Graph, dask_task
from farm.runtime.progress import Progress, duration, task_name
from farm.runtime.sizing import WORTH_A_CORE, Cost, Load, batch_size
from farm.runtime.tasks import Done

Value = TypeVar("Value")
_MOST_AHEAD = 16
_STALLED, _STALLED_SECONDS = 100, 30.0  # times a batch's foreseen time, and at least as long as compiling may take
_OVERDUE, _OVERDUE_SECONDS = 1.5, 3.0  # times all the work that is left; a longer wait shows the forecast to be wrong


@dataclass(eq=False)
class Work:
    """Ranges of items, any part of which `task(first, stop)` can do."""

    label: str  # names the progress bar and the Dask tasks
    task: Callable[[int, int], Done]
    ranges: Iterable[tuple[int, int]] = ((0, 1),)
    cost: Cost = field(default_factory=Cost)  # per unit of this label's meter
    step_cost: Cost = field(default_factory=Cost)  # per step of this model
    weight: float = 1.0  # meter units per item
    steps: float = 1.0  # a guess at the steps per item, which gives way to `cost`
    grain: int = 1  # batches are multiples of this
    most: int = 2**62  # items per batch
    as_given: bool = False  # each range is one batch
    stops_at: Callable[[Any], bool] | None = None  # after a value for which this is true, no more is handed out

    @property
    def timed(self) -> float:
        """The number of items that have been timed, on which `cost` rests."""
        return self.cost.timed / self.weight

    def seconds_each(self) -> float | None:
        guess = self.step_cost.each and self.step_cost.each * max(self.steps, 1)
        if self.cost.each is None:
            return guess
        # The first items to end are the shortest, and may take no step at all. So the guess counts as one more item.
        measured = self.cost.each * self.weight
        return measured + max((guess or 0.0) - measured, 0.0) / (1 + self.timed)


@dataclass(eq=False)
class Together:
    """Routines that may overlap. Each is started only when the work that is ready runs short."""

    routines: Iterable["Routine[Any]"]


Routine = Generator[Work | Together, Any, Value]


@dataclass(eq=False)
class _Waiter:
    """A routine that waits for its tasks or its children."""

    routine: Routine[Any]
    parent: "_Waiter | None"
    work: Work | None = None
    ranges: deque[tuple[int, int]] = field(default_factory=deque)
    children: Iterator[Routine[Any]] | None = None  # those not yet started
    total: int = 0
    left: int = 0  # items not yet handed out
    running: int = 0
    values: dict[int, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class _TokenizedCall:
    """A task's function. Without a token of its own, Dask would make one by pickling the model three times."""

    token: str
    task: Callable[[int, int], Done]

    def __call__(self, first: int, stop: int) -> Done:
        return self.task(first, stop)

    def __dask_tokenize__(self) -> str:
        return self.token


class Scheduler:
    def __init__(self, executor: Executor, progress: Progress, batch: int | None = None) -> None:
        self._executor, self._progress, self._batch = executor, progress, batch
        self._ready: deque[_Waiter] = deque()  # they have items left
        self._parents: list[_Waiter] = []  # they may have children left
        self._running: dict[str, tuple[_Waiter, int, int]] = {}
        # They count down, since Dask runs a graph's highest key first, and the first batches are the largest.
        self._names = map(f"{secrets.token_hex(3)}{{:08x}}".format, itertools.count(16**8 - 1, -1))
        self._result: list[Any] = []
        self._last_end, self._said_stalled = time.monotonic(), False

    def run(self, routine: Routine[Value]) -> Value:
        self._resume(routine, None, None)
        tended = -math.inf
        while True:
            self._submit_until_window_full()
            if self._result:
                return self._result.pop()  # type: ignore[no-any-return]
            self._progress.slots = self._executor.slots
            # Not after every task: the backlog takes as long to add up as there are workers.
            if time.monotonic() - tended > 0.1:
                tended, self._progress.cluster = time.monotonic(), self._executor.tend(self._backlog())
            self._progress.refresh()
            self._mention_stalled_trials()
            for key, value in self._executor.wait(0.25):
                self._receive(key, value)

    def _mention_stalled_trials(self) -> None:
        """Say so, once, if no task has ended for far longer than any batch of trials that is running should take."""
        progress, now = self._progress, time.monotonic()
        if not progress.slots or progress.cluster.get("waiting"):
            self._last_end = now
        idle, progress.overdue = now - self._last_end, 0.0
        if idle < _OVERDUE_SECONDS:
            return
        if progress.has_finished_a_task and idle > _OVERDUE * progress.core_seconds_left()[0]:
            progress.overdue = idle
        if self._said_stalled or idle < _STALLED_SECONDS:
            return
        foreseen: dict[str, float] = {}
        for waiter, first, stop in self._running.values():
            if (work := waiter.work) and (meter := progress.meters.get(work.label)) and meter.unit == "trials":
                seconds = (stop - first) * (work.seconds_each() or math.inf)
                foreseen[work.label] = max(foreseen.get(work.label, 0.0), seconds)
        if foreseen and idle > _STALLED * max(foreseen.values()):
            self._said_stalled = True
            progress.say(
                f"Warning: Trials of {next(iter(foreseen))} have run for {duration(idle)}, far longer "
                "than any before. If one goes on for much longer, the run will look whether it is in a trap. To end "
                f"such trials sooner, stop the run, and set `max_steps`. {HOW_TO_APPLY['revise']}"
            )

    def _backlog(self) -> float:
        """Estimate the core-seconds of work left, but no more than would keep busy the cores that it can use now."""
        amounts = [(waiter.work, waiter.left) for waiter in self._ready if waiter.work]
        pieces = len(self._running) + sum(items / work.grain for work, items in amounts)
        amounts += [(waiter.work, stop - first) for waiter, first, stop in self._running.values() if waiter.work]
        known = sum(items * (work.seconds_each() or 0.0) for work, items in amounts)
        left = max(known, self._progress.core_seconds_left()[0])
        return left if self._parents else min(left, pieces * WORTH_A_CORE)

    def _resume(self, routine: Routine[Any], parent: _Waiter | None, value: Any) -> None:
        """Run a routine up to its next wait, or its end."""
        waiter = _Waiter(routine, parent)
        while not waiter.left:
            try:
                request = routine.send(value)
            except StopIteration as end:
                if parent is None:
                    self._result.append(end.value)
                else:
                    parent.running -= 1
                    self._resume_if_done_waiting(parent)
                return
            if isinstance(request, Together):
                waiter.children = iter(request.routines)
                self._parents.append(waiter)
                return
            waiter.work, waiter.ranges, value = request, deque(request.ranges), []
            waiter.total = waiter.left = sum(stop - first for first, stop in waiter.ranges)
        self._ready.append(waiter)

    def _resume_if_done_waiting(self, waiter: _Waiter) -> None:
        if not waiter.running and not waiter.left and waiter.children is None:
            self._resume(waiter.routine, waiter.parent, [value for _, value in sorted(waiter.values.items())])

    def _start_next_child(self) -> None:
        parent = self._parents[-1]
        child = next(parent.children or iter(()), None)
        if child is None:
            self._parents.pop().children = None
            self._resume_if_done_waiting(parent)
        else:
            parent.running += 1
            self._resume(child, parent, None)

    def _submit_until_window_full(self) -> None:
        graph: Graph = {}
        # On many workers routines start early, or the last would go through all its barriers with none to fill them.
        ahead = min(self._executor.slots // 8, _MOST_AHEAD)
        while len(self._running) < max(self._executor.window, 1) and (self._ready or self._parents):
            if self._parents and len(self._ready) <= ahead:
                self._start_next_child()
                continue
            waiter = self._ready[0]
            assert waiter.work is not None
            first, stop = self._cut_next_batch(waiter, waiter.work)
            key = f"{task_name(waiter.work.label)}-{next(self._names)}"
            graph[key] = dask_task(key, _TokenizedCall(key, waiter.work.task), first, stop)
            self._running[key] = waiter, first, stop
            if meter := self._progress.meters.get(waiter.work.label):
                meter.running += (stop - first) * waiter.work.weight
            waiter.running += 1
            if not waiter.left:
                self._ready.popleft()
        if graph:
            self._executor.submit(graph)

    def _cut_next_batch(self, waiter: _Waiter, work: Work) -> tuple[int, int]:
        first, end = waiter.ranges.popleft()
        size = self._batch
        if size is None:
            executor, others = self._executor, itertools.islice(self._ready, 1, _MOST_AHEAD + 1)
            other_work = sum(other.left * ((other.work and other.work.seconds_each()) or 0.0) for other in others)
            load = Load(executor.slots, len(self._running), other_work, executor.shortest_task, executor.longest_task)
            size = batch_size(work.seconds_each(), work.cost.each is not None, waiter.left, waiter.total, load)
            if work.step_cost.each is None:
                # There is no guess, as after resuming. A batch then grows only to what each worker has shown it can do.
                size = min(size, 1 + int(work.timed / max(executor.slots, 1)))
        size = -(-min(size, work.most) // work.grain) * work.grain
        stop = end if work.as_given else min(first + size, end)
        if stop < end:
            waiter.ranges.appendleft((stop, end))
        waiter.left -= stop - first
        return first, stop

    def _receive(self, key: str, done: Any) -> None:
        """Take in a task's outcome: raise its error, or record its cost and value and let its routine go on."""
        if isinstance(done, FarmError):
            raise done
        if isinstance(done, BaseException):
            raise RunError(f"The task {key} failed: {type(done).__name__}: {done}. Finished work is kept.") from done
        waiter, first, stop = self._running.pop(key)
        work, self._last_end = waiter.work, time.monotonic()
        self._progress.has_finished_a_task = True
        assert work is not None
        # Of tasks that start together the short ones end first, so the last few alone would mislead.
        memory = max(4, self._progress.slots)
        if done.steps:
            work.step_cost.add(done.seconds, done.steps, memory)
        if not math.isnan(done.seconds):
            work.cost.add(done.seconds, (stop - first) * work.weight, memory)
        if meter := self._progress.meters.get(work.label):
            meter.done += (stop - first) * work.weight
            meter.running = max(meter.running - (stop - first) * work.weight, 0)
            meter.seconds_each = work.cost.each and (work.seconds_each() or 0.0) / work.weight
        waiter.values[first] = done.value
        waiter.running -= 1
        if waiter.left and work.stops_at and work.stops_at(done.value):
            waiter.left = 0
            self._ready.remove(waiter)
        self._resume_if_done_waiting(waiter)
