"""One driver to a store. A dead driver's claim lapses by itself.

A file lock settles it on one machine, and on shared file systems that support locks. Where they do not, the
driver's heartbeat does: a record counts as live if it is still being rewritten. Of drivers that start together, the
one that makes the folder of the next turn wins, since every file system does that atomically.
"""

import os
import socket
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import psutil  # type: ignore[import-untyped]

from farm.errors import InputError
from farm.store.folder import Folder, disk_errors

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


def _suspended(record: dict[str, Any]) -> bool:
    """Whether a driver on this machine is silent only for now, as after Ctrl-Z."""
    if record.get("state") != "running" or record["pid"] == os.getpid():
        return False
    try:
        process = psutil.Process(record["pid"])
        return bool(process.status() == psutil.STATUS_STOPPED and process.create_time() < record.get("started", 0) + 2)
    except psutil.Error:
        return False


def _turns(folder: Path) -> list[int]:
    """List the numbers of the turn folders in rising order. Each driver makes the next one when it starts."""
    return sorted(int(path.name[5:]) for path in folder.glob("turn_*") if path.name[5:].isdecimal())


def _still_beating(driver: Folder, turn: int) -> bool:
    """Watch the driver's record for a few heartbeats, and say whether the holder of this `turn` is running."""
    first = driver.attributes() or {}
    # A driver that has only just taken its turn has no record yet. The two clocks may disagree, so unless a record
    # is long dead it is watched.
    if first.get("turn", 0) >= turn and (
        first.get("state") != "running" or time.time() - first["heartbeat"] > 10 * SILENCE
    ):
        return False
    deadline = time.monotonic() + 5 * HEARTBEAT
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT / 4)
        now = driver.attributes() or first
        if now != first:
            return now.get("state") == "running"
    return False


def _take_turn(folder: Path, turn: int) -> bool:
    """Try to make the folder of this turn, and remove those of earlier ones. Return whether this driver won."""
    try:
        (folder / f"turn_{turn}").mkdir()
    except FileExistsError:
        return False
    *earlier, last = _turns(folder)
    for number in earlier:
        with suppress(FileNotFoundError):
            (folder / f"turn_{number}").rmdir()
    return last == turn


class Claim:
    """The driver's record in the store, rewritten at every heartbeat with whatever `report` returns."""

    def __init__(self, driver: Folder, turns: Path, turn: int) -> None:
        self._driver, self._turns, self._turn = driver, turns, turn
        self._identity = {"host": socket.gethostname(), "pid": os.getpid(), "started": time.time(), "turn": turn}
        self.report: Callable[[], dict[str, Any]] = dict
        self.outcome = "complete"  # the state that is recorded if nothing goes wrong

    @property
    def lost(self) -> bool:
        """Whether another driver has taken over, because this one was silent for too long."""
        return max(_turns(self._turns), default=0) > self._turn

    def write(self, state: str, message: str = "") -> None:
        # A full disk is reported by the work itself, not by its bookkeeping.
        with suppress(OSError):
            if not self.lost:
                beat = {"state": state, "message": message, "heartbeat": time.time()}
                self._driver.write(self._identity | self.report() | beat)


def _acquire(lock: filelock.BaseFileLock) -> bool:
    """Take the file lock, or raise Timeout if it is held. Return False where the file system has no locks."""
    try:
        with warnings.catch_warnings(action="ignore"):
            lock.acquire()
    except filelock.Timeout:
        raise
    except (NotImplementedError, OSError):  # each kind of file system has an error number of its own
        return False
    if isinstance(lock, filelock.SoftFileLock):
        # filelock's own fallback would outlive its holder.
        lock.release()
    return lock.is_locked


@contextmanager
def claim(driver: Folder, lock_file: os.PathLike[str]) -> Iterator[Claim]:
    """Become the only driver of a store, or raise InputError if another is running."""
    lock, turns = filelock.FileLock(lock_file, timeout=0, thread_local=False), Path(lock_file).parent
    try:
        try:
            locked = _acquire(lock)
            last, record = max(_turns(turns), default=0), driver.attributes() or {}
            here = record.get("host") == socket.gethostname()
            taken = not (here and locked) and ((here and _suspended(record)) or _still_beating(driver, last))
        except filelock.Timeout:
            taken = True
        with disk_errors(driver.path.parent):
            taken = taken or not _take_turn(turns, last + 1)
        if taken:
            record = driver.attributes() or {}
            who = f" (process {record['pid']} on {record['host']})" if record.get("state") == "running" else ""
            raise InputError(
                f"Another driver{who} is running in {driver.path.parent}. Wait for it, stop it, or choose another "
                "--out. `farm show` works meanwhile."
            )
        with _with_heartbeat(Claim(driver, turns, last + 1)) as held:
            yield held
    finally:
        lock.release()


@contextmanager
def _with_heartbeat(held: Claim) -> Iterator[Claim]:
    """Rewrite the driver's record at every heartbeat from a thread, and at last record how the driver ended."""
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
    except Exception as error:
        ending = "failed", str(error)
        raise
    finally:
        stop.set()
        heart.join()
        held.write(*ending)
