"""Draw the hyperparameters from an emulator of their posterior, which is checked against the exact one.

The hyperparameters `z` are of two kinds. A new value of the `costly` ones, x, needs a new factorisation. A new value of
the `cheap` ones, s, which are the site terms', does not. Only the costly ones are emulated. Their exact log density is

    f(x) = log ∫ p(x, s | y) ds,

and the emulator f̂ is a regression on the points at which f has been computed. `integrate` takes these stages:

1. Find the posterior's peaks. The first emulator is the normal approximation at them.
2. Draw fresh points from exp(τ f̂), where τ is `_TEMPER`.
3. Compute f at those points, and compare. The emulator's `error` is the standard deviation of f − f̂.
4. Learn: refit f̂ with those points too. Go back to stage 2 while the error is too large and more checks may help.
5. If the error is small, accept the emulator, and draw x from exp(f̂) and s from its own proposal, corrected by
   Metropolis's rule. If it is large, or those draws stick, fall back on importance sampling with exact weights, or only
   warn if the likelihood is itself an estimate.

A discrete prior goes straight to the exact weights. If holding the pseudo-data while s moves errs too much, all starts
again with every parameter costly.

Each error is measured before its points are learnt, so the emulator is never judged on points that it was fitted to.
The last error is thus that of the emulator one refit before the one that is drawn from.
"""

import math
from dataclasses import dataclass

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.density import Conditions, Density
from xstbayes.inference.drawing.conditional_draws import draw_at
from xstbayes.inference.journal import Journal
from xstbayes.inference.laplace import costs
from xstbayes.inference.laplace.emulator import Emulator
from xstbayes.inference.laplace.exact import EXACT_ESS, weigh_exactly
from xstbayes.inference.laplace.importance import resample, weigh
from xstbayes.inference.laplace.marginal import WORST_ERROR, held_pseudo_data_error, marginal_log_densities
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
# Draws from the emulator are chosen among so many candidates for each, so that few are repeats.
_CANDIDATES_PER_DRAW = 4
# There are at least so many candidates, since they cost little and the proposal is refitted to them.
_FEWEST_CANDIDATES = 500
# If the candidates' weights are uneven, more batches are drawn, up to this many.
_MOST_CANDIDATE_BATCHES = 5
# The probes' correction is judged over so many draws, which is enough to show the posterior's spread.
_PROBE_SAMPLE_SIZE = 500
# The pseudo-data may stay as they are while the cheap parameters move, if that errs by at most this much.
_GREATEST_HELD_ERROR = 0.09
# The emulator has so many checks to show that it is learning.
_PATIENCE = 5
# It is learning if a later check has at most this share of the first check's error.
_PROGRESS = 0.7
# An error under this is near enough to go on, whatever the first was.
_HOPEFUL_ERROR = 0.4
# With fewer draws than this, their effective sample size is too noisy to judge them by.
_FEWEST_JUDGED_DRAWS = 400
# An effective sample size under this share of the draws shows that the approximation is poor.
_LEAST_EFFICIENCY = 0.2
# Exact weighing starts from the emulator's draws, with this share from the normals at the peaks as a guard.
_PEAKS_SHARE = 0.2


@dataclass(frozen=True)
class _Wanted:
    """The draws that a fit asks for."""

    chains: int
    count: int  # in all the chains together
    seed: int


@dataclass(frozen=True)
class _Check:
    """How well the emulator matched the exact density."""

    error: float  # the weighted standard deviation of f − f̂, with its extremes clipped: see `_compare`
    pareto_k: float  # of exp(f − f̂), whose tail is heavy if the emulator misses mass; reported, but decides nothing


