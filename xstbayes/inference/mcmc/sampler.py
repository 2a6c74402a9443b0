"""MCMC that tunes itself: find the mode, fit a proposal during warm-up, and run until the chains agree."""

import math
from collections.abc import Iterator

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.drawing.conditional_draws import drawing_seconds
from xstbayes.inference.drawing.recording import ChainCollector
from xstbayes.inference.journal import Journal
from xstbayes.inference.mcmc import augmentation
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.mcmc.start import augmented_peaks
from xstbayes.inference.mcmc.sweep import ChainState, Leg, advance
from xstbayes.inference.mcmc.tuning import Tuning, adapt
from xstbayes.inference.proposals.mixtures import Mixture
from xstbayes.inference.streams import Stage
from xstbayes.results.diagnostics import AIMED_ESS
from xstbayes.results.draws import ChainDraws, judge, spaced, thinned_count
from xstbayes.warn import ConvergenceWarning, warn

# With no number of draws given, chains run on for up to this many draws, or estimated seconds in all.
_MOST_DRAWS, _MOST_SECONDS = 10_000, 600.0
# They are first judged after so many draws between them, by the seconds that a sweep is under.
_FIRST_BATCHES = {0.004: 4000, 0.06: 2000, math.inf: 1400}
# They then ask for this many times the draws that seem to be needed, and grow by a share between these.
_MARGIN, _GROWTHS = 1.25, (0.2, 1.5)
# In the end they usually make this many draws between them, or so many times more if the data are not normal.
_USUAL_DRAWS, _SLOWER = 3000, 3
# The least warm-up: plainly, with drawn gaps, and with censored or weighted values. Drawn values blur what it learns.
_WARMUP, _WARMUP_WITH_GAPS, _WARMUP_WHEN_CENSORED = 80, 200, 400
# It grows with the entries of the proposal's covariance, up to this.
_LONG_WARMUP = 250
# It is retuned after these shares of its sweeps.
_ROUNDS = np.array([0, 0.2, 0.5, 1])
# Progress is shown and saved after about so many seconds, within these numbers of sweeps.
_LEG_SECONDS, _LEG_SWEEPS = 3, (10, 1000)
# A chain tries so many dispersed starts before it takes the peak.
_START_TRIES = 10
# A warm-up learns a covariance, so it takes this many sweeps for each of its entries, and this many to settle.
_SWEEPS_AN_ENTRY, _SETTLING = 4, 20


def sweep_seconds(objective: AugmentedPosterior) -> float:
    """Estimate the cost of one sweep, from the likelihoods that each of its parts is worth."""
    likelihoods = 1
    if objective.depends_on_draws:
        likelihoods += 3
    if len(objective.cheap):
        likelihoods += 1
    if len(objective.explored) < len(objective.problem.space.free):  # the components update the rest
        likelihoods += 2
    return likelihoods * objective.choice.seconds


def _lengths(objective: AugmentedPosterior, chains: int, draws: int | None, warmup: int | None) -> tuple[int, int]:
    """Return each chain's sweeps of warm-up, and the draws that it makes before it is first judged."""
    if warmup is None:
        least = _WARMUP_WITH_GAPS if len(objective.gaps) else _WARMUP
        least = _WARMUP_WHEN_CENSORED if len(objective.problem.not_normal) else least
        learning = _SWEEPS_AN_ENTRY * len(objective.problem.space.free) ** 2 + _SETTLING
        warmup = max(least, min(learning, _LONG_WARMUP))
    first_batch = next(count for limit, count in _FIRST_BATCHES.items() if sweep_seconds(objective) < limit)
    return warmup, draws or math.ceil(first_batch / max(chains, 2))


def mcmc_seconds(objective: AugmentedPosterior, chains: int, draws: int | None, warmup: int | None) -> float:
    """Estimate the cost of a fit."""
    warmup, count = _lengths(objective, chains, draws, warmup)
    usual = _USUAL_DRAWS * (_SLOWER if len(objective.problem.not_normal) else 1)
    sweeps = chains * warmup + max(chains * count, 0 if draws else usual)
    # A sweep that draws hidden values has drawn the latent terms already.
    drawing = 0.0 if objective.depends_on_draws else drawing_seconds(objective, chains * count)
    return sweeps * sweep_seconds(objective) + drawing


def _collapsed_share(objective: AugmentedPosterior, top: ChainState, seed: int) -> float:
    state = objective.require(top.z, top.auxiliary)
    return augmentation.collapsed_share(objective, state, np.random.default_rng([seed, Stage.START]))


