"""From the user's files to what every worker needs, with the proof that trials continue the user's simulation."""

import math
import re
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from farm.arrays import Array
from farm.engines import proof
from farm.engines.gromacs import mdp
from farm.engines.gromacs.command import Gmx
from farm.engines.gromacs.formats import Snapshot, read_g96
from farm.engines.gromacs.stream import BLOWN_UP, frames, is_sound
from farm.engines.gromacs.system import Atom, Images, read_dump
from farm.engines.gromacs.tpr import Beginning, Sources, Template, dump_hash, proven_template
from farm.errors import RunError

_LONGEST_WAIT = 1000
_SEED = 1993
_LATER = 1000 * math.pi
"""The ps by which the clock is put forward, to see whether the dynamics read it. No round period divides it."""
_FRAMES_ONLY = (".cpt", ".trr")
_LOST_DEFINES = (None, "-D_FF_AMBER_LEAP_ATOM_REORDERING")
"""grompp itself looks for this one, and leaves it out of the topology that it writes."""
_HINTS = {
    "Too many warnings": "If the warnings are harmless, allow them with the model's maxwarn.",
    "restraint.gro": "Name the structure that the atoms are held to as the model's restraints.",
}


class UserFiles(NamedTuple):
    """The user's files, by absolute paths."""

    parameters: mdp.Parameters
    files: dict[str, Path]  # by grompp's flag
    starts: list[Path]
    folder: Path
    maxwarn: int


class Setup(NamedTuple):
    sources: Sources
    template: Template | None
    images: Images
    dt: float
    origin: float  # GROMACS's time at the start

    def tpr(self, gmx: Gmx, beginning: Beginning) -> bytes:
        """Make a trial's run input: from the template if there is one, and otherwise with grompp."""
        return self.template.filled(beginning) if self.template else self.sources.compiled(gmx, beginning)


class Prepared(NamedTuple):
    setup: Setup
    atoms: list[Atom]
    starts: list[Snapshot]
    uses_time: bool


def has_velocities(path: Path) -> bool:
    """Whether a structure or a frame comes with velocities."""
    if path.suffix.lower() in _FRAMES_ONLY:
        return True
    lines = path.read_text(errors="replace").splitlines()
    if path.suffix.lower() == ".gro":
        return len(lines) > 2 and lines[2][20:].count(".") == 6  # the numbers follow 20 columns of names
    return any(line.strip() in ("VELOCITY", "VELOCITYRED") for line in lines)


def _compile(gmx: Gmx, request: UserFiles, number: int, every: int) -> bytes:
    """Run grompp on one start as the user would, and return the run input. It leaves the topology as one file."""
    given, start, made = request.parameters, request.starts[number], gmx.folder / "farm-given"
    seed = given.get("gen-seed", "-1")
    changes = {"gen-seed": number + 1 if seed == "-1" else seed, "ld-seed": _SEED, "init-step": 0}
    if given.choice("gen-vel") != "yes":
        del changes["gen-seed"]
    changes |= {"tinit": repr(_start_time(given))} | mdp.output(given, every)
    made.with_suffix(".mdp").write_bytes(bytes(given.changed(changes)))
    files = request.files | {"-t" if start.suffix.lower() in _FRAMES_ONLY else "-c": start}
    files |= {"-f": made.with_suffix(".mdp"), "-o": made.with_suffix(".tpr"), "-pp": made.with_suffix(".top")}
    files["-po"] = gmx.folder / "farm-all.mdp"
    try:
        gmx.call("grompp", *chain(*files.items()), "-maxwarn", request.maxwarn, folder=request.folder)
    except RunError as error:
        text = re.sub(rf"({re.escape(str(gmx.folder))}/)?farm-given\.mdp", lambda _: given.name, str(error))
        hints = "".join(f"\n{hint}" for sign, hint in _HINTS.items() if sign in text)
        which = f"starts[{number}]: " if len(request.starts) > 1 else ""
        raise RunError(which + text + hints) from None
    return made.with_suffix(".tpr").read_bytes()


def _start_time(given: mdp.Parameters) -> float:
    try:
        return float(given.get("tinit", "0")) + int(given.get("init-step", "0")) * float(given.get("dt", "0.001"))
    except ValueError as error:
        raise RunError(f"{given.name}: tinit, init-step and dt must be plain numbers: {error}.") from None


def _run_to_end(gmx: Gmx, tpr: bytes, steps: int) -> dict[str, Array]:
    """Run mdrun for so many steps, and return its last positions (with whole molecules), velocities and box."""
    gmx.finish(gmx.mdrun(tpr, "-nsteps", steps, "-c", gmx.output(".g96").name), "mdrun")
    return read_g96(gmx.output(".g96").read_text(errors="replace"))


def _frame_at(gmx: Gmx, step: int, has_box_speed: bool) -> Snapshot:
    """Read the frame at `step` from the files that the last `_run_to_end` left."""
    with gmx.output(".trr").open("rb") as trr, gmx.output(".edr").open("rb") as edr:
        written = frames(trr.read, edr.read if has_box_speed else None, gmx.real)
        return next(frame for frame in written if frame.step == step)


def _coupling_periods(settled: dict[str, str]) -> list[int]:
    """The time steps between the moves of the thermostat and of the barostat."""
    return [int(settled[f"nst{kind}couple"]) for kind in "tp" if settled[f"{kind}coupl"] != "No"]


def _check_barostat(parameters: mdp.Parameters, period: int, every: int) -> None:
    """Refuse a Parrinello-Rahman barostat that a trial could not take up at every reading."""
    if parameters.has_box_speed and (period == 1 or every % period):
        raise RunError(
            f"every is {every}, and nstpcouple is {period}. A trial can take up a Parrinello-Rahman barostat only at a "
            f"step at which it measures the pressure, and does not move. In {parameters.name}, set nstpcouple to 2 or "
            "more, and make `every` a multiple of it; or use pcoupl = C-rescale."
        )


