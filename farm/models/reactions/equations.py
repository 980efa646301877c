"""Chemical equations as people type them, such as "2 Ca2+ + CaM ⇄ CaM:Ca2"."""

import re
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from farm.errors import InputError
from farm.notices import Notice, notice

_BOTH_WAYS, _BACKWARD = r"<[-=–−—]*>|[⇌↔⇄⇋⇆⟷⇔⟺]", r"<[-–−—]+|[←⟵⇐]"
_ARROW = re.compile(rf"({_BOTH_WAYS}|[-=–−—]+>|[→⟶⇒⟹➔➝➞]|{_BACKWARD})")
# A plus joins two terms if a term follows it. Otherwise it is a charge.
_PLUS = re.compile(r"\+(?=\s*[^\s+])")
_TERM = re.compile(r"(?:(\d+)(?:\s*\*\s*|\s+))?([\w\[][\w.:'′*()\[\]+\-−⁺⁻·~@#/]*)")
_JOINED = re.compile(r"(\d+)([^\W\d].*)")
_NEVER_SPECIES = ("", "0", "∅", "Ø", "⌀", "*")
_NOTHING = ("ø", "φ", "ϕ", "null", "none", "nil", "nothing", "emptyset")
_PERHAPS_NOTHING = (*_NOTHING, "empty", "sink", "source", "void", "trash", "_")
_DOUBTFUL_COUNT = 5
"""From here up, a number that is joined to a new name is as likely to be a part of it, as in 5HT."""


class Equation(NamedTuple):
    text: str
    reactants: dict[str, int]
    products: dict[str, int]
    reversible: bool


Terms = list[tuple[str, str]]  # each number as it was typed, and its name


def _read_terms(side: str, text: str) -> Terms:
    """Split one side of the reaction `text` into its terms: "2 A + B" gives [("2", "A"), ("", "B")]."""
    terms = []
    for term in () if side.strip() in _NEVER_SPECIES else _PLUS.split(side):
        match = _TERM.fullmatch(term.strip())
        if not match or re.fullmatch(r"[\d.*+\-/]+|\d+\.\d.*", match[2]):
            raise _unreadable_term(text, term.strip())
        terms.append((match[1] or "", match[2]))
    return terms


def _unreadable_term(text: str, term: str) -> InputError:
    return InputError(
        f"In the reaction {text!r}, cannot read {term!r}. Write each term as a species with an optional whole number "
        'before it, as in "2 A + B -> C".'
    )


def _read_sides(text: Any) -> tuple[Terms, Terms, bool]:
    """Split a reaction at its arrow. Return the reactants' terms, the products' terms, and whether it is reversible."""
    pieces = _ARROW.split(text) if isinstance(text, str) and len(text) <= 10_000 else []
    if len(pieces) != 3:
        raise InputError(f'The reaction {text!r:.200} needs exactly one arrow, as in "A + B -> C" or "A <-> B".')
    left, arrow, right = pieces[::-1] if re.fullmatch(_BACKWARD, pieces[1]) else pieces
    return _read_terms(left, text), _read_terms(right, text), bool(re.fullmatch(_BOTH_WAYS, arrow))


def read_equations(texts: Iterable[Any], declared: Collection[str]) -> tuple[list[Equation], list[Notice]]:
    """Parse the equations, and return them with warnings.

    Whether a name such as 2A or "null" is a species depends on the other equations, and on the `declared` species.
    """
    read = {text: _read_sides(text) for text in texts}
    pairs = [pair for left, right, _ in read.values() for pair in ((left, right), (right, left))]
    known = {*declared, *(name for side, _ in pairs for count, name in side if count or not _JOINED.fullmatch(name))}
    # A word for nothing is a species after all if it is used as only a species can be, as φ is for a phage.
    real = {name for side, other in pairs for count, name in side if count or len(side) > 1 or not other}
    nothing = {name for name in known if name.lower() in _NOTHING and name not in real and name not in declared}
    warnings = {
        name: notice("perhaps_nothing", name=name)
        for name in sorted(known - nothing - set(declared))
        if name.lower() in _PERHAPS_NOTHING
    }
    for name in sorted(known):
        if f"[{name}]" in known:
            raise InputError(f"The network has both {name} and [{name}]. Write each species in one way.")

    def counted(side: Terms, text: str) -> dict[str, int]:
        """Count the molecules of each species on one side, reading 2A as 2 A unless it is a known species."""
        molecules: dict[str, int] = {}
        for count, name in side:
            if name not in known and (joined := _JOINED.fullmatch(name)):
                doubt = (
                    f"In the reaction {text!r}, {name} could be one species, or {joined[1]} of {joined[2]}. For one "
                    f'species, give start a count for {name}, even 0. Otherwise write "{joined[1]} {joined[2]}".'
                )
                large = float(joined[1]) >= _DOUBTFUL_COUNT
                if large and joined[2] not in known:
                    raise InputError(doubt)
                if joined[2] not in (declared if large else known):
                    warnings.setdefault(
                        name, notice("count_or_name", reaction=text, name=name, count=joined[1], species=joined[2])
                    )
                count, name = joined.groups()
            if len(count) > 9 or not int(count or 1):
                raise _unreadable_term(text, f"{count} {name}")
            if name not in nothing:
                molecules[name] = molecules.get(name, 0) + int(count or 1)
        return molecules

    equations = [Equation(text, counted(a, text), counted(b, text), both) for text, (a, b, both) in read.items()]
    return equations, list(warnings.values())
