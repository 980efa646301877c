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
    if pending:
        raise InputError(f'{name}, line {first}: this """ is never closed, so the rest would be lost. Close it.')


def commands_in(text: str, name: str, folder: Path, within: tuple[str, ...] = ()) -> Iterator[Command]:
    """Yield a script's commands and those of plainly included files. `following.py` finds which of them run."""
    for command in own_commands(text, name):
        yield command
        match command.words:
            case ["include", file] if os.path.isfile(folder / file) and file not in within:
                inner = read_input(folder / file, command.place).decode(errors="replace")
                yield from commands_in(inner, file, folder, (*within, file))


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


def environment_read(commands: list[Command], formulas: list[str]) -> list[str]:
    """List the environment's variables that these unexpanded commands, or the `formulas`, use other than for output."""
    definitions: dict[str, list[Command]] = {}
    texts, found = list(formulas), set[str]()
    for command in dict.fromkeys(commands):
        match command.words:
            case ["variable", name, _, *_]:
                definitions.setdefault(name, []).append(command)
            case ["fix", _, _, style, *_] if re.match("ave/|print", style):
                texts.append(re.sub(r"\s(file|append)\s+\S+", "", command.text))
            case [verb, *_] if verb in ("print", "shell") or not _WRITERS.fullmatch(verb):
                # Either may write a file that the script then reads.
                texts += [command.text] if verb != "print" or {"file", "append"} & {*command.words} else []
    for text in texts:
        for name in map("".join, re.findall(r"\$\{(\w+)\}|\$(\w)|\b(?:v_|var\s+)(\w+)", text)):
            for command in definitions.pop(name, ()):
                texts.append(command.text)
                found.update(command.words[3:4] if command.words[2] == "getenv" else ())
    return sorted(found)


def uses_start(commands: list[Command]) -> list[Command]:
    """List the commands that use ${start}."""
    return [command for command in commands if re.search(r"\$\{start\}|\bv_start\b", command.text)]


def check_start_variable(commands: list[Command]) -> None:
    """Check that ${start} is used, and only for what a state holds: one LAMMPS runs the walkers of all starts."""
    if not (users := uses_start(commands)):
        raise InputError(
            "starts gives the values of ${start}, which the script does not use. Write it where the starts differ, "
            "as in `read_data ${start}`. Or give data files that exist."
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
