"""Looking into a trial that takes far too long: is it in a trap, in an absorbing state, or merely slow?

A task gives up on such a trial, and some trajectories go on from where it was. If they stay there, though they forget
where they began, it is a trap, and the run stops. Otherwise the task is redone with more patience. Either way no number
of the run changes, so none of this is stored or counted in its steps.
"""

import dataclasses
import time
from functools import partial

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.arrays import Array, RowReader
from farm.errors import NoPathError
from farm.kernels import streams
from farm.kernels.buffers import UNDECIDED
from farm.kernels.score import FAR, LONGEST_TRIAL, TrialBounds
from farm.models.base import Model
from farm.models.checks import check_trials
from farm.models.patience import Overdue
from farm.notices import HOW_TO_APPLY
from farm.records import Design
from farm.runtime.scheduler import Routine, Work
from farm.runtime.shipping import Shipped
from farm.runtime.tasks import Done, model_errors
from farm.sampling.context import Run
from farm.sampling.trap_advice import absorbed, brief_trap, trapped

_LABEL = "slow trial"
_BATCH_SHARE = 0.25  # of a budget, if all trials of a batch used up their patience; most take far less
_STREAM = 2**61  # of the keys for starts, and the number of no walker


class OutOfBudget(NoPathError):
    """Slow trials have used up a run's budget."""


def _first_patience(run: Run) -> int | None:
    """Choose the steps that a trial may take at first. None before the calibration, and where a deadline ends it."""
    manifest = run.manifest
    if manifest.calibration is None:
        return None
    if manifest.design.deadline:
        return LONGEST_TRIAL
    effort = effort_of(run.model, manifest.design)
    return max(effort.least_patience, effort.patience_in_rounds * manifest.calibration.decorrelation_steps)


def patience_of(run: Run) -> int | None:
    """Find the steps after which a task is to give up on a trial."""
    if run.patience is None:
        run.has_slow_trials = bool(raised := run.manifest.patience)
        run.patience = raised or _first_patience(run)
    return run.patience


def _steps_so_far(run: Run) -> float:
    return run.earlier_steps + run.step_seconds.timed


def _is_over_budget(run: Run, more: float = 0.0) -> bool:
    return bool(run.budget and _steps_so_far(run) + more > tuning.OVER_BUDGET * run.budget)


def _out_of_budget(run: Run, steps: int) -> OutOfBudget:
    return OutOfBudget(
        f"Some trials take very long, up to {steps:,} steps or more, and the `budget` of {run.budget:,} cannot pay for "
        "enough of them. Raise it; finished work is kept. Or end such trials with `max_steps`. "
        + HOW_TO_APPLY["revise"]
    )


