"""`farm.plan`: forecast each method from a pilot or a finished run."""

import dataclasses
import os
import shutil
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from farm.adaptation.effort import EFFORTS
from farm.adaptation.forecast import Circumstances, forecast, rough_estimates
from farm.adaptation.plans import estimates_from
from farm.adaptation.schedule import walker_count
from farm.api.arguments import explained_like, sampling_keys, suggesting
from farm.api.execution import Execution
from farm.api.request import RunRequest, check_is_model
from farm.api.run import run
from farm.config.parameters import sampling_with
from farm.config.settings import Sampling, seed_from
from farm.errors import InputError
from farm.kernels.score import shown_levels
from farm.methods.table import DEFAULT, METHODS
from farm.models.base import Model
from farm.notices import Notice, notice, warning_attributes
from farm.records import PilotEstimates
from farm.results.datasets import order_used
from farm.results.diagnostics import bottleneck
from farm.results.result import values_of
from farm.results.so_far import SoFar
from farm.runtime.clusters import cores, is_local
from farm.sampling.run import only_pilot
from farm.store.store import Store

DEFAULT_ERROR = 0.05


def with_goal(
    keys: dict[str, Any],
    error: float | None,
    budget: float | None,
    table: str = "",
    parameters: Mapping[str, float] = {},
) -> Sampling:
    """Make settings that leave points and trials open. An `error` or `budget` given here replaces that in `keys`."""
    keys = {key: value for key, value in keys.items() if key not in ("points", "trials")}
    if error is not None or budget is not None:
        keys |= {"error": error, "budget": budget}
    if keys.get("error") is None and keys.get("budget") is None:
        keys["error"] = DEFAULT_ERROR
    return sampling_with(keys, parameters, table)


def _forecast(
    store: Store,
    estimates: PilotEstimates,
    sampling: Sampling,
    workers: int,
    core_hours: float | None,
    warnings: list[Notice],
) -> xr.Dataset:
    """Forecast each method from the estimates and the store's measured speed. `core_hours` replaces the goal."""
    if min(estimates.p) == 1 and not estimates.flux_variance:
        raise InputError(
            "Every walker and every trial went straight to B, so the event is not rare, and there is nothing to plan. "
            "Check A, B and the start."
        )
    manifest = store.run_manifest()
    speed, calibration, design = manifest.speed, manifest.calibration, manifest.design
    assert speed
    assert calibration
    equilibration = calibration.equilibration if design.equilibration is None else design.equilibration
    preparation, free = manifest.preparation, shutil.disk_usage(os.getcwd()).free
    given = Circumstances(design, sampling.placing or design.learned, speed, preparation, equilibration, workers, free)

    def walkers_for(points: float) -> int:
        steps = points * estimates.point_cost
        return int(design.walkers or walker_count(speed.lanes, EFFORTS[speed.step_cost], steps, equilibration))

    error = None if core_hours else sampling.error
    budget = core_hours * 3600 / speed.seconds_per_step / speed.ranks if core_hours else sampling.budget
    dataset = forecast(estimates, given, error, budget, walkers_for)
    is_guess = any(each.code == "forecast_before_b" for each in warnings)
    if not is_guess and (estimates.degrees_of_freedom < 10 or estimates.may_hide_variance):
        warnings = [*warnings, notice("rough_forecast")]
    if budget and budget < 2 * preparation:
        warnings = [*warnings, notice("costly_preparation", steps=preparation)]
    return dataset.assign_attrs(order_used(design), **warning_attributes(warnings), seed=manifest.seed)


def from_pilot(request: RunRequest, execution: Execution, core_hours: float | None = None) -> xr.Dataset:
    """Run a pilot and forecast from it, or from the finished run if `out` already holds one."""
    workers = execution.slots(request.ranks)
    if not (request.model.question.has_order or METHODS[request.design.method].fires_trials):
        raise InputError("A plan compares the methods, and with no `order` it must learn one. Remove `method`.")
    store = None if execution.out is None or execution.overwrite else Store(execution.out)
    if store and (manifest := store.existing()) and manifest.complete:
        request.check(store)
        return from_store(store, request.sampling.error, request.sampling.budget, execution, core_hours)
    if is_local(execution.cluster):
        execution = dataclasses.replace(execution, workers=min(workers, cores(request.ranks)))
    with execution.driver(request.ranks, request.check) as driver:
        estimates = driver.run(only_pilot(*request.begin(driver.store, driver.progress)))
        if estimates is None:
            return _from_blocks(driver.store, request.sampling, workers, core_hours)
        stages = {"interfaces": shown_levels(estimates.interfaces), "p": np.array(estimates.p)}
        warnings = [*driver.store.run_manifest().notes, *bottleneck(stages)]
        return _forecast(driver.store, estimates, request.sampling, workers, core_hours, warnings)


