"""Mathematics as trees. Typed formulas and MathML are both read into these, and all kernels are written from them.

Equal trees are one object, so a part that occurs twice is worked out once. Nothing here recurses.
"""

import functools
import math
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from farm.kernels import maths

Result = TypeVar("Result")

DEEPEST, LARGEST = 100, 100_000
"""Levels of operations in one expression, and its parts when it is written out in full."""

COMPARISONS = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "log2", "sqrt", "abs", "floor", "ceil", "trunc")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")},
    "factorial": maths.factorial,
    "min": np.minimum,
    "max": np.maximum,
}
CHAINS: dict[str, Callable[..., Any]] = {"+": np.add, "*": np.multiply, "and": np.logical_and, "or": np.logical_or}
"""Operations on any number of operands, from left to right."""
OPERATIONS: dict[str, Callable[..., Any]] = {
    **COMPARISONS,
    **FUNCTIONS,
    **CHAINS,
    "-": np.negative,
    "/": np.divide,
    "^": np.power,
    "%": np.mod,
    "not": np.logical_not,
    "if": np.where,
    "fmin": np.fmin,  # these two pass over a NaN
    "fmax": np.fmax,
}


class Unreadable(ValueError):
    """What is wrong with an expression, as a phrase. The catcher says where it was."""


