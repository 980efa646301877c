"""What a rate law means for molecules: which part of it goes each way, and whether that part is mass action.

Both are read from the form of the law.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from farm.expressions.intervals import sign_of
from farm.expressions.trees import ONE, ZERO, Expression, apply, evaluate, folded, is_constant, variables
from farm.models.reactions.network import MOST_REACTANTS, Reaction

Monomial = frozenset[tuple[str, int]]  # each species with its power
Polynomial = dict[Monomial, float]  # the coefficient of each monomial
_MOST_TERMS = 200
_PROBES = 256
"""At so many scattered states a law is tried, so that a switch in it is on at some."""


def _nan_if_underflowed(coefficient: float) -> float:
    """Turn a coefficient that is too small for a double, as that of (X / 1e6)^60 is, into NaN, lest it pass for 0."""
    return coefficient if abs(coefficient) > 1e-300 else math.nan


def _multiply_polynomials(a: Polynomial, b: Polynomial) -> Polynomial:
    product: Polynomial = {}
    for left, x in a.items():
        for right, y in b.items():
            powers = frozenset((Counter(dict(left)) + Counter(dict(right))).items()) if left and right else left | right
            product[powers] = product.get(powers, 0.0) + (x and y and _nan_if_underflowed(x * y))
    return product


def _polynomial(law: Expression) -> Polynomial | None:
    """Multiply a law out into a polynomial in the counts. Return None if it is not one, or has too many terms."""

    def visit(node: Expression, given: list[Polynomial | None]) -> Polynomial | None:
        parts = [each for each in given if each is not None]
        if node.value is not None:
            return {frozenset(): node.value} if math.isfinite(node.value) else None
        if node.kind == "variable":
            return {frozenset({(node.name, 1)}): 1.0}
        if len(parts) < len(given) or not parts:
            return None
        last = node.parts[-1].value
        if node.kind == "+":
            return {key: sum(term.get(key, 0.0) for term in parts) for part in parts for key in part}
        if node.kind == "-":
            return {key: -value for key, value in parts[0].items()}
        if node.kind == "/" and last:
            return {key: value and _nan_if_underflowed(value / last) for key, value in parts[0].items()}
        if node.kind == "^" and last is not None and last in range(MOST_REACTANTS + 1):
            parts = [parts[0]] * int(last)
        elif node.kind != "*":
            return None
        product: Polynomial = {frozenset(): 1.0}
        for part in parts:
            if len(product := _multiply_polynomials(product, part)) > _MOST_TERMS:
                return None
        return product

    terms = folded(law, visit, is_constant)
    if terms is None or not all(map(math.isfinite, terms.values())):
        return None
    return {key: value for key, value in terms.items() if value}


def mass_action(reaction: Reaction, catalysts: Iterable[str], literal: bool) -> tuple[Reaction, bool]:
    """Put a rate constant in place of a reaction's law, if that is mass action. Also say if n² became n(n − 1).

    A species that the law needs and the reaction does not use up joins both sides, `catalysts` first.
    """
    if (terms := _polynomial(reaction.law())) is None:
        return reaction, False
    if not terms:
        return (reaction._replace(rate=0.0) if sum(reaction.reactants.values()) <= MOST_REACTANTS else reaction), False
    leading = max(terms, key=lambda each: sum(power for _, power in each))
    powers, constant = dict(leading), terms[leading]
    if constant < 0 or sum(powers.values()) > MOST_REACTANTS:
        return reaction, False
    if any(powers.get(name, 0) < count for name, count in reaction.reactants.items()):
        return reaction, False
    first = [name for name in catalysts if name in powers]
    left = {name: powers[name] for name in (*first, *reaction.reactants, *sorted(powers))}
    right = {name: left.get(name, 0) + reaction.change(name) for name in (*first, *reaction.products, *left)}
    # Eleven digits hide the rounding of the conversions, and are what stored fingerprints hold.
    simple = Reaction(reaction.text, left, {name: n for name, n in right.items() if n}, float(f"{constant:.11g}"))
    falling = _polynomial(simple._replace(rate=constant).law()) or {}
    if falling.keys() == terms.keys() and all(math.isclose(terms[it], falling[it], rel_tol=1e-12) for it in terms):
        return simple, False
    if len(terms) == 1 and not literal and all(n in (1, reaction.reactants.get(name)) for name, n in powers.items()):
        return simple, True
    return reaction, False


class _Term(NamedTuple):
    """A fraction: a sign, times the factors `above` the line, over those `below` it."""

    sign: int
    above: tuple[Expression, ...]
    below: tuple[Expression, ...]

    def times(self, factor: Expression) -> "_Term":
        """Multiply the term by a factor, and cancel what can be, so that S · (P / S) has a value at S = 0."""
        sign, sides, waiting = self.sign, [list(self.above), list(self.below)], [(factor, 0)]
        while waiting:
            node, side = waiting.pop()
            if node.kind in ("*", "/"):
                waiting += reversed([(it, side ^ (node.kind == "/" and i)) for i, it in enumerate(node.parts)])
            elif node.kind == "-":
                sign, waiting = -sign, [*waiting, (node.parts[0], side)]
            elif node.kind == "^" and node.value is None and node.parts[1].value in (1, 2, 3, 4):
                waiting += [(node.parts[0], side)] * int(node.parts[1].value or 0)
            elif node.value is None and node in sides[1 - side]:
                sides[1 - side].remove(node)
            elif node is not ONE:
                flipped = sign_of(node) < 0
                sign = -sign if flipped else sign
                sides[side].append(-node if flipped else node)
        return _Term(sign, tuple(sides[0]), tuple(sides[1]))

    @property
    def magnitude(self) -> Expression:
        return apply("*", *self.above or [ONE]) / apply("*", *self.below or [ONE])

    @property
    def doubtful(self) -> list[int]:
        """The places in `above` of the factors that may be negative. Counts are whole, so n − 1 beside n is not one."""
        if any(factor.value == 0 for factor in self.above):
            return []
        unknown = [i for i, each in enumerate(self.above) if not sign_of(each)]
        shifted = {each: _species_and_shift(each) for each in self.above if each.value is None} if unknown else {}
        have = set(shifted.values())
        return [i for i in unknown if not ((it := shifted.get(self.above[i])) and (it[0], it[1] - 1) in have)]

    def expanded(self, place: int) -> list["_Term"]:
        """Multiply out the sum or the `if` at this place in `above` into several terms. Any other factor gives none."""
        factor, rest = self.above[place], self._replace(above=self.above[:place] + self.above[place + 1 :])
        if factor.kind == "if":
            condition, *branches = factor.parts
            return [
                term._replace(above=(apply("if", when, term.magnitude, 0),), below=())
                for when, whole in zip((condition, apply("not", condition)), map(rest.times, branches), strict=True)
                for term in (len(whole.doubtful) == 1 and whole.expanded(whole.doubtful[0])) or [whole]
            ]
        waiting, terms = [(factor, rest)] if factor.kind == "+" else [], []
        while waiting:
            node, outer = waiting.pop()
            if node.kind == "+" and node.value is None:
                waiting += [(part, outer) for part in reversed(node.parts)]
            else:
                terms.append(outer.times(node))
        return terms


def _species_and_shift(factor: Expression) -> tuple[str, int] | None:
    """Find the species and k of a factor that is a multiple of n − k, where n is a count. Otherwise return None."""
    terms = _polynomial(factor) or {}
    constant = terms.pop(frozenset(), 0.0)
    if len(terms) != 1 or len(names := variables(factor)) != 1:
        return None
    slope = terms.get(frozenset({(names[0], 1)}), 0.0)
    taken = -constant / slope if slope > 0 else -1.0
    return (names[0], round(taken)) if 0 <= taken <= MOST_REACTANTS and abs(taken - round(taken)) < 1e-12 else None


def _sum_with_sign(terms: list[_Term], sign: int) -> Expression:
    """Add up the magnitudes of the terms that have this sign."""
    return apply("+", *[piece.magnitude for piece in terms if piece.sign == sign] or [ZERO])


def stops_without(law: Expression, species: str, typical: Mapping[str, float]) -> bool:
    """Whether the law is 0 when there is none of this species, at unrelated values of the rest."""
    values = {name: typical.get(name, 1.0) * (1.1 + math.sin(i) ** 2) for i, name in enumerate(variables(law), 1)}
    return bool(evaluate(law, values | {species: 0.0}, 0.7310585786) == 0)


def meets_itself(reaction: Reaction) -> bool:
    """Whether a law has a power of a reactant that lets it fire with one molecule too few, as k·X² for 2 X has."""
    several = {name: count for name, count in reaction.reactants.items() if count > 1}
    if not several or not isinstance(law := reaction.rate, Expression):
        return False
    names = variables(law)
    times, *scattered = np.floor(10 ** np.random.default_rng(0).uniform(-1, 6, (1 + len(names), _PROBES)))
    values = dict(zip(names, scattered, strict=True))
    for name, count in several.items():
        short, trace, twice = (evaluate(law, values | {name: it}, times) for it in (count - 1.0, 1e-6, 2e-6))
        # Near 0, doubling the count doubles a law that has no square in it, and quadruples one that has.
        if np.any((short > 0) & (twice > 3 * trace)):
            return True
    return False


def never_negative(law: Expression) -> bool:
    """Whether a law's form shows that it is never negative. A denominator counts as positive; a run stops if not."""
    term = _Term(1, (), ()).times(law)
    if term.sign > 0 and len(term.doubtful) == 1 and term.above[term.doubtful[0]].kind == "+":
        return all(piece.sign > 0 and not piece.doubtful for piece in term.expanded(term.doubtful[0]))
    return (term.sign > 0 and not term.doubtful) or sign_of(law) > 0


