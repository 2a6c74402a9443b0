# %% [markdown]
# # Rain
#
# July 1993 brought the Great Flood to the upper Mississippi. **How much rain fell between the gauges, and on how many
# days?**
#
# ## The data

# %%
from pathlib import Path

import matplotlib.pyplot as plt

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds = stb.datasets.central_us().stbayes.flatten()[["Precip"]].sel(time="1993-07").dropna("site", how="all")
print(f"{ds.sizes['site']} gauges; {float((ds.Precip == 0).sum() / ds.Precip.count()):.0%} of their days are dry")

# %% [markdown]
# No transform makes so many zeros normal. So we take the square root of the rain to be a normal field that is only
# seen where it is above zero: a dry day says that the field was somewhere below. That is `censor=0`.
#
# ## The fit

# %%
unseen = ds.isel(site=slice(2, None, 5))
gauges = ds.drop_sel(site=unseen.site)
fit = gauges.stbayes.fit("Precip ~ 1", transform="sqrt", censor=0, seed=1)
print(fit.summary()[["q2.5", "q50", "q97.5"]].round(3).to_string())

# %% [markdown]
# The intercept is probably below zero, so the usual day is dry. `range` is in km, and is the size of a rain system.
# The low `rho` says that one day tells little of the next.
#
# ## At gauges that it never saw
#
# A draw below zero comes back as exactly 0, so the draws have dry days too.

# %%
prediction = fit.predict(unseen, seed=1).compute()
print(
    f"dry days: {float((prediction.Precip == 0).mean()):.3f} predicted, {float((unseen.Precip == 0).mean()):.3f} seen"
)
print(stb.score(prediction, unseen, threshold=0)[["crps", "brier", "coverage"]].to_pandas().round(3).to_string())

# %% [markdown]
# `crps` is like a mean absolute error for the whole distribution, in inches. `brier` scores the chance of rain: 0 is
# perfect, and always saying "a half" gets 0.25.
#
# ## The maps

# %%
aggregates = {"total": "sum", "wet_days": stb.aggregates.count_above(0)}
maps = fit.predict(
    stb.grid(ds, shape=40), aggregate=aggregates, draws=300, seed=1, store="output/rainfall.zarr", overwrite=True
)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 3.6), layout="compressed")
maps.stbayes.plot.map("total", stations=gauges, ax=left)
maps.stbayes.plot.exceedance(10, "total", stations=gauges, ax=middle)
maps.stbayes.plot.map("wet_days", stations=gauges, ax=right)
figure.savefig("output/rainfall.png")

# %% [markdown]
# The left map is the month's total, and the middle one the chance that it passed 10 inches. The flood's rain lies
# from Kansas to Iowa, while Texas stayed dry. The right map counts the wet days.
