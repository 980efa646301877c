"""Events that follow the clock, for a run with a period, whose walkers begin and restart at other times than 0.

A coordinate is *timetabled* if only events change it, and the time alone decides when and to what, as it does for an
event that sets its own next time. It belongs to the clock: a walker begins with the value that it has by then, and
keeps it on restarting. Whether that is enough is tried out, by running the events with the reacting counts held still.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.errors import InputError
from farm.expressions.trees import Expression, evaluate, variables
from farm.models.reactions.network import Counts, Event, Network
from farm.models.reactions.tabled import UNTIL, trigger_value

_SHARES = np.linspace(0, 1, 257)
"""A stretch of time is cut at these shares. NumPy bounds a trigger on so many pieces about as fast as on one."""
_MOST_CUTS, _MOST_MOMENTS = 2000, 20_000
"""Limits on the search for one change of a trigger, and on the changes in one history. They take seconds to reach."""
_BEGINNINGS = 1.618, 4.618
"""When the test's walkers begin, in periods: at no round phase, after a lead-in, and an odd number of periods apart."""
_FOLLOWED = 3
"""The periods for which each is followed. It has all but the last to forget how it began."""
_PHASES = (np.arange(48) + 0.414) / 48
"""Where in a period propensities are compared. None is a round time, at which one might jump."""
_TOLERANCE = 0.01
"""The share of its peak by which a propensity may differ. It allows for a period that is given to four digits."""
_COURSE = 120
"""The periods for which a timetable is followed to see whether it ends. Each takes a few milliseconds."""
_MOST_PERIODS = 1e6
"""An event that is further off than this is taken to be switched off."""


class Moment(NamedTuple):
    """A time at which a trigger changed, the state just after it, and the names of the events that fired."""

    time: float
    state: Counts
    fired: set[str]


def _next_change(triggers: Sequence[tuple[Expression, bool]], state: Counts, since: float, until: float) -> float:
    """Find the first time up to `until` at which a `trigger_value` is not as it was, to the last bit; else infinity."""
    width = until - since
    for _ in range(_MOST_CUTS):
        if since >= until:
            return math.inf
        cuts = np.minimum(since + max(width, math.ulp(since)) * _SHARES, until)
        firsts, lasts = np.nextafter(cuts[:-1], math.inf), cuts[1:]
        unsure, values = np.zeros(len(lasts), bool), {**state, UNTIL.name: lasts}
        for trigger, held in triggers:
            unsure |= evaluate(trigger, values, firsts) != held
        if not (places := np.flatnonzero(unsure & (firsts <= lasts))).size:
            since, width = cuts[-1], 16 * width
        elif firsts[at := places[0]] == lasts[at]:
            return float(lasts[at])
        else:
            since, width = cuts[at], lasts[at] - cuts[at]
    raise ValueError("a trigger cannot be bounded in time")


def _history(network: Network, start: Counts, since: float, until: float, counts: Counts) -> list[Moment]:
    """Run the events alone from a state that jumps at once to these `counts`. Raise ValueError if that fails."""
    held = [bool(evaluate(event.trigger, start, since)) for event in network.events]
    timed = {i: trigger_value(event.trigger) for i, event in enumerate(network.events) if event.trigger.timed}
    state, time, moments = {**start, **counts}, since, list[Moment]()
    while time < math.inf:
        if len(moments) == _MOST_MOMENTS:
            raise ValueError(f"the triggers change more than {_MOST_MOMENTS:,} times")
        state, fired = network.after_events(state, held, time)
        moments.append(Moment(time, state, fired))
        time = _next_change([(trigger, held[i]) for i, trigger in timed.items()], state, time, until)
    return moments


def _values_at(moments: list[Moment], times: Array, names: Collection[str]) -> dict[str, Array]:
    """Look up what some coordinates are at each of these times."""
    rows = np.searchsorted([moment.time for moment in moments], times, "right") - 1
    return {name: np.array([moment.state[name] for moment in moments])[rows] for name in names}


def _setting_only(event: Event, names: Collection[str]) -> Event:
    return event._replace(assignments={name: it for name, it in event.assignments.items() if name in names})


def _differ(a: Array, b: Array, peak: float) -> bool:
    return not np.isclose(a, b, _TOLERANCE, _TOLERANCE * peak if peak < math.inf else 0.0, equal_nan=True).all()