def directions(reaction: Reaction, typical: Mapping[str, float]) -> tuple[Expression, Expression] | None:
    """Split a net rate into a forward and a backward propensity, if there is exactly one way to do so.

    Each direction must stop when a species that it uses up runs out. The outermost difference that does this counts,
    so that in k·(N − X) − g·X the bracket stays whole.
    """

    def fits(terms: list[_Term]) -> bool:
        """Whether each term is 0 when a species that its direction uses up has run out."""
        return bool(terms) and all(
            stops_without(term.magnitude, name, typical)
            for term in terms
            for name, change in reaction.changes.items()
            if change * term.sign < 0
        )

    def split(term: _Term, depth: int) -> list[_Term] | None:
        """Expand a term into terms of known direction. Return None unless exactly one expansion fits."""
        if not term.doubtful:
            return [term] if fits([term]) else None
        ways = []
        for terms in (term.expanded(place) for place in term.doubtful if depth < 4):
            if len({piece.sign for piece in terms}) == 2 and fits(terms):
                ways.append(terms)
            elif 0 < len(terms) <= _MOST_TERMS and len(term.doubtful) == 1:
                inner = [split(piece, depth + 1) for piece in terms]
                if all(inner):
                    ways.append([piece for pieces in inner for piece in pieces or ()])
        return ways[0] if len(ways) == 1 else None

    terms = split(_Term(1, (), ()).times(reaction.law()), 0)
    return None if terms is None else (_sum_with_sign(terms, 1), _sum_with_sign(terms, -1))
