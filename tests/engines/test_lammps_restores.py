"""A restored LAMMPS state is the saved one, whatever the script remembers and whatever the worker ran before."""

import contextlib
import dataclasses
import os
from pathlib import Path

import numpy as np
import pytest
from engine_checks import trajectory
from lammps_scripts import BATH, CUBE, KICK, needs_lammps

import farm
from farm.engines.lammps.layout import StateLayout
from farm.models.base import digest

pytestmark = [needs_lammps, pytest.mark.both_builds]

NO_KICK = {"temperature": 1e-30, "every": 10**6, "keep": 1 - 1e-15}
NVE, NVT = "fix move all nve\n", "fix move all nvt temp 2 2 0.5\n"
HOT = """\
atom_modify map array
lattice fcc 0.8
region box block 0 2 0 2 0 2
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/cut 1.12246
pair_coeff * * 1 1
velocity all create 4 1
timestep 0.004
"""
ALONE = "region box block -9 9 -9 9 -9 9\ncreate_box 1 box\ncreate_atoms 1 single -1 0 0\nmass 1 1\n"
QUARTIC = """\
atom_style bond
region box block -20 20 -20 20 -20 20
create_box 1 box bond/types 1 extra/bond/per/atom 1 extra/special/per/atom 2
create_atoms 1 single 0 0 0
create_atoms 1 single 0.96 0 0
mass 1 1
pair_style lj/cut 2.5
pair_coeff 1 1 0 1
special_bonds lj/coul 1 1 1
bond_style quartic
bond_coeff 1 1200 -0.55 0.25 1.3 34.6878
create_bonds single/bond 1 1 2
fix move all nve
fix bath all langevin 8 8 0.2 ${seed}
timestep 0.002
"""
SUM = "compute m all reduce sum v_a\nvariable lam equal c_m\n"
VACANCIES = "compute cells all voronoi/atom occupation\nvariable a atom c_cells[1]==0\n" + SUM
SLABS = (
    "compute c all chunk/atom bin/1d x lower 0.5 units reduced ids once\ncompute m all com/chunk c\n"
    "variable lam equal c_m[2][1]\n"
)
MOVED = "compute u all property/atom xu\nfix s all store/state 200 {}\nvariable a atom (c_u-f_s)^2\n" + SUM


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def goes_on(lines):
    """Give λ one reading after some states: left alone, and restored on a worker that has run other trials."""
    model = farm.LAMMPS(HOT + lines, order="lam", every=10, kick=NO_KICK)
    states, chosen, found = trajectory(model, 75).state, np.array([73, 31, 62]), []
    with contextlib.closing(model._new_engine()) as other:
        for at in chosen:
            other.begin(states[at], 2)
            found.append(other.advance()[0])
    return found, model.order(states[chosen + 1])


@pytest.mark.parametrize(
    "lines",
    [
        pytest.param(NVE + VACANCIES, marks=pytest.mark.wheel_only),
        NVE + SLABS,
        NVE + MOVED.format("xu"),
        pytest.param(
            NVE + "fix p all property/atom d_seen\ncompute s all property/atom d_seen\nvariable a atom d_seen||(vx>3)\n"
            "fix mark all set 10 0 group all d_seen v_a\ncompute m all reduce sum c_s\nvariable lam equal c_m\n",
            marks=pytest.mark.wheel_only,
        ),
        NVE + "run 3\nvariable a atom vx>0\ngroup g dynamic all var a every 5\nvariable lam equal count(g)\n",
    ],
    ids=["vacancies", "slabs", "store/state", "fix set", "dynamic group"],
)
def test_a_restore_does_not_change_the_next_reading(lines):
    found, expected = goes_on(lines)
    assert len(set(expected)) > 1
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("lines", "error", "message"),
    [
        pytest.param(NVT + VACANCIES, farm.InputError, "voronoi/atom goes by what", marks=pytest.mark.wheel_only),
        (NVT + SLABS, farm.InputError, "line 12: compute chunk/atom goes by what it found the first time"),
        (NVE + MOVED.format("c_u"), farm.InputError, "left to itself in λ"),
        (NVE + "compute m all msd average yes\nvariable lam equal c_m[4]\n", farm.InputError, "left to itself in λ"),
        (NVE + "fix t all thermal/conductivity 100 z 4\nvariable lam equal f_t\n", farm.RunError, "saved one: λ was"),
        (
            NVE + "variable a atom x>1\ngroup g dynamic all var a every 50\nvariable lam equal count(g)\n",
            farm.InputError,
            "g is renewed every 50 time steps.*multiple",
        ),
    ],
    ids=["vacancies", "slabs", "stored compute", "average", "tally", "dynamic group"],
)
def test_an_order_that_a_restore_would_change_is_refused(lines, error, message):
    with pytest.raises(error, match=message):
        goes_on(lines)


