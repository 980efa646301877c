"""OpenMM's files of one configuration: a State as XML, or a PDB file."""

import os
from pathlib import Path
from typing import Any

from farm.errors import InputError
from farm.order.frame import Frame


def as_state_xml(frame: Frame) -> str:
    """Write a frame as `Simulation.saveState` would, but without parameters, so that any System's own apply."""
    import openmm

    system = openmm.System()
    for _ in frame.positions:
        system.addParticle(1.0)
    context = openmm.Context(system, openmm.VerletIntegrator(0.001), openmm.Platform.getPlatformByName("Reference"))
    if frame.box is not None:
        context.setPeriodicBoxVectors(*frame.box)
    context.setPositions(frame.positions)
    context.setVelocities(frame.velocities)
    return str(openmm.XmlSerializer.serialize(context.getState(getPositions=True, getVelocities=True)))


def read_start(given: Any) -> Any:
    """Read a start from its file, as a State or as a dict. A start that is no path is returned as it is."""
    if not isinstance(given, str | os.PathLike):
        return given
    import openmm
    from openmm import app

    path = Path(given).expanduser()
    try:
        if path.suffix.lower() == ".pdb":
            pdb = app.PDBFile(str(path))
            return {"positions": pdb.positions, "box": pdb.topology.getPeriodicBoxVectors()}
        state = openmm.XmlSerializer.deserialize(path.read_text(encoding="utf-8"))
    except Exception as error:
        raise InputError(f"Cannot read {path} as a State in XML or as a .pdb file: {error}") from None
    if not isinstance(state, openmm.State):
        raise InputError(f"{path} holds a {type(state).__name__}. Give a State, as `Simulation.saveState` writes it.")
    return state
