"""Molecular dynamics in LAMMPS, from the user's input script."""

import contextlib
import copy
import hashlib
import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from farm.arrays import Array
from farm.configurations.arrays import one_or_many
from farm.configurations.files import files_among
from farm.engines.hosted import before_the_run, require_extra
from farm.engines.lammps import script as script_reader
from farm.engines.lammps.engine import Proven, Start, state_of
from farm.engines.lammps.layout import CHARGE, TYPE, VELOCITIES
from farm.engines.lammps.library import HOW_TO_GET, checked_arguments
from farm.engines.lammps.setup import WITHOUT_NOISE
from farm.engines.molecular import MolecularModel, checked_every, ready_made
from farm.errors import InputError, RunError
from farm.hosting.inputs import Inputs, read_text
from farm.hosting.process import Host
from farm.models.base import Model
from farm.models.regions import Given, GivenFeatures, Products
from farm.order.frame import Frame, Particles

_GRAM, _COULOMB = 6.02214076e23, 1 / 1.602176634e-19
_UNITS = {
    "lj": (None, 1.0, 1.0, 1.0),
    "real": (0.1, 1e-3, 1.0, 1.0),
    "metal": (0.1, 1.0, 1.0, 1.0),
    "si": (1e9, 1e12, 1e3 * _GRAM, _COULOMB),
    "cgs": (1e7, 1e12, _GRAM, _COULOMB / 2997924580),
    "electron": (0.0529177210903, 1e-3, 1.0, 1.0),
    "micro": (1e3, 1e6, 1e-12 * _GRAM, 1e-12 * _COULOMB),
    "nano": (1.0, 1e3, 1e-18 * _GRAM, 1.0),
}
"""Each style's length in nm, time in ps, mass in daltons and charge in elementary charges."""


class _FrameWithVariables(Frame):
    """A frame that also has the variables that formulas watch. It still unpacks into the three arrays."""

    watched: Array


def _variables_in(in_a: Any, in_b: Any, features: Any) -> list[str]:
    """List the names of the LAMMPS variables that the formulas of A, B and the features use as v_name."""
    given = [in_a, *(in_b.values() if isinstance(in_b, Mapping) else [in_b])]
    given += features if isinstance(features, list | tuple) else []
    return sorted({name for formula in given if isinstance(formula, str) for name in re.findall(r"\bv_(\w+)", formula)})


def _start_values(starts: Any) -> list[str]:
    for number, value in enumerate(values := one_or_many(None, starts)):
        if isinstance(value, bool) or not isinstance(value, str | os.PathLike | numbers.Real):
            raise InputError(
                f"starts[{number}] must be a value for the script's ${{start}}, such as a file name or a seed, not "
                f"{value!r:.60}."
            )
    return [str(value) for value in values]


def _settings_of_start(
    value: str, variables: dict[str, str], inputs: Inputs, commands: list[script_reader.Command], folder: Path
) -> dict[str, Any]:
    """Make the engine's settings for one value of ${start}. Only the first start's files travel to the workers."""
    own, words = copy.deepcopy(inputs), script_reader.words_read(commands)
    own.add_mentioned(folder, [word.replace("${start}", value) for word in words if "${start}" in word], "starts")
    return {"variables": variables | {"start": value}, "inputs": own}


