"""farm.GROMACS, against plain runs of gmx."""

import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from engine_checks import assert_nothing_left_in, assert_pure, processes_in, trajectory
from helpers import FARM, assert_same_bits, batches_in, farm_command, wait_until
from marks import exhaustive, needs
from scipy import integrate

import farm
from farm.config.starters import write_starter
from farm.configurations.clock import at_time
from farm.engines.gromacs import tpr
from farm.engines.gromacs.command import Gmx, Options
from farm.engines.gromacs.system import Atom, Images, snapshot_in, state_of
from farm.hosting.server import engine_seed

TORSION = farm.order.dihedral(0, 1, 2, 3)
WATER_TOP = """
[ defaults ]
1 2
[ atomtypes ]
O 8 15.9994 -0.82 A 0.316557 0.650194
H 1 1.008 0.41 A 0 0
[ moleculetype ]
SOL 2
[ atoms ]
1 O 1 SOL OW 1
2 H 1 SOL HW1 1
3 H 1 SOL HW2 1
[ settles ]
1 1 0.1 0.1633
[ exclusions ]
1 2 3
2 1 3
3 1 2
[ system ]
water
[ molecules ]
SOL 216
"""
IMPROPER = "[ dihedraltypes ]\nX X CH CH 4 180 4.6 2\n[ moleculetype ]"
WATER = {"dt": 0.002, "coulombtype": "PME", "rcoulomb": 0.7, "rvdw": 0.7, "tcoupl": "v-rescale", "nsttcouple": 10}
WATER |= {"tc-grps": "System", "tau-t": 0.1, "ref-t": 300, "continuation": "yes"}
PRESSURE = {"pcoupl": "C-rescale", "nstpcouple": 10, "tau-p": 1, "ref-p": 1000, "compressibility": 4.5e-5}
PISTON = PRESSURE | {"pcoupl": "Parrinello-Rahman", "tau-p": 4.1}
COOLING = {"annealing-npoints": 2, "annealing-time": "0 500", "annealing-temp": "200 100"}
SHEARING = PISTON | {"pcoupltype": "anisotropic", "ref-p": "1000 1 1 500 0 0", "compressibility": "4.5e-5 " * 6}


def with_gmx(test):
    return pytest.mark.engines(needs("gmx")(test))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Each test works beside the starter's files. The engines' scratch folders go into the one that is returned."""
    write_starter("gromacs", tmp_path / "my system")
    monkeypatch.chdir(tmp_path / "my system")
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def gmx(line):
    return subprocess.run(["gmx", "-quiet", "-nobackup", *line.split()], check=True, capture_output=True, text=True)


def butane(**keys):
    return farm.GROMACS("run.mdp", "topol.top", "conf.gro", **{"order": TORSION, "every": 10} | keys)


def write_mdp(name, values):
    Path(name).write_text("".join(f"{key} = {value}\n" for key, value in values.items()))


def water(changes, **keys):
    shutil.copy(
        Path(re.search("Data prefix: +(.*)", gmx("--version").stdout)[1], "share/gromacs/top/spc216.gro"), "water.gro"
    )
    Path("water.top").write_text(WATER_TOP)
    write_mdp("water.mdp", WATER | changes)
    return farm.GROMACS("water.mdp", "water.top", "water.gro", **{"order": farm.order.distance(0, 3)} | keys)


def plain_water(changes, steps, key):
    """The box, positions and velocities at the end of one run with this key's seed, as gmx dump prints them."""
    own = {"ld-seed": engine_seed(key, 0, 2**63 - 1), "nsteps": steps, "nstxout": steps, "nstvout": steps}
    write_mdp("plain.mdp", WATER | changes | own)
    gmx("grompp -f plain.mdp -p water.top -c water.gro -o plain.tpr")
    gmx("mdrun -nt 1 -deffnm plain")
    rows = [line.partition("={")[2].rstrip("}") for line in gmx("dump -f plain.trr").stdout.splitlines()]
    return np.split(np.loadtxt([row for row in rows if row][-3 - 2 * 648 :], delimiter=","), [3, 3 + 648])


