"""Runs on a real SLURM give the bits of threads, whatever happens to their jobs."""

import json
import signal

import pytest
from batch_jobs import AWKWARD, eventually, needs_slurm, slurm, slurm_trip
from helpers import MODEL_FILE, ROOT, assert_same_bits, farm_command, write_workflow
from marks import mainly_ffs

import farm

pytestmark = needs_slurm


@pytest.fixture
def trip(tmp_path):
    with slurm_trip(tmp_path / AWKWARD) as made:
        yield made


@pytest.mark.parametrize("command", ["run", "submit"])
@mainly_ffs
def test_same_bits_as_threads(trip, method, command):
    (trip.folder / "model.py").write_text(MODEL_FILE)
    write_workflow(trip.folder, "model.py:model", method=method, blocks=2)
    trip.farm(command, "--workers", 2 if method == "ffs" else 1)
    trip.wait_for_end()
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


@pytest.mark.parametrize("more", [{"learn": True}, {"deadline": 20}], ids=["learned", "deadline"])
def test_same_bits_with_a_learned_order_or_a_deadline(trip, more):
    (trip.folder / "model.py").write_text(MODEL_FILE)
    write_workflow(trip.folder, "model.py:model", **more)
    trip.farm("run", "--workers", 2)
    trip.wait_for_end()
    trip.assert_same_as_threads()


@pytest.mark.exhaustive
def test_two_ranks_in_a_job_give_the_bits_of_two_ranks_here(trip):
    """Ranks spin while they wait, so this takes minutes beside other tests."""
    pytest.importorskip("lammps")
    (trip.folder / "in").write_text((ROOT / "workflows/lammps_dimer/dimer.in").read_text())
    trip.workflow.write_text(
        'seed = 1\n[model]\nuse = "lammps"\nscript = "in"\norder = "length"\nevery = 10\nranks = 2\n'
        "[sampling]\ninterfaces = [1.17, 1.2]\npoints = 20\nequilibration = 8\n"
    )
    trip.configure(cores=3)
    trip.farm("submit")
    eventually(lambda: trip.status().get("cores") == 2, 120)
    trip.wait_for_end()
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


def test_worker_jobs_cancelled_five_times_in_one_task(trip):
    """Dask alone gives up on a task at its fourth dead worker."""
    with trip.running() as driver:
        with trip.told("slow"):
            eventually(trip.batches)
            (trip.folder / "hold").touch()
        cancelled = []
        for how in ([], ["--signal=KILL"], [], ["--signal=KILL"], []):
            [job] = eventually(lambda: [job for job in trip.held() if job not in cancelled])
            slurm("scancel", *how, job)
            cancelled.append(job)
        (trip.folder / "hold").unlink()
        assert driver.wait(200) == 0, trip.stderr.read_text()
    assert all(f"Worker job {job} ended (CANCELLED)" in trip.stderr.read_text() for job in cancelled)
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


def test_the_preemptible_template_survives_preemption(trip):
    trip.cluster.write_text((ROOT / "cluster_configs/slurm_preemptible.yaml").read_text())
    with trip.running("--workers", "1") as driver:
        with trip.told("hold"):
            for _ in range(3):
                [job] = eventually(trip.held)
                slurm("sbatch", "--wait", "--partition=urgent", "--exclusive", "--output=/dev/null", "--wrap=true")
                eventually(lambda: f"Worker job {job} ended (PREEMPTED)" in trip.stderr.read_text())  # noqa: B023
        assert driver.wait(200) == 0, trip.stderr.read_text()
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


def test_driver_job_cancelled_and_submitted_again(trip):
    with trip.told("slow"):
        job = json.loads(trip.farm("submit", "--json").stdout)["job"]
        assert f"already has a driver job, {job}" in trip.farm("submit", status=2).stderr
        eventually(trip.batches)
        slurm("scancel", job)
        eventually(lambda: not trip.queue())
    assert trip.status()["state"] == "stopped"
    before = trip.batches()
    trip.farm("submit")
    trip.wait_for_end()
    assert before.items() < trip.batches().items()
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


def test_the_next_driver_ends_the_jobs_of_one_that_was_killed(trip):
    trip.configure(job_extra_directives=["--begin=now+1hour"])
    with trip.running() as driver:
        eventually(trip.queue)
        driver.send_signal(signal.SIGKILL)
    assert trip.queue()
    trip.configure()
    trip.farm("run")
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


def test_a_run_crosses_the_driver_wall_time(trip):
    trip.configure({"driver": {"walltime": "00:01:00", "successors": 5}})
    with trip.told("slow"):
        trip.farm("submit")
        eventually(lambda: len(trip.logs("driver")) > 1)
    trip.wait_for_end()
    assert "as successor 1 of at most 5" in trip.logs("driver")[0]
    assert "Stored in" in trip.logs("driver")[-1]
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


def test_successors_are_bounded(trip):
    trip.configure({"driver": {"walltime": "00:01:00", "successors": 1}})
    with trip.told("hold"):
        trip.farm("submit")
        eventually(lambda: len(trip.logs("driver")) == 2)
        trip.wait_for_end()
    assert len(trip.logs("driver")) == 2
    assert "has had all 1 of its successors" in farm_command("status", trip.out).stdout
    trip.assert_nothing_left()


def test_a_study_is_submitted_too(trip):
    with trip.workflow.open("a") as file:
        file.write("[study]\npoints = [100, 150]\n")
    trip.farm("submit")
    trip.wait_for_end()
    farm_command("study", trip.workflow, "--out", trip.folder / "threads.zarr")
    assert farm.open(trip.out).rate.size == 2
    assert_same_bits(farm.open(trip.out), farm.open(trip.folder / "threads.zarr"))


def test_an_adaptive_cluster_grows_with_the_work(trip):
    write_workflow(trip.folder, "model.py:Paced", interfaces=[0.5, 0.9, 1.3], points=3000, trials=2)
    trip.configure({"jobs": {"minimum": 0, "maximum": 2}})
    with trip.running() as driver:
        with trip.told("slow"):
            assert len(eventually(trip.queue)) == 1
            eventually(lambda: trip.status().get("cores") == 2)
        assert driver.wait(200) == 0
    assert len(trip.logs("worker")) == 2
    trip.assert_nothing_left()
