"""The ready order parameters, and what a nucleation run adds to its result."""

import itertools

import numpy as np
import pytest
import xarray as xr
from engine_checks import model_of, trajectory
from lammps_scripts import needs_lammps
from scipy.special import ndtr

import farm
from farm.analysis.committors import halfway
from farm.engines.molecular import Frame
from farm.models.base import digest
from farm.store.store import Store

pytestmark = pytest.mark.both_builds

TILTED = np.array([[5.0, 0, 0], [2.4, 4, 0], [-2.4, 1.9, 4.5]])
HALF_MOLTEN = """\
boundary p p ${wall}
lattice fcc 0.98
region box prism 0 4 0 4 -0.25 5.75 1 0 0
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/cut 2
pair_coeff * * 1 1
neigh_modify delay 0
if "${wall} == f" then "fix walls all wall/reflect zlo EDGE zhi EDGE"
region top block INF INF INF INF 2.7 INF
group top region top
fix move top nve
fix bath all langevin 4 4 0.1 1
run 300
fix move all nve
fix bath all langevin 1.5 1.5 0.1 1
compute q6 all orientorder/atom degrees 1 6 components 6 nnn NULL cutoff 1.4
compute solid all coord/atom orientorder q6 0.5
compute liquid all coord/atom cutoff 1.4
variable counts atom c_${phase}>=${bonds}
group counted dynamic all var counts every 1
compute cluster counted cluster/atom 1.4
compute chunks counted chunk/atom c_cluster compress yes
compute sizes counted property/chunk chunks count
variable largest equal max(c_sizes)
"""


def frame_of(positions, box=None):
    return Frame(np.array(positions, float), np.zeros((len(positions), 3)), box)


def test_a_distance_is_to_the_nearest_image_in_a_tilted_box():
    images = np.array(list(itertools.product(range(-9, 10), repeat=3))) @ TILTED
    for first, second in np.random.default_rng(1).uniform(-8, 8, (200, 2, 3)):
        nearest = np.linalg.norm(second - first + images, axis=1).min()
        assert farm.order.distance(0, 1)(frame_of([first, second], TILTED)) == pytest.approx(nearest)
    assert farm.order.distance([0, 1], 2)(frame_of([(0, 0, 0), (2, 0, 0), (1, 30, 40)])) == 50


@pytest.mark.parametrize("angle", [-3.0, -1.0, 0.0, 2.0])
def test_a_dihedral_has_its_sign_across_the_edge_of_the_box(angle):
    atoms = np.array([(1, 0, 0), (0, 0, 0), (0, 0, 1), (np.cos(angle), np.sin(angle), 1)])
    assert farm.order.dihedral(0, 1, 2, 3)(frame_of(atoms)) == pytest.approx(angle)
    shifted = frame_of(atoms + [(0, 0, 0), (1, 0, 0), (0, -2, 1), (3, 1, 1)] @ TILTED, TILTED)
    assert farm.order.dihedral([0, 1, 2, 3])(shifted) == pytest.approx(angle)


@needs_lammps
@pytest.mark.parametrize(
    ("phase", "bonds", "wall"), [("solid", 8, "p"), ("solid", 11, "f"), ("liquid", 13, "p"), ("liquid", 40, "p")]
)
def test_the_largest_cluster_is_the_one_that_lammps_finds(phase, bonds, wall):
    model = farm.LAMMPS(
        HALF_MOLTEN, order="largest", every=25, variables={"phase": phase, "bonds": bonds, "wall": wall}
    )
    states, ours = trajectory(model, 8).state, farm.order.largest_cluster(1.4, phase=phase, bonds=bonds)
    sizes = [ours(model._view(state)) for state in states]
    assert sizes == list(model.order(states))
    assert set(sizes) == {0} if bonds == 40 else len(set(sizes)) > 3


@needs_lammps
def test_a_drop_is_found_without_a_box_and_among_chosen_atoms():
    block = np.indices((3, 3, 3)).reshape(3, -1).T
    frame = frame_of([(50, 0, 0), *block, *(block[:8] + 20)])
    drop = farm.order.largest_cluster(1.1, phase="liquid")
    assert np.flatnonzero(drop.members(frame)).tolist() == [5, 11, 13, 14, 15, 17, 23]
    assert farm.order.largest_cluster(1.1, phase="liquid", bonds=1, atoms=[0, 1, 2, 30])(frame) == 2
    assert drop(frame_of([(0, 0, 0), (9, 9, 9)])) == farm.order.largest_cluster(1.1)(frame_of([(0, 0, 0)])) == 0
    with pytest.raises(farm.InputError, match="under half the width of the box"):
        drop(frame_of(block, 2 * np.eye(3)))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: farm.order.distance(0, -1), "second must be the number of an atom"),
        (lambda: farm.order.distance("CA", 1), "first must be the number of an atom"),
        (lambda: farm.order.distance(0, 5)(frame_of([(0, 0, 0)])), "no atom 5"),
        (lambda: farm.order.dihedral(0, 1, 2), "four atoms"),
        (lambda: farm.order.dihedral(0, 1, 2, 2), "an atom twice"),
        (lambda: farm.order.largest_cluster(0), "cutoff must be a positive length"),
        (lambda: farm.order.largest_cluster(1, phase="gas"), "phase must be"),
    ],
)
def test_bad_input_names_its_cause(build, message):
    with pytest.raises(farm.InputError, match=message):
        build()


