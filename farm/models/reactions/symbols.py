"""What each name in an SBML model means: at the start, and during a run.

A name means what the specification says. That of a species is its concentration, unless it has only substance units.
"""

import graphlib
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from farm.expressions.mathml import MathReader
from farm.expressions.trees import (
    ONE,
    TIME,
    ZERO,
    Expression,
    Unreadable,
    number,
    parameter,
    substituted,
    variable,
    variables,
    within_limits,
)

Meanings = dict[str, Expression | Unreadable]
"""What each name stands for, or why it cannot be read. That is a fault only if something needs the name."""


def attempt(make: Callable[..., Expression], *arguments: Any) -> Expression | Unreadable:
    """Call `make`, and return its Unreadable error rather than raise it."""
    try:
        return make(*arguments)
    except Unreadable as problem:
        return problem


def resolved(formula: Expression | Unreadable, meanings: Meanings, time: Expression = TIME) -> Expression:
    """Replace each name in a formula by its meaning. Raise Unreadable if one has none."""
    if isinstance(formula, Unreadable):
        raise Unreadable(*formula.args)
    used = {}
    for name in variables(formula):
        if isinstance(meaning := meanings.get(name) or Unreadable(f"{name} is not defined"), Unreadable):
            raise Unreadable(*meaning.args)
        used[name] = meaning
    return within_limits(substituted(formula, used, time))


def _dependency_order(formulas: Meanings) -> Iterable[str]:
    """Sort the names so that each comes after those that its formula needs."""
    needs = {name: [] if isinstance(it, Unreadable) else variables(it) for name, it in formulas.items()}
    try:
        return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in formulas]
    except graphlib.CycleError as error:
        raise Unreadable(f"its rules or initial assignments form a circle: {', '.join(error.args[1][:10])}") from None


