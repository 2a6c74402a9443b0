# %% [markdown]
# # Filling gaps in hourly data
#
# Beijing's 36 monitors report PM2.5 every hour, when they work. **What did they miss in December 2014, and for how
# many hours was the air at each above 150 µg/m³?**
#
# ## The data
#
# With `hidden=True` the loader takes out more values, as a published test does. We can then check the answer.

# %%
from pathlib import Path

import matplotlib.pyplot as plt

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds, measured = (stb.datasets.beijing(hidden).stbayes.flatten().sel(time="2014-12") for hidden in (True, False))
print(f"{float(ds.pm25.isnull().mean()):.0%} of {ds.pm25.size:,} values are missing")

ds.stbayes.plot.availability("pm25", ax=plt.subplots(figsize=(10, 5), layout="constrained")[1])
plt.savefig("output/beijing_availability.png")

# %% [markdown]
# Each row is a monitor, and white is a gap. Some gaps last for days, and some take in the whole city.
#
# ## Two scales
#
# Smog covers the city, but each street also has episodes of its own. One field would have to average over the two, so
# we add two: one that is correlated between the monitors, and one that is not.

# %%
model = stb.Sum(regional=stb.Separable(), local=stb.Separable(covariance="independent"))
fit = ds.stbayes.fit("pm25 ~ 1", model, transform="sqrt", seed=1)
print(fit.summary()[["q2.5", "q50", "q97.5"]].round(3).to_string())

fit.plot.components(ax=plt.subplots(figsize=(7, 2.6), layout="constrained")[1])
plt.savefig("output/beijing_components.png")

# %% [markdown]
# Each part has its own `sill` and `rho`. The picture gives each one's share of the variance. The regional part is by
# far the largest, which is why neighbours fill a gap so well.
#
# ## The gaps
#
# With no target, `predict` draws at the fitted sites and times. `keep_observed=True` lets the measurements stand, so
# only the gaps are drawn, and an aggregate is the monitor's own.

# %%
filled = fit.predict(
    keep_observed=True, aggregate={"hours": stb.aggregates.count_above(150)}, keep_draws=True, draws=400, seed=1
).compute()
hidden = measured.where(ds.pm25.isnull())
print(stb.score(filled, hidden)[["n", "mae", "coverage"]].to_pandas().round(3).to_string())

site, week = hidden.pm25.count("time").idxmax().item(), {"time": slice("2014-12-06", "2014-12-14")}
filled.sel(week).stbayes.plot.bands(site, hidden, ax=plt.subplots(figsize=(10, 3.2), layout="constrained")[1])
plt.savefig("output/beijing_gaps.png")

# %% [markdown]
# `mae` is the mean miss at the hidden values, in µg/m³. The picture shows the monitor that has the most of them. The
# bands close where it measured and open in its gaps, and the dots are the hidden values.

# %%
hours = filled.hours.quantile([0.025, 0.5, 0.975], "draw").to_pandas().T.round().astype(int)
hours.insert(0, "seen", (ds.pm25 > 150).sum("time").to_series())
print(hours.head().to_string())

# %% [markdown]
# `seen` counts only the measured hours, so it is too low. The other columns are the median and the 95% interval of
# the count over the whole month.
