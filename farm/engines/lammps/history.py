"""What is left in force after the commands that LAMMPS ran, and what depends on what."""

import gzip
import re
from collections.abc import Iterator

from farm.engines.lammps.script import Command

Key = tuple[str, str]
PAIR: Key = ("pair", "")

_FORCES = ("pair", "bond", "angle", "dihedral", "improper", "kspace")
_SECTIONS = {f"{kind.title()} Coeffs": kind for kind in _FORCES[:-1]} | {"PairIJ Coeffs": "pair"}
_SETTINGS = re.compile(
    r"neighbor|neigh_modify|comm_style|comm_modify|dielectric|special_bonds|run_style|lattice|molecule|labelmap"
    r"|package|suffix|processors|plugin"
)
_PREFIXES = {"variable": "v_", "compute": "c_", "fix": "f_"}


def _coefficients(read_data: Command) -> Iterator[Command]:
    """Yield the Coeffs sections of a data file, as the commands that they stand for."""
    words, kind, section = read_data.words, None, ""
    offsets = words[words.index("offset") + 1 :] if "offset" in words[2:] else ["0"] * 5
    with (gzip.open if words[1].endswith(".gz") else open)(words[1], "rt", errors="replace") as file:
        next(file)
        for line in file:
            if (text := line.partition("#")[0].strip())[:1].isalpha():
                kind, section = _SECTIONS.get(text), text
            elif kind and text:
                count, values = 2 if section == "PairIJ Coeffs" else 1, text.split()
                types = [str(int(value) + int(offsets[_FORCES.index(kind)])) for value in values[:count]]
                if section == "Pair Coeffs":
                    types *= 2  # a type with itself
                yield Command(" ".join([f"{kind}_coeff", *types, *values[count:]]), read_data.place)


def with_coefficients(ran: list[Command]) -> Iterator[Command]:
    """Yield the commands that ran, and after each `read_data` the coefficient commands that its file stands for."""
    for command in ran:
        yield command
        if command.text.startswith("read_data") and "nocoeff" not in command.words:
            try:
                yield from list(_coefficients(command))
            except (OSError, ValueError):
                # The file is gone or packed in another way. If its coefficients matter, the proof says so.
                continue


class History:
    """Each fix, compute, variable and so on that still exists, with the commands that made it what it is."""

    def __init__(self, ran: list[Command]) -> None:
        self.things: dict[Key, list[Command]] = {}
        self._placeholders: dict[Key, Command] = {}
        self._ran = ran
        for number, command in enumerate(ran):
            self._take(command, number)

    def _take(self, command: Command, number: int) -> None:
        """Update `things` for one more command, which has this `number` among those that ran."""
        things = self.things
        match command.words:
            case ["clear"]:
                self.things = {key: commands for key, commands in things.items() if key[0] == "variable"}
                self._placeholders.clear()
            case ["unfix" | "uncompute" as verb, name]:
                things.pop((verb[2:], name), None)
                self._placeholders.pop((verb[2:], name), None)
            case ["region" | "variable" | "group" as kind, name, "delete" | "static"]:
                things.pop((kind, name), None)
            case ["fix", name, _, _, *_]:
                self._placeholders.setdefault(("fix", name), command)
                things["fix", name] = [command]
            case ["variable", name, "index" | "loop" | "world" | "file" | "atomfile", *_]:
                things.setdefault(("variable", name), [command])
            case ["compute" | "region" | "variable" as kind, name, *_] | ["group" as kind, name, "dynamic", *_]:
                things[kind, name] = [command]
            case ["fix_modify" | "compute_modify" as verb, name, *_]:
                things.setdefault((verb.removesuffix("_modify"), name), []).append(command)
            case ["thermo_style", *_]:
                things["thermo", ""] = [command]
            case ["thermo_modify", *_]:
                things.setdefault(("thermo", ""), []).append(command)
            case [verb, *rest] if (force := verb.partition("_")[0]) in _FORCES and not verb.endswith("write"):
                earlier = things.setdefault((force, ""), [])
                # Only a pair style keeps its coefficients when it is given again.
                if verb.endswith("style") and not (force == "pair" and earlier and earlier[0].words[1:2] == rest[:1]):
                    earlier.clear()
                earlier.append(command)
            case [verb, *rest] if _SETTINGS.fullmatch(verb) or (verb == "python" and "invoke" not in rest):
                things["setting", str(number)] = [command]

    def of_kind(self, kind: str) -> dict[str, Command]:
        """Give the command that defines each thing of a kind, by name. One that a fix or LAMMPS made is left out."""
        firsts = ((name, commands[0]) for (own, name), commands in self.things.items() if own == kind)
        return {name: command for name, command in firsts if command.words[0] == kind}

    def reached(self, roots: list[Command]) -> list[Command]:
        """List these commands, and those of the variables, computes, fixes, regions and dynamic groups they use."""
        known: dict[str, list[Key]] = {}
        for key in self.things:
            kind, name = key
            if kind in _PREFIXES:
                known.setdefault(_PREFIXES[kind] + name, []).append(key)
            if kind in ("compute", "region", "group"):
                known.setdefault(name, []).append(key)
        reached = list(roots)
        for command in reached:
            for name in re.findall(r"\w+", re.sub(r"\bvar ", "v_", " ".join(command.words[2:]))):
                reached += [used for key in known.pop(name, ()) for used in self.things[key] if used not in reached]
        return reached

    def in_order(self, keys: list[Key]) -> list[tuple[Command, bool]]:
        """List the commands of these things in the order they ran, each with whether it only holds a place.

        A fix that is defined again keeps its place among the others, and that decides the order in which they act.
        """
        number = {id(command): at for at, command in enumerate(self._ran)}
        commands = [(command, False) for key in keys for command in self.things[key]]
        fixes = [key for key in keys if key in self._placeholders]
        last = [number[id(self.things[key][0])] for key in fixes]
        if last != sorted(last):
            commands += [
                (first, True) for key in fixes if (first := self._placeholders[key]) is not self.things[key][0]
            ]
        return sorted(commands, key=lambda pair: number[id(pair[0])])