def restored_at_each_reading(model, state, readings, key):
    for _ in range(readings):
        state = trajectory(model, 1, key, state).state[-1]
    return state


def assert_alike(frame, plain):
    box, positions, velocities = plain
    np.testing.assert_allclose(frame.box, box, atol=2e-5)
    apart = (frame.positions - positions) @ np.linalg.inv(box)
    assert abs(apart - np.rint(apart)).max() < 1e-4
    np.testing.assert_allclose(frame.velocities, velocities, atol=0.03)


@with_gmx
@pytest.mark.parametrize(
    ("changes", "every", "keys"),
    [
        ({"integrator": "sd", "tcoupl": "no", "tau-t": 1}, 7, {}),
        (PRESSURE, 7, {}),
        (PISTON, 10, {}),
        exhaustive(SHEARING, 10, {}),
        exhaustive(PRESSURE | {"pcoupltype": "semiisotropic", "ref-p": "1 500", "compressibility": "4e-5 4e-5"}, 7, {}),
        exhaustive({"mts": "yes"}, 7, {}),
        exhaustive(PRESSURE, 10, {"ranks": 2}),
        exhaustive(PRESSURE, 10, {"options": "-ntomp 2"}),
    ],
)
def test_trials_end_to_end_are_one_plain_run(changes, every, keys):
    """With one seed the noise is the same, so thermostat and barostat must keep their rhythm and their memory."""
    model = water(changes, every=every, **keys)
    assert model.ranks == (2 if keys else 1)
    assert model.prepare() == []
    end = restored_at_each_reading(model, model.start, 6, key=5)
    assert_alike(model.frame(end), plain_water(changes, 6 * every, key=5))
    assert abs(model.frame(trajectory(model, 6, 6).state[-1]).velocities - model.frame(end).velocities).max() > 0.1
    molecules = model.frame(end).positions.reshape(-1, 3, 3)
    np.testing.assert_allclose(np.linalg.norm(molecules[:, 1:] - molecules[:, :1], axis=2), 0.1, atol=1e-3)


@with_gmx
@pytest.mark.parametrize("integrator", [exhaustive("md-vv"), exhaustive("bd")])
def test_other_integrators_go_on_alike_restored_or_not(integrator):
    model = water({"integrator": integrator, "bd-fric": 5000}, every=7)
    assert model.prepare() == []
    whole = model.frame(trajectory(model, 6, 5).state[-1])
    assert_alike(model.frame(restored_at_each_reading(model, model.start, 6, 5)), (whole.box, *whole[:2]))


@with_gmx
def test_a_field_follows_the_models_time():
    field = {"electric-field-x": "5 40 0 0"}
    model = water(field, every=10)
    assert model.uses_time
    clocked = model.with_clock()
    end = restored_at_each_reading(clocked, at_time(clocked.start, 0.07), 4, key=5)
    assert_alike(model.frame(clocked.plain(end)), plain_water(field | {"tinit": 0.07}, 40, key=5))


@with_gmx
def test_a_use_of_the_time_that_no_rule_names_is_found(monkeypatch):
    monkeypatch.setattr("farm.engines.gromacs.mdp.Parameters.uses_time", False)
    assert butane(parameters={"Annealing": "SINGLE"} | COOLING).uses_time
    assert not butane().uses_time


@with_gmx
def test_an_mdrun_that_begins_elsewhere_stops_the_run():
    model = butane()
    middle, setup = trajectory(model, 3).state[-1], model._settings["setup"]
    model._engine.close()
    # The atoms are written past the end of the file, where mdrun does not look.
    places = [setup.template.places[0], len(setup.template.data), *setup.template.places[2:]]
    model._settings["setup"] = setup._replace(template=setup.template._replace(places=places))
    with pytest.raises(farm.RunError, match="not the one that was saved: mdrun began with the positions off"):
        trajectory(model, 1, 1, middle)


