"""PLUMED files as order parameters and features."""

import pickle
import shutil

import numpy as np
import pytest
from ase import Atoms
from ase.calculators.lj import LennardJones
from ase.md.langevin import Langevin
from engine_checks import assert_pure, model_of, trajectory
from helpers import ROOT
from lammps_scripts import BATH, FLUID, needs_lammps

import farm
from farm.models.base import digest
from farm.order.frame import Frame
from farm.order.plumed_bridge import reading
from farm.order.plumed_bridge.kernel import find_library


def lacks_plumed():
    try:
        return not find_library()
    except farm.InputError:
        return True


def needs_plumed(test):
    return pytest.mark.engines(pytest.mark.skipif(lacks_plumed(), reason="needs PLUMED")(test))


GEOMETRY = """\
d: DISTANCE ATOMS=1,4
t: TORSION ATOMS=1,2,3,4
c: COM ATOMS=2,3 NOPBC
p: POSITION ATOM=c NOPBC
PRINT ARG=d,t FILE=COLVAR STRIDE=10
"""
POINTS = Frame(np.random.default_rng(1).uniform(0, 3, (6, 3)), np.zeros((6, 3)), None)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, text):
    with open(name, "w", newline="") as file:
        file.write(text)
    return name


def plumed(text, name="d"):
    return farm.order.plumed(write("plumed.dat", text), name)


def assert_as_our_own(model, nm, masses):
    both, centre = plumed(GEOMETRY, ["d", "t"]), plumed(GEOMETRY, "p.x")
    distance, dihedral = farm.order.distance(0, 3), farm.order.dihedral(0, 1, 2, 3)
    for frame in map(model.frame, trajectory(model, 5).state):
        assert both(frame) == pytest.approx([nm * distance(frame), dihedral(frame)], rel=1e-12)
        assert centre(frame) == pytest.approx(nm * np.average(frame.positions[1:3, 0], weights=masses), rel=1e-4)


@needs_plumed
@needs_lammps
@pytest.mark.parametrize(
    ("units", "nm", "walls"), [("lj", 1, "p p p"), ("real", 0.1, "p p p"), ("metal", 0.1, "s p p")]
)
def test_a_distance_and_a_torsion_are_our_own_in_lammps(units, nm, walls):
    script = f"""\
units {units}
boundary {walls}
atom_style charge
region box prism 0 9 0 9 0 9 0 0 2
create_box 2 box
create_atoms 1 single 0.5 0.5 1
create_atoms 2 single 8.5 2 1
create_atoms 1 single 4 8 8
create_atoms 1 single 8 8.5 8
mass 1 1
mass 2 3
set atom 1 charge 0.5
set atom 2 charge -0.5
pair_style zero 1
pair_coeff * *
"""
    model = farm.LAMMPS(script + BATH, order=plumed(GEOMETRY), every=10)
    assert_as_our_own(model, nm, [3, 1])
    frame = model.frame(model.start)
    assert model.order(model.start[None])[0] == pytest.approx(nm * farm.order.distance(0, 3)(frame))
    assert plumed("d: DIPOLE GROUP=1,2 NOPBC")(frame) == pytest.approx(nm * 0.5 * np.hypot(8, 1.5))


@needs_plumed
def test_a_distance_and_a_torsion_are_our_own_in_openmm():
    pytest.importorskip("openmm")
    model = model_of("workflows/alanine_dipeptide")
    assert model.atoms(model.start)[0][1:3] == ["C", "O"]
    assert_as_our_own(model, 1, [12.01, 16.0])


@needs_plumed
def test_a_distance_and_a_torsion_are_our_own_in_ase():
    cell = [(0, 3, 3), (3, 0, 3), (3, 3, 0)]
    atoms = Atoms("HCON", 2 * POINTS.positions[:4], cell=cell, pbc=True)
    model = farm.ASE(
        atoms,
        calculator=LennardJones,
        dynamics=lambda atoms, rng: Langevin(atoms, 0.01, temperature_K=300, friction=1, fixcm=False, rng=rng),
        order=plumed(GEOMETRY),
        every=2,
    )
    assert_as_our_own(model, 0.1, atoms.get_masses()[1:3])
    assert model.order(model.start[None])[0] == pytest.approx(0.1 * atoms.get_distance(0, 3, mic=True))


@needs_plumed
def test_the_units_of_the_file_count():
    assert plumed(f"UNITS LENGTH=A\n{GEOMETRY.splitlines()[0]}")(POINTS) == pytest.approx(
        10 * farm.order.distance(0, 3)(POINTS)
    )


@needs_plumed
def test_a_neighbour_list_is_made_anew_for_each_frame():
    text = "d: COORDINATION GROUPA=1-6 SWITCH={RATIONAL R_0=1 D_MAX=1.5}"
    listed, plain = plumed(f"{text} NLIST NL_CUTOFF=1.6 NL_STRIDE=100"), plumed(text)
    for scale in (5, 1, 0.3):
        frame = POINTS._replace(positions=scale * POINTS.positions)
        assert listed(frame) == pytest.approx(plain(frame))
    assert plain(frame) > 5


