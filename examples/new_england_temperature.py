"""Monthly temperature in New England: a dynamic linear model, whose coefficients and variances drift."""

from pathlib import Path

import matplotlib.pyplot as plt

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds = stb.datasets.new_england()
ds = ds.isel(site=(ds.x > 5500) & (ds.y > 3000), time=slice(24))

# Hide ten months at one station.
station, months = ds.site[4].item(), ds.time[[1, 3, 6, 8, 10, 13, 15, 18, 20, 22]]
hidden = (ds.site == station) & ds.time.isin(months)
training, held_out = (ds.assign(temperature=ds.temperature.where(keep)) for keep in (~hidden, hidden))

# One month of 34 values says little about its own variances and range, so these priors are firm.
priors = {
    "sill": stb.priors.InverseGamma(2, 10),
    "nugget": stb.priors.InverseGamma(2, 5),
    "decay": stb.priors.Uniform(3 / 580, 3 / 32),
    "step_covariance": stb.priors.InverseWishart(2, 0.001),
}
fit = training.stbayes.fit("temperature ~ elev", stb.DynamicLM(), priors=priors, seed=1)
print(fit)

prediction = fit.predict(seed=1)
scores = stb.score(prediction, held_out)[["n", "rmse", "crps", "coverage"]].to_pandas()
print("\nIn the hidden months:", scores.round(3).to_string(), sep="\n")
scores.to_csv("output/new_england_scores.csv")

figure, axes = plt.subplots(3, 2, figsize=(13, 9), layout="constrained")
fit.plot.over_time(["Intercept", "elev", "nugget", "sill", "range"], ax=axes.flat[:5])
prediction.stbayes.plot.bands(station, held_out, ax=axes[2, 1])
figure.savefig("output/new_england_temperature.png")
