"""Cluster files as people write them, and the job scripts made from them."""

import shlex
import signal
import subprocess
import sys

import pytest
from batch_jobs import AWKWARD
from helpers import ROOT, farm_json, write_workflow

from farm.errors import InputError
from farm.runtime.jobs import scripts
from farm.store.jobs import JobFiles
from farm.store.store import Store
from farm.workflow.cluster_file import read_cluster

CLEAN = """\
jobqueue:
  slurm:
    cores: 4  # one café
    memory: 8GB
    walltime: "12:00:00"
    job-extra-directives: [--qos=long]
"""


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
    ],
)
def test_other_spellings_mean_the_same(read, typed):
    assert read(typed) == read(CLEAN)


def test_values_stay_as_typed(read, tmp_path):
    site = read(CLEAN.replace('"12:00:00"', "12:00:00") + "    account: 0123\n    queue: no\n")
    assert site.worker.seconds == 12 * 3600
    lines = script_of(site, tmp_path).splitlines()
    assert {"#SBATCH -t 12:00:00", "#SBATCH -A 0123", "#SBATCH -p no"} <= set(lines)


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
        (CLEAN + "  pbs: {cores: 1}\n", "one batch system, and has slurm and pbs"),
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


def test_a_dry_run_needs_no_batch_system_and_writes_nothing(tmp_path):
    workflow, setting = write_workflow(tmp_path), "model.note=a b; $c"
    flags = ["--cluster", ROOT / "cluster_configs/pbs.yaml", "--dry-run", "--set", setting]
    printed = farm_json("submit", workflow, *flags, cwd=tmp_path)
    assert f"--set={setting}" in shlex.split(printed["driver"].splitlines()[-1])
    assert "--protocol tls" in printed["worker"]
    for command in ("run", "study", "plan"):
        assert farm_json(command, workflow, *flags, cwd=tmp_path) == {"worker": printed["worker"]}
    assert list(tmp_path.iterdir()) == [workflow]
