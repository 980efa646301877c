"""Dask's dashboard, with a progress panel that shows the whole run."""

import getpass
import importlib
import socket
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

from farm.runtime.progress import Progress, task_name

_LOOPBACK = "127.0.0.1"


class _WholeRun:
    """The scheduler as the status page sees it.

    Dask knows only the window of tasks that is submitted, and forgets each as it ends, so its own bars would never
    fill. These count the trials, roots or steps of every stage.
    """

    def __init__(self, scheduler: Any, progress: Progress) -> None:
        self._scheduler, self._progress = scheduler, progress

    def __getattr__(self, name: str) -> Any:
        return getattr(self._scheduler, name)

    @property
    def task_prefixes(self) -> dict[str, Any]:
        prefixes = {}
        for label, meter in list(self._progress.meters.items()):
            done, running = round(min(meter.done, meter.total)), round(min(meter.running, meter.left))
            states = Counter(released=done, processing=running, waiting=max(round(meter.total) - done - running, 0))
            prefixes[label] = SimpleNamespace(name=task_name(label), states=states)
        return prefixes


@contextmanager
def showing(progress: Progress) -> Iterator[None]:
    """Make the dashboard of a scheduler that is created in this context show this progress."""
    try:
        pages = importlib.import_module("distributed.dashboard.scheduler").applications
        original = pages["/status"]
    except (ImportError, AttributeError, KeyError):
        # This table is private to Dask. Without it, the page shows Dask's own bars.
        yield
        return
    pages["/status"] = lambda scheduler, *rest: original(_WholeRun(scheduler, progress), *rest)
    try:
        yield
    finally:
        pages["/status"] = original


def address(given: str | None) -> str:
    """Choose the dashboard's address: loopback unless a host is named, and any free port if the usual one is taken."""
    host, _, port = (given or "8787").rpartition(":")
    with socket.socket() as probe:
        try:
            probe.bind((host or _LOOPBACK, int(port)))
        except OSError:
            port = "0"
    return f"{host or _LOOPBACK}:{port}"


def announce(scheduler: Any, progress: Progress, login: str | None = None) -> dict[str, str]:
    """Tell the user how to reach the dashboard. `login` is the machine that can be reached from outside."""
    try:
        host, port = scheduler.http_server.address, scheduler.http_server.port
    except AttributeError:  # private to Dask, and no reason to stop a run
        return {}
    here = socket.gethostname()
    try:
        user = f"{getpass.getuser()}@"
    except (KeyError, OSError):
        user = ""
    jump = f"-J {user}{login} " if login not in (None, here) else ""
    link, tunnel = f"http://{host}:{port}/status", f"ssh -N -L {port}:{host}:{port} {jump}{user}{here}"
    progress.say(f"Dashboard: {link}\nFrom another machine, first: {tunnel}")
    return {"dashboard": link, "tunnel": tunnel}
