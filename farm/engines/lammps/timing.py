"""Finds what changes with time in a LAMMPS script.

Each trial sets the keyword `time` to the model's time. LAMMPS's other clocks cannot follow it: ramps and `elapsed`
start again with every `run`, and so at every reading, and `step` knows nothing of a walker's phase.
"""

import re
from collections.abc import Callable, Iterator

from farm.engines.lammps.script import Command, in_force

_OUTPUT = re.compile(r"ave/.*|print|halt|vector|store/state")
_AT_ONCE = re.compile(r"\$\{\w+\}|\$\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)")
_OTHER_CLOCK = re.compile(r"\b(step|elapsed|elaplong)\b|\b(ramp|vdisplace|swiggle|cwiggle)(?=\s*\()")
_MOVING = re.compile(r"move (linear|wiggle|rotate|transrot)|smd cvel|ti/spring|msst|wall/gran\S* .*\bwiggle\b")
_RAMP_AT = {r"langevin.*|temp/(cs..|berendsen).*|gld|gjf|dpd(/ext)?/tstat": 1, r"temp/rescale.*|gle|ffl": 2}
"""Where a style has its value for the start of a run, before that for the end."""
_COUPLED = re.compile(r"(tg)?(nvt|npt|nph).*|rigid.*|press/.*")
_RAMP_AFTER = dict.fromkeys(("temp", "langevin", "iso", "aniso", "tri", "x", "y", "z", "xy", "xz", "yz"), (1,))
_RESTRAINTS = {"bond": (3, 5), "lbound": (3, 5), "angle": (4,), "dihedral": (5,)}


def _acting(commands: list[Command]) -> list[Command]:
    """What is left at the end of the script to move the atoms."""
    left = [first for first, *_ in in_force(commands).values()]
    found = [each for each in left if each.words[0] != "fix" or not _OUTPUT.fullmatch(each.words[3])]
    return found + [each for each in commands if each.words[:3:2] == ["group", "dynamic"]]


def _formulas(roots: list[Command], commands: list[Command]) -> Iterator[tuple[Command, str]]:
    """The variables that these commands evaluate during a run, directly or not, with their formulas."""
    prefixes, defined = {"variable": "v_", "compute": "c_", "fix": "f_", "region": ""}, {}
    for command in commands:
        match command.words:
            case [kind, name, *_] if kind in prefixes:
                defined[prefixes[kind] + name] = command
    waiting = list(roots)
    while waiting:
        command = waiting.pop()
        text = _AT_ONCE.sub(" ", " ".join(command.words[3:]))
        if command.words[0] == "variable" and command.words[2] in ("equal", "atom", "vector"):
            yield command, text
        names = re.findall(r"\w+", re.sub(r"\bvar ", "v_", text))
        waiting += [defined.pop(name) for name in names if name in defined]


def _differ(values: list[str]) -> bool:
    try:
        first, last = map(float, values)
    except ValueError:
        return False
    return first != last


def _ramp_places(words: list[str]) -> list[int]:
    """`words` begin with the style."""
    after = _RAMP_AFTER if _COUPLED.fullmatch(words[0]) else _RESTRAINTS if words[0] == "restrain" else {}
    places = [at + offset for at, word in enumerate(words) for offset in after.get(word, ())]
    return places + [at for styles, at in _RAMP_AT.items() if re.fullmatch(styles, words[0])]


def uses_time(commands: list[Command]) -> bool:
    return any(re.search(r"\btime\b", text) for _, text in _formulas(_acting(commands), commands))


def other_clocks(commands: list[Command], read: list[str], expand: Callable[[str], str]) -> Iterator[str]:
    """A cause and a remedy for each thing that changes with time, and does not follow the model's.

    `read` are the formulas that each reading evaluates, and `expand` fills in a command's variables.
    """
    remedy = "Write it as a variable of the keyword `time`, as in `variable T equal 1+0.1*time`."
    for command in _acting(commands):
        skipped = 3 if command.words[0] == "fix" else 1
        words = command.words[skipped:]
        if "$" in command.text and _ramp_places(words):
            words = Command(expand(command.text), "").words[skipped:]
        if _MOVING.match(" ".join(words)) or any(_differ(words[at : at + 2]) for at in _ramp_places(words)):
            yield f"{command.place}: {words[0]} changes on a clock of its own, which trials would restart. {remedy}"
    for command, text in _formulas(_acting(commands), commands):
        if found := _OTHER_CLOCK.search(text):
            yield f"{command.place}: `{found[0]}` does not follow the model's time from trial to trial. {remedy}"
    for command, text in _formulas([Command(f"variable _ equal {each}", "order") for each in read], commands):
        if found := _OTHER_CLOCK.search(text) or re.search(r"\btime\b", text):
            yield (
                f"{command.place}: λ or a region reads `{found[0]}`, and would be out of date whenever a walker "
                "restarts. Use t in the formula of in_a or in_b, or a Python function that takes the time."
            )
