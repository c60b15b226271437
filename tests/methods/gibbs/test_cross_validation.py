import numpy as np
import pytest
import xarray as xr
from scipy import stats

from tests.methods.gibbs.ensembles import in_units, simulate
from tests.support import computing_nothing, oracle

PREDICTIVE = ["univariate", "multivariate"]


GAMMAS = {
    "univariate": {"theta": (3, 1), "a_lambda": (6, 2), "b_lambda": (4, 1.5)},
    "multivariate": {
        "theta": (4, 1),
        "phi": (3, 2),
        "psi_0": (4, 3),
        "theta_0": (5, 2),
        "a_lambda": (6, 2),
        "c": (4, 1),
    },
}


def from_the_priors(method, ensembles, models, regions):
    """Means drawn from the model, priors included, for which a PIT is exactly uniform.

    The priors of the true means stay flat, as no PIT depends on where those are.
    """
    rng, priors = np.random.default_rng(0), {**GAMMAS[method], "beta": (0.8, 0.3)}
    shape, by_model = (ensembles, models, regions), (ensembles, models, 1)
    by_region = (ensembles, 1, regions)
    p = {
        name: rng.gamma(a, 1 / b, by_region if name in ("theta", "phi") else (ensembles, 1, 1))
        for name, (a, b) in GAMMAS[method].items()
    }
    precision = rng.gamma(p["a_lambda"], 1 / p.get("b_lambda", p["a_lambda"]), by_model)
    bias = future_bias = 0
    if method == "multivariate":
        priors["beta_0"] = (1, 0.3)
        precision = precision * rng.gamma(p["c"], 1 / p["c"], shape)
        bias = rng.normal(0, p["psi_0"] ** -0.5, by_model)
        slope = rng.normal(*priors["beta_0"], (ensembles, 1, 1))
        future_bias = rng.normal(slope * bias, (p["theta_0"] * p["psi_0"]) ** -0.5)
    error = rng.normal(0, (precision * p.get("phi", 1)) ** -0.5)
    mean = 3 + future_bias + rng.normal(*priors["beta"], by_region) * error
    dims = ("ensemble", "model", "region")
    ds = xr.Dataset(
        {
            "present": (dims, 280 + bias + error),
            "future": (dims, rng.normal(280 + mean, (precision * p["theta"]) ** -0.5)),
            "obs": (dims[::2], rng.normal(280, 0.2, shape[::2])),
            "obs_se": 0.2,
        }
    )
    return in_units(ds, "K"), priors


@pytest.mark.filterwarnings("ignore::xclimens.ConvergenceWarning")
@pytest.mark.parametrize(
    ("method", "regions"),
    [("univariate", 1), pytest.param("multivariate", 3, marks=pytest.mark.slow)],
)
def test_pits_are_uniform_on_data_from_the_model(method, regions):
    ds, priors = from_the_priors(method, 150, 6, regions)
    fit = ds.ens.gibbs(method=method, priors=priors, chains=1, draws=200, keep=(), seed=0)
    pit = fit.ens.cross_validate().pit[..., 0].values.ravel()  # Regions share a model's bias.
    assert stats.kstest(pit, "uniform").pvalue > 1e-3
    assert stats.binomtest(int((abs(pit - 0.5) < 0.45).sum()), pit.size, 0.9).pvalue > 1e-3


@pytest.mark.parametrize("method", PREDICTIVE)
def test_a_pit_is_the_predictive_probability_of_a_fit_without_the_model(method):
    ds = simulate(8, pooled=True)
    ds.present[1, 2] = ds.future[1, 2] = np.nan
    checked = ds.ens.gibbs(method=method, seed=0).ens.cross_validate(draws=2500)
    for model in ("M1", "M5"):
        rest = ds.drop_sel(model=model).ens.gibbs(method=method, draws=5000, seed=1)
        change = (ds.future - ds.present).sel(model=model)
        expected = (rest.predictive < change).mean(("chain", "draw")).where(change.notnull())
        np.testing.assert_allclose(checked.pit.sel(model=model), expected, atol=0.025)
    first = checked.isel(region=0)
    ks = stats.kstest(first.pit, "uniform").statistic
    assert float(first.statistic.sel(test="kolmogorov_smirnov")) == pytest.approx(ks)
    table = checked.ens.summary(level=0.5)
    assert table.n_models.values.tolist() == [8, 8, 7]
    assert table.coverage[0] == ((first.pit >= 0.25) & (first.pit <= 0.75)).mean()


@pytest.mark.parametrize("method", PREDICTIVE)
def test_a_reopened_result_gives_the_same_numbers(method, tmp_path):
    oracle("netCDF4")
    ds = simulate(6, scenario=2, region=2).rename(model="source_id")
    fit = ds.ens.gibbs(method=method, beta=1, priors={"theta": (2, 1)}, keep=(), seed=2**64 - 1)
    fit.to_netcdf(tmp_path / "fit.nc")
    checked = fit.ens.cross_validate(workers=1)
    with xr.open_dataset(tmp_path / "fit.nc") as reopened:
        xr.testing.assert_equal(reopened.ens.cross_validate(workers=2), checked)
        part = reopened.sel(scenario=1).ens.cross_validate()
    xr.testing.assert_equal(part, checked.sel(scenario=1))
    checked.to_netcdf(tmp_path / "checked.nc")
    xr.testing.assert_equal(
        xr.load_dataset(tmp_path / "checked.nc").ens.summary(), checked.ens.summary()
    )


def test_a_lazy_fit_gives_lazy_folds():
    ds = simulate(6)
    with computing_nothing():
        lazy = ds.chunk(region=1).ens.gibbs(seed=0).ens.cross_validate()
    xr.testing.assert_equal(lazy.compute(), ds.ens.gibbs(seed=0).ens.cross_validate())


def test_what_cannot_be_cross_validated_is_refused():
    ds = simulate()
    with pytest.raises(ValueError, match="no predictive distribution"):
        ds.ens.gibbs(method="tebaldi", seed=0).ens.cross_validate()
    fit = ds.ens.gibbs(method="multivariate", seed=0)
    with pytest.raises(ValueError, match="select afterwards"):
        fit.isel(region=[0, 1]).ens.cross_validate()
    with pytest.raises(ValueError, match="select afterwards"):
        fit.where(fit.region > 0).ens.cross_validate()
    with pytest.raises(ValueError, match="at least 4 models"):
        fit.isel(model=[0, 1, 2]).ens.cross_validate()
    with pytest.raises(ValueError, match="obs_se, which this result lacks"):
        fit.drop_vars("obs_se").ens.cross_validate()
