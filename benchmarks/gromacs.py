"""farm.GROMACS against GROMACS run alone. `gmx` must be on the PATH.

    python benchmarks/gromacs.py gas      the rate at which one butane turns from gauche to trans; also in OpenMM
    python benchmarks/gromacs.py trials   the processor time of trials of 2,000 time steps, over that of plain mdrun
    python benchmarks/gromacs.py cost     the same for a whole run

The brute force uses nothing of farm: gmx mdrun runs many molecules, and gmx gangle measures them.
"""

import contextlib
import gc
import itertools
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import farm
from farm.config.starters import write_starter
from farm.kernels import streams
from farm.kernels.score import TrialBounds

EVERY, DT, SETTLING, KELVIN = 10, 0.004, 2.0, 250
A, INTERFACES = 1.3, [1.7, 2.0, 2.4]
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


def brute_force(mdp, gro, molecules, time):
    """Arrivals in B, over the time spent waiting for them. A molecule waits from SETTLING after it has entered A."""
    output = f"nsteps = {round(time / DT)}\nnstxout-compressed = {EVERY}\ncompressed-x-precision = 1e5\nld-seed = 1\n"
    plain_run("brute", mdp + output, "many.top", gro)
    Path("angles.ndx").write_text("[ dihedrals ]\n" + "\n".join(map(str, range(1, 4 * molecules + 1))) + "\n")
    gmx("gangle -f brute.xtc -s brute.tpr -n angles.ndx -g1 dihedral -group1 0 -oall angles.xvg -xvg none")
    since, arrivals, waited = np.full(molecules, np.nan), 0, 0
    for angles in np.radians(np.loadtxt("angles.xvg")[:, 1:]) % (2 * np.pi):
        waiting, in_b = since >= SETTLING, angles >= INTERFACES[-1]
        arrivals, waited = arrivals + np.sum(waiting & in_b), waited + np.sum(waiting)
        since = np.where(in_b, np.nan, np.where(np.isnan(since) & (angles < A), 0, since + EVERY * DT))
    rate = arrivals / (waited * EVERY * DT)
    return rate, rate / arrivals**0.5


def torsion(frame):
    """Of the first molecule. For so small a system, NumPy would cost more than the dynamics."""
    (ax, ay, az), (bx, by, bz), (cx, cy, cz) = np.diff(frame.positions[:4], axis=0).tolist()
    nx, ny, nz = by * cz - bz * cy, bz * cx - bx * cz, bx * cy - by * cx
    across = (ay * bz - az * by) * nx + (az * bx - ax * bz) * ny + (ax * by - ay * bx) * nz
    return math.atan2(math.hypot(bx, by, bz) * (ax * nx + ay * ny + az * nz), across)


def ffs(model, points):
    sampling = {"basin": A, "interfaces": INTERFACES, "points": points, "trials": 1, "walkers": 8}
    result = farm.run(model, **sampling, seed=1, workers=1, progress=True)
    return float(result.rate), float(result.rate_error)


def show(name, found, reference=None):
    line = f"{name:<20} {found[0]:.4g} ± {found[1]:.2g} per ps"
    if reference:
        error = np.hypot(found[1], reference[1])
        line += f"; ratio {found[0] / reference[0]:.3f} ± {error / reference[0]:.3f}"
        line += f", z = {(found[0] - reference[0]) / error:.1f}"
    print(line, flush=True)
    return found


def in_openmm():
    """The starter's molecule. LangevinMiddleIntegrator is the scheme that GROMACS calls sd."""
    import openmm

    system = openmm.System()
    bonds, angles, turning = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce(), openmm.RBTorsionForce()
    for _ in range(4):
        system.addParticle(14.5)
    for i in range(3):
        bonds.addBond(i, i + 1, 0.153, 80000)
    for i in range(2):
        angles.addAngle(i, i + 1, i + 2, np.radians(112), 520)
    turning.addTorsion(0, 1, 2, 3, 9.28, 12.16, -13.12, -3.06, 26.24, -31.5)
    for force in (bonds, angles, turning):
        system.addForce(force)
    positions = np.loadtxt(Path("conf.gro").read_text().splitlines()[2:6], usecols=(3, 4, 5))
    integrator = openmm.LangevinMiddleIntegrator(KELVIN, 1 / 0.2, DT)
    return farm.OpenMM(system, integrator, positions=positions, order=torsion, every=EVERY, platform="Reference")


def gas():
    molecules = many_butanes(6, 2.0, 0.0)
    Path("run.mdp").write_text(mdp := Path("run.mdp").read_text().replace("200", str(KELVIN)) + "gen-seed = 1\n")
    alone = show("GROMACS alone", brute_force(mdp, "many.gro", molecules, 3000))
    model = farm.GROMACS("run.mdp", "topol.top", "conf.gro", order=torsion, every=EVERY)
    ours = show("FFS in GROMACS", ffs(model, 1200), alone)
    show("FFS in OpenMM", ffs(in_openmm(), 1200), ours)


def processor_time(work):
    """Of this process and all that it has ended."""
    before = sum(os.times()[:4])
    value = work()
    gc.collect()
    return sum(os.times()[:4]) - before, value


def water():
    """Prepares 216 waters. It returns what makes a model of them, whose λ is the distance of two neighbours."""
    gmx("solvate -cs spc216.gro -box 1.86206 -o box.gro")
    includes = '#include "oplsaa.ff/forcefield.itp"\n#include "oplsaa.ff/spc.itp"\n'
    Path("water.top").write_text(includes + "[ system ]\nwater\n[ molecules ]\nSOL 216\n")
    plain_run("warm", WATER + "nsteps = 2000\ngen-vel = yes\ngen-seed = 1\nld-seed = 1\n", "water.top", "box.gro")
    Path("water.mdp").write_text(WATER)
    oxygens = np.array([[line[20:28], line[28:36], line[36:44]] for line in open("warm.gro") if " OW" in line], float)  # noqa: SIM115
    order = farm.order.distance(0, 3 * int(np.linalg.norm(oxygens - oxygens[0], axis=1).argsort()[1]))
    return lambda: farm.GROMACS("water.mdp", "water.top", "warm.gro", order=order, every=50)


def over_plain_mdrun(work):
    """`work` returns the readings of λ that count."""

    def plain():
        return processor_time(lambda: gmx("mdrun -nt 1 -s warm.tpr -deffnm plain -nsteps 20000"))[0] / 20_000

    before, (seconds, readings), after = plain(), processor_time(work), plain()
    print(f"{50 * readings:,} time steps; plain mdrun takes {1e3 * before:.3f} and {1e3 * after:.3f} ms for each")
    print(f"processor time over plain mdrun: {seconds / (50 * readings) / np.mean([before, after]):.2f}", flush=True)


def trials():
    """Making the model and its proof count too."""
    make, gate = water(), TrialBounds(1.0, -np.inf, np.inf, 40)

    def fire():
        model, keys = make(), streams.key(1, streams.Use.TRIAL, np.arange(50))
        return int(model.fire(model.start[None], np.zeros(50, int), keys, gate).steps.sum())

    over_plain_mdrun(fire)


def cost():
    """Two waters drift apart. All counts: making the model, the basin run, the trials, the store."""
    make, sampling = water(), {"interfaces": [0.33, 0.6, 0.85], "points": 20, "trials": 2}
    over_plain_mdrun(lambda: int(farm.run(make(), **sampling, out="run.zarr", seed=1, workers=1).steps))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["gas", "trials", "cost"]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            write_starter("gromacs", Path())
            {"gas": gas, "trials": trials, "cost": cost}[part]()
