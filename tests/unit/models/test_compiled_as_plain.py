"""Compiled code computes what the user's Python does, or the run says that it cannot."""

import sys
import types

import numba
import numpy as np
import pytest
from helpers import assert_same_bits
from marks import exhaustive
from reference import assert_matches

import farm
from farm.errors import InputError, RunError
from farm.kernels.jit import jitted
from farm.kernels.powers import PowerError

WELL = {"interfaces": [-0.8, -0.5, -0.2, 0.1, 0.8], "points": 300, "trials": 5, "seed": 1, "workers": 1}
CHAIN = {"interfaces": [1, 3, 5], "points": 100, "seed": 1, "workers": 1}


def prepared(model):
    model, notices = model.ready(False)
    return model, {each.code for each in notices}


def after_one_step(model):
    return model.plain(model.trace(model.start[None], np.ones(1, np.uint64), np.ones(1), np.ones(1)).state)[0]


def well(drift):
    return farm.SDE(drift, noise=0.36, dt=0.02, start=-1, order="x")


@pytest.mark.long
def test_a_negative_power_of_a_whole_number_gives_the_exact_rate():
    exponent = -1
    x = np.linspace(-3, 0.8, 40001)
    potential, diffusion = x**4 / 4 - x**2 / 2 - 0.1 * x, 0.3**2 / 2
    inner = np.cumsum(np.exp(-potential / diffusion)) * (x[1] - x[0]) ** 2
    exact = diffusion / (np.exp(potential / diffusion) * inner)[x >= -1].sum()
    model = farm.SDE(lambda s: (s[0] - s[0] ** 3 + 10**exponent,), noise=0.3, dt=0.01, start=-1, order="x")
    result = farm.run(model, **WELL | {"points": 2000})
    assert "plain_python" not in result.warning_codes
    assert_matches(result, "rate", exact, 0.15)


def test_a_constant_power_beyond_64_bits_has_its_value():
    half, hill = 1000, 7

    def step(state, rng):
        state[0] = state[0] ** hill / (half**hill + state[0] ** hill) + 1e-9 * rng.normal()
        return 1.0

    model, codes = prepared(farm.Stepper(step, start=np.array([900.0]), order=lambda s: s[0]))
    assert not codes
    assert after_one_step(model)[0] == pytest.approx(900**7 / (1000**7 + 900**7))


@pytest.mark.parametrize(("base", "exponent"), [(10, -1), (1000, 7), (-2, 65)])
def test_a_power_of_variables_that_no_whole_number_holds_raises(base, exponent):
    power = jitted(lambda a, b: a**b)
    assert power(3, 4) == 81
    with pytest.raises(PowerError):
        power(base, exponent)


def _wrapping_step(state, rng):
    n = int(state[0]) + 4_000_000_000
    state[0] += 1 if rng.random() < 0.35 * (n * n / 1.6e19) else -min(state[0], 1)
    return 1.0


@pytest.mark.long
def test_a_product_that_wraps_round_at_the_start_runs_as_plain_python():
    model = farm.Stepper(_wrapping_step, start=np.array([0]), order=lambda s: s[0])
    result = farm.run(model, **CHAIN)
    assert "plain_python" in result.warning_codes
    assert "another result when compiled" in " ".join(result.warnings)
    assert_matches(result, "rate", chain_rate(0.35, 5))


def chain_rate(up, end):
    """The inverse of the mean time in which a walk on 0, 1, 2, ... first reaches `end`."""
    climb, total = 0.0, 0.0
    for _ in range(end):
        climb = (1 + (1 - up) * climb) / up
        total += climb
    return 1 / total


@pytest.mark.long
def test_a_product_that_wraps_round_only_near_b_stops_the_run():
    def step(state, rng):
        n = int(state[0]) * 300_000_000
        state[0] += 1 if rng.random() < 0.4 else -min(state[0], 1)
        state[1] = n * n // 10**17
        return 1.0

    model = farm.Stepper(step, start=np.array([0, 0]), order=lambda s: s[0])
    with pytest.raises(RunError, match=r"step \(.*another result when compiled"):
        farm.run(model, **CHAIN | {"interfaces": list(range(1, 21)), "trials": 4})