def integrate(
    objective: Objective, journal: Journal, given: list[Array], chains: int, draws: int, seed: int
) -> tuple[ChainDraws, dict]:
    """Return the draws, and facts about their accuracy. The search for the peaks tries the `given` starts too."""
    wanted = _Wanted(chains, chains * draws, seed)
    if not len(objective.explored):
        return _draw_with_all_fixed(objective, journal, wanted)
    if objective.has_pseudo_data and len(objective.cheap) and not _is_smooth(objective):
        # Only the emulator's route measures the error of holding the pseudo-data, so they may not be held.
        return integrate(_with_costly_sites(objective, journal), journal, given, chains, draws, seed)

    # 1. Find the peaks, and start the emulator at them.
    journal.expect(0, "Finding the mode")
    peaks, auxiliary = posterior_peaks(objective, journal, given)
    density = Density(objective, journal, Conditions(auxiliary))
    if not _is_smooth(objective):
        return _draw_by_exact_weights(density, peaks, wanted, surrogate=None, checks=[])
    journal.expect(0, "Checking")
    surrogate = _Surrogate(density, peaks, seed)
    if surrogate.held_error > _GREATEST_HELD_ERROR:
        return integrate(_with_costly_sites(objective, journal), journal, [peaks[0].z], chains, draws, seed)

    checks: list[_Check] = []
    while _needs_check(objective, checks, surrogate.other_error):
        # 2. Draw fresh points.
        points = surrogate.draw_costly(costs.fresh_count(objective), power=_TEMPER)
        # 3. Compare the exact density with the emulator's there.
        exact = marginal_log_densities(density, peaks[0], points, surrogate.sites, len(checks), surrogate.rng)
        checks.append(_compare(surrogate.corrected(exact, points), surrogate.log_densities(points)))
        # 4. Learn from them.
        surrogate.emulator.learn(points, exact)

    # 5. Accept the emulator, or fall back on exact weights.
    overall = _overall(checks, surrogate.other_error)
    drawn = _draw_if_acceptable(density, surrogate, overall.error, wanted)
    if drawn is None:
        return _draw_by_exact_weights(density, peaks, wanted, surrogate, checks)
    return drawn, _facts(overall.error, overall.pareto_k, len(checks))


class _Surrogate:
    """All that stands in for the posterior: an emulator for the costly parameters, and a proposal for the cheap ones.

    Attributes
    ----------
    emulator : f̂, which only exists if some parameter is costly.
    sites : the proposal for the cheap parameters, or None if there are none.
    held_error : the error in the log density from holding any pseudo-data while the cheap parameters move.
    """

    def __init__(self, density: Density, peaks: list[Peak], seed: int) -> None:
        objective = density.objective
        self._objective = objective
        self.rng = np.random.default_rng([seed, Stage.EMULATION])

        self.sites = SiteProposal(density, peaks, seed) if len(objective.cheap) else None
        self.held_error = 0.0
        if self.sites and objective.has_pseudo_data:
            self.held_error = held_pseudo_data_error(density, peaks[0], self.sites, self.rng)

        self._correction = ProbeCorrection(np.zeros(len(objective.costly)))
        if len(objective.costly):
            self.emulator = Emulator(objective, peaks)
            self._mixture = Mixture.at(peaks).marginal(objective.costly)
            if not objective.choice.solver.exact:
                sample = self.draw_costly(_PROBE_SAMPLE_SIZE)
                self._correction = probe_correction(density, peaks[0].z, sample, seed)

    @property
    def other_error(self) -> float:
        """The error in the log density that no check can see: that of the probes, and that of held pseudo-data."""
        return math.hypot(self._correction.error, self.held_error)

    def corrected(self, log_densities: Array, points: Array) -> Array:
        """Return the log densities at (point, costly parameter) values, less the error of any random probes."""
        return log_densities + points @ self._correction.slopes

    def log_densities(self, points: Array) -> Array:
        """Return f̂ at (point, costly parameter) values, with that correction."""
        return self.corrected(self.emulator(points), points)

    def draw_costly(self, count: int, power: float = 1.0) -> Array:
        """Return (point, costly parameter) draws from exp(power · f̂), by weighing candidates and resampling them."""
        batch = max(_CANDIDATES_PER_DRAW * count, _FEWEST_CANDIDATES)
        candidates = weigh(
            lambda points: power * self.log_densities(points),
            self._mixture,
            batch_size=batch,
            aimed_ess=batch,
            most_points=_MOST_CANDIDATE_BATCHES * batch,
            rng=self.rng,
        )
        # The next call starts from the proposal that this one adapted.
        self._mixture = candidates.mixture
        chosen = resample(candidates.weights, count, self.rng)
        return self.rng.permutation(candidates.points[chosen])

    def draw(self, count: int) -> tuple[Array, Array | None]:
        """Return (point, parameter) draws, and the log density under which any cheap parameters were proposed."""
        objective = self._objective
        points = np.empty((count, len(objective.problem.space.free)))
        log_proposals = None
        if len(objective.costly):
            points[:, objective.costly] = self.draw_costly(count)
        if self.sites:
            points[:, objective.cheap], log_proposals = self.sites.draw(count, self.rng)
        return points, log_proposals


