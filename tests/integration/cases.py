"""One small simulated ensemble, and a quick call of every method on it."""

from functools import cache

import numpy as np
import pytest
import xarray as xr

MODELS = ["alder", "birch", "cedar", "elm", "fir", "hazel"]
BASELINE, FUTURE, TRAIN = (1961, 1980), (2001, 2020), (1961, 1990)

# Six models and short chains suffice to compare two runs with each other, but do draw warnings.
SMALL_AND_SHORT = pytest.mark.filterwarnings(
    "ignore::xclimens.ConvergenceWarning",
    "ignore:The posterior has collapsed",
    "ignore:.*seasonal means vary more",  # The ensemble warms, and is not detrended.
    "ignore:The priors. rather than the data",
)


def ensemble():
    """Monthly fields in K with biases, warming and weather, and observations to 1990."""
    rng = np.random.default_rng(0)
    time = xr.date_range("1960-01-01", "2020-12-01", freq="MS")
    lat, lon = np.array([-50.1, -20.1, 9.9, 39.9, 69.9]), np.arange(20.1, 360, 60)
    shape = (len(MODELS) + 1, len(time), len(lat), len(lon))
    climate = 270 + 25 * np.cos(np.radians(lat))[:, None]
    cycle = 5 * np.cos(2 * np.pi * time.month.values / 12)[:, None, None]
    rate = rng.uniform(1, 4, (shape[0], 1, 1, 1)) + rng.normal(0, 0.5, (shape[0], 1, *shape[2:]))
    warming = rate * np.linspace(0, 1, len(time))[:, None, None]
    bias = rng.normal(0, 1.5, (shape[0], 1, *shape[2:]))
    values = climate + cycle + warming + bias + rng.normal(0, 1.5, shape)
    # Exact in float32, so that storing it so changes nothing.
    values = values.astype(np.float32).astype(float)
    return xr.Dataset(
        {
            "tas": (("model", "time", "lat", "lon"), values[1:], {"units": "K"}),
            "tas_obs": (("time_obs", "lat", "lon"), values[0, :372], {"units": "K"}),
        },
        {"model": MODELS, "time": time, "time_obs": time[:372], "lat": lat, "lon": lon},
        {"source": "simulated"},
    )


def in_units(data, units):
    scale, zero = {"K": (1, 0), "degF": (1.8, -459.67)}.get(units, (1, -273.15))
    return (data * scale + zero).assign_attrs(units=units)


def _bma(ds, *, future, **options):
    fit = ds.ens.bma(knots=(2, 3, 2), inference="ml", **options)
    return fit.ens.predict(ds, period=future, average="time")


_BOTH = ("obs", "baseline", "future")
_SAMPLING = {"seed": 0, "chains": 2, "draws": 400}
_LMC = {"knots": 6, "blocks": 2, "varying": False, "inference": "laplace", "seed": 0}

# For each method: the call, the shared arguments that it takes, and the variables to compare.
METHODS = {
    "periods": (
        lambda ds, workers=None, **k: ds.ens.periods(**k),
        _BOTH,
        ["present", "obs", "obs_se"],
    ),
    "rea": (lambda ds, **k: ds.ens.rea(**k), _BOTH, ["change", "weight"]),
    "gibbs": (lambda ds, **k: ds.ens.gibbs(**_SAMPLING, **k), _BOTH, ["change", "weight"]),
    "gibbs_multivariate": (
        lambda ds, **k: ds.ens.gibbs(method="multivariate", **_SAMPLING, **k),
        _BOTH,
        ["change", "weight"],
    ),
    "ar_fit": (
        lambda ds, baseline, **k: ds.ens.ar_fit(period=baseline, **k),
        ("baseline",),
        ["time_mean", "se"],
    ),
    "ar_test": (lambda ds, **k: ds.ens.ar_test(**k), _BOTH[1:], ["change", "p_value"]),
    "bma": (_bma, (*_BOTH, "train"), ["change"]),
    "lmc_fsa": (lambda ds, **k: ds.ens.lmc_fsa(**_LMC, **k), _BOTH[:2], ["sd", "error_mean"]),
    "climwip": (
        lambda ds, **k: ds.ens.climwip(sigma_performance=0.6, **k),
        (*_BOTH, "train"),
        ["change", "weight"],
    ),
    "evaluate": (
        lambda ds, **k: ds.ens.evaluate(methods=["equal", "rea"], seed=0, **k),
        ("baseline", "future", "train"),
        ["crps", "coverage"],
    ),
}
CELLWISE = ["periods", "rea", "gibbs", "ar_fit", "ar_test"]


def takes_obs(method):
    return "obs" in METHODS[method][1]


def run(method, ds, **options):
    call, shared, _ = METHODS[method]
    given = {"obs": None, "baseline": BASELINE, "future": FUTURE, "train": TRAIN, **options}
    unused = {"obs", "baseline", "future", "train"} - set(shared)
    return call(ds, **{name: value for name, value in given.items() if name not in unused})


@cache
def clean(method, season=None):
    return run(method, ensemble(), season=season)


def assert_same(method, found, expected):
    """Compare a result by label, whatever its names for dimensions, longitudes and units."""
    for name in METHODS[method][2]:
        data = found[name].reset_coords(drop=True)
        names = {
            "latitude": "lat",
            "longitude": "lon",
            "source_id": "model",
            "realization": "model",
        }
        data = data.rename({old: new for old, new in names.items() if old in data.dims})
        if "lon" in data.dims:
            data = data.assign_coords(lon=data.lon % 360).sortby("lon")
            data = data.sel(lat=expected.lat, lon=expected.lon, method="nearest")
        if "model" in data.dims:
            data = data.sel(model=expected.model)
        scale, zero = {"degC": (1, -273.15), "degF": (1.8, -459.67)}.get(data.units, (1, 0))
        data = (data - (0 if "units_metadata" in data.attrs else zero)) / scale
        # Optimisers stop within their own tolerance; all else differs by rounding alone.
        tolerance = 1e-3 if method in ("bma", "lmc_fsa") else 1e-6
        np.testing.assert_allclose(
            data.transpose(*expected[name].dims), expected[name], rtol=0, atol=tolerance
        )
