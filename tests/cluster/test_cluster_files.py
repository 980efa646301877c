"""Cluster files as people write them, and the job scripts made from them."""

import shlex
import signal
import subprocess
import sys

import dask.config
import pytest
from batch_jobs import AWKWARD, PBS, put_on_path
from helpers import ROOT, farm_json, write_workflow

from farm.config.cluster_file import read_cluster
from farm.errors import InputError
from farm.runtime.jobs import scripts
from farm.store.jobs import JobFiles
from farm.store.store import Store

pytestmark = pytest.mark.oldest

CLEAN = """\
jobqueue:
  slurm:
    cores: 4  # one café
    memory: 8GB
    walltime: "12:00:00"
    job-extra-directives: [--qos=long]
"""


@pytest.fixture(autouse=True)
def home(tmp_path_factory, monkeypatch):
    """The user's own Dask configuration."""
    folder = tmp_path_factory.mktemp("dask")
    monkeypatch.setattr(dask.config, "paths", [str(folder)])
    return folder / "jobqueue.yaml"


@pytest.fixture
def read(tmp_path):
    def site(text):
        path = tmp_path / "cluster.yaml"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_cluster(path)

    return site


def script_of(site, folder):
    return scripts.worker_script(site, JobFiles(Store(folder)), "worker")


@pytest.mark.parametrize(
    "typed",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("  ", "\u00a0\u00a0"),
        CLEAN.replace("  # one", "\t# one"),
        CLEAN.replace('"12:00:00"', "12:00:00"),
        CLEAN.replace('"12:00:00"', "12h"),
        CLEAN.replace('"12:00:00"', "720"),
        CLEAN.replace('"12:00:00"', "0-12"),
        CLEAN.replace("cores: 4", 'Cores: "4"'),
        CLEAN.replace("cores: 4", "cores: 4.0"),
        CLEAN.replace("slurm", "SLURM"),
        CLEAN.replace("job-extra-directives", "job_extra_directives"),
        CLEAN.replace("job-extra-directives", "job-extra").replace("[--qos=long]", "--qos=long"),
        CLEAN + "    queue: null\n    env-extra: null\n  pbs:\n    cores: null\n    walltime: '00:30:00'\n",
        CLEAN.replace("cores: 4", "<<: {cores: 4}"),
        CLEAN + "    account: ''\n    log-directory: ''\n",
        CLEAN + "logging:\n  distributed: info\ntemporary-directory: /scratch\n",
        CLEAN.replace("[--qos=long]", "{--qos=long}"),
        CLEAN + "  pbs: {cores: 1}\nfarm: {system: slurm}\n",
    ],
)
def test_other_spellings_mean_the_same(read, typed):
    assert read(typed) == read(CLEAN)


def test_values_stay_as_typed(read, tmp_path):
    site = read(CLEAN.replace('"12:00:00"', "12:00:00") + "    account: 0123\n    queue: no\n")
    assert site.worker.seconds == 12 * 3600
    lines = script_of(site, tmp_path).splitlines()
    assert {"#SBATCH -t 12:00:00", "#SBATCH -A 0123", "#SBATCH -p no"} <= set(lines)


def test_keys_that_dask_jobqueue_would_pass_over_are_named(read):
    site = read(CLEAN + "    allowed-failures: 5\n    scheduler-options: {idle_timeout: 1h}\n  my_site: {cores: 2}\n")
    assert site.worker == read(CLEAN).worker
    [note] = site.notes
    assert all(key in note for key in ("slurm.allowed-failures", "options.idle_timeout", "jobqueue.my_site"))


def test_of_two_batch_systems_the_one_that_is_here_counts(read, tmp_path, monkeypatch):
    both = CLEAN + "  pbs: {cores: 1, memory: 1GB}\n"
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match=r"commands of none. Choose one, as in `farm: \{system: slurm\}`"):
        read(both)
    put_on_path(tmp_path / "pbs", monkeypatch, **PBS)
    assert read(both).system == "pbs"
    put_on_path(tmp_path / "slurm", monkeypatch, sbatch="", squeue="", scancel="")
    with pytest.raises(InputError, match="commands of slurm and pbs"):
        read(both)


HOME = """\
jobqueue:
  slurm:
    cores: 36
    processes: 18
    job-cpu: 8
    interface: ib0
    account: 0123
    queue: old
    walltime: 12:00:00
    job-extra: [--exclusive]
    job-script-prologue: [module load x]
    for-another-program: 1
"""


