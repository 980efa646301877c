"""Sensitivities from one run, against exact derivatives."""

import numpy as np
import pytest
from helpers import farm_command, farm_json
from scipy import linalg, special
from sensitivities import SYSTEMS, by_differences

import farm
from farm.models.likelihood import Terms, summed


def assert_agrees(found, exact, largest_error, reliable=True):
    own = found.sel(parameter=list(exact))
    z = (own.sensitivity - list(exact.values())) / own.sensitivity_error
    print(own.sensitivity.values, own.sensitivity_error.values, exact)
    assert abs(z).max(skipna=False) < 3.5
    assert own.sensitivity_error.max() < largest_error
    assert found.reliable == reliable


def chain(births, deaths):
    """The generator of a chain that is absorbed when it passes its last place."""
    return np.diag(births[:-1], 1) + np.diag(deaths[1:], -1) - np.diag(births + deaths)


@pytest.mark.long
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.exhaustive] * ("far" in name)) for name in SYSTEMS]
)
def test_those_of_a_rate_are_exact(name, tmp_path):
    system = SYSTEMS[name]()
    run = farm.run(system.model, error=0.03, seed=1, out=tmp_path, **system.settings)
    found = farm.sensitivity(tmp_path, model=system.make)
    assert_agrees(found, system.exact, 0.05 * max(map(abs, system.exact.values())))
    if name == "epidemic":
        assert found.steps < run.steps
        assert found.sensitivity.sel(parameter="I -> S") == pytest.approx(found.sensitivity.sel(parameter="recovery"))


@pytest.mark.long
@pytest.mark.parametrize("settings", [{"method": "bg"}, {"method": "rb"}, {"learn": True}, {"blocks": 3, "prune": 0.5}])
def test_weights_and_a_learned_order_change_nothing(settings, tmp_path):
    def rate(birth, death):
        return 1 / np.linalg.solve(-chain(np.full(20, birth), death * np.arange(20.0)), np.ones(20))[5]

    values = {"birth": 5.0, "death": 1.0}
    network = farm.Reactions({"-> X": "birth", "X ->": "death"}, parameters=values, start={"X": 5}, order="X")
    farm.run(network, interfaces={"from": 7, "to": 20}, error=0.03, seed=1, out=tmp_path, **settings)
    assert_agrees(farm.sensitivity(tmp_path, model=network), by_differences(rate, values), 0.6)


@pytest.mark.long
def test_a_forced_reaction_has_its_share(tmp_path):
    def rate(birth, burst):
        generator = chain(np.full(30, birth), np.arange(30.0)) + burst * (np.eye(30, k=22) - np.eye(30))
        return 1 / np.linalg.solve(-generator, np.ones(30))[5]

    values = {"birth": 5.0, "burst": 1e-7}
    reactions = {"-> X": "birth", "X ->": 1, "-> 22 X": "burst"}
    network = farm.Reactions(reactions, parameters=values, start={"X": 5}, order="X")
    assert "reaction" in farm.run(network, interfaces={"from": 7, "to": 30}, error=0.05, seed=1, out=tmp_path).coords
    assert_agrees(farm.sensitivity(tmp_path, model=network), by_differences(rate, values), 0.5)


@pytest.mark.long
def test_those_of_a_deadline_with_a_driven_reaction(tmp_path):
    def chance(birth, swing, death):
        alive = np.eye(18)[3]
        for t in np.arange(0.005, 3, 0.01):
            alive = alive @ linalg.expm(
                0.01 * chain(np.full(18, birth + swing * np.sin(3 * t)), death * np.arange(18.0))
            )
        return 1 - alive.sum()

    values = {"birth": 5.0, "swing": 3.0, "death": 1.0}
    reactions = {"-> X": {"propensity": "birth + swing * sin(3 * t)"}, "X ->": "death"}
    network = farm.Reactions(reactions, parameters=values, start={"X": 3}, order="X")
    farm.run(network, interfaces={"from": 7, "to": 18}, deadline=3, learn=False, error=0.03, seed=1, out=tmp_path)
    assert_agrees(farm.sensitivity(tmp_path, model=network), by_differences(chance, values), 0.3)


