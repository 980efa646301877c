"""The basin run: independent walkers, moved together in windows of a fixed number of steps.

A walker never stops because of what it has seen; that would bias the flux by up to tens of percent. A block runs a
planned number of windows, sized to give enough crossings with a margin, and adds windows only if it still falls
short. Brute force is the same run, watching every interface.

The design's `Source` says where walkers begin, and what their time counts for.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array, RowReader, RowWriter, Tallies
from farm.errors import NoPathError
from farm.kernels import streams
from farm.kernels.buffers import Crossings, Walk, Walkers, WalkLog
from farm.kernels.score import WalkerBounds
from farm.methods.common.outcomes import Columns, columns_of, count_in
from farm.methods.common.sources import WAITING, Starts, source_of
from farm.models.base import Model
from farm.models.checks import naming_broken
from farm.records import Design, Schedule, Unit

_FEWEST_WRAPS = 5


class Leaps(NamedTuple):
    """Counts of the steps that went from A straight to B. They add up over stretches of walking."""

    leaps: int = 0
    leaping: int = 0  # the stretches that have any
    wrapping: int = 0  # those among them whose λ got just as far as the end of an angle's range

    @classmethod
    def of(cls, design: Design, leaps: Array, peak: Array) -> "Leaps":
        """Count the leaps of some stretches, from each one's number of leaps and its highest score."""
        peak, at_seam = peak[leaps > 0], np.zeros(np.count_nonzero(leaps), bool)
        for turn in (2 * math.pi, 360.0):
            for seam in (turn / 2, turn if design.sign > 0 else 0.0):
                # An ordinary arrival is just past the edge of B, so that must lie further off.
                if design.sign * design.interfaces[-1] < seam - turn / 8:
                    at_seam |= (seam - turn / 8 < peak) & (peak <= seam * (1 + 1e-6))
        # Peaks that are all the same come from a λ that is cut off there.
        return cls(int(leaps.sum()), len(peak), len(np.unique(peak[at_seam])))

    def are_many(self, model: Model, design: Design, arrivals: int) -> bool:
        """Whether leaps make over a tenth of the arrivals in B, in a model where they are not natural."""
        return self.leaps > arrivals / 10 and not (model.leaps or design.region_b)

    def refuse_wrapping(self) -> None:
        if self.wrapping >= max(_FEWEST_WRAPS, 0.9 * self.leaping):
            raise NoPathError(
                f"λ is an angle that wraps around: walkers went from A to the far end of its range in a single step, "
                f"{self.leaps:,} times. Each wrap would count as an arrival in B. Shift the angle so that it wraps "
                "where walkers never go, or give A and B as regions, with in_a and in_b."
            )


WINDOW_BYTES = 2**25
"""The most that the crossings of one window of one walk should take in memory."""
CROSSING_BYTES = 32  # besides its state
_STEPS_AT_ONCE = 2**26  # under a second of a fast model, after which a cancelled task can end


class Window(NamedTuple):
    """One window of a unit's walkers."""

    bounds: WalkerBounds
    steps: int
    keys: Array  # per block
    active: Array  # per block: the others have enough crossings, and rest
    schedule: Schedule
    segment: int | None  # None if the crossings are not kept
    unit: Unit
    design: Design
    open: Array  # per block: whether episodes may begin
    taking_over: bool  # the walkers come from the calibration
    one_by_one: bool  # steps cost so much that each walker is saved as soon as it has walked

    @property
    def recorded(self) -> bool:
        return self.design.keep == "frames"


def window_of(design: Design, unit: Unit, basin: "FluxTally", index: int, one_by_one: bool) -> Window:
    """Describe the window with this index. Those before 0 are the equilibration."""
    schedule = basin.schedule
    keys = streams.key(design.seed, streams.Use.WALK, unit.numbers, index + len(schedule.equilibration))
    steps = schedule.equilibration[index] if index < 0 else schedule.steps(index)
    segment = schedule.segment(index) if index >= 0 and basin.keeping else None
    taking_over = bool(schedule.inherited) and index == -len(schedule.equilibration)
    return Window(
        basin.bounds, steps, keys, basin.active, schedule, segment, unit, design, basin.open, taking_over, one_by_one
    )


