"""Bad input and failing runs end in one clear message, with the right exit status."""

import json
import math
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from exact import quadrature
from helpers import MODEL_FILE, SMALL, farm_command, write_workflow
from reference import assert_matches

import farm
from farm.methods.branched_growth import BranchedGrowth

MODEL = farm.maier_stein()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"interfaces": [-0.7, 0.1, -0.3, 0.7]}, "interfaces must all increase or all decrease, but -0.3 follows 0.1"),
        ({"interfaces": [-0.7, -0.7]}, "each once"),
        ({"interfaces": [-0.7]}, "interfaces has 1 values"),
        ({"interfaces": 3}, "interfaces must be a list"),
        ({"interfaces": [-0.7, math.nan]}, r"interfaces\[1\] must be a finite number"),
        ({"interfaces": {"from": -0.7, "to": 0.7, "cuont": 4}}, "interfaces.cuont is not a key. Did you mean count"),
        ({"interfaces": [0.7, -0.7]}, "outside A"),
        ({"basin": -0.6}, "basin is -0.6, which is past the first interface"),
        ({"pionts": 5}, "pionts is not a key. Did you mean points"),
        ({"points": 0}, "points must be greater than or equal to 1"),
        ({"points": 2.5}, "points must be a whole number"),
        ({"points": True}, "points must be a number"),
        ({"points": "1,000"}, "points has a comma"),
        ({"points": 10**9}, "Use fewer points and more blocks"),
        ({"points": 10**8, "blocks": 10**6}, "needs at least .* GB"),
        ({"trials": [3, 3]}, "trials has 2 values, but 8 interfaces make 7 stages"),
        ({"method": "rb", "trials": 1e9, "points": 1}, "trials must be at most 1,000,000 in BG and RB"),
        ({"blocks": 1e6, "interfaces": {"from": -0.7, "to": 0.7, "count": 1e4}}, "blocks times the stages"),
        ({"trials": -1}, "trials must be greater than 0"),
        ({"method": "tis"}, "method must be 'ffs', 'bg', 'rb' or 'brute_force'"),
        ({"seed": -1}, "seed must be"),
        ({"workers": 0}, "workers must be"),
        ({"cluster": "thraeds"}, "threads, processes"),
        ({"worker": 2}, "worker is not a key. Did you mean workers"),
        ({"overwrite": "no"}, "overwrite must be True or False"),
        ({"out": MODEL}, "A store is given by its folder"),
        ({"model": "maier_stein"}, "such as farm.SDE"),
    ],
)
def test_bad_settings_write_nothing(change, message, tmp_path):
    with pytest.raises(farm.InputError, match=message):
        farm.run(**SMALL | {"model": MODEL, "out": tmp_path / "run"} | change)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drift": lambda s: (s[0],)}, "returns 1 values, but start has 2 coordinates"),
        ({"drift": lambda s: (s[2], 0)}, r"drift raised IndexError.*test_bad_input.py, line \d+"),
        ({"drift": lambda s: None}, "must be a finite number"),
        ({"drift": lambda s: 1j * s}, "drift .* is complex. Make the real and imaginary parts"),
        ({"start": np.array([1j, 0])}, "start is complex"),
        ({"drift": lambda s: np.negative(s, out=s)}, "drift .* changes the array that it is given"),
        ({"noise": np.ones((3, 2))}, r"noise has the shape \(3, 2\), but start has 2 coordinates"),
        ({"order": lambda s: s}, "must return one number"),
        ({"drift": lambda s: (np.random.normal(), 0)}, "drift .* gave two different values"),
        ({"order": 0}, "order must be a function"),
        ({"noise": 0}, "all trials from a point would be the same"),
        ({"noise": (1, 1, 1)}, "noise has 3 values"),
        ({"dt": -1}, "dt must be one positive number"),
        ({"start": (math.inf, 0)}, "start must be a finite number"),
    ],
)
def test_bad_models(change, message):
    keys = {"drift": lambda s: (-s[0], -s[1]), "noise": 1, "dt": 0.1, "start": (-1, 0), "order": lambda s: s[0]}
    with pytest.raises(farm.InputError, match=message):
        farm.run(farm.SDE(**keys | change), **SMALL)