@pytest.mark.long
@pytest.mark.parametrize("start", [1, 0])
def test_those_of_b_before_a_also_from_inside_a(start, tmp_path):
    def chance(birth, death, pairs):
        from_one, from_two = ((1 - (death / birth) ** first) / (1 - (death / birth) ** 25) for first in (1, 2))
        return from_one if start else (from_one + pairs * from_two) / (1 + pairs)

    values = {"birth": 0.7, "death": 1.0, "pairs": 0.5}
    reactions = {"I -> 2 I": "birth", "I ->": "death", "-> I": {"propensity": "if(I == 0, 1, 0)"}}
    reactions["-> 2 I"] = {"propensity": "if(I == 0, pairs, 0)"}
    network = farm.Reactions(reactions, parameters=values, start={"I": start}, order="I", in_a="I == 0")
    farm.run(network, interfaces={"to": 25}, from_start=True, error=0.02, seed=1, out=tmp_path)
    exact = by_differences(chance, values)
    found = farm.sensitivity(tmp_path, model=network)
    assert_agrees(found, {name: value for name, value in exact.items() if value}, 0.4)


def far_enough(mean, variance, edge):
    return special.ndtr((mean - edge) / np.sqrt(variance))


@pytest.mark.long
def test_those_of_langevin_dynamics_by_a_deadline(tmp_path):
    """With a harmonic force, BAOAB is linear. B is tested only at the last step, where the position is Gaussian."""

    def make(stiffness=2.0, pull=0.5, friction=0.7, kT=0.2, mass=1.3):
        keys = {"mass": mass, "friction": friction, "kT": kT, "dt": 0.25, "start": 0.0, "order": "x"}
        return farm.Langevin(lambda x: pull - stiffness * x[0], in_b="x >= 1.4 and t > 2.4", **keys)

    def chance(stiffness, pull, friction, kT, mass):
        kick = np.array([[1, 0, 0], [-0.125 * stiffness / mass, 1, 0.125 * pull / mass], [0, 0, 1]])
        move, kept = np.array([[1, 0.125, 0], [0, 1, 0], [0, 0, 1]]), np.exp(-0.25 * friction)
        step, noise = kick @ move @ np.diag([1, kept, 1]) @ move @ kick, (kick @ move)[:, 1]
        mean, covariance = np.array([0.0, 0, 1]), np.diag([0, kT / mass, 0])
        for _ in range(10):
            covariance = step @ covariance @ step.T + np.outer(noise, noise) * kT / mass * (1 - kept**2)
            mean = step @ mean
        return far_enough(mean[0], covariance[0, 0], 1.4)

    values = {"stiffness": 2.0, "pull": 0.5, "friction": 0.7, "kT": 0.2, "mass": 1.3}
    run = farm.run(make(), deadline=2.5, learn=True, error=0.01, seed=1, out=tmp_path)
    assert abs(run.probability - chance(**values)) < 3.5 * run.probability_error
    assert_agrees(farm.sensitivity(tmp_path, model=make, parameters=values), by_differences(chance, values), 0.15)


@pytest.mark.long
def test_noise_may_be_a_matrix_or_depend_on_the_state_and_must_reach_what_a_parameter_moves(tmp_path):
    def make(pull=1.0, shared=0.3, lag=1.0):
        keys = {"dt": 0.1, "start": [0.0, 0.0, 0.0], "order": "x + y", "in_b": "x + y >= 2.5 and t > 0.95"}
        matrix = lambda s: ((0.4, shared), (0.0, 0.5 + 0 * s[0]), (0.0, 0.0))  # noqa: E731
        return farm.SDE(lambda s: (-pull * s[0], -pull * s[1], lag * (s[0] - s[2])), noise=matrix, **keys)

    def chance(pull, shared):
        return far_enough(0, 0.1 * (0.16 + (0.5 + shared) ** 2) * ((1 - 0.1 * pull) ** (2 * np.arange(10))).sum(), 2.5)

    # B opens only in the last step, which a learned λ follows so poorly that the run may doubt itself.
    run = farm.run(make(), deadline=1, learn=True, error=0.02, seed=1, out=tmp_path)
    found = farm.sensitivity(tmp_path, model=make)
    assert_agrees(found, by_differences(chance, {"pull": 1.0, "shared": 0.3}), 0.3, run.reliable)
    assert np.isnan(found.sensitivity.sel(parameter="lag"))
    with pytest.raises(farm.InputError, match=r"lag, since it acts on a coordinate that has no noise.*Use a study"):
        farm.sensitivity(tmp_path, model=make, parameters=["lag"])


@pytest.mark.long
def test_an_event_that_is_not_rare(tmp_path):
    def rate(birth, death):
        return 1 / np.linalg.solve(-chain(np.full(8, birth), death * np.arange(8.0)), np.ones(8))[0]

    values = {"birth": 5.0, "death": 1.0}
    network = farm.Reactions({"-> X": "birth", "X ->": "death"}, parameters=values, start={"X": 0}, order="X")
    farm.run(network, interfaces=[6, 8], error=0.01, learn=False, seed=1, out=tmp_path)
    assert_agrees(farm.sensitivity(tmp_path, model=network), by_differences(rate, values), 0.1)


