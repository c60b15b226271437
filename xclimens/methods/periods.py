"""Baseline and future means of the models, with the observed baseline and its standard error."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xclimens.ensemble.averages import climatology, mean_over, period_mean
from xclimens.ensemble.cells import Output, map_cells
from xclimens.ensemble.fields import (
    Field,
    ObsLike,
    XarrayObject,
    has_obs,
    read_field,
    read_obs,
    read_spread,
)
from xclimens.ensemble.screening import (
    check_change,
    check_obs_level,
    flag_identical,
    warn_left_out,
    warn_other_scale,
)
from xclimens.ensemble.selection import (
    MIN_COVERAGE,
    PeriodLike,
    SeasonLike,
    parse_season,
    period_label,
)
from xclimens.ensemble.units import conversion, convert, is_difference
from xclimens.ensemble.windows import FutureLike, future_label, has_windows, read_windows
from xclimens.errors import listing, warn, warn_no_effect
from xclimens.kernels.ar_test import mean_standard_error
from xclimens.results.attributes import Labels, Units, finish, labelled, method_of

_SETTINGS = ("variable", "baseline", "future", "season", "min_coverage")
_LABELS: Labels = {
    "present": ("baseline mean of each model", Units.VALUE),
    "future": ("future mean of each model", Units.VALUE),
    "obs": ("observed baseline mean", Units.VALUE),
    "obs_se": ("standard error of the observed baseline mean", Units.DIFFERENCE),
    "left_out": ("model left out for covering too little of a period", "1"),
    "duplicate": ("model with the same values as another", "1"),
}


def periods(
    ds: XarrayObject,
    var: str | None = None,
    *,
    obs: ObsLike = None,
    baseline: PeriodLike | None = None,
    future: FutureLike | None = None,
    season: SeasonLike = None,
    obs_se: float | xr.DataArray | str | None = None,
    model_dim: str | None = None,
    min_coverage: float = MIN_COVERAGE,
) -> xr.Dataset:
    """Average each model over two periods, and the observations over the first.

    Months are weighted by their length in their own calendar and years equally. A year counts
    only if its season is complete, and December goes with the January that follows. Runs along
    ``member`` or ``member_id`` are averaged year by year, so a run that covers only one period
    counts in that one alone. Chunked input gives a lazy result.

    Parameters
    ----------
    ds : Dataset or DataArray
        The ensemble, daily, monthly or annual. A Dataset that already has ``present`` and
        ``future`` needs no periods: it is checked and brought to common units.
    var : str, optional
        The models' variable; needed only when several fit.
    obs : DataArray, Dataset or str, optional
        Observations, by default the variable ``f"{var}_obs"``, in any calendar, units and order.
        Without a time axis they are the baseline climatology. With none at all, the result has
        the models' means alone. Of an ensemble of observations, along ``realization`` or
        ``member``, the mean is used, and its spread is added to ``obs_se`` in quadrature.
    baseline, future : (int, int) or slice
        Inclusive years, or a slice of years or date strings. ``future`` may also be a pair of
        DataArrays with each model's own first and last year, such as ``start`` and ``end`` from
        :func:`xclimens.crossing`. A model with NaN there is left out.
    season : str or list of int, optional
        Month initials such as ``"DJF"``, or month numbers. Default: the whole year.
    obs_se : float, DataArray or str, optional
        Standard error of the observed baseline mean; a plain number is in the models' units.
        Default: from an autoregressive fit to the linearly detrended yearly observations, which
        measures natural variability and not measurement error.
    model_dim : str, optional
        Default: ``model``, ``source_id``, else ``realization``.
    min_coverage : float
        The share of a period's years that a series must have; otherwise it is left out there.

    Returns
    -------
    Dataset
        ``present(model, ...)``, ``future(model, ...)``, ``obs(...)`` and ``obs_se(...)`` in the
        models' units, and the flags ``left_out`` and ``duplicate`` for each model and cell.

    Examples
    --------
    >>> import xclimens
    >>> ds = xclimens.datasets.simulate_regions()
    >>> means = ds.ens.periods(baseline=(1961, 1990), future=(2070, 2099))
    >>> means.present.dims, means.obs_se.dims
    (('model', 'region'), ('region',))
    """
    return read_periods(
        ds,
        var,
        obs=obs,
        baseline=baseline,
        future=future,
        season=season,
        obs_se=obs_se,
        model_dim=model_dim,
        min_coverage=min_coverage,
    )


def read_periods(
    ds: XarrayObject,
    var: str | None,
    *,
    obs: ObsLike,
    baseline: PeriodLike | None,
    future: FutureLike | None,
    season: SeasonLike,
    obs_se: float | xr.DataArray | str | None,
    model_dim: str | None,
    min_coverage: float,
    spread: str = "obs_se",
    observed: bool = True,
) -> xr.Dataset:
    """`periods`, with messages that call ``obs_se`` by the user's keyword, ``spread``.

    Unless ``observed``, the observations in ``ds`` are not read.
    """
    settings: dict[str, Any]
    if holds_means(ds):
        assert isinstance(ds, xr.Dataset)
        given = {"var": var, "baseline": baseline, "future": future, "season": season}
        if extra := [name for name, value in given.items() if value is not None]:
            raise ValueError(
                f"This Dataset already holds period means, so {listing(extra)} cannot apply. "
                "Leave that out, or start again from the time series."
            )
        warn_no_effect(periods, "on period means", min_coverage=min_coverage)
        if "xclimens_method" in ds.attrs:
            method_of(ds)  # Refuses a newer format.
        models, means = _read_means(ds, model_dim)
        obs = "obs" if obs is None and "obs" in ds else obs
        obs_se = "obs_se" if obs_se is None and "obs_se" in ds else obs_se
        settings = {name: ds.attrs[name] for name in _SETTINGS if name in ds.attrs}
    else:
        models = read_field(ds, var, model_dim=model_dim, obs=obs)
        if baseline is None or future is None:
            raise ValueError(
                "Give both periods, as in baseline=(1961, 1990), future=(2070, 2099), or a Dataset "
                "that already has present, future, obs and obs_se."
            )
        means = _average(models, baseline, future, season, min_coverage)
        labels = period_label(baseline), future_label(future), str(parse_season(season))
        settings = dict(zip(_SETTINGS, (models.name, *labels, min_coverage), strict=True))
    warn_other_scale(means.present, models.models)
    means["future"] = check_change(
        means.present, means.future, models.models, models.units
    ).variable
    means["duplicate"] = flag_identical([means.present, means.future], models.models).variable
    if observed and has_obs(models, obs):
        found = _observed(
            models, means.present, obs, obs_se, spread, baseline, season, min_coverage
        )
        means.update({name: data.variable for name, data in found.items()})
    elif spread == "obs_se" and "obs_se" not in getattr(ds, "data_vars", ()):
        warn_no_effect(periods, "without observations", obs_se=obs_se)

    means = labelled(means, _LABELS, models.units, anomalies=is_difference(models.data))
    settings["model_dim"] = models.models
    return finish(means.transpose(models.models, ...), "periods", settings, source=ds)


def holds_means(ds: XarrayObject) -> bool:
    """Whether ``ds`` is like a result of `periods`, rather than time series."""
    return isinstance(ds, xr.Dataset) and "present" in ds.data_vars and "future" in ds.data_vars


def period_settings(means: xr.Dataset) -> dict[str, Any]:
    """The settings of a `periods` result that a method built on it passes on."""
    return {name: means.attrs[name] for name in (*_SETTINGS, "model_dim") if name in means.attrs}


def _average(
    models: Field, baseline: PeriodLike, future: Any, season: SeasonLike, coverage: float
) -> xr.Dataset:
    dim = models.models
    before = period_mean(models, baseline, season, name="baseline", min_coverage=coverage)
    windows = read_windows(future, models) if has_windows(future) else None
    if windows is None:
        after = period_mean(models, future, season, name="future", min_coverage=coverage)
    else:
        after = windows.mean(models, season, coverage)
    seen = mean_over(before.yearly, "year").notnull() | mean_over(after.yearly, "year").notnull()
    # A cell where a model has no values at all is its mask, unless it has none anywhere.
    seen |= ~seen.any([d for d in seen.dims if d != dim])
    left_out = seen & (before.mean.isnull() | after.mean.isnull())
    means = xr.Dataset({"present": before.mean, "future": after.mean, "left_out": left_out})
    if windows is None:
        warn_left_out(left_out, dim, coverage)
        return means
    warn_left_out(left_out & windows.start.notnull(), dim, coverage)  # The rest have been named.
    return means.assign_coords(windows.coords)


def _read_means(ds: xr.Dataset, model_dim: str | None) -> tuple[Field, xr.Dataset]:
    if model_dim is None and ds.attrs.get("model_dim") in ds.dims:
        model_dim = ds.attrs["model_dim"]
    before, after = (read_field(ds, name, model_dim=model_dim) for name in ("present", "future"))
    if before.time or after.time:
        raise ValueError("'present' and 'future' must be period means, with no time axis.")
    present, future = xr.broadcast(
        climatology(before, None), convert(climatology(after, None), before.units)
    )
    left_out = ds["left_out"] if "left_out" in ds else present.isnull() != future.isnull()
    means = xr.Dataset({"present": present, "future": future, "left_out": left_out})
    return Field(present, before.models, None, None, ds), means


def _observed(
    models: Field,
    present: xr.DataArray,
    obs: ObsLike,
    obs_se: float | xr.DataArray | str | None,
    spread: str,
    baseline: PeriodLike | None,
    season: SeasonLike,
    coverage: float,
) -> dict[str, xr.DataArray]:
    observed = read_obs(models, obs)
    own_units = observed.given_units
    if observed.time is None:
        if obs_se is None:
            raise ValueError(
                f"{observed.name!r} has no time axis, so the standard error of its mean cannot be "
                "estimated. Pass obs_se=."
            )
        mean = climatology(observed, None)
    elif baseline is None:
        raise ValueError(
            f"Beside period means, {observed.name!r} must be a mean, with no time axis."
        )
    else:
        mean, yearly = period_mean(
            observed, baseline, season, name="baseline", min_coverage=coverage
        )
    if obs_se is None:
        error = map_cells(_standard_error, [(yearly, ["year"])], {"se": Output()}, workers=1).se
    else:
        error = read_spread(obs_se, spread, models, models.cells)
        scale = conversion(own_units, models.units, observed.name).scale
        if scale != 1 and not isinstance(obs_se, xr.DataArray | str):
            warn(
                f"{spread}={obs_se} is read in the models' units, {models.units!r}, not in the "
                f"observations' {own_units!r}. A DataArray with a 'units' attribute says which."
            )
    if observed.member_dim and spread == "obs_se":
        runs = climatology(
            replace(observed, member_dim=None), baseline, season, min_coverage=coverage
        )
        squares = mean_over((runs - mean_over(runs, observed.member_dim)) ** 2, observed.member_dim)
        count = runs.count(observed.member_dim)
        error = (error**2 + (squares * count / (count - 1).clip(min=1)).fillna(0)) ** 0.5
    mean = check_obs_level(mean, present, models.models, observed.shared_units)
    return {"obs": mean, "obs_se": error.where(mean.notnull())}


def _standard_error(yearly: np.ndarray) -> dict[str, np.ndarray]:
    return {"se": mean_standard_error(np.ascontiguousarray(yearly.T))}
