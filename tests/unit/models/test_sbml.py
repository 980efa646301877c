"""SBML is read by its meaning, and what has none for molecules is named."""

import gzip
import math
import re
import sys

import networks
import numpy as np
import pytest
import sbml_text
from helpers import assert_same_bits
from reference import SELF_ACTIVATION, assert_matches, z_score
from sbml_text import (
    BIRTH,
    DEATH,
    assignment,
    dissolved,
    element,
    event,
    function,
    parameter,
    reaction,
    rule,
    sbml_file,
    species,
    unit,
)

import farm
from farm.expressions.trees import evaluate

X_AND_Y = [species("X"), species("Y", 4)]


@pytest.fixture
def read(tmp_path):
    def model(options=None, **parts):
        return farm.Reactions.from_sbml(sbml_file(tmp_path, **parts), **options or {})

    return model


def speeds(model, time=0.0, **counts):
    """The propensity of each change, at the start or at these counts."""
    state, found = dict(zip(model.species, model.start, strict=True)) | counts, {}
    for each in model._network.reactions:
        change = " ".join(f"{name}{by:+}" for name, by in sorted(each.changes.items()))
        found[change] = found.get(change, 0) + each.propensity(state, time)
    return pytest.approx(found, rel=1e-10, abs=0)


def notes(model):
    return " ".join(each.text for each in model._network.warnings)


def test_it_gives_the_run_of_the_same_network_in_strings(read):
    model = read(
        {"order": {"X": 1}},
        Species=[species("X", 12), species("Food", 5, boundaryCondition=True)],
        Reactions=[reaction("burst", "0.5*Food -> X X X", "0.8 * Food"), DEATH],
    )
    settings = {"basin": 13, "interfaces": list(range(20, 51, 2)), "seed": 1}
    assert_same_bits(farm.run(model, **settings), farm.run(networks.bursts(), **settings))


@pytest.mark.long
@pytest.mark.parametrize(("h", "k", "end"), SELF_ACTIVATION)
def test_the_self_activating_gene(h, k, end, read):
    model = read(
        {"order": {"X": 1}, "parameters": {"h": h, "birth.K": k / 2}},
        size=2,
        FunctionDefinitions=[function("hill", "x, half, n, x^n / (half^n + x^n)")],
        Species=[dissolved("X", 5)],
        Parameters=[parameter("h", 1)],
        Reactions=[
            reaction("birth", "-> X", "cell * (5 + 95 * hill(X, K, h))", "X", {"K": 1}),
            reaction("death", "X ->", "cell * X"),
        ],
    )
    result = farm.run(model, interfaces={"from": 18, "to": end}, error=0.03, seed=1)
    assert_matches(result, "rate", SELF_ACTIVATION[h, k, end], 0.03)


@pytest.mark.parametrize(
    ("equation", "law", "modifiers", "expected", "note"),
    [
        ("-> X", "0.5 * X", "X", {"X+1": 5}, ""),
        ("X ->", "X", "X", {"X-1": 10}, ""),
        ("Y -> X", "0.1 * X * Y", "X", {"X+1 Y-1": 4}, ""),
        ("-> X 0*Y", "5", "Y", {"X+1": 5}, ""),
        ("X <-> Y", "1e6 * X - 1e-8 * Y", "", {"X-1 Y+1": 1e7, "X+1 Y-1": 4e-8}, ""),
        ("X -> Y", "2 * X - 3 * Y", "", {"X-1 Y+1": 20, "X+1 Y-1": 12}, ""),
        ("X <-> Y", "(X - Y / 8) / (1 + X + Y)", "", {"X-1 Y+1": 10 / 15, "X+1 Y-1": 0.5 / 15}, "is split"),
        ("X <-> Y", "3 * X * (1 - Y / X / 8)", "", {"X-1 Y+1": 30, "X+1 Y-1": 1.5}, ""),
        ("<-> X", "5 - X", "", {"X+1": 5, "X-1": 10}, "is split"),
        ("<-> X", "2 * (30 - X) - X", "", {"X+1": 40, "X-1": 10}, "is split"),
        ("-> X", "30 - X", "", {"X+1": 20}, "marked irreversible"),
        ("X <-> Y", "X / (2 + X)", "", {"X-1 Y+1": 10 / 12}, ""),
        ("2*X <-> Y", "3 * X * (X - 1) / 2 - Y", "", {"X-2 Y+1": 135, "X+2 Y-1": 4}, ""),
        ("X X <-> Y", "1.5 * X^2 - Y", "", {"X-2 Y+1": 135, "X+2 Y-1": 4}, "n² is read as n(n − 1)"),
        ("X ->", "0.1 * X * X", "", {"X-1": 10}, ""),
        ("X -> 2*X", "2 * X / (1 + (X / 1000)^10)", "", {"X+1": 20}, ""),
        ("X ->", "(X / 10)^400", "", {"X-1": 1}, ""),
    ],
)
def test_laws(equation, law, modifiers, expected, note, read):
    model = read(Species=X_AND_Y, Reactions=[reaction("r", equation, law, modifiers)])
    assert speeds(model) == expected
    assert note in notes(model) if note else not notes(model)


