import math

import numba
import numpy as np
import pytest
from scipy import stats

from xclimens.kernels import random


@numba.njit
def normals(stream, size):
    out = np.empty(size)
    for i in range(size):
        out[i] = random.normal(stream[0])
    return out


@numba.njit
def gammas(stream, shape, size):
    out = np.empty(size)
    for i in range(size):
        out[i] = random.gamma(stream[0], shape)
    return out


def test_bits_are_those_of_numpys_sfc64():
    stream = random.streams(2**64 - 1, [7])
    numpys = np.random.SFC64()
    numpys.state = {**numpys.state, "state": {"state": stream.view(np.uint64).copy()}}
    assert [random.bits(stream[0]) for _ in range(100)] == numpys.random_raw(100).tolist()


def test_a_stream_depends_only_on_its_seed_and_position():
    table = random.streams(5, np.arange(300)[:, None], np.arange(300))
    assert table[17, 3] == random.streams(5, 17, 3)
    words = [random.streams(seed, np.arange(300)[:, None], np.arange(300))["a"] for seed in (5, 6)]
    assert np.unique(words).size == 2 * 300 * 300


def test_neighbouring_streams_are_independent_from_their_first_draw():
    first = np.array([random.uniform(stream) for stream in random.streams(0, np.arange(20_000))])
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    assert stats.pearsonr(first[1:], first[:-1]).pvalue > 1e-3


def test_normals_have_the_right_body_and_tails():
    draws = normals(random.streams(0, [0]), 10_000_000)
    edges = np.r_[-np.inf, np.linspace(-4.4, 4.4, 441), np.inf]
    counts = np.histogram(draws, edges)[0]
    assert stats.chisquare(counts, draws.size * np.diff(stats.norm.cdf(edges))).pvalue > 1e-3
    tail = np.abs(draws[np.abs(draws) > 3.7])
    assert stats.kstest(tail, stats.truncnorm(3.7, np.inf).cdf).pvalue > 1e-3


@pytest.mark.parametrize("shape", [0.05, 0.9, 1.0, 1.01, 2.5, 40.0, 1e6])
def test_gammas(shape):
    stream = random.streams(0, [1])
    assert stats.kstest(gammas(stream, shape, 400_000), stats.gamma(shape).cdf).pvalue > 1e-3
    single = [random.gamma(stream[0], shape) for _ in range(5000)]
    assert stats.kstest(single, stats.gamma(shape).cdf).pvalue > 1e-3


@pytest.mark.parametrize("d", [2 / 3, 1.0, 5.0, 100.0])
def test_the_gamma_squeeze_never_accepts_what_the_exact_test_rejects(d):
    root = np.linspace(1e-3, 5, 5000)
    x, v = (root - 1) * math.sqrt(9 * d), root**3
    exact = np.exp(x**2 / 2 + d * (1 - v + np.log(v)))
    assert (1 - x**4 / (108 * d * np.minimum(root, 1)) <= exact + 1e-12).all()


def test_a_nan_shape_gives_nan_rather_than_looping():
    assert math.isnan(random.gamma(random.streams(0, [0])[0], math.nan))


def test_slice_sampling_keeps_its_target():
    stream, x, draws = random.streams(0, [2])[0], 0.0, []

    def log_density(point):
        return 2 * point - math.exp(point)

    for _ in range(10_000):
        trial = random.open_slice(stream, x, log_density(x), 6.0)
        while log_density(trial.point) < trial.level:
            trial = random.shrink_slice(stream, trial)
        x = trial.point
        draws.append(x)
    assert stats.kstest(draws[::5], stats.loggamma(2).cdf).pvalue > 1e-3