@pytest.mark.long
def test_an_index_out_of_range_is_not_read_in_silence():
    table = np.linspace(0, 1e-3, 10)
    with pytest.raises((InputError, RunError), match=r"(?i)index"):
        farm.run(well(lambda s: (s[0] - s[0] ** 3 + min(abs(table[9 + (s[0] > -0.3)]), 1e-3),)), **WELL)


def _flip(spins, rng):
    spins[int(rng.random() * 45), int(rng.random() * 45)] = rng.random() < 0.01
    return 1.0


def _count(spins):
    total = 0
    for i in range(45):
        for j in range(45):
            total += spins[i, j]
    return total


@pytest.mark.filterwarnings("error")
def test_features_are_compiled_as_the_order_is():
    model, codes = prepared(
        farm.Stepper(_flip, start=np.ones((45, 45), np.int8), order=_count, features=lambda s: (_count(s),))
    )
    assert not codes
    assert model.order(model.start[None]).item() == model.features(model.start[None]).item() == 45 * 45


def test_a_sum_that_wraps_round_in_plain_python_is_refused():
    def step(spins, rng):
        return _flip(spins, rng) + 0 * len(sys.path)

    with pytest.raises(InputError, match="wraps round, since the state is of int8"):
        prepared(farm.Stepper(step, start=np.ones((45, 45), np.int8), order=_count))


def test_a_product_that_wraps_round_in_a_plain_step_is_refused():
    def step(state, rng):
        death = state[0] * (state[0] - 1) / 150
        state[0] += 1 if rng.random() < 150 / (150 + abs(death)) else -1
        return 1.0 + 0 * len(sys.path)

    with pytest.raises(InputError, match=r"step \(.*wraps round, since the state is of int16"):
        prepared(farm.Stepper(step, start=np.array([190], np.int16), order=lambda s: s[0]))


def _lattice_gas(sites, rng):
    for i in range(16):
        sites[i] = rng.random() < 0.1 + 0.4 * (sites[i - 1] + sites[(i + 1) % 16])
    return 1.0


def _selection(genes, rng):
    genes[np.argsort(genes)[0]] = rng.random() < 0.5
    return 1.0


@pytest.mark.long
@pytest.mark.parametrize(("step", "start"), [(_lattice_gas, np.ones(16, bool)), (_selection, np.arange(40) % 2)])
def test_sums_of_booleans_and_ties_in_a_sort_are_not_taken_for_differences(step, start):
    assert not prepared(farm.Stepper(step, start=start, order=lambda s: s.sum()))[1]


def test_a_function_of_the_users_module_is_compiled(tmp_path, monkeypatch):
    (tmp_path / "my_forces.py").write_text("HEIGHT = 2\ndef pull(x):\n    return HEIGHT**-1 * (x - x**3)\n")
    monkeypatch.syspath_prepend(tmp_path)
    import my_forces

    for height in (2, 4):
        my_forces.HEIGHT = height
        model = farm.SDE(lambda s: (my_forces.pull(s[0]),), noise=1e-9, dt=0.1, start=2, order="x")
        model, codes = prepared(model)
        assert not codes
        assert after_one_step(model)[0] == pytest.approx(2 - 0.6 / height)


@pytest.mark.long
def test_a_helper_that_numba_compiled_earlier_reads_todays_values():
    scope = types.ModuleType("notebook")
    exec("def pull(x):\n    return -K * x", vars(scope))
    pull = numba.njit(scope.pull)
    for scope.K in (1.0, 2.0):
        pull(1.0)
        model, _ = prepared(farm.SDE(lambda s: (pull(s[0]),), noise=1e-9, dt=0.1, start=1, order="x"))
        assert after_one_step(model)[0] == pytest.approx(1 - 0.1 * scope.K)


