"""Reaction networks, by Gillespie's direct method on the lanes.

A small network becomes straight-line code: running sums of the propensities, then selects in place of branches. That
takes too long to compile for a large one, which loops over tables instead. Both give the same bits.
"""

import operator
import os
from collections import namedtuple
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from farm.arrays import Array
from farm.errors import InputError
from farm.models import lanes, network
from farm.models.configurations import one_or_many
from farm.models.regions import Given, Products, Regions, StateFunction
from farm.models.sde import check_order
from farm.models.vector import VectorModel, cell, coordinate, lane_loop
from farm.native import LANES, choose

MOST_INLINED = 40
"""The most reactions that become straight-line code."""
MOST_REACTIONS = 100_000

_TOTAL, _TERM, _CHOSEN = (cell(lanes.SCRATCH + row * LANES) for row in range(3))
_WAIT, _PICK = cell(lanes.FIRST), cell(lanes.SECOND)


def _counts_type(species: tuple[str, ...]) -> Any:
    """A tuple of counts that an order function can read by position, as state.X or as state["X"]."""

    def by_name(self: tuple[float, ...], key: Any) -> Any:
        if isinstance(key, str) and key not in species:
            raise KeyError(f"{key} is not a species")
        return tuple.__getitem__(self, species.index(key) if isinstance(key, str) else key)

    members = {"__getitem__": by_name, "__slots__": (), "_species": species}
    return type("Counts", (namedtuple("Counts", species, rename=True),), members)


@overload(operator.getitem)  # type: ignore[untyped-decorator]
def _count_by_name(counts: Any, name: Any) -> Any:
    species = getattr(getattr(counts, "instance_class", None), "_species", ())
    if isinstance(name, types.StringLiteral) and name.literal_value in species:
        position = species.index(name.literal_value)

        def count(counts: Any, name: Any) -> Any:
            return counts[position]

        return count
    return None


