"""Reads an SBML model by its meaning, and names whatever in it has none for molecules."""

import contextlib
import itertools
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
from farm.models.reactions.symbols import Meanings, Symbols, attempt, participants, resolved
from farm.models.reactions.typed import did_you_mean
from farm.models.reactions.units import listed, scales_of
from farm.notices import notice

_NOTES = "lacking", "guessed", "split", "whole", "falling", "squares", "rounded", "idle"
"""What a reader may have to tell the user. The code of each warning is one of these after "sbml_"."""
_NO_STOICHIOMETRY = "a stoichiometry is missing"


def _unsupported_parts(document: Any) -> Iterator[str]:
    """Name each part of an SBML document that has no meaning for molecules, such as a rate rule."""
    model = document.getModel()
    for rule in model.getListOfRules():
        if not rule.isAssignment():
            yield f"the rate rule for {rule.getVariable()}" if rule.isRate() else "an algebraic rule"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"the fast reaction {reaction.getId()}"
    for constraint in model.getListOfConstraints():
        yield f"the constraint on line {constraint.getLine()}"
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if document.getLevel() > 2 and name != "l3v2extendedmath" and document.getPackageRequired(name):
            yield f"the package {name}"


def _merge_duplicates(reactions: list[Reaction]) -> list[Reaction]:
    """Add up the mass-action reactions that share an equation, and drop those that never fire, as stored runs did."""
    merged: dict[str, Reaction] = {}
    for reaction in (reaction for reaction in reactions if reaction.rate):
        before = merged.get(key := reaction.equation())
        merged[key] = before._replace(text=key.strip(), rate=before.rate + reaction.rate) if before else reaction  # type: ignore[operator]
    return list(merged.values()) or reactions