def _dispersed(objective: AugmentedPosterior, mixture: Mixture, top: ChainState, chains: int, seed: int) -> Array:
    """Return a possible start for each chain, spread more widely than the posterior."""
    rng = np.random.default_rng([seed, Stage.DISPERSAL])
    starts = np.tile(top.z, (chains, 1))
    for start in starts if len(objective.explored) else ():
        for point in mixture.widened().whole().draw(_START_TRIES, rng):
            start[objective.explored] = point
            if objective.evaluate(start, top.auxiliary):
                break
        else:
            start[:] = top.z
    return starts


class _Chains:
    """The chains' states, moved on in legs so that progress shows and can be saved."""

    def __init__(self, objective: AugmentedPosterior, journal: Journal, states: list[ChainState], seed: int) -> None:
        self._journal, self._states, self._seed, self._legs = journal, states, seed, 0
        self._longest = int(np.clip(_LEG_SECONDS / sweep_seconds(objective), *_LEG_SWEEPS))

    def run(self, tuning: Tuning, count: int, keep: list[Array] | None = None) -> Iterator[tuple[int, Leg]]:
        """Run `count` sweeps of each chain, and yield each leg with its chain's number."""
        for part in np.array_split(np.arange(count), math.ceil(count / self._longest)):
            self._legs += 1
            arguments = [
                (tuning, state, keep[chain][part] if keep else len(part), [self._seed, Stage.SWEEPS, self._legs, chain])
                for chain, state in enumerate(self._states)
            ]
            for chain, leg in enumerate(self._journal.map(advance, arguments, [len(part)] * len(arguments))):
                self._states[chain] = leg.end
                yield chain, leg


def _warm_up(objective: AugmentedPosterior, chains: _Chains, tuning: Tuning, sweeps: int, seed: int) -> Tuning:
    at_peaks, rng = tuning.mixture, np.random.default_rng([seed, Stage.WARM_UP])
    history: list[Array] = []
    tried: list[Array] = []
    for count in filter(None, np.diff(np.round(sweeps * _ROUNDS)).astype(int).tolist()):
        legs = [leg for _, leg in chains.run(tuning, count)]
        # The first third of the first round still shows where the chains began.
        points = np.concatenate([leg.trace[0 if history else len(leg.trace) // 3 :] for leg in legs])
        history = [*history[-1:], points]
        tried += [leg.tried for leg in legs]
        if points.size:
            tally = np.sum([leg.tally for leg in legs], axis=0)
            moves = None if objective.discrete else np.concatenate(tried)
            tuning = adapt(tuning, at_peaks, np.concatenate(history), tally, moves, rng)
    return tuning


def sample(
    objective: AugmentedPosterior,
    journal: Journal,
    given: list[Array],
    chains: int,
    draws: int | None,
    warmup: int | None,
    seed: int,
) -> tuple[ChainDraws, dict]:
    """Return the draws, and facts about the run."""
    warmup, count = _lengths(objective, chains, draws, warmup)
    most = draws or int(np.clip(_MOST_SECONDS / (sweep_seconds(objective) * chains), count, _MOST_DRAWS))
    collection = ChainCollector(chains, thinned_count(objective.problem, count * chains))

    journal.expect(chains * (warmup + count), "Finding the mode")
    peaks, auxiliary = augmented_peaks(objective, journal, given, seed)
    at_peaks, top = Mixture.at(peaks, objective.explored), ChainState(peaks[0].z, auxiliary)
    tuning = Tuning(at_peaks, journal.here(_collapsed_share, top, seed) if len(objective.gaps) else 0.0)
    starts = given or list(journal.here(_dispersed, at_peaks, top, chains, seed))
    running = _Chains(objective, journal, [ChainState(starts[k % len(starts)], auxiliary) for k in range(chains)], seed)
    journal.expect(0, "Warming up")
    tuning = _warm_up(objective, running, tuning, warmup, seed)

    journal.expect(0, "Sampling")
    done = 0
    while True:
        keep = [np.zeros(count, dtype=bool) for _ in range(chains)]
        for chain, flags in enumerate(keep):
            share = round(collection.quota(chain) * count / (done + count))
            flags[spaced(share, count)] = True
            collection.release(chain, share)
        for chain, leg in running.run(tuning, count, keep):
            collection.add(chain, leg.recording)
        done += count
        drawn = collection.sample()
        worst = judge(objective.problem, drawn.draws)
        if done >= most or (worst.converged and worst.ess >= AIMED_ESS):
            break
        count = min(int(done * np.clip(_MARGIN * AIMED_ESS / (worst.ess + 1) - 1, *_GROWTHS)), most - done)
        journal.expect(chains * count, "Sampling on")
    if not worst.converged:
        more = "Leave draws= out, so that the chains run until they agree" if draws else f"Try draws={4 * done}"
        warn(
            f"The chains may not have converged: {worst}. {more}, or raise warmup=. If that does not help, the data "
            "say little about those parameters: give them firmer priors, or fix them.",
            ConvergenceWarning,
        )
    return drawn, {"warmup": warmup}
