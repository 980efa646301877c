"""Trials on several MPI ranks."""

import ipaddress
import sys
import tempfile
import threading

import numpy as np
import pytest
from engine_checks import assert_nothing_left_in, processes_in, trajectory
from lammps_scripts import BATH, KICK, fluid, needs_lammps

import farm
from farm.api.execution import Execution
from farm.runtime.clusters import cores
from farm.runtime.jobs.scripts import driver_script, worker_script
from farm.store.jobs import JobFiles
from farm.store.store import Store

NPT = "fix move all npt temp 1 1 0.5 tri 1 1 2\n"


@needs_lammps
@pytest.mark.long
def test_two_ranks_go_where_one_goes_and_repeat_their_bits():
    one, two = (fluid(NPT, kick=KICK, ranks=ranks) for ranks in (1, 2))
    # LAMMPS numbers new atoms rank by rank, so the two scripts end in different states.
    start = two._layout.unpacked(saved := trajectory(two, 3).state[-1])
    ends = [
        model._view(trajectory(model, 3, 2, model._layout.packed(start, saved[0], [])).state[-1])
        for model in (one, two)
    ]
    for first, second in zip(*ends, strict=True):
        np.testing.assert_allclose(first, second, atol=1e-9)
    model = fluid(BATH, ranks=2)
    assert model.prepare() == []
    expected = trajectory(model, 2).state
    trajectory(model, 3, 5, expected[-1])
    np.testing.assert_array_equal(trajectory(model, 2).state, expected)


@needs_lammps
@pytest.mark.long
@pytest.mark.parametrize(
    ("fault", "message"), [("kill", "A rank of LAMMPS died"), ("suspend", "A rank of LAMMPS hangs")]
)
def test_a_rank_that_fails_is_reported_and_leaves_nothing(fault, message, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model = fluid(NPT, kick=KICK, ranks=2)
    family = processes_in(tmp_path)
    assert all(
        ipaddress.ip_address(it.laddr.ip).is_loopback for each in family for it in each.net_connections() if it.laddr
    )
    ranks = [each for each in family if "serve_rank" in "".join(each.cmdline()) and not each.children()]
    assert len(ranks) == 2
    threading.Timer(0.3, getattr(ranks[1], fault)).start()
    with pytest.raises(farm.RunError, match=message):
        trajectory(model, 10_000)
    assert_nothing_left_in(tmp_path)


@needs_lammps
@pytest.mark.long
def test_no_rank_outlives_a_killed_host(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model = fluid(ranks=2)
    (host,) = (each for each in processes_in(tmp_path) if "import serve;" in "".join(each.cmdline()))
    host.kill()
    with pytest.raises(farm.RunError, match="killed by signal 9"):
        trajectory(model, 1)
    assert_nothing_left_in(tmp_path)


@needs_lammps
def test_a_launcher_that_fails_is_named(monkeypatch):
    monkeypatch.setenv("FARM_MPIEXEC", "sh -c 'echo no slots; exit 3'")
    with pytest.raises(farm.InputError, match=r"(?s)exit status 3, with 0 of 2 ranks.*no slots"):
        fluid(ranks=2)


@needs_lammps
def test_a_program_is_started_on_each_rank_or_told_their_number(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "start").write_text("0")
    code = (
        "import os, sys\nif os.environ.get('PMI_RANK', '0') == '0':\n"
        "    size = os.environ.get('PMI_SIZE', sys.argv[-1])\n    open('state.1', 'w').write(sys.argv[1])\n"
        "    open('order.txt', 'w').write(2 * (size + '\\n'))"
    )
    for more, ranks in (([], 2), (["{ranks}"], 3)):
        model = farm.Program([sys.executable, "-c", code, "{seed}", *more], start="start", ranks=ranks)
        assert model.order(model.start[None])[0] == ranks


def test_each_trial_gets_as_many_cores_as_it_has_ranks(tmp_path):
    (tmp_path / "site.yaml").write_text("jobqueue:\n  slurm:\n    cores: 14\n    memory: 8GB\nfarm:\n  jobs: 5\n")
    execution = Execution(cluster=tmp_path / "site.yaml")
    assert [execution.slots(ranks) for ranks in (1, 4)] == [70, 15]
    assert Execution().slots(2) == max(1, cores() // 2)
    site, files = execution.site().with_ranks(4), JobFiles(Store(tmp_path / "run"))
    script = worker_script(site, files, "worker")
    assert "--cpus-per-task=14" in script
    assert "--nworkers 3" in script
    assert script.rpartition("--nthreads")[2].split()[0] == "1"
    assert "--cpus-per-task=4" in driver_script(site, files, "driver", ["drive"])
    with pytest.raises(farm.InputError, match="a job has 14 cores, and one trial needs 16"):
        execution.slots(16)
