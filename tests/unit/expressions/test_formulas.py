"""Formulas, against a plain evaluator that shares no code with them."""

import math
import operator
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mutation import mutated, seeded

import farm
from farm.expressions import formulas
from farm.expressions.intervals import over_time, sign_of
from farm.expressions.trees import TIME, evaluate, nodes, variable, written
from farm.kernels.jit import jitted
from farm.kernels.maths import STAND_INS

NAMES, SOURCES = {"x": variable("x"), "y": variable("y")}, {"x": "state[0]", "y": "state[1]"}
SIGNS = {"+": (1, operator.add), "-": (1, operator.sub), "*": (2, operator.mul), "/": (2, operator.truediv)}
SIGNS |= {"%": (2, operator.mod), "^": (4, math.pow)}
TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne}
UNARY = "exp log log10 log2 sqrt sin cos tan sinh cosh tanh asin acos atan asinh acosh atanh floor ceil trunc"
FUNCTIONS = {name: (1, getattr(math, name)) for name in UNARY.split()} | {
    "abs": (1, abs),
    "min": (3, min),
    "max": (2, max),
}


def random_formula(rng, depth):
    """Its text with few brackets, how tightly that binds, and its value as a function of the names."""
    kind = rng.choice(["sign"] * 4 + ["function"] * 2 + ["minus", "if"]) if depth else rng.choice(["number", *"xyt"])
    if kind == "number":
        text = rng.choice(["2", "3", "0.5", "1.7", "25e-2", "4"])
        return text, 5, lambda names: float(text)
    if not depth:
        return kind, 5, lambda names: names[kind]
    texts, bindings, values = zip(*(random_formula(rng, rng.randrange(depth)) for _ in range(4)), strict=True)

    def operand(i, least):
        return texts[i] if bindings[i] >= least else f"({texts[i]})"

    if kind == "minus":
        return f"-{operand(0, 3)}", 3, lambda names: -values[0](names)
    if kind == "sign":
        binding, function = SIGNS[sign := rng.choice(list(SIGNS))]
        left, right = (operand(0, 5), operand(1, 3)) if sign == "^" else (operand(0, binding), operand(1, binding + 1))
        return f"{left} {sign} {right}", binding, lambda names: function(values[0](names), values[1](names))
    if kind == "function":
        count, function = FUNCTIONS[name := rng.choice(list(FUNCTIONS))]
        return f"{name}({', '.join(texts[:count])})", 5, lambda names: function(*(it(names) for it in values[:count]))
    test = TESTS[sign := rng.choice(list(TESTS))]

    def chosen(names):
        holds = not test(values[0](names), values[1](names)) or (names["x"] > 1 and 1 < names["y"] < 2)
        return values[2 if holds else 3](names)

    return f"if(not {texts[0]} {sign} {texts[1]} or x > 1 and 1 < y < 2, {texts[2]}, {texts[3]})", 5, chosen


def cases(count, seed):
    """Formulas, each with the points at which it has a value that rounding cannot change much, and those values."""
    rng = random.Random(seed)
    for _ in range(count):
        text, _, function = random_formula(rng, 5)
        points = []
        for _ in range(8):
            names = {name: rng.uniform(-1, 3) for name in "xyt"}
            try:
                value, near = (function({name: it * by for name, it in names.items()}) for by in (1, 1 + 1e-11))
            except (ArithmeticError, ValueError):
                continue
            points += [(names, pytest.approx(value, rel=1e-9, abs=1e-12))] * (abs(near - value) < 1e-8 * abs(value))
        yield text, points


def test_random_formulas_in_plain_python():
    compared = 0
    for text, points in cases(500, seed=1):
        tree, (function, _) = formulas.parsed("it", text, NAMES), formulas.compiled("it", text, SOURCES, 2, False)
        for names, value in points:
            with np.errstate(all="ignore"):
                assert evaluate(tree, names, names["t"]) == value, text
                assert function((names["x"], names["y"]), names["t"], 0.0) == value, text
            if "nan" not in (shown := written(tree)) and "inf" not in shown:
                assert evaluate(formulas.parsed("it", shown, NAMES), names, names["t"]) == value, text
            compared += 1
    assert compared > 2000


@pytest.mark.parametrize("count", [4, pytest.param(60, marks=pytest.mark.long)])
def test_random_formulas_compiled(count):
    compared = 0
    for text, points in cases(count, seed=count):
        function = jitted(formulas.compiled("it", text, SOURCES, 2, False)[0], stand_ins=STAND_INS)
        for names, value in points:
            assert function((names["x"], names["y"]), names["t"], 0.0) == value, text
            compared += 1
    assert compared > 3 * count


@pytest.mark.parametrize("text", ["x ** y", "x // y", "x % y", "x / y", "-x // y * y - x % -y + 7 // 2"])
def test_whole_numbers_mean_what_they_do_in_python(text):
    """Whether they are typed, or are in a state of small integers; plain and compiled."""
    plain = formulas.compiled("it", text, SOURCES, 2, False)[0]
    compiled = jitted(plain, stand_ins=STAND_INS)
    for x, y in [(10, -1), (1000, 7), (2, 64), (3, 33), (7, 2), (-7, 2), (7, -2), (-2, -3), (-2, 3), (0, 5), (9, 3)]:
        right, state = float(eval(text)), np.array([x, y], np.int16)
        typed = formulas.parsed("it", text.replace("x", f"({x})").replace("y", f"({y})"), {}).value
        found = [typed, plain(state, 0.0, 0.0), compiled(state, 0.0, 0.0)]
        assert found == pytest.approx([right] * 3, rel=0, abs=math.ulp(right) if right % 1 else 0), (x, y)
    with np.errstate(all="ignore"):
        for state in np.array([[1, 0], [-1, 0], [0, 0]], np.int16):
            np.testing.assert_equal(compiled(state, 0.0, 0.0), plain(state, 0.0, 0.0))


