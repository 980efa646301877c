"""From libSBML's trees of MathML to expressions. Every name becomes a variable, and functions are written out."""

import itertools
import math
from functools import reduce
from typing import Any

import libsbml

from farm.expressions.trees import (
    DEEPEST,
    ONE,
    TIME,
    ZERO,
    Expression,
    Unreadable,
    apply,
    as_truth,
    number,
    substituted,
    variable,
    variables,
    within_limits,
)

_KINDS = {getattr(libsbml, name): name[4:].lower() for name in dir(libsbml) if name.startswith("AST_")}
_TRUE, _FALSE = apply("==", 0, 0), apply("!=", 0, 0)
_CONSTANTS = {
    "constant_e": number(math.e),
    "constant_pi": number(math.pi),
    "constant_true": _TRUE,
    "constant_false": _FALSE,
    "name_avogadro": number(6.02214179e23),  # the value that SBML fixes
    "name_time": TIME,
}
_CHAINS = {"plus": ("+", ZERO), "times": ("*", ONE), "and": ("and", _TRUE), "or": ("or", _FALSE)}
_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_ANGLES = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UNARY = {name: name for name in ("abs", "exp", "floor", "factorial", "not", *_ANGLES)}
_UNARY |= {"ln": "log", "ceiling": "ceil"} | {f"arc{name}": f"a{name}" for name in _ANGLES}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


def _operation(kind: str, parts: list[Expression]) -> Expression:
    """Build the expression of the MathML operator `kind`, such as "plus" or "piecewise", on its operands."""
    if kind in _CHAINS:
        sign, neutral = _CHAINS[kind]
        return apply(sign, *parts or [neutral])
    match kind, parts:
        case _, [a] if kind in _UNARY:
            return apply(_UNARY[kind], a)
        case _, [a] if kind in _RECIPROCALS:
            return ONE / apply(_RECIPROCALS[kind], a)
        case _, [a] if kind.removeprefix("arc") in _RECIPROCALS:
            return apply(f"a{_RECIPROCALS[kind[3:]]}", ONE / a)
        case _, [_, _, *_] if kind in _RELATIONS:
            return apply("and", *(apply(_RELATIONS[kind], a, b) for a, b in itertools.pairwise(parts)))
        case "minus", [a]:
            return -a
        case "minus", [a, b]:
            return a - b
        case "divide" | "power", [a, b]:
            return apply("/" if kind == "divide" else "^", a, b)
        case "root", [a] | [Expression(value=2), a]:
            return apply("sqrt", a)
        case "root", [degree, a]:
            return apply("^", a, ONE / degree)
        case "log", [a] | [Expression(value=10), a]:
            return apply("log10", a)
        case "log", [base, a]:
            return apply("log", a) / apply("log", base)
        case "quotient", [a, b]:
            return apply("trunc", a / b)
        case "rem", [a, b]:
            return apply("if", apply("<", a, 0), -apply("%", -a, apply("abs", b)), apply("%", a, apply("abs", b)))
        case "min" | "max", [_, *_]:
            return reduce(lambda a, b: apply(kind, a, b), parts)
        case "xor", _:
            return reduce(lambda a, b: apply("!=", a, as_truth(b)), parts, _FALSE)
        case "implies", [a, b]:
            return apply("or", apply("not", a), b)
        case "piecewise", _:
            chosen = parts[-1] if len(parts) % 2 else number(math.nan)
            for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
                chosen = apply("if", condition, value, chosen)
            return chosen
        case "delay" | "rate_of", _:
            raise Unreadable(f"it uses {'delay' if kind == 'delay' else 'rateOf'}, which has no stochastic meaning")
    raise Unreadable(f"it uses `{kind}` with {len(parts)} operands, which cannot be read")


class MathReader:
    """Converts the MathML of one model to expressions, with the functions that the model defines."""

    def __init__(self, model: Any) -> None:
        self._definitions = {definition.getId(): definition for definition in model.getListOfFunctionDefinitions()}
        self._functions: dict[str, tuple[list[str], Expression] | None] = {}

    def __call__(self, node: Any, depth: int = 0) -> Expression:
        if node is None:
            raise Unreadable("it has no formula")
        if depth > 2 * DEEPEST:
            raise Unreadable(f"it is nested more than {DEEPEST} deep")
        kind = _KINDS.get(code := node.getType(), "unknown")
        if node.isNumber():
            # libSBML multiplies by a power of ten, which can miss the nearest double.
            exact = kind == "real_e" and "e" not in (mantissa := repr(node.getMantissa())) and "n" not in mantissa
            return number(float(f"{mantissa}e{node.getExponent()}") if exact else node.getValue())
        if kind in _CONSTANTS or kind == "name":
            return _CONSTANTS.get(kind) or variable(node.getName())
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        while kind in ("plus", "times") and children and children[0].getType() == code:
            children[:1] = [children[0].getChild(i) for i in range(children[0].getNumChildren())]
        parts = [self(child, depth + 1) for child in children]
        if kind == "function":
            return within_limits(self._inline_call(node.getName(), parts, depth))
        plain = kind.removeprefix("function_").removeprefix("logical_").removeprefix("relational_")
        return within_limits(_operation(plain, parts))

    def _inline_call(self, name: str, arguments: list[Expression], depth: int) -> Expression:
        """Write out a call to one of the file's functions: its body, with the arguments in place."""
        if name not in self._definitions:
            raise Unreadable(f"it calls {name}, which the file does not define")
        if name not in self._functions:
            definition, self._functions[name] = self._definitions[name], None
            try:
                # Tools mark a random draw, or a rate, by an annotation on a function whose body is only a stand-in.
                if "sbml.org/annotations/distribution" in (note := definition.getAnnotationString()):
                    raise Unreadable(f"it calls {name}, which stands for a random draw")
                if "sbml.org/annotations/symbols" in note and "Derivative" in note:
                    raise Unreadable("it uses rateOf, which has no stochastic meaning")
                names = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
                body = self(definition.getBody(), depth + 1)
                for free in (each for each in variables(body) if each not in names):
                    raise Unreadable(f"the function {name} uses {free}, which is not one of its arguments")
            finally:
                del self._functions[name]
            self._functions[name] = names, body
        if (function := self._functions[name]) is None:
            raise Unreadable(f"the function {name} calls itself")
        if len(function[0]) != len(arguments):
            raise Unreadable(f"it gives {name} {len(arguments)} arguments, and that takes {len(function[0])}")
        return substituted(function[1], dict(zip(function[0], arguments, strict=True)))
