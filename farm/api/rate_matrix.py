"""`farm.rate_matrix`, and the same for a workflow file: the rates among several states, as one job."""

import contextlib
import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from farm.adaptation import tuning
from farm.api.arguments import explained_like, sampling_keys, suggesting
from farm.api.execution import Execution
from farm.api.paths import checked_states
from farm.api.request import AFRESH, RunRequest, check_is_model
from farm.api.run import carry_out, run
from farm.api.same_model import changes_since, snapshot
from farm.api.study import run_seed
from farm.arrays import Array
from farm.config.files import Workflow
from farm.config.models import load_model
from farm.config.settings import given_or_drawn, sampling_from, seed_from, suggestion
from farm.errors import InputError
from farm.kernels.score import FAR, ScoreParameters
from farm.models.base import Model, fingerprint
from farm.models.regions import Features, Given
from farm.records import Design
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Routine
from farm.sampling.context import Goal, Run
from farm.sampling.matrix.rounds import Rounds
from farm.store.manifest import ExitRun, MatrixManifest
from farm.store.store import Store

MOST_STATES = 30
"""There is a run or a search for each pair."""
_GOAL = "error", "budget"
_FOR_EACH_RUN = "max_steps", "prune", "walkers", "equilibration", "max_basin_steps", "step_cost"
_FOR_ONE_RUN = "interfaces", "basin", "points", "trials", "blocks", "learn", "method", "keep", "stride", "choice"
"""A workflow may keep these beside its [states], for `farm run`."""


def _checked_regions(states: Any, model: Model) -> dict[str, Given]:
    """Check the states, and put in the model's own regions where they are named as "in_a" or "in_b"."""
    if not isinstance(states, Mapping) or not 2 <= len(states) <= MOST_STATES:
        raise InputError(
            f'states must name from 2 to {MOST_STATES} regions, as in {{"left": "x < -1", "right": "x > 1"}}.'
        )
    own, regions = model.question.regions, {}
    for name, given in states.items():
        if not (isinstance(name, str) and name.strip()):
            raise InputError(f"Each of the states needs a name that is text, and {name!r} is none.")
        if isinstance(given, str) and given in ("in_a", "in_b"):
            if not (test := own.a if given == "in_a" else own.products.get(name if own.named else "B")):
                raise InputError(f"states[{name!r}] is {given!r}, and the model has no such region.")
            given = test.given
        regions[name] = given
    return regions


def _with_features(model: Model) -> Model:
    """Give a model that has no features its λ as the only one."""
    question = model.question
    if model.has_features:
        return model
    if not question.has_order:
        raise InputError(
            "A rate matrix learns its own λ, so the model needs `features`: a function of the state that returns a "
            "few numbers, among which are those that tell the states apart."
        )
    if question.order and not model.opaque:
        given = question.order.given
        features = Features(given if callable(given) else [given], question.names, question.size)
        return model.with_question(dataclasses.replace(question, features=features))
    return model.with_question(dataclasses.replace(question, order_is_feature=True))