class Timetable:
    """The timetabled coordinates of a network with these (start, coordinate) plain `starts`."""

    def __init__(self, network: Network, starts: Array) -> None:
        self._network, events = network, network.events
        self._starts = [dict(zip(network.initial, start, strict=True)) for start in starts.tolist()]
        self._reacting = {name for reaction in network.reactions for name in reaction.changes}
        self._follows_clock = any(it.timed for event in events for it in (event.trigger, *event.assignments.values()))
        self._assigned = {name for event in events for name in event.assignments}
        needs = [(name, variables(event.trigger, it)) for event in events for name, it in event.assignments.items()]
        certain = {name for name, spread in zip(network.initial, np.ptp(starts, axis=0), strict=True) if not spread}
        certain -= self._reacting
        while lost := {name for name, read in needs if name in certain and not certain.issuperset(read)}:
            certain -= lost
        self._certain = certain
        timetabled = certain & self._assigned if self._follows_clock else set()
        self._names = [name for name in network.initial if name in timetabled]
        self.columns = [i for i, name in enumerate(network.initial) if name in timetabled]
        """The places of the timetabled coordinates in the state."""
        self._first_periods: dict[float, list[Moment]] = {}

    def values(self, times: Array, period: float) -> Array:
        """Compute the (time, column) array of the timetabled coordinates, for times in the first period."""
        if period not in self._first_periods:
            try:
                self._first_periods[period] = _history(self._alone, self._starts[0], 0.0, period, {})
            except ValueError as problem:
                raise InputError(
                    f"In the first period, {problem}. Write what follows the clock as a rule of the time."
                ) from None
        return np.transpose(list(_values_at(self._first_periods[period], times, self._names).values()))

    def faults(self, period: float) -> Iterator[str]:
        """Yield a phrase for each way in which a walker that begins late differs from one that begins at time 0."""
        if not self._follows_clock:
            return
        self.values(np.zeros(1), period)  # so that a timetable which cannot be made is refused before the run
        network, kept = self._network, self._assigned - self._reacting
        events = [_setting_only(event, kept) for event in network.events]
        still = dataclasses.replace(network, events=events, continuous=frozenset(kept))
        read = self._reacting.intersection(variables(*(event.trigger for event in events)))
        for start in {tuple(start[name] for name in (*kept, *read)): start for start in self._starts}.values():
            # A trigger may wait for a count as well, so those are also held far below and far above the start.
            extremes = dict.fromkeys(read, 0.0), {name: 10 * start[name] + 100 for name in read}
            for counts in ({}, *extremes) if read else ({},):
                # Events that fail at counts which may never occur are for the run itself to report.
                with contextlib.suppress(ValueError):
                    yield from self._compare(still, start, counts, period)
        yield from self._endings(period)

    def _endings(self, period: float) -> Iterator[str]:
        """Yield a phrase for each event of the timetable that fires again and again, and then no more."""
        with contextlib.suppress(ValueError):
            moments = _history(self._alone, self._starts[0], 0.0, _COURSE * period, {}) if self._names else []
            for event in self._alone.events:
                times = [moment.time for moment in moments if event.name in moment.fired]
                if len(times) > 1 and _BEGINNINGS[0] * period < times[-1] < (_COURSE - _FOLLOWED) * period:
                    yield f"the event {event.name} fires for the last time at t = {times[-1]:g}"

    @functools.cached_property
    def _alone(self) -> Network:
        """The network with only the events that set timetabled coordinates, and only those assignments."""
        events = [_setting_only(event, self._names) for event in self._network.events]
        return dataclasses.replace(self._network, events=[event for event in events if event.assignments])

    def _compare(self, still: Network, start: Counts, counts: Counts, period: float) -> Iterator[str]:
        """Yield the faults of one start, while the reacting counts are held at its own or at `counts`."""
        beginnings, span = [period * each for each in _BEGINNINGS], _FOLLOWED * period
        plain = _history(still, start, 0.0, end := beginnings[-1] + span, counts)
        # One more walker misses just the first firing, which shows up an event that flips a value.
        beginnings += [moment.time for moment in plain[1:] if moment.fired and moment.time < period][:1]
        acting, driving = list(self._acting(plain, start)), []
        peaks = {name: abs(it).max() for name, it in self._propensities(plain, period * _PHASES).items()}
        for since in beginnings:
            known = {name: float(it) for name, it in _values_at(plain, np.array(since), self._names).items()}
            late = _history(still, {**start, **known}, since, since + span, counts)
            ever, later = ({name for moment in late[first:] for name in moment.fired} for first in (0, 1))
            for time, name in acting:
                # To fire only as the counts jump is not enough for an event that goes on.
                if name not in (later if since < time <= since + span else ever):
                    yield f"the event {name} fires at t = {time:g}, but not in a walker that begins at t = {since:g}"
            times = since + period * (np.arange(_FOLLOWED)[:, None] + _PHASES)
            driving.append(self._propensities(late, times))
            for name, right in () if counts else self._propensities(plain, times[-1]).items():
                if _differ(driving[-1][name][-1], right, peaks[name]):
                    yield f"the reaction {name!r} keeps a wrong propensity in a walker that begins at t = {since:g}"
        for name in (name for name, peak in peaks.items() if _differ(driving[0][name], driving[1][name], peak)):
            yield (
                f"the reaction {name!r} has other propensities in a walker that begins at t = {beginnings[0]:g} than "
                f"in one that begins at the same phase, at t = {beginnings[1]:g}"
            )
        for event in still.events:
            trigger, state = event.trigger, plain[-1].state
            idle = not any(event.name in moment.fired for moment in plain) and not evaluate(trigger, state, end)
            if idle and self._certain.difference(self._names).issuperset(variables(trigger)):
                time = _next_change([(trigger_value(trigger), False)], state, end, _MOST_PERIODS * period)
                if time < math.inf:
                    yield f"the event {event.name} does not fire until t = {time:g}"

    def _acting(self, moments: list[Moment], start: Counts) -> Iterator[tuple[float, str]]:
        """Yield the time and the event of each firing that changes more than the timetable."""
        for before, (time, after, fired) in zip([start, *(it.state for it in moments)], moments, strict=False):
            changed = {it for it in self._assigned - self._certain if it in self._reacting or before[it] != after[it]}
            for event in self._network.events:
                if event.name in fired and changed.intersection(event.assignments):
                    yield time, event.name

    def _propensities(self, moments: list[Moment], times: Array) -> dict[str, Array]:
        """Compute, at these times, the propensity of each reaction that the clock or an event can alter."""
        values = {**moments[0].state, **_values_at(moments, times, self._assigned)}
        return {name: np.broadcast_to(evaluate(law, values, times), times.shape) for name, law in self._driven.items()}

    @functools.cached_property
    def _driven(self) -> dict[str, Expression]:
        kept, laws = self._assigned - self._reacting, {it.text: it.law() for it in self._network.reactions}
        return {name: law for name, law in laws.items() if law.timed or kept.intersection(variables(law))}
