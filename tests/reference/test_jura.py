"""Co-kriging of cadmium, which is costly to measure, with nickel and zinc (Goovaerts 1997)."""

import pytest

import xstbayes as stb


@pytest.mark.slow
def test_nickel_and_zinc_cut_the_error_in_cadmium(data_folder):
    measured = stb.datasets.jura()
    ds, hidden = measured.assign(Cd=measured.Cd.where(~measured.validation)), measured.isel(site=measured.validation)
    alone, joint = (
        stb.score(ds.stbayes.fit(formula, transform="log", seed=1, progress=False).predict(hidden, seed=1), hidden.Cd)
        for formula in ("Cd ~ 1", ["Cd ~ 1", "Ni ~ 1", "Zn ~ 1"])
    )
    print(f"MAE {alone.mae:.3f} and {joint.mae:.3f}, coverage {alone.coverage:.2f} and {joint.coverage:.2f}")
    assert alone.mae == pytest.approx(0.53, abs=0.02)
    assert joint.mae <= 0.43
    assert joint.coverage >= 0.9
