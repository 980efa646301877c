"""Reads an SBML model by its meaning, and names whatever in it has none for molecules."""

import contextlib
import math
import os
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from farm.errors import InputError
from farm.expressions.trees import ONE, Expression, Unreadable, apply, as_truth, number, parameter, variable, variables
from farm.models.reactions import laws
from farm.models.reactions.document import opened_document
from farm.models.reactions.network import MOST_MOLECULES, Event, Network, Reaction, is_count
from farm.models.reactions.symbols import Meanings, Symbols, attempt, meant, references
from farm.models.reactions.typed import likest
from farm.models.reactions.units import listed, scales_of
from farm.notices import notice

_NOTES = "lacking", "guessed", "split", "whole", "falling", "rounded", "idle"
"""What a reader may have to tell the user. The code of each warning is one of these after "sbml_"."""
_NO_STOICHIOMETRY = "a stoichiometry is missing"


def _without_meaning(document: Any) -> Iterator[str]:
    model = document.getModel()
    for each in model.getListOfRules():
        if not each.isAssignment():
            yield f"the rate rule for {each.getVariable()}" if each.isRate() else "an algebraic rule"
    for each in model.getListOfReactions():
        if each.isSetFast() and each.getFast():
            yield f"the fast reaction {each.getId()}"
    for each in model.getListOfConstraints():
        yield f"the constraint on line {each.getLine()}"
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if document.getLevel() > 2 and name != "l3v2extendedmath" and document.getPackageRequired(name):
            yield f"the package {name}"


def _merged(reactions: list[Reaction]) -> list[Reaction]:
    """Mass action with one reaction for each equation and none that never fires, as stored runs have it."""
    found: dict[str, Reaction] = {}
    for each in (each for each in reactions if each.rate):
        before = found.get(key := each.equation())
        found[key] = before._replace(rate=before.rate + each.rate) if before else each  # type: ignore[operator]
    return list(found.values()) or reactions


