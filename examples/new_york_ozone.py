# %% [markdown]
# # A first map
#
# New York State measured ozone at 28 stations in July and August 2006. The US standard concerns a season's
# 4th-highest day. **Where, between the stations, was that above 70 ppb, and how sure can we be?**
#
# ## The data

# %%
from pathlib import Path

import matplotlib.pyplot as plt

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds = stb.datasets.new_york()
print(ds)

# %% [markdown]
# `o8hrmax` is each day's highest 8-hour mean, and the other three variables are the weather. A `segment` is a run of
# days, such as one summer, and here there is one. Gaps are NaN. `stb.read_csv` makes such a Dataset from your table.
#
# ## The fit
#
# We keep eight stations back, to test on. Ozone is skewed, so we model its square root.

# %%
formula, held_out = "o8hrmax ~ cMAXTMP + WDSP + RH", [8, 11, 12, 14, 18, 21, 24, 28]
fit = ds.drop_sel(site=held_out).stbayes.fit(formula, transform="sqrt", seed=1)
print(fit)

# %% [markdown]
# The `beta` rows are the regression: hotter days have more ozone. `nugget`, `sill` and `range` are those of a
# variogram of what is left, and `rho` is how much of one day's departure lasts to the next. The `site_` rows describe
# each station's lasting offset. `q2.5` and `q97.5` bound a 95% interval.
#
# ## Can we trust it?

# %%
print(fit.diagnose())

# %% [markdown]
# The fit has converged, and only one check asks for a look: two readings are far from what their neighbours suggest.
# We would look those up, but they do not stop us from making a map.
#
# The real test is the stations that the fit never saw.

# %%
unseen = ds.sel(site=held_out)
prediction = fit.predict(unseen, seed=1).compute()
print(stb.score(prediction, unseen)[["mse", "crps", "coverage"]].to_pandas().round(3).to_string())

prediction.stbayes.plot.bands(8, unseen, ax=plt.subplots(figsize=(10, 3), layout="constrained")[1])
plt.savefig("output/new_york_station.png")

# %% [markdown]
# The mean squared error is in ppb², so a typical miss is about 6 ppb. `coverage` is the share of measurements inside
# their 95% intervals, and it should be near 0.95. In the picture, the dots are station 8's measurements, and the bands
# are what the other stations predict.
#
# ## The map
#
# Now we fit every station, and predict on a grid that has the same weather variables. Each draw is one possible
# summer. `aggregate=` reduces it to its 4th-highest day, so the map has draws too.

# %%
final = ds.stbayes.fit(formula, transform="sqrt", seed=1)
maps = final.predict(
    stb.datasets.new_york_grid(),
    aggregate={"fourth": stb.aggregates.nth_highest(4)},
    seed=1,
    store="output/new_york.zarr",
    overwrite=True,
)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="compressed")
maps.stbayes.plot.map("fourth", stations=ds, ax=left)
maps.stbayes.plot.exceedance(70, "fourth", stations=ds, ax=right)
figure.savefig("output/new_york_ozone.png")

# %% [markdown]
# On the left is the best guess, and on the right the share of draws above 70 ppb. Where that chance is near 0 or 1 the
# network settles the question. Where it is near a half, another station would teach the most.
