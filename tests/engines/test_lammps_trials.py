"""A trial goes on with the user's own simulation: whatever the script did, with thermostats, and with kicks."""

import runpy

import numpy as np
import pytest
from engine_checks import assert_pure, assert_trials_all_differ, trajectory
from helpers import ROOT
from lammps_scripts import BATH, CUBE, DIMERS, FLUID, KICK, PAIR, fluid, needs_lammps
from reference import z_score

import farm
from farm.models.base import digest

pytestmark = [needs_lammps, pytest.mark.both_builds]

FAINT_KICK = KICK | {"every": 10**6, "temperature": 1e-30, "keep": 1 - 1e-15}
TWO_TYPES = CUBE.replace("create_box 1", "create_box 2").replace("mass 1", "mass *") + "set atom 1*20 type 2\n"


def in_pieces(model, count):
    """The states after so many trials of one reading, each from where the last ended."""
    states = [model.start]
    for key in range(count):
        states.append(trajectory(model, 1, key, states[-1]).state[-1])
    return np.array(states)


def test_the_thermostat_is_the_one_that_the_script_really_left(tmp_path):
    (tmp_path / "stage_2.in").write_text("fix bath all langevin $T $T 0.05 77\njump last.in end\nunfix bath\n")
    (tmp_path / "last.in").write_text("unfix bath\nlabel end\n")
    (tmp_path / "in").write_text(
        FLUID + BATH + "variable T equal 4\nvariable i loop 3\nlabel again\nvariable T equal $(v_T/2)\nnext i\n"
        'jump SELF again\nif "$T > 1" then "unfix bath" elif "$T == 0.5" "variable n string 2" &\n'
        ' "include stage_${n}.in" else quit\nvariable T equal 9\nquit\nunfix bath\n'
    )
    model = farm.LAMMPS(tmp_path / "in", order="temp", every=50)
    before, temperatures = digest(model), model.order(trajectory(model, 60).state)[10:]
    # The temperature has 3 fewer degrees of freedom than the thermostat heats.
    count = len(model.atoms(model.start)[0])
    assert abs(z_score(temperatures.mean(), temperatures.std() / 7, 0.5 * count / (count - 1))) < 4
    assert_pure(model, steps=1)
    (tmp_path / "last.in").write_text("label end\n")
    assert digest(farm.LAMMPS(tmp_path / "in", order="temp", every=50)) != before


@pytest.mark.parametrize("fix", ["nve", "nvt temp 1 1 1"])
@pytest.mark.wheel_only
def test_a_cutoff_from_the_data_file_survives_a_new_seed(fix, tmp_path):
    (tmp_path / "data").write_text(
        "two\n\n2 atoms\n1 atom types\n0 5 xlo xhi\n0 5 ylo yhi\n0 5 zlo zhi\n\nMasses\n\n1 1\n\n"
        "Pair Coeffs # dpd\n\n1 25 4.5 1.3\n\nAtoms\n\n1 1 1 1 1\n2 1 2.1 1 1\n"
    )
    (tmp_path / "in").write_text(
        f"comm_modify vel yes\npair_style dpd 1 1 5\nread_data data\nfix move all {fix}\ntimestep 1e-7\n"
    )
    model = farm.LAMMPS(tmp_path / "in", order="pe*atoms", every=1)
    exact = 25 * 1.3 / 2 * (1 - 1.1 / 1.3) ** 2
    np.testing.assert_allclose(model.order(trajectory(model, 2).state), exact, rtol=1e-4)


