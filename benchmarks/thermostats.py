"""Nosé-Hoover dynamics with kicks: trials against an engine that is never restored. Name some checks to run only those.

The plain loops give their own kicks, and use nothing of farm but its way of starting LAMMPS.
"""

import contextlib
import sys
import time
from pathlib import Path

import numpy as np

import farm
from farm.engines.lammps import library

ROOT = Path(__file__).parents[1]
DIMER = (ROOT / "workflows/lammps_dimer/dimer.in").read_text().replace("move all nve", "move all nvt temp 1 1 0.4")
DIMER = "".join(line for line in DIMER.splitlines(True) if "langevin" not in line) + "run 500\n"
FLUID = """\
lattice fcc 0.8
region box block 0 3 0 3 0 3
create_box 1 box
create_atoms 1 box
mass 1 1
velocity all create 2 7
pair_style lj/cut 2
pair_coeff * * 1 1
neigh_modify delay 0
fix move all npt temp 1.5 1.5 0.5 iso 3 3 2
run 2000
"""
KICK = {"temperature": 1.0, "every": 25, "keep": 0.9}


def kicked(velocities, kick, variance, rng):
    keep = kick["keep"]
    return keep * velocities + np.sqrt((1 - keep**2) * variance) * rng.standard_normal(velocities.shape)


def plain_lammps(lammps, kick, every, rng):
    """Yields after each `every` time steps, for atoms of mass 1."""
    step, count = lammps.extract_global("ntimestep"), lammps.get_natoms()
    while True:
        end = step + every
        while step < end:
            if step % kick["every"] == 0:
                velocities = lammps.numpy.extract_atom("v")[:count]
                velocities[:] = kicked(velocities, kick, kick["temperature"], rng)
            length = min(end - step, kick["every"] - step % kick["every"])
            lammps.command(f"run {length} pre no post no")
            step += length
        lammps.clearstep_compute()
        yield


def compared(title, found, error, plain, plain_error):
    both = np.hypot(error, plain_error)
    print(
        f"{title}: {found:.4g} ± {error:.2g}, plain {plain:.4g} ± {plain_error:.2g}; ratio {found / plain:.3f} ± "
        f"{both / plain:.3f}, z = {(found - plain) / both:.2f}",
        flush=True,
    )
    return (found - plain) / both, both / plain


def spread(values, parts=40):
    squares = ((values - values.mean()) ** 2).reshape(parts, -1).mean(axis=1)
    return squares.mean() ** 0.5, squares.std(ddof=1) / parts**0.5 / 2 / squares.mean() ** 0.5


def spreads(trials=8000):
    """With fix npt, over a chain of trials of 20 time steps each."""
    kick = KICK | {"temperature": 1.5, "every": 50}
    model = farm.LAMMPS(FLUID, order="vol", every=20, kick=kick)
    state, ours, one = model.start, [], np.ones(1)
    for key in range(trials):
        state = model.trace(state[None], np.array([key], np.uint64), one.astype(int), one).state[-1]
        ours.append((state[0], (model._view(state).velocities ** 2).sum() / 2))
    with contextlib.closing(library.start({}, 1)) as lammps:
        lammps.commands_string(FLUID)
        readings = zip(range(trials), plain_lammps(lammps, kick, 20, np.random.default_rng(1)), strict=False)
        plain = [(lammps.eval("vol"), lammps.eval("ke*atoms")) for _ in readings]
    columns = zip(("volume", "kinetic energy"), np.array(ours).T, np.array(plain).T, strict=True)
    return [compared(f"Spread of the {name}", *spread(own), *spread(right)) for name, own, right in columns]


def rate_of(waits):
    waits = np.array(waits)
    return 1 / waits.mean(), waits.std(ddof=1) / waits.mean() ** 2 / len(waits) ** 0.5


def lammps_rate(events=2500, points=4000):
    variables, rng, waits = {"barrier": "3.5"}, np.random.default_rng(2), []
    model = farm.LAMMPS(DIMER, order="length", every=20, variables=variables, kick=KICK)
    result = farm.run(model, interfaces=[1.25, 1.35, 1.57], basin=1.2, points=points, trials=1.5, seed=1, workers=1)
    with contextlib.closing(library.start(variables, 1)) as lammps:
        for _ in range(events):
            lammps.commands_string(f"clear\n{DIMER}")
            readings = enumerate(plain_lammps(lammps, KICK, 20, rng), 1)
            waits.append(next(0.08 * count for count, _ in readings if lammps.eval("v_length") >= 1.57))
    return compared("LAMMPS, fix nvt, FFS", float(result.rate), float(result.rate_error), *rate_of(waits))


def two_ranks(points=1200):
    found = []
    for ranks in (2, 1):
        model = farm.LAMMPS(DIMER, order="length", every=20, variables={"barrier": 3.5}, kick=KICK, ranks=ranks)
        keys = {"interfaces": [1.25, 1.35, 1.57], "basin": 1.2, "points": points, "trials": 1.5, "workers": 1}
        result = farm.run(model, seed=10 + ranks, **keys)
        found += [float(result.rate), float(result.rate_error)]
    return compared("Two ranks against one", *found)


def openmm_rate(events=1500, points=10_000):
    import openmm

    mass, dt, kick = 12.0, 0.005, KICK | {"temperature": 300.0}
    system, positions, velocities = openmm.System(), [(0, 0, 0), (0.3, 0, 0)], [(0.3, 0.4, 0), (-0.3, 0, 0.5)]
    system.addForce(bond := openmm.CustomBondForce("11 * (1 - ((r - 0.4) / 0.1)^2)^2"))
    bond.addBond(system.addParticle(mass), system.addParticle(mass))

    def thermostat():
        return openmm.NoseHooverIntegrator(300, 5, dt)

    keys = {"positions": positions, "velocities": velocities, "every": 5, "platform": "Reference", "kick": kick}
    model = farm.OpenMM(system, thermostat(), order=farm.order.distance(0, 1), **keys)
    result = farm.run(model, interfaces=[0.34, 0.39, 0.48], basin=0.31, points=points, trials=2, seed=1, workers=1)

    rng, waits, integrator = np.random.default_rng(2), [], thermostat()
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("Reference"))
    for _ in range(events):
        context.reinitialize()
        context.setPositions(positions)
        context.setVelocities(velocities)
        while True:
            now = context.getState(getPositions=True, getVelocities=True, getForces=True)
            if np.linalg.norm(np.diff(now.getPositions(asNumpy=True)._value, axis=0)) >= 0.48:
                break
            if now.getStepCount() % kick["every"] == 0:
                lag = now.getForces(asNumpy=True)._value * dt / 2 / mass
                present = now.getVelocities(asNumpy=True)._value + lag
                context.setVelocities(kicked(present, kick, 0.0083144626 * 300 / mass, rng) - lag)
            integrator.step(5)
        waits.append(now.getTime()._value)
    return compared("OpenMM, Nosé-Hoover, FFS", float(result.rate), float(result.rate_error), *rate_of(waits))


CHECKS = {each.__name__: each for each in (spreads, lammps_rate, openmm_rate, two_ranks)}

if __name__ == "__main__":
    for name in sys.argv[1:] or CHECKS:
        began = time.perf_counter()
        CHECKS[name]()
        print(f"    in {time.perf_counter() - began:.0f} s", flush=True)
