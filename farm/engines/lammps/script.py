"""Reads a LAMMPS input script: the files it needs, and the commands that each trial must give again."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from farm.engines.inputs import read_input
from farm.errors import InputError

SEED = "${seed}"
_WRITERS = re.compile(r"log|dump.*|write_.*|restart|print|shell")
_WITH_MEMORY = re.compile(r"(rigid/|tg)?(nvt|npt|nph).*|press/langevin|gl[ed]|gjf|qtb|ttm.*|colvars|plumed|wall/gran.*")
_RESHAPING = re.compile(r"gcmc|deposit|evaporate|pour|append/atoms|bond/(create|break|swap|react).*|deform.*")
_NOISY = re.compile(
    r"(press/)?langevin.*|brownian.*|temp/cs(vr|ld)|(atom|mol)/swap|gl[ed]|gjf|tfmc|dpd(/ext)?(/tstat)?"
)
_THERMOSTATS = ("langevin", "temp/csvr", "temp/csld", "temp/berendsen")
_PLACING = ("read_data", "read_restart", "read_dump", "create_atoms", "displace_atoms", "set", "velocity", "run")
_DEEPEST_INCLUDE = 16


class Command(NamedTuple):
    text: str
    place: str

    @property
    def words(self) -> list[str]:
        return [word.strip("\"'") for word in re.findall(r""""[^"]*"|'[^']*'|\S+""", self.text)]


def commands_in(text: str, name: str, folder: Path, depth: int = 0) -> Iterator[Command]:
    """Whole commands without comments, with those of included files in their place."""
    pending, first = "", 1
    for number, line in enumerate([*text.splitlines(), ""], 1):
        first, pending = first if pending else number, pending + line.rstrip()
        if pending.endswith("&"):
            pending = pending[:-1]
        elif pending.count('"""') % 2:
            pending += "\n"
        else:
            bare = re.sub(r'''("""[\s\S]*?"""|"[^"]*"|'[^']*')|#.*''', lambda found: found[1] or "", pending).strip()
            command, pending = Command(bare, f"{name}, line {first}"), ""
            if bare:
                yield command
            match command.words:
                case ["include", file] if os.path.isfile(folder / file) and depth < _DEEPEST_INCLUDE:
                    inner = read_input(folder / file, command.place).decode(errors="replace")
                    yield from commands_in(inner, file, folder, depth + 1)


def words_read(commands: list[Command]) -> Iterator[str]:
    """The words that may name a file to read. A file that the script writes is no input."""
    written: set[str] = set()
    for command in commands:
        words = command.words
        if _WRITERS.fullmatch(words[0]):
            written.update(word for word in words[1:] if words[0].startswith("write_"))
        else:
            outputs = ("file", "append") if words[0] == "fix" and re.match("ave/|print", "".join(words[3:4])) else ()
            pairs = zip(words, words[1:], strict=False)  # noqa: RUF007
            yield from (word for before, word in pairs if before not in outputs and word not in written)


def in_force(commands: list[Command]) -> dict[str, list[Command]]:
    """Each fix that is left at the end by its ID, and the pair style, with the commands that modify it."""
    found: dict[str, list[Command]] = {}
    for command in commands:
        match command.words:
            case ["clear"]:
                found.clear()
            case ["fix", name, _, _, *_]:
                found[name] = [command]
            case ["unfix", name]:
                found.pop(name, None)
            case ["fix_modify", name, *_] if name in found:
                found[name].append(command)
            case ["pair_style", *_]:
                found["pair style"] = [command]
            case ["pair_coeff" | "pair_modify", *_] if "pair style" in found:
                found["pair style"].append(command)
    return found