@needs_plumed
@needs_lammps
def test_the_files_travel_with_the_model_and_are_in_its_fingerprint(tmp_path):
    def model(comment="", power=2, atoms="1 2"):
        (tmp_path / "cv").mkdir(exist_ok=True)
        write("cv/pair.ndx", f"[ pair ]\n{atoms}\n")
        write(
            "cv/more.dat",
            f"g: GROUP NDX_FILE=pair.ndx\nr: DISTANCE ATOMS=g\nd: COMBINE ARG=r POWERS={power} PERIODIC=NO",
        )
        write("cv/plumed.dat", f"{comment}\nINCLUDE FILE=more.dat\nPRINT ARG=d FILE={tmp_path}/COLVAR")
        table = {"use": "plumed", "file": "cv/plumed.dat"}
        return farm.LAMMPS(FLUID + BATH, order=table | {"name": "d"}, features=[table | {"name": ["r", "d"]}], every=10)

    first = model()
    assert digest(model("# other words\n")) == digest(first)
    assert digest(model(power=3)) != digest(first) != digest(model(atoms="1 3"))
    shutil.rmtree("cv")
    (r, d), start = pickle.loads(pickle.dumps(first)).features(first.start[None])[0], first.order(first.start[None])[0]
    assert start == d == pytest.approx(r**2)
    assert_pure(first)
    assert not (tmp_path / "COLVAR").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("METAD ...\n ARG=d SIGMA=1 # width\n HEIGHT=1 PACE=1\n... METAD", "line 2: METAD is a bias with memory"),
        ("o: opes_metad ARG=d", "OPES_METAD is a bias with memory"),
        ("w: ...\n UPPER_WALLS ARG=d\n...", "UPPER_WALLS is a bias. .* would not feel it"),
        ("INCLUDE FILE={the bias.dat}", "the bias.dat, line 1: RESTRAINT is a bias"),
        ("a: AVERAGE ARG=d", "AVERAGE remembers earlier frames"),
        ("p: PATHMSD REFERENCE=a.pdb EPSILON=0.01", "PATHMSD remembers .* EPSILON"),
        ("e: ENERGY", "ENERGY needs a number from the engine"),
        ("t: TIME", "TIME needs the time"),
        ("INCLUDE FILE=plumed.dat", "includes itself"),
        ("INCLUDE FILE=none.dat", "line 2: cannot read .*none.dat"),
    ],
)
def test_biases_and_memory_are_refused_by_name(line, message):
    write("the bias.dat", "RESTRAINT ARG=d AT=1 KAPPA=1")
    with pytest.raises(farm.InputError, match=message):
        plumed(f"d: DISTANCE ATOMS=1,2\n{line}")


def test_comments_output_and_what_follows_the_end_are_left_out(tmp_path):
    text = "\ufeff# METAD\r\nd: DISTANCE ...\r\n\tATOMS=1,2 # µ\r\n\r\n...\r\nDUMPATOMS FILE=a\r\nENDPLUMED\r\nMETAD"
    assert [each.text for each in reading.read(tmp_path / write("a.dat", text))[0]] == ["d: DISTANCE ATOMS=1,2"]


@needs_plumed
def test_a_bias_and_a_memory_of_unknown_name_are_found_out(monkeypatch):
    monkeypatch.setattr(reading, "_REFUSED", {})
    with pytest.raises(farm.FarmError, match="the label wall is a bias"):
        plumed("d: DISTANCE ATOMS=1,2\nwall: UPPER_WALLS ARG=d AT=100 KAPPA=1")(POINTS)
    atom = "ATOM  {:5d}  C   UNK     1    {:8.3f}{:8.3f}{:8.3f}  1.00  1.00\n"
    shapes = np.random.default_rng(2).uniform(0, 30, (2, 6, 3))
    write("path.pdb", "".join("".join(atom.format(n, *x) for n, x in enumerate(each, 1)) + "END\n" for each in shapes))
    with pytest.raises(farm.FarmError, match="zzz remembers earlier frames"):
        plumed("p: PATHMSD REFERENCE=path.pdb LAMBDA=1 EPSILON=100", "p.zzz")(POINTS)
    assert plumed("p: PATHMSD REFERENCE=path.pdb LAMBDA=1", "p.zzz")(POINTS) > 0


@needs_plumed
@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        ("d: DISTANCE ATOMS=1,2", "e", "no value called 'e'"),
        ("d: DISTANCE ATOMS=1,2 COMPONENTS", "d", r"no value called 'd'.*d\.x"),
        ("\nd: DISTANZ ATOMS=1,2", "d", "plumed.dat, line 2: PLUMED says: .*DISTANZ"),
        ("d: DISTANCE ATOMS=1,7", "d", "line 1: PLUMED says: .*out of range"),
        ("d: DIPOLE GROUP=1-3", "d", "this model has none to give it"),
        ("d: VOLUME", "d", "needs a box that is periodic all round"),
        ("d: VOLUME", "d*", "name must be a label"),
    ],
)
def test_bad_input_names_its_cause(text, name, message):
    with pytest.raises(farm.FarmError, match=message):
        plumed(text, name)(POINTS)


def test_a_missing_plumed_says_how_to_get_it(monkeypatch):
    monkeypatch.delenv("PLUMED_KERNEL", raising=False)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr("sys.prefix", str(ROOT / "tests"))
    monkeypatch.setattr("ctypes.util.find_library", lambda name: None)
    with pytest.raises(farm.InputError, match="micromamba install -c conda-forge plumed"):
        plumed(GEOMETRY)
