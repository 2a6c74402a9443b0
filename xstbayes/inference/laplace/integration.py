"""Draw the hyperparameters from an emulator of their posterior, which is checked against the exact one.

Only the costly parameters are emulated, with the cheap ones integrated out. The first emulator is the normal
approximation at the mode. Each check computes the exact density at fresh points and measures the emulator's error
there; the points then join those that it is fitted to. If the error stays too large, importance sampling on the
exact density takes over.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, Density
from xstbayes.inference.drawing.conditional_draws import FEWEST_STRATA, draw_at, drawing_seconds
from xstbayes.inference.journal import Journal
from xstbayes.inference.laplace.emulator import Emulator
from xstbayes.inference.laplace.exact import EXACT_ESS, ExactSample, weigh_exactly
from xstbayes.inference.laplace.importance import resample, weigh
from xstbayes.inference.laplace.probes import ProbeCorrection, probe_correction
from xstbayes.inference.laplace.site_parameters import SiteProposal
from xstbayes.inference.objective import Objective
from xstbayes.inference.optimise.mode import posterior_peaks
from xstbayes.inference.optimise.newton import Peak
from xstbayes.inference.proposals.mixtures import Mixture
from xstbayes.inference.streams import Stage
from xstbayes.problem.problem import Problem
from xstbayes.results import diagnostics
from xstbayes.results.diagnostics import GREATEST_ERROR
from xstbayes.results.draws import ChainDraws, judge
from xstbayes.warn import ConvergenceWarning, warn

# Fresh points come from the emulator to this power. They then reach further, and find mass that it lacks.
_TEMPER = 0.7
# A check's factorisations for each costly parameter, and the points on each of those for each cheap one.
_FRESH, _CHEAP_POINTS = 5, 10
# Fewer points cannot judge an error, and more checks seldom bring it down.
_FEWEST_FRESH, _MOST_CHECKS = 16, 15
# Nor do they if, after so many, none has had less than this share of the first one's error, or than this error.
_PATIENCE, _PROGRESS, _LOST = 5, 0.7, 0.4
# The pseudo-data may stay as they are while the site terms' parameters move, if that errs by at most this much.
_MOST_HELD_ERROR = 0.09
# Errors beyond this are all equally bad.
_WORST_ERROR = 3.0
# Estimated seconds to fit an emulator and sample from it.
_CHECK_SECONDS = 0.05
# With at least this many draws, an ESS under this share of them shows that the approximation is poor.
_FEWEST_JUDGED, _LEAST_EFFICIENCY = 400, 0.2
# Importance sampling usually takes about this many exact points.
_EXACT_POINTS = 3000
# It starts from the emulator's draws, and from this share of the normals' at the peaks. If the emulator was lost, they
# swap shares.
_PEAKS_SHARE = 0.2
# Draws from the emulator are chosen among so many times as many, and at least so many.
_CHOICE, _LEAST_CHOICE = 4, 500
# If those are uneven, it takes up to this many times as many.
_MOST_CHOICE = 5
# A usual fit takes about this many gradients to its mode, and this many moves for each site parameter.
_USUAL_GRADIENTS, _USUAL_SITE_MOVES = 12, 1000


@dataclass(frozen=True)
class _Check:
    error: float  # the standard deviation of the exact log density less the emulator's
    pareto_k: float


def _compare(exact: Array, expected: Array) -> _Check:
    """Compare log densities at points that were drawn from the tempered emulator."""
    errors = exact - expected
    if not np.isfinite(errors).any():
        return _Check(np.inf, np.inf)
    errors = np.clip(errors - np.median(errors[np.isfinite(errors)]), -_WORST_ERROR, _WORST_ERROR)
    # An error counts wherever either the emulator or the exact density has mass.
    weights = np.exp((1 - _TEMPER) * (expected - expected.max()) + np.maximum(errors, 0))
    return _Check(float(np.sqrt(np.cov(errors, aweights=weights))), diagnostics.hill_estimate(errors))


def _is_smooth(objective: Objective) -> bool:
    """A discrete prior makes steps in the density, which no emulator can follow."""
    return not objective.discrete


def _fresh_count(objective: Objective) -> int:
    return max(_FRESH * len(objective.costly), _FEWEST_FRESH)


class _Surrogate:
    """An emulator for the costly parameters, and a proposal for the cheap ones."""

    def __init__(self, density: Density, peaks: list[Peak], seed: int) -> None:
        self._density, self._top, self._rng = density, peaks[0], np.random.default_rng([seed, Stage.EMULATION])
        self._objective = objective = density.objective
        self._cheap = SiteProposal(density, peaks, seed) if len(objective.cheap) else None
        self.checks: list[_Check] = []
        self.correction = ProbeCorrection(np.zeros(len(objective.costly)))
        self.held_error = self._held_error() if self._cheap and objective.has_pseudo_data else 0.0
        if len(objective.costly):
            self._emulator, self._mixture = Emulator(objective, peaks), Mixture.at(peaks).marginal(objective.costly)
            if not objective.choice.solver.exact:
                self.correction = probe_correction(density, self._top.z, self._costly_draws(_LEAST_CHOICE), seed)

    def _held_error(self) -> float:
        """Measure what the log density loses by keeping the peak's pseudo-data at other cheap parameters.

        Where a site's values say little, as a few zeros do, pseudo-data that are held make its variance too certain.
        """
        assert self._cheap is not None
        cheap = self._cheap.representatives(_FEWEST_FRESH, self._rng)
        points = np.tile(self._top.z, (1 + len(cheap), 1))
        points[1:, self._objective.cheap] = cheap
        held, exact = self._density(points), self._density(points, share_factors=False)
        return float(np.clip(np.nan_to_num(exact - held), -_WORST_ERROR, _WORST_ERROR)[1:].std())

    def _emulated(self, costly: Array) -> Array:
        return self._emulator(costly) + costly @ self.correction.slopes

    def _costly_draws(self, count: int, power: float = 1.0) -> Array:
        """Draw from the emulator to a `power`. There are so many to choose from that few are repeats."""
        enough = max(_CHOICE * count, _LEAST_CHOICE)
        sample = weigh(
            lambda points: power * self._emulated(points),
            self._mixture,
            enough,
            enough,
            _MOST_CHOICE * enough,
            self._rng,
        )
        self._mixture = sample.mixture
        return self._rng.permutation(sample.points[resample(sample.weights, count, self._rng)])

    def _marginal(self, costly: Array) -> Array:
        """Return the exact log density with the cheap parameters integrated out, on the peak's level.

        It is the mean ratio to the density at the peak, over points that stand for the cheap parameters there.
        Each check takes new points, and more of them, so that their error shows in it.
        """
        objective, turn = self._objective, len(self.checks)
        size = _CHEAP_POINTS * len(objective.cheap) * (2 + turn) // 2
        cheap = self._cheap.representatives(size, self._rng) if self._cheap else np.zeros((1, 0))
        points = np.tile(self._top.z, (1 + len(costly), len(cheap), 1))
        points[1:, :, objective.costly], points[:, :, objective.cheap] = costly[:, None], cheap
        # An estimate or pseudo-data are only exact in the site terms at the first point, so each row starts at another.
        orders = (np.arange(len(points))[:, None] + np.arange(len(cheap))) % len(cheap)
        rows, log_densities = np.arange(len(points))[:, None], np.empty(points.shape[:2])
        log_densities[rows, orders] = self._density(points[rows, orders].reshape(orders.size, -1)).reshape(orders.shape)
        return self._top.log_density + logsumexp(log_densities[1:] - log_densities[0], axis=1) - np.log(len(cheap))

    def check(self) -> _Check:
        """Measure the emulator's error at fresh points, and then learn from them."""
        points = self._costly_draws(_fresh_count(self._objective), _TEMPER)
        log_densities = self._marginal(points)
        self.checks.append(_compare(log_densities + points @ self.correction.slopes, self._emulated(points)))
        self._emulator.learn(points, log_densities)
        return self.checks[-1]

    @property
    def is_lost(self) -> bool:
        """Whether learning has brought the emulator no nearer than the normal approximation was."""
        errors = [each.error for each in self.checks]
        return len(errors) >= _PATIENCE and min(errors[1:]) > max(_PROGRESS * errors[0], _LOST)

    def draws(self, count: int) -> tuple[Array, Array | None]:
        """Return points, and the log density under which their cheap parameters were proposed."""
        objective, proposed = self._objective, None
        points = np.empty((count, len(self._top.z)))
        if len(objective.costly):
            points[:, objective.costly] = self._costly_draws(count)
        if self._cheap:
            points[:, objective.cheap], proposed = self._cheap.draw(count, self._rng)
        return points, proposed


