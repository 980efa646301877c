"""Molecular dynamics in GROMACS, from the user's own files."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from farm.arrays import Array
from farm.configurations.arrays import one_or_many
from farm.engines.gromacs import mdp
from farm.engines.gromacs.command import Options, find_gmx
from farm.engines.gromacs.setup import Prepared, UserFiles, has_velocities
from farm.engines.gromacs.system import as_gro, snapshot_in, state_of
from farm.engines.hosted import before_the_run
from farm.engines.molecular import MolecularModel, checked_every, ready_made
from farm.errors import InputError, whole_number
from farm.hosting.inputs import Inputs, hash_of, read_text
from farm.models.regions import Given, GivenFeatures, Products
from farm.notices import notice
from farm.order.frame import Frame, Particles

_ELEMENTS = (  # noqa: SIM905
    "H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr Rb Sr Y Zr Nb "
    "Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba"
).split()


def _readable_path(role: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{role} must be the path of a file, not {given!r:.60}.")
    path = Path(given).expanduser().absolute()
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        raise InputError(f"{role}: cannot read {path}. In a workflow, paths are relative to its file.")
    return path


def _parameters(path: Path, changes: Any) -> mdp.Parameters:
    """Read an .mdp file, and apply the changes that the user gave as `parameters`."""
    text = read_text(path, "mdp")
    if not isinstance(changes, Mapping | None):
        raise InputError(f"parameters must be a table of .mdp keys and values, not {changes!r:.60}.")
    words = {str(key): _mdp_value(key, value) for key, value in (changes or {}).items()}
    return mdp.Parameters(text, path.name).changed(words)


def _mdp_value(key: Any, value: Any) -> str:
    """Write a value of the user's `parameters` as the text of an .mdp file."""
    values = value if isinstance(value, list | tuple) else [value]
    text = " ".join(("yes" if item else "no") if isinstance(item, bool) else str(item) for item in values)
    if isinstance(value, Mapping | None) or not f"{key}{text}".isprintable():
        raise InputError(f"parameters: {key!r} must have a number, one line of text or a list, not {value!r:.60}.")
    return text


