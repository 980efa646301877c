"""The Dask worker that a job starts. Where ffs-farm cannot be imported, the job dies at once and its log says why."""

import importlib
from typing import Any

import distributed
from distributed.comm.addressing import get_address_host_port
from distributed.utils import get_ip


class Worker(distributed.Worker):
    """Listens only on the address by which it reaches the scheduler. Dask's own listens on every interface."""

    def __init__(self, scheduler_ip: str, **options: Any) -> None:
        importlib.import_module("farm.runtime.tasks")
        if not options.get("host") and not options.get("interface"):
            options["host"] = get_ip(*get_address_host_port(scheduler_ip))
        super().__init__(scheduler_ip, **options)
