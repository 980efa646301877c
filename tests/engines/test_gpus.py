"""Dealing out GPUs, and OpenMM's code for them. That runs without a GPU on OpenCL, through pocl."""

import os

import numpy as np
import pytest
from click.testing import CliRunner
from engine_checks import assert_pure, trajectory
from helpers import ROOT
from lammps_scripts import needs_lammps

import farm
from farm.cli import commands
from farm.config.cluster_file import read_cluster
from farm.hosting import devices

WELL = """\
region box block -9 9 -9 9 -9 9
create_box 1 box
create_atoms 1 single -1 0 0
create_atoms 1 single 0.1 0 0
mass 1 1
pair_style lj/cut 2.5
pair_coeff * * 1 1
fix move all nve
fix bath all langevin 0.2 0.2 1.0 ${seed}
"""
TELLING = """\
import os
from pathlib import Path
from ase import Atoms
from ase.md.langevin import Langevin
import farm

class Spring:
    def __init__(self):
        Path({folder!r}, str(os.getpid())).write_text(os.environ.get("CUDA_VISIBLE_DEVICES", "all"))

    def get_forces(self, atoms):
        return -atoms.positions

def dynamics(atoms, rng):
    return Langevin(atoms, 0.3, temperature_K=300, friction=0.5, fixcm=False, rng=rng)

def model():
    return farm.ASE(Atoms("H"), calculator=Spring, dynamics=dynamics, order=lambda f: f.positions[0, 0], every=2)
"""


def test_devices_are_dealt_out_in_turn_among_those_of_the_job(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "GPU-a, GPU-b,GPU-c")
    assert [own["CUDA_VISIBLE_DEVICES"] for own in devices.dealt_out([2, 0], 3)] == ["GPU-c", "GPU-a", "GPU-c"]
    assert devices.dealt_out([], 2) == [{}, {}]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"gpus": 2}, "must list the numbers"),
        ({"gpus": [-1]}, "must list the numbers"),
        ({"gpus": [2]}, "CUDA_VISIBLE_DEVICES=4,5 leaves 2"),
        ({"gpus": [0], "cluster": "allocation"}, "ask for a GPU in the cluster file"),
    ],
)
def test_bad_gpus_name_their_cause(keys, message, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5")
    with pytest.raises(farm.InputError, match=message):
        farm.run(farm.maier_stein(), interfaces=[-0.7, 0.7], **keys)


@pytest.mark.long
@pytest.mark.parametrize("cluster", ["threads", "processes"])
def test_each_worker_shows_its_engine_one_of_the_gpus(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(devices.this_thread, "environment", {})
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6")
    (seen := tmp_path / "seen").mkdir()
    (tmp_path / "telling.py").write_text(TELLING.format(folder=str(seen)))
    sampling = "interfaces = [0.1, 0.2]\npoints = 40\nequilibration = 8\nwalkers = 8"
    (workflow := tmp_path / "w.toml").write_text(f'seed = 1\n[model]\nuse = "telling.py:model"\n[sampling]\n{sampling}')
    flags = ["--out", str(tmp_path / "run.zarr"), "--cluster", cluster, "--gpus", "1,2", "--batch", "1"]
    result = CliRunner().invoke(commands, ["run", str(workflow), *flags], catch_exceptions=False)
    assert result.exit_code == 0
    assert {file.read_text() for file in seen.iterdir()} == {"5", "6"}
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "4,5,6"


def test_one_trial_may_use_all_the_cores_that_a_gpu_job_reserves():
    site = read_cluster(ROOT / "cluster_configs/slurm_gpu.yaml")
    assert site.with_ranks(4).threads_per_job == site.with_ranks(2).threads_per_job == 1
    with pytest.raises(farm.InputError, match="one trial needs 5"):
        site.with_ranks(5)


@needs_lammps
@pytest.mark.both_builds
def test_lammps_takes_its_accelerator_from_the_arguments():
    script = WELL + "if $(!is_active(package,omp)) then no_such_command\n"
    fast = farm.LAMMPS(script, every=20, arguments=["-sf", "omp", "-pk omp 1"])
    plain = farm.LAMMPS(WELL, every=20)
    np.testing.assert_allclose(*(each.frame(trajectory(each, 3).state[-1]).positions for each in (fast, plain)))
    with pytest.raises(farm.InputError, match=r"takes -kokkos, -suffix and -package.*not '-in'"):
        farm.LAMMPS(WELL, every=20, arguments=["-sf", "omp", "-in", "other.in"])
    with pytest.raises(farm.InputError, match="Check `arguments`"):
        farm.LAMMPS(WELL, every=20, arguments=["-k"])


def on_opencl(integrator, *forces, **keys):
    import openmm

    if "OpenCL" not in [openmm.Platform.getPlatform(i).getName() for i in range(openmm.Platform.getNumPlatforms())]:
        pytest.skip("needs OpenCL, such as Debian's pocl-opencl-icd")
    system, bond = openmm.System(), openmm.HarmonicBondForce()
    system.addParticle(12), system.addParticle(12), bond.addBond(0, 1, 0.3, 1000)
    for force in (bond, *forces):
        system.addForce(force)
    keys |= {"positions": [(0, 0, 0), (0.3, 0, 0)], "order": farm.order.distance(0, 1), "every": 10}
    return farm.OpenMM(system, integrator, platform="OpenCL", **keys)


@pytest.mark.engines
def test_on_opencl_nose_hoover_with_kicks_repeats_from_a_seed():
    import openmm

    keys = {"kick": {"temperature": 300, "every": 10, "keep": 0.99}, "properties": {"DeterministicForces": True}}
    model = on_opencl(openmm.NoseHooverIntegrator(300, 50, 0.002), **keys)
    assert_pure(model, 2)
    with pytest.raises(farm.InputError, match=r"OpenCL platform has no 'Threads'. It has: DeviceIndex"):
        on_opencl(openmm.VerletIntegrator(0.002), kick=keys["kick"], properties={"Threads": 2})


@pytest.mark.engines
def test_on_opencl_two_parts_that_draw_noise_share_a_seed():
    import openmm

    verlet = openmm.CustomIntegrator(0.002)
    verlet.addUpdateContextState()
    for name, formula in (("v", "v+dt*f/m/2"), ("x", "x+dt*v"), ("v", "v+dt*f/m/2")):
        verlet.addComputePerDof(name, formula)
    model = on_opencl(verlet, openmm.AndersenThermostat(300, 500))
    one, again, other = (model.order(trajectory(model, 2, key).state)[-1] for key in (1, 1, 2))
    assert one == again != other
