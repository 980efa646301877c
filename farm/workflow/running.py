"""`farm.run`, and the same for a workflow file."""

import os
from typing import TYPE_CHECKING, Any, Protocol

from farm.analysis.result import result_of
from farm.models.base import Model
from farm.runtime.progress import Progress
from farm.runtime.scheduler import Program
from farm.store.store import Store
from farm.workflow.execution import Execution
from farm.workflow.files import Workflow
from farm.workflow.loading import load_model
from farm.workflow.opening import raise_if_no_path
from farm.workflow.request import Request, check_is_model
from farm.workflow.settings import sampling_from, seed_from

if TYPE_CHECKING:
    import xarray as xr


class Asked(Protocol):
    """A run or a study."""

    def check(self, store: Store, overwrite: bool = False) -> object: ...

    def program(self, store: Store, progress: Progress) -> Program[None]: ...


def request_from(workflow: Workflow, travels: bool) -> Request:
    seed, sampling, table = workflow.seed, workflow.sampling, workflow.tables["model"]
    return Request(load_model(table, workflow.path.parent), sampling, seed, travels=travels, table=table)


def carry_out(asked: Asked, execution: Execution) -> "xr.Dataset":
    with execution.driver(asked.check) as driver:
        driver.run(asked.program(driver.store, driver.progress))
        result = result_of(driver.store)
        if execution.out is not None:
            driver.store.write_result(result)
        raise_if_no_path(result)
    return result


def run(
    model: Model,
    *,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    cluster: Any = "threads",
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = False,
    batch: int | None = None,
    **sampling: Any,
) -> "xr.Dataset":
    """Compute the rate from A to B, and return it with everything else that was measured.

    The other keyword arguments are the `[sampling]` keys of a workflow: `interfaces`, `points`, `trials`, `method`
    and so on.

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
    settings = sampling_from(sampling)
    if out is None:
        settings = settings.model_copy(update={"keep": "tallies"})
    return carry_out(Request(model, settings, seed_from(seed), travels=execution.travels), execution)
