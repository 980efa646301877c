"""The limits that the manual states, each at the limit and just past it. Those of formulas are with their tests."""

import numpy as np
import pytest

import farm
from farm.models import maths

SMALL = {"interfaces": [0.5, 1, 1.5], "points": 100, "trials": 3, "seed": 1}


def still(size, **keys):
    return farm.SDE(lambda s: -np.array(s), **{"noise": 1, "dt": 0.1, "start": np.zeros(size), "order": "x"} | keys)


@pytest.mark.long
@pytest.mark.parametrize(("size", "sources", "lanes"), [(30, 30, 64), (31, 31, 1), (2, 31, 1)])
def test_30_coordinates_and_sources_run_side_by_side(size, sources, lanes):
    model = still(size, noise=np.eye(size, sources))
    ready, notes = model.ready(clocked=False)
    assert (ready.lanes, notes) == (lanes, [])
    assert farm.run(model, learn=False, **SMALL).rate > 0


@pytest.mark.long
@pytest.mark.parametrize(("size", "lanes"), [(15, 64), (16, 1)])
def test_velocities_count_among_them(size, lanes):
    model = farm.Langevin(lambda x: -np.array(x), friction=1, kT=1, dt=0.1, start=np.zeros(size))
    assert model.ready(clocked=True)[0].lanes == lanes


@pytest.mark.long
def test_32_features_are_surveyed_unasked():
    checks = [farm.run(still(size), **SMALL).order_check for size in (32, 33)]
    assert ["over 32 features" in check for check in checks] == [False, True]


@pytest.mark.long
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