def _compare(exact: Array, emulated: Array) -> _Check:
    """Compare f with f̂, at points that were drawn from exp(τ f̂).

    The `errors` e = f − f̂ are taken about their median, since a constant does not matter. An error counts wherever
    either density has mass, so each point has the weight

        max(exp f̂, exp f) / exp(τ f̂) = exp((1 − τ) f̂ + max(e, 0)).
    """
    errors = exact - emulated
    is_possible = np.isfinite(errors)
    if not is_possible.any():
        return _Check(np.inf, np.inf)
    errors = np.clip(errors - np.median(errors[is_possible]), -WORST_ERROR, WORST_ERROR)
    weights = np.exp((1 - _TEMPER) * (emulated - emulated.max()) + np.maximum(errors, 0))
    variance = np.cov(errors, aweights=weights)
    return _Check(float(np.sqrt(variance)), diagnostics.hill_estimate(errors))


def _needs_check(objective: Objective, checks: list[_Check], other_error: float) -> bool:
    """Whether the emulator has yet to pass, and one more check is worth its cost.

    It passes if error² + other_error² ≤ GREATEST_ERROR². If the other error alone is too large, the fit will warn
    whatever the emulator does, so the emulator only has to pass by itself.
    """
    if not len(objective.costly):
        return False
    if not checks:
        return True
    allowed = GREATEST_ERROR
    if other_error < GREATEST_ERROR:
        allowed = math.sqrt(GREATEST_ERROR**2 - other_error**2)
    return checks[-1].error > allowed and len(checks) < costs.most_checks(objective) and not _is_lost(checks)


def _is_lost(checks: list[_Check]) -> bool:
    """Whether learning has brought the emulator little nearer than the normal approximation was."""
    if len(checks) < _PATIENCE:
        return False
    least_error = min(check.error for check in checks[1:])
    return least_error > max(_PROGRESS * checks[0].error, _HOPEFUL_ERROR)


def _overall(checks: list[_Check], other_error: float) -> _Check:
    """Return the last check, with the error that it could not see added in quadrature."""
    if not checks:
        return _Check(other_error, pareto_k=0.0)
    return _Check(math.hypot(checks[-1].error, other_error), checks[-1].pareto_k)


def _draw_if_acceptable(density: Density, surrogate: _Surrogate, error: float, wanted: _Wanted) -> ChainDraws | None:
    """Return draws from the surrogate, whose log density has this `error`, or None if exact weights would do better."""
    problem = density.objective.problem
    # Weights from an estimated likelihood would be no better than the emulator.
    can_fall_back = density.objective.choice.solver.exact
    is_inaccurate = error > GREATEST_ERROR
    if is_inaccurate and can_fall_back:
        return None

    points, log_proposals = surrogate.draw(wanted.count)
    drawn = draw_at(density, points, log_proposals, wanted.chains, wanted.seed)
    # Metropolis's rule has corrected the cheap parameters there, and may have refused too many of their proposals.
    worst = judge(problem, drawn.draws)
    least_ess = min(diagnostics.LEAST_ESS, _LEAST_EFFICIENCY * wanted.count)
    is_stuck = wanted.count >= _FEWEST_JUDGED_DRAWS and worst.ess < least_ess
    if is_stuck and can_fall_back:
        return None

    if is_stuck or is_inaccurate:
        warn(
            f"The Laplace fit is not reliable: its log density errs by {error:.2f} (aim for at most "
            f"{GREATEST_ERROR}), and {worst}: {better_than_laplace(problem)}.",
            ConvergenceWarning,
        )
    return drawn


