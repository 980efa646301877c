"""Job scripts: dask-jobqueue's directives, and a command in which every path is quoted."""

import copy
import functools
import importlib
import math
import os
import re
import shlex
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask.config
from dask.utils import parse_bytes

from farm.errors import InputError, RunError
from farm.runtime.jobs import supervisor
from farm.runtime.jobs.site import Shape, Site
from farm.runtime.remote import DASK_SETTINGS
from farm.store.jobs import JobFiles

_CLUSTERS = {"htcondor": "HTCondorCluster", "moab": "MoabCluster"}
_IMPORTING = threading.Lock()


def _log_folder(site: Site, files: JobFiles) -> Path:
    return site.log_directory or files.logs


def record_queue(site: Site, files: JobFiles, from_login: bool) -> dict[str, str]:
    try:
        return files.record_queue(site.system, _log_folder(site, files), from_login)
    except OSError as error:
        raise RunError(f"Cannot write {error.filename}: {error.strerror}. Check `log-directory` and --out.") from None


def job_name(shape: Shape) -> str:
    """Make a job's name from characters that need no quotes, since batch systems differ in how a directive quotes."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", shape.options.get("job_name") or "farm")


def _quote_keeping_variables(path: str) -> str:
    """Quote a path for the shell, except that ~ and $NAME are expanded on the node."""
    parts = re.split(r"(\$\w+|\$\{\w+\})", re.sub(r"^~(?=/|$)", "$HOME", path))
    return "".join(f'"{part}"' if index % 2 else shlex.quote(part) for index, part in enumerate(parts) if part)


def _python_command(shape: Shape) -> str:
    """Give the shell command that starts Python. As in dask-jobqueue, `python` may be several words."""
    given = shape.options.get("python") or sys.executable
    return shlex.quote(given) if os.path.exists(given) else given


@functools.cache
def _job_class(system: str) -> Any:
    """Import dask-jobqueue's class that writes job scripts for this batch system."""
    # On import, dask-jobqueue sets a handler that makes Ctrl-C exit in silence with status 0. Off the main thread
    # that call raises, so it has to be skipped: putting the handler back afterwards would not do.
    with _IMPORTING:
        set_handler, signal.signal = signal.signal, lambda *_: None
        try:
            module = importlib.import_module("dask_jobqueue")
        finally:
            signal.signal = set_handler
    return getattr(module, _CLUSTERS.get(system, f"{system.upper()}Cluster")).job_cls


def _render_script(site: Site, shape: Shape, name: str, log: Path | None, **changes: Any) -> str:
    options = copy.deepcopy(shape.options) | changes | {"job_name": job_name(shape)}
    redirect = [f"exec >>{shlex.quote(str(log))} 2>&1"] if log else []
    options["job_script_prologue"] = [
        *redirect,
        f"cd {shlex.quote(os.getcwd())}",
        *options.get("job_script_prologue", []),
    ]
    if site.system == "slurm" and shape is site.worker:
        # The driver replaces a worker job itself. A driver job may be requeued, and then resumes.
        options["job_extra_directives"] = ["--no-requeue", *options.get("job_extra_directives", [])]
    job_class, defaults = _job_class(site.system), dict[str, Any]()
    # The site holds all that is taken from the user's Dask configuration. dask-jobqueue must add nothing more of it.
    dask.config.refresh(config=defaults, paths=[], env={})
    with _IMPORTING, dask.config.set({"jobqueue.farm": defaults["jobqueue"][site.system]}), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return str(job_class(name=name, config_name="farm", **options).job_script())
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"{site.path}: dask-jobqueue cannot write a job script from this: {error}") from None


def _supervised_workers_script(site: Site, files: JobFiles, name: str, supervised_as: str, log: Path | None) -> str:
    options = site.worker.options
    words = ["--worker-class", "farm.runtime.jobs.node.Worker", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if site.tls:
        words += ["--protocol", "tls", "--tls-ca-file", str(files.certificate)]
        words += ["--tls-cert", str(files.certificate), "--tls-key", str(files.key)]
    variables = [
        f"DASK_{key.upper().replace('.', '__').replace('-', '_')}={value!r}"
        for key, value in (DASK_SETTINGS | site.dask_config).items()
    ]
    supervised = shlex.join(["-m", supervisor.__name__, str(files.store), supervised_as])
    changes = {
        "scheduler": supervisor.ADDRESS,
        "python": f"exec env {shlex.join(variables)} {_python_command(site.worker)} {supervised}",
        "worker_extra_args": [shlex.join(words), *options.get("worker_extra_args", [])],
        "local_directory": _quote_keeping_variables(options["local_directory"])
        if "local_directory" in options
        else None,
    }
    return _render_script(site, site.worker, name, log, **changes)


def worker_script(site: Site, files: JobFiles, name: str) -> str:
    return _supervised_workers_script(site, files, name, name, _log_folder(site, files) / f"{name}.log")


def task_script(site: Site, files: JobFiles, name: str) -> str:
    """Write the script that srun runs in each task of an allocation. srun collects their output itself."""
    return re.sub(r"(?m)^#SBATCH .*\n", "", _supervised_workers_script(site, files, f"{name}_$SLURM_PROCID", "-", None))


def _allocation_options(site: Site, per_node: int) -> dict[str, Any]:
    options = site.driver.options
    ours = [f"--nodes={math.ceil(site.most / per_node)}", f"--ntasks-per-node={per_node}"]
    return {
        "memory": parse_bytes(options["memory"]) * per_node,
        "job_directives_skip": [*options.get("job_directives_skip", []), "-n 1"],
        "job_extra_directives": [*options.get("job_extra_directives", []), *ours],
    }


def driver_script(site: Site, files: JobFiles, name: str, arguments: Sequence[str]) -> str:
    """Write the script of a driver job, which runs the farm command with these arguments."""
    # dask-jobqueue writes a worker's arguments after `python`. Here they fall into a comment, which is then cut.
    begin, end = "#FARM_CUT_FROM", "FARM_CUT_TO"
    command = f"exec {_python_command(site.driver)} -m farm {shlex.join(arguments)} {begin}"
    changes = _allocation_options(site, site.tasks_per_node) if site.tasks_per_node else {}
    changes |= {"scheduler": "", "python": command, "worker_extra_args": [end]}
    script = _render_script(site, site.driver, name, _log_folder(site, files) / f"{name}.log", **changes)
    return re.sub(f" {begin} .* {end}", "", script)


def save(files: JobFiles, name: str, script: str) -> Path:
    path = files.script(name)
    path.write_text(script, errors="surrogateescape")
    path.chmod(0o700)
    return path
