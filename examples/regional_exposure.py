"""The ozone that each county's people breathe, with honest intervals. All the data are made up."""

from pathlib import Path

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import shapely

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds, cells = stb.datasets.simulated_ozone(), stb.datasets.simulated_weather(shape=(18, 12))

# Five towns, each with the county that lies nearest to it.
towns = {
    "Ash": (-78.3, 42.0),
    "Birch": (-77.6, 44.2),
    "Cedar": (-75.9, 42.9),
    "Elm": (-73.8, 41.5),
    "Fir": (-74.2, 44.0),
}
state = shapely.box(-79, 41, -73, 45)
nearest = shapely.voronoi_polygons(shapely.MultiPoint(list(towns.values())), extend_to=state, ordered=True)
counties = geopandas.GeoDataFrame(
    geometry=shapely.intersection(nearest.geoms, state), index=list(towns), crs="EPSG:4326"
)
cells["density"] = 10 + sum(
    1000 * np.exp(-((cells.lon - lon) ** 2 + (cells.lat - lat) ** 2) / 0.1) for lon, lat in towns.values()
)

fit = ds.stbayes.fit("ozone ~ tmax + wind", transform="sqrt", method="laplace", seed=1)

# The draws are joint in space, so the errors of neighbouring cells do not cancel in a county's mean.
exposure = fit.predict(
    cells,
    regions=counties,
    weights="density",
    latent=True,
    aggregate={"mean": "mean", "fourth": stb.aggregates.nth_highest(4)},
    keep_draws=True,
    draws=300,
    seed=1,
    store="output/exposure.zarr",
    overwrite=True,
)

season = exposure["mean"].compute()
table = season.mean("draw").to_dataset(name="mean").stbayes.to_geodataframe()
table["q2.5"], table["q97.5"] = season.quantile([0.025, 0.975], "draw").values
print("Population-weighted mean ozone, in ppb:", table.drop(columns="geometry").round(1), sep="\n")
table.to_file("output/exposure.geojson")

figure = plt.figure(figsize=(11, 8), layout="constrained")
top, bottom = figure.subfigures(2)
(left, right), below = top.subplots(1, 2), bottom.subplots()
exposure.stbayes.plot.map("mean", stations=ds, ax=left)
exposure.stbayes.plot.exceedance(80, "fourth", stations=ds, ax=right)
exposure.stbayes.plot.bands("Cedar", ax=below)
figure.savefig("output/regional_exposure.png")