class Expression:
    """An operation on its `parts`, or a leaf: a "number", a "parameter", a "variable" or the "time".

    `value` is known if nothing in it varies. Make one with the functions below, or with + - * /.
    """

    __slots__ = ("__weakref__", "depth", "kind", "name", "parts", "size", "timed", "value")

    def __init__(self, kind: str, parts: tuple["Expression", ...], name: str, value: float | None) -> None:
        self.kind, self.parts, self.name, self.value = kind, parts, name, value
        self.depth: int = 1 + max((each.depth for each in parts), default=0)
        self.size: int = 1 + sum(each.size for each in parts)
        self.timed: bool = kind == "time" or any(each.timed for each in parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return _made, (self.kind, self.parts, self.name, self.value)

    @property
    def is_truth(self) -> bool:
        return self.kind in COMPARISONS or self.kind in ("and", "or", "not")

    def __add__(self, other: "Operand") -> "Expression":
        return apply("+", self, other)

    def __sub__(self, other: "Operand") -> "Expression":
        return apply("+", self, apply("-", other))

    def __neg__(self) -> "Expression":
        return apply("-", self)

    def __mul__(self, other: "Operand") -> "Expression":
        return self if other in (1, ONE) else apply("*", self, other)

    def __truediv__(self, other: "Operand") -> "Expression":
        return self if other in (1, ONE) else apply("/", self, other)

    def __repr__(self) -> str:
        return written(self)


Operand = Expression | float
_known: "weakref.WeakValueDictionary[Any, Expression]" = weakref.WeakValueDictionary()
_making = threading.RLock()


def _made(kind: str, parts: tuple[Expression, ...] = (), name: str = "", value: float | None = None) -> Expression:
    # By identity, since a key that held the parts would keep them alive.
    key = (kind, tuple(map(id, parts)), name, repr(value))
    with _making:
        if (found := _known.get(key)) is None:
            found = _known[key] = Expression(kind, parts, name, value)
    return found


def number(value: float) -> Expression:
    return _made("number", value=float(value))


def parameter(name: str, value: float) -> Expression:
    """A constant that kernels read from a table, so that another value needs no other kernel."""
    return _made("parameter", name=name, value=float(value))


def variable(name: str) -> Expression:
    return _made("variable", name=name)


TIME, ZERO, ONE = _made("time", name="t"), number(0), number(1)


def _computed(kind: str, operands: list[Any]) -> Any:
    return functools.reduce(CHAINS[kind], operands) if kind in CHAINS else OPERATIONS[kind](*operands)


def apply(kind: str, *operands: Operand) -> Expression:
    """An operation. A truth counts as 1 or 0 where a number is needed, and any number but 0 is true."""
    parts = [each if isinstance(each, Expression) else number(each) for each in operands]
    truths = len(parts) if kind in ("and", "or", "not") else int(kind == "if")
    parts = [as_truth(each) if i < truths else as_number(each) for i, each in enumerate(parts)]
    if kind == "if" and parts[0].value is not None:
        return parts[1 if parts[0].value else 2]
    if kind in CHAINS and len(parts) == 1:
        return parts[0]
    if kind in CHAINS and parts[0].kind == kind:
        parts[:1] = parts[0].parts
    if any(each.value is None for each in parts):
        return _made(kind, tuple(parts))
    with np.errstate(all="ignore"):
        found = _made(kind, tuple(parts), value=(value := float(_computed(kind, [each.value for each in parts]))))
    return number(value) if not found.is_truth and all(each.kind == "number" for each in parts) else found


def as_truth(expression: Expression) -> Expression:
    return expression if expression.is_truth else apply("!=", expression, ZERO)


def as_number(expression: Expression) -> Expression:
    return apply("if", expression, ONE, ZERO) if expression.is_truth else expression


def within_limits(expression: Expression) -> Expression:
    if expression.depth > DEEPEST:
        raise Unreadable(f"it is nested more than {DEEPEST} deep")
    if expression.size > LARGEST:
        raise Unreadable(f"written out in full, it has more than {LARGEST:,} parts")
    return expression


def nodes(roots: Iterable[Expression], whole: Callable[[Expression], bool] = lambda _: False) -> list[Expression]:
    """Each node once, after its parts. It does not look into those for which `whole` is true."""
    done: dict[Expression, None] = {}
    waiting = [(each, False) for each in reversed(list(roots))]
    while waiting:
        node, opened = waiting.pop()
        if opened or not node.parts or whole(node):
            done[node] = None
        elif node not in done:
            waiting += [(node, True), *((each, False) for each in reversed(node.parts))]
    return list(done)


def is_constant(node: Expression) -> bool:
    return node.value is not None


def folded(
    root: Expression,
    visit: Callable[[Expression, list[Result]], Result],
    whole: Callable[[Expression], bool] = lambda _: False,
) -> Result:
    """Work upwards: `visit` gets each node and what it gave for the parts, which is nothing for a `whole` node."""
    found: dict[Expression, Result] = {}
    for node in nodes([root], whole):
        found[node] = visit(node, [] if whole(node) else [found[each] for each in node.parts])
    return found[root]


def variables(*roots: Expression) -> list[str]:
    return [each.name for each in nodes(roots, is_constant) if each.kind == "variable"]


def substituted(root: Expression, meanings: Mapping[str, Expression], time: Expression = TIME) -> Expression:
    """With these in place of the variables that they name."""

    def visit(node: Expression, parts: list[Expression]) -> Expression:
        if parts:
            return apply(node.kind, *parts)
        return meanings.get(node.name, node) if node.kind == "variable" else time if node is TIME else node

    return folded(root, visit, is_constant)


def evaluate(root: Expression, values: Mapping[str, Any], time: Any = 0.0) -> Any:
    """Without compiling. The values may be arrays."""

    def visit(node: Expression, parts: list[Any]) -> Any:
        if parts:
            return _computed(node.kind, parts)
        return node.value if node.value is not None else time if node is TIME else values[node.name]

    with np.errstate(all="ignore"):
        return folded(root, visit, is_constant)


_BINDING = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "*": 6,
    "/": 6,
    "%": 6,
    "-": 7,
    "^": 8,
}


def written(root: Expression, values: bool = False) -> str:
    """As a user would type it. With `values`, parameters appear as their numbers."""

    def visit(node: Expression, parts: list[tuple[str, int]]) -> tuple[str, int]:
        if node.value is not None and (node.kind == "number" or (values and not parts)):
            return repr(node.value).removesuffix(".0"), 7 if math.copysign(1, node.value) < 0 else 9
        if not parts:
            return node.name, 9
        if (binding := _BINDING.get(node.kind)) is None:
            return f"{node.kind}({', '.join(text for text, _ in parts)})", 9
        leads = node.kind in ("+", "*", "/", "%")
        texts = [f"({text})" if own < binding + (i > 0 or not leads) else text for i, (text, own) in enumerate(parts)]
        if len(parts) == 1:
            return f"{'not ' if node.kind == 'not' else '-'}{texts[0]}", binding
        if node.kind == "+":
            return texts[0] + "".join(f" - {it[1:]}" if it[0] == "-" else f" + {it}" for it in texts[1:]), binding
        return ("^" if node.kind == "^" else f" {node.kind} ").join(texts), binding

    return folded(root, visit)[0]
