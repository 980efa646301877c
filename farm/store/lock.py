"""One driver to a store. A dead driver's claim lapses by itself.

A file lock settles it on one machine, and on shared file systems that support locks. Where they do not, the
driver's heartbeat does: a record from another host counts as live if it is still being rewritten.
"""

import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import filelock

from farm.errors import InputError
from farm.store.folder import Folder

HEARTBEAT = 2.0
SILENCE = 30.0
"""Seconds without a heartbeat after which a driver counts as dead."""


def is_live(record: dict[str, Any]) -> bool:
    """Whether a driver's record is of one that seems to be running now."""
    if record.get("state") != "running":
        return False
    if record["host"] == socket.gethostname() and os.name == "posix":
        try:
            os.kill(record["pid"], 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
    return bool(time.time() - record["heartbeat"] < SILENCE)


def _still_beating(driver: Folder) -> bool:
    first = driver.attributes() or {}
    # The two clocks may disagree, so unless the record is long dead it is watched.
    if first.get("state") != "running" or time.time() - first["heartbeat"] > 10 * SILENCE:
        return False
    deadline = time.monotonic() + 5 * HEARTBEAT
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT / 4)
        now = driver.attributes() or first
        if now != first:
            return now.get("state") == "running"
    return False


class Claim:
    """The driver's record in the store, rewritten at every heartbeat with whatever `report` returns."""

    def __init__(self, driver: Folder) -> None:
        self._driver = driver
        self._identity = {"host": socket.gethostname(), "pid": os.getpid(), "started": time.time()}
        self.report: Callable[[], dict[str, Any]] = dict
        self.outcome = "complete"  # the state that is recorded if nothing goes wrong

    def write(self, state: str, message: str = "") -> None:
        # A full disk is reported by the work itself, not by its bookkeeping.
        with suppress(OSError):
            beat = {"state": state, "message": message, "heartbeat": time.time()}
            self._driver.write(self._identity | self.report() | beat)


@contextmanager
def claim(driver: Folder, lock_file: os.PathLike[str]) -> Iterator[Claim]:
    lock = filelock.FileLock(lock_file, timeout=0, thread_local=False)
    try:
        try:
            lock.acquire()
            # filelock falls back to a lock that outlives its holder where the file system has none.
            locked = not isinstance(lock, filelock.SoftFileLock)
            if not locked:
                lock.release()
        except NotImplementedError:
            locked = False
        elsewhere = (driver.attributes() or {}).get("host") != socket.gethostname()
        taken = (elsewhere or not locked) and _still_beating(driver)
    except filelock.Timeout:
        taken = True
    try:
        if taken:
            record = driver.attributes() or {}
            who = f" (process {record['pid']} on {record['host']})" if record.get("state") == "running" else ""
            raise InputError(
                f"Another driver{who} is running in {driver.path.parent}. Wait for it, stop it, or choose another "
                "--out. `farm show` works meanwhile."
            )
        with _beating(Claim(driver)) as held:
            yield held
    finally:
        lock.release()


@contextmanager
def _beating(held: Claim) -> Iterator[Claim]:
    stop = threading.Event()

    def beat() -> None:
        while not stop.wait(HEARTBEAT):
            held.write("running")

    held.write("running")
    heart = threading.Thread(target=beat, name="farm-heartbeat", daemon=True)
    heart.start()
    ending = "interrupted", ""
    try:
        yield held
        ending = held.outcome, ""
    except BaseException as error:
        ending = ("failed", str(error)) if isinstance(error, Exception) else ("interrupted", "")
        raise
    finally:
        stop.set()
        heart.join()
        held.write(*ending)
