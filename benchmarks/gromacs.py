"""farm.GROMACS against GROMACS run alone. `gmx` must be on the PATH.

    python benchmarks/gromacs.py gas      the rate at which one butane turns from gauche to trans; also in OpenMM
    python benchmarks/gromacs.py liquid   the same in the liquid, with constraints, v-rescale and Parrinello-Rahman
    python benchmarks/gromacs.py cost     the processor time of a whole run in water, over that of plain mdrun

The brute force uses nothing of farm: gmx mdrun runs many molecules, and gmx gangle measures them.
"""

import contextlib
import gc
import itertools
import os
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

import numpy as np

import farm
from farm.workflow.starters import write_starter

EVERY, DT, SETTLING = 10, 0.004, 2.0
LIQUID = """
dt = 0.004
constraints = all-bonds
rvdw = 0.9
rcoulomb = 0.9
DispCorr = EnerPres
tcoupl = v-rescale
tc-grps = System
tau-t = 0.5
ref-t = 270
nsttcouple = 5
nstpcouple = 10
tau-p = 4
ref-p = 500
compressibility = 1e-4
"""
WATER = """
dt = 0.002
coulombtype = PME
rcoulomb = 0.8
rvdw = 0.8
tcoupl = v-rescale
tc-grps = System
tau-t = 0.5
ref-t = 300
pcoupl = C-rescale
tau-p = 5
ref-p = 1
compressibility = 4.5e-5
"""


