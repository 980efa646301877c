"""What the tests with batch jobs share: a small run in a folder of its own, whose pace the test controls."""

import os
import shutil
import signal
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml
from helpers import FARM, assert_same_bits, batches_in, farm_command, write_workflow

import farm
from farm.api import status
from farm.api.execution import Execution
from farm.api.run import carry_out, request_from
from farm.config.files import read_workflow
from farm.store.store import Store

AWKWARD = "a b%j $(touch expanded) 'é\"; c"

PACED_MODEL = """\
import os
import time

import numpy as np

from farm.models.serial import SerialModel


class Engine:
    def __init__(self, folder):
        self.folder = folder

    def told(self, name):
        return "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE" in os.environ and os.path.exists(f"{self.folder}/{name}")

    def begin(self, state, key):
        if self.told("crash"):
            os.abort()
        if self.told("hold"):
            with open(f"{self.folder}/begun", "a") as file:
                print(key, file=file)
        while self.told("hold"):
            open(f"{self.folder}/held_{os.environ.get('SLURM_JOB_ID')}", "w").close()
            time.sleep(0.1)
        if self.told("slow"):
            time.sleep(0.1)
        self.x, self.rng = float(state[0]), np.random.default_rng(key)
        return self.x

    def advance(self):
        self.x += -0.2 * self.x + 0.3 * self.rng.standard_normal()
        return self.x, 1.0

    def state(self):
        return np.array([self.x])


class Paced(SerialModel):
    start = np.zeros(1)

    def __init__(self):
        self.folder = os.getcwd()

    def describe(self):
        return {}

    def _new_engine(self):
        return Engine(self.folder)
"""


PBS = {
    "qsub": 'setsid bash "$1" </dev/null >/dev/null 2>&1 & echo $!.server',
    "qstat": 'if grep -qsv ") Z " /proc/$2/stat; then echo "job_state = R"; else echo "Unknown Job Id" >&2; exit 1; fi',
    "qdel": 'for job; do kill -- "-$job"; done',
}
"""Stands in for PBS. It starts each job at once, and enforces no wall time, so that may be seconds."""


def put_on_path(folder, monkeypatch, **scripts):
    folder.mkdir(exist_ok=True)
    for name, script in scripts.items():
        (folder / name).write_text(f"#!/bin/bash\n{script}\n")
        (folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")


def _test_cluster():
    conf = Path(os.environ.get("SLURM_CONF", ""))
    return conf.is_file() and "ClusterName=local\n" in conf.read_text() and shutil.which("sbatch")


needs_slurm = [
    pytest.mark.slurm,
    pytest.mark.skipif(
        not _test_cluster(), reason='no test cluster: as root, eval "$(tests/cluster/local-slurm start)"'
    ),
]


def slurm(*words):
    return subprocess.run(words, capture_output=True, text=True, check=True).stdout.strip()


def eventually(condition, seconds=150):
    """The first true value. It asks seldom, since asking costs a process."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.5)
    return value


def _heed_ctrl_c():
    """A shell's background jobs, and so perhaps these tests, ignore it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


class Trip:
    """One run on the cluster. While a file named slow, hold or crash exists, the model does that in the workers."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        self.out, self.cluster, self.stderr = folder / "run.zarr", folder / "cluster.yaml", folder / "stderr"
        (folder / "model.py").write_text(PACED_MODEL)
        self.workflow = write_workflow(folder, "model.py:Paced", interfaces=[0.5, 0.9, 1.3], points=300, trials=2)
        self.configure()

    def configure(self, ours=None, system="slurm", **keys):
        keys = {"cores": 1, "memory": "2GB", "walltime": "00:10:00"} | keys
        self.cluster.write_text(yaml.safe_dump({"jobqueue": {system: keys}, "farm": ours}))

    def arguments(self, command):
        return [command, self.workflow.name, "--cluster", self.cluster.name, "--out", self.out.name]

    def farm(self, command, *flags, **options):
        return farm_command(*self.arguments(command), *flags, cwd=self.folder, **options)

    @contextmanager
    def running(self, *flags, under=()):
        with self.stderr.open("w") as stderr:
            command = [*under, *FARM, *self.arguments("run"), *flags]
            process = subprocess.Popen(
                command, cwd=self.folder, stdout=stderr, stderr=stderr, start_new_session=True, preexec_fn=_heed_ctrl_c
            )
        try:
            yield process
        finally:
            process.terminate()
            process.wait(100)
        assert "Traceback" not in self.stderr.read_text(), self.stderr.read_text()

    @contextmanager
    def told(self, name):
        (self.folder / name).touch()
        yield
        (self.folder / name).unlink()

    def status(self):
        return status.status(self.out) if Store(self.out).driver() else {"state": None, "jobs": [], "message": ""}

    def held(self):
        """The live jobs that are in the middle of a task."""
        return [job for job in self.queue() if (self.folder / f"held_{job}").exists()]

    def begun(self):
        """The keys of the trajectories that were begun while the model was told to hold."""
        return (self.folder / "begun").read_text().split() if (self.folder / "begun").exists() else []

    def queue(self):
        """Asks SLURM, and not the product, which jobs run scripts from this folder."""
        rows = (line.partition(" ") for line in slurm("squeue", "--noheader", "--format=%A %o").splitlines())
        return [job for job, _, script in rows if script.startswith(f"{self.folder}/")]

    def batches(self):
        return batches_in(self.out)

    def logs(self, role):
        return [path.read_text() for path in sorted(self.out.glob(f"driver/files/logs/{role}_*.log"))]

    def wait_for_end(self):
        eventually(lambda: self.status()["state"] in ("complete", "failed", "stopped") and not self.queue(), 300)

    def assert_nothing_left(self):
        assert self.queue() == []
        assert not list(self.folder.rglob("*.pem"))
        assert not list(self.folder.parent.rglob("expanded"))

    def assert_same_as_threads(self):
        assert self.status()["state"] == "complete", self.status()
        on_threads = Execution(self.folder / "threads.zarr", workers=1)
        expected = carry_out(request_from(read_workflow(self.workflow), travels=False), on_threads)
        assert expected.rate > 0
        assert_same_bits(farm.open(self.out), farm.open(on_threads.out))


@contextmanager
def slurm_trip(folder):
    trip = Trip(folder)
    try:
        yield trip
    finally:
        if left := trip.queue():
            subprocess.run(["scancel", *left])