@pytest.mark.parametrize(
    "fixes",
    [
        "fix move all npt temp 1 1 0.5 tri 1 1 2\n",
        pytest.param("fix move all nvt temp 1 1 0.5\nrun_style respa 2 2\n", marks=pytest.mark.long),
        pytest.param(
            "fix hold all setforce 0 0 0\nfix move all nvt temp 1 1 0.5\nfix pull all addforce 1 1 0\n"
            "fix hold all setforce NULL 0 NULL\nfix tie all spring/self 5\n",
            marks=pytest.mark.long,
        ),
    ],
    ids=["npt", "respa", "order of fixes"],
)
def test_trials_of_one_reading_go_where_plain_lammps_goes(fixes):
    model = fluid(fixes + "run 30\n", kick=FAINT_KICK)
    plain = fluid(fixes + "run 130\n", kick=FAINT_KICK)
    found, expected = (model._view(each) for each in (in_pieces(model, 10)[-1], plain.start))
    for own, right in zip(found, expected, strict=True):
        np.testing.assert_allclose(own, right, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(
    ("fixes", "keys"),
    [
        ("fix move all npt temp 1 1 0.5 iso 1 1 2\n", {"kick": KICK}),
        ("fix move all nph iso 1 1 2\nfix bath all temp/csvr 1 1 0.1 5\n", {}),
        ("fix move all nve\nfix swap all atom/swap 5 3 7 1 types 1 2\npair_coeff 1 2 0.5 1\n", {}),
        (BATH + "run_style respa 2 2\n", {}),
        (BATH + "fix mean all ave/time 2 5 10 c_thermo_temp\nrun 3\n", {"order": "f_mean"}),
        (BATH + "fix mean all ave/time 3 1 3 c_thermo_temp\nthermo_style custom f_mean\nthermo 0\n", {}),
    ],
    ids=["kick", "csvr", "swap", "respa", "average as λ", "average left in"],
)
def test_trials_are_pure_and_get_fresh_noise(fixes, keys):
    model = farm.LAMMPS(TWO_TYPES + fixes, **{"order": "energy", "every": 10} | keys)
    assert model.prepare() == []
    assert_pure(model, steps=3)


def test_trials_with_kicks_all_differ():
    assert_trials_all_differ(fluid("fix move all nvt temp 1 1 0.5\n", kick=KICK))


def test_kicks_keep_to_the_clock_of_the_trajectory():
    model = fluid("fix move all nve\nrun 1\n", every=2, kick=KICK)
    first, second = (trajectory(model, 4, key).state for key in (1, 2))
    # The readings are at the steps 1, 3, 5, 7 and 9, and the kick comes just after the fourth.
    assert [np.array_equal(*pair) for pair in zip(first, second, strict=True)] == [True] * 4 + [False]


def test_kicks_leave_frozen_atoms_and_directions_alone():
    fixes = (
        "velocity all set 0 0 0\ngroup still id 1:9\ngroup wall id 10:19\ngroup flat id 20:29\n"
        "group moving subtract all still\nfix move moving nve\nfix a wall setforce 0 0 0\nfix b flat planeforce 0 0 1\n"
        "reset_atoms id\n"
    )
    model = farm.LAMMPS(CUBE + fixes, order="pe", every=10, kick=KICK)
    moving = model._view(trajectory(model, 2).state[-1]).velocities != 0
    np.testing.assert_array_equal(moving, [[False] * 3] * 19 + [[True, True, False]] * 10 + [[True] * 3] * 79)


@pytest.mark.parametrize(
    "fixes",
    ["fix move all nve\nfix hold all shake 1e-8 50 0 b 1\n", "fix move all rigid/small molecule\n"],
    ids=["shake", "rigid"],
)
def test_a_thermostat_never_sees_a_kick_along_a_fixed_bond(fixes, tmp_path):
    """A scaling thermostat, or a barostat, would act on it before the constraint takes it out."""
    (tmp_path / "pair.txt").write_text(PAIR)
    (tmp_path / "in").write_text(DIMERS + fixes + "timestep 0.0005\n")
    model = farm.LAMMPS(tmp_path / "in", order="temp", every=1, kick={"temperature": 1.5, "every": 1, "keep": 0})
    states = trajectory(model, 60).state[1:]
    degrees_of_freedom = 64 * 5
    exact = 1.5 * degrees_of_freedom / (degrees_of_freedom - 3)
    assert abs(z_score(model.order(states).mean(), exact * (2 / degrees_of_freedom / 60) ** 0.5, exact)) < 4
    np.testing.assert_allclose(np.linalg.norm(np.diff(model.atoms(states[-1])[1], axis=0)[::2], axis=1), 0.5, rtol=1e-6)

    (tmp_path / "in").write_text(
        DIMERS
        + fixes.replace("nve", "nvt temp 1.5 1.5 0.005")
        .replace("small", "nvt/small")
        .replace("molecule", "molecule temp 1.5 1.5 0.005")
        + "timestep 0.0005\nvelocity all create 1.5 1\n"
    )
    scaled = farm.LAMMPS(tmp_path / "in", order="temp", every=1, kick={"temperature": 1.5, "every": 1, "keep": 0})
    assert scaled.order(trajectory(scaled, 300).state[100:]).mean() == pytest.approx(exact, rel=0.02)


@pytest.mark.long
def test_respa_keeps_the_temperature_although_every_reading_sets_it_up_anew():
    """Without amends, a reading at every step would lose half the noise."""
    script = CUBE.replace("coeff * * 1 1", "coeff * * 0 1") + BATH.replace("1 1 1", "1 1 0.1") + "run_style respa 2 2\n"
    model = farm.LAMMPS(script, order="ke/1.5", every=1)
    means = model.order(trajectory(model, 2100).state[101:]).reshape(20, -1).mean(axis=1)
    assert abs(z_score(means.mean(), means.std(ddof=1) / 20**0.5, 1.0)) < 4


def test_what_no_table_knows_fails_the_proof_and_the_quantity_is_named():
    script = CUBE + BATH + "fix mean all ave/time 1 1 1 c_thermo_temp ave running\nvariable push equal 9*f_mean\n"
    with pytest.raises(farm.InputError, match=r"would not continue.* in the velocities by .*mean \(ave/time\)"):
        farm.LAMMPS(script + "run 1\nfix push all addforce v_push 0 0\n", order="pe", every=10)


def test_a_long_script_is_not_run_again_by_each_worker(tmp_path):
    model = fluid(f'fix move all nvt temp 1 1 1\nprint ran append "{tmp_path}/runs"\n', kick=KICK)
    model.prepare()
    trajectory(model, 1)
    assert (tmp_path / "runs").read_text() == "ran\n"


@pytest.mark.long
def test_starts_have_their_own_thermostat_variables():
    fixes = "velocity all create 1 ${start}\nfix move all npt temp 1 1 0.5 iso 1 1 2\nrun 30\n"
    both, second = (fluid(fixes, kick=KICK, starts=starts) for starts in ([1, 2], [2]))
    np.testing.assert_array_equal(trajectory(both, 2, 1, both.starts[1]).state, trajectory(second, 2).state)


@pytest.mark.long
def test_plumed_runs_for_many_trials_and_a_growing_bias_is_refused(tmp_path):
    (tmp_path / "in").write_text(FLUID + BATH + "reset_atoms id\nfix p all plumed plumedfile p.dat outfile p.log\n")
    (tmp_path / "p.dat").write_text("d: DISTANCE ATOMS=1,2\nRESTRAINT ARG=d AT=2 KAPPA=500\nPRINT ARG=d FILE=out\n")
    try:
        model = farm.LAMMPS(tmp_path / "in", order=farm.order.distance(0, 1), every=10)
    except farm.InputError as error:
        # The wheel has no PLUMED, and must say so. The build from conda-forge has it.
        assert "PLUMED package which is not enabled" in str(error)  # noqa: PT017
        return
    assert model.order(in_pieces(model, 120))[-30:].mean() == pytest.approx(2, abs=0.2)
    (tmp_path / "p.dat").write_text("d: DISTANCE ATOMS=1,2\nMETAD ARG=d PACE=500 HEIGHT=1 SIGMA=0.1\n")
    with pytest.raises(farm.InputError, match="METAD, a bias that depends on the past"):
        farm.LAMMPS(tmp_path / "in", order="pe", every=10)


@pytest.mark.exhaustive
@pytest.mark.parametrize("check", ["spreads", "lammps_rate", "openmm_rate"])
def test_nose_hoover_with_kicks_agrees_with_a_plain_engine(check):
    sizes = {"spreads": {"trials": 4000}, "lammps_rate": {"events": 200, "points": 800}}
    found = runpy.run_path(str(ROOT / "benchmarks/thermostats.py"))[check](
        **sizes.get(check, {"events": 300, "points": 1500})
    )
    z, precision = np.reshape(found, (-1, 2)).T
    assert (abs(z) < 3.5).all()
    assert (precision < 0.15).all()