def gmx(line):
    done = subprocess.run(["gmx", "-quiet", "-nobackup", *line.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def plain_run(name, mdp, top, gro, more=""):
    Path(f"{name}.mdp").write_text(mdp)
    gmx(f"grompp -f {name}.mdp -p {top} -c {gro} -o {name}.tpr")
    gmx(f"mdrun -nt 1 -deffnm {name} {more}")


def many_butanes(side, spacing, epsilon):
    """Copies of the starter's molecule on a lattice, as many.gro and many.top."""
    one = np.loadtxt(Path("conf.gro").read_text().splitlines()[2:6], usecols=(3, 4, 5))
    atoms = (spacing * np.array(list(itertools.product(range(side), repeat=3)))[:, None] + one - 1.4).reshape(-1, 3)
    rows = [f"{i // 4 + 1:5}BUT     C{i % 4 + 1}{i + 1:5}{x:8.3f}{y:8.3f}{z:8.3f}" for i, (x, y, z) in enumerate(atoms)]
    Path("many.gro").write_text("\n".join(["butanes", str(len(rows)), *rows, f"{side * spacing} " * 3, ""]))
    top = Path("topol.top").read_text().replace("butane 1\n", f"butane {side**3}\n")
    Path("many.top").write_text(top.replace("0.39   0.5", f"0.39 {epsilon}"))
    return side**3


def brute_force(mdp, gro, molecules, time, interfaces):
    """Arrivals in B, over the time spent waiting for them. A molecule waits from SETTLING after it has entered A."""
    output = f"nsteps = {round(time / DT)}\nnstxout-compressed = {EVERY}\ncompressed-x-precision = 1e5\nld-seed = 1\n"
    plain_run("brute", mdp + output, "many.top", gro)
    Path("angles.ndx").write_text("[ dihedrals ]\n" + "\n".join(map(str, range(1, 4 * molecules + 1))) + "\n")
    gmx("gangle -f brute.xtc -s brute.tpr -n angles.ndx -g1 dihedral -group1 0 -oall angles.xvg -xvg none")
    since, arrivals, waited = np.full(molecules, np.nan), 0, 0
    for angles in np.radians(np.loadtxt("angles.xvg")[:, 1:]) % (2 * np.pi):
        waiting, in_b = since >= SETTLING, angles >= interfaces[-1]
        arrivals, waited = arrivals + np.sum(waiting & in_b), waited + np.sum(waiting)
        since = np.where(in_b, np.nan, np.where(np.isnan(since) & (angles < interfaces[0]), 0, since + EVERY * DT))
    rate = arrivals / (waited * EVERY * DT)
    return rate, rate / arrivals**0.5


def ffs(model, interfaces, **size):
    result = farm.run(model, interfaces=interfaces, **size, seed=1, workers=1, progress=True)
    return float(result.rate), float(result.rate_error)


def show(name, found, reference=None):
    line = f"{name:<20} {found[0]:.4g} ± {found[1]:.2g} per ps"
    if reference:
        error = np.hypot(found[1], reference[1])
        line += f"; ratio {found[0] / reference[0]:.3f} ± {error / reference[0]:.3f}"
        line += f", z = {(found[0] - reference[0]) / error:.1f}"
    print(line, flush=True)
    return found


def starter():
    write_starter("gromacs", Path())
    return tomllib.loads(Path("workflow.toml").read_text())["sampling"]["interfaces"]


def in_openmm():
    """The starter's molecule. LangevinMiddleIntegrator is the scheme that GROMACS calls sd."""
    import openmm

    system = openmm.System()
    bonds, angles, torsion = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce(), openmm.RBTorsionForce()
    for _ in range(4):
        system.addParticle(14.5)
    for i in range(3):
        bonds.addBond(i, i + 1, 0.153, 80000)
    for i in range(2):
        angles.addAngle(i, i + 1, i + 2, np.radians(112), 520)
    torsion.addTorsion(0, 1, 2, 3, 9.28, 12.16, -13.12, -3.06, 26.24, -31.5)
    for force in (bonds, angles, torsion):
        system.addForce(force)
    positions = np.loadtxt(Path("conf.gro").read_text().splitlines()[2:6], usecols=(3, 4, 5))
    integrator, order = openmm.LangevinMiddleIntegrator(200, 1 / 0.2, DT), farm.order.dihedral(0, 1, 2, 3)
    return farm.OpenMM(system, integrator, positions=positions, order=order, every=EVERY, platform="Reference")


def gas():
    interfaces, molecules = starter(), many_butanes(6, 2.0, 0.0)
    mdp = Path("run.mdp").read_text() + "gen-seed = 1\n"
    alone = show("GROMACS alone", brute_force(mdp, "many.gro", molecules, 2000, interfaces))
    model = farm.GROMACS("run.mdp", "topol.top", "conf.gro", order=farm.order.dihedral(0, 1, 2, 3), every=EVERY)
    ours = show("FFS in GROMACS", ffs(model, interfaces, error=0.05), alone)
    show("FFS in OpenMM", ffs(in_openmm(), interfaces, error=0.03), ours)


def liquid():
    interfaces, molecules = [1.3, 1.65, 1.95, starter()[-1]], many_butanes(4, 0.62, 0.5)
    warming = LIQUID + "pcoupl = C-rescale\ngen-vel = yes\ngen-seed = 1\nld-seed = 1\nnsteps = 25000\n"
    # The first molecule is held in A meanwhile.
    held = "[ intermolecular_interactions ]\n[ dihedral_restraints ]\n1 2 3 4 1 60 10 500\n"
    Path("held.top").write_text(Path("many.top").read_text() + held)
    plain_run("warm", warming, "held.top", "many.gro")
    Path("liquid.mdp").write_text(mdp := LIQUID + "pcoupl = Parrinello-Rahman\n")
    alone = show("GROMACS alone", brute_force(mdp, "warm.gro", molecules, 4000, interfaces))
    model = farm.GROMACS("liquid.mdp", "many.top", "warm.gro", order=farm.order.dihedral(0, 1, 2, 3), every=EVERY)
    show("FFS in GROMACS", ffs(model, interfaces, points=1200, trials=1), alone)


def processor_time(work):
    """Of this process and all that it has ended."""
    before = sum(os.times()[:4])
    value = work()
    gc.collect()
    return sum(os.times()[:4]) - before, value


def cost():
    """Two of 216 waters drift apart. The whole run counts: making the model, its proof, the basin run, the store."""
    gmx("solvate -cs spc216.gro -box 1.86206 -o box.gro")
    includes = '#include "oplsaa.ff/forcefield.itp"\n#include "oplsaa.ff/spc.itp"\n'
    Path("water.top").write_text(includes + "[ system ]\nwater\n[ molecules ]\nSOL 216\n")
    plain_run("warm", WATER + "nsteps = 2000\ngen-vel = yes\ngen-seed = 1\nld-seed = 1\n", "water.top", "box.gro")
    Path("water.mdp").write_text(WATER)
    oxygens = np.array([[line[20:28], line[28:36], line[36:44]] for line in open("warm.gro") if " OW" in line], float)  # noqa: SIM115
    order = farm.order.distance(0, 3 * int(np.linalg.norm(oxygens - oxygens[0], axis=1).argsort()[1]))
    every, steps = 50, 20_000

    def plain():
        return processor_time(lambda: gmx(f"mdrun -nt 1 -s warm.tpr -deffnm plain -nsteps {steps}"))[0] / steps

    def run():
        model = farm.GROMACS("water.mdp", "water.top", "warm.gro", order=order, every=every)
        return farm.run(model, interfaces=[0.33, 0.6, 0.85], points=20, trials=4, out="run.zarr", seed=1, workers=1)

    before, (seconds, result), after = plain(), processor_time(run), plain()
    lengths = result.successes * result.success_steps + (result.fired - result.successes) * result.failure_steps
    print(f"{int(result.fired.sum())} trials of {every * float(lengths.sum() / result.fired.sum()):,.0f} time steps")
    print(f"time steps: {every * int(result.steps):,}; plain mdrun: {1e3 * before:.3f} and {1e3 * after:.3f} ms")
    print(f"processor time over plain mdrun: {seconds / (every * int(result.steps)) / np.mean([before, after]):.2f}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["gas", "liquid", "cost"]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            {"gas": gas, "liquid": liquid, "cost": cost}[part]()
