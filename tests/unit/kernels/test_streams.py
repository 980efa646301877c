"""The random numbers deserve their speed."""

import math
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy import stats

import farm
from farm.kernels import streams
from farm.methods.common.resampling import branch, select

BITS = np.random.default_rng(1).integers(0, 2**64, 20_000, dtype=np.uint64)


def noise(keys, steps):
    """(key, step, coordinate): the normal variates that the real kernel draws."""
    model = farm.SDE(lambda s: (-s[0], -s[1]), noise=1, dt=1, start=(0, 0), order=lambda s: s[0])
    model.prepare()
    frames = model.trace(np.zeros((len(keys), 2)), keys, np.full(len(keys), steps), np.ones(len(keys)))
    return frames.state.reshape(len(keys), steps, 2)


def test_the_generator_is_xoshiro256_plus_plus():
    state, drawn = [np.uint64(word) for word in (1, 2, 3, 4)], []
    for _ in range(4):
        bits, *state = map(np.uint64, streams.draw(*state))
        drawn.append(int(bits))
    assert drawn == [41943041, 58720359, 3588806011781223, 3591011842654386]


@pytest.mark.long
def test_the_polynomials_are_good_to_double_precision():
    for bits in (*BITS, *(BITS >> np.uint64(40))[:500], np.uint64(0), ~np.uint64(0)):
        u = streams.uniform(bits)
        assert streams.exponential(bits) == pytest.approx(-math.log(u + 2.0**-53), rel=1e-15, abs=0)
        angle = (u - 0.5) * math.pi / 2
        expected = sorted([abs(math.sin(angle)), math.cos(angle)])
        assert sorted(map(abs, streams.normals(0.5, bits))) == pytest.approx(expected, rel=0, abs=3e-16)


@numba.njit
def tail_counts(key, pairs):
    counts = np.zeros((2, 2, 20), np.int64)
    a, b, c, d = streams.seeded(key)
    for _ in range(pairs):
        first, a, b, c, d = streams.draw(a, b, c, d)
        second, a, b, c, d = streams.draw(a, b, c, d)
        for which, z in enumerate(streams.normals(streams.exponential(first), second)):
            counts[which, int(z < 0), int(2 * abs(z))] += 1
    return counts


@pytest.mark.long
def test_the_normal_tails_out_to_five_sigma():
    pairs = 300_000_000
    beyond = tail_counts(streams.key(1, streams.Use.CHECK)[()], pairs)[..., ::-1].cumsum(axis=-1)[..., ::-1][..., :11]
    share = stats.norm.sf(np.arange(11) / 2)
    assert pairs * share[-1] > 80
    assert abs((beyond - pairs * share) / np.sqrt(pairs * share * (1 - share))).max() < 4


@pytest.mark.parametrize(
    "keys",
    [
        lambda n: streams.key(1, streams.Use.TRIAL, 0, 0, np.arange(n)),
        lambda n: streams.key(np.arange(n), streams.Use.TRIAL, 0, 0, 0),
        lambda n: streams.key(1, streams.Use.TRIAL, np.arange(n), 0, 0),
        lambda n: np.arange(n, dtype=np.uint64),
    ],
    ids=["trials", "seeds", "blocks", "raw keys"],
)
def test_neighbouring_streams_are_normal_and_independent(keys):
    z = noise(keys(200_000), 4).reshape(-1, 8)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    for values in (z, z**2):
        for lag in (1, 2, 64):
            correlation = np.corrcoef(np.hstack([values[lag:], values[:-lag]]).T) - np.eye(16)
            assert abs(correlation).max() * len(z) ** 0.5 < 5


def chosen_points(points, trials, block, at_random, first=0, stop=None):
    keys = streams.key(1, streams.Use.CHOICE, [block])
    ranks, parents, _ = select(first, stop or trials, trials, np.array([points]), keys, keys, at_random)
    return ranks[parents]


@pytest.mark.parametrize(("points", "trials"), [(7, 3), (7, 17), (5, 9000)])
def test_each_point_gets_its_share_of_trials(points, trials):
    mean, blocks = trials / points, 3000
    for at_random, variance in ((False, mean % 1 * (1 - mean % 1)), (True, mean * (1 - 1 / points))):
        counts = np.array(
            [np.bincount(chosen_points(points, trials, b, at_random), minlength=points) for b in range(blocks)]
        )
        assert abs(counts.mean(axis=0) - mean).max() <= 4 * (variance / blocks) ** 0.5
        squares = (counts - mean) ** 2
        assert (abs(squares.mean(axis=0) - variance) <= 4 * squares.std(axis=0) / blocks**0.5).all()


@pytest.mark.parametrize("k", [0.3, 1.0, 2.75])
def test_fractional_trials_are_rounded_without_bias(k):
    counts = np.bincount(branch(BITS, k)[0], minlength=len(BITS))
    assert set(counts) == {math.floor(k), math.ceil(k)}
    assert abs(counts.mean() - k) <= 4 * (k % 1 * (1 - k % 1) / len(BITS)) ** 0.5


@pytest.mark.long
def test_a_processor_without_vector_extensions_gives_the_same_bits(tmp_path):
    script = (
        "import farm\n"
        "for method in ('ffs', 'rb'):\n"
        "    result = farm.run(farm.maier_stein(), method=method, interfaces=[-.7, -.3, .7], trials=9, seed=1)\n"
        "    print(float(result.rate).hex(), int(result.steps))\n"
    )
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    native, plain = (subprocess.check_output([sys.executable, "-c", script], env=env) for env in (None, generic))
    assert plain == native != b""
