"""The loops for models that run one trajectory at a time. The same source runs as plain Python or under numba."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from farm import streams
from farm.arrays import Array
from farm.models.base import BROKEN, FAILURE, SUCCESS, UNDECIDED, Course, Crossings, Frames, Gate, Log, Trials, Walkers


class Loops(NamedTuple):
    measure: Callable[..., Any]
    fire: Callable[..., Any]
    walk: Callable[..., Any]
    trace: Callable[..., Any]


def build_loops(
    begin: Callable[[Any, Array, Any], float],
    advance: Callable[[Any], tuple[float, float]],
    save: Callable[[Any, Array, int], None],
    spoilt: Callable[[Any], bool],
    decorate: Callable[[Any], Any],
) -> Loops:
    """The loops around an engine's three operations; `serial.Engine` says what they do.

    `spoilt` says whether its state has gone NaN. A λ that counts things stays finite then, and looks like A.
    """

    def measure(engine: Any, states: Array, key: Any, orders: Array) -> None:
        for i in range(len(states)):
            orders[i] = begin(engine, states[i], key)

    def fire(engine: Any, states: Array, parents: Array, keys: Array, gate: Gate, out: Trials) -> int:
        """Returns the index of the first trial that broke, or −1."""
        sign, basin, target, max_steps = gate
        end_state, outcome, lengths, times, peaks = out
        for trial in range(len(keys)):
            peak = order = sign * begin(engine, states[parents[trial]], keys[trial])
            steps, time = 0, 0.0
            while basin <= order < target and steps < max_steps:
                order, passed = advance(engine)
                order, steps, time = sign * order, steps + 1, time + passed
                peak = max(peak, order)
            ending = SUCCESS if order >= target else FAILURE if order < basin else UNDECIDED
            broken = not math.isfinite(order) or spoilt(engine)
            outcome[trial], lengths[trial], times[trial] = BROKEN if broken else ending, steps, time
            if len(peaks):
                peaks[trial] = peak
            if ending == SUCCESS or broken:
                save(engine, end_state, trial)
            if broken:
                return trial
        return -1

    def walk(
        engine: Any, start: Array, walkers: Walkers, keys: Array, steps: int, course: Course, out: Crossings, log: Log
    ) -> tuple[int, int, int]:
        """Moves the walkers in place. Returns the number of crossings, the walker that broke or −1, and its step."""
        sign, basin, levels = course
        found = 0
        for walker in range(len(keys)):
            begin(engine, walkers.state[walker], keys[walker])
            level, away = int(walkers.level[walker]), int(walkers.away[walker])
            time, total, peak, next_level = 0.0, 0.0, -math.inf, float(levels[level])
            for step in range(1, steps + 1):
                order, passed = advance(engine)
                order *= sign
                if not math.isfinite(order) or ((step == steps or order >= levels[-1]) and spoilt(engine)):
                    save(engine, walkers.state, walker)
                    return found, walker, step
                time, total, peak, away = time + passed, total + order, max(peak, order), away + 1
                if order < basin:
                    level, away, next_level = 0, 0, float(levels[0])
                elif order >= next_level:
                    if level == 0:
                        if found < len(out.walker):
                            save(engine, out.state, found)
                            out.walker[found], out.step[found], out.away[found] = walker, step, away
                        found += 1
                    while level < len(levels) and order >= levels[level]:
                        log.reached[walker, level] += 1
                        level += 1
                    if level == len(levels):
                        begin(engine, start, streams.child(keys[walker], step))
                        level, away = 0, 0
                    next_level = float(levels[level])
            save(engine, walkers.state, walker)
            walkers.level[walker], walkers.away[walker] = level, away
            log.time[walker], log.mean[walker], log.peak[walker] = time, total / max(steps, 1), peak
        return found, -1, steps

    def trace(
        engine: Any, start: Array, states: Array, keys: Array, steps: Array, skip: Array, gate: Gate, out: Frames
    ) -> None:
        row = 0
        for i in range(len(keys)):
            begin(engine, states[i], keys[i])
            time = 0.0
            for step in range(steps[i] + 1):
                if step:
                    order, passed = advance(engine)
                    time += passed
                    if gate.sign * order >= gate.target and step < steps[i]:
                        begin(engine, start, streams.child(keys[i], step))
                if step >= skip[i]:
                    save(engine, out.state, row)
                    out.time[row] = time
                    row += 1

    return Loops(*map(decorate, (measure, fire, walk, trace)))
