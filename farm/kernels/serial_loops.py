"""The loops for models that run one trajectory at a time. The same source runs as plain Python or under numba."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from farm.arrays import Array
from farm.kernels import streams
from farm.kernels.buffers import BROKEN, FAILURE, SUCCESS, UNDECIDED, Crossings, Frames, Trials, Walkers, WalkLog
from farm.kernels.score import FAR, TOO_LATE, ScoreParameters, TrialBounds, WalkerBounds


class Loops(NamedTuple):
    measure: Callable[..., Any]
    fire: Callable[..., Any]
    walk: Callable[..., Any]
    trace: Callable[..., Any]
    sample: Callable[..., Any]
    score: Callable[..., Any]
    operations: Any  # the `begin`, `advance` and `score` that they were built from


def build_loops(
    begin: Callable[[Any, Array, Any], float],
    advance: Callable[[Any], tuple[float, float]],
    save: Callable[[Any, Array, int], None],
    holds_nan: Callable[[Any], bool],
    score: Callable[[Any, float, float, ScoreParameters], float],
    decorate: Callable[[Any], Any],
) -> Loops:
    """Build the loops around an engine's `begin`, `advance` and `save`. `decorate` may compile each.

    `holds_nan` says whether its state has gone NaN. A λ that counts things stays finite then, and looks like A.
    `score(engine, λ, sign, scoring)` gives the score of its present state.
    """

    @decorate
    def keep_largest(largest: Array, change: float) -> float:
        """Put a change of λ in the place of the least of the `largest`, and return the least of those now."""
        place = 1
        while place < len(largest) and largest[place] < change:
            largest[place - 1], place = largest[place], place + 1
        largest[place - 1] = change
        return float(largest[0])

    def measure(engine: Any, states: Array, key: Any, orders: Array) -> None:
        for i in range(len(states)):
            orders[i] = begin(engine, states[i], key)

    def scores(engine: Any, states: Array, key: Any, sign: float, scoring: ScoreParameters, out: Array) -> None:
        for i in range(len(states)):
            out[i] = score(engine, begin(engine, states[i], key), sign, scoring)

    def fire(engine: Any, states: Array, parents: Array, keys: Array, bounds: TrialBounds, out: Trials) -> int:
        """Run the trials into `out`. Return the index of the first that broke or was given up, or −1."""
        sign, basin, target, max_steps, scoring, gives_up = bounds
        end_state, outcome, lengths, times, peaks, floors, lowest, largest = out
        for trial in range(len(keys)):
            before, least = begin(engine, states[parents[trial]], keys[trial]), float(largest[0])
            peak = order = score(engine, before, sign, scoring)
            steps, time, low, floor = 0, 0.0, math.inf, float(floors[trial]) if len(floors) else basin
            while floor <= order < target and steps < max_steps:
                order, passed = advance(engine)
                if abs(order - before) > least:
                    least = keep_largest(largest, abs(order - before))
                before, order, steps, time = order, score(engine, order, sign, scoring), steps + 1, time + passed
                if peak < order < FAR:
                    peak = order
                if order < low:
                    low = order
            if len(floors):
                lowest[trial] = low
            ending = SUCCESS if order >= target else FAILURE if order < floor else UNDECIDED
            broken = not math.isfinite(order) or holds_nan(engine)
            outcome[trial], lengths[trial], times[trial] = BROKEN if broken else ending, steps, time
            if len(peaks):
                peaks[trial] = peak
            if ending != FAILURE or broken:
                save(engine, end_state, trial)
            if broken or (gives_up and ending == UNDECIDED):
                return trial
        return -1

    def walk(
        engine: Any,
        starts: Array,
        walkers: Walkers,
        keys: Array,
        steps: int,
        bounds: WalkerBounds,
        out: Crossings,
        log: WalkLog,
    ) -> tuple[int, int, int]:
        """Move the walkers in place. Return the number of crossings, the walker that broke or −1, and its step."""
        sign, basin, levels, scoring, kept = bounds
        crossed = 0
        for walker in range(len(keys)):
            before, least = begin(engine, walkers.state[walker], keys[walker]), float(log.largest[0])
            level, away = int(walkers.level[walker]), int(walkers.away[walker])
            time, total, peak, next_level = 0.0, 0.0, -math.inf, float(levels[level])
            for step in range(1, steps + 1):
                order, passed = advance(engine)
                if abs(order - before) > least:
                    least = keep_largest(log.largest, abs(order - before))
                before, order = order, score(engine, order, sign, scoring)
                if not math.isfinite(order) or ((step == steps or order >= levels[-1]) and holds_nan(engine)):
                    save(engine, walkers.state, walker)
                    return crossed, walker, step
                time, total, peak, away = time + passed, total + order, max(peak, order), away + 1
                if order < basin:
                    level, away, next_level = 0, 0, float(levels[0])
                    if order == TOO_LATE:
                        break
                elif order >= next_level:
                    if level <= kept and order >= levels[kept]:
                        if crossed < len(out.walker):
                            save(engine, out.state, crossed)
                            out.walker[crossed], out.step[crossed], out.away[crossed] = walker, step, away
                        crossed += 1
                    while level < len(levels) and order >= levels[level]:
                        log.reached[walker, level] += 1
                        level += 1
                    if level == len(levels):
                        key = np.uint64(streams.child(keys[walker], step))
                        before = begin(engine, starts[key % np.uint64(len(starts))], key)
                        log.leaps[walker] += away == 1
                        level, away = 0, 0
                    next_level = float(levels[level])
            save(engine, walkers.state, walker)
            walkers.level[walker], walkers.away[walker] = level, away
            log.time[walker], log.mean[walker], log.peak[walker] = time, total / max(steps, 1), peak
        return crossed, -1, steps

    def trace(
        engine: Any,
        starts: Array,
        states: Array,
        keys: Array,
        steps: Array,
        skip: Array,
        bounds: TrialBounds,
        out: Frames,
    ) -> None:
        """Record the stretches into `out`. One that reaches the target before its last step restarts."""
        row = 0
        for i in range(len(keys)):
            begin(engine, states[i], keys[i])
            time = 0.0
            for step in range(steps[i] + 1):
                if step:
                    order, passed = advance(engine)
                    time += passed
                    if step < steps[i] and score(engine, order, bounds.sign, bounds.scoring) >= bounds.target:
                        key = np.uint64(streams.child(keys[i], step))
                        begin(engine, starts[key % np.uint64(len(starts))], key)
                if step >= skip[i]:
                    save(engine, out.state, row)
                    out.time[row] = time
                    row += 1

    def sample(engine: Any, state: Array, key: Any, times: Array, careful: bool, out: Array, rows: Array) -> int:
        """Find the last state before the clock reaches each time: `out[rows]`. Returns −1, or the time that it missed.

        That takes a copy before each step. While all steps last as long, it is made only when a time is near, unless
        `careful`. Then the first step of another length may pass a time unawares.
        """
        begin(engine, state, key)
        time, usual, taken = 0.0, math.inf, 0
        while taken < len(times):
            if near := careful or time + 2 * usual >= times[taken]:
                save(engine, out, taken)
            order, passed = advance(engine)
            time, row = time + passed, taken
            careful, usual = careful or (usual < math.inf and abs(passed - usual) > 1e-6 * usual), passed
            if not math.isfinite(order) or (time >= times[taken] and not near):
                save(engine, out, taken)
                return taken
            while taken < len(times) and time >= times[taken]:
                rows[taken], taken = row, taken + 1
        return -1

    return Loops._make([*map(decorate, (measure, fire, walk, trace, sample, scores)), (begin, advance, score)])
