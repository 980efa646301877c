import ipaddress
import re
import shutil
import sys
import tempfile

import numpy as np
import pytest
from engine_checks import (
    PERIOD,
    PUSH,
    STARTS,
    WELL,
    assert_exact_in_the_well,
    assert_exact_over_a_period,
    assert_exact_with_products,
    assert_nothing_left_in,
    assert_pure,
    assert_rates_agree,
    assert_runs_without_order,
    assert_the_engine_gets_the_time,
    assert_trials_all_differ,
    assert_workers_change_no_bit,
    model_of,
    processes_in,
    trajectory,
)
from helpers import ROOT
from lammps_scripts import BATH, CUBE, KICK, fluid, needs_lammps

import farm
from farm.engines.lammps import timing
from farm.engines.lammps.history import PAIR, History
from farm.engines.lammps.script import own_commands
from farm.models.base import digest

pytestmark = [needs_lammps, pytest.mark.both_builds]

TEMPLATE, DIMER = "farm/templates/lammps", "workflows/lammps_dimer"
WELL_SCRIPT = f"""\
region box block -9 9 -9 9 -9 9
create_box 1 box
create_atoms 1 single -1 0 0
mass 1 1
variable force atom x-x^3
fix well all addforce v_force 0 0
fix move all brownian {WELL["epsilon"] / 2} ${{seed}} gamma_t 1 rng gaussian
timestep {WELL["dt"]}
"""


def first_x(frame):
    return frame.positions[0, 0]


def two_starts(**keys):
    script = WELL_SCRIPT.replace("single -1", "single ${start}")
    return farm.LAMMPS(script, **{"order": "xcm(all,x)", "every": 1, "starts": STARTS} | keys)


def driven_well():
    script = WELL_SCRIPT.replace("x-x^3", f"x-x^3+v_push\nvariable push equal {PUSH}*sin(2*PI*time/{PERIOD})")
    return farm.LAMMPS(script, order="xcm(all,x)", every=1)


def test_100_trials_from_one_state_all_differ():
    assert_trials_all_differ(model_of(TEMPLATE))


@pytest.mark.long
@pytest.mark.parametrize(
    "fixes",
    [
        BATH + "run 50\n",
        "fix move all nph tri 1 1 2\nfix bath all langevin 1 1 &\n 1 ${seed} # a comment\n",
        pytest.param(
            "fix move all nve\npair_style dpd 1 1.2 ${seed}\npair_coeff * * 25 4.5\ncomm_modify vel yes\n",
            marks=pytest.mark.wheel_only,
        ),
    ],
    ids=["langevin", "barostat", "dpd"],
)
def test_a_trial_is_pure(fixes):
    model = fluid(fixes, order="c_highest")
    assert model.prepare() == []
    assert_pure(model)


def test_a_trial_of_charged_spinning_spheres_is_pure():
    script = "atom_style hybrid sphere charge\n" + CUBE
    script += (
        "set atom 1 charge 1\nset atom 2 charge -1\npair_style lj/cut/coul/long 1.6\npair_coeff * * 1 1\n"
        "kspace_style pppm 1e-3\nfix move all nve/sphere\nfix bath all langevin 1 1 1 ${seed} omega yes\n"
    )
    assert_pure(farm.LAMMPS(script + "compute spin all erotate/sphere\n", order="c_spin", every=2), steps=2)


@pytest.mark.long
def test_without_noise_a_trial_continues_the_trajectory_it_came_from():
    """Positions, velocities, box, image flags, the timestep and the last friction force must all be restored."""
    script = CUBE + (
        "velocity all set 9 0 0 sum yes units box\nfix move all nve\nfix bath all langevin 0 0 2 ${seed}\n"
        "fix drift all momentum 73 linear 1 0 0\nfix press all press/berendsen iso 0 0 5\n"
    )
    model = farm.LAMMPS(script, order="vol", every=10)
    whole = trajectory(model, 12)
    resumed = trajectory(model, 6, 2, whole.state[6])
    for part in (1, 2):
        np.testing.assert_allclose(*(model.atoms(each.state[-1])[part] for each in (resumed, whole)), atol=1e-8)
    np.testing.assert_allclose(whole.time, 0.05 * np.arange(13))
    names, positions, box = model.atoms(whole.state[-1])
    assert np.linalg.det(box) == pytest.approx(model.order(whole.state)[-1])
    assert abs(np.linalg.det(box) / model.order(whole.state)[0] - 1) > 0.01
    assert (positions - model.atoms(model.start)[1])[:, 0].min() > 2
    assert set(names) == {"1"}
    with pytest.raises(farm.InputError, match="no noise"):
        model.prepare()


