"""The basin run: independent walkers, moved together in windows of a fixed number of steps.

A walker never stops because of what it has seen; that would bias the flux by up to tens of percent. A block runs a
planned number of windows, sized to give enough crossings with a margin, and adds windows only if it still falls
short. Brute force is the same run, watching every interface.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from farm import streams
from farm.arrays import Array
from farm.methods.calibration import Calibration
from farm.methods.design import Design, Sink, Source, Tallies, Unit
from farm.models.base import Course, Model, Walk, Walkers
from farm.models.broken import naming_broken

_WINDOW_BYTES = 2**25
_ENOUGH_FAMILIES = 32


@dataclass(frozen=True)
class Schedule:
    """The basin run of one block. It depends on the settings and the calibration, never on the workers."""

    walkers: int
    equilibration: tuple[int, ...]  # the steps of each window that is thrown away
    planned: int  # windows
    window: int  # steps of a planned window
    extra: int  # steps of a window that is added
    segments: int  # families per walker
    needed: int  # crossings
    interval: float  # the expected steps between a walker's crossings

    @property
    def families(self) -> int:
        return self.walkers * self.segments

    def steps(self, window: int) -> int:
        return self.window if window < self.planned else self.extra

    def segment(self, window: int) -> int:
        return min(window * self.segments // self.planned, self.segments - 1)


def walker_count(lanes: int, costly: bool, steps: float, equilibration: int) -> int:
    """More walkers give a surer error bar and more tasks, until their equilibration is an eighth of the basin run."""
    fewest, most = (lanes, 1024) if lanes > 1 else (8 if costly else 16, 256)
    return min(max(int(steps / (8 * max(equilibration, 1))) // lanes * lanes, fewest), most)


def schedule(model: Model, design: Design, calibration: Calibration, points: int) -> Schedule:
    needed = points * design.stride
    # With the margin few blocks need more windows, and only those that do can bias the flux.
    total = (needed + 2 * math.sqrt(needed)) * calibration.interval
    walkers = design.walkers or walker_count(model.lanes, model.costly, total, calibration.equilibration)
    length = math.ceil(total / walkers)

    equilibration = design.equilibration
    if equilibration is None:
        # A long run can afford to guard against relaxation too slow for the calibration to see.
        equilibration = max(calibration.equilibration, length // 25)

    longest = min(2**22, max(1, int(_WINDOW_BYTES * calibration.interval / (model.lanes * (model.start.nbytes + 32)))))
    windows = 16 if model.costly or walkers < _ENOUGH_FAMILIES else 2 if model.lanes > 1 else 4
    window = design.window or min(math.ceil(length / windows), longest)
    planned = math.ceil(length / window)
    parts = math.ceil(equilibration / (design.window or (max(window, equilibration // 8) if model.costly else 2**22)))
    # Stretches of one walker are as good as independent if they are long against its relaxation.
    independent = 2 * length // (calibration.equilibration if model.lanes > 1 else calibration.relaxation)
    return Schedule(
        walkers=walkers,
        equilibration=tuple((equilibration + part) // parts for part in range(parts)),
        planned=planned,
        window=window,
        extra=min(window, math.ceil(length / 8)),
        segments=max(1, min(math.ceil(_ENOUGH_FAMILIES / walkers), planned, independent)),
        needed=needed,
        interval=calibration.interval,
    )


class Window(NamedTuple):
    """One window of a unit's walkers."""

    course: Course
    steps: int
    keys: Array  # per block
    active: Array  # per block: the others have enough crossings, and rest
    plan: Schedule
    segment: int | None  # None if the crossings are not kept
    unit: Unit
    recorded: bool


def window_of(design: Design, unit: Unit, basin: "Basin", index: int) -> Window:
    """Window `index`; those before 0 are the equilibration."""
    plan = basin.plan
    keys = streams.key(design.seed, streams.Use.WALK, unit.numbers, index + len(plan.equilibration))
    steps = plan.equilibration[index] if index < 0 else plan.steps(index)
    segment = plan.segment(index) if index >= 0 and basin.keeping else None
    return Window(basin.course, steps, keys, basin.active, plan, segment, unit, design.keep == "frames")


def load_walkers(model: Model, previous: Source | None, rows: Array) -> Walkers:
    if previous is None:
        return Walkers.at(model.start, len(rows))
    return Walkers(*(previous.take(f"walker_{name}", rows) for name in Walkers._fields))