def test_laws_that_look_like_mass_action_at_small_counts(read):
    laws = [reaction("r", "X -> 2*X", "2 * X / (1 + (X / 1000)^10)"), reaction("s", "X ->", "(X / 1e6)^60")]
    assert speeds(read(Reactions=laws), X=1e6) == {"X+1": 2e-24, "X-1": 1}


@pytest.mark.parametrize(
    "parts",
    [
        {"Events": [event("e", "X > 1000", {"k": "0"})]},
        {"Rules": [rule("k", "piecewise(0, X > 1000, 0.1)")]},
        {"Rules": [rule("k", "piecewise(0.1, time > 500, 0)")]},
        {"Rules": [rule("k", "1 / (1 + X)")]},
    ],
)
def test_pairs_whose_constant_varies_are_kept_with_a_warning(parts, read):
    def codes(law, options=None):
        reactions = [BIRTH, reaction("r", "2*X -> X", law)]
        model = read(options, Parameters=[parameter("k", 0.1)], Reactions=reactions, **parts)
        return [each.code for each in model._network.warnings]

    assert codes("k * X * X") == ["sbml_squares"]
    assert not codes("k * X * (X - 1)")
    assert not codes("k * X * X", {"literal_powers": True})


@pytest.mark.parametrize("level", [2, 3])
def test_empty_lists_mean_nothing(level, read):
    def inserting(where, what):
        return {"level": level, "edit": lambda text: text.replace(where, what + where, 1)}

    local = "<listOfLocalParameters/>" if level == 3 else "<listOfParameters/>"
    for where, empty in (
        ("<listOfReactions>", "<listOfInitialAssignments></listOfInitialAssignments><listOfRules/>"),
        ("<listOfProducts>", "<listOfReactants/>"),
        ("</kineticLaw>", local),
    ):
        assert speeds(read(**inserting(where, empty))) == {"X+1": 5, "X-1": 10}
    # A list is not empty just because what it holds is misspelt.
    for where, misspelt in (
        ("<listOfReactions>", '<listOfRules><asignmentRule variable="X"/></listOfRules>'),
        ("<listOfProducts>", '<listOfReactants><speciesRef species="X"/></listOfReactants>'),
        ("</model>", "<listOfEvents><Event/></listOfEvents>"),
    ):
        with pytest.raises(farm.InputError, match="not valid SBML"):
            read(**inserting(where, misspelt))


