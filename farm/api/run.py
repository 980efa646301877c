"""`farm.run`, and the same for a workflow file."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import xarray as xr

from farm.api.arguments import sampling_keys, suggesting
from farm.api.execution import Execution
from farm.api.request import RunRequest, check_is_model
from farm.api.stores import raise_if_no_path
from farm.config.files import Workflow
from farm.config.models import load_model
from farm.config.parameters import sampling_with
from farm.config.settings import seed_from
from farm.methods.table import DEFAULT
from farm.models.base import Model
from farm.results.result import result_of
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Routine
from farm.store.store import Store


class Runnable(Protocol):
    """What `carry_out` needs of a run or a study."""

    @property
    def ranks(self) -> int: ...

    @property
    def runs(self) -> list[RunRequest]: ...

    def check(self, store: Store, overwrite: bool = False) -> object: ...

    def routine(self, store: Store, progress: Progress) -> Routine[None]: ...


def request_from(workflow: Workflow, travels: bool) -> RunRequest:
    seed, sampling, table = workflow.seed, workflow.sampling, workflow.tables["model"]
    return RunRequest(load_model(table, workflow.path.parent), sampling, seed, travels=travels, table=table)


def carry_out(asked: Runnable, execution: Execution) -> xr.Dataset:
    """Start or resume a run or a study, see it to its end, and return its result."""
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
    """Compute the rate at which a model goes from a state A to a state B, by forward flux sampling.

    Progress from A to B is measured by one number, the order parameter λ. Interfaces are values of λ along the way. The
    run counts how often the model leaves A through the first interface. Then it fires short trials from each interface,
    to find the chance of reaching the next. Most runs need only `interfaces`, `error` and `out`.

    The arguments from `interfaces` to `revise` are the *settings*. A workflow file has them under `[sampling]`.

    Args:
        model: The dynamics, such as a `farm.SDE`, a `farm.Reactions` or a `farm.LAMMPS`.
        interfaces: The values of λ from the first interface to the edge of B, as a list. Or give only the ends, as
            `{"from": -0.7, "to": 0.7}`, and the run places those in between. Add `"count"` to space so many evenly.
            A value may be a formula of a network's parameters. You may leave out an end that the model gives as a
            region, with `in_a` or `in_b`.
        basin: The value of λ at the edge of A. A trial fails when it falls back past it. The default is the first
            interface.
        deadline: Ask for the probability of having reached B by this time, in place of a steady rate.
        times: With a deadline, the times at which to report that probability. The default is 20 evenly spaced times.
        period: The period of a model that is driven in a cycle. The rate is then the average over one period.
        from_start: Ask for the probability of reaching B before A, in place of a rate. The model's start may then lie
            anywhere. One that is in A is walked until it has left.
        learn: True learns λ from a survey of the ways to B, and False keeps the model's own. "auto" learns if the
            model has no `order`, or if the run places the interfaces and the survey shows that λ cannot be trusted.
        prune: Whether to save steps by ending some trials that are on their way back to A. The rate stays right. A
            number is the chance of ending a trial at each earlier interface that it falls past, and a list gives those
            chances for each stage. With `error` or `budget`, True and "auto" let the run choose them. Otherwise True
            means 0.5, and "auto" means no pruning.
        method: "ffs" for forward flux sampling, "bg" for branched growth, "rb" for the Rosenbluth method, or
            "brute_force" to wait for the event without any help.
        points: How many states to collect at the first interface, in each block. The default is 1000.
        trials: How many trials to fire at each stage, for each of those points. A stage is the way from one interface
            to the next. Give one number, or a list with one for each stage. The default is 3.
        error: The relative standard error that you want, such as 0.05 for 5%. The run then chooses `points` and
            `trials` itself, and goes on until it has that error.
        budget: Stop after about this many steps of the dynamics. Give it with `error`, or in its place.
        blocks: How many independent repeats to make. The result combines them. With `error`, the run adds more.
        max_steps: The most steps that one trial may take. A longer trial counts as undecided, which widens the interval
            of the rate.
        keep: What to store. "points" keeps the states at the interfaces, from which paths can be rebuilt. "tallies"
            keeps only counts, which is enough for the rate. "frames" also keeps every step that a path could need.
        walkers: How many trajectories run in A to count the crossings of the first interface, in each block. By
            default, a longer run has more.
        equilibration: How many steps each walker takes to forget its start, before its crossings count. By default it
            is measured.
        window: How many steps the walkers take between two looks at the count of crossings. By default the run chooses.
        max_basin_steps: Give up if the first interface has not been crossed after this many steps. By default the run
            chooses.
        stride: Keep one point for every so many crossings. All crossings still count for the flux.
        choice: How FFS picks the point that each trial starts from. "even" spreads the trials evenly over the points.
            "random" draws a point for each trial, which adds noise.
        weighting: How the Rosenbluth method combines its paths. "weighted" averages them with their weights.
            "metropolis" accepts or rejects each in turn.
        step_cost: What a step of the model costs, which decides how much the run spends on preparing and checking.
            "low" is for about a microsecond, "high" for a millisecond or more, and "medium" for what lies between.
            "auto" goes by the kind of model.
        until: Stop at the interface with this index, counted from 0, so that you can look at the run. The result then
            has the stages so far, and no rate. The same call without `until` goes on from there.
        revise: True applies changed settings to the run in `out`, and keeps all its work that still holds. You may
            change `points`, `trials`, later `interfaces`, `learn` or the model's `in_b`, or go from `points` to
            `error`.
        seed: A whole number that fixes all the random numbers. The same seed gives the same result on threads,
            processes and clusters. Without it, one is drawn and recorded in the result.
        out: The folder in which to keep the run, which is called its *store*. The same call again resumes it. Without
            `out`, nothing is kept but the result, so there are no paths and no report.
        cluster: Where to compute: "threads" or "processes" on this machine, the path of a cluster file, "allocation"
            inside a batch job, the address of a Dask scheduler, or a Dask `Client`.
        workers: How many threads, processes or jobs to use. The default is the number of cores, or what the cluster
            file says.
        gpus: The numbers of this machine's GPUs, such as [0, 1], to deal out to the threads or processes in turn. By
            default there is then one worker for each. With more `workers`, several share one.
        overwrite: True deletes the run that `out` holds, and starts afresh.
        progress: True shows the progress on standard error.
        batch: How many trials or walkers go into one task for a worker. By default that follows from their measured
            cost. It changes no result.

    Returns:
        An xarray Dataset with `rate`, `rate_error` and everything else that was measured. Read its attributes
        `reliable` and `warnings` before you quote the rate.

    Raises:
        farm.InputError: An argument or the model is wrong. Nothing was written.
        farm.RunError: The model, the cluster or the disk failed. Finished work is kept.
        farm.NoPathError: No path reached B.

    Example:
        >>> result = farm.run(farm.maier_stein(), interfaces={"from": -0.7, "to": 0.7}, error=0.05, seed=1)
        >>> print(f"{result.rate:.0e}", result.reliable)  # the exact rate is 3.868e-3
        4e-03 True
    """
    check_is_model(model)
    execution = Execution(out, cluster, workers, overwrite, progress, batch, gpus=gpus)
    settings = sampling_with(sampling_keys(locals()), model._parameter_values)
    if out is None:
        settings = settings.model_copy(update={"keep": "tallies"})
    return carry_out(RunRequest(model, settings, seed_from(seed), travels=execution.travels), execution)