def test_a_python_function_reads_what_the_variable_does():
    own = model_of(DIMER)
    python = model_of(DIMER, order=lambda frame: np.linalg.norm(frame.positions[0] - frame.positions[1]))
    np.testing.assert_allclose(*(model.order(trajectory(model, 200).state) for model in (own, python)), rtol=1e-12)


def test_the_model_carries_its_files_and_touches_no_folder_of_the_user(tmp_path, monkeypatch):
    study = tmp_path / "study"
    (study / "scripts").mkdir(parents=True)
    shutil.copy(ROOT / "workflows/program_dimer/start.data", study / "my start.data")
    (study / "scripts/bath.in").write_text(BATH)
    (study / "scripts/in").write_text(
        'log run.log\natom_style bond\nread_data "../my start.data"\npair_style lj/cut 1.12\npair_coeff * * 1 1\n'
        "bond_style harmonic\nbond_coeff 1 50 1.1\ninclude bath.in\ndump all all atom 1 atoms.dump\nrun 5\n"
    )
    monkeypatch.chdir(study)
    before = sorted(study.rglob("*"))
    model = farm.LAMMPS("scripts/in", order="pe", every=5)
    assert sorted(study.rglob("*")) == before

    moved = study.rename(tmp_path / "moved")
    (moved / "scripts/in").write_text("# A comment is no change.\n" + (moved / "scripts/in").read_text())
    assert_pure(model)
    assert digest(farm.LAMMPS(moved / "scripts/in", order="pe", every=5)) == digest(model)
    (moved / "my start.data").write_text((moved / "my start.data").read_text().replace("\n1 1\n", "\n1 2\n"))
    assert digest(farm.LAMMPS(moved / "scripts/in", order="pe", every=5)) != digest(model)


@pytest.mark.long
def test_a_script_and_what_it_includes_may_be_saved_as_utf_16(tmp_path):
    def moved(encoding):
        (tmp_path / "in").write_text(
            "# 1 Å\nregion box block 0 9 0 9 0 9\ncreate_box 1 box\ncreate_atoms 1 single 1 1 1\n"
            "mass 1 1\ninclude bath\n",
            encoding,
        )
        (tmp_path / "bath").write_text("fix move all nve\nfix bath all langevin 1 1 1 5\n", encoding)
        return farm.simulate(farm.LAMMPS(tmp_path / "in", order="xcm(all,x)", every=5), time=0.1, seed=1).order

    assert moved("utf-16").equals(moved("utf-8"))


def test_the_engine_opens_no_port_and_a_dead_one_is_reported_and_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    model = fluid()
    expected = trajectory(model, 2).state
    (engine,) = processes_in(tmp_path)
    assert all(ipaddress.ip_address(each.laddr.ip).is_loopback for each in engine.net_connections())
    engine.kill()
    with pytest.raises(farm.RunError, match="LAMMPS was killed by signal 9"):
        trajectory(model, 2)
    np.testing.assert_array_equal(trajectory(model, 2).state, expected)
    del model
    assert_nothing_left_in(tmp_path)