class MatrixRequest:
    """A rate matrix as asked for, checked before anything is written."""

    def __init__(
        self,
        model: Model,
        states: Any,
        starts: Any,
        keys: Mapping[str, Any],
        seed: int | None,
        *,
        travels: bool,
        prefix: str = "",
    ) -> None:
        """`keys` are the sampling settings, and `prefix` names their table in messages."""
        check_is_model(model)
        self.regions, self.seed, self._travels = _checked_regions(states, model), seed, travels
        self.names, self.model = list(self.regions), _with_features(model)
        sampling = sampling_from(keys, prefix)
        if sampling.error is None and sampling.budget is None:
            sampling = sampling.model_copy(update={"error": tuning.USUAL_MATRIX_ERROR})
        self._sampling = sampling.model_copy(update={"learn": True})
        self.settings = sampling.model_dump(include={*_GOAL, *_FOR_EACH_RUN})
        try:
            with_states = self.model.with_regions(None, self.regions)
            if with_states.uses_time:
                raise InputError("The model or a state uses the time, so there are no steady rates.")
            self._with_states, self.ranks = with_states.ready(clocked=False)[0], model.ranks
        except InputError as error:
            raise InputError(str(error).replace("in_b[", "states[")) from None
        self._starts = self._sorted_starts(starts)
        every_start = np.concatenate(list(self._starts.values()))
        self._parts = fingerprint(with_states.with_starts(every_start))
        self._requests: dict[str, RunRequest] = {}
        self._first = [ExitRun(state, is_first=True) for state in self._starts]
        leaving = [each for each in self._first if not all(map(model.is_absorbing, self._starts[each.source]))]
        if not leaving:
            raise InputError("Nothing can happen at any of the starts. Give one in a state that can be left.")
        self.runs = [self._request(each, self._starts[each.source]) for each in leaving]

    def state_of(self, states: Array) -> Array:
        """Find the index of the named state that each plain state is in, or −1."""
        scores = self._with_states.score(states, 1.0, ScoreParameters())
        return np.asarray(np.rint(np.nan_to_num(np.maximum(scores, 0) / FAR)).astype(np.int64) - 1)

    def _sorted_starts(self, given: Any) -> dict[int, Array]:
        """Find the starts of each state that has any: those that are `given` by name, or else the model's own."""
        if not isinstance(given, Mapping | None):
            raise InputError('starts must be a dict, with some starts for the name of a state, as in {"right": [1.0]}.')
        own, found = self.model.starts, {}
        for name, states in (given or {}).items():
            if name not in self.names:
                raise InputError(
                    f"starts has {name!r}, which is none of the states. {suggestion(str(name), self.names)}"
                )
            try:
                found[self.names.index(name)] = plain = checked_states(states, self._with_states)
            except InputError as error:
                raise InputError(f"starts[{name!r}]: {error}") from None
            if (outside := self.state_of(plain) != self.names.index(name)).any():
                raise InputError(f"Number {outside.argmax()} of starts[{name!r}] is not in that state, or is in two.")
        places = self.state_of(own)
        if not found and (places < 0).all():
            raise InputError("The model's start is in none of the states. Move it into one, or give `starts` for one.")
        found = {int(state): own[places == state] for state in np.unique(places[places >= 0])} | found
        return dict(sorted(found.items()))

    def given_starts(self, state: int) -> Array | None:
        return self._starts.get(state)

    def _request(self, each: ExitRun, starts: Array) -> RunRequest:
        """Make one of the runs. Its A is its source, and its products are all other states, with any target first."""
        if each.name not in self._requests:
            source, products = self.names[each.source], dict(self.regions)
            if not each.is_first and each.target is not None:
                products = {self.names[each.target]: products[self.names[each.target]]} | products
            model = self.model.with_regions(products.pop(source), products).with_starts(starts)
            model = model.with_question(dataclasses.replace(model.question, only_first_product=not each.is_first))
            try:
                self._requests[each.name] = RunRequest(model, self._sampling, None, travels=self._travels)
            except InputError as error:
                text = str(error).replace("in_a", f"states[{source!r}]").replace("in_b[", "states[")
                raise InputError(text.replace("in both A and B", "in both")) from None
        request = self._requests[each.name]
        request.seed = None if self.seed is None else run_seed(self.seed, each.name)
        return request

    def begin(
        self, run: ExitRun, starts: Array, error: float, budget: int | None, store: Store, progress: Progress
    ) -> tuple[Run, Design, Goal]:
        request = self._request(run, starts)
        request.sampling = self._sampling.model_copy(update={"error": error, "budget": budget})
        return request.begin(store, progress)

    def unlearned(self, run: ExitRun, starts: Array, store: Store, progress: Progress) -> tuple[Run, Design]:
        """Give a run that has begun as it was before it learned λ, without opening it again."""
        request = self._request(run, starts)
        design = dataclasses.replace(request.design, seed=store.run_manifest().seed)
        return Run(request.model, request.shipped, store, progress), design

    def check(self, store: Store, overwrite: bool = False) -> None:
        """Raise InputError unless this matrix can start or resume in the store."""
        manifest = store.existing()
        if manifest is None or overwrite:
            return
        if not isinstance(manifest, MatrixManifest):
            raise InputError(f"{store.path} holds {manifest.kind}, not a rate matrix. {AFRESH}")
        before = {"states": manifest.states, "seed": manifest.seed} | manifest.settings
        now = {"states": self.names, "seed": manifest.seed if self.seed is None else self.seed} | self.settings
        keys = "states", "seed", *_FOR_EACH_RUN
        changes = [f"{key} was {before[key]} and is now {now[key]}" for key in keys if before[key] != now[key]]
        if changes := changes or changes_since(manifest.model, self._with_states, self._parts):
            listed = "; ".join(changes[:6]).replace("in_b[", "states[")
            raise InputError(f"{store.path} holds a different rate matrix: {listed}. Undo that to resume it. {AFRESH}")

    def routine(self, store: Store, progress: Progress) -> Routine[None]:
        """Start or resume in a store that this driver has claimed."""
        self.check(store)
        if not isinstance(manifest := store.existing(), MatrixManifest):
            formulas = [given if isinstance(given, str) else None for given in self.regions.values()]
            model = json.loads(json.dumps(snapshot(self._with_states, self._parts)))
            manifest = MatrixManifest(
                given_or_drawn(self.seed), self.names, formulas, self.settings, model, self._first
            )
        if manifest.settings["budget"] != self.settings["budget"]:
            for each in manifest.exits:
                if each.failure == "exit_unmeasured":
                    store.run(each.name).root.remove()  # it has no path, and a λ that was learned from too little
                each.failure = None if each.failure in ("exit_unsearched", "exit_unmeasured") else each.failure
        self.seed, manifest.settings, manifest.complete = manifest.seed, self.settings, False
        yield from Rounds(self, store, manifest, progress).until_goal()


