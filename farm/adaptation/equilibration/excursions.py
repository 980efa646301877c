"""The calibration for `from_start`, which has no basin: how long a trajectory from the start lasts."""

import numpy as np

from farm.adaptation import tuning
from farm.arrays import RowWriter, Tallies
from farm.kernels import streams
from farm.methods.common.sources import Starts
from farm.models.base import Model
from farm.models.checks import check_trials
from farm.records import RELAXATIONS_TO_SETTLE, Calibration, Design


def run_excursions(model: Model, out: RowWriter, first: int, stop: int, design: Design) -> Tallies:
    """The task that runs a range of trajectories from the starts to A or B, and stores where they left A."""
    rows, source = np.arange(first, stop), Starts(model, design)
    keys = streams.key(design.seed, streams.Use.CALIBRATION, 0, rows)
    left = source.leave_a(source.first_states(rows), keys)
    most = min(design.max_steps or tuning.LONGEST_EXCURSION, tuning.LONGEST_EXCURSION)
    parents, keys = rows - first, streams.key(design.seed, streams.Use.CALIBRATION, 1, rows)
    trials = model.fire(left.state, parents, keys, design.thresholds.trial_bounds(design.interfaces[-1], most))
    check_trials(model, trials, left.state, parents, keys, lambda _: "A trial of the calibration")
    out.append("walker", walker_state=left.state)
    steps = left.steps.astype(np.int64) + trials.steps
    return {"walker_steps": steps, "spent": np.array(steps.sum())}


def calibration_from(model: Model, found: Tallies) -> Calibration:
    """Make a calibration whose relaxation time is the length of the trajectory that a random step belongs to."""
    steps, start = found["walker_steps"].astype(float), float(model.order(model.start[None])[0])
    settling = max(tuning.FIRST_ROUND, round(RELAXATIONS_TO_SETTLE * steps @ steps / max(steps.sum(), 1)))
    return Calibration(settling, settling, 1.0, int(steps.sum()), start, start)
