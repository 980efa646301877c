"""From expressions to Python statements, which run as they are or compiled. No user's text gets into them."""

import math
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from farm.expressions.trees import COMPARISONS, OPERATIONS, Expression, is_constant, nodes
from farm.kernels import maths

SCOPE: dict[str, Any] = {"np": np, "ours": maths}
"""The globals that the statements need."""

_SIGNS = {**{sign: sign for sign in ("+", "*", "/", "//", "%", *COMPARISONS)}, "and": "&", "or": "|"}
_OURS = {
    "if": "ours.select",
    "^": "ours.power",
    "log": "ours.log",
    "factorial": "ours.factorial",
    "-": "-",
    "not": "not ",
}
_COSTLY = re.compile(r"\b(power|log|exp|sin|cos)\(")

MOST_OPERATIONS = 5_000
"""The most operations in one function, whose time to compile grows faster than its length."""


def operations(lines: Iterable[str]) -> int:
    """Estimate the work of compiling these lines. Our own power, log, exp, sin and cos each count as 30."""
    return sum(30 if _COSTLY.search(line) else 1 for line in lines)


def literal(value: float) -> str:
    """Write a float as Python source."""
    return "np.nan" if math.isnan(value) else f"({value!r})".replace("inf", "np.inf")


class Emitter:
    """Collects `lines`, one for each operation. They have no branches, so that a loop over lanes vectorises.

    `leaf` gives the source of a variable, of the time, or of a part that does not vary.
    """

    def __init__(self, leaf: Callable[[Expression], str]) -> None:
        self.lines: list[str] = []
        self._leaf, self._names = leaf, dict[Expression, str]()

    def __call__(self, root: Expression) -> str:
        """Add the lines that compute an expression, and return the source of its value."""
        for node in nodes([root], lambda each: is_constant(each) or each in self._names):
            if node not in self._names and node.parts and not is_constant(node):
                self._names[node] = self._write_operation(node)
        return self._source(root)

    def _source(self, node: Expression) -> str:
        """Give the source of a node's value: its variable if it has been computed, and otherwise what `leaf` says."""
        if node not in self._names:
            self._names[node] = f"({self._leaf(node)} != 0.0)" if node.is_truth else self._leaf(node)
        return self._names[node]

    def _assign(self, source: str) -> str:
        """Add a line that assigns `source` to a new variable, and return that variable's name."""
        self.lines.append(f"v{len(self.lines)} = {source}")
        return f"v{len(self.lines) - 1}"

    def _write_operation(self, node: Expression) -> str:
        """Add the lines of one operation whose operands are computed, and return the variable of its result."""
        kind, parts = node.kind, node.parts
        if kind == "^" and parts[1].kind == "number" and parts[1].value in (1, 2, 3, 4):
            return self._assign(" * ".join([self._source(parts[0])] * int(parts[1].value or 0)))
        first, *rest = map(self._source, parts)
        if kind in _SIGNS:
            for operand in rest:
                first = self._assign(f"{first} {_SIGNS[kind]} {operand}")
            return first
        return self._assign(f"{_OURS.get(kind) or f'np.{OPERATIONS[kind].__name__}'}({', '.join([first, *rest])})")
