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
"""A name that has no meaning is a fault only if something needs it."""


def attempt(make: Callable[..., Expression], *arguments: Any) -> Expression | Unreadable:
    try:
        return make(*arguments)
    except Unreadable as problem:
        return problem


def meant(formula: Expression | Unreadable, meanings: Meanings, time: Expression = TIME) -> Expression:
    """The formula with each name replaced by its meaning."""
    if isinstance(formula, Unreadable):
        raise Unreadable(*formula.args)
    found = {}
    for name in variables(formula):
        if isinstance(meaning := meanings.get(name) or Unreadable(f"{name} is not defined"), Unreadable):
            raise Unreadable(*meaning.args)
        found[name] = meaning
    return within_limits(substituted(formula, found, time))


def _in_order(formulas: Meanings) -> Iterable[str]:
    """Each name after those that its formula needs."""
    needs = {name: [] if isinstance(it, Unreadable) else variables(it) for name, it in formulas.items()}
    try:
        return [name for name in graphlib.TopologicalSorter(needs).static_order() if name in formulas]
    except graphlib.CycleError as error:
        raise Unreadable(f"its rules or initial assignments form a circle: {', '.join(error.args[1][:10])}") from None


def references(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def _check_unique(model: Any) -> None:
    """libSBML reads such a file without complaint."""
    named = [model.getListOfSpecies(), model.getListOfParameters(), model.getListOfCompartments()]
    named += [model.getListOfReactions(), model.getListOfFunctionDefinitions()]
    for names, problem in (
        ([each.getId() for part in named for each in part], "is defined twice"),
        ([each.getVariable() for each in model.getListOfRules()], "has two rules"),
        ([each.getSymbol() for each in model.getListOfInitialAssignments()], "has two initial assignments"),
    ):
        for name in (name for name, count in Counter(names).items() if count > 1):
            raise Unreadable(f"{name} {problem}")


class Symbols:
    def __init__(self, model: Any, overrides: Mapping[str, float]) -> None:
        _check_unique(model)
        self.read, self._overrides = MathReader(model), overrides
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.compartments = {each.getId(): each for each in model.getListOfCompartments()}
        self.parameters = [*(each.getId() for each in model.getListOfParameters()), *self.compartments]
        self.locals: list[str] = []
        self.guessed: dict[str, str] = {}
        """The names that lack a value and have an obvious one, with a phrase for each."""
        rules = (each for each in model.getListOfRules() if each.isAssignment() and each.isSetMath())
        self.rules = {each.getVariable(): attempt(self.read, each.getMath()) for each in rules}
        self.laws = {each.getId(): attempt(self._law, each) for each in model.getListOfReactions()}
        assigned = {
            each.getSymbol(): attempt(self.read, each.getMath())
            for each in model.getListOfInitialAssignments()
            if each.isSetMath()
        }
        formulas = self._declared(model) | assigned | self.laws | self.rules
        self.guessed = {
            name: it for name, it in self.guessed.items() if name not in assigned | self.rules | {**overrides}
        }
        formulas |= {name: number(value) for name, value in overrides.items() if name in self.parameters}
        self.initial: Meanings = {}
        for name in _in_order(formulas):
            self.initial[name] = attempt(self._initial, name, formulas[name])

    def _initial(self, name: str, formula: Expression | Unreadable) -> Expression:
        if math.isnan(value := meant(formula, self.initial, ZERO).value or 0.0):
            raise Unreadable(f"{name} is not a number at the start")
        return parameter(name, value)

    def size_of(self, species: str) -> Expression:
        """What its amount is divided by, where a formula names it."""
        each = self.species[species]
        compartment = self.compartments.get(each.getCompartment())
        flat = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        return ONE if each.getHasOnlySubstanceUnits() or flat else variable(each.getCompartment())

    def _declared(self, model: Any) -> Meanings:
        found: Meanings = {}
        for each in model.getListOfParameters():
            found[each.getId()] = number(each.getValue()) if each.isSetValue() else _unset(each.getId(), "value")
        concentrated = {each.getCompartment() for each in self.species.values() if each.isSetInitialConcentration()}
        for name, each in self.compartments.items():
            if each.isSetSize() or name in concentrated:
                found[name] = number(each.getSize()) if each.isSetSize() else _unset(f"the compartment {name}", "size")
            else:
                found[name], self.guessed[name] = ONE, f"the compartment {name} has no size"
        for name, each in self.species.items():
            if each.isSetInitialAmount():
                found[name] = number(each.getInitialAmount()) / self.size_of(name)
            elif each.isSetInitialConcentration():
                size = variable(each.getCompartment()) if self.size_of(name) is ONE else ONE
                found[name] = number(each.getInitialConcentration()) * size
            else:
                found[name] = _unset(name, "initial value")
        for each in (it for reaction in model.getListOfReactions() for it in references(reaction) if it.isSetId()):
            found[each.getId()] = number(each.getStoichiometry()) if each.isSetStoichiometry() else ONE
            if math.isnan(each.getStoichiometry()):
                self.guessed[each.getId()] = f"{each.getId()} has no value"
        return found

    def _law(self, reaction: Any) -> Expression:
        if (law := reaction.getKineticLaw()) is None or not law.isSetMath():
            raise Unreadable("it has no kinetic law")
        own: Meanings = {}
        for each in (*law.getListOfParameters(), *law.getListOfLocalParameters()):
            self.locals.append(name := f"{reaction.getId()}.{each.getId()}")
            value = self._overrides.get(name, each.getValue() if each.isSetValue() else None)
            own[each.getId()] = _unset(each.getId(), "value") if value is None else parameter(name, value)
        formula = self.read(law.getMath())
        return meant(formula, {name: variable(name) for name in variables(formula)} | own)

    def amount(self, species: str) -> float:
        """At the start, in the file's unit."""
        return meant(variable(species) * self.size_of(species), self.initial).value or 0.0

    def running(self, varying: Iterable[str], scales: Mapping[str, float]) -> Meanings:
        """In terms of the `varying` names, where that of a species stands for its count of molecules."""
        varying, found = set(varying), dict(self.initial)
        found |= {name: variable(name) for name in varying}
        sized = {name: self.size_of(name) for name in self.species if name not in self.rules}

        def concentration(name: str) -> Expression:
            size = meant(sized[name], found)
            if name in varying:
                unit = ONE if scales[name] == 1 else parameter("molecules_per_unit", scales[name])
                return variable(name) / (unit * size if unit is not ONE else size)
            if size.value is not None:
                return meant(variable(name), self.initial)
            return parameter(f"amount({name})", self.amount(name)) / size

        for name in _in_order(sized | self.laws | self.rules):
            formula = self.rules.get(name) or self.laws.get(name)
            found[name] = attempt(concentration, name) if formula is None else attempt(meant, formula, found)
        return found


def _unset(name: str, what: str) -> Unreadable:
    return Unreadable(f"{name} has no {what}")
