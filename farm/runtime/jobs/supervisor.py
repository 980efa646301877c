"""What a worker job runs. It starts Dask's workers for the store's driver, and again for each driver that follows.

    python -m farm.runtime.jobs.supervisor STORE JOB -m distributed.cli.dask_worker SCHEDULER_ADDRESS ...

JOB is the job's name in the store, or `-` for a task of an allocation, which ends with its driver.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress

from farm.store.jobs import Contact, JobFiles
from farm.store.store import Store

ADDRESS = "SCHEDULER_ADDRESS"
STORE, DRIVER = "FARM_JOB_STORE", "FARM_JOB_DRIVER"
"""The variables that tell a worker whom it works for."""

PATIENCE = 300.0
"""Seconds for which a job sits idle while it has no driver, or cannot reach it."""

SIGN_OF_LIFE = 30.0


def _wait_for_driver(files: JobFiles, since: float) -> Contact | None:
    while (contact := files.contact()) and not contact.address:
        if time.time() > since + PATIENCE:
            print(f"No driver has come in {PATIENCE:.0f} s, so this job ends.", flush=True)
            return None
        time.sleep(0.5)
    return contact


def _end_with_the_driver() -> None:
    """Terminate this process when standard input closes: the driver holds its other end."""
    while os.read(0, 1024):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


def _run_workers(files: JobFiles, job: str | None, command: list[str], environment: dict[str, str]) -> int:
    """Run Dask's workers until they exit, giving signs of life in the store meanwhile. Returns their exit status."""
    workers = subprocess.Popen(command, env=os.environ | environment, stdin=subprocess.DEVNULL)
    try:
        while True:
            with suppress(subprocess.TimeoutExpired):
                return workers.wait(SIGN_OF_LIFE)
            with suppress(OSError):
                files.attach(job)
    finally:
        workers.terminate()
        workers.wait()


def supervise(store: Store, job: str | None, arguments: list[str]) -> int:
    files = JobFiles(store)
    if not store.files.is_dir():
        sys.exit(f"{os.uname().nodename} cannot see the store at {store.path}. Give --out a folder that nodes share.")
    # A job that leaves the queue long after the last driver does not wait at all.
    since = contact.written if (contact := files.contact()) else 0.0
    while contact := _wait_for_driver(files, since):
        command = [sys.executable, *(contact.address if word == ADDRESS else word for word in arguments)]
        # A new driver first changes the contact and then looks who is attached, so one of the two sees the other.
        files.attach(job)
        try:
            if files.contact() == contact:
                status = _run_workers(files, job, command, {STORE: str(store.path), DRIVER: contact.driver})
                if files.contact() == contact:
                    return status if status >= 0 else 128 - status
        finally:
            files.detach(job)
        since = time.time()
    return 0


if __name__ == "__main__":
    _, folder, name, *rest = sys.argv
    signal.signal(signal.SIGTERM, lambda number, _frame: sys.exit(128 + number))
    if name == "-":
        threading.Thread(target=_end_with_the_driver, daemon=True).start()
    sys.exit(supervise(Store(folder), None if name == "-" else name, rest))
