"""The check of λ by a run's own trials, on molecular dynamics in OpenMM whose λ does or does not miss a coordinate.

python benchmarks/order_check.py

A light atom hops between two wells along x, and λ is its x. A heavier one, which relaxes far more slowly, may act as
a gate: the further out it is along y, the lower the barrier.
"""

import contextlib
import io
import tempfile

import openmm

import farm

NAMES = "the light atom's x", "its y", "the heavy atom's x", "its y, the gate"


def gated_hop(barrier, coupling):
    system = openmm.System()
    for mass in (12.0, 30.0):
        system.addParticle(mass)
    # Without a floor, a gate that is far out would turn the wells upside down, and the atom would fly off.
    hop = f"max({barrier} - {coupling} * y2 / 0.1, 1) * (1 - (x1 / 0.1)^2)^2"
    force = openmm.CustomCompoundBondForce(2, f"{hop} + 500 * (y1^2 + z1^2) + 125 * (x2^2 + y2^2 + z2^2)")
    force.addBond([0, 1])
    system.addForce(force)
    return farm.OpenMM(
        system,
        openmm.LangevinMiddleIntegrator(300, 40, 0.005),
        positions=[(-0.1, 0, 0), (0, 0, 0)],
        order=lambda frame: frame.positions[0, 0],
        features=lambda frame: frame.positions[:, :2].ravel(),
        every=20,
        platform="Reference",
    )


def named(model, seed):
    settings = {"interfaces": [-0.075, -0.05, -0.025, 0.07], "points": 300, "trials": [4, 3, 1], "walkers": 32}
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stderr(io.StringIO()):
        result = farm.run(model, **settings, equilibration=150, seed=seed, workers=1, out=out)
        found = farm.check_order(out, model=model)
    assert found.missed.any() == ("order_misses_feature" in result.warning_codes)
    return [name for name, missed in zip(NAMES, found.missed.values, strict=True) if missed], float(found.saving)


if __name__ == "__main__":
    for barrier, coupling, seeds in ((25, 10.0, 8), (15, 5.0, 8), (15, 0.0, 20)):
        model = gated_hop(barrier, coupling)
        for seed in range(1, seeds + 1):
            print(f"barrier {barrier}, coupling {coupling}, seed {seed}:", *named(model, seed), flush=True)
