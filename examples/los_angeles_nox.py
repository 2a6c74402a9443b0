"""Long-term exposure to NOx in Los Angeles: smooth temporal trends, maximum likelihood and kriging."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import xstbayes as stb

Path("output").mkdir(exist_ok=True)
ds = stb.datasets.los_angeles()
ds["nox"] = np.exp(ds.log_nox).assign_attrs(long_name="NOx", units="ppb")
left_out = "60590007"
others = ds.drop_sel(site=[left_out])

# Two functions take nearly all that a basis can.
print(stb.basis_scores(others.log_nox, n=range(4))[["mse", "r2", "bic"]].to_pandas().round(3))
basis = stb.smooth_basis(others.log_nox, 2)

fields = ["~ log10_m_to_a1 + s2000_pop_div_10000 + km_to_coast", "~ km_to_coast", "~ km_to_coast"]
model = stb.TemporalBasis(basis, fields, nugget="~ type")
fit = others.stbayes.fit("nox ~ lax_conc_1500", model, transform="log", method="ml", starts=2, seed=1)
print(fit)

# The left-out site's average, over the periods that it measured.
target = ds.sel(site=[left_out]).dropna("time", subset=["nox"])
prediction = fit.predict(target, latent=True, aggregate="mean", keep_draws=True, seed=1)
kriged = fit.krige(target, latent=True, average="time")
low, high = np.quantile(prediction["mean"], [0.025, 0.975])
average = pd.Series(
    {
        "measured": float(target.nox.mean()),
        "kriged": kriged.original.values.item(),
        "standard_error": kriged.original_mspe.values.item() ** 0.5,
        "q2.5": low,
        "q97.5": high,
    }
)
print(f"\nLong-term average at site {left_out}, in ppb:", average.round(1).to_string(), sep="\n")
average.to_csv("output/los_angeles_average.csv")

# Every site's average over the whole decade, however briefly it was measured.
decade = fit.krige(ds, latent=True, average="time")
decade.original.attrs.update(long_name="mean NOx, 1999 to 2009", units="ppb")

figure = plt.figure(figsize=(11, 8), layout="constrained")
top, bottom = figure.subfigures(2)
(left, right), below = top.subplots(1, 2), bottom.subplots()
ds.stbayes.plot.basis(basis, ax=left)
decade.stbayes.plot.map("original", ax=right)
prediction.stbayes.plot.bands(observed=ds, ax=below)
figure.savefig("output/los_angeles_nox.png")