def test_bounds_of_a_floored_quotient():
    times = np.linspace(0.01, 3, 300)
    for text in ("t // 0.1", "-t // 2", "5 // t", "t // (t - 1)", "(1 / (t - 1.005)) // 2"):
        tree = formulas.parsed("it", text, {})
        low, high = (evaluate(it, {"until": times[1:]}, times[:-1]) for it in over_time(tree, TIME, variable("until")))
        values = evaluate(tree, {}, np.linspace(times[:-1], times[1:], 10))
        assert ((low <= values) & (values <= high)).all(), text


def test_bounds_over_time_are_never_too_narrow():
    """Where every part of the formula has a value."""
    rng, compared = np.random.default_rng(1), 0
    for text, _ in cases(500, seed=2):
        tree = formulas.parsed("it", text, NAMES)
        names = {name: rng.uniform(0, 3, 20) for name in ("x", "y", "since")}
        names["until"] = names["since"] + 10 ** rng.uniform(-3, 1, 20)
        low, high = (evaluate(it, names) for it in over_time(tree, variable("since"), variable("until")))
        times = np.linspace(names["since"], names["until"], 50)
        parts = [np.broadcast_to(evaluate(it, names, times), times.shape) for it in nodes([tree])]
        values, real = parts[-1], np.isfinite(parts).all(axis=(0, 1))
        room = 1e-9 * abs(values[:, real]) + 1e-12
        assert not (values[:, real] > np.broadcast_to(high, 20)[real] + room).any(), text
        assert not (values[:, real] < np.broadcast_to(low, 20)[real] - room).any(), text
        assert not (sign_of(tree) * values[:, real] < 0).any(), text
        compared += tree.timed * np.sum(real & np.isfinite(high))
    assert compared > 3000


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2 + 2^-1 + 2^3^2", 508.5),
        ("x² − 2·y × x**3", -44),
        ("ln(exp(2)) + pow(x, 3) + factorial(y) + atan2(0, -1) / pi + 1_000", 1017),
        ("if(x = 2 AND y ≥ 3 && NOT x ≠ 2, 1, 0) + 10 * (x < y)", 11),
        ("NF-kB * Ca2+ + LacI.IPTG - X*", 5 * 7 + 11 - 13),
        ("X* * x + `x-y` + x - y + μ", 26 + 17 - 1 + 19),
    ],
)
def test_notation_and_odd_names(text, value):
    values = {"x": 2.0, "y": 3.0, "NF-kB": 5.0, "Ca2+": 7.0, "LacI.IPTG": 11.0, "X*": 13.0, "x-y": 17.0, "µ": 19.0}
    tree = formulas.parsed("it", text, {name: variable(name) for name in values})
    assert evaluate(tree, values) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2x", r"write each product with \*"),
        ("x(1 + y)", "x is not a function"),
        ("(x + 1", "did not expect the end"),
        ("xx + 1", "there is no xx. Did you mean x?"),
        ("hill(x)", "there is no function hill"),
        ("exp(x, y)", "exp takes 1 argument, not 2"),
        ("x > 1", "it is a comparison"),
        ("if(x, 1, 2)", "`x` is not a comparison"),
        ("x-y", "x-y could be one name or a calculation"),
        ("1e999", "too large a number"),
        ("__import__('os').getcwd()", "has no meaning in a formula"),
        ("(" * 4000 + "x" + ")" * 4000, "nested more than 100 deep"),
        ("x" + "/x" * 4000, "nested more than 100 deep"),
        ("x" + " + x" * 4000, "at most 10,000 characters"),
    ],
    ids=lambda each: each[:30],
)
def test_refusals(text, message):
    with pytest.raises(farm.InputError, match=message):
        formulas.parsed("it", text, NAMES | {"x-y": variable("x-y")})


PIECES = [*"xyt12.e()[],`+-*/^%<=> ²", "if", "min", "not", "and", "state", "1e308", "exp("]
PIECES += ["//", "**", "or", "_", "state[", "0", "1e-400", "factorial(", "٣"]
FORMULAS = st.integers(0, 10**6).map(lambda seed: random_formula(random.Random(seed), 3)[0])
JUMBLES = st.lists(st.sampled_from(PIECES) | st.characters(), max_size=10).map("".join)


@pytest.mark.timeout(0.6 * seeded.max_examples)
@seeded
@given(mutated(FORMULAS | FORMULAS.map("{} >= state[1] // 2".format) | JUMBLES, PIECES), st.booleans())
def test_any_text_is_a_formula_or_a_clear_error(text, truth):
    try:
        with np.errstate(all="ignore"):
            found = formulas.compiled("order", text, SOURCES, 2, truth)[0]((1.0, 2.0), 0.0, 0.0)
    except farm.InputError as error:
        found = str(error)
    assert found.startswith("In order") if isinstance(found, str) else isinstance(found, bool | np.bool_) == truth


def test_the_time_has_two_names():
    assert formulas.parsed("it", "t", {}) is formulas.parsed("it", "time", {}) is TIME