@pytest.mark.long
@pytest.mark.parametrize(
    ("setting", "status", "message"),
    [
        ("sampling.interfaces=[-0.7, 0.5, 0.1]", 2, "sampling.interfaces must all increase"),
        ("sampling.interfaces=[-1.5, -1.2]", 2, "outside A"),
        ("sampling.trails=3", 2, "sampling.trails is not a key. Did you mean trials?"),
        ("model.epsilom=0.1", 2, "model.epsilom is not a parameter of maier_stein. Did you mean epsilon?"),
        ("model.use=maier_stien", 2, "Did you mean maier_stein?"),
        ("model.use=missing.py:model", 2, "cannot read"),
        ("sampling.pionts=", 2, "removes a key that the workflow does not have. Did you mean points?"),
        ("model.epsilon=[0.1, 0.2]", 2, "put the list under [study]"),
        ("points=5", 2, "write sampling.points"),
        ("model.epsilon=0.001", 3, "No walker reached the first interface, -0.7,"),
    ],
)
def test_the_command_gives_one_message_and_its_status(setting, status, message, tmp_path):
    done = farm_command("run", write_workflow(tmp_path), "--set", setting, "--json", cwd=tmp_path, status=status)
    assert done.stderr.count("Error:") == 1
    assert message in done.stderr
    assert done.stdout == ""
    assert (tmp_path / "workflow.zarr").exists() == (status != 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("old", "new", "status", "message"),
    [
        (", -2 * y * (1 + x**2)", ",", 2, "returns 1 values"),
        ("import farm", "import farm(", 2, "model.py, line 1"),
        ("return x - x**3", "return x - x**3 + 0 * (0.4 - x) ** 0.5", 1, "the state is NaN or infinite"),
    ],
)
def test_a_faulty_model_file(old, new, status, message, tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE.replace(old, new))
    assert (
        message in farm_command("run", write_workflow(tmp_path, "model.py:model"), cwd=tmp_path, status=status).stderr
    )


def test_numpy_and_xarray_values_are_settings_like_any_other():
    first = farm.run(MODEL, **SMALL)
    given = {"interfaces": first.interfaces, "trials": first.trials, "points": first.block_points[0]}
    assert farm.run(MODEL, **SMALL | given, workers=np.int64(1), batch=np.int64(700)).identical(first)


def test_brute_force_with_an_excursion_that_began_in_the_equilibration():
    keys = {"interfaces": [-0.8, -0.5, -0.2, 0.1, 0.8], "points": 200, "method": "brute_force", "seed": 1}
    result = farm.run(farm.double_well(0.1), **keys)
    assert result.successes[-1] > result.fired[-1] == 0
    assert not (result.p > 1).any()
    assert not any("No path" in warning for warning in result.warnings)


def test_the_advice_to_raise_max_basin_steps_works(tmp_path):
    keys = SMALL | {"interfaces": [-0.3, 0.7], "points": 50, "out": tmp_path}
    with pytest.raises(farm.NoPathError, match="raise `max_basin_steps`"):
        farm.run(MODEL, max_basin_steps=100, **keys)
    assert farm.run(MODEL, max_basin_steps=10**8, **keys).rate > 0


def exploding_well(edge):
    def drift(state):
        return (state[0] - state[0] ** 3 if state[0] < edge else math.nan,)

    return farm.SDE(drift, noise=0.03**0.5, dt=0.01, start=-1, order=lambda state: state[0])


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_a_trial_that_blows_up_is_named(method):
    settings = {"interfaces": [-0.85, -0.7, -0.55, -0.4, -0.2], "points": 2000, "trials": 30, "seed": 1}
    with pytest.raises(
        farm.RunError, match=r"A trial of stage 3 in block 0.* started from \[-0.3\d+\] with the key \d+"
    ):
        farm.run(exploding_well(-0.3), method=method, **settings)


def test_a_walker_that_blows_up_is_named():
    with pytest.raises(farm.RunError, match=r"Basin walker \d+ .* broke by step"):
        farm.run(exploding_well(-0.9), **SMALL)