def test_a_system_that_blows_up_stops_the_run():
    model = fluid(BATH + "variable T equal 1+1e6*(step>99)\nfix bath all langevin v_T 1 1 1\n")
    with pytest.raises(farm.RunError, match=r"(?s)LAMMPS failed during a run.*smaller timestep"):
        trajectory(model, 50)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fluid("fix move all nve\n"), r"no noise.*kick.*\$\{seed\}"),
        (lambda: fluid(BATH + 'if "1 > 0" then "unfix bath"\n'), "no noise"),
        (lambda: fluid(BATH.replace("1 1 1", "$(2) $(1) 1")), "line 14: langevin ramps"),
        (lambda: fluid(BATH + "fix in all evaporate 1 1 box 1\n"), "line 15: fix evaporate adds or removes atoms"),
        (lambda: fluid(BATH + "fix a all ave/time 1 4 4 c_thermo_temp\n", order="f_a"), "every 4 time steps.*multiple"),
        (lambda: fluid(BATH + "jump SELF nowhere\n"), "label nowhere"),
        (lambda: fluid(BATH + "include absent.in\n"), "line 15: there is no file .*absent.in"),
        (lambda: fluid("", kick=KICK), "A kick would move nothing"),
        (lambda: fluid(kick={"temperature": 1}), "kick needs a temperature, every and keep"),
        (lambda: fluid(kick=KICK | {"keep": 1}), "kick.keep"),
        (lambda: fluid(kick=KICK | {"temperature": "hot"}), "kick.temperature"),
        (lambda: fluid(ranks=0), "ranks is the number"),
        (lambda: fluid(order={"use": "cluster"}), "order.use must be one of .*largest_cluster"),
        (lambda: fluid(order={"use": "distance", "first": 0}), "second.*takes first, second"),
        (lambda: fluid(BATH + "timestpe 1\n"), "LAMMPS failed in script.*timestpe 1"),
        (lambda: fluid(order="enrgy"), "(?s)enrgy.*The variables: .*energy"),
        (lambda: fluid(order=lambda frame: 1 / 0), r"ZeroDivisionError.*test_lammps.py, line \d+"),
        (lambda: fluid(order=3), "order must name a variable"),
        (lambda: fluid(in_a="v_enrgy < 0"), "v_enrgy, which script does not define.*energy"),
        (lambda: fluid(BATH + "variable all atom x\n", in_a="v_all < 0"), "(?s)v_all.*equal style"),
        (lambda: fluid(starts=[1, 2]), r"\$\{start\}, which the script does not use"),
        (lambda: fluid(BATH + "timestep ${start}\n", starts=[1, 2]), "line 15: all starts share"),
        (lambda: two_starts(starts=[[0, 0, 0]]), r"starts\[0\] must be a value"),
        (lambda: two_starts(variables={"start": 1}), "variables sets start"),
        (lambda: fluid(every=0), "every is the number"),
        (lambda: fluid(files=["absent.table"]), "files: cannot read .*absent.table"),
        (lambda: farm.LAMMPS("absent.in", order="pe", every=1), "script: cannot read .*absent.in"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(farm.InputError, match=message):
        build()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "lammps", None)
    with pytest.raises(farm.InputError, match=r"conda-forge.*pip install '.\[lammps\]'"):
        fluid()


@pytest.mark.long
@pytest.mark.wheel_only
def test_workers_change_no_bit():
    assert_workers_change_no_bit(model_of(DIMER), interfaces=[1.17, 1.2, 1.24], points=30, trials=2, equilibration=16)


@pytest.mark.long
@pytest.mark.wheel_only
def test_brownian_dynamics_give_the_exact_rate():
    assert_exact_in_the_well(farm.LAMMPS(WELL_SCRIPT, order="xcm(all,x)", every=1), 1000, 0.15)


@pytest.mark.exhaustive
@pytest.mark.wheel_only
def test_the_rate_with_inertia_agrees_with_brute_force():
    model = model_of(DIMER, variables={"barrier": 3.5})
    sampling = {"interfaces": [1.2, 1.27, 1.35, 1.57], "workers": 1}
    ffs = farm.run(model, seed=1, points=600, trials=[2, 2, 1], **sampling)
    assert_rates_agree(ffs, farm.run(model, seed=2, method="brute_force", points=1500, **sampling), 0.2)


def test_regions_read_the_variables_of_the_script_and_change_no_bit():
    plain = fluid()
    fixes = BATH + "variable top equal c_highest\n"
    model = fluid(fixes, order=None, in_a="v_energy < 9 and v_top < 9", in_b="v_energy > 9")
    states, expected = trajectory(model, 5).state, trajectory(plain, 5).state
    np.testing.assert_array_equal(states[:, 1:-2], expected[:, 1:])
    np.testing.assert_array_equal(states[:, -2], plain.order(expected))
    np.testing.assert_array_equal(model.atoms(states[-1])[1], plain.atoms(expected[-1])[1])
    assert model.question.regions.a(model._view(states[-1]))