def _draw_by_exact_weights(
    density: Density, peaks: list[Peak], wanted: _Wanted, surrogate: _Surrogate | None, checks: list[_Check]
) -> tuple[ChainDraws, dict]:
    """Return draws that are resampled by exact importance weights, and their facts. Warn if the weights are poor."""
    rng = np.random.default_rng([wanted.seed, Stage.RESAMPLING])
    rough = Mixture.at(peaks).whole().draw(EXACT_ESS, rng)
    if surrogate is not None:
        # An emulator that failed is still a better guide than the peaks, unless it was lost.
        peaks_share = 1 - _PEAKS_SHARE if _is_lost(checks) else _PEAKS_SHARE
        from_peaks = round(EXACT_ESS * peaks_share)
        emulated, _ = surrogate.draw(EXACT_ESS - from_peaks)
        rough = np.concatenate([rough[:from_peaks], emulated])

    density.journal.expect(0, "Weighing")
    sample = weigh_exactly(density, rough, wanted.count, rng)
    if not sample.is_reliable:
        warn(
            f"The Laplace fit is not reliable: Pareto k is {sample.pareto_k:.2f} (aim for at most "
            f"{diagnostics.GREATEST_PARETO_K}), its weights are worth {sample.ess:.0f} points, and its means "
            f"err by {sample.error:.2f} sd (aim for at most {GREATEST_ERROR}). The posterior is far from normal: "
            f"{better_than_laplace(density.objective.problem)}.",
            ConvergenceWarning,
        )

    points = sample.points[resample(sample.weights, wanted.count, rng)]
    facts = _facts(sample.error, sample.pareto_k, len(checks)) | {"weighed": len(sample.points)}
    return draw_at(density, points, None, wanted.chains, wanted.seed), facts


def _draw_with_all_fixed(objective: Objective, journal: Journal, wanted: _Wanted) -> tuple[ChainDraws, dict]:
    """Return the draws of a model that has no free hyperparameter, and so nothing to emulate."""
    density = Density(objective, journal, Conditions(objective.first_auxiliary))
    drawn = draw_at(density, np.zeros((wanted.count, 0)), None, wanted.chains, wanted.seed)
    return drawn, _facts(error=0.0, pareto_k=0.0, check_count=0)


def _is_smooth(objective: Objective) -> bool:
    """Whether an emulator can follow the density. A discrete prior makes steps in it."""
    return not objective.discrete


def _with_costly_sites(objective: Objective, journal: Journal) -> Objective:
    """Return the objective that finds new pseudo-data for the site terms' parameters too, and send it to workers."""
    changed = objective.with_costly_sites()
    journal.workers.share(changed)
    return changed


def _facts(error: float, pareto_k: float, check_count: int) -> dict:
    """Return what a fit records of its accuracy.

    `error` is the emulator's, in the log density. After exact weights it is the largest standard error of a mean, in
    posterior standard deviations.
    """
    return {"approximation_error": error, "pareto_k": pareto_k, "checks": check_count}


def better_than_laplace(problem: Problem) -> str:
    """Return the advice for a fit whose approximation is poor."""
    has_mcmc = not problem.structure.likelihood.family.link
    return "use method='mcmc'" if has_mcmc else "give firmer priors to what the data say little about, or fix it"
