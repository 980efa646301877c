"""Where and how something runs: the arguments that `run` and its siblings share, and that change no result."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from farm.errors import InputError, whole_number
from farm.hosting import devices
from farm.runtime.clusters import address_in, is_address, is_local, launcher, local_workers
from farm.runtime.driver import Driver, driving
from farm.runtime.jobs.site import Site
from farm.store.store import Store


@dataclass(frozen=True)
class Execution:
    out: str | os.PathLike[str] | None = None
    cluster: Any = None
    workers: int | None = None
    overwrite: bool = False
    progress: bool = False
    batch: int | None = None
    gpus: Sequence[int] | None = None

    def __post_init__(self) -> None:
        for name in ("workers", "batch"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(name, value))
        if self.overwrite not in (True, False):
            raise InputError(f"overwrite must be True or False, not {self.overwrite!r}.")
        if self.gpus is not None:
            object.__setattr__(self, "gpus", self._checked_gpus(self.gpus))

    def _checked_gpus(self, given: Any) -> tuple[int, ...]:
        gpus = tuple(given) if isinstance(given, list | tuple | range) else ()
        if not gpus or not all(
            isinstance(each, int | np.integer) and not isinstance(each, bool) and each >= 0 for each in gpus
        ):
            raise InputError(f"gpus must list the numbers of devices, counted from 0, such as [0, 1]; it is {given!r}.")
        if not is_local(self.cluster):
            raise InputError(
                "gpus is for threads and processes on this machine. On a cluster, ask for a GPU in the cluster file, "
                "as `farm init slurm_gpu` does."
            )
        devices.dealt_out(gpus, 0)
        return gpus

    @property
    def travels(self) -> bool:
        """Whether the model must be sent to other processes."""
        return self.cluster is not None and self.cluster != "threads"

    def _resolved_cluster(self) -> Any:
        """Return `cluster`, with a file or "allocation" replaced by the site or the address that it stands for."""
        given = self.cluster
        if not isinstance(given, str | os.PathLike) or is_local(given) or is_address(given):
            return given
        path = Path(given).expanduser()
        if given == "allocation":
            from farm.config.cluster_file import usual_interface
            from farm.runtime.jobs.allocation import site_here

            return site_here(usual_interface("slurm"))
        if isinstance(given, str) and given.isalnum() and not path.exists():
            return given
        from farm.config.cluster_file import read_cluster

        return address_in(path) or read_cluster(path)

    def site(self) -> Site | None:
        """Read the cluster file that `cluster` names, or return None if it names none."""
        where = None if self.cluster == "allocation" else self._resolved_cluster()
        return where if isinstance(where, Site) else None

    def slots(self, ranks: int = 1) -> int:
        """Count the trials of so many ranks that would run at once. No worker is started."""
        if isinstance(where := self._resolved_cluster(), Site):
            return (self.workers or where.most) * where.with_ranks(ranks).threads_per_job
        if not is_local(where):
            launcher(where, self.workers, Store(os.curdir))
        return local_workers(self.workers, self.gpus or (), ranks)

    @contextmanager
    def driver(self, ranks: int, check: Callable[[Store, bool], object] | None = None) -> Iterator[Driver]:
        """Claim the store, or a temporary one, once the cluster and `check(store, overwrite)` have passed."""
        with ExitStack() as stack:
            out = self.out
            if out is None:
                # Other machines are more likely to share the working directory than the temporary one.
                parent = None if is_local(self.cluster) else os.getcwd()
                out = stack.enter_context(tempfile.TemporaryDirectory(".zarr", "farm-", parent, True))
            store = Store(out)
            if check:
                check(store, self.overwrite)
            launch = launcher(self._resolved_cluster(), self.workers, store, ranks, self.gpus or ())
            driver = stack.enter_context(
                driving(store, launch, shown=self.progress, overwrite=self.overwrite, batch=self.batch)
            )
            driver.progress.ranks = ranks
            yield driver
