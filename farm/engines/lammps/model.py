"""Molecular dynamics in LAMMPS, from the user's input script."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.engines.hosted import before_the_run, require_extra
from farm.engines.inputs import Inputs, read_input
from farm.engines.lammps import script as script_reader
from farm.engines.lammps.engine import HEADER
from farm.engines.molecular import Frame, MolecularModel
from farm.errors import InputError, whole_number


class LAMMPS(MolecularModel):
    """Molecular dynamics in LAMMPS. Lengths and times are in the script's units.

    script: the path of an input script, or its text. It sets up the system and its fixes, and the state in which it
        ends is the start. It has ${seed} in place of each thermostat's seed.
    order: the name of an equal-style variable, such a formula, or a function of a frame (`positions`, `velocities`,
        `box`).
    every: the time steps between two readings of λ.
    variables: values for the script's variables, as with `lmp -var`.
    files: what the script reads without spelling out the name; relative to the script.
    """

    _name, _engine_class = "LAMMPS", "farm.engines.lammps.engine:LammpsEngine"
    without_noise = (
        "Give the script a stochastic thermostat with ${seed} as its seed, as in "
        "`fix bath all langevin 1.0 1.0 1.0 ${seed}`."
    )
    unrepeatable = (
        "Write ${seed} for the seed of every fix and pair style that has one. GPUs, several threads, and fixes that "
        "remember earlier steps also change the bits."
    )

    def __init__(
        self,
        script: str | os.PathLike[str],
        *,
        order: str | Callable[[Frame], float],
        every: int,
        variables: Mapping[str, Any] | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
    ) -> None:
        require_extra("lammps", "farm.LAMMPS")
        if not callable(order) and not (isinstance(order, str) and order.strip()):
            raise InputError(f"order must name a variable of the script, or be a function of a frame, not {order!r}.")
        if not isinstance(variables, Mapping | None):
            raise InputError(f"variables must be a table of names and values, not {variables!r}.")
        if isinstance(script, str) and "\n" in script:
            text, name, folder = script, "script", Path.cwd()
        elif isinstance(script, str | os.PathLike):
            path = Path(script).expanduser()
            text, name, folder = read_input(path, "script").decode("utf-8-sig", "replace"), path.name, path.parent
        else:
            raise InputError(f"script must be the path of a LAMMPS input script, or its text, not {script!r}.")

        commands = list(script_reader.commands_in(text, name, folder))
        renewals, notes = script_reader.renewals(commands)
        if not any(script_reader.SEED in command for command in renewals):
            raise InputError(
                f"The dynamics have no noise that a trial can draw afresh: no fix or pair style in {name} uses "
                f"${{seed}}, so all trials from a point would be the same. {self.without_noise}"
            )
        given = {str(key): str(value) for key, value in (variables or {}).items()}
        if not any(command.words[:2] == ["variable", "seed"] for command in commands):
            given.setdefault("seed", "1")
        inputs = Inputs()
        inputs.add_listed(folder, files)
        inputs.add_mentioned(folder, [*script_reader.words_read(commands), *given.values()], name)

        self._function, self._notes = order if callable(order) else None, tuple(notes)
        self._commands = "\n".join(" ".join(command.text.split()) for command in commands)
        self._settings = {
            "script": text + "\n",
            "name": name,
            "inputs": inputs,
            "variables": given,
            "renewals": renewals,
            "order": None if callable(order) else order.strip(),
            "every": whole_number("every", every, "the number of time steps between readings of λ"),
        }
        with before_the_run():
            start, self._count, self._periodic = self._engine.call("first")
            self.start = self._completed(start)

    def describe(self) -> dict[str, Any]:
        settings = self._settings
        return {
            "script": self._commands,
            "files": settings["inputs"].hashes,
            "variables": settings["variables"],
            "order": self._function or settings["order"],
            "every": settings["every"],
        }

    def _frame(self, state: Array) -> Frame:
        (x, y, z), (xy, yz, xz) = state[5:8] - state[2:5], state[8:HEADER]
        box, rows = np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]]), state[HEADER:].reshape(self._count, -1)
        # Not a matrix product, whose rounding depends on the processor.
        positions = rows[:, :3] + rows[:, 6:7] * box[0] + rows[:, 7:8] * box[1] + rows[:, 8:9] * box[2]
        return Frame(positions, rows[:, 3:6], box if self._periodic else None)

    def atoms(self, state: Array) -> tuple[list[str], Array, Array | None]:
        """Each atom's type, the unwrapped positions in the script's units, and the box vectors or None."""
        state = np.asarray(state)
        frame, types = self._frame(state), state[HEADER:].reshape(self._count, -1)[:, 9]
        return [str(int(each)) for each in types], frame.positions, frame.box
