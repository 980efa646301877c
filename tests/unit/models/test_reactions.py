import contextlib
import csv
import math

import networks
import numpy as np
import pytest
from helpers import ROOT, assert_same_bits
from hypothesis import given, settings
from hypothesis import strategies as st
from marks import mainly_ffs
from mutation import mutated, seeded
from reference import BURSTS_RATE, SCHLOGL_RATE, SELF_ACTIVATION, TOGGLE_SWITCH, assert_matches, z_score
from scipy import integrate

import farm
from farm.api.check import check
from farm.api.execution import Execution
from farm.api.run import carry_out, request_from
from farm.api.study import study_from
from farm.config.files import read_workflow
from farm.expressions.trees import evaluate
from farm.kernels import cache, streams
from farm.kernels.score import TrialBounds
from farm.models.reactions import inlined
from farm.models.reactions.equations import Equation, read_equations

each_method = pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
BURSTS = {"basin": 13, "interfaces": list(range(20, 51, 2)), "seed": 1}
GENE = ROOT / "workflows/self_activating_gene.toml"


@pytest.fixture(params=["inlined", pytest.param("tabled", marks=pytest.mark.long)])
def each_kernel(request, monkeypatch):
    if request.param == "tabled":
        monkeypatch.setattr(inlined, "MOST_REACTIONS", 0)


@pytest.mark.long
@each_method
def test_bursts_that_jump_over_interfaces(method):
    trials = {"ffs": 1, "bg": 2.2, "rb": 6}[method]
    result = farm.run(networks.bursts(), method=method, points=200_000, trials=trials, **BURSTS)
    assert_matches(result, "rate", BURSTS_RATE, 0.025)


@pytest.mark.long
@mainly_ffs
def test_schlogl(method):
    interfaces = [110, 125, 140, 155, 175, 200, 230, 270, 330, 500]
    trials = [5, 5, 4, 3, 2, 1, 0.5, 0.2, 0.1] if method == "ffs" else [5, 4, 4, 5, 5, 3, 2, 1, 1]
    result = farm.run(
        networks.schlogl(), method=method, basin=85, interfaces=interfaces, points=120_000, trials=trials, seed=1
    )
    assert_matches(result, "rate", SCHLOGL_RATE, 0.025)


@pytest.mark.long
@mainly_ffs
def test_toggle_switch(method):
    trials = [1] * 7 + [0.5, 0.2, 0.1, 0.05, 0.05] if method == "ffs" else [4, 2.5, 2.5, 3.5, 4, 4, 3, 1, 1, 1, 1, 1]
    interfaces, points = TOGGLE_SWITCH["interfaces"], 400_000 if method == "rb" else 120_000
    result = farm.run(
        networks.toggle_switch(), method=method, interfaces=interfaces, points=points, trials=trials, seed=1
    )
    assert_matches(result, "flux", TOGGLE_SWITCH["flux"], 0.01)
    assert_matches(result, "rate", TOGGLE_SWITCH["rate"], 0.07)


@pytest.mark.exhaustive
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


