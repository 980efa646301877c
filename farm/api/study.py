"""`farm.study`, and the same for a workflow file: a run at each point of a sweep, as one job."""

import hashlib
import inspect
import json
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import xarray as xr

from farm.api.arguments import explained_like, sampling_keys, suggesting
from farm.api.execution import Execution
from farm.api.request import AFRESH, RunRequest
from farm.api.run import carry_out, run
from farm.config import sweep
from farm.config.files import Workflow
from farm.config.models import load_model, table_takes, takes
from farm.config.parameters import in_table, sampling_with
from farm.config.settings import given_or_drawn, seed_from, suggestion
from farm.engines.lammps.model import LAMMPS
from farm.errors import InputError
from farm.methods.table import DEFAULT
from farm.models.base import Model
from farm.models.reactions.model import Reactions
from farm.results.outcomes import outcome_coordinates, outcome_variables
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Routine
from farm.sampling.study import Member, full_study, placed
from farm.store import studies
from farm.store.manifest import StudyManifest, Sweep
from farm.store.store import Store


def run_seed(seed: int, name: str) -> int:
    """Derive a run's seed from its name, so that runs are independent and none depends on what else is swept."""
    return int.from_bytes(hashlib.sha256(f"{seed} {name}".encode()).digest()[:6])


def _check_swept(model: Model, axes: Sequence[sweep.Axis]) -> None:
    """Refuse to sweep a parameter of a reaction network that none of its formulas uses."""
    if isinstance(model, Reactions):
        for axis in axes:
            if axis.table == sweep.OF_NETWORK and axis.key in model._unused:
                others = (name for name in model._network.parameters if name != axis.key)
                raise InputError(f"{axis.key} is swept, but no formula uses it. {suggestion(axis.key, others)}")


def _has_users_code(fingerprint: dict[str, Any]) -> bool:
    """Whether a model holds functions or objects, and so may read what a later call of the user's factory changes."""
    return bool(fingerprint["sources"] or fingerprint["contents"])


class Study:
    """A study as asked for. Every one of its runs is checked before anything is written."""

    def __init__(
        self,
        build: Callable[[dict[str, Any]], Model],
        takes: Callable[[str], bool],
        tables: Mapping[str, Any],
        seed: int | None,
        *,
        travels: bool,
        prefix: str = "",
    ) -> None:
        """Make a request for each run. `build` makes a model from a [model] table, and `takes` says if it has a key.

        `tables` are those of a workflow. `prefix` names [sampling] in messages, and is empty unless they are a file's.
        """
        self.seed, self.axes = seed, sweep.axes_from(tables.get("study"), tables["model"], takes)
        self.requests: dict[str, RunRequest] = {}
        self.labels: dict[str, str] = {}
        models: dict[str, Model] = {}
        points = {
            studies.run_name(dict(zip((axis.path for axis in self.axes), point.coordinates, strict=True))): point
            for point in sweep.points(self.axes, tables["model"], tables["sampling"])
        }
        model_keys = {name: json.dumps(point.model, default=str) for name, point in points.items()}
        places = {key: place for place, key in enumerate(dict.fromkeys(model_keys.values()))}
        frozen = []
        # Building a model may change what an earlier one reads, so all the runs of each are made before the next.
        for name in sorted(points, key=lambda name: places[model_keys[name]]):
            point = points[name]
            try:
                if (key := model_keys[name]) not in models:
                    models[key] = build(point.model)
                    _check_swept(models[key], self.axes)
                values = models[key]._parameter_values | in_table(point.model)
                sampling, table = sampling_with(point.sampling, values, prefix), point.model if prefix else None
                self.requests[name] = RunRequest(models[key], sampling, None, travels=travels, table=table)
                if len(places) > 1 and _has_users_code(self.requests[name].fingerprint):
                    self.requests[name].freeze()
                    frozen.append(name)
            except InputError as error:
                short = {axis.key for axis in self.axes if axis.table == "model"} & {"k", "n"}
                if any(str(error).startswith(f"model.{letter} ") for letter in short):
                    raise InputError(f"{error} To sweep the paper's k or n, write `trials` or `stages`.") from None
                raise placed(error, point.label) from None
            self.labels[name] = point.label
            design = self.requests[name].design
            used = {*outcome_coordinates(design), *(variable.name for variable in outcome_variables(design))}
            if taken := [axis.key for axis in self.axes if axis.dimension in used]:
                raise InputError(
                    f"The result has a {taken[0]} of its own. Give that parameter of the model another name."
                )
        for name in frozen:
            try:
                self.requests[name].check_unchanged()
            except InputError as error:
                raise placed(error, self.labels[name]) from None
        self.requests = {name: self.requests[name] for name in points}
        self.runs = list(self.requests.values())
        self.ranks = max(model.ranks for model in models.values())

    def _seed_to_continue(self, store: Store, overwrite: bool) -> int | None:
        """Return the stored study's seed, or the given one for a new study. Refuse a store that holds another."""
        manifest = store.existing()
        if manifest is None or overwrite:
            return self.seed
        if not isinstance(manifest, StudyManifest):
            raise InputError(f"{store.path} holds {manifest.kind}, not a study. {AFRESH}")
        if (before := manifest.study.keys) != (keys := sorted(axis.path for axis in self.axes)):
            raise InputError(
                f"{store.path} holds a study over {', '.join(before)}, and this one is over {', '.join(keys)}. "
                f"Values can be added to a study, but keys cannot change. {AFRESH}"
            )
        if self.seed not in (None, manifest.seed):
            raise InputError(f"{store.path} holds a study with seed {manifest.seed}, not {self.seed}. {AFRESH}")
        return manifest.seed

    def check(self, store: Store, overwrite: bool = False) -> int:
        """Raise InputError unless every run can start or resume in the store. Returns the study's seed."""
        seed = given_or_drawn(self._seed_to_continue(store, overwrite))
        for name, request in self.requests.items():
            request.seed = run_seed(seed, name)
            request.check(store.run(name), overwrite)
        return seed

    def routine(self, store: Store, progress: Progress) -> Routine[None]:
        """Start or resume in a store that this driver has claimed."""
        seed = self.check(store)
        record = Sweep(
            keys=sorted(axis.path for axis in self.axes),
            axes=[(axis.dimension, sweep.coordinates(axis)) for axis in self.axes],
            method=next(iter(self.requests.values())).sampling.method,
            runs=list(self.requests),
            seeds=[request.seed or 0 for request in self.requests.values()],
        )
        members = [Member(name, self.labels[name], request.routine) for name, request in self.requests.items()]
        yield from full_study(store, StudyManifest(seed, record), progress, members)