@with_gmx
def test_a_trial_is_pure_however_slowly_it_is_read():
    model = butane()
    assert_pure(model)
    slow = butane(order=lambda frame: time.sleep(0.03) or TORSION(frame))
    np.testing.assert_array_equal(trajectory(slow, 20).state, trajectory(model, 20).state)


@with_gmx
def test_grompp_in_place_of_the_template_gives_the_same_bits():
    model = water(PISTON, every=10)
    middle = trajectory(model, 3).state[-1]
    expected = trajectory(model, 2, 2, middle).state
    model._engine.close()
    model._settings["setup"] = model._settings["setup"]._replace(template=None)
    np.testing.assert_array_equal(trajectory(model, 2, 2, middle).state, expected)


@with_gmx
@pytest.mark.parametrize("fault", [None, "seed", "state", "elsewhere"])
def test_a_template_is_dropped_unless_it_gives_grompps_file(fault, monkeypatch, scratch):
    model = butane()
    sources, first = model._settings["setup"].sources, snapshot_in(model.start)
    other = tpr.Beginning(first._replace(step=30, positions=first.positions + 0.1, box=first.box * 1.1), 7, 2.0)
    filled = tpr.Template.filled
    if fault == "elsewhere":
        monkeypatch.setattr(tpr.Template, "filled", lambda *both: filled(*both).replace(b"BUT", b"BAT"))
    elif fault:
        wrong = other._replace(seed=8) if fault == "seed" else other._replace(snapshot=first)
        monkeypatch.setattr(tpr.Template, "filled", lambda self, _: filled(self, wrong))
    assert (tpr.proven_template(sources, Gmx(None, Options.of("", 1), scratch), first, other) is None) == bool(fault)


@with_gmx
def test_the_proof_finds_a_memory_that_no_rule_names(monkeypatch):
    monkeypatch.setattr("farm.engines.gromacs.mdp.Parameters.check", lambda self: None)
    with pytest.raises(farm.InputError, match=r"would not continue this simulation.*the velocities by"):
        water({"tcoupl": "nose-hoover", "tau-t": 0.4, "nsttcouple": 2, "ref-t": 600}, every=50)
    water({"coulombtype": "reaction-field", "epsilon-rf": 2}, every=13)  # its force jumps, which is no memory


@with_gmx
@pytest.mark.exhaustive
def test_the_torsion_has_its_boltzmann_distribution_through_many_restores():
    """Harmonic bonds and angles leave that of the torsion as its own potential gives it."""
    model, state, angles = butane(every=250), None, []
    for key in range(100):
        state = trajectory(model, 4, key, state).state[-1]
        angles.append(model.order(state[None])[0])

    def energy(angle):
        return np.polyval([-31.5, 26.24, -3.06, -13.12, 12.16, 9.28], -np.cos(angle))

    # Within each well, since the molecule seldom changes wells.
    angles = abs(np.array(angles))
    edges = [(0, 2 * np.pi / 3), (2 * np.pi / 3, np.pi)]
    moments = [
        [integrate.quad(lambda x, n=n: energy(x) ** n * np.exp(-energy(x) / 1.66289), *well)[0] for n in (0, 1)]
        for well in edges
    ]
    excess = energy(angles) - np.array([mean / weight for weight, mean in moments])[(angles > edges[1][0]).astype(int)]
    assert abs(excess.mean()) < 4 * excess.std() / 10
    assert len(set(angles)) == 100


@with_gmx
@needs("plumed")
def test_plumed_gives_our_distance_and_torsion():
    Path("plumed.dat").write_text("d: DISTANCE ATOMS=1,4\nt: TORSION ATOMS=1,4,7,10\nc: COM ATOMS=1-3\n")
    with open("plumed.dat", "a") as file:
        file.write("arm: DISTANCE ATOMS=1,c\n")
    features = farm.order.plumed("plumed.dat", ["t", "arm"])
    model = water(PRESSURE, every=10, order=farm.order.plumed("plumed.dat", "d"), features=features)
    states = trajectory(model, 10).state
    frames, (torsions, arms) = list(map(model.frame, states)), model.features(states).T
    np.testing.assert_allclose(model.order(states), list(map(farm.order.distance(0, 3), frames)), atol=1e-9)
    np.testing.assert_allclose(torsions, list(map(farm.order.dihedral(0, 3, 6, 9), frames)), atol=1e-9)
    np.testing.assert_allclose(arms, 2 * 1.008 * np.sqrt(0.1**2 - 0.08165**2) / 18.0154, rtol=0.01)


