"""Walking any start that lies outside A until it has entered A, for a steady rate."""

from functools import partial

import numpy as np

from farm.adaptation import tuning
from farm.adaptation.effort import effort_of
from farm.arrays import Array, RowWriter, Tallies
from farm.errors import InputError, RunError
from farm.kernels import streams
from farm.kernels.buffers import FAILURE, UNDECIDED
from farm.kernels.score import LONGEST_TRIAL
from farm.models.base import Model
from farm.models.checks import check_trials
from farm.notices import notice
from farm.records import Design
from farm.runtime.scheduler import Routine
from farm.sampling.context import Run
from farm.sampling.stages import StageRunner

_STREAM = 2**62  # of the keys for starts, and the number of no walker


def _walk_into_a(model: Model, design: Design, number: int) -> tuple[Array, int]:
    """Follow one start until it is in A, and again from the start if it gets to B. Return its end and the steps."""
    start, first, spent = model.starts[number][None], np.zeros(1, np.int64), 0
    most = min(design.max_basin_steps or effort_of(model, design).steps_until_trapped, LONGEST_TRIAL)
    bounds = design.thresholds.trial_bounds(design.interfaces[-1], most)
    name = "start" if len(model.starts) == 1 else f"starts[{number}]"
    for attempt in range(tuning.WALKS_INTO_A):
        keys = streams.key(design.seed, streams.Use.START, _STREAM, number, [attempt])
        walk = model.fire(start, first, keys, bounds)
        check_trials(model, walk, start, first, keys, lambda _: f"The model's {name}, on its way into A,")
        spent += int(walk.steps[0])
        if walk.outcome[0] == UNDECIDED:
            raise RunError(
                f"The model's {name} is outside A, and had not entered it after {most:,} steps. Let A hold the bottom "
                "of the basin, and check that the interfaces go from A to B. Or raise `max_basin_steps`."
            )
        if walk.outcome[0] == FAILURE:
            # A trial that fails keeps no state. A model that cannot repeat its bits may end elsewhere this time.
            end, spent = model.trace(start, keys, walk.steps, walk.steps).state, spent + int(walk.steps[0])
            if not design.thresholds.in_a(model.score_by(design.thresholds, end))[0]:
                start = end
                continue
            if model.is_absorbing(model.plain(end)[0]):
                raise InputError(
                    f"The model's {name} is outside A, and once in A it is stuck. So there is no steady rate. Ask for "
                    "the chance of B before A, with from_start."
                )
            return end, spent
    raise RunError(
        f"The model's {name} is outside A, and in {tuning.WALKS_INTO_A} tries it did not get there before B. Move it "
        "into A. Or ask for the chance of B before A, with from_start."
    )


def _bring_into_a(model: Model, out: RowWriter, first: int, stop: int, design: Design, outside: Array) -> Tallies:
    """The task that stores a range of the starts, each as it is or where it entered A."""
    spent = 0
    for number in range(first, stop):
        state, steps = _walk_into_a(model, design, number) if outside[number] else (model.starts[number][None], 0)
        out.append("start", state=model.plain(state))
        spent += steps
    return {"spent": np.array(spent)}


def bring_starts_into_a(run: Run, design: Design) -> Routine[None]:
    """Give the run's model starts that all lie in A. They are stored, since replays restart from them too."""
    outside = ~design.thresholds.in_a(run.model.score_by(design.thresholds, run.model.starts))
    if not (design.steady and outside.any()):
        return
    runner, task = StageRunner(run, run.store.part("starts")), partial(_bring_into_a, design=design, outside=outside)
    run.progress.expect("walk into A", "starts", len(outside))
    batches = yield from runner.complete(run.store.starts_stage, "walk into A", len(outside), task)
    with run.store.editing() as manifest:
        manifest.preparation_steps["starts"] = sum(int(batch["spent"]) for batch in batches)
    which = "The model's start lay" if len(outside) == 1 else f"{outside.sum():,} of the model's starts lay"
    run.note(notice("start_outside_a", which=which))
    run.use_model(run.model.with_starts(run.store.moved_starts()))
