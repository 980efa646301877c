"""The tables from which `gillespie` steps any network: a large one, or one with events or the time.

Propensities, triggers and the values of events are all *formulas*, numbered in that order. Those that differ only in
their species and constants have one *shape*, and code is written once for each shape.
"""

import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from farm.errors import InputError
from farm.expressions.emitter import MOST_OPERATIONS, Emitter, literal, operations
from farm.expressions.intervals import over_time
from farm.expressions.trees import TIME, Expression, apply, as_number, parameter, variable, variables
from farm.kernels import lanes, maths
from farm.kernels.native import LANES, called
from farm.models.reactions import gillespie
from farm.models.reactions.gillespie import BRANCHES, ROOT, MemoryMap
from farm.models.reactions.network import Network, Reaction

MOST_TOGETHER = 20_000
"""The most operations in all the shapes together."""
UNTIL = variable(" until")


def _checked_propensity(law: Expression) -> Expression:
    """Wrap a law so that it gives NaN if it is negative, and its upper bound if asked for a stretch of time."""
    checked = apply("if", apply(">=", law, 0), law, math.nan)
    if not law.timed:
        return checked
    return apply("if", apply("==", TIME, UNTIL), checked, apply("max", over_time(law, TIME, UNTIL)[1], 0))


def trigger_value(condition: Expression) -> Expression:
    """Turn a trigger into a number: 1 or 0, or a half over a stretch of time in which it may change."""
    if not condition.timed:
        return as_number(condition)
    always, ever = over_time(condition, TIME, UNTIL)
    return apply("if", apply("==", TIME, UNTIL), condition, (as_number(always) + as_number(ever)) / 2)