def _from_blocks(store: Store, sampling: Sampling, workers: int, core_hours: float | None) -> xr.Dataset:
    """Forecast from the finished blocks of a run, or roughly from the stages so far if it has none."""
    warnings, manifest = values_of(store)["warnings"], store.run_manifest()
    summary, design, estimates = store.summary(manifest), manifest.design, None
    if METHODS[design.method].fires_trials and manifest.speed:
        if summary:
            estimates = estimates_from(summary, design)
        elif (so_far := SoFar.of(store, manifest)) and so_far.stages:
            estimates = rough_estimates(so_far.summary, design, manifest.open_stage is not None and sampling.placing)
            warnings = [*warnings, notice("forecast_before_b", interface=so_far.stages)]
    if estimates is None:
        raise InputError(
            f"{store.path} holds no finished run of FFS, BG or RB in which paths reached B, and no stages to guess "
            "from. Plan from the workflow instead, which runs a pilot."
        )
    return _forecast(store, estimates, sampling, workers, core_hours, warnings)


def from_store(
    store: Store, error: float | None, budget: float | None, execution: Execution, core_hours: float | None = None
) -> xr.Dataset:
    """Forecast from a stored run."""
    manifest = store.run_manifest()
    workers = execution.slots(manifest.speed.ranks if manifest.speed else 1)
    return _from_blocks(store, with_goal(manifest.settings, error, budget), workers, core_hours)


@suggesting
@explained_like(run)
def plan(
    source: Model | str | os.PathLike[str],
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
    workers: int | None = None,
    gpus: Sequence[int] | None = None,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    cluster: Any = "threads",
    progress: bool = False,
) -> xr.Dataset:
    """Forecast what each method would cost, and find its best settings, before you pay for a long run.

    The forecast comes from a *pilot*, which is a small run, or from a run that you have already made. It takes the
    settings of `farm.run`.

    Args:
        source: A model, for which a pilot is run. Or the store of a run, which has its own settings, so that
            only `error`, `budget`, `workers` and `cluster` apply. If no path has reached B yet, the forecast is rough.
        error: The relative standard error to plan for. With neither this nor `budget`, it is 0.05, or the goal that the
            stored run had.
        budget: Plan for about this many steps, and forecast the error that they reach.
        points: Ignored with a model, since the plan chooses the points.
        trials: Ignored with a model, since the plan chooses the trials.
        workers: How many threads, processes or jobs the real run will have. The forecast of the wall time assumes them.
        out: A folder in which to keep the pilot. `farm.run` with `error` and the same `out` then goes on from it.

    Returns:
        A Dataset along `scheme`, which is the method. It has the forecast `steps`, `core_hours`, `wall_hours`,
        `disk_bytes` and `error`, and the `interfaces`, `points`, `trials` and `prune` to use. Its attributes
        `recommended` and `reason` say which method to choose, and why.

    Example:
        >>> forecast = farm.plan(farm.maier_stein(), interfaces={"from": -0.7, "to": 0.7}, error=0.1, seed=1)
        >>> print(forecast.recommended, f"takes about 10^{np.log10(forecast.steps.loc['ffs']):.0f} steps")
        ffs takes about 10^6 steps
    """
    sampling = sampling_keys(locals() | {"error": None, "budget": None})
    execution = Execution(out, cluster, workers, progress=progress, gpus=gpus)
    if not isinstance(source, Model):
        store = Store(source)
        if given := [*sampling, *(name for name, value in (("seed", seed), ("out", out)) if value is not None)]:
            raise InputError(f"{given[0]} cannot be set when planning from a store, which has its own.")
        return from_store(store, error, budget, execution)
    check_is_model(source)
    request = RunRequest(
        source,
        with_goal(sampling, error, budget, "", source._parameter_values),
        seed_from(seed),
        travels=execution.travels,
    )
    return from_pilot(request, execution)