def save_walkers(out: Sink, walkers: Walkers, keys: Array) -> None:
    out.append("walker", walker_key=keys, **{f"walker_{name}": part for name, part in walkers._asdict().items()})


def walk_window(model: Model, out: Sink, first: int, stop: int, window: Window, previous: Source | None) -> Tallies:
    plan = window.plan
    time, reached = np.zeros(stop - first), np.zeros((stop - first, len(window.course.levels)), np.int64)
    per_walker = window.steps / plan.interval
    fit = int(_WINDOW_BYTES / 8 / ((per_walker + 2) * (model.start.nbytes + 32))) // model.lanes * model.lanes
    together = 1 if model.costly else max(model.lanes, min(fit, 2**26 // window.steps // model.lanes * model.lanes))
    together, moved = model.lanes if window.recorded else together, 0
    for begin in range(first, stop, together):
        rows = np.arange(begin, min(begin + together, stop))
        block, member = np.divmod(rows, plan.walkers)
        walkers, keys = load_walkers(model, previous, rows), streams.children(window.keys[block], member)
        moving = np.flatnonzero(window.active[block])
        if len(moving):
            walk = _walk(model, out, Walkers(*(part[moving] for part in walkers)), keys[moving], rows[moving], window)
            for part, new in zip(walkers, walk.walkers, strict=True):
                part[moving] = new
            time[rows[moving] - first], reached[rows[moving] - first] = walk.log.time, walk.log.reached
            if window.segment is not None:
                family = block * plan.families + window.segment * plan.walkers + member
                _save_crossings(out, walk, rows[moving], family[moving])
            moved += len(moving)
        save_walkers(out, walkers, keys)
        if window.recorded:
            out.append("walker", walker_steps=window.active[block] * window.steps)
    return {"walker_time": time, "walker_reached": reached, "spent": np.array(moved * window.steps)}


def _walk(model: Model, out: Sink, walkers: Walkers, keys: Array, rows: Array, window: Window) -> Walk:
    def name(at: int) -> str:
        block, member = divmod(rows[at], window.plan.walkers)
        return f"Basin walker {member} of block {window.unit.first + block}"

    keep = window.segment is not None
    with naming_broken(model, walkers, keys, name):
        if window.recorded:
            walk, frames = model.record_walk(walkers, keys, window.steps, window.course, keep)
            out.append("frame", frame_state=frames.state, frame_time=frames.time)
            return walk
        expected = int(window.steps / window.plan.interval * len(keys)) if keep else None
        return model.walk(walkers, keys, window.steps, window.course, expected)


def _save_crossings(out: Sink, walk: Walk, rows: Array, families: Array) -> None:
    crossings = walk.crossings
    out.append(
        "point",
        state=crossings.state,
        family=families.astype(np.uint32).take(crossings.walker),
        walker=rows.astype(np.uint32).take(crossings.walker),
        step=crossings.step.astype(np.uint32),
        away=crossings.away.astype(np.uint32),
    )


class Basin:
    """What a unit's windows have measured so far, by block and family."""

    def __init__(self, unit: Unit, plan: Schedule, course: Course, keeping: bool) -> None:
        """`keeping` says whether the crossings are stored."""
        self.plan, self.course, self.keeping = plan, course, keeping
        self.time = np.zeros((unit.blocks, plan.families))
        self.reached = np.zeros((unit.blocks, plan.families, len(course.levels)), np.int64)
        self.steps = np.zeros(unit.blocks, np.int64)
        self.windows: list[Array] = []  # the crossings of each block in each window
        # Crossings and time of each walker in the first and second half of the planned windows.
        self.halves = np.zeros((2, 2, unit.blocks, plan.walkers))

    @property
    def active(self) -> Array:
        """The blocks that need the next window."""
        short: Array = self.reached[:, :, 0].sum(axis=1) < self.plan.needed
        return short | (len(self.windows) < self.plan.planned)

    def add(self, time: Array, reached: Array) -> None:
        plan, index = self.plan, len(self.windows)
        time, reached = time.reshape(-1, plan.walkers), reached.reshape(len(self.time), plan.walkers, -1)
        self.steps += self.active * plan.walkers * plan.steps(index)
        families = slice(plan.segment(index) * plan.walkers, (plan.segment(index) + 1) * plan.walkers)
        self.time[:, families] += time
        self.reached[:, families] += reached
        if index < plan.planned:
            self.halves[2 * index // plan.planned] += reached[:, :, 0], time
        self.windows.append(reached[:, :, 0].sum(axis=1))
