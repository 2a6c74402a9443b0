"""Daily PM10 in Piemonte: covariates, validation, and the chance of exceeding 50 µg/m³."""

from pathlib import Path

import matplotlib.pyplot as plt

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds, validation = stb.datasets.piemonte(), stb.datasets.piemonte(validation=True)

# The eight covariates of Cameletti et al. (2013). The default model adds a site effect to theirs.
formula = "PM10 ~ A + x + y + WS + TEMP + HMIX + PREC + EMI"
fit = ds.stbayes.fit(formula, transform="log", method="laplace", seed=1)
print(fit)

# The covariates are published only at stations, so the maps are of the validation stations.
prediction = fit.predict(
    validation,
    aggregate={"days_above": stb.aggregates.count_above(50)},
    keep_draws=True,
    seed=1,
    store="output/piemonte.zarr",
    overwrite=True,
)
scores = stb.score(prediction, validation, transform="log")[["rmse", "crps", "coverage"]].to_pandas()
print("\nlog PM10 at the validation stations:", scores.round(3).to_string(), sep="\n")
scores.to_csv("output/piemonte_scores.csv")

figure = plt.figure(figsize=(11, 8), layout="constrained")
top, bottom = figure.subfigures(2)
(left, right), below = top.subplots(1, 2), bottom.subplots()
prediction.stbayes.plot.exceedance(50, time="2006-01-30", stations=ds, ax=left)
prediction.stbayes.plot.map("days_above", stations=ds, ax=right)
prediction.stbayes.plot.bands("1V", validation, ax=below)
figure.savefig("output/piemonte_pm10.png")
