"""The survey's only contact with the model: a walk in the basin, and weighted ensembles that climb out of it.

An ensemble is a fixed number of walkers whose weights add up to 1 (after Huber and Kim). They walk for a few steps,
are ranked by a *guide*, and are drawn anew, so that each factor of e in the weight that lies further out gets equally
many. Only ranks count, so a guide needs no scale and no interfaces. Any guide gives the right flux into B on average.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array, RowReader, RowWriter, Tallies
from farm.configurations.clock import at_time, clock_of
from farm.errors import Damaged, InputError, RunError
from farm.kernels import streams
from farm.kernels.buffers import BROKEN, SUCCESS, UNDECIDED, BrokenWalker, Walkers
from farm.kernels.score import FAR, WalkerBounds
from farm.methods.common.sources import at_phase, expired, source_of
from farm.models.base import Model
from farm.models.checks import check_trials
from farm.models.fit import Fit
from farm.records import Design

ALIVE, ARRIVED, LOST = 0, 1, 2
"""What has become of a walker by a frame. It is lost if it is past the deadline, broken, or in the wrong product."""
_BULK = 0.3  # a walker with at least this much weight further out is back in the basin, and begins a new family
_MOST_SPLIT = 4  # the leader's weight is cut by at most this factor at a time, so that its copies can part first
_MOST_EPISODE_FRAMES = 1000
_SPENT = 0.01  # of the least weight that is split, as all that is left of an ensemble
_OUTLIERS = 2  # families
_DESCENT = 0.6  # of its frames, by which an ensemble may have got to its full depth


class Frames(NamedTuple):
    """Walkers as they were seen."""

    features: Array
    time: Array
    order: Array  # sign times the given λ
    fate: Array


class Setting(NamedTuple):
    """What the time means for a survey."""

    design: Design
    timed: bool  # the committor depends on the time
    episodes: bool  # the deadline comes before the start is forgotten, so walkers begin there at time 0


class Ensemble(NamedTuple):
    """The orders for one ensemble."""

    guide: Fit | None  # None stands for the given λ
    walkers: int
    lag: int  # steps between frames
    frames: int  # of each walker
    depth: float  # no weight is split below exp(−depth)
    forced_first: bool = False  # walkers are ranked by their way through a forced reaction, and then by the guide

    @property
    def steps(self) -> int:
        return self.walkers * self.lag * self.frames


class Outcome(NamedTuple):
    """What some ensembles found."""

    steps: int = 0
    span: int = 0  # the steps of one walker, summed over the ensembles
    arrivals: Array = np.zeros(0)  # the weight that each family brought to B
    durations: Array = np.zeros(0)  # the mean steps of each one's paths from the basin
    forced: Array = np.zeros(0)  # the part of each one's weight that came by way of a forced reaction

    def joined(self, other: "Outcome") -> "Outcome":
        arrivals, durations = np.append(self.arrivals, other.arrivals), np.append(self.durations, other.durations)
        return Outcome(
            self.steps + other.steps, self.span + other.span, arrivals, durations, np.append(self.forced, other.forced)
        )

    def by_way(self, forced: bool) -> "Outcome":
        """Keep the families that mostly came through a forced reaction, or else the others."""
        own = (self.forced > self.arrivals / 2) == forced
        return Outcome(self.steps, self.span, self.arrivals[own], self.durations[own], self.forced[own])

    @property
    def arrived(self) -> bool:
        return bool(len(self.arrivals))

    @property
    def _tamed(self) -> Array:
        """The arrivals, with the largest few cut down to the next. One lucky family must not decide a contest."""
        ranked = np.sort(self.arrivals)[::-1]
        return np.asarray(np.minimum(self.arrivals, ranked[min(_OUTLIERS, len(ranked) // 8)]))

    @property
    def families(self) -> float:
        """The effective number of families that reached B."""
        return float(self._tamed.sum() ** 2 / (self._tamed @ self._tamed))

    @property
    def duration(self) -> float:
        """The mean steps of a path from the basin to B."""
        return float(np.average(self.durations, weights=self._tamed))

    @property
    def flux(self) -> float:
        """The weight that reached B, per step."""
        return float(self._tamed.sum() / self.span)

    @property
    def least_flux(self) -> float:
        """The flux less two standard errors."""
        return self.flux * math.exp(-2 / math.sqrt(self.families))


def _walk_from_starts(
    model: Model, design: Design, states: Array, keys: Array, steps: int, starts: Array
) -> tuple[Array, Array]:
    """Advance walkers that go back to one of the `starts` when they reach A or B. Return their states and fates.

    That makes a steady state of the trajectories from the start, and the ways from that to B are the same.
    """
    bounds = design.thresholds.trial_bounds(design.interfaces[-1], steps)
    parents = np.arange(len(keys))
    trials = model.fire(states, parents, keys, bounds)
    check_trials(model, trials, states, parents, keys, lambda _: "A walker of the survey")
    ended = trials.outcome != UNDECIDED
    trials.state[ended] = starts[(keys[ended] % np.uint64(len(starts))).astype(np.int64)]
    return trials.state, (ARRIVED * (trials.outcome == SUCCESS)).astype(np.int8)


def _walk_past_dead_ends(model: Model, design: Design, states: Array, keys: Array, steps: int) -> tuple[Array, Array]:
    """Advance walkers of which only those count that reach the first product. Return their states and fates."""
    bounds = design.thresholds.trial_bounds(design.interfaces[-1], steps)._replace(basin=-np.inf)
    trials = model.fire(states, np.arange(len(keys)), keys, bounds)
    if len(broken := np.flatnonzero(trials.outcome == BROKEN)):
        raise BrokenWalker(broken[0])
    ended = trials.outcome != UNDECIDED
    trials.state[ended] = model.starts[(keys[ended] % np.uint64(len(model.starts))).astype(np.int64)]
    return trials.state, np.where(trials.outcome == SUCCESS, ARRIVED, LOST * ended)


def _walk(model: Model, design: Design, states: Array, keys: Array, steps: int) -> tuple[Array, Array]:
    """Advance walkers that know no A, and return their states and fates. One that reaches B restarts.

    The survey goes where no path may ever go, so a walker that breaks is only a dead end. It stays where it was.
    """
    if design.from_start:
        starts = model.starts[~design.thresholds.in_a(model.score_by(design.thresholds, model.starts))]
        if len(starts):
            return _walk_from_starts(model, design, states, keys, steps, starts)
    bounds: WalkerBounds = design.thresholds.walker_bounds(design.interfaces[-1:])
    bounds = bounds._replace(basin=-FAR if design.deadline else -np.inf)
    ends, fate, parts = np.array(states), np.zeros(len(keys), np.int8), [np.arange(len(keys))]
    while parts:
        rows = parts.pop()
        try:
            if model.question.only_first_product:
                ends[rows], fate[rows] = _walk_past_dead_ends(model, design, states[rows], keys[rows], steps)
            else:
                moved, _, log = model.walk(Walkers.at(states[rows]), keys[rows], steps, bounds, None)
                ends[rows], fate[rows] = moved.state, ARRIVED * (log.reached[:, 0] > 0)
        except BrokenWalker as error:
            fate[rows[error.args[0]]] = LOST
            parts += [part for part in np.array_split(np.delete(rows, error.args[0]), 2) if len(part)]
    if design.deadline:
        fate[(fate == ALIVE) & expired(design, ends)] = LOST
    return ends, fate


def _observe(model: Model, setting: Setting, states: Array, fate: Array) -> Frames:
    design = setting.design
    time = np.array(clock_of(states)) if setting.timed else np.zeros(len(states))
    telling = model.without_timetable(states) if design.period and not model.question.features else states
    features = model.features(telling)
    if not np.isfinite(features).all():
        if not np.isfinite(features[fate == ALIVE]).all():
            raise RunError("A feature is NaN or infinite at a state that the survey reached. Make `features` finite.")
        features = np.nan_to_num(features, posinf=0.0, neginf=0.0)
    order = design.sign * model.order(states) if model.question.has_order else np.zeros(len(states))
    return Frames(features, time, order, fate)


def _without_deadline(setting: Setting, states: Array) -> Array:
    """Put the clocks back to 0 if the time plays no part, so that a distant deadline ends no walker."""
    return at_time(states, 0.0) if setting.design.deadline and not setting.timed else states


def look_at_basin(
    model: Model, out: RowWriter, first: int, stop: int, setting: Setting, lags: Array, key: Array
) -> Tallies:
    """The task that walks a range of walkers from the starts, with a frame after each of the `lags`."""
    design, numbers, frames, in_a = setting.design, np.arange(first, stop), [], []
    states = source_of(model, design).first_states(numbers)
    if design.deadline and setting.timed and not setting.episodes:
        # They only explore, so they may begin at any time before the deadline.
        states = at_phase(dataclasses.replace(design, period=design.deadline), states, (numbers * 0.618034) % 0.95)
    for part, lag in enumerate(lags.tolist()):
        ends, fate = _walk(model, design, states, streams.children(streams.children(key, part), numbers), lag)
        frames.append(_observe(model, setting, ends, fate))
        in_a.append(design.thresholds.in_a(model.score_by(design.thresholds, ends)))
        if design.deadline:
            ends[fate != ALIVE] = states[fate != ALIVE]
        states = _without_deadline(setting, ends)
        out.append("")
    out.append("walker", state=states)
    columns = zip((*Frames._fields, "in_a"), (*zip(*frames, strict=True), in_a), strict=True)
    tallies = {f"walker_{name}": np.stack(parts, axis=1) for name, parts in columns}
    return tallies | {"spent": np.array(len(numbers) * lags.sum())}


def resample(heights: Array, weights: Array, count: int, least: float, uniform: float) -> tuple[Array, Array, Array]:
    """Draw `count` walkers anew. Return each one's parent, its weight, and the weight that is further out than it.

    The weight is laid out from the highest walker down, and cut into slices that grow by a constant factor from
    `least` on. Each slice goes whole to the walker at a random place in it, so no weight is lost and none is biased.
    """
    ranked = np.argsort(-heights, kind="stable")
    reached = np.cumsum(weights[ranked])
    least = min(max(least, reached[0] / _MOST_SPLIT), reached[-1] / count)
    edges = least * (reached[-1] / least) ** (np.arange(count) / (count - 1))
    slices = np.diff(edges, prepend=0.0)
    return ranked[np.searchsorted(reached[:-1], edges - uniform * slices)], slices, edges


def _climb(model: Model, out: RowWriter, setting: Setting, orders: Ensemble, states: Array, key: Array) -> Outcome:
    """Run one ensemble from these states. Each frame is stored with its weight, and how far back its parent is."""
    count, rng = orders.walkers, np.random.default_rng(int(key))
    # Where steps differ in length, the rare paths may take many more of them until the deadline than usual ones do.
    most = _MOST_EPISODE_FRAMES if setting.episodes else orders.frames
    weights, parents = np.full(count, 1 / count), np.arange(count)
    seen, family = _observe(model, setting, states, np.zeros(count, np.int8)), np.arange(count)
    rows, (arrivals, aged, forced) = [(*seen, weights, np.zeros(count, np.int32))], np.zeros((3, count * most))
    frame_keys, arrived = streams.children(key, np.arange(most)), 0.0
    for frame in range(1, most + 1):
        # Before a deadline, a few walkers of ever less weight can be kept alive for very long.
        if weights[alive := np.flatnonzero(seen.fate == ALIVE)].sum() < _SPENT * math.exp(-orders.depth):
            break
        heights = orders.guide(seen.features, seen.time) if orders.guide else seen.order
        if orders.forced_first:
            share = seen.features[:, -1]
            progress = np.where(model.forced_in(states).any(axis=1) & (share <= 0.5), 1.0, share)
            heights = np.argsort(np.lexsort((heights, progress)))
        depth = min(orders.depth, 3 + orders.depth * frame / (_DESCENT * orders.frames))
        # Walkers that weigh less than what arrives in a frame cannot add much to that.
        least = max(math.exp(-depth), arrived / frame)
        parents, weights, further = resample(heights[alive], weights[alive], count, least, rng.random())
        parents = alive[parents]
        family = np.where(further > _BULK, (frame - 1) * count + parents, family[parents])
        keys = streams.children(frame_keys[frame - 1], np.arange(count))
        # A walker that arrives starts again, and no longer shows how it came.
        were_forced = model.forced_in(states)[parents].sum(axis=1) > 0
        states, fate = _walk(model, setting.design, states[parents], keys, orders.lag)
        seen, states = _observe(model, setting, states, fate), _without_deadline(setting, states)
        rows.append((*seen, weights, (count + np.arange(count) - parents).astype(np.int32)))
        if len(won := np.flatnonzero(fate == ARRIVED)):
            np.add.at(arrivals, family[won], weights[won])
            np.add.at(forced, family[won], weights[won] * were_forced[won])
            arrived += weights[won].sum()
            np.add.at(aged, family[won], weights[won] * (frame - family[won] // count) * orders.lag)
        out.append("")
    columns = map(np.concatenate, zip(*rows, strict=True))
    out.append("frame", **dict(zip((*Frames._fields, "weight", "back"), columns, strict=True)))
    steps, some = count * (len(rows) - 1) * orders.lag, arrivals > 0
    return Outcome(steps, orders.frames * orders.lag, arrivals[some], aged[some] / arrivals[some], forced[some])


def run_ensembles(
    model: Model,
    out: RowWriter,
    first: int,
    stop: int,
    setting: Setting,
    ensembles: list[Ensemble],
    basin: RowReader,
    basin_size: int,
    key: Array,
) -> Tallies:
    """The task that runs a range of the ensembles, from the stored walkers of the `basin`."""
    outcomes = []
    for number in range(first, stop):
        orders, own = ensembles[number], streams.children(key, number)
        places = number * orders.walkers + np.arange(orders.walkers)
        if setting.episodes:
            states = source_of(model, setting.design).first_states(places)
        else:
            states = basin.take("state", places % basin_size)
        outcomes.append(_climb(model, out, setting, orders, states, own))
    return {
        "walker_counts": np.array([(each.steps, each.span, len(each.arrivals)) for each in outcomes]),
        # An array without rows is not stored, so there is one to spare.
        "walker_families": np.vstack([np.column_stack([(0, *column) for column in each[2:]]) for each in outcomes]),
        "spent": np.array(sum(each.steps for each in outcomes)),
    }


def outcomes_from(tallies: Tallies) -> list[Outcome]:
    """Read the outcome of each ensemble from the tallies of `run_ensembles`."""
    counts = tallies["walker_counts"]
    families = np.split(tallies["walker_families"], np.cumsum(counts[:-1, 2] + 1))
    return [Outcome(steps, span, *own[1:].T) for (steps, span, _), own in zip(counts.tolist(), families, strict=True)]


def tolerantly(task: Callable[..., Tallies], *arguments: Any) -> Tallies:
    """Do a task, but tally an error as "failed": a survey that nobody asked for must not stop the run."""
    try:
        return task(*arguments)
    except Damaged:
        raise
    except (RunError, InputError):
        return {"failed": np.array(1), "spent": np.array(0)}