def _refine(objective: Objective, surrogate: _Surrogate) -> _Check:
    """Check until the emulator passes, or until that has cost half as much as importance sampling would."""
    if not len(objective.costly):
        return _Check(surrogate.held_error, 0.0)
    choice = objective.choice
    each = _fresh_count(objective) * (choice.seconds + 2 * _CHEAP_POINTS * len(objective.cheap) * choice.site_seconds)
    most = np.clip(_EXACT_POINTS * choice.seconds / (each + _CHECK_SECONDS) / 2, 2, _MOST_CHECKS)
    # Other errors count too. If they alone are too large, the fit will warn whatever the emulator does.
    others = math.hypot(surrogate.correction.error, surrogate.held_error)
    allowed = math.sqrt(GREATEST_ERROR**2 - others**2) if others < GREATEST_ERROR else GREATEST_ERROR
    check = surrogate.check()
    while check.error > allowed and len(surrogate.checks) < most and not surrogate.is_lost:
        check = surrogate.check()
    return _Check(math.hypot(check.error, others), check.pareto_k)


def better_than_laplace(problem: Problem) -> str:
    has_mcmc = not problem.structure.likelihood.family.link
    return "use method='mcmc'" if has_mcmc else "give firmer priors to what the data say little about, or fix it"


def _exactly(density: Density, rough: Array, count: int, rng: np.random.Generator) -> ExactSample:
    """Return points with exact importance weights, and warn if those are poor."""
    sample = weigh_exactly(density, rough, count, rng)
    if not sample.is_reliable:
        warn(
            f"The Laplace fit is not reliable: Pareto k is {sample.pareto_k:.2f} (aim for at most "
            f"{diagnostics.GREATEST_PARETO_K}), its weights are worth {sample.effective:.0f} points, and its means "
            f"err by {sample.error:.2f} sd (aim for at most {GREATEST_ERROR}). The posterior is far from normal: "
            f"{better_than_laplace(density.objective.problem)}.",
            ConvergenceWarning,
        )
    return sample