@pytest.mark.long
@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_a_stage_that_nothing_passes_is_named_and_the_rest_is_kept(method, tmp_path):
    workflow = write_workflow(tmp_path, "double_well", interfaces=[-0.8, -0.7, 0.7, 0.8], method=method, points=200)
    done = farm_command("run", workflow, "--set", "model.epsilon=0.02", "--json", cwd=tmp_path, status=3)
    assert "stage 1, from interface -0.7 to 0.7" in done.stderr
    result = json.loads(done.stdout)
    assert result["rate"] is None
    assert result["flux"] > 0
    assert result["p"][0] > 0
    assert result["p"][1:] == [0, None]
    assert farm_command("show", tmp_path / "workflow.zarr", "--json", status=3).stdout == done.stdout


def test_the_advice_on_a_gap_that_is_too_wide_works():
    settings = {"points": 2000, "trials": 5, "seed": 1}
    with pytest.raises(farm.NoPathError, match=r"say -0.4, 0, 0.4") as caught:
        farm.run(farm.double_well(), interfaces=[-0.8, 0.8], **settings | {"points": 500})
    assert caught.value.result.flux > 0
    interfaces = [-0.8, -0.4, 0, 0.4, 0.8]
    result = farm.run(farm.double_well(), interfaces=interfaces, **settings)
    assert_matches(result, "rate", quadrature.double_well(interfaces).exact()["rate"], 0.5)


@pytest.mark.long
def test_blocks_without_arrivals_count_as_zeros():
    result = farm.run(MODEL, **SMALL | {"points": 10, "trials": 1, "blocks": 20_000})
    assert 0.2 < np.mean(result.block_rate == 0) < 0.8
    assert "count as zeros" in " ".join(result.warnings)
    assert_matches(result, "rate", 3.86824e-3, 0.025)


@pytest.mark.parametrize("method", ["ffs", "bg", "rb"])
def test_trials_trapped_in_an_intermediate_well_are_counted_apart(method):
    def force(x):
        return -0.9 * np.sin(2 * np.pi * x) - 0.15

    interfaces = [-0.85, -0.7, -0.5, 0.3, 0.5, 0.8]
    model = farm.SDE(
        lambda s: (force(s[0]) - 20 * min(s[0] + 1.2, 0),), noise=0.35, dt=0.01, start=-1, order=lambda s: s[0]
    )
    exact = quadrature.Chain(lambda x: force(x) - 20 * np.minimum(x + 1.2, 0), 0.35, 0.01, -1, interfaces, -1.8).exact()
    result = farm.run(model, method=method, interfaces=interfaces, points=20_000, trials=4, max_steps=300, seed=1)
    assert result.undecided[2] > result.fired[2] / 10
    assert result.rate_interval[0] < exact["rate"] < result.rate_interval[1]
    assert result.rate_interval[1] / result.rate_interval[0] > 1 + 6 * result.rate_error / result.rate
    assert "intermediate state" in result.warnings[0]


def test_exploding_trees_are_announced_before_they_grow(capsys, monkeypatch):
    def stop(*_, **__):
        raise farm.RunError("began to grow")

    monkeypatch.setattr(BranchedGrowth, "grow", stop)
    with pytest.raises(farm.RunError, match="began to grow"):
        farm.run(MODEL, **SMALL | {"method": "bg", "trials": 8})
    assert "The trees explode" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "bg", "trials": 1000}, r"The trees explode.* needs .* GB free\. Use trials = \["),
        ({"method": "bg", "trials": 1000, "keep": "tallies"}, "The trees explode.* cannot finish"),
        ({"points": None, "trials": None, "error": 1e-5}, "That goal needs another .* GB free"),
    ],
)
def test_a_run_stops_as_soon_as_it_is_known_not_to_fit(keys, message, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10**11))
    with pytest.raises(farm.RunError, match=message):
        farm.run(MODEL, out=tmp_path, **SMALL | keys)
    assert not list(tmp_path.glob("blocks_*"))


def test_few_families_are_warned_of():
    assert "independent families" in " ".join(farm.run(MODEL, **SMALL | {"points": 8, "trials": 20}).warnings)


def test_a_flux_that_is_still_changing_is_warned_of():
    result = farm.run(MODEL, **SMALL | {"points": 100, "walkers": 256, "equilibration": 0, "blocks": 20})
    assert "walkers had not settled" in " ".join(result.warnings)