class GROMACS(MolecularModel):
    """Molecular dynamics in GROMACS. Lengths are in nm and times in ps, so the rate is per ps.

    Your functions are given a *frame*, which has the arrays `positions`, `velocities` and `box`. One that has a second
    required parameter is also given the time.

    Args:
        mdp: The file of run parameters. The dynamics must draw random numbers: use `integrator = sd` or `bd`, or
            `tcoupl = v-rescale`. Each trial gets a new `ld-seed`.
        top: The topology file.
        gro: The structure file. It is the start, in or near A.
        order: The order parameter λ: a function of a frame, or one from `farm.order`.
        every: The number of time steps between two readings of λ. A run counts each reading as one step.
        index: The index file, as for `grompp -n`.
        restraints: The structure that position restraints hold the atoms to, as for `grompp -r`.
        parameters: Values that take the place of those in the .mdp file, as `{"ref-t": 310}`.
        maxwarn: How many of grompp's warnings to allow.
        in_a: A function of a frame that is true inside A, or a formula of `order` and `t`, such as "order < 0.3".
            Without it, A is all that lies before the first interface.
        in_b: The same for B. A dict of them names several products. Without it, B begins at the last interface.
        features: What to learn λ from: a function of a frame that returns several numbers, or a list of functions.
        starts: Several files to start from, in place of `gro`: structures, checkpoints (.cpt), or .trr files, of which
            the last frame is taken. A pattern such as "points_*.gro" names many.
        ranks: The number of MPI ranks that run each trial. They are all on one node.
        options: mdrun's own options for threads, GPUs and tables, such as "-ntomp 4 -nb gpu".
        files: Any other files that mdrun reads.
        gmx: The name or path of the program. By default it is the first of gmx, gmx_mpi, gmx_d and gmx_mpi_d that is
            on the PATH.
        kick: It is always refused, since nothing can change the velocities of a running mdrun.

    Example:
        >>> import subprocess, sys
        >>> _ = subprocess.run([sys.executable, "-m", "farm", "init", "gromacs"], capture_output=True, check=True)
        >>> angle = farm.order.dihedral(0, 1, 2, 3)
        >>> model = farm.GROMACS("run.mdp", "topol.top", "conf.gro", order=angle, every=10)
        >>> round(np.degrees(angle(model.frame(model.start))))  # butane, gauche
        60
    """

    _name, _engine_class = "GROMACS", "farm.engines.gromacs.engine:GromacsEngine"
    _export_scale = 10
    _spread = False
    without_noise = mdp.WITHOUT_NOISE
    without_time = "Drive it with an electric field that oscillates, with annealing, or with a pull rate."
    unrepeatable = "GROMACS repeats them on the CPU with -reprod, which farm gives unless `options` asks for a GPU."

    keeps_first_steps = False
    point_suffixes = (".gro",)

    def __init__(
        self,
        mdp: str | os.PathLike[str],
        top: str | os.PathLike[str],
        gro: str | os.PathLike[str],
        *,
        order: Callable[..., float] | Mapping[str, Any] | None = None,
        every: int,
        index: str | os.PathLike[str] | None = None,
        restraints: str | os.PathLike[str] | None = None,
        parameters: Mapping[str, Any] | None = None,
        maxwarn: int = 0,
        in_a: Given | None = None,
        in_b: Products | None = None,
        features: GivenFeatures | None = None,
        starts: Sequence[str | os.PathLike[str]] | None = None,
        ranks: int = 1,
        options: str | Sequence[str] = (),
        files: Sequence[str | os.PathLike[str]] = (),
        gmx: str | os.PathLike[str] | None = None,
        kick: Mapping[str, float] | None = None,
    ) -> None:
        if kick is not None:
            raise InputError(
                "GROMACS takes no kick, since nothing can change the velocities of a running mdrun. For weak noise, "
                "use integrator = sd with a long tau-t, which is a kick at every step; or use tcoupl = v-rescale."
            )
        order, features = ready_made(order, features)
        if order is not None and not callable(order):
            raise InputError(f"order must be one from farm.order, or a function of a frame, not {order!r:.60}.")
        every = checked_every(every)
        self._set_reseed_interval(20_000, every)
        maxwarn = 0 if maxwarn == 0 else whole_number("maxwarn", maxwarn, "the number of grompp's warnings to allow")
        given = _parameters(_readable_path("mdp", mdp), parameters)
        given.check()
        named = {"-p": ("top", top), "-c": ("gro", gro), "-n": ("index", index), "-r": ("restraints", restraints)}
        paths = {
            flag: _readable_path(*each) for flag, each in named.items() if each[1] is not None or flag in ("-p", "-c")
        }
        listed = enumerate([gro] if starts is None else one_or_many(None, starts))
        firsts = [_readable_path(f"starts[{number}]", each) for number, each in listed]

        self.timed_dynamics = given.uses_time
        self._set_question(order, in_a, in_b, features)
        self._set_ranks(ranks)
        chosen, inputs = Options.of(options, self.ranks), Inputs()
        self._set_ranks(chosen.ranks * chosen.threads)
        self.repeatable = chosen.repeatable
        inputs.add_listed(Path.cwd(), files)
        inputs.add_mentioned(Path.cwd(), chosen.words, "options")
        name = None if gmx is None else os.path.abspath(_readable_path("gmx", gmx)) if os.sep in str(gmx) else str(gmx)
        self._settings = {"gmx": name, "options": chosen, "inputs": inputs, "every": every}
        self._start_files = list(map(hash_of, firsts))
        self._start_keys = {key: given.get(key) for key in ("gen-vel", "gen-seed", "continuation")}
        with before_the_run():
            find_gmx(name)
            self._user_files = UserFiles(given, paths, firsts, Path.cwd(), maxwarn)
            prepared: Prepared = self._engine.call("prepare", self._user_files)
            self._settings["setup"], self._atoms = prepared.setup, prepared.atoms
            self.timed_dynamics |= prepared.uses_time
            self._notes = () if prepared.setup.template else (notice("gromacs_grompp"),)
            masses, charges = np.array([(atom.mass, atom.charge) for atom in self._atoms]).T
            self._particles = Particles(masses=masses, charges=charges, names=[atom.name for atom in self._atoms])
            self._start_from_readings([state_of(each) for each in prepared.starts])

    def describe(self) -> dict[str, Any]:
        (parameters, files), options = self._settings["setup"].sources, self._settings["options"]
        ignored = ("ldseed", "nstxout", "nstvout")
        roles = {"-p": "top", "-c": "gro", "-n": "index", "-r": "restraints"}
        return {
            "mdp": {key: value for key, value in parameters.values.items() if key not in ignored} | self._start_keys,
            "starts": self._start_files,
            **self._settings["inputs"].describe(),
            "order": self._order_function,
            "every": self._settings["every"],
            # The cores and the options change the rounding. That counts only where the bits would repeat.
            "options": list(options) if options.repeatable else None,
        } | {roles[flag]: data for flag, (_, data) in files.items()}

    def _frame(self, state: Array) -> Frame:
        snapshot = snapshot_in(state)
        frame = Frame(snapshot.positions, snapshot.velocities, snapshot.box)
        frame.periodic = (True, True, self._settings["setup"].images.axes == 3)
        return frame

    def point_text(self, state: Array, title: str) -> str:
        return self.gro(state, title)

    def _readings_in(self, file: str) -> list[Array]:
        request = self._user_files._replace(starts=[_readable_path("states", file)])
        if has_velocities(request.starts[0]):
            # They are part of the state, so they are neither drawn anew nor constrained again.
            request = request._replace(parameters=request.parameters.changed({"gen-vel": "no", "continuation": "yes"}))
        return [state_of(each) for each in self._engine.call("prepare", request).starts]

    def _export_names(self, state: Array) -> list[str]:
        elements = dict(enumerate(_ELEMENTS, 1))
        return [elements.get(atom.element, atom.name) for atom in self._atoms]

    def gro(self, state: Array, title: str = "farm") -> str:
        """A state in the format of a .gro file, with whole molecules.

        Args:
            state: A state of a stored point or path, or `model.start`.
            title: The file's first line.

        Returns:
            The text of the file.

        Example:
            >>> import subprocess, sys
            >>> _ = subprocess.run([sys.executable, "-m", "farm", "init", "gromacs"], capture_output=True, check=True)
            >>> model = farm.GROMACS("run.mdp", "topol.top", "conf.gro", every=10)
            >>> model.gro(model.start, title="butane").splitlines()[:2]
            ['butane', '4']
        """
        return as_gro(self._atoms, self._settings["setup"].images.in_box(snapshot_in(np.asarray(state))), title)
