"""Censored values that stand are measurements."""

import numpy as np
import pytest

import xstbayes as stb


@pytest.mark.filterwarnings("ignore::UserWarning")  # the chains are short
@pytest.mark.parametrize(("model", "options"), [(stb.GP(), {"nugget": "~ tmax"}), (stb.AR(), {})], ids=["GP", "AR"])
def test_a_target_s_covariates_do_not_move_censored_values(model, options):
    ds = stb.datasets.simulated_ozone(sites=6, days=10)
    limit = float(ds.ozone.quantile(0.3))
    fit = ds.stbayes.fit("ozone ~ tmax", model, censor=limit, draws=10, warmup=10, chains=1, seed=1, **options)

    def censored(target):
        draws = fit.predict(target, keep_observed=True, seed=1).ozone.compute()
        return draws.where(ds.ozone <= limit, drop=True)

    usual = censored(ds)
    assert usual.max() <= limit
    np.testing.assert_allclose(censored(ds.assign(tmax=ds.tmax - 5)), usual, rtol=1e-6)