class _SbmlReader:
    """Turns one SBML file into a `Network`. It collects `problems` for one error, and `notes` for warnings."""

    def __init__(self, path: Path, overrides: Mapping[str, float], literal: bool) -> None:
        self.path, self.overrides, self.literal = path, overrides, literal
        self.document, lacking = opened_document(path)
        self.model, self.problems = self.document.getModel(), list(_unsupported_parts(self.document))
        self.notes: dict[str, list[str]] = {kind: [] for kind in _NOTES} | {"lacking": lacking}
        self.raise_problems()
        with self.reading("the model"):
            self.symbols = Symbols(self.model, overrides)
        self.raise_problems()
        known = [name for name in (*self.symbols.parameters, *self.symbols.locals) if name not in self.symbols.rules]
        for name in (name for name in overrides if name not in known):
            local = [each for each in self.symbols.locals if each.endswith(f".{name}")]
            similar = did_you_mean(name, known, 0.5)
            advice = f" Local parameters go by their reaction: {listed(local)}." if local else similar
            cause = "is set by a rule in" if name in self.symbols.rules else "is not a parameter or compartment of"
            raise InputError(f"parameters names {name}, which {cause} {path}.{advice}")

    @contextlib.contextmanager
    def reading(self, what: str) -> Iterator[None]:
        """Record an Unreadable that the block raises as a problem with `what`, and carry on."""
        try:
            yield
        except Unreadable as problem:
            self.problems.append(f"{what}, where {problem}")

    def raise_problems(self) -> None:
        if self.problems:
            more = f"; and {len(self.problems) - 6} more" if len(self.problems) > 6 else ""
            raise InputError(
                f"{self.path} uses what farm.Reactions cannot simulate: {'; '.join(self.problems[:6])}{more}. Rewrite "
                "those parts, or write the model as a farm.Stepper."
            )

    def network(self, molecules: float | None, named: Collection[str]) -> Network:
        """Choose the state's coordinates, convert their amounts to counts, and read the reactions and events."""
        symbols, elements = self.symbols, list(self.model.getListOfReactions())
        fixed = {name for name, it in symbols.species.items() if it.getBoundaryCondition() or it.getConstant()}
        free = dict.fromkeys(name for name in symbols.species if name not in fixed and name not in symbols.rules)
        assignments = (event.getListOfEventAssignments() for event in self.model.getListOfEvents())
        assigned = {assignment.getVariable() for assignment in itertools.chain(*assignments)}
        references = (it for element in elements for it in (*participants(element), *element.getListOfModifiers()))
        mentioned = {reference.getSpecies() for reference in references}
        self.counted = {name: None for name in free if name in mentioned or name in assigned or name in named}
        changed = assigned | (fixed & set(named))
        others = [name for name in (*symbols.species, *symbols.parameters) if name in changed]
        self.continuous = [name for name in others if name not in self.counted and name not in symbols.rules]
        amounts = {}
        for name in self.counted:
            with contextlib.suppress(Unreadable) if name in named else self.reading(f"the species {name}"):
                amounts[name] = symbols.amount(name)
        self.raise_problems()
        self.scales, self.rounds = scales_of(self.path, self.model, amounts, molecules), molecules is not None
        self.meanings = symbols.running([*self.counted, *self.continuous], self.scales.species)
        self.initial = {name: self.to_count(name, amounts.get(name, math.nan), name in named) for name in self.counted}
        for name in self.continuous:
            with self.reading(name):
                self.initial[name] = self.in_molecules(name, symbols.initial).value or 0.0
        self.typical = {name: value for name, value in self.initial.items() if abs(value) > 0}
        reactions: list[Reaction] = []
        for reaction in elements:
            with self.reading(f"the reaction {reaction.getId()}"):
                reactions += self.reactions(reaction)
        events = self.events()
        self.raise_problems()
        if not any(reaction.changes for reaction in reactions):
            raise InputError(f"{self.path} has no reaction that changes a species.")
        return self.assemble(reactions, events, named)

    def assemble(self, reactions: list[Reaction], events: list[Event], named: Collection[str]) -> Network:
        """Make the `Network`, with the derived quantities, constants and warnings. Pure mass action is pruned first."""
        symbols, initial = self.symbols, self.initial
        if not (events or self.overrides or any(isinstance(reaction.rate, Expression) for reaction in reactions)):
            reactions = _merge_duplicates(reactions)
            used = {*named, *(name for reaction in reactions for name in reaction.reactants | reaction.products)}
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
        notes = {kind: listed(dict.fromkeys(names)) for kind, names in self.notes.items() if names}
        warnings = self.scales.warnings + [notice(f"sbml_{kind}", names=names) for kind, names in notes.items()]
        return Network(
            reactions,
            initial,
            events,
            frozenset(self.continuous),
            constants,
            derived,
            warnings,
            local=symbols.local_values,
        )

    def in_molecules(self, name: str, meanings: Meanings) -> Expression:
        """Give the count of a species, or the value of anything else, as an expression."""
        if name not in self.symbols.species:
            return resolved(variable(name), meanings)
        count = resolved(variable(name) * self.symbols.size_of(name), meanings) * self.scales.species[name]
        # A count that only the rounding of a volume keeps from being whole must compare as equal to that.
        return number(round(count.value)) if count.value is not None and is_count(count.value) else count

    def to_count(self, name: str, amount: float, replaced: bool) -> float:
        """Convert a species' amount to molecules, rounded where that is allowed. `replaced` means `start` sets it."""
        exact = amount * self.scales.species[name]
        in_range = -0.5 < exact <= MOST_MOLECULES
        if not (in_range and (self.rounds or is_count(exact) or abs(exact - round(exact)) < 5e-7 < exact)):
            return exact  # `start` may yet replace it
        if abs(round(exact) - exact) > 0.01 * abs(exact) and not replaced:
            self.notes["rounded"].append(f"{name} from {exact:.3g} to {round(exact)}")
        return float(round(exact))

    def stoichiometry(self, reference: Any) -> float:
        """Find how many molecules a reactant or product stands for, which must be a constant whole number."""
        name = reference.getSpecies()
        if reference.isSetStoichiometryMath():
            formula = self.symbols.read(reference.getStoichiometryMath().getMath())
        elif reference.isSetId():
            formula = variable(reference.getId())
            if reference.getId() in self.symbols.guessed:
                self.notes["guessed"].append(_NO_STOICHIOMETRY)
        elif math.isnan(value := reference.getStoichiometry() / (reference.getDenominator() or 1)):
            self.notes["guessed"].append(_NO_STOICHIOMETRY)
            formula = ONE
        else:
            formula = number(value)
        if factor := self.symbols.species[name].getConversionFactor() or self.model.getConversionFactor():
            formula *= variable(factor)
        if (count := resolved(formula, self.meanings).value) is None:
            raise Unreadable(f"the stoichiometry of {name} varies")
        count *= self.scales.species[name] / self.scales.extent
        if not is_count(abs(count)) or abs(count) > 1e9:
            raise Unreadable(f"the stoichiometry of {name} is {count:g}, which is not a whole number of molecules")
        return count

    def sides(self, reaction: Any) -> tuple[dict[str, int], dict[str, int]]:
        """Count the molecules of each reactant and product. A negative stoichiometry moves to the other side."""
        sides: tuple[dict[str, int], dict[str, int]] = {}, {}
        for side, listing in enumerate((reaction.getListOfReactants(), reaction.getListOfProducts())):
            for reference in listing:
                if (species := self.symbols.species.get(name := reference.getSpecies())) is None:
                    raise Unreadable(f"the species {name} is not defined")
                if name in self.symbols.rules and not species.getBoundaryCondition():
                    raise Unreadable(f"it changes {name}, which a rule sets too")
                if name in self.counted and (count := round(self.stoichiometry(reference))):
                    own = sides[side ^ (count < 0)]
                    own[name] = own.get(name, 0) + abs(count)
        return sides

    def reactions(self, given: Any) -> list[Reaction]:
        """Read one SBML reaction. It gives two if its law is a net rate, and none if it is idle and not mass action."""
        name, extent = given.getId(), self.scales.extent
        law = resolved(variable(name), self.meanings) * (parameter("molecules_per_unit", extent) if extent != 1 else 1)
        whole = Reaction(name, *self.sides(given), law)
        catalysts = [modifier.getSpecies() for modifier in given.getListOfModifiers()]
        ways = [whole]
        may_be_net_rate = whole.changes and not laws.never_negative(law)
        if may_be_net_rate and isinstance(self.as_mass_action(whole, catalysts).rate, Expression):
            reversible = given.getReversible() or not (given.isSetReversible() or given.getLevel() < 3)
            ways = self.directions(whole, reversible)
        ways = [self.as_mass_action(reaction, catalysts) for reaction in ways]
        if not whole.changes and isinstance(ways[0].rate, Expression):
            self.notes["idle"].append(name)
            return []
        self.notes["squares"] += [way.text for way in ways if not self.literal and laws.meets_itself(way)]
        return ways

    def as_mass_action(self, reaction: Reaction, catalysts: list[str]) -> Reaction:
        """Put a rate constant in place of a reaction's law if that is mass action, and note if n² became n(n − 1)."""
        if any(name not in self.counted for name in variables(reaction.law())):
            return reaction
        simple, altered = laws.mass_action(reaction, catalysts, self.literal)
        if altered:
            self.notes["falling"].append(reaction.text)
        return simple

    def directions(self, whole: Reaction, reversible: bool) -> list[Reaction]:
        """Split a reaction whose law may be negative into a forward and a backward one, unless it is irreversible."""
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
        backward = Reaction(f"{name} (backward)", whole.products, whole.reactants, both[1])
        ways = [way for way in (whole._replace(rate=both[0]), backward) if way.rate is not number(0)]
        general = any(isinstance(self.as_mass_action(way, []).rate, Expression) for way in ways)
        if general or not (whole.reactants and whole.products):
            self.notes["split"].append(name)
        return ways

    def events(self) -> list[Event]:
        """Read the events, highest priority first. Delays and varying or tied priorities are refused."""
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
        """Read the MathML of an element as an expression of the state."""
        return resolved(self.symbols.read(holder.getMath()), self.meanings)

    def event(self, given: Any, name: str) -> Event:
        """Read one event, and convert what it assigns to species into counts."""
        values = {it.getVariable(): self.formula(it) for it in given.getListOfEventAssignments() if it.isSetMath()}
        for target in values:
            if target not in self.counted and target not in self.continuous:
                raise Unreadable(f"it sets {target}, which is not a species, parameter or compartment that may change")
            if target in self.symbols.species:
                if values.keys() & variables(size := resolved(self.symbols.size_of(target), self.meanings)):
                    raise Unreadable(f"it sets both the concentration of {target} and the size of its compartment")
                count = values[target] * size * self.scales.species[target]
                values[target] = apply("floor", count + 0.5) if self.rounds and target in self.counted else count
        trigger = given.getTrigger()
        initially = not trigger.isSetInitialValue() or trigger.getInitialValue()
        persistent = not trigger.isSetPersistent() or trigger.getPersistent()
        early = not given.isSetUseValuesFromTriggerTime() or given.getUseValuesFromTriggerTime()
        return Event(name, as_truth(self.formula(trigger)), values, initially, persistent, early)


def read_sbml(
    path: str | os.PathLike[str],
    parameters: Mapping[str, float],
    molecules_per_unit: float | None,
    literal_powers: bool,
    named: Collection[str] = (),
) -> Network:
    """Read a network from an SBML file. The species `named` in a start are in the state, even if they never change."""
    return _SbmlReader(Path(path), parameters, literal_powers).network(molecules_per_unit, named)
