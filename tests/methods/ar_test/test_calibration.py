"""False alarms and power on simulated pairs, for the cases of the manual's tables."""

import pytest

from benchmarks.ar_calibration import AR1, HARD, POWER, Case, rejections

PAIRS = 20_000  # A rate near 5% has a standard error of 0.15 points.


@pytest.mark.parametrize("case", AR1, ids=Case.label)
def test_false_alarms_are_near_nominal(case):
    assert 0.035 <= rejections(case, PAIRS)["calibrated"] <= 0.065


@pytest.mark.slow
@pytest.mark.parametrize("case", HARD, ids=Case.label)
def test_false_alarms_in_hard_cases(case):
    assert rejections(case, PAIRS)["calibrated"] <= 0.08


@pytest.mark.slow
@pytest.mark.parametrize("case", POWER[:3], ids=Case.label)
def test_power_is_near_that_of_katz(case):
    power = rejections(case, PAIRS, shift=2)
    assert power["calibrated"] > 0.45  # 51.6% if the variance were known.
    assert power["katz"] - power["calibrated"] <= 0.03
