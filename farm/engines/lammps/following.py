"""Runs a script one command at a time, to learn what LAMMPS really ran.

LAMMPS fills in the variables and judges the conditions. Only the flow of control is ours.
"""

import contextlib
import os
import re
import shutil
from pathlib import Path
from typing import Any

from farm.engines.lammps.library import explained
from farm.engines.lammps.script import (
    QUOTED,
    SEED,
    SEED_MARK,
    Command,
    environment_read,
    own_commands,
    quoted_words,
    without_comment,
    words_read,
)
from farm.errors import InputError
from farm.hosting.inputs import read_input, read_text

_NO_FILE = "It runs in a scratch folder: list under `files` any file that it needs and the script does not name."
_BRANCH = "farm_branch"
_DEEPEST_INCLUDE = 16
_DYNAMICS = ("fix", "unfix", "fix_modify", "pair_style", "pair_coeff", "pair_modify")

_FORCE_FIELD = re.compile(r"(\w+_(style|coeff)|fix|compute)\s")


def _unquoted(word: str) -> str:
    size = 3 if word.startswith('"""') else 1 if word[0] in "\"'" else 0
    return word[size : len(word) - size]


class _Quit(BaseException):
    """The script has reached `quit`. That is no error, so it must pass the handlers of `Exception`."""


class Follower:
    def __init__(self, lammps: Any, source: Path, scratch: Path) -> None:
        """Files that the working directory lacks are fetched from `source`, as long as they stay within `scratch`."""
        self._lammps, self._source, self._scratch = lammps, source, scratch
        self.ran: list[Command] = []
        self.fetched: dict[str, None] = {}
        self.potentials: dict[str, bytes] = {}
        self._given: list[Command] = []
        self._label: str | None = None
        self._jump: str | None = None
        self._skip_jump = False

    def follow(self, text: str, name: str) -> None:
        with contextlib.suppress(_Quit):
            self._follow_file(list(own_commands(text, name)), 0)

    def environment(self, formulas: list[str]) -> dict[str, str]:
        """Give the values of the environment's variables that the script or the `formulas` used."""
        return {name: os.environ.get(name, "") for name in environment_read(self._given, formulas)}

    def _follow_file(self, commands: list[Command], depth: int) -> None:
        at = 0
        while at < len(commands):
            command, at = commands[at], at + 1
            self._follow_command(command, depth)
            if self._jump:
                file, self._jump = self._jump, None
                commands, at = commands if file == "SELF" else self._read_commands(file, command.place), 0
        if self._label:
            raise InputError(f"The script jumps to the label {self._label}, which that file does not have.")

    def _read_commands(self, file: str, place: str) -> list[Command]:
        # This returns on no rank before the first has come, which may have been writing the file.
        self._lammps.file(os.devnull)
        if not os.path.isfile(file):
            raise InputError(f"{place}: there is no file {self._source / file}. Paths are relative to the script.")
        return list(own_commands(read_text(Path(file), place), file))

    def _expanded(self, command: Command) -> Command:
        """Fill in a command's variables. If it is part of the dynamics, also mark where ${seed} stood."""
        text, place, _ = command
        if "$" not in text:
            return command
        if SEED in text and text.startswith(_DYNAMICS):
            marked = self._lammps.expand(text.replace(SEED, SEED_MARK))
            return Command(marked.replace(SEED_MARK, self._lammps.expand(SEED)), place, marked)
        return Command(self._lammps.expand(text) or "", place)

    def _follow_command(self, given: Command, depth: int) -> None:
        """Carry out one command: flow of control here, and all else in LAMMPS. A jump skips all up to its label."""
        if self._label and not given.text.startswith("label"):
            return
        self._given.append(given)
        with explained(f"in {given.place}", _NO_FILE):
            command = self._expanded(given)
            match command.words:
                case []:
                    pass
                case ["label", name]:
                    self._label = None if name == self._label else self._label
                case ["jump", file, *label] if len(label) < 2:
                    if not self._skip_jump:
                        self._fetch(command)
                        self._jump, self._label = file, "".join(label) or None
                    self._skip_jump = False
                case ["include", file]:
                    self._include(Command(f'include "{self._lammps.expand(file)}"', command.place), depth)
                case ["if", _, "then", _, *_]:
                    for text in self._branch(quoted_words(command.text)):
                        self._follow_command(Command(without_comment(_unquoted(text)), command.place), depth)
                case ["quit"] | ["quit", "0"]:
                    raise _Quit
                case ["quit", status]:
                    raise InputError(f"{command.place}: the script gives up, with the status {status}.")
                case _:
                    self._run(command, given)

    def _include(self, command: Command, depth: int) -> None:
        if depth >= _DEEPEST_INCLUDE:
            raise InputError(f"{command.place}: files include each other without end. Use `jump` for a loop.")
        self._fetch(command)
        self._follow_file(self._read_commands(command.words[1], command.place), depth + 1)

    def _branch(self, words: list[str]) -> list[str]:
        """Let LAMMPS judge the conditions of an `if`, and return the commands of the branch that it chooses."""
        heads, branches = [words[:3]], [list[str]()]
        for word in (rest := iter(words[3:])):
            if word in ("elif", "else"):
                heads.append([word, next(rest, "")] if word == "elif" else [word])
                branches.append([])
            else:
                branches[-1].append(word)
        choice = (f'{" ".join(head)} "variable {_BRANCH} string {number}"' for number, head in enumerate(heads))
        self._lammps.commands_list([f"variable {_BRANCH} string -1", " ".join(choice)])
        chosen = int(self._lammps.expand(f"${{{_BRANCH}}}"))
        self._lammps.command(f"variable {_BRANCH} delete")
        return branches[chosen] if chosen >= 0 else []

    def _run(self, command: Command, given: Command) -> None:
        """Give LAMMPS an expanded command, and record that it ran. `given` is the same before expansion."""
        self._fetch(command)
        # A value that holds one of these characters must not be read a second time.
        if re.search("[$#]", re.sub(QUOTED, "", command.text)):
            command = command._replace(text=given.text)
        self._lammps.command(command.text)
        self.ran.append(command)
        match command.words:
            case ["next", *names]:
                self._skip_jump = not all(self._lammps.has_id("variable", name) for name in names)
            case ["run", *rest] if "every" in rest:
                inner = map(_unquoted, quoted_words(command.text)[rest.index("every") + 3 :])
                self.ran += [self._expanded(Command(it, command.place)) for it in inner if it.startswith(_DYNAMICS)]

    def _fetch(self, command: Command) -> None:
        """Copy any file that a command reads and the scratch folder lacks from the script's folder, and note it."""
        for word in words_read([command]):
            if not os.path.isfile(self._source / word):
                self._note_potential(word, command)
            elif os.path.isabs(word):
                self.fetched[word] = None
            elif not os.path.lexists(word) and Path(word).resolve().is_relative_to(self._scratch):
                self.fetched[word] = None
                if self._lammps.extract_setting("world_rank") == 0:
                    Path(word).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copy(self._source / word, word)

    def _note_potential(self, word: str, command: Command) -> None:
        """Note the file that LAMMPS takes from $LAMMPS_POTENTIALS if it finds none of the name `word`."""
        if word in self.potentials or not _FORCE_FIELD.match(command.text) or os.path.isfile(word):
            return
        for folder in os.environ["LAMMPS_POTENTIALS"].split(os.pathsep):
            if os.path.isfile(path := Path(folder, os.path.basename(word))):
                self.potentials[word] = read_input(path, command.place)
                return
