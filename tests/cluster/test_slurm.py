"""Runs on a real SLURM give the bits of threads, whatever happens to their jobs."""

import json
import shutil
import signal

import pytest
from batch_jobs import AWKWARD, eventually, needs_slurm, put_on_path, slurm, slurm_trip
from helpers import MODEL_FILE, ROOT, assert_same_bits, farm_command, farm_json, write_workflow
from marks import mainly_ffs

import farm
from farm.api.execution import Execution
from farm.api.run import carry_out, request_from
from farm.config.files import read_workflow
from farm.runtime.tasks import run_batch
from farm.sampling import stages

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


def test_a_task_outlives_its_driver_and_a_busy_slurm_does_not_end_the_chain(trip, tmp_path, monkeypatch):
    """The site's sbatch prints a banner, and times out once at the hand-over."""
    sbatch = f"""echo 48000 core-hours left
        if [[ $* == *_001_* ]] && mkdir {tmp_path}/once; then echo Socket timed out >&2; exit 1; fi
        exec {shutil.which("sbatch")} "$@"
    """
    put_on_path(tmp_path / "bin", monkeypatch, sbatch=sbatch)
    trip.configure({"driver": {"walltime": "00:01:00", "successors": 5}})
    with trip.told("hold"):
        trip.farm("submit")
        eventually(lambda: "Waiting for the last driver's tasks" in "".join(trip.logs("driver")))
    trip.wait_for_end()
    assert len(trip.begun()) == len(trip.logs("worker")) == 1
    assert "trying again" in trip.logs("driver")[0]
    assert "as successor 1 of at most 5" in trip.logs("driver")[0]
    assert "Stored in" in trip.logs("driver")[-1]
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


@pytest.mark.exhaustive
def test_successors_are_bounded_and_the_last_tasks_may_finish(trip):
    trip.configure({"driver": {"walltime": "00:01:00", "successors": 1}})
    with trip.told("hold"):
        trip.farm("submit")
        eventually(lambda: "has had all 1 of its successors" in trip.status()["message"])
        assert trip.held()
    trip.wait_for_end()
    assert len(trip.logs("driver")) == 2
    assert [*trip.out.rglob("batch_*"), *trip.out.rglob("checkpoint_*")]
    trip.assert_nothing_left()


@pytest.mark.exhaustive
@pytest.mark.parametrize("overwrite", [False, True])
def test_the_tasks_of_a_killed_driver_finish_unless_the_run_starts_afresh(trip, overwrite):
    with trip.told("hold"):
        with trip.running() as driver:
            [job] = eventually(trip.held)
            driver.send_signal(signal.SIGKILL)
        with trip.running(*["--overwrite"] * overwrite) as driver:
            if overwrite:
                eventually(lambda: trip.held() not in ([], [job]))
                assert job not in trip.queue()
            else:
                eventually(lambda: "Waiting for the last driver's tasks" in trip.stderr.read_text())
                assert trip.queue() == [job]
                assert farm_json("cancel", trip.out)["jobs"] == [job]
    trip.farm("run")
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


RAMP = """\
import os
import time

import farm


def step(state, rng):
    if state["x"] < 0.9:
        state["x"] += -0.2 * state["x"] + 0.3 * rng.standard_normal()
    else:
        state["x"] += 0.05 + 0.01 * rng.standard_normal()
    if "SLURM_JOB_ID" in os.environ and "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE" in os.environ:
        with open("steps", "a") as file:
            print(state["x"], file=file)
        time.sleep(1)
    return 1.0


model = farm.Stepper(step, start={"x": 0.0}, order=lambda state: state["x"])
"""


