import pytest

from tests.inference.quadrature import assert_matches_quadrature, simulated, without
from xstbayes.inference.mcmc import moves
from xstbayes.parameters.priors import PCVariance, Uniform


@pytest.mark.slow
def test_leaps_keep_the_posterior_even_when_there_is_one_in_most_sweeps(monkeypatch):
    monkeypatch.setattr(moves, "_FAR_OUT", 1.5)
    priors = {"nugget": PCVariance(0.5, 0.05), "sill": Uniform(0.5, 1.6)}
    options = {"error": 0.0, "method": "mcmc", "chains": 1, "draws": 4000}
    assert_matches_quadrature(simulated(10, 10, nugget=1e-4), without("nugget", "sill"), priors, **options)
