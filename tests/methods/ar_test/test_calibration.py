"""False alarms and power on simulated pairs, for the cases of the manual's tables."""

import warnings

import numpy as np
import pytest

from benchmarks.ar_calibration import AR1, HARD, POWER, Case, power, rejections, simulate
from tests.methods.ar_test.reference import labelled, red_noise

PAIRS = 20_000  # A rate near 5% has a standard error of 0.15 points.


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=pytest.mark.slow) if case.length > 90 else case for case in AR1],
    ids=Case.label,
)
def test_false_alarms_are_near_nominal(case):
    assert 0.035 <= rejections(case, PAIRS)["calibrated"] <= 0.065


@pytest.mark.filterwarnings("ignore:.*so near 1")
@pytest.mark.parametrize("detrend", [False, True])
@pytest.mark.parametrize("members", [2, 3])
def test_a_few_members_of_one_decade(members, detrend):
    before, after = (
        labelled(red_noise((10, members, 4000), (0,), seed), dims=("time", "member", "cell"))
        for seed in (0, 1)
    )
    test = after.ens.ar_test(control=before, detrend=detrend)
    assert 0.035 <= test.significant.mean() <= 0.065


@pytest.mark.parametrize("rho", [0, 0.6])
def test_excess_variance_is_flagged_at_its_level(rho):
    x = simulate(Case((rho,), 5, "day"), 5, 8000, np.random.default_rng(0))
    assert 0.035 <= x.ens.ar_fit().excess_variance.mean() <= 0.065


def test_excess_variance_is_seldom_warned_of_when_cells_move_together():
    x = simulate(Case((0,), 5, "day"), 5, 200, np.random.default_rng(0))
    fit = x.ens.ar_fit()
    flagged = np.flatnonzero(fit.excess_variance)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for pair in flagged:
            x.isel(pair=[pair] * 20).ens.ar_fit()
    # 5% of these 200 maps are flagged throughout, and 1% should be warned of.
    assert len(caught) <= 5 < len(flagged)


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD, ids=Case.label)
def test_false_alarms_in_hard_cases(case):
    assert rejections(case, PAIRS)["calibrated"] <= 0.08


@pytest.mark.slow
@pytest.mark.parametrize("case", POWER, ids=Case.label)
def test_power_is_near_that_of_katz(case):
    found = power(case, PAIRS)
    assert found["calibrated"] > 0.45  # 51.6% if the variance were known.
    assert found["matched"] - found["calibrated"] <= 0.03
    if sum(case.coefficients) <= 0.6:  # Beyond that, Katz's test gains from its false alarms.
        assert found["katz"] - found["calibrated"] <= 0.03
