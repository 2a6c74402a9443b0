import pandas as pd
import pytest

from tests.reference import networks

# The mode and standard deviation, from the exact likelihood by the banded solver alone.
REFERENCE = pd.DataFrame(
    {"mode": [0.2152, 0.9264, 0.02879, 0.9130], "sd": [0.0015, 0.0066, 0.00026, 0.0009]},
    ["nugget", "sill", "decay", "rho"],
)


@pytest.mark.slow
def test_the_default_fit_to_a_year_of_hours_agrees_with_the_exact_likelihood(data_folder):
    fit = networks.beijing().stbayes.fit("pm25 ~ 1", transform="sqrt", seed=1, progress=False)
    found = fit.summary().loc[REFERENCE.index]
    apart, widths = (
        (found.q50 - REFERENCE["mode"]) / REFERENCE.sd,
        (found["q97.5"] - found["q2.5"]) / REFERENCE.sd / 3.92,
    )
    print(apart.abs().max(), (widths - 1).abs().max())
    assert apart.abs().max() < 0.15
    assert (widths - 1).abs().max() < 0.1
