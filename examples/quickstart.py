"""From station data to maps of the summer's 4th-highest ozone. The data are simulated on the spot."""

from pathlib import Path

import matplotlib.pyplot as plt

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds = stb.datasets.simulated_ozone()
held_out = ds.isel(site=slice(None, None, 5))
stations = ds.drop_sel(site=held_out.site)

fit = stations.stbayes.fit("ozone ~ tmax + wind", transform="sqrt", seed=1)
print(fit.summary().round(3).to_string())

scores = stb.score(fit.predict(held_out, seed=1), held_out)
print(f"\nAt {held_out.sizes['site']} held-out stations:")
print(scores[["rmse", "crps", "coverage"]].to_pandas().round(3).to_string())

maps = fit.predict(
    stb.datasets.simulated_weather(),
    aggregate={"mean": "mean", "fourth": stb.aggregates.nth_highest(4)},
    draws=400,
    seed=1,
    store="output/quickstart.zarr",
    overwrite=True,
)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="compressed")
maps.stbayes.plot.map("fourth", stations=stations, ax=left)
maps.stbayes.plot.exceedance(80, "fourth", stations=stations, ax=right)
figure.savefig("output/quickstart.png")
print("\nWrote output/quickstart.zarr and output/quickstart.png")