class Reactions(VectorModel):
    """Gillespie dynamics. A step is one reaction, and the state is the count of each of `species`.

    `reactions` maps strings such as "2 A + B -> C" to constants. The propensity is the constant times n(n − 1)… for
    each reactant, with no factorial.

    start, starts: the counts in a state of A, or a list of such tables. Species that are left out begin at 0.
    order: weights on species, a formula of them, or a function of the counts, which it reads as state.X or state["X"].
    in_a, in_b: formulas or functions that are true in A and in B. `in_b` may name several products in a dict.
    """

    _normals, leaps = 0, True

    def __init__(
        self,
        reactions: Mapping[str, Any],
        *,
        start: Mapping[str, int] | None = None,
        order: Mapping[str, float] | Given | None = None,
        in_a: Given | None = None,
        in_b: Products | None = None,
        starts: Sequence[Mapping[str, int]] | None = None,
    ) -> None:
        tables = one_or_many(start, starts)
        for name, value, example in (
            ("reactions", reactions, '"X ->": 3.5'),
            *(("start", it, '"X": 82') for it in tables),
        ):
            if not isinstance(value, Mapping):
                raise InputError(f"{name} must be a table such as {{{example}}}, not {value!r}.")
        if not 1 <= len(reactions) <= MOST_REACTIONS:
            raise InputError(f"A network needs from 1 to {MOST_REACTIONS:,} reactions; this has {len(reactions):,}.")
        if not (order is None or callable(order) or (isinstance(order, Mapping | str) and order)):
            raise InputError(
                f'order must be weights on species, such as {{"X": 1}}, a formula or a function, not {order!r}.'
            )
        self._reactions = [each for text, value in reactions.items() for each in network.parse(text, value)]
        known, declared = network.species_of(self._reactions), dict.fromkeys(name for it in tables for name in it)
        network.check_named("start", declared, known)
        self.species = (*declared, *(name for name in known if name not in declared))
        """The names of the state's coordinates: those of `start`, then the rest as they first appear."""
        names = {name: f"state[{i}]" for i, name in enumerate(self.species)}
        self._order: Any = None
        if isinstance(order, Mapping):
            network.check_named("order", order, known)
            self._order = {name: network.finite(weight, f"order's weight on {name}") for name, weight in order.items()}
        elif order is not None:
            self._order = StateFunction.of("order", order, names, len(names))
        self.has_order, self.uses_time = order is not None, getattr(self._order, "uses_time", False)
        self._warnings = network.check_strays(self._reactions, set(declared))
        self._start_from([self._counts(table) for table in tables])
        self._set_regions(Regions(in_a, in_b, names, len(names)))
        self._functions()

    def _counts(self, table: Mapping[str, int]) -> Array:
        counts = np.array([network.finite(table.get(name, 0), f"start's count of {name}") for name in self.species])
        for name, count in zip(self.species, counts, strict=True):
            if count < 0 or count % 1:
                raise InputError(f"start's count of {name} must be a whole number of 0 or more, not {count:g}.")
        if self._stuck(counts):
            raise InputError(f"At the start, {self.why_broken(counts)}.")
        return counts

    @classmethod
    def from_sbml(
        cls,
        path: str | os.PathLike[str],
        *,
        order: Mapping[str, float] | Given | None = None,
        start: Mapping[str, int] | None = None,
        in_a: Given | None = None,
        in_b: Products | None = None,
        starts: Sequence[Mapping[str, int]] | None = None,
    ) -> "Reactions":
        """A mass-action model from an SBML file. `start`, or each of `starts`, overrides its initial amounts."""
        from farm.models.sbml import read_sbml

        reactions, initial = read_sbml(path)
        changes = one_or_many({} if start is None and starts is None else start, starts)
        tables = [initial | dict(each) if isinstance(each, Mapping) else each for each in changes]
        return cls(reactions, starts=tables, order=order, in_a=in_a, in_b=in_b)

    def describe(self) -> dict[str, Any]:
        def side(terms: dict[str, int]) -> str:
            return " + ".join(f"{number} {name}" for name, number in terms.items())

        reactions = [f"{side(each.reactants)} -> {side(each.products)}: {each.constant!r}" for each in self._reactions]
        start = dict(zip(self.species, self.plain(self.start), strict=True))
        order = getattr(self._order, "given", self._order)
        return {"reactions": reactions, "species": " ".join(self.species), "start": start, "order": order}

    def prepare(self) -> list[str]:
        return super().prepare() + self._warnings

    def _stuck(self, state: Array) -> bool:
        counts = dict(zip(self.species, state.tolist(), strict=True))
        return not any(each.propensity(counts) for each in self._reactions)

    def why_broken(self, state: Array) -> str:
        counts = ", ".join(f"{name} = {count:g}" for name, count in list(zip(self.species, state, strict=True))[:20])
        if self._stuck(state):
            return (
                f"the network is stuck, with no possible reaction at {counts}. If that is one way for the event to "
                f'end, name it as a product, as in in_b = {{ event = "…", stuck = "{self._example(state)}" }}, and '
                "leave it out of any in_a. Otherwise add a reaction that leaves this state"
            )
        return f"λ or a propensity is NaN or infinite at {counts}. Check `order`, and that no count grows without bound"

    def _example(self, state: Array) -> str:
        """A formula that is true at a stuck state."""
        lacking = {name for each in self._reactions for name in each.reactants}
        counts = [(name, count) for name, count in zip(self.species, state, strict=True) if name in lacking]
        return " and ".join(
            f"{name} == {count:g}" for name, count in ([it for it in counts if not it[1]] or counts)[:4]
        )

    def _view(self, state: Array) -> Any:
        return _counts_type(self.species)(*state.tolist())

    def _scattered(self, normal: Array, scale: float) -> Array:
        return np.maximum(super()._scattered(normal, scale).round(), 0)

    def _functions(self) -> dict[str, Any]:
        names: dict[str, Any] = {"choose": choose}
        if callable(self._order) or self.regions:
            names["Counts"] = _counts_type(self.species)
        if isinstance(self._order, StateFunction):
            check_order(self._order, self._start_argument)
            names["order_at"] = self._order.function
        if len(self._reactions) > MOST_INLINED:
            names |= self._tables()
        return names

    def _tables(self) -> dict[str, Array]:
        """Each reaction's factors (row, molecules already taken) and changes (row, amount), end to end."""
        row = {name: lanes.STATE + i * LANES for i, name in enumerate(self.species)}
        factors = [
            [(row[s], n) for s, number in each.reactants.items() for n in range(number)] for each in self._reactions
        ]
        changes = [[(row[s], each.change(s)) for s in each.reactants | each.products] for each in self._reactions]
        tables = {"constants": np.array([each.constant for each in self._reactions])}
        for name, lists in (("factors", factors), ("changes", changes)):
            tables[name] = np.array([*(pair for each in lists for pair in each), (0, 0)], np.int64)
            tables[f"{name}_from"] = np.cumsum([0, *map(len, lists)])
        return tables

    def _step_source(self) -> list[str]:
        return self._inlined_step() if len(self._reactions) <= MOST_INLINED else self._tabled_step()

    def _inlined_step(self) -> list[str]:
        index = {name: i for i, name in enumerate(self.species)}
        body = [f"n{i} = {coordinate(i)}" for i in index.values()]
        for j, reaction in enumerate(self._reactions):
            factors = [
                f"(n{index[name]} - {n}.0)" for name, number in reaction.reactants.items() for n in range(number)
            ]
            body.append(f"sum{j} = {f'sum{j - 1} + ' * bool(j)}{' * '.join([repr(reaction.constant), *factors])}")
        total = f"sum{len(self._reactions) - 1}"
        body += [f"pick = {_PICK} * {total}", *self._tick_source(f"{_WAIT} / {total}")]
        body += [f"past{j} = pick >= sum{j}" for j in range(len(self._reactions))]
        for name, i in index.items():
            # Past the last sum, which happens only if nothing can, no count changes.
            changes = [*(each.change(name) for each in self._reactions), 0]
            body.append(f"change = {changes[0]}.0")
            for j, (before, after) in enumerate(zip(changes, changes[1:], strict=False)):  # noqa: RUF007
                if after != before:
                    body.append(f"change = choose(past{j}, {after}.0, change)")
            body.append(f"{coordinate(i)} = n{i} + change")
        return lane_loop(body)

    def _tabled_step(self) -> list[str]:
        def summing(also: list[str]) -> list[str]:
            factor = [
                "row, taken = factors[f, 0], factors[f, 1]",
                *lane_loop([f"{_TERM} *= memory[row + lane] - taken"]),
            ]
            each = [
                *lane_loop([f"{_TERM} = constants[j]"]),
                "for f in range(factors_from[j], factors_from[j + 1]):",
                *(f"    {line}" for line in factor),
                *lane_loop([f"{_TOTAL} += {_TERM}", *also]),
            ]
            return [*lane_loop([f"{_TOTAL} = 0.0"]), "for j in range(len(constants)):", *(f"    {x}" for x in each)]

        return [
            *summing([]),
            *lane_loop([f"{_PICK} *= {_TOTAL}", *self._tick_source(f"{_WAIT} / {_TOTAL}"), f"{_CHOSEN} = 0.0"]),
            *summing([f"{_CHOSEN} += choose({_PICK} >= {_TOTAL}, 1.0, 0.0)"]),
            *lane_loop(
                [
                    f"j = int({_CHOSEN})",
                    "for c in range(changes_from[j], changes_from[min(j + 1, len(constants))]):",
                    "    memory[changes[c, 0] + lane] += changes[c, 1]",
                ]
            ),
        ]

    def _state_source(self) -> list[str]:
        counts = f"Counts({', '.join(map(coordinate, range(self._size)))})"
        return [f"state = {counts if callable(self._order) or self.regions else 0.0}"]

    def _order_source(self) -> list[str]:
        if self._order is None:
            terms = ["value = 0.0"]
        elif isinstance(self._order, StateFunction):
            terms = [*self._state_source(), f"value = {self._order.source('order_at')} + 0.0"]
        else:
            weighted = (f"{weight!r} * {coordinate(self.species.index(name))}" for name, weight in self._order.items())
            terms = [f"value {'+' * bool(i)}= {term}" for i, term in enumerate(weighted)]
        # A stuck network waits for ever, and its infinite clock spoils λ.
        return [*terms, f"value += 0.0 * {cell(lanes.CLOCK)}"]
