"""What OpenMM, LAMMPS and outside programs lose to everything around them. Name some benchmarks to run only those."""

import contextlib
import gc
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from measure import compare, run_speed

import farm
from farm.config.files import read_workflow
from farm.config.models import load_model
from farm.engines.lammps import library
from farm.kernels import streams
from farm.kernels.score import TrialBounds

TEMPLATES = Path(farm.__file__).parent / "templates"
EVERY = 50
AWK = """BEGIN {
    srand(seed); getline x < "state.0"; print x > "order.txt"
    for (i = 1; i <= 2; i++) { x += rand() - 0.5; print x > "order.txt"; print x > ("state." i) }
}"""


def argon(side=13, spacing=0.37):
    """2,197 atoms of a Lennard-Jones liquid."""
    import openmm

    system, pairs = openmm.System(), openmm.NonbondedForce()
    system.setDefaultPeriodicBoxVectors(*(side * spacing * np.eye(3)))
    pairs.setNonbondedMethod(pairs.CutoffPeriodic)
    pairs.setCutoffDistance(0.85)
    for _ in range(side**3):
        system.addParticle(39.95)
        pairs.addParticle(0, 0.34, 0.996)
    system.addForce(pairs)
    return system, openmm.LangevinMiddleIntegrator(100, 2, 0.01), spacing * np.indices([side] * 3).reshape(3, -1).T


def openmm_share():
    """Readings per second of a whole run, over those of OpenMM left to itself: start-up and resets count as lost."""
    import openmm

    def bare(readings=100):
        system, integrator, positions = argon()
        properties = {"Threads": "1", "DeterministicForces": "true"}
        context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("CPU"), properties)
        context.setPositions(positions)
        context.setVelocitiesToTemperature(100)
        integrator.step(2 * EVERY)
        began = time.perf_counter()
        integrator.step(readings * EVERY)
        return readings / (time.perf_counter() - began)

    def whole():
        # The velocity of one atom forgets at once, so trials are as short as they get: the worst case.
        system, integrator, positions = argon()
        model = farm.OpenMM(
            system, integrator, positions=positions, order=lambda frame: abs(frame.velocities[0, 0]), every=EVERY
        )
        first = model.order(model.start[None])[0] + 0.01
        return run_speed(model, interfaces=[first, first + 0.05, first + 0.1], points=40, trials=2, equilibration=8)

    compare(f"Share of an OpenMM run in the engine, λ every {EVERY} steps", "0.9 or more", whole, bare, rounds=1)


LIQUID = """\
lattice fcc 0.85
region box block 0 10 0 10 0 10
create_box 1 box
create_atoms 1 box
mass 1 1
velocity all create 2 1
pair_style lj/cut 2.5
pair_coeff * * 1 1
neigh_modify delay 0
fix move all npt temp 1 1 0.5 iso 2 2 5
variable order equal step%1100/100+1e-3*temp
"""


def lammps_cost():
    """The processor time of a whole run over that of plain LAMMPS, per time step, with 4,000 atoms and fix npt.

    λ goes round in 1,100 time steps, so that every trial lasts 1,000. It costs nothing, which is the worst case. Both
    run at once on one core, since the speed of a shared machine drifts by more than they differ.
    """

    def plain():
        with contextlib.closing(library.start({}, 1)) as lammps:
            lammps.commands_string(f"{LIQUID}thermo_style custom step temp v_order\nthermo 100\nrun 0")
            while not done.is_set():
                lammps.command("run 1000 pre no post no")
            return time.thread_time(), lammps.extract_global("ntimestep") // 100

    def whole():
        model = farm.LAMMPS(LIQUID, order="order", every=100, kick={"temperature": 1, "every": 100, "keep": 0.99})
        try:
            farm.run(model, interfaces=[0.5, 20], points=16, trials=1, equilibration=0, seed=1, workers=1)
        except farm.NoPathError as error:
            return int(error.result.steps)
        finally:
            done.set()

    cores, done, began = os.sched_getaffinity(0), threading.Event(), sum(os.times()[:4])
    os.sched_setaffinity(0, {max(cores)})
    with ThreadPoolExecutor(1) as pool:
        beside, readings = pool.submit(plain), whole()
    os.sched_setaffinity(0, cores)
    gc.collect()  # the time of the engine's process counts once it has ended
    seconds, plain_readings = beside.result()
    ratio = (sum(os.times()[:4]) - began - seconds) / readings / (seconds / plain_readings)
    print(f"A LAMMPS run of {readings:,} readings over plain LAMMPS: {ratio:.2f} (target 1.1 or less)")


def flat_trials(kinds=("sde", "reactions", "stepper", "openmm", "lammps", "program"), trials=5000, part=100):
    """An engine that has run thousands of trials takes turns with a new one, so that a busy machine slows both."""
    gate = TrialBounds(1.0, -np.inf, np.inf, max_steps=2)

    def seconds(model, first):
        keys = streams.key(1, streams.Use.TRIAL, np.arange(first, first + part))
        began = time.perf_counter()
        model.fire(model.start[None], np.zeros(part, int), keys, gate)
        return time.perf_counter() - began

    for kind in kinds:
        table = read_workflow(TEMPLATES / kind / "workflow.toml").tables["model"]
        if kind == "program":
            # A program that starts at once leaves only our own part of a trial's time.
            table |= {"command": ["awk", "-v", "seed={seed}", AWK], "steps": 2}
        old, new = (load_model(table, TEMPLATES / kind) for _ in range(2))
        for model in (old, new):
            model.prepare()
        seconds(new, 0)
        for first in range(0, trials, part):
            seconds(old, first)
        compare(
            f"Time per trial after {trials:,} trials over at first, {kind}",
            1,
            lambda: seconds(old, trials) / part,  # noqa: B023
            lambda: seconds(new, trials) / part,  # noqa: B023
            rounds=5,
        )


BENCHMARKS = {each.__name__: each for each in (openmm_share, lammps_cost, flat_trials)}

if __name__ == "__main__":
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name]()
