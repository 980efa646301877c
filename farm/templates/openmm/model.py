"""Two atoms whose bond has a short and a long state. Replace them with your own system."""

import numpy as np
import openmm
from openmm import unit

import farm


def length(frame):
    """The order parameter, λ. A frame has the arrays positions (nm), velocities (nm/ps) and box."""
    return np.linalg.norm(frame.positions[1] - frame.positions[0])


def model(barrier=12.0):
    """The keys under [model] in workflow.toml arrive here as arguments."""
    # Any System will do, such as one from ForceField.createSystem.
    system = openmm.System()
    system.addParticle(12 * unit.amu)
    system.addParticle(12 * unit.amu)
    bond = openmm.CustomBondForce(f"{barrier} * (1 - ((r - 0.4) / 0.1)^2)^2")
    bond.addBond(0, 1)
    system.addForce(bond)

    # The dynamics need noise. Leave its seed alone: every trial gets its own.
    integrator = openmm.LangevinMiddleIntegrator(300 * unit.kelvin, 20 / unit.picosecond, 0.005 * unit.picosecond)

    return farm.OpenMM(
        system,
        integrator,
        positions=[(0, 0, 0), (0.3, 0, 0)],  # the start, in or near A
        order=length,
        every=10,  # time steps between readings of λ
        platform="Reference",  # fastest for a few particles; for more, "CPU" (the default) or "CUDA"
    )
