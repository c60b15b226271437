"""The Dataset that holds a fit, and the way back from it to the kernels' arrays."""

from __future__ import annotations

import functools
import json
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xclimens.ensemble.grids import area_weights
from xclimens.ensemble.units import one_kelvin, units_of
from xclimens.kernels.bma import kriging
from xclimens.kernels.bma.fit import Draws, Fit
from xclimens.kernels.bma.kriging import Delta, Line
from xclimens.kernels.bma.lattice import Lattice
from xclimens.kernels.bma.sampler import unmixed
from xclimens.kernels.bma.single import Single, Training
from xclimens.kernels.diagnostics import diagnose
from xclimens.methods.bma import constrained
from xclimens.methods.bma.steps import Clock, locations
from xclimens.results.attributes import describe

REFERENCES = (
    "Bhat, Haran, Terando and Keller (2011), J. Agric. Biol. Environ. Stat. 16, 606-628; "
    "Raftery, Gneiting, Balabdaoui and Polakowski (2005), Mon. Weather Rev. 133, 1155-1174"
)
TIME = "training_time"
PARAMETERS = ("weight", "intercept", "slope", "noise_variance")  # In the order of Draws.
_DELTA = ("residual_variance", "kappa", "space_range", "time_range")  # In the order of Delta.
_KNOTS = ("knot_lat", "knot_lon", "knot_time")

# Each variable's long name and units; 1 and 2 stand for that power of the data's units.
_DESCRIPTIONS: dict[str, tuple[str, str | int]] = {
    "weight": ("model weight", "1"),
    "intercept": ("intercept", 1),
    "slope": ("slope", "1"),
    "slope_sd": ("standard deviation of the constrained slope", "1"),
    "sensitivity": ("large-scale forced change, relative to the ensemble mean's", "1"),
    "observed_sensitivity": ("observed large-scale forced change, relative to the mean's", "1"),
    "sensitivity_sd": ("posterior standard deviation of each sensitivity", "1"),
    "sensitivity_prior_sd": ("standard deviation of the sensitivity across models", "1"),
    "noise_variance": ("noise variance within the mixture", 2),
    "residual_variance": ("noise variance of the model on its own", 2),
    "kappa": ("squared amplitude of the space-time kernel", 2),
    "space_range": ("spatial range of the kernel", "km"),
    "time_range": ("temporal range of the kernel", "year"),
    "model_log_likelihood": ("log-likelihood of the model on its own", "1"),
    "bic": ("BIC of the model on its own", "1"),
    "bic_independent": ("BIC of the model on its own, without the space-time term", "1"),
    "r_hat": ("R-hat of the weight", "1"),
    "ess_bulk": ("bulk effective sample size of the weight", "1"),
    "left_out": ("model left out for covering too few of the observed points", "1"),
    "log_likelihood": ("log-likelihood of the mixture at its optimum or posterior mode", "1"),
    "likelihood_power": ("power of the likelihood that allows for correlated points", "1"),
    "n_points": ("points fitted", "1"),
    "converged": ("the optimisers and the chains converged", "1"),
}


class Arranged(NamedTuple):
    """The kernels' view of a fit's data."""

    data: Training
    models: np.ndarray  # Where each of its models is along the model dimension.
    located: bool


def arrange(fields: xr.DataArray, obs: xr.DataArray, used: np.ndarray) -> Arranged:
    """Flatten (model, time, *places) and (time, *places), dropping what is never observed.

    Models are sorted by name and places by location, so that a seed gives the same draws
    whatever their order.
    """
    places = [str(dim) for dim in obs.dims[1:]]
    values = obs.values.reshape(len(obs), -1)
    found = locations(obs, places)
    lat, lon = (
        np.zeros((2, values.shape[1])) if found is None else (x.values.ravel() for x in found)
    )
    lon = lon % 360
    order = np.lexsort((lon, lat))
    order = order[np.isfinite(values).any(axis=0)[order]]
    models = np.argsort(fields[fields.dims[0]].values.astype(str), kind="stable")
    models = models[used[models]]
    flat = fields.values.reshape(len(fields), *values.shape)
    chosen = np.empty((models.size, len(obs), order.size))
    for row, k in zip(chosen, models, strict=True):
        np.take(flat[k], order, axis=1, out=row)
    times = obs[obs.dims[0]].values.astype(float)
    area = area_weights(obs).variable.set_dims(obs[0].sizes).values.ravel()
    data = Training(values.take(order, axis=1), chosen, times, lat[order], lon[order], area[order])
    return Arranged(data, models, found is not None)


