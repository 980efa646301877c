"""On a real SLURM, every failure ends in a clear message and an empty queue, and a run is safe from its neighbours."""

import os
import shutil
import signal
import stat
import subprocess
import sys

import psutil
import pytest
from batch_jobs import AWKWARD, eventually, needs_slurm, slurm_trip
from distributed import Client, Security
from helpers import ROOT, farm_command, farm_json

pytestmark = needs_slurm
A_MINUTE = {"timeout": 60}


@pytest.fixture
def trip(tmp_path):
    with slurm_trip(tmp_path / f"back\\slash {AWKWARD}") as made:
        yield made


@pytest.mark.parametrize("command", ["run", "submit"])
def test_a_wrong_partition(trip, command):
    trip.configure({"driver": {"queue": "debug"}}, queue="nowhere")
    said = trip.farm(command, status=2, **A_MINUTE).stderr
    assert "SLURM refuses the worker job" in said
    assert "invalid partition specified: nowhere" in said
    assert not trip.out.exists()
    trip.assert_nothing_left()


def test_a_missing_sbatch(trip):
    said = trip.farm("run", status=2, env=os.environ | {"PATH": str(trip.folder)}, **A_MINUTE).stderr
    assert "`sbatch` is not on the PATH" in said
    assert not trip.out.exists()
    trip.assert_nothing_left()


def test_a_model_that_does_not_load_queues_nothing(trip):
    (trip.folder / "model.py").write_text("import no_such_engine")
    assert "no_such_engine" in trip.farm("submit", status=2).stderr
    assert not trip.out.exists()
    trip.assert_nothing_left()


def test_workers_that_die_at_start_up(trip):
    trip.configure(job_script_prologue=["set -e", "module_that_is_missing load python"])
    said = trip.farm("run", "--workers", 2, status=1, **A_MINUTE).stderr
    assert "died at start-up" in said
    assert "module_that_is_missing: command not found" in said
    trip.assert_nothing_left()


def test_a_driver_job_that_dies_at_start_up(trip):
    trip.configure({"driver": {"python": "/no/such/python"}})
    trip.farm("submit")
    trip.wait_for_end()
    assert "/no/such/python: No such file" in trip.status()["message"]


def test_workers_that_never_connect(trip):
    trip.configure({"startup-timeout": 2}, job_script_prologue=["echo mounting", "sleep 600"])
    said = trip.farm("run", status=1).stderr
    assert "no worker connected in 2.0 s" in said
    assert "    mounting" in said
    trip.assert_nothing_left()


def test_a_worker_with_another_version(trip):
    other = trip.folder.parent / "site/numba-0.1.dist-info"
    other.mkdir(parents=True)
    (other / "METADATA").write_text("Name: numba\nVersion: 0.1\n")
    trip.configure(job_script_prologue=[f"export PYTHONPATH={other.parent}:$PYTHONPATH"])
    assert "has numba 0.1, and the driver" in trip.farm("run", status=1).stderr
    trip.assert_nothing_left()


def test_a_task_that_keeps_killing_its_worker_is_named(trip):
    trip.configure(job_script_prologue=["ulimit -c 0"])
    with trip.told("crash"):
        said = trip.farm("run", status=1).stderr
    assert "The task calibration-" in said
    assert "has killed its worker 3 times" in said
    assert "signal 6" in said
    trip.assert_nothing_left()


def test_a_task_that_cannot_fit_in_the_wall_time_is_named(trip):
    trip.configure(walltime="00:01:00")
    with trip.told("hold"):
        assert "does not fit in a job" in trip.farm("run", status=1, timeout=450).stderr
    trip.assert_nothing_left()


def test_waiting_shows_the_reason_and_ctrl_c_leaves_no_job(trip):
    trip.configure(job_extra_directives=["--begin=now+1hour"])
    with trip.running("--workers", "3") as driver:
        eventually(lambda: "Waiting in the queue: BeginTime." in trip.stderr.read_text())
        assert "3 workers pending (BeginTime)" in farm_command("status", trip.out).stdout
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.wait(60) == 130
    trip.assert_nothing_left()


