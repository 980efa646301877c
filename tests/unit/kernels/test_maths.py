"""The vectorised stand-ins for the functions of the C library."""

import math
from math import cos

import numba
import numpy as np
import pytest

import farm
from farm.kernels import maths

pytestmark = pytest.mark.oldest

RANDOM = np.random.default_rng(1)
VALUES = np.concatenate(
    [
        RANDOM.uniform(-750, 750, 50_000),
        RANDOM.standard_normal(50_000) * 10.0 ** RANDOM.uniform(-20, 12, 50_000),
        np.arange(-1000, 1000) * (math.pi / 2),
    ]
)


def on_the_lanes(order, values):
    model = farm.SDE(lambda state: 0.0, noise=1, dt=1, start=1, order=order)
    model.prepare()
    return model.order(values[:, None])


@pytest.mark.parametrize(
    ("order", "exact"),
    [
        (lambda s: math.exp(s[0]), np.exp),
        (lambda s: np.sin(s[0]), np.sin),
        (lambda s: cos(s[0]), np.cos),
        (lambda s: math.tanh(s[0]), np.tanh),
        (lambda s: np.log(s[0]), np.log),
        (lambda s: s[0] ** 2.2, lambda x: x**2.2),
    ],
    ids=["exp", "sin", "cos", "tanh", "log", "power"],
)
def test_they_are_good_to_the_last_digits(order, exact):
    with np.errstate(all="ignore"):
        expected, found = exact(VALUES), on_the_lanes(order, VALUES)
    finite = np.isfinite(expected)
    np.testing.assert_array_max_ulp(found[finite], expected[finite], maxulp=3)
    assert not np.isfinite(found[~finite]).any()
    assert (found != expected)[finite].any(), "the library's own function was used"


def test_the_logarithm_and_the_power_of_formulas():
    special = [0.0, -0.0, 1.0, -1.0, 2.0, -2.0, 3.0, -3.0, 0.5, 5e-324, math.inf, -math.inf]
    x, y = (each.ravel() for each in np.meshgrid(special, special))
    x = np.r_[x, abs(VALUES), RANDOM.integers(0, 1000, 50_000)]
    y = np.r_[y, RANDOM.uniform(-4, 4, len(x) - len(y))]
    both = numba.njit(lambda x, y: [(maths.log(a), maths.power(a, b)) for a, b in zip(x, y)])  # noqa: B905
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(both(x, y), np.c_[np.log(x), x**y], rtol=1e-15, atol=1e-320)
    whole, powers = (each.ravel() for each in np.meshgrid(np.arange(1.0, 300), np.arange(6.0)))
    assert [it for _, it in both(whole, powers)] == (whole.astype(int) ** powers.astype(int)).tolist()


def test_other_powers_are_left_to_numba():
    def order(s):
        return s[0] ** 3 + s[0] ** int(s[0]) + 2 ** int(s[0]) + s[0] ** 0.5 + (np.array([s[0], 1.0]) ** 1.5).sum()

    assert on_the_lanes(order, np.array([4.0]))[0] == order((4.0,))


def test_a_store_of_the_first_release_goes_on_with_the_librarys_functions():
    model = farm.SDE(lambda s: 0.0, noise=1, dt=1, start=1, order=lambda s: math.tanh(s[0]) + s[0] ** 2.2)
    values = RANDOM.uniform(0, 2, (1000, 1))
    model.prepare()
    expected = [math.tanh(x) + x**2.2 for (x,) in values.tolist()]
    assert model.with_first_kernels().order(values).tolist() == expected != model.order(values).tolist()


def test_arrays_and_whole_numbers_still_work():
    found = on_the_lanes(lambda s: np.exp(np.array([s[0], 1.0])).sum() + math.sin(2) + np.pi, np.array([0.5]))
    assert found[0] == pytest.approx(math.exp(0.5) + math.e + math.sin(2) + math.pi, rel=1e-15)
