"""Which of three simulated models share their errors."""

from __future__ import annotations

import itertools

import numpy as np
import xarray as xr

from xclimens.methods.lmc_fsa import lmc_fsa

CORRELATION = np.array([[1.0, 0.8, 0.2], [0.8, 1.0, 0.2], [0.2, 0.2, 1.0]])


def simulate(sites: int = 150, seed: int = 0) -> xr.Dataset:
    """Simulated errors of three models at stations on a plane, with the ``CORRELATION`` above."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 1000, (2, sites))
    spatial = np.exp(-np.hypot(x[:, None] - x, y[:, None] - y) / 100)
    fields = np.linalg.cholesky(spatial) @ rng.standard_normal((sites, 3))
    error = np.linalg.cholesky(CORRELATION) @ fields.T
    km = {"units": "km"}
    return xr.Dataset(
        {"tas_error": (("model", "station"), error, {"units": "K"})},
        {"model": ["a", "b", "c"], "x": ("station", x, km), "y": ("station", y, km)},
        {"source": "simulated"},
    )


def report() -> str:
    """The fitted correlations beside the true ones."""
    ds = simulate()
    fit = lmc_fsa(ds, errors=True, knots=20, blocks=3, inference="laplace", seed=0, progress=False)
    table = fit.ens.summary()
    lines = [
        "Which models share their errors? (lmc_fsa)",
        f"Simulated errors of 3 models at {ds.sizes['station']} stations; Laplace inference.",
        "  models   truth   fitted correlation (90% interval)",
    ]
    for i, j in itertools.combinations(range(3), 2):
        pair = table.isel(model=i, model2=j)
        lines.append(
            f"  {pair.model.item()}, {pair.model2.item()}      {CORRELATION[i, j]:.2f}   "
            f"{pair.correlation.item():.2f} ({pair.lower.item():.2f} to {pair.upper.item():.2f})"
        )
    lines.append(f"The 3 models are worth {table.effective_models.item():.1f} independent ones.")
    return "\n".join(lines)
