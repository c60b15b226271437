"""Space-time model averaging on simulated fields, for ``python -m xclimens``."""

from __future__ import annotations

import xclimens


def report() -> str:
    """Fit a small simulated globe, and set the weights and a projection beside the truth."""
    ds = xclimens.datasets.simulate_fields(resolution=45, years=(1981, 2100))
    fit = xclimens.bma(ds, baseline=(1981, 2010), chains=2, draws=300, seed=0, progress=False)
    table = xclimens.summary(fit)
    projection = xclimens.predict(fit, ds, period=(2081, 2100), average=("time", "space"))
    change = xclimens.summary(projection)
    lines = [
        "Space-time Bayesian model averaging (bma), on simulated fields",
        f"  {int(fit.n_points):,} observed points; weights with 90% intervals",
    ]
    for name in table.model.values:
        row = table.sel(model=name)
        lines.append(
            f"  {name}  {float(row.weight):.2f}  ({float(row.weight_lower):.2f} to "
            f"{float(row.weight_upper):.2f})   truth {float(ds.true_weight.sel(model=name)):.2f}"
        )
    lines.append(
        f"  Global warming from 1981-2010 to 2081-2100: {float(change.change):.1f} K "
        f"({float(change.lower):.1f} to {float(change.upper):.1f})"
    )
    return "\n".join(lines)
