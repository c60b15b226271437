"""Period means for the tests of `gibbs`: simulated here, or the reference problem."""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

REFERENCE = Path(__file__).parents[2] / "reference"
METHODS = ["univariate", "multivariate", "tebaldi"]


def in_units(ds, units):
    return ds.assign({name: data.assign_attrs(units=units) for name, data in ds.items()})


def reference_problem():
    table = pd.read_csv(REFERENCE / "regional_problem.csv").set_index(["model", "region"])
    ds = table.to_xarray()
    return in_units(ds.assign(ds[["obs", "obs_se"]].isel(model=0, drop=True)), "K")


def simulate(models=12, *, pooled=False, seed=0, **cells):
    """Means drawn from Smith's univariate model, or from the multivariate one if `pooled`."""
    rng, cells = np.random.default_rng(seed), cells or {"region": 3}
    shape = (models, *cells.values())
    by_model = (models, *[1] * len(cells))
    mu, change = rng.uniform(270, 300, shape[1:]), rng.uniform(2, 5, shape[1:])
    sd, bias, future_bias = rng.gamma(6, 1 / 6, shape) ** -0.5, 0, 0
    if pooled:
        sd = sd * rng.gamma(8, 1 / 8, by_model) ** -0.5
        bias = rng.normal(0, 0.7, by_model)
        future_bias = rng.normal(bias, 0.5)
    error = rng.normal(0, sd)
    dims = ("model", *cells)
    ds = xr.Dataset(
        {
            "present": (dims, mu + bias + error),
            "future": (dims, mu + change + future_bias + 0.9 * error + rng.normal(0, 0.6 * sd)),
            "obs": (dims[1:], rng.normal(mu, 0.2)),
            "obs_se": (dims[1:], np.full(shape[1:], 0.2)),
        },
        {"model": [f"M{k}" for k in range(models)]} | {d: np.arange(n) for d, n in cells.items()},
    )
    return in_units(ds, "K")


def rescaled(ds, factor, offset=0.0, units="K"):
    return in_units((ds * factor + offset).assign(obs_se=ds.obs_se * factor), units)
