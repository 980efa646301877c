"""Molecular dynamics in LAMMPS, from the user's input script."""

import copy
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.engines.hosted import before_the_run, require_extra
from farm.engines.inputs import Inputs, read_input
from farm.engines.lammps import script as script_reader
from farm.engines.lammps import timing
from farm.engines.lammps.engine import HEADER
from farm.engines.molecular import Frame, MolecularModel
from farm.errors import InputError, RunError, whole_number
from farm.models.base import Model
from farm.models.configurations import one_or_many
from farm.models.regions import Given, GivenFeatures, Products


class _FrameWithVariables(Frame):
    """It still unpacks into the three arrays."""

    watched: Array


def _variables_in(in_a: Any, in_b: Any, features: Any) -> list[str]:
    given = [in_a, *(in_b.values() if isinstance(in_b, Mapping) else [in_b])]
    given += features if isinstance(features, list | tuple) else []
    return sorted({name for each in given if isinstance(each, str) for name in re.findall(r"\bv_(\w+)", each)})


def _start_values(starts: Any) -> list[str]:
    for number, value in enumerate(values := one_or_many(None, starts)):
        if isinstance(value, bool) or not isinstance(value, str | os.PathLike | numbers.Real):
            raise InputError(
                f"starts[{number}] must be a value for the script's ${{start}}, such as a file name or a seed, not "
                f"{value!r:.60}."
            )
    return [str(value) for value in values]


def _variant(
    value: str, variables: dict[str, str], inputs: Inputs, commands: list[script_reader.Command], folder: Path
) -> dict[str, Any]:
    """The settings for one of several starts. Only the files of the first travel to the workers."""
    own, words = copy.deepcopy(inputs), script_reader.words_read(commands)
    own.add_mentioned(folder, [word.replace("${start}", value) for word in words if "${start}" in word], "starts")
    return {"variables": variables | {"start": value}, "inputs": own}


class LAMMPS(MolecularModel):
    """Molecular dynamics in LAMMPS. Lengths and times are in the script's units.

    script: the path of an input script, or its text. It sets up the system and its fixes, and the state in which it
        ends is the start. It has ${seed} in place of each thermostat's seed.
    order: the name of an equal-style variable, such a formula, or a function of a frame (`positions`, `velocities`,
        `box`) and perhaps the time.
    every: the time steps between two readings of λ.
    variables: values for the script's variables, as with `lmp -var`.
    files: what the script reads without spelling out the name; relative to the script.
    in_a, in_b: such functions, or formulas of `order`, t and the script's equal-style variables (v_name), that are true
        in A and in B. `in_b` may name several products in a dict.
    features: a function like those that returns the numbers to learn λ from, or a list of formulas of v_name.
    starts: values for the script's ${start}, such as data files or seeds. The script is run with each.
    """

    _name, _engine_class = "LAMMPS", "farm.engines.lammps.engine:LammpsEngine"
    without_noise = (
        "Give the script a stochastic thermostat with ${seed} as its seed, as in "
        "`fix bath all langevin 1.0 1.0 1.0 ${seed}`."
    )
    without_time = "Drive a fix with a variable of the keyword `time`, as in `variable push equal sin(time)`."
    unrepeatable = (
        "Write ${seed} for the seed of every fix and pair style that has one. GPUs, several threads, and fixes that "
        "remember earlier steps also change the bits."
    )

    def __init__(
        self,
        script: str | os.PathLike[str],
        *,
        order: str | Callable[..., float] | None = None,
        every: int,
        variables: Mapping[str, Any] | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[str | os.PathLike[str] | float] | None = None,
    ) -> None:
        require_extra("lammps", "farm.LAMMPS")
        if order is not None and not callable(order) and not (isinstance(order, str) and order.strip()):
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
        variants: list[dict[str, Any]] = [{"variables": given, "inputs": inputs}]
        if starts is not None:
            script_reader.check_start_variable(commands)
            if "start" in given:
                raise InputError("variables sets start, which `starts` sets. Take it out of variables.")
            variants = [_variant(value, given, inputs, commands, folder) for value in _start_values(starts)]

        formula, self._watched = order.strip() if isinstance(order, str) else None, _variables_in(in_a, in_b, features)
        self.uses_time = timed = timing.uses_time(commands)
        self._set_order(order if callable(order) else None, formula is not None)
        self._set_states(
            in_a, in_b, features, {f"v_{each}": f"state.watched[{i}]" for i, each in enumerate(self._watched)}
        )
        self._commands = "\n".join(" ".join(command.text.split()) for command in commands)
        self._settings = {
            "script": text + "\n",
            "name": name,
            "renewals": renewals,
            "order": formula,
            "every": whole_number("every", every, "the number of time steps between readings of λ"),
            "watched": self._watched,
            "timed": timed,
        } | variants[0]
        self._variants = [(each["variables"].get("start"), each["inputs"].hashes) for each in variants]
        read = [f"v_{each}" for each in self._watched] + ([formula, f"v_{formula}"] if formula else [])
        with before_the_run():
            start, self._count, self._periodic = self._engine.call("first")
            self._begin_with([start, *(self._another_start(i, each) for i, each in enumerate(variants[1:], 1))])
            self._other_clocks = list(timing.other_clocks(commands, read, partial(self._engine.call, "expand")))
        self._notes = (*notes, *self._other_clocks)

    def _another_start(self, number: int, variant: dict[str, Any]) -> Array:
        try:
            return np.asarray(self._engine.call("another_start", self._settings | variant))
        except RunError as error:
            raise InputError(f"starts[{number}]: {error}") from None

    def with_clock(self) -> Model:
        if self._other_clocks:
            raise InputError(self._other_clocks[0])
        return super().with_clock()

    def describe(self) -> dict[str, Any]:
        settings = self._settings
        return {
            "script": self._commands,
            "files": settings["inputs"].hashes,
            "variables": settings["variables"],
            "order": self._function or settings["order"],
            "every": settings["every"],
        } | ({"starts": self._variants} if len(self._variants) > 1 else {})

    def _atom_rows(self, state: Array) -> Array:
        return state[HEADER : len(state) - len(self._watched)].reshape(self._count, -1)

    def _frame(self, state: Array) -> Frame:
        (x, y, z), (xy, yz, xz) = state[5:8] - state[2:5], state[8:HEADER]
        box, rows = np.array([[x, 0, 0], [xy, y, 0], [xz, yz, z]]), self._atom_rows(state)
        # Not a matrix product, whose rounding depends on the processor.
        positions = rows[:, :3] + rows[:, 6:7] * box[0] + rows[:, 7:8] * box[1] + rows[:, 8:9] * box[2]
        frame = _FrameWithVariables(positions, rows[:, 3:6], box if self._periodic else None)
        frame.watched = state[len(state) - len(self._watched) :]
        return frame

    def atoms(self, state: Array) -> tuple[list[str], Array, Array | None]:
        """Each atom's type, the unwrapped positions in the script's units, and the box vectors or None."""
        state = np.asarray(state)
        frame, types = self._frame(state), self._atom_rows(state)[:, 9]
        return [str(int(each)) for each in types], frame.positions, frame.box
