"""The walk in the basin that leads up to each path's first crossing, as the arguments of tasks that replay it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from farm.analysis.derivatives import LeadIns, Stretches
from farm.analysis.genealogy import StoredUnit
from farm.analysis.replay import ranges
from farm.analysis.trajectories import checkpoints, window_steps
from farm.arrays import Array
from farm.configurations.clock import clock_of
from farm.errors import InputError
from farm.models.base import Model
from farm.store.tables import Table


class Crossings(NamedTuple):
    """Some first crossings of a unit. Steps are counted through all of a walker's windows."""

    walker: Array
    begin: Array  # the step from which its history is needed
    last_in_a: Array
    end: Array
    states: Array

    def part(self, rows: Array) -> "Crossings":
        return Crossings(*(column[rows] for column in self))


class BasinHistory:
    """The windows of one unit's walkers, laid end to end."""

    def __init__(self, stored: StoredUnit, model: Model) -> None:
        if stored.walker_bounds is None:
            raise InputError(
                "This run's walkers restarted at a B that has been moved since, so they cannot be replayed. Make a "
                "new run."
            )
        self.stored, self._model, self._windows = stored, model, list(stored.windows)
        self._stages = [stored.folder.window(each) for each in self._windows]
        self._edges = np.cumsum([0, *map(window_steps, self._stages)])
        schedule = stored.group.schedule
        # Warm walkers came from the calibration, which cannot be replayed. Their first window only takes them over.
        self.first_step = int(self._edges[1]) if schedule and schedule.inherited else 0

    def states_before(self, window: int, walkers: Array) -> Array:
        """Read the states in which some walkers began the window at this place."""
        return checkpoints(self.stored, self._windows[window] - 1, walkers, self._model, slice(None))

    def keys(self, window: int, walkers: Array) -> Array:
        return Table([self._stages[window]], "walker").take("walker_key", walkers)

    def windows_of(self, rows: Array) -> Array:
        """Find the place of the window in which each of these crossings was made."""
        counts = [
            len(Table([stage], "point")) if index >= 0 else 0
            for index, stage in zip(self._windows, self._stages, strict=True)
        ]
        return np.asarray(np.searchsorted(np.cumsum(counts), rows, "right"))

    def _episode_starts(self, walker: Array, window: Array) -> Array:
        """Find the step at which each of these walkers began the episode that it was in during that window."""
        window, is_open = np.array(window), np.ones(len(walker), bool)
        for each in range(int(window.max()), 0, -1):
            if len(own := np.flatnonzero(is_open & (window == each))):
                is_open[own] = clock_of(self.states_before(each, walker[own])) > 0
                window[own] -= is_open[own]
        return np.asarray(self._edges[window])

    def crossings(self, rows: Array, steps: int) -> Crossings:
        """Read crossings, with so many steps of history before they left A. With a deadline, that is the episode."""
        table, window = self.stored.table(0), self.windows_of(rows)
        walker, step, away = (table.take(name, rows).astype(np.int64) for name in ("walker", "step", "away"))
        end = self._edges[window] + step
        last_in_a = np.clip(end - away, self.first_step, end - 1)
        begin = np.maximum(last_in_a - steps, self.first_step)
        if self.stored.design.deadline:
            begin = self._episode_starts(walker, window)
        return Crossings(walker, begin, np.maximum(last_in_a, begin), end, table.take("state", rows))

    def _joined(self, crossings: Crossings, most: int) -> list[Array]:
        """Group crossings that are best replayed as one: those of a walker whose histories share a window."""
        bounds = self.stored.design.thresholds
        # Unless it is a stretch's last, a frame in B is replaced by the restart.
        in_b = bounds.in_b(self._model.score_by(bounds, crossings.states)).tolist()
        opening = self._edges[np.searchsorted(self._edges, crossings.begin, "right") - 1].tolist()
        walker, begin, end = (column.tolist() for column in (crossings.walker, crossings.begin, crossings.end))
        groups: list[list[int]] = []
        for at in np.lexsort((crossings.end, crossings.walker)).tolist():
            first, last = (groups[-1][0], groups[-1][-1]) if groups else (-1, -1)
            goes_on = last >= 0 and walker[last] == walker[at] and opening[at] < end[last] and not in_b[last]
            if goes_on and end[at] - begin[first] <= most:
                groups[-1].append(at)
            else:
                groups.append([at])
        return list(map(np.array, groups))

    def arguments(self, crossings: Crossings, groups: list[Array]) -> tuple[Stretches, LeadIns]:
        """Make the arguments of the task that replays some groups of crossings."""
        begin = np.array([crossings.begin[each].min() for each in groups])
        end, walker = (np.array([column[each[-1]] for each in groups]) for column in (crossings.end, crossings.walker))
        opening, closing = np.searchsorted(self._edges, begin, "right") - 1, np.searchsorted(self._edges, end) - 1
        group, later = ranges(closing - opening + 1)
        window = opening[group] + later
        offset = self._edges[window]
        steps, skip = np.minimum(end[group], self._edges[window + 1]) - offset, np.maximum(begin[group] - offset, 0)
        starts, keys = (
            np.empty((len(group), *crossings.states.shape[1:]), crossings.states.dtype),
            np.empty(len(group), np.uint64),
        )
        for each in np.unique(window).tolist():
            own = window == each
            starts[own], keys[own] = self.states_before(each, walker[group[own]]), self.keys(each, walker[group[own]])
        shift = np.repeat(np.cumsum(end - begin) - end, list(map(len, groups)))
        own_crossings = crossings.part(np.concatenate(groups))
        lead_ins = LeadIns(
            own_crossings.begin + shift,
            own_crossings.last_in_a + shift,
            own_crossings.end + shift,
            own_crossings.states,
        )
        return Stretches(starts, keys, steps, skip, self.stored.walker_bounds), lead_ins

    def parcels(self, crossings: Crossings, most: int) -> Iterator[list[Array]]:
        """Cut crossings into the groups of each task, which has about `most` steps."""
        parcel, size = [], 0
        groups = self._joined(crossings, most // self._model.lanes)
        # A stretch is replayed from the start of its window, and those on the lanes together wait for the longest.
        ends = crossings.end[[group[-1] for group in groups]]
        into_window = ends - self._edges[np.searchsorted(self._edges, ends) - 1]
        for group in (groups[at] for at in np.argsort(into_window, kind="stable")):
            parcel.append(group)
            if (size := size + crossings.end[group[-1]] - crossings.begin[group[0]]) >= most:
                yield parcel
                parcel, size = [], 0
        if parcel:
            yield parcel