def random_network(rng, size):
    """With mass action up to third order, several kinds of law, and a species that most reactions read."""
    names, table = [f"S{i}" for i in range(size // 5)], {"<-> Hub": [20, 1]}
    laws = ["{k} * {a} * Hub / (9 + {b})", "{k} * {a}^1.3", "if({b} > 4, {k}, 2) * {a} * exp(-Hub / 30)"]
    table |= {f"<-> {name}": [5, 1] for name in names}
    while len(table) < size:
        (a, b, c, d), k, kind = rng.choice(names, 4), rng.uniform(0.1, 1), rng.integers(5)
        if kind < len(laws):
            table[f"{a} -> {c}"] = {"propensity": laws[kind].format(a=a, b=b, k=k)}
        else:
            table[f"{a} + {b} + Hub -> {c} + {d}" if kind == 3 else f"{a} + {b} -> {c}"] = k / 100
    return farm.Reactions(table, start=dict.fromkeys(names, 5), order="Hub + S0")


@pytest.mark.long
def test_both_kernels_take_the_same_steps_at_the_right_pace(monkeypatch):
    """A model of one reaction shows the exponential variates of each key. A wait is one over the total propensity."""
    keys, steps = streams.key(1, streams.Use.CHECK, np.arange(70)), np.full(70, 300)
    (probe := farm.Reactions({"-> X": 1}, start={"X": 0})).prepare()
    exponentials = np.diff(probe.trace(np.zeros((70, 1)), keys, steps, 0 * steps).time.reshape(70, -1))
    found = []
    for most in (10_000, 0):
        monkeypatch.setattr(inlined, "MOST_REACTIONS", most)
        (model := random_network(np.random.default_rng(1), 130)).prepare()
        assert isinstance(model._step, inlined.InlinedStep) == bool(most)
        found.append(model.trace(np.tile(model.start, (70, 1)), keys, steps, 0 * steps))
        counts = dict(zip(model.species, found[-1].state.T, strict=True))
        total = sum(evaluate(each.law(), counts) for each in model._network.reactions).reshape(70, -1)
        np.testing.assert_allclose(np.diff(found[-1].time.reshape(70, -1)), exponentials / total[:, :-1], atol=1e-13)
    np.testing.assert_array_equal(found[0].state, found[1].state)


@pytest.mark.long
def test_the_tables_for_large_networks_give_the_run_of_the_inlined_code(monkeypatch):
    """Their sums are in another order, so times differ in the last digits."""
    settings = {"interfaces": [-24, -20, -16], "points": 200, "equilibration": 2000, "seed": 1}
    expected = farm.run(networks.toggle_switch(), **settings)
    monkeypatch.setattr(inlined, "MOST_REACTIONS", 0)
    found = farm.run(networks.toggle_switch(), **settings)
    assert (found.steps, found.successes.values.tolist()) == (expected.steps, expected.successes.values.tolist())
    assert found.rate.item() == pytest.approx(expected.rate.item(), rel=1e-12)


@pytest.mark.long
def test_hundreds_of_reactions():
    """The total of 150 species that are born and die alike is a birth-and-death chain, with a known passage time."""
    names, births, top = [f"S{i}" for i in range(150)], np.linspace(1, 2, 150) / 45, 19
    table = {f"-> {name}": rate for name, rate in zip(names, births, strict=True)} | {f"{name} ->": 1 for name in names}
    model = farm.Reactions(table, start={}, order=" + ".join(names))
    result = farm.run(model, interfaces=list(range(7, top + 1, 2)), points=20_000, trials=2, seed=1)
    assert_matches(result, "rate", networks.passage_rate(lambda n: births.sum(), 0, top), 0.04)


@pytest.mark.long
@pytest.mark.parametrize(
    ("h", "k", "end"), [pytest.param(*it, marks=[pytest.mark.long] * bool(i)) for i, it in enumerate(SELF_ACTIVATION)]
)
def test_the_self_activating_gene(h, k, end):
    changes = [f"model.parameters.h={h}", f"model.parameters.K={k}", f"sampling.interfaces.to={end}"]
    result = carry_out(request_from(read_workflow(GENE, changes), travels=False), Execution())
    assert_matches(result, "rate", SELF_ACTIVATION[h, k, end], 0.02)


def test_a_sweep_over_parameters_compiles_once():
    table = {"-> X": {"propensity": "1 + v * X^h / (4^h + X^h)"}, "X ->": "2 * half"}
    model = farm.Reactions(table, start={"X": 2}, order={"X": 1}, parameters={"v": 1, "h": 1, "half": 0.5})
    before = len(cache._in_memory)
    found = farm.study(model, {"v": [2, 3], "h": [2, 2.5]}, interfaces=[4, 6, 8, 10], points=5000, trials=4, seed=1)
    assert len(cache._in_memory) == before + 1
    exact = [[networks.passage_rate(lambda n: 1 + v * n**h / (4**h + n**h), 2, 10) for h in (2, 2.5)] for v in (2, 3)]  # noqa: B023
    assert_matches(found, "rate", exact, 0.05)
    with pytest.raises(farm.InputError, match="hh is swept, but no formula uses it"):
        farm.study(model, {"hh": [1, 2]}, interfaces=[4, 10])


def test_a_workflow_sweeps_parameters(tmp_path):
    (tmp_path / "w.toml").write_text(GENE.read_text() + "[study]\nK = [90, 99]\nparameters.h = [2]\n")
    requests = study_from(read_workflow(tmp_path / "w.toml", also=("study",)), travels=False).requests.values()
    births = [each.model._network.reactions[0].propensity({"X": 50.0}) for each in requests]
    assert births == pytest.approx([10 + 190 / (1 + (k / 50) ** 2) for k in (90, 99)])


def test_the_fingerprint_has_every_value_that_counts():
    def described(**values):
        table, values = {"-> X": {"propensity": "a / (1 + X)"}, "X ->": "b"}, dict.fromkeys("abcd", 1) | values
        return farm.Reactions(table, start={"X": 0}, in_b="X > c", parameters=values).describe()

    assert [described(**{name: 2}) == described() for name in "abcd"] == [False, False, False, True]


def driven_birth(t):
    return 3 + 2 * math.sin(2 * math.pi * t / 5) + 2 * (t % 5 < 1)


def arrivals(until, restart):
    """The master equation of `DRIVEN`: the mean number of arrivals at 15 molecules, as a function of the time."""

    def change(t, p):
        up, down = driven_birth(t) * p[:-1], np.arange(15) * p[:-1]
        flow = np.r_[-up - down, 0] + np.r_[0, up] + np.r_[down[1:], 0, 0]
        flow[3] += restart * up[-1]
        return flow

    solved = integrate.solve_ivp(
        change, (0, until), np.eye(16)[3], rtol=1e-9, atol=1e-16, max_step=0.1, dense_output=True
    )
    return lambda t: solved.sol(t)[-1]


DRIVEN = {"-> X": {"propensity": "3 + 2 * sin(2 * pi * t / 5) + if(t % 5 < 1, 2, 0)"}, "X ->": 1}


@pytest.mark.long
def test_propensities_that_depend_on_the_time():
    model, across = farm.Reactions(DRIVEN, start={"X": 3}, order={"X": 1}), {"from": 6, "to": 15}
    with pytest.raises(farm.InputError, match="deadline"):
        farm.run(model, interfaces=across)
    result = farm.run(model, interfaces={"to": 15}, deadline=7, times=[2, 4, 7], error=0.01, seed=1)
    assert_matches(result, "probability_by_time", arrivals(7, restart=False)([2, 4, 7]), 0.05)
    result = farm.run(model, interfaces=across, period=5, error=0.01, seed=1)
    assert_matches(result, "rate", np.diff(arrivals(30, restart=True)([25, 30]))[0] / 5, 0.01)


@pytest.mark.long
def test_a_brief_pulse_after_a_long_silence_is_not_missed():
    model = farm.Reactions({"-> X": {"propensity": "3000 * exp(-((t - 900) / 0.001)^2)"}}, start={"X": 0})
    counts, mean = farm.simulate(model, time=1000, samples=3, runs=10_000, seed=1).state.values, 3 * math.pi**0.5
    assert not counts[:, 1].any()
    assert abs(z_score(counts[:, 2].mean(), (mean / 10_000) ** 0.5, mean)) < 4


@pytest.mark.long
def test_features_for_a_learned_order(monkeypatch):
    """On the tables, whose memory lies around that of the learned λ."""
    monkeypatch.setattr(inlined, "MOST_REACTIONS", 0)
    model = farm.Reactions(
        {"-> 3 X": "k", "X ->": 1},
        start={"X": 12},
        in_a="X < 13",
        in_b="X >= 50",
        features=["X / k"],
        parameters={"k": 4},
    )
    result = farm.run(model, error=0.05, seed=1)
    assert result.order_used == "learned"
    assert_matches(result, "rate", BURSTS_RATE, 0.05)


def test_features_are_formulas_or_a_function():
    for features in (["X / k", "X^2"], lambda n: (n.X / 4, n.X**2)):
        model = farm.Reactions({"X ->": "k"}, start={"X": 6}, features=features, parameters={"k": 4})
        assert model.features(model.starts).tolist() == [[1.5, 36]]
    for build in (farm.maier_stein, farm.double_well):
        assert (model := build(features=["2 * x"])).features(model.starts).tolist() == [[-2]]


def test_check_shows_what_was_understood():
    shown = next(each.text for each in check(read_workflow(GENE)) if each.name == "reactions")
    assert [line.strip() for line in shown.splitlines()[1:]] == [
        "-> X  at  10 + 190 * X^h / (K^h + X^h)",
        "X ->  at  1 * X",
    ]


def test_species_head_the_columns(tmp_path):
    model = farm.Reactions({"ø <-> Ca2+": [4, 1], "Ca2+ <-> NF-kB": [1, 1]}, start={"Ca2+": 3}, order="Ca2+")
    farm.simulate(model, time=1, seed=1, out=tmp_path / "runs.csv")
    farm.run(model, interfaces=[5, 7], points=50, seed=1, out=tmp_path / "run.zarr")
    farm.paths(tmp_path / "run.zarr", out=tmp_path / "paths.csv")
    for name in ("runs.csv", "paths.csv"):
        assert next(csv.reader((tmp_path / name).read_text().splitlines()))[-2:] == ["state_Ca2+", "state_NF-kB"]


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
    trials = model.fire(model.start[None], np.zeros(len(keys), int), keys, TrialBounds(1.0, 12.0, 13.0))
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
        ({"reactions": {"protein ->": "2 / protein"}}, r'= "2 / protein" }.*propensity = "2 / protein \* protein"'),
        ({"reactions": {"protein ->": lambda n: 1}}, "is a function. Write it as a formula"),
        ({"reactions": {"protein ->": "k"}}, "a formula of `parameters`.*there is no k"),
        ({"reactions": {"protein ->": {"rate": "1"}}}, "takes a constant, or a formula"),
        (
            {"reactions": {"protein ->": {"propensity": "protien"}}},
            "of the reaction 'protein ->'.*Did you mean protein",
        ),
        (
            {"reactions": {"protein ->": {"propensity": "1 - protein"}}},
            r"'protein ->' is negative \(-2\) at protein = 3",
        ),
        ({"reactions": {"protein -> 5HT": 1}}, "5HT could be one species, or 5 of HT"),
        ({"parameters": {"protein": 1}}, "protein is both a species and a parameter"),
        ({"parameters": {"k": "fast"}}, "The parameter k must be a finite number"),
    ],
)
def test_slips_are_named_with_their_place(change, message):
    keys = {"reactions": {"-> protein": 1, "protein ->": 1}, "start": {"protein": 3}, "order": {"protein": 1}}
    with pytest.raises(farm.InputError, match=message):
        farm.Reactions(**keys | change)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("a - X", r"the propensity of the reaction 'X ->' is negative \(-0.5\) at X = 6\."),
        ("sqrt(a - X)", r"the propensity of the reaction 'X ->' is not finite \(nan\) at X = 6\."),
        ("a", r"the reaction 'X ->' drives X below zero at X = 0\."),
    ],
)
def test_an_impossible_propensity_stops_the_run(rate, message, each_kernel):
    table = {"-> X": 4, "X ->": {"propensity": f"if(X > 0, {rate}, b)"}}
    values = {"a": 5.5, "b": 1 if rate == "a" else 0}
    model = farm.Reactions(table, start={"X": 3}, order={"X": 1}, parameters=values)
    with pytest.raises(farm.RunError, match=message):
        farm.run(model, interfaces=[4, 20], seed=1)
    with pytest.raises(farm.RunError, match=message):
        farm.simulate(model, time=1000, seed=1)


