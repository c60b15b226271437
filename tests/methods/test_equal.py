"""The plain projection, in the data's units and in percent, and its robustness."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, signal, stats

from tests.support import computing_nothing, oracle
from xclimens import DataWarning

YEARS = np.arange(1971, 2061)
PERIODS = {"baseline": (1981, 2000), "future": (2041, 2060)}


def rain(models=10, cells=200, seed=0, trend=1.0):
    """Yearly means in mm/day, whose trends range from none to strong, shared or opposed."""
    rng = np.random.default_rng(seed)
    rate = rng.normal(0, 0.3, cells) + rng.normal(size=(models, 1, cells)) * rng.uniform(
        0, 0.3, cells
    )
    values = rng.uniform(3, 6, (models, 1, cells)) + trend * rate * ((YEARS - 1971) / 60)[:, None]
    values += rng.normal(0, 0.2, values.shape)
    time = xr.date_range("1971", periods=YEARS.size, freq="YS")
    coords = {"model": [f"m{k}" for k in range(models)], "time": time, "cell": np.arange(cells)}
    return xr.DataArray(values, coords, name="pr", attrs={"units": "mm/day"})


def years(data, period):
    return data.sel(time=slice(*map(str, period)))


def means(data):
    return (years(data, period).mean("time") for period in PERIODS.values())


def test_the_interval_is_students_for_a_further_model():
    before, after = means(pr := rain(cells=3))
    change = (after - before).values
    further = stats.t(9, change.mean(0), change.std(0, ddof=1) * np.sqrt(1.1))
    fit = pr.ens.equal(**PERIODS)
    table = fit.ens.summary()
    assert_allclose([table.lower, table.upper], further.interval(0.9))
    assert_allclose(
        [table.change_lower, table.change_upper],
        stats.t.interval(0.9, 9, change.mean(0), stats.sem(change)),
    )
    assert_allclose(fit.ens.prob(above=0.1, below=0.4), further.cdf(0.4) - further.cdf(0.1))
    score = oracle("scoringrules").crps_t(0.3, 9.0, *further.args[1:], backend="numpy")
    assert_allclose(fit.ens.crps(0.3), score)
    xr.testing.assert_allclose(pr.ens.periods(**PERIODS).ens.equal().change, fit.change)


@pytest.mark.filterwarnings("ignore:The 'name' property is deprecated")  # Within xclim.
def test_robustness_is_xclims_for_twenty_years():
    ensembles, pr = oracle("xclim.ensembles"), rain()
    theirs = pr.rename(model="realization")
    fractions = ensembles.robustness_fractions(
        years(theirs, PERIODS["future"]), years(theirs, PERIODS["baseline"]), test="ipcc-ar6-c"
    )
    expected, fit = ensembles.robustness_categories(fractions), pr.ens.equal(**PERIODS)
    assert set(expected.values) == {1, 2, 3}
    assert_array_equal(fit.robustness, expected)
    assert_allclose(fit.sign_agreement, fractions.agree)
    assert fit.robustness.flag_meanings == expected.flag_meanings
    assert_array_equal(fit.robustness.flag_values, expected.flag_values)


@pytest.mark.parametrize("future", [(2056, 2060), (2021, 2060)])
def test_noise_alone_exceeds_the_threshold_as_theory_says_at_other_lengths(future):
    fit = rain(cells=1000, trend=0).ens.equal(baseline=(1971, 2020), future=future)
    expected = 2 * stats.t.sf(1.645 * np.sqrt(48 / 50), 48)
    assert fit.share_exceeding.mean() == pytest.approx(expected, abs=0.01)


def test_a_control_run_allows_for_slow_variability():
    def slow(models, length, seed):
        noise = np.random.default_rng(seed).normal(0, 0.1, (models, length + 50, 150))
        return 4 + signal.lfilter([1], [1, -0.7], noise, axis=1)[:, 50:]

    pr = rain(cells=150).copy(data=slow(10, YEARS.size, 1))
    coords = {"time": np.arange(1000), "cell": pr.cell}
    control = xr.DataArray(slow(1, 1000, 2)[0], coords, attrs={"units": "mm/day"})
    assert pr.ens.equal(**PERIODS).share_exceeding.mean() > 0.4
    found = pr.ens.equal(**PERIODS, variability=control).share_exceeding.mean()
    assert found == pytest.approx(0.1, abs=0.025)


def test_many_runs_do_not_lower_the_threshold():
    runs = xr.concat([rain(seed=seed, trend=0) for seed in range(9)], "member")
    assert runs.ens.equal(**PERIODS).share_exceeding.mean() < 0.005


@pytest.mark.parametrize(("units", "factor"), [("kg m-2 s-1", 1 / 86400), ("mm/month", 30.44)])
def test_percent_is_of_each_models_own_baseline_in_any_units(units, factor):
    pr = rain(cells=4)
    pr[..., 0] *= 1e-3
    before, after = means(pr)
    with pytest.warns(DataWarning, match="In 1 of 4 cells the baseline is too near zero"):
        fit = (pr * factor).assign_attrs(units=units).ens.equal(**PERIODS, relative=True)
    assert_array_equal(fit.near_zero, [True, False, False, False])
    assert (
        fit.ens.summary()[["change", "lower", "robustness"]]
        .isel(cell=0)
        .to_dataarray()
        .isnull()
        .all()
    )
    assert_allclose(fit.change[1:], (100 * (after / before - 1)).mean("model")[1:])
    assert fit.change.units == "%"


def test_no_interval_goes_below_total_drying():
    pr = rain(models=4, cells=1).isel(cell=0)
    pr[:, 60:] *= np.array([0.01, 0.05, 0.2, 0.9])[:, None]
    fit = pr.ens.equal(**PERIODS, relative=True)
    uncut = stats.t(3, float(fit.change), float(fit.predictive_scale))
    assert uncut.ppf(0.05) < fit.ens.summary().lower == -100
    assert fit.ens.prob(below=-100) == 0
    assert fit.ens.prob(above=-101) == 1
    below = integrate.quad(lambda x: uncut.cdf(x) ** 2, -100, -60)[0]
    above = integrate.quad(lambda x: uncut.sf(x) ** 2, -60, np.inf)[0]
    assert_allclose(fit.ens.crps(-60), below + above, rtol=1e-6)


def test_percent_of_celsius_is_refused():
    with pytest.raises(ValueError, match=r"true zero.*'degC'"):
        rain().assign_attrs(units="degC").ens.equal(**PERIODS, relative=True)


def test_a_family_counts_once_even_where_it_has_lost_a_model():
    pr = rain(cells=2)
    copies = (pr[[0] * 4] + 0.01 * rain(4, 2, seed=1).values).assign_coords(model=list("abcd"))
    both = xr.concat([pr, copies], "model").assign_attrs(pr.attrs)
    both = both.assign_coords(family=("model", [*pr.model.values, *["m0"] * 4]))
    both[-1, :, 0] = np.nan
    fit, alone = both.ens.equal(**PERIODS, weights="family"), pr.ens.equal(**PERIODS).change
    assert_allclose(fit.weight.groupby("family").sum(), 0.1)
    assert (abs(fit.change - alone) < abs(both.ens.equal(**PERIODS).change - alone) / 5).all()


def test_weights_are_matched_by_label():
    pr = rain(cells=2)
    weights = xr.DataArray(np.arange(1.0, 11), {"model": pr.model.values})
    fit = pr.ens.equal(**PERIODS, weights=weights[::-1])
    assert_allclose(fit.change, fit.model_change.weighted(weights).mean("model"))
    for bad, message in [
        (weights[1:], "lacks the models m0"),
        (-weights, "not negative"),
        ("x", "name a"),
    ]:
        with pytest.raises(ValueError, match=message):
            pr.ens.equal(**PERIODS, weights=bad)


def test_chunked_input_stays_lazy_and_gives_the_same():
    pr = rain(cells=6).assign_coords(family=("model", list("aabcdefggg")))
    options = {**PERIODS, "relative": True, "weights": "family"}
    with computing_nothing():
        lazy = pr.chunk(model=3, cell=4, time=25).ens.equal(**options).ens.summary()
    xr.testing.assert_allclose(lazy.compute(), pr.ens.equal(**options).ens.summary(), rtol=1e-13)


def test_selecting_models_from_the_result_is_refused():
    with pytest.raises(ValueError, match="Select them from the ensemble"):
        rain(cells=2).ens.equal(**PERIODS).isel(model=slice(4)).ens.summary()


def test_a_coordinate_of_true_and_false_chooses_models():
    pr = rain(cells=2).assign_coords(chosen=("model", np.arange(10) > 1))
    fit = pr.ens.equal(**PERIODS, weights="chosen")
    assert_allclose(fit.change, pr[2:].ens.equal(**PERIODS).change)
    assert not fit.weight[:2].any()
