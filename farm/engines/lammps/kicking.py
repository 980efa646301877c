"""Gives a kick in LAMMPS: only where atoms can move, and not against constraints or rigid bodies."""

from typing import Any

import numpy as np

from farm.arrays import Array
from farm.engines.kick import Kick
from farm.engines.lammps.atoms import Atoms
from farm.engines.lammps.script import Command
from farm.engines.lammps.styles import INTEGRATES, style_of

SET_UP = "run 0 post no"


def degrees_of_freedom(lammps: Any, atoms: Atoms, fixes: list[Command]) -> Array:
    """Find for each atom the 3 × 3 projection on the directions in which forces move it."""
    groups, masks = lammps.available_ids("group"), atoms.get("mask")[:, 0]
    free = np.zeros((atoms.count, 3, 3))

    def members(fix: Command) -> Array:
        return np.asarray(masks >> groups.index(fix.words[2]) & 1 == 1)

    for fix in fixes:
        if INTEGRATES.fullmatch(style_of(fix)):
            free[members(fix)] = np.diag([1, 1, lammps.extract_setting("dimension") == 3])
    for fix in fixes:
        style, values = style_of(fix), fix.words[4:7]
        if style in ("setforce", "aveforce", "freeze"):
            allowed = np.diag([value == "NULL" for value in values] or [False] * 3)
        elif style in ("lineforce", "planeforce"):
            along = np.outer(axis := np.array(values, float), axis) / (axis @ axis)
            allowed = along if style == "lineforce" else np.eye(3) - along
        else:
            continue
        free[members(fix)] = allowed @ free[members(fix)]
    return free


def along(free: Array, vectors: Array) -> Array:
    """Project each atom's vector on the directions in which it is `free` to move."""
    return np.asarray((free * vectors[:, None, :]).sum(axis=2))


def half_step(lammps: Any, atoms: Atoms) -> Array:
    """Compute the factor that turns each atom's force into its change of velocity in half a time step."""
    return np.asarray(0.5 * lammps.extract_global("dt") * lammps.extract_global("ftm2v") / atoms.masses())


def give(lammps: Any, atoms: Atoms, kick: Kick, free: Array, held: set[str], generator: np.random.RandomState) -> None:
    """Kick the atoms' velocities along their `free` directions. `held` names the styles of fixes that bind atoms."""
    thermal = kick.temperature * lammps.extract_global("boltz") / lammps.extract_global("mvv2e")
    velocities = atoms.get("v")
    kept = velocities - (1 - kick.keep) * along(free, velocities)
    noise = along(free, kick.noise(generator, thermal / atoms.masses()))
    if "shake" in held:
        # SHAKE would take out the noise along its bonds only within the next step, and a thermostat or barostat would
        # see it until then. The forces with which it answers the noise and its opposite show what that part is.
        forces = []
        for sign in (1, -1):
            atoms.put("v", kept + sign * noise)
            lammps.command(SET_UP)
            forces.append(atoms.get("f"))
        noise += along(free, (forces[0] - forces[1]) / 2 * half_step(lammps, atoms))
    atoms.put("v", kept + noise)
    # The first set-up keeps only the motion that bodies and RATTLE allow, and the second shows thermostats the result.
    lammps.commands_list([SET_UP] * (2 if held - {"shake"} else len(held)))