def matrix_from(workflow: Workflow, travels: bool) -> MatrixRequest:
    tables, folder = workflow.tables, workflow.path.parent
    if "study" in tables:
        raise InputError(
            f"{workflow.path} has both [states] and [study], and a rate matrix cannot be swept. Remove one."
        )
    if "states" not in tables:
        raise InputError(
            f'{workflow.path} has no [states] table. Add one, with a line such as left = "x < -1" for each.'
        )
    keys = {key: value for key, value in tables["sampling"].items() if key not in _FOR_ONE_RUN}
    for key in sorted(keys.keys() - {*_GOAL, *_FOR_EACH_RUN}):
        raise InputError(f"sampling.{key} is not a key of a rate matrix. {suggestion(key, (*_GOAL, *_FOR_EACH_RUN))}")
    model = load_model(tables["model"], folder)
    with contextlib.chdir(folder.absolute()):
        return MatrixRequest(
            model, tables["states"], tables.get("starts"), keys, workflow.seed, travels=travels, prefix="sampling"
        )


@suggesting
@explained_like(run)
def rate_matrix(
    model: Model,
    states: Mapping[str, Given],
    *,
    starts: Mapping[str, Any] | None = None,
    error: float | None = None,
    budget: float | None = None,
    prune: bool | str | float = "auto",
    max_steps: int | None = None,
    walkers: int | None = None,
    equilibration: int | None = None,
    max_basin_steps: int | None = None,
    step_cost: str = "auto",
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    cluster: Any = "threads",
    workers: int | None = None,
    gpus: Sequence[int] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    batch: int | None = None,
) -> xr.Dataset:
    """Compute the rates among several long-lived states, with the passage times and populations that follow.

    It makes a run for each way out of each state, and learns a λ for each. So the model needs no A, B or λ.

    Args:
        model: The dynamics. Its start must lie in one of the states. If a state of it is not a plain array of numbers,
            as in molecular dynamics, it needs `features` or an `order`.
        states: A region for each name: a formula or a function of the state, as for `in_a`. Let each hold the bottom of
            its basin. The words "in_a" and "in_b" stand for the model's own regions.
        starts: One or more states of the model, for some of the names. The others start from the arrivals there.
        error: The relative standard error that every passage time and population is to meet. The default is 0.1.
        prune: Whether to save steps by ending some trials that are on their way back, as in `farm.run`.
        walkers: How many trajectories run in a state to count how often it is left. By default, a longer run has more.
        out: The folder in which to keep all the runs. The same call again resumes it, also with another `error` or
            `budget`.

    Returns:
        A Dataset with `rate` and `passage_time` along `source` and `target`, and `population` along `state`. Each has
        an `_error` and an `_interval`. A rate that was never seen is NaN, with an upper bound in its interval. Read the
        attributes `reliable` and `warnings` before you quote any of them.

    Raises:
        farm.InputError: An argument or the model is wrong. Nothing was written.
        farm.TrapError: There is a long-lived state that is not among the `states`.

    Example:
        >>> rates = farm.rate_matrix(farm.double_well(), {"left": "x < -0.9", "right": "x > 0.9"}, error=0.1, seed=1)
        >>> print(f"{rates.population.sel(state='left'):.1f}")
        0.5
    """
    keys = sampling_keys(locals())
    execution = Execution(out, cluster, workers, overwrite, progress, batch, gpus=gpus)
    return carry_out(MatrixRequest(model, states, starts, keys, seed_from(seed), travels=execution.travels), execution)