@pytest.mark.parametrize("command", ["run", "submit"])
def test_cancel_ends_this_run_and_no_other(trip, tmp_path, command):
    with slurm_trip(tmp_path / "neighbour") as neighbour, trip.told("hold"):
        neighbour.configure(job_extra_directives=["--begin=now+1hour"])
        neighbour.farm("submit")
        shutil.copytree(neighbour.out, tmp_path / "copy")
        assert farm_json("cancel", tmp_path / "copy")["jobs"] == []
        process = subprocess.Popen([sys.executable, "-m", "farm", *trip.arguments(command)], cwd=trip.folder)
        eventually(trip.held)
        jobs = trip.queue()
        assert farm_json("cancel", trip.out) == {"driver_stopped": True, "jobs": sorted(jobs)}
        assert process.wait(60) == (command == "run")
        assert trip.status()["state"] == "cancelled"
        trip.assert_nothing_left()
        assert neighbour.status()["state"] == "queued"
        assert len(neighbour.queue()) == 1


def _listening(pid):
    family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    return {each.laddr.ip for process in family for each in process.net_connections() if each.status == "LISTEN"}


def test_only_the_holder_of_the_certificate_connects(trip):
    with trip.running() as driver, trip.told("hold"):
        eventually(trip.held)
        address = eventually(lambda: trip.status()["scheduler"])
        keys = trip.out / "driver/files/keys"
        assert [stat.S_IMODE(path.stat().st_mode) for path in (keys, *keys.iterdir())] == [0o700, 0o600, 0o600]

        def security(certificate, key):
            return Security(tls_ca_file=str(keys / "certificate.pem"), tls_client_cert=certificate, tls_client_key=key)

        with Client(address, security=security(str(keys / "certificate.pem"), str(keys / "key.pem"))) as client:
            [worker] = client.run(os.getpid).values()
        # This one trusts the scheduler, so it is the scheduler that refuses.
        stranger = Security.temporary()
        with pytest.raises(OSError, match=r"Timed out|closed"):
            Client(address, security=security(stranger.tls_client_cert, stranger.tls_client_key), timeout=3)
        with pytest.raises(OSError, match=r"Timed out|closed"):
            Client(address.replace("tls://", "tcp://"), timeout=3)
        assert _listening(driver.pid) == _listening(psutil.Process(worker).ppid()) == {"127.0.0.1"}
    trip.assert_nothing_left()


def test_the_dashboard_shows_the_stages(trip):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    bars = """() => {
        const panel = window.Bokeh?.documents[0]?.get_model_by_name("task_progress");
        const data = panel?.renderers.map(each => each.data_source.data).find(each => "done" in each);
        return data && Object.fromEntries(Array.from(data.name, (name, i) => [name, data.done[i]]));
    }"""
    with trip.running(), trip.told("slow"), playwright.sync_playwright() as browsers:
        link = eventually(lambda: trip.status().get("dashboard"))
        eventually(trip.batches)
        page = browsers.chromium.launch(executable_path=chromium).new_page()
        page.route(lambda url: not url.startswith(link.removesuffix("status")), lambda route: route.abort())
        page.goto(link)
        first = eventually(lambda: page.evaluate(bars))
        assert set(first) == {"calibration", "basin_run", "ffs_stage_0", "ffs_stage_1"}
        assert first["ffs_stage_1"] == "0 / 600"
        eventually(lambda: page.evaluate(bars) != first)
    port = link.split(":")[2].removesuffix("/status")
    assert f"Dashboard: {link}" in trip.stderr.read_text()
    assert f"ssh -N -L {port}:127.0.0.1:{port} " in trip.stderr.read_text()


def test_the_plain_template_is_accepted(trip):
    shutil.copy(ROOT / "cluster_configs/slurm.yaml", trip.cluster)
    assert "SLURM would accept this" in trip.farm("submit", "--dry-run").stderr
    assert not trip.out.exists()
    trip.assert_nothing_left()