def test_the_users_dask_configuration_fills_in_what_the_file_leaves_out(read, home, tmp_path, monkeypatch):
    home.write_text(HOME)
    monkeypatch.setenv("DASK_JOBQUEUE__SLURM__QUEUE", "new")
    bare = "jobqueue:\n  slurm:\n    cores: 4\n    memory: 8GB\n"
    site = read(bare)
    assert f"Taken from {home}, since cluster.yaml leaves them out: job-cpu, interface, account," in site.notes[0]
    home.unlink()
    monkeypatch.delenv("DASK_JOBQUEUE__SLURM__QUEUE")
    whole = read(bare + HOME.partition("processes: 18\n")[2].replace("old", "new"))
    assert (site.worker, site.driver) == (whole.worker, whole.driver)
    assert "#SBATCH --cpus-per-task=1" in scripts.driver_script(site, JobFiles(Store(tmp_path)), "driver", [])


def test_null_keeps_a_key_of_the_dask_configuration_out(read, home, tmp_path):
    expected = script_of(read(CLEAN), tmp_path)
    home.write_text("jobqueue: {slurm: {account: mine, job-cpu: 8}}")
    with dask.config.set({"jobqueue.slurm.account": "mine", "jobqueue.slurm.job-cpu": 8}):
        assert script_of(read(CLEAN + "    account: null\n    job-cpu:\n"), tmp_path) == expected


def test_a_mistake_in_the_dask_configuration_is_placed_there(read, home):
    home.write_text("jobqueue: {slurm: {queue: a b}}")
    with pytest.raises(InputError, match=f"in your Dask configuration, {home}: jobqueue.slurm.queue must be one word"):
        read(CLEAN)


def test_an_allocation_is_one_job_for_all_nodes(read, tmp_path):
    site = read(CLEAN + "farm: {allocation: {nodes: 3, tasks-per-node: 2}}\n")
    lines = scripts.driver_script(site, JobFiles(Store(tmp_path)), "driver", ["drive", "a b"]).splitlines()
    asked = {line.removeprefix("#SBATCH ") for line in lines if line.startswith("#SBATCH")}
    sizes = {"--nodes=3", "--ntasks-per-node=2", "--cpus-per-task=4", "--mem=15G"}
    assert asked == sizes | {"-J farm", "-t 12:00:00", "--qos=long"}
    assert lines[-1].endswith(" -m farm drive 'a b'")
    assert read_cluster(ROOT / "cluster_configs/slurm_allocation.yaml").most == 4


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 15))


@pytest.mark.parametrize(
    ("typed", "said"),
    [
        (CLEAN.replace("walltime", "waltime"), r"jobqueue.slurm.waltime is not a key. Did you mean walltime\?"),
        (CLEAN.replace("slurm", "slrum"), r"Did you mean slurm\?"),
        (CLEAN + "    partition: debug\n", "calls it queue"),
        (CLEAN + "    jobs: 4\n", "belongs under farm"),
        (CLEAN + "farm:\n  driver:\n    succesors: 2\n", r"Did you mean successors\?"),
        (CLEAN + "farm:\n  jobs: {minimum: 3, maximum: 2}\n", "no less than its minimum"),
        (CLEAN + "    cores: 8\n", "line 7: cores is given twice"),
        (CLEAN + "    processes: 5\n", "more than cores"),
        (CLEAN + "    queue: “debug”\n", "line 7: use straight quotes"),
        (CLEAN + '    name: "a\\nrm x"\n', "must be one line"),
        (CLEAN + "    queue: a b\n", "must be one word"),
        (CLEAN + "farm: {system: pbs}\n", "jobqueue has only slurm"),
        (CLEAN + "fram: {jobs: 2}\n", r"Did you mean farm\?"),
        (CLEAN + "    gres: gpu:1\n", "under job-extra-directives, as --gres"),
        (CLEAN + "farm: {allocation: {nodes: 2}, jobs: 2}\n", "farm.jobs has no meaning beside farm.allocation"),
        (CLEAN + "farm: {allocation: {node: 2}}\n", r"Did you mean nodes\?"),
        (CLEAN.replace("slurm", "pbs") + "farm: {allocation: {nodes: 2}}\n", "for slurm only"),
        (CLEAN.replace("    memory", "\tmemory"), "line 4.*not tabs"),
        (CLEAN.replace("8GB", "8"), "with its unit"),
        (CLEAN.replace("8GB", "2,5GB"), "has a comma"),
        (CLEAN.replace("4  #", "2.5  #"), "whole number"),
        (CLEAN.replace("12:00:00", "1.5"), "hours:minutes:seconds"),
        (CLEAN.replace("    memory: 8GB\n", ""), "memory is missing"),
        ("", "one batch system, and has none"),
        ("[" * 100_000, "nested more than"),
        ("a: &a [*a]", "nested more than"),
        (BOMB, "counting aliases"),
        ("jobqueue: !!python/object/apply:os.getcwd [1]", "must hold keys"),
    ],
    ids=lambda value: value[-30:],
)
def test_mistakes_are_named(read, typed, said):
    with pytest.raises(InputError, match=said):
        read(typed)