def test_literal_powers(read):
    model = read({"literal_powers": True}, Reactions=[reaction("r", "2*X -> 3*X", "X^2")])
    assert speeds(model) == {"X+1": 100}
    assert not notes(model)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        (
            "ln(X) + log(3, X) + log10(X) + root(3, X) + sqrt(X)",
            math.log(10) + math.log(10, 3) + 1 + 10 ** (1 / 3) + 10**0.5,
        ),
        ("piecewise(1, X < 5, 2, X < 11, 3) + piecewise(10, X > 10, 20)", 22),
        ("piecewise(1, xor(X > 1, X > 2, X > 3), 2) + piecewise(10, lt(1, X, 5), 20)", 21),
        ("floor(X / 3) + ceil(X / 3) + abs(3 - X) + factorial(X - 6)", 38),
        (
            "sec(X / 10) + coth(X / 10) + arccot(X) + arcsinh(X)",
            1 / math.cos(1) + 1 / math.tanh(1) + math.atan(0.1) + math.asinh(10),
        ),
        ("avogadro * 1e-23 * pi * exponentiale", 6.02214179 * math.pi * math.e),
        ("death + time", 10),
    ],
)
def test_mathml(formula, value, read):
    model = read(Parameters=[parameter("k")], Rules=[rule("k", formula)])
    assert evaluate(model._network.derived["k"], {"X": 10.0}) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("parts", "start", "expected"),
    [
        ({"size": 2, "Species": [dissolved("X", 10)]}, 20, {"X+1": 5, "X-1": 10}),
        ({"size": 2, "Species": [dissolved("X", 10, hasOnlySubstanceUnits=True)]}, 20, {"X+1": 5, "X-1": 20}),
        (
            {"size": 2, "Species": [dissolved("X", 1)], "InitialAssignments": [assignment("X", "7")]},
            14,
            {"X+1": 5, "X-1": 7},
        ),
        ({"Species": [dissolved("X", 10)], "InitialAssignments": [assignment("cell", "3")]}, 30, {"X+1": 5, "X-1": 10}),
        ({"UnitDefinitions": [unit("kilo", "item", 3)], "substance": "kilo"}, 1e4, {"X+1": 5000, "X-1": 1e4}),
        ({"UnitDefinitions": [unit("one", "mole", 0, 1.66053907e-24)], "substance": "one"}, 10, {"X+1": 5, "X-1": 10}),
        ({"Parameters": [parameter("f", 2)], "model": {"conversionFactor": "f"}}, 10, {"X+2": 5, "X-2": 10}),
        (
            {
                "Parameters": [parameter("f", 2), parameter("g", 3)],
                "Species": [species("X", conversionFactor="g")],
                "model": {"conversionFactor": "f"},
            },
            10,
            {"X+3": 5, "X-3": 10},
        ),
        ({"Reactions": [reaction("r", "-> n*X", "5")], "InitialAssignments": [assignment("n", "4")]}, 10, {"X+4": 5}),
        ({"Reactions": [reaction("r", "-> X", "X", local={"X": 7})]}, 10, {"X+1": 7}),
        (
            {
                "Parameters": [parameter("a"), parameter("b"), parameter("c")],
                "InitialAssignments": [assignment("a", "b + 1")],
                "Rules": [rule("c", "a * b"), rule("b", "X / 2")],
                "Reactions": [reaction("r", "-> X", "c")],
            },
            10,
            {"X+1": 30},
        ),
    ],
)
def test_what_names_mean(parts, start, expected, read):
    model = read(**parts)
    assert model.start.tolist() == [start]
    assert speeds(model) == expected
    assert not notes(model)


def test_moles_need_molecules_per_unit(read):
    parts = {
        "UnitDefinitions": [unit("nmol", "mole", -9)],
        "substance": "nmol",
        "size": 1e-12,
        "Species": [dissolved("X", 2), dissolved("Y", 0.0025)],
        "Reactions": [reaction("r", "X -> Y", "cell * 3 * X / (1 + X)"), reaction("s", "X Y ->", "cell * X * Y")],
    }
    with pytest.raises(farm.InputError, match=r"set molecules_per_unit.*6\.02214e\+14.*X = 1\.2e\+03, Y = 1\.51"):
        read(**parts)
    model = read({"molecules_per_unit": 1e15}, **parts)
    assert model.start.tolist() == [2000, 2]
    assert speeds(model) == {"X-1 Y+1": 2000, "X-1 Y-1": 4}
    assert "Y from 2.5 to 2" in notes(model)


@pytest.mark.parametrize(
    ("parts", "note"),
    [
        ({"level": 2}, "declares no unit of substance"),
        ({"substance": None}, "declares no unit of substance"),
        ({"edit": lambda text: re.sub(r' (constant|fast|reversible)="\w+"', "", text)}, "constant, fast, reversible"),
        ({"size": None, "Species": [species("X", hasOnlySubstanceUnits=False)]}, "the compartment cell has no size"),
        ({"Reactions": [reaction("r", "-> n*X", "5"), DEATH]}, "a stoichiometry is missing"),
        ({"Reactions": [BIRTH, DEATH, reaction("r", "X -> X", "1 / X")]}, "change no species"),
    ],
)
def test_a_guess_comes_with_a_warning(parts, note, read):
    model = read(**parts)
    assert speeds(model) == {"X+1": 5, "X-1": 10}
    assert note in notes(model)


