"""Formulas that users type, such as "X >= 150 and Y < 10".

The text is parsed here into an expression, and code is written from that alone. So a formula can do arithmetic and
nothing else, whoever wrote it.
"""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

from farm.errors import InputError
from farm.expressions.emitter import MOST_OPERATIONS, SCOPE, Emitter, literal, operations
from farm.expressions.trees import (
    COMPARISONS,
    DEEPEST,
    FUNCTIONS,
    PRECEDENCE,
    PREFIX_PRECEDENCE,
    TIME,
    Expression,
    Unreadable,
    apply,
    number,
    variable,
    within_limits,
)

LONGEST = 10_000
"""The most characters in a formula."""

Names = Mapping[str, str | Expression]
"""For each name, its Python source; or an expression, whose variables are among those that have a source."""

_SPELLINGS = {"**": "^", "≥": ">=", "≤": "<=", "≠": "!=", "=": "==", "−": "-", "–": "-", "×": "*", "·": "*"}
_SPELLINGS |= {"&&": "and", "||": "or", "AND": "and", "OR": "or", "NOT": "not", "and": "and", "or": "or", "not": "not"}
_ALIASES = {"ln": "log", "pow": "^", "if": "if", **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan")}}
_ARGUMENTS = {"atan2": 2, "^": 2, "if": 3}
_NUMBER = re.compile(r"(?:[0-9][0-9_]*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_WORD = re.compile(r"[^\W0-9²³][^\W²³]*")
_SIGN = re.compile(r"\*\*|//|&&|\|\||[<>=!]=|[-+*/%^<>=(),\[\]≥≤≠−–×·]")
_OPERAND = re.compile(r"[\w.]|\s*(?!(?:and|or|AND|OR)\b)[\w(`.]")
_BRACKETS = "check its brackets, and write each product with *, as in 2*x"


class _Token(NamedTuple):
    kind: str  # "number", "name" or the sign itself
    text: str


def _odd_name(text: str, at: int, odd: list[str], names: Mapping[str, Any]) -> str | None:
    """Return the one of the `odd` names, such as NF-kB or Ca2+, that stands at this place in the text, or None.

    In X*Y the star cannot be that of X*, as an operand follows. A name that could be a calculation is refused.
    """
    for name in odd:
        end = at + len(name)
        if text.startswith(name, at) and (not _OPERAND.match(text, end) or text[end] in "²³"):
            pieces = re.split(r"[-+*/]", name)
            power = name[-1] == "*" and name[:-1] in names and text.startswith("*", end)
            if power or (len(pieces) > 1 and all(each in names or _NUMBER.fullmatch(each) for each in pieces)):
                raise Unreadable(
                    f"{name} could be one name or a calculation. Write `{name}` for the name, or put spaces around "
                    "the signs"
                )
            return name
    return None


def _tokens(text: str, names: Mapping[str, Any]) -> Iterator[_Token]:
    """Split a formula into numbers, names and signs, followed by an "end" token."""
    odd, at = sorted((it for it in names if it in text and it and not _WORD.fullmatch(it)), key=len, reverse=True), 0
    while at < len(text):
        if text[at].isspace():
            at += 1
        elif text[at] == "`" and (end := text.find("`", at + 1)) > 0:
            yield _Token("name", text[at + 1 : end])
            at = end + 1
        elif name := _odd_name(text, at, odd, names):
            yield _Token("name", name)
            at += len(name)
        elif text[at] in "²³":
            yield from (_Token("^", "^"), _Token("number", "2" if text[at] == "²" else "3"))
            at += 1
        elif match := _NUMBER.match(text, at) or _WORD.match(text, at) or _SIGN.match(text, at):
            kind = "number" if match.re is _NUMBER else "name" if match.re is _WORD else match[0]
            yield _Token(_SPELLINGS.get(match[0], kind), match[0])
            at = match.end()
        else:
            raise Unreadable(f"{text[at]!r} has no meaning in a formula")
    yield _Token("end", "the end")


def _known_spelling(name: str, names: Mapping[str, Any]) -> str:
    """Spell a name as `names` has it: µ and μ, for example, are two characters for one letter."""
    plain = unicodedata.normalize("NFKC", name)
    alike = [] if name in names else [each for each in names if unicodedata.normalize("NFKC", each) == plain]
    return alike[0] if len(alike) == 1 else name


def names_in(text: str, names: Mapping[str, Any]) -> set[str]:
    """Collect the names in a formula that is known to parse."""
    return {_known_spelling(token.text, names) for token in _tokens(text, names) if token.kind == "name"}


class _FormulaParser:
    """Parses the tokens of a formula into an expression, by precedence climbing."""

    def __init__(self, text: str, names: Mapping[str, Expression], size: int) -> None:
        self.names, self.size, self.depth = names, size, 0
        self.waiting = list(_tokens(text, names))[::-1]

    def accept(self, kind: str) -> bool:
        """Consume the next token if it is of this kind, and say whether it was."""
        return self.waiting[-1].kind == kind and bool(self.waiting.pop())

    def expect(self, kind: str) -> None:
        if not self.accept(kind):
            raise Unreadable(f"did not expect {self.waiting[-1].text}: {_BRACKETS}")

    def expression(self, binding: int = 0) -> Expression:
        """Parse an expression, as far as the next sign that binds no tighter than `binding`."""
        self.depth += 1
        if self.depth > DEEPEST:
            raise Unreadable(f"it is nested more than {DEEPEST} deep")
        left, compared = self.operand(), None
        while (own := PRECEDENCE.get(sign := self.waiting[-1].kind, 0)) > binding:
            self.waiting.pop()
            right = self.expression(own - 2 if sign == "^" else own)
            if sign in COMPARISONS:
                left = apply("and", left, apply(sign, compared, right)) if compared else apply(sign, left, right)
            elif sign in ("and", "or"):
                left = apply(sign, _require_condition(left), _require_condition(right))
            else:
                left = left - right if sign == "-" else apply(sign, left, right)
            compared = right if sign in COMPARISONS else None
            within_limits(left)
        self.depth -= 1
        return left

    def operand(self) -> Expression:
        """Parse a number, a name, a call, a bracket, or a sign with what follows it."""
        kind, text = self.waiting.pop()
        if kind == "number":
            if not math.isfinite(value := float(text.replace("_", ""))):
                raise Unreadable(f"{text[:30]} is too large a number")
            return number(value)
        if kind in ("-", "+"):
            inner = self.expression(PREFIX_PRECEDENCE["-"])
            return -inner if kind == "-" else inner
        if kind == "not":
            return apply("not", _require_condition(self.expression(PREFIX_PRECEDENCE["not"])))
        if kind == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        if kind != "name":
            raise Unreadable(f"did not expect {text}: {_BRACKETS}")
        if text == "state" and self.accept("["):
            return self.state_entry()
        return self.call(text) if self.accept("(") else self.named(text)

    def state_entry(self) -> Expression:
        """Parse the rest of state[i], after its opening bracket."""
        kind, text = self.waiting.pop()
        if kind != "number" or not text.isdigit() or len(text) > 9 or int(text) >= self.size:
            raise Unreadable(f"use state[0] to state[{self.size - 1}]" if self.size else "state[…] cannot be used here")
        self.expect("]")
        return variable(f"state[{int(text)}]")

    def call(self, name: str) -> Expression:
        """Parse the arguments of a function, after its opening bracket."""
        if name not in FUNCTIONS and name not in _ALIASES:
            if name in self.names:
                raise Unreadable(f"{name} is not a function: {_BRACKETS}")
            raise Unreadable(f"there is no function {name}. The functions are {', '.join(FUNCTIONS)} and if")
        kind, arguments = _ALIASES.get(name, name), [self.expression()]
        while self.accept(","):
            arguments.append(self.expression())
        self.expect(")")
        if kind in ("min", "max") and len(arguments) > 1:
            return reduce(lambda a, b: within_limits(apply(kind, a, b)), arguments)
        if len(arguments) != (count := 2 if kind in ("min", "max") else _ARGUMENTS.get(kind, 1)):
            raise Unreadable(f"{name} takes {count} argument{'s' if count > 1 else ''}, not {len(arguments)}")
        return apply(kind, _require_condition(arguments[0]) if kind == "if" else arguments[0], *arguments[1:])

    def named(self, name: str) -> Expression:
        """Look up a name among the model's own, and then among t, time and pi."""
        if (known := _known_spelling(name, self.names)) in self.names:
            return self.names[known]
        if name in ("t", "time", "pi"):
            return number(math.pi) if name == "pi" else TIME
        close = difflib.get_close_matches(name, self.names, 1)
        listed = f"The names are {', '.join([*list(self.names)[:30], 't', 'pi'])}"
        raise Unreadable(f"there is no {name}. {f'Did you mean {close[0]}?' if close else listed}")


def _require_condition(expression: Expression) -> Expression:
    if not expression.is_truth:
        raise Unreadable(f"`{expression!r:.60}` is not a comparison, such as x > 0.5. Join several with `and` or `or`")
    return expression


def _formula_error(role: str, text: str, error: Unreadable) -> InputError:
    return InputError(f"In {role}, {text[:80]!r}: {error}{'' if str(error).endswith('?') else '.'}")


def parsed(role: str, text: str, names: Mapping[str, Expression], size: int = 0, truth: bool = False) -> Expression:
    """Parse a formula: a number, or with `truth` a condition. It may use `state[i]` for i below `size`."""
    try:
        if len(text) > LONGEST:
            raise Unreadable(f"it must have at most {LONGEST:,} characters")
        parser = _FormulaParser(text, names, size)
        tree = within_limits(parser.expression())
        parser.expect("end")
        if tree.is_truth and not truth:
            raise Unreadable("it is a comparison, and is not a number. Write if(…, 1, 0) to make it one")
        return _require_condition(tree) if truth else tree
    except Unreadable as error:
        raise _formula_error(role, text, error) from None


def compiled(role: str, text: str, names: Names, size: int, truth: bool) -> tuple[Any, set[str]]:
    """Make a formula a Python function of `state`, `t` and `order`. Also return the sources of the names it uses.

    A formula may also use `state[i]`, for i below `size`.
    """
    used: dict[str, str] = {}

    def leaf(node: Expression) -> str:
        if node.value is not None:
            return literal(node.value)
        source = "t" if node is TIME else str(names.get(node.name, node.name))
        return used.setdefault(source, f"n{len(used)}")

    meanings = {name: variable(name) if isinstance(each, str) else each for name, each in names.items()}
    result = (emit := Emitter(leaf))(parsed(role, text, meanings, size, truth))
    if operations(emit.lines) > MOST_OPERATIONS:
        raise _formula_error(role, text, Unreadable(f"it takes more than {MOST_OPERATIONS:,} operations"))
    # As a NumPy double, a division by zero gives the same in plain Python as in compiled code.
    body = [*(f"{name} = np.float64({source})" for source, name in used.items()), *emit.lines, f"return {result}"]
    scope = SCOPE | {"__name__": "formula"}
    exec(compile("\n    ".join(["def formula(state, t, order):", *body]), "<formula>", "exec"), scope)
    return scope["formula"], set(used)