def _column():
    """A strided array, of which numba would keep only the address."""
    x = np.linspace(-3, 3, 601)
    return np.column_stack([x, x - x**3])[:, 1]


def _from_table(force):
    return well(lambda s: (force[min(max(int((s[0] + 3) * 100 + 0.5), 0), 600)],))


@pytest.mark.long
def test_a_table_that_was_changed_and_loaded_again_gives_its_first_rate():
    force = _column()
    first = farm.run(_from_table(force), **WELL)
    force *= 2
    assert farm.run(_from_table(force), **WELL).rate < first.rate / 5
    assert_same_bits(farm.run(_from_table(_column()), **WELL), first)


@pytest.mark.long
def test_the_points_of_a_study_keep_a_table_that_its_factory_overwrites():
    force = _column()

    def scaled(height):
        force[:] = height * _column()
        return _from_table(force)

    low, high = farm.study(scaled, {"height": [1.0, 2.0]}, **WELL).rate.values
    assert low > 5 * high


@pytest.mark.long
def test_the_points_of_a_study_keep_a_parameter_that_they_share():
    shared, ups = {}, [0.25, 0.4]

    def step(state, rng):
        state["n"] = state["n"] + 1 if rng.random() < shared["up"] else max(state["n"] - 1, 0)
        return 1.0

    def chain(up):
        shared["up"] = up
        return farm.Stepper(step, start={"n": 0}, order=lambda state: state["n"])

    assert_matches(farm.study(chain, {"up": ups}, **CHAIN | {"points": 300}), "rate", [chain_rate(up, 5) for up in ups])


def test_a_study_whose_factory_changes_the_environment_is_refused(monkeypatch):
    def step(state, rng):
        import os

        state["n"] = state["n"] + 1 if rng.random() < float(os.getenv("CHAIN_UP")) else max(state["n"] - 1, 0)
        return 1.0

    def chain(up):
        monkeypatch.setenv("CHAIN_UP", str(up))
        return farm.Stepper(step, start={"n": 0}, order=lambda state: state["n"])

    with pytest.raises(InputError, match=r"At up = 0\.25.*other models changed this one"):
        farm.study(chain, {"up": [0.25, 0.4]}, **CHAIN)


def test_a_drift_that_takes_the_time_first_is_refused():
    with pytest.raises(InputError, match="takes the time first"):
        well(lambda t, y: y - y**3)


@pytest.mark.parametrize(
    ("fault", "said"),
    [(sys.exit, "SystemExit"), (lambda: next(iter([])), "StopIteration"), (lambda: np.zeros(10**15), "(?i)memory")],
)
def test_a_step_that_gives_up_is_an_error(fault, said):
    def step(state, rng):
        state["n"] = state["n"] + 1 if rng.random() < 0.35 else max(state["n"] - 1, 0)
        if state["n"] == 4:
            fault()
        return 1.0

    with pytest.raises((InputError, RunError), match=said):
        farm.run(farm.Stepper(step, start={"n": 0}, order=lambda s: s["n"]), **CHAIN)


def test_a_step_in_which_no_time_passes_is_an_error():
    def step(state, rng):
        state["n"] = state["n"] + 1 if rng.random() < 0.35 else max(state["n"] - 1, 0)
        return 0.0

    with pytest.raises(RunError, match="No time passed"):
        farm.run(farm.Stepper(step, start={"n": 0}, order=lambda s: s["n"]), **CHAIN)


DRAWS = (
    "random()", "normal()", "standard_normal(3).sum()", "uniform(1, 2)", "exponential(2.0)", "integers(0, 7)",
    "integers(0, 7, size=3).sum()", "poisson(3.0)", "poisson(300.0)", "binomial(20, 0.3)", "binomial(900, 0.4)",
    "gamma(0.7)", "beta(2.0, 3.0)", "geometric(0.2)", "lognormal()", "laplace()", "standard_t(3.0)",
    "permutation(5)[0]",
)  # fmt: skip


