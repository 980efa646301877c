"""The share of a run's time that goes into checking the model by what it does.

The checks are the comparison of compiled code with plain Python, the first steps that a store records, the audits of
restored states, and the stored trials that a resumed run repeats. Each run is done in two halves, to include those.
"""

import os
import pkgutil
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
from engines import LIQUID, TEMPLATES
from measure import MAIER_STEIN

import farm
from farm.config.files import read_workflow
from farm.config.models import load_model

IN_THE_DRIVER = [
    "farm.models.loop_model:LoopModel._disagreement",
    "farm.api.request:behaviour_of",
    "farm.api.request:hidden_changes",
]
IN_THE_ENGINE = ["farm.engines.audit:Audit.check", "farm.engines.lammps.checking:Checker.restore"]
RESTORING = "farm.engines.lammps.checking:Checker._check_start", "farm.engines.lammps.simulation:Simulation.restore"
"""`Checker.restore` also does the restore itself. That is no check, unless it is that of the start."""
LOG = "FARM_CHECKS_LOG"
running, unlogged = [], []


def time_calls(name, sign=1):
    """Replace the function of this name with one that adds its seconds, times `sign`, to the log."""
    owner, _, attribute = name.replace(":", ".").rpartition(".")
    owner = pkgutil.resolve_name(owner)
    function = getattr(owner, attribute)

    def timed(*arguments, **keywords):
        counts = running == IN_THE_ENGINE[1:] if sign < 0 else not running
        running.append(name)
        began = time.perf_counter()
        try:
            return function(*arguments, **keywords)
        finally:
            unlogged.append(sign * (time.perf_counter() - began) if counts else 0.0)
            running.pop()
            if not running:
                # In a file, since engines have processes of their own.
                with open(os.environ[LOG], "a") as log:
                    print(sum(unlogged), file=log)
                unlogged.clear()

    setattr(owner, attribute, timed)


def timed_engine(engine_class, **settings):
    """Make an engine, in its own process, whose checks are timed."""
    for name in (*IN_THE_ENGINE, RESTORING[0]):
        time_calls(name)
    time_calls(RESTORING[1], -1)
    return pkgutil.resolve_name(engine_class)(**settings)


def share(name, model, **sampling):
    """Print the share in a run of two blocks, of which the second is added by resuming."""
    if model.opaque:
        model.ready(False)
        model._settings = model._settings | {"engine_class": model._engine_class}
        model._engine_class = "checks:timed_engine"
    else:
        farm.run(model, **sampling | {"points": 100}, seed=1, workers=1)  # compiles
    Path(os.environ[LOG]).write_text("0\n")
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as out:
        for blocks in (1, 2):
            farm.run(model, **sampling, blocks=blocks, seed=1, workers=1, out=out)
    seconds = time.perf_counter() - began
    print(f"{name}: {np.loadtxt(os.environ[LOG]).sum() / seconds:.2%} of {seconds:.0f} s", flush=True)


def drift(state):
    x, y = state
    return x - x**3 - 6.67 * x * y**2, -2 * y * (1 + x**2)


def step(state, rng):
    state[0] += 0.01 * (state[0] - state[0] ** 3) + 0.03 * rng.normal()
    return 0.01


def main():
    for name in IN_THE_DRIVER:
        time_calls(name)
    well = {"interfaces": MAIER_STEIN, "trials": 5}
    model = farm.SDE(drift, noise=0.1**0.5, dt=0.02, start=(-1, 0), order=lambda state: state[0])
    share("SDE", model, points=400_000, **well)
    share("Stepper", farm.Stepper(step, start=np.array([-1.0]), order=lambda state: state[0]), points=100_000, **well)
    for kind in ("openmm", "ase", "program", "lammps"):
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(TEMPLATES / kind, folder, dirs_exist_ok=True)
            tables = read_workflow(Path(folder, "workflow.toml")).tables
            sampling = tables["sampling"] | ({"points": 20} if kind == "ase" else {})  # it would take minutes
            share(f"The {kind} starter", load_model(tables["model"], Path(folder)), **sampling)
    # λ is one atom's velocity, which forgets at once. So trials are as short as they get, which is the worst case.
    script = "atom_modify map yes\n" + LIQUID.replace("0 10", "0 5").replace("step%1100/100+1e-3*temp", "abs(vx[1])")
    liquid = farm.LAMMPS(script, order="order", every=10, kick={"temperature": 1, "every": 10, "keep": 0.9})
    first = liquid.order(liquid.start[None])[0] + 0.01
    share("LAMMPS, 500 atoms", liquid, interfaces=[first, first + 0.2, first + 0.4], points=60, equilibration=20)


if __name__ == "__main__":
    with tempfile.NamedTemporaryFile() as file:
        os.environ[LOG] = file.name
        main()
