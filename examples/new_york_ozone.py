"""Daily ozone in New York State: fit, validate, forecast, and map the season's 4th-highest day."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds = stb.datasets.new_york()
formula = "o8hrmax ~ cMAXTMP + WDSP + RH"

# Hold out the eight stations of Bakar and Sahu (2015), and the last two days.
held_out = [8, 11, 12, 14, 18, 21, 24, 28]
past, future = ds.sel(time=slice(None, "2006-08-29")), ds.sel(time=slice("2006-08-30", None))
fit = past.drop_sel(site=held_out).stbayes.fit(formula, transform="sqrt", seed=1)
print(fit)

targets = {"held-out stations": past.sel(site=held_out), "forecast": future}
scores = pd.DataFrame(
    {name: stb.score(fit.predict(target, seed=1), target).to_pandas() for name, target in targets.items()}
).T[["n", "mse", "crps", "coverage"]]
print(scores.round(3))
scores.to_csv("output/new_york_scores.csv")

# The maps use every station and day.
final = ds.stbayes.fit(formula, transform="sqrt", method="laplace", seed=1)
maps = final.predict(
    stb.datasets.new_york_grid(),
    aggregate={"mean": "mean", "fourth": stb.aggregates.nth_highest(4)},
    seed=1,
    store="output/new_york.zarr",
    overwrite=True,
)

figure = plt.figure(figsize=(11, 8), layout="constrained")
top, bottom = figure.subfigures(2)
(left, right), below = top.subplots(1, 2), bottom.subplots()
maps.stbayes.plot.map("mean", stations=ds, ax=left)
maps.stbayes.plot.exceedance(70, "fourth", stations=ds, ax=right)
fit.predict(ds.sel(site=[8]), seed=1).stbayes.plot.bands(observed=ds, ax=below)
below.axvline(pd.Timestamp("2006-08-29 12:00"), color="black", linestyle=":")
below.set_title("held-out site 8, forecast past the dotted line")
figure.savefig("output/new_york_ozone.png")