def test_start_and_parameters_override_the_file(read):
    parts = {
        "Species": [species("X", None), species("Food", 5, boundaryCondition=True), species("Idle", 3)],
        "Parameters": [parameter("k"), parameter("twice")],
        "InitialAssignments": [assignment("twice", "2 * k")],
        "Reactions": [reaction("birth", "-> X", "twice * Food"), reaction("death", "X ->", "g * X", local={"g": 1})],
    }
    given = {"start": {"X": 7, "Food": 2}, "parameters": {"k": 3, "death.g": 0.5}}
    model = read(given | {"order": {"X": 1, "Idle": 2}}, **parts)
    assert speeds(model) == {"X+1": 12, "X-1": 3.5}
    assert model.question.order(model._start_argument) == 13
    with pytest.raises(farm.InputError, match=r"parameters names g, .* go by their reaction: death\.g"):
        read(given | {"parameters": {"g": 1}}, **parts)
    with pytest.raises(farm.InputError, match="gives X no initial value, so give it a count in every start"):
        read({"starts": [{"X": 1}, {}], "parameters": {"k": 3}}, **parts)


def nested(depth):
    return sbml_text.math("X").replace("<ci> X </ci>", "<apply><abs/>" * depth + "<ci>X</ci>" + "</apply>" * depth)


def law(formula, equation="X ->", **attributes):
    return {"Reactions": [BIRTH, reaction("r", equation, formula, **attributes)]}


DOUBLING = [function("f0", "x, x + x"), *(function(f"f{i + 1}", f"x, f{i}(x) / f{i}(x + 1)") for i in range(40))]
PRIORITY = element("priority", sbml_text.math("1"))


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"Parameters": [parameter("k", 1)], "Rules": [rule("k", "1", "rateRule")]}, "the rate rule for k"),
        ({"Rules": [rule(None, "X - 1", "algebraicRule")]}, "an algebraic rule"),
        (law("X", fast=True), "the fast reaction r"),
        (law("delay(X, 1)"), "the reaction r, where it uses delay"),
        (
            {"Events": [event("e", "X > 20", {"X": "0"}, element("delay", sbml_text.math("1")))]},
            "e, where it has a delay",
        ),
        ({"Events": [event(it, "X > 20", {"X": "0"}, PRIORITY) for it in "ab"]}, "is that of another event"),
        (law("factorial(time)"), "the reaction 'r': it has the time inside factorial"),
        (law("ln(X / 5)", "X <->"), "the reaction r, where the law is reversible and cannot be split"),
        (law("X", "1.5*X ->"), "the stoichiometry of X is 1.5"),
        (law("k") | {"Parameters": [parameter("k")]}, "the reaction r, where k has no value"),
        (law("k") | {"Parameters": [parameter("k")], "level": 2}, "the reaction r, where k has no value"),
        (law("k"), "k is not defined"),
        (law("(X - 20)^0.5"), "At the start, the propensity of the reaction 'r' is not finite"),
        (law("X^400"), "At the start, the propensity of the reaction 'r' is not finite"),
        (law(nested(6000)), "nested more than 300 deep"),
        (law(nested(150)), "the reaction r, where it is nested more than 100 deep"),
        (law(sbml_text.math("X + 1").replace("<ci> X </ci>", "<ci>X</ci>" * 50_000)), "more than 2,000 operands"),
        (law("f40(X)") | {"FunctionDefinitions": DOUBLING}, "more than 100,000 parts"),
        (law("f(X)") | {"FunctionDefinitions": [function("f", "x, f(x)")]}, "the function f calls itself"),
        ({"Parameters": [parameter("a"), parameter("b")], "Rules": [rule("a", "b"), rule("b", "a")]}, "a circle"),
        ({"Parameters": [parameter("X", 1)]}, "X is defined twice"),
        ({"Species": [species("X", None)], "level": 2}, "X has no initial value"),
        ({"Species": [dissolved("X", 10)], "size": None}, "the compartment cell has no size"),
        ({"Species": [species("X", 4e-7)]}, "must be a whole number from 0 to 1e\\+15, not 4e-07"),
        ({"Species": [species("X", 1e17)]}, "must be a whole number from 0 to 1e\\+15, not 1e\\+17"),
        ({"Species": [species("X", 0.5)], "level": 2}, "declares no unit of substance, and its amounts are not whole"),
        ({"Species": [species("X", boundaryCondition=True)]}, "has no reaction that changes a species"),
        ({"substance": "mole"}, "amounts in moles"),
        ({"substance": "avogadro"}, "amounts in moles"),
        ({"substance": "gram"}, "the unit gram, which is not a count"),
        ({"edit": lambda text: text[:-20]}, "line \\d+: not valid SBML"),
        ({"edit": lambda text: text.replace("?>", '?><!DOCTYPE sbml [<!ENTITY a "b">]>')}, "defines XML entities"),
    ],
)
def test_refusals_name_their_cause(parts, message, read):
    with pytest.raises(farm.InputError, match=message):
        read(**parts)


