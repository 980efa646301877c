"""Reaction strings, and the checks that catch a slip of the pen in a network."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from farm.errors import InputError

_ARROW = re.compile(r"<[-=]+>|⇌|↔|[-=]+>|→")
_TERM = re.compile(r"(\d+)?\s*\*?\s*([^\W\d]\w*)")
_MOST_REACTANTS = 100


class Reaction(NamedTuple):
    text: str
    reactants: dict[str, int]
    products: dict[str, int]
    constant: float

    def change(self, species: str) -> int:
        return self.products.get(species, 0) - self.reactants.get(species, 0)

    def propensity(self, counts: Mapping[str, float]) -> float:
        factors = (counts[name] - taken for name, number in self.reactants.items() for taken in range(number))
        return math.prod(factors, start=self.constant)


def finite(value: Any, what: str) -> float:
    try:
        number = float(value) if isinstance(value, numbers.Real | str) and not isinstance(value, bool) else math.nan
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, such as 0.5, not {value!r}.")
    return number


def _side(text: str, reaction: str) -> dict[str, int]:
    found: dict[str, int] = {}
    for term in () if text.strip() in ("", "0", "∅", "Ø") else text.split("+"):
        match = _TERM.fullmatch(term.strip())
        if not match or len(match[1] or "") > 9 or not int(match[1] or 1):
            raise InputError(
                f"In the reaction {reaction!r}, cannot read {term.strip()!r}. Write each term as a species with an "
                'optional whole number before it, as in "2 A + B -> C".'
            )
        found[match[2]] = found.get(match[2], 0) + int(match[1] or 1)
    return found


def parse(text: str, value: Any) -> list[Reaction]:
    """One reaction, or the two of a reversible one."""
    arrows = _ARROW.findall(text) if isinstance(text, str) else []
    if len(arrows) != 1:
        raise InputError(f'The reaction {text!r} needs exactly one arrow, as in "A + B -> C" or "A <-> B".')
    left, right = (_side(part, text) for part in _ARROW.split(text))
    sides, constants = [(left, right)], [value]
    if arrows[0][0] in "<⇌↔":
        value = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise InputError(f"The reaction {text!r} goes both ways, so give it two constants: [forward, backward].")
        sides, constants = [(left, right), (right, left)], list(value)
    found = [
        Reaction(text, *side, finite(constant, f"The constant of the reaction {text!r}"))
        for side, constant in zip(sides, constants, strict=True)
    ]
    for reaction in found:
        if reaction.constant < 0:
            raise InputError(
                f"The reaction {text!r} has a negative constant, {reaction.constant:g}. Make it 0 or more."
            )
        if sum(reaction.reactants.values()) > _MOST_REACTANTS:
            raise InputError(f"The reaction {text!r} has more than {_MOST_REACTANTS} reactants, which is the limit.")
    return found


def _likest(name: str, others: Iterable[str], cutoff: float) -> str:
    by_case = {other.casefold(): other for other in others if other != name}
    close = difflib.get_close_matches(name.casefold(), by_case, 1, cutoff)
    return f" Did you mean {by_case[close[0]]}?" if close else ""


def species_of(reactions: list[Reaction]) -> list[str]:
    return list({name: None for each in reactions for name in (*each.reactants, *each.products)})


def check_named(what: str, names: Iterable[str], species: list[str]) -> None:
    for name in names:
        if name not in species:
            advice = _likest(str(name), species, 0.5) or f" The species are: {', '.join(species[:30])}."
            raise InputError(f"{what} names the species {name!r}, which is in no reaction.{advice}")


def check_strays(reactions: list[Reaction], declared: set[str]) -> list[str]:
    """A misspelt name makes a species that nothing produces, or one that nothing uses. Returns warnings."""
    species = species_of(reactions)
    made = {name for each in reactions for name in each.products if each.change(name) > 0}
    used = {name for each in reactions for name in each.reactants}
    warnings = []
    for name in (name for name in species if name not in declared and not (name in made and name in used)):
        text = next(each.text for each in reactions if name in each.reactants or name in each.products)
        remedy = f"If it is meant, give start a count for {name}, even 0."
        if name not in made:
            raise InputError(
                f"The reaction {text!r} needs {name}, which nothing produces and start does not name."
                f"{_likest(name, species, 0.5)} {remedy}"
            )
        if similar := _likest(name, species, 0.75):
            raise InputError(f"The reaction {text!r} makes {name}, which nothing else uses.{similar} {remedy}")
        warnings.append(f"The reaction {text!r} makes {name}, which nothing else uses. Is it misspelt? {remedy}")
    return warnings
