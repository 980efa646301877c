"""Interval arithmetic: the least and the most that an expression can be while its variables stay in given ranges.

The bounds are expressions too, so a kernel can compute them. They may be too wide, but never too narrow.
"""

import math
import operator
from collections.abc import Callable
from functools import lru_cache, reduce

from farm.expressions.trees import Expression, Unreadable, apply, folded, is_constant, nodes, number

Range = tuple[Expression, Expression]
"""The lower and upper bound. For a condition, they say whether it holds throughout, and whether it may somewhere."""

_INFINITY = number(math.inf)
_POSITIVE = ("variable", "time", "+", "*", "/", "^", "exp", "sqrt")
_DOMAINS = {
    **dict.fromkeys(("log", "log10", "log2", "sqrt"), (0.0, math.inf)),
    **dict.fromkeys(("asin", "acos", "atanh"), (-1.0, 1.0)),
    "acosh": (1.0, math.inf),
}
"""A range is cut to these, since a bound of NaN would be passed over."""
_RISING = {"exp", "floor", "ceil", "trunc", "sinh", "tanh", "atan", "asinh", "min", "max", "+", "and", "or"}
_RISING |= _DOMAINS.keys() - {"acos"}
"""The operations that never fall as an operand rises."""


def _hull(*values: Expression) -> Range:
    """Give the range from the least of the values to the greatest, passing over any NaN."""
    different = list(dict.fromkeys(values))
    return reduce(lambda a, b: apply("fmin", a, b), different), reduce(lambda a, b: apply("fmax", a, b), different)


def _unbounded_if(condition: Expression, otherwise: Range) -> Range:
    return apply("if", condition, -_INFINITY, otherwise[0]), apply("if", condition, _INFINITY, otherwise[1])


def _product_range(a: Range, b: Range) -> Range:
    return _hull(*(x * y for x in a for y in b))


def _quotient_range(a: Range, b: Range, *, divide: Callable[..., Expression] = operator.truediv) -> Range:
    if b[0] is b[1]:
        return _hull(*(divide(x, b[0]) for x in a))
    corners = _hull(*(divide(x, y) for x in a for y in (b[0] + 0, b[1])))  # adding 0 turns −0 into 0
    return _unbounded_if(apply("and", apply("<", b[0], 0), apply(">=", b[1], 0)), corners)


def _floored_quotient(x: Expression, y: Expression) -> Expression:
    """Give x // y, or an infinity where x is one, since the NaN of ∞ // y would be passed over."""
    return apply("if", apply("<", apply("abs", x), _INFINITY), apply("//", x, y), x / y)


def _abs_range(a: Range) -> Range:
    return apply("max", apply("max", a[0], -a[1]), 0), apply("max", -a[0], a[1])


def _power_range(base: Range, exponent: Range) -> Range:
    corners = [apply("^", x, y) for x in base for y in exponent]
    if base[0] is base[1]:
        return _hull(*corners)
    nearest = apply("min", apply("max", base[0], 0), base[1])  # to zero, where a power may turn
    pole = apply("and", apply("<", base[0], 0), apply(">=", base[1], 0), apply("<", exponent[0], 0))
    return _unbounded_if(pole, _hull(*corners, *(apply("^", nearest, y) for y in exponent)))


def _sinusoid_range(kind: str, a: Range) -> Range:
    """Bound sin or cos: by its values at the ends of the range, or by ±1 if a crest or a trough lies within."""

    def passes(phase: float) -> Expression:
        first, last = ((end - phase) / (2 * math.pi) for end in a)
        return apply("<=", apply("ceil", first), last)

    crest, (low, high) = math.pi / 2 if kind == "sin" else 0.0, _hull(*(apply(kind, end) for end in a))
    return apply("if", passes(crest + math.pi), -1, low), apply("if", passes(crest), 1, high)


