"""Watching jobs, without SLURM: who is blamed for a death, task sizes, status, and another batch system."""

import os
import runpy
import subprocess
import sys
import time
from types import SimpleNamespace

import dask.config
import psutil
import pytest
from batch_jobs import PBS, Trip, eventually, put_on_path
from helpers import farm_command, farm_json

from farm.api import status
from farm.errors import InputError
from farm.runtime import dashboard, remote, sizing
from farm.runtime.jobs import workers
from farm.runtime.jobs.roster import CUT_OFF, RETIRED, SAVED, VERSIONS, Roster, dask_versions
from farm.runtime.progress import Meter, Progress
from farm.store.jobs import JobFiles
from farm.store.store import Store


def new_roster():
    return Roster(SimpleNamespace(handlers={}))


def arrive(roster, job, versions=None):
    extra = {VERSIONS: versions or dask_versions()}
    state = SimpleNamespace(name=f"{job}-0", nthreads=1, nanny=job, host="node", extra=extra)
    roster.add_worker(SimpleNamespace(workers={"at": state}), "at")


def take_task(roster):
    roster.transition("stage-1", "queued", "processing", stimulus_id="given")


def die(roster):
    roster.transition("stage-1", "processing", "released", stimulus_id="lost")
    roster.remove_worker(None, "at", stimulus_id="lost")


@pytest.mark.parametrize(
    ("ending", "said"),
    [
        ("PREEMPTED", None),
        ("CANCELLED", None),
        ("NODE_FAIL", None),
        ("TIMEOUT", None),
        ("OUT_OF_MEMORY", "The task stage-1 has killed its worker"),
        ("FAILED", "The task stage-1 has killed its worker"),
    ],
)
@pytest.mark.parametrize("queue_first", [False, True])
def test_which_deaths_count_against_a_short_task(ending, said, queue_first):
    roster = new_roster()
    for job in "abcdef":
        arrive(roster, job)
        if queue_first:
            roster.job_ended(job, ending)
        take_task(roster)
        die(roster)
        roster.job_ended(job, ending)
    assert said in roster.fault.message if said else roster.fault is None


@pytest.mark.parametrize(("goodbye", "said"), [(None, "killed its worker"), (CUT_OFF, None), (RETIRED, "does not fit")])
def test_a_worker_that_starts_again_says_why(goodbye, said):
    roster = new_roster()
    for _ in range(5):
        arrive(roster, "job")
        take_task(roster)
        time.sleep(0.05)
        die(roster)
        if goodbye:
            roster.goodbye("at", goodbye)
    assert said in roster.fault.message if said else roster.fault is None


@pytest.mark.parametrize(("saved", "given_up"), [([5, 9, 9, 12, 20], False), ([5, 9, 9, 9], True)])
def test_a_task_that_gets_on_may_outlive_any_number_of_jobs(saved, given_up):
    roster = new_roster()
    for job, amount in zip("abcde", saved, strict=False):
        arrive(roster, job)
        take_task(roster)
        roster.log_event(SAVED, ["stage-1", amount])
        time.sleep(0.05)
        die(roster)
        roster.job_ended(job, "TIMEOUT")
    assert bool(roster.fault) == given_up


def test_a_worker_with_another_python_is_named():
    roster = new_roster()
    arrive(roster, "a", dask_versions() | {"python": "3.9"})
    assert "The worker on node has python 3.9," in roster.fault.message


def test_an_adaptive_cluster_gives_back_only_idle_jobs(monkeypatch):
    cancelled, clock = [], SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setattr(workers, "time", clock)
    site, queue = SimpleNamespace(fewest=0, most=4, threads_per_job=1), SimpleNamespace(cancel=cancelled.extend)
    jobs = workers.JobPool(site, None, queue, SimpleNamespace(busy=lambda: {"busy", "busy too"}), "")
    for name in ("busy", "pending", "idle", "busy too"):
        started = None if name == "pending" else 1
        jobs._jobs.append(workers._WorkerJob(name, name, workers.JobStatus("worker", ""), started=started))
    for now, backlog, expected in ((0, 1e6, []), (30, 0, []), (100, 0, ["pending", "idle"])):
        clock.monotonic, jobs.backlog = lambda now=now: now, backlog
        jobs._scale()
        assert cancelled == expected


@pytest.mark.parametrize("cores", [64, 1000, 10_000])
def test_tasks_never_come_faster_than_the_driver_takes_them(cores):
    for left in (10**6, 10**8, 10**10):
        size = sizing.batch_size(1e-3, True, left, 10**10, sizing.Load(cores, cores, 0, 0.2, float("inf")))
        assert cores / (size * 1e-3) <= sizing.MOST_TASKS_PER_SECOND