def laplace_seconds(objective: Objective, count: int) -> float:
    """Estimate the cost of a fit with `count` draws."""
    costly, choice = len(objective.costly), objective.choice
    to_mode = _USUAL_GRADIENTS * (costly + 1) + costly**2  # and a Hessian
    checks = 1 + costly // 4
    factorisations = to_mode + checks * _fresh_count(objective) + FEWEST_STRATA
    if not _is_smooth(objective):
        factorisations += _EXACT_POINTS
    site_moves = _USUAL_SITE_MOVES * len(objective.cheap)
    return factorisations * choice.seconds + site_moves * choice.site_seconds + drawing_seconds(objective, count)


def _approximately(
    density: Density, surrogate: _Surrogate, check: _Check, shape: tuple[int, int], seed: int
) -> ChainDraws | None:
    """Return (chain, draw) draws from the surrogate, or None if exact weights would do better."""
    objective = density.objective
    # Weights from an estimated likelihood would be no better than the emulator.
    last_resort = not objective.choice.solver.exact
    count = shape[0] * shape[1]
    if check.error > GREATEST_ERROR and not last_resort:
        return None
    drawn = draw_at(density, *surrogate.draws(count), shape[0], seed)
    worst = judge(objective.problem, drawn.draws)
    # Too many of the cheap parameters' proposals may have been refused.
    stuck = count >= _FEWEST_JUDGED and worst.ess < min(diagnostics.LEAST_ESS, _LEAST_EFFICIENCY * count)
    if stuck and not last_resort:
        return None
    if stuck or check.error > GREATEST_ERROR:
        warn(
            f"The Laplace fit is not reliable: its log density errs by {check.error:.2f} (aim for at most "
            f"{GREATEST_ERROR}), and {worst}: {better_than_laplace(objective.problem)}.",
            ConvergenceWarning,
        )
    return drawn


def _with_costly_sites(
    objective: Objective, journal: Journal, given: list[Array], chains: int, draws: int, seed: int
) -> tuple[ChainDraws, dict]:
    """Start again, with new pseudo-data for every value of the site terms' parameters."""
    objective = objective.with_costly_sites()
    journal.workers.share(objective)
    return integrate(objective, journal, given, chains, draws, seed)


def integrate(
    objective: Objective, journal: Journal, given: list[Array], chains: int, draws: int, seed: int
) -> tuple[ChainDraws, dict]:
    """Return the draws, and facts about their accuracy."""
    count, rng = chains * draws, np.random.default_rng([seed, Stage.RESAMPLING])
    facts = {"approximation_error": 0.0, "pareto_k": 0.0, "checks": 0}
    if not len(objective.explored):
        density = Density(objective, journal, Conditions(objective.first_auxiliary))
        return draw_at(density, np.zeros((count, 0)), None, chains, seed), facts
    if objective.has_pseudo_data and len(objective.cheap) and not _is_smooth(objective):
        return _with_costly_sites(objective, journal, given, chains, draws, seed)
    journal.expect(0, "Finding the mode")
    peaks, auxiliary = posterior_peaks(objective, journal, given)
    density = Density(objective, journal, Conditions(auxiliary))
    rough = Mixture.at(peaks).whole().draw(EXACT_ESS, rng)
    if _is_smooth(objective):
        journal.expect(0, "Checking")
        surrogate = _Surrogate(density, peaks, seed)
        if surrogate.held_error > _MOST_HELD_ERROR:
            return _with_costly_sites(objective, journal, [peaks[0].z], chains, draws, seed)
        check = _refine(objective, surrogate)
        facts["checks"] = len(surrogate.checks)
        if drawn := _approximately(density, surrogate, check, (chains, draws), seed):
            return drawn, facts | {"approximation_error": check.error, "pareto_k": check.pareto_k}
        from_peaks = round(EXACT_ESS * (1 - _PEAKS_SHARE if surrogate.is_lost else _PEAKS_SHARE))
        rough = np.concatenate([rough[:from_peaks], surrogate.draws(EXACT_ESS - from_peaks)[0]])
    journal.expect(0, "Weighing")
    sample = _exactly(density, rough, count, rng)
    points = sample.points[resample(sample.weights, count, rng)]
    facts |= {"approximation_error": sample.error, "pareto_k": sample.pareto_k, "weighed": len(sample.points)}
    return draw_at(density, points, None, chains, seed), facts