def _remainder_range(a: Range, b: Range) -> Range:
    if b[0] is not b[1]:
        return apply("min", b[0], 0), apply("max", b[1], 0)
    first, last = (apply("%", end, b[0]) for end in a)
    unbroken = apply("and", apply("<", a[1] - a[0], apply("abs", b[0]) / 2), apply("<=", first, last))
    return apply("if", unbroken, first, apply("min", b[0], 0)), apply("if", unbroken, last, apply("max", b[0], 0))


def _truth_range(kind: str, a: Range, b: Range) -> Range:
    """Bound a comparison of two ranges: whether it holds throughout them, and whether it may hold somewhere."""
    if kind in ("<", "<="):
        return apply(kind, a[1], b[0]), apply(kind, a[0], b[1])
    if kind in (">", ">="):
        return apply(kind, a[0], b[1]), apply(kind, a[1], b[0])
    both = zip(_truth_range("<=", a, b), _truth_range(">=", a, b), strict=True)
    always, ever = (apply("and", x, y) for x, y in both)
    return (always, ever) if kind == "==" else (apply("not", ever), apply("not", always))


def _if_range(condition: Range, a: Range, b: Range) -> Range:
    always, ever = condition
    either = (apply("fmin", a[0], b[0]), apply("fmax", a[1], b[1]))
    otherwise = b if always is ever else [apply("if", ever, either[i], b[i]) for i in (0, 1)]
    return apply("if", always, a[0], otherwise[0]), apply("if", always, a[1], otherwise[1])


def _operation_range(kind: str, parts: list[Range]) -> Range:
    """Bound the result of an operation, given the ranges of its operands."""
    if kind in _DOMAINS:
        parts = [(apply("max", parts[0][0], _DOMAINS[kind][0]), apply("min", parts[0][1], _DOMAINS[kind][1]))]
    a = parts[0]
    if kind in _RISING:
        return apply(kind, *(low for low, _ in parts)), apply(kind, *(high for _, high in parts))
    match kind:
        case "-" | "not" | "acos":
            return apply(kind, a[1]), apply(kind, a[0])
        case "*":
            return reduce(_product_range, parts)
        case "/":
            return _quotient_range(*parts)
        case "//":
            return _quotient_range(a, parts[1], divide=_floored_quotient)
        case "^":
            return _power_range(*parts)
        case "%":
            return _remainder_range(*parts)
        case "abs":
            return _abs_range(a)
        case "cosh":
            return apply(kind, _abs_range(a)[0]), apply(kind, _abs_range(a)[1])
        case "sin" | "cos":
            return _sinusoid_range(kind, a)
        case "tan":
            return _quotient_range(_sinusoid_range("sin", a), _sinusoid_range("cos", a))
        case "if":
            return _if_range(*parts)
        case "<" | "<=" | ">" | ">=" | "==" | "!=":
            return _truth_range(kind, *parts)
    raise Unreadable(f"it has the time inside {kind}, which cannot be simulated exactly")


def bounds(root: Expression, of_leaf: Range, fixed: Callable[[Expression], bool]) -> Range:
    """Bound an expression whose leaves all have the range `of_leaf`, apart from those in parts that are `fixed`."""

    def visit(node: Expression, parts: list[Range]) -> Range:
        return _operation_range(node.kind, parts) if parts else (node, node) if fixed(node) else of_leaf

    return folded(root, visit, fixed)


def over_time(root: Expression, since: Expression, until: Expression) -> Range:
    """Bound an expression while the time runs from `since` to `until`, and all else stays as it is."""
    return bounds(root, (since, until), lambda node: not node.timed)


@lru_cache(1024)
def sign_of(root: Expression) -> int:
    """Return 1 if an expression is never negative while its variables are not, −1 if never positive, 0 if unknown."""
    if all(it.kind in _POSITIVE if it.value is None else it.value >= 0 for it in nodes([root], is_constant)):
        return 1
    try:
        low, high = bounds(root, (number(0), _INFINITY), is_constant)
    except Unreadable:
        return 0
    return 1 if (low.value or 0) >= 0 else -1 if (high.value or 0) <= 0 else 0