@pytest.mark.exhaustive
@pytest.mark.timeout(900)
@pytest.mark.parametrize("short", ["worker", "driver"])
def test_trials_that_need_three_wall_times(trip, monkeypatch, short):
    """All but the last stage is done here. Its two trials take over 200 steps, of a second each on the cluster."""

    def all_but_the_last(shipped, stage, *rest):
        if stage.name == "interface_0002":
            raise farm.RunError("enough")
        return run_batch(shipped, stage, *rest)

    (trip.folder / "model.py").write_text(RAMP)
    write_workflow(trip.folder, "model.py:model", interfaces=[0.5, 0.9, 12], points=4, trials=[8, 0.5], learn=False)
    with monkeypatch.context() as patch, pytest.raises(farm.RunError, match="enough"):  # noqa: PT012
        patch.setattr(stages, "run_batch", all_but_the_last)
        carry_out(request_from(read_workflow(trip.workflow), False), Execution(trip.out, workers=1))
    minute, ours = {"walltime": "00:01:00"}, {"jobs": 2, "driver": {"walltime": "00:30:00"}}
    trip.configure(ours, **minute) if short == "worker" else trip.configure(
        ours | {"driver": minute | {"successors": 30}}
    )
    trip.farm("submit", "--batch", 1)
    eventually(lambda: not trip.queue(), 840)
    trip.assert_same_as_threads()
    steps = (trip.folder / "steps").read_text().split()
    assert len(set(steps)) > 400
    if short == "worker":
        assert trip.logs("driver")[0].count("ended (TIMEOUT)") >= 4
    else:
        assert len(trip.logs("driver")) >= 3
        assert (len(trip.logs("worker")), len(steps)) == (2, len(set(steps)))


@pytest.mark.exhaustive
def test_workers_with_a_lifetime_are_replaced(trip):
    trip.configure(cores=2, worker_extra_args=["--lifetime", "8s"])
    with trip.running() as driver:
        with trip.told("slow"):
            eventually(lambda: "ended (COMPLETED)" in trip.stderr.read_text())
        assert driver.wait(300) == 0, trip.stderr.read_text()
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


def test_a_study_is_submitted_too(trip):
    with trip.workflow.open("a") as file:
        file.write("[study]\npoints = [100, 150]\n")
    trip.farm("submit")
    trip.wait_for_end()
    farm_command("study", trip.workflow, "--out", trip.folder / "threads.zarr")
    assert farm.open(trip.out).rate.size == 2
    assert_same_bits(farm.open(trip.out), farm.open(trip.folder / "threads.zarr"))


@pytest.mark.exhaustive
def test_a_run_is_revised_and_a_rate_matrix_is_submitted_too(trip):
    for flags in (["--until", "1"], ["--revise", "--set", "sampling.points=321"]):
        trip.farm("submit", *flags)
        trip.wait_for_end()
        farm_command("run", trip.workflow, "--out", trip.folder / "threads.zarr", *flags)
    assert_same_bits(farm.open(trip.out), farm.open(trip.folder / "threads.zarr"))
    trip.workflow.write_text('seed = 1\n[model]\nuse = "maier_stein"\n[states]\nleft = "x < -0.9"\nright = "x > 0.9"\n')
    trip.farm("submit", "--overwrite")
    trip.wait_for_end()
    farm_command("rate-matrix", trip.workflow, "--out", trip.folder / "threads.zarr", "--overwrite")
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


def test_a_queued_driver_runs_the_workflow_that_was_submitted_and_no_other_model(trip):
    def submit_and_edit(file, before, after):
        job = json.loads(trip.farm("submit", "--overwrite", "--json").stdout)["job"]
        file.write_text(file.read_text().replace(before, after))
        slurm("scontrol", "release", job)
        trip.wait_for_end()

    (trip.folder / "model.py").write_text(MODEL_FILE)
    write_workflow(trip.folder, "model.py:model")
    trip.configure({"driver": {"job-extra-directives": ["--hold"]}})
    submit_and_edit(trip.workflow, "seed = 1", "seed = 2")
    write_workflow(trip.folder, "model.py:model")
    trip.assert_same_as_threads()
    submit_and_edit(trip.folder / "model.py", "6.67", "5")
    assert trip.status()["state"] == "failed"
    assert "not the one that was submitted" in trip.status()["message"]