def study_from(workflow: Workflow, travels: bool) -> Study:
    folder, tables = workflow.path.parent, workflow.tables
    build, model_takes = partial(load_model, folder=folder), partial(table_takes, tables["model"], folder)
    asked = Study(build, model_takes, tables, workflow.seed, travels=travels, prefix="sampling")
    overridden = {name.strip() for name, _, text in (flag.partition("=") for flag in workflow.overrides) if text}
    for axis in asked.axes:
        if axis.path in overridden:
            raise InputError(f"--set {axis.path} would be ignored, since [study] sweeps it. Change its list there.")
    return asked


def _model_with(model: Model | Callable[..., Model], parameters: dict[str, Any]) -> Model:
    """Make the model for one point of a sweep, from a function or a network and that point's `parameters`."""
    if isinstance(model, Reactions) and parameters.keys() == {"parameters"}:
        return model._with_parameters(parameters["parameters"]) if parameters["parameters"] else model
    if isinstance(model, LAMMPS) and parameters.keys() == {"variables"}:
        return model._with_variables(parameters["variables"])
    if isinstance(model, Model) or not callable(model):
        if parameters:
            raise InputError(
                f"model.{next(iter(parameters))} cannot be swept, since the model is finished and that is not a "
                "sampling key. Give a function that takes it and returns the model, such as farm.maier_stein."
            )
        return model
    signature = inspect.signature(model)
    try:
        signature.bind(**parameters)
    except TypeError as error:
        known = ", ".join(signature.parameters) or "none"
        unknown = [key for key in parameters if key not in signature.parameters]
        cause = f"model.{unknown[0]} is not a parameter" if unknown else f"The model's function is {error}"
        raise InputError(f"{cause}. Its parameters are: {known}.") from None
    return model(**parameters)


@suggesting
@explained_like(run)
def study(
    model: Model | Callable[..., Model],
    over: Mapping[str, Any],
    *,
    interfaces: Sequence[float | str] | Mapping[str, float | str] | None = None,
    basin: float | str | None = None,
    deadline: float | None = None,
    times: Sequence[float] | None = None,
    period: float | None = None,
    from_start: bool = False,
    learn: bool | str = "auto",
    prune: bool | str | float | Sequence[Sequence[float]] = "auto",
    method: str = DEFAULT.name,
    points: int | None = None,
    trials: float | Sequence[float] | None = None,
    error: float | None = None,
    budget: float | None = None,
    blocks: int = 1,
    max_steps: int | None = None,
    keep: str = "points",
    walkers: int | None = None,
    equilibration: int | None = None,
    window: int | None = None,
    max_basin_steps: int | None = None,
    stride: int = 1,
    choice: str = "even",
    weighting: str = "weighted",
    step_cost: str = "auto",
    until: int | None = None,
    revise: bool = False,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    cluster: Any = "threads",
    workers: int | None = None,
    gpus: Sequence[int] | None = None,
    overwrite: bool = False,
    progress: bool = False,
    batch: int | None = None,
) -> xr.Dataset:
    """Make a run for each combination of some values, such as a range of temperatures, and return all the results.

    It takes the settings of `farm.run`, and they apply to every run. A run in which no path reaches B gives NaN and a
    warning. `farm.NoPathError` is raised only if that happens in all of them.

    Args:
        model: A model. To vary the model's own parameters, give a function that takes them and returns a model, or a
            `farm.Reactions` that has `parameters`, or a `farm.LAMMPS` that has `variables`.
        over: A dict with a list of values for each thing to vary, like the `[study]` table of a workflow. A key is a
            parameter of the model, a setting such as "method", or "stages" for the number of evenly spaced stages.

    Returns:
        A Dataset like that of `farm.run`, with one more dimension for each key of `over`. The dimensions of "trials",
        "stages" and "method" are called `k`, `n` and `scheme`.

    Example:
        >>> over = {"method": ["ffs", "bg"], "trials": [5, 10]}
        >>> study = farm.study(farm.maier_stein(), over, interfaces=[-0.7, -0.3, 0.7], seed=1)
        >>> study.rate.dims
        ('scheme', 'k')
        >>> print(f"{study.rate.sel(scheme='ffs', k=10):.0e}")
        4e-03
    """
    sampling, execution = (
        sampling_keys(locals()),
        Execution(out, cluster, workers, overwrite, progress, batch, gpus=gpus),
    )
    table: dict[str, Any] = {"parameters": {}} if isinstance(model, Reactions) else {}
    if isinstance(model, LAMMPS):
        table = {"variables": dict(model._arguments["variables"] or {})}
    tables = {"model": table, "sampling": sampling | ({"keep": "tallies"} if out is None else {}), "study": over}
    asked = Study(
        partial(_model_with, model), partial(takes, model), tables, seed_from(seed), travels=execution.travels
    )
    return carry_out(asked, execution)
