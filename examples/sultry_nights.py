# %% [markdown]
# # Two variables
#
# Heat does most harm when the night is both warm and humid. **On how many nights of July 1993 did the temperature stay
# above 72 °F, with a dew point above 70 °F?** Two separate fits cannot say, since they do not know which nights go
# together.
#
# ## The data
#
# Most networks have many thermometers and few hygrometers. To see what that costs, we hide the dew point, `TDP`, at two
# stations in three.

# %%
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
measured = stb.datasets.central_us().stbayes.flatten()[["Tmin", "TDP"]].sel(time="1993-07").dropna("site", how="all")
has_hygrometer = measured.site.copy(data=np.arange(measured.sizes["site"]) % 3 == 0)
ds = measured.assign(TDP=measured.TDP.where(has_hygrometer))
print(ds.count().to_pandas().to_string())

# %% [markdown]
# ## One fit for both
#
# A list of formulas fits the responses together. Each has its own regression and its own gaps.

# %%
fit = ds.stbayes.fit(["Tmin ~ lat", "TDP ~ lat + lon"], seed=1)
print(fit.summary()[["q2.5", "q50", "q97.5"]].filter(regex="correlation|^sill|^range", axis=0).round(2).to_string())

# %% [markdown]
# There are three correlations: between the two responses' weather, between their errors at one station and day, and
# between the stations' lasting offsets. The first matters most: a night that is warmer than usual tends to be more
# humid too.
#
# ## What the thermometers add

# %%
alone = ds.stbayes.fit("TDP ~ lat + lon", seed=1)
hidden = measured[["TDP"]].where(~has_hygrometer)
for name, each in {"alone": alone, "with Tmin": fit}.items():
    scores = stb.score(each.predict(hidden, seed=1), hidden)
    print(f"{name}: RMSE {scores.rmse:.2f} °F, coverage {scores.coverage:.3f}")

# %% [markdown]
# At the hidden hygrometers, the error falls when the temperature is used, and the 95% intervals still cover.
#
# ## The map
#
# Both responses come from the same draws, so an aggregate may take both. This one counts the nights on which each is
# above its threshold.

# %%
aggregates = {"sultry": stb.aggregates.count_above({"Tmin": 72, "TDP": 70}), "mean": "mean"}
maps = fit.predict(stb.grid(ds, shape=40), aggregate=aggregates, draws=300, seed=1).compute()
print(list(maps))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="compressed")
maps.stbayes.plot.map("TDP_mean", stations=ds.sel(site=has_hygrometer), ax=left)
maps.stbayes.plot.map("sultry", stations=ds, ax=right)
figure.savefig("output/sultry_nights.png")

# %% [markdown]
# An aggregate that names no response is taken of each. On the left is the mean dew point, with the few hygrometers. On
# the right are the sultry nights, which are the rule along the lower Mississippi and rare in the north.
