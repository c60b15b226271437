"""
Is a change significant?
========================

One day's temperature resembles the last, so twenty winters hold far fewer than 1,800 independent
values. ``ar_test`` allows for that. Here it compares daily winter temperatures over Iberia in one
model, CNRM-CM5.
"""

import matplotlib.pyplot as plt

import xclimens

ds = xclimens.datasets.load("iberia_daily")

# %%
# The warming by the end of the century, under RCP8.5, is significant in every cell. The warning
# says that some standard errors are a little too small, which cannot undo a change this large.

test = ds.ens.ar_test(baseline=(1983, 2002), future=(2081, 2100), fdr=True)
test.ens.plot()

# %%
# Nearly every cell needs an autoregression of order 3. The standard error is smallest over the
# Atlantic, and largest inland.

fig, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="compressed")
test.ens.plot("order", ax=left)
test.ens.plot("se", ax=right)

# %%
# Now compare two neighbouring decades. Taking the days as independent, with ``order=0``, finds a
# change in two cells out of five, and draws a warning. Allowing for their persistence, no change
# can be told from the weather.

decades = {"baseline": (1983, 1992), "future": (1993, 2002)}
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="compressed")
ds.ens.ar_test(**decades, order=0).ens.plot(ax=left)
ds.ens.ar_test(**decades).ens.plot(ax=right)
left.set_xlabel("Days taken as independent")
right.set_xlabel("Persistence allowed for")

# %%
# *Data: CNRM-CM5 (CNRM-CERFACS), as prepared by the Santander Meteorology Group (LGPL-3.0).*
