"""The text of a LAMMPS input script: its commands, and the files that they name."""

import os
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from farm.errors import InputError
from farm.hosting.inputs import read_input

SEED = "${seed}"
SEED_MARK = "@seed@"
QUOTED = r'"""[\s\S]*?"""|"[^"]*"|' + r"'[^']*'"
DEEPEST_INCLUDE = 16
_WRITERS = re.compile(r"log|dump.*|write_.*|restart|print|shell")
_PLACING = ("read_data", "read_restart", "read_dump", "create_atoms", "displace_atoms", "set", "velocity", "run")


class Command(NamedTuple):
    text: str
    place: str
    marked: str = ""  # of one that has run and had ${seed}: its text, with SEED_MARK there

    @property
    def words(self) -> list[str]:
        return [word.strip("\"'") for word in quoted_words(self.text)]


def quoted_words(text: str) -> list[str]:
    return re.findall(rf"{QUOTED}|\S+", text)


def without_comment(text: str) -> str:
    return re.sub(rf"({QUOTED})|#.*", lambda found: found[1] or "", text).strip()


def own_commands(text: str, name: str) -> Iterator[Command]:
    """Yield the commands of one file, with continued lines joined and without comments."""
    pending, first = "", 1
    for number, line in enumerate([*text.splitlines(), ""], 1):
        first, pending = first if pending else number, pending + line.rstrip()
        if pending.endswith("&"):
            pending = pending[:-1]
        elif pending.count('"""') % 2:
            pending += "\n"
        else:
            bare, pending = without_comment(pending), ""
            if bare:
                yield Command(bare, f"{name}, line {first}")


def commands_in(text: str, name: str, folder: Path, depth: int = 0) -> Iterator[Command]:
    """Yield a script's commands and those of plainly included files. `following.py` finds which of them run."""
    for command in own_commands(text, name):
        yield command
        match command.words:
            case ["include", file] if os.path.isfile(folder / file) and depth < DEEPEST_INCLUDE:
                inner = read_input(folder / file, command.place).decode(errors="replace")
                yield from commands_in(inner, file, folder, depth + 1)


def words_read(commands: list[Command]) -> Iterator[str]:
    """Yield the words that may name a file to read. A file that the script writes is no input."""
    written: set[str] = set()
    for command in commands:
        words = command.words
        if _WRITERS.fullmatch(words[0]):
            written.update(word for word in words[1:] if words[0].startswith("write_"))
        else:
            outputs = ("file", "append") if words[0] == "fix" and re.match("ave/|print", "".join(words[3:4])) else ()
            yield from (word for before, word in pairwise(words) if before not in outputs and word not in written)


def check_start_variable(commands: list[Command]) -> None:
    """Check that ${start} is used, and only for what a state holds: one LAMMPS runs the walkers of all starts."""
    users = [command for command in commands if re.search(r"\$\{start\}|\bv_start\b", command.text)]
    if not users:
        raise InputError(
            "starts gives the values of ${start}, which the script does not use. Write it where the starts differ, "
            "as in `read_data ${start}`."
        )
    for command in users:
        if command.words[0] not in _PLACING:
            raise InputError(
                f"{command.place}: all starts share one set of dynamics, so ${{start}} may stand only in "
                f"{', '.join(_PLACING)}. Use another variable here."
            )
    for command in commands:
        match command.words:
            case ["variable", "start", style, *_] if style != "index":
                raise InputError(f"{command.place} sets the variable start, which `starts` sets. Take that line out.")