def estimates(
    fit: Fit,
    arranged: Arranged,
    fields: xr.DataArray,
    lattice: Lattice | None,
    free_slope: bool,
    units: str | None,
) -> xr.Dataset:
    """The parameters and their diagnostics, along the model dimension of ``fields``."""
    dim, size = str(fields.dims[0]), len(fields)
    points = int(np.isfinite(arranged.data.obs).sum())
    single = Single(*np.array(fit.singles).T)
    plain = 2 + free_slope
    extra = 0 if lattice is None else 1 + (lattice.places > 1) + (lattice.time.size > 1)
    table: dict[str, Any] = {
        name: draws.mean(axis=(0, 1)) for name, draws in zip(PARAMETERS, fit.draws, strict=True)
    }
    table |= constrained.by_model(fit.constraint)
    table["residual_variance"] = single.psi
    if lattice is not None:
        table["kappa"] = single.kappa
        table["space_range"] = single.space_range * (1 if lattice.places > 1 else np.nan)
        table["time_range"] = single.time_range * (1 if lattice.time.size > 1 else np.nan)
    table["model_log_likelihood"] = single.log_likelihood
    table["bic"] = (plain + extra) * math.log(points) - 2 * single.log_likelihood
    table["bic_independent"] = plain * math.log(points) - 2 * single.independent_log_likelihood
    if fit.draws.weight.shape[1] > 1:
        table["r_hat"], table["ess_bulk"] = diagnose(fit.draws.weight)
        for name, draws in zip(PARAMETERS, fit.draws, strict=True):
            table[f"{name}_mcse"], table[f"{name}_draws"] = _batch_error(draws), draws

    variables = {
        "left_out": xr.Variable(dim, ~np.isin(np.arange(size), arranged.models)),
        "log_likelihood": xr.Variable((), fit.log_likelihood),
        "likelihood_power": xr.Variable((), fit.power),
        "n_points": xr.Variable((), points),
        "converged": xr.Variable((), fit.optimised and not unmixed(fit.draws.weight).any()),
    }
    by_model = {}
    for name, values in table.items():
        full = np.full((*values.shape[:-1], size), 0.0 if name.startswith("weight") else np.nan)
        full[..., arranged.models] = values
        by_model[name] = xr.Variable(("chain", "draw", dim)[-values.ndim :], full)
    variables = by_model | constrained.scalars(fit.constraint) | variables
    for name, variable in variables.items():
        variable.attrs = _attributes(name, units)
    coords: dict[Any, Any] = {n: c.variable for n, c in fields.coords.items() if c.dims == (dim,)}
    if "r_hat" in table:
        coords["chain"], coords["draw"] = map(np.arange, fit.draws.weight.shape[:2])
    return xr.Dataset(variables, coords)


