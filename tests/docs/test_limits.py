"""The limits that the manual states, each at the limit and just past it."""

import numpy as np
import pytest

import farm
from farm.config.files import read_workflow
from farm.config.resolved import ResolvedSettings
from farm.config.settings import sampling_from
from farm.config.sweep import axes_from
from farm.kernels import maths

SMALL = {"interfaces": [0.5, 1, 1.5], "points": 100, "trials": 3, "seed": 1}


def still(size, **keys):
    return farm.SDE(lambda s: -np.array(s), **{"noise": 1, "dt": 0.1, "start": np.zeros(size), "order": "x"} | keys)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("size", "sources", "lanes"), [(30, 30, 64), (31, 31, 1), (2, 31, 1)])
def test_30_coordinates_and_sources_run_side_by_side(size, sources, lanes):
    model = still(size, noise=np.eye(size, sources))
    ready, notes = model.ready(clocked=False)
    assert (ready.lanes, notes) == (lanes, [])
    assert farm.run(model, learn=False, **SMALL).rate > 0


@pytest.mark.exhaustive
@pytest.mark.parametrize(("size", "lanes"), [(15, 64), (16, 1)])
def test_velocities_count_among_them(size, lanes):
    model = farm.Langevin(lambda x: -np.array(x), friction=1, kT=1, dt=0.1, start=np.zeros(size))
    assert model.ready(clocked=True)[0].lanes == lanes


@pytest.mark.exhaustive
def test_32_features_are_surveyed_unasked():
    checks = [farm.run(still(size), **SMALL).order_check for size in (32, 33)]
    assert ["over 32 features" in check for check in checks] == [False, True]


@pytest.mark.exhaustive
def test_1000_features():
    def model(count):
        return still(2, order=None, in_a="x < 0.3", in_b="x >= 2.5", features=lambda s: s[0] * np.arange(count) + s[1])

    result = farm.run(model(1000), error=0.1, seed=1)
    given = farm.run(still(2), interfaces={"from": 0.3, "to": 2.5}, error=0.02, seed=1)
    assert result.order_used == "learned"
    assert abs(result.rate - given.rate) < 4 * np.hypot(result.rate_error, given.rate_error)
    with pytest.raises(farm.InputError, match="from 1 to 1,000"):
        farm.run(model(1001))
    assert [still(size).ready(clocked=False)[0].has_features for size in (1000, 1001)] == [True, False]


def test_the_longest_trial():
    keys = SMALL | {"interfaces": [-0.7, -0.5], "learn": False}
    assert farm.run(farm.maier_stein(), max_steps=2**32 - 1, **keys).rate > 0
    with pytest.raises(farm.InputError, match="max_steps"):
        farm.run(farm.maier_stein(), max_steps=2**32, **keys)


def test_sine_and_cosine_up_to_2_to_the_48():
    last = np.nextafter(2.0**48, 0)
    assert (maths.sin(last), maths.cos(last)) == pytest.approx((np.sin(last), np.cos(last)), abs=1e-15)
    assert np.isnan([maths.sin(2.0**48), maths.cos(2.0**48)]).all()


def assert_is_the_limit(attempt, limit, message):
    attempt(limit)
    with pytest.raises(farm.InputError, match=message):
        attempt(limit + 1)


@pytest.mark.parametrize(
    ("keys", "limit", "message"),
    [
        (lambda n: {"interfaces": {"from": -0.7, "to": 0.7, "count": n + 1}}, 10_000, "interfaces.count"),
        (lambda n: {"points": n, "trials": 1}, 2 * 10**9, "points"),
        (lambda n: {"points": 1, "trials": n, "method": "bg"}, 10**6, "at most 1,000,000 in BG and RB"),
        (lambda n: {"blocks": n}, 10**6, "blocks"),
        (lambda n: {"blocks": n, "interfaces": {"from": -0.7, "to": 0.7, "count": 101}}, 200_000, "times the stages"),
    ],
)
def test_the_sizes_of_a_run_are_accepted(keys, limit, message):
    def ask(size):
        ResolvedSettings.of(farm.maier_stein(), sampling_from({"interfaces": [-0.7, 0.7]} | keys(size)))

    assert_is_the_limit(ask, limit, message)


def test_the_size_of_a_workflow_file_and_of_a_study(tmp_path):
    def read(text):
        (tmp_path / "workflow.toml").write_text(text)
        read_workflow(tmp_path / "workflow.toml")

    assert_is_the_limit(lambda n: read('[model]\nuse = "maier_stein"\n'.ljust(n, "#")), 10**7, "larger than")
    assert_is_the_limit(lambda n: read(f"[model]\na = {'[' * n}{']' * n}"), 20, "nested more than 20")
    assert_is_the_limit(lambda n: axes_from({"a": list(range(n))}, {}, lambda _: True), 10_000, "limit is 10,000")


@pytest.mark.exhaustive
def test_formulas_run_at_their_limits():
    def order_at_start(text):
        return float(farm.simulate(farm.maier_stein(order=text), time=0.1, seed=1).order[0, 0])

    assert_is_the_limit(lambda n: order_at_start("x".ljust(n - 3) + "+ y"), 10_000, "at most 10,000 characters")
    assert order_at_start("abs(" * 99 + "x" + ")" * 99) == 1
    with pytest.raises(farm.InputError, match="nested more than 100"):
        order_at_start("abs(" * 101 + "x" + ")" * 101)
    waves = [" + ".join(f"sin(x + {i})" for i in range(1, count + 1)) for count in (156, 157)]
    assert order_at_start(waves[0]) == pytest.approx(np.sin(np.arange(156)).sum())
    with pytest.raises(farm.InputError, match="more than 5,000 operations"):
        order_at_start(waves[1])


@pytest.mark.exhaustive
def test_100_000_reactions():
    def ring(count):
        return farm.Reactions(
            {f"S{i % 1000} -> S{(i + i // 1000 + 1) % 1000}": 1 for i in range(count)}, start={"S0": 9}
        )

    counts = farm.simulate(ring(100_000), time=1, samples=3, seed=1).state.values[0]
    assert counts.sum(axis=1).tolist() == [9, 9, 9]
    assert counts[-1, 0] < 9
    with pytest.raises(farm.InputError, match="from 1 to 100,000 reactions"):
        ring(100_001)


@pytest.mark.exhaustive
def test_sbml_files_load_at_their_limits(tmp_path):
    import sbml_text

    def load(law="<cn>1</cn>", **keys):
        law = f'<math xmlns="http://www.w3.org/1998/Math/MathML">{law}</math>'
        reactions = [sbml_text.reaction("birth", "-> X", law), sbml_text.DEATH]
        farm.Reactions.from_sbml(sbml_text.sbml_file(tmp_path, Reactions=reactions, **keys))

    def annotated(depth):
        inner = '<a xmlns="urn:a">' * (depth - 3) + "</a>" * (depth - 3)
        return lambda text: text.replace(
            "<listOfCompartments", f"<annotation>{inner}</annotation><listOfCompartments", 1
        )

    assert_is_the_limit(lambda n: load(f"<apply><plus/>{'<ci>X</ci>' * n}</apply>"), 2000, "2,000 operands")
    assert_is_the_limit(lambda n: load(edit=annotated(n)), 300, "nested more than 300")
    assert_is_the_limit(lambda n: load(edit=lambda text: text.ljust(n)), 10**8, "100")
