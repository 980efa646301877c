"""The basin run: independent walkers, moved together in windows of a fixed number of steps.

A walker never stops because of what it has seen; that would bias the flux by up to tens of percent. A block runs a
planned number of windows, sized to give enough crossings with a margin, and adds windows only if it still falls
short. Brute force is the same run, watching every interface.

With a deadline, a walker runs *episodes*: each goes from a start until B or the deadline, and counts as a whole
deadline of time. So the rate times the deadline is the probability of arriving. A walker whose episode has ended is put
back at the end of the window, and waits there until a window is open for new episodes. Every episode that begins is
finished.
"""

from typing import Any, NamedTuple

import numpy as np

from farm import streams
from farm.arrays import Array
from farm.methods.design import Design, Sink, Source, Tallies, Unit
from farm.methods.leaps import Leaps
from farm.methods.outcomes import Columns, columns_of, count_in
from farm.methods.schedule import WINDOW_BYTES, Schedule
from farm.models.base import Course, Model, Walk, Walkers
from farm.models.broken import naming_broken
from farm.models.clock import at_time, clock_of

_WAITING = -1
"""In place of the steps since A, for a walker between two episodes."""


class Window(NamedTuple):
    """One window of a unit's walkers."""

    course: Course
    steps: int
    keys: Array  # per block
    active: Array  # per block: the others have enough crossings, and rest
    plan: Schedule
    segment: int | None  # None if the crossings are not kept
    unit: Unit
    design: Design
    open: Array  # per block: whether episodes may begin
    taking_over: bool  # the walkers come from the calibration

    @property
    def recorded(self) -> bool:
        return self.design.keep == "frames"


def window_of(design: Design, unit: Unit, basin: "Basin", index: int) -> Window:
    """Window `index`; those before 0 are the equilibration."""
    plan = basin.plan
    keys = streams.key(design.seed, streams.Use.WALK, unit.numbers, index + len(plan.equilibration))
    steps = plan.equilibration[index] if index < 0 else plan.steps(index)
    segment = plan.segment(index) if index >= 0 and basin.keeping else None
    taking_over = bool(plan.inherited) and index == -len(plan.equilibration)
    return Window(basin.course, steps, keys, basin.active, plan, segment, unit, design, basin.open, taking_over)


def first_states(model: Model, design: Design, numbers: Array) -> Array:
    """Where the walkers with these numbers, counted through the whole run, begin."""
    keys = streams.key(design.seed, streams.Use.START, numbers)
    if design.deadline:
        return _drawn_starts(model, keys)
    states = model.starts[numbers % len(model.starts)]
    # Evenly spaced phases would be more precise, but then the families could not show by how much.
    return at_phase(design, states, (keys >> np.uint64(11)) / 2.0**53) if design.period else states


def _drawn_starts(model: Model, keys: Array) -> Array:
    return np.asarray(model.starts[(keys % np.uint64(len(model.starts))).astype(np.int64)])


def at_phase(design: Design, states: Array, phase: Array) -> Array:
    """Times stay whole numbers of steps, as they would be in a run from time 0."""
    time, step = phase * (design.period or 0), design.time_step
    return at_time(states, np.floor(time / step) * step if step else time)


def expired(design: Design, states: Array) -> Array:
    """Whether no step from these states can end by the deadline."""
    return np.asarray(clock_of(states) + (design.time_step or 0) > design.states.rule.deadline)


def load_walkers(previous: Source, rows: Array) -> Walkers:
    return Walkers(*(previous.take(f"walker_{name}", rows) for name in Walkers._fields))


def save_walkers(out: Sink, walkers: Walkers, keys: Array) -> None:
    out.append("walker", walker_key=keys, **{f"walker_{name}": part for name, part in walkers._asdict().items()})


def _walkers_before(model: Model, window: Window, previous: Source | None, rows: Array) -> Walkers:
    if previous is not None:
        return load_walkers(previous, rows)
    walkers = Walkers.at(first_states(model, window.design, window.unit.first * window.plan.walkers + rows))
    walkers.away[:] = _WAITING * window.plan.episodic
    return walkers


def _end_episodes(model: Model, window: Window, walkers: Walkers, keys: Array, moving: Array) -> None:
    ended = moving if window.plan.brief else moving[expired(window.design, walkers.state[moving])]
    walkers.state[ended] = _drawn_starts(model, streams.children(keys[ended], window.steps + 1))
    walkers.level[ended], walkers.away[ended] = 0, _WAITING