def test_a_small_stage_spreads_over_a_large_cluster_and_tasks_fit_the_wall_time():
    assert sizing.batch_size(2.0, True, 64, 64, sizing.Load(10_000, 30, 0, 0.2, float("inf"))) == 1
    assert sizing.batch_size(1.0, True, 10**9, 10**9, sizing.Load(10_000, 10_000, 0, 0.2, 60)) == 60


def test_time_left_is_a_bound_until_each_kind_of_work_has_been_timed():
    progress = Progress()
    progress.slots = 2
    progress.meters = {"basin run": Meter("steps", 100, 40, 1.0), "ffs stage 0": Meter("trials", 20)}
    assert (progress.seconds_left(), progress.time_left()) == (None, "more than 30 s")
    progress.meters["ffs stage 0"].seconds_each = 2.0
    assert (progress.seconds_left(), progress.time_left()) == (50, "50 s")
    progress.expect("survey", "trials", 0, open_ended=True)
    assert (progress.seconds_left(), progress.time_left()) == (None, "unknown")
    progress.expect("ffs stage 0", "trials", 10)
    assert progress.time_left() == "60 s"


@pytest.mark.long
def test_local_processes_listen_on_loopback_only_and_are_not_profiled():
    executor = remote.local_processes(1)
    try:
        family = [psutil.Process(pid) for pid in (os.getpid(), *executor.client.run(os.getpid).values())]
        found = [each for process in family for each in process.net_connections()]
        profiled = executor.client.run(dask.config.get, "distributed.worker.profile.enabled")
    finally:
        executor.close()
    assert list(profiled.values()) == [False]
    assert sum(each.status == "LISTEN" for each in found) >= 4
    assert {end.ip for each in found for end in (each.laddr, each.raddr) if end} == {"127.0.0.1"}


def test_status_is_light_and_shows_the_drivers_record(tmp_path):
    store = Store(tmp_path / "run.zarr")
    with pytest.raises(InputError, match="does not exist"):
        status.status(store.path)
    with store.claim() as claim:
        estimate = {"rate": 2e-5, "rate_error": float("nan"), "interface": 0.3, "p_reach": 0.01}
        claim.report = lambda: {
            "progress": {"ffs stage 0": [30, 120, "trials"]},
            "time_left": "10 min",
            "estimate": estimate,
        }
        claim.write("running")
        command = [sys.executable, "-X", "importtime", "-m", "farm", "status", store.path]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert farm_json("status", store.path)["estimate"] == {"rate": 2e-5, "interface": 0.3, "p_reach": 0.01}
    for text in ("running on", "25%  of 120 trials", "10 min", "rate 2e-05; probability of reaching λ = 0.3: 0.01"):
        assert text in done.stdout
    assert not {line.split()[-1] for line in done.stderr.splitlines()} & {"numba", "scipy", "xarray", "dask", "zarr"}
    assert "Nothing is running" in farm_command("cancel", store.path).stdout
    assert not JobFiles(store).cancelled


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
def test_a_run_needs_none_of_dasks_private_parts(monkeypatch):
    monkeypatch.delattr("distributed.dashboard.scheduler.applications")
    with dashboard.showing(Progress()):
        assert dashboard.announce(SimpleNamespace(), Progress()) == {}

    def plain_task(key, function, /, *arguments):
        return function(*arguments)

    monkeypatch.setattr("dask.task_spec.Task", plain_task)
    assert runpy.run_module("farm.runtime.executors")["dask_task"]("key", max, 1, 2) == 2


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="the stand-in for PBS reads /proc")
def test_a_stand_in_for_pbs_runs_the_driver_and_replaces_a_worker(tmp_path, monkeypatch):
    put_on_path(tmp_path / "bin", monkeypatch, **PBS)
    trip = Trip(tmp_path / "a run")
    trip.configure(system="pbs", scheduler_options={"host": "127.0.0.1"})
    try:
        with trip.told("hold"):
            trip.farm("submit")
            eventually(lambda: trip.status().get("cores"))
            [first] = (job["id"] for job in trip.status()["jobs"] if job["role"] == "worker")
            subprocess.run(["qdel", first], check=True)
        eventually(lambda: trip.status()["state"] != "running" and not trip.status()["jobs"])
    finally:
        status.cancel(trip.out)
    assert f"Worker job {first} ended" in trip.logs("driver")[0]
    trip.assert_same_as_threads()
