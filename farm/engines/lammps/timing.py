"""Finds what changes with time in the commands that LAMMPS ran.

Each trial sets the keyword `time` to the model's time, and LAMMPS's other clocks cannot follow it. Ramps and `elapsed`
start again with every `run`, and so at every reading. `step` goes on, but knows nothing of a walker's phase.
"""

import re
from collections.abc import Iterator

from farm.engines.lammps.script import Command
from farm.errors import InputError
from farm.notices import Notice, notice

_RUN_CLOCK = re.compile(r"\b(elapsed|elaplong)\b|\b(ramp|vdisplace|swiggle|cwiggle)(?=\s*\()")
_RANDOM = re.compile(r"\b(random|normal)(?=\s*\()")
_MOVING = re.compile(r"move (linear|wiggle|rotate|transrot)|smd cvel|ti/spring|msst|wall/gran\S* .*\bwiggle\b")
_STANDING = re.compile(r"move linear( (NULL|[-+]?0*\.?0*)){3}( |$)")
_RAMP_AT = {
    r"langevin(/eff|/kk)?|nve/dotc/langevin|temp/(cs..|berendsen).*|gld|gjf|dpd(/ext)?/tstat.*": 1,
    r"temp/rescale.*|gle|ffl": 2,
}
"""Where a style has its value for the start of a run, before that for the end."""
_COUPLED = re.compile(r"(tg)?(nvt|npt|nph).*|rigid.*|press/.*|bocs")
_RAMP_AFTER = dict.fromkeys(("temp", "langevin", "iso", "aniso", "tri", "x", "y", "z", "xy", "xz", "yz"), (1,))
_RESTRAINTS = {"bond": (3, 5), "lbound": (3, 5), "angle": (4,), "dihedral": (5,)}
_REMEDY = "Write it as a variable of the keyword `time`, as in `variable T equal 1+0.1*time`."


def _variable_formulas(commands: list[Command]) -> Iterator[tuple[Command, str]]:
    for command in commands:
        match command.words:
            case ["variable", _, "equal" | "atom" | "vector", *formula]:
                yield command, " ".join(formula)


def _styled(commands: list[Command]) -> Iterator[tuple[Command, list[str]]]:
    """Yield each fix and pair style command, with its words from the style on."""
    for command in commands:
        match command.words:
            case ["fix", _, _, *words] | ["pair_style", *words]:
                yield command, words


def _are_two_different_numbers(values: list[str]) -> bool:
    try:
        first, last = map(float, values)
    except ValueError:
        return False
    return first != last


def _ramps(words: list[str]) -> bool:
    """Whether a fix or pair style has a value, such as a temperature, that differs at a run's start and end."""
    after = _RAMP_AFTER if _COUPLED.fullmatch(words[0]) else _RESTRAINTS if words[0] == "restrain" else {}
    places = [at + offset for at, word in enumerate(words) for offset in after.get(word, ())]
    styles = enumerate(words if words[0].startswith("hybrid") else words[:1])
    places += [
        first + at for first, style in styles for pattern, at in _RAMP_AT.items() if re.fullmatch(pattern, style)
    ]
    return any(_are_two_different_numbers(words[at : at + 2]) for at in places)


def thermostats(acting: list[Command]) -> Iterator[tuple[Command, str]]:
    """Yield each thermostat with its temperature, which is a number or v_name."""
    for command, words in _styled(acting):
        coupled = ("temp", "langevin") if _COUPLED.fullmatch(words[0]) else ()
        places = [at + 1 for at, word in enumerate(words) if word in coupled]
        places += [at for pattern, at in _RAMP_AT.items() if re.fullmatch(pattern, words[0])]
        yield from ((command, words[at]) for at in places if at < len(words))


def reads_clock(read: list[Command]) -> bool:
    return any(other_clocks([], read))


def uses_time(acting: list[Command]) -> bool:
    return any(re.search(r"\btime\b", text) for _, text in _variable_formulas(acting))


def check_steady(acting: list[Command]) -> None:
    """Refuse what would be other physics in a trial than in one long run."""
    for command, words in _styled(acting):
        if _ramps(words):
            raise InputError(
                f"{command.place}: {words[0]} ramps from one value to another, and would start again at every "
                f"reading. Give the same value twice, or drive it by the model's time. {_REMEDY}"
            )
    for command, text in _variable_formulas(acting):
        if match := _RUN_CLOCK.search(text):
            raise InputError(f"{command.place}: `{match[0]}` would start again at every reading. {_REMEDY}")
        if match := _RANDOM.search(text):
            raise InputError(
                f"{command.place}: {match[0]}() acts on the atoms, and LAMMPS gives no way to seed it again, so "
                "workers would share their noise. Use a fix for the noise, such as fix langevin."
            )


def other_clocks(acting: list[Command], read: list[Command]) -> Iterator[Notice]:
    """Warn of each thing that goes on from trial to trial, but not by the model's time."""
    for command, words in _styled(acting):
        if _MOVING.match(text := " ".join(words)) and not _STANDING.match(text):
            yield notice("lammps_own_clock", place=command.place, style=words[0])
    for command, text in _variable_formulas(acting):
        if re.search(r"\bstep\b", text):
            yield notice("lammps_step", place=command.place)
    for command, text in _variable_formulas(read):
        if match := _RUN_CLOCK.search(text) or re.search(r"\b(time|step)\b", text):
            yield notice("lammps_stale_order", place=command.place, keyword=match[0])
