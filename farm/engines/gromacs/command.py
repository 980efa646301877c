"""Finding and calling `gmx`, the options that `mdrun` gets, and GROMACS's own words when it fails."""

import os
import re
import shlex
import shutil
from pathlib import Path
from subprocess import Popen
from typing import Any, NamedTuple

from farm.errors import InputError, RunError
from farm.hosting import ranks
from farm.hosting.children import Child, search_path
from farm.hosting.inputs import ending, tail

ADVICE = "If the dynamics are unstable, minimise and equilibrate the start, or use a smaller time step."
_NAMES = ("gmx", "gmx_mpi", "gmx_d", "gmx_mpi_d")
_RUN = "farm-run"
_QUIET = {"GMX_MAXBACKUP": "-1", "GMX_SUPPRESS_DUMP": "1", "GMX_NO_QUOTES": "1"}
_CLASSIC = {"GMX_DISABLE_MODULAR_SIMULATOR": "1"}
"""md-vv's usual code does not go on from a frame's velocities as it would have. The older code does."""
_OPTIONS = re.compile(
    "-(nt|ntmpi|ntomp|ntomp_pme|npme|dd|ddorder|dlb|dds|rdd|rcon|pin|pinoffset|pinstride|nstlist|gpu_id|gputasks|"
    "nb|nbfe|pme|pmefft|bonded|update|table|tablep|tableb|(no)?(reprod|tunepme|ddcheck))"
)


def find_gmx(name: str | None) -> str:
    for candidate in [name] if name else _NAMES:
        if path := shutil.which(candidate, path=search_path()):
            return os.path.abspath(path)
    raise RunError(
        f"farm.GROMACS finds no {name or 'gmx'} on the PATH of {os.uname().nodename}: load your GROMACS module, source "
        "its GMXRC, or install it with micromamba install -c conda-forge gromacs."
    )


