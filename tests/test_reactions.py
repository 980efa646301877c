import sys

import networks
import numpy as np
import pytest
from helpers import assert_same_bits
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import BURSTS_RATE, SCHLOGL_RATE, TOGGLE_SWITCH, assert_matches, z_score

import farm
from farm import streams
from farm.models.base import Gate
from farm.models.kinetics import inlined

each_method = pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
BURSTS = {"basin": 13, "interfaces": list(range(20, 51, 2)), "seed": 1}


@each_method
def test_bursts_that_jump_over_interfaces(method):
    trials = {"ffs": 1, "bg": 2.2, "rb": 6}[method]
    result = farm.run(networks.bursts(), method=method, points=200_000, trials=trials, **BURSTS)
    assert_matches(result, "rate", BURSTS_RATE, 0.025)


@pytest.mark.long
@each_method
def test_schlogl(method):
    interfaces = [110, 125, 140, 155, 175, 200, 230, 270, 330, 500]
    trials = [5, 5, 4, 3, 2, 1, 0.5, 0.2, 0.1] if method == "ffs" else [5, 4, 4, 5, 5, 3, 2, 1, 1]
    result = farm.run(
        networks.schlogl(), method=method, basin=85, interfaces=interfaces, points=120_000, trials=trials, seed=1
    )
    assert_matches(result, "rate", SCHLOGL_RATE, 0.025)


@pytest.mark.long
@each_method
def test_toggle_switch(method):
    trials = [1] * 7 + [0.5, 0.2, 0.1, 0.05, 0.05] if method == "ffs" else [4, 2.5, 2.5, 3.5, 4, 4, 3, 1, 1, 1, 1, 1]
    interfaces, points = TOGGLE_SWITCH["interfaces"], 400_000 if method == "rb" else 120_000
    result = farm.run(
        networks.toggle_switch(), method=method, interfaces=interfaces, points=points, trials=trials, seed=1
    )
    assert_matches(result, "flux", TOGGLE_SWITCH["flux"], 0.01)
    assert_matches(result, "rate", TOGGLE_SWITCH["rate"], 0.07)


@pytest.mark.long
def test_the_family_interval_holds_on_the_toggle_switch_where_the_binomial_one_fails():
    points, trials, exact = 1000, np.array([2] * 7 + [0.5, 0.2, 0.1, 0.05, 0.05]), TOGGLE_SWITCH["rate"]
    interfaces = TOGGLE_SWITCH["interfaces"]
    result = farm.run(networks.toggle_switch(), interfaces=interfaces, points=points, trials=trials, blocks=200, seed=1)
    low, high = result.block_rate_interval.values.T
    held = np.mean((low <= exact) & (exact <= high))
    binomial = np.sqrt(((1 - result.p) / result.p / (points * trials)).sum().item())
    with np.errstate(divide="ignore"):
        binomial_held = np.mean(abs(np.log(result.block_rate.values / exact)) < 1.96 * binomial)
    print(f"held in {held:.1%}; the binomial interval in {binomial_held:.1%}")
    assert held >= 0.9
    assert binomial_held < 0.7
    assert_matches(result, "flux", TOGGLE_SWITCH["flux"], 0.01)
    assert_matches(result, "rate", exact, 0.05)


def test_the_tables_for_large_networks_give_the_bits_of_the_inlined_code(monkeypatch):
    settings = {"interfaces": [-24, -20, -16], "points": 200, "equilibration": 2000, "seed": 1}
    inlined = farm.run(networks.toggle_switch(), **settings)
    monkeypatch.setattr(reactions, "MOST_INLINED", 0)
    monkeypatch.setattr(vector, "_compiled", {})
    assert_same_bits(farm.run(networks.toggle_switch(), **settings), inlined)


def test_hundreds_of_reactions():
    """The total of 150 species that are born and die alike is a birth-and-death chain, with a known passage time."""
    names, births, top = [f"S{i}" for i in range(150)], np.linspace(1, 2, 150) / 45, 19
    table = {f"-> {name}": rate for name, rate in zip(names, births, strict=True)} | {f"{name} ->": 1 for name in names}
    model = farm.Reactions(table, start={}, order=dict.fromkeys(names, 1))
    waits = [1 / births.sum()]
    for count in range(1, top):
        waits.append((1 + count * waits[-1]) / births.sum())
    result = farm.run(model, interfaces=list(range(7, top + 1, 2)), points=20_000, trials=2, seed=1)
    assert_matches(result, "rate", 1 / sum(waits), 0.04)


