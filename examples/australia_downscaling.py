"""Downscale gridded temperature to Australian stations, with slopes that vary in space and in time."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds = stb.datasets.australia()
held_out = ds.isel(site=[1, 5, 9])
stations = ds.drop_sel(site=held_out.site)

fit = stations.stbayes.fit("tmax ~ spatial(grid) + dynamic(soi)", "gp", seed=1)
print(fit)

prediction = fit.predict(held_out, seed=1)
scores = stb.score(prediction, held_out)[["rmse", "crps", "coverage"]].to_pandas()
scores = pd.concat([scores, pd.Series({"rmse_of_grid": float(((held_out.grid - held_out.tmax) ** 2).mean()) ** 0.5})])
print("\nAt the held-out stations:", scores.round(3).to_string(), sep="\n")
scores.to_csv("output/australia_scores.csv")

figure = plt.figure(figsize=(11, 8), layout="constrained")
top, bottom = figure.subfigures(2)
(left, right), below = top.subplots(1, 2), bottom.subplots()
fit.plot.over_space("grid", stb.grid(ds, shape=30), ax=left)
fit.plot.over_time("soi", ax=right)
prediction.stbayes.plot.bands(held_out.site[0], held_out, ax=below)
figure.savefig("output/australia_downscaling.png")
