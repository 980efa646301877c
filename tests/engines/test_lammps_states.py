"""The rates among three states of an atom in LAMMPS, against plain LAMMPS, and a sweep of a variable."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import farm
from farm.config.starters import write_starter
from farm.engines.lammps import library
from farm.store.store import Store

pytest.importorskip("lammps", reason="needs the lammps extra")

SCRIPT = """
atom_modify map array
region box block -50 50 -50 50 -50 50
create_box 1 box
{atoms}
mass 1 1.0
pair_style none
variable pull atom -260*x*(x*x-1)*(x*x-0.3)+0.8
variable hold_y atom -20*y
variable hold_z atom -20*z
fix wells all addforce v_pull v_hold_y v_hold_z
fix move all nve
fix bath all langevin 1.0 1.0 0.025 {seed}
timestep 0.005
variable place equal x[1]
"""
EVERY = 25


def state_of(x):
    return np.select([x < -0.97, abs(x) < 0.06, x > 0.97], [0, 1, 2], -1)


def brute_force(atoms=2000, readings=6000):
    """Count the hops of many independent atoms, and the time for which each state was the last that they visited."""
    engine = library.start({}, 1)
    placing = f"create_atoms 1 random {atoms} 1 NULL\nset group all x -1 y 0 z 0\natom_modify sort 0 0"
    engine.commands_string(SCRIPT.format(atoms=placing, seed=7) + "run 400")
    last, hops, time = np.zeros(atoms, int), np.zeros((3, 3)), np.zeros(3)
    for _ in range(readings):
        engine.command(f"run {EVERY} pre no post no")
        now = state_of(engine.numpy.extract_atom("x")[:atoms, 0])
        time += np.bincount(last, minlength=3) * EVERY * 0.005
        moved = (now >= 0) & (now != last)
        np.add.at(hops, (last[moved], now[moved]), 1)
        last[moved] = now[moved]
    engine.close()
    return hops, time[:, None]


@pytest.mark.exhaustive
@pytest.mark.timeout(3600)
def test_three_states_agree_with_brute_force(tmp_path):
    # In a process of its own, which LAMMPS and its MPI may do with as they like.
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        hops, time = pool.submit(brute_force).result()
    script = SCRIPT.format(atoms="create_atoms 1 single -1 0 0", seed="${seed}")
    states = {"left": "order < -0.97", "middle": "abs(order) < 0.06", "right": "order > 0.97"}
    result = farm.rate_matrix(
        farm.LAMMPS(script, order="place", every=EVERY), states, error=0.2, seed=1, workers=1, out=tmp_path
    )
    print(result.rate.values, result.rate_error.values, hops / time, hops, int(result.steps), result.warnings)
    seen = hops > 30
    assert seen.sum() == 4
    assert (result.rate.values > 0)[seen].all()
    errors = np.hypot(result.rate_error.values, np.sqrt(hops) / time)
    assert (abs(result.rate.values - hops / time) < 3.5 * errors)[seen].all()
    # Flights over the middle well are too rare for brute force to check.
    assert set(result.warning_codes) <= {"exit_unseen", "order_misses_feature"}


@pytest.mark.long
def test_a_study_sweeps_a_variable_by_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_starter("lammps", tmp_path)
    settings = {"interfaces": ["1.3 + barrier / 1000", 1.7], "points": 40, "until": 0, "seed": 1, "equilibration": 20}
    model = farm.LAMMPS("system.in", order="length", every=10, variables={"barrier": 4})
    farm.study(model, {"barrier": [3, 6]}, out="study.zarr", **settings)
    manifests = sorted(
        (Store(each).run_manifest() for each in Path("study.zarr/runs").glob("barrier*")),
        key=lambda each: each.design.basin,
    )
    assert [each.design.basin for each in manifests] == [1.303, 1.306]
    assert [each.fingerprint["parts"]["variables[barrier]"] for each in manifests] == ["'3'", "'6'"]