def test_compressed_files_and_those_from_windows(tmp_path):
    text = sbml_file(tmp_path).read_text().replace("\n", "\r\n")
    (tmp_path / "model.xml.gz").write_bytes(gzip.compress(text.encode("utf-8-sig")))
    assert speeds(farm.Reactions.from_sbml(tmp_path / "model.xml.gz")) == {"X+1": 5, "X-1": 10}


def test_events_at_the_start(read):
    events = [event("fires", "X > 5", {"X": "2 * X"}, initially=False), event("does_not", "X > 5", {"X": "0"})]
    assert read(Events=events).start.tolist() == [20]
    with pytest.raises(farm.InputError, match=r"At the start, the event e sets X to 2\.5"):
        read(Events=[event("e", "X > 5", {"X": "X / 4"}, initially=False)])


@pytest.mark.long
def test_events_and_rules_during_a_run(read):
    def ranked(priority):
        return element("priority", sbml_text.math(priority))

    model = read(
        Species=[species("X", 0), species("Laps", 0), species("Y", 0), species("Z", 12, hasOnlySubstanceUnits=False)],
        Parameters=[parameter("total"), parameter("c"), *(parameter(it, 1) for it in ("k", "early", "late", "lost"))],
        Rules=[rule("total", "X + 5 * Laps"), rule("c", "Z")],
        Reactions=[reaction("count", "-> X", "k"), reaction("dose", "-> Y", "piecewise(4, 1 < time < 1.25, 0)")],
        Events=[
            event("lap", "X >= 5", {"X": "0", "Laps": "Laps + 1"}),
            event("a", "time >= 2", {"early": "k"}, ranked("1")),
            event("b", "time >= 2", {"late": "k"}, ranked("2"), early=False),
            event("d", "time >= 2 && k < 5", {"lost": "0"}, ranked("3"), persistent=False),
            event("faster", "time >= 2", {"k": "10", "cell": "4"}, ranked("4")),
        ],
    )
    runs = 20_000
    state = farm.simulate(model, time=3, samples=4, runs=runs, seed=1).state
    assert state.sel(species="X").max() == 4
    for name, values in {
        "k": [1, 1, 10, 10],
        "c": [12, 12, 3, 3],
        "early": 1,
        "late": [1, 1, 10, 10],
        "lost": 1,
    }.items():
        assert (state.sel(species=name) == values).all(), name
    for name, time, mean in (("total", 2, 2), ("total", 3, 12), ("Y", 3, 1)):  # each is a Poisson count
        counts = state.sel(species=name, time=time).values
        assert abs(z_score(counts.mean(), (mean / runs) ** 0.5, mean)) < 4
        assert abs(z_score(np.mean((counts - mean) ** 2), ((mean + 2 * mean**2) / runs) ** 0.5, mean)) < 4


@pytest.mark.long
def test_an_event_in_a_rare_event_run(read):
    """A reset at 12 molecules makes a climb to 12 count once, so the rate of the resets is that of a first passage."""
    parts = {"Species": [species("X", 4), species("Hits", 0)], "Reactions": [reaction("birth", "-> X", "3"), DEATH]}
    model = read({"order": "X + 100 * Hits"}, Events=[event("hit", "X >= 12", {"X": "0", "Hits": "Hits + 1"})], **parts)
    result = farm.run(model, interfaces=[5, 7, 9, 11, 100], points=20_000, trials=4, seed=1)
    assert_matches(result, "rate", networks.passage_rate(lambda n: 3, 4, 12), 0.02)
    broken = read(Events=[event("halve", "X >= 11", {"X": "X / 2"})])
    with pytest.raises(farm.RunError, match=r"the event halve sets X to 5\.5 at X = 11"):
        farm.simulate(broken, time=1000, seed=1)


def test_without_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(farm.InputError, match=r"pip install '.\[sbml\]'"):
        farm.Reactions.from_sbml("model.xml", order={"X": 1})