def test_a_bond_that_one_trial_breaks_is_whole_for_the_next():
    model = farm.LAMMPS(QUARTIC, order=farm.order.distance(0, 1), every=10)
    first, broken = trajectory(model, 5).state, trajectory(model, 150, 2).state
    assert model.order(broken)[-1] > 1.5
    np.testing.assert_array_equal(trajectory(model, 5).state, first)


@pytest.mark.long
@pytest.mark.parametrize("known", [True, False], ids=["its own state", "another worker's"])
def test_the_energy_shows_what_no_table_knows(known):
    """The bond is restored in place here, as an unknown style would be."""
    model = farm.LAMMPS(QUARTIC, order=farm.order.distance(0, 1), every=10)
    proven, rows = model._settings["proven"], model._layout._rows_end
    start, early = trajectory(model, 1).state[:, :rows]
    layout = StateLayout(*proven.layout[:2], 0)
    model._settings["proven"] = proven._replace(layout=layout, setup=dataclasses.replace(proven.setup, remembers=False))
    model._layout = layout
    with contextlib.closing(model._new_engine()) as engine:
        engine.begin(start, 2)
        own = (engine.advance(), engine.state())[1]
        engine.begin(start, 2)
        assert max(engine.advance()[0] for _ in range(150)) > 1.5
        engine.begin(own if known else early, 3)
        with pytest.raises(farm.RunError, match="not the saved one: the potential energy was"):
            engine.advance()


def test_a_chunk_compute_does_not_give_the_result_of_the_trial_before():
    lines = (
        "compute c all cluster/atom 1.05\ncompute k all chunk/atom c_c compress yes\n"
        "compute n all property/chunk k count\ncompute all all reduce sum c_k c_c\n"
    )
    model = farm.LAMMPS(CUBE + BATH + lines + "run 50\n", order="c_all[1]", every=20)
    # The check of λ, when there is time for it, would renew the compute too.
    proven = model._settings["proven"]
    model._settings["proven"] = proven._replace(standard=proven.standard._replace(slack=[0, np.inf]))
    model._engine.close()
    short, longer = ([model.order(trajectory(model, n, key).state)[1] for key in range(4)] for n in (1, 2))
    assert short == longer


@pytest.mark.parametrize(
    ("script", "order"),
    [
        (CUBE + BATH + "variable a atom x<2\n" + SUM, "lam"),
        (CUBE + BATH + "neighbor 0.2 bin\nneigh_modify every 20 check no\n", "pe"),
        (CUBE + BATH + "fix squeeze all press/berendsen iso 1 1 5\n", "pe"),
        ("boundary p p s\n" + CUBE + BATH, "lz"),
        (CUBE + BATH + "variable f atom -x/9\nfix a all addforce v_f 0 0\n", "f_a[1]"),
    ],
    ids=["wrapping", "old lists", "berendsen", "shrink-wrapped", "a fix's total"],
)
def test_what_any_new_run_changes_is_no_fault(script, order):
    model = farm.LAMMPS(script, order=order, every=10)
    state = model.start
    for key in range(30):
        state = trajectory(model, 2, key, state).state[1]


