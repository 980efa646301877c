"""A bead-spring polymer in a capsule that a membrane cuts in two. It passes through a pore, against its entropy.

Lengths are in nm, times in ps and energies in kJ/mol; kT is 2.49.
"""

import math

import openmm

import farm

SIZE = 0.5  # of a bead, and of a bond


def model(beads=6, pore=0.4, pull=1.0):
    """`pore` is the pore's radius, and `pull` the energy that each bead gains by passing through."""
    system = openmm.System()
    bonds = openmm.HarmonicBondForce()
    repulsion = openmm.CustomNonbondedForce(f"25 * max(0, 1 - r^2 / {SIZE}^2)^2")
    walls = openmm.CustomExternalForce(
        f"""40 * exp(-z^2 / 0.08) * (1 - exp(-(rho2 / {pore}^2)^2))
        + 100 * max(0, sqrt(rho2 + z^2 / 2) - 1.2)^2
        - {pull} / 2 * tanh(z / 0.3);
        rho2 = x^2 + y^2"""
    )
    for bead in range(beads):
        system.addParticle(100)
        repulsion.addParticle([])
        walls.addParticle(bead)
        if bead:
            bonds.addBond(bead - 1, bead, SIZE, 200)
    for force in (bonds, repulsion, walls):
        system.addForce(force)

    ring = [(0.6 * math.cos(0.8 * bead), 0.6 * math.sin(0.8 * bead), -0.9 - 0.04 * bead) for bead in range(beads)]
    integrator = openmm.LangevinMiddleIntegrator(300, 0.2, 0.1)
    # With so few particles, the Reference platform is the faster one.
    return farm.OpenMM(system, integrator, positions=ring, order=centre, every=20, platform="Reference")


def centre(frame):
    """How far the centre of mass is beyond the membrane."""
    return frame.positions[:, 2].mean()