def test_formulas_that_would_take_too_long_to_compile_are_refused():
    waves = " + ".join(f"sin(t + {i})^2" for i in range(300))
    with pytest.raises(farm.InputError, match="more than 5,000 operations"):
        farm.Reactions({"X ->": 1}, start={"X": 1}, order=f"{waves} + {waves.replace('sin', 'cos')}")
    with pytest.raises(farm.InputError, match="The limits are 5,000 and 20,000"):
        farm.simulate(farm.Reactions({"-> X": {"propensity": waves}}, start={"X": 0}), time=1)


def test_an_order_that_is_not_finite_is_blamed_before_the_network():
    model = farm.Reactions({"X -> 2 X": 1, "X ->": 1.2}, start={"X": 3}, order="log(X)")
    with pytest.raises(farm.RunError, match="λ is NaN or infinite at X = 0"):
        farm.run(model, interfaces=[2, 3], seed=1)


def test_a_network_that_runs_out_of_pairs_stays_as_it_is(each_kernel):
    table = {"2 X ->": 1, "2 X -> Y": 1, "2 X -> 2 Y": 1, "2 X -> 3 Y": 1}
    runs = farm.simulate(farm.Reactions(table, start={"X": 4, "Y": 0}), time=100, samples=3, runs=5, seed=1)
    assert (runs.state.sel(species="X") == [4, 0, 0]).all()