@pytest.mark.parametrize(("dt", "damping"), [(0.002, 0.05), (0.005, 0.5)])
def test_a_barostat_may_have_a_rescaling_thermostat(dt, damping):
    fixes = f"timestep {dt}\nfix move all nph iso 5 5 0.5\nfix bath all temp/csvr 0.8 0.8 {damping} 7\nrun 100\n"
    assert trajectory(farm.LAMMPS(CUBE + fixes, order="vol", every=20), 2).state.size


@pytest.mark.wheel_only
def test_a_ramp_in_the_thermostat_of_ellipsoids_is_refused():
    script = "atom_style ellipsoid\n" + ALONE.replace("mass 1 1", "set atom 1 shape 1 1 1")
    with pytest.raises(farm.InputError, match="nve/dotc/langevin ramps"):
        farm.LAMMPS(script + "fix bath all nve/dotc/langevin 0.1 2 1 ${seed} angmom 10\n", every=10)


@pytest.mark.parametrize(
    ("lines", "held"),
    [
        ("fix move all nvt temp 0.47 0.47 0.5\n", "0.47"),
        (NVE + "variable T equal 2/2\nfix bath all langevin v_T 1 1 1\n", None),
        (NVE + "variable T equal 1+time\nfix bath all temp/berendsen v_T 1 1\n", "v_T"),
    ],
)
def test_a_kick_at_another_temperature_is_doubted(lines, held):
    notes = farm.LAMMPS(CUBE + lines, order="temp", every=10, kick=KICK)._notes
    assert [note.code for note in notes] == ["lammps_kick"] * bool(held)
    assert all(f"at {held}, and the kick's is 1." in note.text for note in notes)


def test_plumed_is_not_given_ids_with_gaps(monkeypatch):
    monkeypatch.setattr("farm.order.plumed_bridge.function.find_library", lambda: None)
    Path("plumed.dat").write_text("d: DISTANCE ATOMS=3,4\n")
    gap = "group gone id 2\ndelete_atoms group gone compress no\n"
    with pytest.raises(farm.InputError, match=r"IDs have gaps.*reset_atoms id"):
        farm.LAMMPS(CUBE + gap + BATH, order=farm.order.plumed("plumed.dat", "d"), every=10)


@pytest.mark.wheel_only
def test_a_growing_bias_in_colvars_is_refused():
    Path("bias").write_text("# metadynamics {\nMetaDynamics {\n colvars d\n}\n")
    with pytest.raises(farm.InputError, match="bias has MetaDynamics, a bias that depends on the past"):
        farm.LAMMPS(CUBE + BATH + "fix bias all colvars bias\n", every=10)


@pytest.mark.long
def test_the_environment_is_part_of_the_model_unless_it_only_names_output(monkeypatch):
    lines = "variable E getenv PUSH\nvariable F equal 2*v_E\nvariable job getenv JOB\nlog ${job}.log\n"

    def built(push, job):
        monkeypatch.setenv("PUSH", push)
        monkeypatch.setenv("JOB", job)
        return farm.LAMMPS(ALONE + lines + BATH + "fix push all addforce v_F 0 0\n", every=10)

    first = built("1", "a")
    expected = trajectory(first, 2).state
    assert digest(built("1", "b")) == digest(first) != digest(built("2", "a"))
    first._engine.close()
    np.testing.assert_array_equal(trajectory(first, 2).state, expected)


def test_a_file_in_the_folder_of_potentials_is_part_of_the_model(tmp_path, monkeypatch):
    (folder := tmp_path / "potentials").mkdir()
    monkeypatch.setenv("LAMMPS_POTENTIALS", f"{tmp_path / 'absent'}{os.pathsep}{folder}")
    lines = "create_atoms 1 single 0 0 0\npair_style table linear 100\npair_coeff 1 1 p.table T\n"

    def built(force):
        (folder / "p.table").write_text(f"T\nN 2\n\n1 0.1 {2.9 * force} {force}\n2 3.0 0 {force}\n")
        return farm.LAMMPS(ALONE + lines + BATH, every=10)

    first = built(1)
    expected = trajectory(first, 2).state
    assert digest(built(2)) != digest(first)
    first._engine.close()
    np.testing.assert_array_equal(trajectory(first, 2).state, expected)
