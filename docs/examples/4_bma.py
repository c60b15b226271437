"""
Project through time with model averaging
=========================================

``bma`` weighs the models by how well they follow the observed record in all regions at once. One
fit then projects any scenario.
"""

import xclimens

ds = xclimens.datasets.load("cmip6_regions")  # SSP2-4.5
hot = xclimens.datasets.load("cmip6_regions", scenario="ssp585")
shared = [name for name in ds.model.values if name in hot.model]
ds, hot = ds.sel(model=shared), hot.sel(model=shared)

fit = ds.ens.bma(baseline=(1961, 1990), seed=0)

# %%
# A few models take most of the weight, though how they share it is uncertain.

fit.ens.plot()

# %%
# The mean over all regions, which cover the globe, under two scenarios, with its 50% and 90%
# intervals. The scenarios part in mid-century.

# sphinx_gallery_thumbnail_number = 2
ax = None
for label, runs in {"SSP2-4.5": ds, "SSP5-8.5": hot}.items():
    projection = fit.ens.predict(runs, period=(1951, 2099), average="space")
    ax = projection.ens.plot(ax=ax, label=label)

observed = ds.tas_obs - ds.tas_obs.sel(time_obs=slice("1961", "1990")).mean("time_obs")
ax.plot(ds.time_obs.dt.year, observed.weighted(ds.area).mean("region"), "k", lw=1)
ax.annotate("Observed", (1985, 0.8))

# %%
# In one region the projection is a mixture, with bumps where the favoured models lie.

late = fit.ens.predict(ds, period=(2070, 2099), average="time")
late.sel(region="MED").ens.plot()

# %%
# Refit without a box or a decade, and predict it. The yearly intervals hold about as often as they
# claim, or more often. That tests the observed years only; :doc:`6_comparing_methods` tests the
# future.

fit.ens.cross_validate(boxes=2, decades=2).ens.plot()

# %%
# *Data: CMIP6 regional means from the IPCC WGI Atlas (Iturbide et al. 2020, CC-BY-4.0).
# Observations are NASA GISTEMP anomalies, shifted to the CRU climatology (Jones et al. 1999).*
