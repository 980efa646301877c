"""The executor whose workers are batch jobs. Its Dask scheduler runs in the driver's process."""

import socket
from contextlib import ExitStack
from typing import Any

from distributed import Security
from distributed.utils import get_ip_interface

from farm.errors import FarmError, InputError, RunError
from farm.runtime import dashboard, remote
from farm.runtime.jobs import scripts
from farm.runtime.jobs.keeper import Keeper
from farm.runtime.jobs.queues import Queue, Refused, check_accepted, open_queue
from farm.runtime.jobs.roster import Roster
from farm.runtime.jobs.site import Site
from farm.runtime.progress import Progress
from farm.store.jobs import JobFiles
from farm.store.store import Store


def _host(site: Site) -> str:
    """Where the scheduler listens. Left to itself, Dask would pick the interface that leads to the internet."""
    options = site.scheduler_options
    interface = options.get("interface") or site.worker.options.get("interface")
    name = options.get("host") or socket.gethostname()
    try:
        return str(get_ip_interface(interface) if interface and "host" not in options else socket.gethostbyname(name))
    except (ValueError, OSError) as error:
        raise InputError(
            f"{site.path}: the scheduler cannot listen on {options.get('host') or interface or name}: {error}. Set "
            "`interface` to a network that this machine shares with the compute nodes; `ip address` lists them."
        ) from None


def check(site: Site, store: Store, scheduler_here: bool = True) -> None:
    check_accepted(site.system, scripts.worker_script(site, JobFiles(store), "worker"), "worker", site.path)
    if scheduler_here:
        _host(site)


def _security(files: JobFiles, stack: ExitStack) -> Security:
    security: Security = Security.temporary()
    stack.callback(files.remove_keys)
    files.write_keys(security.tls_worker_cert, security.tls_worker_key)  # type: ignore[attr-defined]
    return security


def _withdraw(queue: Queue, progress: Progress) -> None:
    try:
        queue.empty("worker")
    except Refused as error:
        progress.say(f"Warning: worker jobs may be left in the queue ({error}). `farm cancel` ends them.")


class Jobs(remote.Remote):
    def __init__(self, site: Site, store: Store, progress: Progress) -> None:
        files, options = JobFiles(store), dict(site.scheduler_options)
        queue = open_queue(files, scripts.record_queue(site, files, from_login=False))
        # Those of a driver that was killed cannot join this scheduler.
        _withdraw(queue, progress)
        for name in ("host", "interface"):
            options.pop(name, None)
        with ExitStack() as stack:
            client = remote.own_scheduler(
                stack,
                progress,
                site.dask_config,
                n_workers=0,
                host=_host(site),
                scheduler_port=options.pop("port", 0),
                dashboard_address=options.pop("dashboard_address", None),
                protocol="tls://" if site.tls else "tcp://",
                security=_security(files, stack) if site.tls else None,
                # The roster decides which deaths count against a task.
                scheduler_kwargs=options | {"allowed_failures": 2**62},
            )
            scheduler = remote.scheduler_of(client)
            self._roster = Roster(scheduler, "--lifetime" in " ".join(site.worker.options.get("worker_extra_args", [])))
            scheduler.add_plugin(self._roster)
            self._keeper = Keeper(site, files, queue, self._roster, options.get("contact_address", scheduler.address))
            self._progress = progress
            addresses = {"scheduler": scheduler.address} | dashboard.announce(scheduler, progress, queue.login)
            stack.callback(_withdraw, queue, progress)
            self._keeper.start()
            stack.callback(self._keeper.close)
            super().__init__(client, stack.pop_all(), addresses)
        if site.worker.seconds:
            self.longest_task = site.worker.seconds / 10

    @property
    def slots(self) -> int:
        return self._roster.threads

    def tend(self, backlog: float) -> dict[str, Any]:
        keeper = self._keeper
        keeper.backlog = backlog
        while keeper.messages:
            self._progress.say(keeper.messages.popleft())
        if isinstance(keeper.error, FarmError | OSError):
            raise keeper.error
        if keeper.error:
            raise RunError(f"Watching the jobs failed: {keeper.error!r}. Finished work is kept.") from keeper.error
        return self._addresses | keeper.status
