"""A whole run inside one job of a real SLURM, on a site whose nodes may not submit."""

import shlex
import shutil

import pytest
from batch_jobs import AWKWARD, eventually, needs_slurm, put_on_path, slurm, slurm_trip
from helpers import FARM

pytestmark = needs_slurm


@pytest.fixture
def trip(tmp_path, monkeypatch):
    refusal = "[[ $SLURMD_NODENAME ]] && { echo Access/permission denied >&2; exit 1; }"
    put_on_path(tmp_path / "bin", monkeypatch, sbatch=f'{refusal}\nexec {shutil.which("sbatch")} "$@"')
    with slurm_trip(tmp_path / AWKWARD) as made:
        yield made


def in_a_job(trip, flags, *lines):
    """Returns a function that reads the job's output."""
    script, log = trip.folder / "job.sh", trip.folder.parent / "job.log"
    log.touch()
    script.write_text("\n".join(["#!/bin/bash", f"cd {shlex.quote(str(trip.folder))}", *lines]))
    slurm("sbatch", "--time=10", f"--output={log}", *flags, str(script))
    return log.read_text


def run(trip, cluster):
    return shlex.join([*FARM, "run", trip.workflow.name, "--out", trip.out.name, "--cluster", cluster])


def test_a_job_script_uses_all_its_tasks(trip):
    with trip.told("hold"):
        said = in_a_job(trip, ["--nodes=2", "--ntasks=2"], run(trip, "allocation"))
        eventually(lambda: "2 cores are at work, on 2 nodes" in said() or "Error" in said())
        assert "Error" not in said()
        eventually(lambda: trip.status().get("cores") == 2)
    trip.wait_for_end()
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


@pytest.mark.exhaustive
def test_the_other_ways_point_to_the_allocation(trip):
    lines = [run(trip, trip.cluster.name), f"srun -N1 -n1 {run(trip, 'allocation')}", run(trip, "threads")]
    said = in_a_job(trip, ["--nodes=2", "--wait"], *lines)()
    assert "may not submit jobs, use one allocation" in said
    assert "Leave out `srun`" in said
    assert "this job has 2 nodes, and threads or processes use only one" in said


@pytest.mark.exhaustive
def test_submit_queues_the_successors_at_once_and_cancels_those_not_needed(trip):
    trip.configure({"allocation": {"nodes": 2}, "driver": {"successors": 2}}, walltime="00:01:00")
    with trip.told("hold"):
        trip.farm("submit")
        assert len(trip.queue()) == 3
        eventually(lambda: "The wall time is near" in "".join(trip.logs("driver")))
    trip.wait_for_end()
    first, second = trip.logs("driver")
    assert "2 cores are at work, on 2 nodes" in first
    assert "Stored in" in second
    trip.assert_same_as_threads()
    trip.assert_nothing_left()


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("line", "said"), [("exit 3", "srun gave status 3"), ("ulimit -c 0", "has killed its worker 3 times")]
)
def test_workers_that_die_end_the_allocation(trip, line, said):
    trip.configure({"allocation": {}}, job_script_prologue=[f"if [[ $SLURM_STEP_ID ]]; then {line}; fi"])
    with trip.told("crash"):
        trip.farm("submit")
        trip.wait_for_end()
    assert said in trip.status()["message"]
    trip.assert_nothing_left()