class TabledStep:
    def __init__(self, network: Network, clocked: bool) -> None:
        reactions, events = network.reactions, network.events
        self._needed = {"propose": gillespie.propose if network.timed else None}
        self._needed["fire_events"] = gillespie.fire_events if events else None
        self._index = {name: i for i, name in enumerate(network.initial)}
        self._shapes: dict[tuple[str, ...], int] = {}
        self._tables: dict[str, list[int]] = {"formulas": [], "slots": []}
        self._factors: list[float] = []
        self._numbers: list[float] = []
        for reaction in reactions:
            self._add_reaction(reaction)
        triggers = [trigger_value(event.trigger) for event in events]
        for formula in (*triggers, *(value for event in events for value in event.assignments.values())):
            self._add_formula(formula)
        sizes = [*map(operations, self._shapes), 0]
        if max(sizes) > MOST_OPERATIONS or sum(sizes) > MOST_TOGETHER:
            raise InputError(
                f"The network's longest formula takes {max(sizes):,} operations, and all its kinds of formula take "
                f"{sum(sizes):,}. The limits are {MOST_OPERATIONS:,} and {MOST_TOGETHER:,}. Simplify the longest, or "
                "write the model as a farm.Stepper."
            )
        depth = next(depth for depth in itertools.count(1) if BRANCHES**depth >= len(reactions))
        self._leaves = ROOT + (BRANCHES**depth - 1) // (BRANCHES - 1)
        self._add_dependencies(network)
        targets = [[(self._index[it], it not in network.continuous) for it in event.assignments] for event in events]
        self._add_lists("targets", targets)
        self._tables["flags"] = [flag for event in events for flag in (event.persistent, event.early)]

        nodes = self._leaves + -(-len(reactions) // BRANCHES) * BRANCHES
        stride = (nodes + len(events)) // 16 * 16 + 24  # an odd number of cache lines, so that lanes do not collide
        self.rows = gillespie.TREES // LANES + stride + -(-(len(events) + sum(map(len, targets))) // LANES)
        whole = np.array([*itertools.chain(*self._tables.values()), *[0] * gillespie.BLOCK], np.int32)
        self.constants = np.concatenate([self._factors, self._numbers, whole[: len(whole) // 2 * 2].view(float)])
        starts = itertools.accumulate(map(len, self._tables.values()), initial=0)
        self._layout: dict[str, Any] = dict(zip(self._tables, starts, strict=False))
        self._layout.update(reactions=len(reactions), events=len(events), shaped=bool(self._shapes))
        self._layout.update(clock=self._row(len(self._index)) if clocked else 0)
        self._layout.update(depth=depth, leaves=self._leaves, nodes=nodes, stride=stride)

    @staticmethod
    def _row(index: int) -> int:
        """Give the offset in the memory of the row of the state's coordinate with this index."""
        return lanes.STATE + index * LANES

    def _add_lists(self, name: str, lists: Iterable[Iterable[Any]]) -> None:
        """Store some lists end to end in the table `name`, and where each begins in the table `name`_from."""
        whole = [list(items) for items in lists]
        self._tables[f"{name}_from"] = list(itertools.accumulate(map(len, whole), initial=0))
        self._tables[name] = np.ravel([item for items in whole for item in items]).astype(int).tolist()

    def _add_reaction(self, reaction: Reaction) -> None:
        """Add a reaction's propensity to the tables: as three factors if it is simple mass action, or as a formula."""
        if isinstance(reaction.rate, Expression):
            self._add_formula(_checked_propensity(reaction.rate))
        elif len(reaction.factors) > 2:
            self._add_formula(reaction.law(parameter("", reaction.rate)))
        else:
            # A factor that is missing is 0 − (−1), so that the commonest reactions need no branch.
            present = [(self._row(self._index[name]), taken) for name, taken in reaction.factors]
            (a, first), (b, second) = [*present, (lanes.ZEROS, -1), (lanes.ZEROS, -1)][:2]
            self._tables["formulas"] += [0, a, b]
            self._factors += [reaction.rate, first, second]

    def _add_formula(self, formula: Expression) -> None:
        """Add a formula to the tables: its shape, the rows of the species that it reads, and its constants."""
        slots, numbers, loads = self._tables["slots"], self._numbers, list[str]()
        first_slot, first_number = len(slots), len(numbers)

        def leaf(node: Expression) -> str:
            if node in (TIME, UNTIL):
                return "since" if node is TIME else "until"
            if node.value is None:
                source = f"memory[slots[{len(slots) - first_slot}] + lane]"
                slots.append(self._row(self._index[node.name]))
            elif node.kind == "number" and (node.value in (0, 1) or not math.isfinite(node.value)):
                return literal(node.value)
            else:
                source = f"numbers[{len(numbers) - first_number}]"
                numbers.append(node.value)
            loads.append(f"n{len(loads)} = {source}")
            return f"n{len(loads) - 1}"

        result = (emit := Emitter(leaf))(formula)
        shape = self._shapes.setdefault((*loads, *emit.lines, f"return {result}"), len(self._shapes) + 1)
        self._tables["formulas"] += [shape, first_slot, first_number]
        self._factors += [0.0] * 3

    def _sums_above(self, reactions: Iterable[int]) -> list[int]:
        """List the nodes of the tree whose sums include these reactions' propensities, from the bottom up."""
        level, sums = {self._leaves + j for j in reactions}, []
        while level and level != {ROOT}:
            level = {node // BRANCHES + ROOT - 1 for node in level}
            sums += sorted(level)
        return sums

    def _add_dependencies(self, network: Network) -> None:
        """Tabulate what each reaction changes: counts, groups of propensities, and the sums above those.

        A *group* is a set of propensities that go stale together. The first is all of them, and the second those that
        depend on the time.
        """
        readers: dict[str, set[int]] = {name: set() for name in self._index}
        timed = set()
        for j, each in enumerate(network.reactions):
            if isinstance(each.rate, Expression) and each.rate.timed:
                timed.add(j)
                continue
            for name in variables(each.rate) if isinstance(each.rate, Expression) else each.reactants:
                readers[name].add(j)
        groups: dict[frozenset[str], int] = {}
        stale = []
        for reaction in network.reactions:
            # One list for each reaction is fastest, but would take too much room for a species that many read.
            merged = sum(len(readers[name]) for name in reaction.changes) <= gillespie.MOST_QUEUED
            own = [frozenset(reaction.changes)] if merged else [frozenset({name}) for name in reaction.changes]
            stale.append([groups.setdefault(names, len(groups) + 2) for names in own])
        members = [range(len(stale)), timed, *({j for name in names for j in readers[name]} for names in groups)]
        self._add_lists("groups", stale)
        self._add_lists("members", map(sorted, members))
        self._add_lists("sums", map(self._sums_above, members))
        rows = {name: self._row(index) for name, index in self._index.items()}
        changes = ([(rows[name], by) for name, by in reaction.changes.items()] for reaction in network.reactions)
        self._add_lists("changes", (it + [(lanes.ZEROS, 0)] * (gillespie.LEAST_CHANGES - len(it)) for it in changes))

    def source(self, rows: int, constants: int) -> list[str]:
        """Write the step, given the offsets in the memory of its work rows and its constants."""
        numbers = constants + len(self._factors)
        whole = numbers + len(self._numbers)
        self._at = MemoryMap(**self._layout, work=rows, factors=constants, numbers=numbers, whole=whole)
        return ["step(memory)"]

    def functions(self) -> dict[str, Any]:
        """Generate the code of the shapes, and return the `step` that the source calls. Call `source` first."""
        scope: dict[str, Any] = {"at": self._at, "whole_step": gillespie.step, "__name__": __name__}
        scope |= maths.SCALAR_SCOPE
        arguments = "memory, lane, slots, numbers, since, until"

        def define(name: str, body: Iterable[str]) -> None:
            exec("\n    ".join([f"def {name}(shape, {arguments}):", *body, "return np.nan"]), scope)
            scope[name] = called(scope[name])

        # numba's time grows faster than a function's length, and it has a price for each function.
        calls, body = list[str](), list[str]()
        for lines, shape in self._shapes.items():
            body += [f"if shape == {shape}:", *(f"    {line}" for line in lines)]
            if operations(body) > 300 or shape == len(self._shapes):
                define(f"up_to_{shape}", body)
                calls, body = [*calls, f"if shape <= {shape}: return up_to_{shape}(shape, {arguments})"], []
        define("shapes", calls)
        exec("def step(memory): whole_step(memory, at, shapes, propose, fire_events)", scope := scope | self._needed)
        return {"step": scope["step"]}