@with_gmx
@pytest.mark.long
def test_starts_regions_features_and_exported_paths():
    Path("mirror.gro").write_text(Path("conf.gro").read_text().replace("1.571   1.623", "1.571   1.377"))
    Path("warm.mdp").write_text(Path("run.mdp").read_text() + "nsteps = 5\nld-seed = 1\ngen-seed = 1\n")
    gmx("grompp -f warm.mdp -o warm.tpr")
    gmx("mdrun -nt 1 -deffnm warm")
    model = butane(
        order=lambda frame: abs(TORSION(frame)),
        in_a="order < 1.3",
        in_b={"plus": lambda frame: TORSION(frame) > 1.4, "minus": lambda frame: TORSION(frame) < -1.4},
        features=[TORSION, farm.order.distance(0, 3)],
        starts=["conf.gro", "mirror.gro", "warm.cpt"],
        parameters={"gen_vel": False},
    )
    np.testing.assert_allclose(model.features(model.starts)[:2, 0], [np.pi / 3, -np.pi / 3], atol=0.01)
    warm = np.loadtxt(Path("warm.gro").read_text().splitlines()[2:6], usecols=range(3, 9))
    np.testing.assert_allclose(np.hstack(model.frame(model.starts[2])[:2]), warm, atol=6e-4)
    sampling = {"interfaces": [1.35], "points": 20, "trials": 2, "walkers": 3, "window": 60, "equilibration": 8}
    result = farm.run(model, learn=False, seed=1, workers=1, out="r", **sampling)
    assert (result.product_share > 0).all()
    paths = farm.paths("r", count=3, trajectories=True, model=model, out="paths.xyz", workers=1)
    assert Path("paths.xyz").read_text().splitlines()[2].startswith("C ")
    farm.paths("r", count=3, trajectories=True, model=model, out="paths.gro", workers=1)
    Path("torsion.ndx").write_text("[ torsion ]\n1 2 3 4\n")
    gmx("angle -f paths.gro -n torsion.ndx -type dihedral -ov torsion.xvg -xvg none")
    times, angles = np.loadtxt("torsion.xvg").T
    np.testing.assert_allclose(times, paths.frame_time, atol=1e-5)
    np.testing.assert_allclose(abs(np.radians(angles)), paths.frame_order, atol=0.03)


@with_gmx
def test_the_users_files_are_read_as_grompp_reads_them(tmp_path):
    """An include folder, a define, an index group, restraints, old names, and a file saved on Windows."""
    (tmp_path / "common").mkdir()
    (tmp_path / "common/hold.itp").write_text("#ifdef HOLD\n[ position_restraints ]\n1 1 1e4 1e4 1e4\n#endif\n")
    Path("topol.top").write_text(Path("topol.top").read_text().replace("[ system ]", '#include "hold.itp"\n[ system ]'))
    Path("groups.ndx").write_text("[ All ]\n1 2 3 4\n")
    more = "Include=-I../common\ndefine = -DHOLD ; Å\nnstxtcout = 5\nunconstrained_start = no\nNSTXOUT = 3\n"
    text = Path("run.mdp").read_text().replace("System", "All") + more
    Path("run.mdp").write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    before = sorted(os.listdir())
    with pytest.raises(farm.InputError, match="as the model's restraints"):
        butane(index="groups.ndx")
    model = butane(index="groups.ndx", restraints="conf.gro", every=100)
    assert sorted(os.listdir()) == before
    shutil.rmtree(tmp_path / "common")
    model._engine.close()
    held = np.array([model.frame(each).positions[0] for each in trajectory(model, 100).state])
    assert abs(held - held[0]).max() < 0.08


