"""The habits of sites, on shell scripts that stand in for SLURM: wrappers, several clusters, a busy controller."""

import json
import os
import threading
from pathlib import Path

import pytest
from batch_jobs import PBS, put_on_path

from farm.api.execution import Execution
from farm.errors import InputError
from farm.runtime.jobs import allocation, earlier, queues
from farm.runtime.jobs.commands import Refused
from farm.store.jobs import JobFiles
from farm.store.store import Store

# Each cluster is a file of its jobs. `queue CLUSTER NUMBER` adds one.
PREAMBLE = """cd "$(dirname "$0")"; cluster=home
for word; do case $word in --job-name=*) name=${word#*=};; --clusters=*) cluster=${word#*=};; esac; done
queue() { echo "$2|PENDING|Priority|$name" >> "$1.jobs"; }
"""


@pytest.fixture
def site(tmp_path, monkeypatch):
    monkeypatch.setattr(queues.time, "sleep", lambda _: None)
    files = JobFiles(Store(tmp_path / "run.zarr"))

    def with_sbatch(sbatch):
        squeue = 'echo "Welcome, 7 users"; touch $cluster.jobs; cat $cluster.jobs'
        scancel = 'for word; do sed -i "/^$word|/d" $cluster.jobs; done'
        scripts = {"sbatch": sbatch, "squeue": squeue, "scancel": scancel}
        put_on_path(tmp_path / "bin", monkeypatch, **{name: PREAMBLE + text for name, text in scripts.items()})
        queue = queues.open_queue(files, files.record_queue("slurm", files.logs, True))
        for name in ("worker_a", "worker_b"):
            files.script(name).write_text("#!/bin/bash\n")
        return queue, files

    return with_sbatch


@pytest.mark.parametrize(
    "printed",
    [
        "28",
        r"48000 core-hours left\n28",
        r"Balance:\n48000\n28\nThank you",
        r"28\nBalance:\n48000",
        "Submitted batch job 28",
        r"48000 core-hours left\nsbatch: Submitted batch job 28",
        "Your job is on its way",
        r"Balance:\n48000",
    ],
)
def test_the_job_id_is_found_whatever_a_wrapper_prints(site, printed):
    queue, files = site(f'queue home 28; echo -e "{printed}"')
    assert queue.submit(files.script("worker_a"), "farm") == "28"
    assert queue.live() == {"28": queues.JobStatus("worker", "PENDING", "Priority", "worker_a")}


def test_a_wrapper_that_submits_nothing_is_a_refusal(site):
    queue, files = site("echo 0 core-hours left")
    with pytest.raises(Refused, match="0 core-hours left"):
        queue.submit(files.script("worker_a"), "farm")


def test_a_banner_is_no_job_id_on_pbs(tmp_path, monkeypatch):
    put_on_path(tmp_path, monkeypatch, **PBS | {"qsub": r'echo -e "48000 hours left\n28.head.site\n3 jobs queued"'})
    files = JobFiles(Store(tmp_path / "run.zarr"))
    queue = queues.open_queue(files, files.record_queue("pbs", files.logs, True))
    assert queue.submit(files.script("worker_a"), "farm") == "28"


@pytest.mark.parametrize("printed", ["28;$to", "Submitted batch job 28 on cluster $to"])
def test_jobs_on_other_clusters_are_seen_and_cancelled_there(site, tmp_path, printed):
    """All three clusters have a job 28, and the one at home is not ours."""
    queue, files = site(f'to=east; [ -s east.jobs ] && to=west; queue $to 28; echo "{printed}"')
    (tmp_path / "bin/home.jobs").write_text(other := "28|RUNNING|None|thesis\n")
    jobs = {queue.submit(files.script(name), "farm") for name in ("worker_a", "worker_b")}
    assert len(jobs) == 2
    assert set(queue.live()) == jobs
    assert len(queues.queue_of(files).empty()) == 2
    assert [path.read_text() for path in sorted(tmp_path.glob("bin/*.jobs"))] == ["", other, ""]


@pytest.mark.parametrize("got_through", [False, True])
def test_a_submission_that_timed_out_ends_in_one_job(site, tmp_path, got_through):
    failure = f"{'queue home 28;' * got_through} echo Socket timed out on send/recv operation >&2; exit 1"
    queue, files = site(f"if mkdir once; then {failure}; fi; queue home 29; echo 29")
    job = queue.insist(files.script("worker_a"), "farm", [], 60, lambda error: error.passing)
    assert list(queue.live()) == [job] == ["28" if got_through else "29"]


def test_the_check_beforehand_outlasts_a_busy_controller_but_not_a_refusal(site):
    site("if mkdir once; then echo Socket timed out >&2; exit 1; fi; echo invalid account >&2; exit 1")
    with pytest.raises(InputError, match=r"SLURM refuses the worker job: .*invalid account"):
        queues.check_accepted("slurm", "", "worker", Path("cluster.yaml"))


@pytest.fixture
def job(monkeypatch):
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def with_variables(text):
        for name, value in (each.split("=") for each in f"JOB_ID=1 {text}".split()):
            monkeypatch.setenv(f"SLURM_{name}", value)

    return with_variables


@pytest.mark.parametrize(
    ("variables", "granted"),
    [
        ("NTASKS=4 TASKS_PER_NODE=3,1 JOB_CPUS_PER_NODE=128(x2)", (2, 4, 1)),
        ("NTASKS=10 TASKS_PER_NODE=4(x2),2 CPUS_PER_TASK=8", (3, 10, 8)),
        ("TASKS_PER_NODE=1(x3) JOB_CPUS_PER_NODE=128(x2),64", (3, 3, 64)),
        ("TASKS_PER_NODE=128(x2) JOB_CPUS_PER_NODE=128(x2)", (2, 256, 1)),
    ],
)
def test_the_size_of_an_allocation(job, variables, granted):
    job(variables)
    assert allocation.granted() == granted
    assert Execution(cluster="allocation").slots() == granted[1] * granted[2]


def test_an_allocation_that_cannot_work_is_refused(job):
    with pytest.raises(InputError, match="not inside one"):
        Execution(cluster="allocation").slots()
    job("NTASKS=4 TASKS_PER_NODE=4")
    with pytest.raises(InputError, match="--cpus-per-task=2"):
        allocation.check(allocation.site_here(None), None, ranks=2)
    with pytest.raises(InputError, match="has only 4"):
        allocation.check(allocation.site_here(None), 5, ranks=1)


def test_a_scheduler_file_is_waited_for_and_its_address_used(tmp_path, monkeypatch):
    from distributed import LocalCluster

    from farm.runtime import clusters

    file, local = tmp_path / "scheduler.json", {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **local) as cluster:
        threading.Timer(0.3, file.write_text, [json.dumps(cluster.scheduler.identity())]).start()
        address = clusters.address_in(file)
        executor = clusters.launcher(address, None, None)(None, None)
        assert executor.client.scheduler_info()["id"] == cluster.scheduler.id
        executor.close()
        assert Execution(cluster=file, workers=3).slots() == 3
    monkeypatch.setattr(clusters, "_SCHEDULER_STARTS", 0)
    with pytest.raises(InputError, match="--scheduler-file"):
        Execution(cluster=tmp_path / "none.json").slots()


def test_only_a_job_that_is_still_in_the_queue_counts_as_at_work(site):
    queue, files = site("queue home 28; echo 28")
    files.attach("worker_killed")
    earlier.check_none_at_work(files)
    queue.submit(files.script("worker_a"), "farm")
    files.attach("worker_a")
    with pytest.raises(InputError, match="Worker jobs are at work"):
        earlier.check_none_at_work(files)
