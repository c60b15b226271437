"""
Which models share their errors?
================================

Five CMIP5 models are not five independent opinions. ``lmc_fsa`` estimates how their errors in the
1961-1990 mean temperature are correlated, and how that varies over the globe.
"""

import xclimens

ds = xclimens.datasets.load("cmip5_grid")
ds = ds.sel(model=["GFDL-ESM2G", "GFDL-ESM2M", "HadGEM2-CC", "HadGEM2-ES", "FGOALS-g2"])
ds = ds.isel(lat=(ds.lat > -45) & (ds.lat < 70))  # Where the observations are good.

fit = ds.ens.lmc_fsa(
    "tas",
    covariates=["land", "altitude"],
    loading_covariates="land",
    inference="laplace",  # Quicker than the default Markov chains.
    seed=0,
)

# %%
# Two models from one centre have almost the same errors. Even those from different centres are
# correlated, in part because any error of the observations is common to all.

fit.ens.plot("matrix")

# %%
# The relatives agree everywhere. Most other pairs agree more in the tropics than in the north. The
# maps can vary only with latitude and land, since those are the terms that the loadings were given.

# sphinx_gallery_thumbnail_number = 2
fit.ens.plot(vmin=0, vmax=1)

# %%
# So the five are worth about two independent models.

print(f"Effective number of models: {float(fit.ens.summary().effective_models):.1f}")
fit.ens.plot("map")

# %%
# One model's error says something of another's thousands of kilometres away.

fit.sel(model="GFDL-ESM2G", model2="HadGEM2-ES").ens.plot("distance")

# %%
# *Data: CMIP5 climatologies from the Joint Global Change Research Institute (MIT licence); the CRU
# climatology (Jones et al. 1999); land and altitude from ECHAM6 (Max Planck Institute for
# Meteorology).*
