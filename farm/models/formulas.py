"""Formulas that users type, such as "X >= 150 and Y < 10", as functions of a state.

The text is parsed and checked, and the function is written anew from the parts that are allowed. So a formula can do
arithmetic and nothing else, whoever wrote it.
"""

import ast
import difflib
import re
import threading
import unicodedata
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from farm.errors import InputError

LONGEST, DEEPEST = 2000, 100
"""Characters, and levels of operations."""

_SPELLINGS = {"^": "**", "≥": ">=", "≤": "<=", "≠": "!=", "−": "-", "×": "*", "·": "*", "&&": " and ", "||": " or "}
_FUNCTIONS = {
    **{name: (f"np.{name}", 1) for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tan", "tanh", "floor")},
    "ln": ("np.log", 1),
    "abs": ("abs", 1),
    "atan2": ("np.arctan2", 2),
    "min": ("min", 2),
    "max": ("max", 2),
}
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.Mod: "%"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_PARSING = threading.Lock()  # Python 3.11's parser is not safe in two threads at once


class _Translator:
    def __init__(self, names: Mapping[str, str], size: int) -> None:
        self.names = {unicodedata.normalize("NFKC", name): source for name, source in names.items()}
        self.size, self.used = size, set[str]()

    def truth(self, node: ast.expr, depth: int) -> str:
        if depth > DEEPEST:
            raise ValueError(f"it is nested more than {DEEPEST} deep")
        match node:
            case ast.BoolOp(operator, values):
                # Unlike `and` and `or`, these leave no branch to keep the lanes from vectorising.
                sign = " & " if isinstance(operator, ast.And) else " | "
                return f"({sign.join(self.truth(each, depth + 1) for each in values)})"
            case ast.UnaryOp(ast.Not(), operand):
                return f"(not {self.truth(operand, depth + 1)})"
            case ast.Compare(left, operators, rights) if all(type(each) in _COMPARISONS for each in operators):
                sides = [self.number(each, depth + 1) for each in (left, *rights)]
                pairs = zip(sides, operators, sides[1:], strict=False)
                return f"({' & '.join(f'({a} {_COMPARISONS[type(sign)]} {b})' for a, sign, b in pairs)})"
        raise ValueError(f"`{ast.unparse(node)}` is not a comparison, such as x > 0.5. Join several with `and` or `or`")

    def number(self, node: ast.expr, depth: int) -> str:
        if depth > DEEPEST:
            raise ValueError(f"it is nested more than {DEEPEST} deep")
        match node:
            case ast.Constant(int() | float() as value) if not isinstance(value, bool) and abs(value) < 1e300:
                return repr(float(value))
            case ast.Name(name) if name in self.names:
                self.used.add(self.names[name])
                return self.names[name]
            case ast.Name(name):
                close = difflib.get_close_matches(name, self.names, 1)
                advice = f"Did you mean {close[0]}" if close else f"The names are {', '.join(list(self.names)[:30])}"
                raise ValueError(f"there is no {name}. {advice}{'?' * bool(close)}")
            case ast.Subscript(ast.Name("state"), ast.Constant(int() as index)) if index < self.size:
                return f"state[{int(index)}]"
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return f"({'-' if isinstance(sign, ast.USub) else ''}{self.number(operand, depth + 1)})"
            case ast.BinOp(left, ast.Pow(), ast.Constant(int() as power)) if 2 <= power <= 4:
                return f"({self.number(left, depth + 1)} ** {int(power)})"
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                # As a NumPy double, a division by zero gives the same in plain Python as in compiled code.
                first, second = self.number(left, depth + 1), self.number(right, depth + 1)
                return f"(np.float64({first}) {_ARITHMETIC[type(operator)]} {second})"
            case ast.Call(ast.Name(name), arguments, []) if _FUNCTIONS.get(name, ("", -1))[1] == len(arguments):
                return f"{_FUNCTIONS[name][0]}({', '.join(self.number(each, depth + 1) for each in arguments)})"
        indices = f", state[0] to state[{self.size - 1}]" * bool(self.size)
        raise ValueError(
            f"`{ast.unparse(node)[:60]}` is not a number. Use names{indices}, + - * / ^ %, and {', '.join(_FUNCTIONS)}"
        )


def compiled(role: str, text: str, names: Mapping[str, str], size: int, truth: bool) -> tuple[Any, set[str]]:
    """A function of `state`, `t` and `order`, and the sources of the names that it uses.

    `names` gives the Python source of each name. A formula may also use `state[i]`, for i below `size`.
    """
    plain = re.sub(r"\b(AND|OR|NOT)\b", lambda word: word[0].lower(), " ".join(text.split()))
    for typed, meant in _SPELLINGS.items():
        plain = plain.replace(typed, meant)
    translator = _Translator({"pi": "np.pi", "t": "t"} | dict(names), size)
    try:
        if len(plain) > LONGEST or "#" in plain:
            raise ValueError(f"it must have at most {LONGEST:,} characters, and no comment")
        with _PARSING, warnings.catch_warnings(action="ignore"):
            tree = ast.parse(re.sub(r"(?<![<>=!])=(?![<>=])", "==", plain).strip(), mode="eval").body
        source = (translator.truth if truth else translator.number)(tree, 0)
        scope: dict[str, Any] = {"np": np, "__name__": "formula"}
        exec(compile(f"def formula(state, t, order):\n    return {source}", "<formula>", "exec"), scope)
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read {role}, {text[:80]!r}. Check its brackets, and write each product with *, as in 2*x."
        ) from None
    except ValueError as error:
        raise InputError(f"In {role}, {text[:80]!r}: {error}{'.' * (not str(error).endswith('?'))}") from None
    return scope["formula"], translator.used