@pytest.mark.parametrize(
    "order", [lambda n: n.X, lambda n: n["X"], lambda n: n[0]], ids=["attribute", "name", "position"]
)
def test_order_as_a_function(order):
    model = farm.Reactions({"-> 3 X": 4, "X ->": 1}, start={"X": 12}, order=order)
    assert_same_bits(farm.run(model, **BURSTS), farm.run(networks.bursts(), **BURSTS))


def test_waiting_times_are_exponential_and_trials_from_one_state_all_differ():
    model = networks.bursts()
    model.prepare()
    keys = streams.key(1, streams.Use.CHECK, np.arange(100_000))
    trials = model.fire(model.start[None], np.zeros(len(keys), int), keys, Gate(1.0, 12.0, 13.0))
    assert len(np.unique(trials.time)) == len(keys)
    assert abs(z_score(trials.time.mean(), 1 / 16 / len(keys) ** 0.5, 1 / 16)) < 4
    assert abs(z_score(trials.outcome.mean(), (3 / 16 / len(keys)) ** 0.5, 4 / 16)) < 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": {"protien": 1}}, "start names the species 'protien', which is in no reaction. Did you mean protein"),
        ({"order": {"Protein": 1}}, "order names the species 'Protein'.*Did you mean protein"),
        ({"order": lambda n: n.protien}, r"order raised AttributeError.*test_reactions.py, line \d+"),
        ({"reactions": {"-> protein": 1, "protien ->": 1}}, "'protien ->' needs protien.*Did you mean protein"),
        ({"reactions": {"-> protien": 1, "protein ->": 1}}, "'-> protien' makes protien.*Did you mean protein"),
        ({"reactions": {"-> protein": 1, "protein ->": -2}}, "'protein ->' has a negative constant"),
        ({"reactions": {"-> protein": "0,5"}}, "constant of the reaction '-> protein' must be a finite number"),
        ({"reactions": {"protein = 2 protein": 1}}, "needs exactly one arrow"),
        ({"reactions": {"1.5 protein ->": 1}}, "cannot read '1.5 protein'"),
        ({"reactions": {"protein <-> 2 protein": 1}}, "give it two constants"),
        (
            {"reactions": {"4 protein ->": 1}},
            "At the start, the network is stuck, with no possible reaction at protein = 3",
        ),
        ({"start": {"protein": 2.5}}, "count of protein must be a whole number"),
    ],
)
def test_slips_are_named_with_their_place(change, message):
    keys = {"reactions": {"-> protein": 1, "protein ->": 1}, "start": {"protein": 3}, "order": {"protein": 1}}
    with pytest.raises(farm.InputError, match=message):
        farm.Reactions(**keys | change)


@pytest.mark.parametrize("inlined", [40, 0])
def test_a_network_that_gets_stuck_stops_the_run(inlined, monkeypatch):
    monkeypatch.setattr(reactions, "MOST_INLINED", inlined)
    monkeypatch.setattr(vector, "_compiled", {})
    model = farm.Reactions({"X -> 2 X": 1, "X ->": 1.2}, start={"X": 3}, order={"X": 1})
    with pytest.raises(farm.RunError, match=r"Basin walker.*stuck, with no possible reaction at X = 0\."):
        farm.run(model, interfaces=[5, 20], seed=1)


names = st.from_regex(r"[A-Za-z][A-Za-z0-9_]{0,4}", fullmatch=True)
sides = st.dictionaries(names, st.integers(1, 12), max_size=3)
repeatable = settings(derandomize=True, database=None, deadline=None)


