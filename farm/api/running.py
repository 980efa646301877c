"""`farm.run`, and the same for a workflow file."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import xarray as xr

from farm.api.arguments import sampling_keys, suggesting
from farm.api.execution import Execution
from farm.api.opening import raise_if_no_path
from farm.api.request import Request, check_is_model
from farm.methods.table import DEFAULT
from farm.models.base import Model
from farm.results.result import result_of
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Routine
from farm.store.store import Store
from farm.workflow.files import Workflow
from farm.workflow.loading import load_model
from farm.workflow.settings import sampling_from, seed_from


class Asked(Protocol):
    """A run or a study."""

    ranks: int

    def check(self, store: Store, overwrite: bool = False) -> object: ...

    def routine(self, store: Store, progress: Progress) -> Routine[None]: ...


def request_from(workflow: Workflow, travels: bool) -> Request:
    seed, sampling, table = workflow.seed, workflow.sampling, workflow.tables["model"]
    return Request(load_model(table, workflow.path.parent), sampling, seed, travels=travels, table=table)


def carry_out(asked: Asked, execution: Execution) -> xr.Dataset:
    with execution.driver(asked.ranks, asked.check) as driver:
        driver.run(asked.routine(driver.store, driver.progress))
        result = result_of(driver.store)
        if execution.out is not None:
            driver.store.write_result(result)
        raise_if_no_path(result)
    return result


@suggesting
def run(
    model: Model,
    *,
    interfaces: Sequence[float] | Mapping[str, float] | None = None,
    basin: float | None = None,
    deadline: float | None = None,
    times: Sequence[float] | None = None,
    period: float | None = None,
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
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    cluster: Any = "threads",
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    batch: int | None = None,
) -> xr.Dataset:
    """Compute the rate from A to B, and return it with everything else that was measured.

    The arguments from `interfaces` to `weighting` are the `[sampling]` keys of a workflow file.

    interfaces: values of λ from the first interface to the edge of B. Or {"from": …, "to": …}, and the run places
        those in between; with "count", they are evenly spaced. An end that the model gives as a region may be left out.
    basin: the edge of A. The default is the first interface.
    deadline: ask for the probability of having reached B by this time, in place of a steady rate.
    times: with a deadline, where to report that probability. The default is 20 even times.
    period: that of a driven model. The rate is then the average over a period.
    learn: True learns λ from a survey, and False keeps the given one. "auto" learns if the model has no `order`, or
        if the program places the interfaces and the survey shows that the given λ cannot be trusted.
    prune: cut short, without bias, trials that are on their way back to A. A number is the chance of a kill at each
        earlier interface. True and "auto" leave it to the planner; where `points` are given, True means 0.5.
    method: "ffs", "bg" (branched growth), "rb" (Rosenbluth) or "brute_force".
    points: the configurations at the first interface, per block. The default is 1000.
    trials: the trials per point, or one such number for each stage. The default is 3.
    error: the relative standard error wanted. The run then chooses `points` and `trials` itself.
    budget: with `error` or in its place, stop at about this many steps.
    blocks: independent repeats.
    max_steps: the longest trial. One that lasts longer is undecided, and widens the interval.
    keep: what the store keeps: the "points", only "tallies", or all "frames" that a path could need.
    walkers: the trajectories of the basin run, per block. By default, more for a longer run.
    equilibration: the steps that each walker runs before it counts. By default it is measured.
    window: the steps that a walker takes in one task.
    max_basin_steps: give up on a first interface that is not crossed in so many steps.
    stride: the crossings per point.
    choice: whether FFS spreads its trials over the points "even"ly or at "random".
    weighting: whether RB averages its "weighted" paths or accepts them by "metropolis".
    seed: repeats the run bit for bit on any executor. Without it, one is drawn and recorded.
    out: the folder of the store. The same call resumes it. Without it, nothing is kept but the result.
    cluster: "threads", "processes", a cluster file, a scheduler's address or a Dask Client.
    workers: how many threads, processes or jobs.
    overwrite: delete the run that `out` holds, and start afresh.
    progress: show it on standard error.
    batch: a fixed number of trials, roots or walkers per task, in place of one sized from measured cost.

    Raises InputError before anything is written, RunError if the run fails, and NoPathError if no path reaches B.
    """
    check_is_model(model)
    execution = Execution(out, cluster, workers, overwrite, progress, batch)
    settings = sampling_from(sampling_keys(locals()))
    if out is None:
        settings = settings.model_copy(update={"keep": "tallies"})
    return carry_out(Request(model, settings, seed_from(seed), travels=execution.travels), execution)