@with_gmx
def test_a_define_that_grompp_itself_reads_is_not_lost():
    """With it, as in amber14sb, the atoms of an improper dihedral are put in another order."""
    top = Path("topol.top").read_text().replace("[ moleculetype ]", IMPROPER)
    top = top.replace("[ system ]", "1 2 3 4 4\n4 1 3 2 4\n2 4 3 1 4\n[ system ]")
    ends = []
    for define in ("", "#define _FF_AMBER_LEAP_ATOM_REORDERING\n"):
        Path("topol.top").write_text(define + top)
        ends.append(trajectory(butane(), 1).state[-1, 0])
    assert abs(ends[0] - ends[1]) > 1e-3


@with_gmx
@pytest.mark.long
def test_a_killed_run_leaves_nothing_and_resumes(scratch):
    text = Path("workflow.toml").read_text().replace("1.3, 1.55, 1.8, 2.4", "1.3, 1.33, 1.36")
    Path("workflow.toml").write_text(
        text.replace("points = 100", "points = 10\nwalkers = 2\nwindow = 40\nequilibration = 8")
    )
    command, environment = ["run", "workflow.toml", "--workers", "1"], os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen([*FARM, *command], env=environment, stderr=subprocess.DEVNULL) as run:
        try:
            wait_until(lambda: run.poll() is not None or (batches_in("workflow.zarr") and mdruns_in(scratch)))
        finally:
            run.kill()
    assert run.returncode == -signal.SIGKILL
    assert_nothing_left_in(scratch)
    kept = batches_in("workflow.zarr")
    farm_command(*command, env=environment)
    assert kept.items() < batches_in("workflow.zarr").items()
    farm_command(*command, "--cluster", "processes", "--out", "whole.zarr", env=environment)
    assert_same_bits(farm.open("workflow.zarr"), farm.open("whole.zarr"))
    assert_nothing_left_in(scratch)
    Path("topol.top").write_text(Path("topol.top").read_text().replace("520", "530"))
    assert "top" in farm_command(*command, status=2).stderr


def mdruns_in(folder):
    return [each for each in processes_in(folder) if each.info["name"].startswith("gmx")]


@with_gmx
def test_an_idle_mdrun_waits_frees_its_disk_and_does_not_outlive_a_killed_host(scratch):
    model = water({}, every=1)
    trajectory(model, 700)
    (mdrun,) = mdruns_in(scratch)
    wait_until(lambda: mdrun.status() == psutil.STATUS_STOPPED, 10)
    written = next(scratch.rglob("farm-run.trr")).stat()
    assert 512 * written.st_blocks < written.st_size / 2
    mdrun.parent().kill()
    with pytest.raises(farm.RunError, match="killed by signal 9"):
        trajectory(model, 1)
    assert_nothing_left_in(scratch)
    wait_until(lambda: not mdrun.is_running() or mdrun.status() == psutil.STATUS_ZOMBIE, 10)


@pytest.mark.long
@pytest.mark.timeout(30)
def test_a_host_that_is_told_to_end_while_it_waits_for_gmx_does_so(scratch):
    Path("gmx").write_text("#!/bin/sh\nsleep 0.5; kill $PPID; sleep 100\n")
    os.chmod("gmx", 0o755)
    with pytest.raises(farm.InputError, match="stopped from outside"):
        farm.GROMACS("run.mdp", "topol.top", "conf.gro", order=TORSION, every=10, gmx="./gmx")
    assert_nothing_left_in(scratch)


@with_gmx
def test_a_blow_up_shows_gromacss_own_words(scratch):
    model = water({}, every=1)
    snapshot = snapshot_in(model.start.copy())
    snapshot.positions[3:6] = snapshot.positions[:3] + 0.02
    with pytest.raises(farm.RunError, match=r"(?s)GROMACS says:.*potential energy is"):
        trajectory(model, 50, 1, state_of(snapshot))
    assert_nothing_left_in(scratch)
    assert np.isfinite(trajectory(model, 2).state).all()