def test_a_network_that_gets_stuck_stops_the_run(each_kernel):
    model = farm.Reactions({"X -> 2 X": 1, "X ->": 1.2}, start={"X": 3}, order={"X": 1})
    with pytest.raises(farm.RunError, match=r"Basin walker.*stuck, with no possible reaction at X = 0\."):
        farm.run(model, interfaces=[5, 20], seed=1)


def understood(table, **start):
    model = farm.Reactions(dict.fromkeys(table, 1) if isinstance(table, list) else table, start={"X": 5} | start)
    return [each.equation().strip() for each in model._network.reactions], " ".join(
        each.text for each in model._network.warnings
    )


def test_arrows_and_words_for_nothing():
    for arrow in ("->", "-->", "=>", "→", "⟶", "⇒", "–>"):
        assert understood([f"X {arrow} 2X"]) == (["X -> 2 X"], "")
    for arrow in ("<-", "←", "<--"):
        assert understood([f"X {arrow} 2X"]) == (["2 X -> X"], "")
    for arrow in ("<->", "<=>", "⇌", "⇄", "⟷"):
        assert understood({f"X {arrow} 2X": [1, 1]}) == (["X -> 2 X", "2 X -> X"], "")
    for nothing in ("", "0", "∅", "Ø", "ø", "φ", "Φ", "null", "None", "*"):
        assert understood([f"{nothing} -> X", f"X -> {nothing}"]) == (["-> X", "X ->"], "")
    assert understood(["φ -> X", "X -> φ"], φ=0) == (["φ -> X", "X -> φ"], "")
    assert "φ is read as a species" in understood(["X + φ -> 2 φ", "X -> φ"])[1]
    assert "sink is read as a species" in understood(["sink -> X", "X -> sink"])[1]


