"""Holding a model out: what a method is given, and how its projection is scored."""

from __future__ import annotations

import datetime
import zlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xclimens import errors
from xclimens.ensemble.averages import covered_mean, yearly_means
from xclimens.ensemble.fields import Field
from xclimens.ensemble.grids import match_cells
from xclimens.ensemble.metadata import with_attrs
from xclimens.ensemble.relative import percent
from xclimens.ensemble.selection import PeriodLike, SeasonLike, select
from xclimens.ensemble.units import convert, units_of
from xclimens.ensemble.weights import WeightsLike
from xclimens.errors import listing
from xclimens.methods.evaluate.approaches import NAMED, FoldInputs, Projector
from xclimens.results.distribution import crps, prob, quantile

SCORES = ("crps", "pit", "lower", "upper")
_LABELS = ("units", "units_metadata", "standard_name", "long_name")


class EnsembleView(NamedTuple):
    """The ensemble in one form, the steps of it that may be observed, and the periods' keywords."""

    data: xr.DataArray
    visible: dict[str, np.ndarray]
    keywords: dict[str, Any]


class Fold(NamedTuple):
    """The held-out model's position, those of the models that stay, and the change to project."""

    held: int
    others: np.ndarray
    truth: xr.DataArray


class Outcome(NamedTuple):
    scores: np.ndarray  # (SCORES, *cells)
    warnings: list[tuple[type[Warning], str]]
    refusal: str = ""  # Why an optional method did not run.


def yearly_record(
    field: Field,
    periods: dict[str, PeriodLike],
    season: SeasonLike,
    min_coverage: float,
    whole: bool,
) -> EnsembleView:
    """Each run's yearly means in memory, and the ``periods`` in whole years.

    The years outside the periods are read only for the ``whole`` record.
    """
    runs = replace(field, member_dim=None)
    parts = {
        name: yearly_means(runs, period, season, name=name, min_coverage=min_coverage)
        for name, period in periods.items()
    }
    rest = [yearly_means(runs, None, season, min_coverage=min_coverage)] if whole else []
    joined = xr.concat([*parts.values(), *rest], "year", coords="minimal", compat="override")
    data = joined.drop_duplicates("year").sortby("year").compute().rename(field.name)
    data.attrs = {key: value for key, value in field.data.attrs.items() if key in _LABELS}
    years = {name: (int(part.year[0]), int(part.year[-1])) for name, part in parts.items()}
    return EnsembleView(
        data, {"year": np.flatnonzero(np.isin(data.year, parts["train"].year))}, years
    )


def original_record(
    field: Field, periods: dict[str, PeriodLike], season: SeasonLike, min_coverage: float
) -> EnsembleView:
    """The ensemble as the user has it, visible from train's first step to its last."""
    assert field.time is not None
    data, dim = field.data, field.time.dim
    stamps = data[dim].values
    if stamps.dtype.kind in "MO":
        # The time bounds are not passed on, so stamps at their interval's end move inside it.
        day = datetime.timedelta(1) if stamps.dtype.kind == "O" else np.timedelta64(1, "D")
        stamps = np.where(data[dim].dt.day == field.time.day, stamps, stamps - day)
        data = data.assign_coords({dim: stamps})
    steps = select(field.time, periods["train"], season, min_coverage=min_coverage).steps
    return EnsembleView(
        data, {dim: np.arange(steps[0], steps[-1] + 1)}, {**periods, "season": season}
    )