def _check_fix(command: Command) -> None:
    style, *arguments = command.words[3:]
    if _RESHAPING.fullmatch(style):
        raise InputError(
            f"{command.place}: fix {style} changes the atoms, bonds or box in a way that a trial cannot restore. "
            "Unfix it before the script ends, or run LAMMPS with restart files through farm.Program."
        )
    if style in _THERMOSTATS and len(arguments) > 1:
        try:
            ramps = float(arguments[0]) != float(arguments[1])
        except ValueError:
            return
        if ramps:
            raise InputError(
                f"{command.place}: fix {style} ramps the temperature, but a rate needs dynamics that do not change "
                "with time. Give the same temperature twice."
            )


def _needs_seed(command: Command) -> bool:
    kind, *rest = command.words
    styles = rest if kind == "pair_style" else rest[2:] if rest[2].startswith("rigid") else rest[2:3]
    return any(map(_NOISY.fullmatch, styles))


def _check_repeats(command: Command, commands: list[Command]) -> None:
    """Given again after the script has ended, a command must mean what it meant in its place."""
    used = {long or short for long, short in re.findall(r"\$\{(\w+)\}|\$(\w)", command.text)} - {"seed"}
    used |= {name for inner in re.findall(r"\$\(\S*", command.text) for name in re.findall(r"v_(\w+)", inner)}
    for later in commands[commands.index(command) + 1 :]:
        match later.words:
            case ["variable", name, style, *_] if name in used and style != "index":
                raise InputError(
                    f"{later.place} changes the variable {name}, which {command.place} has used. Each trial gives that "
                    "command again, and would see the new value. Use another name for one of the two."
                )


def _check_branches(commands: list[Command], renewed: set[str]) -> None:
    """Which way the script went is not known here, so the fixes that trials renew must not depend on it."""
    branches = [Command(word, each.place) for each in commands if each.words[0] == "if" for word in each.words]
    defined: set[str] = set()
    if any(each.words[:1] == ["jump"] for each in (*commands, *branches)):
        for each in commands:
            if each.words[0] == "fix" and (name := "".join(each.words[1:2])) in renewed:
                branches += [each] * (name in defined)
                defined.add(name)
    for command in branches:
        match command.words:
            case ["fix", name, _, style, *_]:
                _check_fix(command)
                unsure = name in renewed or _needs_seed(command) or bool(_WITH_MEMORY.fullmatch(style))
            case ["unfix" | "fix_modify", name, *_]:
                unsure = name in renewed
            case _:
                unsure = False
        if unsure:
            raise InputError(
                f"{command.place}: each trial must renew fix {name}, so `if` and `jump` must not decide how it is "
                "defined. Define it once, in a plain line, and let variables carry what differs."
            )


def check_start_variable(commands: list[Command]) -> None:
    """One LAMMPS runs the walkers of all starts, so they may differ only in what a state holds."""
    users = [each for each in commands if re.search(r"\$\{start\}|\bv_start\b", each.text)]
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


def renewals(commands: list[Command]) -> tuple[list[str], list[str]]:
    """The commands that give a trial its noise and wipe what earlier trials left, and warnings about the latter."""
    again, notes, renewed = [], [], set()
    for name, (first, *modifiers) in in_force(commands).items():
        if _needs_seed(first) and SEED not in first.text:
            raise InputError(
                f"{first.place}: `{first.text}` has a seed of its own, so trials could not get fresh noise. Write "
                f"{SEED} in its place."
            )
        remembers = False
        if first.words[0] == "fix":
            _check_fix(first)
            remembers = bool(_WITH_MEMORY.fullmatch(first.words[3]))
        if remembers:
            notes.append(
                f"{first.place}: fix {first.words[3]} has variables of its own that LAMMPS gives no way to set, so "
                "they start afresh in every trial. That biases the rate unless trials last much longer than its "
                "damping time. fix langevin and fix press/berendsen have none; farm.Program can keep them in restart "
                "files."
            )
        if remembers or SEED in first.text:
            renewed.add(name)
            for each in (first, *modifiers):
                _check_repeats(each, commands)
                again.append(each.text)
    _check_branches(commands, renewed)
    return again, notes
