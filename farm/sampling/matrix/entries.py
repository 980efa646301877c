"""The test that a state forgets how it was entered, without which rates do not describe the hops among states."""

from functools import partial

import numpy as np
from scipy.special import fdtrc

from farm.adaptation import tuning
from farm.arrays import Array, RowWriter, Tallies
from farm.kernels import streams
from farm.kernels.buffers import SUCCESS
from farm.kernels.score import LONGEST_TRIAL
from farm.methods.common.flux import by_walker
from farm.models.base import Model
from farm.models.checks import check_trials
from farm.records import Design
from farm.runtime.scheduler import Routine
from farm.sampling.context import Run
from farm.sampling.stages import StageRunner
from farm.store.manifest import Entries
from farm.store.store import Store

_STREAM = 2**60  # of the keys for starts, and the number of no walker
_LABEL = "entries"


def _walk_from_entries(
    model: Model, out: RowWriter, first: int, stop: int, design: Design, ways: list[Store | None], each: int, steps: int
) -> Tallies:
    """The task that walks a range of trajectories for so many steps, or until they reach another state.

    So many, `each`, begin at the arrivals of each of the runs `ways`. None stands for the model's own starts.
    """
    rows, parts = np.arange(first, stop), []
    for way in np.unique(rows // each).tolist():
        arrivals = model.starts if (store := ways[way]) is None else store.states("arrivals")
        assert arrivals is not None
        parts.append(arrivals[rows[rows // each == way] % len(arrivals)])
    states, parents = np.concatenate(parts), np.arange(len(rows))
    keys = streams.key(design.seed, streams.Use.START, _STREAM, steps, rows)
    bounds = design.thresholds.trial_bounds(design.interfaces[-1], steps)._replace(basin=-np.inf)
    trials = model.fire(states, parents, keys, bounds)
    check_trials(model, trials, states, parents, keys, lambda _: "A trajectory that had just entered a state")
    product = design.thresholds.product(np.maximum(model.score_by(design.thresholds, trials.state), 0))
    return {
        "walker_product": np.where(trials.outcome == SUCCESS, product, -1),
        "walker_time": trials.time,
        "walker_features": model.features(trials.state),
        "spent": np.array(trials.steps.sum(dtype=np.int64)),
    }


def _differing_feature(features: Array, way: Array) -> int | None:
    """Find the feature whose mean differs most among the ways in, if that is beyond chance, by analysis of variance."""
    groups = [features[way == each] for each in np.unique(way)]
    between_freedom, within_freedom = len(groups) - 1, len(features) - len(groups)
    if between_freedom < 1 or within_freedom < 1:
        return None
    between = sum(len(own) * (own.mean(axis=0) - features.mean(axis=0)) ** 2 for own in groups) / between_freedom
    within = sum(len(own) * own.var(axis=0) for own in groups) / within_freedom
    # A feature without noise may differ by its rounding alone.
    ratio = between / (within + (1e-6 * abs(features).max(axis=0)) ** 2 + 1e-300)
    worst = int(np.argmax(ratio))
    chance = fdtrc(between_freedom, within_freedom, ratio[worst]) * features.shape[1]
    return worst if chance < tuning.BY_CHANCE else None


def follow_entries(run: Run, design: Design, state: int, ways: dict[int, Store], walkers: int) -> Routine[Entries]:
    """Walk from the arrivals of the run that leads in from each source, and from the starts of the state's `run`."""
    calibration, runner = run.manifest.calibration, StageRunner(run, run.store.part("entries"))
    assert calibration
    count, spent = walkers * (len(ways) + 1), 0
    way = np.arange(count) // walkers
    for times in tuning.ENTRY_WALKS:
        steps = min(times * max(calibration.equilibration, calibration.decorrelation_steps), LONGEST_TRIAL - 1)
        task = partial(_walk_from_entries, design=design, ways=[*ways.values(), None], each=walkers, steps=steps)
        run.progress.expect(_LABEL, "steps", count * steps, open_ended=True)
        stage = runner.folder.stage(f"walk_{steps}_from_{'_'.join(map(str, ways))}")
        batches = yield from runner.complete(stage, _LABEL, count, task, steps, steps=steps, grain=run.model.lanes)
        found, spent = by_walker(batches), spent + sum(int(batch["spent"]) for batch in batches)
        product = found["walker_product"]
        if (feature := _differing_feature(found["walker_features"][product < 0], way[product < 0])) is None:
            break
    # The products are the other states, in their order.
    target, size = product + (product >= state), len(design.products) + 1
    exits = [np.bincount(target[(way == at) & (product >= 0)], minlength=size).tolist() for at in range(len(ways))]
    time = np.bincount(way, found["walker_time"])[:-1].tolist()
    remembering = None if feature is None else run.model.feature_names()[feature]
    return Entries(state, list(ways), walkers, exits, time, remembering, spent)
