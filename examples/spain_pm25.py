"""Annual PM2.5 in Spain: a Matérn field on a mesh with AR(1) in time, and yearly maps with 95% limits."""

from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds, mainland = stb.datasets.spain(), stb.datasets.spain_boundary()

# Stations become vertices, so the mesh is finest in the cities, where they crowd.
mesh = stb.mesh(mainland, max_edge=(100, 200), cutoff=1, offset=300, crs="EPSG:25830", sites=ds)
fit = ds.stbayes.fit(
    "pm25 ~ 1",
    stb.SPDE(mesh, site_effect=False),
    priors={"rho": stb.priors.PCCorrelation(0, 0.9)},
    method="laplace",
    seed=1,
)
print(fit)

figure, axes = plt.subplots(2, 3, figsize=(13, 7), layout="constrained")
fit.plot.mesh(boundary=mainland, ax=axes[0, 0])
fit.plot.density(["beta", "nugget", "sill", "range", "rho"], ax=axes.flat[1:])
figure.savefig("output/spain_fit.png")

cells = stb.grid(mainland, shape=50, crs="EPSG:25830")
draws = fit.predict(cells, latent=True, draws=500, seed=1).pm25.compute()
lower, upper = draws.quantile([0.025, 0.975], "draw", skipna=False).drop_vars("quantile")
maps = xr.Dataset({"lower": lower, "mean": draws.mean("draw"), "upper": upper})
for name, words in {"lower": "2.5% limit", "mean": "mean", "upper": "97.5% limit"}.items():
    maps[name].attrs = {"long_name": f"{words} of PM2.5", "units": ds.pm25.units}
maps.stbayes.to_zarr("output/spain.zarr", overwrite=True)

figure, axes = plt.subplots(3, 3, figsize=(13, 10), layout="constrained")
for year, row in zip(ds.time.values, axes, strict=True):
    for name, ax in zip(maps, row, strict=True):
        maps.stbayes.plot.map(name, time=year, boundary=mainland, vmin=0, vmax=20, ax=ax)
figure.savefig("output/spain_pm25.png")