@pytest.mark.exhaustive
def test_no_kind_of_random_number_is_taken_for_a_difference():
    lines = "".join(f"    state[{i}] = rng.{draw}\n" for i, draw in enumerate(DRAWS))
    scope = {}
    exec(f"def step(state, rng):\n{lines}    return 1.0", scope)
    model, codes = prepared(farm.Stepper(scope["step"], start=np.zeros(len(DRAWS)), order=lambda s: s[0]))
    assert not codes
    assert not any(model._disagreement(model.start, key) for key in range(300))


def _expression(rng, leaves, depth):
    """Write a random expression of whole and real numbers. No divisor, and no base of a negative power, can be zero."""
    if depth == 0:
        return str(rng.choice([*leaves, "K", "N", "2", "7", "1000", "0.5", "TABLE[1]", "TABLE[2]"]))
    a, b = (_expression(rng, leaves, rng.integers(depth)) for _ in range(2))
    power = rng.choice(["2", "3", "7", "-1", "-2", "N", "0.5"])
    forms = [f"({a} {sign} {b})" for sign in "+-*"] + [f"({a} {sign} (1 + abs({b})))" for sign in ("/", "//", "%")]
    return str(rng.choice(forms + 3 * [f"(1 + abs({a})) ** {power}"]))


def _random_functions(seed, header, leaves, body):
    """Write a function of eight random expressions, and compute those with Python's own numbers."""
    rng, constants = np.random.default_rng(seed), {"K": 1000, "N": -1, "TABLE": np.array([0, 100, 120], np.int8)}
    texts, values = [], []
    while len(texts) < 8:
        text = _expression(rng, list(leaves), 2)
        value = eval(text, constants | {"TABLE": [0, 100, 120]} | {"s": list(leaves.values())})
        # NumPy refuses a negative power of its own whole numbers, and wraps small ones round.
        try:
            with np.errstate(all="raise"):
                as_written = eval(text, constants | {"s": np.array(list(leaves.values()))})
        except (ValueError, ArithmeticError):
            continue
        if abs(value) < 1e100 and np.isclose(float(as_written), float(value), rtol=1e-12):
            texts.append(text)
            values.append(float(value))
    exec(f"def {header}:\n{body(texts)}", constants)
    return constants[header.partition("(")[0]], np.array(values)


@pytest.mark.parametrize("seed", [0, 1, *map(exhaustive, range(2, 4))])
def test_random_drifts_are_those_of_python(seed):
    def body(texts):
        return f"    return 0.0, 0.0, {', '.join(f'1.0 * {text}' for text in texts)}"

    drift, values = _random_functions(seed, "drift(s)", {"s[0]": 1.25, "s[1]": -3.0}, body)
    model, codes = prepared(
        farm.SDE(drift, noise=[1e-12] + 9 * [0], dt=1, start=[1.25, -3.0] + 8 * [0], order=lambda s: s[0])
    )
    print(codes)
    np.testing.assert_allclose(after_one_step(model)[2:], values, rtol=1e-9)


@pytest.mark.parametrize("seed", [4, 5, *map(exhaustive, range(6, 8))])
def test_random_steps_are_those_of_python(seed):
    def body(texts):
        lines = "".join(f"    state[{i + 1}] = {text}\n" for i, text in enumerate(texts))
        return f"    s = np.array([3, -40])\n    state[0] = rng.random()\n{lines}    return 1.0"

    step, values = _random_functions(seed, "step(state, rng)", {"s[0]": 3, "s[1]": -40}, body)
    step.__globals__["np"] = np
    model, codes = prepared(farm.Stepper(step, start=np.zeros(9), order=lambda s: s[0]))
    print(codes)
    np.testing.assert_allclose(after_one_step(model)[1:], values, rtol=1e-9)
