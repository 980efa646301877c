"""A copper atom that hops on a copper surface. Replace it with your own system."""

import numpy as np
from ase.build import add_adsorbate, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.md.langevin import Langevin
from ase.units import fs

import farm


def calculator():
    """Each worker calls this once. Load a learned potential here, and list its weights under `files`."""
    return EMT()


def model(temperature=900.0):
    """The keys under [model] in workflow.toml arrive here as arguments."""
    atoms = fcc100("Cu", size=(2, 2, 1), vacuum=6)
    atoms.set_constraint(FixAtoms(range(len(atoms))))
    add_adsorbate(atoms, "Cu", 1.6, "hollow")
    site = atoms.positions[-1, :2].copy()

    def away(frame):
        """The order parameter, λ: how far the atom is from its site along x or y, in Å. The next site is at 2.55."""
        return np.abs(frame.positions[-1, :2] - site).max()

    def dynamics(atoms, rng):
        """Each trial calls this, with noise of its own in `rng`."""
        return Langevin(atoms, 10 * fs, temperature_K=temperature, friction=0.03 / fs, fixcm=False, rng=rng)

    return farm.ASE(
        atoms,  # the start, in or near A
        calculator=calculator,
        dynamics=dynamics,
        order=away,
        every=4,  # time steps between readings of λ
    )
