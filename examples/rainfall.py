"""Simulated rain, which is zero on most days: a censored model gives wet days, totals and dry spells."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import xstbayes as stb

Path("output").mkdir(exist_ok=True)

# The cube root of rain is a Gaussian field, and a day is dry where that field is below zero.
cube_root = stb.transforms.power(1 / 3)
truth = {"beta": 0.2, "nugget": 0.3, "sill": 1.2, "decay": 0.004, "rho": 0.4}
model = stb.Separable(site_effect=False)
network = stb.datasets.simulated_ozone(sites=30, days=45).drop_vars(["ozone", "tmax", "wind"])
ds = network.stbayes.simulate("rain ~ 1", model, parameters=truth, transform=cube_root, seed=1)
ds.rain.attrs.update(long_name="rain", units="mm")
held_out = ds.isel(site=slice(None, None, 3))
gauges = ds.drop_sel(site=held_out.site)

fit = gauges.stbayes.fit("rain ~ 1", model, transform=cube_root, censor=0, seed=1)
print(fit)

prediction = fit.predict(held_out, seed=1).compute()
dry = pd.Series({"observed": float((held_out.rain == 0).mean()), "predicted": float((prediction.rain == 0).mean())})
print("\nShare of dry days at the held-out gauges:", dry.round(3).to_string(), sep="\n")
dry.to_csv("output/rainfall_dry_days.csv")

aggregates = {
    "total": "sum",
    "wet_days": stb.aggregates.count_above(0),
    "dry_spell": stb.aggregates.longest_run_below(1),
}
maps = fit.predict(
    stb.grid(ds, shape=24), aggregate=aggregates, draws=300, seed=1, store="output/rainfall.zarr", overwrite=True
)

figure = plt.figure(figsize=(14, 7), layout="constrained")
top, bottom = figure.subfigures(2)
for name, ax in zip(aggregates, top.subplots(1, 3), strict=True):
    maps.stbayes.plot.map(name, stations=gauges, ax=ax)
prediction.stbayes.plot.bands(held_out.site[0], held_out, ax=bottom.subplots())
figure.savefig("output/rainfall.png")
