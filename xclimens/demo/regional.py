"""A table of projected regional change."""

from __future__ import annotations

import xarray as xr

from xclimens.methods.gibbs import gibbs
from xclimens.methods.on_results import summary
from xclimens.results.distribution import prob

_BASELINE, _FUTURE = (1961, 1990), (2070, 2099)
_THRESHOLD = 3.0


def report(ds: xr.Dataset, source: str) -> str:
    """Fit the univariate model to the ensemble ``ds`` and tabulate it by region."""
    fit = gibbs(ds, baseline=_BASELINE, future=_FUTURE, seed=0)
    table = summary(fit).assign(chance=prob(fit, above=_THRESHOLD)).to_dataframe()
    lines = [
        f"Regional warming in K, {_FUTURE[0]}-{_FUTURE[1]} against {_BASELINE[0]}-{_BASELINE[1]}"
        " (.ens.gibbs)",
        f"{ds.sizes['model']} models, {source}",
        "",
        f"{'region':<8}{'change':>7}{'90% of the estimate':>22}{'90% of what may happen':>25}"
        f"{f'P(> {_THRESHOLD:g} K)':>11}{'R-hat':>7}",
    ]
    for region, row in table.iterrows():
        estimate = f"{row['change_lower']:.2f} to {row['change_upper']:.2f}"
        outcome = f"{row['lower']:.2f} to {row['upper']:.2f}"
        lines.append(
            f"{region:<8}{row['change']:>7.2f}{estimate:>22}{outcome:>25}"
            f"{row['chance']:>11.0%}{row['r_hat']:>7.3f}"
        )
    return "\n".join(lines)
