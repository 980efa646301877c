"""FFS on ASE against ASE run alone, for a dimer with two bond lengths. Name some checks to run only those.

The plain loops give their own kicks, and use nothing of farm.
"""

import sys
import time

import numpy as np
from ase import Atoms
from ase.constraints import FixCom
from ase.md.langevin import Langevin
from ase.md.nose_hoover_chain import NoseHooverChainNVT
from ase.md.verlet import VelocityVerlet
from ase.units import fs, kB
from thermostats import compared, kicked, rate_of

import farm

EVERY, STEP = 4, 10 * fs
KICK = {"temperature": 300.0, "every": 6, "keep": 0.7}
BASIN, INTERFACES = 2.1, [2.2, 2.32, 2.45, 2.9]


class Bond:
    """Wells at 2 and 3 Å, and 0.11 eV between. ASE's own base class would take most of the time."""

    def get_forces(self, atoms):
        apart = atoms.positions[1] - atoms.positions[0]
        length = (apart @ apart) ** 0.5
        x = 2 * (length - 2.5)
        pull = 0.11 * 8 * x * (1 - x * x) / length * apart
        return np.array([-pull, pull])


def dimer(*constraints):
    return Atoms("CO", [(0, 0, 0), (2, 0, 0)], constraint=list(constraints))


def langevin_dynamics(atoms, rng):
    return Langevin(atoms, STEP, temperature_K=300, friction=0.01 / fs, fixcm=False, rng=rng)


def newton(atoms, rng):
    return VelocityVerlet(atoms, STEP)


def chained(atoms, rng):
    return NoseHooverChainNVT(atoms, STEP, temperature_K=300, tdamp=300 * fs)


def wait(start, dynamics, kick, rng):
    """The ps until the first reading in B."""
    atoms = start.copy()
    atoms.calc = Bond()
    moving = dynamics(atoms, rng)
    step = 0
    while step % EVERY or atoms.get_distance(0, 1) < INTERFACES[-1]:
        if kick and step % kick["every"] == 0:
            variance = kB * kick["temperature"] / atoms.get_masses()[:, None]
            atoms.set_velocities(kicked(atoms.get_velocities(), kick, variance, rng))
            moving._p = atoms.get_momenta()  # the copy that a Nosé-Hoover chain steps
        moving.step()
        step += 1
    return step * STEP / fs / 1000


def check(title, start, dynamics, kick, events, points):
    order = farm.order.distance(0, 1)
    model = farm.ASE(start, calculator=Bond, dynamics=dynamics, order=order, every=EVERY, kick=kick)
    result = farm.run(model, interfaces=INTERFACES, basin=BASIN, points=points, trials=[3, 2, 1], seed=1, workers=1)
    rng = np.random.default_rng(2)
    waits = [wait(start, dynamics, kick, rng) for _ in range(events)]
    return compared(title, float(result.rate), float(result.rate_error), *rate_of(waits))


def langevin(events=1200, points=5000):
    return check("Langevin", dimer(), langevin_dynamics, None, events, points)


def kicks(events=1200, points=5000):
    return check("VelocityVerlet with kicks and FixCom", dimer(FixCom()), newton, KICK, events, points)


def nose_hoover(events=400, points=1500):
    return check("NoseHooverChainNVT with kicks", dimer(), chained, KICK, events, points)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("langevin", "kicks", "nose_hoover"):
        began = time.perf_counter()
        globals()[name]()
        print(f"    in {time.perf_counter() - began:.0f} s", flush=True)