def _batch_error(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the mean, by batch means (Jones et al. 2006)."""
    chains, length, models = draws.shape
    size = math.isqrt(length)
    means = draws[:, : length // size * size].reshape(-1, size, models).mean(axis=1)
    return (means - means[0]).std(axis=0, ddof=1) * math.sqrt(size / (chains * length))


@functools.cache
def _attributes(name: str, units: str | None) -> Mapping[str, str]:
    long_name, kind = _DESCRIPTIONS[name.removesuffix("_draws").removesuffix("_mcse")]
    if name.endswith("_mcse"):
        long_name = f"Monte Carlo standard error of the mean {long_name}"
    base = {1.0: "K", None: units}.get(one_kelvin(units), "degR")
    powers = {1: units, 2: base and (f"{base}2" if base.isalpha() else f"({base})^2")}
    own = kind if isinstance(kind, str) else powers[kind]
    return describe(xr.DataArray(), long_name, own, difference=kind == 1).attrs


def knot_coordinates(lattice: Lattice | None) -> dict[str, xr.DataArray]:
    if lattice is None:
        return {}
    words = (("latitude", "degree"), ("longitude", "degree"), ("time", "year"))
    return {
        name: describe(xr.DataArray(values, dims=name), f"{axis} of the knots", units)
        for name, values, (axis, units) in zip(_KNOTS, lattice, words, strict=True)
    }


def over_loops(
    sizes: Mapping[Any, int], labels: xr.DataArray, one: Callable[[dict[Any, int]], xr.Dataset]
) -> xr.Dataset:
    """Call ``one`` at every position along the dimensions of ``sizes``, and join the results.

    They take the coordinates that ``labels`` has along those dimensions.
    """
    along = {n: c.variable for n, c in labels.coords.items() if set(c.dims) & set(sizes)}
    parts = [
        one(dict(zip(sizes, at, strict=True))).drop_vars(along, errors="ignore")
        for at in np.ndindex(*sizes.values())
    ]
    for dim, size in reversed(list(sizes.items())):
        parts = [
            xr.concat(parts[i : i + size], dim, "all", "minimal", "override", join="exact")
            for i in range(0, len(parts), size)
        ]
    joined = parts[0]
    return joined.assign_coords({n: c for n, c in along.items() if set(c.dims) <= set(joined.dims)})


class Stored:
    """A fit with no looped dimension, read back from its Dataset."""

    def __init__(self, fit: xr.Dataset) -> None:
        self.fit, self.dim = fit, str(fit.attrs["model_dim"])
        self.places: list[str] = json.loads(fit.attrs["place_dims"])
        self.units = units_of(fit["training_obs"])
        self.timed = fit.attrs["time_step"] != "none"
        season = json.loads(fit.attrs.get("season_months", "null"))
        self.clock = Clock(fit.attrs["time_step"] if self.timed else "annual", season)
        self.lattice = Lattice(*(fit[n].values for n in _KNOTS)) if fit.attrs["spacetime"] else None

    def arranged(self) -> Arranged:
        """The training data, refusing a fit from which part of them has been cut."""
        obs, dims = self.fit["training_obs"].compute(), (TIME, *self.places)
        if set(obs.dims) != set(dims) or int(obs.count()) != int(self.fit["n_points"]):
            raise ValueError(
                "Part of this fit's training data has been cut away. Use the whole fit, and select "
                "places or times from the new fields or from the prediction."
            )
        fields = self.fit["training_models"].transpose(self.dim, *dims)
        return arrange(fields, obs.transpose(*dims), ~self.fit["left_out"].values.astype(bool))

    def deltas(self, models: np.ndarray) -> list[Delta]:
        if self.lattice is None:
            return []
        # A range that had no axis to act along is stored as NaN, and any value will do.
        table = np.nan_to_num([self.fit[name].values[models] for name in _DELTA], nan=1.0)
        return [Delta(*row) for row in table.T]

    def lines(self, models: np.ndarray) -> list[Line]:
        columns = (self.fit.get(f"{name}_draws", self.fit[name]) for name in PARAMETERS)
        draws = Draws(*(c.transpose(..., self.dim).values[..., models] for c in columns))
        return kriging.lines(*(part.reshape(-1, models.size) for part in draws))


def looped(fit: xr.Dataset) -> dict[Any, int]:
    """The sizes of the dimensions that ``fit`` was looped over."""
    dim = fit.attrs["model_dim"]
    if dim not in fit["weight"].dims:
        raise ValueError(f"This fit has been reduced to one model along {dim!r}; use it whole.")
    return {name: size for name, size in fit["weight"].sizes.items() if name != dim}