def participants(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def _check_unique_ids(model: Any) -> None:
    """Refuse a name with two definitions, rules or initial assignments, which libSBML reads without complaint."""
    named = [model.getListOfSpecies(), model.getListOfParameters(), model.getListOfCompartments()]
    named += [model.getListOfReactions(), model.getListOfFunctionDefinitions()]
    for names, problem in (
        ([each.getId() for part in named for each in part], "is defined twice"),
        ([rule.getVariable() for rule in model.getListOfRules()], "has two rules"),
        ([assignment.getSymbol() for assignment in model.getListOfInitialAssignments()], "has two initial assignments"),
    ):
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise Unreadable(f"{name} {problem}")


class Symbols:
    """The names of an SBML model, with their rules, kinetic laws and values at the start."""

    def __init__(self, model: Any, overrides: Mapping[str, float]) -> None:
        _check_unique_ids(model)
        self.read, self._overrides = MathReader(model), overrides
        self.species = {species.getId(): species for species in model.getListOfSpecies()}
        self.compartments = {compartment.getId(): compartment for compartment in model.getListOfCompartments()}
        self.parameters = [*(element.getId() for element in model.getListOfParameters()), *self.compartments]
        self.locals: list[str] = []
        self.local_values: dict[str, float] = {}
        self.guessed: dict[str, str] = {}
        """The names that lack a value and have an obvious one, with a phrase for each."""
        rules = (rule for rule in model.getListOfRules() if rule.isAssignment() and rule.isSetMath())
        self.rules = {rule.getVariable(): attempt(self.read, rule.getMath()) for rule in rules}
        self.laws = {reaction.getId(): attempt(self._kinetic_law, reaction) for reaction in model.getListOfReactions()}
        assigned = {
            assignment.getSymbol(): attempt(self.read, assignment.getMath())
            for assignment in model.getListOfInitialAssignments()
            if assignment.isSetMath()
        }
        formulas = self._declared_values(model) | assigned | self.laws | self.rules
        given = {*assigned, *self.rules, *overrides}
        self.guessed = {name: phrase for name, phrase in self.guessed.items() if name not in given}
        formulas |= {name: number(value) for name, value in overrides.items() if name in self.parameters}
        self.initial: Meanings = {}
        for name in _dependency_order(formulas):
            self.initial[name] = attempt(self._initial_value, name, formulas[name])

    def _initial_value(self, name: str, formula: Expression | Unreadable) -> Expression:
        """Evaluate a name's formula at time 0, as a parameter of that name."""
        if math.isnan(value := resolved(formula, self.initial, ZERO).value or 0.0):
            raise Unreadable(f"{name} is not a number at the start")
        return parameter(name, value)

    def size_of(self, species: str) -> Expression:
        """Give what a species' amount is divided by where a formula names it: its compartment's size, or 1."""
        each = self.species[species]
        compartment = self.compartments.get(each.getCompartment())
        flat = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        return ONE if each.getHasOnlySubstanceUnits() or flat else variable(each.getCompartment())

    def _declared_values(self, model: Any) -> Meanings:
        """Read the values that the file's attributes give to parameters, compartments, species and stoichiometries."""
        values: Meanings = {}
        for each in model.getListOfParameters():
            values[each.getId()] = number(each.getValue()) if each.isSetValue() else _unset(each.getId(), "value")
        concentrated = {each.getCompartment() for each in self.species.values() if each.isSetInitialConcentration()}
        for name, each in self.compartments.items():
            if each.isSetSize() or name in concentrated:
                values[name] = number(each.getSize()) if each.isSetSize() else _unset(f"the compartment {name}", "size")
            else:
                values[name], self.guessed[name] = ONE, f"the compartment {name} has no size"
        for name, each in self.species.items():
            if each.isSetInitialAmount():
                values[name] = number(each.getInitialAmount()) / self.size_of(name)
            elif each.isSetInitialConcentration():
                size = variable(each.getCompartment()) if self.size_of(name) is ONE else ONE
                values[name] = number(each.getInitialConcentration()) * size
            else:
                values[name] = _unset(name, "initial value")
        for each in (it for reaction in model.getListOfReactions() for it in participants(reaction) if it.isSetId()):
            values[each.getId()] = number(each.getStoichiometry()) if each.isSetStoichiometry() else ONE
            if math.isnan(each.getStoichiometry()):
                self.guessed[each.getId()] = f"{each.getId()} has no value"
        return values

    def _kinetic_law(self, reaction: Any) -> Expression:
        """Read a reaction's kinetic law, with its local parameters filled in."""
        if (law := reaction.getKineticLaw()) is None or not law.isSetMath():
            raise Unreadable("it has no kinetic law")
        own: Meanings = {}
        for element in (*law.getListOfParameters(), *law.getListOfLocalParameters()):
            self.locals.append(name := f"{reaction.getId()}.{element.getId()}")
            value = self._overrides.get(name, element.getValue() if element.isSetValue() else None)
            if value is not None:
                self.local_values[name] = value
            own[element.getId()] = _unset(element.getId(), "value") if value is None else parameter(name, value)
        formula = self.read(law.getMath())
        return resolved(formula, {name: variable(name) for name in variables(formula)} | own)

    def amount(self, species: str) -> float:
        """Compute a species' amount at the start, in the file's unit."""
        return resolved(variable(species) * self.size_of(species), self.initial).value or 0.0

    def running(self, varying: Iterable[str], scales: Mapping[str, float]) -> Meanings:
        """Express every name during a run by the `varying` ones, among which a species stands for its count."""
        varying, meanings = set(varying), dict(self.initial)
        meanings |= {name: variable(name) for name in varying}
        sized = {name: self.size_of(name) for name in self.species if name not in self.rules}

        def concentration(name: str) -> Expression:
            """Express what a species' name means in a formula: its amount over `size_of` it."""
            size = resolved(sized[name], meanings)
            if name in varying:
                unit = ONE if scales[name] == 1 else parameter("molecules_per_unit", scales[name])
                return variable(name) / (unit * size if unit is not ONE else size)
            if size.value is not None:
                return resolved(variable(name), self.initial)
            return parameter(f"amount({name})", self.amount(name)) / size

        for name in _dependency_order(sized | self.laws | self.rules):
            formula = self.rules.get(name) or self.laws.get(name)
            meanings[name] = attempt(concentration, name) if formula is None else attempt(resolved, formula, meanings)
        return meanings


def _unset(name: str, what: str) -> Unreadable:
    return Unreadable(f"{name} has no {what}")