@with_gmx
@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"tau-tt": 1}}, r"(?s)file run\.mdp.*Unknown left-hand 'tau-tt'.*maxwarn"),
        ({"parameters": {"dt": 0.038, "nstlist": 1}, "maxwarn": 5, "every": 100}, "smaller time step|blew up"),
        ({"parameters": PISTON, "every": 15, "maxwarn": 5}, "every is 15, and nstpcouple is 10"),
        ({"starts": ["conf.gro", "run.mdp"]}, r"starts\[1\]: gmx grompp"),
        ({"options": "-nb fast"}, "Invalid value: fast"),
    ],
)
def test_what_gromacs_finds_wrong_is_told(keys, message):
    with pytest.raises(farm.InputError, match=message):
        butane(**keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"integrator": "md"}}, "have no noise"),
        ({"parameters": {"integrator": "steep"}}, "integrator = steep"),
        ({"parameters": {"integrator": "md", "Tcoupl": "Nose_Hoover"}}, "tcoupl = Nose_Hoover.*v-rescale"),
        ({"parameters": {"integrator": "md-vv", "tcoupl": "andersen-massive"}}, "seed is fixed"),
        ({"parameters": {"pcoupl": "MTTK"}}, "pcoupl = MTTK"),
        ({"parameters": {"awh": True}}, "awh = yes"),
        ({"parameters": {"free-energy": "expanded"}}, "free-energy = expanded"),
        ({"parameters": {"disre": "simple", "disre-tau": 5}}, "disre-tau = 5"),
        ({"parameters": {"deform": [0, 0, 0, 0.1, 0, 0]}}, "deform = 0 0 0 0.1"),
        ({"parameters": {"pull": True, "pull_coord1_start": True}}, "pull-coord1-init"),
        ({"parameters": {"dt": "1\nawh = yes"}}, "one line"),
        ({"kick": {"temperature": 300, "every": 10, "keep": 0.9}}, "takes no kick"),
        ({"options": "-plumed plumed.dat"}, "farm.order.plumed"),
        ({"options": "-nb gpu -cpi state.cpt"}, "not '-cpi'"),
        ({"options": "-ntmpi 3", "ranks": 2}, "do not agree"),
        ({"options": "-ntomp many"}, "whole number"),
        ({"index": "none.ndx"}, "index: cannot read"),
        ({"order": "d"}, "order must be"),
        ({"gmx": "gmx_of_1995"}, "finds no gmx_of_1995.*conda-forge"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(farm.InputError, match=message):
        butane(**keys)


def test_options_keep_the_bits_unless_they_ask_for_a_gpu():
    assert Options.of("", 1).repeatable
    assert not Options.of("-noreprod", 1).repeatable
    gpu = Options.of("-ntomp 4 -nb gpu -pin on -tunepme", 2)
    assert gpu == (["-pin", "on", "-dlb", "no", "-nb", "gpu", "-tunepme"], 2, 4)
    assert [Options.of(words, 1)[1:] for words in ("-nt 4", "-nt 4 -ntomp 2", "-ntmpi 3")] == [(1, 4), (2, 2), (3, 1)]


def test_a_molecule_stays_whole_even_if_it_flies_half_a_box():
    atoms = [Atom("C", "X", 1, 0, 6, False, number % 2 == 0) for number in range(200)]
    box, rng = np.array([[3.0, 0, 0], [1, 3, 0], [-1, 1, 2]]), np.random.default_rng(1)
    before = np.repeat(rng.uniform(-20, 20, (100, 3)), 2, axis=0) + rng.normal(0, 0.1, (200, 3))
    for flight in (0.2, 0.5):
        after = before + flight * box.sum(axis=0) + rng.normal(0, 0.05, (200, 3))
        found = Images(atoms, 3).near(before, after + rng.integers(-9, 9, (200, 3)) @ box, box)
        np.testing.assert_allclose(found[1::2] - found[::2], after[1::2] - after[::2], atol=1e-12)
        assert flight == 0.5 or np.allclose(found, after)