def check_budget(run: Run) -> None:
    """Stop a run whose slow trials have used up its budget. Other runs can foresee their cost, and so end in time."""
    if run.has_slow_trials and _is_over_budget(run):
        raise _out_of_budget(run, run.manifest.patience // tuning.MORE_PATIENCE)


def watched(run: Run, work: Work) -> Work:
    """Let some work stop at the first overdue trial, and once slow trials have used up the budget."""

    def stops_at(value: object) -> bool:
        return isinstance(value, Overdue) or (run.has_slow_trials and _is_over_budget(run))

    if not (run.has_slow_trials and run.budget and run.patience):
        return dataclasses.replace(work, stops_at=stops_at)
    # A batch of such trials must not take much of the budget, since it cannot be stopped.
    most = min(work.most, max(1, round(_BATCH_SHARE * run.budget / run.patience)))
    return dataclasses.replace(work, stops_at=stops_at, most=most, grain=min(work.grain, most))


def _follow(shipped: Shipped, state: Array, bounds: TrialBounds, seed: int, first: int, stop: int) -> Done:
    """The task that follows a range of trajectories. Its value has the frames of those that reach neither A nor B."""
    model, began, steps = shipped.get(), time.perf_counter(), 0
    rows = np.arange(first, stop)
    frames = np.repeat(state, len(rows), axis=0)[:, None]
    with model_errors():
        for frame in range(tuning.TRAP_FRAMES):
            keys, parents = streams.key(seed, streams.Use.START, _STREAM, frame, rows), np.arange(len(rows))
            trials = model.fire(frames[:, -1], parents, keys, bounds)
            check_trials(model, trials, frames[:, -1], parents, keys, lambda _: "A very long trial")
            staying, steps = trials.outcome == UNDECIDED, steps + int(trials.steps.sum())
            frames, rows = np.concatenate([frames, trials.state[:, None]], axis=1)[staying], rows[staying]
    return Done(frames[:, -tuning.PARTS :], time.perf_counter() - began, steps)


def _remembers(values: Array, frames: Array) -> Array:
    """Test whether each column of `values`, which has a row for each frame, is correlated from frame to frame."""
    series = values.reshape(*frames.shape[:2], -1)
    series = (series - series.mean(axis=(0, 1))) * (np.ptp(series, axis=(0, 1)) > 0)
    return np.asarray((series[:, 1:] * series[:, :-1]).mean(axis=(0, 1)) > tuning.MEMORY * series.var(axis=(0, 1)))


def _forgets(model: Model, frames: Array, bounds: TrialBounds, by_score_alone: bool) -> bool:
    """Whether trajectories with these (trajectory, frame) states forget their past from one frame to the next."""
    states = frames.reshape(-1, *frames.shape[2:])
    watched = [model.score(states, bounds.sign, bounds.scoring)]
    if model.has_features and not by_score_alone:
        watched.append(model.features(states))
    return not any(_remembers(values, frames).any() for values in watched)


def _examine(run: Run, state: Array, bounds: TrialBounds) -> Routine[None]:
    """Follow trajectories from the state of an overdue trial. Raise TrapError if they stay, and forget their start."""
    model, manifest, patience = run.model, run.manifest, bounds.max_steps
    effort = effort_of(model, manifest.design)
    walkers, lag = effort.trap_walkers, effort.trap_watch * patience // tuning.TRAP_FRAMES
    steps = lag * tuning.TRAP_FRAMES
    if _is_over_budget(run, walkers * steps):
        raise _out_of_budget(run, patience)
    edge = FAR if model.question.scored else bounds.scoring.edge
    run.progress.expect(_LABEL, "trajectories", walkers, open_ended=True)
    task = partial(
        _follow, run.shipped, state, bounds._replace(target=edge, max_steps=lag, gives_up=False), manifest.seed
    )
    frames = np.concatenate(
        (yield Work(_LABEL, task, [(0, walkers)], step_cost=run.step_seconds, steps=steps, grain=model.lanes))
    )
    if len(frames) < tuning.STAYING_A_WHILE * walkers:
        return
    lifetime = steps / np.log(walkers / len(frames)) if len(frames) < walkers else np.inf
    is_long_lived = lifetime >= tuning.LONG_LIVED * effort.trap_watch * effort.least_patience
    # A feature may wander for ever, in a trap as elsewhere. So in the end it no longer counts.
    is_third_look = patience >= tuning.MORE_PATIENCE**2 * (_first_patience(run) or patience)
    with model_errors():
        if (model.plain(frames.reshape(-1, *state.shape[1:])) == model.plain(state)).all():
            raise absorbed(run, state, steps)
        if _forgets(model, frames, bounds, is_third_look):
            if is_long_lived:
                raise trapped(run, frames, walkers, steps)
            if all(each.code != "brief_trap" for each in manifest.notes):
                run.note(brief_trap(run, frames, round(lifetime)))


def look_at_walkers(run: Run, design: Design, walkers: RowReader, count: int) -> Routine[None]:
    """Raise TrapError if, of some basin walkers that have stopped crossing, the one longest out of A is in a trap."""
    away = walkers.take("walker_away", np.arange(count))
    if design.steady and away.max() > 0:
        bounds = design.thresholds.trial_bounds(design.interfaces[-1], effort_of(run.model, design).least_patience)
        yield from _examine(run, walkers.take("walker_state", np.array([away.argmax()])), bounds)


def look_into(run: Run, overdue: list[Overdue]) -> Routine[bool]:
    """Raise TrapError if the first of some overdue trials is in a trap, and otherwise give the run more patience.

    Return whether there were any, so that their batches must be redone.
    """
    if not overdue:
        return False
    state, bounds = overdue[0].args
    run.step_seconds.timed += len(overdue) * bounds.max_steps  # at least; batches that were given up report none
    if run.manifest.patience <= bounds.max_steps:
        yield from _examine(run, state, bounds)
        with run.store.editing() as manifest:
            manifest.patience = max(manifest.patience, tuning.MORE_PATIENCE * bounds.max_steps)
    run.patience = None
    patience_of(run)
    return True