def test_names_as_people_type_them():
    for name in ("NF-kB", "LacI.IPTG", "Ca2+", "Cl-", "NF_κB", "X*", "X'", "A:B", "X(p)", "lambda"):
        expected = [f"X -> X + {name}", f"2 {name} + X ->"]
        assert understood([f"X -> X+{name}", f"2 {name} + X ->"]) == (expected, "")
    assert understood(["X -> 30S"], **{"30S": 0}) == (["X -> 30S"], "")
    assert understood(["X -> 30S"], S=0) == (["X -> 30 S"], "")
    assert "It is read as 30 of S" in understood(["X -> 30S", "S ->"])[1]
    assert "It is read as 2 of PG" in understood(["X -> 2PG", "2PG ->"])[1]


names = st.from_regex(r"[A-Z][A-Z0-9_]{0,4}", fullmatch=True)
sides = st.dictionaries(names, st.integers(1, 12), max_size=3)
repeatable = settings(derandomize=True, database=None, deadline=None)


@repeatable
@given(left=sides, right=sides, gap=st.sampled_from(["", " ", "  "]), arrow=st.sampled_from(["->", "-->", "=>", "→"]))
def test_reaction_strings_mean_what_they_say(left, right, gap, arrow):
    text = f"{gap}{arrow}{gap}".join(
        f"{gap}+{gap}".join(f"{n if n > 1 else ''}{gap}{name}" for name, n in side.items()) for side in (left, right)
    )
    assert read_equations([text], {*left, *right})[0] == [Equation(text, left, right, False)]


@repeatable
@given(st.text("AB2 +-><=.*0→", max_size=12))
def test_any_string_is_a_reaction_or_a_clear_error(text):
    try:
        found = read_equations([text], ())[0]
    except farm.InputError as error:
        found = str(error)
    assert repr(text) in found if isinstance(found, str) else found[0].text == text


PIECES = [*"XY2 +-><=.*0→∅[]`(_^k٣²", "<->", "<-", "null", "1e9", "Ca2+", "t", "\n"]
EQUATIONS = st.sampled_from(["X -> 2 X", "2X + Y <-> X:Y", "∅ → Y", "Ca2+ + 3*X -> X*", "Y <- X + X", "X -> 30S"])
RATES = mutated(st.sampled_from(["1.5", "k / 2", "k * X^2 / (1 + Y)", "if(t % 24 < 12, k, X // 2)"]), PIECES)
RATES |= st.fixed_dictionaries({"propensity": RATES})


@pytest.mark.timeout(0.6 * seeded.max_examples)
@seeded
@given(mutated(EQUATIONS, PIECES), RATES | st.lists(RATES, min_size=2, max_size=2) | st.just(1))
def test_any_typed_network_is_a_model_or_a_clear_error(equation, rate):
    with contextlib.suppress(farm.InputError):
        table = {"X <-> Y": [1, "k"], equation: rate}
        model = farm.Reactions(table, start={"X": 5, "Y": 1}, order="X", parameters={"k": 2})
        assert len(model.describe()["reactions"]) >= 3
