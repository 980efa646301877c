"""Alanine dipeptide in vacuum turns from C7eq and C5 to C7ax. Angles are in degrees, and times in ps."""

import math
from pathlib import Path

import openmm
from openmm import app

import farm

# By their places in alanine.pdb: C of the acetyl cap, N, CA and C of alanine, and N of the methylamide cap.
PHI, PSI = [1, 6, 8, 9], [6, 8, 9, 16]
THETA, ZETA = [2, 1, 6, 8], [8, 9, 16, 17]  # the two peptide bonds
EVERY = 10


def cross(a, b):
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


def dihedral(frame, atoms):
    """In plain floats, which for three-vectors are several times faster than NumPy."""
    points = frame.positions[atoms]
    first, axis, last = (points[1:] - points[:-1]).tolist()
    near, far = cross(first, axis), cross(axis, last)
    sine = math.hypot(*axis) * sum(a * b for a, b in zip(first, far, strict=True))
    return math.degrees(math.atan2(sine, sum(a * b for a, b in zip(near, far, strict=True))))


def apart(angle, other):
    """The shorter way round, from 0 to 180."""
    return abs((angle - other + 180) % 360 - 180)


def in_a(frame):
    """The wide basin that C7eq, near (−75, 55), shares with C5, near (−150, 160)."""
    return apart(dihedral(frame, PHI), -120) < 55 and apart(dihedral(frame, PSI), 110) < 100


def in_b(frame):
    """A disc around C7ax."""
    return math.hypot(apart(dihedral(frame, PHI), 60), apart(dihedral(frame, PSI), -40)) < 30


def turn(frame):
    """λ: how far φ has turned from the middle of A, either way round. Unlike φ itself, it never jumps."""
    return apart(dihedral(frame, PHI), -120)


def backbone(frame):
    """Four dihedrals, to learn λ from."""
    return [dihedral(frame, atoms) for atoms in (THETA, PHI, PSI, ZETA)]


def molecule(temperature):
    """The structure, the system and the integrator."""
    structure = app.PDBFile(str(Path(__file__).with_name("alanine.pdb")))
    system = app.ForceField("amber14/protein.ff14SB.xml").createSystem(structure.topology, constraints=app.HBonds)
    return structure, system, openmm.LangevinMiddleIntegrator(temperature, 5, 0.002)


def model(temperature=1200.0, learned=False):
    """`temperature` is in kelvin. With `learned`, there is no λ, and the run learns one."""
    structure, system, integrator = molecule(temperature)
    return farm.OpenMM(
        system,
        integrator,
        positions=structure.positions,
        topology=structure.topology,
        in_a=in_a,
        in_b=in_b,
        order=None if learned else turn,
        features=backbone if learned else None,
        every=EVERY,
        platform="Reference",  # the faster one for 22 atoms
    )