def walk_window(model: Model, out: Sink, first: int, stop: int, window: Window, previous: Source | None) -> Tallies:
    plan, design, count = window.plan, window.design, stop - first
    time, reached = np.zeros(count), np.zeros((count, len(window.course.levels)), np.int64)
    moved, running, leaps = np.zeros(count, bool), np.zeros(count, bool), np.zeros(len(Leaps._fields), np.int64)
    outcomes = np.zeros((count, Columns.of(design).size * bool(window.course.kept)), np.int32)
    per_walker = window.steps / plan.interval
    fit = int(WINDOW_BYTES / 8 / ((per_walker + 2) * (model.state_size + 32))) // model.lanes * model.lanes
    together = 1 if model.costly else max(model.lanes, min(fit, 2**26 // window.steps // model.lanes * model.lanes))
    together = model.lanes if window.recorded else together
    for begin in range(first, stop, together):
        rows = np.arange(begin, min(begin + together, stop))
        block, member = np.divmod(rows, plan.walkers)
        walkers, keys = _walkers_before(model, window, previous, rows), streams.children(window.keys[block], member)
        waiting, frames = walkers.away == _WAITING, np.zeros(len(rows), np.int64)
        moving = np.flatnonzero(window.active[block] & (window.open[block] | ~waiting))
        if len(moving):
            walkers.away[moving] += waiting[moving]
            own, places = Walkers(*(part[moving] for part in walkers)), rows[moving] - first
            walk, frames[moving] = _walk(model, out, own, keys[moving], rows[moving], window, bool(outcomes.size))
            for part, new in zip(walkers, walk.walkers, strict=True):
                part[moving] = new
            time[places], reached[places], moved[places] = walk.log.time, walk.log.reached, True
            leaps += Leaps.of(design, walk.log.leaps, walk.log.peak)
            if window.segment is not None:
                family = block * plan.families + plan.family(window.segment, member)
                _save_crossings(out, walk, rows[moving], family[moving])
            if outcomes.size:
                count_in(outcomes, places[walk.crossings.walker], columns_of(model, design, walk.crossings.state))
            if plan.episodic:
                _end_episodes(model, window, walkers, keys, moving)
                time[places], running[places] = waiting[moving] * design.deadline, walkers.away[moving] != _WAITING
        if window.taking_over:
            # The calibration's steps cannot be replayed, so no path may reach back into them.
            walkers.away[:] = 0
        save_walkers(out, walkers, keys)
        if window.recorded:
            out.append("walker", walker_steps=frames)
    found = {"walker_time": time, "walker_reached": reached, "spent": np.array(moved.sum() * window.steps)}
    if plan.episodic:
        found |= {"walker_moved": moved, "walker_running": running}
    return found | {"walker_outcomes": outcomes} | (dict(zip(Leaps._fields, leaps, strict=True)) if leaps.any() else {})


def _walk(
    model: Model, out: Sink, walkers: Walkers, keys: Array, rows: Array, window: Window, sorting: bool
) -> tuple[Walk, int]:
    """Also returns the frames that were recorded for each walker."""

    def name(at: int) -> str:
        block, member = divmod(rows[at], window.plan.walkers)
        return f"Basin walker {member} of block {window.unit.first + block}"

    keep = window.segment is not None or sorting
    with naming_broken(model, walkers, keys, name):
        if window.recorded:
            walk, frames = model.record_walk(walkers, keys, window.steps, window.course, keep)
            out.append("frame", frame_state=frames.state, frame_time=frames.time)
            return walk, len(frames.time) // len(keys)
        expected = int(window.steps / window.plan.interval * len(keys)) if keep else None
        return model.walk(walkers, keys, window.steps, window.course, expected), 0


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

    def __init__(self, design: Design, unit: Unit, plan: Schedule, course: Course, keeping: bool) -> None:
        """`keeping` says whether the crossings are stored."""
        self.plan, self.course, self.keeping = plan, course, keeping
        self.time = np.zeros((unit.blocks, plan.families))
        self.reached = np.zeros((unit.blocks, plan.families, len(course.levels)), np.int64)
        self.by_outcome = np.zeros((unit.blocks, plan.families, Columns.of(design).size), np.int64)  # in brute force
        self.steps = np.zeros(unit.blocks, np.int64)
        self.windows: list[Array] = []  # the crossings of each block in each window
        # Crossings and time of each walker in the first and second half of the planned windows.
        self.halves = np.zeros((2, 2, unit.blocks, plan.walkers))
        self._running: Any = np.zeros(unit.blocks, bool)  # an episode is under way

    @property
    def short(self) -> Array:
        """The blocks that lack crossings."""
        return np.asarray(self.reached[:, :, 0].sum(axis=1) < self.plan.needed)

    @property
    def open(self) -> Array:
        return np.asarray((self.short & ~self._running) | (len(self.windows) < self.plan.planned))

    @property
    def active(self) -> Array:
        """The blocks that need the next window."""
        return np.asarray(self.open | self._running)

    def add(self, found: Tallies) -> None:
        """Take a window's arrays along `walker`."""
        plan, index = self.plan, len(self.windows)
        own = {name: each.reshape(-1, plan.walkers, *each.shape[1:]) for name, each in found.items()}
        time, reached, width = own["walker_time"], own["walker_reached"], plan.walkers // plan.kin
        self.steps += plan.steps(index) * (
            own["walker_moved"].sum(axis=1) if plan.episodic else self.active * plan.walkers
        )
        families = slice(plan.segment(index) * width, (plan.segment(index) + 1) * width)
        for sums, name in ((self.time, "time"), (self.reached, "reached"), (self.by_outcome, "outcomes")):
            if (each := own.get(f"walker_{name}")) is not None:
                sums[:, families] += each.reshape(len(each), plan.kin, width, *each.shape[2:]).sum(axis=1)
        if plan.episodic:
            self._running = own["walker_running"].any(axis=1)
        elif index < plan.planned:
            self.halves[2 * index // plan.planned] += reached[:, :, 0], time
        self.windows.append(reached[:, :, 0].sum(axis=1))
