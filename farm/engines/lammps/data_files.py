"""States as LAMMPS data files, and data files as states."""

import re
from pathlib import Path

import numpy as np

from farm.engines.lammps import library
from farm.engines.lammps.atoms import Atoms
from farm.engines.lammps.layout import FORCES, Snapshot
from farm.engines.lammps.library import explained
from farm.engines.lammps.simulation import Simulation
from farm.errors import RunError

_BEFORE_READING = "units", "dimension", "boundary", "atom_style"


def _first_words(simulation: Simulation) -> list[str]:
    return [(line.split() or [""])[0] for line in simulation.setup.script]


def write_data(simulation: Simulation, file: Path) -> None:
    """Write the present state, with the force field's coefficients only if the script expects them from a file."""
    words = _first_words(simulation)
    before = words[: words.index("read_data")] if "read_data" in words else []
    with_coefficients = any(re.fullmatch(r"(pair|bond|angle|dihedral|improper)_style", word) for word in before)
    options = "nofix" if with_coefficients else "nofix nocoeff"
    with explained("to write a data file"):
        simulation.lammps.command(f'write_data """{file}""" {options}')


def read_data(simulation: Simulation, file: str, ranks: int) -> Snapshot:
    """Put the atoms and the box of a data file into the simulation, and return that state with its forces."""
    reader = library.start({}, ranks)
    try:
        with explained("to read the file", "Give a data file of the model's system, as write_data makes it."):
            lines = zip(_first_words(simulation), simulation.setup.script, strict=True)
            reader.commands_list([line for word, line in lines if word in _BEFORE_READING])
            reader.command(f'read_data """{file}""" nocoeff')
            lower, upper, *tilts = reader.extract_box()[:5]
            atoms = Atoms(reader)
            numbers, rows = atoms.get("id"), atoms.rows()
    finally:
        reader.close()
    now = simulation.snapshot(with_restart=False)
    if not np.array_equal(numbers, simulation.atoms.get("id")) or rows.shape != now.rows.shape:
        raise RunError(
            f"it has {len(rows):,} atoms, which are not the model's {len(now.rows):,}. Give the same system."
        )
    rows[:, FORCES] = 0.0
    with explained("to take on the file's atoms"):
        simulation.take_on(Snapshot(now.step, [*lower, *upper, *tilts], rows))
        simulation.save_now()
    return simulation.snapshot(with_restart=True)
