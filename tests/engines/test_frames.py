"""Frames as MDAnalysis and MDTraj take them."""

import numpy as np
import pytest
from engine_checks import model_of
from helpers import ROOT
from lammps_scripts import BATH, needs_lammps
from scipy.spatial.transform import Rotation

import farm
from farm.order.frame import Frame

mda = pytest.importorskip("MDAnalysis")
mdtraj = pytest.importorskip("mdtraj")

BOX = np.array([[5.0, 0, 0], [1.4, 4, 0], [-1.4, 0.9, 4.5]])
TURNED = BOX @ Rotation.from_rotvec([0.3, 1, -2]).as_matrix()


@pytest.mark.parametrize(
    ("box", "periodic"), [(None, 1), (BOX, 1), (TURNED, 1), (TURNED[::-1], 1), (BOX, 0), (TURNED, 0)]
)
def test_both_find_our_distances_and_dihedrals_in_any_box(box, periodic):
    for positions in np.random.default_rng(1).uniform(-4, 4, (8, 4, 3)):
        frame = Frame(positions, np.zeros((4, 3)), box)
        frame.periodic = [True, bool(periodic), True]
        distance, angle = farm.order.distance(0, 3)(frame), farm.order.dihedral(0, 1, 2, 3)(frame)
        trajectory, atoms = frame.to_mdtraj(), frame.to_mdanalysis().atoms
        assert mdtraj.compute_distances(trajectory, [[0, 3]]).item() == pytest.approx(distance, abs=1e-4)
        assert mdtraj.compute_dihedrals(trajectory, [[0, 1, 2, 3]]).item() == pytest.approx(angle, abs=1e-4)
        assert atoms[[0, 3]].bond.length() == pytest.approx(10 * distance, abs=1e-3)
        assert np.radians(atoms.dihedral.value()) == pytest.approx(angle, abs=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_topology_lends_its_residues_and_is_not_changed():
    pytest.importorskip("openmm")
    model, file = model_of("workflows/alanine_dipeptide"), str(ROOT / "workflows/alanine_dipeptide/alanine.pdb")
    frame, universe, topology = model.frame(model.start), mda.Universe(file), mdtraj.load_topology(file)
    before, phi = universe.atoms.positions, farm.order.dihedral(1, 6, 8, 9)(frame)
    own = frame.to_mdanalysis(universe)
    assert np.radians(own.residues[1].phi_selection().dihedral.value()) == pytest.approx(phi, abs=1e-4)
    assert mdtraj.compute_phi(frame.to_mdtraj(topology))[1].item() == pytest.approx(phi, abs=1e-4)
    np.testing.assert_array_equal(universe.atoms.positions, before)
    np.testing.assert_allclose(own.atoms.velocities, 10 * frame.velocities, 1e-6)
    assert frame.to_mdanalysis().atoms.total_mass() == pytest.approx(144.17, abs=0.02)
    assert frame.to_mdtraj().topology.atom(1).element.symbol == "C"
    for convert, given in ((Frame.to_mdanalysis, universe), (Frame.to_mdtraj, topology)):
        with pytest.raises(farm.InputError, match="has 22 atoms, and the frame 2"):
            convert(Frame(BOX[:2], BOX[:2], None), given)
        with pytest.raises(farm.InputError, match="topology must be"):
            convert(frame, file)


@needs_lammps
def test_the_units_of_lammps_are_converted():
    script = "units real\nregion box block 0 9 0 9 0 9\ncreate_box 1 box\ncreate_atoms 1 single 1 2 3\nmass 1 12\n"
    model = farm.LAMMPS(
        f"{script}velocity all set 0.002 0 0\n{BATH}", order=lambda frame: frame.to_mdtraj().xyz[0, 0, 2], every=1
    )
    atom = model.frame(model.start).to_mdanalysis().atoms[0]
    assert model.order(model.start[None])[0] == pytest.approx(0.3)
    assert [*atom.position, atom.velocity[0], atom.mass, atom.universe.dimensions[0]] == pytest.approx(
        [1, 2, 3, 2, 12, 9]
    )