def test_the_critical_size_is_exact_for_a_parabolic_barrier():
    def found(sizes):
        means = {"committor_mean": ndtr((np.array(sizes) - 47) / 15), "committor_mean_error": np.full(len(sizes), 0.01)}
        points = {"level": np.arange(len(sizes)), "weight": np.ones(len(sizes))}
        return halfway(
            xr.Dataset({name: ("at", each) for name, each in (means | points).items()}), np.array(sizes), 120
        )

    assert found([10, 30, 55, 80]).value == pytest.approx(47)
    assert found([10, 30])[:2] == (30, 120)
    assert found([50, 60]) is None


@needs_lammps
@pytest.mark.long
@pytest.mark.wheel_only
def test_nucleation_from_the_starter_to_the_report(tmp_path):
    """Deeply cooled and with a small B, to be quick. `benchmarks/nucleation.py` checks the rate."""
    keys = {"variables": {"T": 0.44, "P": 0, "cells": 4}, "kick": {"temperature": 0.44, "every": 20, "keep": 0.9}}
    model = model_of("farm/templates/nucleation", every=20, **keys)
    first = model.order(model.start[None])[0] + 1
    sampling = {"interfaces": [first, first + 3, first + 6], "points": 12, "trials": 2, "equilibration": 8}
    result = farm.run(model, seed=1, workers=1, out=tmp_path / "run", **sampling)
    assert float(256 / result.volume) == pytest.approx(0.92, abs=0.03)
    assert len(Store(tmp_path / "run").manifest().boxes) > 1
    assert result.rate_per_volume == result.rate / result.volume
    assert result.rate_per_volume_interval[0] < result.rate_per_volume < result.rate_per_volume_interval[1]
    assert "Rate per volume" in (
        page := farm.report(tmp_path / "run", tmp_path / "run.html", model=model, count=1).read_text()
    )
    assert "Critical size" in page
    paths = farm.paths(tmp_path / "run", count=1, out=tmp_path / "path.xyz", model=model)
    lines = (tmp_path / "path.xyz").read_text().splitlines()
    assert "pos:R:3:cluster:I:1" in lines[1]
    assert sum(int(line.split()[-1]) for line in lines[-256:]) == model.order(paths.state.values[-1])[-1] >= first + 6
    other = model_of("farm/templates/nucleation", every=20, order={"use": "largest_cluster", "cutoff": 1.4}, **keys)
    assert digest(other) != digest(model)


@needs_lammps
@pytest.mark.long
@pytest.mark.wheel_only
def test_a_script_that_happens_to_end_with_a_small_crystal_is_followed_into_a():
    model = model_of("farm/templates/nucleation", every=20)
    states = trajectory(model, 30).state
    outside = states[model.order(states).argmax()]
    size = model.order(outside[None])[0]
    sampling = {"interfaces": [size, size + 2], "points": 4, "walkers": 2, "equilibration": 8}
    assert size > 0
    assert farm.run(model.with_starts(outside[None]), **sampling, until=0, seed=1, workers=1).flux > 0


@pytest.mark.parametrize("box", [6 * np.eye(3), TILTED])
def test_a_group_that_the_edge_of_the_box_parts_has_the_centre_of_the_whole(box):
    atoms = np.array([(-0.17, -0.15, 0), (-0.17, 0.15, 0), (0.17, -0.15, 0), (0.17, 0.15, 0), (0, 1, 0)])
    for images in np.random.default_rng(1).integers(-2, 3, (30, 3, 3)):
        frame = frame_of(atoms + np.repeat(images, [2, 2, 1], axis=0) @ box, box)
        assert farm.order.distance([0, 1, 2, 3], 4)(frame) == pytest.approx(1)


def test_a_long_chain_and_a_slab_across_the_box_keep_their_plain_centres():
    chain, slab = np.arange(30)[:, None] * [0.3, 0, 0], np.indices((6, 6, 1)).reshape(3, -1).T
    for group in chain, slab:
        frame = frame_of([group.mean(axis=0) + np.array([0, 0, 1]), *group], 6 * np.eye(3))
        assert farm.order.distance(0, range(1, len(group) + 1))(frame) == pytest.approx(1)