class LAMMPS(MolecularModel):
    """Molecular dynamics in LAMMPS. Lengths and times are in the script's units.

    Your functions are given a *frame*, which has the arrays `positions`, `velocities` and `box`. One that has a second
    required parameter is also given the time.

    Args:
        script: The path of an input script, or its text. It sets up the system and its fixes, and the state in which
            it ends is the start, in or near A. Each trial gives its thermostats new seeds.
        order: The order parameter λ: the name of an equal-style variable, a formula such as those variables have, a
            function of a frame, or one from `farm.order`.
        every: The number of time steps between two readings of λ. A run counts each reading as one step.
        variables: Values for the script's variables, by name, as `lmp -var` gives them.
        files: Files and folders that the script needs but does not name. Their paths are relative to the script.
        in_a: A function of a frame that is true inside A, or a formula of `order`, `t` and the script's equal-style
            variables, such as "v_size < 10". Without it, A is all that lies before the first interface.
        in_b: The same for B. A dict of them names several products. Without it, B begins at the last interface.
        features: What to learn λ from: a function of a frame that returns several numbers, a list of functions, or a
            list of formulas such as "v_size".
        starts: Values for the script's `${start}`, such as data files or seeds. The script is run once with each, to
            give several starts. A script without `${start}` takes data files, whose atoms replace its own at its end. A
            pattern such as "points_*.data" names many.
        kick: Noise for dynamics that have none, as `{"temperature": 300, "every": 100, "keep": 0.99}`. After that many
            time steps, each velocity is multiplied by `keep`, and gains a random part that holds the temperature, which
            is in the script's units.
        ranks: The number of MPI ranks that run each trial. They are all on one node.
        arguments: LAMMPS's command-line options for accelerators. `["-k", "on", "g", "1", "-sf", "kk"]` runs KOKKOS on
            one GPU.

    Example:
        >>> script = '''
        ... region box block -9 9 -9 9 -9 9
        ... create_box 1 box
        ... create_atoms 1 single -1 0 0
        ... mass 1 1
        ... variable force atom x-x^3
        ... fix well all addforce v_force 0 0
        ... fix move all nve
        ... fix bath all langevin 0.06 0.06 1.0 ${seed}
        ... '''
        >>> model = farm.LAMMPS(script, order=lambda frame: frame.positions[0, 0], every=10)
        >>> model.frame(model.start).positions.tolist()
        [[-1.0, 0.0, 0.0]]
    """

    _name, _engine_class = "LAMMPS", "farm.engines.lammps.engine:LammpsEngine"
    point_suffixes = (".data",)
    without_noise = WITHOUT_NOISE
    without_time = "Drive a fix with a variable of the keyword `time`, as in `variable push equal sin(time)`."
    unrepeatable = (
        "Write ${seed} for the seed of any fix or pair style of your own. GPUs, several threads, and solvers that "
        "start from their last answer also change the bits."
    )

    def __init__(
        self,
        script: str | os.PathLike[str],
        *,
        order: str | Callable[..., float] | Mapping[str, Any] | None = None,
        every: int,
        variables: Mapping[str, Any] | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[str | os.PathLike[str] | float] | None = None,
        kick: Mapping[str, float] | None = None,
        ranks: int = 1,
        arguments: Sequence[str] = (),
    ) -> None:
        self._arguments = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        require_extra("lammps", "farm.LAMMPS", HOW_TO_GET)
        order, features = ready_made(order, features)
        if order is not None and not callable(order) and not (isinstance(order, str) and order.strip()):
            raise InputError(f"order must name a variable of the script, or be a function of a frame, not {order!r}.")
        if not isinstance(variables, Mapping | None):
            raise InputError(f"variables must be a table of names and values, not {variables!r}.")
        if isinstance(script, str) and "\n" in script:
            text, name, folder = script, "script", Path.cwd()
        elif isinstance(script, str | os.PathLike):
            path = Path(script).expanduser()
            text, name, folder = read_text(path, "script"), path.name, path.parent
        else:
            raise InputError(f"script must be the path of a LAMMPS input script, or its text, not {script!r}.")

        commands = list(script_reader.commands_in(text, name, folder))
        given = {str(key): str(value) for key, value in (variables or {}).items()}
        if not any(command.words[:2] == ["variable", "seed"] for command in commands):
            given.setdefault("seed", "1")
        inputs = Inputs()
        inputs.add_listed(folder, files)
        inputs.add_mentioned(folder, [*script_reader.words_read(commands), *given.values()], name)
        variants: list[dict[str, Any]] = [{"variables": given, "inputs": inputs}]
        start_files = [] if script_reader.uses_start(commands) else files_among(starts)
        if starts is not None and not start_files:
            script_reader.check_start_variable(commands)
            if "start" in given:
                raise InputError("variables sets start, which `starts` sets. Take it out of variables.")
            variants = [_settings_of_start(value, given, inputs, commands, folder) for value in _start_values(starts)]

        formula, self._watched = order.strip() if isinstance(order, str) else None, _variables_in(in_a, in_b, features)
        names = {f"v_{variable}": f"state.watched[{i}]" for i, variable in enumerate(self._watched)}
        self._set_question(order, in_a, in_b, features, names)
        self._set_ranks(ranks)
        self._commands = "\n".join(" ".join(command.text.split()) for command in commands)
        self._settings = {
            "order": formula,
            "every": checked_every(every),
            "watched": self._watched,
            "kick": self._checked_kick(kick),
            "ranks": self.ranks,
            "arguments": checked_arguments(arguments),
        } | variants[0]
        self._set_reseed_interval(2000, self._settings["every"])
        self._variants = [(each["variables"].get("start"), dict(each["inputs"].hashes)) for each in variants]
        with before_the_run():
            self._follow((text, name, folder.absolute()), variants[1:])
        self._start_files = [hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in start_files]
        if start_files:
            self._start_from([state for file in start_files for state in self.states_in(file)])

    @property
    def _parameter_values(self) -> dict[str, float]:
        variables = self._arguments["variables"] or {}
        return {name: float(value) for name, value in variables.items() if isinstance(value, numbers.Real)}

    def _with_variables(self, values: Mapping[str, Any]) -> "LAMMPS":
        """Build the same model again with other values of some variables, for a study."""
        arguments: dict[str, Any] = self._arguments | {"variables": {**(self._arguments["variables"] or {}), **values}}
        return LAMMPS(**arguments)

    def _follow(self, script: tuple[str, str, Path], others: list[dict[str, Any]]) -> None:
        """Run and prove the script, run it again with the settings of the `others`, and take on all the starts."""
        starts: list[Start] = [self._engine.call("follow", *script)]
        proven: Proven = self._engine.call("prove")
        starts += [self._another_start(number, script, each) for number, each in enumerate(others, 1)]
        for file in starts[0].fetched:
            self._settings["inputs"].add(script[2], file, script[1])
        self._settings["proven"], self._layout, self._periodic = proven, proven.layout, starts[0].periodic
        self._units, self._masses, self._charged = starts[0].units, starts[0].system["masses"], starts[0].charged
        self._numbered = all(starts[0].system["atoms"][-1] == proven.layout.atoms)
        self._potentials = {name: hashlib.sha256(data).hexdigest() for name, data in starts[0].potentials.items()}
        self.timed_dynamics = proven.setup.uses_time
        self._notes = (*self._notes, *proven.setup.notes, *proven.setup.other_clocks)
        self._start_from_readings([state_of(self._layout, each.snapshot, each.values) for each in starts])

    def _another_start(self, number: int, script: tuple[str, str, Path], variant: dict[str, Any]) -> Start:
        """Run the script for a further start in a process of its own, and check that it is the same system."""
        try:
            with contextlib.closing(Host(self._name, self._engine_class, self._settings | variant, self.ranks)) as host:
                start: Start = host.call("follow", *script)
            if differing := self._engine.call("lack_of_fit", start):
                raise RunError(
                    f"it differs from the first start in its {differing}. Starts may differ only in positions, "
                    "velocities, types, charges and a periodic box. Give other systems runs of their own."
                )
        except RunError as error:
            raise InputError(f"starts[{number}]: {error}") from None
        return start

    def with_clock(self) -> Model:
        for clock in self._settings["proven"].setup.other_clocks:
            raise InputError(clock.text)
        return super().with_clock()

    def start_measures(self) -> list[float]:
        proven = self._settings["proven"]
        # Where the script's own steps end depends on the rounding.
        if self._start_files or any(line.split()[:1] in (["run"], ["minimize"]) for line in proven.setup.script):
            return []
        return [*super().start_measures(), float(proven.standard.energy)]

    def describe(self) -> dict[str, Any]:
        settings, named = self._settings, self._variants[0][1]
        further = {name: digest for name, digest in settings["inputs"].hashes.items() if name not in named}
        optional = {
            "starts": self._variants if len(self._variants) > 1 else None,
            "kick": settings["kick"] and settings["kick"]._asdict(),
            "ranks": self.ranks if self.ranks > 1 else None,
            "arguments": settings["arguments"],
            "restart data": bool(self._layout.capacity),
            "further files": further | settings["inputs"].namesakes,
            "also environment": settings["proven"].environment,
            "also potentials": self._potentials,
            "start files": self._start_files,
            "also watched variables": self._watched,
        }
        return {
            "script": self._commands,
            "files": named,
            "variables": settings["variables"],
            "order": self._order_function or settings["order"],
            "every": settings["every"],
        } | {name: value for name, value in optional.items() if value}

    def point_text(self, state: Array, title: str) -> str:
        first, rest = self._engine.call("data_text", state).split("\n", 1)
        return f"{first}; {title}\n{rest}"

    def _readings_in(self, file: str) -> list[Array]:
        return [self._engine.call("state_from_data", self.plain(self.start), os.path.abspath(file))]

    def _frame(self, state: Array) -> Frame:
        snapshot = self._layout.without_restart(state)
        box = snapshot.vectors if any(self._periodic) else None
        frame = _FrameWithVariables(snapshot.unwrapped, snapshot.rows[:, VELOCITIES], box)
        frame.watched, frame.periodic = state[len(state) - len(self._watched) :], self._periodic
        return frame

    def _particles_of(self, state: Array) -> Particles:
        rows, (nm, ps, daltons, elementary) = self._layout.without_restart(state).rows, _UNITS[self._units]
        types = rows[:, TYPE].astype(int)
        # A column has the mass of each atom, and a row that of each type.
        masses = self._masses[:, 0] if self._masses.ndim == 2 else self._masses[types - 1]
        charges = elementary * rows[:, CHARGE] if self._charged else None
        return Particles(nm, ps, daltons * masses, charges, list(map(str, types.tolist())), self._numbered)

    @property
    def _time_unit(self) -> float:
        return _UNITS[self._units][1]