def by_walker(batches: list[Tallies], axis: int = 0) -> Tallies:
    """Join the batches' arrays along `walker`. Only those that all have are kept, as format 1 lacks some."""
    names = [name for name in batches[0] if name.startswith("walker_") and all(name in batch for batch in batches)]
    return {name: np.concatenate([batch[name] for batch in batches], axis) for name in names}


def load_walkers(previous: RowReader, rows: Array) -> Walkers:
    return Walkers(*(previous.take(f"walker_{name}", rows) for name in Walkers._fields))


def save_walkers(out: RowWriter, walkers: Walkers, keys: Array) -> None:
    out.append("walker", walker_key=keys, **{f"walker_{name}": part for name, part in walkers._asdict().items()})


def _walkers_at_once(model: Model, window: Window) -> int:
    """Count the walkers for one call of the model: whole sets of lanes, whose crossings fit in memory."""
    if window.recorded or window.one_by_one:
        return model.lanes
    crossings = window.steps / window.schedule.interval + 2
    fitting = int(WINDOW_BYTES / 8 / (crossings * (model.state_size + CROSSING_BYTES)))
    return max(1, min(fitting, _STEPS_AT_ONCE // window.steps) // model.lanes) * model.lanes


def walk_window(
    model: Model, out: RowWriter, first: int, stop: int, window: Window, previous: RowReader | None
) -> Tallies:
    """The task of the basin run: move a range of walkers through one window, and store their crossings."""
    schedule, design, count, source = window.schedule, window.design, stop - first, source_of(model, window.design)
    time, reached = np.zeros(count), np.zeros((count, len(window.bounds.levels)), np.int64)
    moved, resting, leaps = np.zeros(count, np.int64), np.zeros(count, bool), np.zeros(len(Leaps._fields), np.int64)
    # Only brute force keeps the crossings of a later level than the first, and those are its arrivals.
    outcomes = np.zeros((count, Columns.of(design).size if window.bounds.kept else 0), np.int32)
    together = _walkers_at_once(model, window)
    for begin in range(first, stop, together):
        rows = np.arange(begin, min(begin + together, stop))
        block, member = np.divmod(rows, schedule.walkers)
        if previous is None:
            walkers = source.first_walkers(window.unit.first * schedule.walkers + rows)
        else:
            walkers = load_walkers(previous, rows)
        keys, frames = streams.children(window.keys[block], member), np.zeros(len(rows), np.int64)
        waiting = walkers.away == WAITING
        moving = np.flatnonzero(window.active[block] & (window.open[block] | ~waiting))
        if len(moving):
            walkers.away[moving[waiting[moving]]] = 0
            own, places = Walkers(*(part[moving] for part in walkers)), rows[moving] - first
            if isinstance(source, Starts):
                walk, moved[places] = _first_outside_a(source, own, keys[moving], window)
            else:
                walk, frames[moving] = _walk(model, out, own, keys[moving], rows[moving], window, bool(outcomes.size))
                moved[places] = 1
            source.end_window(walk.walkers, keys[moving], window.steps, schedule)
            for part, new in zip(walkers, walk.walkers, strict=True):
                part[moving] = new
            time[places], reached[places] = source.counted_time(walk.log.time, waiting[moving]), walk.log.reached
            resting[places] = walk.walkers.away == WAITING
            leaps += Leaps.of(design, walk.log.leaps, walk.log.peak)
            if window.segment is not None:
                family = block * schedule.families + schedule.family(window.segment, member)
                _save_crossings(out, walk, rows[moving], family[moving])
            if outcomes.size:
                count_in(outcomes, places[walk.crossings.walker], columns_of(model, design, walk.crossings.state))
        if window.taking_over:
            # The calibration's steps cannot be replayed, so no path may reach back into them.
            walkers.away[:] = 0
        save_walkers(out, walkers, keys)
        if window.recorded:
            out.append("walker", walker_steps=frames)
    tallies = {"walker_time": time, "walker_reached": reached, "spent": np.array(moved.sum() * window.steps)}
    tallies |= source.window_tallies(moved, resting) | {"walker_outcomes": outcomes}
    if leaps.any():
        tallies |= dict(zip(Leaps._fields, leaps, strict=True))
    return tallies


def _walk(
    model: Model, out: RowWriter, walkers: Walkers, keys: Array, rows: Array, window: Window, sorting: bool
) -> tuple[Walk, int]:
    """Call the model for some walkers. Return their walk, and the number of frames that were stored for each."""

    def name(at: int) -> str:
        block, member = divmod(rows[at], window.schedule.walkers)
        return f"Basin walker {member} of block {window.unit.first + block}"

    keep = window.segment is not None or sorting
    with naming_broken(model, walkers, keys, name):
        if window.recorded:
            walk, frames = model.record_walk(walkers, keys, window.steps, window.bounds, keep)
            out.append("frame", frame_state=frames.state, frame_time=frames.time)
            return walk, len(frames.time) // len(keys)
        expected = int(window.steps / window.schedule.interval * len(keys)) if keep else None
        return model.walk(walkers, keys, window.steps, window.bounds, expected), 0


def _first_outside_a(source: Starts, walkers: Walkers, keys: Array, window: Window) -> tuple[Walk, Array]:
    """Take each walker's first state outside A as a crossing, at which its paths begin. Also count its steps."""
    left, log = source.leave_a(walkers.state, keys), WalkLog.empty(len(keys), len(window.bounds.levels))
    log.reached[:, 0], none = 1, np.zeros(len(keys), np.int64)
    # Even a start that is outside A has to be handled and stored.
    return Walk(walkers, Crossings(left.state, np.arange(len(keys)), none, none), log), np.maximum(left.steps, 1)


def _save_crossings(out: RowWriter, walk: Walk, rows: Array, families: Array) -> None:
    """Store a walk's crossings as points, each with the family and the row of its walker."""
    crossings = walk.crossings
    out.append(
        "point",
        state=crossings.state,
        family=families.astype(np.uint32).take(crossings.walker),
        walker=rows.astype(np.uint32).take(crossings.walker),
        step=crossings.step.astype(np.uint32),
        away=crossings.away.astype(np.uint32),
    )


class FluxTally:
    """What a unit's windows have measured so far, by block and family."""

    def __init__(self, design: Design, unit: Unit, schedule: Schedule, bounds: WalkerBounds, keeping: bool) -> None:
        """`keeping` says whether the crossings are stored."""
        self.schedule, self.bounds, self.keeping, self.steady = schedule, bounds, keeping, design.steady
        self.time = np.zeros((unit.blocks, schedule.families))
        self.reached = np.zeros((unit.blocks, schedule.families, len(bounds.levels)), np.int64)
        self.by_outcome = np.zeros(
            (unit.blocks, schedule.families, Columns.of(design).size), np.int64
        )  # in brute force
        self.steps = np.zeros(unit.blocks, np.int64)
        self.windows: list[Array] = []  # the crossings of each block in each window
        # Crossings and time of each walker in the first and second half of the planned windows.
        self.halves = np.zeros((2, 2, unit.blocks, schedule.walkers))
        self._running: Any = np.zeros(unit.blocks, bool)  # an episode is under way

    @property
    def short(self) -> Array:
        """The blocks that lack crossings."""
        return np.asarray(self.reached[:, :, 0].sum(axis=1) < self.schedule.needed)

    @property
    def open(self) -> Array:
        """The blocks in which waiting walkers may begin in the next window."""
        return np.asarray((self.short & ~self._running) | (len(self.windows) < self.schedule.planned))

    @property
    def active(self) -> Array:
        """The blocks that need the next window."""
        return np.asarray(self.open | self._running)

    def add(self, found: Tallies) -> None:
        """Take a window's arrays along `walker`."""
        schedule, index = self.schedule, len(self.windows)
        own = {name: each.reshape(-1, schedule.walkers, *each.shape[1:]) for name, each in found.items()}
        time = own["walker_time"]
        reached = own["walker_reached"]
        width = schedule.walkers // schedule.walkers_per_family
        moved = self.active * schedule.walkers if self.steady else own["walker_moved"].sum(axis=1)
        self.steps += schedule.steps(index) * moved
        families = slice(schedule.segment(index) * width, (schedule.segment(index) + 1) * width)
        for sums, name in ((self.time, "time"), (self.reached, "reached"), (self.by_outcome, "outcomes")):
            if (each := own.get(f"walker_{name}")) is not None:
                by_family = each.reshape(len(each), schedule.walkers_per_family, width, *each.shape[2:])
                sums[:, families] += by_family.sum(axis=1)
        if not self.steady:
            self._running = own["walker_running"].any(axis=1)
        elif index < schedule.planned:
            self.halves[2 * index // schedule.planned] += reached[:, :, 0], time
        self.windows.append(reached[:, :, 0].sum(axis=1))
