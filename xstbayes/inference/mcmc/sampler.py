"""A whole run of MCMC, which tunes itself.

1. Find the posterior's peaks, and start the chains around them.
2. Warm up in three rounds, and retune the moves after each from what all the chains saw.
3. Sample with the tuning fixed. Unless the user gave a number of draws, run on until the chains agree.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from xstbayes._types import Array
from xstbayes.inference.drawing.recording import ChainCollector
from xstbayes.inference.journal import Journal
from xstbayes.inference.mcmc import lengths
from xstbayes.inference.mcmc.posterior import AugmentedPosterior
from xstbayes.inference.mcmc.start import start_chains
from xstbayes.inference.mcmc.sweep import ChainState, SamplingLeg, WarmUpLeg, run_sampling, run_warm_up
from xstbayes.inference.mcmc.tuning import Tally, Tuning, adapt
from xstbayes.inference.proposals.splines import TriedMoves
from xstbayes.inference.streams import Stage
from xstbayes.results.diagnostics import AIMED_ESS, Worst
from xstbayes.results.draws import ChainDraws, judge, thinned_count
from xstbayes.warn import ConvergenceWarning, warn

Leg = TypeVar("Leg", WarmUpLeg, SamplingLeg)

# Warm-up's rounds lie between these shares of its sweeps. They grow, since a better proposal can learn more.
_ROUND_BOUNDS = np.array([0, 0.2, 0.5, 1])


def sample(
    objective: AugmentedPosterior,
    journal: Journal,
    given: list[Array],
    chains: int,
    draws: int | None,
    warmup: int | None,
    seed: int,
    patience: float = math.inf,
) -> tuple[ChainDraws, dict] | None:
    """Return the draws, and facts about the run. The user may have `given` points to start from.

    Return None if the chains mix so slowly that to run on would take more than the `patience`, in estimated seconds.
    """
    warmup = lengths.warmup_sweeps(objective, warmup)
    count = lengths.first_draws(objective, chains, draws)
    most_draws = lengths.most_draws(objective, chains, draws)
    collector = ChainCollector(chains, thinned_count(objective.problem, count * chains))

    journal.progress.begin("Finding the mode")
    starts = start_chains(objective, journal, given, chains, seed)
    runner = _LegRunner(objective, journal, starts.states, seed)

    journal.progress.begin("Warming up")
    tuning = _warm_up(objective, runner, starts.tuning, warmup, seed)

    seconds_a_draw = chains * lengths.whole_sweep_seconds(objective)
    journal.progress.begin("Sampling", count * seconds_a_draw)
    done = 0
    while True:
        keeps_latent = [collector.make_room(chain, done, count) for chain in range(chains)]
        for chain, leg in runner.sample(tuning, keeps_latent):
            collector.add(chain, leg.batch)
        done += count
        drawn = collector.chain_draws()
        worst = judge(objective.problem, drawn.draws)
        if done >= most_draws or (worst.converged and worst.ess >= AIMED_ESS):
            break
        count = min(lengths.further_draws(done, worst.ess), most_draws - done)
        seconds_left = max(min(lengths.needed_draws(done, worst.ess), most_draws) - done, count) * seconds_a_draw
        if seconds_left > patience:
            return None
        patience -= count * seconds_a_draw
        journal.progress.begin("Sampling on", seconds_left)

    if not worst.converged:
        _warn_unconverged(worst, draws, done)
    return drawn, {"warmup": warmup}


class _LegRunner:
    """Holds the chains' states, and moves them on in legs so that progress shows and can be saved."""

    def __init__(self, objective: AugmentedPosterior, journal: Journal, states: list[ChainState], seed: int) -> None:
        self._journal = journal
        self._states = states
        self._seed = seed
        self._longest_leg = lengths.longest_leg(objective)
        self._sweep_seconds = lengths.whole_sweep_seconds(objective)
        self._leg_number = 0

    def warm_up(self, tuning: Tuning, count: int) -> list[WarmUpLeg]:
        """Run `count` sweeps of each chain, and return the legs of them all."""
        legs: list[WarmUpLeg] = []
        for sweeps in self._split(count):
            counts = [len(sweeps)] * len(self._states)
            legs.extend(self._run_leg(run_warm_up, tuning, counts, len(sweeps)))
        return legs

    def sample(self, tuning: Tuning, keeps_latent: list[Array]) -> Iterator[tuple[int, SamplingLeg]]:
        """Run a sweep for each of each chain's `keeps_latent` flags, and yield each leg with its chain's number."""
        for sweeps in self._split(len(keeps_latent[0])):
            flags = [chain_flags[sweeps] for chain_flags in keeps_latent]
            yield from enumerate(self._run_leg(run_sampling, tuning, flags, len(sweeps)))

    def _split(self, count: int) -> list[Array]:
        """Return the sweeps of each leg."""
        return np.array_split(np.arange(count), math.ceil(count / self._longest_leg))

    def _run_leg(self, run: Callable[..., Leg], tuning: Tuning, orders: Sequence, sweeps: int) -> Iterator[Leg]:
        """Yield each chain's next leg. Each chain's item of `orders` tells `run` which sweeps to make."""
        self._leg_number += 1
        arguments = [
            (tuning, state, orders[chain], [self._seed, Stage.SWEEPS, self._leg_number, chain])
            for chain, state in enumerate(self._states)
        ]
        seconds = len(arguments) * sweeps * self._sweep_seconds
        for chain, leg in enumerate(self._journal.map(run, arguments, seconds, always_saved=True)):
            self._states[chain] = leg.end
            yield leg


def _warm_up(objective: AugmentedPosterior, runner: _LegRunner, tuning: Tuning, sweeps: int, seed: int) -> Tuning:
    """Run the rounds of warm-up, and return the last tuning.

    The mixture learns from the points of the last two rounds, and the spline from the moves of all of them.
    """
    at_peaks = tuning.mixture
    rng = np.random.default_rng([seed, Stage.WARM_UP])
    recent_points: list[Array] = []
    tried_by_leg: list[TriedMoves] = []
    for count in _round_lengths(sweeps):
        legs = runner.warm_up(tuning, count)
        if not len(objective.explored):
            continue

        if recent_points:
            points = np.concatenate([leg.trace for leg in legs])
        else:  # the first round still shows where the chains began, so the first third of each leg is dropped
            points = np.concatenate([leg.trace[len(leg.trace) // 3 :] for leg in legs])
        recent_points = [*recent_points[-1:], points]
        tried_by_leg += [leg.tried for leg in legs]

        tally = Tally.total([leg.tally for leg in legs])
        # A discrete parameter makes steps in the density, which a spline cannot follow.
        tried = None if objective.discrete else TriedMoves.concatenate(tried_by_leg)
        tuning = adapt(tuning, at_peaks, np.concatenate(recent_points), tally, tried, rng)
    return tuning


def _round_lengths(sweeps: int) -> list[int]:
    """Return the sweeps in each round of warm-up. A very short warm-up has fewer rounds."""
    counts = np.diff(np.round(sweeps * _ROUND_BOUNDS)).astype(int).tolist()
    return [count for count in counts if count]


def _warn_unconverged(worst: Worst, draws: int | None, done: int) -> None:
    advice = "Leave draws= out, so that the chains run until they agree" if draws else f"Try draws={4 * done}"
    warn(
        f"The chains may not have converged: {worst}. {advice}, or raise warmup=. If that does not help, the data "
        "say little about those parameters: give them firmer priors, or fix them.",
        ConvergenceWarning,
    )
