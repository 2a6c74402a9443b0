import numpy as np
import pytest

from tests.reference import cases


@pytest.mark.slow
def test_dynamic_lm_matches_a_long_run_of_another_sampler(data_folder):
    ds, options = cases.new_england_case()
    fit = ds.stbayes.fit(**options, seed=1, progress=False)
    means = fit.posterior.mean(["chain", "draw"]).squeeze("segment")
    found = {name: means[name].values for name in ("nugget", "sill", "decay")}
    found |= {f"beta[{term}]": means.beta_time.sel(term=term).values for term in ("Intercept", "elev")}
    found["held_out"] = fit.predict(seed=1).temperature.isel(site=4, segment=0).mean("draw").values
    rows = cases.table("new_england").itertuples()
    shifts = np.array([abs(found[row.parameter][row.step - 1] - row.mean) / row.sd for row in rows])
    print(f"{len(shifts)} rows, the worst {shifts.max():.2f} sd")
    assert (shifts > 0.25).mean() <= 0.02
