"""The small systems that the tests of LAMMPS share."""

import importlib.util

import pytest

import farm

needs_lammps = pytest.mark.skipif(importlib.util.find_spec("lammps") is None, reason="needs the lammps extra")

FLUID = """\
lattice fcc 0.7
region box prism 0 3 0 3 0 3 0.3 0 0
create_box 1 box
create_atoms 1 box
mass 1 1
pair_style lj/cut 1.6
pair_coeff * * 1 1
delete_atoms overlap 0.95 all all
velocity all create 1 1
compute each all pe/atom
compute highest all reduce max c_each
variable energy equal pe
"""
BATH = "fix move all nve\nfix bath all langevin 1 1 1 ${seed}\n"
CUBE = FLUID.replace("prism", "block").replace(" 0.3 0 0", "")
KICK = {"temperature": 1.0, "every": 7, "keep": 0.9}
DIMERS = """\
atom_style full
lattice sc 0.1
region box block 0 4 0 4 0 4
create_box 1 box bond/types 1 extra/bond/per/atom 1 extra/special/per/atom 1
mass 1 1
molecule pair pair.txt
create_atoms 0 box mol pair 5
pair_style lj/cut 1.12
pair_coeff * * 1 0.6
bond_style harmonic
bond_coeff 1 100 0.5
comm_modify cutoff 2
neigh_modify delay 0
"""
PAIR = "\n2 atoms\n1 bonds\n\nCoords\n\n1 0 0 0\n2 0.5 0 0\n\nTypes\n\n1 1\n2 1\n\nBonds\n\n1 1 1 2\n"
"""The file that DIMERS reads."""


def fluid(fixes=BATH, **keys):
    return farm.LAMMPS(FLUID + fixes, **{"order": "energy", "every": 10} | keys)