@pytest.mark.long
def test_starts_are_data_files_of_one_system_in_a_workflow(tmp_path):
    data = (ROOT / "workflows/program_dimer/start.data").read_text()
    edge = re.search(r"(\S+) xlo", data)[0]
    files = {
        "first": data,
        "wider": data.replace(edge, f"{float(edge.split()[0]) + 0.25} xlo"),
        "heavier": data.replace("\n1 1\n", "\n1 2\n"),
        "rebonded": re.sub(r"(?s)(Bonds\s+1 1) .*", r"\1 1 3\n", data),
    }
    for name, text in files.items():
        (tmp_path / f"{name}.data").write_text(text)
    (tmp_path / "in").write_text(
        "atom_style bond\nread_data ${start}.data\npair_style lj/cut 1.12\npair_coeff * * 1 1\n"
        f"bond_style harmonic\nbond_coeff 1 50 1.1\ncomm_modify cutoff 3\n{BATH}variable volume equal vol\n"
    )
    (tmp_path / "workflow.toml").write_text(
        '[model]\nuse = "lammps"\nscript = "in"\nevery = 2\nstarts = ["first", "wider"]\nin_a = "v_volume < 99"\n'
        'in_b = { large = "v_volume > 99" }\n[sampling]\nmethod = "brute_force"\n'
    )
    model = model_of(tmp_path)
    first, wider = (model.atoms(trajectory(model, 1, 1, each).state[-1])[2][0, 0] for each in model.starts)
    assert wider - first == pytest.approx(0.25)
    for name, cause in (("heavier", "masses"), ("rebonded", "bonds")):
        with pytest.raises(farm.InputError, match=rf"starts\[1\]: it differs from the first start in its {cause}"):
            model_of(tmp_path, starts=["first", name])
    (tmp_path / "walled").write_text(
        f"boundary f p p\n{(tmp_path / 'in').read_text()}fix wall all wall/reflect xlo EDGE xhi EDGE\n"
    )
    with pytest.raises(farm.InputError, match="in its fixed edges"):
        model_of(tmp_path, script="walled")
    (tmp_path / "wider.data").write_text(data)
    assert digest(model_of(tmp_path)) != digest(model)


def acting_in(lines):
    history = History(list(own_commands(lines, "script")))
    return history.reached([*history.of_kind("fix").values(), *history.things.get(PAIR, [])])


@pytest.mark.parametrize(
    "lines",
    [
        "variable T equal ramp(1,2)\nfix bath all langevin v_T 1 1 1",
        "variable a equal 0.1*elapsed\nvariable b atom x*v_a\nfix push all addforce v_b 0 0",
        "variable d equal swiggle(0,1,5)\nregion r sphere 0 0 0 1 move v_d 0 0\nfix w all wall/region r lj93 1 1 2",
        "fix move all npt temp 1 1 1 iso 0 5 10",
        "fix press all press/berendsen z 1 2 10",
        "fix cool all temp/rescale 10 2 1 0.1 1",
        "fix pull all restrain bond 1 2 10 10 1.0 2.0",
        pytest.param("pair_style hybrid/overlay lj/cut 2 dpd/tstat 1 2 1.2 1", marks=pytest.mark.wheel_only),
    ],
)
def test_a_clock_that_readings_would_restart_is_refused(lines):
    with pytest.raises(farm.InputError, match=r"would start again at every reading.*keyword `time`"):
        timing.check_steady(acting_in(lines))


@pytest.mark.parametrize(
    "lines",
    ["variable k equal step\nfix a all adapt 1 pair lj/cut epsilon * * v_k", "fix shake all move wiggle 1 0 0 5"],
)
def test_a_clock_that_is_not_the_models_is_found(lines):
    (found,) = timing.other_clocks(acting_in(lines), [])
    assert "keyword `time`" in found.text


def test_time_that_moves_no_atom_is_no_drive():
    lines = BATH + (
        "variable t equal time\nvariable s equal step\nfix log all ave/time 1 1 1 v_t v_s\n"
        "fix early all addforce v_t v_s 0\nunfix early\nvariable once equal $(2*(time+step))\n"
        "fix push all addforce v_once ${t} 0\n"
    )
    model = fluid(lines, order="2*v_t")
    assert not model.uses_time
    (note,) = model.prepare()
    assert "λ or a region reads `time`" in note.text
    with pytest.raises(farm.InputError, match="λ or a region reads `time`"):
        farm.run(model, deadline=1, interfaces=[5])


def test_the_engine_gets_the_time():
    assert_the_engine_gets_the_time(driven_well())


@pytest.mark.long
@pytest.mark.wheel_only
def test_order_may_be_left_out_or_take_the_time():
    assert_runs_without_order(two_starts, first_x)


@pytest.mark.long
@pytest.mark.wheel_only
def test_regions_products_and_starts_give_the_exact_rate():
    assert_exact_with_products(two_starts, first_x)


@pytest.mark.exhaustive
@pytest.mark.wheel_only
def test_a_driven_well_gives_the_exact_rate():
    assert_exact_over_a_period(driven_well(), points=500)
