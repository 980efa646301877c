"""A PLUMED input as a flat list of the actions that compute something, and the files that they read."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from farm.errors import InputError
from farm.hosting.inputs import Inputs, read_text

_OUTPUT = re.compile(
    r"PRINT\w*|DUMP\w+|OUTPUT_\w+|FLUSH|COMMITTOR|UPDATE_IF|RESTART|DEBUG|EFFECTIVE_ENERGY_DRIFT|RANDOM_EXCHANGES"
)
_ONLY_VARIABLES = "Give a file that only defines the variables."
NOT_APPLIED = f"is a bias. farm only reads values from PLUMED, so the atoms would not feel it. {_ONLY_VARIABLES}"
REMEMBERS = f"remembers earlier frames, and a trial starts from one frame alone. {_ONLY_VARIABLES}"
_GROWING = (
    r"\w*METAD\w*|OPES_\w+|VES_\w+|MAZE_\w+|ABMD|EXTENDED_LAGRANGIAN|MAXENT|DRR|EDS|FISST|LOGMFD|METAINFERENCE|"
    r"CALIBER|RESCALE"
)
_FIXED = r"RESTRAINT|(UPPER|LOWER)_WALLS|BIASVALUE|EXTERNAL|FUNNEL"
_GATHERING = r"AVERAGE|ACCUMULATE|COLLECT\w*|HISTOGRAM|MULTICOLVARDENS|ADAPTIVE_PATH|EMMI\w*|REWEIGHT_\w+|WHAM\w*"
_REFUSED = {
    _GROWING: f"is a bias with memory: it {REMEMBERS}",
    f"MOVINGRESTRAINT|{_FIXED}": NOT_APPLIED,
    _GATHERING: REMEMBERS,
    r"(PATHMSD|PROPERTYMAP) .*\bEPSILON=[^-]\S*": "remembers earlier frames, if it has EPSILON. Leave that out.",
    r"TIME": "needs the time, which PLUMED is not given. Use the value in a function of your own, order(frame, t).",
    r"ENERGY|EXTRACV": "needs a number from the engine that a frame does not hold. Use variables of the positions.",
    r"READ": f"takes its values from a file, and not from the frame. {_ONLY_VARIABLES}",
    r"PLUMED": "runs a second input, which farm cannot check. Use INCLUDE.",
}
_COUNTING = {"EEFSOLV": "NL_STRIDE", "SASA_HASEL": "NL_STRIDE", "SASA_LCPO": "NL_STRIDE", "CS2BACKBONE": "NEIGH_FREQ"}
"""These renew their neighbour lists by a count of their own. The others do so at step 0, which every frame is."""


class Action(NamedTuple):
    name: str
    text: str
    place: str


def _statements(path: Path, role: str) -> Iterator[tuple[list[str], str]]:
    """Yield the words of each statement in a file, with continued lines joined, and its place for messages."""
    words: list[str] = []
    continued, place = False, ""
    for number, line in enumerate(read_text(path, role).splitlines(), 1):
        if not (more := line.partition("#")[0].split()):
            continue
        place = place if continued else f"{path.name}, line {number}"
        if continued and more[0] == "...":
            continued, more = False, []
        elif more[-1] == "...":
            continued, more = True, more[:-1]
        words += more
        if words and not continued:
            yield words, place
            words = []
    if words:
        yield words, place


def _file_of(text: str) -> str | None:
    file = re.search(r"\bFILE=(?:\{(.*?)\}|(\S+))", text, re.I)
    return (file[1] or file[2]) if file else None


def _actions(path: Path, folder: Path, role: str, within: tuple[Path, ...] = ()) -> Iterator[Action]:
    """Yield the actions of a file and of those that it includes, without the ones that only write output."""
    if not os.path.isfile(path):
        raise InputError(f"{role}: cannot read {path.absolute()}: there is no such file.")
    if path.resolve() in within:
        raise InputError(f"{role}: {path.name} includes itself.")
    for words, place in _statements(path, role):
        labelled = len(words) > 1 and words[0].endswith(":")
        name, text = words[1 if labelled else 0].upper(), " ".join(words)
        if name == "ENDPLUMED":
            return
        if name == "INCLUDE" and (file := _file_of(text)):
            yield from _actions(folder / file, folder, place, (*within, path.resolve()))
        elif not _OUTPUT.fullmatch(name):
            if key := _COUNTING.get(name):
                text = re.sub(rf" {key}=\S+", "", text, flags=re.I) + f" {key}=1"
            yield Action(name, text, place)


def bias_with_memory(path: Path, role: str) -> Action | None:
    """Find what makes the bias in an engine's PLUMED input depend on the past. Paths are from the working folder."""
    actions, seen = list(_actions(path, Path(), role)), {str(path)}
    for action in actions:
        if action.name == "PLUMED" and (file := _file_of(action.text)) and file not in seen:
            seen.add(file)
            actions += _actions(Path(file), Path(), action.place)
    felt: set[str] = set()
    # An action uses only those before it.
    for action in reversed(actions):
        label = re.search(r"^(\S+): |\bLABEL=(\S+)", action.text, re.I)
        acts = re.fullmatch(_FIXED, action.name) or (label and (label[1] or label[2]) in felt)
        if re.fullmatch(f"{_GROWING}|MOVINGRESTRAINT" + (f"|{_GATHERING}|TIME" if acts else ""), action.name):
            return action
        felt.update(re.split(r"[\s=,.{}]+", action.text) if acts else ())
    return None


def read(path: Path) -> tuple[list[Action], Inputs]:
    """Read and check a PLUMED input. Return its actions, and the files they name, relative to its folder."""
    actions, inputs, folder = list(_actions(path, path.parent, "file")), Inputs(), path.parent
    for action in actions:
        for pattern, reason in _REFUSED.items():
            if re.match(f"(?:{pattern}) ", f"{action.name} {action.text.upper()} "):
                raise InputError(f"{action.place}: {action.name} {reason}")
        for key, braced, plain in re.findall(r"([\w-]+)=(?=\{([^{}]*)\}|(\S+))", action.text):
            if not re.fullmatch(r"LABEL|ARG\d*|ATOMS\d*", key, re.I):
                names = [braced or plain, *re.split(r"[,\s{}]+", braced or plain)]
                inputs.add_mentioned(folder, dict.fromkeys(names), action.place)
                if key.upper().endswith("DIR") and os.path.isdir(folder / names[0]):
                    inputs.add_listed(folder, names[0])
    return actions, inputs
