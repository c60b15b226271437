"""Functions and random draws in lanes, against NumPy's and SciPy's."""

import numba
import numpy as np
import pytest
from scipy import stats

from xclimens.kernels import lanes, random_lanes
from xclimens.kernels.lanes import WIDTH, rows
from xclimens.kernels.random import streams

SHAPES = np.array([0.05, 0.5, 1, 1.01, 2, 5, 30, 1e4])
COUNT = 40_000


@numba.njit
def log_and_exp(positive, real):
    for k in range(len(real)):
        rows(positive)[k] = lanes.log(rows(positive)[k])
        rows(real)[k] = lanes.exp(rows(real)[k])


@numba.njit
def fill(state, shape, uniform, normal, single, several):
    stream = rows(state)
    for k in range(0, len(normal), 2):
        rows(uniform)[k], rows(uniform)[k + 1] = random_lanes.uniforms(stream)
        rows(normal)[k], rows(normal)[k + 1] = random_lanes.normals(stream)
    for k in range(len(single)):
        rows(single)[k] = random_lanes.gamma(stream, rows(shape)[0])
    random_lanes.fill_gamma(stream, rows(shape)[0] + 1, rows(several), len(several))


def draws(shapes, positions=range(WIDTH)):
    out = np.empty((4, COUNT, WIDTH))
    fill(random_lanes.in_lanes(streams(0, positions)), shapes, *out)
    return out


def test_log_and_exp_are_numpys():
    real = np.random.default_rng(0).uniform(-1, 1, (2000, WIDTH)) * np.geomspace(1e-6, 699, WIDTH)
    logs, powers = np.exp(real), real.copy()
    log_and_exp(logs, powers)
    np.testing.assert_allclose(logs, np.log(np.exp(real)), rtol=1e-14)
    np.testing.assert_allclose(powers, np.exp(real), rtol=2e-13)


def test_a_lane_runs_numpys_generator():
    generator = np.random.SFC64()
    words = np.array(streams(0, [3])[0].tolist(), np.uint64)
    generator.state = {**generator.state, "state": {"state": words}}
    halves = generator.random_raw(200)[::2].copy().view(np.int32)
    np.testing.assert_array_equal(draws(SHAPES)[0, :200, 3], (halves + 2.0**31 + 0.5) / 2**32)


def test_draws_have_their_distributions():
    _, normal, single, several = draws(SHAPES)
    samples = [stats.norm.cdf(normal).ravel()]
    samples += [stats.chi2.cdf(normal[::2] ** 2 + normal[1::2] ** 2, 2).ravel()]
    samples += [np.arctan2(normal[::2], normal[1::2]).ravel() / (2 * np.pi) + 0.5]
    samples += [*stats.gamma.cdf(single, SHAPES).T, *stats.gamma.cdf(several, SHAPES + 1).T]
    assert min(stats.kstest(u, "uniform").pvalue for u in samples) > 1e-3 / len(samples)
    tail = stats.binomtest(int((abs(normal) > 3.5).sum()), normal.size, 2 * stats.norm.sf(3.5))
    assert tail.pvalue > 1e-3


@pytest.mark.parametrize("neighbours", [1.0, 1e6, np.nan])
def test_a_lanes_draws_do_not_depend_on_its_place_or_its_neighbours(neighbours):
    shapes = np.full(WIDTH, neighbours)
    shapes[0] = SHAPES[4]
    np.testing.assert_array_equal(draws(shapes, range(4, 4 + WIDTH))[..., 0], draws(SHAPES)[..., 4])


@numba.njit
def doubled(source, target, sums):
    for j in range(0, source.shape[1], WIDTH):
        values = lanes.load(source, (1, j))
        lanes.store(target, (1, j), values)
        lanes.add_to(target, (1, j), values)
        sums[j // WIDTH] = lanes.across(values)


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.uint8])
def test_rows_of_any_length_are_read_and_written_up_to_their_end(dtype):
    for length in range(1, 2 * WIDTH + 2):
        source = np.arange(100, 100 + 3 * length).reshape(3, length).astype(dtype) // 2
        target, sums = np.ones_like(source), np.empty(-(-length // WIDTH))
        doubled(source, target, sums)
        np.testing.assert_array_equal(target, np.where([[0], [1], [0]], 2 * source, 1))
        assert sums.sum() == source[1].sum()