@repeatable
@given(left=sides, right=sides, gap=st.sampled_from(["", " ", "  "]), arrow=st.sampled_from(["->", "-->", "=>", "→"]))
def test_reaction_strings_mean_what_they_say(left, right, gap, arrow):
    text = f"{gap}{arrow}{gap}".join(
        f"{gap}+{gap}".join(f"{n if n > 1 else ''}{gap}{name}" for name, n in side.items()) for side in (left, right)
    )
    assert network.parse(text, 2) == [network.Reaction(text, left, right, 2.0)]


@repeatable
@given(st.text("AB2 +-><=.*0→", max_size=12))
def test_any_string_is_a_reaction_or_a_clear_error(text):
    try:
        found = network.parse(text, 1)
    except farm.InputError as error:
        found = str(error)
    assert repr(text) in found if isinstance(found, str) else found[0].text == text


def sbml_file(folder, laws, edit=lambda model: None):
    """Written with the library, as modelling tools do. `laws` maps (reactants, products) to a formula."""
    libsbml = pytest.importorskip("libsbml", reason="needs the sbml extra")
    document = libsbml.SBMLDocument(3, 2)
    model = document.createModel()
    cell = model.createCompartment()
    cell.setId("cell"), cell.setSize(2), cell.setConstant(True)
    for name, amount, as_count in (("X", 12, True), ("D", 4, False), ("Food", 5, True)):
        species = model.createSpecies()
        (
            species.setId(name),
            species.setCompartment("cell"),
            species.setInitialAmount(amount),
            species.setConstant(False),
        )
        species.setHasOnlySubstanceUnits(as_count), species.setBoundaryCondition(name == "Food")
    k = model.createParameter()
    k.setId("k"), k.setValue(0.8), k.setConstant(True)
    for number, ((left, right), formula) in enumerate(laws.items()):
        reaction = model.createReaction()
        reaction.setId(f"r{number}"), reaction.setReversible(" - k" in formula)
        for terms, create in ((left, reaction.createReactant), (right, reaction.createProduct)):
            for name in terms.split():
                term = create()
                term.setSpecies(name), term.setStoichiometry(1), term.setConstant(True)
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(formula))
    edit(model)
    libsbml.writeSBMLToFile(document, str(folder / "model.xml"))
    return folder / "model.xml"


def test_sbml_gives_the_run_of_the_same_network_in_strings(tmp_path):
    path = sbml_file(tmp_path, {("Food", "X X X"): "k * Food", ("X", ""): "X"})
    assert_same_bits(
        farm.run(farm.Reactions.from_sbml(path, order={"X": 1}), **BURSTS), farm.run(networks.bursts(), **BURSTS)
    )


@pytest.mark.parametrize("law", ["3 * X * (X - 1) / 2 - k * D", "cell * (0.75 * X^2 - k * D / 2)"])
def test_sbml_with_volumes_and_a_reversible_law(law, tmp_path):
    model = farm.Reactions.from_sbml(sbml_file(tmp_path, {("X X", "D"): law}), order={"X": 1}, start={"X": 7})
    assert model.describe()["reactions"] == ["2 X -> 1 D: 1.5", "1 D -> 2 X: 0.4"]
    assert model.start.tolist() == [7, 4]


def add_event(model):
    event = model.createEvent()
    event.setId("division"), event.setUseValuesFromTriggerTime(True)


@pytest.mark.parametrize(
    ("law", "edit", "message"),
    [
        ("X / (k + X)", lambda model: None, "the reaction r0, with a kinetic law that is not mass action"),
        ("X * exp(k)", lambda model: None, "the reaction r0, with `exp`"),
        ("X * time", lambda model: None, "the reaction r0, with `time`"),
        ("X", add_event, "the event division"),
        ("X", lambda model: model.createRateRule().setVariable("k"), "a rule for k"),
        ("X", lambda model: model.setSubstanceUnits("mole"), "amounts in moles"),
    ],
)
def test_sbml_beyond_mass_action_is_refused_by_name(law, edit, message, tmp_path):
    with pytest.raises(farm.InputError, match=message):
        farm.Reactions.from_sbml(sbml_file(tmp_path, {("X", ""): law}, edit), order={"X": 1})


def test_sbml_without_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(farm.InputError, match=r"pip install '.\[sbml\]'"):
        farm.Reactions.from_sbml("model.xml", order={"X": 1})