class _Reader:
    def __init__(self, path: Path, overrides: Mapping[str, float], literal: bool) -> None:
        self.path, self.overrides, self.literal = path, overrides, literal
        self.document, lacking = opened_document(path)
        self.model, self.problems = self.document.getModel(), list(_without_meaning(self.document))
        self.notes: dict[str, list[str]] = {kind: [] for kind in _NOTES} | {"lacking": lacking}
        self.refuse_any()
        with self.reading("the model"):
            self.symbols = Symbols(self.model, overrides)
        self.refuse_any()
        known = [name for name in (*self.symbols.parameters, *self.symbols.locals) if name not in self.symbols.rules]
        for name in (name for name in overrides if name not in known):
            local = [each for each in self.symbols.locals if each.endswith(f".{name}")]
            advice = f" Local parameters go by their reaction: {listed(local)}." if local else likest(name, known, 0.5)
            cause = "is set by a rule in" if name in self.symbols.rules else "is not a parameter or compartment of"
            raise InputError(f"parameters names {name}, which {cause} {path}.{advice}")

    @contextlib.contextmanager
    def reading(self, what: str) -> Iterator[None]:
        try:
            yield
        except Unreadable as problem:
            self.problems.append(f"{what}, where {problem}")

    def refuse_any(self) -> None:
        if self.problems:
            more = f"; and {len(self.problems) - 6} more" * (len(self.problems) > 6)
            raise InputError(
                f"{self.path} uses what farm.Reactions cannot simulate: {'; '.join(self.problems[:6])}{more}. Rewrite "
                "those parts, or write the model as a farm.Stepper."
            )

    def network(self, molecules: float | None, named: Collection[str]) -> Network:
        symbols, reactions = self.symbols, list(self.model.getListOfReactions())
        fixed = {name for name, it in symbols.species.items() if it.getBoundaryCondition() or it.getConstant()}
        free = dict.fromkeys(name for name in symbols.species if name not in fixed and name not in symbols.rules)
        assigned = {
            it.getVariable() for each in self.model.getListOfEvents() for it in each.getListOfEventAssignments()
        }
        mentioned = {it.getSpecies() for each in reactions for it in (*references(each), *each.getListOfModifiers())}
        self.counted = {name: None for name in free if name in mentioned or name in assigned or name in named}
        changed = assigned | (fixed & set(named))
        others = [name for name in (*symbols.species, *symbols.parameters) if name in changed]
        self.continuous = [name for name in others if name not in self.counted and name not in symbols.rules]
        amounts = {}
        for name in self.counted:
            with contextlib.suppress(Unreadable) if name in named else self.reading(f"the species {name}"):
                amounts[name] = symbols.amount(name)
        self.refuse_any()
        self.scales, self.rounds = scales_of(self.path, self.model, amounts, molecules), molecules is not None
        self.meanings = symbols.running([*self.counted, *self.continuous], self.scales.species)
        self.initial = {name: self.count(name, amounts.get(name, math.nan), name in named) for name in self.counted}
        for name in self.continuous:
            with self.reading(name):
                self.initial[name] = self.in_molecules(name, symbols.initial).value or 0.0
        self.typical = {name: value for name, value in self.initial.items() if abs(value) > 0}
        found: list[Reaction] = []
        for each in reactions:
            with self.reading(f"the reaction {each.getId()}"):
                found += self.reactions(each)
        events = self.events()
        self.refuse_any()
        if not any(each.changes for each in found):
            raise InputError(f"{self.path} has no reaction that changes a species.")
        return self.finished(found, events, named)

    def finished(self, reactions: list[Reaction], events: list[Event], named: Collection[str]) -> Network:
        symbols, initial = self.symbols, self.initial
        if not (events or self.overrides or any(isinstance(each.rate, Expression) for each in reactions)):
            reactions = _merged(reactions)
            used = {*named, *(name for each in reactions for name in each.reactants | each.products)}
            if initial.keys() - used:
                initial = {name: value for name, value in initial.items() if name in used}
                self.meanings = symbols.running(initial, self.scales.species)
        written = [symbols.size_of(name) for name in initial if name in symbols.species]
        written += [it for it in (*symbols.laws.values(), *symbols.rules.values()) if isinstance(it, Expression)]
        self.notes["guessed"] += [symbols.guessed[name] for name in variables(*written) if name in symbols.guessed]
        others = {
            name: meaning
            for name in (*symbols.species, *symbols.parameters)
            if name not in initial
            and isinstance(meaning := attempt(self.in_molecules, name, self.meanings), Expression)
        }
        derived = {name: it for name, it in others.items() if name in symbols.species or name in symbols.rules}
        constants = {name: it for name, it in others.items() if name not in derived}
        notes = [
            notice(f"sbml_{kind}", names=listed(dict.fromkeys(names))) for kind, names in self.notes.items() if names
        ]
        return Network(
            reactions, initial, events, frozenset(self.continuous), constants, derived, self.scales.warnings + notes
        )

    def in_molecules(self, name: str, meanings: Meanings) -> Expression:
        """The count of a species, or the value of anything else."""
        if name not in self.symbols.species:
            return meant(variable(name), meanings)
        found = meant(variable(name) * self.symbols.size_of(name), meanings) * self.scales.species[name]
        # A count that only the rounding of a volume keeps from being whole must compare as equal to that.
        return number(round(found.value)) if found.value is not None and is_count(found.value) else found

    def count(self, name: str, amount: float, replaced: bool) -> float:
        exact = amount * self.scales.species[name]
        if -0.5 < exact <= MOST_MOLECULES and (
            self.rounds or is_count(exact) or abs(exact - round(exact)) < 5e-7 < exact
        ):
            if abs(round(exact) - exact) > 0.01 * abs(exact) and not replaced:
                self.notes["rounded"].append(f"{name} from {exact:.3g} to {round(exact)}")
            return float(round(exact))
        return exact  # `start` may yet replace it

    def stoichiometry(self, reference: Any) -> float:
        name = reference.getSpecies()
        if reference.isSetStoichiometryMath():
            formula = self.symbols.read(reference.getStoichiometryMath().getMath())
        elif reference.isSetId():
            formula = variable(reference.getId())
            self.notes["guessed"] += [_NO_STOICHIOMETRY] * (reference.getId() in self.symbols.guessed)
        elif math.isnan(value := reference.getStoichiometry() / (reference.getDenominator() or 1)):
            self.notes["guessed"].append(_NO_STOICHIOMETRY)
            formula = ONE
        else:
            formula = number(value)
        if factor := self.symbols.species[name].getConversionFactor() or self.model.getConversionFactor():
            formula *= variable(factor)
        if (found := meant(formula, self.meanings).value) is None:
            raise Unreadable(f"the stoichiometry of {name} varies")
        found *= self.scales.species[name] / self.scales.extent
        if not is_count(abs(found)) or abs(found) > 1e9:
            raise Unreadable(f"the stoichiometry of {name} is {found:g}, which is not a whole number of molecules")
        return found

    def sides(self, reaction: Any) -> tuple[dict[str, int], dict[str, int]]:
        sides: tuple[dict[str, int], dict[str, int]] = {}, {}
        for side, listing in enumerate((reaction.getListOfReactants(), reaction.getListOfProducts())):
            for each in listing:
                if (species := self.symbols.species.get(name := each.getSpecies())) is None:
                    raise Unreadable(f"the species {name} is not defined")
                if name in self.symbols.rules and not species.getBoundaryCondition():
                    raise Unreadable(f"it changes {name}, which a rule sets too")
                if name in self.counted and (count := round(self.stoichiometry(each))):
                    own = sides[side ^ (count < 0)]
                    own[name] = own.get(name, 0) + abs(count)
        return sides

    def reactions(self, given: Any) -> list[Reaction]:
        name, extent = given.getId(), self.scales.extent
        law = meant(variable(name), self.meanings) * (parameter("molecules_per_unit", extent) if extent != 1 else 1)
        whole = Reaction(name, *self.sides(given), law)
        catalysts = [each.getSpecies() for each in given.getListOfModifiers()]
        found = [whole]
        if (
            whole.changes
            and not laws.never_negative(law)
            and isinstance(self.simplest(whole, catalysts).rate, Expression)
        ):
            found = self.directions(
                whole, given.getReversible() or not (given.isSetReversible() or given.getLevel() < 3)
            )
        found = [self.simplest(each, catalysts) for each in found]
        if not whole.changes and isinstance(found[0].rate, Expression):
            self.notes["idle"].append(name)
            return []
        return found

    def simplest(self, reaction: Reaction, catalysts: list[str]) -> Reaction:
        if any(name not in self.counted for name in variables(reaction.law())):
            return reaction
        found, altered = laws.mass_action(reaction, catalysts, self.literal)
        self.notes["falling"] += [reaction.text] * altered
        return found

    def directions(self, whole: Reaction, reversible: bool) -> list[Reaction]:
        name, both = whole.text, laws.directions(whole, self.typical)
        if both and not reversible:
            # A law that runs backwards once the reactants are gone is a net rate, whatever the file calls it.
            used_up = [species for species, change in whole.changes.items() if change < 0]
            reversible = any(not laws.stops_without(both[1], species, self.typical) for species in used_up)
        if not reversible:
            self.notes["whole"].append(name)
            return [whole]
        if both is None:
            raise Unreadable(
                "the law is reversible and cannot be split into forward minus backward. A net rate has the wrong "
                'noise, so write two reactions; or, if the law is never negative, mark it reversible="false"'
            )
        if any(isinstance(self.simplest(it, []).rate, Expression) for it in self.both_ways(whole, both)) or not (
            whole.reactants and whole.products
        ):
            self.notes["split"].append(name)
        return self.both_ways(whole, both)

    @staticmethod
    def both_ways(whole: Reaction, both: tuple[Expression, Expression]) -> list[Reaction]:
        backward = Reaction(f"{whole.text} (backward)", whole.products, whole.reactants, both[1])
        return [each for each in (whole._replace(rate=both[0]), backward) if each.rate is not number(0)]

    def events(self) -> list[Event]:
        ranked: list[tuple[float | None, Event]] = []
        for each in self.model.getListOfEvents():
            name = each.getId() or f"on line {each.getLine()}"
            with self.reading(f"the event {name}"):
                if each.isSetDelay() and each.getDelay().isSetMath() and self.formula(each.getDelay()).value != 0:
                    raise Unreadable("it has a delay")
                priority = None
                if each.isSetPriority() and each.getPriority().isSetMath():
                    priority = self.formula(each.getPriority()).value
                    if priority is None or priority in [it for it, _ in ranked]:
                        raise Unreadable("its priority varies, or is that of another event")
                if each.isSetTrigger() and each.getTrigger().isSetMath():
                    ranked.append((priority, self.event(each, name)))
        return [event for _, event in sorted(ranked, key=lambda each: math.inf if each[0] is None else -each[0])]

    def formula(self, holder: Any) -> Expression:
        return meant(self.symbols.read(holder.getMath()), self.meanings)

    def event(self, given: Any, name: str) -> Event:
        values = {it.getVariable(): self.formula(it) for it in given.getListOfEventAssignments() if it.isSetMath()}
        for target in values:
            if target not in self.counted and target not in self.continuous:
                raise Unreadable(f"it sets {target}, which is not a species, parameter or compartment that may change")
            if target in self.symbols.species:
                if values.keys() & variables(size := meant(self.symbols.size_of(target), self.meanings)):
                    raise Unreadable(f"it sets both the concentration of {target} and the size of its compartment")
                count = values[target] * size * self.scales.species[target]
                values[target] = apply("floor", count + 0.5) if self.rounds and target in self.counted else count
        trigger = given.getTrigger()
        flags = (
            not trigger.isSetInitialValue() or trigger.getInitialValue(),
            not trigger.isSetPersistent() or trigger.getPersistent(),
            not given.isSetUseValuesFromTriggerTime() or given.getUseValuesFromTriggerTime(),
        )
        return Event(name, as_truth(self.formula(trigger)), values, *flags)


def read_sbml(
    path: str | os.PathLike[str],
    parameters: Mapping[str, float],
    molecules_per_unit: float | None,
    literal_powers: bool,
    named: Collection[str] = (),
) -> Network:
    """`named` are the species to which the user gives a start: they are in the state, even if nothing changes them."""
    return _Reader(Path(path), parameters, literal_powers).network(molecules_per_unit, named)
