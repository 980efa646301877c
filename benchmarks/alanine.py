"""Alanine dipeptide, hot enough for brute force: FFS against it, and against a loop that uses only OpenMM.

python benchmarks/alanine.py [TEMPERATURE [ERROR]]
"""

import itertools
import runpy
import sys
import time
from pathlib import Path

import numpy as np
import openmm

import farm

ALANINE = runpy.run_path(str(Path(__file__).parents[1] / "workflows/alanine_dipeptide/model.py"))
INTERFACES = [75, 95, 115]


def plain_rate(temperature, passages, seed):
    """The rate and its error from first passage times. OpenMM itself computes the angles, and says what is in B."""
    structure, system, integrator = ALANINE["molecule"](temperature)
    distance = openmm.CustomCompoundBondForce(
        5,
        f"sqrt(acos(cos(phi - 60 * degree))^2 + acos(cos(psi + 40 * degree))^2) / degree; degree = {np.pi / 180};"
        "phi = dihedral(p1, p2, p3, p4); psi = dihedral(p2, p3, p4, p5)",
    )
    backbone = [("ACE", "C"), ("ALA", "N"), ("ALA", "CA"), ("ALA", "C"), ("NME", "N")]
    index = {(atom.residue.name, atom.name): atom.index for atom in structure.topology.atoms()}
    distance.addBond([index[each] for each in backbone])
    distance.setForceGroup(1)
    system.addForce(distance)
    integrator.setIntegrationForceGroups({0})
    integrator.setRandomNumberSeed(seed)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    # Velocities come from a context without that force, since drawing them adds half a step of every force.
    _, bare, other = ALANINE["molecule"](temperature)
    thermal = openmm.Context(bare, other, context.getPlatform())
    thermal.setPositions(structure.positions)
    thermal.applyConstraints(1e-5)
    times = []
    for passage in range(passages):
        thermal.setVelocitiesToTemperature(temperature, seed * passages + passage)
        context.setState(thermal.getState(getPositions=True, getVelocities=True))
        while context.getState(getEnergy=True, groups={1}).getPotentialEnergy()._value >= 30:
            integrator.step(ALANINE["EVERY"])
        times.append(context.getTime()._value)
    rate = 1 / np.mean(times)
    return rate, rate**2 * np.std(times, ddof=1) / passages**0.5


def farmed_rate(temperature, learned=False, **sampling):
    result = farm.run(ALANINE["model"](temperature, learned), workers=1, **sampling)
    for warning in result.warnings:
        print(f"Warning: {warning}")
    return float(result.rate), float(result.rate_error)


def main(temperature=1200.0, error=0.1):
    ways = {
        "FFS": lambda: farmed_rate(temperature, interfaces=INTERFACES, error=error, seed=1),
        "learned λ": lambda: farmed_rate(temperature, learned=True, error=error, seed=4),
        "brute force": lambda: farmed_rate(temperature, learned=True, method="brute_force", error=error, seed=2),
        "plain OpenMM": lambda: plain_rate(temperature, round(error**-2), seed=3),
    }
    rates = {}
    for name, way in ways.items():
        began = time.perf_counter()
        rate, spread = rates[name] = way()
        print(f"{name:<14}{rate:.4g} ± {spread:.2g} per ps, in {time.perf_counter() - began:.0f} s", flush=True)
    for (name, one), (other_name, other) in itertools.combinations(rates.items(), 2):
        print(f"{name} against {other_name}: z = {(one[0] - other[0]) / np.hypot(one[1], other[1]):.2f}")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
