"""A network from a table of equations and rates, and the checks that catch a slip of the pen in it."""

import contextlib
import difflib
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from farm.errors import InputError
from farm.expressions import formulas
from farm.expressions.trees import Expression, parameter, variable, variables
from farm.models.reactions.equations import Equation, read_equations
from farm.models.reactions.network import MOST_REACTANTS, Network, Reaction
from farm.notices import Notice, notice


def finite(value: Any, what: str) -> float:
    try:
        number = float(value) if isinstance(value, numbers.Real | str) and not isinstance(value, bool) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, such as 0.5, not {value!r}.")
    return number


def parameter_values(given: Any) -> dict[str, float]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InputError(f'parameters must be a table such as {{"k": 0.5}}, not {given!r}.')
    return {name: finite(value, f"The parameter {name}") for name, value in (given or {}).items()}


def likest(name: str, others: Iterable[str], cutoff: float) -> str:
    by_case = {other.casefold(): other for other in others if other != name}
    close = difflib.get_close_matches(name.casefold(), by_case, 1, cutoff)
    return f" Did you mean {by_case[close[0]]}?" if close else ""


def check_named(what: str, names: Iterable[str], species: Collection[str]) -> None:
    for name in names:
        if name not in species:
            advice = likest(str(name), species, 0.5) or f" The species are: {', '.join(list(species)[:30])}."
            raise InputError(f"{what} names the species {name!r}, which is in no reaction.{advice}")


def _constant(reaction: Reaction, given: Any, names: Mapping[str, Expression]) -> float:
    what = f"The constant of the reaction {reaction.text!r}"
    if callable(given):
        raise InputError(f'{what} is a function. Write it as a formula, as in {{"propensity": "10 * X / (5 + X)"}}.')
    if not isinstance(given, str):
        return finite(given, what)
    with contextlib.suppress(InputError):
        return finite(given, what)
    try:
        formula = formulas.parsed("it", given, names)
    except InputError as error:
        raise InputError(f"{what} must be a finite number, or a formula of `parameters`. {error}") from None
    if formula.value is None:
        readings = f'write {{ propensity = "{given}" }}'
        if reaction.reactants:
            readings += (
                f'; if it is to be multiplied by the reactants, write {{ propensity = "{reaction.law(formula)}" }}'
            )
        else:
            readings += ". With no reactants to multiply it by, a constant of mass action would mean the same"
        raise InputError(
            f"{what} depends on {', '.join(variables(formula)) or 'the time'}, so it is not a constant of mass action. "
            f"If it is the whole propensity, {readings}."
        )
    return finite(formula.value, what)


def _rated(reaction: Reaction, given: Any, names: Mapping[str, Expression]) -> Reaction:
    text = reaction.text
    if isinstance(given, Mapping):
        if list(given) != ["propensity"] or callable(formula := given["propensity"]):
            raise InputError(
                f'The reaction {text!r} takes a constant, or a formula as in {{ propensity = "10 * X / (5 + X)" }}; '
                f"it has {given!r:.80}."
            )
        role = f"the propensity of the reaction {text!r}"
        formula = formula if isinstance(formula, str) else repr(finite(formula, f"The value of {role}"))
        return reaction._replace(rate=formulas.parsed(role, formula, names))
    if isinstance(given, list | tuple):
        raise InputError(f"The reaction {text!r} goes one way, so give it one constant, or write its arrow as <->.")
    if sum(reaction.reactants.values()) > MOST_REACTANTS:
        raise InputError(f"The reaction {text!r} has more than {MOST_REACTANTS} reactants, which is the limit.")
    if (constant := _constant(reaction, given, names)) < 0:
        raise InputError(f"The reaction {text!r} has a negative constant, {constant:g}. Make it 0 or more.")
    return reaction._replace(rate=constant)


def _directions(equation: Equation, given: Any, names: Mapping[str, Expression]) -> list[Reaction]:
    text, left, right, reversible = equation
    if not reversible:
        return [_rated(Reaction(text, left, right, 0.0), given, names)]
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(
            f"The reaction {text!r} goes both ways, so give it two constants: [forward, backward]. Either may be a "
            '{ propensity = "…" }.'
        )
    both = Reaction(text, left, right, 0.0), Reaction(text, right, left, 0.0)
    return [_rated(reaction, each, names) for reaction, each in zip(both, given, strict=True)]


def _check_strays(reactions: list[Reaction], species: list[str], read: set[str], declared: set[str]) -> list[Notice]:
    """A misspelt name makes a species that nothing produces, or one that nothing uses. Returns warnings."""
    made = {name for each in reactions for name in each.products if each.change(name) > 0}
    used = read | {name for each in reactions for name in each.reactants}
    warnings = []
    for name in (name for name in species if name not in declared and not (name in made and name in used)):
        text = next(each.text for each in reactions if name in each.reactants or name in each.products)
        remedy = f"If it is meant, give start a count for {name}, even 0."
        if name not in made:
            raise InputError(
                f"The reaction {text!r} needs {name}, which nothing produces and start does not name."
                f"{likest(name, species, 0.5)} {remedy}"
            )
        if similar := likest(name, species, 0.75):
            raise InputError(f"The reaction {text!r} makes {name}, which nothing else uses.{similar} {remedy}")
        warnings.append(notice("unused_species", reaction=text, name=name))
    return warnings


def _texts(rate: Any) -> list[str]:
    inner = rate.values() if isinstance(rate, Mapping) else rate if isinstance(rate, list | tuple) else ()
    return [rate] if isinstance(rate, str) else [text for each in inner for text in _texts(each)]


def typed_network(
    table: Mapping[str, Any], declared: list[str], weighted: list[str], values: dict[str, float]
) -> Network:
    """`declared` are the species that `start` names, and `weighted` those that `order` does."""
    equations, warnings = read_equations(table, {each for each in (*declared, *weighted) if isinstance(each, str)})
    reacting = dict.fromkeys(name for each in equations for name in (*each.reactants, *each.products))
    species = list(dict.fromkeys(declared) | reacting)
    for name in (name for name in species if name in values):
        raise InputError(f"{name} is both a species and a parameter. Give one of them another name.")
    parameters = {name: parameter(name, value) for name, value in values.items()}
    names = {name: variable(name) for name in species if isinstance(name, str)} | parameters
    reactions = [each for equation in equations for each in _directions(equation, table[equation.text], names)]
    read = variables(*(each.rate for each in reactions if isinstance(each.rate, Expression)))
    check_named("start", declared, reacting | dict.fromkeys(read))
    warnings += _check_strays(reactions, species, set(read), set(declared))
    used = {name for text in _texts(list(table.values())) for name in formulas.names_in(text, names)} if values else ()
    unused = tuple(name for name in values if name not in used)
    return Network(reactions, dict.fromkeys(species, 0.0), parameters=parameters, warnings=warnings, unused=unused)