@pytest.mark.long
def test_a_slow_quiet_variable_counts_and_a_threshold_is_refused(tmp_path):
    def make(near=1.0, far=1.0, edge=3.0):
        def drift(s):
            return near + s[1] - s[0] + 0.5 * (s[0] > edge), (far - s[1]) / 20

        return farm.SDE(drift, noise=(0.6, 0.002), dt=0.1, start=[2.0, 1.0], order="x")

    farm.run(make(), interfaces={"from": 2.4, "to": 4}, error=0.02, learn=False, seed=1, out=tmp_path)
    found = farm.sensitivity(tmp_path, model=make)
    assert found.lead_in > 60
    assert np.isnan(found.sensitivity.sel(parameter="edge"))
    near, far, _ = (found.isel(parameter=at) for at in range(3))
    # They shift x alike. The paths hardly move y, so its error is large, and must say so.
    assert abs(near.sensitivity - far.sensitivity) < 3.5 * np.hypot(near.sensitivity_error, far.sensitivity_error)


def test_stretches_join_as_if_they_had_been_one():
    rng = np.random.default_rng(1)
    terms = Terms(rng.normal(size=(2, 9)), None, rng.normal(size=(9, 3)), rng.normal(size=(2, 9, 3)))
    total, hidden = np.zeros(2), np.zeros((2, 3))
    for step in range(1, 9):
        total, hidden = total + terms.own[:, step] + hidden @ terms.pull[step], terms.shift[:, step] - hidden
    parts = summed(terms, np.array([0, 1, 4, 6]))
    first, second, third = (parts.part(np.array([at])) for at in (1, 2, 3))
    for joined in (first.then(second).then(third), first.then(second.then(third)), parts.joined([1], [4])):
        assert joined.own[0] == pytest.approx(total)
        assert joined.shift[0] == pytest.approx(hidden)


@pytest.mark.long
def test_what_has_no_derivative_is_refused(tmp_path):
    values = {"birth": 5, "first": 4, "edge": 16, "switch": 12, "room": 12.5}
    reactions = {"-> X": {"propensity": "birth * if(X >= switch, 1.2, 1) + max(room - X, 0) / 10"}, "X ->": 1}
    network = farm.Reactions(reactions, parameters=values, start={"X": "first + 1"}, order="X")
    farm.run(network, interfaces={"from": 7, "to": "edge"}, error=0.1, seed=1, out=tmp_path / "a")
    found = farm.sensitivity(tmp_path / "a", model=network)
    assert found.dropna("parameter").parameter.values.tolist() == ["birth", "room", "X ->"]
    for name, reason in {
        "first": "cannot be changed a little",
        "edge": "moves A or B",
        "switch": "moves a threshold",
    }.items():
        with pytest.raises(farm.InputError, match=f"{name}, since it {reason}"):
            farm.sensitivity(tmp_path / "a", model=network, parameters=[name])
    with pytest.raises(farm.InputError, match="Did you mean birth"):
        farm.sensitivity(tmp_path / "a", model=network, parameters=["brith"])
    with pytest.raises(farm.InputError, match=r"Stepper model does not give. Use a study"):
        farm.sensitivity(tmp_path / "a", model=farm.Stepper(lambda s, rng: 1.0, start=[0], order="state[0]"))


@pytest.mark.long
def test_the_command_on_processes_and_the_report(tmp_path):
    (tmp_path / "w.toml").write_text(
        'seed = 1\n[model]\nuse = "maier_stein"\n[sampling]\ninterfaces = { from = -0.7, to = 0.7 }\nerror = 0.1\n'
    )
    farm_command("run", "w.toml", cwd=tmp_path)
    flags = "--cluster", "processes", "--workers", 1, "--report", "w.html"
    printed, here = farm_json("sensitivity", "w.zarr", *flags, cwd=tmp_path), farm.sensitivity(tmp_path / "w.zarr")
    assert printed["parameter"] == ["epsilon", "alpha", "mu"]
    assert printed["sensitivity"] == here.sensitivity.values.tolist()
    assert 'alt="Sensitivities"' in (tmp_path / "w.html").read_text()
    with pytest.raises(farm.InputError, match="not the model that made the run"):
        farm.sensitivity(tmp_path / "w.zarr", model=farm.maier_stein, parameters={"epsilon": 0.11})
