"""How a result of :func:`gibbs` describes its variables, and warns of what casts doubt on them."""

from __future__ import annotations

import numpy as np
import xarray as xr

from xclimens.ensemble.screening import places
from xclimens.errors import ConvergenceWarning, listing, warn
from xclimens.methods.gibbs.cell import DIFFERENCES, LEVELS
from xclimens.methods.gibbs.settings import Settings
from xclimens.results.attributes import describe

REMEDY = (
    "Store less with keep=() or fewer draws (thin= keeps their worth), or select fewer cells. "
    "Chunked input keeps the methods that treat each cell alone lazy."
)
REFERENCES = (
    "Tebaldi, Smith, Nychka and Mearns (2005), J. Climate 18, 1524-1540; "
    "Smith, Tebaldi, Nychka and Mearns (2009), J. Am. Stat. Assoc. 104, 97-116"
)
NO_PREDICTIVE = "posterior of the change (this model has no predictive distribution)"

_MOST_R_HAT = 1.01
_LEAST_ESS = 400
_MOST_PRIOR_SHARE = 0.25  # At this share the prior widens a standard deviation by 15%.

_LONG_NAMES = {
    "change": "change common to the models, nu - mu",
    "predictive": "change that a new model would show",
    "model_change": "change in each model",
    "weight": "posterior mean of the model's share of the precision",
    "r_hat": "rank-normalised split R-hat of the change",
    "ess_bulk": "bulk effective sample size of the change",
    "converged": f"R-hat below {_MOST_R_HAT} and effective sample size at least {_LEAST_ESS}",
    "collapsed": "the posterior has collapsed onto a few models",
    "prior_scale": "unit in which the gamma priors and the precisions are expressed",
    "prior_share": "largest share of a default prior in setting a variance",
    "n_models": "models with both means",
    "cell_position": "number of the cell's random stream",
    "mu": "true baseline mean",
    "nu": "true future mean",
    "beta": "slope of a model's future error on its baseline error",
    "theta": "factor of the precision in the future",
    "phi": "factor of the precision in the baseline",
    "lambda": "precision of the model",
    "a_lambda": "shape of the distribution of the models' precisions",
    "b_lambda": "rate of the distribution of the models' precisions",
    "alpha": "baseline bias of the model in all pooled cells",
    "alpha_future": "future bias of the model in all pooled cells",
    "beta_0": "slope of the future biases on the baseline biases",
    "psi_0": "precision of the baseline biases",
    "theta_0": "factor of the biases' precision in the future",
    "eta": "factor of the model's precision in the cell",
    "c": "shape and rate of the distribution of eta",
}


def check_names(means: xr.Dataset, kept: tuple[str, ...]) -> None:
    """Refuse input whose dimensions or coordinates are named like a part of the result."""
    if taken := [
        name for name in ("chain", "draw", "weight", *kept) if name in {*means.coords, *means.dims}
    ]:
        raise ValueError(f"The result needs the name {listing(taken)}: rename that in the input.")


def blank(name: str, shape: tuple[int, ...]) -> np.ndarray:
    """What the variable ``name`` holds where there is no answer."""
    if name == "collapsed":
        return np.zeros(shape, bool)
    return np.full(shape, 0.0 if name == "weight" else np.nan)


def complete(
    fit: xr.Dataset, inputs: xr.Dataset, count: xr.DataArray, settings: Settings
) -> xr.Dataset:
    """Add to the samplers' output its flags, its inputs and its descriptions."""
    mixed = fit.r_hat < _MOST_R_HAT if settings.run.chains > 1 else True
    fit = fit.assign(
        converged=((fit.ess_bulk >= _LEAST_ESS) & mixed).variable,
        model_change=(inputs.future - inputs.present).variable,
        n_models=count.variable,
        cell_position=inputs.cell_position.variable,
    )
    long_names = _LONG_NAMES
    if not settings.predicts:
        fit["predictive"] = fit.change.variable
        long_names = {**long_names, "predictive": NO_PREDICTIVE}
    units = inputs.present.attrs["units"]
    for name in map(str, list(fit.data_vars)):
        difference = name in (*DIFFERENCES, "model_change", "prior_scale")
        unit = units if difference or name in LEVELS else "1"
        fit[name] = describe(fit[name], long_names[name], unit, difference=difference).variable
    carried = ("present", "future", "obs", "obs_se", "left_out", "duplicate", "obs_distant")
    return fit.assign({name: inputs[name].variable for name in carried}).assign_coords(
        chain=np.arange(settings.run.chains), draw=np.arange(settings.run.draws)
    )


def report(fit: xr.Dataset, offered: xr.DataArray, settings: Settings) -> None:
    """Warn of a computed result's doubtful cells. Those ``offered`` had enough data to fit."""
    fitted = fit.prior_scale.notnull()
    if (skipped := offered & ~fitted).any():
        cause = "the models' baseline means are all the same, as they are in anomalies"
        if settings.method == "multivariate":
            cause += ", or no other cell is left to pool with"
        if not fitted.any():
            raise ValueError(f"No cell can be fitted: {cause}. The method needs absolute values.")
        warn(f"There is no answer {places(skipped)}: {cause}.")
    if (swayed := fit.prior_share > _MOST_PRIOR_SHARE).any():
        warn(
            f"The priors, rather than the data, set much of the spread {places(swayed)}: "
            f"`prior_share` is up to {float(fit.prior_share.max()):.2f}. They suit models that "
            "differ by about prior_scale, in the baseline and in the change alike. Pass a "
            "prior_scale nearer the models' spread, or, where they agree on the change far better "
            "than on the baseline, priors={'theta': (0.01, 1e-6)}."
        )
    if fit.collapsed.any():
        warn(
            f"The posterior has collapsed onto a few models {places(fit.collapsed)}, so its "
            "intervals mean little; see `collapsed` and `weight`. Models that nearly coincide do "
            "this: keep one of each such group, or add other models. So does a spread far above "
            "prior_scale."
        )
    if (stuck := fitted & ~fit.converged).any():
        worst = (
            f"R-hat is up to {float(fit.r_hat.max()):.3f} and " if fit.r_hat.notnull().any() else ""
        )
        warn(
            f"The chains have not converged {places(stuck)}: {worst}the effective sample size is "
            f"down to {float(fit.ess_bulk.min()):.0f}, where R-hat below {_MOST_R_HAT} and "
            f"{_LEAST_ESS} draws' worth are needed. See `converged`, and raise draws (now "
            f"{settings.run.draws}) or thin (now {settings.run.thin}).",
            ConvergenceWarning,
        )
