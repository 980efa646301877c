"""Job scripts: dask-jobqueue's directives, and a command in which every path is quoted."""

import copy
import functools
import importlib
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

from farm.errors import InputError, RunError
from farm.runtime.dask_settings import DASK_SETTINGS
from farm.runtime.jobs.site import Shape, Site
from farm.store.jobs import JobFiles

_CLASSES = {"htcondor": "HTCondorJob", "moab": "MoabJob"}
_IMPORTING = threading.Lock()


def _logs(site: Site, files: JobFiles) -> Path:
    return site.log_directory or files.logs


def record_queue(site: Site, files: JobFiles, from_login: bool) -> dict[str, str]:
    try:
        return files.record_queue(site.system, _logs(site, files), from_login)
    except OSError as error:
        raise RunError(f"Cannot write {error.filename}: {error.strerror}. Check `log-directory` and --out.") from None


def job_name(shape: Shape) -> str:
    """Batch systems differ in how a directive quotes, and none minds these characters."""
    return re.sub(r"[^A-Za-z0-9_.-]+", "_", shape.options.get("job_name") or "farm")


def _with_variables(path: str) -> str:
    """Quoted, except that ~ and $NAME are expanded on the node."""
    parts = re.split(r"(\$\w+|\$\{\w+\})", re.sub(r"^~(?=/|$)", "$HOME", path))
    return "".join(f'"{part}"' if index % 2 else shlex.quote(part) for index, part in enumerate(parts) if part)


def _python(shape: Shape) -> str:
    """As in dask-jobqueue, `python` may be a command of several words."""
    given = shape.options.get("python") or sys.executable
    return shlex.quote(given) if os.path.exists(given) else given


@functools.cache
def _job_class(system: str) -> Any:
    # On import, dask-jobqueue sets a handler that makes Ctrl-C exit in silence with status 0. Off the main thread
    # that call raises, so it has to be skipped: putting the handler back afterwards would not do.
    with _IMPORTING:
        set_handler, signal.signal = signal.signal, lambda *_: None
        try:
            module = importlib.import_module(f"dask_jobqueue.{system}")
        finally:
            signal.signal = set_handler
    return getattr(module, _CLASSES.get(system, f"{system.upper()}Job"))


def _job(site: Site, shape: Shape, name: str, logs: Path, **changes: Any) -> Any:
    options = copy.deepcopy(shape.options) | changes | {"job_name": job_name(shape)}
    log = shlex.quote(str(logs / f"{name}.log"))
    opening = [f"exec >>{log} 2>&1", f"cd {shlex.quote(os.getcwd())}"]
    options["job_script_prologue"] = [*opening, *options.get("job_script_prologue", [])]
    if site.system == "slurm" and shape is site.worker:
        # The driver replaces a worker job itself. A driver job may be requeued, and then resumes.
        options["job_extra_directives"] = ["--no-requeue", *options.get("job_extra_directives", [])]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _job_class(site.system)(name=name, **options)
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"{site.path}: dask-jobqueue cannot write a job script from this: {error}") from None


def worker_script(site: Site, files: JobFiles, name: str, address: str = "SCHEDULER_ADDRESS") -> str:
    options = site.worker.options
    words = ["--worker-class", "farm.runtime.jobs.node.Worker", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    if site.tls:
        words += ["--protocol", "tls", "--tls-ca-file", str(files.certificate)]
        words += ["--tls-cert", str(files.certificate), "--tls-key", str(files.key)]
    variables = [
        f"DASK_{key.upper().replace('.', '__').replace('-', '_')}={value!r}"
        for key, value in (DASK_SETTINGS | site.dask_config).items()
    ]
    changes = {
        "scheduler": shlex.quote(address),
        "python": f"exec env {shlex.join(variables)} {_python(site.worker)}",
        "worker_extra_args": [shlex.join(words), *options.get("worker_extra_args", [])],
        "local_directory": _with_variables(options["local_directory"]) if "local_directory" in options else None,
    }
    return str(_job(site, site.worker, name, _logs(site, files), **changes).job_script())


def driver_script(site: Site, files: JobFiles, name: str, arguments: Sequence[str]) -> str:
    """`arguments` are those of the farm command."""
    job = _job(site, site.driver, name, _logs(site, files), scheduler="")
    # HTCondor has no script body, so its command begins with the prologue.
    before = job._job_script_prologue if site.system == "htcondor" else []
    job._command_template = "; ".join([*before, f"exec {_python(site.driver)} -m farm {shlex.join(arguments)}"])
    return str(job.job_script())


def save(files: JobFiles, name: str, script: str) -> Path:
    path = files.script(name)
    path.write_text(script, errors="surrogateescape")
    path.chmod(0o700)
    return path
