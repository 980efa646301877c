"""One driver to a store, on file systems that have no locks."""

import errno
import fcntl
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from farm.errors import InputError, RunError
from farm.runtime.driver import driving
from farm.runtime.executors import Threads
from farm.runtime.scheduler import Work
from farm.runtime.tasks import Done
from farm.store import lock
from farm.store.store import Store

CRAY = 524


pytestmark = pytest.mark.oldest


@pytest.fixture
def store(tmp_path, monkeypatch, request):
    number = getattr(request, "param", errno.ENOLCK)

    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "HEARTBEAT", 0.2)
    return Store(tmp_path / "run.zarr")


@pytest.mark.parametrize("store", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, CRAY], indirect=True)
def test_the_heartbeat_stands_in_for_the_lock(store):
    for _ in range(2):
        with store.claim(), pytest.raises(InputError, match="Another driver"), store.claim():
            pass


def test_of_drivers_that_start_together_one_wins(store):
    store.prepare_files()
    start, end = threading.Barrier(8), threading.Barrier(8)

    def wins(_):
        start.wait(30)
        try:
            with lock.claim(store.root / "driver", store.files / "lock"):
                end.wait(30)
        except InputError:
            end.wait(30)
            return False
        return True

    with ThreadPoolExecutor(8) as pool:
        for _ in range(3):
            assert sum(pool.map(wins, range(8))) == 1


def test_a_suspended_driver_keeps_its_store_and_a_killed_one_does_not(store):
    script = (
        "import sys; from farm.store.store import Store\nwith Store(sys.argv[1]).claim(): print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, store.path], **pipes) as driver:
        try:
            driver.stdout.readline()
            driver.send_signal(signal.SIGSTOP)
            os.waitpid(driver.pid, os.WUNTRACED)
            with pytest.raises(InputError, match=f"process {driver.pid}"), store.claim():
                pass
        finally:
            driver.kill()
    with store.claim():
        assert store.driver()["pid"] == os.getpid()


def test_a_driver_that_was_taken_for_dead_stops(store, monkeypatch):
    def endless():
        while True:
            yield Work("wait", lambda *_: Done(threading.Event().wait(0.05), 0.05, 0))

    monkeypatch.setattr(lock, "_still_beating", lambda *_: False)
    first = driving(store, lambda *_: Threads(1), shown=False, overwrite=False, batch=None)
    with first as driver, store.claim() as second, pytest.raises(RunError, match="Another driver took over"):  # noqa: PT012
        second.outcome = "submitted"
        driver.run(endless())
    assert store.driver()["state"] == "submitted"
