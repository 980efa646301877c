"""Ice as an order parameter, on perfect lattices, in a liquid, and against a plain implementation."""

import numpy as np
import pytest
from ase import Atoms, build
from ase.neighborlist import neighbor_list
from engine_checks import model_of, trajectory
from helpers import ROOT
from lammps_scripts import needs_lammps
from scipy.sparse import csgraph
from scipy.special import eval_legendre

import farm
from farm.api.check import check
from farm.config.files import read_workflow
from farm.order.frame import Frame, Particles

pytest.importorskip("freud")
BOND = 2.75
STARTER = ROOT / "farm/templates/ice"


def cubic():
    return build.bulk("O", "diamond", a=4 * BOND / 3**0.5, cubic=True) * (3, 3, 3)


def hexagonal():
    return build.bulk("OO", "wurtzite", a=BOND * (8 / 3) ** 0.5, c=BOND * 8 / 3, u=3 / 8) * (4, 4, 3)


def frame_of(atoms):
    frame = Frame(atoms.positions, 0 * atoms.positions, atoms.cell.array)
    frame._describe = lambda: Particles(names=atoms.get_chemical_symbols())
    return frame


def sizes(frame, **keys):
    kinds = None, "cubic", "hexagonal", "interfacial"
    return [farm.order.largest_cluster(3.5, phase="ice", polytype=kind, **keys)(frame) for kind in kinds]


def plain_sizes(atoms):
    """CHILL+ without spherical harmonics: by their addition theorem, q(i)·q(j) is a sum over pairs of bonds."""
    first, second, vectors = neighbor_list("ijD", atoms, 3.5)
    bonds = [vectors[first == i] / np.linalg.norm(vectors[first == i], axis=1)[:, None] for i in range(len(atoms))]
    near = [second[first == i] for i in range(len(atoms))]

    def product(i, j):
        return eval_legendre(3, bonds[i] @ bonds[j].T).sum()

    found = [[product(i, j) / (product(i, i) * product(j, j)) ** 0.5 for j in own] for i, own in enumerate(near)]
    staggered = [sum(c <= -0.8 for c in own) for own in found]
    kinds = np.zeros(len(atoms), int)
    for i in (i for i, own in enumerate(near) if len(own) == 4):
        own, best = (staggered[i], sum(-0.35 <= c <= 0.25 for c in found[i])), max(staggered[j] for j in near[i])
        if own in ((4, 0), (3, 1)):
            kinds[i] = 5 - own[0]
        elif (own[0] == 2 and best > 2) or (own == (3, 0) and best > 1):
            kinds[i] = 3
    links = np.zeros((len(atoms),) * 2)
    links[first, second] = kinds[first] * kinds[second]
    labels = csgraph.connected_components(links)[1]
    largest = kinds[labels == np.bincount(labels[kinds > 0]).argmax()]
    return [len(largest), *np.bincount(largest, minlength=4)[1:]]


@pytest.mark.parametrize("cell", [[0, 1, 2], [1, 0, 2]], ids=["right-handed", "left-handed"])
def test_perfect_ice_is_one_crystal_of_its_own_polytype(cell):
    for atoms, expected in ((cubic(), [216, 216, 0, 0]), (hexagonal(), [192, 0, 192, 0])):
        atoms.rattle(0.03, seed=1)
        atoms.set_cell(atoms.cell[cell])
        assert sizes(frame_of(atoms)) == expected


def test_a_left_handed_cell_holds_the_same_crystal():
    atoms = build.bulk("Cu", cubic=True) * (3, 3, 3)
    atoms.set_cell(atoms.cell[[1, 0, 2]])
    assert farm.order.largest_cluster(3.1)(frame_of(atoms)) == 108


def test_the_oxygens_of_water_are_found_by_their_name():
    oxygens = hexagonal()
    water = Atoms("H" * 384, np.vstack([oxygens.positions + each for each in 0.96 * np.eye(3)[:2]]), cell=oxygens.cell)
    frame = frame_of(water + oxygens)
    assert sizes(frame, atoms="O") == sizes(frame, atoms=range(384, 576)) == [192, 0, 192, 0]
    with pytest.raises(farm.InputError, match=r"no atom has the name 'OW'. The names are 'H', 'O'"):
        sizes(frame, atoms="OW")


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"phase": "ice", "bonds": 3}, "fixed criterion"), ({"polytype": "cubic"}, 'polytype is for phase="ice"')],
)
def test_settings_that_would_be_ignored_are_refused(keys, message):
    with pytest.raises(farm.InputError, match=message):
        farm.order.largest_cluster(3.5, **keys)


@needs_lammps
@pytest.mark.long
def test_a_crystal_in_its_melt_is_the_one_that_a_plain_implementation_finds():
    script = (STARTER / "water.in").read_text().split("# Melt")[0].replace("mW.sw", str(STARTER / "mW.sw"))
    script += """
    region top block INF INF INF INF 1.9 INF
    group top region top
    fix move top nve
    fix bath all langevin 700 700 200 1
    run 500
    fix move all nve
    fix bath all langevin 250 250 200 1
    run 300
    """
    model = farm.LAMMPS(script, variables={"cells": 4}, every=100)
    for state in trajectory(model, 2).state:
        frame = model.frame(state)
        expected = plain_sizes(Atoms("O512", frame.positions, cell=frame.box, pbc=True))
        assert sizes(frame) == expected
        assert 100 < expected[0] < 400


@needs_lammps
@pytest.mark.long
def test_the_starter_has_little_ice_and_a_size_that_never_changes_is_an_error():
    model = model_of(STARTER)
    found = model.order(trajectory(model, 10).state)
    assert 0 < np.median(found) < found.max() < 20
    blind = read_workflow(STARTER / "workflow.toml", ['model.order={use="largest_cluster", cutoff=3.5}'])
    with pytest.raises(farm.InputError, match=r'λ was 0 in all of .* steps.*phase = "ice"'):
        list(check(blind))