class Options(NamedTuple):
    """How each `mdrun` is to run."""

    words: list[str]  # without those that count ranks and threads
    ranks: int
    threads: int  # of each rank

    @classmethod
    def of(cls, given: Any, count: int) -> "Options":
        """Read the user's mdrun options for `count` ranks, and add farm's defaults."""
        groups = _grouped(given)
        total, stated, threads = (_pop_count(groups, name) for name in ("-nt", "-ntmpi", "-ntomp"))
        count = count if count > 1 else stated or (total // threads if total and threads else 1)
        threads = threads or (total // count if total else 1)
        if stated not in (0, count) or total not in (0, count * threads) or not count * threads:
            raise InputError("ranks, -ntmpi, -ntomp and -nt do not agree. Give only ranks, and -ntomp for its threads.")
        # By default mdrun would take any GPU and pin itself to the first cores, as would every other worker's.
        on_gpu = bool({"-gpu_id", "-gputasks"} & set(groups)) or ["gpu"] in groups.values()
        usual = {"-pin": ["off"], "-dlb": ["no"], "-notunepme": []}
        if not on_gpu:
            usual |= {"-reprod": [], "-nb": ["cpu"]}
        for name in groups:
            usual.pop(f"-{name[3:]}" if name.startswith("-no") else f"-no{name[1:]}", None)
        return cls([word for name, values in (usual | groups).items() for word in (name, *values)], count, threads)

    @property
    def repeatable(self) -> bool:
        return "-reprod" in self.words


def _grouped(given: Any) -> dict[str, list[str]]:
    """Split the user's mdrun options into the values of each flag. Refuse the flags that farm does not allow."""
    try:
        words = shlex.split(given) if isinstance(given, str) else [str(each) for each in given]
    except (TypeError, ValueError):
        words = ["?"]
    groups: dict[str, list[str]] = {}
    for word in words:
        if _OPTIONS.fullmatch(word):
            groups[word] = values = list[str]()
        elif word == "-plumed":
            raise InputError(
                "options: a trial cannot restore what PLUMED remembers inside mdrun. For λ, use farm.order.plumed; for "
                "a wall or a restraint, GROMACS's pull code."
            )
        elif groups and not re.match("-+[A-Za-z]", word):
            values.append(word)
        else:
            raise InputError(
                f'options takes mdrun\'s options for threads, GPUs and tables, such as "-ntomp 4 -nb gpu", and not '
                f"{word if word != '?' else given!r}. farm chooses the files and the length of each run."
            )
    return groups


def _pop_count(groups: dict[str, list[str]], name: str) -> int:
    """Take the flag `name` out of `groups` and return its whole number, or 0 if it was not given."""
    if name not in groups:
        return 0
    if not re.fullmatch("[1-9][0-9]{0,3}", value := " ".join(groups.pop(name))):
        raise InputError(f"options: {name} must be followed by a whole number from 1 to 9999, not {value!r}.")
    return int(value)


def complaints_in(log: Path) -> str:
    """Quote the errors and warnings in a tool's output for a message, or failing those its last lines."""
    with log.open("rb") as file:
        last = tail("Its output", file)
        file.seek(max(0, file.seek(0, os.SEEK_END) - 2**16))
        text = file.read().decode(errors="replace")
    notes = sorted(re.findall(r"^(?:ERROR|WARNING) \d+ \[.*?(?=\n\n|\Z)", text, re.M | re.S), key=lambda it: it[0])[:5]
    notes += re.findall(r"^[Ss]tep \d+.*(?:LINCS WARNING|can not be settled).*\n.*", text, re.M)[:1]
    notes += re.findall(r"^Source file:.*?\n\n(.*?)\n+For more information", text, re.M | re.S)[:1]
    lines = [line for note in notes for line in note.splitlines() if line.strip()]
    return "\nGROMACS says:\n" + "\n".join(f"    {line}" for line in lines) if lines else last


class Gmx:
    """Runs one tool at a time, in the host's scratch folder."""

    def __init__(self, name: str | None, options: Options, folder: Path) -> None:
        self._path, self._options, self.folder = find_gmx(name), options, folder
        self.child, self._launcher = Child(guarded=True, searching=False), list[str]()
        self.log = self.output(".out")  # all that the latest tool printed
        self._litter = folder / "farm-litter"  # what MPI leaves when it is killed
        own = dict.fromkeys(("TMPDIR", "OMPI_MCA_btl_sm_backing_directory"), str(self._litter))
        self._environment = ranks.environment() | _QUIET | _CLASSIC | own | {"OMP_NUM_THREADS": str(options.threads)}
        self._environment.pop("GMX_USE_MODULAR_SIMULATOR", None)
        about = dict(re.findall(r"^(\w[\w ]*): +(.*)", self.call("--version").read_text(errors="replace"), re.M))
        if not {"Precision", "MPI library"} <= about.keys():
            raise RunError(f"{self._path} does not answer --version as GROMACS does. Name the right program as gmx.")
        self.real = ">f8" if about["Precision"].startswith("double") else ">f4"
        self._counts = ["-ntomp", str(options.threads)]
        if about["MPI library"].startswith("thread_mpi"):
            self._counts += ["-ntmpi", str(options.ranks)]
        elif options.ranks > 1:
            if about["MPI library"].startswith("none"):
                raise RunError(f"ranks is {options.ranks}, and {self._path} is built without MPI. Use -ntomp instead.")
            self._launcher, self.child.searching = ranks.launcher(options.ranks), True

    def _start(self, command: list[str], folder: Path) -> Popen[bytes]:
        self.child.stop()
        shutil.rmtree(self._litter, ignore_errors=True)
        self._litter.mkdir(exist_ok=True)
        with self.log.open("wb") as file:
            try:
                return self.child.start(command, folder, self._environment, file, file)
            except OSError as error:
                raise RunError(f"Cannot start {command[0]} on {os.uname().nodename}: {error.strerror}.") from None

    def output(self, suffix: str) -> Path:
        """Give the path of the latest mdrun's file with this suffix."""
        return self.folder / f"{_RUN}{suffix}"

    def mdrun(self, tpr: bytes, *words: Any) -> Popen[bytes]:
        """Start mdrun on a run input, with `words` as further arguments, and return without waiting."""
        self.child.stop()
        # Nothing old may pass for new. Besides, file systems rush a file that is overwritten to the disk.
        for earlier in self.folder.glob(f"{_RUN}*"):
            earlier.unlink()
        self.output(".tpr").write_bytes(tpr)
        command = [self._path, "-quiet", "mdrun", *self._counts, *self._options.words, "-deffnm", _RUN]
        return self._start([*self._launcher, *command, *map(str, words)], self.folder)

    def call(self, *words: Any, folder: Path | None = None) -> Path:
        """Run a tool to its end, and return the file with what it printed."""
        return self.finish(self._start([self._path, "-quiet", *map(str, words)], folder or self.folder), words[0])

    def finish(self, process: Popen[bytes], tool: str) -> Path:
        """Wait for a tool to end, and return the file with what it printed. Raise if it failed."""
        status = process.wait()
        self.child.stop()
        if status:
            advice = f" {ADVICE}" if tool == "mdrun" else ""
            raise RunError(f"gmx {tool} {ending(status)}.{advice}{complaints_in(self.log)}")
        return self.log