@pytest.mark.parametrize(
    ("name", "worker", "not_in_driver"),
    [
        ("slurm", "#SBATCH --cpus-per-task=4", "--cpus-per-task=4"),
        ("slurm_whole_node", "#SBATCH --mem=0", "--exclusive"),
        ("slurm_preemptible", "#SBATCH -p preempt", "-p preempt"),
        ("slurm_gpu", "#SBATCH --gres=gpu:1", "--cpus-per-task=4"),
        ("pbs", "#PBS -l select=1:ncpus=8:mem=15GB", "ncpus=8"),
    ],
)
def test_templates(tmp_path, name, worker, not_in_driver):
    site = read_cluster(ROOT / f"cluster_configs/{name}.yaml")
    both = script_of(site, tmp_path), scripts.driver_script(site, JobFiles(Store(tmp_path)), "driver", ["drive"])
    assert worker in both[0].splitlines()
    assert not_in_driver not in both[1]
    for script in both:
        subprocess.run(["bash", "-n"], input=script, text=True, check=True)


@pytest.mark.parametrize(
    ("system", "line"),
    [
        ("sge", "#$ -l h_rt=12:00:00"),
        ("lsf", "#BSUB -W 12:00"),
        ("moab", "#PBS -l walltime=12:00:00"),
        ("oar", "#OAR -l /nodes=1/core=2,walltime=12:00:00"),
        ("htcondor", "MY.DaskWorkerCores = 2"),
    ],
)
def test_other_systems_work_by_name(read, tmp_path, system, line):
    last = "disk: 1GB" if system == "htcondor" else "walltime: 12:00:00"
    site = read(f"jobqueue:\n  {system}:\n    cores: 2\n    memory: 2GB\n    {last}\n")
    assert line in script_of(site, tmp_path).splitlines()
    assert "-m farm drive" in scripts.driver_script(site, JobFiles(Store(tmp_path)), "driver", ["drive"])


def test_paths_and_names_stay_text(read, tmp_path, monkeypatch):
    folder = tmp_path / AWKWARD
    files = JobFiles(Store(folder))
    files.logs.mkdir(parents=True)
    monkeypatch.chdir(folder)
    before = signal.getsignal(signal.SIGINT)
    site = read(CLEAN + "    python: printf '%s\\n'\n    name: a; $(b)\n    local-directory: $FAST/a `b`\n")
    script = script_of(site, folder)
    assert "#SBATCH -J a_b_" in script
    subprocess.run(["bash"], input=script, text=True, check=True, env={"FAST": "/fast disk"})
    assert {str(files.key), "/fast disk/a `b`"} <= set((files.logs / "worker.log").read_text().splitlines())
    assert not list(tmp_path.rglob("expanded"))
    assert signal.getsignal(signal.SIGINT) == before


FIRST_IMPORT = """
import signal, sys
from concurrent.futures import ThreadPoolExecutor
from farm.runtime.jobs.scripts import _job_class

before = signal.signal, signal.getsignal(signal.SIGINT)
assert "dask_jobqueue" not in sys.modules
assert {call}.__name__ == "SLURMJob"
assert (signal.signal, signal.getsignal(signal.SIGINT)) == before
"""


@pytest.mark.parametrize(
    "call", ["_job_class('slurm')", "ThreadPoolExecutor().submit(_job_class, 'slurm').result()"], ids=["main", "other"]
)
def test_dask_jobqueue_loads_on_any_thread_and_leaves_ctrl_c_alone(call):
    """In a new interpreter, because only the first import sets the handler."""
    done = subprocess.run([sys.executable, "-c", FIRST_IMPORT.format(call=call)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.long
def test_a_dry_run_needs_no_batch_system_and_writes_nothing(tmp_path):
    workflow, setting = write_workflow(tmp_path), "model.note=a b; $c"
    flags = ["--cluster", ROOT / "cluster_configs/pbs.yaml", "--dry-run", "--set", setting]
    printed = farm_json("submit", workflow, *flags, cwd=tmp_path)
    assert f"--set={setting}" in shlex.split(printed["driver"].splitlines()[-1])
    assert "--protocol tls" in printed["worker"]
    for command in ("run", "study", "plan"):
        assert farm_json(command, workflow, *flags, cwd=tmp_path) == {"worker": printed["worker"]}
    assert list(tmp_path.iterdir()) == [workflow]
