"""The parts of the emulator's loop, each against a closed form or the exact density."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import xstbayes as stb
from tests.helpers import network
from tests.inference.quadrature import simulated
from tests.oracle import stationary
from xstbayes.inference.density import Conditions, LocalDensity
from xstbayes.inference.laplace.cells import Bands, SiteScales
from xstbayes.inference.laplace.checks import Check, total_ess
from xstbayes.inference.laplace.emulator import Emulator
from xstbayes.inference.laplace.population import Population
from xstbayes.inference.laplace.sketch import Sketch
from xstbayes.inference.planning import FitOptions, plan
from xstbayes.inference.proposals.mixtures import Mixture
from xstbayes.problem.preparation import prepare_problem
from xstbayes.problem.specification import Specification


def objective_of(ds, model, formula="z ~ 1", **options):
    return plan(prepare_problem(ds, Specification(formula, model, **options)), FitOptions("laplace")).objective


@pytest.mark.parametrize("count", [1, 2, 5, 40, 700])
def test_the_scales_share_out_the_variance_of_the_sites(count):
    scales = SiteScales.of(np.random.default_rng(0).random((count, 2)))
    variances = scales.variances(np.exp(-scales.distances[:, None] / [1e-9, 0.3, 1e9]))
    assert (scales.shares > 0).all()
    np.testing.assert_allclose(scales.shares @ variances, 1)
    np.testing.assert_allclose(variances[:, 0], 1)
    assert variances[-1, -1] == pytest.approx(count)


@pytest.mark.parametrize("stride", [1, 3])
def test_the_band_of_a_series_mean_has_its_exact_variance(stride):
    rho = np.array([0.0, 0.5, 0.97])
    exact = [stationary([value], 20 * stride)[::stride, ::stride].sum() / 20 for value in rho]
    np.testing.assert_allclose(Bands(20, stride, np.array([0, 1])).of_autoregression(rho)[0], exact)


def test_the_sketchs_squared_distance_is_near_the_dense_divergence():
    """For a small change, |u|² / 2 stands for the Kullback–Leibler divergence, which is ¼ tr((V⁻¹ ΔV)²)."""
    ds = simulated(30, 30)
    problem = objective_of(ds, stb.Separable(site_effect=False)).problem
    xy = np.column_stack([ds.x, ds.y])

    def covariance(z):
        values, _ = problem.space.decode(z)
        field = np.kron(np.exp(-values["decay"] * cdist(xy, xy)), stationary([values["rho"]], 30))
        return values["sill"] * field + values["nugget"] * np.eye(900)

    centre, sketch = problem.space.start(), Sketch(problem)
    precision = np.linalg.inv(covariance(centre))
    for moved in centre + 0.01 * np.eye(4):
        change = precision @ covariance(moved) - np.eye(900)
        squared = (sketch.coordinates(moved[None], sketch.variances(centre[None])) ** 2).sum()
        assert 0.5 < (squared / 2) / (np.vdot(change, change.T) / 4) < 2


def test_a_few_points_teach_the_emulator_a_bent_ridge():
    """With no field, the data only tell the sum of the nugget and a sill whose range is very short."""
    ds = simulated(20, 50, nugget=0.5, sill=1e-4)
    objective = objective_of(ds, stb.GP(site_effect=False), priors={"range": 1.0})
    rng = np.random.default_rng(0)
    shares = rng.uniform(0.001, 0.999, 120)
    points = np.log(float(ds.z.var()) * np.column_stack([shares, 1 - shares])) + rng.normal(0, 0.05, (120, 1))
    exact = LocalDensity(objective, Conditions(np.zeros(0)))(points)
    emulator = Emulator(objective.problem.space, Sketch(objective.problem), points[:20], exact[:20], points)
    assert abs(emulator(points[20:]) - exact[20:]).max() < 0.05


def test_a_checks_worth_is_the_inverse_variance_of_its_correction():
    """The emulator is a standard normal, and the exact density has a wave that moves its mean."""
    rng, power = np.random.default_rng(0), 0.7
    corrections, checks = [], []
    for points in rng.normal(0, power**-0.5, (400, 200)):
        emulated = -(points**2) / 2
        exact = emulated + 0.4 * np.sin(2 * points)
        means = [np.average(points, weights=np.exp(density - power * emulated)) for density in (exact, emulated)]
        corrections.append(means[0] - means[1])
        checks.append(Check.of(exact, emulated, power, points[:, None]))
    # A variance from 400 repeats has a relative standard error of 0.07. The check is the worst of a mean and a median.
    assert 0.72 < np.mean([1 / check.ess for check in checks]) / np.var(corrections) < 1.6


def test_one_check_is_never_enough_and_a_poor_one_undoes_the_earlier():
    good, poor = Check(10_000, 0.0), Check(10, 0.0)
    assert total_ess([good]) < 1
    assert total_ess([good, good]) == 20_000
    assert total_ess([good, good, poor]) == 30


def test_a_population_finds_an_arm_and_a_second_peak_far_from_its_start():
    """The first parameter is the log of a χ² with one degree of freedom, and the second has two peaks."""
    ds = network(4, 4).rename(a="z")
    space = objective_of(ds, stb.GP(site_effect=False), priors={"range": 1.0}).problem.space

    def log_density(z):
        peaks = np.logaddexp(*(np.log([0.3, 0.7]) + stats.norm.logpdf(z[:, 1:], [-2, 0], 0.2)).T)
        return z[:, 0] / 2 - np.exp(z[:, 0]) / 2 + peaks

    at_peaks = Mixture(np.array([0.02, 0.98]), np.array([[1.0, -2], [1, 0]]), np.tile(0.04 * np.eye(2), (2, 1, 1)))
    population = Population(space, at_peaks.whole(), np.random.default_rng(1))
    population.follow(log_density)
    population.multiply(log_density, 4000)
    events = {share: np.exp(population.points[:, 0]) < stats.chi2.ppf(share, 1) for share in (0.025, 0.5, 0.975)}
    for share, event in (events | {0.3: population.points[:, 1] < -1}).items():
        assert event.mean() == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / 4000))
