"""Tries whether a program stops where it is told to. One that ran on unseen would give a wrong rate."""

import math
from collections.abc import Callable

from farm.engines.program.bounded import Habits
from farm.engines.program.calls import Call, Report
from farm.errors import InputError

_KEYS, _STEPS = 8, 32
_RULE = "It must stop at the first step with λ < {low} or λ ≥ {high}, and read both as numbers of double precision."

Run = Callable[[Call], list[Report]]


def _check_at_the_bound(run: Run, call: Call, step: int, order: float) -> None:
    """A λ that counts things often equals a bound. This call left its bounds at that step, with that λ."""
    above, side = math.nextafter(order, math.inf), "high" if order >= call.high else "low"
    for bound in (order, above):
        tried = call._replace(steps=step + 1, **{side: bound})  # type: ignore[arg-type]
        goes_on = tried.low <= order < tried.high
        if run(tried)[-1].step != step + goes_on:
            raise InputError(
                f"The program {'stopped' if goes_on else 'went on'} at λ = {order!r} with {{{side}}} = {bound!r}. "
                f"{_RULE} It must write λ with all its digits."
            )


def habits_of(run: Run, file: bytes, start: float) -> Habits:
    margin = 1e-4 * abs(start) + 1e-5
    reports = run(Call(file, 0, 0, 0.0, 3))
    habits, sides, overruns = Habits(complete=len(reports) == 4, timed=reports[0].time is not None), set(), 0
    for key in range(1, _KEYS + 1):
        call = Call(file, key, 0, 0.0, _STEPS, start - margin, start + margin)
        step, order, *_ = run(call)[-1]
        if not math.isfinite(order) or call.low <= order < call.high:
            continue
        free = call._replace(low=-math.inf, high=math.inf, steps=step)
        overruns += step == _STEPS
        habits = habits._replace(repeatable=habits.repeatable and run(free)[-1].order == order)
        if habits.repeatable:
            earlier = run(free._replace(steps=step - 1))[-1].order if step > 1 else None
            if earlier is not None and abs(earlier - start) > 2 * margin:
                raise InputError(f"The program went on at λ = {earlier!r}, with both bounds at {start:g}. {_RULE}")
            if earlier == start or (start.is_integer() and order.is_integer()):
                _check_at_the_bound(run, call, step, order)
                habits = habits._replace(exact=True)
                sides.add(order > start)
        if len(sides) == 2 or (key > 1 and not habits.exact and not overruns):
            break
    if overruns == _KEYS:
        raise InputError(f"The program took all {_STEPS} steps, with both bounds at {start:g}. {_RULE}")
    return habits