def _sources(gmx: Gmx, request: UserFiles, settled: dict[str, str], every: int) -> Sources:
    """Gather grompp's input for trials. The PME grid is fixed, or grompp would choose it anew for each box."""
    changes: dict[str, str | None] = {f"fourier-n{axis}": settled[f"fourier-n{axis}"] for axis in "xyz"}
    changes |= {"continuation": "yes", "gen-vel": "no"} | dict.fromkeys(("include", "define", "gen-seed"))
    parameters = request.parameters.changed(changes | mdp.output(request.parameters, every))
    lines = (line.partition(b";")[0].strip() for line in (gmx.folder / "farm-given.top").read_bytes().splitlines())
    files = {flag: (path.suffix, path.read_bytes()) for flag, path in request.files.items()}
    return Sources(parameters, files | {"-p": (".top", b"".join(line + b"\n" for line in lines if line))})


def _with_the_same_forces(gmx: Gmx, sources: Sources, tpr: bytes, start: Snapshot) -> Sources:
    """Return `sources`, with a lost define put back if need be, so that they give the topology in `tpr`."""
    topology = b"topology:", b"box "
    expected = dump_hash(gmx, tpr, *topology)
    for define in _LOST_DEFINES:
        tried = sources._replace(parameters=sources.parameters.changed({"define": define}))
        if dump_hash(gmx, tried.compiled(gmx, Beginning(start, _SEED, 0.0)), *topology) == expected:
            return tried
    raise RunError(
        "The topology that grompp -pp writes does not give the same forces as your own files, so trials would not "
        "either. Run grompp -pp yourself, find the difference with gmx check -s1 -s2, and give the mended file as top."
    )


def prepare(gmx: Gmx, request: UserFiles, every: int) -> Prepared:
    """Compile the user's files, read the atoms and the starts, and prove that trials continue the simulation."""
    parameters, tpr = request.parameters, _compile(gmx, request, 0, every)
    with gmx.call("dump", "-s", "farm-given.tpr").open(errors="replace") as lines:
        settled, atoms = read_dump(lines)
    _check_barostat(parameters, int(settled.get("nstpcouple", 0)), every)
    images, sources = Images(atoms, len(settled["pbc"])), _sources(gmx, request, settled, every)
    starts = []
    for number in range(len(request.starts)):
        whole = _run_to_end(gmx, _compile(gmx, request, number, every) if number else tpr, 0)["positions"]
        start = _frame_at(gmx, 0, False)
        starts.append(start._replace(positions=images.near(whole, start.positions, start.box)))
    sources = _with_the_same_forces(gmx, sources, tpr, starts[0])
    setup = Setup(sources, None, images, float(parameters.get("dt", "0.001")), _start_time(parameters))
    setup, uses_time = _proven(gmx, setup, tpr, starts[0], every, _coupling_periods(settled))
    return Prepared(setup, atoms, starts, uses_time)


def _proven(gmx: Gmx, setup: Setup, tpr: bytes, start: Snapshot, every: int, periods: list[int]) -> tuple[Setup, bool]:
    """Check that a restored run matches an unbroken one. The noise depends only on seed and step, so it must match too.

    Return `setup` with its template, if one works, and whether the same run goes otherwise at a later time.
    """
    # The stretch is to hold a move of the thermostat and of the barostat.
    unit = common if (common := math.lcm(every, *periods)) <= _LONGEST_WAIT else every
    step, images = unit * math.ceil(proof.STEPS / unit), setup.images
    expected = _run_to_end(gmx, tpr, step + proof.STEPS)
    middle = _frame_at(gmx, step, setup.sources.parameters.has_box_speed)
    end = middle._replace(positions=expected["positions"], velocities=expected["velocities"])
    if not is_sound(end, setup.dt, images.axes):
        raise RunError(BLOWN_UP)
    middle = middle._replace(positions=images.near(expected["positions"], middle.positions, middle.box))
    beginning = Beginning(images.in_box(middle), _SEED, setup.origin)
    setup = setup._replace(template=proven_template(setup.sources, gmx, start, beginning))

    def differences_at(origin: float) -> list[str]:
        found = _run_to_end(gmx, setup.tpr(gmx, beginning._replace(origin=origin)), proof.STEPS)
        found["positions"] = images.near(expected["positions"], found["positions"], found["box"])
        return _differences(middle._asdict(), expected, found)

    if phrases := differences_at(setup.origin):
        raise RunError(
            f"{proof.failure('GROMACS', phrases)} Something in {setup.sources.parameters.name} or the topology "
            "remembers more than positions, velocities and the box. Take out special features one by one to find it."
        )
    try:
        return setup, bool(differences_at(setup.origin + _LATER))
    except RunError:
        return setup, True


def _differences(before: dict[str, Array], expected: dict[str, Array], found: dict[str, Array]) -> list[str]:
    """Word what is not `found` as `expected` at the end of a run from `before`.

    Atoms count by their root mean square: if a force jumps at its cut-off, rounding alone throws a few far off.
    """

    def moved(to: dict[str, Array], since: dict[str, Array]) -> dict[str, float]:
        return {name: np.sqrt(np.mean((to[name] - since[name]) ** 2)) for name in ("positions", "velocities")}

    change, miss = moved(expected, before), moved(found, expected)
    return proof.differences(
        dict.fromkeys(change, 0.0) | {"box": before["box"]},
        change | {"box": expected["box"]},
        {name: change[name] + miss[name] for name in change} | {"box": found["box"]},
        proof.APPROXIMATE,
    )
