"""A network as it was understood, whether it was typed or read from SBML."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from farm.expressions.trees import Expression, evaluate, number, variable, written
from farm.notices import Notice

MOST_REACTANTS = 100
MOST_MOLECULES = 1e15
"""The largest count of one species. Not far beyond this, adding one to a double changes nothing."""
MOST_FIRINGS = 1000
"""The most events that may fire at one instant."""
NEARLY_WHOLE = 1e-9

Counts = Mapping[str, float]


class Reaction(NamedTuple):
    text: str  # what the user calls it
    reactants: dict[str, int]
    products: dict[str, int]
    rate: float | Expression  # a constant of mass action, or the whole propensity

    def change(self, species: str) -> int:
        return self.products.get(species, 0) - self.reactants.get(species, 0)

    @property
    def changes(self) -> dict[str, int]:
        return {name: self.change(name) for name in self.reactants | self.products if self.change(name)}

    @property
    def factors(self) -> list[tuple[str, int]]:
        """The factors n − k of mass action, as (species, k): 2 A gives (A, 0) and (A, 1)."""
        return [(name, taken) for name, count in self.reactants.items() for taken in range(count)]

    def law(self, constant: Expression | None = None) -> Expression:
        """Give the propensity as an expression. `constant` stands in for the rate constant of mass action."""
        if isinstance(self.rate, Expression):
            return self.rate
        factors = (variable(name) - taken if taken else variable(name) for name, taken in self.factors)
        return math.prod(factors, start=constant or number(self.rate))

    def propensity(self, counts: Counts, time: float = 0.0) -> float:
        if isinstance(self.rate, Expression):
            return float(evaluate(self.rate, counts, time))
        return math.prod((counts[name] - taken for name, taken in self.factors), start=self.rate)

    @property
    def label(self) -> str:
        """The equation, after the reaction's own name if it has one."""
        name = f"{self.text}: " if self.text.removesuffix(" (backward)").isidentifier() else ""
        return name + self.equation().strip()

    def equation(self, ones: bool = False) -> str:
        """Write the reaction as "2 A + B -> C", or with `ones` as "2 A + 1 B -> 1 C"."""
        return " -> ".join(
            " + ".join(f"{count} {name}" if ones or count > 1 else name for name, count in side.items())
            for side in (self.reactants, self.products)
        )


class Event(NamedTuple):
    """An SBML event, which sets some of the state when its trigger turns from false to true."""

    name: str
    trigger: Expression
    assignments: dict[str, Expression]
    initially: bool  # what the trigger counts as before the start
    persistent: bool  # it still fires if an earlier event of the same instant makes its trigger false
    early: bool  # its values are from when it was triggered, not from after those earlier events

    def described(self, values: bool = False) -> str:
        """Write the trigger and the assignments. With `values`, parameters appear as their numbers."""
        changes = ", ".join(f"{name} = {written(each, values)}" for name, each in self.assignments.items())
        return f"when {written(self.trigger, values)}: {changes}"


@dataclasses.dataclass
class Network:
    reactions: list[Reaction]
    initial: dict[str, float]  # the state's coordinates, in order
    events: list[Event] = dataclasses.field(default_factory=list)  # in the order in which they fire
    continuous: frozenset[str] = frozenset()  # coordinates that are no counts: what only events change
    parameters: dict[str, Expression] = dataclasses.field(default_factory=dict)
    derived: dict[str, Expression] = dataclasses.field(default_factory=dict)  # other species, and rules
    warnings: list[Notice] = dataclasses.field(default_factory=list)
    unused: tuple[str, ...] = ()  # typed parameters that no reaction needs
    local: dict[str, float] = dataclasses.field(default_factory=dict)  # the parameters of single SBML reactions

    @property
    def laws(self) -> list[Expression]:
        """The propensities that are not mass action."""
        return [reaction.rate for reaction in self.reactions if isinstance(reaction.rate, Expression)]

    @property
    def timed(self) -> bool:
        """Whether the dynamics depend on the time."""
        of_events = [it for event in self.events for it in (event.trigger, *event.assignments.values())]
        return any(each.timed for each in (*self.laws, *of_events))

    def is_stuck(self, counts: Counts, time: float) -> bool:
        return not any(reaction.propensity(counts, time) for reaction in self.reactions)

    def wrong_propensities(self, counts: Counts, time: float) -> Iterator[str]:
        """Yield a phrase for each propensity that is negative or not finite."""
        for reaction in self.reactions:
            if not 0 <= (value := reaction.propensity(counts, time)) < math.inf:
                kind = "negative" if value < 0 else "not finite"
                yield f"the propensity of the reaction {reaction.text!r} is {kind} ({value:g})"

    def overdrafts(self, counts: Counts, time: float) -> list[str]:
        """Describe the reactions that can fire without the molecules that they use up, the likeliest first."""
        phrases = [
            (rate, f"the reaction {reaction.text!r} drives {name} below zero")
            for reaction in self.reactions
            for name, change in reaction.changes.items()
            if counts[name] + change < 0 and (rate := reaction.propensity(counts, time)) > 0
        ]
        return [text for _, text in sorted(phrases, reverse=True)]

    def wrong_assignments(self, event: Event, values: Counts) -> Iterator[str]:
        """Yield a phrase for each of an event's `values` that is not finite, or should be a count and is not."""
        for name, value in values.items():
            if not math.isfinite(value) or not (name in self.continuous or is_count(value)):
                yield f"the event {event.name} sets {name} to {value:g}"

    def after_first_events(self, counts: Counts) -> dict[str, float]:
        """Fire the events of time 0, and return the new state. Raise ValueError with a phrase if that fails."""
        return self.after_events(counts, [event.initially for event in self.events], 0.0)[0]

    def after_events(self, counts: Counts, held: list[bool], time: float) -> tuple[dict[str, float], set[str]]:
        """Fire the events of any instant, and also return their names. `held` has each trigger, and is renewed."""
        state, fired = dict(counts), set[str]()
        waiting, noted = [0] * len(held), dict[int, dict[str, float]]()
        for _ in range(MOST_FIRINGS):
            for i, event in enumerate(self.events):
                was, held[i] = held[i], bool(evaluate(event.trigger, state, time))
                if held[i] and not was:
                    waiting[i], noted[i] = waiting[i] + 1, assigned_values(event, state, time)
                elif not held[i] and not event.persistent:
                    waiting[i] = 0
            if not any(waiting):
                return state, fired
            first = next(i for i, count in enumerate(waiting) if count)
            event, waiting[first] = self.events[first], waiting[first] - 1
            values = noted[first] if event.early else assigned_values(event, state, time)
            for problem in self.wrong_assignments(event, values):
                raise ValueError(f"{problem}, which it cannot be")
            state |= {name: it if name in self.continuous else float(round(it)) for name, it in values.items()}
            fired.add(event.name)
        raise ValueError("the events trigger each other without end")


def assigned_values(event: Event, counts: Counts, time: float = 0.0) -> dict[str, float]:
    return {name: float(evaluate(each, counts, time)) for name, each in event.assignments.items()}


def is_count(value: float) -> bool:
    """Whether a value is a whole number of molecules, but for rounding."""
    return 0 <= value <= MOST_MOLECULES and abs(value - round(value)) <= NEARLY_WHOLE * min(value, 1e6)
