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
from farm.models.reactions.network import MOST_REACTANTS, Network, Reaction, is_count
from farm.notices import Notice, notice


def finite(value: Any, what: str) -> float:
    """Convert a user's number, or its text, to a finite float. `what` names it in the error."""
    try:
        number = float(value) if isinstance(value, numbers.Real | str) and not isinstance(value, bool) else math.nan
    except (ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite number, such as 0.5, not {value!r}.")
    return number


def count(given: Any, species: str, parameters: Mapping[str, Expression]) -> float:
    """Read a species' count at the start: a number, or a formula of the parameters."""
    what = f"start's count of {species}"
    if isinstance(given, str) and parameters:
        with contextlib.suppress(InputError):
            return finite(given, what)
        given = formulas.parsed(what, given, parameters).value
        # 0.3 * 10 is not quite 3.
        given = round(given) if given is not None and is_count(given) else given
    return finite(given, what)


def parameter_values(given: Any) -> dict[str, float]:
    if given is not None and not (isinstance(given, Mapping) and all(isinstance(name, str) for name in given)):
        raise InputError(f'parameters must be a table such as {{"k": 0.5}}, not {given!r}.')
    return {name: finite(value, f"The parameter {name}") for name, value in (given or {}).items()}


def did_you_mean(name: str, others: Iterable[str], cutoff: float) -> str:
    """Suggest the most similar of the `others` in a sentence, or return "" if none is as similar as `cutoff`."""
    by_case = {other.casefold(): other for other in others if other != name}
    close = difflib.get_close_matches(name.casefold(), by_case, 1, cutoff)
    return f" Did you mean {by_case[close[0]]}?" if close else ""


def check_named(what: str, names: Iterable[str], species: Collection[str]) -> None:
    """Refuse any of the `names` that is not a species. `what` is the argument that named it."""
    for name in names:
        if name not in species:
            advice = did_you_mean(str(name), species, 0.5) or f" The species are: {', '.join(list(species)[:30])}."
            raise InputError(f"{what} names the species {name!r}, which is in no reaction.{advice}")


def _rate_constant(reaction: Reaction, given: Any, names: Mapping[str, Expression]) -> float:
    """Read a reaction's constant of mass action: a number, or a formula of the parameters alone."""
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


def _with_rate(reaction: Reaction, given: Any, names: Mapping[str, Expression]) -> Reaction:
    """Give a one-way reaction the rate that the user typed: a constant, or a table with its whole propensity."""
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
    if (constant := _rate_constant(reaction, given, names)) < 0:
        raise InputError(f"The reaction {text!r} has a negative constant, {constant:g}. Make it 0 or more.")
    return reaction._replace(rate=constant)


def _one_way_reactions(equation: Equation, given: Any, names: Mapping[str, Expression]) -> list[Reaction]:
    """Make the reaction of an equation with its rate, or two if it goes both ways."""
    text, left, right, reversible = equation
    if not reversible:
        return [_with_rate(Reaction(text, left, right, 0.0), given, names)]
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(
            f"The reaction {text!r} goes both ways, so give it two constants: [forward, backward]. Either may be a "
            '{ propensity = "…" }.'
        )
    both = Reaction(text, left, right, 0.0), Reaction(text, right, left, 0.0)
    return [_with_rate(reaction, each, names) for reaction, each in zip(both, given, strict=True)]


def _check_typos(reactions: list[Reaction], species: list[str], read: set[str], declared: set[str]) -> list[Notice]:
    """Catch misspelt species: refuse one that nothing produces, and refuse or warn of one that nothing uses."""
    made = {name for reaction in reactions for name in reaction.products if reaction.change(name) > 0}
    used = read | {name for reaction in reactions for name in reaction.reactants}
    warnings = []
    for name in (name for name in species if name not in declared and not (name in made and name in used)):
        text = next(reaction.text for reaction in reactions if name in reaction.reactants or name in reaction.products)
        remedy = f"If it is meant, give start a count for {name}, even 0."
        if name not in made:
            raise InputError(
                f"The reaction {text!r} needs {name}, which nothing produces and start does not name."
                f"{did_you_mean(name, species, 0.5)} {remedy}"
            )
        if similar := did_you_mean(name, species, 0.75):
            raise InputError(f"The reaction {text!r} makes {name}, which nothing else uses.{similar} {remedy}")
        warnings.append(notice("unused_species", reaction=text, name=name))
    return warnings


def _texts(rate: Any) -> list[str]:
    """Collect all the strings in a rate, however it is nested in lists and tables."""
    inner = rate.values() if isinstance(rate, Mapping) else rate if isinstance(rate, list | tuple) else ()
    return [rate] if isinstance(rate, str) else [text for each in inner for text in _texts(each)]


def typed_network(
    table: Mapping[str, Any], declared: list[str], weighted: list[str], values: dict[str, float]
) -> Network:
    """Build a network from equations and rates. `start` names the `declared` species, and `order` the `weighted`."""
    equations, warnings = read_equations(table, {each for each in (*declared, *weighted) if isinstance(each, str)})
    reacting = dict.fromkeys(name for equation in equations for name in (*equation.reactants, *equation.products))
    species = list(dict.fromkeys(declared) | reacting)
    for name in (name for name in species if name in values):
        raise InputError(f"{name} is both a species and a parameter. Give one of them another name.")
    parameters = {name: parameter(name, value) for name, value in values.items()}
    names = {name: variable(name) for name in species if isinstance(name, str)} | parameters
    reactions = [each for equation in equations for each in _one_way_reactions(equation, table[equation.text], names)]
    read = variables(*(reaction.rate for reaction in reactions if isinstance(reaction.rate, Expression)))
    check_named("start", declared, reacting | dict.fromkeys(read))
    warnings += _check_typos(reactions, species, set(read), set(declared))
    used = {name for text in _texts(list(table.values())) for name in formulas.names_in(text, names)} if values else ()
    unused = tuple(name for name in values if name not in used)
    return Network(reactions, dict.fromkeys(species, 0.0), parameters=parameters, warnings=warnings, unused=unused)
