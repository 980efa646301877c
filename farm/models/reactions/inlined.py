"""The step of a small network, as straight-line code: running sums of the propensities, then selects for branches."""

import itertools

import numpy as np

from farm.expressions.emitter import Emitter, literal, operations
from farm.expressions.trees import Expression, parameter
from farm.kernels import lanes, maths
from farm.kernels.maths import STAND_INS
from farm.kernels.native import LANES, choose
from farm.models.reactions.network import Network
from farm.models.vector import cell, coordinate, lane_loop

MOST_REACTIONS, MOST_OPERATIONS = 150, 2500
_IN_TWO_LOOPS = range(4, 25)
"""With so many reactions a step is two loops: a processor overlaps short loops better, if its cache holds both."""


def fits(network: Network) -> bool:
    """Whether a network can be written as straight-line code: it is small, and has no events and no use of the time."""
    if network.events or network.timed or len(network.reactions) > MOST_REACTIONS:
        return False
    emit = Emitter(lambda _: "leaf")
    for law in network.laws:
        emit(law)
    return operations(emit.lines) <= MOST_OPERATIONS


class InlinedStep:
    def __init__(self, network: Network, clocked: bool) -> None:
        self._index = {name: i for i, name in enumerate(network.initial)}
        self._values: list[float] = []
        self.rows = len(network.reactions) if len(network.reactions) in _IN_TWO_LOOPS else 0
        self._sums = self._running_sums(network)
        self._body: list[str] = []
        self._write_choice(network)
        self._write_update(network, clocked)
        self.constants = np.array(self._values)

    def _leaf_source(self, node: Expression) -> str:
        """Write the source of a count or a constant. A parameter's value joins the table of constants."""
        if node.value is None:
            return f"n{self._index[node.name]}"
        if node.kind == "number":
            return literal(node.value)
        self._values.append(node.value)
        return f"k{len(self._values) - 1}"

    def _running_sums(self, network: Network) -> list[str]:
        """Write the lines that set sum0, sum1, … to the running sums of the propensities."""
        emit, sums = Emitter(self._leaf_source), []
        for j, reaction in enumerate(network.reactions):
            if isinstance(reaction.rate, Expression):
                term = "choose({0} >= 0.0, {0}, np.nan)".format(emit(reaction.rate))
            else:
                factors = (f"(n{self._index[name]} - {taken}.0)" for name, taken in reaction.factors)
                term = " * ".join([self._leaf_source(parameter("", reaction.rate)), *factors])
            sums.append(f"sum{j} = sum{j - 1} + {term}" if j else f"sum0 = {term}")
        return [*emit.lines, *sums]

    def _write_choice(self, network: Network) -> None:
        """Add the lines that draw the waiting time and the reaction, and find the change of each count."""
        # 0 · (0 − 1) is −0, which would turn the clock back.
        self._body.append(f"total = sum{len(network.reactions) - 1} + 0.0")
        self._body += [f"pick = {cell(lanes.SECOND)} * total", f"wait = {cell(lanes.FIRST)} / total"]
        self._body += [f"past{j} = pick >= sum{j}" for j in range(len(network.reactions))]
        for name, i in self._index.items():
            # Past the last sum, which happens only if nothing can, no count changes.
            changes = [*(reaction.change(name) for reaction in network.reactions), 0]
            self._body.append(f"change{i} = {changes[0]}.0")
            for j, (before, after) in enumerate(itertools.pairwise(changes)):
                if after != before:
                    self._body.append(f"change{i} = choose(past{j}, {after}.0, change{i})")

    def _write_update(self, network: Network, clocked: bool) -> None:
        """Add the lines that update the counts and the clock.

        A step that cannot be taken makes the lane's clock NaN, and leaves the state as it was, for the message.
        """
        general = [reaction for reaction in network.reactions if isinstance(reaction.rate, Expression)]
        at_risk = sorted({self._index[name] for reaction in general for name, by in reaction.changes.items() if by < 0})
        sound = " & ".join(["(total < np.inf)", *(f"(n{i} + change{i} >= 0.0)" for i in at_risk)])
        self._body += [f"sound = {sound}", f"{cell(lanes.CLOCK)} += choose(sound, wait, np.nan)"]
        for i in self._index.values():
            change = f"choose(sound, change{i}, 0.0)" if general else f"change{i}"
            self._body.append(f"{coordinate(i)} = n{i} + {change}")
        if clocked:
            self._body.append(f"{coordinate(len(self._index))} += choose(sound, wait, 0.0)")

    def source(self, rows: int, constants: int) -> list[str]:
        """Write the step, given the offsets in the memory of its work rows and its constants."""
        known = [f"k{i} = memory[{constants + i}]" for i in range(len(self.constants))]
        counts = [f"n{i} = {coordinate(i)}" for i in self._index.values()]
        if not self.rows:
            return [*known, *lane_loop([*counts, *self._sums, *self._body])]
        places = [cell(rows + j * LANES) for j in range(self.rows)]
        summing = [*counts, *self._sums, *(f"{place} = sum{j}" for j, place in enumerate(places))]
        moving = [*counts, *(f"sum{j} = {place}" for j, place in enumerate(places)), *self._body]
        return [*known, *lane_loop(summing), *lane_loop(moving)]

    def functions(self) -> dict[str, object]:
        """Give the globals that the step's source needs."""
        return {"choose": choose, "np": STAND_INS[id(np)], "ours": maths}
