"""Tries whether a program stops where it is told to. One that ran on unseen would give a wrong rate."""

import math
from collections.abc import Callable
from typing import NamedTuple

from farm.engines.program.calls import Call, Report
from farm.errors import InputError

_KEYS, _STEPS = 8, 32
_RULE = "It must stop at the first step with λ < {low} or λ ≥ {high}, and read both as numbers of double precision."

_RunProgram = Callable[[Call], list[Report]]


class Capabilities(NamedTuple):
    """What a program that stops by itself has been seen to do."""

    exact: bool = False  # its λ takes separate values, and has been seen to stop at the very bound
    complete: bool = False  # it reports every step
    timed: bool = False  # it reports the time
    repeatable: bool = True  # one seed gives one trajectory, wherever that is stopped


def _check_at_the_bound(run: _RunProgram, call: Call, step: int, order: float) -> None:
    """Check that the program treats a λ equal to a bound rightly, as often happens if λ counts things.

    `call` is one that left its bounds at this `step`, with this `order`.
    """
    above, side = math.nextafter(order, math.inf), "high" if order >= call.high else "low"
    for bound in (order, above):
        tried = call._replace(steps=step + 1, **{side: bound})  # type: ignore[arg-type]
        goes_on = tried.low <= order < tried.high
        if run(tried)[-1].step != (step + 1 if goes_on else step):
            raise InputError(
                f"The program {'stopped' if goes_on else 'went on'} at λ = {order!r} with {{{side}}} = {bound!r}. "
                f"{_RULE} It must write λ with all its digits."
            )


def probe_capabilities(run: _RunProgram, file: bytes, start: float) -> Capabilities:
    """Call the program with narrow bounds around the λ of `start`. Check that it obeys, and note what it can do."""
    margin = 1e-4 * abs(start) + 1e-5
    reports = run(Call(file, 0, 0, 0.0, 3))
    repeatable, exact, sides, overruns = True, False, set(), 0
    for key in range(1, _KEYS + 1):
        call = Call(file, key, 0, 0.0, _STEPS, start - margin, start + margin)
        step, order, *_ = run(call)[-1]
        if not math.isfinite(order) or call.low <= order < call.high:
            continue
        free = call._replace(low=-math.inf, high=math.inf, steps=step)
        if step == _STEPS:
            overruns += 1
        repeatable = repeatable and run(free)[-1].order == order
        if repeatable:
            earlier = run(free._replace(steps=step - 1))[-1].order if step > 1 else None
            if earlier is not None and abs(earlier - start) > 2 * margin:
                raise InputError(f"The program went on at λ = {earlier!r}, with both bounds at {start:g}. {_RULE}")
            if earlier == start or (start.is_integer() and order.is_integer()):
                _check_at_the_bound(run, call, step, order)
                exact = True
                sides.add(order > start)
        if len(sides) == 2 or (key > 1 and not exact and not overruns):
            break
    if overruns == _KEYS:
        raise InputError(f"The program took all {_STEPS} steps, with both bounds at {start:g}. {_RULE}")
    return Capabilities(exact, complete=len(reports) == 4, timed=reports[0].time is not None, repeatable=repeatable)