@dataclass(frozen=True, eq=False)
class Experiment:
    """All that the folds share. A method is handed copies of its part, never this."""

    yearly: EnsembleView
    original: EnsembleView | None  # Only for the user's own methods.
    methods: dict[str, str | Projector]
    optional: tuple[str, ...]  # The labels of those that may refuse the ensemble.
    model_dim: str
    member_dim: str | None
    level: float
    min_coverage: float
    relative: bool
    weights: WeightsLike
    seed: int

    def run_of(self, model: int) -> dict[str, int]:
        """A model's most complete run. The mean of its runs would be quieter than any climate."""
        at = {self.model_dim: model}
        if self.member_dim is None:
            return at
        runs = self.yearly.data.isel(at)
        years = np.unique(
            np.concatenate([np.r_[a : b + 1] for a, b in self.yearly.keywords.values()])
        )
        runs = runs.isel(year=np.isin(runs.year, years))
        count = runs.count([dim for dim in runs.dims if dim != self.member_dim])
        return {**at, self.member_dim: int(count.values.argmax())}

    def change(self, data: xr.DataArray) -> xr.DataArray:
        """From the baseline to the future, of yearly ``data``."""
        before, after = self.mean(data, "baseline"), self.mean(data, "future")
        return percent(after, before) if self.relative else with_attrs(after - before, before.attrs)

    def mean(self, data: xr.DataArray, period: str) -> xr.DataArray:
        """Over one of the periods, of yearly ``data``."""
        years = data.sel(year=slice(*self.yearly.keywords[period]))
        mean = covered_mean(years, "year", self.min_coverage)
        return with_attrs(mean, {"units": units_of(data) or ""})

    def truth(self, model: int) -> xr.DataArray:
        """The change in the run that plays the observations, where it has enough of them."""
        run = self.yearly.data.isel(self.run_of(model), drop=True)
        return self.change(run).where(self.mean(run, "train").notnull())

    def __call__(self, task: tuple[Fold, str]) -> Outcome:
        fold, label = task
        with errors.collecting() as warnings:
            try:
                scores = _score(self._project(fold, label), fold.truth, self.level)
            except Exception as error:
                if label in self.optional and isinstance(error, ValueError):
                    return Outcome(np.empty(0), [], str(error))
                name = self.yearly.data[self.model_dim].values[fold.held]
                error.add_note(
                    f"evaluate was running {label!r} with the model {name} held out. The argument "
                    "methods= chooses which methods it runs."
                )
                raise
        return Outcome(scores, warnings)

    def _project(self, fold: Fold, label: str) -> xr.Dataset:
        method = self.methods[label]
        if not isinstance(method, str):
            assert self.original is not None
            others, obs = self._split(self.original, fold)
            # Only what was asked for is passed on, so that a function need not take the rest.
            asked: dict[str, Any] = {"relative": True} if self.relative else {}
            asked |= {} if self.weights is None else {"weights": self.weights}
            return method(others.to_dataset(), obs=obs, **self.original.keywords, **asked)
        others, obs = self._split(self.yearly, fold)
        # Keyed by names, so that a score does not depend on the other methods or on any order.
        names = (method, str(self.yearly.data[self.model_dim].values[fold.held]))
        stream = np.random.SeedSequence([self.seed, *(zlib.crc32(n.encode()) for n in names)])
        given = FoldInputs(
            others.to_dataset(),
            obs,
            model_dim=self.model_dim,
            min_coverage=self.min_coverage,
            relative=self.relative,
            weights=self.weights,
            seed=int(stream.generate_state(1, np.uint64)[0]),
            **self.yearly.keywords,
        )
        return NAMED[method](given)

    def _split(self, record: EnsembleView, fold: Fold) -> tuple[xr.DataArray, xr.DataArray]:
        """The other models, and the held-out one's visible steps in an array of their own."""
        obs = record.data.isel({**self.run_of(fold.held), **record.visible}, drop=True)
        obs = obs.compute(scheduler="synchronous").copy().drop_encoding()
        return record.data.isel({self.model_dim: fold.others}), obs.rename(f"{obs.name}_obs")


def _score(fit: object, truth: xr.DataArray, level: float) -> np.ndarray:
    """The `SCORES` in the cells and units of ``truth``, whatever those of the projection."""
    if not isinstance(fit, xr.Dataset) or "change" not in fit:
        raise ValueError(
            "A method must return a projection with the variable 'change', such as the result of "
            "rea, gibbs or climwip, or of predict(..., average='time') after bma."
        )
    fit = fit.compute(scheduler="synchronous")
    ends = quantile(fit, [(1 - level) / 2, (1 + level) / 2])
    low, high = (ends.isel(quantile=k, drop=True) for k in (0, 1))
    if set(low.dims) != set(truth.dims):
        raise ValueError(
            f"The projection has the dimensions ({listing(low.dims)}), and the change that it is "
            f"scored against has ({listing(truth.dims)}). Average it over time, and nothing else."
        )
    # A point mass at the truth counts half on each side.
    pit = 0.5 * (1 + prob(fit, below=truth) - prob(fit, above=truth))
    score, low, high = (
        convert(values, units_of(truth), difference=True)
        for values in (crps(fit, truth), low, high)
    )
    # The four have the same cells, so their positions are matched once.
    positions = low.copy(deep=False, data=np.arange(low.size).reshape(low.shape))
    at = match_cells(positions.rename("the projection"), truth).transpose(*truth.dims).values
    scores = (values.variable.transpose(*low.dims) for values in (score, pit, low, high))
    return np.stack([values.values.ravel()[at] for values in scores])
