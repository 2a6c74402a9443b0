# %% [markdown]
# # Counts
#
# Each summer, volunteers count birds along fixed routes in Missouri. Carolina wrens die in hard winters. **How did
# their numbers change from 1994 to 2014, and where?**
#
# ## The data

# %%
from pathlib import Path

import matplotlib.pyplot as plt

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds = stb.datasets.carolina_wrens().stbayes.flatten()
print(ds.wrens.to_series().describe().round(1).to_string())

# %% [markdown]
# The counts are small and skewed, and half of the routes' years are missing. A yearly mean of the raw counts would
# depend on which routes were run.
#
# ## The fit
#
# With a `family`, the regression and the field describe the logarithm of the mean count. The negative binomial lets
# counts vary more than Poisson ones do.

# %%
fit = ds.stbayes.fit("wrens ~ center(lat)", family="negative_binomial", seed=1)
print(fit.summary()[["q2.5", "q50", "q97.5"]].round(3).to_string())

# %% [markdown]
# The slope of about −0.4 means a third fewer wrens for each degree further north. A count of mean μ has the variance
# μ + μ² / `size`, so this large `size` says that the counts are nearly Poisson, once the field is known.

# %%
fit.plot.residuals("normal", ax=plt.subplots(figsize=(4.5, 4), layout="constrained")[1])
plt.savefig("output/wren_residuals.png")

# %% [markdown]
# These residuals are standard normal if the family is right, whatever the size of the counts. They lie along the line.
#
# ## The answer
#
# `latent=True` gives the mean count, with no luck of the day in it. `joint=True` makes the draws correlated between
# places, as they must be before they are averaged over places.

# %%
expected = fit.predict(latent=True, joint=True, seed=1).compute()
maps = fit.predict(stb.grid(ds, shape=30), latent=True, draws=200, seed=1).compute()

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.5), layout="compressed")
low, median, high = expected.wrens.mean("site").quantile([0.025, 0.5, 0.975], "draw")
left.fill_between(ds.time, low, high, alpha=0.3)
left.plot(ds.time, median)
left.set(xlabel="year", ylabel="mean count on a route", ylim=(0, None), xticks=range(1995, 2015, 5))
for year, ax in ((2001, middle), (2006, right)):
    maps.sel(time=year).stbayes.plot.map("wrens", stations=ds, ax=ax, vmin=0, vmax=30)
    ax.set_title(str(year))
figure.savefig("output/wren_counts.png")

# %% [markdown]
# The line is the mean over all the routes, run or not, with its 95% interval. The wrens fell by over half in
# 2001, and were back within four years. The maps show that the fall was everywhere.
