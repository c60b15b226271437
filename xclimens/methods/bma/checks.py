"""What a fit refuses beforehand, and what it warns of afterwards."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xclimens.errors import ConvergenceWarning, listing, warn
from xclimens.kernels.bma.constraint import large_scale
from xclimens.kernels.bma.fit import Fit
from xclimens.kernels.bma.sampler import NOTABLE_WEIGHT
from xclimens.kernels.bma.single import Training
from xclimens.kernels.diagnostics import diagnose
from xclimens.kernels.smoother import stray_year
from xclimens.memory import check_fits
from xclimens.methods.bma.settings import Settings
from xclimens.results.convergence import ChainLimits

_LIMITS = ChainLimits(1.05, 100)
_YEARS_TO_JUDGE = 20  # In fewer, no year can be said to stray.
_COLLAPSED_SLOPE = 0.7
_UNLIKE = 20.0  # Below the 30 between a month's amount and a day's.
_ROUNDING = 1e-4  # Of the observations' spread: single precision near 300 K leaves 1e-5 K.

_MOST_IN_MIXTURE = 200  # Models. The paper's stage 2 takes time as the cube of their number.
_BYTES_PER_DRAW = 150  # Four parameters of one model, and the copies that diagnostics make.


def check_draws(settings: Settings, models: int) -> None:
    if settings.inference == "mcmc":
        size = _BYTES_PER_DRAW * settings.chains * settings.draws * models
        what = f"Keeping draws={settings.draws} from chains={settings.chains} for {models} models"
        check_fits(size, what, "Lower draws or chains.")


def check_mixture_size(data: Training, settings: Settings) -> None:
    if len(data.models) > _MOST_IN_MIXTURE and settings.mixture == "point":
        raise ValueError(
            f"With shared weather, bma takes at most {_MOST_IN_MIXTURE} models; got "
            f"{len(data.models)}. Put runs of one model along a 'member' dimension, or for "
            "free-running models pass weather='own', which has no limit."
        )


def screen(data: Training, names: np.ndarray, slope: float | str) -> None:
    """Refuse data for which some likelihood has no maximum, and warn of unlike scales."""
    observed = np.isfinite(data.obs)
    z = data.obs[observed]
    if not z.std() > 1e-12 * np.abs(z).max():
        raise ValueError(
            "The observations do not vary, so there is nothing to fit. With a single time step, "
            "pass anomalies=False."
        )
    z = z - z.mean()
    size, ratios = np.linalg.norm(z), []
    for name, model in zip(names, data.models, strict=True):
        y = model[observed]
        y -= y.mean()
        ratios.append(np.linalg.norm(y) / size)
        if isinstance(slope, str) and not ratios[-1] > 1e-9:
            raise ValueError(f"Model {name} is constant, so it has no slope to fit. Drop it.")
        b = y @ z / (y @ y) if isinstance(slope, str) else slope
        if np.linalg.norm(z - b * y) < _ROUNDING * size:
            raise ValueError(
                f"Model {name} matches the observations exactly, so its noise variance is 0. If it "
                "stands in for the observations, drop it from the ensemble."
            )
    ratio = float(np.median(ratios))
    if slope in (1, "constrained") and not 1 / _UNLIKE < ratio < _UNLIKE:
        warn(
            f"The models vary {ratio:.2g} times as much as the observations, so they seem to be in "
            "other units. Give each its true 'units' attribute."
        )


def warn_stray_year(data: Training) -> None:
    """Name a year whose observed area mean is wild. Late in the record, delta would carry it on."""
    if np.ptp(data.times) < _YEARS_TO_JUDGE:
        return
    years, means = large_scale(data.obs, data.models, data.times, data.areas)
    series = np.full((1, int(np.ptp(years)) + 1, len(means)), np.nan)
    series[0, (years - years[0]).astype(int)] = means.T
    (at,) = stray_year(series[..., :1], series[..., 1:], np.isfinite(series[..., 0]))
    if np.isfinite(at):
        warn(
            f"The observations of {years[0] + at:.0f} lie much further from the other years than "
            "any model's do. One wrong year, such as a total over missing months, can move the "
            "answer far. If it is wrong, set it to NaN."
        )


def report(fit: xr.Dataset, dim: str, settings: Settings) -> None:
    """Warn, once each, of a fit that has not converged and of slopes that have collapsed."""
    if not fit["converged"].values.all():
        _warn_unconverged(fit, dim)
    if settings.slope == "fit":
        slope, weight = fit["slope"].values, fit["weight"].values  # Models come last.
        typical = min(np.nanmedian(slope, axis=-1).min(), np.nansum(slope * weight, axis=-1).min())
        if typical < _COLLAPSED_SLOPE:
            warn(
                f"The fitted slopes have collapsed to about {typical:.2f}, as they do when the "
                "models' weather is unrelated to the observed. A projection then loses much of "
                "the models' change. For free-running models use slope=1.0."
            )


def converged(fit: Fit) -> bool:
    """Whether the optimisers finished, and any chains have mixed for the weights that matter."""
    weight = fit.draws.weight
    if weight.shape[1] == 1 or not fit.optimised:
        return fit.optimised
    return bool(_LIMITS.met(*diagnose(weight))[weight.mean(axis=(0, 1)) > NOTABLE_WEIGHT].all())


def _warn_unconverged(fit: xr.Dataset, dim: str) -> None:
    if "r_hat" in fit:
        short = ~_LIMITS.met(fit["r_hat"], fit["ess_bulk"]) & (fit["weight"] > NOTABLE_WEIGHT)
        if short.any():
            names = fit[dim].values[short.any([d for d in short.dims if d != dim]).values]
            _LIMITS.warn(
                f" for the weights of {listing(names)}",
                fit["r_hat"].where(short),
                fit["ess_bulk"].where(short),
                "Raise draws. If the posterior has several modes, as when errors are far from "
                "normal, inference='ml' with equal_variance=True gives one answer.",
            )
            return
    warn(
        "An optimiser stopped at its limit of iterations, so the estimates may be off. Try "
        "equal_variance=True or fewer knots.",
        ConvergenceWarning,
    )
